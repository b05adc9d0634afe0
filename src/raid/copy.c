/* The copy job: gives a target all that its source holds, and then makes it the member. */
#include "raid/stripe_batch.h"

static uint64_t stripes_before(const struct group *group, uint8_t percent)
{
    return stripe_map_written(group->map) * percent / 100;
}

static uint64_t stripes_until_hold(struct group *group, uint32_t position)
{
    if (group->hold_percent == NO_HOLD)
        return UINT64_MAX;
    if (!group->map || group->membership.targets[position] == 0)
        return 0;
    const uint64_t limit = stripes_before(group, group->hold_percent);
    group->copies[position].held |= group->state.copied_stripes[position] >= limit ||
                                    group->state.copy_cursors[position] == group->layout.stripes;
    return group->copies[position].held ? 0 : limit - group->state.copied_stripes[position];
}

void copies_set_hold(struct group *group, uint8_t percent)
{
    for (uint32_t i = 0; i < group->layout.members && percent != group->hold_percent; i++)
        group->copies[i].held = false;
    group->hold_percent = percent;
}

static uint8_t progress_of(struct group *group, uint32_t position)
{
    if (!group->map)
        return 0;
    if (stripes_until_hold(group, position) == 0)
        return group->hold_percent;
    return percent_of(group->state.copied_stripes[position], stripe_map_written(group->map));
}

void copies_report(struct group *group, struct group_status *status)
{
    for (uint32_t i = 0; i < group->layout.members; i++) {
        if (group->membership.targets[i] == 0)
            continue;
        status->copying |= bit(i);
        status->copy_progress[i] = progress_of(group, i);
        if (status->state == GROUP_OPTIMAL)
            status->progress = MIN(status->progress, status->copy_progress[i]);
    }
}

bool copies_are_past(const struct group *group, uint8_t percent)
{
    for (uint32_t i = 0; i < group->layout.members && group->map; i++) {
        if (group->membership.targets[i] != 0 &&
            group->state.copied_stripes[i] > stripes_before(group, percent) && percent < 100)
            return true;
    }
    return false;
}

void copy_foresee(struct group *group, uint32_t position, enum job_state state, const char *reason)
{
    LOCK_SCOPE(&group->mutex);
    group->copies[position].outcome = (struct job_outlook){state, 100, reason};
}

static struct job_outlook copy_outlook(void *subject)
{
    const struct copy *copy = subject;
    struct group *group = copy->group;
    LOCK_SCOPE(&group->mutex);
    const uint8_t progress = progress_of(group, copy->position);
    if (group->membership.targets[copy->position] == 0)
        return copy->outcome;
    if (group_is_faulted(group) || !drive_is_online(copy->target.drive) ||
        !has_bit(group_present_members(group), copy->position))
        return (struct job_outlook){JOB_PAUSED, progress, waiting_for_drives};
    return (struct job_outlook){
        stripes_until_hold(group, copy->position) == 0 ? JOB_HELD : JOB_RUNNING, progress, NULL};
}

/* NULL if the source does not hold the stripe. */
static struct column *source_of(struct stripe *stripe, uint32_t position)
{
    FOR_EACH_BIT (i, stripe->usable) {
        if (stripe->columns[i].member == position)
            return &stripe->columns[i];
    }
    return NULL;
}

/* Only the source is read, unless that fails. Then it is repaired as well. */
static int load_sources(struct stripe_batch *batch, uint32_t position)
{
    for (uint32_t i = 0; i < batch->count; i++) {
        struct stripe *stripe = &batch->stripes[i];
        const struct column *source = source_of(stripe, position);
        if (source)
            stripe_want(stripe, bit((uint32_t)(source - stripe->columns)), ALL_BLOCKS);
    }
    int result = stripe_batch_load(batch);
    for (uint32_t i = 0; i < batch->count && result == 0; i++) {
        if (!stripe_is_damaged(&batch->stripes[i]))
            continue;
        stripe_want_all(&batch->stripes[i]);
        if ((result = stripe_batch_load(batch)) == 0)
            stripe_mend(&batch->stripes[i]);
    }
    return result < 0 ? result : stripe_batch_commit(batch, false);
}

static int store_on_target(struct stripe_batch *batch, const struct copy *copy)
{
    struct drive_batch io;
    batch_start(&io);
    io.hints = HINT_SYNCED_SOON | HINT_NOT_READ_SOON;
    for (uint32_t i = 0; i < batch->count; i++) {
        struct column *source = source_of(&batch->stripes[i], copy->position);
        const uint64_t cell =
            layout_cell_offset(&batch->group->layout, stripe_place(&batch->stripes[i]));
        if (source)
            element_queue(&io, copy->target.drive, HOST_WRITE, copy->target.base + cell,
                          &source->element,
                          element_seal(&source->element, ALL_BLOCKS, source->good), true);
    }
    return batch_finish(&io);
}

/* The gaps are locked too, so that no stripe in them is first written while the cursor passes it.
 */
static int copy_range(struct stripe_batch *batch, const struct copy *copy, struct range stripes)
{
    struct group *group = batch->group;
    uint64_t copied = 0;
    int result = stripe_batch_lock_range(batch, stripes);
    for (struct range rest = stripes; result == 0 && rest.start != NO_STRIPE;) {
        if (group->replay_from != NO_REPLAY)
            return -EAGAIN;
        stripe_batch_empty(batch);
        stripe_batch_add_written(batch, &rest);
        if ((result = stripe_batch_look_up(batch, FOR_WRITING)) == 0 &&
            (result = load_sources(batch, copy->position)) == 0)
            result = store_on_target(batch, copy);
        copied += batch->count;
        group->batches_since_checkpoint += background_batch_weight(batch);
    }
    if (result < 0 || (result = group_sync(group, 0, bit(copy->position))) < 0)
        return result;
    group_note_space(group, false);
    LOCK_SCOPE(&group->mutex);
    group->copies[copy->position].has_moved_on = true;
    group->state.copy_cursors[copy->position] = stripes.end;
    group->state.copied_stripes[copy->position] += copied;
    return 0;
}

static struct range next_range(struct group *group, uint32_t position)
{
    mutex_lock(&group->mutex);
    const uint64_t start = group->state.copy_cursors[position];
    const uint64_t most = MIN(stripes_until_hold(group, position), background_step_stripes(group));
    mutex_unlock(&group->mutex);
    struct range rest = {start, group->layout.stripes};
    for (uint64_t i = 0; i < most && rest.start < rest.end; i++)
        rest.start = MIN(stripe_map_next_written(group->map, rest), rest.end - 1) + 1;
    return (struct range){start, rest.start};
}

/* The source is whole until the configuration names the target, which is whole before that. */
static int hand_over(struct group *group, uint32_t members, void *subject)
{
    struct copy *copy = subject;
    const uint32_t position = copy->position;
    if (!has_bit(members & group->mirrored, position) ||
        group->state.copy_cursors[position] != group->layout.stripes)
        return 0;
    struct membership next = group->membership;
    next.serials[position] = next.targets[position];
    next.targets[position] = 0;
    copy_foresee(group, position, JOB_DONE, NULL);
    int result = checkpoint(group, members);
    if (result < 0 || (result = target_renew_map(group, position)) < 0 ||
        (result = group_record_membership(group, &next, position)) < 0)
        return result;
    if (copy->needs_verify)
        group_want_verify(group, all_stripes(group));
    target_drop(group, position);
    return 0;
}

static int copy_some(void *subject)
{
    struct copy *copy = subject;
    struct group *group = copy->group;
    struct stripe_batch batch;
    group->shunned &= ~bit(copy->position);
    int result = background_batch_begin(&batch, group);
    if (result < 0)
        return result;
    if (has_bit(group->shunned, copy->position))
        result = -ENOSPC;
    const struct range stripes = next_range(group, copy->position);
    if (result == 0 && has_bit(batch.present & group->mirrored, copy->position) &&
        range_length(stripes) > 0)
        result = copy_range(&batch, copy, stripes);
    background_batch_end(&batch);
    if (result == 0 && copy_outlook(copy).state == JOB_HELD)
        return group_exclusively(group, checkpoint);
    if (result < 0 || stripes.end < group->layout.stripes)
        return result;
    result = group_exclusively_with(group, hand_over, copy);
    group->owner.changed(group->owner.context);
    return result;
}

static int copy_step(void *subject, uint64_t *rest_us)
{
    return background_run(((struct copy *)subject)->group, copy_some, subject, rest_us);
}

static int end_copy(struct group *group, uint32_t position, enum job_state outcome,
                    const char *reason)
{
    struct membership next = group->membership;
    next.targets[position] = 0;
    copy_foresee(group, position, outcome, reason);
    const int result = group_record_membership(group, &next, NO_POSITION);
    if (result == 0)
        target_drop(group, position);
    return result;
}

static int copy_cancel(void *subject)
{
    const struct copy *copy = subject;
    struct group *group = copy->group;
    rwlock_write(&group->gate);
    const int result = group->membership.targets[copy->position] == 0
                           ? -EALREADY
                           : end_copy(group, copy->position, JOB_CANCELLED, NULL);
    rwlock_unlock(&group->gate);
    return result;
}

int group_give_up_copy(struct group *group, uint32_t position, uint64_t target)
{
    rwlock_write(&group->gate);
    const int result =
        group->membership.targets[position] != target
            ? -EALREADY
            : end_copy(group, position, JOB_FAILED, "its target has gone, or is ailing");
    rwlock_unlock(&group->gate);
    return result;
}

struct copy_order {
    uint32_t position;
    uint64_t source;
    struct drive *target;
};

/* Recovery has stored a cursor of zero, so that of an earlier copy cannot be taken for this one's.
 */
static int begin_copy(struct group *group, uint32_t members, void *context)
{
    const struct copy_order *order = context;
    struct membership next = group->membership;
    if (next.serials[order->position] != order->source || next.targets[order->position] != 0 ||
        !has_bit(members, order->position))
        return -EBUSY;
    next.targets[order->position] = drive_label(order->target)->serial;
    struct member target = member_on(order->target);
    /* Cells of format 1 that it has from before would pass for any write that it drops. */
    int result = member_discard(group, &target);
    if (result == 0)
        result = member_reserve_metadata(group, &target, order->position);
    drive_unref(target.drive);
    if (result < 0)
        return result == -ENODEV ? -ENXIO : result;
    if ((result = group_record_membership(group, &next, NO_POSITION)) == 0)
        target_set(group, order->position, order->target);
    return result;
}

int group_start_copy(struct group *group, uint32_t position, uint64_t source, struct drive *target)
{
    return group_exclusively_with(group, begin_copy,
                                  &(struct copy_order){position, source, target});
}

void *group_copy_subject(struct group *group, uint32_t position)
{
    return &group->copies[position];
}

const struct job_type group_copy_job = {"copy", copy_outlook, copy_step, copy_cancel, false};
