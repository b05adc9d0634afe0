#include "base/range.h"

GArray *range_set_new(void)
{
    return g_array_new(FALSE, FALSE, sizeof(struct range));
}

/* The index of the first range that ends after `position`. */
static guint first_ending_after(const GArray *set, uint64_t position)
{
    guint low = 0;
    guint high = set->len;
    while (low < high) {
        const guint middle = low + (high - low) / 2;
        if (range_at(set, middle).end > position)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

void range_set_add(GArray *set, struct range range)
{
    if (range.start >= range.end)
        return;
    const guint first = range.start == 0 ? 0 : first_ending_after(set, range.start - 1);
    guint last = first;
    for (; last < set->len && range_at(set, last).start <= range.end; last++) {
        range.start = MIN(range.start, range_at(set, last).start);
        range.end = MAX(range.end, range_at(set, last).end);
    }
    if (last > first)
        g_array_remove_range(set, first, last - first);
    g_array_insert_val(set, first, range);
}

void range_set_remove(GArray *set, struct range range)
{
    if (!range_set_overlaps(set, range))
        return;
    const guint first = first_ending_after(set, range.start);
    guint last = first;
    while (last < set->len && range_at(set, last).start < range.end)
        last++;
    const struct range before = {range_at(set, first).start, range.start};
    const struct range after = {range.end, range_at(set, last - 1).end};
    g_array_remove_range(set, first, last - first);
    range_set_add(set, before);
    range_set_add(set, after);
}

void range_set_subtract(GArray *set, const GArray *other)
{
    for (guint i = set->len == 0 ? other->len : first_ending_after(other, range_at(set, 0).start);
         i < other->len && set->len > 0 &&
         range_at(other, i).start < range_at(set, set->len - 1).end;
         i++)
        range_set_remove(set, range_at(other, i));
}

bool range_set_overlaps(const GArray *set, struct range range)
{
    const guint first = first_ending_after(set, range.start);
    return range.start < range.end && first < set->len && range_at(set, first).start < range.end;
}

struct range range_set_span(const GArray *set)
{
    return set->len == 0 ? (struct range){0, 0}
                         : (struct range){range_at(set, 0).start, range_at(set, set->len - 1).end};
}

uint64_t range_set_total(const GArray *set)
{
    uint64_t total = 0;
    for (guint i = 0; i < set->len; i++)
        total += range_length(range_at(set, i));
    return total;
}
