/* What can be done to an array's drives. */
#pragma once

#include "base/faults.h"
#include "base/jobs.h"
#include "config/slot.h"
#include "drive/label.h"

struct hardware;

/* For each field, "not given" means what the drive or its image had before. */
struct drive_order {
    enum drive_type type; /* DRIVE_TYPE_COUNT: not given */
    uint64_t size_bytes;  /* 0: not given */
    const char *image;    /* absolute; NULL for one in the array's directory */
};

/* An image that holds other data is added as a foreign drive, and not written to. */
bool hardware_add_drives(struct hardware *hardware, struct slot_list slots,
                         struct drive_order order, GError **error);
bool hardware_replace_drive(struct hardware *hardware, uint32_t slot, struct drive_order order,
                            GError **error);
bool hardware_format_drive(struct hardware *hardware, uint32_t slot, struct drive_order order,
                           GError **error);

bool hardware_pull_drives(struct hardware *hardware, struct slot_list slots, GError **error);

/* Each slot gets the drive with `serial`; else the last pulled from `from`; else from the slot. */
bool hardware_insert_drives(struct hardware *hardware, struct slot_list slots, uint32_t from,
                            uint64_t serial, GError **error);

/* The drive that an empty slot shows, or with NO_SLOT that of the serial. An image elsewhere stays.
 */
bool hardware_discard_drive(struct hardware *hardware, uint32_t slot, uint64_t serial,
                            GError **error);
bool hardware_move_drive(struct hardware *hardware, uint32_t slot, uint32_t to, GError **error);
bool hardware_fail_drives(struct hardware *hardware, struct slot_list slots, GError **error);
bool hardware_heal_drives(struct hardware *hardware, struct slot_list slots, GError **error);

/* Fills in what `spec` leaves to the drive. A corrupt fault says how many bits it has `flipped`. */
bool hardware_fault_drive(struct hardware *hardware, uint32_t slot, struct fault_spec *spec,
                          uint64_t *flipped, GError **error);
void hardware_drive_faults(struct hardware *hardware, uint64_t serial,
                           GString *out); /* a line each */

struct erasure {
    struct drive_label label;
    uint64_t bytes; /* overwritten and read back */
};

bool hardware_erase_drive(struct hardware *hardware, uint32_t slot, struct erasure *erasure,
                          GError **error);
