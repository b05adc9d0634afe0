#include "array/alerts.h"
#include "mgmt/commands/export.h"
#include "mgmt/commands/value.h"
#include "mgmt/common/outside_path.h"
#include "mgmt/common/words.h"

#include <unistd.h>

static const char *const engines[] = {"uring", "threads", NULL};
static const char *const notify_ons[] = {"alert", "alert,clear", "clear", NULL};
static const char *const timings[] = {"off", "realistic", NULL};

static bool run_stop(struct call *call, GError **error)
{
    if (!call->control->stop)
        return FAIL(error, EINVAL, "a profile cannot stop the array");
    if (!array_begin_stop(call->control->array, argument(call, "force")->number != 0, error))
        return false;
    call->control->stop();
    return true;
}

/* Leaves `*path` NULL for no program. */
static bool find_program(const struct call *call, const char *name, char **path, GError **error)
{
    if (call->caller.user != geteuid())
        return FAIL(error, EPERM,
                    "only the array's owner may set notify=, as it runs as that user");
    if (*name == '\0' || word_is(name, "off"))
        return true;
    g_autofree char *found = strchr(name, '/') ? NULL : g_find_program_in_path(name);
    *path = path_outside_mount(found ? found : name, call->caller.process,
                               call->control->mount_point, error);
    return *path &&
           ((g_file_test(*path, G_FILE_TEST_IS_REGULAR) && access(*path, X_OK) == 0) ||
            FAIL(error, ENOENT, "%s is not a program that can be run; notify= takes no arguments",
                 *path));
}

static bool run_set(struct call *call, GError **error)
{
    const struct value *timing = argument(call, "timing");
    const struct value *timeout = argument(call, "drive-timeout");
    const struct value *notify = argument(call, "notify");
    const struct value *notify_on = argument(call, "notify-on");
    const struct value *mttf = argument(call, "mttf");
    const struct value *rate = argument(call, "error-rate");
    g_autofree char *program = NULL;
    if (notify->given && !find_program(call, notify->text, &program, error))
        return false;
    const struct array_settings settings = {{mttf->number, rate->real},
                                            timeout->number,
                                            timing->number != 0,
                                            program,
                                            (enum notify_on)notify_on->number};
    return array_set(call->control->array, settings,
                     (timing->given ? SET_TIMING : 0U) | (timeout->given ? SET_DRIVE_TIMEOUT : 0U) |
                         (notify->given ? SET_NOTIFY : 0U) | (mttf->given ? SET_MTTF : 0U) |
                         (rate->given ? SET_ERROR_RATE : 0U) |
                         (notify_on->given ? SET_NOTIFY_ON : 0U),
                     error);
}

static const struct verb verbs[] = {
    {"set",
     NULL,
     {{.key = "timing", .type = VALUE_CHOICE, .choices = timings},
      {.key = "drive-timeout", .type = VALUE_TIME},
      {.key = "notify", .type = VALUE_PROGRAM},
      {.key = "notify-on", .type = VALUE_CHOICE, .choices = notify_ons},
      {.key = "mttf", .type = VALUE_TIME},
      {.key = "error-rate", .type = VALUE_REAL}},
     run_set,
     .help = "Change settings."},
    {"export", .run = run_export, .takes_json = true,
     .help = "Print a profile that builds the same array, empty. In JSON it is an array of lines."},
    {"stop",
     NULL,
     {{.key = "force", .type = VALUE_CHOICE, .choices = on_off}},
     run_stop,
     .help = "Begin to stop the daemon. 'lunbox down' does this and waits for the end."},
    {0},
};

static void get_alerts(const struct object *object, GString *out)
{
    g_autoptr(GArray) alerts = array_alerts(object->control->array);
    for (guint i = 0; i < alerts->len; i++)
        g_string_append_printf(out, "%s\n", alert_at(alerts, i)->message);
}

static void get_problems(const struct object *object, GString *out)
{
    g_autoptr(GArray) alerts = array_alerts(object->control->array);
    for (guint i = 0; i < alerts->len; i++) {
        const struct alert *alert = alert_at(alerts, i);
        g_string_append_printf(out, "severity=%s alert=%s kind=%s name=%s message=%s\n",
                               alert_severity_names[alert->health], alert_types[alert->type].id,
                               alert_types[alert->type].kind, alert->name, alert->message);
    }
}

static void get_started(const struct object *object, GString *out)
{
    append_seconds(out, array_started_ms(object->control->array));
}

static void get_pid(const struct object *object, GString *out)
{
    (void)object;
    append_number(out, (uint64_t)getpid());
}

static void get_mttf(const struct object *object, GString *out)
{
    append_seconds(out, array_settings(object->control->array).reliability.mttf_ms);
}

static void get_error_rate(const struct object *object, GString *out)
{
    append_significant(out, array_settings(object->control->array).reliability.error_rate);
}

static void get_timeout(const struct object *object, GString *out)
{
    append_seconds(out, array_settings(object->control->array).drive_timeout_ms);
}

static void get_notify(const struct object *object, GString *out)
{
    const char *program = array_settings(object->control->array).notify;
    g_autofree char *printable = text_printable(program ? program : "");
    g_string_append(out, printable);
}

static bool uses_direct_io(const struct host *host)
{
    return host->direct_io && !host->lacks_direct_io;
}

TEXT_GETTER(get_health, array_health_names[array_health(object->control->array)])
TEXT_GETTER(get_timing, timings[array_settings(object->control->array).timed])
TEXT_GETTER(get_notify_on, notify_ons[array_settings(object->control->array).notify_on])
TEXT_GETTER(get_idle, on_off[array_is_idle(object->control->array)])
TEXT_GETTER(get_engine, array_host(object->control->array)->name)
TEXT_GETTER(get_direct_io, on_off[uses_direct_io(array_host(object->control->array))])
TEXT_GETTER(get_punching, on_off[!array_host(object->control->array)->lacks_hole_punching])
TEXT_GETTER(get_host_sync, on_off[!array_host(object->control->array)->skip_sync])

static void get_shelf(const struct object *object, GString *out)
{
    g_autoptr(GArray) shelf = array_list_shelf(object->control->array);
    append_number(out, shelf->len);
}

static const struct attribute attributes[] = {
    {"health", VALUE_CHOICE, get_health,
     .help = "Degraded: redundancy, a part, sectors or space are missing, or a drive is slow. "
             "Faulted: LUNs are offline, or no system drive is in reach.",
     .choices = array_health_names},
    {"alerts", VALUE_LINES, get_alerts, .help = "What is wrong now, the worst first."},
    {"problems", VALUE_RECORDS, get_problems,
     .help = "The same alerts, each with its `severity`, its identifier as `alert`, the `kind` and "
             "`name` of its object, and its `message`."},
    {"idle", VALUE_CHOICE, get_idle, .help = "On while no work is left and nothing is dirty.",
     .choices = on_off},
    {"engine", VALUE_CHOICE, get_engine, .help = "How the images are read and written.",
     .choices = engines},
    {"direct-io", VALUE_CHOICE, get_direct_io,
     .help = "On under --direct-io, unless an image had to do without O_DIRECT.",
     .choices = on_off},
    {"punching", VALUE_CHOICE, get_punching,
     .help = "Off once the host has refused to punch a hole in an image.", .choices = on_off},
    {"host-sync", VALUE_CHOICE, get_host_sync, .help = "Off under --no-host-sync.",
     .choices = on_off},
    {"timing", VALUE_CHOICE, get_timing,
     .help = "Realistic makes each I/O take as long as on a real drive of that type.",
     .choices = timings},
    {"drive-timeout", VALUE_TIME, get_timeout,
     .help = "How long a drive may stall before it goes offline; 15s at first."},
    {"notify", VALUE_TEXT, get_notify,
     .help = "A program that is run on each alert, with its kind, name and message; off for none. "
             "Only the array's owner may set it."},
    {"notify-on", VALUE_CHOICE, get_notify_on,
     .help = "The events for which it is run; alert at first.", .choices = notify_ons},
    {"mttf", VALUE_TIME, get_mttf,
     .help = "For mttdl: a drive's mean time to failure; 500000h at first."},
    {"error-rate", VALUE_REAL, get_error_rate,
     .help = "For mttdl: the share of bits that a drive cannot read; 1e-15 at first."},
    {"started", VALUE_TIME, get_started, .help = "When the daemon started, counted from 1970."},
    {"shelf", VALUE_NUMBER, get_shelf,
     .help = "How many drives are in no slot; see 'drive list --shelf'."},
    {"pid", VALUE_NUMBER, get_pid, .help = "The daemon's process id."},
    {0},
};

const struct kind array_kind = {
    "array", "array", "The array as a whole.", NULL, verbs, attributes, NULL, NULL,
};
