#include "cache/placement.h"

#include "cache/policy.h"

/*
 * In a full cache the owner gives up a page of its own, unless another controller has one that is
 * this many times as old. Otherwise a LUN could fill the cache only once, and would then be
 * confined to its owner's share beside pages that nobody wants.
 */
#define OWNER_PREFERENCE 2U

static bool has_room(struct controller_use use)
{
    return use.free_frames >= (int64_t)(PAGE_BYTES / FRAME_BYTES);
}

static bool can_take_page(struct controller_use use)
{
    return has_room(use) || use.idle > 0;
}

static bool is_less_used(struct controller_use use, struct controller_use than)
{
    if (has_room(use) || has_room(than) || use.idle == than.idle)
        return use.free_frames > than.free_frames;
    return use.idle > than.idle;
}

static enum controller least_used(const struct placement_case *placement, uint32_t among)
{
    enum controller least = first_controller(among);
    FOR_EACH_BIT (controller, among) {
        if (is_less_used(placement->uses[controller], placement->uses[least]))
            least = controller;
    }
    return least;
}

/* CONTROLLER_NONE if they are down, or full of dirty pages. */
static enum controller in_drive_pair(const struct placement_case *placement, uint32_t among)
{
    const enum controller near =
        least_used(placement, among & controllers_in_pair(placement->drive_pair));
    return near != CONTROLLER_NONE && can_take_page(placement->uses[near]) ? near : CONTROLLER_NONE;
}

static enum controller owner_or_least_used(const struct placement_case *placement)
{
    const enum controller least = least_used(placement, placement->up);
    if (!has_bit(placement->up, placement->owner))
        return least;
    const struct controller_use own = placement->uses[placement->owner];
    const struct controller_use other = placement->uses[least];
    const bool has_old_page = own.idle > 0 && OWNER_PREFERENCE * own.idle >= other.idle;
    return has_room(own) || (!has_room(other) && has_old_page) ? placement->owner : least;
}

enum controller place_primary(const struct placement_case *placement)
{
    const bool crosses = placement->sequential && !placement->written &&
                         controller_pair(placement->owner) != placement->drive_pair;
    const enum controller near =
        crosses ? in_drive_pair(placement, placement->up) : CONTROLLER_NONE;
    return near != CONTROLLER_NONE ? near : owner_or_least_used(placement);
}

uint32_t mirror_candidates(uint32_t up, enum controller primary)
{
    const uint32_t opposite = up & controllers_opposite(primary);
    return opposite != 0 ? opposite : up & ~bit(primary);
}

enum controller place_mirror(const struct placement_case *placement, enum controller primary)
{
    const uint32_t candidates = mirror_candidates(placement->up, primary);
    const enum controller near =
        placement->sequential ? in_drive_pair(placement, candidates) : CONTROLLER_NONE;
    return near != CONTROLLER_NONE ? near : least_used(placement, candidates);
}
