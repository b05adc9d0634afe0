/* Injecting faults into drives, and the array's answer to stalls and errors. */
#include "array/hardware/drives.h"

#include "array/hardware/internal.h"
#include "drive/overwrite.h"

static bool find_victim(struct group *group, uint32_t position, struct fault_spec *spec,
                        GError **error)
{
    const int result =
        group ? group_find_stored(group, position, spec->seed, &spec->bytes.start) : -ENODATA;
    spec->bytes.end = spec->bytes.start + SECTOR_BYTES;
    return result == 0 ||
           FAIL(error, ENODATA,
                "it holds no data to corrupt; write some and 'cache flush', or give offset=");
}

static bool flip_bits(struct drive *drive, struct group *group, const struct fault_spec *spec,
                      uint64_t *flipped, GError **error)
{
    if (group)
        group_stop_io(group);
    const int result = drive_corrupt(drive, spec, flipped);
    if (group)
        group_resume_io(group);
    return result == 0 || FAIL_HOST(error, result, "cannot write to it");
}

static bool corrupt(struct hardware *hardware, const struct disk *disk, struct fault_spec *spec,
                    uint64_t *flipped, GError **error)
{
    if (!drive_is_online(disk->handle))
        return FAIL(error, EIO,
                    "it is not working, so nothing can be written to it; heal it first");
    g_autoptr(config_ptr) config = config_current(hardware->env->store);
    g_autoptr(drive_handle) drive = drive_ref(disk->handle);
    uint32_t position = 0;
    const struct group_config *owner = config_user_of(config, disk->serial, &position);
    const uint64_t id = owner ? owner->spec.id : NOTHING_BUSY;
    struct group *group = owner ? hardware->groups.find(hardware->groups.context, id) : NULL;
    const bool is_member = owner && owner->membership.serials[position] == disk->serial;
    begin_io(hardware->env, id);
    const bool done = (spec->bytes.end != UINT64_MAX ||
                       find_victim(is_member ? group : NULL, position, spec, error)) &&
                      flip_bits(drive, group, spec, flipped, error);
    end_io(hardware->env, id);
    return done;
}

/* A full host disk only delays the saving. */
static bool add_fault(struct hardware *hardware, const struct disk *disk, struct fault_spec *spec,
                      GError **error)
{
    if (spec->kind == FAULT_MEDIA && spec->error != 0)
        return FAIL(error, EINVAL, "a bad sector has no errno=; use an error fault");
    if (spec->kind == FAULT_SLOW && spec->delay_ms == 0)
        spec->delay_ms = DEFAULT_SLOW_MS;
    struct faults *faults = health_faults(disk->health);
    if (!faults_add(faults, spec))
        return FAIL(error, ENOSPC, "it has %u faults already; heal it first", MAX_FAULTS);
    if (inventory_save_unless_full(hardware->inventory, hardware->env->host, error))
        return true;
    faults_remove_newest(faults);
    return false;
}

static bool inject(struct hardware *hardware, uint32_t slot, struct fault_spec *spec,
                   uint64_t *flipped, GError **error)
{
    const struct disk *disk = occupant_of(hardware, slot, error);
    if (!disk)
        return false;
    const uint64_t serial = disk->serial;
    const struct drive_label label = {.size_bytes = disk->size_bytes, .holds_map = true};
    if ((disk->foreign && !FAIL(error, EMEDIUMTYPE, "it is foreign, and is left untouched")) ||
        !fault_check(spec, label_image_bytes(&label), error) ||
        !(spec->kind == FAULT_CORRUPT ? corrupt(hardware, disk, spec, flipped, error)
                                      : add_fault(hardware, disk, spec, error))) {
        g_prefix_error(error, "drive %s: ", slot_text(slot).text);
        return false;
    }
    g_autoptr(GString) what = g_string_new(NULL);
    fault_describe(spec, what);
    events_add(hardware->env->events, EVENT_INFO, "drive", slot_text(slot).text,
               "fault %s (serial %s)", what->str, serial_text(serial).text);
    return true;
}

bool hardware_fault_drive(struct hardware *hardware, uint32_t slot, struct fault_spec *spec,
                          uint64_t *flipped, GError **error)
{
    return (spec->kind == FAULT_CORRUPT ? command_begin_on_drive(hardware, slot, error)
                                        : command_begin(hardware->env, error)) &&
           command_end(hardware->env, inject(hardware, slot, spec, flipped, error));
}

void hardware_drive_faults(struct hardware *hardware, uint64_t serial, GString *out)
{
    LOCK_SCOPE(&hardware->env->mutex);
    const struct disk *disk = inventory_find(hardware->inventory, serial);
    if (disk)
        faults_list(health_faults(disk->health), out);
}

void hardware_set_hurried(struct hardware *hardware, bool hurried)
{
    LOCK_SCOPE(&hardware->env->mutex);
    hardware->drive_owner.hurried = hurried;
    for (guint i = 0; i < hardware->inventory->disks->len; i++)
        faults_hurry(health_faults(inventory_at(hardware->inventory, i)->health), hurried);
}

/* Returns when it has to be looked at again. */
static uint64_t review_stalls(struct hardware *hardware, struct disk *disk, uint64_t now_ms)
{
    struct faults *faults = health_faults(disk->health);
    const uint64_t limit_ms = hardware->drive_owner.timeout_ms;
    struct stall_times times = {CLOCK_NEVER, CLOCK_NEVER};
    if (faults_can_stall(faults))
        times = faults_review_stalls(faults, disk->handle != NULL, now_ms, limit_ms);
    uint64_t due_ms = times.since_ms == CLOCK_NEVER ? CLOCK_NEVER : times.since_ms + limit_ms;
    if (due_ms <= now_ms) {
        g_autofree char *problem =
            g_strdup_printf("it stalled for %s", duration_text(limit_ms).text);
        drive_count_errors(disk->handle, 1);
        disk_announce(hardware, disk, EVENT_ALERT, ALERT_DRIVE_OFFLINE, problem);
        disk_unplug(hardware, disk, problem);
        times = faults_review_stalls(faults, false, now_ms, limit_ms);
        due_ms = CLOCK_NEVER;
    }
    LOCK_SCOPE(&hardware->env->mutex);
    disk->stall_due_ms = due_ms;
    return MIN(due_ms, times.next_end_ms);
}

static void review_errors(struct hardware *hardware, struct disk *disk)
{
    const struct error_record record = health_record(disk->health);
    const bool falls_ill = record.failing && !disk->failing;
    if (falls_ill || (record.errors > disk->errors_announced && !record.failing)) {
        g_autofree char *what =
            g_strdup_printf("has %u error%s%s", record.errors, record.errors == 1 ? "" : "s",
                            falls_ill ? ", and is ailing" : "");
        disk_announce(hardware, disk, falls_ill ? EVENT_ALERT : EVENT_INFO, ALERT_DRIVE_FAILING,
                      what);
    }
    mutex_lock(&hardware->env->mutex);
    disk->errors_announced = record.errors;
    disk->failing = record.failing;
    mutex_unlock(&hardware->env->mutex);
    /* Before a copy can begin: only this file says that its source is not to be used again. */
    if (falls_ill)
        (void)inventory_save(hardware->inventory, hardware->env->host, NULL);
}

void hardware_review_faults(struct hardware *hardware, uint64_t now_ms)
{
    uint64_t next_ms = CLOCK_NEVER;
    for (guint i = 0; i < hardware->inventory->disks->len; i++) {
        struct disk *disk = inventory_at(hardware->inventory, i);
        if (disk->handle && !drive_is_online(disk->handle)) {
            disk_announce(hardware, disk, EVENT_ALERT, ALERT_DRIVE_OFFLINE,
                          drive_trouble(disk->handle));
            disk_unplug(hardware, disk, drive_trouble(disk->handle));
        }
        const uint64_t due_ms = review_stalls(hardware, disk, now_ms);
        next_ms = MIN(next_ms, due_ms);
        review_errors(hardware, disk);
    }
    clock_timer_set(hardware->stall_timer, next_ms);
}
