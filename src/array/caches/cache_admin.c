/* The array's side of the cache: its settings, its marks, and making it safe before a stop. */
#include "array/caches/cache_admin.h"

#include "array/caches/internal.h"

#include <unistd.h>

/* A write that was on its way when write-back stopped can still mark its LUN. */
#define RESIZE_TRIES 8

const char *const cache_state_names[] = {"enabled", "disabled", "dumping", NULL};

struct cache_admin *caches_new(struct array_env *env, struct hardware *hardware,
                               struct group_table *groups, struct pool_table *pools,
                               struct lun_table *luns)
{
    struct cache_admin *admin = g_new0(struct cache_admin, 1);
    admin->env = env;
    admin->hardware = hardware;
    admin->groups = groups;
    admin->pools = pools;
    admin->luns = luns;
    return admin;
}

void caches_free(struct cache_admin *admin)
{
    g_free(admin);
}

/* With the command lock or the mutex. */
static const char *reason_to_disable(const struct cache_admin *admin, const struct config *config)
{
    const struct surroundings now = hardware_surroundings(admin->hardware);
    if (hardware_is_dark(admin->hardware))
        return hardware_power_now(admin->hardware)->state == POWER_OFF ? "the power is off"
                                                                       : DARK_TEXT;
    if (!config->write_back)
        return "write=off is set";
    return reason_to_write_through(&now);
}

void caches_info(struct cache_admin *admin, struct cache_info *info)
{
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    cache_status(admin->env->cache, &info->status);
    LOCK_SCOPE(&admin->env->mutex);
    info->settings =
        (struct cache_settings){config->cache_bytes, config->max_age_ms, config->write_back};
    info->reason = reason_to_disable(admin, config);
    if (!info->reason && info->status.log_is_kept)
        info->reason = info->status.log_is_older_copy
                           ? "nvram is an older copy, and is kept while LUNs wait for the right one"
                           : "nvram is damaged, and is kept for the LUNs that need it";
    if (!info->reason && info->status.log_error != 0)
        info->reason = host_is_out_of_space(-info->status.log_error)
                           ? "the host disk has no room for nvram"
                           : "nvram cannot be written";
    info->state = info->reason ? CACHE_DISABLED : CACHE_ENABLED;
    if (hardware_power_now(admin->hardware)->state == POWER_DUMPING)
        info->state = CACHE_DUMPING;
}

static void apply_policy(struct cache_admin *admin)
{
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    cache_set_policy(admin->env->cache,
                     !reason_to_disable(admin, config) && admin->cache_drainers == 0,
                     config->max_age_ms);
}

void caches_review(struct cache_admin *admin)
{
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    const bool vaulted = config_has_mark(config, MARK_VAULTED);
    const bool serving = hardware_cache_runs(admin->hardware) && !admin->env->stopping &&
                         hardware_power_now(admin->hardware)->state != POWER_DUMPING;
    if (serving)
        cache_review_kept_log(admin->env->cache);
    if (vaulted && serving)
        hardware_try_vault(admin->hardware);
    apply_policy(admin);
    if (!serving)
        return;

    const char *reason = reason_to_disable(admin, config);
    if (!reason != !admin->announced_disabled)
        events_announce(admin->env->events, reason && config->write_back ? EVENT_ALERT : EVENT_INFO,
                        ALERT_CACHE_DISABLED, NULL, "%s%s", reason ? "disabled: " : "enabled",
                        reason ? reason : "");
    admin->announced_disabled = reason;
    luns_announce_cache_trouble(admin->luns);
}

static bool has_client(const struct config *config, const struct backend_config *backend,
                       uint64_t id)
{
    const struct group_config *store = config_group_by_id(config, id);
    for (uint32_t i = 0; i < part_count(backend); i++) {
        if (backend_part(backend, i)->mark.client_id == id)
            return true;
    }
    return store && store->pool_id == backend->pool_id;
}

static char *names_of(struct cache_admin *admin, const GArray *clients)
{
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    GString *names = g_string_new(NULL);
    for (guint i = 0; i < config->luns->len; i++) {
        const struct lun_config *lun = config_lun(config, i);
        bool named = false;
        for (guint j = 0; j < clients->len && !named; j++)
            named = has_client(config, &lun->backend, g_array_index(clients, uint64_t, j)) ||
                    has_client(config, &lun->target, g_array_index(clients, uint64_t, j));
        if (named)
            g_string_append_printf(names, "%s%s", names->len ? ", " : "", lun->name);
    }
    if (names->len == 0)
        g_string_append(names, "those that a pool has had");
    return g_string_free(names, FALSE);
}

/* Lets the command lock go, so that the command which unsticks a group can run. */
static bool flush(struct cache_admin *admin, GError **error)
{
    g_autoptr(GArray) stuck = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    pools_do(admin->pools, pool_sync);
    mutex_unlock(&admin->env->command_lock);
    const int result = cache_flush(admin->env->cache, stuck);
    mutex_lock(&admin->env->command_lock);
    g_autofree char *names = names_of(admin, stuck);
    return result == 0 ||
           FAIL(error, result == -ENOSPC ? ENOSPC : EIO, "these LUNs cannot be cleaned: %s; %s",
                names,
                result == -ENOSPC ? "free some space on the host disk"
                                  : "return their groups' drives, or use 'lun accept-loss'");
}

bool caches_flush(struct cache_admin *admin, GError **error)
{
    return command_begin(admin->env, error) &&
           command_end(admin->env,
                       hardware_cache_serves(admin->hardware, error) && flush(admin, error));
}

bool caches_drop(struct cache_admin *admin, GError **error)
{
    if (!command_begin(admin->env, error))
        return false;
    cache_drop_clean(admin->env->cache);
    return command_end(admin->env, true);
}

static bool check_settings(struct cache_settings settings, uint32_t which, GError **error)
{
    const uint64_t host_bytes = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    if ((which & SET_MAX_AGE) && settings.max_age_ms > CLOCK_MAX_MS)
        return FAIL(error, ERANGE, "max-age cannot be more than 1000 years");
    if (!(which & SET_SIZE))
        return true;
    if (settings.size_bytes < CACHE_MIN_BYTES || settings.size_bytes % MIB != 0)
        return FAIL(error, ERANGE, "the cache's size is a whole number of MiB, from %s",
                    size_text(CACHE_MIN_BYTES).text);
    if (settings.size_bytes > CACHE_MAX_BYTES)
        return FAIL(error, ERANGE, "the vault cannot hold a cache of more than %s",
                    size_text(CACHE_MAX_BYTES).text);
    return settings.size_bytes <= host_bytes ||
           FAIL(error, ENOMEM, "the host cannot hold a cache of %s: it has %s of memory",
                size_text(settings.size_bytes).text, size_text(host_bytes).text);
}

static bool resize(struct cache_admin *admin, uint64_t size_bytes, GError **error)
{
    for (int tries = 1;; tries++) {
        g_autoptr(GError) failure = NULL;
        if (!flush(admin, error) || !hardware_cache_serves(admin->hardware, error) ||
            !config_store_is_writable(admin->env->store, error))
            return false;
        if (cache_resize(admin->env->cache, size_bytes, &failure))
            return true;
        if (failure->code != EAGAIN || tries == RESIZE_TRIES) {
            g_propagate_error(error, g_steal_pointer(&failure));
            return false;
        }
    }
}

static bool store_settings(struct cache_admin *admin, struct cache_settings settings,
                           uint32_t which, GError **error)
{
    struct config *draft = config_begin(admin->env->store);
    const uint64_t former_bytes = draft->cache_bytes;
    if (which & SET_SIZE)
        draft->cache_bytes = settings.size_bytes;
    if (which & SET_MAX_AGE)
        draft->max_age_ms = settings.max_age_ms;
    if (which & SET_WRITE_BACK)
        draft->write_back = settings.write_back;
    if (config_commit(admin->env->store, draft, error))
        return true;
    if (which & SET_SIZE)
        (void)cache_resize(admin->env->cache, former_bytes, NULL);
    return false;
}

static bool set(struct cache_admin *admin, struct cache_settings settings, uint32_t which,
                GError **error)
{
    if (!config_store_is_writable(admin->env->store, error))
        return false;
    const bool drains = (which & SET_SIZE) || ((which & SET_WRITE_BACK) && !settings.write_back);
    admin->cache_drainers += drains;
    apply_policy(admin);
    bool done =
        !drains ||
        (hardware_cache_serves(admin->hardware, error) &&
         (which & SET_SIZE ? resize(admin, settings.size_bytes, error) : flush(admin, error)));
    done = done && store_settings(admin, settings, which, error);
    admin->cache_drainers -= drains;
    return done;
}

bool caches_set(struct cache_admin *admin, struct cache_settings settings, uint32_t which,
                GError **error)
{
    return check_settings(settings, which, error) && command_begin(admin->env, error) &&
           command_end(admin->env, set(admin, settings, which, error));
}

bool caches_secure(struct cache_admin *admin, GError **error)
{
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    if (!config_has_mark(config, MARK_LOGGED))
        return true;
    if (!hardware_power_up_to_stop(admin->hardware, error))
        return false;
    commands_reconcile(admin->env);
    g_autoptr(GError) failure = NULL;
    if (flush(admin, &failure) || !hardware_cache_runs(admin->hardware))
        return true;

    struct vault vault;
    hardware_vault(admin->hardware, &vault);
    cache_quiesce(admin->env->cache, true);
    const int result = cache_dump(admin->env->cache, &vault);
    if (result == 0) {
        events_add(admin->env->events, EVENT_INFO, "cache", NULL,
                   "has put what it cannot clean in the vault");
        return true;
    }
    cache_quiesce(admin->env->cache, hardware_power_now(admin->hardware)->state == POWER_DUMPING);
    return FAIL(error, failure->code,
                "%s; the vault cannot take their dirty pages either (%s); --force stops "
                "anyway and keeps nvram",
                failure->message,
                result == -EROFS ? "no system drive is in reach" : g_strerror(-result));
}
