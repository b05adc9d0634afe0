/*
 * The sorts of trouble that last. An alert is known by its type's identifier and its object's name.
 * Users match on the identifiers, so those never change.
 */
#pragma once

#include <stdint.h>

enum alert_type {
    ALERT_POWER_LOST,
    ALERT_PART_FAILED,
    ALERT_SP_DOWN,
    ALERT_ENCLOSURE_OFF,
    ALERT_DRIVE_FAILED,
    ALERT_DRIVE_OFFLINE,
    ALERT_DRIVE_FOREIGN,
    ALERT_DRIVE_STALLED,
    ALERT_DRIVE_FAILING,
    ALERT_DRIVE_SLOW,
    ALERT_SYSTEM_DRIVES,
    ALERT_STRAY_IMAGE,
    ALERT_SPARES_SHORT,
    ALERT_SPARING_SUSPENDED,
    ALERT_GROUP_FAULTED,
    ALERT_GROUP_DEGRADED,
    ALERT_GROUP_NO_SPARE,
    ALERT_GROUP_MISPLACED,
    ALERT_GROUP_CROWDED,
    ALERT_GROUP_BLOCKED,
    ALERT_GROUP_HOST_FULL,
    ALERT_GROUP_LOST_SECTORS,
    ALERT_CACHE_DISABLED,
    ALERT_POOL_OFFLINE,
    ALERT_POOL_FULL,
    ALERT_POOL_FILLING,
    ALERT_POOL_DIRTY,
    ALERT_LUN_CRASHED,
    ALERT_LUN_HOST_FULL,
    ALERT_LUN_RECORD_LOST,
    ALERT_LUN_STRANDED,
    ALERT_LUN_OUTDATED,
    ALERT_LUN_DIRTY,
    ALERT_FS_OFFLINE,
    ALERT_FS_FULL,
    ALERT_FS_RECORD_LOST,
    ALERT_TYPE_COUNT,
};

struct alert_definition {
    const char *id;
    const char *kind; /* of its object, as in the event log */
    const char *help;
};

extern const struct alert_definition alert_types[ALERT_TYPE_COUNT];

/* ALERT_TYPE_COUNT if there is none. */
enum alert_type alert_type_of(const char *id);

/* A set of types is a mask of these. */
static inline uint64_t alert_bit(enum alert_type type)
{
    return UINT64_C(1) << type;
}

_Static_assert(ALERT_TYPE_COUNT <= 64, "a set of types is 64 bits");

#define ALERT_NO_NAME "-"
