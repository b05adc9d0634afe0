/*
 * What stands on an array's LUNs: loop devices, and the file systems that are mounted from them or
 * by fuse2fs. It is all read from /sys and /proc, so nothing here touches the array's mount.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* Notes in the array's directory, of what /sys and /proc cannot say. */
#define ORPHANS_FILE "orphans"
#define RENAMED_FILE "renamed"

struct attachment {
    char *lun;
    char *opened_as;   /* the name that the kernel shows: the LUN's, before any rename */
    char *device;      /* /dev/loopN, or NULL for a mount by fuse2fs */
    GPtrArray *mounts; /* the latest first, and those of partitions too */
    bool is_orphan;    /* a daemon that has gone was serving it */
    uint32_t latest;   /* the line of its latest mount in the table of all, or 0 */
};

/* With no `lun`, those of all are found. The second leaves out orphans. */
GPtrArray *attachments_find(const char *directory, const char *mount_point, const char *lun);
GPtrArray *attachments_served(const char *directory, const char *mount_point, const char *lun);

/* The second is for before a new attachment, which could be taken for one that has gone. */
void attachments_note_rename(const char *directory, const char *mount_point, const char *from,
                             const char *to);
void attachments_forget_renames(const char *directory, const char *mount_point);

enum mount_state {
    MOUNT_GONE,
    MOUNT_ON_TOP,
    MOUNT_HIDDEN, /* its path leads to a later mount */
};

/* Of one of its mounts, as it is now. */
enum mount_state attachment_mount_state(const struct attachment *attachment,
                                        const char *mount_point, const char *path);

/* Once its mount is gone, a loop device no longer says whose it was. So call this just before. */
void attachments_note_orphans(const char *directory, const char *mount_point);

/* "/dev/loop0, mounted on /mnt". */
char *attachment_describe(const struct attachment *attachment);

/* Who holds a LUN open, as far as we may see. NULL if nobody was found. */
char *holders_describe(const char *directory, const char *mount_point, const char *lun);

/* One that outlives a daemon holds only the LUN of the mount that has gone. */
bool fuse2fs_holds(const char *mount_point, const struct attachment *attachment);

/* A line for each attachment that no daemon serves, with the command that clears it. */
GPtrArray *attachments_list_left(const char *directory, const char *mount_point, bool is_running);

/* The command of ours that has to be run as root. */
char *sudo_command(const char *directory, const char *verb, const char *lun);
