/* A *spare pool*: the drives of one type and size, and how many of them are there to be spares. */
#pragma once

#include "config/values.h"

struct group_table;

struct spare_pool {
    struct drive_model model;
    struct spare_policy policy;
    uint32_t members; /* of groups, but not of RAID 0 or FAST Cache */
    uint32_t covered; /* those of them that would get a spare now, from this pool or another */
    uint32_t unused;
    uint32_t not_ready; /* in a slot and in no group, but failed, offline or ailing */
    uint32_t kept;      /* how many the policy wants to be unused */
};

static inline uint32_t spare_pool_total(const struct spare_pool *pool)
{
    return pool->members + pool->unused;
}

/* What can go to new groups within the policy. */
static inline uint32_t spare_pool_available(const struct spare_pool *pool)
{
    return pool->unused - MIN(pool->unused, pool->kept);
}

static inline bool spare_pool_is_short(const struct spare_pool *pool)
{
    return pool->members > 0 && pool->unused < pool->kept;
}

/* Such as sas-600G. The size is exact, so that no two have the same name. */
struct short_text spare_pool_name(struct drive_model model);

/* Of struct spare_pool, by type and then by size. */
GArray *groups_spare_pools(struct group_table *table);
bool groups_set_spare_pool(struct group_table *table, const char *name, struct spare_policy policy,
                           GError **error);
