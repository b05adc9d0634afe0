/* What a pool keeps in memory of its counters, records and slices, and what it derives from them.
 */
#include "pool/internal.h"

static void follow_record(struct pool *pool, uint32_t index, const uint64_t *words)
{
    if (index >= pool->records->len && words[RECORD_ID] == 0)
        return;
    if (index >= pool->records->len)
        g_array_set_size(pool->records, index + 1);
    struct lun_entry *record = record_at(pool, index);
    *record = (struct lun_entry){words[RECORD_ID], words[RECORD_ROOT], words[RECORD_GRANULES],
                                 record->id == words[RECORD_ID] ? record->erased_chunks : 0};
    struct pool_lun *lun = g_hash_table_lookup(pool->luns, &record->id);
    if (lun) {
        lun->record = index;
        review_reservation(lun);
    } else if (record->id != 0) {
        pool->may_have_orphans = true;
    }
}

static void count_slice(struct pool *pool, const struct slice *slice, int64_t sign)
{
    struct family *family = g_hash_table_lookup(pool->families, &slice->family);
    const uint64_t units = (uint64_t)(sign * (int64_t)slice->units);
    pool->used_units += units;
    if (slice->place == 0)
        return;
    const enum tier tier = store_of(pool, slice->place - 1)->tier;
    pool->tier_units[tier] += units;
    if (family)
        family->tier_units[tier] += units;
}

static void follow_slice(struct pool *pool, struct slice *slice, const uint64_t *words)
{
    if (words[SLICE_PLACE] > pool_slices(pool) ||
        words[SLICE_UNITS] > pool->slice_bytes / CHUNK_BYTES) {
        pool->damage = EUCLEAN;
        return;
    }
    const uint32_t place = (uint32_t)words[SLICE_PLACE];
    const uint32_t former = slice->place;
    count_slice(pool, slice, -1);
    if (former != place && former != 0) {
        const uint32_t retired = former - 1;
        g_array_append_val(pool->retired, retired);
    }
    if (former != place && place != 0)
        place_set_taken(pool, place - 1, true);
    if (former == 0)
        slice->temperature = (float)words[SLICE_TEMPERATURE] / KIB;
    if (former != place)
        slice->place = place;
    slice->family = words[SLICE_FAMILY];
    slice->units = words[SLICE_UNITS];
    count_slice(pool, slice, 1);
}

void copies_follow(struct pool *pool, uint64_t address, const uint64_t words[SECTOR_WORDS])
{
    struct store *store = pool->stores[address >> STORE_SHIFT];
    const uint64_t offset = offset_in_store(address);
    if (address == COUNTERS_OFFSET) {
        memcpy(pool->counters, words, sizeof pool->counters);
    } else if (address >= RECORDS_OFFSET && address < record_address(MAX_RECORDS, 0)) {
        for (uint64_t at = 0; at < SECTOR_BYTES; at += RECORD_BYTES)
            follow_record(pool, (uint32_t)((address + at - RECORDS_OFFSET) / RECORD_BYTES),
                          words + word_index(at));
    } else if (offset >= store->layout.slices_offset && offset < store->layout.counts_offset) {
        for (uint64_t at = 0; at < SECTOR_BYTES; at += SLICE_RECORD_BYTES) {
            const uint64_t index = (offset + at - store->layout.slices_offset) / SLICE_RECORD_BYTES;
            if (index < store->layout.slices)
                follow_slice(pool, &store->slices[index], words + word_index(at));
        }
    }
}

void copies_note_counts(struct pool *pool, uint64_t address, uint64_t before, uint64_t after)
{
    const struct store *store = pool->stores[address >> STORE_SHIFT];
    const uint64_t offset = offset_in_store(address);
    if (offset >= store->layout.nodes_offset) {
        if (word_index(address) == NODE_COUNT && after < before && before != NODE_FREE)
            g_hash_table_add(pool->unshared, GSIZE_TO_POINTER(address));
        return;
    }
    for (uint64_t at = 0; at < sizeof after && offset >= store->layout.counts_offset; at += 2) {
        const uint64_t granule = store->first_slice * slice_granules(pool) +
                                 (offset + at - store->layout.counts_offset) / 2;
        if (count_in(after, at) == 0 && count_in(before, at) != 0) {
            range_set_add(pool->deferred_frees, (struct range){granule, granule + 1});
            pool->deferred_granules++;
        } else if (count_in(before, at) == 0 && count_in(after, at) != 0) {
            /* Replayed over its own result, an epoch passes through counts that it never had. */
            range_set_remove(pool->deferred_frees, (struct range){granule, granule + 1});
        } else if (count_in(after, at) < count_in(before, at)) {
            g_hash_table_add(pool->unshared, GSIZE_TO_POINTER(address + at));
        }
    }
}

static int load_sector(struct pool *pool, uint64_t address)
{
    uint64_t words[SECTOR_WORDS];
    const int result = sector_fetch(pool, address, words);
    LOCK_SCOPE(&pool->mutex);
    if (result == 0)
        copies_follow(pool, address - address % SECTOR_BYTES, words);
    return result < 0 ? result : -pool->damage;
}

int copies_load(struct pool *pool)
{
    const uint64_t *counters = pool->counters;
    int result = load_sector(pool, COUNTERS_OFFSET);
    if (result == 0 && (counters[COUNTER_RECORDS_MADE] > MAX_RECORDS ||
                        counters[COUNTER_SLICES_MADE] > pool_slices(pool) ||
                        counters[COUNTER_NODES_MADE] > pool_nodes(pool) ||
                        counters[COUNTER_NODES_USED] > counters[COUNTER_NODES_MADE]))
        result = -EUCLEAN;
    for (uint32_t i = 0; result == 0 && i < counters[COUNTER_RECORDS_MADE];
         i += SECTOR_BYTES / RECORD_BYTES)
        result = load_sector(pool, record_address(i, 0));
    for (uint32_t i = 0; result == 0 && i < counters[COUNTER_SLICES_MADE]; i++) {
        if (slice_address(pool, i, 0) % SECTOR_BYTES == 0)
            result = load_sector(pool, slice_address(pool, i, 0));
    }
    return result;
}

void copies_forget(struct pool *pool)
{
    GHashTableIter iterator;
    gpointer value;
    g_hash_table_iter_init(&iterator, pool->luns);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        ((struct pool_lun *)value)->record = NO_RECORD;
        review_reservation(value);
    }
    g_hash_table_iter_init(&iterator, pool->families);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        struct family *family = value;
        *family = (struct family){family->id, family->luns, .policy = family->policy};
    }
    for (uint32_t i = 0; i < MIN(pool->counters[COUNTER_SLICES_MADE], pool_slices(pool)); i++)
        *slice_at(pool, i) = (struct slice){0};
    for (uint32_t i = 0; i < pool->store_count; i++) {
        struct store *store = pool->stores[i];
        if (store->taken_count > 0)
            memset(store->taken, 0, store->layout.slices * sizeof *store->taken);
        store->taken_count = store->lowest_free = 0;
    }
    memset(pool->counters, 0, sizeof pool->counters);
    g_array_set_size(pool->records, 0);
    g_array_set_size(pool->deferred_frees, 0);
    g_array_set_size(pool->held, 0);
    g_array_set_size(pool->retired, 0);
    g_hash_table_remove_all(pool->unshared);
    pool->used_units = 0;
    memset(pool->tier_units, 0, sizeof pool->tier_units);
    pool->deferred_granules = 0;
    pool->damage = 0;
}
