/* The LUNs that are live, from the start of the array to its stop. */
#include "array/luns/internal.h"

struct lun_table *luns_new(struct array_env *env, struct hardware *hardware,
                           struct group_table *groups, struct pool_table *pools,
                           struct fs_table *filesystems)
{
    struct lun_table *table = g_new0(struct lun_table, 1);
    table->env = env;
    table->hardware = hardware;
    table->groups = groups;
    table->pools = pools;
    table->filesystems = filesystems;
    table->by_id = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, live_lun_free);
    table->parts = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, live_part_free);
    table->pool_luns =
        g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, (GDestroyNotify)pool_lun_free);
    table->test_states = test_state_files_new();
    table->followed_by_flash = g_new0(struct lun_list, 1);
    pthread_cond_init(&table->lun_closed, NULL);
    return table;
}

void luns_free(struct lun_table *table)
{
    g_hash_table_unref(table->by_id);
    g_hash_table_unref(table->pool_luns);
    g_hash_table_unref(table->parts);
    test_state_files_free(table->test_states);
    lun_list_free(table->followed_by_flash);
    g_free(table);
}

void luns_load(struct lun_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->luns->len; i++) {
        const struct lun_config *lun = config_lun(config, i);
        backend_wake(table, lun, &lun->backend);
        backend_wake(table, lun, &lun->target);
        live_lun_add(table, lun);
    }
}

bool luns_are_closed(struct lun_table *table, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GString) names = g_string_new(NULL);
    const int64_t since_us = g_get_monotonic_time();
    for (guint i = 0; i < config->luns->len; i++)
        (void)lun_wait_closed(table, live_lun_of(table, config_lun(config, i)->id), since_us);
    for (guint i = 0; i < config->luns->len; i++) {
        if (live_lun_of(table, config_lun(config, i)->id)->open_count > 0)
            g_string_append_printf(names, "%s%s", names->len ? ", " : "",
                                   config_lun(config, i)->name);
    }
    if (names->len > 0)
        g_set_error(error, LUN_IS_OPEN, EBUSY,
                    "these LUNs are open: %s; close or detach them, or use --force", names->str);
    return names->len == 0;
}
