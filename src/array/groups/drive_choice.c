#include "array/groups/drive_choice.h"

#include "array/groups/spare_choice.h"

const struct spare_pool *choose_spare_pool(const struct spare_pool *pools, size_t count,
                                           struct drive_request request)
{
    const struct spare_pool *best = NULL;
    uint32_t best_gives = 0;
    for (const struct spare_pool *pool = pools; pool < pools + count; pool++) {
        if (pool->model.type != request.model.type ||
            (request.model.size_bytes != 0 && pool->model.size_bytes != request.model.size_bytes))
            continue;
        const uint32_t gives = MIN(spare_pool_available(pool), request.count);
        if (!best || gives > best_gives ||
            (gives == best_gives && pool->model.size_bytes < best->model.size_bytes)) {
            best = pool;
            best_gives = gives;
        }
    }
    return best;
}

struct domain {
    uint32_t members; /* among the columns that are being chosen */
    uint32_t left;
};

/* Taking from the fullest first leaves the most room to spread the groups that follow. */
static bool is_better(const struct domain *domains, enum spare_rules rules, uint32_t a, uint32_t b)
{
    const struct domain *first = &domains[failure_domain(rules, a)];
    const struct domain *second = &domains[failure_domain(rules, b)];
    if (rules != RULES_NEAREST && first->members != second->members)
        return first->members < second->members;
    if (rules != RULES_NEAREST && first->left != second->left)
        return first->left > second->left;
    return a < b;
}

void choose_slots(uint32_t *slots, uint32_t count, uint32_t wanted, uint32_t columns,
                  enum spare_rules rules)
{
    struct domain domains[MAX_FAILURE_DOMAINS] = {0};
    g_assert(wanted <= count);
    for (uint32_t i = 0; i < count; i++)
        domains[failure_domain(rules, slots[i])].left++;
    for (uint32_t chosen = 0; chosen < wanted; chosen++) {
        for (uint32_t i = 0; i < MAX_FAILURE_DOMAINS && chosen % columns == 0; i++)
            domains[i].members = 0;
        uint32_t best = chosen;
        for (uint32_t i = chosen + 1; i < count; i++)
            best = is_better(domains, rules, slots[i], slots[best]) ? i : best;
        const uint32_t slot = slots[best];
        slots[best] = slots[chosen];
        slots[chosen] = slot;
        domains[failure_domain(rules, slot)].members++;
        domains[failure_domain(rules, slot)].left--;
    }
}
