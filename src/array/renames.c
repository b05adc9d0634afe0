#include "array/renames.h"

#include "array/internal.h"

static const char *const lun_jobs[] = {"migrate", "join", NULL};
static const char *const group_jobs[] = {"rebuild", "copy", "verify", NULL};
static const char *const pool_jobs[] = {"relocate", NULL};

static uint64_t target_id(const void *context, const struct job_info *job)
{
    if (g_strv_contains(lun_jobs, job->kind)) {
        const struct lun_config *lun = config_find_lun(context, job->target);
        return lun ? lun->id : 0;
    }
    if (g_strv_contains(group_jobs, job->kind)) {
        const struct group_config *group = config_find_group(context, job->target);
        return group ? group->spec.id : 0;
    }
    const struct pool_config *pool =
        g_strv_contains(pool_jobs, job->kind) ? config_find_pool(context, job->target) : NULL;
    return pool ? pool->id : 0;
}

static const char *target_name(const void *context, const struct job_info *job)
{
    if (g_strv_contains(lun_jobs, job->kind)) {
        const struct lun_config *lun = config_lun_by_id(context, job->target_id);
        return lun ? lun->name : NULL;
    }
    if (g_strv_contains(group_jobs, job->kind)) {
        const struct group_config *group = config_group_by_id(context, job->target_id);
        return group ? group->spec.name : NULL;
    }
    const struct pool_config *pool = config_pool_by_id(context, job->target_id);
    return pool ? pool->name : NULL;
}

void identify_job_targets(struct array *array, const struct config *config)
{
    jobs_identify(array->env->jobs, target_id, config);
}

void rename_job_targets(struct array *array, const struct config *config)
{
    jobs_retarget(array->env->jobs, target_name, config);
}

static void announce(struct array *array, const char *kind, const char *from, const char *to)
{
    events_add(array->env->events, EVENT_INFO, kind, to, "renamed from %s", from);
}

/* Commits the draft, and has all that is live take the names that it has changed. */
static bool commit(struct array *array, const struct config *before, struct config *draft,
                   struct rename_listener listener, GError **error)
{
    if (!config_commit(array->env->store, draft, error))
        return false;
    g_autoptr(config_ptr) after = config_current(array->env->store);
    identify_job_targets(array, before);
    rename_job_targets(array, after);
    for (guint i = 0; i < after->pools->len; i++) {
        const char *from = config_pool(before, i)->name;
        if (!g_str_equal(from, config_pool(after, i)->name))
            announce(array, "pool", from, config_pool(after, i)->name);
    }
    for (guint i = 0; i < after->groups->len; i++) {
        const char *from = config_group(before, i)->spec.name;
        const struct group_spec *spec = &config_group(after, i)->spec;
        if (g_str_equal(from, spec->name))
            continue;
        group_set_name(groups_group(array->groups, spec->id), spec->name);
        announce(array, "group", from, spec->name);
    }
    for (guint i = 0; listener.renamed && i < after->luns->len; i++) {
        const char *from = config_lun(before, i)->name;
        const struct lun_config *lun = config_lun(after, i);
        if (g_str_equal(from, lun->name))
            continue;
        luns_follow_name(array->luns, lun);
        announce(array, "lun", from, lun->name);
        listener.renamed(listener.context, from, lun->name);
    }
    return true;
}

/* A consistency group finds its snapshots as NAME.LUN, so those follow. NULL if it keeps its name.
 */
static char *name_after(const struct lun_config *other, const struct lun_config *lun,
                        const char *to)
{
    g_autofree char *suffix = g_strconcat(".", lun->name, NULL);
    if (other->id == lun->id)
        return g_strdup(to);
    if (lun->consistency_id == 0 || other->origin_id != lun->id ||
        !g_str_has_suffix(other->name, suffix))
        return NULL;
    return g_strdup_printf("%.*s%s", (int)(strlen(other->name) - strlen(lun->name)), other->name,
                           to);
}

static bool lun_may_be_called(struct array *array, const struct config *config, const char *name,
                              GError **error)
{
    if (!name_is_valid(name))
        return FAIL(error, ENAMETOOLONG,
                    "its snapshot would be called %s, which has more than %u characters", name,
                    NAME_MAX_LENGTH);
    if (config_find_lun(config, name))
        return FAIL(error, EEXIST, "LUN %s exists already", name);
    return filesystems_leave_free(array->filesystems, name, error);
}

static bool rename_lun(struct array *array, const char *from, const char *to,
                       struct rename_listener listener, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->env->store);
    const struct lun_config *lun = config_find_lun(config, from);
    if (!lun)
        return FAIL(error, ENOENT, "there is no LUN %s; see 'lun list'", from);
    for (guint i = 0; i < config->luns->len; i++) {
        g_autofree char *name = name_after(config_lun(config, i), lun, to);
        if (name && !lun_may_be_called(array, config, name, error))
            return false;
    }
    struct config *draft = config_begin(array->env->store);
    for (guint i = 0; i < config->luns->len; i++) {
        g_autofree char *name = name_after(config_lun(config, i), lun, to);
        if (name)
            lun_list_rename(draft->luns, i, name);
    }
    return commit(array, config, draft, listener, error);
}

bool array_rename_lun(struct array *array, const char *from, const char *to,
                      struct rename_listener listener, GError **error)
{
    g_assert(listener.renamed);
    g_autoptr(GArray) scope =
        command_begin_on(array->env, (struct command_subject){.lun = from}, error);
    return scope && command_end(array->env, rename_lun(array, from, to, listener, error));
}

static bool rename_group(struct array *array, const char *from, const char *to, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->env->store);
    const struct group_config *group = need_group(config, from, error);
    if (!group)
        return false;
    if (group->is_pair)
        return FAIL(error, EINVAL, "group %s is a pair of FAST Cache, which names it", from);
    if (group->pool_id != 0)
        return FAIL(error, EINVAL, "group %s is named after its pool; see 'pool rename %s'", from,
                    config_pool_by_id(config, group->pool_id)->name);
    if (config_find_group(config, to))
        return FAIL(error, EEXIST, "group %s exists already", to);
    struct config *draft = config_begin(array->env->store);
    g_strlcpy(config_find_group(draft, from)->spec.name, to, sizeof group->spec.name);
    return commit(array, config, draft, (struct rename_listener){0}, error);
}

bool array_rename_group(struct array *array, const char *from, const char *to, GError **error)
{
    return command_begin_on_group(array->env, from, error) &&
           command_end(array->env, rename_group(array, from, to, error));
}

static bool rename_pool(struct array *array, const char *from, const char *to, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->env->store);
    const struct pool_config *pool = need_pool(config, from, error);
    if (!pool)
        return false;
    if (config_find_pool(config, to))
        return FAIL(error, EEXIST, "pool %s exists already", to);
    struct config *draft = config_begin(array->env->store);
    g_strlcpy(config_pool_by_id(draft, pool->id)->name, to, sizeof pool->name);
    /* Its own groups' present names count as taken, so that no job changes hands. */
    uint32_t number = 0;
    for (guint i = 0; i < draft->groups->len; i++) {
        char *name = config_group(draft, i)->spec.name;
        if (config_group(draft, i)->pool_id != pool->id)
            continue;
        do
            private_group_name(to, number++, name);
        while (config_find_group(config, name));
    }
    return commit(array, config, draft, (struct rename_listener){0}, error);
}

bool array_rename_pool(struct array *array, const char *from, const char *to, GError **error)
{
    g_autoptr(GArray) scope = command_begin_on(
        array->env, (struct command_subject){.pool = from, .with_stores = true}, error);
    return scope && command_end(array->env, rename_pool(array, from, to, error));
}
