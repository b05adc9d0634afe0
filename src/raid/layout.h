/*
 * Where things are on a group's members. Pure arithmetic.
 *
 * Every level is a sequence of stripes of `data_columns` elements protected by `parity_columns`
 * more. A mirror is one data column and its parity; in RAID 1/0 the stripes go round the pairs.
 * Columns are numbered data first, then row parity, then diagonal parity.
 */
#pragma once

#include "drive/label.h"

#define MAX_MEMBERS 16U
#define MAX_PARITY 2U

/* Parity moves on to the next members after this many stripes. */
#define STRIPES_PER_ROTATION 8

/* Part of the format: these are not stored, and the places of map and data follow from them. */
#define SMALL_JOURNAL_BYTES (8 * MIB)
#define LARGE_JOURNAL_BYTES (64 * MIB)
#define LARGE_MEMBER_BYTES (4 * GIB)

/* The stripe map is stored in pages of eight sectors, each with its own checksum. */
#define MAP_SECTOR_STRIPES 252U
#define MAP_PAGE_SECTORS 8U
#define MAP_PAGE_STRIPES ((uint64_t)MAP_PAGE_SECTORS * MAP_SECTOR_STRIPES)

/* Lost ranges that the superblock holds exactly. Beyond that, close neighbours are merged. */
#define MAX_LOST_RANGES 4096U

enum raid_level {
    RAID_0,
    RAID_1,
    RAID_10,
    RAID_3,
    RAID_5,
    RAID_6,
    RAID_LEVEL_COUNT,
};

extern const char *const raid_level_names[];

struct layout {
    enum raid_level level;
    uint32_t members;
    uint32_t data_columns;
    uint32_t parity_columns;
    uint32_t columns;
    uint64_t stripe_bytes; /* of data */
    uint64_t stripes;
    uint64_t map_pages;

    /* Offsets from the start of a member's user area, where the two superblock slots come first. */
    uint64_t superblock_bytes;
    uint64_t journal_offset;
    uint64_t journal_bytes;
    uint64_t map_offset;
    uint64_t data_offset;
};

/* NULL if the level takes that many members; otherwise the counts that it does take. */
const char *layout_check(enum raid_level level, uint32_t members);

/* `member_bytes` is at least half of DRIVE_MIN_BYTES and at most DRIVE_MAX_BYTES. */
struct layout layout_of(enum raid_level level, uint32_t members, uint64_t member_bytes);

uint32_t layout_member(const struct layout *layout, uint64_t stripe, uint32_t column);
uint32_t layout_stripe_members(const struct layout *layout, uint64_t stripe);
uint64_t layout_cell_offset(const struct layout *layout, uint64_t stripe);

/* Whether this set of members is enough to read every stripe. */
bool layout_survives(const struct layout *layout, uint32_t members);

static inline uint32_t layout_all_members(const struct layout *layout)
{
    return bit(layout->members) - 1;
}

static inline uint64_t layout_size_bytes(const struct layout *layout)
{
    return layout->stripes * layout->stripe_bytes;
}
