/* A pool's life, and what it reports about itself. */
#include "pool/internal.h"

struct pool *pool_new(uint64_t id, uint64_t slice_bytes, const struct pool_owner *owner)
{
    struct pool *pool = g_new0(struct pool, 1);
    pool->maintenance.run = maintenance_run;
    pool->id = id;
    pool->slice_bytes = slice_bytes;
    pool->owner = *owner;
    pool->worker = workers_new(1, FOR_BACKGROUND);
    mutex_init(&pool->scan_mutex, RANK_POOL_SCAN);
    mutex_init(&pool->load_mutex, RANK_POOL_LOAD);
    mutex_init(&pool->move_mutex, RANK_POOL_MOVE);
    mutex_init(&pool->change_mutex, RANK_POOL_CHANGE);
    mutex_init(&pool->mutex, RANK_POOL);
    pthread_cond_init(&pool->changed, NULL);
    range_lock_init(&pool->slice_lock, RANK_POOL_SLICES);
    pool->relocation.slice = NO_SLICE;
    pool->relocation.moves = g_array_new(FALSE, FALSE, sizeof(struct move));
    pool->deferred_frees = range_set_new();
    pool->held = range_set_new();
    pool->last_entry = g_byte_array_new();
    pool->retired = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    pool->sectors = g_hash_table_new_full(hash_address, g_int64_equal, NULL, g_free);
    pool->unshared = g_hash_table_new(NULL, NULL);
    pool->records = g_array_new(FALSE, TRUE, sizeof(struct lun_entry));
    pool->luns = g_hash_table_new(g_int64_hash, g_int64_equal);
    pool->families = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    return pool;
}

void pool_stop(struct pool *pool)
{
    mutex_lock(&pool->mutex);
    pool->stopping = true;
    pthread_cond_broadcast(&pool->changed);
    struct workers *worker = g_steal_pointer(&pool->worker);
    mutex_unlock(&pool->mutex);
    if (worker)
        workers_free(worker);
}

void pool_free(struct pool *pool)
{
    pool_stop(pool);
    /* A client's own I/O may look at any store's slices. */
    pool->relocation.slice = NO_SLICE;
    for (uint32_t i = 0; i < pool->store_count; i++)
        cache_client_free(pool->stores[i]->client);
    for (uint32_t i = 0; i < pool->store_count; i++)
        flash_client_free(pool->stores[i]->flash);
    for (uint32_t i = 0; i < pool->store_count; i++)
        store_free(pool->stores[i]);
    range_lock_destroy(&pool->slice_lock);
    g_array_unref(pool->relocation.moves);
    g_array_unref(pool->deferred_frees);
    g_array_unref(pool->held);
    g_byte_array_unref(pool->last_entry);
    g_array_unref(pool->retired);
    g_array_unref(pool->records);
    g_hash_table_unref(pool->sectors);
    g_hash_table_unref(pool->unshared);
    g_hash_table_unref(pool->luns);
    g_hash_table_unref(pool->families);
    g_free(pool);
}

void pool_set_condition(struct pool *pool, bool online, enum pool_repair repair)
{
    LOCK_SCOPE(&pool->mutex);
    /* Drives that have come back may have what could not be read. */
    if (online && !pool->online)
        pool->damage = 0;
    pool->online = online;
    pool->serving = online && repair == REPAIR_NONE;
    pool->repair = repair;
    pool->repaired = pool->repaired && repair != REPAIR_NONE;
    maintenance_wake(pool);
}

static void forget(struct pool *pool)
{
    LOCK_SCOPE(&pool->mutex);
    pool->loaded = pool->repaired = false;
    sectors_forget(pool);
    copies_forget(pool);
    g_array_set_size(pool->relocation.moves, 0);
    pool->relocation.next = 0;
}

void pool_forget(struct pool *pool)
{
    LOCK_SCOPE(&pool->load_mutex);
    relocation_abandon_move(pool);
    GPtrArray *luns = luns_hold(pool);
    for (guint i = 0; i < luns->len; i++) {
        struct range_lock *lock = &((struct pool_lun *)luns->pdata[i])->lock;
        struct range_hold hold = {.ranges = &EVERYTHING, .count = 1, .exclusive = true};
        range_lock_acquire(lock, &hold);
        range_lock_release(lock, &hold);
    }
    luns_release(pool, luns);
    LOCK_SCOPE(&pool->change_mutex);
    forget(pool);
}

int read_metadata(struct pool *pool, GArray *notes)
{
    LOCK_SCOPE(&pool->change_mutex);
    forget(pool);
    int result = ring_load(pool, notes);
    if (result == 0)
        result = copies_load(pool);
    const bool lost = result == -EIO && losses_signature(pool) != 0;
    LOCK_SCOPE(&pool->mutex);
    pool->loaded = result == 0;
    pool->damage = lost || result == -EUCLEAN || result == -EPROTONOSUPPORT ? -result : 0;
    pool->losses_unscanned |= pool->counters[COUNTER_HAS_LOST] != 0 || pool->losses_seen != 0;
    review_fullness(pool);
    maintenance_wake(pool);
    return result;
}

int pool_load(struct pool *pool)
{
    LOCK_SCOPE(&pool->load_mutex);
    mutex_lock(&pool->mutex);
    const enum pool_repair repair = pool->repaired ? REPAIR_NONE : pool->repair;
    const int damage = pool->damage;
    mutex_unlock(&pool->mutex);
    if (damage != 0 || !pool->online)
        return damage != 0 ? -damage : -EIO;
    if (pool->loaded && repair == REPAIR_NONE)
        return 0;
    const int result =
        repair != REPAIR_NONE ? pool_repair(pool, repair) : read_metadata(pool, NULL);
    pool->owner.changed(pool->owner.context);
    return result;
}

/* Most of the cleaning is done first, while LUNs can still be given space. */
int pool_checkpoint(struct pool *pool)
{
    if (!pool->loaded || !pool->online)
        return -EIO;
    int result = pool->ring_used > 0 ? stores_clean(pool) : 0;
    LOCK_SCOPE(&pool->change_mutex);
    if (result == 0 && (result = ring_prepare(pool)) == 0)
        result = ring_checkpoint(pool);
    return result;
}

static void count_moves(const struct pool *pool, struct pool_status *status)
{
    const struct relocation *relocation = &pool->relocation;
    for (guint i = relocation->next; i < relocation->moves->len; i++) {
        const struct move *move = &g_array_index(relocation->moves, struct move, i);
        struct tier_status *tier = &status->tiers[move->from];
        if (move->to == move->from)
            tier->within_bytes += pool->slice_bytes;
        else
            *(move->to < move->from ? &tier->up_bytes : &tier->down_bytes) += pool->slice_bytes;
    }
    status->moved_bytes = relocation->moved_bytes;
    status->failed_moves = relocation->failed_moves;
    status->move_bytes_a_second =
        (double)relocation->moved_bytes * 1e6 / (double)MAX(relocation->timed_us, 1);
}

#define NEARLY_FULL_PERCENT 99U

/* Below this, a pool has gained space since a refusal of which an earlier run has told. */
#define STILL_FULL_PERCENT 95U

static struct pool_status measure(const struct pool *pool)
{
    const uint64_t all_bytes = pool_slices(pool) * pool->slice_bytes;
    struct pool_status status = {.size_bytes =
                                     all_bytes - MIN(all_bytes, SLACK_UNITS * CHUNK_BYTES)};
    status.used_bytes =
        MIN((pool->used_units + pool->reserved_units) * CHUNK_BYTES, status.size_bytes);
    status.percent =
        (uint8_t)MAX(status.used_bytes * 100 / MAX(status.size_bytes, 1),
                     pool->counters[COUNTER_NODES_USED] * 100 / MAX(pool_nodes(pool), 1));
    status.full = pool->full && status.percent >= pool->percent_when_full &&
                  status.size_bytes - status.used_bytes <= pool->free_bytes_when_full;
    return status;
}

void review_fullness(struct pool *pool)
{
    if (!pool->loaded)
        return;
    const struct pool_status status = measure(pool);
    if (status.percent != pool->percent_told || status.full != pool->full)
        pool->owner.changed(pool->owner.context);
    pool->percent_told = status.percent;
    pool->full = status.full;
    pool->percent_when_full = status.percent;
    pool->free_bytes_when_full = status.size_bytes - status.used_bytes;
}

void pool_recall_refusal(struct pool *pool)
{
    LOCK_SCOPE(&pool->mutex);
    pool->full = true;
    pool->percent_when_full = STILL_FULL_PERCENT;
    pool->free_bytes_when_full = UINT64_MAX;
}

void note_refused_write(struct pool *pool)
{
    const bool host_is_tight = pool->owner.host_is_tight(pool->owner.context);
    LOCK_SCOPE(&pool->mutex);
    const struct pool_status status = measure(pool);
    /* The host's lack of space gives the same error, and has an alert of its own. */
    if (host_is_tight && status.percent < NEARLY_FULL_PERCENT)
        return;
    if (!status.full)
        pool->owner.changed(pool->owner.context);
    pool->full = true;
    pool->percent_when_full = status.percent;
    pool->free_bytes_when_full = status.size_bytes - status.used_bytes;
}

void pool_status(struct pool *pool, struct pool_status *status)
{
    LOCK_SCOPE(&pool->mutex);
    *status = measure(pool);
    status->loaded = pool->loaded;
    status->repaired = pool->repaired;
    status->damage = pool->damage;
    status->reserved_bytes =
        status->used_bytes - MIN(status->used_bytes, pool->used_units * CHUNK_BYTES);
    for (enum tier tier = 0; tier < TIER_COUNT; tier++)
        status->tiers[tier].used_bytes = pool->tier_units[tier] * CHUNK_BYTES;
    for (uint32_t i = 0; i < pool->store_count; i++) {
        const struct store *store = pool->stores[i];
        status->tiers[store->tier].size_bytes += store->layout.slices * pool->slice_bytes;
        status->tiers[store->tier].free_bytes +=
            (store->layout.slices - store->taken_count) * pool->slice_bytes;
    }
    count_moves(pool, status);
}
