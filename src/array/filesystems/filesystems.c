#include "array/filesystems/filesystems.h"

#include "array/common/commands.h"
#include "array/common/monitor.h"
#include "fs/views.h"

struct fs_table {
    struct array_env *env;
    struct fs_env fs_env;

    struct mutex mutex;   /* guards these two */
    GHashTable *changing; /* those that are being renamed or destroyed */
    GTree *all;           /* by name; one that is being made is NULL */
};

static gint compare_names(gconstpointer a, gconstpointer b, gpointer unused)
{
    (void)unused;
    return strcmp(a, b);
}

struct fs_table *filesystems_new(struct array_env *env)
{
    struct fs_table *table = g_new0(struct fs_table, 1);
    table->env = env;
    table->fs_env.views = views_new();
    mutex_init(&table->mutex, RANK_FS_TABLE);
    table->all = g_tree_new_full(compare_names, NULL, g_free, NULL);
    table->changing = g_hash_table_new(NULL, NULL);
    return table;
}

static void enter(struct fs_table *table, const char *name, struct filesystem *fs)
{
    LOCK_SCOPE(&table->mutex);
    g_tree_insert(table->all, g_strdup(name), fs);
}

static void strike_out(struct fs_table *table, const char *name)
{
    LOCK_SCOPE(&table->mutex);
    g_tree_remove(table->all, name);
}

bool filesystems_load(struct fs_table *table, GError **error)
{
    table->fs_env.host = table->env->host;
    table->fs_env.events = table->env->events;
    table->fs_env.delay_queue = table->env->delay_queue;
    g_autoptr(GPtrArray) names = fs_survey(&table->fs_env);
    for (guint i = 0; i < names->len; i++) {
        struct filesystem *fs = fs_load(&table->fs_env, names->pdata[i], error);
        if (!fs)
            return false;
        enter(table, names->pdata[i], fs);
    }
    return true;
}

void filesystems_free(struct fs_table *table)
{
    GPtrArray *all = filesystems_list(table);
    for (guint i = 0; i < all->len; i++) {
        fs_close(all->pdata[i]);
        fs_unref(all->pdata[i]);
    }
    g_ptr_array_unref(all);
    g_tree_unref(table->all);
    g_hash_table_unref(table->changing);
    views_free(table->fs_env.views);
    g_free(table);
}

struct views *filesystems_views(const struct fs_table *table)
{
    return table->fs_env.views;
}

struct filesystem *filesystems_find(struct fs_table *table, const char *name, GError **error)
{
    LOCK_SCOPE(&table->mutex);
    struct filesystem *fs = g_tree_lookup(table->all, name);
    if (!fs)
        error_set(error, ENOENT, "there is no fs %s; see 'fs list'", name);
    return fs ? fs_ref(fs) : NULL;
}

static gboolean add_reference(gpointer name, gpointer fs, gpointer list)
{
    (void)name;
    if (fs)
        g_ptr_array_add(list, fs_ref(fs));
    return FALSE;
}

GPtrArray *filesystems_list(struct fs_table *table)
{
    GPtrArray *list = g_ptr_array_new_with_free_func((GDestroyNotify)fs_unref);
    LOCK_SCOPE(&table->mutex);
    g_tree_foreach(table->all, add_reference, list);
    return list;
}

bool filesystems_leave_free(struct fs_table *table, const char *name, GError **error)
{
    LOCK_SCOPE(&table->mutex);
    return !g_tree_lookup_node(table->all, name) ||
           FAIL(error, EEXIST, "fs %s exists already", name);
}

static bool has_room(struct fs_table *table, GError **error)
{
    LOCK_SCOPE(&table->mutex);
    return (guint)g_tree_nnodes(table->all) < MAX_FILESYSTEMS ||
           FAIL(error, ENOSPC, "an array has at most %u file systems; destroy some",
                MAX_FILESYSTEMS);
}

static bool claim_name(struct fs_table *table, const char *name, bool is_new, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    if (config_find_lun(config, name))
        return FAIL(error, EEXIST, "LUN %s exists already, and an fs cannot share its name", name);
    if (!filesystems_leave_free(table, name, error) || (is_new && !has_room(table, error)))
        return false;
    enter(table, name, NULL);
    return true;
}

/* The copy may be long, so other commands go on meanwhile. */
bool filesystems_create(struct fs_table *table, const char *name, struct fs_settings settings,
                        const char *from, GError **error)
{
    if (!command_begin(table->env, error) ||
        !command_end(table->env, claim_name(table, name, true, error)))
        return false;
    struct filesystem *fs = fs_create(&table->fs_env, name, settings, from, error);
    if (!fs) {
        strike_out(table, name);
        return false;
    }
    enter(table, name, fs);
    events_add(table->env->events, EVENT_INFO, "fs", name, "created");
    return true;
}

static bool begin_change(struct fs_table *table, const char *name, struct filesystem *fs,
                         GError **error)
{
    LOCK_SCOPE(&table->mutex);
    if (g_tree_lookup(table->all, name) != fs || !g_hash_table_add(table->changing, fs))
        return FAIL(error, EBUSY, "fs %s is being renamed or destroyed", name);
    return true;
}

static void end_change(struct fs_table *table, struct filesystem *fs)
{
    LOCK_SCOPE(&table->mutex);
    g_hash_table_remove(table->changing, fs);
}

static bool rename_to(struct fs_table *table, struct filesystem *fs, const char *from,
                      const char *to, GError **error)
{
    if (!command_begin(table->env, error) ||
        !command_end(table->env, claim_name(table, to, false, error)))
        return false;
    if (!fs_rename(fs, to, error)) {
        strike_out(table, to);
        return false;
    }
    mutex_lock(&table->mutex);
    g_tree_remove(table->all, from);
    g_tree_insert(table->all, g_strdup(to), fs);
    mutex_unlock(&table->mutex);
    views_evict(table->fs_env.views, FS_DIRECTORY_NODE, from);
    events_add(table->env->events, EVENT_INFO, "fs", to, "renamed from %s", from);
    return true;
}

bool filesystems_rename(struct fs_table *table, const char *from, const char *to, GError **error)
{
    g_autoptr(filesystem_ptr) fs = filesystems_find(table, from, error);
    if (!fs || !begin_change(table, from, fs, error))
        return false;
    const bool done = rename_to(table, fs, from, to, error);
    end_change(table, fs);
    return done;
}

static bool destroy(struct fs_table *table, struct filesystem *fs, const char *name, GError **error)
{
    (void)fs_wait_closed(fs, g_get_monotonic_time() + CLOSE_PATIENCE_US);
    if (!fs_destroy(fs, error))
        return false;
    strike_out(table, name);
    fs_unref(fs);
    events_add(table->env->events, EVENT_INFO, "fs", name, "destroyed");
    return true;
}

bool filesystems_destroy(struct fs_table *table, const char *name, GError **error)
{
    g_autoptr(filesystem_ptr) fs = filesystems_find(table, name, error);
    if (!fs || !begin_change(table, name, fs, error))
        return false;
    const bool done = destroy(table, fs, name, error);
    end_change(table, fs);
    return done;
}

bool filesystems_are_closed(struct fs_table *table, GError **error)
{
    g_autoptr(GPtrArray) all = filesystems_list(table);
    g_autoptr(GString) names = g_string_new(NULL);
    const int64_t deadline_us = g_get_monotonic_time() + CLOSE_PATIENCE_US;
    for (guint i = 0; i < all->len; i++) {
        if (fs_wait_closed(all->pdata[i], deadline_us))
            continue;
        const struct fs_status status = fs_status(all->pdata[i]);
        g_string_append_printf(names, "%s%s", names->len ? ", " : "", status.name);
    }
    return names->len == 0 ||
           FAIL(error, EBUSY, "these file systems have open files: %s; close them, or use --force",
                names->str);
}
