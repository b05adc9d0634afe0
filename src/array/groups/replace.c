/* Replacing members: by a spare after the delay, by a copy when one is failing, and by hand. */
#include "array/groups/groups.h"

#include "array/groups/internal.h"

/* One position of a group. The command lock is let go for each change, which outdates all of this.
 */
struct seat {
    struct group_table *table;
    struct live_group *live;
    const struct config *config;
    const struct group_config *group;
    uint32_t position;
    const struct disk *member;
    const struct disk *target; /* or NULL */
};

static struct seat seat_of(struct group_table *table, const struct config *config,
                           uint64_t group_id, uint32_t position)
{
    const struct group_config *group = config_group_by_id(config, group_id);
    return (struct seat){
        table,
        live_group_of(table, group_id),
        config,
        group,
        position,
        hardware_find(table->hardware, group->membership.serials[position]),
        hardware_find(table->hardware, group->membership.targets[position]),
    };
}

bool groups_set_home(struct group_table *table, uint64_t group_id, uint32_t position, uint32_t slot,
                     GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    if (config_group_by_id(config, group_id)->homes[position] == slot)
        return true;
    struct config *draft = config_begin(table->env->store);
    config_group_by_id(draft, group_id)->homes[position] = slot;
    return config_commit(table->env->store, draft, error);
}

static const struct disk *choose_spare(const struct seat *seat, enum spare_category *category)
{
    g_autoptr(GArray) candidates = spare_candidates(seat->table, seat->config);
    const struct spare_need need =
        spare_need_of(seat->table, seat->config, seat->group, seat->position);
    const struct spare_profile *best =
        spare_choose(&need, (const void *)candidates->data, candidates->len);
    if (!best)
        return NULL;
    *category = spare_category(&need, best->slot);
    return hardware_occupant(seat->table->hardware, best->slot);
}

/* A group that refuses reports its own reason. */
static bool take_spare(const struct seat *seat, const struct disk *spare)
{
    struct group_table *table = seat->table;
    const uint64_t serial = spare->serial;
    const uint64_t lost_serial = seat->member->serial;
    const uint32_t spare_slot = spare->slot;
    const uint32_t lost_slot = seat->member->slot;
    g_autoptr(drive_handle) handle = drive_ref(spare->handle);
    hardware_reserve_drives(table->hardware, &serial, 1, true);
    group_mark_busy(table, seat->live);
    const int result = group_take_spare(seat->live->group, seat->position, handle);
    group_clear_busy(table, seat->live);
    hardware_reserve_drives(table->hardware, &serial, 1, false);
    if (result < 0)
        return false;
    events_add(table->env->events, EVENT_INFO, "group", seat->group->spec.name,
               "takes spare %s in place of drive %s", slot_text(spare_slot).text,
               slot_text(lost_slot).text);
    hardware_note_spared_out(table->hardware, lost_serial);
    return true;
}

static int start_copy(const struct seat *seat, const struct disk *target, const char *why,
                      uint64_t *job_id)
{
    struct group_table *table = seat->table;
    struct group *group = seat->live->group;
    void *subject = group_copy_subject(group, seat->position);
    const uint64_t serial = target->serial;
    const uint64_t source = seat->member->serial;
    const uint32_t from = seat->member->slot;
    const uint32_t to = target->slot;
    g_autoptr(drive_handle) handle = drive_ref(target->handle);
    hardware_reserve_drives(table->hardware, &serial, 1, true);
    group_mark_busy(table, seat->live);
    /* The job of an earlier copy has to see its end before there is another. */
    jobs_abandon(table->env->jobs, subject);
    const int result = group_start_copy(group, seat->position, source, handle);
    group_clear_busy(table, seat->live);
    hardware_reserve_drives(table->hardware, &serial, 1, false);
    if (result < 0)
        return result;
    events_add(table->env->events, EVENT_INFO, "group", seat->group->spec.name,
               "copies drive %s to %s: %s", slot_text(from).text, slot_text(to).text, why);
    *job_id = jobs_ensure(table->env->jobs, &group_copy_job, seat->group->spec.name, seat->position,
                          subject);
    return 0;
}

static char *describe_spare(const struct seat *seat)
{
    const struct spare_need need =
        spare_need_of(seat->table, seat->config, seat->group, seat->position);
    return spare_description(&need);
}

/* Permanent sparing gives an ailing member up at once, but only if the group is whole without it.
 */
static void take_out_if_permanent(const struct seat *seat)
{
    struct group_status status;
    group_status(seat->live->group, &status);
    if (seat->member->handle && seat->config->spare_method == METHOD_PERMANENT &&
        status.state == GROUP_OPTIMAL && seat->group->spec.level != RAID_0 &&
        config_store_is_writable(seat->table->env->store, NULL))
        hardware_take_out(seat->table->hardware, seat->member->serial);
}

/* False if there is no drive to take. */
static bool spare_member(const struct seat *seat)
{
    struct group_table *table = seat->table;
    const struct group_config *group = seat->group;
    const struct short_text lost = slot_text(seat->member->slot);
    enum spare_category category;
    const struct disk *spare = choose_spare(seat, &category);
    if (!spare) {
        g_autofree char *wanted = describe_spare(seat);
        mutex_lock(&table->env->mutex);
        seat->live->wanted_spare = g_intern_string(wanted);
        mutex_unlock(&table->env->mutex);
        if (!has_bit(seat->live->unspared, seat->position))
            events_announce(table->env->events, EVENT_ALERT, ALERT_GROUP_NO_SPARE, group->spec.name,
                            "has no spare for drive %s: add %s", lost.text, wanted);
        return false;
    }
    /* First, since a home is forgotten again if the member turns out to be in it. */
    if (category != SPARE_PREFERRED && seat->config->spare_method == METHOD_DIRECT &&
        group->homes[seat->position] == NO_SLOT &&
        !groups_set_home(table, group->spec.id, seat->position, seat->member->slot, NULL))
        return true;

    const struct short_text taken = slot_text(spare->slot);
    uint64_t job_id;
    take_out_if_permanent(seat);
    if ((seat->member->handle ? start_copy(seat, spare, "it is ailing", &job_id) == 0
                              : take_spare(seat, spare)) &&
        category == SPARE_NON_PREFERRED)
        events_announce(table->env->events, EVENT_ALERT, ALERT_GROUP_MISPLACED, group->spec.name,
                        "urgent: spare %s is non-preferred, as other members share its %s; replace "
                        "drive %s now",
                        taken.text, spare_rules_names[seat->config->spare_rules], lost.text);
    return true;
}

static bool will_do(const struct seat *seat, const struct disk *disk)
{
    const struct spare_need need =
        spare_need_of(seat->table, seat->config, seat->group, seat->position);
    const struct spare_profile profile = disk_profile(disk);
    return disk_is_ready(disk) && disk_is_unassigned(seat->config, disk) &&
           spare_will_do(&need, &profile);
}

static void go_home(const struct seat *seat)
{
    const uint32_t home = seat->group->homes[seat->position];
    const struct disk *fresh = hardware_occupant(seat->table->hardware, home);
    struct group_status status;
    uint64_t job_id;
    group_status(seat->live->group, &status);
    if (fresh == seat->member)
        (void)groups_set_home(seat->table, seat->live->id, seat->position, NO_SLOT, NULL);
    else if (fresh && will_do(seat, fresh) &&
             has_bit(status.present & ~status.rebuilding, seat->position))
        (void)start_copy(seat, fresh, "that is its own slot", &job_id);
}

static void review_copy(const struct seat *seat)
{
    if (seat->target->handle && !seat->target->failing) {
        if (!seat->member->handle)
            (void)take_spare(seat, seat->target);
        return;
    }
    const uint64_t serial = seat->target->serial;
    group_mark_busy(seat->table, seat->live);
    (void)group_give_up_copy(seat->live->group, seat->position, serial);
    group_clear_busy(seat->table, seat->live);
}

/* The delay starts again when a faulted group comes back: its other drives may be on their way. */
static uint64_t spare_due_ms(const struct seat *seat)
{
    const struct disk *member = seat->member;
    /* One that has left while the lock was let go has a reconcile of its own coming. */
    if (member->handle || member->away_since_ms == CLOCK_NEVER)
        return member->handle && member->failing ? 0 : CLOCK_NEVER;
    const bool waits = !member->failing || seat->live->recovered_ms > member->away_since_ms;
    return MAX(member->away_since_ms, seat->live->recovered_ms) +
           (waits ? seat->config->spare_delay_ms : 0);
}

static bool is_faulted(const struct live_group *live)
{
    return block_ready(group_device(live->group)) < 0;
}

void replace_members(struct group_table *table, struct live_group *live)
{
    uint64_t next_due_ms = CLOCK_NEVER;
    uint32_t unspared = 0;
    for (uint32_t i = 0; i < group_layout(live->group)->members && !is_faulted(live); i++) {
        g_autoptr(config_ptr) before = config_current(table->env->store);
        struct seat seat = seat_of(table, before, live->id, i);
        if (seat.target)
            review_copy(&seat);
        g_autoptr(config_ptr) config = config_current(table->env->store);
        seat = seat_of(table, config, live->id, i);
        const uint64_t due_ms = spare_due_ms(&seat);
        if (seat.target ||
            (due_ms != CLOCK_NEVER && sparing_is_suspended(table, seat.member->slot)))
            continue;
        if (due_ms == CLOCK_NEVER && seat.member->handle && seat.group->homes[i] != NO_SLOT)
            go_home(&seat);
        else if (due_ms > clock_now_ms(table->env->clock))
            next_due_ms = MIN(next_due_ms, due_ms);
        else if (!spare_member(&seat))
            unspared |= bit(i);
    }
    LOCK_SCOPE(&table->env->mutex);
    live->spare_due_ms = next_due_ms;
    live->unspared = unspared;
}

static const struct disk *target_at(const struct seat *seat, uint32_t slot, GError **error)
{
    const struct group_config *group = seat->group;
    const struct disk *disk = usable_disk_at(seat->table->hardware, seat->config, slot, error);
    if (!disk)
        return NULL;
    const uint64_t bytes = label_user_bytes(drive_label(disk->handle));
    if (config_is_system_drive(seat->config, disk->serial))
        error_set(error, EBUSY, "drive %s is a system drive, and is no spare",
                  slot_text(slot).text);
    else if (disk->type != group->type)
        error_set(error, EINVAL, "drive %s is of a different type: %s, where group %s is %s",
                  slot_text(slot).text, drive_type_names[disk->type], group->spec.name,
                  drive_type_names[group->type]);
    else if (bytes < group->spec.member_bytes)
        error_set(error, EINVAL, "drive %s is too small: it has %s, and group %s needs %s",
                  slot_text(slot).text, size_text(bytes).text, group->spec.name,
                  size_text(group->spec.member_bytes).text);
    else
        return disk;
    return NULL;
}

static bool may_be_copied(const struct seat *seat, GError **error)
{
    const struct short_text slot = slot_text(seat->member->slot);
    if (seat->target)
        return FAIL(error, EBUSY, "drive %s is being copied already, to %s", slot.text,
                    slot_text(seat->target->slot).text);
    if (!drive_is_online(seat->member->handle))
        return FAIL(error, EIO, "drive %s is not working; heal it, or let a spare be rebuilt",
                    slot.text);
    return !is_faulted(seat->live) ||
           FAIL(error, EIO, "group %s is faulted; return its drives first", seat->group->spec.name);
}

static bool copy(struct group_table *table, uint32_t slot, uint32_t to, uint64_t *job_id,
                 GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct disk *disk = need_occupant(table->hardware, slot, error);
    if (!disk)
        return false;
    uint32_t position;
    const struct group_config *group = config_group_of(config, disk->serial, &position);
    if (!group)
        return FAIL(error, EINVAL,
                    "drive %s is not a member of a group, so there is nothing to copy",
                    slot_text(slot).text);
    const struct seat seat = seat_of(table, config, group->spec.id, position);
    if (!may_be_copied(&seat, error))
        return false;
    enum spare_category category;
    const struct disk *target =
        to != NO_SLOT ? target_at(&seat, to, error) : choose_spare(&seat, &category);
    if (!target) {
        g_autofree char *wanted = describe_spare(&seat);
        return to == NO_SLOT && FAIL(error, ENOSPC, "there is no spare for drive %s: add %s",
                                     slot_text(slot).text, wanted);
    }
    if (!config_store_is_writable(table->env->store, error))
        return false;
    const int result = start_copy(&seat, target, "by command", job_id);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot copy drive %s", slot_text(slot).text);
    (void)groups_set_home(table, group->spec.id, position, NO_SLOT, NULL);
    return true;
}

bool groups_copy_drive(struct group_table *table, uint32_t slot, uint32_t to, uint64_t *job_id,
                       GError **error)
{
    return command_begin_on_drive(table->hardware, slot, error) &&
           command_end(table->env, copy(table, slot, to, job_id, error));
}
