/* What a pool does by itself, on a thread that it has only while there is something to do. */
#include "pool/internal.h"

#define POLL_US 50000
#define RETRY_US 500000

enum task {
    TASK_NONE,
    TASK_WAIT, /* for the cache to clean the epoch by itself, which makes a checkpoint cheap */
    TASK_LOAD,
    TASK_DROP_MOVE,
    TASK_RECLAIM,
    TASK_SCAN,
    TASK_SAVE,
    TASK_CHECKPOINT,
};

static enum task next_task(struct pool *pool)
{
    const bool clean = stores_are_clean(pool);
    const uint64_t losses = losses_signature(pool);
    LOCK_SCOPE(&pool->mutex);
    pool->losses_unscanned |= losses != pool->losses_seen;
    pool->losses_seen = losses;
    if (!pool->online || pool->stopping || pool->damage != 0)
        return TASK_NONE;
    if (!pool->loaded || (pool->repair != REPAIR_NONE && !pool->repaired))
        return TASK_LOAD;
    if (pool->relocation.slice != NO_SLICE && !pool->relocation.running)
        return TASK_DROP_MOVE;
    if (pool->may_have_orphans || pool->losses_unscanned)
        return pool->losses_unscanned ? TASK_SCAN : TASK_RECLAIM;
    if (pool->temperatures_unsaved)
        return TASK_SAVE;
    if (pool->ring_used == 0)
        return TASK_NONE;
    return clean || pool->deferred_granules > MOST_DEFERRED_GRANULES ? TASK_CHECKPOINT : TASK_WAIT;
}

static void set_flag(struct pool *pool, bool *flag, bool value)
{
    LOCK_SCOPE(&pool->mutex);
    *flag = value;
}

static bool take_flag(struct pool *pool, bool *flag)
{
    LOCK_SCOPE(&pool->mutex);
    const bool was_set = *flag;
    *flag = false;
    return was_set;
}

static void scan_losses(struct pool *pool)
{
    LOCK_SCOPE(&pool->scan_mutex);
    if (!take_flag(pool, &pool->losses_unscanned))
        return;
    GPtrArray *luns = luns_hold(pool);
    for (guint i = 0; i < luns->len; i++) {
        struct pool_lun *lun = luns->pdata[i];
        (void)lun_review_losses(lun, (struct range){0, lun->ports[0].device.size_bytes});
    }
    luns_release(pool, luns);
    if (!pool->online)
        set_flag(pool, &pool->losses_unscanned, true);
}

static int do_task(struct pool *pool, enum task task)
{
    int result = 0;
    switch (task) {
    case TASK_LOAD:
        return pool_load(pool);
    case TASK_DROP_MOVE:
        relocation_abandon_move(pool);
        return 0;
    case TASK_RECLAIM:
        (void)reclaim_some(pool, &result);
        return result;
    case TASK_SCAN:
        scan_losses(pool);
        return 0;
    case TASK_SAVE:
        return take_flag(pool, &pool->temperatures_unsaved) ? temperatures_save(pool) : 0;
    default:
        return pool_checkpoint(pool);
    }
}

void pool_prepare(struct pool *pool)
{
    if (pool_load(pool) == 0 && next_task(pool) != TASK_NONE)
        scan_losses(pool);
    /* Another thread may be in the middle of it. */
    LOCK_SCOPE(&pool->scan_mutex);
}

void pool_sync(struct pool *pool)
{
    int result = pool->serving ? pool_load(pool) : -EIO;
    while (result == 0 && reclaim_some(pool, &result)) {
    }
    if (result == 0)
        result = do_task(pool, TASK_SAVE);
    if (result == 0)
        (void)pool_checkpoint(pool);
}

void maintenance_run(struct work *work)
{
    struct pool *pool = (struct pool *)work;
    LOCK_SCOPE(&pool->mutex);
    while (pool->maintenance_wanted) {
        pool->maintenance_wanted = false;
        pool->maintenance_busy = true;
        mutex_unlock(&pool->mutex);
        const enum task task = next_task(pool);
        const int result = task > TASK_WAIT ? do_task(pool, task) : 0;
        mutex_lock(&pool->mutex);
        pool->maintenance_busy = false;
        pool->maintenance_wanted |= task != TASK_NONE;
        if ((result < 0 || task == TASK_WAIT) && !pool->stopping)
            worker_rest_until(&pool->changed, &pool->mutex,
                              g_get_monotonic_time() + (result < 0 ? RETRY_US : POLL_US));
    }
    pool->maintenance_running = false;
    pool->owner.noticed(pool->owner.context);
}

void maintenance_wake(struct pool *pool)
{
    pool->maintenance_wanted = true;
    if (pool->maintenance_running || pool->stopping)
        return;
    pool->maintenance_running = true;
    workers_push(pool->worker, &pool->maintenance);
}

bool pool_is_at_rest(struct pool *pool)
{
    const bool has_task = next_task(pool) > TASK_WAIT;
    LOCK_SCOPE(&pool->mutex);
    if (has_task) {
        maintenance_wake(pool);
        pthread_cond_broadcast(&pool->changed);
    }
    return !has_task && !pool->maintenance_busy;
}
