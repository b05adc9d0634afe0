/* Reading: straight from the data's own drives if possible, and from redundancy if not. */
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

static int gather(struct pass *pass)
{
    for (uint32_t i = 0; i < pass->count; i++)
        want_for_read(&pass->stripes[i]);
    int result = pass_load(pass);

    for (uint32_t i = 0; i < pass->count && result == 0; i++) {
        struct stripe *stripe = &pass->stripes[i];
        stripe_recover(stripe, rows_not_at_hand(stripe));
        if (rows_not_at_hand(stripe) == 0)
            continue;
        stripe_want_all(stripe);
        if ((result = pass_load(pass)) == 0)
            stripe_survey(stripe);
    }
    return result;
}

static int deliver(const struct stripe *stripe, struct request *request)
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

int request_read(struct group *group, struct request *request)
{
    struct pass pass;
    int result = pass_begin(&pass, group, FOR_READING, SMALL_PASS);
    if (result < 0)
        return result;
    request_plan(*request, &pass, FOR_READING);
    if (pass_lock(&pass, FOR_READING) < 0) {
        pass_end(&pass);
        return group_resolve_doubt(group, pass.ranges, pass.count);
    }

    struct mend_list damaged;
    damaged.count = 0;
    pass.urgent = true;
    result = gather(&pass);
    for (uint32_t i = 0; i < pass.count && result == 0; i++) {
        if (stripe_is_damaged(&pass.stripes[i]))
            mend_list_add(&damaged, &pass.stripes[i]);
        result = deliver(&pass.stripes[i], request);
    }
    pass_end(&pass);

    /* The reader has its answer whether or not the repair can be written. */
    (void)group_mend_all(group, &damaged);
    return result;
}
