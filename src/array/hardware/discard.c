/* Throwing away a drive from the shelf. */
#include "array/hardware/drives.h"

#include "array/hardware/internal.h"

static struct disk *find_discarded(struct hardware *hardware, uint32_t slot, uint64_t serial,
                                   GError **error)
{
    struct inventory *inventory = hardware->inventory;
    struct disk *disk =
        slot == NO_SLOT ? inventory_find(inventory, serial) : inventory->by_slot[slot];
    if (!disk && slot == NO_SLOT)
        error_set(error, ENOENT, "there is no drive %s; see 'drive list --shelf'",
                  serial_text(serial).text);
    else if (!disk)
        error_set(error, ENOENT, "no drive has been pulled from slot %s; see 'drive list --shelf'",
                  slot_text(slot).text);
    else if (disk->place == DISK_IN_SLOT)
        error_set(error, EBUSY,
                  "drive %s is in slot %s; pull it first, or give the serial= of one that "
                  "'drive list --shelf' shows",
                  serial_text(disk->serial).text, slot_text(disk->slot).text);
    else
        return disk;
    return NULL;
}

static bool is_unneeded(struct hardware *hardware, const struct disk *disk, GError **error)
{
    g_autoptr(config_ptr) config = config_current(hardware->env->store);
    const struct short_text serial = serial_text(disk->serial);
    const struct group_config *group = config_user_of(config, disk->serial, NULL);
    if (group)
        return FAIL(error, EBUSY, "group %s needs drive %s until a spare has taken its place",
                    group->spec.name, serial.text);
    if (config_is_system_drive(config, disk->serial))
        return FAIL(error, EBUSY,
                    "drive %s is a system drive; first add one of at least %s in its slot",
                    serial.text, size_text(SYSTEM_DRIVE_BYTES).text);
    return !disk_is_needed(config, disk) ||
           FAIL(error, EBUSY, "drive %s is joining or leaving a group; try again", serial.text);
}

/* The image goes first: a crash then leaves a missing drive, which can be discarded again. */
static bool discard(struct hardware *hardware, uint32_t slot, uint64_t serial, GError **error)
{
    struct host *host = hardware->env->host;
    struct disk *disk = find_discarded(hardware, slot, serial, error);
    if (!disk || !is_unneeded(hardware, disk, error))
        return false;
    const int result = disk->path ? host->engine->remove(host, disk->path) : 0;
    if (result < 0 && result != -ENOENT)
        return FAIL_HOST(error, result, "cannot delete %s/%s", host->directory, disk->path);
    image_remove_segments(host, &(struct drive_label){.serial = disk->serial,
                                                      .size_bytes = DRIVE_MAX_BYTES,
                                                      .segmented = true,
                                                      .holds_map = true});
    (void)host_sync_directory(host, SHELF_DIRECTORY);
    disk_event(hardware, disk, EVENT_INFO, "discarded");
    LOCK_SCOPE(&hardware->env->mutex);
    inventory_remove(hardware->inventory, disk);
    return true;
}

bool hardware_discard_drive(struct hardware *hardware, uint32_t slot, uint64_t serial,
                            GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, discard(hardware, slot, serial, error));
}
