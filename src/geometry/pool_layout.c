#include "geometry/pool_layout.h"

/* Enough for LUNs that are written as sparsely as can be, until the pool is full. */
#define BYTES_PER_NODE (CHUNK_BYTES / 4)

const char *const tier_names[] = {"extreme", "performance", "capacity", NULL};

enum tier tier_of(enum drive_type type)
{
    if (type == DRIVE_SAS)
        return TIER_PERFORMANCE;
    return type == DRIVE_NL_SAS ? TIER_CAPACITY : TIER_EXTREME;
}

bool types_may_share_pool(uint32_t types)
{
    return !has_bit(types, DRIVE_FLASH4) || (types & (bit(DRIVE_SAS) | bit(DRIVE_NL_SAS))) == 0;
}

const char *const raid_config_names[] = {"10:1+1", "10:2+2", "10:3+3", "10:4+4", "5:4+1",  "5:8+1",
                                         "5:12+1", "6:4+2",  "6:6+2",  "6:8+2",  "6:10+2", "6:12+2",
                                         "6:14+2", "1:1+1",  "10",     "5",      "6",      NULL};

static const struct raid_config configs[] = {
    {RAID_10, 2}, {RAID_10, 4}, {RAID_10, 6}, {RAID_10, 8}, {RAID_5, 5},  {RAID_5, 9},
    {RAID_5, 13}, {RAID_6, 6},  {RAID_6, 8},  {RAID_6, 10}, {RAID_6, 12}, {RAID_6, 14},
    {RAID_6, 16}, {RAID_10, 2}, {RAID_10, 8}, {RAID_5, 5},  {RAID_6, 8},
};

_Static_assert(G_N_ELEMENTS(configs) + 1 == G_N_ELEMENTS(raid_config_names), "a name for each");

struct raid_config raid_config_at(uint32_t index)
{
    return configs[index];
}

const char *raid_config_name(struct raid_config config)
{
    for (size_t i = 0; i < G_N_ELEMENTS(configs); i++) {
        if (configs[i].level == config.level && configs[i].members == config.members)
            return raid_config_names[i];
    }
    return NULL;
}

/* Large, slow drives are better off with two parities, if there are enough of them. */
struct raid_config raid_config_default(enum tier tier, uint32_t drives)
{
    const struct raid_config usual = {RAID_5, 5};
    const struct raid_config safer = {RAID_6, 8};
    return tier == TIER_CAPACITY && drives % safer.members == 0 ? safer : usual;
}

char *raid_configs_for(uint32_t drives)
{
    GString *names = g_string_new(NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(configs); i++) {
        if (drives % configs[i].members == 0 &&
            raid_config_name(configs[i]) == raid_config_names[i])
            g_string_append_printf(names, "%s%s", names->len ? ", " : "", raid_config_names[i]);
    }
    return g_string_free(names, FALSE);
}

bool slice_size_is_valid(uint64_t slice_bytes)
{
    return slice_bytes >= SLICE_MIN_BYTES && slice_bytes <= SLICE_MAX_BYTES &&
           slice_bytes % SLICE_MIN_BYTES == 0;
}

struct store_layout store_layout_of(const struct layout *group, uint64_t slice_bytes, bool is_first)
{
    const uint64_t size_bytes = layout_size_bytes(group);
    const uint64_t most_slices = size_bytes / slice_bytes;
    struct store_layout layout = {
        .slices_offset = is_first ? RING_OFFSET + RING_BYTES : 0,
        .nodes = size_bytes / BYTES_PER_NODE,
    };
    layout.counts_offset =
        layout.slices_offset + round_up(most_slices * SLICE_RECORD_BYTES, CHUNK_BYTES);
    layout.nodes_offset = layout.counts_offset +
                          round_up(most_slices * (slice_bytes / GRANULE_BYTES) * 2, CHUNK_BYTES);
    layout.data_offset =
        round_up(layout.nodes_offset + layout.nodes * SECTOR_BYTES, group->stripe_bytes);
    layout.slices = (size_bytes - MIN(size_bytes, layout.data_offset)) / slice_bytes;
    return layout;
}
