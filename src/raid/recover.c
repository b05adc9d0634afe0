/*
 * Bringing a group to a state in which it can be used: assembled, the journal replayed, absent
 * members recorded as out, and those that have come back taken in.
 */
#include "raid/aside.h"
#include "raid/map_repair.h"
#include "raid/rejoin.h"

static void set_drive(struct group *group, uint32_t position, struct drive *drive)
{
    struct member *member = &group->members[position];
    if (member->drive && !drive_is_synced(member->drive) && group->next_sequence > 0 &&
        !has_bit(group->membership.out, position))
        group_require_replay(group, 0);

    mutex_lock(&group->mutex);
    struct member former = *member;
    *member = member_on(drive);
    member->journal_head = former.journal_head;
    member->epoch_bytes = former.epoch_bytes;
    member->last_header_end = former.last_header_end;
    member->rebuilt_span = former.rebuilt_span;
    member->rebuilt_count = former.rebuilt_count;
    group->map_sources &= ~bit(position);
    group->unexamined |= bit(position);
    mutex_unlock(&group->mutex);
    g_clear_pointer(&former.drive, drive_unref);
}

int group_record_membership(struct group *group, const struct membership *next, uint32_t promoted)
{
    const int result = config_update_membership(group->owner.config, group->spec.id, next);
    if (result < 0)
        return result;
    struct drive *former = NULL;
    mutex_lock(&group->mutex);
    group->membership = *next;
    if (promoted != NO_POSITION) {
        former = group->members[promoted].drive;
        group->members[promoted] = group->copies[promoted].target;
        drive_ref(group->members[promoted].drive);
    }
    mutex_unlock(&group->mutex);
    if (former)
        drive_unref(former);
    return 0;
}

/* Replay finds the stripes whose writes a member that has left may not have kept. */
static void doubt_leavers(struct group *group, uint32_t trusted)
{
    FOR_EACH_BIT (i, layout_all_members(&group->layout) & ~trusted & ~group->membership.out) {
        const struct drive *drive = group->members[i].drive;
        if (drive && !drive_is_synced(drive) && group->next_sequence > 0)
            group_require_replay(group, 0);
    }
}

int group_record_out(struct group *group, uint32_t out)
{
    if (out == group->membership.out)
        return 0;
    /* That the others can do without it is the word of their superblocks. */
    const int result = (out & ~group->membership.out) != 0
                           ? members_prove(group, layout_all_members(&group->layout) & ~out)
                           : 0;
    struct membership next = group->membership;
    next.out = out;
    return result < 0 ? result : group_record_membership(group, &next, NO_POSITION);
}

static bool is_ready_to_write(const struct group *group, uint32_t present)
{
    return group->writable && !group->journal_full && group->replay_from == NO_REPLAY &&
           targets_are_ready(group) &&
           config_store_permit_writes(group->owner.config, false) == 0 &&
           (present | group->membership.out) == layout_all_members(&group->layout);
}

/* What becomes of gaps in the stripe map. */
enum gaps {
    GAPS_STAY,
    GAPS_CLOSE_UNLESS_HIDDEN,
    GAPS_CLOSE,
};

static int recover_and_take_in(struct group *group, const struct roster *roster, enum gaps gaps)
{
    struct journal_scan *scan = NULL;
    doubt_leavers(group, roster->trusted);
    int result =
        group->replay_from == NO_REPLAY ? 0 : journal_examine(group, roster->trusted, &scan);
    if (result == 0)
        result = config_store_permit_writes(group->owner.config, true);
    if (result == 0)
        result = targets_review(group);
    if (result == 0)
        result = group_record_out(group, layout_all_members(&group->layout) & ~roster->trusted);
    if (result == 0 && gaps != GAPS_STAY)
        result = map_repair_begin(group, roster->trusted, gaps == GAPS_CLOSE, scan);
    if (result == 0 && scan)
        result = journal_replay(scan);
    if (result == 0 && gaps != GAPS_STAY)
        result = map_repair_finish(group, roster->trusted, gaps == GAPS_CLOSE);
    if (result == 0)
        result = members_take_in(group, roster);
    if (scan && (group->replay_from != NO_REPLAY || group->has_undecided))
        journal_keep_scan(group, g_steal_pointer(&scan));
    g_clear_pointer(&scan, journal_scan_free);
    return result;
}

/* A checkpoint is what lets later starts tell its members from older copies and from forks. */
static bool can_be_upgraded(const struct group *group, const struct roster *roster)
{
    return group->state.start.id == 0 &&
           (roster->trusted | group->membership.out) == layout_all_members(&group->layout);
}

/* A member that is away may have what the others lack. */
static enum gaps gaps_with(const struct group *group, uint32_t members, enum gaps wanted)
{
    if (group->accepts_older)
        return GAPS_CLOSE;
    const bool may_close = wanted == GAPS_CLOSE || members == layout_all_members(&group->layout);
    return group->map_has_gaps && may_close ? wanted : GAPS_STAY;
}

static int recover_once(struct group *group, enum access access, enum gaps wanted)
{
    struct roster roster;
    int result = group->map ? 0 : group_assemble(group);
    if (result < 0 || (result = examine_members(group, &roster)) < 0)
        return result;
    if ((result = group_review_map_files(group, roster.online & ~roster.blank)) < 0)
        return result;
    members_take_back_quietly(group, roster.trusted);

    const enum gaps gaps = gaps_with(group, roster.trusted, wanted);
    /* A group that is only read is left as it is, so that an absent member misses nothing. */
    const bool has_news = (roster.online & (group->unexamined | group->membership.out)) != 0 ||
                          group->replay_from != NO_REPLAY || group->rewrite_map != 0 ||
                          can_be_upgraded(group, &roster) || gaps != GAPS_STAY;
    if (has_news || (access == FOR_WRITING && !is_ready_to_write(group, roster.trusted)))
        result = recover_and_take_in(group, &roster, gaps);
    if (result == 0 && gaps_with(group, group_present_members(group), wanted) != GAPS_STAY)
        return -EAGAIN;
    return result < 0 ? result : roster.refusal;
}

static int note_obstacle(struct group *group, int result)
{
    if (result == -ENOSPC)
        group_note_space(group, true);
    LOCK_SCOPE(&group->mutex);
    if (result == GROUP_OUTDATED && group->obstacle != -result)
        events_announce(
            group->owner.events, EVENT_ALERT, ALERT_GROUP_BLOCKED, group->name,
            "is not used: its images are older copies, or come from another copy of the array");
    group->obstacle = result == -EIO || result == -ENOSPC ? 0 : -result;
    return result;
}

static int recover_with(struct group *group, enum access access, enum gaps wanted)
{
    /* Each retry follows a drive's going or being left out, another's failed sync, a record's going
     * bad, the first gap in the map, or its being left open, so the loop ends. */
    int result;
    bool has_met_gap = false;
    do {
        result = targets_take_blame(group, recover_once(group, access, wanted));
        if (result == -EUCLEAN && group->map && !has_met_gap) {
            group->map_has_gaps = has_met_gap = true;
            wanted = GAPS_CLOSE;
            result = -EAGAIN;
        } else if (result == MAP_LEFT_OPEN) {
            wanted = GAPS_STAY;
            result = -EAGAIN;
        }
    } while (must_retry(result));
    note_obstacle(group, result);

    /* A member that cannot be taken back does not stop the others. */
    const bool ready =
        !group_is_faulted(group) && is_ready_to_write(group, group_present_members(group));
    return ready ? 0 : result;
}

static int recover(struct group *group, enum access access)
{
    return recover_with(group, access, GAPS_CLOSE_UNLESS_HIDDEN);
}

int group_repair_map(struct group *group, enum access access)
{
    rwlock_write(&group->gate);
    group->map_has_gaps = true;
    const enum gaps wanted = access == FOR_WRITING ? GAPS_CLOSE : GAPS_CLOSE_UNLESS_HIDDEN;
    const int result = group_is_faulted(group) ? -EIO : recover_with(group, access, wanted);
    rwlock_unlock(&group->gate);
    return access == FOR_WRITING ? result : 0;
}

int group_exclusively_with(struct group *group,
                           int (*action)(struct group *group, uint32_t members, void *context),
                           void *context)
{
    rwlock_write(&group->gate);
    int result;
    do {
        result = group_is_faulted(group) ? -EIO : recover(group, FOR_WRITING);
        /* Every member that is in takes part, so that one that has just gone fails the action. */
        if (result == 0)
            result =
                action(group, layout_all_members(&group->layout) & ~group->membership.out, context);
    } while (must_retry(result));
    rwlock_unlock(&group->gate);
    return result;
}

static int run_plain_action(struct group *group, uint32_t members, void *context)
{
    int (*const *action)(struct group *, uint32_t) = context;
    return *action ? (*action)(group, members) : 0;
}

int group_exclusively(struct group *group, int (*action)(struct group *group, uint32_t members))
{
    return group_exclusively_with(group, run_plain_action, &action);
}

int group_resolve_doubt(struct group *group, const struct range *stripes, size_t count)
{
    const int result = group_exclusively(group, NULL);
    return group_doubts(group, stripes, count) ? result : 0;
}

int group_enter(struct group *group, enum access access, uint32_t *present)
{
    for (;;) {
        rwlock_read(&group->gate);
        *present = group_present_members(group);
        const bool usable = group->map && group->obstacle != -GROUP_OUTDATED &&
                            layout_survives(&group->layout, *present & ~group->state.rebuilding);
        if (usable && (access == FOR_READING || is_ready_to_write(group, *present)))
            return 0;
        rwlock_unlock(&group->gate);
        const int result = usable ? group_exclusively(group, NULL) : -EIO;
        if (result < 0)
            return result;
    }
}

void group_leave(struct group *group)
{
    rwlock_unlock(&group->gate);
}

static bool is_new_handle(const struct drive *offered, const struct member *member, uint64_t serial)
{
    return offered && offered != member->drive && drive_label(offered)->serial == serial;
}

static bool is_new_member(const struct group *group, const struct group_drives *drives, uint32_t i)
{
    return is_new_handle(drives->members[i], &group->members[i], group->membership.serials[i]);
}

static bool is_new_target(const struct group *group, const struct group_drives *drives, uint32_t i)
{
    return is_new_handle(drives->targets[i], &group->copies[i].target,
                         group->membership.targets[i]);
}

bool group_has_news(struct group *group, const struct group_drives *drives)
{
    LOCK_SCOPE(&group->mutex);
    for (uint32_t i = 0; i < group->layout.members; i++) {
        if (is_new_member(group, drives, i) || is_new_target(group, drives, i))
            return true;
    }
    return group_online_members(group) != group_present_members(group) || group->obstacle != 0;
}

void group_attach(struct group *group, const struct group_drives *drives)
{
    rwlock_write(&group->gate);
    for (uint32_t i = 0; i < group->layout.members; i++) {
        if (is_new_member(group, drives, i))
            set_drive(group, i, drives->members[i]);
        if (is_new_target(group, drives, i))
            target_set(group, i, drives->targets[i]);
    }
    (void)recover(group, FOR_READING);
    rwlock_unlock(&group->gate);
}

int group_accept_older(struct group *group)
{
    LOCK_SCOPE(&group->job_mutex);
    rwlock_write(&group->gate);
    int result = group->obstacle == -GROUP_OUTDATED ? group_assemble_older(group) : -EALREADY;
    if (result == 0)
        result = recover(group, FOR_WRITING);
    rwlock_unlock(&group->gate);
    group->owner.changed(group->owner.context);
    return result;
}

static int take_spare(struct group *group, uint32_t position, struct drive *spare)
{
    /* Recovery records the old member as out, with all that it may have missed. */
    int result = group_is_faulted(group) ? -EIO : recover(group, FOR_WRITING);
    if (result < 0)
        return result;
    if (!has_bit(group->membership.out, position))
        return -EBUSY;

    struct membership next = group->membership;
    next.serials[position] = drive_label(spare)->serial;
    next.terms[position]++;
    next.targets[position] = 0;
    if (group->membership.targets[position] != 0)
        copy_foresee(group, position, JOB_CANCELLED, "its source has gone, and a rebuild goes on");
    if ((result = group_record_membership(group, &next, NO_POSITION)) < 0)
        return note_obstacle(group, result);
    set_drive(group, position, spare);
    if (has_bit(group->mirrored, position) && group->copies[position].target.drive == spare) {
        group->members[position].kept_below = group->state.copy_cursors[position];
        group->members[position].kept_stripes =
            group->state.copied_stripes[position] * group->layout.columns / group->layout.members;
    }
    if (group->copies[position].target.drive)
        target_drop(group, position);
    (void)recover(group, FOR_READING);
    return 0;
}

int group_take_spare(struct group *group, uint32_t position, struct drive *spare)
{
    rwlock_write(&group->gate);
    const int result = take_spare(group, position, spare);
    rwlock_unlock(&group->gate);
    return result;
}

static int checkpoint_clean(struct group *group, uint32_t members)
{
    struct superblock next = group->state;
    next.clean = true;
    return checkpoint_as(group, members, next);
}

int group_checkpoint_clean(struct group *group)
{
    mutex_lock(&group->mutex);
    const bool nothing_to_do = group_is_faulted(group) || group->state.clean;
    mutex_unlock(&group->mutex);
    if (nothing_to_do)
        return 0;
    group_trim_free_places(group);
    return group_exclusively(group, checkpoint_clean);
}

int group_format(struct group *group, struct drive *const drives[])
{
    const uint32_t members = layout_all_members(&group->layout);
    group->map = stripe_map_new(group);
    group->next_stamp = 1;
    FOR_EACH_BIT (i, members) {
        set_drive(group, i, drives[i]);
        const int result = member_reserve_metadata(group, &group->members[i], i);
        if (result < 0)
            return result;
    }
    group->unexamined = 0;
    return checkpoint_clean(group, members);
}
