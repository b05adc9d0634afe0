#include "array/luns/placement.h"

#include "array/luns/internal.h"

static bool has_flash_pages(const struct lun_table *table, const struct backend_config *backend)
{
    g_autoptr(GPtrArray) clients = backend_flash_clients(table, backend);
    for (guint i = 0; i < clients->len; i++) {
        if (flash_client_pages(clients->pdata[i]) > 0)
            return true;
    }
    return false;
}

static bool depends_on(const struct lun_table *table, const struct backend_config *backend,
                       const struct group_config *group)
{
    if (group->is_pair)
        return has_flash_pages(table, backend) || backend_is_stranded(table, backend);
    return backend_is_in(backend, group->pool_id != 0 ? group->pool_id : group->spec.id);
}

void luns_on_drive(struct lun_table *table, uint64_t serial, GString *out)
{
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct group_config *group = config_user_of(config, serial, NULL);
    const char *separator = "";
    for (guint i = 0; group && i < config->luns->len; i++) {
        const struct lun_config *lun = config_lun(config, i);
        if (depends_on(table, &lun->backend, group) || depends_on(table, &lun->target, group)) {
            g_string_append_printf(out, "%s%s", separator, lun->name);
            separator = " ";
        }
    }
}

/* A pool's LUN may be anywhere in its groups, so it is as far as those that lack a member. */
static void add_pool(const struct lun_table *table, const struct config *config, uint64_t pool_id,
                     struct rebuild_share *share)
{
    g_autoptr(GPtrArray) stores = config_stores(config, pool_id);
    for (guint i = 0; i < stores->len; i++) {
        const struct group_config *group = stores->pdata[i];
        struct group_status status;
        group_status(groups_group(table->groups, group->spec.id), &status);
        FOR_EACH_BIT (member,
                      (bit(group->spec.members) - 1) & (~status.present | status.rebuilding)) {
            share->done += status.member_progress[member];
            share->total += 100;
        }
    }
}

uint8_t luns_rebuild_progress(struct lun_table *table, const char *name)
{
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = config_find_lun(config, name);
    struct rebuild_share share = {0, 0};
    for (uint32_t i = 0; lun && i < part_count(&lun->backend); i++) {
        const struct part_config *part = backend_part(&lun->backend, i);
        group_add_rebuild_share(groups_group(table->groups, part->group_id), part->extents, &share);
    }
    if (lun && lun->backend.pool_id != 0)
        add_pool(table, config, lun->backend.pool_id, &share);
    return (uint8_t)(share.total == 0 ? 100 : share.done * 100 / share.total);
}
