#include "array/sparing.h"

static bool is_better(const struct spare_profile *need, const struct spare_profile *a,
                      const struct spare_profile *b)
{
    const uint64_t ranks[][2] = {
        {slot_bus(a->slot) != slot_bus(need->slot), slot_bus(b->slot) != slot_bus(need->slot)},
        {a->bytes, b->bytes},
        {slot_enclosure(a->slot) != slot_enclosure(need->slot),
         slot_enclosure(b->slot) != slot_enclosure(need->slot)},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(ranks); i++) {
        if (ranks[i][0] != ranks[i][1])
            return ranks[i][0] < ranks[i][1];
    }
    return a->slot < b->slot;
}

const struct spare_profile *spare_choose(const struct spare_profile *need,
                                         const struct spare_profile *candidates, size_t count)
{
    const struct spare_profile *best = NULL;
    for (size_t i = 0; i < count; i++) {
        const struct spare_profile *candidate = &candidates[i];
        if (candidate->type == need->type && candidate->bytes >= need->bytes &&
            (!best || is_better(need, candidate, best)))
            best = candidate;
    }
    return best;
}
