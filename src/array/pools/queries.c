/* What pools look like from outside. */
#include "array/pools/internal.h"

/* Until a pool has timed some of its own. */
#define ASSUMED_MOVE_BYTES_A_SECOND 100e6

const char *const relocation_state_names[] = {"idle", "active", "paused", NULL};
const char *const fast_vp_status_names[] = {"not-started", "active",         "completed",
                                            "stopped",     "out-of-time",    "failed",
                                            "paused",      "not-applicable", NULL};

void pool_add_clients(struct pool *pool, GPtrArray *cache_clients, GPtrArray *flash_clients)
{
    for (uint32_t i = 0; cache_clients && pool_client(pool, i); i++)
        g_ptr_array_add(cache_clients, pool_client(pool, i));
    for (uint32_t i = 0; flash_clients && pool_flash_client(pool, i); i++)
        g_ptr_array_add(flash_clients, pool_flash_client(pool, i));
}

static struct client_status cache_status_of(struct pool *pool)
{
    g_autoptr(GPtrArray) clients = g_ptr_array_new();
    pool_add_clients(pool, clients, NULL);
    return clients_status(clients);
}

static bool is_stranded(struct pool *pool)
{
    g_autoptr(GPtrArray) clients = g_ptr_array_new();
    pool_add_clients(pool, NULL, clients);
    return any_is_stranded(clients);
}

static bool has_gone_back(const struct config *config, uint64_t id)
{
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_config *group = config_group(config, i);
        if (group->pool_id == id && config_is_outdated(config, group->mark.client_id))
            return true;
    }
    return false;
}

const char *pool_cache_trouble(const struct pool_table *table, uint64_t id)
{
    const struct client_status cache = cache_status_of(live_pool_of(table, id)->pool);
    return lun_cache_trouble(&cache);
}

char *stores_trouble(const struct pool_table *table, const struct config *config,
                     const struct pool_config *pool)
{
    const struct client_status cache = cache_status_of(live_pool_of(table, pool->id)->pool);
    char *trouble = power_trouble(table->hardware);
    if (!trouble && cache.condition != CLIENT_READY)
        return g_strdup_printf("pool %s %s", pool->name, lun_cache_trouble(&cache));
    for (guint i = 0; i < config->groups->len && !trouble; i++) {
        if (config_group(config, i)->pool_id == pool->id)
            trouble = group_trouble(table->groups, config_group(config, i));
    }
    if (!trouble && has_gone_back(config, pool->id))
        return g_strdup_printf("pool %s " GONE_BACK_TEXT, pool->name);
    if (!trouble && is_stranded(live_pool_of(table, pool->id)->pool))
        return g_strdup_printf("pool %s " STRANDED_TEXT, pool->name);
    if (!trouble && pool->repair == REPAIR_NONE &&
        pool_has_lost_maps(live_pool_of(table, pool->id)->pool))
        return g_strdup_printf(
            "pool %s has lost sectors of its maps; 'pool accept-loss' rebuilds it", pool->name);
    return trouble;
}

char *pool_trouble(const struct pool_table *table, const struct config *config,
                   const struct pool_config *pool)
{
    char *trouble = stores_trouble(table, config, pool);
    if (trouble)
        return trouble;
    struct pool_status status;
    pool_status(live_pool_of(table, pool->id)->pool, &status);
    if (status.damage == EPROTONOSUPPORT)
        return g_strdup_printf("pool %s has a newer format than this lunbox knows", pool->name);
    if (status.damage != 0)
        return g_strdup_printf("the metadata of pool %s is %s; %s", pool->name,
                               status.damage == EIO ? "in sectors that are lost" : "damaged",
                               pool->repair == REPAIR_NONE
                                   ? "'pool accept-loss' tries to rebuild it"
                                   : "it cannot be rebuilt");
    return pool->repair != REPAIR_NONE
               ? g_strdup_printf("pool %s is being rebuilt from its maps", pool->name)
               : NULL;
}

static void describe_stores(const struct pool_table *table, const struct config *config,
                            uint64_t id, struct pool_info *info)
{
    g_autoptr(GPtrArray) stores = config_stores(config, id);
    for (guint i = 0; i < stores->len; i++) {
        const struct group_config *group = stores->pdata[i];
        struct group_status status;
        group_status(groups_group(table->groups, group->spec.id), &status);
        info->state = MAX(info->state, status.state);
        info->raids[tier_of(group->type)] =
            (struct raid_config){group->spec.level, group->spec.members};
    }
}

static uint64_t planned_bytes(const struct pool_status *status)
{
    uint64_t bytes = 0;
    for (enum tier tier = 0; tier < TIER_COUNT; tier++)
        bytes += status->tiers[tier].up_bytes + status->tiers[tier].down_bytes +
                 status->tiers[tier].within_bytes;
    return bytes;
}

static uint64_t estimate_ms(const struct pool_status *status)
{
    return (uint64_t)((double)planned_bytes(status) * 1000 /
                      (status->moved_bytes > 0 ? status->move_bytes_a_second
                                               : ASSUMED_MOVE_BYTES_A_SECOND));
}

static uint32_t fast_vp_status(const struct config *config, const struct pool_config *pool,
                               enum relocation_state job)
{
    g_autoptr(GPtrArray) stores = config_stores(config, pool->id);
    if (stores->len == 1)
        return FAST_VP_NOT_APPLICABLE;
    if (config->relocation_paused || job == RELOCATION_PAUSED)
        return FAST_VP_PAUSED;
    return job == RELOCATION_ACTIVE ? RUN_ACTIVE : pool->run.state;
}

static void describe_pool(const struct pool_table *table, const struct config *config,
                          const struct pool_config *pool, struct pool_info *info)
{
    const struct live_pool *live = live_pool_of(table, pool->id);
    g_autofree char *trouble = pool_trouble(table, config, pool);
    *info = (struct pool_info){
        .state = trouble ? GROUP_FAULTED : GROUP_OPTIMAL,
        .cache_trouble = pool_cache_trouble(table, pool->id),
        .slice_bytes = pool->slice_bytes,
        .settings = pool->settings,
    };
    g_strlcpy(info->name, pool->name, sizeof info->name);
    g_strlcpy(info->reason, trouble ? trouble : "", sizeof info->reason);
    describe_stores(table, config, pool->id, info);
    struct job_info job;
    if (jobs_find(table->env->jobs, live->job_id, &job) && job.state < JOB_DONE)
        info->relocation = job.state == JOB_RUNNING ? RELOCATION_ACTIVE : RELOCATION_PAUSED;
    pool_status(live->pool, &info->status);
    info->fast_vp_status = fast_vp_status(config, pool, info->relocation);
    info->run = pool->run;
    info->ends_ms = pool->run.state == RUN_ACTIVE
                        ? relocation_plan(pool, clock_now_ms(table->env->clock)).ends_ms
                        : CLOCK_NEVER;
    info->planned_bytes = planned_bytes(&info->status);
    info->estimate_ms = estimate_ms(&info->status);
}

bool pools_find(struct pool_table *table, const char *name, struct pool_info *info)
{
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct pool_config *pool = config_find_pool(config, name);
    if (pool)
        describe_pool(table, config, pool, info);
    return pool != NULL;
}

GArray *pools_list(struct pool_table *table)
{
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    GArray *list = g_array_new(FALSE, FALSE, sizeof(struct pool_info));
    g_array_set_size(list, config->pools->len);
    for (guint i = 0; i < list->len; i++)
        describe_pool(table, config, config_pool(config, i),
                      &g_array_index(list, struct pool_info, i));
    return list;
}

bool pools_heat(struct pool_table *table, const char *name, enum tier tier, struct heat *heat,
                GError **error)
{
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct pool_config *pool = need_pool(config, name, error);
    if (pool)
        pool_heat(live_pool_of(table, pool->id)->pool, tier, heat);
    return pool != NULL;
}

bool pool_refusal(struct pool_table *table, uint64_t pool_id, int result, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct pool_config *pool = config_pool_by_id(config, pool_id);
    g_autofree char *trouble = pool_trouble(table, config, pool);
    if (trouble)
        return FAIL(error, EIO, "pool %s is offline: %s", pool->name, trouble);
    if (result == -ENOSPC)
        return FAIL(error, ENOSPC, "pool %s or the host disk is full; see 'status'", pool->name);
    return FAIL_HOST(error, result, "cannot change pool %s", pool->name);
}
