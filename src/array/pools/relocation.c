/* When a pool's slices move: by its schedule, and by command. */
#include "array/pools/internal.h"

static bool store_pool(struct pool_table *table, const struct pool_config *pool, GError **error)
{
    struct config *draft = config_begin(table->env->store);
    *config_pool_by_id(draft, pool->id) = *pool;
    return config_commit(table->env->store, draft, error);
}

static struct pool_config stored_pool(struct pool_table *table, uint64_t id)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    return *config_pool_by_id(config, id);
}

static void follow_clock(struct pool_table *table, struct live_pool *live)
{
    const uint64_t now_ms = clock_now_ms(table->env->clock);
    const uint64_t hours = now_ms / HOUR_MS - live->reviewed_ms / HOUR_MS;
    if (hours > 0 || !live->ranked)
        pool_rank(live->pool, hours);
    live->ranked = true;
    live->reviewed_ms = now_ms;
}

/* Tells the pool what the configuration wants of it. True if that is to relocate. */
static bool follow_plan(struct pool_table *table, struct live_pool *live)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct relocation_plan plan =
        relocation_plan(config_pool_by_id(config, live->id), live->reviewed_ms);
    pool_pause_relocating(live->pool, config->relocation_paused);
    pool_set_relocating(live->pool, plan.wanted, plan.rate);
    return plan.wanted;
}

void review_relocation(struct pool_table *table, struct live_pool *live)
{
    struct relocation_facts facts = {.before_ms = live->reviewed_ms};
    if (table->env->advances == 0 || !live->ranked)
        follow_clock(table, live);
    facts.now_ms = live->reviewed_ms;
    facts.has_moves = pool_has_moves(live->pool);
    struct pool_status status;
    pool_status(live->pool, &status);
    facts.has_failed = status.failed_moves > live->failed_moves;

    struct pool_config pool = stored_pool(table, live->id);
    if ((!relocation_advance(&pool, facts) || store_pool(table, &pool, NULL)) &&
        pool.run.state != RUN_ACTIVE)
        live->failed_moves = status.failed_moves;
    if (follow_plan(table, live) && facts.has_moves)
        live->job_id = jobs_keep(table->env->jobs, &pool_relocate_job, pool.name, 0, live->pool);
    jobs_close_unclaimed(table->env->jobs, pool_relocate_job.kind, pool.name,
                         facts.has_moves ? JOB_CANCELLED : JOB_DONE);
}

bool pool_start_relocating(struct pool_table *table, const GArray *scope, struct live_pool *live,
                           const struct relocation_terms *terms, uint64_t *job_id, GError **error)
{
    scope_mark_busy(table->env, scope);
    const int result = pool_load(live->pool);
    scope_clear_busy(table->env, scope);
    if (result < 0)
        return pool_refusal(table, live->id, result, error);
    follow_clock(table, live);
    pool_rank(live->pool, 0);
    const bool has_moves = pool_has_moves(live->pool);
    if (!has_moves && !terms)
        return true;

    /* With nothing to move, the reconcile that follows finds it completed. */
    struct pool_config pool = stored_pool(table, live->id);
    pool.relocating = true;
    pool.terms = terms ? *terms : (struct relocation_terms){0};
    if (pool.run.state != RUN_ACTIVE)
        pool.run = (struct relocation_run){RUN_ACTIVE, live->reviewed_ms, pool.run.end_ms};
    if (!store_pool(table, &pool, has_moves ? error : NULL) && has_moves)
        return false;
    (void)follow_plan(table, live);
    *job_id = jobs_ensure(table->env->jobs, &pool_relocate_job, pool.name, 0, live->pool);
    live->job_id = *job_id;
    if (terms)
        (void)jobs_pause(table->env->jobs, *job_id, false, NULL);
    return true;
}

bool pools_relocate_on_terms(struct pool_table *table, const char *name,
                             struct relocation_terms terms, uint64_t *job_id, GError **error)
{
    g_assert(terms.rate < RATE_MAX);
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.pool = name}, error);
    if (!scope)
        return false;
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct pool_config *pool = need_pool(config, name, error);
    return command_end(table->env,
                       pool && pool_start_relocating(table, scope, live_pool_of(table, pool->id),
                                                     &terms, job_id, error));
}

bool pool_stop_relocating(struct pool_table *table, const GArray *scope,
                          const struct pool_config *pool, GError **error)
{
    struct live_pool *live = live_pool_of(table, pool->id);
    const uint64_t now_ms = clock_now_ms(table->env->clock);
    struct pool_config stopped = stored_pool(table, pool->id);
    stopped.relocating = false;
    stopped.terms = (struct relocation_terms){0};
    stopped.stopped_until_ms = schedule_end(stopped.settings, now_ms);
    if (stopped.run.state == RUN_ACTIVE)
        stopped.run = (struct relocation_run){RUN_STOPPED, stopped.run.start_ms, now_ms};
    if (!store_pool(table, &stopped, error))
        return false;
    pool_set_relocating(live->pool, false, pool->settings.rate);
    jobs_close_unclaimed(table->env->jobs, pool_relocate_job.kind, pool->name, JOB_CANCELLED);
    scope_mark_busy(table->env, scope);
    jobs_abandon(table->env->jobs, live->pool);
    scope_clear_busy(table->env, scope);
    return true;
}

bool pools_stop_relocation(struct pool_table *table, const char *name, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.pool = name}, error);
    if (!scope)
        return false;
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct pool_config *pool = need_pool(config, name, error);
    return command_end(table->env, pool && pool_stop_relocating(table, scope, pool, error));
}

static bool pause_relocation(struct pool_table *table, const GArray *scope, const char *name,
                             bool paused, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct pool_config *pool = need_pool(config, name, error);
    if (!pool)
        return false;
    const uint64_t job_id = live_pool_of(table, pool->id)->job_id;
    scope_mark_busy(table->env, scope);
    const bool done = jobs_pause(table->env->jobs, job_id, paused, NULL);
    scope_clear_busy(table->env, scope);
    return done || FAIL(error, EINVAL, "pool %s is not relocating; see 'pool relocate'", name);
}

bool pools_pause_relocation(struct pool_table *table, const char *name, bool paused, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.pool = name}, error);
    return scope && command_end(table->env, pause_relocation(table, scope, name, paused, error));
}

bool pools_pause_all(struct pool_table *table, bool paused, GError **error)
{
    if (!command_begin(table->env, error))
        return false;
    struct config *draft = config_begin(table->env->store);
    draft->relocation_paused = paused;
    const bool done = config_commit(table->env->store, draft, error);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->pools->len; i++)
        pool_pause_relocating(pools_pool(table, config_pool(config, i)->id),
                              config->relocation_paused);
    if (!command_end(table->env, done))
        return false;
    /* A step may be stalled until another command heals its drive. */
    if (paused)
        jobs_await_paused(table->env->jobs, &pool_relocate_job);
    return true;
}

bool pools_are_paused(struct pool_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    return config->relocation_paused;
}
