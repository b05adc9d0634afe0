/* Counting the spare pools, setting their policies, and giving their drives to new groups. */
#include "array/groups/spare_pool.h"

#include "array/groups/internal.h"

#include <inttypes.h>

struct short_text spare_pool_name(struct drive_model model)
{
    static const char *const suffixes[] = {"", "K", "M", "G", "T"};
    size_t power = 0;
    for (; power + 1 < G_N_ELEMENTS(suffixes) && model.size_bytes % KIB == 0; power++)
        model.size_bytes /= KIB;
    struct short_text name;
    g_snprintf(name.text, sizeof name.text, "%s-%" PRIu64 "%s", drive_type_names[model.type],
               model.size_bytes, suffixes[power]);
    return name;
}

static struct spare_pool *pool_of(GArray *pools, const struct disk *disk)
{
    const struct drive_model model = {disk->type, disk->size_bytes};
    guint i = 0;
    for (; i < pools->len; i++) {
        struct spare_pool *pool = &g_array_index(pools, struct spare_pool, i);
        if (models_are_same(pool->model, model))
            return pool;
        if (pool->model.type != model.type ? pool->model.type > model.type
                                           : pool->model.size_bytes > model.size_bytes)
            break;
    }
    g_array_insert_vals(pools, i, &(struct spare_pool){.model = model}, 1);
    return &g_array_index(pools, struct spare_pool, i);
}

static void count_members(const struct group_table *table, const struct config *config,
                          const GArray *spares, GArray *pools)
{
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_config *group = config_group(config, i);
        if (group->spec.level == RAID_0 || group->is_pair)
            continue;
        for (uint32_t member = 0; member < group->spec.members; member++) {
            const struct disk *disk =
                hardware_find(table->hardware, group->membership.serials[member]);
            if (disk->size_bytes == 0)
                continue;
            const struct spare_need need = spare_need_of(table, config, group, member);
            struct spare_pool *pool = pool_of(pools, disk);
            pool->members++;
            pool->covered += spare_exists(&need, (const void *)spares->data, spares->len);
        }
    }
}

static GArray *count_pools(const struct group_table *table, const struct config *config)
{
    GArray *pools = g_array_new(FALSE, FALSE, sizeof(struct spare_pool));
    g_autoptr(GArray) spares = g_array_new(FALSE, FALSE, sizeof(struct spare_profile));
    for (guint i = 0; i < hardware_disk_count(table->hardware); i++) {
        const struct disk *disk = hardware_disk(table->hardware, i);
        if (!disk_is_unassigned(config, disk))
            continue;
        if (disk_is_ready(disk)) {
            const struct spare_profile spare = disk_profile(disk);
            g_array_append_val(spares, spare);
            pool_of(pools, disk)->unused++;
        } else {
            pool_of(pools, disk)->not_ready++;
        }
    }
    count_members(table, config, spares, pools);
    for (guint i = 0; i < pools->len; i++) {
        struct spare_pool *pool = &g_array_index(pools, struct spare_pool, i);
        pool->policy = config_spare_policy(config, pool->model);
        pool->kept = spares_wanted(pool->policy, pool->model.type, spare_pool_total(pool));
    }
    return pools;
}

GArray *groups_spare_pools(struct group_table *table)
{
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    return count_pools(table, config);
}

/* The policies of pools that have gone are dropped here, so that they do not pile up. */
static bool set_policy(struct group_table *table, const char *name, struct spare_policy policy,
                       GError **error)
{
    g_autoptr(GArray) pools = groups_spare_pools(table);
    struct spare_pool *named = NULL;
    for (guint i = 0; i < pools->len; i++) {
        struct spare_pool *pool = &g_array_index(pools, struct spare_pool, i);
        named = g_str_equal(spare_pool_name(pool->model).text, name) ? pool : named;
    }
    if (!named)
        return FAIL(error, ENOENT, "there is no spare-pool %s; see 'spare-pool list'", name);
    named->policy = policy;
    struct config *draft = config_begin(table->env->store);
    g_array_set_size(draft->model_policies, 0);
    for (guint i = 0; i < pools->len; i++) {
        const struct spare_pool *pool = &g_array_index(pools, struct spare_pool, i);
        const struct model_policy own = {pool->model, pool->policy};
        if (own.policy.kind != draft->spare_policy.kind ||
            own.policy.one_in != draft->spare_policy.one_in)
            g_array_append_val(draft->model_policies, own);
    }
    return config_commit(table->env->store, draft, error);
}

bool groups_set_spare_pool(struct group_table *table, const char *name, struct spare_policy policy,
                           GError **error)
{
    g_assert(spare_policy_is_valid(policy));
    return command_begin(table->env, error) &&
           command_end(table->env, set_policy(table, name, policy, error));
}

static bool can_give(const struct spare_pool *pool, struct drive_request request, GError **error)
{
    if (!pool)
        return FAIL(error, ENOSPC, "there are no unbound %s drives%s%s; see 'spare-pool list'",
                    drive_type_names[request.model.type], request.model.size_bytes ? " of " : "",
                    request.model.size_bytes ? size_text(request.model.size_bytes).text : "");
    return spare_pool_available(pool) >= request.count ||
           FAIL(error, ENOSPC,
                "spare-pool %s can give %u drives, not %u: %u are unbound, and its policy keeps "
                "%u; add more, or name them with drives=",
                spare_pool_name(pool->model).text, spare_pool_available(pool), request.count,
                pool->unused, pool->kept);
}

GArray *groups_choose_drives(struct group_table *table, struct drive_request request,
                             enum raid_level level, uint32_t members, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GArray) pools = count_pools(table, config);
    const struct spare_pool *pool =
        choose_spare_pool((const void *)pools->data, pools->len, request);
    if (!can_give(pool, request, error))
        return NULL;
    g_autoptr(GArray) spares = spare_candidates(table, config);
    g_autoptr(GArray) slots = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (guint i = 0; i < spares->len; i++) {
        const struct spare_profile *spare = &g_array_index(spares, struct spare_profile, i);
        if (models_are_same((struct drive_model){spare->type, spare->size_bytes}, pool->model))
            g_array_append_val(slots, spare->slot);
    }
    /* The host can take a drive offline at any time. */
    if (slots->len < request.count) {
        error_set(error, EIO, "a drive has just gone offline; try again");
        return NULL;
    }
    choose_slots((void *)slots->data, slots->len, request.count,
                 layout_of(level, members, pool->model.size_bytes).columns, config->spare_rules);
    return g_array_set_size(g_steal_pointer(&slots), request.count);
}
