/* Paths, and what is mounted on them. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <sys/types.h>

#define MOUNT_SUBTYPE "lunbox"

/* Absolute, with links resolved in as much of it as can be looked at. */
char *path_resolve(const char *path);

/* Both are resolved. A directory is within itself. */
bool path_is_within(const char *path, const char *directory);

/* These read the mount table, and never touch the mount. */
bool mount_find_owner(const char *mount_point, uid_t *user, gid_t *group);
bool mount_is_lunbox(const char *mount_point);
GPtrArray *mounts_of_user(uid_t user); /* their mount points */

/* Its daemon has gone. This waits for one that is suspended. */
bool mount_is_dead(const char *mount_point);

/* Fails every request on it. That takes root, or /sys/fs/fuse/connections; else it does nothing. */
void mount_abort(const char *mount_point);

/* Unmounts what a killed daemon left there. A living array's mount is left alone. */
bool mount_clear_stale(const char *mount_point, GError **error);
