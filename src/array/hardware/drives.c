/* Pulling, inserting, moving, failing and healing drives. */
#include "array/hardware/drives.h"

#include "array/hardware/internal.h"

/* Takes `path`. */
static bool relocate(struct hardware *hardware, struct disk *disk, enum disk_place place,
                     uint32_t slot, char *path, GError **error)
{
    const int result = host_move(hardware->env->host, disk->path, path);
    if (result < 0) {
        error_set_host(error, result, "cannot move %s/%s to %s", hardware->env->host->directory,
                       disk->path, path);
        g_free(path);
        return false;
    }
    LOCK_SCOPE(&hardware->env->mutex);
    inventory_place(hardware->inventory, disk, place, slot, path);
    inventory_index(hardware->inventory);
    return true;
}

/* A drive whose image has been deleted only leaves its slot, and there is nothing to bring back. */
bool disk_shelve(struct hardware *hardware, struct disk *disk, GError **error)
{
    struct host *host = hardware->env->host;
    g_autofree char *link = host->engine->read_link(host, disk->path);
    struct image_survey survey;
    if (link || image_survey(host, disk->path, &survey) != -ENOENT)
        return relocate(hardware, disk, DISK_ON_SHELF, disk->slot, shelf_image_path(disk->serial),
                        error);
    disk_unplug(hardware, disk, "its image is missing");
    LOCK_SCOPE(&hardware->env->mutex);
    inventory_place(hardware->inventory, disk, DISK_MISSING, disk->slot, NULL);
    inventory_index(hardware->inventory);
    return true;
}

bool disk_unshelve(struct hardware *hardware, struct disk *disk, uint32_t slot, GError **error)
{
    return disk->place == DISK_MISSING ||
           relocate(hardware, disk, DISK_IN_SLOT, slot, slot_image_path(slot), error);
}

/* NULL unless every slot has a drive. */
static GPtrArray *occupants_of(struct hardware *hardware, struct slot_list slots, GError **error)
{
    g_autoptr(GPtrArray) disks = g_ptr_array_new();
    for (uint32_t i = 0; i < slots.count; i++) {
        struct disk *disk = occupant_of(hardware, slots.slots[i], error);
        if (!disk)
            return NULL;
        g_ptr_array_add(disks, disk);
    }
    return g_steal_pointer(&disks);
}

static bool pull(struct hardware *hardware, struct slot_list slots, GError **error)
{
    g_autoptr(GPtrArray) disks = occupants_of(hardware, slots, error);
    if (!disks)
        return false;
    for (guint i = 0; i < disks->len; i++) {
        if (disk_shelve(hardware, disks->pdata[i], error))
            continue;
        while (i-- > 0)
            (void)disk_unshelve(hardware, disks->pdata[i], slots.slots[i], NULL);
        return false;
    }
    for (guint i = 0; i < disks->len; i++) {
        disk_event(hardware, disks->pdata[i], EVENT_INFO, "pulled");
        disk_unplug(hardware, disks->pdata[i], NULL);
    }
    return true;
}

bool hardware_pull_drives(struct hardware *hardware, struct slot_list slots, GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, pull(hardware, slots, error));
}

static void drop_handle(gpointer handle)
{
    if (handle)
        drive_unref(handle);
}

static bool should_work(const struct disk *disk, bool healed)
{
    return !disk->handle && !disk->foreign && (healed || !disk->failed);
}

/* A handle for each drive that needs one and NULL for the others; or NULL if one cannot be had. */
static GPtrArray *open_all(struct hardware *hardware, const GPtrArray *disks, bool healed,
                           GError **error)
{
    g_autoptr(GPtrArray) handles = g_ptr_array_new_with_free_func(drop_handle);
    for (guint i = 0; i < disks->len; i++) {
        struct drive *handle = NULL;
        g_autoptr(GError) failure = NULL;
        if (should_work(disks->pdata[i], healed))
            handle = disk_open(hardware, disks->pdata[i], healed, &failure);
        /* One that is cut short can be inserted, to be healed or to wait for its group. */
        if (failure && (healed || failure->code != ENODATA)) {
            g_propagate_error(error, g_steal_pointer(&failure));
            return NULL;
        }
        if (failure)
            disk_unplug(hardware, disks->pdata[i], failure->message);
        g_ptr_array_add(handles, handle);
    }
    return g_steal_pointer(&handles);
}

static struct disk *last_pulled_from(const struct inventory *inventory, uint32_t slot)
{
    struct disk *last = NULL;
    for (guint i = 0; i < inventory->disks->len; i++) {
        struct disk *disk = inventory_at(inventory, i);
        if (disk->place == DISK_ON_SHELF && disk->slot == slot &&
            (!last || disk->pull_order > last->pull_order))
            last = disk;
    }
    return last;
}

static struct disk *from_shelf(struct hardware *hardware, uint32_t from, uint64_t serial,
                               GError **error)
{
    struct disk *disk = serial != 0 ? inventory_find(hardware->inventory, serial)
                                    : last_pulled_from(hardware->inventory, from);
    if (disk && disk->place == DISK_ON_SHELF)
        return disk;
    if (serial != 0)
        error_set(error, ENOENT, "drive %s is not on the shelf; see %s/" SHELF_DIRECTORY,
                  serial_text(serial).text, hardware->env->host->directory);
    else
        error_set(
            error, ENOENT,
            "no drive has been pulled from slot %s; give from= or serial=, or use 'drive add'",
            slot_text(from).text);
    return NULL;
}

static bool insert(struct hardware *hardware, struct slot_list slots, uint32_t from,
                   uint64_t serial, GError **error)
{
    if (slots.count > 1 && (from != NO_SLOT || serial != 0))
        return FAIL(error, EINVAL, "from= and serial= name one drive, so give one slot");
    g_autoptr(GPtrArray) disks = g_ptr_array_new();
    for (uint32_t i = 0; i < slots.count; i++) {
        if (!slot_is_vacant(hardware, slots.slots[i], error))
            return false;
        struct disk *disk =
            from_shelf(hardware, from != NO_SLOT ? from : slots.slots[i], serial, error);
        if (!disk)
            return false;
        g_ptr_array_add(disks, disk);
    }
    g_autoptr(GPtrArray) handles = open_all(hardware, disks, false, error);
    if (!handles)
        return false;

    for (guint i = 0; i < disks->len; i++) {
        if (disk_unshelve(hardware, disks->pdata[i], slots.slots[i], error))
            continue;
        while (i-- > 0)
            (void)disk_shelve(hardware, disks->pdata[i], NULL);
        return false;
    }
    for (guint i = 0; i < disks->len; i++) {
        struct disk *disk = disks->pdata[i];
        disk_event(hardware, disk, EVENT_INFO, "inserted");
        if (handles->pdata[i])
            disk_plug(hardware, disk, g_steal_pointer(&handles->pdata[i]));
        else if (disk->cut_short && disk->problem)
            disk_announce(hardware, disk, EVENT_ALERT, ALERT_DRIVE_OFFLINE, disk->problem);
    }
    return true;
}

bool hardware_insert_drives(struct hardware *hardware, struct slot_list slots, uint32_t from,
                            uint64_t serial, GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, insert(hardware, slots, from, serial, error));
}

/* The move takes no time, so the drive keeps its handle and misses nothing. */
static bool move(struct hardware *hardware, uint32_t slot, uint32_t to, GError **error)
{
    struct disk *disk = occupant_of(hardware, slot, error);
    if (!disk || !slot_is_vacant(hardware, to, error) || !disk_unshelve(hardware, disk, to, error))
        return false;
    g_autofree char *what = g_strdup_printf("moved from slot %s", slot_text(slot).text);
    disk_event(hardware, disk, EVENT_INFO, what);
    return true;
}

bool hardware_move_drive(struct hardware *hardware, uint32_t slot, uint32_t to, GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, move(hardware, slot, to, error));
}

static void toggle_failed(struct hardware *hardware, const GPtrArray *disks)
{
    LOCK_SCOPE(&hardware->env->mutex);
    for (guint i = 0; i < disks->len; i++) {
        struct disk *disk = disks->pdata[i];
        disk->failed = !disk->failed;
    }
}

/*
 * Only the hardware file says that a drive has failed, so here it has to be saved. A full host disk
 * only delays that: healing may be the one way to reach the LUNs that fill it.
 */
static bool record_failed(struct hardware *hardware, const GPtrArray *disks, bool failed,
                          GError **error)
{
    g_autoptr(GPtrArray) changing = g_ptr_array_new();
    for (guint i = 0; i < disks->len; i++) {
        if (((struct disk *)disks->pdata[i])->failed != failed)
            g_ptr_array_add(changing, disks->pdata[i]);
    }
    toggle_failed(hardware, changing);
    if (changing->len > 0 &&
        !inventory_save_unless_full(hardware->inventory, hardware->env->host, error)) {
        toggle_failed(hardware, changing);
        return false;
    }
    /* Whatever made it slow may have been mended, and no I/O need come to show that. */
    for (guint i = 0; i < disks->len; i++)
        hardware_set_slowness(hardware, ((struct disk *)disks->pdata[i])->serial,
                              (struct slowness){0});
    for (guint i = 0; i < changing->len; i++)
        disk_announce(hardware, changing->pdata[i], failed ? EVENT_ALERT : EVENT_INFO,
                      ALERT_DRIVE_FAILED, failed ? "failed" : "healed");
    return true;
}

static bool fail(struct hardware *hardware, struct slot_list slots, GError **error)
{
    g_autoptr(GPtrArray) disks = occupants_of(hardware, slots, error);
    if (!disks || !record_failed(hardware, disks, true, error))
        return false;
    for (guint i = 0; i < disks->len; i++)
        disk_unplug(hardware, disks->pdata[i], NULL);
    return true;
}

bool hardware_fail_drives(struct hardware *hardware, struct slot_list slots, GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, fail(hardware, slots, error));
}

static bool heal(struct hardware *hardware, struct slot_list slots, GError **error)
{
    /* A drive that the host has only just taken offline has to be seen to be so. */
    commands_reconcile(hardware->env);
    g_autoptr(GPtrArray) disks = occupants_of(hardware, slots, error);
    g_autoptr(GPtrArray) handles = disks ? open_all(hardware, disks, true, error) : NULL;
    if (!handles || !record_failed(hardware, disks, false, error))
        return false;
    bool cleared = false;
    for (guint i = 0; i < disks->len; i++) {
        struct disk *disk = disks->pdata[i];
        if (faults_clear(health_faults(disk->health))) {
            cleared = hardware->inventory->unsaved = true;
            disk_event(hardware, disk, EVENT_INFO, "has no faults any more");
        }
        if (!handles->pdata[i])
            continue;
        if (disk->problem)
            disk_event(hardware, disk, EVENT_INFO, "online again");
        disk_plug(hardware, disk, g_steal_pointer(&handles->pdata[i]));
    }
    /* What has been let out of a stall cannot be put back. */
    if (!cleared || inventory_save_unless_full(hardware->inventory, hardware->env->host, error))
        return true;
    g_prefix_error(error, "the faults are gone, but may be back after a restart: ");
    return false;
}

bool hardware_heal_drives(struct hardware *hardware, struct slot_list slots, GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, heal(hardware, slots, error));
}
