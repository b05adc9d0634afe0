/* What a group remembers about itself between starts. A copy is kept on every member. */
#pragma once

#include "base/range.h"
#include "drive/record.h"
#include "raid/group.h"
#include "raid/map_pages.h"

struct superblock {
    uint64_t epoch;             /* only journal records of this epoch count */
    uint64_t config_generation; /* a configuration older than this is stale */
    uint64_t stamp_ceiling;     /* above every stamp that this epoch can write */
    bool clean;                 /* the journal is empty and stays so */

    /* Spans the stripes whose writes the epoch before has dropped, while a member may lack this
     * one.
     */
    struct range undecided;

    uint32_t terms[MAX_MEMBERS]; /* the occupant of each position that the stripe map speaks of */
    uint64_t seen[MAX_MEMBERS];  /* a generation that each member is known to have stored */

    uint32_t rebuilding;
    uint64_t rebuild_cursor;
    uint64_t rebuilt_stripes[MAX_MEMBERS];
    uint64_t rebuilt_bytes;

    uint64_t copy_cursors[MAX_MEMBERS];
    uint64_t copied_stripes[MAX_MEMBERS];

    bool verifying;
    bool verify_is_unasked;
    uint64_t verify_cursor;
    uint64_t verify_end;
    uint64_t verified_stripes;

    uint64_t repaired_sectors;
    uint64_t mismatched_sectors;

    /* All zeros in format 1. */
    struct array_start start; /* that stored it */
    struct verify_report verify_report;
    uint64_t rebuild_origins[MAX_MEMBERS]; /* where the cursor stood when each joined */
    struct map_root map;
    uint32_t last_header_ends[MAX_MEMBERS]; /* in the journal of each member that has left */
};

struct record_place superblock_place(const struct layout *layout, uint64_t group_id,
                                     uint64_t member_base);

/* `lost` is a range set in bytes; `directory` says which pages of the stripe map exist. */
GByteArray *superblock_encode(const struct superblock *superblock, const GArray *lost,
                              GBytes *directory);

/* Adds to `lost`. On success the caller owns `*directory`. */
bool superblock_decode(const struct slot_record *record, const struct layout *layout,
                       struct superblock *superblock, GArray *lost, GBytes **directory);
