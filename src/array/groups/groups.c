/* Commands on RAID groups. */
#include "array/groups/groups.h"

#include "array/groups/internal.h"
#include "base/checksum.h"

#include <inttypes.h>

static void reserve_group(struct group_table *table, const struct group_config *group,
                          bool reserved)
{
    hardware_reserve_drives(table->hardware, group->membership.serials, group->spec.members,
                            reserved);
    hardware_reserve_drives(table->hardware, group->membership.targets, group->spec.members,
                            reserved);
}

void group_remove(struct group_table *table, const struct group_config *group)
{
    struct live_group *live = live_group_of(table, group->spec.id);
    mutex_lock(&table->env->mutex);
    g_hash_table_steal(table->by_id, &live->id);
    mutex_unlock(&table->env->mutex);
    group_mark_busy(table, live);
    group_discard(live->group);
    group_clear_busy(table, live);
    reserve_group(table, group, false);
    config_store_forget_group(table->env->store, live->id);
    live_group_free(live);
}

void close_unclaimed_jobs(struct group_table *table, const char *group, enum job_state state)
{
    jobs_close_unclaimed(table->env->jobs, group_rebuild_job.kind, group, state);
    jobs_close_unclaimed(table->env->jobs, group_verify_job.kind, group, state);
    jobs_close_unclaimed(table->env->jobs, group_copy_job.kind, group, state);
}

void group_retire(struct group_table *table, const struct group_config *group)
{
    close_unclaimed_jobs(table, group->spec.name, JOB_CANCELLED);
    events_add(table->env->events, EVENT_INFO, "group", group->spec.name, "destroyed");
    reserve_group(table, group, true);
}

const struct group_config *need_group(const struct config *config, const char *name, GError **error)
{
    const struct group_config *group = config_find_group(config, name);
    if (!group)
        error_set(error, ENOENT, "there is no group %s; see 'group list'", name);
    return group;
}

static bool choose_members(struct group_table *table, struct slot_list slots,
                           struct group_config *group, struct drive *drives[MAX_MEMBERS],
                           GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    group->spec.member_bytes = DRIVE_MAX_BYTES;
    for (uint32_t i = 0; i < slots.count; i++) {
        const struct disk *disk = usable_disk_at(table->hardware, config, slots.slots[i], error);
        if (!disk)
            return false;
        drives[i] = disk->handle;
        group->homes[i] = NO_SLOT;
        const struct drive_label *label = drive_label(drives[i]);
        if (i > 0 && label->type != group->type)
            return FAIL(error, EINVAL, "a group cannot mix drive types: %s is %s but %s is %s",
                        slot_text(slots.slots[0]).text, drive_type_names[group->type],
                        slot_text(slots.slots[i]).text, drive_type_names[label->type]);
        group->type = label->type;
        group->membership.serials[i] = label->serial;
        group->spec.member_bytes = MIN(group->spec.member_bytes, label_user_bytes(label));
    }
    return true;
}

static bool name_is_free(struct group_table *table, const char *name, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    return !config_find_group(config, name) || FAIL(error, EEXIST, "group %s exists already", name);
}

bool new_group_begin(struct group_table *table, struct new_group *group, const char *name,
                     enum raid_level level, struct slot_list slots, GError **error)
{
    *group =
        (struct new_group){.config = {
                               .spec = {.id = random_id(), .level = level, .members = slots.count},
                               .rate = RATE_HIGH,
                               .hold_percent = NO_HOLD,
                           }};
    group->config.mark.client_id = group->config.spec.id;
    g_strlcpy(group->config.spec.name, name, sizeof group->config.spec.name);
    if (!choose_members(table, slots, &group->config, group->drives, error) ||
        !config_store_is_writable(table->env->store, error))
        return false;
    for (uint32_t i = 0; i < slots.count; i++)
        drive_ref(group->drives[i]);
    reserve_group(table, &group->config, true);
    return true;
}

/* The members are written first; until the configuration names the group they are still unbound. */
bool new_group_format(struct group_table *table, struct new_group *group, GError **error)
{
    struct live_group *live = live_group_add(table, &group->config);
    group->group = live->group;
    group_mark_busy(table, live);
    const int result = group_format(group->group, group->drives);
    group_clear_busy(table, live);
    return result == 0 ||
           FAIL_HOST(error, result, "cannot write group %s to its drives", group->config.spec.name);
}

bool new_groups_have_free_names(struct group_table *table, const GArray *groups, GError **error)
{
    bool free = true;
    for (guint i = 0; i < groups->len && free; i++)
        free =
            name_is_free(table, g_array_index(groups, struct new_group, i).config.spec.name, error);
    return free;
}

void new_group_end(struct group_table *table, struct new_group *group, bool committed)
{
    const struct group_spec *spec = &group->config.spec;
    if (committed)
        events_add(table->env->events, EVENT_INFO, "group", spec->name,
                   "created: RAID %s on %u drives", raid_level_names[spec->level], spec->members);
    else if (group->group)
        group_remove(table, &group->config);
    reserve_group(table, &group->config, false);
    for (uint32_t i = 0; i < spec->members; i++)
        drive_unref(group->drives[i]);
}

static bool may_create(struct group_table *table, const char *name, enum raid_level level,
                       uint32_t members, GError **error)
{
    const char *counts = layout_check(level, members);
    return name_is_free(table, name, error) &&
           (!counts || FAIL(error, EINVAL, "level %s takes %s, not %u", raid_level_names[level],
                            counts, members));
}

static bool create(struct group_table *table, const char *name, enum raid_level level,
                   struct slot_list slots, GError **error)
{
    struct new_group group;
    if (!new_group_begin(table, &group, name, level, slots, error))
        return false;
    bool done = new_group_format(table, &group, error) && name_is_free(table, name, error);
    if (done) {
        struct config *draft = config_begin(table->env->store);
        g_array_append_val(draft->groups, group.config);
        done = config_commit(table->env->store, draft, error);
    }
    new_group_end(table, &group, done);
    return done;
}

bool groups_create(struct group_table *table, const char *name, enum raid_level level,
                   struct slot_list slots, GError **error)
{
    g_assert(name_is_valid(name));
    return command_begin(table->env, error) &&
           command_end(table->env, may_create(table, name, level, slots.count, error) &&
                                       create(table, name, level, slots, error));
}

bool groups_create_by_count(struct group_table *table, const char *name, enum raid_level level,
                            struct drive_request request, GError **error)
{
    g_assert(name_is_valid(name));
    if (!command_begin(table->env, error))
        return false;
    g_autoptr(GArray) slots =
        may_create(table, name, level, request.count, error)
            ? groups_choose_drives(table, request, level, request.count, error)
            : NULL;
    return command_end(table->env,
                       slots && create(table, name, level,
                                       (struct slot_list){(const void *)slots->data, slots->len},
                                       error));
}

/* No step may record a membership after the group has left the configuration. */
void group_quiesce(struct group_table *table, const struct group_config *group)
{
    mutex_lock(&table->env->mutex);
    struct live_group *live = live_group_of(table, group->spec.id);
    mutex_unlock(&table->env->mutex);
    jobs_abandon(table->env->jobs, live->group);
    for (uint32_t i = 0; i < group->spec.members; i++)
        jobs_abandon(table->env->jobs, group_copy_subject(live->group, i));
    group_close_to_holds(table, live, true);
}

void group_resume(struct group_table *table, const struct group_config *group)
{
    group_close_to_holds(table, live_group_of(table, group->spec.id), false);
}

static bool destroy(struct group_table *table, const char *name, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct group_config *group = need_group(config, name, error);
    if (!group)
        return false;
    const struct lun_config *tenant = config_tenant_of(config, group->spec.id);
    if (tenant)
        return FAIL(error, EBUSY, "group %s is in use by LUN %s; destroy its LUNs first", name,
                    tenant->name);
    if (group->is_pair)
        return FAIL(error, EBUSY, "group %s is a pair of FAST Cache; see 'fast-cache shrink'",
                    name);
    if (group->pool_id != 0)
        return FAIL(error, EBUSY, "group %s is private to pool %s, and goes only with that", name,
                    config_pool_by_id(config, group->pool_id)->name);
    if (!config_store_is_writable(table->env->store, error))
        return false;

    struct live_group *live = live_group_of(table, group->spec.id);
    group_mark_busy(table, live);
    group_quiesce(table, group);
    group_clear_busy(table, live);
    struct config *draft = config_begin(table->env->store);
    const struct group_config last = *config_find_group(draft, name);
    g_array_remove_index(draft->groups,
                         (guint)(config_find_group(draft, name) - config_group(draft, 0)));
    if (!config_commit(table->env->store, draft, error)) {
        group_close_to_holds(table, live, false);
        return false;
    }
    group_retire(table, &last);
    group_remove(table, &last);
    return true;
}

bool groups_destroy(struct group_table *table, const char *name, GError **error)
{
    return command_begin_on_group(table->env, name, error) &&
           command_end(table->env, destroy(table, name, error));
}

static struct live_group *need_live_group(struct group_table *table, const char *name,
                                          GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct group_config *group = need_group(config, name, error);
    return group ? live_group_of(table, group->spec.id) : NULL;
}

static bool verify(struct group_table *table, const char *name, uint64_t *job_id, GError **error)
{
    struct live_group *live = need_live_group(table, name, error);
    if (!live)
        return false;
    group_mark_busy(table, live);
    const int result = group_start_verify(live->group);
    group_clear_busy(table, live);
    if (result == -EIO)
        return FAIL(error, EIO, "group %s is faulted; return its drives first", name);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot verify group %s", name);
    *job_id = jobs_ensure(table->env->jobs, &group_verify_job, name, 0, live->group);
    return true;
}

bool groups_verify(struct group_table *table, const char *name, uint64_t *job_id, GError **error)
{
    return command_begin_on_group(table->env, name, error) &&
           command_end(table->env, verify(table, name, job_id, error));
}

static bool clear_report(struct group_table *table, const char *name, GError **error)
{
    struct live_group *live = need_live_group(table, name, error);
    if (!live)
        return false;
    group_mark_busy(table, live);
    const int result = group_clear_verify_report(live->group);
    group_clear_busy(table, live);
    if (result == -EIO)
        return FAIL(error, EIO, "group %s is faulted; return its drives first", name);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot clear the report of group %s", name);
    events_add(table->env->events, EVENT_INFO, "group", name, "has had its verify report cleared");
    return true;
}

bool groups_clear_report(struct group_table *table, const char *name, GError **error)
{
    return command_begin_on_group(table->env, name, error) &&
           command_end(table->env, clear_report(table, name, error));
}

static bool set_rate(struct group_table *table, const char *name, enum group_rate rate,
                     GError **error)
{
    if (!need_live_group(table, name, error))
        return false;
    struct config *draft = config_begin(table->env->store);
    config_find_group(draft, name)->rate = rate;
    return config_commit(table->env->store, draft, error);
}

bool groups_set_rate(struct group_table *table, const char *name, enum group_rate rate,
                     GError **error)
{
    return command_begin_on_group(table->env, name, error) &&
           command_end(table->env, set_rate(table, name, rate, error));
}

/* If this fails, the reconcile that follows puts the configured hold back. */
static bool hold(struct group_table *table, const char *name, uint8_t percent, GError **error)
{
    struct live_group *live = need_live_group(table, name, error);
    if (!live)
        return false;
    group_mark_busy(table, live);
    const bool in_time = percent == NO_HOLD || group_try_hold(live->group, percent);
    group_clear_busy(table, live);
    if (!in_time)
        return FAIL(error, ERANGE,
                    "a rebuild or copy in %s is past %u%% already; hold it before it starts", name,
                    percent);
    struct config *draft = config_begin(table->env->store);
    config_find_group(draft, name)->hold_percent = percent;
    return config_commit(table->env->store, draft, error);
}

bool groups_hold_at(struct group_table *table, const char *name, uint8_t percent, GError **error)
{
    g_assert(percent <= 100 || percent == NO_HOLD);
    return command_begin_on_group(table->env, name, error) &&
           command_end(table->env, hold(table, name, percent, error));
}
