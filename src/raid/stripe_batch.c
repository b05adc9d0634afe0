#include "raid/stripe_batch.h"

#include "base/checksum.h"

#include <inttypes.h>

static void *unused_bytes(const struct stripe_batch *batch)
{
    return batch->memory.bytes + batch->used_bytes;
}

static void *take_bytes(struct stripe_batch *batch, size_t bytes)
{
    void *taken = unused_bytes(batch);
    batch->used_bytes += round_up(bytes, BLOCK_BYTES);
    return taken;
}

void stripe_batch_empty(struct stripe_batch *batch)
{
    batch->count = 0;
    batch->used_bytes = 0;
    batch->stripes = take_bytes(batch, MAX_ENTRIES * sizeof(struct stripe));
    batch->transaction = take_bytes(batch, sizeof(struct transaction));
    batch->transaction->scratch = unused_bytes(batch);
}

static int take_memory(struct stripe_batch *batch, struct group *group, enum access access,
                       enum buffer_size size)
{
    batch->memory = buffer_take(size);
    if (!batch->memory.bytes)
        return -ENOMEM;
    batch->group = group;
    batch->access = access;
    batch->locked = false;
    batch->urgent = false;
    stripe_batch_empty(batch);
    return 0;
}

void stripe_batch_release(struct stripe_batch *batch)
{
    buffer_give_back(&batch->memory);
}

int stripe_batch_begin(struct stripe_batch *batch, struct group *group, enum access access,
                       enum buffer_size size)
{
    int result = group_enter(group, access, &batch->present);
    if (result == 0 && (result = take_memory(batch, group, access, size)) < 0)
        group_leave(group);
    if (result == 0)
        map_pages_forget_gaps(stripe_map_pages(group->map));
    return result;
}

void stripe_batch_end(struct stripe_batch *batch)
{
    if (batch->locked)
        range_lock_release(&batch->group->stripe_lock, &batch->hold);
    stripe_batch_release(batch);
    group_leave(batch->group);
}

struct stripe *stripe_batch_add(struct stripe_batch *batch, uint64_t index, uint32_t blocks)
{
    static uint8_t *const none[MAX_MEMBERS];
    return stripe_batch_add_lent(batch, index, blocks, none);
}

void stripe_batch_add_written(struct stripe_batch *batch, struct range *rest)
{
    while ((rest->start = stripe_map_next_written(batch->group->map, *rest)) != NO_STRIPE &&
           stripe_batch_add(batch, rest->start, ALL_BLOCKS))
        rest->start++;
}

struct stripe *stripe_batch_add_lent(struct stripe_batch *batch, uint64_t index, uint32_t blocks,
                                     uint8_t *const lent[MAX_MEMBERS])
{
    const struct layout *layout = &batch->group->layout;
    const uint32_t first_block = lowest_bit(blocks);
    const uint32_t block_count = g_bit_storage(blocks) - first_block;
    size_t needed_bytes =
        batch->access == FOR_WRITING ? journal_scratch_bytes(layout, batch->count + 1) : 0;
    for (uint32_t i = 0; i < layout->columns; i++)
        needed_bytes += (1 + (lent[i] ? 0 : block_count)) * BLOCK_BYTES;
    if (batch->count == MAX_ENTRIES ||
        batch->used_bytes + needed_bytes > buffer_bytes(batch->memory.size))
        return NULL;

    batch->ranges[batch->count] = one_stripe(index);
    struct stripe *stripe = &batch->stripes[batch->count++];
    memset(stripe, 0, offsetof(struct stripe, columns) + layout->columns * sizeof(struct column));
    stripe->group = batch->group;
    stripe->index = index;
    stripe->window = (bit(block_count) - 1) << first_block;
    for (uint32_t i = 0; i < layout->columns; i++) {
        struct column *column = &stripe->columns[i];
        column->member = layout_member(layout, index, i);
        column->element.tags = take_bytes(batch, BLOCK_BYTES);
        column->element.window = lent[i] ? lent[i] : take_bytes(batch, block_count * BLOCK_BYTES);
        column->element.first_sector = first_block * BLOCK_SECTORS;
        column->element.address = element_address(batch->group, column->member, index);
    }
    batch->transaction->scratch = unused_bytes(batch);
    return stripe;
}

static void set_state(struct stripe *stripe, const struct stripe_state *state, uint32_t present)
{
    const uint32_t holders = state->holders;
    stripe->unwritten = holders == 0;
    stripe->displacement = state->displacement;
    for (uint32_t i = 0; i < stripe->group->layout.columns; i++) {
        stripe->columns[i].element.write_id = state->write_ids[i];
        if (has_bit(holders & present, stripe->columns[i].member))
            stripe->usable |= bit(i);
        else if (has_bit(holders, stripe->columns[i].member))
            stripe->absent |= bit(i);
    }
}

static int lock_ranges(struct stripe_batch *batch, const struct range *ranges, size_t count,
                       enum access access)
{
    struct group *group = batch->group;
    batch->hold.ranges = ranges;
    batch->hold.count = count;
    batch->hold.exclusive = access == FOR_WRITING;
    range_lock_acquire(&group->stripe_lock, &batch->hold);
    batch->locked = true;
    if (access == FOR_READING)
        return group_doubts(group, ranges, count) ? -EAGAIN : 0;
    return group->replay_from == NO_REPLAY ? 0 : -EAGAIN;
}

/* Unlike stamps, these are not used again in a copy of the array, or after older images are
 * accepted. */
static uint32_t write_id_for(const struct group *group, uint64_t stamp)
{
    return MAX((uint32_t)mix64(group->write_id_salt + stamp) >> 1, 1);
}

int stripe_batch_look_up(struct stripe_batch *batch, enum access access)
{
    struct journal_header *header = &batch->transaction->header;
    header->stamp = access == FOR_WRITING ? batch->group->next_stamp++ : 0;
    header->write_id = write_id_for(batch->group, header->stamp);
    for (uint32_t i = 0; i < batch->count; i++) {
        struct stripe *stripe = &batch->stripes[i];
        struct stripe_state state;
        const int result = stripe_map_get(batch->group->map, stripe->index, &state);
        if (result < 0)
            return result;
        stripe->stamp = header->stamp;
        stripe->write_id = header->write_id;
        set_state(stripe, &state, batch->present);
    }
    return 0;
}

int stripe_batch_lock(struct stripe_batch *batch, enum access access)
{
    const int result = lock_ranges(batch, batch->ranges, batch->count, access);
    return result < 0 ? result : stripe_batch_look_up(batch, access);
}

int stripe_batch_lock_set(struct stripe_batch *batch, const GArray *stripes)
{
    const int result = lock_ranges(batch, (const void *)stripes->data, stripes->len, FOR_WRITING);
    return result < 0 ? result : stripe_batch_look_up(batch, FOR_WRITING);
}

int stripe_batch_lock_range(struct stripe_batch *batch, struct range stripes)
{
    batch->span = stripes;
    const int result = lock_ranges(batch, &batch->span, 1, FOR_WRITING);
    return result < 0 ? result : stripe_batch_look_up(batch, FOR_WRITING);
}

static void queue_reads(struct stripe_batch *batch, struct drive_batch *io, uint32_t member)
{
    for (uint32_t i = 0; i < batch->count; i++) {
        const struct stripe *stripe = &batch->stripes[i];
        FOR_EACH_BIT (index, stripe->usable) {
            const struct column *column = &stripe->columns[index];
            if (column->member == member && column->wants_tags)
                element_queue(io, batch->group->members[member].drive, HOST_READ,
                              cell_offset(batch->group, member, stripe_place(stripe)),
                              &column->element, column->wanted & ~column->loaded,
                              !column->has_tags);
        }
    }
}

static void verify_column(struct column *column)
{
    const uint32_t blocks = column->wanted & ~column->loaded;
    const sector_set read = sectors_of_blocks(blocks);
    const sector_set sound = element_verify(&column->element, blocks);
    column->good = (column->good & ~read) | sound;
    column->damaged |= read & ~sound;
    if (sound != read)
        column->at_fault |= read & ~sound & ~element_voided(&column->element, read & ~sound);
    column->loaded |= blocks;
    column->has_tags = true;
    column->wants_tags = false;
}

static int read_wanted(struct stripe_batch *batch)
{
    uint32_t members = 0;
    for (uint32_t i = 0; i < batch->count; i++) {
        FOR_EACH_BIT (index, batch->stripes[i].usable) {
            if (batch->stripes[i].columns[index].wants_tags)
                members |= bit(batch->stripes[i].columns[index].member);
        }
    }
    if (members == 0)
        return 0;

    struct drive_batch io;
    batch_start(&io);
    io.urgent = batch->urgent;
    FOR_EACH_BIT (member, members)
        queue_reads(batch, &io, member);
    return batch_finish(&io);
}

void stripe_batch_verify(struct stripe_batch *batch)
{
    for (uint32_t i = 0; i < batch->count; i++) {
        FOR_EACH_BIT (index, batch->stripes[i].usable) {
            if (batch->stripes[i].columns[index].wants_tags)
                verify_column(&batch->stripes[i].columns[index]);
        }
    }
}

int stripe_batch_load(struct stripe_batch *batch)
{
    const int result = read_wanted(batch);
    if (result == 0)
        stripe_batch_verify(batch);
    return result;
}

int stripe_batch_read_stripe(struct stripe_batch *batch, struct group *group, uint64_t index,
                             uint32_t present, const struct stripe_state *state)
{
    int result = take_memory(batch, group, FOR_READING, SMALL_BATCH);
    if (result < 0)
        return result;
    struct stripe *stripe = stripe_batch_add(batch, index, ALL_BLOCKS);
    set_state(stripe, state, present);
    stripe_want_all(stripe);
    if ((result = read_wanted(batch)) < 0)
        stripe_batch_release(batch);
    return result;
}

int stripe_batch_survey(struct stripe_batch *batch, struct group *group, uint64_t index,
                        uint32_t present, const struct stripe_state *state)
{
    const int result = stripe_batch_read_stripe(batch, group, index, present, state);
    if (result < 0)
        return result;
    stripe_batch_verify(batch);
    stripe_survey(&batch->stripes[0]);
    return 0;
}

/* False if the stripe has not changed. */
static bool describe_changes(struct stripe *stripe, struct journal_entry *entry,
                             struct journal_piece pieces[MAX_MEMBERS], bool give_back)
{
    *entry = (struct journal_entry){
        .stripe = stripe->index,
        .count = 1,
        .kind = stripe->fresh ? ENTRY_FRESH : ENTRY_UPDATE,
        .affects_losses = stripe_affects_losses(stripe),
        .displacement = stripe->displacement,
        .donor_displacement = stripe->donor_displacement,
        .unjournalled = stripe->unjournalled || stripe->aside,
        .aside = stripe->aside,
        .was_unwritten = stripe->unwritten,
        .rows = stripe->fresh ? ALL_BLOCKS : 0,
    };
    for (uint32_t i = 0; i < stripe->group->layout.columns; i++) {
        struct column *column = &stripe->columns[i];
        const uint32_t blocks = blocks_touching(column->changed);
        if (blocks == 0 && !stripe->fresh)
            continue;
        if (!has_bit(stripe->usable, i)) {
            entry->skipped |= (uint16_t)bit(column->member);
            continue;
        }
        const uint32_t former = column->element.write_id;
        column->element.write_id = stripe->write_id;
        column->has_stale_tags =
            !stripe->fresh && !element_carry_tags(&column->element, ALL_BLOCKS & ~blocks, former);
        const uint32_t stored = element_seal(&column->element, blocks, column->good);
        entry->written |= (uint16_t)bit(column->member);
        entry->rows |= (uint16_t)blocks;
        pieces[column->member] = (struct journal_piece){
            .element = &column->element,
            .stored = (uint16_t)stored,
            .emptied = (uint16_t)(give_back ? blocks & ~stored : 0),
            .former_write_id = former,
        };
    }
    return entry->written != 0;
}

/* Each run of bad sectors is one error. */
static void count_errors(const struct stripe *stripe)
{
    FOR_EACH_BIT (i, stripe->usable) {
        const sector_set bad = stripe->columns[i].at_fault;
        if (bad != 0)
            drive_count_errors(stripe->group->members[stripe->columns[i].member].drive,
                               count_sectors(bad & ~(bad << 1)));
    }
}

static void count_repairs(const struct stripe *stripe)
{
    struct group *group = stripe->group;
    if (stripe->repaired == 0 && stripe->mismatched == 0)
        return;
    events_add(group->owner.events, EVENT_INFO, "group", group->name,
               "repaired %u sectors in stripe %" PRIu64, stripe->repaired, stripe->index);
    LOCK_SCOPE(&group->mutex);
    group->state.repaired_sectors += stripe->repaired;
    group->state.mismatched_sectors += stripe->mismatched;
}

int stripe_batch_commit(struct stripe_batch *batch, bool give_back)
{
    struct transaction *transaction = batch->transaction;
    uint32_t entries = 0;
    g_assert(batch->access == FOR_WRITING);
    for (uint32_t i = 0; i < batch->count; i++)
        entries += describe_changes(&batch->stripes[i], &transaction->header.entries[entries],
                                    transaction->pieces[entries], give_back);
    transaction->header.entry_count = entries;

    const int result = entries == 0 ? 0 : journal_commit(batch->group, batch->present, transaction);
    for (uint32_t i = 0; i < batch->count && result == 0; i++) {
        count_errors(&batch->stripes[i]);
        count_repairs(&batch->stripes[i]);
        if (stripe_affects_losses(&batch->stripes[i]))
            stripe_note_losses(&batch->stripes[i]);
    }
    return result;
}
