/*
 * The target of a copy is no member, and has no journal. It is kept the same as its source in the
 * stripes below the copy's cursor, by being given every write in place that the source gets there,
 * replayed ones too. So it holds a stripe if that is below the cursor and the map says that its
 * position does: it is like a member that has been out, and can take over from either end.
 *
 * Whichever of the two drives dies, the map says what the other holds. And a group of 16 needs no
 * seventeenth holder in its map.
 */
#include "raid/examine.h"

uint32_t member_cells(struct group *group, uint32_t member, struct stripe_site site,
                      struct cell cells[2])
{
    const uint64_t offset = layout_cell_offset(&group->layout, site.place);
    const struct member *target = &group->copies[member].target;
    cells[0] = (struct cell){group->members[member].drive, group->members[member].base + offset};
    if (!has_bit(group->mirrored, member))
        return 1;
    cells[1] = (struct cell){target->drive, target->base + offset};
    LOCK_SCOPE(&group->mutex);
    return site.stripe < group->state.copy_cursors[member] ? 2 : 1;
}

void member_queue(struct group *group, struct drive_batch *io, uint32_t member,
                  enum host_op_kind kind, struct stripe_site site, const struct element *element,
                  uint32_t blocks)
{
    struct cell cells[2];
    const uint32_t count = member_cells(group, member, site, cells);
    for (uint32_t i = 0; i < count; i++)
        element_queue(io, cells[i].drive, kind, cells[i].offset, element, blocks,
                      kind != HOST_PUNCH);
}

static uint32_t online_targets(const struct group *group)
{
    uint32_t online = 0;
    for (uint32_t i = 0; i < group->layout.members; i++) {
        if (drive_is_online(group->copies[i].target.drive))
            online |= bit(i);
    }
    return online & ~group->shunned;
}

bool targets_are_ready(const struct group *group)
{
    return online_targets(group) == group->mirrored;
}

int targets_take_blame(struct group *group, int result)
{
    if (result != -ENOSPC || group->mirrored == 0)
        return result;
    group->shunned |= group->mirrored;
    return -EAGAIN;
}

/* Nothing is written until a checkpoint has made that durable. */
static void start_over(struct group *group, uint32_t position)
{
    LOCK_SCOPE(&group->mutex);
    group->state.copy_cursors[position] = 0;
    group->state.copied_stripes[position] = 0;
    if (group->copies[position].held)
        group->owner.changed(group->owner.context);
    group->copies[position].held = group->copies[position].needs_verify = false;
    group->writable = false;
}

static void change_target(struct group *group, uint32_t position, struct member target)
{
    mutex_lock(&group->mutex);
    struct drive *former = group->copies[position].target.drive;
    group->copies[position].target = target;
    group->mirrored &= ~bit(position);
    group->writable = false;
    mutex_unlock(&group->mutex);
    g_clear_pointer(&former, drive_unref);
}

void target_set(struct group *group, uint32_t position, struct drive *drive)
{
    const struct drive *former = group->copies[position].target.drive;
    if (former && !drive_is_synced(former))
        start_over(group, position);
    else if (former && (group->copies[position].has_moved_on || group->next_sequence > 0))
        group->copies[position].needs_verify = true;
    change_target(group, position, member_on(drive));
}

void targets_rewind(struct group *group, uint64_t stripe)
{
    FOR_EACH_BIT (i, group->mirrored) {
        uint64_t undone = 0;
        for (struct range rest = {stripe, group->state.copy_cursors[i]};
             rest.start < rest.end &&
             (rest.start = stripe_map_next_written(group->map, rest)) != NO_STRIPE;
             rest.start++)
            undone++;
        LOCK_SCOPE(&group->mutex);
        group->state.copy_cursors[i] = MIN(group->state.copy_cursors[i], stripe);
        group->state.copied_stripes[i] -= MIN(group->state.copied_stripes[i], undone);
    }
}

void target_drop(struct group *group, uint32_t position)
{
    start_over(group, position);
    change_target(group, position, (struct member){0});
}

/* It is given every superblock, so an older one shows that the image has been put back. */
static int examine(struct group *group, uint32_t position)
{
    struct member *target = &group->copies[position].target;
    g_auto(stored_group) stored = {0};
    const int result = member_read_superblock(group, target, position, &stored);
    if (result == -ESTALE || result == -EPROTONOSUPPORT ||
        (result == 0 && (target->generation == 0 || !target->is_ours ||
                         target->generation + 1 < group->generation ||
                         target->generation > group->generation + 1)))
        start_over(group, position);
    else if (result < 0)
        return result;
    target->map_version = NO_VERSION;
    target->unproven = false;
    return 0;
}

int targets_review(struct group *group)
{
    const uint32_t online = online_targets(group);
    FOR_EACH_BIT (i, online & ~group->mirrored) {
        const int result = examine(group, i);
        if (result < 0)
            return result;
    }
    FOR_EACH_BIT (i, layout_all_members(&group->layout) & ~online) {
        if (group->state.copy_cursors[i] != 0)
            start_over(group, i);
    }
    LOCK_SCOPE(&group->mutex);
    group->mirrored = online;
    return 0;
}
