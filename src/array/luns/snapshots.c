/*
 * Snapshots, clones and restores. Each gives some LUNs new backends that share their sources' maps.
 * The backends are made first, at one instant, and one change of the configuration then brings all
 * in.
 */
#include "array/luns/snapshots.h"

#include "array/luns/internal.h"
#include "base/checksum.h"

struct derivation {
    const struct lun_config *source;
    const struct lun_config *replaced; /* for a restore */
    struct lun_config made;

    struct frontend *frontend;
    struct frontend_hold hold;
    struct pool *pool;
    struct pool_lun *from;
    struct pool_lun *to;
};

static GArray *derivations_new(void)
{
    return g_array_new(FALSE, TRUE, sizeof(struct derivation));
}

static struct derivation *derivation_at(const GArray *all, guint index)
{
    return &g_array_index(all, struct derivation, index);
}

/* `like` gives all but the data. */
static struct derivation *derive(GArray *all, const struct lun_config *source,
                                 const struct lun_config *like)
{
    struct derivation one = {.source = source, .made = *like};
    one.made.backend.id = random_id();
    one.made.backend.derived = one.made.backend.thin = true;
    g_array_append_val(all, one);
    return derivation_at(all, all->len - 1);
}

bool lun_can_be_shared(const struct config *config, const struct lun_config *lun, GError **error)
{
    if (lun->backend.pool_id != 0)
        return lun_is_in_one_place(lun, error);
    return FAIL(
        error, EOPNOTSUPP,
        "LUN %s is in no pool, so it has no snapshots or clones; first %s'lun migrate %s pool=%s'",
        lun->name, config->pools->len > 0 ? "use " : "use 'pool create' and ", lun->name,
        config->pools->len > 0 ? config_pool(config, 0)->name : "POOL");
}

static bool plan_copy(GArray *all, const struct config *config, const struct lun_config *source,
                      const char *as, bool writable, GError **error)
{
    if (!lun_can_be_shared(config, source, error))
        return false;
    if (!name_is_valid(as))
        return FAIL(error, ENAMETOOLONG,
                    "the name %s has more than %u characters; use a shorter as=", as,
                    NAME_MAX_LENGTH);
    struct lun_config *made = &derive(all, source, source)->made;
    g_strlcpy(made->name, as, sizeof made->name);
    made->id = random_id();
    made->created_s = creation_time();
    made->consistency_id = 0;
    made->origin_id = source->origin_id != 0 ? source->origin_id : source->id;
    if (writable)
        made->origin_id = 0;
    return true;
}

static bool plan_restore(GArray *all, const struct config *config, const struct lun_config *lun,
                         const char *from, GError **error)
{
    if (!lun_can_be_shared(config, lun, error) || !lun_is_writable(lun, error))
        return false;
    const struct lun_config *source = need_lun(config, from, error);
    if (source && source->origin_id != lun->id)
        return FAIL(error, EINVAL, "%s is not a snapshot of LUN %s; see 'lun list'", from,
                    lun->name);
    if (source)
        derive(all, source, lun)->replaced = lun;
    return source != NULL;
}

/* With the scope busy. Returns the index of the one that failed, with its error in `*result`. */
static guint share_maps(GArray *all, int *result)
{
    guint done = 0;
    for (guint i = 0; i < all->len; i++)
        frontend_hold(derivation_at(all, i)->frontend, EVERYTHING, &derivation_at(all, i)->hold);
    while (done < all->len && (*result = pool_lun_begin(derivation_at(all, done)->to,
                                                        derivation_at(all, done)->from)) == 0)
        done++;
    for (guint i = 0; i < all->len; i++)
        frontend_release(derivation_at(all, i)->frontend, &derivation_at(all, i)->hold);
    for (guint i = 0; i < all->len && *result == 0; i++) {
        if ((*result = pool_flush(derivation_at(all, i)->pool)) < 0)
            return i;
    }
    return done;
}

static bool make_backends(struct lun_table *table, const GArray *scope, GArray *all, GError **error)
{
    for (guint i = 0; i < all->len; i++) {
        struct derivation *one = derivation_at(all, i);
        backend_wake(table, &one->made, &one->made.backend);
        one->frontend = lun_frontend(live_lun_of(table, one->source->id)->lun);
        one->pool = pools_pool(table->pools, one->source->backend.pool_id);
        one->from = pool_lun_of(table, &one->source->backend);
        one->to = pool_lun_of(table, &one->made.backend);
    }
    int result = 0;
    scope_mark_busy(table->env, scope);
    const guint failed = share_maps(all, &result);
    scope_clear_busy(table->env, scope);
    return result == 0 ||
           pool_refusal(table->pools, derivation_at(all, failed)->made.backend.pool_id, result,
                        error);
}

static bool names_are_free(struct lun_table *table, const GArray *all, GError **error)
{
    bool free = true;
    for (guint i = 0; i < all->len && free; i++)
        free = has_room_for_luns(table, derivation_at(all, i)->made.name, all->len, error);
    return free;
}

static bool add_luns(struct lun_table *table, const GArray *all, GError **error)
{
    for (guint i = 0; i < all->len; i++)
        live_lun_add(table, &derivation_at(all, i)->made);
    struct config *draft = config_begin(table->env->store);
    for (guint i = 0; i < all->len; i++)
        lun_list_add(draft->luns, &derivation_at(all, i)->made);
    const bool done = config_commit(table->env->store, draft, error);
    for (guint i = 0; i < all->len; i++) {
        const struct derivation *one = derivation_at(all, i);
        if (done)
            events_add(table->env->events, EVENT_INFO, "lun", one->made.name, "created: a %s of %s",
                       one->made.origin_id != 0 ? "snapshot" : "clone", one->source->name);
        else
            live_lun_remove(table, one->made.id);
    }
    return done;
}

static bool make_copies(struct lun_table *table, const GArray *scope, GArray *all, GError **error)
{
    if (!names_are_free(table, all, error) || !config_store_is_writable(table->env->store, error))
        return false;
    if (make_backends(table, scope, all, error) && names_are_free(table, all, error) &&
        add_luns(table, all, error))
        return true;
    for (guint i = 0; i < all->len; i++)
        backend_forget(table, scope, &derivation_at(all, i)->made.backend);
    return false;
}

static bool reserve_space(struct lun_table *table, const GArray *scope, const GArray *all,
                          GError **error)
{
    for (guint i = 0; i < all->len; i++) {
        const struct derivation *one = derivation_at(all, i);
        struct pool_lun *replaced = pool_lun_of(table, &one->replaced->backend);
        scope_mark_busy(table->env, scope);
        const int result = pool_lun_bequeath(replaced, one->to);
        scope_clear_busy(table->env, scope);
        if (result == -ENOSPC)
            return FAIL(
                error, ENOSPC,
                "LUN %s is thick, and its pool has no space to reserve for what %s does not hold; "
                "destroy a later snapshot or clone, or use 'pool expand'",
                one->made.name, one->source->name);
        if (result < 0)
            return pool_refusal(table->pools, one->made.backend.pool_id, result, error);
    }
    return true;
}

/* A thick LUN's reservation passes to its new backend once the old one has gone. */
static bool replace_backends(struct lun_table *table, const GArray *scope, GArray *all,
                             GError **error)
{
    bool done = make_backends(table, scope, all, error) && reserve_space(table, scope, all, error);
    if (done) {
        struct config *draft = config_begin(table->env->store);
        for (guint i = 0; i < all->len; i++) {
            struct derivation *one = derivation_at(all, i);
            one->made.backend.thin = one->replaced->backend.thin;
            config_edit_lun(draft, one->made.id)->backend = one->made.backend;
        }
        done = config_commit(table->env->store, draft, error);
    }
    for (guint i = 0; i < all->len; i++) {
        const struct derivation *one = derivation_at(all, i);
        if (done)
            live_lun_set_backend(live_lun_of(table, one->made.id),
                                 backend_paths(table, &one->made.backend), NULL);
        backend_forget(table, scope, done ? &one->replaced->backend : &one->made.backend);
        if (!done)
            continue;
        (void)backend_apply(table, &one->made, &one->made.backend);
        recorder_overtake(lun_recorder(live_lun_of(table, one->made.id)->lun),
                          "the LUN was restored from a snapshot");
        events_add(table->env->events, EVENT_INFO, "lun", one->made.name, "restored from %s",
                   one->source->name);
    }
    return done;
}

static bool restore(struct lun_table *table, const GArray *scope, GArray *all, GError **error)
{
    bool done = config_store_is_writable(table->env->store, error);
    for (guint i = 0; i < all->len && done; i++)
        done = lun_begin_removal(table, scope, derivation_at(all, i)->replaced, error);
    done = done && replace_backends(table, scope, all, error);
    for (guint i = 0; i < all->len; i++)
        lun_cancel_removal(table, derivation_at(all, i)->made.id);
    return done;
}

enum action {
    SNAPSHOT,
    CLONE,
    RESTORE,
};

static bool plan(GArray *all, const struct config *config, const struct lun_config *lun,
                 enum action action, const char *other, GError **error)
{
    return action == RESTORE ? plan_restore(all, config, lun, other, error)
                             : plan_copy(all, config, lun, other, action == CLONE, error);
}

static bool act_on_lun(struct lun_table *table, const char *name, enum action action,
                       const char *other, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.lun = name}, error);
    if (!scope)
        return false;
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GArray) all = derivations_new();
    const struct lun_config *lun = need_lun(config, name, error);
    return command_end(table->env,
                       lun && plan(all, config, lun, action, other, error) &&
                           (action == RESTORE ? restore : make_copies)(table, scope, all, error));
}

bool luns_snapshot(struct lun_table *table, const char *name, const char *as, GError **error)
{
    return act_on_lun(table, name, SNAPSHOT, as, error);
}

bool luns_clone(struct lun_table *table, const char *name, const char *as, GError **error)
{
    return act_on_lun(table, name, CLONE, as, error);
}

bool luns_restore(struct lun_table *table, const char *name, const char *from, GError **error)
{
    return act_on_lun(table, name, RESTORE, from, error);
}

static bool act_on_group(struct lun_table *table, const char *name, enum action action,
                         const char *other, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.consistency_group = name}, error);
    if (!scope)
        return false;
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GArray) all = derivations_new();
    const struct consistency_config *group = need_consistency_group(config, name, error);
    bool done = group != NULL;
    for (guint i = 0; i < config->luns->len && done; i++) {
        const struct lun_config *lun = config_lun(config, i);
        if (lun->consistency_id != group->id)
            continue;
        g_autofree char *snapshot = g_strdup_printf("%s.%s", other, lun->name);
        done = plan(all, config, lun, action, snapshot, error);
    }
    if (done && all->len == 0)
        done = FAIL(error, ENOENT, "consistency group %s has no LUNs left; destroy it", name);
    return command_end(
        table->env, done && (action == RESTORE ? restore : make_copies)(table, scope, all, error));
}

bool luns_snapshot_consistency_group(struct lun_table *table, const char *name, const char *as,
                                     GError **error)
{
    return act_on_group(table, name, SNAPSHOT, as, error);
}

bool luns_restore_consistency_group(struct lun_table *table, const char *name, const char *from,
                                    GError **error)
{
    return act_on_group(table, name, RESTORE, from, error);
}
