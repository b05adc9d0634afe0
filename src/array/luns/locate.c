/* Finding the drive that holds a byte of a LUN. */
#include "array/luns/internal.h"

#include <inttypes.h>

struct location {
    uint64_t group_id;
    uint64_t offset; /* in that group */
};

static int locate_in_part(struct lun_table *table, const GArray *scope,
                          const struct lun_config *lun, uint64_t offset, struct location *found)
{
    const struct shape shape = lun_shape(lun);
    const struct region region = shape_region(&shape, offset);
    const uint32_t index = region_part(region, offset, &(uint64_t){0});
    const struct live_part *live = live_part_of(table, backend_part(&lun->backend, index));
    offset = region_place(region, index, offset);
    *found = (struct location){backend_part(&lun->backend, index)->group_id,
                               classic_lun_backing_offset(live->lun, offset)};
    scope_mark_busy(table->env, scope);
    int result = cache_client_evict(live->client, offset, 1);
    if (result == 0)
        result = flash_client_evict(live->flash, offset);
    scope_clear_busy(table->env, scope);
    return result;
}

static int locate_in_pool(struct lun_table *table, const GArray *scope,
                          const struct lun_config *lun, uint64_t offset, struct location *found)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GPtrArray) stores = config_stores(config, lun->backend.pool_id);
    struct pool *pool = pools_pool(table->pools, lun->backend.pool_id);
    struct pool_lun *live = pool_lun_of(table, &lun->backend);
    uint32_t store = 0;
    scope_mark_busy(table->env, scope);
    int result = pool_lun_locate(live, offset, &store, &found->offset);
    if (result == 0)
        result = cache_client_evict(pool_client(pool, store), found->offset, 1);
    if (result == 0)
        result = flash_client_evict(pool_flash_client(pool, store), found->offset);
    scope_clear_busy(table->env, scope);
    found->group_id = ((const struct group_config *)stores->pdata[store])->spec.id;
    return result;
}

static bool locate(struct lun_table *table, const GArray *scope, const char *name, uint64_t offset,
                   uint32_t *slot, uint64_t *image_offset, GError **error)
{
    g_autoptr(config_ptr) before = config_current(table->env->store);
    const struct lun_config *lun = need_lun(before, name, error);
    if (!lun)
        return false;
    if (offset >= lun->size_bytes)
        return FAIL(error, ERANGE,
                    "offset %" PRIu64 " is outside LUN %s, which has %" PRIu64 " bytes", offset,
                    name, lun->size_bytes);
    struct location found = {0};
    const int result = (lun->backend.pool_id != 0 ? locate_in_pool : locate_in_part)(
        table, scope, lun, offset, &found);
    if (result == -ENODATA)
        return FAIL(error, ENODATA, "LUN %s has nothing stored there; write that place first",
                    name);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot clean LUN %s", name);

    struct group *group = groups_group(table->groups, found.group_id);
    scope_mark_busy(table->env, scope);
    const int located = group_locate(group, found.offset, image_offset);
    scope_clear_busy(table->env, scope);
    if (located < 0)
        return FAIL_HOST(error, located, "cannot read the map of the group of LUN %s", name);

    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct membership *members = &config_group_by_id(config, found.group_id)->membership;
    const struct disk *disk =
        hardware_find(table->hardware, members->serials[group_member_at(group, found.offset)]);
    if (!disk->handle)
        return FAIL(error, ENODEV, "that place is on drive %s, which is away",
                    slot_text(disk->slot).text);
    *slot = disk->slot;
    *image_offset += label_user_offset(drive_label(disk->handle));
    return true;
}

bool luns_locate(struct lun_table *table, const char *name, uint64_t offset, uint32_t *slot,
                 uint64_t *image_offset, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.lun = name}, error);
    return scope &&
           command_end(table->env, locate(table, scope, name, offset, slot, image_offset, error));
}
