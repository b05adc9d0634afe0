/* Reading: straight from the data's own drives if possible, and from redundancy if not. */
#include "raid/map_repair.h"
#include "raid/preview.h"
#include "raid/request.h"

static void want_for_read(struct stripe *stripe)
{
    FOR_EACH_BIT (i, stripe_data_columns(stripe)) {
        const uint32_t blocks = blocks_touching(stripe->columns[i].touched);
        if (blocks != 0 && has_bit(stripe->usable, i))
            stripe_want(stripe, bit(i), blocks);
        else if (blocks != 0)
            stripe_want_enough(stripe, blocks);
    }
}

static sector_set rows_not_at_hand(const struct stripe *stripe)
{
    sector_set rows = 0;
    FOR_EACH_BIT (i, stripe->unwritten ? 0 : stripe_data_columns(stripe))
        rows |= stripe->columns[i].touched & ~stripe->columns[i].good;
    return rows;
}

static int gather(struct stripe_batch *batch)
{
    for (uint32_t i = 0; i < batch->count; i++)
        want_for_read(&batch->stripes[i]);
    int result = stripe_batch_load(batch);

    for (uint32_t i = 0; i < batch->count && result == 0; i++) {
        struct stripe *stripe = &batch->stripes[i];
        stripe_recover(stripe, rows_not_at_hand(stripe));
        if (rows_not_at_hand(stripe) == 0)
            continue;
        stripe_want_all(stripe);
        if ((result = stripe_batch_load(batch)) == 0)
            stripe_survey(stripe);
    }
    return result;
}

static int deliver(const struct stripe *stripe, struct group_request *request)
{
    if (stripe_affects_losses(stripe))
        stripe_note_losses(stripe);
    FOR_EACH_BIT (i, stripe->unwritten ? 0 : stripe_data_columns(stripe)) {
        if (stripe_readable(stripe, i, stripe->columns[i].touched) != stripe->columns[i].touched)
            return -EIO;
    }
    struct fragment fragment;
    while (request_next(request, &stripe->group->layout, stripe->index, &fragment)) {
        if (stripe->unwritten)
            memset(fragment.buffer, 0, fragment.length);
        else if (fragment.buffer != fragment_in(stripe, &fragment))
            memcpy(fragment.buffer, fragment_in(stripe, &fragment), fragment.length);
    }
    return 0;
}

/* -EAGAIN for the sectors of a write that has failed, since they may still turn out old or new. */
static int read_preview(struct group *group, uint32_t present, uint64_t index, bool with_undecided,
                        struct group_request *request)
{
    struct preview preview;
    int result = preview_stripe(group->stuck_scan, index, present, with_undecided, &preview);
    if (result < 0)
        return result;
    struct stripe *stripe = &preview.batch.stripes[0];
    struct group_request ahead = *request;
    request_touch(&ahead, stripe);
    const struct found *undecided = with_undecided ? preview.undecided : NULL;
    if (undecided && preview.keeps_new &&
        stripe_touches_only_stamp(stripe, undecided->header.stamp))
        undecided = NULL;
    if (undecided &&
        (preview.replaces_all || stripe_touches_stamp(stripe, undecided->header.stamp)))
        result = -EAGAIN;
    else if (undecided && rows_not_at_hand(stripe) != 0)
        result = -ENODATA;
    else
        result = deliver(stripe, request);
    stripe_batch_release(&preview.batch);
    return result;
}

/* A scan lacks what an earlier start has dropped, and what has come into doubt since it was made.
 */
static bool scan_covers(const struct group *group, uint64_t index)
{
    const struct journal_scan *scan = group->stuck_scan;
    return scan && (scan->from <= group->replay_from || scan->epoch != group->state.epoch) &&
           index - group->state.undecided.start >= range_length(group->state.undecided);
}

/* One stripe, while replay cannot write: the host may be full in a way that it has not reported. */
static int read_through_journal(struct group *group, uint64_t index, struct group_request *request)
{
    uint32_t present;
    int result = group_enter(group, FOR_READING, &present);
    if (result < 0)
        return result;
    result =
        scan_covers(group, index) ? read_preview(group, present, index, true, request) : -EAGAIN;
    if (result == -ENODATA)
        result = read_preview(group, present, index, false, request);
    group_leave(group);
    return result;
}

static int read_in_doubt(struct group *group, const struct stripe_batch *batch,
                         struct group_request *request)
{
    const uint64_t index = batch->ranges[0].start;
    int result = read_through_journal(group, index, request);
    if (result != -EAGAIN)
        return result;
    const int failure = group_exclusively(group, NULL);
    if (failure == 0)
        return 0;
    result = read_through_journal(group, index, request);
    if (result != -EAGAIN)
        return result;
    return group_doubts(group, batch->ranges, batch->count) ? failure : 0;
}

int request_read(struct group *group, struct group_request *request)
{
    struct stripe_batch batch;
    int result = stripe_batch_begin(&batch, group, FOR_READING, SMALL_BATCH);
    if (result < 0)
        return result;
    request_plan(*request, &batch, FOR_READING);
    if ((result = stripe_batch_lock(&batch, FOR_READING)) < 0) {
        if (result == -EUCLEAN)
            stripe_batch_list_gaps(&batch);
        stripe_batch_end(&batch);
        return result == -EAGAIN ? read_in_doubt(group, &batch, request) : result;
    }

    struct mend_list damaged;
    damaged.count = 0;
    batch.urgent = true;
    result = gather(&batch);
    for (uint32_t i = 0; i < batch.count && result == 0; i++) {
        if (stripe_is_damaged(&batch.stripes[i]))
            mend_list_add(&damaged, &batch.stripes[i]);
        result = deliver(&batch.stripes[i], request);
    }
    stripe_batch_end(&batch);

    /* The reader has its answer whether or not the repair can be written. */
    (void)group_mend_all(group, &damaged);
    return result;
}
