/* What LUNs look like from outside. */
#include "array/luns/internal.h"

#include <inttypes.h>

const char *const lun_type_names[] = {"classic", "meta", "thick", "thin", "snapshot", NULL};

/*
 * What the cache is about to write over is not lost. The group is asked again afterwards, for what
 * has been written meanwhile.
 */
static GArray *lost_in(const struct lun_table *table, const struct part_config *part)
{
    struct group *group = groups_group(table->groups, part->group_id);
    const struct live_part *live = live_part_of(table, part);
    g_autoptr(GArray) in_cache = cache_client_losses(live->client);
    g_autoptr(GArray) before = group_lost_ranges(group);
    g_autoptr(GArray) uncovered = classic_lun_ranges_in(live->lun, before);
    cache_client_remove_dirty_ranges(live->client, uncovered);
    flash_client_remove_pages(live->flash, uncovered);
    g_autoptr(GArray) after = group_lost_ranges(group);
    GArray *lost = classic_lun_ranges_in(live->lun, after);
    uint64_t end = 0;
    for (guint i = 0; i < uncovered->len; end = range_at(uncovered, i++).end)
        range_set_remove(lost, (struct range){end, range_at(uncovered, i).start});
    range_set_remove(lost, (struct range){end, UINT64_MAX});
    for (guint i = 0; i < in_cache->len; i++)
        range_set_add(lost, range_at(in_cache, i));
    return lost;
}

GArray *lun_losses(const struct lun_table *table, const struct lun_config *lun)
{
    if (lun->backend.pool_id != 0)
        return pool_lun_lost(pool_lun_of(table, &lun->backend));
    const struct shape shape = lun_shape(lun);
    GArray *lost = range_set_new();
    for (uint32_t i = 0; i < shape.count; i++) {
        g_autoptr(GArray) places = lost_in(table, backend_part(&lun->backend, i));
        for (guint j = 0; j < places->len; j++)
            shape_add_bytes_in(&shape, i, range_at(places, j), lost);
    }
    return lost;
}

uint64_t group_lost_bytes(const struct lun_table *table, const struct config *config,
                          const struct group_config *group)
{
    uint64_t bytes = 0;
    if (group->pool_id != 0) {
        g_autoptr(GPtrArray) stores = config_stores(config, group->pool_id);
        guint store = 0;
        g_ptr_array_find(stores, group, &store);
        g_autoptr(GArray) lost = pool_store_losses(pools_pool(table->pools, group->pool_id), store);
        return range_set_total(lost);
    }
    g_autoptr(GPtrArray) parts = lun_list_parts_in(config->luns, group->spec.id);
    for (guint i = 0; i < parts->len; i++) {
        g_autoptr(GArray) lost = lost_in(table, parts->pdata[i]);
        bytes += range_set_total(lost);
    }
    return bytes;
}

static struct client_status backend_cache_status(const struct lun_table *table,
                                                 const struct backend_config *backend)
{
    g_autoptr(GPtrArray) clients = backend_clients(table, backend);
    return clients_status(clients);
}

bool backend_is_stranded(const struct lun_table *table, const struct backend_config *backend)
{
    g_autoptr(GPtrArray) clients = backend_flash_clients(table, backend);
    return any_is_stranded(clients);
}

char *backend_trouble(const struct lun_table *table, const struct config *config,
                      const struct backend_config *backend)
{
    if (backend->pool_id != 0)
        return pool_trouble(table->pools, config, config_pool_by_id(config, backend->pool_id));
    const struct client_status cache = backend_cache_status(table, backend);
    char *trouble = power_trouble(table->hardware);
    if (!trouble && cache.condition != CLIENT_READY)
        return g_strdup_printf("it %s", lun_cache_trouble(&cache));
    for (uint32_t i = 0; i < part_count(backend) && !trouble; i++)
        trouble = group_trouble(table->groups,
                                config_group_by_id(config, backend_part(backend, i)->group_id));
    if (!trouble && backend_has_gone_back(config, backend))
        return g_strdup("it " GONE_BACK_TEXT);
    return !trouble && backend_is_stranded(table, backend) ? g_strdup("it " STRANDED_TEXT)
                                                           : trouble;
}

static void describe_in_pool(const struct lun_table *table, const struct config *config,
                             const struct lun_config *lun, struct lun_info *info)
{
    struct pool_lun_status status;
    pool_lun_status(pool_lun_of(table, &lun->backend), &status);
    info->type = lun->backend.thin ? LUN_THIN : LUN_THICK;
    info->allocated_bytes = status.allocated_bytes;
    info->uses_flash = config_pool_by_id(config, lun->backend.pool_id)->settings.uses_flash;
    info->tiering = lun->backend.tiering;
    info->compress = lun->backend.compress;
    info->forwarded = status.forwarded;
    memcpy(info->tier_bytes, status.tier_bytes, sizeof info->tier_bytes);
    g_strlcpy(info->pool, config_pool_by_id(config, lun->backend.pool_id)->name, sizeof info->pool);
    if (lun->origin_id == 0)
        return;
    info->type = LUN_SNAPSHOT;
    info->mode &= ~0222U;
    g_strlcpy(info->origin, config_lun_by_id(config, lun->origin_id)->name, sizeof info->origin);
}

static void describe_lun(const struct lun_table *table, const struct config *config,
                         const struct lun_config *lun, struct lun_info *info)
{
    g_autofree char *trouble = backend_trouble(table, config, &lun->backend);
    const struct live_lun *live = live_lun_of(table, lun->id);
    *info = (struct lun_info){
        .recorder = recorder_status(lun_recorder(live->lun)),
        .record = test_state_of(live).record,
        .id = lun->id,
        .type = part_count(&lun->backend) > 1 ? LUN_META : LUN_CLASSIC,
        .size_bytes = lun->size_bytes,
        .usual_owner = lun->owner,
        .failovers = lun_failovers(live->lun),
        .created_s = lun->created_s,
        .mode = lun->mode,
        .owner = acting_owner(lun->owner, hardware_power_now(table->hardware)->controllers.up),
        .cache = backend_cache_status(table, &lun->backend),
        .uses_flash = !lun->shuns_flash,
        .is_open = live->open_count > 0,
        .has_gone_back = backend_has_gone_back(config, &lun->backend),
        .stranded = backend_is_stranded(table, &lun->backend),
    };
    g_autoptr(GPtrArray) flash = backend_flash_clients(table, &lun->backend);
    for (guint i = 0; i < flash->len; i++)
        info->flash_pages += flash_client_pages(flash->pdata[i]);
    g_strlcpy(info->name, lun->name, sizeof info->name);
    if (!trouble && info->recorder.crashed)
        trouble = g_strdup_printf("it " CRASHED_TEXT, lun->name);
    g_strlcpy(info->reason, trouble ? trouble : "", sizeof info->reason);
    for (uint32_t i = 0; i < part_count(&lun->backend); i++) {
        const struct part_config *part = backend_part(&lun->backend, i);
        const struct group_config *group = config_group_by_id(config, part->group_id);
        info->allocated_bytes += range_set_total(part->extents);
        info->tier_bytes[tier_of(group->type)] += range_set_total(part->extents);
        if (i == 0)
            g_strlcpy(info->group, group->spec.name, sizeof info->group);
    }
    if (lun->backend.pool_id != 0)
        describe_in_pool(table, config, lun, info);
}

bool luns_find(struct lun_table *table, const char *name, struct lun_info *info)
{
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = config_find_lun(config, name);
    if (lun)
        describe_lun(table, config, lun, info);
    return lun != NULL;
}

bool luns_find_id(struct lun_table *table, uint64_t id, struct lun_info *info)
{
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = config_lun_by_id(config, id);
    if (lun)
        describe_lun(table, config, lun, info);
    return lun != NULL;
}

void luns_visit(struct lun_table *table, void (*visit)(const struct lun_info *lun, void *context),
                void *context)
{
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->luns->len; i++) {
        struct lun_info info;
        describe_lun(table, config, config_lun(config, i), &info);
        visit(&info, context);
    }
}

static void append_lun(const struct lun_info *lun, void *list)
{
    g_array_append_vals(list, lun, 1);
}

GArray *luns_list(struct lun_table *table)
{
    GArray *list = g_array_new(FALSE, FALSE, sizeof(struct lun_info));
    luns_visit(table, append_lun, list);
    return list;
}

GArray *luns_lost(struct lun_table *table, const char *name)
{
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = config_find_lun(config, name);
    return lun ? lun_losses(table, lun) : range_set_new();
}

struct cached_bytes luns_cached(struct lun_table *table, const char *name)
{
    struct cached_bytes cached = {0};
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = config_find_lun(config, name);
    g_autoptr(GPtrArray) clients = lun ? backend_clients(table, &lun->backend) : g_ptr_array_new();
    for (guint i = 0; i < clients->len; i++)
        cache_client_add_cached(clients->pdata[i], &cached);
    return cached;
}

void luns_describe_parts(struct lun_table *table, const char *name, GString *out)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = config_find_lun(config, name);
    for (uint32_t i = 0, segment = 0; lun && i < part_count(&lun->backend); i++) {
        const struct part_config *part = backend_part(&lun->backend, i);
        segment += i > 0 && !part->striped;
        g_string_append_printf(out, "%u %s %" PRIu64 "\n", segment,
                               config_group_by_id(config, part->group_id)->spec.name,
                               part->size_bytes);
    }
}
