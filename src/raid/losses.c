/* Keeps the group's list of lost ranges in step with what has been seen in a stripe. */
#include "raid/stripe.h"

#include <inttypes.h>

static sector_set examined_sectors(const struct stripe *stripe, uint32_t column)
{
    return stripe->columns[column].good | stripe->surveyed;
}

static sector_set lost_sectors(const struct stripe *stripe, uint32_t column)
{
    const sector_set examined = examined_sectors(stripe, column);
    return examined & ~stripe_readable(stripe, column, examined);
}

uint32_t stripe_count_losses(const struct stripe *stripe)
{
    uint32_t count = 0;
    FOR_EACH_BIT (column, stripe->unwritten ? 0 : stripe_data_columns(stripe))
        count += count_sectors(lost_sectors(stripe, column));
    return count;
}

static struct range bytes_of(const struct stripe *stripe, uint32_t column, struct sector_run run)
{
    const uint64_t start = stripe->index * stripe->group->layout.stripe_bytes +
                           column * ELEMENT_BYTES + run.first * SECTOR_BYTES;
    return (struct range){start, start + run.count * SECTOR_BYTES};
}

static bool is_listed(const struct stripe *stripe)
{
    struct group *group = stripe->group;
    if (!group->has_losses)
        return false;
    const uint64_t start = stripe->index * group->layout.stripe_bytes;
    LOCK_SCOPE(&group->mutex);
    return range_set_overlaps(group->lost,
                              (struct range){start, start + group->layout.stripe_bytes});
}

bool stripe_affects_losses(const struct stripe *stripe)
{
    /* Only a survey finds a loss that nobody has asked for. */
    FOR_EACH_BIT (column,
                  stripe->surveyed != 0 || stripe->loses ? stripe_data_columns(stripe) : 0) {
        if (lost_sectors(stripe, column) != 0)
            return true;
    }
    return is_listed(stripe);
}

bool stripe_note_losses_quietly(const struct stripe *stripe)
{
    struct group *group = stripe->group;
    bool news = false;
    LOCK_SCOPE(&group->mutex);
    FOR_EACH_BIT (column, stripe_data_columns(stripe)) {
        const sector_set lost = lost_sectors(stripe, column);
        FOR_EACH_RUN (run, examined_sectors(stripe, column) & ~lost)
            range_set_remove(group->lost, bytes_of(stripe, column, run));
        FOR_EACH_RUN (run, lost) {
            news |= !range_set_overlaps(group->lost, bytes_of(stripe, column, run));
            range_set_add(group->lost, bytes_of(stripe, column, run));
        }
    }
    group->has_losses = group->lost->len > 0;
    return news;
}

void stripe_note_losses(const struct stripe *stripe)
{
    struct group *group = stripe->group;
    if (stripe_note_losses_quietly(stripe) && !stripe->loses)
        events_announce(group->owner.events, EVENT_ALERT, ALERT_GROUP_LOST_SECTORS, group->name,
                        "has lost sectors in stripe %" PRIu64 "; its LUNs list the ranges",
                        stripe->index);
}
