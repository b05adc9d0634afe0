/* For those who damage a member's image on purpose. */
#include "raid/internal.h"

#include "base/buffers.h"
#include "base/checksum.h"

/* Cells of nothing but zeros that are passed over before the search gives up. */
#define MOST_CELLS 4096U

static int find_stored(struct group *group, uint32_t position, uint64_t seed, uint64_t *offset)
{
    g_autofree uint8_t *tags = aligned_new(BLOCK_BYTES);
    const uint64_t written = MIN(stripe_map_written(group->map), MOST_CELLS);
    const uint64_t skipped = written > 0 ? mix64(seed) % written : 0;
    struct range rest = all_stripes(group);
    for (uint64_t seen = 0; seen < skipped + MOST_CELLS; seen++, rest.start++) {
        if (stripe_map_next_written(group->map, rest) == NO_STRIPE)
            rest.start = 0;
        if ((rest.start = stripe_map_next_written(group->map, rest)) == NO_STRIPE)
            break;
        struct stripe_state state;
        if (seen < skipped || stripe_map_get(group->map, rest.start, &state) < 0 ||
            !has_bit(state.holders, position))
            continue;
        const uint64_t cell = cell_offset(
            group, position, layout_place(&group->layout, rest.start, state.displacement));
        const int result =
            drive_do(group->members[position].drive, HOST_READ, cell, tags, BLOCK_BYTES);
        const uint32_t stored = ALL_BLOCKS & ~tags_zero_blocks(tags, ALL_BLOCKS);
        *offset = cell + (1 + lowest_bit(stored)) * BLOCK_BYTES;
        if (result < 0 || stored != 0)
            return result;
    }
    return -ENODATA;
}

int group_find_stored(struct group *group, uint32_t position, uint64_t seed, uint64_t *offset)
{
    uint32_t present;
    int result = group_enter(group, FOR_READING, &present);
    if (result < 0)
        return result;
    result = has_bit(present, position) ? find_stored(group, position, seed, offset) : -ENODEV;
    group_leave(group);
    return result;
}

static int look_up(struct group *group, uint64_t stripe, uint32_t *displacement)
{
    rwlock_read(&group->gate);
    const int result =
        group->map ? stripe_map_displacement(group->map, stripe, displacement) : -EIO;
    rwlock_unlock(&group->gate);
    return result;
}

int group_locate(struct group *group, uint64_t offset, uint64_t *user_offset)
{
    const struct layout *layout = &group->layout;
    const uint64_t stripe = offset / layout->stripe_bytes;
    uint32_t displacement = 0;
    int result = look_up(group, stripe, &displacement);
    if (result == -EUCLEAN && (result = group_repair_map(group, FOR_READING)) == 0)
        result = look_up(group, stripe, &displacement);
    *user_offset = layout_cell_offset(layout, layout_place(layout, stripe, displacement)) +
                   BLOCK_BYTES + offset % ELEMENT_BYTES;
    return result;
}

void group_stop_io(struct group *group)
{
    rwlock_write(&group->gate);
}

void group_resume_io(struct group *group)
{
    rwlock_unlock(&group->gate);
}
