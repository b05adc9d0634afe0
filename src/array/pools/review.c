/* Keeping each pool in step with the array: whether it can serve, and what it has to announce. */
#include "array/pools/internal.h"

/* Past its own threshold, a pool that fills says so again at each of these. */
#define ALERT_STEP_PERCENT 10U

void pools_review_conditions(struct pool_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->pools->len; i++) {
        const struct pool_config *pool = config_pool(config, i);
        const struct live_pool *live = live_pool_of(table, pool->id);
        g_autofree char *trouble = stores_trouble(table, config, pool);
        pool_set_condition(live->pool, !trouble && !live->held_offline, pool->repair);
    }
}

static void announce(struct pool_table *table, const struct pool_config *pool,
                     struct live_pool *live, const struct pool_status *status)
{
    const char *trouble = hardware_cache_runs(table->hardware) ? pool_cache_trouble(table, pool->id)
                                                               : live->announced;
    if (trouble && trouble != live->announced)
        events_announce(table->env->events, EVENT_ALERT, ALERT_POOL_DIRTY, pool->name, "%s",
                        trouble);
    live->announced = trouble;
    if (!status->loaded)
        return;
    const uint8_t percent = status->percent;
    const uint32_t step =
        percent < pool->settings.alert_percent ? 0 : 1 + percent / ALERT_STEP_PERCENT;
    if (step > live->announced_step)
        events_announce(table->env->events, EVENT_ALERT, ALERT_POOL_FILLING, pool->name,
                        "is %u%% full", percent);
    if (step > live->announced_step || step == 0 || step + 1 < live->announced_step)
        live->announced_step = step;
}

static void end_repair(struct pool_table *table, const struct pool_config *pool)
{
    struct config *draft = config_begin(table->env->store);
    config_pool_by_id(draft, pool->id)->repair = REPAIR_NONE;
    if (config_commit(table->env->store, draft, NULL))
        events_add(table->env->events, EVENT_ALERT, "pool", pool->name,
                   "has been rebuilt from its maps; its LUNs list what is in doubt as lost");
    pools_review_conditions(table);
}

void pools_review(struct pool_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const uint64_t now_ms = clock_now_ms(table->env->clock);
    uint64_t due_ms = config->pools->len > 0 ? (now_ms / HOUR_MS + 1) * HOUR_MS : CLOCK_NEVER;
    pools_review_conditions(table);
    for (guint i = 0; i < config->pools->len; i++) {
        const struct pool_config *pool = config_pool(config, i);
        struct live_pool *live = live_pool_of(table, pool->id);
        due_ms = MIN(due_ms, MIN(relocation_plan(pool, now_ms).ends_ms,
                                 schedule_next_start(pool->settings, now_ms)));
        struct pool_status status;
        pool_status(live->pool, &status);
        announce(table, pool, live, &status);
        if (!status.loaded || live->held_offline)
            continue;
        if (pool->repair != REPAIR_NONE && status.repaired)
            end_repair(table, pool);
        review_relocation(table, live);
    }
    clock_timer_set(table->tiering_timer, table->env->advances == 0 ? due_ms : CLOCK_NEVER);
}

void pools_follow_flash(struct pool_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->pools->len; i++)
        pool_use_flash(live_pool_of(table, config_pool(config, i)->id)->pool,
                       config_pool(config, i)->settings.uses_flash);
}

/* Its slices are ranked again when it comes back. */
void pools_hold_offline(struct pool_table *table, uint64_t id, bool held)
{
    struct live_pool *live = live_pool_of(table, id);
    live->held_offline = held;
    live->ranked = live->ranked && held;
    pools_review_conditions(table);
}
