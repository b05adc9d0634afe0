/* What can be done to an array's drives, and asked about them. */
#pragma once

#include "array/array.h"
#include "array/slot.h"
#include "drive/label.h"

enum drive_state {
    DRIVE_SYSTEM,
    DRIVE_UNBOUND,
    DRIVE_MEMBER,
    DRIVE_REBUILDING,
    DRIVE_FAILED,
    DRIVE_PULLED,
    DRIVE_OFFLINE,
    DRIVE_FOREIGN,
};

extern const char *const drive_state_names[];

/* A slot shows its occupant or, while it is empty, the last drive to leave it. */
struct drive_info {
    uint32_t slot;
    uint64_t serial;
    enum drive_state state;
    enum drive_type type;
    uint64_t size_bytes;
    uint8_t progress;
    char group[NAME_MAX_LENGTH + 1];
    const char *image;  /* interned */
    const char *reason; /* interned: why it is foreign or offline */
};

bool array_find_drive(struct array *array, uint32_t slot, struct drive_info *info);
GArray *array_list_drives(struct array *array);

/* For each field, "not given" means what the drive or its image had before. */
struct drive_order {
    enum drive_type type; /* DRIVE_TYPE_COUNT: not given */
    uint64_t size_bytes;  /* 0: not given */
    const char *image;    /* absolute; NULL for one in the array's directory */
};

/* An image that holds other data is added as a foreign drive, and not written to. */
bool array_add_drives(struct array *array, struct slot_list slots, struct drive_order order,
                      GError **error);
bool array_replace_drive(struct array *array, uint32_t slot, struct drive_order order,
                         GError **error);
bool array_format_drive(struct array *array, uint32_t slot, struct drive_order order,
                        GError **error);

bool array_pull_drives(struct array *array, struct slot_list slots, GError **error);

/* Each slot gets the drive with `serial`; else the last pulled from `from`; else from the slot. */
bool array_insert_drives(struct array *array, struct slot_list slots, uint32_t from,
                         uint64_t serial, GError **error);
bool array_move_drive(struct array *array, uint32_t slot, uint32_t to, GError **error);
bool array_fail_drives(struct array *array, struct slot_list slots, GError **error);
bool array_heal_drives(struct array *array, struct slot_list slots, GError **error);
