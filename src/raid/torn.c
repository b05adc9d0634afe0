/*
 * A full stripe that was going in place with only its address journalled. Each sector may be old,
 * new or unreadable, and parity may match either. It is made consistent with what can be read, and
 * the rest is marked as lost. The writer's copy then heals it; should that be gone too, nothing
 * wrong is ever read or decoded.
 */
#include "raid/pass.h"

/* No journal: the bare entry stays until the checkpoint, so a crash here only leads here again. */
static int store_changes(struct stripe *stripe)
{
    struct group *group = stripe->group;
    struct drive_batch batch;
    batch_start(&batch);
    FOR_EACH_BIT (i, stripe->usable) {
        struct column *column = &stripe->columns[i];
        if (column->changed == 0)
            continue;
        const uint32_t stored =
            element_seal(&column->element, blocks_touching(column->changed), column->good);
        element_queue(&batch, group->members[column->member].drive, HOST_WRITE,
                      cell_offset(group, column->member, stripe->index), &column->element, stored,
                      true);
    }
    return batch_finish(&batch);
}

int mend_torn_stripe(struct group *group, uint32_t members, uint64_t stripe, uint64_t stamp,
                     bool keeps_old)
{
    struct pass pass;
    int result = pass_survey(&pass, group, stripe, members, members);
    if (result < 0)
        return result;
    struct stripe *torn = &pass.stripes[0];
    torn->stamp = stamp;
    stripe_mend(torn);
    if (!keeps_old)
        stripe_condemn_older(torn);
    if ((result = store_changes(torn)) == 0)
        (void)stripe_note_losses_quietly(torn);
    pass_release(&pass);
    return result;
}
