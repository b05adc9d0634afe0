/*
 * Writing full stripes *aside*: to places that hold nothing, so that they need no second copy.
 *
 * A stripe that has never been written goes to its own place. Any other goes to the place of its
 * *donor*, one of the last stripes of the group, provided that this is unwritten. The two then
 * exchange places, so the donor is ready for the next stripe as soon as the transaction has been
 * committed. Places are thus only ever permuted: there is no list of free ones to keep, the images
 * need no room beyond the group's size, and what a stream has written still lies in order.
 *
 * The journal record follows once the data is durable, and has only the new places. Until then the
 * old content is untouched, and a crash leaves the stripe wholly old or wholly new.
 */
#include "raid/aside.h"

/*
 * A move takes a little more of the host's disk. It would also slip past a fault that has been
 * aimed at the stripe's place, and a map file may be restored apart from its image.
 */
bool group_may_write_aside(const struct group *group, uint32_t present)
{
    FOR_EACH_BIT (i, present) {
        struct drive *drive = group->members[i].drive;
        if (!drive_label(drive)->holds_map || drive_has_faults(drive) ||
            drive_space_is_tight(drive))
            return false;
    }
    return true;
}

int stripe_batch_lock_with_donors(struct stripe_batch *batch, GArray *ranges)
{
    for (uint32_t i = 0; i < batch->count; i++) {
        range_set_add(ranges, batch->ranges[i]);
        range_set_add(ranges,
                      one_stripe(layout_donor(&batch->group->layout, batch->stripes[i].index)));
    }
    return stripe_batch_lock_set(batch, ranges);
}

/* `taken` has the stripes that the batch writes, and the donors that it has used. */
static int move_to_donor(struct stripe *stripe, GArray *taken)
{
    const struct layout *layout = &stripe->group->layout;
    const uint64_t donor = layout_donor(layout, stripe->index);
    struct stripe_state state;
    if (range_set_overlaps(taken, one_stripe(donor)))
        return 0;
    const int result = stripe_map_get(stripe->group->map, donor, &state);
    if (result < 0 || state.holders != 0)
        return result;
    range_set_add(taken, one_stripe(donor));
    stripe->aside = true;
    stripe->donor_displacement = layout_displacement(layout, donor, stripe_place(stripe));
    stripe->displacement =
        layout_displacement(layout, stripe->index, layout_place(layout, donor, state.displacement));
    return 0;
}

int stripe_batch_set_aside(struct stripe_batch *batch)
{
    g_autoptr(GArray) taken = range_set_new();
    uint32_t full = 0;
    uint32_t aside = 0;
    for (uint32_t i = 0; i < batch->count; i++)
        range_set_add(taken, batch->ranges[i]);
    for (uint32_t i = 0; i < batch->count; i++) {
        struct stripe *stripe = &batch->stripes[i];
        if (!stripe_is_replaced(stripe))
            continue;
        stripe->aside = stripe->unwritten;
        const int result = stripe->aside ? 0 : move_to_donor(stripe, taken);
        /* A gap in the donor's part of the map can wait for a member that is away. */
        if (result < 0 &&
            (result != -EUCLEAN || batch->present == layout_all_members(&batch->group->layout)))
            return result;
        full++;
        aside += stripe->aside;
    }
    /* Journalling half of them costs about as much as the caller's copy of them all. */
    return 2 * aside >= full ? 0 : -EXDEV;
}

static int punch_free_places(struct stripe_batch *batch, struct range donors)
{
    struct group *group = batch->group;
    g_autoptr(GArray) places = range_set_new();
    struct drive_batch io;
    for (uint64_t donor = donors.start; donor < donors.end; donor++) {
        struct stripe_state state;
        if (stripe_map_get(group->map, donor, &state) == 0 && state.holders == 0)
            range_set_add(places,
                          one_stripe(layout_place(&group->layout, donor, state.displacement)));
    }
    batch_start(&io);
    FOR_EACH_BIT (member, batch->present)
        journal_queue_holes(group, &io, member, donors.start, places);
    return batch_finish(&io);
}

void group_trim_free_places(struct group *group)
{
    const struct range donors = layout_donors(&group->layout);
    struct stripe_batch batch;
    if (!atomic_exchange(&group->has_untrimmed_places, false) ||
        stripe_batch_begin(&batch, group, FOR_WRITING, SMALL_BATCH) < 0)
        return;
    if (stripe_batch_lock_range(&batch, donors) < 0 || punch_free_places(&batch, donors) < 0)
        group->has_untrimmed_places = true;
    stripe_batch_end(&batch);
}
