#include "mgmt/attach/attach.h"
#include "mgmt/cli/cli.h"
#include "mgmt/client/client.h"
#include "mgmt/common/attachments.h"
#include "mgmt/common/mounts.h"
#include "mgmt/daemon/directory.h"

#include <signal.h>

#define STOP_PATIENCE_US (INT64_C(600) * G_USEC_PER_SEC)

/* The process has let go of everything; this is for its parent to notice. */
#define REAPING_PATIENCE_US 50000
#define REAPING_POLL_US 1000

static bool ask_to_stop(const char *directory, pid_t pid, bool force, GError **error)
{
    g_autoptr(GError) failure = NULL;
    if (client_command(directory, force ? "array stop force=on\n" : "array stop\n", NULL, &failure))
        return true;
    /* A daemon whose mount is out of reach still hears a signal. */
    if (force && pid != 0 && kill(pid, SIGTERM) == 0)
        return true;
    g_propagate_error(error, g_steal_pointer(&failure));
    return false;
}

static bool stop_daemon(const char *directory, bool force, GError **error)
{
    const pid_t pid = directory_pid(directory);
    if (!ask_to_stop(directory, pid, force, error))
        return false;
    if (!directory_wait_unlocked(directory, STOP_PATIENCE_US))
        return FAIL(error, ETIMEDOUT,
                    "the daemon has not stopped after ten minutes; it is safe to "
                    "kill -9 it");
    const int64_t deadline_us = g_get_monotonic_time() + REAPING_PATIENCE_US;
    while (pid != 0 && kill(pid, 0) == 0 && g_get_monotonic_time() < deadline_us)
        g_usleep(REAPING_POLL_US);
    return true;
}

static bool take_down(const struct owned_array *array, const void *context, GString *answer,
                      GError **error)
{
    const struct stop_order *order = context;
    const char *directory = array->directory;
    (void)answer;
    if (directory_is_locked(directory)) {
        if (!stop_daemon(directory, order->force, error))
            return false;
    } else if (!order->quiet) {
        if (directory_content(directory, NULL) != DIRECTORY_ARRAY)
            return FAIL(error, ENOENT, "there is no array in %s; name its directory", directory);
        print_message("the array in %s is not running", directory);
    }
    attachments_note_orphans(directory, array->mount_point);
    return mount_clear_stale(array->mount_point, error);
}

bool cli_stop(const struct owned_array *array, struct stop_order order, GError **error)
{
    const pid_t undoing = order.force ? attachments_begin_undoing(array) : 0;
    if (!as_owner(array, take_down, &order, NULL, error))
        return false;
    attachments_finish_undoing(undoing);
    return true;
}

int cli_down(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    g_auto(owned_array) array = {0};
    gboolean force = FALSE;
    const GOptionEntry options[] = {{.long_name = "force", .arg_data = &force}, {0}};
    if (!cli_options(invocation, options, 1, &error))
        return cli_fail(EXIT_USAGE, error);
    if (!owned_array_find(&array, cli_directory(invocation, invocation->words[1]), &error) ||
        !cli_stop(&array, (struct stop_order){.force = force}, &error))
        return cli_fail(EXIT_REFUSED, error);
    g_autoptr(GPtrArray) left = attachments_list_left(array.directory, array.mount_point, false);
    for (guint i = 0; i < left->len; i++)
        print_message("%s", (const char *)left->pdata[i]);
    return EXIT_DONE;
}
