/* LUNs as hosts hold them. */
#include "array/luns/internal.h"

#include "crashsim/state.h"

void live_lun_follow(struct lun_table *table, struct live_lun *live,
                     const struct backend_config *backend)
{
    struct io_queues *queues =
        backend->pool_id != 0 ? pools_queues(table->pools, backend->pool_id)
                              : groups_queues(table->groups, backend_part(backend, 0)->group_id);
    lun_use_queues(live->lun, queues);
}

static void save_test_states(void *context)
{
    const struct live_lun *live = context;
    test_states_save_later(live->move.table, live->id);
    monitor_ask_store(live->move.table->env);
}

void live_lun_add(struct lun_table *table, const struct lun_config *config)
{
    const struct shape shape = lun_shape(config);
    struct live_lun *live = g_new0(struct live_lun, 1);
    live->id = config->id;
    live->meta = shape.count > 1 ? meta_of(table, &config->backend, &shape) : NULL;
    const struct lun_spec spec = {config->id, config->name, config->size_bytes, config->owner,
                                  live->meta ? meta_lun_paths(live->meta)
                                             : backend_paths(table, &config->backend)};
    const struct lun_owner owner = {save_test_states, live, table->env->host, table->env->events,
                                    table->env->delay_queue};
    live->lun = lun_new(&spec, &owner);
    live->move.table = table;
    live->move.live = live;
    live->move.state = JOB_DONE;
    live_lun_follow(table, live, &config->backend);
    test_states_add(table, live);
    LOCK_SCOPE(&table->env->mutex);
    g_hash_table_insert(table->by_id, &live->id, live);
}

void luns_follow_name(struct lun_table *table, const struct lun_config *lun)
{
    lun_set_name(live_lun_of(table, lun->id)->lun, lun->name);
}

void live_lun_free(gpointer pointer)
{
    struct live_lun *live = pointer;
    lun_free(live->lun);
    g_clear_pointer(&live->meta, meta_lun_free);
    g_clear_pointer(&live->move.wider, meta_lun_free);
    g_free(live);
}

void live_lun_remove(struct lun_table *table, uint64_t id)
{
    struct live_lun *live = live_lun_of(table, id);
    mutex_lock(&table->env->mutex);
    g_hash_table_steal(table->by_id, &id);
    mutex_unlock(&table->env->mutex);
    (void)delay_queue_heal(table->env->delay_queue, lun_faults(live->lun));
    recorder_set_record(lun_recorder(live->lun), NULL);
    test_states_remove(table, live);
    live_lun_free(live);
}

void live_lun_set_backend(struct live_lun *live, struct paths paths, struct meta_lun *meta)
{
    struct frontend_hold hold;
    frontend_hold(lun_frontend(live->lun), EVERYTHING, &hold);
    frontend_set_backend(lun_frontend(live->lun), paths);
    frontend_release(lun_frontend(live->lun), &hold);
    if (live->meta && live->meta != meta)
        meta_lun_free(live->meta);
    live->meta = meta;
}

int luns_open(struct lun_table *table, uint64_t id, enum controller path, struct open_lun *lun)
{
    LOCK_SCOPE(&table->env->mutex);
    struct live_lun *live = live_lun_of(table, id);
    if (!live || live->being_removed)
        return live ? -EBUSY : -ENOENT;
    if (table->env->stopping || table->env->draining)
        return -ESHUTDOWN;
    live->open_count++;
    *lun = lun_open(live->lun, path);
    return 0;
}

void luns_close(struct lun_table *table, const struct open_lun *lun)
{
    if (lun->state)
        state_close(lun->state);
    LOCK_SCOPE(&table->env->mutex);
    live_lun_of(table, lun->id)->open_count--;
    pthread_cond_broadcast(&table->lun_closed);
}

bool lun_wait_closed(struct lun_table *table, const struct live_lun *live, int64_t since_us)
{
    while (live->open_count > 0 && condition_wait_until(&table->lun_closed, &table->env->mutex,
                                                        since_us + CLOSE_PATIENCE_US)) {
    }
    return live->open_count == 0;
}

bool lun_begin_removal(struct lun_table *table, const GArray *scope, const struct lun_config *lun,
                       GError **error)
{
    struct live_lun *live = live_lun_of(table, lun->id);
    scope_mark_busy(table->env, scope);
    mutex_lock(&table->env->mutex);
    const bool closed = live->being_removed = lun_wait_closed(table, live, g_get_monotonic_time());
    mutex_unlock(&table->env->mutex);
    scope_clear_busy(table->env, scope);
    if (!closed)
        g_set_error(error, LUN_IS_OPEN, EBUSY,
                    "LUN %s is open; close it or detach its loop device first", lun->name);
    return closed;
}

void lun_cancel_removal(struct lun_table *table, uint64_t id)
{
    LOCK_SCOPE(&table->env->mutex);
    live_lun_of(table, id)->being_removed = false;
}

struct traffic_total luns_traffic(struct lun_table *table, uint64_t id, enum traffic_op op)
{
    LOCK_SCOPE(&table->env->mutex);
    const struct live_lun *live = live_lun_of(table, id);
    return live ? lun_traffic(live->lun, op) : (struct traffic_total){0};
}
