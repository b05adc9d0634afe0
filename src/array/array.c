/* Putting an array together from its parts, and starting and stopping it. */
#include "array/internal.h"

#include "base/delay_queue.h"

void array_begin_series(struct array *array)
{
    LOCK_SCOPE(&array->env->command_lock);
    if (array->env->in_series || !hardware_is_untroubled(array->hardware))
        return;
    array->env->in_series = true;
    config_store_defer(array->env->store);
}

bool array_end_series(struct array *array, GError **error)
{
    mutex_lock(&array->env->command_lock);
    if (!array->env->in_series) {
        mutex_unlock(&array->env->command_lock);
        return true;
    }
    array->env->in_series = false;
    return command_end(array->env, config_store_catch_up(array->env->store, error));
}

static struct group *find_group(void *context, uint64_t id)
{
    const struct array *array = context;
    return groups_group(array->groups, id);
}

static struct array *array_new(struct host *host)
{
    struct array *array = g_new0(struct array, 1);
    struct array_env *env = array->env = g_new0(struct array_env, 1);
    array->started_us = g_get_real_time();
    env->host = host;
    env->commands = commands_new(array_reconcile, array);
    env->monitor = monitor_new((struct monitor_tasks){array_serve, array_watch_files, array});
    mutex_init(&env->command_lock, RANK_COMMANDS);
    mutex_init(&env->mutex, RANK_ARRAY);
    array->hardware = hardware_new(env, (struct group_finder){find_group, array});
    array->groups =
        groups_new(env, array->hardware, (struct group_listener){array_follow_groups, array});
    array->pools = pools_new(env, array->hardware, array->groups);
    array->filesystems = filesystems_new(env);
    array->luns = luns_new(env, array->hardware, array->groups, array->pools, array->filesystems);
    array->caches = caches_new(env, array->hardware, array->groups, array->pools, array->luns);
    return array;
}

/* What has threads stops first. Then each goes before what it uses. */
static void array_free(struct array *array)
{
    struct array_env *env = array->env;
    pools_stop(array->pools);
    if (env->flash)
        flash_stop(env->flash);
    groups_stop(array->groups);
    g_clear_pointer(&env->jobs, jobs_free);
    g_clear_pointer(&array->filesystems, filesystems_free);
    g_clear_pointer(&env->delay_queue, delay_queue_free);
    caches_free(array->caches);
    luns_free(array->luns);
    pools_free(array->pools);
    g_clear_pointer(&env->flash, flash_free);
    groups_free(array->groups);
    g_clear_pointer(&env->cache, cache_free);
    g_clear_pointer(&env->store, config_store_free);
    hardware_free(array->hardware);
    g_clear_pointer(&array->notifier, notifier_free);
    g_clear_pointer(&env->events, events_free);
    g_clear_pointer(&env->clock, clock_free);
    monitor_free(env->monitor);
    commands_free(env->commands);
    g_free(env);
    g_free(array);
}

static void make_caches(struct array_env *env)
{
    env->cache = cache_new(
        env->host, &(struct cache_owner){monitor_ask_reconcile, env, env->store, env->events});
    env->flash = flash_new(&(struct flash_owner){monitor_ask_reconcile, monitor_ask_look, env,
                                                 env->store, env->clock});
}

void array_set_hurried(struct array *array, bool hurried)
{
    hardware_set_hurried(array->hardware, hurried);
    delay_queue_hurry(array->env->delay_queue, hurried);
}

static bool load_state(struct array *array, GError **error)
{
    if (!state_load(array, error))
        return false;
    array->env->store =
        config_store_new(array->env->host, array->env->events,
                         (struct store_listener){hardware_announce, array->hardware});
    return true;
}

static bool make_directories(struct host *host, GError **error)
{
    static const char *const directories[] = {SLOT_DIRECTORY, SHELF_DIRECTORY, STATE_DIRECTORY};
    int result = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(directories) && result == 0; i++)
        result = host->engine->make_directory(host, directories[i]);
    if (result == 0)
        result = host_sync_directory(host, ".");
    return result == 0 || FAIL_HOST(error, result, "cannot write to %s", host->directory);
}

static void note_host_limits(struct array *array)
{
    const struct host *host = array->env->host;
    if (host->uring_refusal != 0)
        events_add(array->env->events, EVENT_INFO, "array", NULL,
                   "io_uring is refused (%s): using the thread engine",
                   g_strerror(host->uring_refusal));
    if (host->lacks_direct_io)
        events_add(array->env->events, EVENT_INFO, "array", NULL,
                   "O_DIRECT is not supported: using the host's page cache");
    for (guint i = 0; i < hardware_warnings(array->hardware)->len; i++)
        events_announce(array->env->events, EVENT_ALERT, ALERT_STRAY_IMAGE, NULL, "%s",
                        (const char *)hardware_warnings(array->hardware)->pdata[i]);
}

static struct array *start(struct array *array, GError **error)
{
    note_host_limits(array);
    hardware_start(array->hardware);
    groups_start(array->groups);
    pools_start(array->pools);
    mutex_lock(&array->env->command_lock);
    state_store_running(array, true);
    luns_resume_moves(array->luns);
    array_reconcile(array);
    pools_do(array->pools, pool_prepare);
    caches_resume_jobs(array->caches);
    command_end(array->env, true);
    array_set_hurried(array, false);
    if (clock_start(array->env->clock, error) && monitor_start(array->env->monitor, error))
        return array;
    array_abandon(array);
    return NULL;
}

struct array *array_create(struct host *host, GError **error)
{
    if (!workers_prepare(error))
        return NULL;
    struct array *array = array_new(host);
    if (make_directories(host, error) && load_state(array, error)) {
        config_store_start_new(array->env->store, hardware_make_id(array->hardware));
        events_add(array->env->events, EVENT_INFO, "array", NULL, "created");
        config_store_record_start(array->env->store);
        make_caches(array->env);
        if (hardware_add_system_drives(array->hardware, error) &&
            hardware_start_cache(array->hardware, error) &&
            filesystems_load(array->filesystems, error))
            return start(array, error);
    }
    array_free(array);
    return NULL;
}

/* No group has its drives yet, so none of them has been cleaned. */
static void note_recovered_pages(struct array *array)
{
    struct cache_status cache;
    cache_status(array->env->cache, &cache);
    events_add(array->env->events, EVENT_INFO, "cache", NULL, "has recovered %s of dirty pages",
               size_text(cache.dirty_bytes).text);
}

static bool assemble(struct array *array, GError **error)
{
    if (!make_directories(array->env->host, error) || !hardware_load(array->hardware, error) ||
        !load_state(array, error) || !hardware_discover(array->hardware, error) ||
        !hardware_read_configuration(array->hardware, error))
        return false;

    g_autoptr(config_ptr) config = config_current(array->env->store);
    apply_settings(array); /* first, so that the notifier hears of a crash */
    events_add(array->env->events, EVENT_INFO, "array", NULL, "started");
    if (array->running)
        events_add(array->env->events, EVENT_ALERT, "array", NULL,
                   "did not stop cleanly the last time, and is recovering");
    rename_job_targets(array, config);
    array->env->dark = true;
    hardware_plug_drives(array->hardware);
    if (!hardware_members_agree(array->hardware, config, error))
        return false;
    config_store_record_start(array->env->store);
    if (!array_upgrade(array, error))
        return false;
    config_store_heal(array->env->store);
    make_caches(array->env);
    groups_load(array->groups);
    caches_load_pairs(array->caches);
    pools_load(array->pools);
    luns_load(array->luns);
    if (!hardware_start_cache(array->hardware, error))
        return false;
    if (array->running && hardware_cache_runs(array->hardware))
        note_recovered_pages(array);
    return luns_load_test_states(array->luns, error) && filesystems_load(array->filesystems, error);
}

struct array *array_open(struct host *host, GError **error)
{
    if (!workers_prepare(error))
        return NULL;
    struct array *array = array_new(host);
    if (assemble(array, error))
        return start(array, error);
    array_free(array);
    return NULL;
}

static bool close_luns(struct array *array, GError **error)
{
    LOCK_SCOPE(&array->env->mutex);
    if (array->env->draining)
        return FAIL(error, EBUSY, "the array is being stopped already, and is cleaning its cache");
    if (!luns_are_closed(array->luns, error) || !filesystems_are_closed(array->filesystems, error))
        return false;
    array->env->draining = true;
    return true;
}

static void set_stopping(struct array *array, bool stopping)
{
    LOCK_SCOPE(&array->env->mutex);
    array->env->stopping = stopping;
}

/* The long part of the cleaning comes first, while the command that unsticks a group can still run.
 */
static bool drain(struct array *array, GError **error)
{
    array_set_hurried(array, true);
    pools_do(array->pools, pool_sync);
    mutex_unlock(&array->env->command_lock);
    (void)cache_flush(array->env->cache, NULL);
    mutex_lock(&array->env->command_lock);
    set_stopping(array, true);
    const bool secured = array->forced || caches_secure(array->caches, error);
    array_set_hurried(array, secured || array->forced);

    LOCK_SCOPE(&array->env->mutex);
    array->env->stopping = secured || array->forced;
    array->env->draining = false;
    return secured;
}

bool array_begin_stop(struct array *array, bool force, GError **error)
{
    LOCK_SCOPE(&array->env->command_lock);
    array->forced = array->forced || force;
    if (force) {
        set_stopping(array, true);
        array_set_hurried(array, true);
    }
    if (force || (array->env->stopping && !array->env->draining))
        return true;
    if (close_luns(array, error) && drain(array, error))
        return true;
    array_reconcile(array);
    return false;
}

static void stop_threads(struct array *array)
{
    (void)array_begin_stop(array, true, NULL);
    clock_stop(array->env->clock);
    monitor_stop(array->env->monitor);
    groups_stop(array->groups);
    jobs_stop(array->env->jobs);
    pools_stop(array->pools);
}

void array_close(struct array *array)
{
    g_autoptr(GError) error = NULL;
    stop_threads(array);
    luns_save_migrations(array->luns);
    mutex_lock(&array->env->command_lock);
    if (!caches_secure(array->caches, &error))
        events_add(array->env->events, EVENT_ALERT, "cache", NULL,
                   "stops with dirty pages in nvram only");
    mutex_unlock(&array->env->command_lock);
    cache_stop(array->env->cache);
    flash_stop(array->env->flash);
    flash_tighten_marks(array->env->flash);
    groups_checkpoint(array->groups);
    config_store_refresh(array->env->store);
    luns_close_test_states(array->luns);
    g_clear_pointer(&array->filesystems, filesystems_free);
    events_add(array->env->events, EVENT_INFO, "array", NULL, "stopped");
    state_store_running(array, false);
    state_store(array);
    groups_store_sniffer(array->groups, true);
    array_free(array);
}

void array_abandon(struct array *array)
{
    stop_threads(array);
    hardware_abandon(array->hardware);
    array_free(array);
}

const struct host *array_host(const struct array *array)
{
    return array->env->host;
}

uint64_t array_started_ms(const struct array *array)
{
    return (uint64_t)array->started_us / 1000;
}

struct hardware *array_hardware(const struct array *array)
{
    return array->hardware;
}

struct group_table *array_groups(const struct array *array)
{
    return array->groups;
}

struct pool_table *array_pools(const struct array *array)
{
    return array->pools;
}

struct lun_table *array_luns(const struct array *array)
{
    return array->luns;
}

struct fs_table *array_filesystems(const struct array *array)
{
    return array->filesystems;
}

struct cache_admin *array_caches(const struct array *array)
{
    return array->caches;
}

void array_watch(struct array *array, void (*changed)(void *context), void *context)
{
    monitor_set_watcher(array->env->monitor, changed, context);
}

struct events *array_events(const struct array *array)
{
    return array->env->events;
}

struct jobs *array_jobs(const struct array *array)
{
    return array->env->jobs;
}

static bool is_quiet(struct array *array)
{
    return jobs_are_idle(array->env->jobs) && pools_are_at_rest(array->pools) &&
           flash_is_at_rest(array->env->flash);
}

bool array_is_at_rest(struct array *array)
{
    /* Work that ends may ask for a reconcile, which may start more. */
    return is_quiet(array) && monitor_is_idle(array->env->monitor) &&
           groups_are_at_rest(array->groups) && is_quiet(array);
}

static bool has_dirty_data(struct array *array)
{
    struct cache_status cache;
    cache_status(array->env->cache, &cache);
    return cache.has_dirty_data;
}

/* A pool takes a clean cache as its cue to write. */
bool array_is_idle(struct array *array)
{
    return !has_dirty_data(array) && array_is_at_rest(array) && !has_dirty_data(array);
}
