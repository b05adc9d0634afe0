#include "array/groups/spare_choice.h"

#define RECOMMENDED_ONE_IN 30U
#define SPARES_PER_HUNDRED 2U
#define FEWEST_DISK_SPARES 8U
#define FLASH_DRIVES_FOR_ONE_SPARE 32U

#define RANKS 6

const char *const spare_rules_names[] = {"nearest", "bus", "zone", NULL};
const char *const spare_fit_names[] = {"larger", "same", NULL};
const char *const spare_method_names[] = {"direct", "permanent", NULL};
const char *const spare_category_names[] = {"preferred", "regular", "non-preferred", NULL};

uint32_t failure_domain(enum spare_rules rules, uint32_t slot)
{
    return rules == RULES_ZONE ? slot / DISKS_PER_ZONE : slot_bus(slot);
}

static bool share_fate(enum spare_rules rules, uint32_t a, uint32_t b)
{
    return failure_domain(rules, a) == failure_domain(rules, b);
}

static uint32_t peers_near(const struct spare_need *need, uint32_t slot)
{
    uint32_t neighbours = 0;
    for (uint32_t i = 0; i < need->peer_count; i++)
        neighbours += share_fate(need->rules, slot, need->peers[i]);
    return neighbours;
}

uint32_t spare_crowd(const struct spare_need *need)
{
    const uint32_t members = 1 + peers_near(need, need->lost.slot);
    return need->rules != RULES_NEAREST && members > need->tolerance ? members : 0;
}

enum spare_category spare_category(const struct spare_need *need, uint32_t slot)
{
    if (need->rules == RULES_NEAREST || need->lost.slot == NO_SLOT ||
        share_fate(need->rules, slot, need->lost.slot))
        return SPARE_PREFERRED;
    const uint32_t neighbours = peers_near(need, slot);
    if (neighbours == 0 && need->rules == RULES_ZONE)
        return SPARE_PREFERRED;
    return neighbours < need->tolerance ? SPARE_REGULAR : SPARE_NON_PREFERRED;
}

static bool needs_same_size(const struct spare_need *need)
{
    return need->fit == FIT_SAME && need->lost.size_bytes != 0;
}

bool spare_will_do(const struct spare_need *need, const struct spare_profile *candidate)
{
    if (candidate->type != need->lost.type || candidate->bytes < need->lost.bytes ||
        (needs_same_size(need) && candidate->size_bytes != need->lost.size_bytes))
        return false;
    if (need->holds_vault)
        return slot_bus(candidate->slot) == 0 || peers_near(need, 0) == need->peer_count;
    return need->method == METHOD_DIRECT ||
           spare_category(need, candidate->slot) != SPARE_NON_PREFERRED;
}

char *spare_description(const struct spare_need *need)
{
    const bool same = needs_same_size(need);
    const bool placed = need->method == METHOD_PERMANENT && need->rules != RULES_NEAREST;
    return g_strdup_printf(
        "a %s drive of %s%s%s%s", drive_type_names[need->lost.type], same ? "" : "at least ",
        size_text(same ? need->lost.size_bytes : need->lost.bytes).text,
        placed ? ", in the lost drive's " : "", placed ? spare_rules_names[need->rules] : "");
}

/* Lower is better, and the first that differs decides. */
struct ranking {
    uint64_t ranks[RANKS];
};

static struct ranking rank(const struct spare_need *need, const struct spare_profile *candidate)
{
    const uint32_t slot = candidate->slot;
    return (struct ranking){{
        spare_category(need, slot),
        !share_fate(need->rules, slot, need->lost.slot),
        slot_bus(slot) != slot_bus(need->lost.slot),
        candidate->bytes,
        slot_enclosure(slot) != slot_enclosure(need->lost.slot),
        slot,
    }};
}

static bool is_better(const struct ranking *a, const struct ranking *b)
{
    size_t i = 0;
    while (i < RANKS - 1 && a->ranks[i] == b->ranks[i])
        i++;
    return a->ranks[i] < b->ranks[i];
}

const struct spare_profile *spare_choose(const struct spare_need *need,
                                         const struct spare_profile *candidates, size_t count)
{
    const struct spare_profile *best = NULL;
    struct ranking to_beat = {{UINT64_MAX}};
    for (size_t i = 0; i < count; i++) {
        if (!spare_will_do(need, &candidates[i]))
            continue;
        const struct ranking ranking = rank(need, &candidates[i]);
        if (is_better(&ranking, &to_beat)) {
            best = &candidates[i];
            to_beat = ranking;
        }
    }
    return best;
}

uint32_t spare_count(const struct spare_need *need, const struct spare_profile *candidates,
                     size_t count)
{
    uint32_t suitable = 0;
    for (size_t i = 0; i < count; i++)
        suitable += spare_will_do(need, &candidates[i]);
    return suitable;
}

bool spare_exists(const struct spare_need *need, const struct spare_profile *candidates,
                  size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (spare_will_do(need, &candidates[i]))
            return true;
    }
    return false;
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
