/* Keeping the drives in step with the power and the configuration. */
#include "array/hardware/internal.h"

bool disk_is_needed(const struct config *config, const struct disk *disk)
{
    return disk->reserved || config_user_of(config, disk->serial, NULL) ||
           config_is_system_drive(config, disk->serial);
}

static void follow_power(struct hardware *hardware, struct disk *disk)
{
    const bool dark =
        hardware_is_dark(hardware) || inventory_zone_is_off(hardware->inventory, disk);
    const bool asleep = dark && (disk->handle || disk->asleep);
    if (dark) {
        disk_unplug(hardware, disk, NULL);
    } else if (disk->asleep) {
        disk_wake(hardware, disk);
        hardware->drives_woken++;
    }
    LOCK_SCOPE(&hardware->env->mutex);
    disk->asleep = asleep;
}

void hardware_review_disks(struct hardware *hardware, uint64_t now_ms)
{
    g_autoptr(config_ptr) config = config_current(hardware->env->store);
    for (guint i = hardware->inventory->disks->len; i-- > 0;) {
        struct disk *disk = inventory_at(hardware->inventory, i);
        follow_power(hardware, disk);
        LOCK_SCOPE(&hardware->env->mutex);
        if (disk->place == DISK_MISSING && !disk_is_needed(config, disk)) {
            inventory_remove(hardware->inventory, disk);
        } else if ((disk->handle != NULL) != (disk->away_since_ms == CLOCK_NEVER)) {
            disk->away_since_ms = disk->handle ? CLOCK_NEVER : now_ms;
            hardware->inventory->unsaved = true;
        }
    }
}

bool hardware_has_faults(const struct hardware *hardware)
{
    for (guint i = 0; i < hardware->inventory->disks->len; i++) {
        const struct disk *disk = inventory_at(hardware->inventory, i);
        if (disk->handle && faults_can_hit(health_faults(disk->health)))
            return true;
    }
    return false;
}

uint64_t hardware_drives_woken(const struct hardware *hardware)
{
    return hardware->drives_woken;
}

void hardware_note_spared_out(struct hardware *hardware, uint64_t serial)
{
    struct disk *disk = inventory_find(hardware->inventory, serial);
    LOCK_SCOPE(&hardware->env->mutex);
    if (disk)
        disk->spared_out = hardware->inventory->unsaved = true;
}

void hardware_set_slowness(struct hardware *hardware, uint64_t serial, struct slowness slowness)
{
    struct drive_activity *activity =
        health_activity(inventory_find(hardware->inventory, serial)->health);
    const struct slowness before = activity_slowness(activity);
    activity_set_slowness(activity, slowness);
    hardware->inventory->unsaved |= memcmp(before.slow, slowness.slow, sizeof before.slow) != 0;
}

void hardware_take_out(struct hardware *hardware, uint64_t serial)
{
    disk_unplug(hardware, inventory_find(hardware->inventory, serial),
                "it was ailing, and has been given up for a spare");
    monitor_ask_reconcile(hardware->env);
}

void hardware_set_service(struct hardware *hardware, uint64_t serial, enum service service)
{
    struct disk *disk = inventory_find(hardware->inventory, serial);
    LOCK_SCOPE(&hardware->env->mutex);
    hardware->inventory->unsaved |= disk->service != service;
    disk->service = service;
}
