/* Proving that a pool's maps, counts and free space agree, by counting everything again. */
#include "pool/internal.h"

#include <inttypes.h>

struct census {
    struct pool *pool;
    struct check_report *report;
    GHashTable *nodes;  /* how often each is pointed to */
    GHashTable *counts; /* by slice: what each granule's should be */
    int error;
};

G_GNUC_PRINTF(2, 3) static void complain(struct census *census, const char *format, ...)
{
    va_list arguments;
    if (census->error != 0)
        return;
    census->error = -EUCLEAN;
    va_start(arguments, format);
    g_vsnprintf(census->report->problem, sizeof census->report->problem, format, arguments);
    va_end(arguments);
}

static bool fetch(struct census *census, uint64_t address, uint64_t words[SECTOR_WORDS])
{
    if (census->error == 0)
        census->error = sector_fetch(census->pool, address, words);
    return census->error == 0;
}

static bool fetch_node(struct census *census, uint64_t node, uint64_t words[SECTOR_WORDS])
{
    if (node > census->pool->counters[COUNTER_NODES_MADE])
        complain(census, "node %" PRIu64 " does not exist", node);
    return fetch(census, node_address(census->pool, node), words);
}

static uint64_t count_extent(struct census *census, uint64_t entry)
{
    const uint64_t granules = slice_granules(census->pool);
    struct extent extent;
    if (!extent_decode(census->pool, entry, &extent))
        complain(census, "%#" PRIx64 " is no extent", entry);
    if (census->error != 0 || extent.granules == 0)
        return 0;
    gpointer key = GSIZE_TO_POINTER(extent.start / granules);
    if (!g_hash_table_contains(census->counts, key))
        g_hash_table_insert(census->counts, key, g_new0(uint16_t, granules));
    uint16_t *counts =
        (uint16_t *)g_hash_table_lookup(census->counts, key) + extent.start % granules;
    const bool is_new = counts[0] == 0;
    for (uint32_t i = 0; i < extent.granules; i++) {
        if (i == 0 ? counts[i] == COUNT_CONTINUED : counts[i] != (is_new ? 0 : COUNT_CONTINUED))
            complain(census, "two extents overlap at granule %" PRIu64, extent.start + i);
        counts[i] = i == 0 ? (uint16_t)(counts[i] + 1) : COUNT_CONTINUED;
    }
    census->report->stored_bytes += is_new ? extent.granules * GRANULE_BYTES : 0;
    return extent.granules;
}

/* Returns the granules below it. NOLINTNEXTLINE(misc-no-recursion): six levels at most */
static uint64_t count_node(struct census *census, uint64_t node, uint64_t levels)
{
    uint64_t words[SECTOR_WORDS];
    if (node == 0 || node == NODE_LOST || !fetch_node(census, node, words))
        return 0;
    const size_t before =
        GPOINTER_TO_SIZE(g_hash_table_lookup(census->nodes, GSIZE_TO_POINTER(node)));
    g_hash_table_insert(census->nodes, GSIZE_TO_POINTER(node), GSIZE_TO_POINTER(before + 1));
    if (before > 0)
        return words[NODE_GRANULES];
    uint64_t granules = 0;
    for (uint32_t i = NODE_ENTRIES; i < SECTOR_WORDS; i++)
        granules +=
            levels == 1 ? count_extent(census, words[i]) : count_node(census, words[i], levels - 1);
    if (granules != words[NODE_GRANULES])
        complain(census, "node %" PRIu64 " maps %" PRIu64 " granules, and says %" PRIu64, node,
                 granules, words[NODE_GRANULES]);
    return granules;
}

static void check_records(struct census *census)
{
    for (uint32_t i = 0; i < census->pool->records->len; i++) {
        const struct record *record = record_at(census->pool, i);
        const uint64_t levels = record->root >> LEVELS_SHIFT;
        if (record->root != 0 && (levels == 0 || levels > MAP_MAX_LEVELS || record->id == 0))
            complain(census, "record %u has a root that makes no sense", i);
        else if (count_node(census, record->root & NODE_LOST, levels) != record->granules)
            complain(census, "record %u does not have the granules that it says", i);
    }
    GHashTableIter iterator;
    gpointer lun;
    LOCK_SCOPE(&census->pool->mutex);
    g_hash_table_iter_init(&iterator, census->pool->luns);
    for (; g_hash_table_iter_next(&iterator, NULL, &lun); census->report->luns++) {
        if (((struct pool_lun *)lun)->record == NO_RECORD)
            complain(census, "a LUN has no record");
    }
}

static void check_nodes(struct census *census)
{
    const uint64_t *counters = census->pool->counters;
    uint64_t words[SECTOR_WORDS];
    GHashTableIter iterator;
    gpointer node;
    gpointer count;
    g_hash_table_iter_init(&iterator, census->nodes);
    while (g_hash_table_iter_next(&iterator, &node, &count) &&
           fetch_node(census, GPOINTER_TO_SIZE(node), words)) {
        if (words[NODE_COUNT] != GPOINTER_TO_SIZE(count))
            complain(census, "node %zu is pointed to %zu times, and says %" PRIu64,
                     GPOINTER_TO_SIZE(node), GPOINTER_TO_SIZE(count), words[NODE_COUNT]);
    }
    census->report->nodes = g_hash_table_size(census->nodes);
    uint64_t unused = 0;
    for (uint64_t next = counters[COUNTER_FREE_NODE];
         next != 0 && unused <= counters[COUNTER_NODES_MADE] && fetch_node(census, next, words);
         next = words[NODE_GRANULES], unused++) {
        if (words[NODE_COUNT] != NODE_FREE)
            complain(census, "node %" PRIu64 " is listed as free, and is not", next);
    }
    if (census->report->nodes != counters[COUNTER_NODES_USED] ||
        census->report->nodes + unused != counters[COUNTER_NODES_MADE])
        complain(census, "%" PRIu64 " nodes are used and %" PRIu64 " free, of %" PRIu64,
                 census->report->nodes, unused, counters[COUNTER_NODES_MADE]);
}

static void check_slice(struct census *census, uint32_t index)
{
    struct pool *pool = census->pool;
    const uint16_t *counts = g_hash_table_lookup(census->counts, GSIZE_TO_POINTER(index));
    uint64_t words[SECTOR_WORDS];
    uint64_t units = 0;
    bool unit_is_used = false;
    for (uint64_t i = 0; i < slice_granules(pool); i++) {
        const uint64_t granule = index * slice_granules(pool) + i;
        if (i * 2 % SECTOR_BYTES == 0 && !fetch(census, count_address(pool, granule), words))
            return;
        const uint32_t count = count_in(words[word_index(i * 2)], i * 2);
        if (count != (counts ? counts[i] : 0))
            complain(census, "granule %" PRIu64 " has the count %u, and should have %u", granule,
                     count, counts ? counts[i] : 0);
        unit_is_used = unit_is_used || count != 0;
        if (i % CHUNK_GRANULES == CHUNK_GRANULES - 1) {
            units += unit_is_used;
            unit_is_used = false;
        }
    }
    if (units != slice_at(pool, index)->units || (units > 0 && slice_at(pool, index)->place == 0))
        complain(census, "slice %u has %" PRIu64 " units in use, and does not say so", index,
                 units);
}

static void check_slices(struct census *census)
{
    struct pool *pool = census->pool;
    g_autoptr(GHashTable) places = g_hash_table_new(NULL, NULL);
    for (uint32_t i = 0; i < pool->counters[COUNTER_SLICES_MADE] && census->error == 0; i++) {
        const uint32_t place = slice_at(pool, i)->place;
        if (place != 0 && !g_hash_table_add(places, GUINT_TO_POINTER(place)))
            complain(census, "slice %u is in the place of another", i);
        check_slice(census, i);
        g_hash_table_remove(census->counts, GSIZE_TO_POINTER(i));
    }
    if (g_hash_table_size(census->counts) > 0)
        complain(census, "a map points into a slice that does not exist");
}

int pool_check(struct pool *pool, struct check_report *report)
{
    g_autoptr(GHashTable) nodes = g_hash_table_new(NULL, NULL);
    g_autoptr(GHashTable) counts = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    *report = (struct check_report){.problem = "its header or counters make no sense"};
    struct census census = {pool, report, nodes, counts, pool->serving ? pool_load(pool) : -EIO};
    if (census.error < 0)
        return census.error;
    LOCK_SCOPE(&pool->change_mutex);
    check_records(&census);
    check_nodes(&census);
    check_slices(&census);
    return census.error;
}
