/* Starting and saving what is kept beside the drives: the clock, jobs, events and the hardware. */
#include "array/internal.h"

#include "base/delay_queue.h"
#include "host/small_file.h"

#define CLOCK_FILE STATE_DIRECTORY "/clock"
#define JOBS_FILE STATE_DIRECTORY "/jobs"
#define CLOCK_GROUP "clock"

static bool load_clock(struct array *array, uint64_t last_event_ms, GError **error)
{
    g_autoptr(GKeyFile) file = key_file_load(array->env->host, CLOCK_FILE, error);
    if (!file)
        return false;
    struct clock_state state = {.speed = 1};
    if (g_key_file_has_group(file, CLOCK_GROUP)) {
        state.now_ms = g_key_file_get_uint64(file, CLOCK_GROUP, "now", NULL);
        state.speed = g_key_file_get_double(file, CLOCK_GROUP, "speed", NULL);
        state.paused = g_key_file_get_boolean(file, CLOCK_GROUP, "paused", NULL);
        array->running = g_key_file_get_boolean(file, CLOCK_GROUP, "running", NULL);
    }
    if (state.now_ms > CLOCK_MAX_MS || !(state.speed > 0 && state.speed <= CLOCK_MAX_SPEED))
        return key_file_damaged(array->env->host, CLOCK_FILE, error);

    /* After a crash the stored time is a little old, but nothing can have happened in the future.
     */
    state.now_ms = MAX(state.now_ms, last_event_ms);
    for (guint i = 0; i < hardware_disk_count(array->hardware); i++) {
        const uint64_t since_ms = hardware_disk(array->hardware, i)->away_since_ms;
        if (since_ms != CLOCK_NEVER)
            state.now_ms = MAX(state.now_ms, since_ms);
    }
    array->env->clock = clock_new(state);
    return true;
}

bool state_store_clock(struct array *array, struct clock_state state, GError **error)
{
    g_autoptr(GKeyFile) file = g_key_file_new();
    g_key_file_set_uint64(file, CLOCK_GROUP, "now", state.now_ms);
    g_key_file_set_double(file, CLOCK_GROUP, "speed", state.speed);
    g_key_file_set_boolean(file, CLOCK_GROUP, "paused", state.paused);
    g_key_file_set_boolean(file, CLOCK_GROUP, "running", array->running);
    return key_file_save(array->env->host, CLOCK_FILE, file, error);
}

void state_store_running(struct array *array, bool running)
{
    array->running = running;
    (void)state_store_clock(array, clock_read(array->env->clock), NULL);
}

static bool load_clock_and_events(struct array *array, GError **error)
{
    g_autoptr(GBytes) stored = NULL;
    const int result = small_file_read(array->env->host, EVENTS_FILE, &stored);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot read %s/" EVENTS_FILE, array->env->host->directory);
    if (!load_clock(array, events_last_time_ms(stored), error))
        return false;
    array->env->events = events_new(array->env->clock, stored, monitor_ask_store, array->env);
    /* If anything was left out, the cursor stays at the start and the file is written afresh. */
    if (stored && events_length(array->env->events) == g_bytes_get_size(stored))
        array->events_stored.length_bytes = g_bytes_get_size(stored);
    return true;
}

static void store_events(struct array *array)
{
    struct host *host = array->env->host;
    struct events_cursor cursor = array->events_stored;
    g_autoptr(GString) text = g_string_new(NULL);
    const uint64_t offset = events_read(array->env->events, &cursor, text);
    if (text->len == 0)
        return;

    g_autoptr(host_file) file = NULL;
    int result = offset == 0 ? small_file_replace(host, EVENTS_FILE, text->str, text->len)
                             : host->engine->open(host, EVENTS_FILE, 0, &file);
    if (file)
        result = host_do(file, HOST_WRITE, text->str, text->len, offset);
    if (result == 0)
        array->events_stored = cursor;
    else if (result == -ENOENT)
        array->events_stored.length_bytes = 0;
}

void state_store_events_durably(struct array *array)
{
    /* From the start, the file is replaced and not appended to. */
    array->events_stored.length_bytes = 0;
    store_events(array);
}

bool state_load(struct array *array, GError **error)
{
    if (!load_clock_and_events(array, error))
        return false;
    array->env->delay_queue = delay_queue_new(array->env->clock);
    array->env->jobs = jobs_new(array->env->events);
    array->notifier = notifier_new(array->env->events, array->env->host);
    if (!groups_load_sniffer(array->groups, error))
        return false;
    g_autoptr(GKeyFile) file = key_file_load(array->env->host, JOBS_FILE, error);
    return file && (jobs_load(array->env->jobs, file) ||
                    key_file_damaged(array->env->host, JOBS_FILE, error));
}

void state_store(struct array *array)
{
    if (array->env->in_series)
        return;
    groups_store_sniffer(array->groups, false);
    hardware_save_changes(array->hardware);
    luns_save_test_states(array->luns);

    g_autoptr(config_ptr) config = config_current(array->env->store);
    identify_job_targets(array, config);
    g_autoptr(GKeyFile) file = g_key_file_new();
    uint64_t version = array->jobs_stored;
    if (jobs_save(array->env->jobs, file, &version) &&
        key_file_save(array->env->host, JOBS_FILE, file, NULL))
        array->jobs_stored = version;
    store_events(array);
}
