/*
 * Where things are on a group's members. Pure arithmetic.
 *
 * Every level is a sequence of stripes of `data_columns` elements protected by `parity_columns`
 * more. A mirror is one data column and its parity; in RAID 1/0 the stripes go round the pairs.
 * Columns are numbered data first, then row parity, then diagonal parity.
 *
 * A stripe's *place* is the row of cells that holds it, and is named by the stripe whose home that
 * row is. A stripe that has moved has a *displacement*, which is 0 at home. It keeps its members.
 */
#pragma once

#include "base/range.h"
#include "drive/label.h"

#define MAX_MEMBERS 16U
#define MAX_PARITY 2U

/* Parity moves on to the next members after this many stripes. */
#define STRIPES_PER_ROTATION 8

/* Part of the format: these are not stored, and the places of map and data follow from them. */
#define SMALL_JOURNAL_BYTES (8 * MIB)
#define LARGE_JOURNAL_BYTES (64 * MIB)
#define LARGE_MEMBER_BYTES (4 * GIB)

/* The stripe map is stored in pages of eight sectors, each of which ends in a version and a check.
 */
#define MAP_PAGE_SECTORS 8U
#define MAP_SECTOR_BYTES UINT64_C(504)
#define MAP_PAGE_BYTES (MAP_PAGE_SECTORS * MAP_SECTOR_BYTES)
#define MAP_PAGE_STRIPES (MAP_PAGE_BYTES / sizeof(uint16_t)) /* in a page of holders */
#define MAP_PAGE_PLACES (MAP_PAGE_BYTES / sizeof(uint32_t))
#define MAP_PAGE_CHILDREN (MAP_PAGE_BYTES / sizeof(uint32_t))

/* Directories have the versions of the pages below them, and the superblock those of the top level.
 */
#define MAP_ROOT_PAGES 256U
#define MAX_MAP_LEVELS 3U
#define NO_PAGE UINT64_MAX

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

    /* Pages are numbered: those of holders, of write ids and of places, then each level of
     * directories. */
    uint64_t map_pages; /* of holders */
    uint32_t id_page_stripes;
    uint64_t place_pages_start;
    uint32_t map_levels;
    uint64_t level_starts[MAX_MAP_LEVELS + 1];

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
uint64_t layout_cell_offset(const struct layout *layout, uint64_t place);

/* The place may be beyond the group if the displacement has been made up. */
uint64_t layout_place(const struct layout *layout, uint64_t stripe, uint32_t displacement);
uint32_t layout_displacement(const struct layout *layout, uint64_t stripe, uint64_t place);

/* The stripes with which others exchange places when they move, and the one for that stripe. */
struct range layout_donors(const struct layout *layout);
uint64_t layout_donor(const struct layout *layout, uint64_t stripe);

static inline uint64_t layout_id_entry_bytes(const struct layout *layout)
{
    return layout->columns * sizeof(uint32_t);
}

/* The directory that has a page's version, or NO_PAGE for the superblock; and its index there. */
uint64_t layout_page_parent(const struct layout *layout, uint64_t page, uint64_t *index);

/* The pages whose versions that one has; none unless it is a directory. */
struct range layout_page_children(const struct layout *layout, uint64_t page);

/* The members that keep a copy of the page, and where one of them keeps it. */
uint32_t layout_page_members(const struct layout *layout, uint64_t page);
uint64_t layout_page_offset(const struct layout *layout, const struct drive_label *member,
                            uint64_t page);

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
