/* Commands on pools. */
#include "array/pools/pools.h"

#include "array/pools/internal.h"
#include "base/checksum.h"

static const struct pool_settings default_settings = {
    .scheduled = true,
    .window = {17 * HOUR_MS, 8 * HOUR_MS},
    .rate = RATE_MEDIUM,
    .alert_percent = 70,
    .uses_flash = true,
    .days = ALL_DAYS,
};

/* It waits for the cache's I/O on its stores, so those are busy. */
static void live_pool_remove(struct pool_table *table, const GArray *scope, struct live_pool *live)
{
    mutex_lock(&table->env->mutex);
    g_hash_table_steal(table->by_id, &live->id);
    mutex_unlock(&table->env->mutex);
    io_queues_unref(live->queues);
    scope_mark_busy(table->env, scope);
    pool_free(live->pool);
    g_free(live);
    scope_clear_busy(table->env, scope);
}

const struct pool_config *need_pool(const struct config *config, const char *name, GError **error)
{
    const struct pool_config *pool = config_find_pool(config, name);
    if (!pool)
        error_set(error, ENOENT, "there is no pool %s; see 'pool list'", name);
    return pool;
}

static uint32_t pool_drive_count(struct pool_drives drives)
{
    return drives.slots.count + drives.request.count;
}

static bool create(struct pool_table *table, const GArray *scope, const char *name,
                   struct pool_drives drives, uint64_t slice_bytes, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    if (config_find_pool(config, name))
        return FAIL(error, EEXIST, "pool %s exists already", name);
    if (!slice_size_is_valid(slice_bytes))
        return FAIL(error, ERANGE, "a slice is a multiple of %s, up to %s; not %s",
                    size_text(SLICE_MIN_BYTES).text, size_text(SLICE_MAX_BYTES).text,
                    size_text(slice_bytes).text);
    struct pool_config pool = {
        .id = random_id(), .slice_bytes = slice_bytes, .settings = default_settings, .run = NO_RUN};
    g_strlcpy(pool.name, name, sizeof pool.name);
    live_pool_add(table, &pool);
    if (!pool_add_drives(table, &pool, drives, error)) {
        live_pool_remove(table, scope, live_pool_of(table, pool.id));
        return false;
    }
    events_add(table->env->events, EVENT_INFO, "pool", name, "created on %u drives",
               pool_drive_count(drives));
    return true;
}

bool pools_create(struct pool_table *table, const char *name, struct pool_drives drives,
                  uint64_t slice_bytes, GError **error)
{
    g_assert(name_is_valid(name));
    g_autoptr(GArray) scope = command_begin_on(table->env, (struct command_subject){0}, error);
    return scope && command_end(table->env, create(table, scope, name, drives, slice_bytes, error));
}

static bool expand(struct pool_table *table, const GArray *scope, const char *name,
                   struct pool_drives drives, uint64_t *job_id, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct pool_config *pool = need_pool(config, name, error);
    if (!pool)
        return false;
    /* It is the new groups that are busy while they are written. */
    struct live_pool *live = live_pool_of(table, pool->id);
    mark_busy(table->env, pool->id);
    const bool done = pool_add_drives(table, pool, drives, error);
    clear_busy(table->env, pool->id);
    if (!done)
        return false;
    events_add(table->env->events, EVENT_INFO, "pool", name, "expanded by %u drives",
               pool_drive_count(drives));
    (void)pool_start_relocating(table, scope, live, NULL, job_id, NULL);
    return true;
}

bool pools_expand(struct pool_table *table, const char *name, struct pool_drives drives,
                  uint64_t *job_id, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.pool = name}, error);
    *job_id = 0;
    return scope && command_end(table->env, expand(table, scope, name, drives, job_id, error));
}

/* Returns its groups, as they last were. */
static GArray *remove_from(struct config *draft, uint64_t id)
{
    GArray *groups = g_array_new(FALSE, FALSE, sizeof(struct group_config));
    for (guint i = draft->groups->len; i-- > 0;) {
        if (config_group(draft, i)->pool_id == id) {
            g_array_append_vals(groups, config_group(draft, i), 1);
            g_array_remove_index(draft->groups, i);
        }
    }
    g_array_remove_index(draft->pools,
                         (guint)(config_pool_by_id(draft, id) - config_pool(draft, 0)));
    return groups;
}

static bool destroy(struct pool_table *table, const GArray *scope, const char *name, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct pool_config *pool = need_pool(config, name, error);
    if (!pool)
        return false;
    const struct lun_config *tenant = config_tenant_of(config, pool->id);
    if (tenant)
        return FAIL(error, EBUSY, "pool %s is in use by LUN %s; destroy its LUNs first", name,
                    tenant->name);
    if (!config_store_is_writable(table->env->store, error))
        return false;

    struct live_pool *live = live_pool_of(table, pool->id);
    g_autoptr(GPtrArray) stores = config_stores(config, pool->id);
    live->held_offline = true;
    pools_review_conditions(table);
    scope_mark_busy(table->env, scope);
    jobs_abandon(table->env->jobs, live->pool);
    pool_forget(live->pool);
    for (guint i = 0; i < stores->len; i++)
        group_quiesce(table->groups, stores->pdata[i]);
    scope_clear_busy(table->env, scope);
    live->held_offline = live->ranked = false;

    struct config *draft = config_begin(table->env->store);
    g_autoptr(GArray) groups = remove_from(draft, pool->id);
    if (!config_commit(table->env->store, draft, error)) {
        for (guint i = 0; i < stores->len; i++)
            group_resume(table->groups, stores->pdata[i]);
        return false;
    }
    jobs_close_unclaimed(table->env->jobs, pool_relocate_job.kind, name, JOB_CANCELLED);
    events_add(table->env->events, EVENT_INFO, "pool", name, "destroyed");
    for (guint i = 0; i < groups->len; i++)
        group_retire(table->groups, &g_array_index(groups, struct group_config, i));
    live_pool_remove(table, scope, live);
    for (guint i = 0; i < groups->len; i++)
        group_remove(table->groups, &g_array_index(groups, struct group_config, i));
    return true;
}

bool pools_destroy(struct pool_table *table, const char *name, GError **error)
{
    g_autoptr(GArray) scope = command_begin_on(
        table->env, (struct command_subject){.pool = name, .with_stores = true}, error);
    return scope && command_end(table->env, destroy(table, scope, name, error));
}

static bool check(struct pool_table *table, const GArray *scope, const char *name,
                  struct check_report *report, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct pool_config *pool = need_pool(config, name, error);
    if (!pool)
        return false;
    struct pool *live = live_pool_of(table, pool->id)->pool;
    scope_mark_busy(table->env, scope);
    const int result = pool_check(live, report);
    scope_clear_busy(table->env, scope);
    if (result == -EUCLEAN)
        events_add(table->env->events, EVENT_ALERT, "pool", name, "fails its check: %s",
                   report->problem);
    if (result == -EUCLEAN)
        return FAIL(error, EUCLEAN, "pool %s fails its check: %s; copy its LUNs elsewhere", name,
                    report->problem);
    return result == 0 || pool_refusal(table, pool->id, result, error);
}

bool pools_check(struct pool_table *table, const char *name, struct check_report *report,
                 GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.pool = name}, error);
    return scope && command_end(table->env, check(table, scope, name, report, error));
}

static bool set(struct pool_table *table, const char *name, struct pool_settings settings,
                uint32_t which, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    if (!need_pool(config, name, error))
        return false;
    struct config *draft = config_begin(table->env->store);
    struct pool_config *pool = config_find_pool(draft, name);
    if (which & SET_SCHEDULED)
        pool->settings.scheduled = settings.scheduled;
    if (which & SET_WINDOW)
        pool->settings.window = settings.window;
    if (which & SET_DAYS)
        pool->settings.days = settings.days;
    if (which & (SET_WINDOW | SET_DAYS))
        pool->stopped_until_ms = 0;
    if (which & SET_RATE)
        pool->settings.rate = settings.rate;
    if (which & SET_POOL_FLASH)
        pool->settings.uses_flash = settings.uses_flash;
    if (which & SET_ALERT)
        pool->settings.alert_percent = settings.alert_percent;
    g_assert(pool_settings_are_valid(pool->settings));
    return config_commit(table->env->store, draft, error);
}

bool pools_set(struct pool_table *table, const char *name, struct pool_settings settings,
               uint32_t which, GError **error)
{
    return command_begin(table->env, error) &&
           command_end(table->env, set(table, name, settings, which, error));
}

void pools_do(struct pool_table *table, void (*task)(struct pool *pool))
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GArray) scope = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (guint i = 0; i < config->pools->len; i++) {
        const uint64_t id = config_pool(config, i)->id;
        await_not_busy(table->env, id);
        const struct live_pool *live = live_pool_of(table, id);
        if (!live)
            continue;
        g_array_append_val(scope, id);
        scope_mark_busy(table->env, scope);
        task(live->pool);
        scope_clear_busy(table->env, scope);
        g_array_set_size(scope, 0);
    }
}
