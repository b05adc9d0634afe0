/* Making, changing and destroying LUNs. */
#include "array/luns/internal.h"

#include "base/checksum.h"

#include <inttypes.h>

#define DEFAULT_LUN_MODE 0600U

const struct lun_config *need_lun(const struct config *config, const char *name, GError **error)
{
    const struct lun_config *lun = config_find_lun(config, name);
    if (!lun)
        error_set(error, ENOENT, "there is no LUN %s; see 'lun list'", name);
    return lun;
}

struct live_lun *need_live_lun(struct lun_table *table, const char *name, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = need_lun(config, name, error);
    return lun ? live_lun_of(table, lun->id) : NULL;
}

bool lun_is_in_one_place(const struct lun_config *lun, GError **error)
{
    if (backend_exists(&lun->target))
        return FAIL(error, EBUSY, "LUN %s is migrating; wait for its job, or cancel that",
                    lun->name);
    return lun->former_parts == 0 ||
           FAIL(error, EBUSY, "LUN %s is being restriped; wait for its job", lun->name);
}

bool lun_has_no_snapshots(const struct config *config, const struct lun_config *lun, GError **error)
{
    FOR_EACH_CANDIDATE (i, config->luns, lun->id) {
        if (config_lun(config, i)->origin_id == lun->id)
            return FAIL(error, EBUSY, "LUN %s has the snapshot %s; destroy its snapshots first",
                        lun->name, config_lun(config, i)->name);
    }
    return true;
}

bool lun_is_writable(const struct lun_config *lun, GError **error)
{
    return lun->origin_id == 0 ||
           FAIL(error, EROFS, "%s is a snapshot; 'lun clone %s as=NAME' makes a LUN of it",
                lun->name, lun->name);
}

static bool check_size(uint64_t size_bytes, GError **error)
{
    if (size_bytes > 0 && size_bytes % SECTOR_BYTES == 0)
        return true;
    return FAIL(error, EINVAL,
                "a LUN's size is one or more 512-byte sectors, not %" PRIu64 " bytes; try %" PRIu64,
                size_bytes, MAX(size_bytes - size_bytes % SECTOR_BYTES, SECTOR_BYTES));
}

bool has_room_for_luns(struct lun_table *table, const char *name, guint count, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    if (config_find_lun(config, name))
        return FAIL(error, EEXIST, "LUN %s exists already", name);
    if (!filesystems_leave_free(table->filesystems, name, error))
        return false;
    return config->luns->len + count <= MAX_LUNS ||
           FAIL(error, ENOSPC, "an array has at most %u LUNs; destroy some", MAX_LUNS);
}

static enum controller controller_with_fewest_luns(struct lun_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    uint32_t owned[MAX_CONTROLLERS] = {0};
    lun_list_count_owned(config->luns, owned);
    enum controller fewest = CONTROLLER_A;
    FOR_EACH_BIT (controller, all_controllers(hardware_power_now(table->hardware)->controllers))
        fewest = owned[controller] < owned[fewest] ? controller : fewest;
    return fewest;
}

static bool add(struct lun_table *table, const struct lun_config *lun, GError **error)
{
    live_lun_add(table, lun);
    struct config *draft = config_begin(table->env->store);
    lun_list_add(draft->luns, lun);
    if (config_commit(table->env->store, draft, error))
        return true;
    live_lun_remove(table, lun->id);
    return false;
}

static bool create(struct lun_table *table, const GArray *scope, const char *name,
                   struct lun_place place, uint64_t size_bytes, GError **error)
{
    struct lun_config lun = {.id = random_id(),
                             .size_bytes = size_bytes,
                             .created_s = creation_time(),
                             .mode = DEFAULT_LUN_MODE,
                             .owner = controller_with_fewest_luns(table)};
    g_auto(owned_backend) backend = {0};
    g_strlcpy(lun.name, name, sizeof lun.name);
    if (!has_room_for_luns(table, name, 1, error) || !check_size(size_bytes, error) ||
        !backend_create(table, scope, &lun, place, &backend, error))
        return false;
    lun.backend = backend;
    /* Another scope may have been given a LUN of this name while the space was prepared. */
    if (!has_room_for_luns(table, name, 1, error) || !add(table, &lun, error)) {
        backend_forget(table, scope, &backend);
        return false;
    }
    events_add(table->env->events, EVENT_INFO, "lun", name, "created: %s in %s %s",
               size_text(size_bytes).text, place.group ? "group" : "pool",
               place.group ? place.group : place.pool);
    return true;
}

bool luns_create(struct lun_table *table, const char *name, struct lun_place place,
                 uint64_t size_bytes, GError **error)
{
    g_assert(name_is_valid(name));
    g_autoptr(GArray) scope = command_begin_on(
        table->env, (struct command_subject){.group = place.group, .pool = place.pool}, error);
    return scope && command_end(table->env, create(table, scope, name, place, size_bytes, error));
}

/* One that is being restriped can be destroyed, since its groups may never come back. */
static bool destroy(struct lun_table *table, const GArray *scope, const char *name, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun || (lun->former_parts == 0 && !lun_is_in_one_place(lun, error)) ||
        !lun_has_no_snapshots(config, lun, error) || !lun_begin_removal(table, scope, lun, error))
        return false;
    move_abandon(table, scope, lun->id);
    struct config *draft = config_begin(table->env->store);
    config_remove_lun(draft, lun->id);
    if (!config_commit(table->env->store, draft, error)) {
        lun_cancel_removal(table, lun->id);
        if (lun->former_parts != 0)
            (void)move_start(table, lun->id);
        return false;
    }
    live_lun_remove(table, lun->id);
    events_add(table->env->events, EVENT_INFO, "lun", name, "destroyed");
    backend_destroy(table, scope, &lun->backend);
    return true;
}

bool luns_destroy(struct lun_table *table, const char *name, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.lun = name}, error);
    return scope && command_end(table->env, destroy(table, scope, name, error));
}

static bool expand_in_pool(struct lun_table *table, const GArray *scope,
                           const struct lun_config *lun, uint64_t size_bytes, GError **error)
{
    struct lun_config larger = *lun;
    larger.size_bytes = size_bytes;
    const uint64_t more_bytes =
        round_up(size_bytes, CHUNK_BYTES) - round_up(lun->size_bytes, CHUNK_BYTES);
    if (!fits_a_pool(size_bytes, error) ||
        (!lun->backend.thin &&
         !pool_has_room(table, scope, lun->backend.pool_id, lun->name, more_bytes, error)))
        return false;
    int result = backend_apply(table, &larger, &lun->backend);
    if (result == 0 && !lun->backend.thin) {
        /* The space may have been freed by discards, which a power loss could still undo. */
        struct pool *pool = pools_pool(table->pools, lun->backend.pool_id);
        scope_mark_busy(table->env, scope);
        result = pool_flush(pool);
        scope_clear_busy(table->env, scope);
    }
    if (result < 0) {
        (void)pool_refusal(table->pools, lun->backend.pool_id, result, error);
    } else {
        struct config *draft = config_begin(table->env->store);
        config_edit_lun(draft, lun->id)->size_bytes = size_bytes;
        if (config_commit(table->env->store, draft, error))
            return true;
    }
    (void)backend_apply(table, lun, &lun->backend);
    return false;
}

static bool expand_last_part(struct lun_table *table, const GArray *scope,
                             const struct lun_config *lun, uint64_t size_bytes, GError **error)
{
    const uint32_t last = part_count(&lun->backend) - 1;
    const struct part_config *part = backend_part(&lun->backend, last);
    const uint64_t part_bytes = part->size_bytes + (size_bytes - lun->size_bytes);
    if (part->striped)
        return FAIL(error, EINVAL, "LUN %s is striped at its end, and grows with 'lun join'",
                    lun->name);
    const struct part_claims claims = {
        part->claims.made_generation,
        config_store_group_generation(table->env->store, part->group_id),
        part->claims.first_size_bytes != 0 ? part->claims.first_size_bytes
                                           : range_set_total(part->extents)};
    g_autoptr(GArray) extents = claim_space(table, scope, lun->name, part, part_bytes, error);
    if (!extents)
        return false;

    struct config *draft = config_begin(table->env->store);
    struct lun_config *changed = config_edit_lun(draft, lun->id);
    g_array_unref(backend_part(&changed->backend, last)->extents);
    backend_part(&changed->backend, last)->extents = g_array_ref(extents);
    backend_part(&changed->backend, last)->size_bytes = part_bytes;
    backend_part(&changed->backend, last)->claims = claims;
    changed->size_bytes = size_bytes;
    const struct shape shape = lun_shape(changed);
    if (!config_commit(table->env->store, draft, error))
        return false;
    classic_lun_grow(live_part_of(table, part)->lun, extents, part_bytes);
    flash_client_resized(live_part_of(table, part)->flash);
    cache_client_resized(live_part_of(table, part)->client);
    if (last > 0)
        lun_reshape(table, scope, lun, &shape);
    return true;
}

void lun_reshape(struct lun_table *table, const GArray *scope, const struct lun_config *lun,
                 const struct shape *shape)
{
    struct live_lun *live = live_lun_of(table, lun->id);
    struct meta_lun *meta = meta_of(table, &lun->backend, shape);
    scope_mark_busy(table->env, scope);
    live_lun_set_backend(live, meta_lun_paths(meta), meta);
    scope_clear_busy(table->env, scope);
}

static bool expand(struct lun_table *table, const GArray *scope, const char *name,
                   uint64_t size_bytes, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun || !check_size(size_bytes, error) || !lun_is_writable(lun, error) ||
        !lun_is_in_one_place(lun, error))
        return false;
    if (size_bytes < lun->size_bytes)
        return FAIL(error, EINVAL, "LUN %s is %s and cannot shrink; size= is the whole new size",
                    name, size_text(lun->size_bytes).text);
    move_abandon(table, scope, lun->id);
    if (!(lun->backend.pool_id != 0 ? expand_in_pool : expand_last_part)(table, scope, lun,
                                                                         size_bytes, error))
        return false;
    frontend_grow(lun_frontend(live_lun_of(table, lun->id)->lun), size_bytes);
    events_add(table->env->events, EVENT_INFO, "lun", name, "expanded to %s",
               size_text(size_bytes).text);
    return true;
}

bool luns_expand(struct lun_table *table, const char *name, uint64_t size_bytes, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.lun = name}, error);
    return scope && command_end(table->env, expand(table, scope, name, size_bytes, error));
}

/* Commits a draft in which that LUN has changed, but not in size. */
static bool commit_change(struct lun_table *table, struct config *draft, uint64_t id,
                          GError **error)
{
    if (!config_commit(table->env->store, draft, error))
        return false;
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = config_lun_by_id(config, id);
    (void)backend_apply(table, lun, &lun->backend);
    (void)backend_apply(table, lun, &lun->target);
    frontend_set_owner(lun_frontend(live_lun_of(table, id)->lun), lun->owner);
    return true;
}

static bool configure(struct lun_table *table, const char *name, struct lun_settings settings,
                      GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun)
        return false;
    struct backend_config backend = lun->backend;
    const bool changes_backend =
        (settings.which & ~(uint32_t)(SET_MODE | SET_FLASH | SET_VOLATILE)) != 0;
    if ((settings.which & SET_FLASH) && backend.pool_id != 0)
        return FAIL(error, EINVAL,
                    "a LUN in a pool uses FAST Cache as that does; see 'pool set %s fast-cache='",
                    config_pool_by_id(config, backend.pool_id)->name);
    if (changes_backend && backend.pool_id == 0)
        return FAIL(error, EINVAL,
                    "tiering= and compress= are for LUNs in a pool; see 'lun migrate %s pool=POOL'",
                    name);
    if (changes_backend && (!lun_is_writable(lun, error) || !lun_is_in_one_place(lun, error) ||
                            !take_settings(&backend, settings, error)))
        return false;
    struct config *draft = config_begin(table->env->store);
    struct lun_config *changed = config_edit_lun(draft, lun->id);
    if (settings.which & SET_MODE)
        changed->mode = settings.mode;
    if (settings.which & SET_FLASH)
        changed->shuns_flash = !settings.uses_flash;
    if (changes_backend) {
        changed->backend = backend; /* in a pool, so it owns nothing */
        FOR_EACH_CANDIDATE (i, draft->luns, backend.family) {
            if (config_lun(draft, i)->backend.family == backend.family)
                lun_list_edit(draft->luns, i)->backend.tiering = backend.tiering;
        }
    }
    return commit_change(table, draft, lun->id, error);
}

static bool set(struct lun_table *table, const GArray *scope, const char *name,
                struct lun_settings settings, GError **error)
{
    if (!(settings.which & SET_VOLATILE))
        return configure(table, name, settings, error);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun || !lun_is_writable(lun, error))
        return false;
    struct live_lun *live = live_lun_of(table, lun->id);
    struct test_state changed = test_state_of(live);
    changed.is_volatile = settings.is_volatile;
    const bool done = test_states_save(table, &changed, error) &&
                      (settings.which == SET_VOLATILE || configure(table, name, settings, error));
    if (done)
        lun_set_volatile(table, scope, live, settings.is_volatile);
    else
        test_states_save_later(table, live->id);
    return done;
}

bool luns_set(struct lun_table *table, const char *name, struct lun_settings settings,
              GError **error)
{
    g_assert(settings.mode <= 0777 && !(settings.which & SET_THIN));
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.lun = name}, error);
    return scope && command_end(table->env, set(table, scope, name, settings, error));
}

static bool trespass(struct lun_table *table, const char *name, enum controller to, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun)
        return false;
    const enum controller owner = to == ANY_CONTROLLER ? stand_in(lun->owner, 1) : to;
    const uint32_t needed = bit(owner) | (to == ANY_CONTROLLER ? bit(lun->owner) : 0);
    const enum controller down =
        first_controller(needed & ~hardware_power_now(table->hardware)->controllers.up);
    if (!hardware_has_controller(table->hardware, owner, error))
        return false;
    if (down != CONTROLLER_NONE)
        return FAIL(error, EHOSTDOWN, "controller %s is down; boot it first",
                    controller_names[down]);
    if (owner == lun->owner)
        return true;
    struct config *draft = config_begin(table->env->store);
    config_edit_lun(draft, lun->id)->owner = owner;
    if (!commit_change(table, draft, lun->id, error))
        return false;
    events_add(table->env->events, EVENT_INFO, "lun", name, "trespassed to controller %s",
               controller_names[owner]);
    return true;
}

bool luns_trespass(struct lun_table *table, const char *name, enum controller to, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.lun = name}, error);
    return scope && command_end(table->env, trespass(table, name, to, error));
}
