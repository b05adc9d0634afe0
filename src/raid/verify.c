/* The verify job: reads every written stripe from every member, and repairs what is wrong. */
#include "raid/map_repair.h"

static int mend_stripes(struct stripe_batch *batch)
{
    int result = stripe_batch_lock(batch, FOR_WRITING);
    for (uint32_t i = 0; i < batch->count && result == 0; i++)
        stripe_want_all(&batch->stripes[i]);
    if (result == 0)
        result = stripe_batch_load(batch);
    for (uint32_t i = 0; i < batch->count && result == 0; i++) {
        if (!batch->stripes[i].unwritten)
            stripe_mend(&batch->stripes[i]);
    }
    return result < 0 ? result : stripe_batch_commit(batch, false);
}

int group_mend(struct group *group, uint64_t stripe, uint32_t suspects)
{
    int result;
    do {
        struct stripe_batch batch;
        if ((result = stripe_batch_begin(&batch, group, FOR_WRITING, SMALL_BATCH)) < 0)
            break;
        const struct stripe *mended = stripe_batch_add(&batch, stripe, ALL_BLOCKS);
        result = mend_stripes(&batch);
        FOR_EACH_BIT (i, result == 0 ? suspects & ~stripe_suspects(mended) & batch.present : 0)
            drive_count_errors(group->members[i].drive, 1);
        stripe_batch_end(&batch);
    } while (must_retry(result));
    return result;
}

int stripe_batch_scrub_map(const struct stripe_batch *batch, bool *damaged)
{
    const uint64_t page_stripes = batch->group->layout.id_page_stripes;
    int result = 0;
    for (uint32_t i = 0; i < batch->count && result == 0; i++) {
        const uint64_t index = batch->stripes[i].index;
        if (i == 0 || index / page_stripes != batch->stripes[i - 1].index / page_stripes)
            result = stripe_map_scrub(batch->group->map, index, damaged);
    }
    group_review_map(batch->group);
    return result;
}

void mend_list_add(struct mend_list *list, const struct stripe *stripe)
{
    list->stripes[list->count] = stripe->index;
    list->suspects[list->count++] = stripe_suspects(stripe);
}

int group_mend_all(struct group *group, const struct mend_list *list)
{
    int failure = 0;
    for (uint32_t i = 0; i < list->count; i++) {
        const int result = group_mend(group, list->stripes[i], list->suspects[i]);
        failure = result < 0 ? result : failure;
    }
    return failure;
}

static struct superblock with_verifying(const struct group *group, bool verifying)
{
    struct superblock next = group->state;
    next.verifying = verifying;
    next.verify_is_unasked = false;
    next.verify_cursor = 0;
    next.verify_end = group->layout.stripes;
    next.verified_stripes = 0;
    return next;
}

static int begin_verify(struct group *group, uint32_t members)
{
    return group->state.verifying && !group->state.verify_is_unasked
               ? 0
               : checkpoint_as(group, members, with_verifying(group, true));
}

static int end_verify(struct group *group, uint32_t members)
{
    return checkpoint_as(group, members, with_verifying(group, false));
}

/* Recovery may just have given it more to do. */
static int end_verify_if_done(struct group *group, uint32_t members)
{
    const struct range rest = {group->state.verify_cursor, group->state.verify_end};
    if (stripe_map_next_written(group->map, rest) != NO_STRIPE)
        return 0;
    struct superblock next = with_verifying(group, false);
    next.verify_report.passes++;
    return checkpoint_as(group, members, next);
}

static int clear_report(struct group *group, uint32_t members)
{
    struct superblock next = group->state;
    next.verify_report = (struct verify_report){0};
    return checkpoint_as(group, members, next);
}

int group_clear_verify_report(struct group *group)
{
    return group_exclusively(group, clear_report);
}

static void add_to_report(const struct stripe_batch *batch)
{
    LOCK_SCOPE(&batch->group->mutex);
    struct verify_report *report = &batch->group->state.verify_report;
    for (uint32_t i = 0; i < batch->count; i++) {
        report->corrected_sectors += batch->stripes[i].repaired;
        report->uncorrectable_sectors += stripe_count_losses(&batch->stripes[i]);
    }
}

void group_want_verify(struct group *group, struct range stripes)
{
    LOCK_SCOPE(&group->mutex);
    struct superblock *state = &group->state;
    if (!state->verifying || stripes.start == 0)
        state->verified_stripes = 0;
    state->verify_is_unasked = !state->verifying || state->verify_is_unasked;
    state->verify_cursor =
        state->verifying ? MIN(state->verify_cursor, stripes.start) : stripes.start;
    state->verify_end = state->verifying ? MAX(state->verify_end, stripes.end) : stripes.end;
    if (!state->verifying)
        group->owner.changed(group->owner.context);
    state->verifying = true;
}

int group_start_verify(struct group *group)
{
    return group_exclusively(group, begin_verify);
}

static int verify_some(void *subject)
{
    struct group *group = subject;
    struct stripe_batch batch;
    int result = stripe_batch_begin(&batch, group, FOR_WRITING, SMALL_BATCH);
    if (result < 0)
        return result;
    struct range rest = {group->state.verify_cursor, group->state.verify_end};
    stripe_batch_add_written(&batch, &rest);

    const uint32_t count = batch.count;
    if (count > 0 && (result = mend_stripes(&batch)) == 0)
        result = stripe_batch_scrub_map(&batch, &(bool){false});
    /* It goes on without those stripes, and has the map repaired only as far as a reader would. */
    const bool skips = result == -EUCLEAN && map_may_be_hidden(group, batch.present);
    if (skips) {
        stripe_batch_list_gaps(&batch);
        result = 0;
    }
    if (count > 0 && result == 0) {
        add_to_report(&batch);
        LOCK_SCOPE(&group->mutex);
        group->state.verify_cursor = batch.stripes[count - 1].index + 1;
        group->state.verified_stripes += count;
    }
    stripe_batch_end(&batch);
    if (skips)
        return group_repair_map(group, FOR_READING);
    return count > 0 ? result : group_exclusively(group, end_verify_if_done);
}

static struct job_outlook verify_outlook(void *subject)
{
    struct group *group = subject;
    LOCK_SCOPE(&group->mutex);
    if (!group->state.verifying)
        return (struct job_outlook){JOB_DONE, 100, NULL};
    const uint8_t progress =
        percent_of(group->state.verified_stripes, stripe_map_written(group->map));
    if (group_is_faulted(group))
        return (struct job_outlook){JOB_PAUSED, progress, waiting_for_drives};
    return (struct job_outlook){JOB_RUNNING, progress, NULL};
}

/* One that nobody has asked for yields to hosts whatever the group's rate. */
static int verify_step(void *subject, uint64_t *rest_us)
{
    struct group *group = subject;
    const int64_t started_us = g_get_monotonic_time();
    const int result = background_run(group, verify_some, group, rest_us);
    LOCK_SCOPE(&group->mutex);
    if (group->state.verify_is_unasked && group->had_host_io)
        *rest_us = MAX(*rest_us, background_rest_us(started_us, RATE_LOW));
    return result;
}

static int verify_cancel(void *subject)
{
    return group_exclusively(subject, end_verify);
}

const struct job_type group_verify_job = {"verify", verify_outlook, verify_step, verify_cancel,
                                          false};
