#include "lun/space.h"

static struct range *last_extent(GArray *extents)
{
    return extents->len == 0 ? NULL : &g_array_index(extents, struct range, extents->len - 1);
}

static struct range choose(const GArray *vacant, const struct range *last, uint64_t bytes)
{
    for (guint i = 0; last && i < vacant->len; i++) {
        if (range_at(vacant, i).start == last->end)
            return range_at(vacant, i);
    }
    for (guint i = 0; i < vacant->len; i++) {
        if (range_length(range_at(vacant, i)) >= bytes)
            return range_at(vacant, i);
    }
    return range_at(vacant, 0);
}

void space_take(GArray *vacant, GArray *extents, uint64_t bytes)
{
    g_assert(bytes <= range_set_total(vacant));
    while (bytes > 0) {
        struct range *last = last_extent(extents);
        struct range taken = choose(vacant, last, bytes);
        taken.end = MIN(taken.end, taken.start + bytes);
        range_set_remove(vacant, taken);
        bytes -= range_length(taken);
        if (last && last->end == taken.start)
            last->end = taken.end;
        else
            g_array_append_val(extents, taken);
    }
}
