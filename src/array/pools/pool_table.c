/* The pools that are live, and looking them up. */
#include "array/pools/internal.h"

static void ask_reconcile(void *context)
{
    const struct pool_table *table = context;
    monitor_ask_reconcile(table->env);
}

static void ask_look(void *context)
{
    const struct pool_table *table = context;
    monitor_ask_look(table->env);
}

static bool host_is_tight(void *context)
{
    const struct pool_table *table = context;
    return hardware_host_is_tight(table->hardware);
}

void live_pool_add(struct pool_table *table, const struct pool_config *config)
{
    const struct pool_owner owner = {ask_reconcile, ask_look, host_is_tight, table};
    struct live_pool *live = g_new0(struct live_pool, 1);
    live->id = config->id;
    live->pool = pool_new(config->id, config->slice_bytes, &owner);
    live->queues = io_queues_new();
    live->reviewed_ms = clock_now_ms(table->env->clock);
    LOCK_SCOPE(&table->env->mutex);
    g_hash_table_insert(table->by_id, &live->id, live);
}

static void live_pool_free(gpointer pointer)
{
    struct live_pool *live = pointer;
    io_queues_unref(live->queues);
    pool_free(live->pool);
    g_free(live);
}

struct pool_table *pools_new(struct array_env *env, struct hardware *hardware,
                             struct group_table *groups)
{
    struct pool_table *table = g_new0(struct pool_table, 1);
    table->env = env;
    table->hardware = hardware;
    table->groups = groups;
    table->by_id = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, live_pool_free);
    return table;
}

void pools_free(struct pool_table *table)
{
    g_hash_table_unref(table->by_id);
    g_free(table);
}

void pools_load(struct pool_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->pools->len; i++) {
        const struct pool_config *pool = config_pool(config, i);
        live_pool_add(table, pool);
        live_pool_add_stores(table, pool->id);
        struct live_pool *live = live_pool_of(table, pool->id);
        if (events_keep(table->env->events, ALERT_POOL_FILLING, pool->name))
            live->announced_step = UINT32_MAX; /* it comes down to the right one in silence */
        if (events_keep(table->env->events, ALERT_POOL_FULL, pool->name))
            pool_recall_refusal(live->pool);
    }
}

/* It only asks, so that a long advance does not stop at every hour. */
void pools_start(struct pool_table *table)
{
    table->tiering_timer = clock_timer_new(table->env->clock, monitor_ask_reconcile, table->env);
}

void pools_stop(struct pool_table *table)
{
    GHashTableIter iterator;
    gpointer live;
    g_hash_table_iter_init(&iterator, table->by_id);
    while (g_hash_table_iter_next(&iterator, NULL, &live))
        pool_stop(((struct live_pool *)live)->pool);
}

bool pools_are_at_rest(struct pool_table *table)
{
    GHashTableIter iterator;
    gpointer live;
    bool at_rest = true;
    LOCK_SCOPE(&table->env->mutex);
    g_hash_table_iter_init(&iterator, table->by_id);
    while (at_rest && g_hash_table_iter_next(&iterator, NULL, &live))
        at_rest = pool_is_at_rest(((struct live_pool *)live)->pool);
    return at_rest;
}

struct pool *pools_pool(const struct pool_table *table, uint64_t id)
{
    const struct live_pool *live = live_pool_of(table, id);
    return live ? live->pool : NULL;
}

struct io_queues *pools_queues(const struct pool_table *table, uint64_t id)
{
    return live_pool_of(table, id)->queues;
}
