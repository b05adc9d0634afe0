/* Giving a drive its handle and taking it away, and the checks that drive commands share. */
#include "array/hardware/internal.h"

char *disk_image_name(const struct hardware *hardware, const struct disk *disk)
{
    return host_describe(hardware->env->host, disk->link_target ? disk->link_target : disk->path);
}

struct drive *disk_open(struct hardware *hardware, struct disk *disk, bool salvages, GError **error)
{
    g_autofree char *image = disk_image_name(hardware, disk);
    if (health_has_abandoned_io(disk->health)) {
        error_set(error, EBUSY, "%s is still stalled: I/O to it has not returned", image);
        return NULL;
    }
    struct image_survey survey;
    const int result = image_survey(hardware->env->host, disk->path, &survey);
    if (result < 0)
        error_set_host(error, result, "cannot read %s", image);
    else if (survey.status != LABEL_VALID || survey.label.array_id != hardware->inventory->array_id)
        error_set(error, EMEDIUMTYPE, "%s %s, and is left untouched", image,
                  label_problem(survey.status));
    else if (survey.label.serial != disk->serial)
        error_set(error, EMEDIUMTYPE, "%s is drive %s, not %s; restart the array to re-cable it",
                  image, serial_text(survey.label.serial).text, serial_text(disk->serial).text);
    else if (disk_make_whole(hardware, disk, &survey.label, salvages, error))
        return drive_open(hardware->env->host, disk->path, &survey.label, true, error);
    return NULL;
}

void disk_plug(struct hardware *hardware, struct disk *disk, struct drive *handle)
{
    g_assert(!disk->handle);
    drive_plug(handle, &hardware->drive_owner, disk->health, disk->link_target != NULL);
    if (drive_label(handle)->system_bytes > 0) {
        config_store_offer(hardware->env->store, handle);
        hardware->next_restore_us = 0;
    }
    LOCK_SCOPE(&hardware->env->mutex);
    disk->handle = handle;
    hardware->inventory->unsaved |= disk->spared_out;
    disk->spared_out = false;
    g_clear_pointer(&disk->problem, g_free);
}

void disk_wake(struct hardware *hardware, struct disk *disk)
{
    if (disk->handle || disk->place != DISK_IN_SLOT || disk->foreign || disk->failed)
        return;
    if (inventory_zone_is_off(hardware->inventory, disk)) {
        LOCK_SCOPE(&hardware->env->mutex);
        disk->asleep = true;
        return;
    }
    g_autoptr(GError) error = NULL;
    struct drive *handle = disk_open(hardware, disk, false, &error);
    if (handle)
        disk_plug(hardware, disk, handle);
    else
        disk_unplug(hardware, disk, error->message);
}

void disk_unplug(struct hardware *hardware, struct disk *disk, const char *problem)
{
    mutex_lock(&hardware->env->mutex);
    struct drive *handle = g_steal_pointer(&disk->handle);
    if (handle && drive_was_cut(handle)) {
        disk->was_cut = true;
        hardware->inventory->unsaved = true;
    }
    if (problem) {
        g_free(disk->problem);
        disk->problem = g_strdup(problem);
    }
    mutex_unlock(&hardware->env->mutex);
    if (handle) {
        drive_cut_off(handle);
        g_ptr_array_add(hardware->unplugged, handle);
    }
}

void hardware_detach_unplugged(struct hardware *hardware)
{
    if (hardware->unplugged->len == 0)
        return;
    gsize count;
    g_autofree gpointer *handles = g_ptr_array_steal(hardware->unplugged, &count);
    mutex_unlock(&hardware->env->command_lock);
    for (gsize i = 0; i < count; i++) {
        drive_detach(handles[i]);
        drive_unref(handles[i]);
    }
    mutex_lock(&hardware->env->command_lock);
}

void disk_event(struct hardware *hardware, const struct disk *disk, enum severity severity,
                const char *what)
{
    events_add(hardware->env->events, severity, "drive", slot_text(disk->slot).text,
               "%s (serial %s)", what, serial_text(disk->serial).text);
}

void disk_announce(struct hardware *hardware, const struct disk *disk, enum severity severity,
                   enum alert_type type, const char *what)
{
    events_announce(hardware->env->events, severity, type, slot_text(disk->slot).text,
                    "%s (serial %s)", what, serial_text(disk->serial).text);
}

struct disk *occupant_of(struct hardware *hardware, uint32_t slot, GError **error)
{
    const struct disk *last = hardware->inventory->by_slot[slot];
    struct disk *disk = inventory_occupant(hardware->inventory, slot);
    if (!disk)
        error_set(error, ENOENT, "slot %s is empty%s", slot_text(slot).text,
                  last && last->place == DISK_ON_SHELF
                      ? ": its drive has been pulled; insert it first"
                      : "; see 'drive list'");
    return disk;
}

const struct disk *need_occupant(struct hardware *hardware, uint32_t slot, GError **error)
{
    return occupant_of(hardware, slot, error);
}

bool slot_is_vacant(struct hardware *hardware, uint32_t slot, GError **error)
{
    return !inventory_occupant(hardware->inventory, slot) ||
           FAIL(error, EEXIST, "slot %s is occupied; pull its drive or choose another slot",
                slot_text(slot).text);
}

const struct disk *unused_disk_at(struct hardware *hardware, const struct config *config,
                                  uint32_t slot, GError **error)
{
    struct disk *disk = occupant_of(hardware, slot, error);
    if (!disk)
        return NULL;
    const struct group_config *user = config_user_of(config, disk->serial, NULL);
    if (user)
        error_set(error, EBUSY, "drive %s is in use: it is %s group %s", slot_text(slot).text,
                  config_group_of(config, disk->serial, NULL) ? "a member of"
                                                              : "the target of a copy in",
                  user->spec.name);
    else if (disk->reserved)
        error_set(error, EBUSY, "drive %s is in use by another command", slot_text(slot).text);
    else if (disk->foreign)
        error_set(error, EMEDIUMTYPE, "drive %s is foreign; 'drive format' erases it for use",
                  slot_text(slot).text);
    else if (!drive_is_online(disk->handle))
        error_set(error, EIO, "drive %s is %s; heal or replace it first", slot_text(slot).text,
                  disk->failed ? "failed" : "offline");
    else
        return disk;
    return NULL;
}

const struct disk *usable_disk_at(struct hardware *hardware, const struct config *config,
                                  uint32_t slot, GError **error)
{
    const struct disk *disk = unused_disk_at(hardware, config, slot, error);
    if (!disk || !disk->failing)
        return disk;
    error_set(error, EIO, "drive %s is not ready: it has had too many errors; replace it",
              slot_text(slot).text);
    return NULL;
}

void hardware_reserve_drives(struct hardware *hardware, const uint64_t *serials, uint32_t count,
                             bool reserved)
{
    LOCK_SCOPE(&hardware->env->mutex);
    for (uint32_t i = 0; i < count; i++) {
        struct disk *disk = inventory_find(hardware->inventory, serials[i]);
        if (disk)
            disk->reserved = reserved;
    }
}

static bool drive_is_busy(const struct hardware *hardware, uint32_t slot)
{
    g_autoptr(config_ptr) config = config_current(hardware->env->store);
    const struct disk *disk = inventory_occupant(hardware->inventory, slot);
    const struct group_config *group = disk ? config_user_of(config, disk->serial, NULL) : NULL;
    return group && is_busy(hardware->env, group->spec.id);
}

bool command_begin_on_drive(struct hardware *hardware, uint32_t slot, GError **error)
{
    bool begun = command_begin(hardware->env, error);
    while (begun && drive_is_busy(hardware, slot))
        begun = command_await_idle(hardware->env, error);
    return begun;
}

/* Any image in the array's directory can tell. One that is elsewhere might not answer. */
static struct drive *any_local_drive(struct hardware *hardware)
{
    LOCK_SCOPE(&hardware->env->mutex);
    for (guint i = 0; i < hardware->inventory->disks->len; i++) {
        const struct disk *disk = inventory_at(hardware->inventory, i);
        if (!disk->link_target && drive_is_online(disk->handle))
            return drive_ref(disk->handle);
    }
    return NULL;
}

bool hardware_host_is_tight(struct hardware *hardware)
{
    g_autoptr(drive_handle) drive = any_local_drive(hardware);
    return drive && drive_space_is_tight(drive);
}
