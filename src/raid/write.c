/* Writing: each stripe gets its new parity in whichever way reads least. */
#include "raid/aside.h"
#include "raid/request.h"

enum method {
    FROM_NOTHING,      /* a full stripe, or one that was never written: reads nothing */
    READ_MODIFY_WRITE, /* takes the old data out of the old parity, and puts the new in */
    RECONSTRUCT_WRITE, /* computes parity from the new data and the rest of its rows */
    MEND_FIRST,        /* something that those need is missing or bad: reads everything */
};

/* What a method has to read of each column: blocks, and always the tags of those it changes. */
struct reading {
    uint32_t columns;
    uint32_t blocks[MAX_MEMBERS];
};

static sector_set touched_rows(const struct stripe *stripe)
{
    sector_set rows = 0;
    FOR_EACH_BIT (i, stripe_data_columns(stripe))
        rows |= stripe->columns[i].touched;
    return rows;
}

/* The old sectors of a column that enter the method's calculation. */
static sector_set sectors_needed(const struct stripe *stripe, enum method method, uint32_t i,
                                 sector_set rows)
{
    const struct column *column = &stripe->columns[i];
    const bool has_parity = (stripe->usable & stripe_parity_columns(stripe)) != 0;
    if (has_bit(stripe_parity_columns(stripe), i))
        return method == READ_MODIFY_WRITE && has_bit(stripe->usable, i) ? rows : 0;
    if (!has_parity)
        return column->partly_touched;
    return method == READ_MODIFY_WRITE ? column->touched : rows & ~replaced_sectors(column);
}

static bool plan_reading(const struct stripe *stripe, enum method method, struct reading *reading)
{
    const sector_set rows = touched_rows(stripe);
    reading->columns = 0;
    for (uint32_t i = 0; i < stripe->group->layout.columns; i++) {
        const sector_set needed = sectors_needed(stripe, method, i, rows);
        const sector_set written =
            has_bit(stripe_parity_columns(stripe), i) ? rows : stripe->columns[i].touched;
        /* Whole blocks are written, so the other sectors in them are read too. */
        const sector_set bystanders = sectors_of_blocks(blocks_touching(written)) & ~written;
        if (needed != 0 && !has_bit(stripe->usable, i))
            return false;
        if ((needed | written) != 0 && has_bit(stripe->usable, i))
            reading->columns |= bit(i);
        reading->blocks[i] = blocks_touching(needed | bystanders);
    }
    return true;
}

static uint32_t cost_in_blocks(const struct reading *reading)
{
    uint32_t cost = 0;
    FOR_EACH_BIT (i, reading->columns)
        cost += 1 + count_bits(reading->blocks[i]);
    return cost;
}

static void start_from_nothing(struct stripe *stripe, uint32_t present)
{
    const bool full = stripe_is_replaced(stripe);
    const sector_set window = sectors_of_blocks(stripe->window);
    stripe->fresh = true;
    stripe->usable = stripe->absent = 0;
    for (uint32_t i = 0; i < stripe->group->layout.columns; i++) {
        struct column *column = &stripe->columns[i];
        if (has_bit(present, column->member))
            stripe->usable |= bit(i);
        column->element.write_id = stripe->write_id;
        if (!full) {
            element_blank_tags(&column->element);
            element_clear(&column->element, window & ~replaced_sectors(column));
            column->good = window & ~replaced_sectors(column);
        }
    }
}

static enum method choose_method(struct stripe *stripe, uint32_t present)
{
    if (stripe->unwritten || stripe_is_replaced(stripe)) {
        start_from_nothing(stripe, present);
        return FROM_NOTHING;
    }
    struct reading modify;
    struct reading reconstruct;
    const bool can_modify = plan_reading(stripe, READ_MODIFY_WRITE, &modify);
    const bool can_reconstruct = plan_reading(stripe, RECONSTRUCT_WRITE, &reconstruct);
    if (!can_modify && !can_reconstruct) {
        stripe_want_all(stripe);
        return MEND_FIRST;
    }
    const bool modifies =
        can_modify && (!can_reconstruct || cost_in_blocks(&modify) < cost_in_blocks(&reconstruct));
    const struct reading *chosen = modifies ? &modify : &reconstruct;
    FOR_EACH_BIT (i, chosen->columns)
        stripe_want(stripe, bit(i), chosen->blocks[i]);
    return modifies ? READ_MODIFY_WRITE : RECONSTRUCT_WRITE;
}

static void copy_in(struct stripe *stripe, struct group_request *request)
{
    struct fragment fragment;
    while (request_next(request, &stripe->group->layout, stripe->index, &fragment)) {
        if (!fragment.buffer)
            memset(fragment_in(stripe, &fragment), 0, fragment.length);
        else if (fragment.buffer != fragment_in(stripe, &fragment))
            memcpy(fragment_in(stripe, &fragment), fragment.buffer, fragment.length);
    }
    FOR_EACH_BIT (i, stripe_data_columns(stripe))
        stripe_tag(stripe, i, stripe->columns[i].touched);
}

static void toggle_touched(struct stripe *stripe)
{
    FOR_EACH_BIT (i, stripe_data_columns(stripe))
        stripe_toggle(stripe, i, stripe->columns[i].touched);
}

/*
 * Rows with data that cannot be recovered can have no parity. If an absent drive may bring that
 * data back, and the new data does not depend on parity, the rows go without until then. Otherwise
 * the data is given up.
 */
static void protect_rows(struct stripe *stripe, sector_set rows)
{
    const sector_set known = stripe_good_rows(stripe, stripe_data_columns(stripe));
    sector_set hopeless = stripe->absent == 0 ? rows : 0;
    FOR_EACH_BIT (i, stripe_data_columns(stripe) & ~stripe->usable)
        hopeless |= stripe->columns[i].touched;

    stripe_encode(stripe, rows & known);
    stripe_condemn(stripe, hopeless & ~known);
    FOR_EACH_BIT (i, stripe_parity_columns(stripe))
        stripe->columns[i].good &= ~(rows & ~known & ~hopeless);
}

static int change_stripe(struct stripe *stripe, enum method method, struct group_request *request)
{
    const sector_set rows = touched_rows(stripe);
    const bool has_parity = (stripe->usable & stripe_parity_columns(stripe)) != 0;
    if (method == MEND_FIRST)
        stripe_mend(stripe);

    /* Part of a sector cannot be written when the rest of it is lost. */
    FOR_EACH_BIT (i, stripe_data_columns(stripe)) {
        const sector_set partial = stripe->columns[i].partly_touched;
        if (stripe_readable(stripe, i, partial) != partial)
            return -EIO;
    }

    if (has_parity && method == READ_MODIFY_WRITE) {
        toggle_touched(stripe);
        copy_in(stripe, request);
        toggle_touched(stripe);
        FOR_EACH_BIT (i, stripe_parity_columns(stripe) & stripe->usable)
            element_checksum(&stripe->columns[i].element, rows);
    } else {
        copy_in(stripe, request);
        if (has_parity)
            protect_rows(stripe, rows);
    }
    FOR_EACH_BIT (i, stripe_parity_columns(stripe))
        stripe->columns[i].changed |= rows;
    return 0;
}

/* A stripe that lacks a member has no redundancy to spare for a copy that might be lost. */
static bool may_skip_journal(const struct stripe *stripe, uint32_t present)
{
    const struct layout *layout = &stripe->group->layout;
    return stripe_is_replaced(stripe) &&
           (layout_stripe_members(layout, stripe->index) & ~present) == 0 &&
           (stripe->unwritten || count_bits(stripe->usable) == layout->columns);
}

enum purpose {
    TO_WRITE,
    TO_WRITE_BACK,
    TO_WRITE_ASIDE,
    TO_LOSE,
};

static int write_batch(struct stripe_batch *batch, struct group_request *request,
                       enum purpose purpose)
{
    enum method methods[MAX_ENTRIES];
    const uint32_t count = batch->count;
    const bool zeroing = !request->piece->buffer;
    for (uint32_t i = 0; i < count; i++) {
        batch->stripes[i].loses = purpose == TO_LOSE;
        batch->stripes[i].unjournalled =
            purpose == TO_WRITE_BACK && may_skip_journal(&batch->stripes[i], batch->present);
        methods[i] = choose_method(&batch->stripes[i], batch->present);
    }
    int result = stripe_batch_load(batch);

    for (uint32_t i = 0; i < count && result == 0; i++) {
        if (stripe_is_damaged(&batch->stripes[i])) {
            methods[i] = MEND_FIRST;
            stripe_want_all(&batch->stripes[i]);
        }
    }
    if (result == 0)
        result = stripe_batch_load(batch);
    for (uint32_t i = 0; i < count && result == 0; i++)
        result = change_stripe(&batch->stripes[i], methods[i], request);
    return result < 0 ? result : stripe_batch_commit(batch, zeroing);
}

/* An element's tags are written whole, so bad ones outside the window go back, and to a target. */
static bool has_written_bad_tags(const struct stripe *stripe)
{
    FOR_EACH_BIT (i, stripe->fresh ? 0 : stripe->usable) {
        const struct column *column = &stripe->columns[i];
        if (column->has_stale_tags)
            return true;
        if (column->changed != 0 &&
            (column->at_fault != 0 || has_bit(stripe->group->mirrored, column->member)) &&
            element_has_damaged_tags(&column->element))
            return true;
    }
    return false;
}

static int write_some(struct group *group, struct group_request *request, enum purpose purpose)
{
    struct stripe_batch batch;
    uint64_t bytes = 0;
    for (const struct block_piece *piece = request->piece; piece != request->end; piece++)
        bytes += piece->length;
    int result = writing_batch_begin(&batch, group, bytes - request->done);
    if (result < 0)
        return result;
    struct group_request rest = *request;
    request_plan(rest, &batch, FOR_WRITING);
    g_autoptr(GArray) locked = purpose == TO_WRITE_ASIDE ? range_set_new() : NULL;
    if (!locked)
        result = stripe_batch_lock(&batch, FOR_WRITING);
    else if (!group_may_write_aside(group, batch.present))
        result = -EXDEV;
    else if ((result = stripe_batch_lock_with_donors(&batch, locked)) == 0)
        result = stripe_batch_set_aside(&batch);
    if (result == 0)
        result = write_batch(&batch, &rest, purpose);
    struct mend_list damaged = {0};
    for (uint32_t i = 0; i < batch.count && result == 0; i++) {
        if (has_written_bad_tags(&batch.stripes[i]))
            damaged.stripes[damaged.count++] = batch.stripes[i].index;
    }
    writing_batch_end(&batch);
    (void)group_mend_all(group, &damaged);
    if (result == 0)
        *request = rest;
    return result;
}

int request_write(struct group *group, struct group_request *request)
{
    return write_some(group, request, TO_WRITE);
}

int request_write_back(struct group *group, struct group_request *request)
{
    return write_some(group, request, TO_WRITE_BACK);
}

int request_write_aside(struct group *group, struct group_request *request)
{
    return write_some(group, request, TO_WRITE_ASIDE);
}

int request_lose(struct group *group, struct group_request *request)
{
    return write_some(group, request, TO_LOSE);
}
