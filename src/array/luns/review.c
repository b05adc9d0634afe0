/* Keeping the LUNs in step with the caches, and announcing their troubles there. */
#include "array/luns/internal.h"

/* The last two can stop one LUN of a group and not the others. */
static bool may_have_troubles(struct lun_table *table, const struct config *config)
{
    return cache_may_have_troubles(table->env->cache, &table->cache_life) || table->any_troubled ||
           config_has_mark(config, MARK_VAULTED) || config->outdated->len > 0 ||
           flash_has_pair_away(table->env->flash);
}

void luns_announce_cache_trouble(struct lun_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    if (!may_have_troubles(table, config))
        return;
    table->any_troubled = false;
    for (guint i = 0; i < config->luns->len; i++) {
        const struct lun_config *lun = config_lun(config, i);
        for (uint32_t j = 0; j < part_count(&lun->backend); j++) {
            struct live_part *live = live_part_of(table, backend_part(&lun->backend, j));
            struct client_status status = {0};
            if (backend_part(&lun->backend, j)->mark.state != MARK_CLEAN)
                cache_client_status(live->client, &status);
            const char *trouble = lun_cache_trouble(&status);
            if (trouble && trouble != live->announced)
                events_announce(table->env->events, EVENT_ALERT, ALERT_LUN_DIRTY, lun->name, "%s",
                                trouble);
            live->announced = trouble;
            table->any_troubled |= trouble != NULL;
        }
    }
}

static void backend_follow_flash(struct lun_table *table, const struct config *config,
                                 const struct backend_config *backend, bool wanted)
{
    for (uint32_t i = 0; i < part_count(backend); i++) {
        const struct part_config *part = backend_part(backend, i);
        flash_client_enable(live_part_of(table, part)->flash,
                            wanted && tier_of(config_group_by_id(config, part->group_id)->type) !=
                                          TIER_EXTREME);
    }
}

static void count_for(struct lun_table *table, const struct backend_config *backend,
                      enum controller owner)
{
    g_autoptr(GPtrArray) clients = backend_flash_clients(table, backend);
    for (guint i = 0; i < clients->len; i++)
        flash_client_set_owner(clients->pdata[i], owner);
}

/* A pool's LUNs share its clients, which count for the owner of the first. */
static void count_for_first(struct lun_table *table, const struct config *config, uint64_t pool_id)
{
    FOR_EACH_CANDIDATE (i, config->luns, pool_id) {
        const struct lun_config *lun = config_lun(config, i);
        if (lun->backend.pool_id == pool_id) {
            count_for(table, &lun->backend, lun->owner);
            return;
        }
    }
}

void luns_follow_flash(struct lun_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_list *luns = config->luns;
    for (guint i = 0; i < config->pools->len; i++)
        count_for_first(table, config, config_pool(config, i)->id);
    for (guint shelf = 0; shelf < luns->shelf_count; shelf++) {
        if (lun_list_shares_shelf(luns, shelf, table->followed_by_flash, &(guint){0}))
            continue;
        for (guint i = luns->firsts[shelf]; i < luns->firsts[shelf + 1]; i++) {
            const struct lun_config *lun = config_lun(config, i);
            if (lun->backend.pool_id == 0)
                count_for(table, &lun->backend, lun->owner);
            backend_follow_flash(table, config, &lun->backend, !lun->shuns_flash);
            backend_follow_flash(table, config, &lun->target, !lun->shuns_flash);
        }
    }
    lun_list_free(table->followed_by_flash);
    table->followed_by_flash = lun_list_copy(luns);
}

void luns_announce_stranded(struct lun_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    if (config->pairs->len == 0 || hardware_is_dark(table->hardware) ||
        (!table->any_stranded && !flash_has_pair_away(table->env->flash)))
        return;
    table->any_stranded = false;
    for (guint i = 0; i < config->luns->len; i++) {
        const struct lun_config *lun = config_lun(config, i);
        struct live_lun *live = live_lun_of(table, lun->id);
        const bool stranded = backend_is_stranded(table, &lun->backend);
        if (stranded && !live->announced_stranded)
            events_announce(table->env->events, EVENT_ALERT, ALERT_LUN_STRANDED, lun->name, "%s",
                            STRANDED_TEXT);
        live->announced_stranded = stranded;
        table->any_stranded |= stranded;
    }
}
