/* Starting, stopping and resizing the cache, and controllers coming and going. */
#include "cache/internal.h"

#include "base/error.h"
#include "base/text.h"

/* Dirty pages are on two controllers, so they fill half of the cache at most. */
static uint64_t limit_for(uint64_t size_bytes)
{
    return size_bytes / 4;
}

static void set_controller_lives(struct cache *cache, uint32_t up)
{
    for (uint32_t controller = 0; controller < MAX_CONTROLLERS; controller++) {
        if ((cache->controller_lives[controller] % 2 == 1) != has_bit(up, controller))
            cache->controller_lives[controller]++;
    }
}

/* With all three mutexes. `mapping` is exchanged for the one that was in use. */
static void start_new_life(struct cache *cache, struct mapping *mapping,
                           struct controllers controllers)
{
    for (uint32_t i = 0; i < cache->memory.pages_touched; i++) {
        struct page *page = &cache->memory.pages[i];
        if (page->client) {
            page->pinned = false;
            page_invalidate(&cache->memory, page, ALL_SECTORS);
            page_review(page);
        }
    }
    GHashTableIter iterator;
    gpointer value;
    g_hash_table_iter_init(&iterator, cache->clients);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        struct cache_client *client = value;
        client_forget_all(client);
        client->accepts_changes = false;
    }
    memory_swap(&cache->memory, mapping, controllers);
    cache->repeats_from = NOT_DIRTY;
    cache->life++;
    pthread_cond_broadcast(&cache->progress);
}

void cache_stop(struct cache *cache)
{
    struct mapping mapping = {0};
    LOCK_SCOPE(&cache->mark_mutex);
    LOCK_SCOPE(&cache->log_mutex);
    mutex_lock(&cache->mutex);
    cache->serving = cache->log_is_usable = false;
    set_controller_lives(cache, 0);
    cache->lost_life = cache->life;
    start_new_life(cache, &mapping, (struct controllers){0});
    struct log *log = g_steal_pointer(&cache->log);
    cache->no_log = 0;
    cache->log_is_kept = false;
    mutex_unlock(&cache->mutex);
    if (log)
        log_retire(log);
    g_clear_pointer(&log, log_unref);
    mapping_free(&mapping);
}

/* With all three mutexes. Takes `log`. */
static void put_in_service(struct cache *cache, const GPtrArray *clients, struct log *log,
                           int no_log)
{
    g_clear_pointer(&cache->log, log_unref);
    cache->log = log;
    cache->no_log = no_log;
    cache->vouched = NOT_DIRTY;
    cache->flushed = 0;
    cache->log_is_usable = log && log_error(log) == 0;
    for (guint i = 0; i < clients->len; i++) {
        struct cache_client *client = clients->pdata[i];
        client->accepts_changes =
            log && client_is_marked_in(client, log_id(log)) && client->condition == CLIENT_READY;
        client->relogged_at = client->urgent_below = 0;
        cleaner_wake(client->volume);
    }
}

/* With the mark mutex. A log that a mark names may yet be put back, and has to be judged then. */
static void prune_progress(struct cache *cache, const GPtrArray *clients, const struct log *log)
{
    if (!log || config_store_permit_writes(cache->owner.config, false) < 0)
        return;
    g_autoptr(GArray) ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_array_append_vals(ids, &(uint64_t){log_id(log)}, 1);
    for (guint i = 0; i < clients->len; i++) {
        const struct cache_client *client = clients->pdata[i];
        if (client->mark.state == MARK_LOGGED)
            g_array_append_vals(ids, &client->mark.store_id, 1);
    }
    log_prune_progress(cache->host, ids);
}

static bool map_memory(uint64_t size_bytes, struct mapping *mapping, GError **error)
{
    const int result = mapping_new(size_bytes, mapping);
    return result == 0 || FAIL_HOST(error, result, "the host cannot hold a cache of %s",
                                    size_text(size_bytes).text);
}

static bool start(struct cache *cache, const GPtrArray *clients, uint64_t size_bytes,
                  struct controllers controllers, GError **error)
{
    struct mapping mapping;
    if (!map_memory(size_bytes, &mapping, error))
        return false;
    LOCK_SCOPE(&cache->mark_mutex);
    LOCK_SCOPE(&cache->log_mutex);
    mutex_lock(&cache->mutex);
    start_new_life(cache, &mapping, controllers);
    cache->limit_bytes = limit_for(size_bytes);
    mutex_unlock(&cache->mutex);
    mapping_free(&mapping);

    struct log *log = NULL;
    bool kept = false;
    int result = recover_log(cache, clients, &log, &kept);
    if (result == -EPROTONOSUPPORT)
        return FAIL(error, EPROTONOSUPPORT,
                    "%s/" LOG_FILE " has a newer format than this lunbox knows; upgrade lunbox",
                    cache->host->directory);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot read %s/" LOG_FILE, cache->host->directory);
    if (!log)
        result =
            kept ? -EUCLEAN : log_create(cache->host, ring_bytes_for(cache->limit_bytes), &log);
    prune_progress(cache, clients, log);

    LOCK_SCOPE(&cache->mutex);
    cache->log_is_kept = kept;
    put_in_service(cache, clients, log, -result);
    set_controller_lives(cache, controllers.up);
    cache->serving = true;
    return true;
}

bool cache_start(struct cache *cache, uint64_t size_bytes, struct controllers controllers,
                 GError **error)
{
    GPtrArray *clients = clients_hold(cache);
    const bool started = start(cache, clients, size_bytes, controllers, error);
    clients_release(cache, clients);
    if (!started)
        cache_stop(cache);
    return started;
}

static bool resize(struct cache *cache, const GPtrArray *clients, uint64_t size_bytes,
                   struct mapping *mapping, GError **error)
{
    LOCK_SCOPE(&cache->mark_mutex);
    LOCK_SCOPE(&cache->log_mutex);
    if (cache->log_is_kept)
        return FAIL(error, EBUSY,
                    LOG_FILE
                    " is damaged or older, and is kept for the LUNs that need it; see 'status'");
    for (guint i = 0; i < clients->len; i++) {
        const struct cache_client *client = clients->pdata[i];
        if (client->accepts_changes)
            return FAIL(error, EAGAIN, "the cache has become dirty again; try once more");
        if (client->mark.state == MARK_VAULTED && limit_for(size_bytes) < cache->limit_bytes)
            return FAIL(error, EBUSY,
                        "the vault has pages that a smaller cache might not hold; see 'status'");
    }
    struct log *log;
    log_watch(cache->log, false);
    const int result = log_create(cache->host, ring_bytes_for(limit_for(size_bytes)), &log);
    log_watch(cache->log, result < 0);
    if (result < 0)
        return FAIL_HOST(
            error, result, "the host cannot hold the %s of " LOG_FILE " that a cache of %s needs",
            size_text(ring_bytes_for(limit_for(size_bytes))).text, size_text(size_bytes).text);
    prune_progress(cache, clients, log);

    LOCK_SCOPE(&cache->mutex);
    start_new_life(cache, mapping, cache->memory.controllers);
    cache->limit_bytes = limit_for(size_bytes);
    put_in_service(cache, clients, log, 0);
    return true;
}

bool cache_resize(struct cache *cache, uint64_t size_bytes, GError **error)
{
    struct mapping mapping;
    if (!map_memory(size_bytes, &mapping, error))
        return false;
    GPtrArray *clients = clients_hold(cache);
    const bool resized = resize(cache, clients, size_bytes, &mapping, error);
    clients_release(cache, clients);
    mapping_free(&mapping);
    return resized;
}

/* With no header to say which log it is, it may be any client's. */
static bool needs_kept_log(const struct cache_client *client)
{
    const struct log *log = client->cache->log;
    return log ? client_is_marked_in(client, log_id(log)) : client->mark.state == MARK_LOGGED;
}

static void replace_kept_log(struct cache *cache, const GPtrArray *clients)
{
    LOCK_SCOPE(&cache->mark_mutex);
    LOCK_SCOPE(&cache->log_mutex);
    bool replaces = cache->log_is_kept;
    for (guint i = 0; i < clients->len && replaces; i++)
        replaces = !needs_kept_log(clients->pdata[i]);
    if (!replaces || config_store_permit_writes(cache->owner.config, false) < 0)
        return;
    struct log *log = NULL;
    const int result = log_create(cache->host, ring_bytes_for(cache->limit_bytes), &log);
    prune_progress(cache, clients, log);
    LOCK_SCOPE(&cache->mutex);
    cache->log_is_kept = false;
    cache->repeats_from = NOT_DIRTY;
    put_in_service(cache, clients, log, -result);
}

void cache_review_kept_log(struct cache *cache)
{
    mutex_lock(&cache->mutex);
    const bool kept = cache->log_is_kept;
    mutex_unlock(&cache->mutex);
    if (!kept)
        return;
    GPtrArray *clients = clients_hold(cache);
    (void)clients_mark_clean(cache, (struct cache_client *const *)clients->pdata, clients->len);
    replace_kept_log(cache, clients);
    clients_release(cache, clients);
}

void cache_quiesce(struct cache *cache, bool quiesced)
{
    LOCK_SCOPE(&cache->log_mutex);
    LOCK_SCOPE(&cache->mutex);
    cache->serving = !quiesced && cache->memory.mapping.base;
    pthread_cond_broadcast(&cache->progress);
}

/* Under the log mutex, so that no write of a controller that has failed lands late. */
static void change_memories(struct cache *cache, struct controllers controllers)
{
    LOCK_SCOPE(&cache->log_mutex);
    LOCK_SCOPE(&cache->mutex);
    set_controller_lives(cache, cache->memory.controllers.up & controllers.up);
    memory_set_controllers(&cache->memory, controllers);
    pthread_cond_broadcast(&cache->progress);
}

/* A page at a time, while I/O goes on. Writes mirror what they touch by themselves. */
void cache_set_controllers(struct cache *cache, struct controllers controllers)
{
    struct memory *memory = &cache->memory;
    change_memories(cache, controllers);
    FOR_EACH_BIT (controller, controllers.up) {
        for (bool more = true; more;) {
            LOCK_SCOPE(&cache->mutex);
            more = memory_trim(memory, controller);
        }
    }
    for (uint32_t i = 0;; i++) {
        LOCK_SCOPE(&cache->mutex);
        if (i >= memory->pages_touched)
            break;
        if (memory->pages[i].client)
            page_mirror(memory, &memory->pages[i]);
    }
    set_controller_lives(cache, controllers.up);
}
