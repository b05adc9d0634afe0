/* A group's life, and what it reports about itself. */
#include "raid/journal_scan.h"

#include "base/checksum.h"

const char *const group_state_names[] = {"optimal", "degraded", "rebuilding", "faulted", NULL};
const char *const group_rate_names[] = {"low", "medium", "high", "max", NULL};

struct group *group_new(const struct group_spec *spec, const struct membership *membership,
                        uint64_t least_generation, const struct group_owner *owner)
{
    struct group *group = g_new0(struct group, 1);
    group->spec = *spec;
    group_set_name(group, spec->name);
    group->layout = layout_of(spec->level, spec->members, spec->member_bytes);
    group->owner = *owner;
    group->membership = *membership;
    group->least_generation = least_generation;
    group->write_id_salt = random_id();
    group->progress_file = (struct progress_file){owner->host, spec->id, NULL};
    group->device.ops = &group_block_ops;
    group->device.size_bytes = layout_size_bytes(&group->layout);
    rwlock_init(&group->gate, RANK_GROUP_GATE);
    range_lock_init(&group->stripe_lock, RANK_GROUP_STRIPES);
    mutex_init(&group->job_mutex, RANK_GROUP_JOB);
    mutex_init(&group->journal_mutex, RANK_GROUP_JOURNAL);
    mutex_init(&group->mutex, RANK_GROUP);
    group->replay_from = NO_REPLAY;
    group->lost = range_set_new();
    group->doubtful = range_set_new();
    group->undecided = range_set_new();
    group->rate = RATE_HIGH;
    group->hold_percent = NO_HOLD;
    for (uint32_t i = 0; i < spec->members; i++)
        group->copies[i] = (struct copy){group, i, .outcome = {JOB_DONE, 100, NULL}};
    return group;
}

void group_free(struct group *group)
{
    for (uint32_t i = 0; i < group->layout.members; i++) {
        g_clear_pointer(&group->members[i].drive, drive_unref);
        g_clear_pointer(&group->copies[i].target.drive, drive_unref);
    }
    g_clear_pointer(&group->map, stripe_map_free);
    g_clear_pointer(&group->stuck_scan, journal_scan_free);
    progress_close(&group->progress_file);
    g_array_unref(group->lost);
    g_array_unref(group->doubtful);
    g_array_unref(group->undecided);
    range_lock_destroy(&group->stripe_lock);
    rwlock_destroy(&group->gate);
    g_free(group);
}

int member_discard(const struct group *group, const struct member *member)
{
    const struct drive_label *label = drive_label(member->drive);
    struct drive_batch io;
    batch_start(&io);
    batch_add(&io, member->drive, HOST_PUNCH, member->base, NULL,
              group->spec.member_bytes / ELEMENT_BYTES * CELL_BYTES);
    batch_add(&io, member->drive, HOST_PUNCH, label_map_offset(label), NULL,
              label_map_bytes(label));
    return batch_finish(&io);
}

int member_give_up(const struct member *member)
{
    return drive_give_up(member->drive, "it does not keep what is written to it");
}

void group_discard(struct group *group)
{
    FOR_EACH_BIT (i, group_present_members(group))
        (void)member_discard(group, &group->members[i]);
    FOR_EACH_BIT (i, group->mirrored)
        (void)member_discard(group, &group->copies[i].target);
    progress_remove(&group->progress_file);
}

struct block_device *group_device(struct group *group)
{
    return &group->device;
}

const struct layout *group_layout(const struct group *group)
{
    return &group->layout;
}

uint32_t group_member_at(const struct group *group, uint64_t offset)
{
    const struct layout *layout = &group->layout;
    return layout_member(layout, offset / layout->stripe_bytes,
                         (uint32_t)(offset % layout->stripe_bytes / ELEMENT_BYTES));
}

uint32_t group_online_members(const struct group *group)
{
    uint32_t online = 0;
    for (uint32_t i = 0; i < group->layout.members; i++) {
        if (drive_is_online(group->members[i].drive))
            online |= bit(i);
    }
    return online;
}

uint32_t group_map_sources(const struct group *group)
{
    return group_online_members(group) & group->map_sources;
}

uint32_t group_present_members(const struct group *group)
{
    return group_online_members(group) & ~group->unexamined & ~group->membership.out;
}

uint32_t group_members_with_faults(const struct group *group)
{
    uint32_t members = 0;
    FOR_EACH_BIT (i, group_online_members(group))
        members |= drive_has_faults(group->members[i].drive) ? bit(i) : 0;
    return members;
}

void group_set_name(struct group *group, const char *name)
{
    group->name = g_intern_string(name);
}

bool group_is_faulted(const struct group *group)
{
    return !group->map || group->obstacle == -GROUP_OUTDATED ||
           !layout_survives(&group->layout,
                            group_present_members(group) & ~group->state.rebuilding);
}

void group_note_space(struct group *group, bool short_of_space)
{
    if (group->short_of_space == short_of_space ||
        atomic_exchange(&group->short_of_space, short_of_space) == short_of_space)
        return;
    events_announce(group->owner.events, short_of_space ? EVENT_ALERT : EVENT_INFO,
                    ALERT_GROUP_HOST_FULL, group->name, "%s",
                    short_of_space ? "cannot write: the host disk is full"
                                   : "has space on the host disk again");
    group->owner.changed(group->owner.context);
}

void group_require_replay(struct group *group, uint64_t sequence)
{
    LOCK_SCOPE(&group->mutex);
    group->replay_from = MIN(group->replay_from, sequence);
}

void group_doubt(struct group *group, struct range stripes)
{
    LOCK_SCOPE(&group->mutex);
    range_set_add(group->doubtful, stripes);
}

void group_doubt_whole_epoch(struct group *group)
{
    group_doubt(group, all_stripes(group));
    group_require_replay(group, 0);
}

void group_leave_undecided(struct group *group, struct range stripes)
{
    LOCK_SCOPE(&group->mutex);
    range_set_add(group->undecided, stripes);
    group->has_undecided = true;
}

void group_forget_undecided(struct group *group)
{
    LOCK_SCOPE(&group->mutex);
    g_array_set_size(group->undecided, 0);
    group->has_undecided = false;
}

bool group_doubts(struct group *group, const struct range *stripes, size_t count)
{
    if (group->replay_from == NO_REPLAY && !group->has_undecided)
        return false;
    LOCK_SCOPE(&group->mutex);
    for (size_t i = 0; i < count; i++) {
        if (range_set_overlaps(group->doubtful, stripes[i]) ||
            range_set_overlaps(group->undecided, stripes[i]))
            return true;
    }
    return false;
}

void group_forget_losses(struct group *group, struct range stripes)
{
    const uint64_t stripe_bytes = group->layout.stripe_bytes;
    LOCK_SCOPE(&group->mutex);
    range_set_remove(group->lost,
                     (struct range){stripes.start * stripe_bytes, stripes.end * stripe_bytes});
    group->has_losses = group->lost->len > 0;
}

void group_review_map(struct group *group)
{
    if (map_pages_need_storing(stripe_map_pages(group->map)))
        group->journal_full = true;
}

GArray *group_lost_ranges(struct group *group)
{
    LOCK_SCOPE(&group->mutex);
    return g_array_copy(group->lost);
}

void group_set_pace(struct group *group, enum group_rate rate, uint8_t hold_percent)
{
    LOCK_SCOPE(&group->mutex);
    group->rate = rate;
    copies_set_hold(group, hold_percent);
}

static enum group_state current_state(const struct group *group, const struct group_status *status)
{
    if (group_is_faulted(group))
        return GROUP_FAULTED;
    if (status->rebuilding != 0)
        return GROUP_REBUILDING;
    return status->present == layout_all_members(&group->layout) ? GROUP_OPTIMAL : GROUP_DEGRADED;
}

void group_status(struct group *group, struct group_status *status)
{
    LOCK_SCOPE(&group->mutex);
    *status = (struct group_status){
        .present = group_present_members(group),
        .assembled = group->map != NULL,
        .verifying = group->state.verifying,
        .short_of_space = group->short_of_space,
        .obstacle = group->obstacle,
        .rebuilt_bytes = group->state.rebuilt_bytes,
        .repaired_sectors = group->state.repaired_sectors,
        .mismatched_sectors = group->state.mismatched_sectors,
        .verify_report = group->state.verify_report,
        .lost_sectors = range_set_total(group->lost) / SECTOR_BYTES,
    };
    status->rebuilding = status->present & group->state.rebuilding;
    status->state = current_state(group, status);
    rebuild_report(group, status);
    copies_report(group, status);

    /* Logged by whoever sees it first, so that no state is ever seen before its event. */
    if (status->state != group->announced && !*group->owner.dark) {
        group->announced = status->state;
        const bool bad = status->state == GROUP_DEGRADED || status->state == GROUP_FAULTED;
        events_announce(group->owner.events, bad ? EVENT_ALERT : EVENT_INFO,
                        status->state == GROUP_FAULTED ? ALERT_GROUP_FAULTED : ALERT_GROUP_DEGRADED,
                        group->name, "%s", group_state_names[status->state]);
    }
    if (status->state != group->seen) {
        group->seen = status->state;
        group->owner.changed(group->owner.context);
    }
}
