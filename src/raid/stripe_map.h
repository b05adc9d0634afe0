/*
 * For each stripe, the set of members that hold its current content: its holders. And for each of
 * its elements the id of the last write, which is how one that a drive has dropped is caught.
 * And its place, once any stripe of the group has moved.
 *
 * The holders are both the map of written space and the rebuild log. A stripe with no holders has
 * never been written, or has been zeroed, and reads as zeros whatever the members contain. A member
 * of a written stripe that is not among its holders is behind there, and has to be rebuilt.
 *
 * The journal carries the changes, and a checkpoint stores the pages. Any call but for the counts
 * may read from the members, and needs the group's gate. A change needs its stripes' lock too.
 * -EUCLEAN means that no member has the holders or the place of the stripe; see map_repair.h.
 *
 * So a spare and a drive that returns are rebuilt by the same code, and a write to a degraded group
 * needs no extra sync to note what a member has missed.
 */
#pragma once

#include "base/range.h"
#include "raid/map_pages.h"

#define NO_STRIPE UINT64_MAX

struct stripe_map;

struct stripe_state {
    uint32_t holders;
    uint32_t displacement;
    uint32_t write_ids[MAX_MEMBERS]; /* by column; they mean nothing if there are no holders */
};

struct stripe_map *stripe_map_new(struct group *group);
void stripe_map_free(struct stripe_map *map);
struct map_pages *stripe_map_pages(const struct stripe_map *map);

enum map_trust {
    MAP_TIDY,
    MAP_UNTIDY,      /* a checkpoint may have been cut short */
    MAP_UNVERSIONED, /* the newest holders and places count, and no write ids */
};

struct map_findings {
    bool is_untidy; /* pages have to be stored again */
    bool has_gaps;  /* in the holders, and those pages have not been counted */
};

/*
 * Starts again from what is stored, and counts the stripes. `directory` is from
 * stripe_map_directory(). It only ever sets findings.
 */
int stripe_map_load(struct stripe_map *map, const struct map_root *root, GBytes *directory,
                    enum map_trust trust, struct map_findings *findings);
int stripe_map_count(struct stripe_map *map); /* again, with the gate exclusive */

struct map_root stripe_map_root(struct stripe_map *map); /* with the gate exclusive */

/* A bit for each page of holders that exists, without trailing zero bytes. */
GBytes *stripe_map_directory(struct stripe_map *map);

/* Moves the start of `rest` on to a page of holders that exists, and takes off its stripes there.
 */
bool stripe_map_take_page(struct stripe_map *map, struct range *rest, struct range *taken);

/* All of a stripe's state, or one part. */
int stripe_map_get(struct stripe_map *map, uint64_t stripe, struct stripe_state *state);
int stripe_map_holders(struct stripe_map *map, uint64_t stripe, uint32_t *holders);
int stripe_map_displacement(struct stripe_map *map, uint64_t stripe, uint32_t *displacement);
int stripe_map_write_ids(struct stripe_map *map, uint64_t stripe, uint32_t write_ids[MAX_MEMBERS]);

/* The stripes of one page of holders at once, for a walk through the whole map. */
struct page_survey {
    bool written[MAP_PAGE_STRIPES];
    uint64_t places[MAP_PAGE_STRIPES]; /* NO_STRIPE if it is not known */
};

int stripe_map_survey(struct stripe_map *map, struct range stripes, struct page_survey *survey);

/* By its write ids alone, which a discard leaves. True if they cannot tell. */
int stripe_map_was_ever_written(struct stripe_map *map, uint64_t stripe, bool *written);
int stripe_map_forget_writes(struct stripe_map *map, uint64_t stripe); /* so no sector is sound */

/* Sets the holders, and gives the elements of `written` members that write id. */
int stripe_map_set(struct stripe_map *map, uint64_t stripe, uint32_t holders, uint32_t written,
                   uint32_t write_id);
int stripe_map_move(struct stripe_map *map, uint64_t stripe, uint32_t displacement);
int stripe_map_clear(struct stripe_map *map, struct range stripes);

/* The members stop holding the stripes. A stripe's last holders stay: it must not become zeros. */
int stripe_map_drop(struct stripe_map *map, struct range stripes, uint32_t members);

/* After these, and until the next checkpoint, such a change cannot fail. */
int stripe_map_prepare_holders(struct stripe_map *map, struct range stripes); /* that are written */
int stripe_map_prepare(struct stripe_map *map, uint64_t stripe, bool holders_too);
int stripe_map_prepare_move(struct stripe_map *map, uint64_t stripe);

/* A range set with the places of those stripes that may ever have been written, if they are known.
 */
GArray *stripe_map_places(struct stripe_map *map, struct range stripes);

/* Adds to the range set the stripes that may have been written at those places. */
int stripe_map_occupants(struct stripe_map *map, struct range places, GArray *stripes);

/* As much of the start of the range as can be changed at once without taking much memory. */
struct range stripe_map_portion(struct stripe_map *map, struct range stripes);

/*
 * The first stripe in the range that is written; is not; has one of `members` behind. Where the map
 * cannot be read, stripes pass for written and behind, and looking them up gives the error.
 */
uint64_t stripe_map_next_written(struct stripe_map *map, struct range stripes);
uint64_t stripe_map_next_unwritten(struct stripe_map *map, struct range stripes);
uint64_t stripe_map_next_behind(struct stripe_map *map, struct range stripes, uint32_t members);

/* Compares every copy of the pages that the stripe is in. */
int stripe_map_scrub(struct stripe_map *map, uint64_t stripe, bool *damaged);

/* Counts of stripes, answered without a lock. */
uint64_t stripe_map_written(const struct stripe_map *map);
uint64_t stripe_map_behind(const struct stripe_map *map, uint32_t member);
