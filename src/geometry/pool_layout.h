/* Tiers, RAID configurations, and where things are in a pool's private groups. Pure. */
#pragma once

#include "geometry/raid_layout.h"

#define SLICE_MIN_BYTES (4 * MIB)
#define SLICE_DEFAULT_BYTES (256 * MIB)
#define SLICE_MAX_BYTES (1 * GIB)
#define POOL_MAX_STORES 128U
#define POOL_MAX_SLICES (1U << 22)
#define POOL_LUN_MAX_BYTES (256 * TIB)

/*
 * A LUN is mapped in chunks. Space is counted in granules; a plain chunk takes a *unit* of them.
 * The first small write to a shared chunk copies all of it, and with chunks of 64 KiB such writes
 * were less than half as fast as others. The price of 32 KiB is that a sixteenth of a pool is set
 * aside for maps.
 */
#define CHUNK_BYTES (32 * KIB)
#define GRANULE_BYTES (2 * KIB)
#define CHUNK_GRANULES 16U
#define CHUNK_SECTORS 64U

_Static_assert(CHUNK_BYTES / GRANULE_BYTES == CHUNK_GRANULES &&
                   CHUNK_BYTES / SECTOR_BYTES == CHUNK_SECTORS,
               "one size in three units");

/* Best first. */
enum tier {
    TIER_EXTREME,
    TIER_PERFORMANCE,
    TIER_CAPACITY,
    TIER_COUNT,
};

extern const char *const tier_names[];

enum tier tier_of(enum drive_type type);

/* Of a set of drive types: flash4 is only for pools that are all flash. */
bool types_may_share_pool(uint32_t types);

struct raid_config {
    enum raid_level level;
    uint32_t members;
};

/* Names such as "5:4+1", and what each means. A level alone means its usual configuration. */
extern const char *const raid_config_names[];
struct raid_config raid_config_at(uint32_t index);
const char *raid_config_name(struct raid_config config); /* NULL if no pool can have it */
struct raid_config raid_config_default(enum tier tier, uint32_t drives);
char *raid_configs_for(uint32_t drives); /* the names of those that take so many, in a list */

bool slice_size_is_valid(uint64_t slice_bytes);

/* The first store has these too, at fixed places. */
#define HEADER_OFFSET 0
#define COUNTERS_OFFSET (64 * KIB)
#define RECORDS_OFFSET (128 * KIB)
#define RECORD_BYTES 32U
#define MAX_RECORDS 16384U
#define RING_OFFSET (1 * MIB)
#define RING_BYTES (4 * MIB)

#define SLICE_RECORD_BYTES 32U

struct store_layout {
    uint64_t slices_offset; /* a record for each of as many slices as it has room for */
    uint64_t counts_offset; /* 16 bits for each of their granules */
    uint64_t nodes_offset;
    uint64_t data_offset;
    uint64_t nodes;
    uint64_t slices; /* 0 if it is too small */
};

struct store_layout store_layout_of(const struct layout *group, uint64_t slice_bytes,
                                    bool is_first);
