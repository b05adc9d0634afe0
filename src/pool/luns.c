/* The lives of a pool's LUNs, and of the records that hold their maps. */
#include "pool/internal.h"

static void take_spec(struct pool_lun *lun, const struct pool_lun_spec *spec)
{
    lun->spec.size_bytes = spec->size_bytes;
    lun->spec.thick = spec->thick;
    lun->owner = spec->owner;
    lun->compress = spec->compress;
    lun->family->policy = spec->tiering;
    for (enum controller controller = CONTROLLER_A; controller < MAX_CONTROLLERS; controller++)
        lun->ports[controller].device.size_bytes = spec->size_bytes;
    review_reservation(lun);
}

struct pool_lun *pool_lun_new(struct pool *pool, const struct pool_lun_spec *spec)
{
    struct pool_lun *lun = g_new0(struct pool_lun, 1);
    lun->pool = pool;
    lun->spec = *spec;
    lun->read_only = spec->read_only;
    lun->record = NO_RECORD;
    lun->lost = range_set_new();
    range_lock_init(&lun->lock, RANK_POOL_CHUNKS);
    for (enum controller controller = CONTROLLER_A; controller < MAX_CONTROLLERS; controller++)
        lun->ports[controller] = (struct pool_port){{&pool_port_ops, 0}, lun, controller};
    LOCK_SCOPE(&pool->mutex);
    if (!(lun->family = g_hash_table_lookup(pool->families, &spec->family))) {
        lun->family = g_new0(struct family, 1);
        lun->family->id = spec->family;
        g_hash_table_insert(pool->families, &lun->family->id, lun->family);
    }
    lun->family->luns++;
    g_hash_table_insert(pool->luns, &lun->spec.id, lun);
    take_spec(lun, spec);
    return lun;
}

void pool_lun_free(struct pool_lun *lun)
{
    struct pool *pool = lun->pool;
    mutex_lock(&pool->mutex);
    lun->leaving = true;
    while (lun->users > 0)
        condition_wait(&pool->changed, &pool->mutex);
    mutex_unlock(&pool->mutex);

    LOCK_SCOPE(&pool->change_mutex);
    LOCK_SCOPE(&pool->mutex);
    g_hash_table_remove(pool->luns, &lun->spec.id);
    reserve_give_up(lun);
    if (--lun->family->luns == 0) {
        space_drop_runs(pool, lun->family);
        g_hash_table_remove(pool->families, &lun->spec.family);
    }
    pool->may_have_orphans = true;
    review_fullness(pool);
    maintenance_wake(pool);
    range_lock_destroy(&lun->lock);
    g_array_unref(lun->lost);
    g_free(lun);
}

int pool_lun_change(struct pool_lun *lun, const struct pool_lun_spec *spec)
{
    LOCK_SCOPE(&lun->pool->mutex);
    if (!reserve_allows_growth(lun, spec->size_bytes))
        return -ENOSPC;
    take_spec(lun, spec);
    return 0;
}

bool lun_is_thick(const struct pool_lun *lun)
{
    LOCK_SCOPE(&lun->pool->mutex);
    return lun->spec.thick;
}

struct block_device *pool_lun_port(struct pool_lun *lun, enum controller controller)
{
    return &lun->ports[controller].device;
}

void pool_lun_status(struct pool_lun *lun, struct pool_lun_status *status)
{
    LOCK_SCOPE(&lun->pool->mutex);
    const uint64_t granules =
        lun->record == NO_RECORD ? 0 : record_at(lun->pool, lun->record)->granules;
    status->allocated_bytes = granules * GRANULE_BYTES + lun->reserved_units * CHUNK_BYTES;
    status->forwarded = lun->forwarded;
    for (enum tier tier = 0; tier < TIER_COUNT; tier++)
        status->tier_bytes[tier] = lun->family->tier_units[tier] * CHUNK_BYTES;
}

GPtrArray *luns_hold(struct pool *pool)
{
    GPtrArray *luns = g_ptr_array_new();
    GHashTableIter iterator;
    gpointer value;
    LOCK_SCOPE(&pool->mutex);
    g_hash_table_iter_init(&iterator, pool->luns);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        struct pool_lun *lun = value;
        if (!lun->leaving) {
            lun->users++;
            g_ptr_array_add(luns, lun);
        }
    }
    return luns;
}

void luns_release(struct pool *pool, GPtrArray *luns)
{
    LOCK_SCOPE(&pool->mutex);
    for (guint i = 0; i < luns->len; i++)
        ((struct pool_lun *)luns->pdata[i])->users--;
    pthread_cond_broadcast(&pool->changed);
    g_ptr_array_unref(luns);
}

static uint32_t new_record(struct change_set *change, uint64_t id)
{
    const struct pool *pool = change->pool;
    uint32_t record = 0;
    while (record < pool->records->len && record_at(pool, record)->id != 0)
        record++;
    if (record == MAX_RECORDS) {
        change_fail(change, -ENOSPC);
        return 0;
    }
    if (record >= word_get(change, counter_address(COUNTER_RECORDS_MADE)))
        word_set(change, counter_address(COUNTER_RECORDS_MADE), record + 1);
    word_set(change, record_address(record, RECORD_ID), id);
    return record;
}

int pool_lun_begin(struct pool_lun *lun, struct pool_lun *source)
{
    struct pool *pool = lun->pool;
    int result = pool->serving ? pool_load(pool) : -EIO;
    if (result < 0)
        return result;
    struct change_set change;
    change_begin(&change, pool);
    if (!reserve_allows_beginning(lun, source))
        change_fail(&change, -ENOSPC);
    if (source && source->record == NO_RECORD)
        change_fail(&change, -EUCLEAN);
    const uint32_t record = new_record(&change, lun->spec.id);
    if (source && change.error == 0)
        map_share(&change, source->record, record);
    if ((result = change_end(&change)) == 0 && source)
        lun_inherit_losses(lun, source);
    return result;
}

int pool_flush(struct pool *pool)
{
    return pool->serving ? stores_flush(pool) : -EIO;
}

/* What a snapshot or clone held went with the transaction that made it. */
static int add_missing_record(struct pool_lun *lun)
{
    struct change_set change;
    change_begin(&change, lun->pool);
    if (lun->record == NO_RECORD && change.error == 0) {
        const uint32_t record = new_record(&change, lun->spec.id);
        if (lun->spec.derived)
            map_lose_all(&change, record);
    }
    return change_end(&change);
}

/* A node that is lost may reach beyond its LUN, which is to find zeros there if it grows. */
int records_complete(struct pool *pool)
{
    GPtrArray *luns = luns_hold(pool);
    int result = 0;
    for (guint i = 0; i < luns->len && result == 0; i++) {
        struct pool_lun *lun = luns->pdata[i];
        const struct range beyond = {divide_up(lun->ports[0].device.size_bytes, CHUNK_BYTES),
                                     UINT64_MAX};
        result = add_missing_record(lun);
        for (bool done = false; !done && result == 0;) {
            struct change_set change;
            change_begin(&change, pool);
            change.for_thick = lun_is_thick(lun);
            done = change.error < 0 || map_clear(&change, lun->record, beyond);
            result = change_end(&change);
        }
    }
    luns_release(pool, luns);
    return result;
}

/* With the mutex. */
static bool is_orphan(const struct pool *pool, uint32_t record)
{
    const uint64_t *id = &record_at(pool, record)->id;
    return *id != 0 && !g_hash_table_contains(pool->luns, id);
}

static uint32_t find_unerased_orphan(struct pool *pool)
{
    LOCK_SCOPE(&pool->mutex);
    for (uint32_t i = 0; i < pool->records->len && pool->may_have_orphans; i++) {
        if (is_orphan(pool, i) && record_at(pool, i)->erased_chunks < UINT64_MAX)
            return i;
    }
    return NO_RECORD;
}

/* On a host that is short of space, every orphan is erased before any is unmapped. */
static bool erase_some_if_short(struct pool *pool)
{
    if (!host_is_short(pool) || pool_dispel_doubt(pool) < 0)
        return false;
    LOCK_SCOPE(&pool->change_mutex);
    const uint32_t record = pool->loaded && pool->serving ? find_unerased_orphan(pool) : NO_RECORD;
    if (record != NO_RECORD)
        erase_some_of_orphan(pool, record);
    return record != NO_RECORD;
}

static uint32_t find_orphan(struct pool *pool)
{
    LOCK_SCOPE(&pool->mutex);
    for (uint32_t i = 0; i < pool->records->len && pool->may_have_orphans; i++) {
        if (is_orphan(pool, i))
            return i;
    }
    pool->may_have_orphans = false;
    return NO_RECORD;
}

bool reclaim_some(struct pool *pool, int *result)
{
    *result = 0;
    if (erase_some_if_short(pool))
        return true;
    struct change_set change;
    change_begin(&change, pool);
    const uint32_t record = change.error == 0 ? find_orphan(pool) : NO_RECORD;
    if (record != NO_RECORD && map_clear(&change, record, (struct range){0, UINT64_MAX}))
        word_set(&change, record_address(record, RECORD_ID), 0);
    *result = change_end(&change);
    LOCK_SCOPE(&pool->mutex);
    /* Trying again would not help. */
    if (*result == -EUCLEAN)
        pool->may_have_orphans = false;
    return record != NO_RECORD;
}

void reclaim_all(struct pool *pool)
{
    int result = 0;
    while (reclaim_some(pool, &result) && result == 0) {
    }
}

void pool_reclaim(struct pool *pool, int64_t for_us)
{
    const int64_t until_us = g_get_monotonic_time() + for_us;
    int result = pool->serving ? 0 : -EIO;
    while (result == 0 && g_get_monotonic_time() < until_us && reclaim_some(pool, &result)) {
    }
}

int pool_lun_locate(struct pool_lun *lun, uint64_t offset, uint32_t *store, uint64_t *place)
{
    struct pool *pool = lun->pool;
    struct mapping mapping;
    int result = pool->serving ? pool_load(pool) : -EIO;
    if (result < 0 || (result = map_look_up(lun, offset / CHUNK_BYTES, READ, &mapping)) < 0)
        return result;
    const uint64_t address = mapping.extent.start * GRANULE_BYTES +
                             (mapping.extent.kind == EXTENT_COMPRESSED ? 0 : offset % CHUNK_BYTES);
    const uint32_t at = slice_at(pool, address / pool->slice_bytes)->place;
    if (mapping.extent.granules == 0 || at == 0)
        return -ENODATA;
    *store = store_number(pool, at - 1);
    *place = place_offset(pool, at - 1) + address % pool->slice_bytes;
    return 0;
}
