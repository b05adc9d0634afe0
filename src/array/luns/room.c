/* How large a LUN can be. */
#include "array/luns/internal.h"

/* A LUN takes whole units, so what it holds already may be more than its size. */
struct room {
    uint64_t bytes;
    uint64_t unit_bytes;
};

static bool room_in_pool(struct lun_table *table, const GArray *scope,
                         const struct pool_config *pool, struct room *room, GError **error)
{
    struct pool_status status;
    g_autoptr(GError) failure = NULL;
    /* Asking for too much has it take back all that has been freed. */
    if (!pool_has_room(table, scope, pool->id, "", UINT64_MAX, &failure) &&
        failure->code != ENOSPC) {
        g_propagate_error(error, g_steal_pointer(&failure));
        return false;
    }
    pool_status(pools_pool(table->pools, pool->id), &status);
    *room = (struct room){(status.size_bytes - status.used_bytes) / CHUNK_BYTES * CHUNK_BYTES,
                          CHUNK_BYTES};
    return true;
}

static struct room room_in_group(const struct config *config, const struct group_config *group)
{
    g_autoptr(GArray) vacant = config_vacant_space(config, group);
    return (struct room){range_set_total(vacant), group_config_layout(group).stripe_bytes};
}

static bool room_to_grow(struct lun_table *table, const GArray *scope, const struct config *config,
                         const struct lun_config *lun, struct room *room, GError **error)
{
    if (lun->backend.pool_id == 0) {
        const struct part_config *last = backend_part(&lun->backend, part_count(&lun->backend) - 1);
        *room = room_in_group(config, config_group_by_id(config, last->group_id));
        room->bytes += range_set_total(last->extents) + (lun->size_bytes - last->size_bytes);
        return true;
    }
    struct pool_lun_status status;
    if (!room_in_pool(table, scope, config_pool_by_id(config, lun->backend.pool_id), room, error))
        return false;
    pool_lun_status(pool_lun_of(table, &lun->backend), &status);
    room->bytes +=
        round_up(lun->backend.thin ? status.allocated_bytes : lun->size_bytes, CHUNK_BYTES);
    return true;
}

static bool measure(struct lun_table *table, const GArray *scope, const char *name,
                    struct lun_place place, struct room *room, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    if (name) {
        const struct lun_config *lun = need_lun(config, name, error);
        if (!lun || !room_to_grow(table, scope, config, lun, room, error))
            return false;
        room->bytes = MAX(room->bytes, lun->size_bytes); /* a thin one may be past it already */
        return true;
    }
    if (place.pool) {
        const struct pool_config *pool = need_pool(config, place.pool, error);
        return pool && room_in_pool(table, scope, pool, room, error);
    }
    const struct group_config *group = need_group(config, place.group, error);
    if (group)
        *room = room_in_group(config, group);
    return group != NULL;
}

bool luns_share_of_room(struct lun_table *table, const char *name, struct lun_place place,
                        uint32_t percent, uint64_t *size_bytes, GError **error)
{
    struct room room = {0, SECTOR_BYTES};
    g_autoptr(GArray) scope = command_begin_on(
        table->env, (struct command_subject){.lun = name, .group = place.group, .pool = place.pool},
        error);
    if (!scope || !command_end(table->env, measure(table, scope, name, place, &room, error)))
        return false;
    const uint64_t units = room.bytes / room.unit_bytes;
    *size_bytes = percent == 100 ? room.bytes : units * percent / 100 * room.unit_bytes;
    return *size_bytes > 0 ||
           FAIL(error, ENOSPC, "%u%% of the %s that is free is too little for a LUN", percent,
                size_text(room.bytes).text);
}
