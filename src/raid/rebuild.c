/*
 * The rebuild job: makes members holders of the stripes that they are behind on. A spare is behind
 * on everything written and a drive that has been away on what changed, so one job does both.
 *
 * There is one cursor, which wraps round. A second member therefore joins the first where it
 * stands.
 */
#include "raid/stripe_batch.h"

#include "base/workers.h"

/* Of long steps: about as much as goes between two checkpoints, which would hold up both threads.
 */
#define STEPS_PER_STRETCH UINT64_C(5)

/* No step starts later than this. Commands on the job wait for its turn to end. */
#define LONGEST_STRETCH_US G_USEC_PER_SEC

struct step {
    struct group *group;
    uint32_t targets;
    uint32_t count;
    uint64_t stripes[LONG_STEP_STRIPES];
    uint32_t gained[LONG_STEP_STRIPES]; /* the members that have been given each */
    uint32_t write_ids[LONG_STEP_STRIPES];
    uint64_t bytes;
    uint32_t batches;
};

/* What one turn of the job covers. One thread or two take its steps. */
struct stretch {
    struct work second_thread;
    struct group *group;
    uint32_t targets;
    uint64_t step_stripes;
    int64_t deadline_us;

    /* Guards what the rebuild's threads have left to do. */
    struct mutex mutex;
    struct range rest;
    bool may_wrap; /* no step has been claimed yet */
    uint64_t stripes_left;
    uint32_t batches;
    int result;
};

static uint64_t total_stripes(const struct group *group, uint32_t member)
{
    return group->state.rebuilt_stripes[member] + stripe_map_behind(group->map, member);
}

static uint64_t stripes_before(const struct group *group, uint32_t member, uint8_t percent)
{
    return total_stripes(group, member) * percent / 100;
}

/* A hold is measured on the member that has been rebuilding longest. */
static uint32_t leader(const struct group *group, uint32_t targets)
{
    const uint64_t *rebuilt = group->state.rebuilt_stripes;
    uint32_t first = lowest_bit(targets);
    FOR_EACH_BIT (i, targets) {
        if (rebuilt[i] > rebuilt[first] ||
            (rebuilt[i] == rebuilt[first] && total_stripes(group, i) > total_stripes(group, first)))
            first = i;
    }
    return first;
}

static uint64_t stripes_until_hold(const struct group *group, uint32_t member)
{
    if (group->hold_percent == NO_HOLD)
        return UINT64_MAX;
    const uint64_t limit = stripes_before(group, member, group->hold_percent);
    return limit - MIN(limit, group->state.rebuilt_stripes[member]);
}

static bool is_held(const struct group *group, uint32_t targets)
{
    return targets != 0 && stripes_until_hold(group, leader(group, targets)) == 0;
}

static uint8_t overall_progress(const struct group *group, uint32_t targets)
{
    if (is_held(group, targets))
        return group->hold_percent;
    uint64_t done = 0;
    uint64_t total = 0;
    FOR_EACH_BIT (i, targets) {
        done += group->state.rebuilt_stripes[i];
        total += total_stripes(group, i);
    }
    return percent_of(done, total);
}

void rebuild_report(const struct group *group, struct group_status *status)
{
    const bool held = is_held(group, status->rebuilding);
    status->progress =
        status->state == GROUP_OPTIMAL ? 100 : overall_progress(group, status->rebuilding);
    FOR_EACH_BIT (i, status->present) {
        if (!has_bit(status->rebuilding, i))
            status->member_progress[i] = 100;
        else if (held && stripes_until_hold(group, i) == 0)
            status->member_progress[i] = group->hold_percent;
        else
            status->member_progress[i] =
                percent_of(group->state.rebuilt_stripes[i], total_stripes(group, i));
    }
}

static uint32_t targets_of(const struct group *group)
{
    return group->state.rebuilding & group_present_members(group);
}

static uint64_t stripes_shared(struct range stripes, uint64_t start, uint64_t end)
{
    return MAX(MIN(stripes.end, end), MAX(stripes.start, start)) - MAX(stripes.start, start);
}

/* Those that the cursor has passed since the member joined. */
static uint64_t stripes_passed(const struct group *group, uint32_t member, struct range stripes)
{
    const uint64_t origin = group->state.rebuild_origins[member];
    const uint64_t cursor = group->state.rebuild_cursor;
    if (stripe_map_behind(group->map, member) == 0)
        return range_length(stripes);
    return origin <= cursor ? stripes_shared(stripes, origin, cursor)
                            : range_length(stripes) - stripes_shared(stripes, cursor, origin);
}

void group_add_rebuild_share(struct group *group, const GArray *extents,
                             struct rebuild_share *share)
{
    LOCK_SCOPE(&group->mutex);
    const uint32_t present = group->map ? group_present_members(group) : 0;
    const uint64_t stripe_bytes = group->layout.stripe_bytes;
    FOR_EACH_BIT (member,
                  layout_all_members(&group->layout) & (~present | group->state.rebuilding)) {
        for (guint i = 0; i < extents->len; i++) {
            const struct range stripes = {range_at(extents, i).start / stripe_bytes,
                                          range_at(extents, i).end / stripe_bytes};
            share->total += range_length(stripes);
            share->done += has_bit(present, member) ? stripes_passed(group, member, stripes) : 0;
        }
    }
}

bool group_try_hold(struct group *group, uint8_t hold_percent)
{
    LOCK_SCOPE(&group->job_mutex);
    LOCK_SCOPE(&group->mutex);
    const uint32_t targets = targets_of(group);
    if (targets != 0) {
        const uint32_t first = leader(group, targets);
        if (group->state.rebuilt_stripes[first] > stripes_before(group, first, hold_percent))
            return false;
    }
    if (copies_are_past(group, hold_percent))
        return false;
    copies_set_hold(group, hold_percent);
    return true;
}

static struct job_outlook rebuild_outlook(void *subject)
{
    struct group *group = subject;
    LOCK_SCOPE(&group->mutex);
    const uint32_t targets = targets_of(group);
    struct job_outlook outlook = {JOB_RUNNING, overall_progress(group, targets), NULL};
    if (group->state.rebuilding == 0)
        outlook.state = JOB_DONE;
    else if (is_held(group, targets))
        outlook.state = JOB_HELD;
    else if (targets == 0 || group_is_faulted(group))
        outlook = (struct job_outlook){JOB_PAUSED, outlook.progress, waiting_for_drives};
    return outlook;
}

static uint32_t finished_members(const struct group *group, uint32_t members)
{
    uint32_t finished = 0;
    FOR_EACH_BIT (i, members & group->state.rebuilding) {
        if (stripe_map_behind(group->map, i) == 0)
            finished |= bit(i);
    }
    return finished;
}

static int declare_whole(struct group *group, uint32_t members)
{
    struct superblock next = group->state;
    next.rebuilding &= ~finished_members(group, members);
    return checkpoint_as(group, members, next);
}

/* Sectors that were out of reach while a member was away may be recoverable, or lost for good. */
static int revisit_losses(struct group *group)
{
    g_autoptr(GArray) lost = group_lost_ranges(group);
    uint64_t stripe = 0;
    int result = 0;
    for (guint i = 0; i < lost->len && result == 0; i++) {
        stripe = MAX(stripe, range_at(lost, i).start / group->layout.stripe_bytes);
        for (; stripe * group->layout.stripe_bytes < range_at(lost, i).end && result == 0; stripe++)
            result = group_mend(group, stripe, 0);
    }
    return result;
}

static int finish_members(struct group *group)
{
    int result = revisit_losses(group);
    if (result == 0)
        result = group_exclusively(group, declare_whole);
    group->owner.changed(group->owner.context);
    return result;
}

/* Takes them off the start of `rest`. */
static void choose_stripes(struct step *step, struct range *rest, uint64_t most)
{
    uint64_t next;
    while (step->count < most &&
           (next = stripe_map_next_behind(step->group->map, *rest, step->targets)) != NO_STRIPE) {
        step->stripes[step->count++] = next;
        rest->start = next + 1;
    }
}

static uint32_t target_columns(const struct stripe *stripe, uint32_t targets)
{
    uint32_t columns = 0;
    for (uint32_t i = 0; i < stripe->group->layout.columns && !stripe->unwritten; i++) {
        if (has_bit(targets, stripe->columns[i].member) && !has_bit(stripe->usable, i))
            columns |= bit(i);
    }
    return columns;
}

/* Brings the targets' elements into memory. Whatever else turns out to be wrong is put right. */
static int reconstruct(struct stripe_batch *batch, uint32_t targets)
{
    for (uint32_t i = 0; i < batch->count; i++) {
        if (target_columns(&batch->stripes[i], targets) != 0)
            stripe_want_enough(&batch->stripes[i], ALL_BLOCKS);
    }
    int result = stripe_batch_load(batch);
    for (uint32_t i = 0; i < batch->count && result == 0; i++) {
        struct stripe *stripe = &batch->stripes[i];
        const uint32_t columns = target_columns(stripe, targets);
        if (columns == 0)
            continue;
        stripe_recover(stripe, ALL_SECTORS);
        if (stripe_is_damaged(stripe) ||
            stripe_good_rows(stripe, stripe_data_columns(stripe)) != ALL_SECTORS) {
            stripe_want_all(stripe);
            if ((result = stripe_batch_load(batch)) == 0)
                stripe_mend(stripe);
        } else if ((columns & stripe_parity_columns(stripe)) != 0) {
            stripe_encode(stripe, ALL_SECTORS);
        }
    }
    return result < 0 ? result : stripe_batch_commit(batch, false);
}

/* No journal: nothing reads these elements until the map says so, and by then they are durable. */
static int store_elements(struct stripe_batch *batch, struct step *step, uint32_t first)
{
    struct group *group = batch->group;
    struct drive_batch io;
    batch_start(&io);
    io.hints = HINT_SYNCED_SOON | HINT_NOT_READ_SOON;
    FOR_EACH_BIT (member, step->targets) {
        for (uint32_t i = 0; i < batch->count; i++) {
            struct stripe *stripe = &batch->stripes[i];
            FOR_EACH_BIT (index, target_columns(stripe, bit(member))) {
                struct column *column = &stripe->columns[index];
                column->element.write_id = step->write_ids[first + i] = stripe->write_id;
                const uint32_t stored = element_seal(&column->element, ALL_BLOCKS, column->good);
                member_queue(group, &io, member, HOST_WRITE, stripe_site(stripe), &column->element,
                             stored);
                step->gained[first + i] |= bit(member);
                step->bytes += (1 + count_bits(stored)) * BLOCK_BYTES;
            }
        }
    }
    return batch_finish(&io);
}

static int record_stripe(struct group *group, uint64_t stripe, uint32_t gained, uint32_t write_id)
{
    struct stripe_state state;
    int result = stripe_map_prepare(group->map, stripe, true);
    if (result < 0 || (result = stripe_map_get(group->map, stripe, &state)) < 0)
        return result;
    /* Whoever reads the progress must not see one count change without the other. */
    LOCK_SCOPE(&group->mutex);
    FOR_EACH_BIT (position, gained) {
        struct member *member = &group->members[position];
        group->state.rebuilt_stripes[position]++;
        member->rebuilt_span = range_join(member->rebuilt_span, one_stripe(stripe));
        member->rebuilt_count++;
    }
    return stripe_map_set(group->map, stripe, state.holders | gained, gained, write_id);
}

static int record_progress(struct group *group, const struct step *step)
{
    for (uint32_t i = 0; i < step->count; i++) {
        const int result =
            step->gained[i] == 0
                ? 0
                : record_stripe(group, step->stripes[i], step->gained[i], step->write_ids[i]);
        if (result < 0)
            return result;
    }
    group_review_map(group);
    LOCK_SCOPE(&group->mutex);
    group->state.rebuilt_bytes += step->bytes;
    return 0;
}

/* The disk writes one part while the next is being computed. */
static int take_step(struct stripe_batch *batch, struct step *step)
{
    int result = stripe_batch_lock_range(
        batch, (struct range){step->stripes[0], step->stripes[step->count - 1] + 1});
    for (uint32_t done = 0; done < step->count && result == 0; done += batch->count) {
        if (batch->group->replay_from != NO_REPLAY)
            return -EAGAIN;
        stripe_batch_empty(batch);
        while (done + batch->count < step->count &&
               stripe_batch_add(batch, step->stripes[done + batch->count], ALL_BLOCKS)) {
        }
        if ((result = stripe_batch_look_up(batch, FOR_WRITING)) == 0 &&
            (result = reconstruct(batch, step->targets)) == 0)
            result = store_elements(batch, step, done);
        step->batches += background_batch_weight(batch);
    }
    if (result == 0 && (result = group_sync_members(batch->group, step->targets)) == 0)
        result = record_progress(batch->group, step);
    return result;
}

/* The map is read with the gate, and before the other thread goes on from there. */
static bool claim_step(struct stretch *stretch, struct step *step, uint64_t length)
{
    LOCK_SCOPE(&stretch->mutex);
    if (stretch->may_wrap &&
        stripe_map_next_behind(step->group->map, stretch->rest, step->targets) == NO_STRIPE)
        stretch->rest.start = 0;
    stretch->may_wrap = false;
    choose_stripes(step, &stretch->rest, MIN(length, stretch->stripes_left));
    stretch->stripes_left -= step->count;
    return step->count > 0;
}

static int run_step(struct stretch *stretch, struct step *step, uint64_t length)
{
    struct stripe_batch batch;
    *step = (struct step){.group = stretch->group, .targets = stretch->targets};
    int result = background_batch_begin(&batch, step->group);
    if (result < 0)
        return result;
    step->targets &= batch.present & step->group->state.rebuilding;
    if (claim_step(stretch, step, length))
        result = take_step(&batch, step);
    background_batch_end(&batch);
    if (result == 0 && step->bytes > 0)
        group_note_space(step->group, false);
    return result;
}

static void run_thread(struct stretch *stretch, uint64_t first_length)
{
    struct step step;
    for (uint64_t length = first_length;; length = stretch->step_stripes) {
        const int result = run_step(stretch, &step, length);
        LOCK_SCOPE(&stretch->mutex);
        stretch->batches += step.batches;
        stretch->result = stretch->result < 0 ? stretch->result : result;
        if (result < 0 || step.count == 0 || step.targets != stretch->targets ||
            stretch->group->saw_host_io || g_get_monotonic_time() > stretch->deadline_us)
            stretch->stripes_left = 0;
        if (stretch->stripes_left == 0)
            return;
    }
}

/* Half a step out of phase, so that the disk syncs for one thread while the other computes. */
static void run_second_thread(struct work *work)
{
    run_thread((struct stretch *)work, LONG_STEP_STRIPES / 2);
}

/* A member that is nearly whole is not kept waiting to be declared so. */
static uint64_t paired_stripes(const struct group *group, uint32_t targets)
{
    uint64_t stripes = STEPS_PER_STRETCH * LONG_STEP_STRIPES;
    FOR_EACH_BIT (i, targets) {
        const uint64_t behind = stripe_map_behind(group->map, i);
        stripes = MIN(stripes, behind);
    }
    return MAX(stripes, LONG_STEP_STRIPES);
}

/* An idle group has two threads. */
static int rebuild_stripes(struct group *group, uint32_t targets, uint64_t most)
{
    const uint64_t length = background_step_stripes(group);
    const bool paired = length == LONG_STEP_STRIPES;
    const uint64_t stripes = paired ? paired_stripes(group, targets) : length;
    struct stretch stretch = {
        .second_thread.run = run_second_thread,
        .group = group,
        .targets = targets,
        .step_stripes = length,
        .deadline_us = g_get_monotonic_time() + LONGEST_STRETCH_US,
        .mutex = MUTEX_INITIALIZER(RANK_REBUILD),
        .may_wrap = true,
        .stripes_left = MIN(most, stripes),
    };
    mutex_lock(&group->mutex);
    stretch.rest = (struct range){group->state.rebuild_cursor, group->layout.stripes};
    mutex_unlock(&group->mutex);

    struct workers *helper = workers_new(1, FOR_BACKGROUND);
    if (paired)
        workers_push(helper, &stretch.second_thread);
    run_thread(&stretch, length);
    workers_free(helper);
    group->batches_since_checkpoint += MAX(stretch.batches, 1) - 1;
    if (stretch.result < 0)
        return stretch.result;

    rwlock_read(&group->gate);
    mutex_lock(&group->mutex);
    group->state.rebuild_cursor = stretch.rest.start;
    mutex_unlock(&group->mutex);
    rwlock_unlock(&group->gate);
    return 0;
}

static int rebuild_some(void *subject)
{
    struct group *group = subject;
    mutex_lock(&group->mutex);
    const uint32_t targets = targets_of(group);
    const uint64_t most = targets == 0 ? 0 : stripes_until_hold(group, leader(group, targets));
    const bool any_finished = finished_members(group, targets) != 0;
    mutex_unlock(&group->mutex);
    if (most == 0)
        return 0;
    if (any_finished)
        return finish_members(group);

    const int result = rebuild_stripes(group, targets, most);
    const bool stops = result == 0 && rebuild_outlook(group).state == JOB_HELD;
    return stops ? group_exclusively(group, checkpoint) : result;
}

static int rebuild_step(void *subject, uint64_t *rest_us)
{
    return background_run(subject, rebuild_some, subject, rest_us);
}

const struct job_type group_rebuild_job = {"rebuild", rebuild_outlook, rebuild_step, NULL, false};
