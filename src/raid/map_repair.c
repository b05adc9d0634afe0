#include "raid/map_repair.h"

#include "base/codec.h"

#include <inttypes.h>

#define SECTOR_STRIPES (MAP_PAGE_STRIPES / MAP_PAGE_SECTORS)

/* True if any of them was not listed yet. */
static bool list_as_lost(struct group *group, struct range stripes)
{
    const struct range bytes = {stripes.start * group->layout.stripe_bytes,
                                stripes.end * group->layout.stripe_bytes};
    LOCK_SCOPE(&group->mutex);
    const bool is_news = !range_set_overlaps(group->lost, bytes);
    range_set_add(group->lost, bytes);
    group->has_losses = true;
    return is_news;
}

bool map_may_be_hidden(const struct group *group, uint32_t present)
{
    return (present & ~group_members_with_faults(group)) != layout_all_members(&group->layout);
}

/* Durably, along with whatever else has changed. */
static int give_up(struct group *group, uint32_t members, bool is_needed, const GArray *stripes)
{
    /* A drive that has gone since the repair began may have what the others lack. */
    if (group_map_sources(group) != members)
        return -ENODEV;
    if (stripes->len > 0 && !is_needed && map_may_be_hidden(group, members))
        return MAP_LEFT_OPEN;
    int result = 0;
    for (guint i = 0; i < stripes->len && result == 0; i++) {
        for (struct range rest = range_at(stripes, i); rest.start < rest.end && result == 0;) {
            result = stripe_map_forget_writes(group->map, rest.start++);
            if (result == 0)
                result = group_store_map_if_due(group, members);
        }
    }
    if (result < 0 || (result = group_store_map(group, members)) < 0)
        return result;
    for (guint i = 0; i < stripes->len; i++)
        (void)list_as_lost(group, range_at(stripes, i));
    if (stripes->len > 0)
        events_announce(group->owner.events, EVENT_ALERT, ALERT_GROUP_LOST_SECTORS, group->name,
                        "has lost %" PRIu64 " stripes with a part of its stripe map; its LUNs list "
                        "the ranges",
                        range_set_total(stripes));
    return 0;
}

/*
 * Tags cannot stand in for holders: a stripe that has been discarded may still have its own, and so
 * has a member that is behind. So only a stripe that has never been written is not lost.
 */
static int repair_holders(struct group *group, uint32_t members, bool is_needed,
                          struct range stripes)
{
    struct map_pages *pages = stripe_map_pages(group->map);
    const uint64_t page = stripes.start / MAP_PAGE_STRIPES;
    g_autoptr(GArray) unknown = range_set_new();
    uint8_t content[MAP_PAGE_BYTES];
    uint32_t gaps = 0;
    int result = map_pages_salvage(pages, page, content, &gaps);
    for (uint64_t i = 0; i < MAP_PAGE_STRIPES && gaps != 0 && result == 0; i++) {
        const uint64_t stripe = stripes.start + i;
        bool written = false;
        if (!has_bit(gaps, (uint32_t)(i / SECTOR_STRIPES)))
            continue;
        if (stripe < stripes.end)
            result = stripe_map_was_ever_written(group->map, stripe, &written);
        store16(content + i * sizeof(uint16_t),
                written ? (uint16_t)layout_stripe_members(&group->layout, stripe) : 0);
        if (written)
            range_set_add(unknown, one_stripe(stripe));
    }
    if (result < 0 || gaps == 0 || (result = give_up(group, members, is_needed, unknown)) < 0)
        return result;
    return map_pages_replace(pages, page, content);
}

int map_repair_begin(struct group *group, uint32_t members, bool is_needed,
                     const struct journal_scan *scan)
{
    int result = 0;
    map_pages_forget_gaps(stripe_map_pages(group->map));
    for (struct range rest = all_stripes(group), part;
         result == 0 && stripe_map_take_page(group->map, &rest, &part);)
        result = repair_holders(group, members, is_needed, part);
    if (result < 0 || (result = stripe_map_count(group->map)) < 0)
        return result;
    return scan ? places_recall(scan) : 0;
}

static int repair_places(struct group *group, uint32_t members, bool is_needed)
{
    g_autoptr(GArray) missing = range_set_new();
    int result = places_find_stripes(group, members, missing);
    if (result < 0 || (result = give_up(group, members, is_needed, missing)) < 0)
        return result;
    return places_share_out(group, members, missing);
}

int map_repair_finish(struct group *group, uint32_t members, bool is_needed)
{
    const int result =
        stripe_map_root(group->map).has_moves ? repair_places(group, members, is_needed) : 0;
    if (result < 0)
        return result;
    /* Some may have been listed only because a gap was open. */
    group_unlist_unwritten(group);
    if (group->has_losses)
        group_want_verify(group, all_stripes(group));
    group->map_has_gaps = false;
    LOCK_SCOPE(&group->mutex);
    FOR_EACH_BIT (i, members) {
        if (stripe_map_behind(group->map, i) > 0)
            group->state.rebuilding |= bit(i);
    }
    return 0;
}

void stripe_batch_list_gaps(const struct stripe_batch *batch)
{
    struct group *group = batch->group;
    bool has_news = false;
    if (!map_may_be_hidden(group, batch->present))
        return;
    for (uint32_t i = 0; i < batch->count; i++) {
        struct stripe_state state;
        if (stripe_map_get(group->map, batch->stripes[i].index, &state) == -EUCLEAN)
            has_news |= list_as_lost(group, batch->ranges[i]);
    }
    if (has_news)
        events_announce(group->owner.events, EVENT_ALERT, ALERT_GROUP_LOST_SECTORS, group->name,
                        "cannot read a part of its stripe map for now; its LUNs list the ranges");
}

void group_unlist_unwritten(struct group *group)
{
    g_autoptr(GArray) lost = group_lost_ranges(group);
    for (guint i = 0; i < lost->len; i++) {
        struct range rest = {range_at(lost, i).start / group->layout.stripe_bytes,
                             divide_up(range_at(lost, i).end, group->layout.stripe_bytes)};
        while ((rest.start = stripe_map_next_unwritten(group->map, rest)) != NO_STRIPE) {
            const uint64_t next = stripe_map_next_written(group->map, rest);
            const uint64_t end = CLAMP(next, rest.start + 1, rest.end);
            group_forget_losses(group, (struct range){rest.start, end});
            rest.start = end;
        }
    }
}
