/*
 * A full stripe that was going in place with only its address journalled. Each sector may be old,
 * new or unreadable, and parity may match either. An old one cannot be told from a write that its
 * drive has dropped, so only what is new is kept, and the rest is marked as lost. The writer's copy
 * then heals it; should that be gone too, nothing wrong is ever read or decoded.
 */
#include "raid/stripe_batch.h"

/* No journal: the unjournalled entry stays until the checkpoint, so a crash here only leads here
 * again. */
static int store_changes(struct stripe *stripe)
{
    struct group *group = stripe->group;
    struct drive_batch io;
    batch_start(&io);
    FOR_EACH_BIT (i, stripe->usable) {
        struct column *column = &stripe->columns[i];
        /* A target may be torn in other places than its source. */
        const uint32_t blocks = has_bit(group->mirrored, column->member)
                                    ? ALL_BLOCKS
                                    : blocks_touching(column->changed);
        if (blocks != 0)
            member_queue(group, &io, column->member, HOST_WRITE, stripe_site(stripe),
                         &column->element, element_seal(&column->element, blocks, column->good));
    }
    return batch_finish(&io);
}

int mend_torn_stripe(struct group *group, uint32_t members, uint64_t stripe, uint64_t stamp)
{
    struct stripe_state state;
    struct stripe_batch batch;
    int result = stripe_map_get(group->map, stripe, &state);
    if (result < 0 || (result = stripe_batch_survey(&batch, group, stripe, members, &state)) < 0)
        return result;
    struct stripe *torn = &batch.stripes[0];
    torn->stamp = stamp;
    stripe_mend(torn);
    stripe_condemn_older(torn);
    if ((result = store_changes(torn)) == 0)
        (void)stripe_note_losses_quietly(torn);
    stripe_batch_release(&batch);
    return result;
}
