#include "array/settings.h"

#include "array/internal.h"

#include <unistd.h>

struct array_settings array_settings(struct array *array)
{
    g_autoptr(config_ptr) config = config_current(array->env->store);
    return (struct array_settings){config->reliability, config->drive_timeout_ms, config->timed,
                                   config->notify_user == geteuid() ? config->notify : NULL,
                                   config->notify_on};
}

void apply_settings(struct array *array)
{
    const struct array_settings settings = array_settings(array);
    hardware_set_timing(array->hardware, settings.drive_timeout_ms, settings.timed);
    notifier_set_program(array->notifier, settings.notify,
                         (settings.notify_on != NOTIFY_CLEAR ? bit(EVENT_ALERT) : 0) |
                             (settings.notify_on != NOTIFY_ALERT ? bit(EVENT_CLEAR) : 0));
}

static bool set(struct array *array, struct array_settings wanted, uint32_t which, GError **error)
{
    struct drive_reliability drives = array_settings(array).reliability;
    if (which & SET_MTTF)
        drives.mttf_ms = wanted.reliability.mttf_ms;
    if (which & SET_ERROR_RATE)
        drives.error_rate = wanted.reliability.error_rate;
    if (!reliability_is_valid(drives))
        return FAIL(error, ERANGE, "mttf is from 1h to 1000 years, and error-rate below 1");
    if ((which & SET_DRIVE_TIMEOUT) && !drive_timeout_is_valid(wanted.drive_timeout_ms))
        return FAIL(error, ERANGE, "drive-timeout is from %s to 1000 years",
                    duration_text(MIN_DRIVE_TIMEOUT_MS).text);

    struct config *draft = config_begin(array->env->store);
    draft->reliability = drives;
    if (which & SET_DRIVE_TIMEOUT)
        draft->drive_timeout_ms = wanted.drive_timeout_ms;
    if (which & SET_TIMING)
        draft->timed = wanted.timed;
    if (which & SET_NOTIFY_ON)
        draft->notify_on = wanted.notify_on;
    if (which & SET_NOTIFY) {
        draft->notify = g_intern_string(wanted.notify);
        draft->notify_user = geteuid();
    }
    return config_commit(array->env->store, draft, error);
}

bool array_set(struct array *array, struct array_settings settings, uint32_t which, GError **error)
{
    return command_begin(array->env, error) &&
           command_end(array->env, set(array, settings, which, error));
}
