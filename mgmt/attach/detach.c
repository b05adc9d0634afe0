#include "mgmt/attach/attach.h"

#include "base/error.h"
#include "mgmt/attach/kernel_mount.h"
#include "mgmt/attach/lun_file.h"
#include "mgmt/common/attachments.h"
#include "mgmt/common/messages.h"
#include "mgmt/daemon/directory.h"

#include <sys/wait.h>
#include <unistd.h>

#define POLL_US 5000

/* For udev to close a device, or for an unmount whose disk does no I/O. */
#define PATIENCE_US (INT64_C(3) * G_USEC_PER_SEC)

/* For fuse2fs to write what it still has. */
#define CLOSING_PATIENCE_US (INT64_C(30) * G_USEC_PER_SEC)

static bool is_attached(const struct owned_array *array, const struct attachment *attachment)
{
    g_autoptr(GPtrArray) all =
        attachments_find(array->directory, array->mount_point, attachment->lun);
    for (guint i = 0; i < all->len; i++) {
        if (g_strcmp0(((const struct attachment *)all->pdata[i])->device, attachment->device) == 0)
            return true;
    }
    return false;
}

static bool await_release(const struct owned_array *array, const struct attachment *attachment,
                          GError **error)
{
    const char *device = attachment->device;
    const int64_t deadline_us =
        g_get_monotonic_time() + (device ? PATIENCE_US : CLOSING_PATIENCE_US);
    while (device ? is_attached(array, attachment)
                  : fuse2fs_holds(array->mount_point, attachment)) {
        if (g_get_monotonic_time() > deadline_us)
            return FAIL(error, EBUSY,
                        "%s is still in use, and lets go of LUN %s once it no longer is",
                        device ? device : "fuse2fs", attachment->lun);
        g_usleep(POLL_US);
    }
    return true;
}

static bool check_permitted(const struct owned_array *array, const struct attachment *attachment,
                            const char *verb, GError **error)
{
    g_autofree char *command = sudo_command(array->directory, verb, attachment->lun);
    const bool is_permitted = !attachment->device || geteuid() == 0 ||
                              (attachment->mounts->len == 0 && loop_is_permitted());
    return is_permitted ||
           FAIL(error, EPERM, "%s needs root; run: %s", attachment->device, command);
}

static bool unmount_all_of(const struct owned_array *array, const struct attachment *attachment,
                           bool insists, GError **error)
{
    bool done = true;
    for (guint i = 0; done && i < attachment->mounts->len; i++) {
        const char *path = attachment->mounts->pdata[i];
        const enum mount_state state = attachment_mount_state(attachment, array->mount_point, path);
        if (state == MOUNT_GONE)
            continue;
        if (state == MOUNT_HIDDEN)
            return FAIL(error, EBUSY, "another mount hides LUN %s on %s; unmount that one first",
                        attachment->lun, path);
        done = geteuid() == 0 ? kernel_unmount_at(array, path, insists, error)
                              : run_tool((const char *[]){"fusermount3", insists ? "-uz" : "-u",
                                                          "--", path, NULL},
                                         error);
    }
    return done;
}

static bool detach(const struct owned_array *array, const struct attachment *attachment,
                   GError **error)
{
    return !attachment->device || !is_attached(array, attachment) ||
           loop_detach(attachment->device, error);
}

static bool check_running(const struct owned_array *array, const void *context, GString *answer,
                          GError **error)
{
    (void)context;
    (void)answer;
    return directory_is_locked(array->directory) ||
           FAIL(error, ENOTCONN, "the array is not running");
}

/* A device that `attach` has made stays, unless it is of no more use. */
static bool unmount_one(const struct owned_array *array, const struct attachment *attachment,
                        GError **error)
{
    g_autofree char *autoclear =
        attachment->device ? loop_attribute(attachment->device, "loop/autoclear") : NULL;
    const bool is_dead = attachment->is_orphan || !as_owner(array, check_running, NULL, NULL, NULL);
    return check_permitted(array, attachment, "unmount", error) &&
           unmount_all_of(array, attachment, false, error) &&
           (!is_dead || detach(array, attachment, error)) &&
           ((!is_dead && g_strcmp0(autoclear, "0") == 0) ||
            await_release(array, attachment, error));
}

/* The latest mount first, since it may be on top of an earlier one or inside it. */
static gint compare_for_undoing(gconstpointer a, gconstpointer b)
{
    return (gint)(*(struct attachment *const *)b)->latest -
           (gint)(*(struct attachment *const *)a)->latest;
}

bool lun_unmount(const struct owned_array *array, const char *lun, GError **error)
{
    g_autoptr(GPtrArray) all = attachments_find(array->directory, array->mount_point, lun);
    bool was_mounted = false;
    g_ptr_array_sort(all, compare_for_undoing);
    for (guint i = 0; i < all->len; i++) {
        const struct attachment *attachment = all->pdata[i];
        if (attachment->mounts->len > 0 && !unmount_one(array, attachment, error))
            return false;
        was_mounted = was_mounted || attachment->mounts->len > 0;
    }
    return was_mounted || FAIL(error, EINVAL, "LUN %s is not mounted", lun);
}

bool lun_detach(const struct owned_array *array, const char *lun, GError **error)
{
    g_autoptr(GPtrArray) all = attachments_find(array->directory, array->mount_point, lun);
    for (guint i = 0; i < all->len; i++) {
        const struct attachment *attachment = all->pdata[i];
        if (attachment->mounts->len > 0)
            return FAIL(error, EBUSY, "LUN %s is mounted on %s; unmount it first", lun,
                        (const char *)attachment->mounts->pdata[0]);
        if (!check_permitted(array, attachment, "detach", error) ||
            !detach(array, attachment, error) || !await_release(array, attachment, error))
            return false;
    }
    return all->len > 0 || FAIL(error, EINVAL, "LUN %s has no loop device", lun);
}

static void G_GNUC_NORETURN undo_all(const struct owned_array *array, GPtrArray *all)
{
    g_ptr_array_sort(all, compare_for_undoing);
    for (guint i = 0; i < all->len; i++) {
        const struct attachment *attachment = all->pdata[i];
        g_autoptr(GError) error = NULL;
        if (check_permitted(array, attachment, "detach", NULL) &&
            !(unmount_all_of(array, attachment, true, &error) && detach(array, attachment, &error)))
            print_message("%s", error->message);
    }
    for (guint i = 0; i < all->len; i++) {
        if (check_permitted(array, all->pdata[i], "detach", NULL))
            (void)await_release(array, all->pdata[i], NULL);
    }
    _exit(EXIT_DONE);
}

/* Of reads and writes that the devices have finished. */
static uint64_t count_io(const GPtrArray *all)
{
    uint64_t count = 0;
    for (guint i = 0; i < all->len; i++) {
        const char *device = ((const struct attachment *)all->pdata[i])->device;
        g_autofree char *counters = device ? loop_attribute(device, "stat") : g_strdup("");
        char *next = counters;
        for (uint32_t field = 0; field < 8; field++)
            count += g_ascii_strtoull(next, &next, 10);
    }
    return count;
}

/* False if it is held up. */
static bool await_child(pid_t child, const GPtrArray *all)
{
    int64_t moved_us = g_get_monotonic_time();
    for (uint64_t count = 0; waitpid(child, NULL, WNOHANG) == 0; g_usleep(POLL_US)) {
        const uint64_t now = all ? count_io(all) : 0;
        moved_us = now != count ? g_get_monotonic_time() : moved_us;
        count = now;
        if (g_get_monotonic_time() - moved_us > (all ? PATIENCE_US : 3 * PATIENCE_US))
            return false;
    }
    return true;
}

pid_t attachments_begin_undoing(const struct owned_array *array)
{
    g_autoptr(GPtrArray) all = attachments_find(array->directory, array->mount_point, NULL);
    const pid_t child = all->len > 0 ? fork() : -1;
    if (child == 0)
        undo_all(array, all);
    return child < 0 || await_child(child, all) ? 0 : child;
}

void attachments_finish_undoing(pid_t child)
{
    if (child != 0 && !await_child(child, NULL))
        print_message("process %d is still unmounting", child);
}
