/*
 * The pages of a group's stripe map, read from its members as they are needed. All groups share one
 * small cache of them.
 *
 * The version that a page ought to have is kept outside it, in a directory or the superblock, so a
 * copy that a drive has failed to replace is never believed. A page that has changed stays in
 * memory until it is stored, and so do its directories.
 *
 * Too many changed pages bring on a checkpoint, which stores them. So the journal is the only log
 * that the map needs.
 *
 * Every call needs the group's gate. The sectors of a page of which no member has a good copy are
 * its *gaps*. Write ids and places read as all ones there, which means forgotten. A directory is
 * made again from its pages, as far as they can be believed. A page of holders has no such value to
 * spare, and gives -EUCLEAN. Gaps that may yet be filled are stored only if their page changes.
 */
#pragma once

#include "raid/map_format.h"

#include <glib.h>

struct group;
struct map_pages;

/* When a map is taken on with no trust in its versions, and so without its write ids. */
#define VERSIONS_SKIPPED_IF_UNKNOWN (1U << 20)

/* Only a crash while older images were being accepted leaves a page so far ahead of the root. */
static inline bool is_from_acceptance(uint32_t version, uint32_t last_version)
{
    return version > (uint64_t)last_version + VERSIONS_SKIPPED_IF_UNKNOWN / 2;
}

struct map_root {
    uint32_t last_version;   /* that any page has been given */
    bool has_moves;          /* otherwise every stripe is at home, and no page of places is read */
    bool has_stale_copies;   /* a member may have one that only its version gives away */
    bool has_unnamed_writes; /* a stripe may be written and yet have no write ids */
    uint32_t versions[MAP_ROOT_PAGES];
};

/* False for a page that is known to be all zeros, so that nothing is lost with it. */
typedef bool (*page_test)(void *context, uint64_t page);

struct map_pages *map_pages_new(struct group *group, page_test is_in_use, void *context);
void map_pages_free(struct map_pages *pages);

/* With the gate exclusive. The first forgets changes too. */
void map_pages_reset(struct map_pages *pages, const struct map_root *root);
void map_pages_forget_clean(struct map_pages *pages);
struct map_root *map_pages_root(struct map_pages *pages);

/* So that they are read again. It costs nothing if there are none. */
void map_pages_forget_gaps(struct map_pages *pages);

/* Whether the page has gaps that may yet be filled. */
int map_pages_is_hidden(struct map_pages *pages, uint64_t page, bool *is_hidden);

int map_pages_read(struct map_pages *pages, uint64_t page, uint64_t offset, void *bytes,
                   size_t length);
int map_pages_write(struct map_pages *pages, uint64_t page, uint64_t offset, const void *bytes,
                    size_t length);

/*
 * With the gate exclusive, for a page of holders. The first gives a bit for each gap, and if there
 * are any, what is left of the page. The second takes the whole of it back.
 */
int map_pages_salvage(struct map_pages *pages, uint64_t page, uint8_t content[MAP_PAGE_BYTES],
                      uint32_t *gaps);
int map_pages_replace(struct map_pages *pages, uint64_t page,
                      const uint8_t content[MAP_PAGE_BYTES]);

/* Gets the page, and host space for it: until the next checkpoint, writing to it cannot fail. */
int map_pages_prepare(struct map_pages *pages, uint64_t page);

/* Compares so many of its copies. If they are not as expected, the page is due to be stored again.
 */
int map_pages_check(struct map_pages *pages, uint64_t page, uint32_t copies, bool *is_due);

/* NO_VERSION if its directory says that it has never been stored. */
int map_pages_stored_version(struct map_pages *pages, uint64_t page, uint32_t *version);

/* As map_pages_check(), for a page that exists but whose version is not known: the newest copy
 * counts. */
int map_pages_adopt(struct map_pages *pages, uint64_t page, bool *is_due);

/* Of the pages at the top of the map area: the highest version that any member has, and any gaps.
 */
int map_pages_survey_top(struct map_pages *pages, uint32_t *newest, bool *has_gaps);

/* The numbers of those that have changed, in order; and whether they have become too many. */
GArray *map_pages_changed(struct map_pages *pages);
bool map_pages_has_changed(struct map_pages *pages, uint64_t page);
bool map_pages_need_storing(const struct map_pages *pages);

/* For one of those, once it is durable. That changes its directory. */
void map_pages_mark_stored(struct map_pages *pages, uint64_t page, uint32_t version);
