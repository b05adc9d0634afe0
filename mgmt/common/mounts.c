#include "mgmt/common/mounts.h"

#include "base/error.h"

#include <fcntl.h>
#include <mntent.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

char *path_resolve(const char *path)
{
    g_autofree char *known = g_strdup(path);
    g_autofree char *rest = g_strdup("");
    for (;;) {
        g_autofree char *real = realpath(known, NULL);
        g_autofree char *parent = g_path_get_dirname(known);
        if (real || g_str_equal(parent, known)) {
            g_autofree char *whole = g_build_filename(real ? real : known, rest, NULL);
            return g_canonicalize_filename(whole, NULL);
        }
        g_autofree char *name = g_path_get_basename(known);
        g_autofree char *shorter_rest = rest;
        const bool trailing_slash = g_str_has_suffix(known, "/");
        rest = trailing_slash ? g_strdup(shorter_rest) : g_build_filename(name, shorter_rest, NULL);
        g_free(known);
        known = g_steal_pointer(&parent);
    }
}

bool path_is_within(const char *path, const char *directory)
{
    const size_t length = strlen(directory);
    return strncmp(path, directory, length) == 0 &&
           (path[length] == '\0' || path[length] == '/' || g_str_equal(directory, "/"));
}

static uint32_t number_in(const struct mntent *entry, const char *option)
{
    const char *found = hasmntopt(entry, option);
    return found ? (uint32_t)g_ascii_strtoull(found + strlen(option) + 1, NULL, 10) : 0;
}

bool mount_find_owner(const char *mount_point, uid_t *user, gid_t *group)
{
    FILE *table = setmntent("/proc/self/mounts", "re");
    if (!table)
        return false;
    bool ours = false;
    struct mntent entry;
    char strings[4 * PATH_MAX];
    while (getmntent_r(table, &entry, strings, sizeof strings)) {
        if (!g_str_equal(entry.mnt_dir, mount_point))
            continue;
        ours = g_str_equal(entry.mnt_type, "fuse." MOUNT_SUBTYPE);
        *user = number_in(&entry, "user_id");
        *group = number_in(&entry, "group_id");
    }
    endmntent(table);
    return ours;
}

GPtrArray *mounts_of_user(uid_t user)
{
    GPtrArray *mount_points = g_ptr_array_new_with_free_func(g_free);
    FILE *table = setmntent("/proc/self/mounts", "re");
    struct mntent entry;
    char strings[4 * PATH_MAX];
    while (table && getmntent_r(table, &entry, strings, sizeof strings)) {
        if (g_str_equal(entry.mnt_type, "fuse." MOUNT_SUBTYPE) &&
            number_in(&entry, "user_id") == user)
            g_ptr_array_add(mount_points, g_strdup(entry.mnt_dir));
    }
    if (table)
        endmntent(table);
    return mount_points;
}

bool mount_is_lunbox(const char *mount_point)
{
    return mount_find_owner(mount_point, &(uid_t){0}, &(gid_t){0});
}

void mount_abort(const char *mount_point)
{
    struct statx status;
    /* With no field asked for, the kernel does not ask the daemon. */
    if (!mount_is_lunbox(mount_point) ||
        statx(AT_FDCWD, mount_point, AT_STATX_DONT_SYNC, 0, &status) < 0)
        return;
    g_autofree char *path =
        g_strdup_printf("/sys/fs/fuse/connections/%u/abort", status.stx_dev_minor);
    const int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0 || write(fd, "1", 1) < 0)
        (void)umount2(mount_point, MNT_FORCE | UMOUNT_NOFOLLOW);
    if (fd >= 0)
        (void)close(fd);
}

/* statfs is the one question that the kernel never answers from its cache. */
bool mount_is_dead(const char *mount_point)
{
    struct statvfs status;
    return statvfs(mount_point, &status) < 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

bool mount_clear_stale(const char *mount_point, GError **error)
{
    while (mount_is_lunbox(mount_point) && mount_is_dead(mount_point)) {
        if (umount2(mount_point, MNT_DETACH | UMOUNT_NOFOLLOW) == 0)
            continue;
        const char *command[] = {"fusermount3", "-u", "-z", "--", mount_point, NULL};
        int status;
        if (!g_spawn_sync(NULL, (char **)command, NULL, G_SPAWN_SEARCH_PATH, NULL, NULL, NULL, NULL,
                          &status, NULL) ||
            status != 0)
            return FAIL(error, EBUSY, "cannot clear the stale mount; try 'fusermount3 -uz %s'",
                        mount_point);
    }
    return true;
}
