/*
 * A group's part in the sniffer's walk. It reads as a host does and writes only to repair, so that
 * it does not make a member that is away miss anything.
 */
#include "raid/stripe_batch.h"

static bool needs_mending(struct stripe *stripe)
{
    if (stripe->unwritten)
        return false;
    stripe_mend(stripe);
    return stripe->mismatched > 0 || stripe_suspects(stripe) != 0 || stripe->repaired > 0;
}

static int sniff_batch(struct group *group, struct range *stripes, bool *mended)
{
    struct stripe_batch batch;
    int result = stripe_batch_begin(&batch, group, FOR_READING, SMALL_BATCH);
    if (result < 0)
        return result;
    struct range rest = *stripes;
    stripe_batch_add_written(&batch, &rest);
    if (batch.count > 0 && (result = stripe_batch_lock(&batch, FOR_READING)) < 0) {
        stripe_batch_end(&batch);
        return result == -EAGAIN ? group_resolve_doubt(group, batch.ranges, batch.count) : result;
    }
    for (uint32_t i = 0; i < batch.count; i++)
        stripe_want_all(&batch.stripes[i]);
    bool map_is_damaged = false;
    if ((result = stripe_batch_load(&batch)) == 0)
        result = stripe_batch_scrub_map(&batch, &map_is_damaged);
    struct mend_list list = {0};
    for (uint32_t i = 0; i < batch.count && result == 0; i++) {
        if (needs_mending(&batch.stripes[i]))
            mend_list_add(&list, &batch.stripes[i]);
    }
    stripe_batch_end(&batch);
    *mended |= list.count > 0;
    if (result == 0 && map_is_damaged)
        result = group_exclusively(group, checkpoint);
    if (result == 0 && (result = group_mend_all(group, &list)) == 0)
        stripes->start = MIN(rest.start, stripes->end);
    return result;
}

int group_sniff(struct group *group, struct range *stripes, uint64_t *rest_us)
{
    const int64_t started_us = g_get_monotonic_time();
    int result = sniff_batch(group, stripes, &(bool){false});
    if (result == -EUCLEAN && (result = group_repair_map(group, FOR_READING)) == 0)
        result = sniff_batch(group, stripes, &(bool){false});
    if (atomic_exchange(&group->saw_host_io, false))
        *rest_us = background_rest_us(started_us, RATE_LOW);
    return must_retry(result) ? 0 : result;
}

static int renew_metadata(struct group *group, uint32_t members)
{
    group->rewrite_map = members;
    FOR_EACH_BIT (i, members)
        group->members[i].map_version = NO_VERSION;
    return checkpoint(group, members);
}

static int find_occupants(struct group *group, struct range places, GArray *stripes)
{
    uint32_t present;
    int result = places.start < places.end ? -EAGAIN : 0;
    while (must_retry(result) && (result = group_enter(group, FOR_READING, &present)) == 0) {
        result = stripe_map_occupants(group->map, places, stripes);
        group_leave(group);
    }
    return result;
}

static int rewrite(struct group *group, const struct drive_label *member, struct range bytes,
                   bool *mended)
{
    const struct layout *layout = &group->layout;
    const uint64_t data_start = label_user_offset(member) + layout->data_offset;
    const uint64_t sets = layout->members / layout->columns;
    int result = 0;
    if ((bytes.start < data_start && bytes.end > label_user_offset(member)) ||
        bytes.end > label_map_offset(member))
        result = group_exclusively(group, renew_metadata);
    const struct range places = {
        (MAX(bytes.start, data_start) - data_start) / CELL_BYTES * sets,
        MIN(divide_up(MAX(bytes.end, data_start) - data_start, CELL_BYTES) * sets, layout->stripes),
    };
    g_autoptr(GArray) occupants = range_set_new();
    if (result == 0)
        result = find_occupants(group, places, occupants);
    for (guint i = 0; i < occupants->len; i++) {
        struct range stripes = range_at(occupants, i);
        while (stripes.start < stripes.end && (result == 0 || must_retry(result)))
            result = sniff_batch(group, &stripes, mended);
    }
    return result;
}

int group_rewrite(struct group *group, const struct drive_label *member, struct range bytes,
                  bool *mended)
{
    int result = rewrite(group, member, bytes, mended);
    if (result == -EUCLEAN && (result = group_repair_map(group, FOR_READING)) == 0)
        result = rewrite(group, member, bytes, mended);
    return result;
}
