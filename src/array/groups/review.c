/* Keeping each group in step with its drives: members that rejoin, spares and jobs. */
#include "array/groups/internal.h"

#include "array/hardware/enclosures.h"

static struct drive *handle_of(const struct group_table *table, uint64_t serial)
{
    const struct disk *disk = hardware_find(table->hardware, serial);
    return disk ? disk->handle : NULL;
}

static struct group_drives drives_of(const struct group_table *table,
                                     const struct group_config *config)
{
    struct group_drives drives = {0};
    for (uint32_t i = 0; i < config->spec.members; i++) {
        drives.members[i] = handle_of(table, config->membership.serials[i]);
        drives.targets[i] = handle_of(table, config->membership.targets[i]);
    }
    return drives;
}

static void attach_members(struct group_table *table, const struct group_config *config,
                           struct live_group *live)
{
    const struct group_drives drives = drives_of(table, config);
    if (group_has_news(live->group, &drives)) {
        g_autoptr(GPtrArray) held = g_ptr_array_new_with_free_func((GDestroyNotify)drive_unref);
        for (uint32_t i = 0; i < config->spec.members; i++) {
            if (drives.members[i])
                g_ptr_array_add(held, drive_ref(drives.members[i]));
            if (drives.targets[i])
                g_ptr_array_add(held, drive_ref(drives.targets[i]));
        }
        group_mark_busy(table, live);
        group_attach(live->group, &drives);
        group_clear_busy(table, live);
    }

    struct group_status status;
    group_status(live->group, &status);
    if (live->was_faulted && status.state != GROUP_FAULTED)
        live->recovered_ms = clock_now_ms(table->env->clock);
    live->was_faulted = status.state == GROUP_FAULTED;
}

static void ensure_jobs(struct group_table *table, const char *name, struct group *group)
{
    struct group_status status;
    group_status(group, &status);
    if (!status.assembled)
        return;
    if (group_rebuild_job.outlook(group).state != JOB_DONE)
        jobs_keep(table->env->jobs, &group_rebuild_job, name, 0, group);
    if (status.verifying)
        jobs_keep(table->env->jobs, &group_verify_job, name, 0, group);
    FOR_EACH_BIT (i, status.copying)
        jobs_keep(table->env->jobs, &group_copy_job, name, i, group_copy_subject(group, i));
    close_unclaimed_jobs(table, name, JOB_DONE);
}

/* A busy group is left out, or the timer would fire for it again and again. */
void groups_set_sparing_timer(struct group_table *table)
{
    uint64_t next_due_ms = table->vault_due_ms;
    GHashTableIter iterator;
    gpointer value;
    g_hash_table_iter_init(&iterator, table->by_id);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        const struct live_group *live = value;
        if (!is_busy(table->env, live->id))
            next_due_ms = MIN(next_due_ms, live->spare_due_ms);
    }
    clock_timer_set(table->sparing_timer, next_due_ms);
}

static void tell_cache_of_pairs(const struct group_table *table, const struct live_group *live)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct group_config *group = config_group_by_id(config, live->id);
    uint32_t pairs[MAX_MEMBERS];
    for (uint32_t i = 0; i < group->spec.members; i++) {
        const struct disk *disk = hardware_find(table->hardware, group->membership.serials[i]);
        pairs[i] = hardware_slot_pair(table->hardware, disk ? disk->slot : NO_SLOT);
    }
    cache_volume_set_pairs(live->volume, pairs, group->spec.members);
}

static void tend_group(struct group_table *table, struct live_group *live)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct group_config *group = config_group_by_id(config, live->id);
    group_set_pace(live->group, group->rate, group->hold_percent);
    attach_members(table, group, live);
    /* Also first, so that a job from before the start sees how its copy ends. */
    ensure_jobs(table, group->spec.name, live->group);
    replace_members(table, live);
    tell_cache_of_pairs(table, live);
    ensure_jobs(table, group->spec.name, live->group);
}

struct async_reconcile {
    struct work work;
    struct group_table *table;
    struct live_group *live;
};

static void reconcile_async(struct work *work)
{
    g_autofree struct async_reconcile *task = (struct async_reconcile *)work;
    struct group_table *table = task->table;
    lock_order_taken(RANK_BUSY);
    group_clear_busy(table, task->live);
    tend_group(table, task->live);
    table->listener.reviewed(table->listener.context);
    groups_set_sparing_timer(table);
    jobs_run(table->env->jobs);
    task->live->reconciling_async = false;
    table->async_reconciles--;
    commands_wake(table->env);
    mutex_unlock(&table->env->command_lock);
}

static bool may_need_io(const struct group_table *table, const struct group_config *group,
                        struct live_group *live)
{
    for (uint32_t i = 0; i < group->spec.members; i++) {
        const struct disk *member = hardware_find(table->hardware, group->membership.serials[i]);
        if (!member->handle || member->failing || group->membership.targets[i] != 0 ||
            group->homes[i] != NO_SLOT)
            return true;
    }
    const struct group_drives drives = drives_of(table, group);
    return group_has_news(live->group, &drives);
}

/*
 * An injected stall ends by the array clock or by a command, and this thread may be the one that
 * has to get there. So a group's I/O is done on another, and left to it if a fault may be at work.
 */
static void reconcile_group(struct group_table *table, uint64_t id)
{
    struct live_group *live = await_briefly(table->env, id) ? live_group_of(table, id) : NULL;
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct group_config *group = config_group_by_id(config, id);
    if (!live || !group)
        return;
    if (hardware_is_hurried(table->hardware) || !may_need_io(table, group, live)) {
        tend_group(table, live);
        return;
    }
    struct async_reconcile *task = g_new(struct async_reconcile, 1);
    *task = (struct async_reconcile){{.run = reconcile_async}, table, live};
    mark_busy(table->env, id);
    lock_order_released(RANK_BUSY); /* the task has it from here on */
    live->reconciling_async = true;
    table->async_reconciles++;
    workers_push(table->async_reconcilers, &task->work);
    while ((live = live_group_of(table, id)) && live->reconciling_async) {
        if (!commands_wait_until(table->env, g_get_monotonic_time() + BRIEFLY_US) &&
            hardware_has_faults(table->hardware)) {
            monitor_ask_reconcile(table->env);
            return;
        }
    }
}

/* By an injected fault, or on whatever storage a linked image is. */
static bool may_stall(const struct group_table *table)
{
    bool linked = false;
    for (guint i = 0; i < hardware_disk_count(table->hardware); i++)
        linked = linked || hardware_disk(table->hardware, i)->link_target;
    return linked || hardware_has_faults(table->hardware);
}

/*
 * A command that brings drives back, such as `power on`, returns once their groups use them. So it
 * must not pass over a group that another thread is reconciling, however slow the host is.
 */
static void await_reconcile(struct group_table *table, uint64_t id)
{
    const struct live_group *live;
    while ((live = live_group_of(table, id)) && live->reconciling_async && !may_stall(table))
        (void)commands_wait_until(table->env, g_get_monotonic_time() + BRIEFLY_US);
}

/* The power may come on while the lock is let go, and what follows would find groups still dark. */
void groups_review(struct group_table *table)
{
    uint64_t woken = hardware_drives_woken(table->hardware);
    const bool brings_drives = woken != table->drives_woken;
    table->drives_woken = woken;
    do {
        woken = hardware_drives_woken(table->hardware);
        g_autoptr(config_ptr) config = config_current(table->env->store);
        for (guint i = 0; i < config->groups->len; i++) {
            if (brings_drives)
                await_reconcile(table, config_group(config, i)->spec.id);
            reconcile_group(table, config_group(config, i)->spec.id);
        }
    } while (woken != hardware_drives_woken(table->hardware));
}
