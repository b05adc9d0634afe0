/* The lives of LUNs' backends: parts in groups, and LUNs in pools. */
#include "array/luns/internal.h"

#include "base/checksum.h"
#include "lun/space.h"

#include <inttypes.h>

static struct pool_lun_spec spec_of(const struct lun_config *lun,
                                    const struct backend_config *backend)
{
    return (struct pool_lun_spec){
        .id = backend->id,
        .family = backend->family,
        .size_bytes = lun->size_bytes,
        .tiering = backend->tiering,
        .owner = lun->owner,
        .thick = !backend->thin,
        .compress = backend->compress,
        .read_only = lun->origin_id != 0,
        .derived = backend->derived,
    };
}

void backend_wake(struct lun_table *table, const struct lun_config *lun,
                  const struct backend_config *backend)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    LOCK_SCOPE(&table->env->mutex);
    if (backend->pool_id != 0) {
        const struct pool_lun_spec spec = spec_of(lun, backend);
        g_hash_table_insert(table->pool_luns, g_memdup2(&backend->id, sizeof backend->id),
                            pool_lun_new(pools_pool(table->pools, backend->pool_id), &spec));
    }
    for (uint32_t i = 0; i < part_count(backend); i++) {
        const struct part_config *part = backend_part(backend, i);
        struct live_part *live = g_new0(struct live_part, 1);
        live->id = part->mark.client_id;
        live->lun = classic_lun_new(group_device(groups_group(table->groups, part->group_id)),
                                    part->extents, part->size_bytes);
        classic_lun_set_offline(live->lun, config_is_outdated(config, live->id));
        live->flash =
            flash_client_new(table->env->flash, live->id, classic_lun_device(live->lun), 0);
        live->client = cache_client_new(groups_volume(table->groups, part->group_id),
                                        flash_client_device(live->flash), part->mark, lun->owner);
        g_hash_table_insert(table->parts, &live->id, live);
    }
}

int backend_apply(struct lun_table *table, const struct lun_config *lun,
                  const struct backend_config *backend)
{
    const struct pool_lun_spec spec = spec_of(lun, backend);
    for (uint32_t i = 0; i < part_count(backend); i++)
        cache_client_set_owner(live_part_of(table, backend_part(backend, i))->client, lun->owner);
    return backend->pool_id != 0 ? pool_lun_change(pool_lun_of(table, backend), &spec) : 0;
}

void live_part_free(gpointer pointer)
{
    struct live_part *live = pointer;
    cache_client_free(live->client);
    flash_client_free(live->flash);
    classic_lun_free(live->lun);
    g_free(live);
}

struct paths backend_paths(const struct lun_table *table, const struct backend_config *backend)
{
    if (backend->pool_id == 0)
        return paths_of_client(live_part_of(table, backend_part(backend, 0))->client);
    struct pool_lun *lun = pool_lun_of(table, backend);
    struct paths paths;
    for (enum controller controller = CONTROLLER_A; controller < MAX_CONTROLLERS; controller++)
        paths.controllers[controller] = pool_lun_port(lun, controller);
    return paths;
}

struct meta_lun *meta_of(const struct lun_table *table, const struct backend_config *backend,
                         const struct shape *shape)
{
    struct paths parts[MAX_PARTS];
    for (uint32_t i = 0; i < part_count(backend); i++)
        parts[i] = paths_of_client(live_part_of(table, backend_part(backend, i))->client);
    return meta_lun_new(shape, parts);
}

GPtrArray *backend_clients(const struct lun_table *table, const struct backend_config *backend)
{
    GPtrArray *clients = g_ptr_array_new();
    for (uint32_t i = 0; i < part_count(backend); i++)
        g_ptr_array_add(clients, live_part_of(table, backend_part(backend, i))->client);
    if (backend->pool_id != 0)
        pool_add_clients(pools_pool(table->pools, backend->pool_id), clients, NULL);
    return clients;
}

GPtrArray *backend_flash_clients(const struct lun_table *table,
                                 const struct backend_config *backend)
{
    GPtrArray *clients = g_ptr_array_new();
    for (uint32_t i = 0; i < part_count(backend); i++)
        g_ptr_array_add(clients, live_part_of(table, backend_part(backend, i))->flash);
    if (backend->pool_id != 0)
        pool_add_clients(pools_pool(table->pools, backend->pool_id), NULL, clients);
    return clients;
}

int zero_extents(struct lun_table *table, const GArray *scope, uint64_t group_id,
                 const GArray *extents, uint64_t skip_bytes)
{
    struct block_device *group = group_device(groups_group(table->groups, group_id));
    int result = 0;
    scope_mark_busy(table->env, scope);
    for (guint i = 0; i < extents->len && result == 0; i++) {
        const struct range extent = range_at(extents, i);
        const uint64_t skipped = MIN(skip_bytes, range_length(extent));
        result = block_zero(group, extent.start + skipped, range_length(extent) - skipped);
        skip_bytes -= skipped;
    }
    scope_clear_busy(table->env, scope);
    return result;
}

/* So whatever a crash left of a destroyed LUN never shows. */
GArray *claim_space(struct lun_table *table, const GArray *scope, const char *name,
                    const struct part_config *part, uint64_t size_bytes, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct group_config *owner = config_group_by_id(config, part->group_id);
    g_autoptr(GArray) vacant = config_vacant_space(config, owner);
    const uint64_t held_bytes = part->extents ? range_set_total(part->extents) : 0;
    const uint64_t most_bytes = held_bytes + range_set_total(vacant);
    if (size_bytes > most_bytes) {
        error_set(error, ENOSPC,
                  "LUN %s does not fit: %s was asked for, and group %s has space for %s (%" PRIu64
                  " bytes)",
                  name, size_text(size_bytes).text, owner->spec.name, size_text(most_bytes).text,
                  most_bytes);
        return NULL;
    }
    if (!config_store_is_writable(table->env->store, error))
        return NULL;

    g_autoptr(GArray) extents = part->extents ? g_array_copy(part->extents) : range_set_new();
    space_take(vacant, extents,
               round_up(size_bytes, group_config_layout(owner).stripe_bytes) - held_bytes);
    const int result = zero_extents(table, scope, part->group_id, extents, held_bytes);
    if (result == -EIO)
        error_set(error, EIO, "group %s is faulted; return its drives first", owner->spec.name);
    else if (result < 0)
        error_set_host(error, result, "cannot prepare space in group %s", owner->spec.name);
    return result < 0 ? NULL : g_steal_pointer(&extents);
}

static bool create_part(struct lun_table *table, const GArray *scope, const struct lun_config *lun,
                        struct lun_place place, struct backend_config *backend, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct group_config *group = need_group(config, place.group, error);
    if (!group)
        return false;
    if (group->is_pair)
        return FAIL(error, EINVAL, "group %s is a pair of FAST Cache, and takes no LUNs",
                    place.group);
    if (group->pool_id != 0)
        return FAIL(error, EINVAL, "group %s is private to a pool; use pool=%s", place.group,
                    config_pool_by_id(config, group->pool_id)->name);
    if (place.settings.which != 0)
        return FAIL(error, EINVAL,
                    "thin=, tiering= and compress= are for LUNs in a pool; use pool=");
    struct part_config part = {group->spec.id, lun->size_bytes, .mark.client_id = random_id()};
    part.claims.made_generation = config_store_group_generation(table->env->store, group->spec.id);
    g_autoptr(GArray) extents = claim_space(table, scope, lun->name, &part, lun->size_bytes, error);
    if (!extents)
        return false;
    part.extents = extents;
    backend_add_part(backend, part);
    backend_wake(table, lun, backend);
    return true;
}

static uint64_t free_bytes_of(struct pool *pool)
{
    struct pool_status status;
    pool_status(pool, &status);
    return status.size_bytes - status.used_bytes;
}

bool pool_has_room(struct lun_table *table, const GArray *scope, uint64_t pool_id, const char *name,
                   uint64_t bytes, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    struct pool *pool = pools_pool(table->pools, pool_id);
    scope_mark_busy(table->env, scope);
    const int result = pool_load(pool);
    if (result == 0 && bytes > free_bytes_of(pool))
        pool_reclaim(pool, G_TIME_SPAN_DAY);
    scope_clear_busy(table->env, scope);
    const uint64_t free_bytes = free_bytes_of(pool);
    if (result < 0)
        return pool_refusal(table->pools, pool_id, result, error);
    return bytes <= free_bytes ||
           FAIL(error, ENOSPC,
                "LUN %s does not fit: it needs %s, and pool %s has space for %s (%" PRIu64
                " bytes)",
                name, size_text(bytes).text, config_pool_by_id(config, pool_id)->name,
                size_text(free_bytes).text, free_bytes);
}

bool fits_a_pool(uint64_t size_bytes, GError **error)
{
    return size_bytes <= POOL_LUN_MAX_BYTES ||
           FAIL(error, EFBIG, "a LUN in a pool has at most %s, not %s",
                size_text(POOL_LUN_MAX_BYTES).text, size_text(size_bytes).text);
}

bool take_settings(struct backend_config *backend, struct lun_settings settings, GError **error)
{
    if (settings.which & SET_TIERING)
        backend->tiering = settings.tiering;
    if (settings.which & SET_COMPRESS)
        backend->compress = settings.compress;
    backend->thin = settings.which & SET_THIN ? settings.thin : backend->thin || backend->compress;
    return backend->thin || !backend->compress ||
           FAIL(error, EINVAL, "a compressed LUN is thin; use thin=on or compress=off");
}

/* One that comes from another pool stays as it was, unless told otherwise. */
static bool create_in_pool(struct lun_table *table, const GArray *scope,
                           const struct lun_config *lun, struct lun_place place,
                           struct backend_config *backend, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct pool_config *pool = need_pool(config, place.pool, error);
    struct backend_config made = {.tiering = TIERING_HIGH_THEN_AUTO};
    if (lun->backend.pool_id != 0)
        made = lun->backend;
    if (!pool || !take_settings(&made, place.settings, error) ||
        !fits_a_pool(lun->size_bytes, error) ||
        !config_store_is_writable(table->env->store, error) ||
        !pool_has_room(table, scope, pool->id, lun->name,
                       made.thin ? 0 : round_up(lun->size_bytes, CHUNK_BYTES), error))
        return false;
    made.pool_id = pool->id;
    made.id = made.family = random_id();
    made.derived = false;
    backend_wake(table, lun, &made);
    struct pool_lun *live = pool_lun_of(table, &made);
    struct pool *home = pools_pool(table->pools, pool->id);
    scope_mark_busy(table->env, scope);
    int result = pool_lun_begin(live, NULL);
    if (result == 0)
        result = pool_flush(home);
    scope_clear_busy(table->env, scope);
    if (result < 0) {
        backend_forget(table, scope, &made);
        return pool_refusal(table->pools, pool->id, result, error);
    }
    *backend = made;
    return true;
}

bool backend_create(struct lun_table *table, const GArray *scope, const struct lun_config *lun,
                    struct lun_place place, struct backend_config *backend, GError **error)
{
    g_assert(!place.group != !place.pool);
    return (place.group ? create_part : create_in_pool)(table, scope, lun, place, backend, error);
}

/* This waits for the cache's and the pool's own I/O on it. */
void backend_forget(struct lun_table *table, const GArray *scope,
                    const struct backend_config *backend)
{
    g_autoptr(GPtrArray) parts = g_ptr_array_new_with_free_func(live_part_free);
    g_autofree gpointer key = NULL;
    gpointer pool_lun = NULL;
    mutex_lock(&table->env->mutex);
    g_hash_table_steal_extended(table->pool_luns, &backend->id, &key, &pool_lun);
    for (uint32_t i = 0; i < part_count(backend); i++) {
        g_ptr_array_add(parts, live_part_of(table, backend_part(backend, i)));
        g_hash_table_steal(table->parts, &backend_part(backend, i)->mark.client_id);
    }
    mutex_unlock(&table->env->mutex);
    scope_mark_busy(table->env, scope);
    g_ptr_array_set_size(parts, 0);
    if (pool_lun)
        pool_lun_free(pool_lun);
    scope_clear_busy(table->env, scope);
}

/*
 * This may fail, since the next owner zeroes the space again. The checkpoint makes every image that
 * still has the data older than that owner's claim.
 */
static void free_part(struct lun_table *table, const GArray *scope, const struct part_config *part)
{
    struct group *group = groups_group(table->groups, part->group_id);
    if (zero_extents(table, scope, part->group_id, part->extents, 0) < 0)
        return;
    scope_mark_busy(table->env, scope);
    (void)group_checkpoint_clean(group);
    scope_clear_busy(table->env, scope);
}

void backend_destroy(struct lun_table *table, const GArray *scope,
                     const struct backend_config *backend)
{
    backend_forget(table, scope, backend);
    for (uint32_t i = 0; i < part_count(backend); i++)
        free_part(table, scope, backend_part(backend, i));
    if (backend->pool_id == 0)
        return;
    struct pool *pool = pools_pool(table->pools, backend->pool_id);
    scope_mark_busy(table->env, scope);
    pool_reclaim(pool, BRIEFLY_US);
    scope_clear_busy(table->env, scope);
}
