#include "mgmt/attach/attach.h"

#include "base/error.h"
#include "mgmt/attach/kernel_mount.h"
#include "mgmt/attach/lun_file.h"
#include "mgmt/attach/memory_limit.h"
#include "mgmt/common/attachments.h"
#include "mgmt/common/messages.h"
#include "mgmt/common/mounts.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define POLL_US 5000
#define SILENT_TRIES 50U

struct request {
    const char *lun;
    const char *target;
};

/* False if another command has the byte too. A directory can take only shared locks. */
static bool has_byte_alone(int directory, off_t byte, int *failure)
{
    struct flock ours = {.l_type = F_RDLCK, .l_start = byte, .l_len = 1};
    struct flock other = {.l_type = F_WRLCK, .l_start = byte, .l_len = 1};
    bool done =
        fcntl(directory, F_OFD_SETLK, &ours) == 0 && fcntl(directory, F_OFD_GETLK, &other) == 0;
    if (done && other.l_type == F_UNLCK)
        return true;
    ours.l_type = F_UNLCK;
    done = done && fcntl(directory, F_OFD_SETLK, &ours) == 0;
    *failure = done ? 0 : errno;
    return false;
}

/*
 * Two commands at once would both find a LUN unused. So each holds a lock on a byte of the array's
 * directory that stands for the LUN, until it closes the descriptor that this returns.
 */
static int take_turn(const struct owned_array *array, const char *lun, GError **error)
{
    const int directory = open(array->directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int failure = directory < 0 ? errno : 0;
    for (uint64_t tries = 1; failure == 0; tries++) {
        if (has_byte_alone(directory, g_str_hash(lun) & INT32_MAX, &failure))
            return directory;
        if (tries == SILENT_TRIES)
            print_message("waiting for another command to attach or mount LUN %s", lun);
        g_usleep((gulong)g_random_int_range(POLL_US, 2 * POLL_US));
    }
    if (directory >= 0)
        (void)close(directory);
    error_set_host(error, -failure, "cannot lock %s", array->directory);
    return -1;
}

/* One that a daemon which has gone was serving is of no use, but does no harm. */
static bool find_or_attach(const struct owned_array *array, const char *lun, bool is_temporary,
                           struct loop *loop, GError **error)
{
    g_autoptr(GPtrArray) all = attachments_served(array->directory, array->mount_point, lun);
    for (guint i = 0; i < all->len; i++) {
        const char *device = ((const struct attachment *)all->pdata[i])->device;
        if (device && loop_is_whole(device))
            return loop_reopen(array, lun, device, loop, error);
    }
    return loop_attach(array, lun, is_temporary, loop, error);
}

char *lun_attach(const struct owned_array *array, const char *lun, GError **error)
{
    g_auto(open_loop) loop = {0};
    g_autofree char *command = sudo_command(array->directory, "attach", lun);
    if (!loop_is_permitted()) {
        error_set(error, EPERM, "a loop device needs root; run: %s", command);
        return NULL;
    }
    const int turn = take_turn(array, lun, error);
    if (turn < 0)
        return NULL;
    const bool attached = as_owner(array, memory_limit_check, NULL, NULL, error) &&
                          find_or_attach(array, lun, false, &loop, error);
    (void)close(turn);
    return attached ? g_strdup(loop.device) : NULL;
}

/* Two file systems on one LUN would wreck it. */
static bool check_unmounted(const struct owned_array *array, const struct request *request,
                            bool *is_there, GError **error)
{
    g_autoptr(GPtrArray) all =
        attachments_served(array->directory, array->mount_point, request->lun);
    g_autofree char *place = path_resolve(request->target);
    for (guint i = 0; i < all->len; i++) {
        const struct attachment *attachment = all->pdata[i];
        if (!attachment->device && !fuse2fs_holds(array->mount_point, attachment))
            return FAIL(error, EBUSY, "LUN %s has left behind a mount on %s; unmount it first",
                        request->lun, (const char *)attachment->mounts->pdata[0]);
        if ((*is_there =
                 g_ptr_array_find_with_equal_func(attachment->mounts, place, g_str_equal, NULL)))
            return true;
        if (attachment->mounts->len > 0)
            return FAIL(error, EBUSY, "LUN %s is mounted on %s already; unmount it first",
                        request->lun, (const char *)attachment->mounts->pdata[0]);
    }
    return true;
}

static bool check_target(const struct owned_array *array, const char *target, GError **error)
{
    g_autofree char *place = path_resolve(target);
    return !(path_is_within(array->directory, place) || path_is_within(array->mount_point, place) ||
             path_is_within(place, array->mount_point)) ||
           FAIL(error, EINVAL,
                "a mount on %s would hide the array's own files; choose another directory", place);
}

/* What the owner cannot make, root makes afterwards. */
static bool make_target(const struct owned_array *array, const void *target, GString *answer,
                        GError **error)
{
    (void)array;
    (void)answer;
    (void)error;
    (void)g_mkdir_with_parents(target, 0777);
    return true;
}

static bool mount_with_kernel(const struct owned_array *array, const struct request *request,
                              const char *mkfs, int target, GError **error)
{
    g_autoptr(GString) type = g_string_new(NULL);
    g_auto(open_loop) loop = {0};
    return as_owner(array, memory_limit_check, NULL, NULL, error) &&
           as_owner(array, lun_file_prepare, &(struct preparation){request->lun, mkfs}, type,
                    error) &&
           find_or_attach(array, request->lun, true, &loop, error) &&
           kernel_mount_on(array, &loop, type->str, target, error);
}

static bool mount_with_fuse2fs(const struct owned_array *array, const struct request *request,
                               const char *mkfs, GError **error)
{
    g_autoptr(GString) type = g_string_new(mkfs);
    g_autofree char *path = lun_file_path(array, request->lun);
    g_autofree char *target = path_resolve(request->target);
    g_autofree char *command = sudo_command(array->directory, "mount", request->lun);
    const char *options = access(path, W_OK) == 0 ? "fakeroot" : "fakeroot,ro";
    struct stat root;
    if ((!mkfs || g_str_equal(mkfs, "ext4")) &&
        !lun_file_prepare(array, &(struct preparation){request->lun, mkfs},
                          g_string_truncate(type, 0), error))
        return false;
    if (!g_str_has_prefix(type->str, "ext"))
        return FAIL(error, EPERM, "only ext4 can be mounted with no root; for %s, use: %s ...",
                    type->str, command);
    if (!run_tool((const char *[]){"fuse2fs", path, target, "-o", options, NULL}, error))
        return false;
    /* It exits with 0 even if it has mounted nothing. */
    g_autoptr(GPtrArray) all =
        attachments_served(array->directory, array->mount_point, request->lun);
    if (all->len == 0 || ((const struct attachment *)all->pdata[all->len - 1])->device)
        return FAIL(error, EIO, "fuse2fs has not mounted %s%s", path,
                    strchr(path, ',') ? "; it cannot take a path with a comma" : "");
    print_message(
        "with no root, this is fuse2fs, which keeps no journal. It would fail a crash test "
        "that ext4 passes; for those, use 'lunbox fs create' or 'lunbox crashtest'");
    return (stat(target, &root) == 0 &&
            (root.st_uid != 0 || chown(target, array->user, array->group) == 0 ||
             errno == EROFS)) ||
           FAIL_HOST(error, -errno, "cannot take over %s", target);
}

static bool mount_in_turn(const struct owned_array *array, const char *lun, const char *target,
                          const char *mkfs, GError **error)
{
    const struct request request = {lun, target};
    bool is_there = false;
    if (!check_unmounted(array, &request, &is_there, error) || is_there)
        return is_there;
    const int directory = as_owner(array, make_target, target, NULL, error)
                              ? open_directory_safely(array, target, true, error)
                              : -1;
    if (directory < 0)
        return false;
    const bool mounted = geteuid() == 0 ? mount_with_kernel(array, &request, mkfs, directory, error)
                                        : mount_with_fuse2fs(array, &request, mkfs, error);
    (void)close(directory);
    return mounted;
}

bool lun_mount(const struct owned_array *array, const char *lun, const char *target,
               const char *mkfs, GError **error)
{
    const int turn = check_target(array, target, error) ? take_turn(array, lun, error) : -1;
    if (turn < 0)
        return false;
    const bool mounted = mount_in_turn(array, lun, target, mkfs, error);
    (void)close(turn);
    return mounted;
}
