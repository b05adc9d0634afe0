/*
 * The file systems of an array. They are kept beside its drives and not on them, so they are no
 * part of its configuration, and a command on one waits for no other part of the array.
 */
#pragma once

#include "fs/filesystem.h"

#define MAX_FILESYSTEMS 256U

struct array_env;
struct fs_table;

struct fs_table *filesystems_new(struct array_env *env);
bool filesystems_load(struct fs_table *table, GError **error);
void filesystems_free(struct fs_table *table); /* closes them */

struct views *filesystems_views(const struct fs_table *table);

/* `from` is an absolute path, or NULL. */
bool filesystems_create(struct fs_table *table, const char *name, struct fs_settings settings,
                        const char *from, GError **error);
bool filesystems_rename(struct fs_table *table, const char *from, const char *to, GError **error);
bool filesystems_destroy(struct fs_table *table, const char *name, GError **error);

/* These give references, and never wait. The list is in order of name. */
struct filesystem *filesystems_find(struct fs_table *table, const char *name, GError **error);
GPtrArray *filesystems_list(struct fs_table *table);

/* With the command lock. False while one of that name exists or is being made. */
bool filesystems_leave_free(struct fs_table *table, const char *name, GError **error);

bool filesystems_are_closed(struct fs_table *table, GError **error);
