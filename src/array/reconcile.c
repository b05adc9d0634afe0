/* Working out, from which drives are there now, what the array has to do. */
#include "array/internal.h"

#include "array/sparing.h"

static void follow_power(struct array *array, struct disk *disk)
{
    const bool dark = array_is_dark(array) || inventory_zone_is_off(array->inventory, disk);
    const bool asleep = dark && (disk->handle || disk->asleep);
    if (dark)
        disk_unplug(array, disk, NULL);
    else if (disk->asleep)
        disk_wake(array, disk);
    LOCK_SCOPE(&array->mutex);
    disk->asleep = asleep;
}

static void review_disks(struct array *array, uint64_t now_ms)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    for (guint i = array->inventory->disks->len; i-- > 0;) {
        struct disk *disk = inventory_at(array->inventory, i);
        if (disk->handle && !drive_is_online(disk->handle)) {
            g_autofree char *problem = g_strdup_printf("the host failed its I/O: %s",
                                                       g_strerror(drive_host_error(disk->handle)));
            disk_event(array, disk, EVENT_ALERT, problem);
            disk_unplug(array, disk, problem);
        }
        follow_power(array, disk);
        LOCK_SCOPE(&array->mutex);
        if (disk->place == DISK_MISSING && !disk_is_needed(config, disk)) {
            inventory_remove(array->inventory, disk);
        } else if ((disk->handle != NULL) != (disk->away_since_ms == CLOCK_NEVER)) {
            disk->away_since_ms = disk->handle ? CLOCK_NEVER : now_ms;
            array->inventory->unsaved = true;
        }
    }
}

static struct disk *member_disk(const struct array *array, const struct group_config *group,
                                uint32_t position)
{
    return inventory_find(array->inventory, group->membership.serials[position]);
}

static void attach_members(struct array *array, const struct group_config *config,
                           struct live_group *live)
{
    struct drive *drives[MAX_MEMBERS] = {NULL};
    for (uint32_t i = 0; i < config->spec.members; i++)
        drives[i] = member_disk(array, config, i)->handle;
    if (group_has_news(live->group, drives)) {
        g_autoptr(GPtrArray) held = g_ptr_array_new_with_free_func((GDestroyNotify)drive_unref);
        for (uint32_t i = 0; i < config->spec.members; i++) {
            if (drives[i])
                g_ptr_array_add(held, drive_ref(drives[i]));
        }
        group_occupy(array, live);
        group_attach(live->group, drives);
        group_vacate(array, live);
    }

    struct group_status status;
    group_status(live->group, &status);
    if (live->was_faulted && status.state != GROUP_FAULTED)
        live->recovered_ms = clock_now_ms(array->clock);
    live->was_faulted = status.state == GROUP_FAULTED;
}

static struct disk *choose_spare(struct array *array, const struct group_config *group,
                                 const struct disk *lost)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    g_autoptr(GArray) candidates = spare_candidates(array, config);
    const struct spare_profile need = {lost->slot, group->type, group->spec.member_bytes};
    const struct spare_profile *best =
        spare_choose(&need, (const void *)candidates->data, candidates->len);
    return best ? inventory_occupant(array->inventory, best->slot) : NULL;
}

/* False if there is no drive to take. A group that refuses one reports its own reason. */
static bool spare_member(struct array *array, const struct group_config *config,
                         struct live_group *live, uint32_t position)
{
    const struct disk *lost = member_disk(array, config, position);
    const struct disk *spare = choose_spare(array, config, lost);
    if (!spare) {
        if (!has_bit(live->unspared, position))
            events_add(array->events, EVENT_ALERT, "group", config->spec.name,
                       "has no spare for drive %s: add a %s drive of at least %s",
                       slot_text(lost->slot).text, drive_type_names[config->type],
                       size_text(config->spec.member_bytes).text);
        return false;
    }
    const uint64_t serial = spare->serial;
    const uint32_t spare_slot = spare->slot;
    const uint32_t lost_slot = lost->slot;
    g_autoptr(drive_handle) handle = drive_ref(spare->handle);
    reserve_drives(array, &serial, 1, true);
    group_occupy(array, live);
    const int result = group_take_spare(live->group, position, handle);
    group_vacate(array, live);
    reserve_drives(array, &serial, 1, false);
    if (result == 0)
        events_add(array->events, EVENT_INFO, "group", config->spec.name,
                   "takes spare %s in place of drive %s", slot_text(spare_slot).text,
                   slot_text(lost_slot).text);
    return true;
}

/* The delay starts again when a faulted group comes back: its other drives may be on their way. */
static void spare_members(struct array *array, const struct group_config *config,
                          struct live_group *live, uint64_t delay_ms, uint64_t now_ms)
{
    uint64_t next_due_ms = CLOCK_NEVER;
    uint32_t unspared = 0;
    for (uint32_t i = 0; i < config->spec.members && !live->was_faulted; i++) {
        const struct disk *disk = member_disk(array, config, i);
        /* One that has left while the lock was let go has a reconcile of its own coming. */
        if (disk->handle || disk->away_since_ms == CLOCK_NEVER)
            continue;
        const uint64_t due_ms = MAX(disk->away_since_ms, live->recovered_ms) + delay_ms;
        if (due_ms > now_ms)
            next_due_ms = MIN(next_due_ms, due_ms);
        else if (!spare_member(array, config, live, i))
            unspared |= bit(i);
    }
    LOCK_SCOPE(&array->mutex);
    live->spare_due_ms = next_due_ms;
    live->unspared = unspared;
}

static void ensure_jobs(struct array *array, const char *name, struct group *group)
{
    struct group_status status;
    group_status(group, &status);
    if (!status.assembled)
        return;
    if (group_rebuild_job.outlook(group).state != JOB_DONE)
        jobs_ensure(array->jobs, &group_rebuild_job, name, group);
    if (status.verifying)
        jobs_ensure(array->jobs, &group_verify_job, name, group);
    jobs_close_unclaimed(array->jobs, name, JOB_DONE);
}

static void reconcile_group(struct array *array, uint64_t id)
{
    struct live_group *live = group_await_briefly(array, id);
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct group_config *group = config_group_by_id(config, id);
    if (!live || !group)
        return;
    group_set_pace(live->group, group->rate, group->hold_percent);
    attach_members(array, group, live);
    spare_members(array, group, live, config->spare_delay_ms, clock_now_ms(array->clock));
    ensure_jobs(array, group->spec.name, live->group);
}

/* An occupied group is left out, or the timer would fire for it again and again. */
static void set_sparing_timer(struct array *array)
{
    uint64_t next_due_ms = CLOCK_NEVER;
    GHashTableIter iterator;
    gpointer value;
    g_hash_table_iter_init(&iterator, array->groups);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        const struct live_group *live = value;
        if (live->occupied_since_us == 0)
            next_due_ms = MIN(next_due_ms, live->spare_due_ms);
    }
    clock_timer_set(array->sparing_timer, next_due_ms);
}

void array_reconcile(struct array *array)
{
    review_power(array);
    review_disks(array, clock_now_ms(array->clock));
    detach_unplugged(array);
    config_store_heal(array->store);

    g_autoptr(config_ptr) config = config_current(array->store);
    for (guint i = 0; i < config->groups->len; i++)
        reconcile_group(array, config_group(config, i)->spec.id);
    review_cache(array);
    set_sparing_timer(array);
    jobs_run(array->jobs);
    state_store(array);
    monitor_notify_watcher(array->monitor);
}
