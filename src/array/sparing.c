#include "array/sparing.h"

#define RECOMMENDED_ONE_IN 30U
#define SPARES_PER_HUNDRED 2U
#define FEWEST_DISK_SPARES 8U
#define FLASH_DRIVES_FOR_ONE_SPARE 32U

static bool will_do(const struct spare_profile *need, const struct spare_profile *candidate)
{
    return candidate->type == need->type && candidate->bytes >= need->bytes;
}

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
        if (will_do(need, candidate) && (!best || is_better(need, candidate, best)))
            best = candidate;
    }
    return best;
}

uint32_t spare_count(const struct spare_profile *need, const struct spare_profile *candidates,
                     size_t count)
{
    uint32_t suitable = 0;
    for (size_t i = 0; i < count; i++)
        suitable += will_do(need, &candidates[i]);
    return suitable;
}

bool spare_policy_is_valid(struct spare_policy policy)
{
    if (policy.kind == POLICY_RATIO)
        return policy.one_in >= 2 && policy.one_in <= SLOT_COUNT;
    return policy.kind < POLICY_KIND_COUNT && policy.one_in == 0;
}

uint32_t spares_wanted(struct spare_policy policy, enum drive_type type, uint32_t drives)
{
    const uint32_t per_hundred = SPARES_PER_HUNDRED * (uint32_t)divide_up(drives, 100);
    if (policy.kind == POLICY_NONE || drives == 0)
        return 0;
    if (policy.kind != POLICY_PER_HUNDRED)
        return (uint32_t)divide_up(drives, policy.kind == POLICY_RATIO ? policy.one_in
                                                                       : RECOMMENDED_ONE_IN);
    if (type == DRIVE_SAS || type == DRIVE_NL_SAS)
        return MAX(per_hundred, FEWEST_DISK_SPARES);
    return drives <= FLASH_DRIVES_FOR_ONE_SPARE ? 1 : per_hundred;
}
