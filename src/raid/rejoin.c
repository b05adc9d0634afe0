/* The last step of recovery: taking in the members that have come back, and spares. */
#include "raid/rejoin.h"

#include "raid/map_repair.h"

/* In portions, since that may change every page of the map. */
static int drop_holder(struct group *group, uint32_t trusted, uint32_t position, struct range rest)
{
    int result = 0;
    while (rest.start < rest.end && result == 0) {
        const struct range portion = stripe_map_portion(group->map, rest);
        rest.start = portion.end;
        result = stripe_map_drop(group->map, portion, bit(position));
        if (result == 0)
            result = group_store_map_if_due(group, trusted);
    }
    return result;
}

/* No journal says what a rebuild has written in this epoch, so an older copy could pass for having
 * it. */
static int drop_unconfirmed(struct group *group, uint32_t trusted, uint32_t position)
{
    struct member *member = &group->members[position];
    const int result = drop_holder(group, trusted, position, member->rebuilt_span);
    if (result < 0)
        return result;
    LOCK_SCOPE(&group->mutex);
    uint64_t *rebuilt = &group->state.rebuilt_stripes[position];
    *rebuilt -= MIN(*rebuilt, member->rebuilt_count);
    member->rebuilt_span = (struct range){0, 0};
    member->rebuilt_count = 0;
    return 0;
}

static int drop_holders(struct group *group, uint32_t trusted, uint32_t blank)
{
    int result = 0;
    FOR_EACH_BIT (i, layout_all_members(&group->layout) & (~trusted | group->unexamined))
        result = result < 0 ? result : drop_unconfirmed(group, trusted, i);
    FOR_EACH_BIT (i, blank) {
        const struct range lacked = {group->members[i].kept_below, group->layout.stripes};
        result = result < 0 ? result : drop_holder(group, trusted, i, lacked);
    }
    return result;
}

static void prepare_rebuild(struct group *group, uint32_t returning, uint32_t blank)
{
    LOCK_SCOPE(&group->mutex);
    struct superblock *state = &group->state;
    state->rebuilding &= ~blank;
    if (returning != 0 && state->rebuilding == 0) {
        state->rebuild_cursor = 0;
        state->rebuilt_bytes = 0;
    }
    FOR_EACH_BIT (i, returning)
        state->rebuild_origins[i] = state->rebuild_cursor;
    FOR_EACH_BIT (i, returning & ~state->rebuilding) {
        state->rebuilt_stripes[i] = has_bit(blank, i) ? group->members[i].kept_stripes : 0;
        if (has_bit(blank, i) || stripe_map_behind(group->map, i) > 0)
            state->rebuilding |= bit(i);
    }
}

/* Of the out members that are back, those for whose metadata the host has room. */
static int make_room(struct group *group, uint32_t *returning)
{
    FOR_EACH_BIT (i, *returning) {
        const int result = member_reserve_metadata(group, &group->members[i], i);
        if (result == -ENOSPC) {
            group_note_space(group, true);
            *returning &= ~bit(i);
        } else if (result < 0) {
            return result;
        }
    }
    return 0;
}

/* What was out of reach while a member was away may be recoverable now. A rebuild looks by itself.
 */
static void mark_examined(struct group *group, uint32_t members)
{
    if (group->has_losses && (members & group->unexamined) != 0)
        group_unlist_unwritten(group);
    if (group->has_losses && (members & group->unexamined & ~group->state.rebuilding) != 0)
        group_want_verify(group, all_stripes(group));
    LOCK_SCOPE(&group->mutex);
    group->unexamined &= ~members;
}

int members_take_in(struct group *group, const struct roster *roster)
{
    const uint32_t trusted = roster->trusted;
    uint32_t returning = roster->online & ~trusted;
    int result = make_room(group, &returning);
    if (result < 0 || (result = drop_holders(group, trusted, roster->blank & returning)) < 0)
        return result;
    const uint32_t members = trusted | returning;
    prepare_rebuild(group, returning, roster->blank & returning);
    group->rewrite_map |= members & (group->unexamined | returning);
    FOR_EACH_BIT (i, members)
        group->generation = MAX(group->generation, group->members[i].generation);
    if ((result = checkpoint(group, members)) < 0)
        return result;

    roster_announce(group, roster, returning);
    mark_examined(group, members);
    if ((result = group_record_out(group, group->membership.out & ~returning)) == 0 &&
        returning != 0)
        group->owner.changed(group->owner.context);
    return result;
}

void members_take_back_quietly(struct group *group, uint32_t trusted)
{
    uint32_t current = 0;
    FOR_EACH_BIT (i, group->replay_from == NO_REPLAY ? trusted & group->unexamined : 0) {
        if (group->members[i].generation == group->generation &&
            group->members[i].rebuilt_count == 0)
            current |= bit(i);
    }
    if (current != 0) {
        group->writable = false;
        mark_examined(group, current);
    }
}
