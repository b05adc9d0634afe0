/* The settings of the array as a whole. */
#pragma once

#include "array/array.h"
#include "config/config.h"
#include "raid/reliability.h"

struct array_settings {
    struct drive_reliability reliability; /* what the groups' MTTDL assumes of every drive */
    uint64_t drive_timeout_ms;
    bool timed;
    const char *notify; /* an absolute path, interned; or NULL */
    enum notify_on notify_on;
};

enum {
    SET_MTTF = 1 << 0,
    SET_ERROR_RATE = 1 << 1,
    SET_DRIVE_TIMEOUT = 1 << 2,
    SET_TIMING = 1 << 3,
    SET_NOTIFY = 1 << 4,
    SET_NOTIFY_ON = 1 << 5,
};

/* `notify` is NULL too if another user than the daemon's set it: it is not run then. */
struct array_settings array_settings(struct array *array);
bool array_set(struct array *array, struct array_settings settings, uint32_t which, GError **error);
