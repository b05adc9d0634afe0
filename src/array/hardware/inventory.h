/*
 * Every drive that the array knows of, and where it is. Where its image lies is the truth about a
 * drive's place; the hardware file adds what an image cannot say, such as that the drive has
 * failed.
 *
 * Changed with the command lock and the array's mutex held; read with either.
 */
#pragma once

#include "array/hardware/disk.h"
#include "base/clock.h"
#include "config/controllers.h"
#include "config/slot.h"
#include "drive/drive.h"
#include "drive/image.h"

struct inventory {
    uint64_t array_id;
    GPtrArray *disks;
    GHashTable *by_serial;
    struct disk *by_slot[SLOT_COUNT]; /* the occupant, or else the last drive to leave */
    uint64_t last_pull_order;
    uint32_t part_faults; /* of power and cooling */
    uint32_t controller_count;
    uint8_t zones_off[ENCLOSURE_COUNT];
    uint8_t pairs[ENCLOSURE_COUNT]; /* of controllers, to which each is attached */
    bool unsaved;
};

struct inventory *inventory_new(void);
void inventory_free(struct inventory *inventory);

struct disk *inventory_add(struct inventory *inventory, uint64_t serial, uint32_t slot);
void inventory_remove(struct inventory *inventory, struct disk *disk);
struct disk *inventory_find(const struct inventory *inventory, uint64_t serial);
struct disk *inventory_occupant(const struct inventory *inventory, uint32_t slot);

/* Takes `path`. Call inventory_index() after the last of a series of changes. */
void inventory_place(struct inventory *inventory, struct disk *disk, enum disk_place place,
                     uint32_t slot, char *path);
void inventory_index(struct inventory *inventory);

bool inventory_zone_is_off(const struct inventory *inventory, const struct disk *disk);

char *slot_image_path(uint32_t slot);
char *shelf_image_path(uint64_t serial);

static inline struct disk *inventory_at(const struct inventory *inventory, guint index)
{
    return inventory->disks->pdata[index];
}

/* The hardware file. Loading leaves every drive missing, for inventory_discover() to find. */
bool inventory_load(struct inventory *inventory, struct host *host, GError **error);
bool inventory_save(struct inventory *inventory, struct host *host, GError **error);

/* For a change that a full host disk should only delay the saving of. */
bool inventory_save_unless_full(struct inventory *inventory, struct host *host, GError **error);

/* discover.c: looks through the slots and the shelf. Opens no drive, and writes to none. */
bool inventory_discover(struct inventory *inventory, struct host *host, GPtrArray *warnings,
                        GError **error);
