/* What drives and groups look like from outside. That takes several parts of the array to say. */
#pragma once

#include "array/array.h"
#include "cache/cache.h"
#include "raid/group.h"

enum drive_state {
    DRIVE_SYSTEM,
    DRIVE_UNBOUND,
    DRIVE_MEMBER,
    DRIVE_REBUILDING,
    DRIVE_COPYING,
    DRIVE_FAILED,
    DRIVE_PULLED,
    DRIVE_OFFLINE,
    DRIVE_NOT_READY,
    DRIVE_FOREIGN,
};

extern const char *const drive_state_names[];

/* A slot shows its occupant or, while it is empty, the last drive to leave it. */
struct drive_info {
    uint32_t slot;
    uint64_t serial;
    bool in_slot;
    uint32_t system_slot; /* where it was at first, if it is a system drive; else NO_SLOT */
    enum drive_state state;
    enum drive_type type;
    uint64_t size_bytes;
    uint8_t progress;
    uint32_t errors;
    bool slow;
    uint64_t busy_ns;
    struct traffic_total traffic[TRAFFIC_FLUSH + 1];
    char group[NAME_MAX_LENGTH + 1];
    char pool[NAME_MAX_LENGTH + 1];
    const char *image;  /* interned */
    const char *reason; /* interned: why it is foreign, offline or not ready */
};

bool array_find_drive(struct array *array, uint32_t slot, struct drive_info *info);
GArray *array_list_drives(struct array *array);
GArray *array_list_shelf(struct array *array); /* all that are in no slot */

struct group_info {
    char name[NAME_MAX_LENGTH + 1];
    char pool[NAME_MAX_LENGTH + 1]; /* empty unless it is private */
    bool is_pair;                   /* of FAST Cache */
    enum raid_level level;
    enum drive_type type;
    uint32_t members;
    uint32_t slots[MAX_MEMBERS]; /* for a member that is away, where it last was */
    uint64_t serials[MAX_MEMBERS];
    uint64_t size_bytes;
    uint64_t free_bytes;
    enum group_rate rate;
    uint8_t hold_percent;
    uint64_t spare_due_ms;    /* array time at which the next spare is taken, or CLOCK_NEVER */
    uint32_t unspared;        /* members for which a spare is due and there is none */
    const char *wanted_spare; /* what would do for one of those; interned */
    double mttdl_hours;
    struct group_status status;
    struct volume_status cache;
};

bool array_find_group(struct array *array, const char *name, struct group_info *info);
GArray *array_list_groups(struct array *array);
