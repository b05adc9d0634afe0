/* Reading a page of the stripe map from its copies on the members. Needs the group's gate. */
#pragma once

#include "raid/map_format.h"

struct group;

struct page_reading {
    uint64_t number;
    uint32_t expected; /* version */
    uint8_t *content;

    uint32_t oldest_version; /* of its sectors; NO_VERSION if none was found */
    uint32_t newest_version;
    uint32_t gaps;        /* sectors of which no copy is good; they are all ones */
    uint32_t bad_members; /* whose copy is damaged or stale */
    bool is_uneven;       /* the copies differ, or have not the expected version */
    bool saw_stale;
};

/*
 * Reads `fewest` copies, and more until one has the expected version. Gaps are no error, unless
 * they may be due to a drive that has failed meanwhile, or too few members are left.
 */
int page_read_copies(struct group *group, struct page_reading *reading, uint32_t fewest);

/* False if it has no version to be held to, so that a bad copy is no fault. */
bool page_is_expected(const struct page_reading *reading);

/* Against the drives whose copies were bad. */
void page_count_errors(const struct group *group, const struct page_reading *reading);

/* Whether its gaps may yet be filled, by a member or a map file that returns, or by a healed drive.
 */
bool page_may_return(const struct group *group, uint64_t number);

/* The version that every member has of a page; FORGOTTEN_VERSION if any has a bad copy or none. */
int page_find_version(struct group *group, uint64_t number, uint32_t *version);
