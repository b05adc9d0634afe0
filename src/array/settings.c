/* Commands on the clock, on jobs and on the model of reliability. */
#include "array/groups.h"
#include "array/internal.h"

struct clock_state array_clock(struct array *array)
{
    return clock_read(array->clock);
}

bool array_advance_clock(struct array *array, uint64_t delta_ms, GError **error)
{
    if (!command_begin(array, error))
        return false;
    /* Saved first: timers take the command lock, and what they do cannot be undone. */
    struct clock_state state = clock_read(array->clock);
    const bool fits = delta_ms <= CLOCK_MAX_MS - state.now_ms ||
                      FAIL(error, ERANGE, "the array clock cannot pass 1000 years");
    state.now_ms += delta_ms;
    if (!command_end(array, fits && state_store_clock(array, state, error)))
        return false;
    clock_advance(array->clock, delta_ms);

    /* The monitor may have stored the time of its own in between. */
    if (command_begin(array, NULL))
        command_end(array, state_store_clock(array, clock_read(array->clock), NULL));
    return true;
}

static bool set_pace(struct array *array, struct clock_state state, GError **error)
{
    if (!state_store_clock(array, state, error))
        return false;
    clock_set_pace(array->clock, state.speed, state.paused);
    (void)state_store_clock(array, clock_read(array->clock), NULL);
    return true;
}

bool array_set_clock_speed(struct array *array, double speed, GError **error)
{
    g_assert(speed > 0 && speed <= CLOCK_MAX_SPEED);
    if (!command_begin(array, error))
        return false;
    struct clock_state state = clock_read(array->clock);
    state.speed = speed;
    return command_end(array, set_pace(array, state, error));
}

bool array_pause_clock(struct array *array, bool paused, GError **error)
{
    if (!command_begin(array, error))
        return false;
    struct clock_state state = clock_read(array->clock);
    state.paused = paused;
    return command_end(array, set_pace(array, state, error));
}

struct drive_reliability array_reliability(struct array *array)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    return config->reliability;
}

static bool set_reliability(struct array *array, struct drive_reliability drives, uint32_t which,
                            GError **error)
{
    const struct drive_reliability now = array_reliability(array);
    drives.mttf_ms = which & SET_MTTF ? drives.mttf_ms : now.mttf_ms;
    drives.error_rate = which & SET_ERROR_RATE ? drives.error_rate : now.error_rate;
    if (!reliability_is_valid(drives))
        return FAIL(error, ERANGE, "mttf is from 1h to 1000 years, and error-rate below 1");
    struct config *draft = config_begin(array->store);
    draft->reliability = drives;
    return config_commit(array->store, draft, error);
}

bool array_set_reliability(struct array *array, struct drive_reliability drives, uint32_t which,
                           GError **error)
{
    return command_begin(array, error) &&
           command_end(array, set_reliability(array, drives, which, error));
}

enum job_order {
    PAUSE,
    RESUME,
    CANCEL,
};

/* These wait for the job's step, so they occupy its group. */
static bool order_job(struct array *array, uint64_t id, enum job_order order, GError **error)
{
    struct job_info job = {0};
    (void)jobs_find(array->jobs, id, &job);
    if (!command_begin_on_group(array, job.target, error))
        return false;
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct group_config *group = config_find_group(config, job.target);
    struct live_group *live = group ? live_group_of(array, group->spec.id) : NULL;
    if (live)
        group_occupy(array, live);
    const bool done = order == CANCEL ? jobs_cancel(array->jobs, id, error)
                                      : jobs_pause(array->jobs, id, order == PAUSE, error);
    if (live)
        group_vacate(array, live);
    return command_end(array, done);
}

bool array_pause_job(struct array *array, uint64_t id, bool paused, GError **error)
{
    return order_job(array, id, paused ? PAUSE : RESUME, error);
}

bool array_cancel_job(struct array *array, uint64_t id, GError **error)
{
    return order_job(array, id, CANCEL, error);
}
