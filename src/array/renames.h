/* New names for LUNs, groups and pools. All else knows them by their ids, so I/O goes on. */
#pragma once

#include "array/array.h"

/* Told of each LUN that has been renamed, before any other command runs. */
struct rename_listener {
    void (*renamed)(void *context, const char *from, const char *to);
    void *context;
};

bool array_rename_lun(struct array *array, const char *from, const char *to,
                      struct rename_listener listener, GError **error);
bool array_rename_group(struct array *array, const char *from, const char *to, GError **error);
bool array_rename_pool(struct array *array, const char *from, const char *to, GError **error);
