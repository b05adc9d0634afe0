/* The cache, its volumes and its clients: their lives, and what they report. */
#include "cache/internal.h"

#include "base/buffers.h"

/* Threads for each volume that has dirty data, so that none waits for another's drives. */
#define CLEANER_THREADS UINT16_MAX
#define PREFETCH_THREADS 2

#define PAIR_BITS 4U

struct cache *cache_new(struct host *host, const struct cache_owner *owner)
{
    struct cache *cache = aligned_new(sizeof *cache);
    directory_init(&cache->memory.directory);
    cache->host = host;
    cache->owner = *owner;
    cache->cleaners = workers_new(CLEANER_THREADS, FOR_BACKGROUND);
    mutex_init(&cache->mark_mutex, RANK_CACHE_MARKS);
    mutex_init(&cache->log_mutex, RANK_CACHE_LOG);
    mutex_init(&cache->mutex, RANK_CACHE);
    pthread_cond_init(&cache->progress, NULL);
    cache->change = change_new();
    cache->old_change = change_new();
    cache->clients = g_hash_table_new(g_int64_hash, g_int64_equal);
    cache->volumes = g_ptr_array_new();
    return cache;
}

void cache_free(struct cache *cache)
{
    cache_stop(cache);
    workers_free(cache->cleaners);
    directory_destroy(&cache->memory.directory);
    change_free(cache->change);
    change_free(cache->old_change);
    g_hash_table_unref(cache->clients);
    g_ptr_array_unref(cache->volumes);
    g_free(cache);
}

struct cache_volume *cache_volume_new(struct cache *cache, uint64_t stripe_bytes)
{
    struct cache_volume *volume = g_new0(struct cache_volume, 1);
    volume->cleaner.run = cleaner_run;
    volume->cache = cache;
    volume->stripe_pages = stripe_bytes / PAGE_BYTES;
    volume->prefetchers = workers_new(PREFETCH_THREADS, FOR_BACKGROUND);
    pthread_cond_init(&volume->wake, NULL);
    LOCK_SCOPE(&cache->mutex);
    g_ptr_array_add(cache->volumes, volume);
    return volume;
}

void cache_volume_free(struct cache_volume *volume)
{
    struct cache *cache = volume->cache;
    workers_free(volume->prefetchers);
    LOCK_SCOPE(&cache->mutex);
    while (volume->cleaner_running || volume->batches > 0)
        condition_wait(&cache->progress, &cache->mutex);
    g_ptr_array_remove_fast(cache->volumes, volume);
    g_free(volume);
}

void cache_volume_set_pairs(struct cache_volume *volume, const uint32_t *pairs, uint32_t members)
{
    uint64_t packed = 0;
    for (uint32_t i = 0; i < members; i++)
        packed |= (uint64_t)pairs[i] << PAIR_BITS * i;
    volume->member_pairs = packed;
}

uint32_t client_drive_pair(struct cache_client *client, uint64_t offset)
{
    const uint64_t pairs = client->volume->member_pairs;
    if (pairs == 0)
        return 0;
    return (uint32_t)(pairs >> PAIR_BITS * block_member_at(client->backing, offset)) &
           (bit(PAIR_BITS) - 1);
}

void count_direct_transfer(struct cache_client *client, enum controller through, struct range bytes)
{
    for (uint64_t at = bytes.start, part; at < bytes.end; at += part) {
        part = MIN(bytes.end - at, PAGE_BYTES - at % PAGE_BYTES);
        count_transfer(&client->cache->memory, client_drive_pair(client, at),
                       controller_pair(through), part);
    }
}

struct cache_client *cache_client_new(struct cache_volume *volume, struct block_device *backing,
                                      struct cache_mark mark, enum controller owner)
{
    struct cache_client *client = g_new0(struct cache_client, 1);
    client->cache = volume->cache;
    client->volume = volume;
    client->backing = backing;
    client->mark = mark;
    client->is_shared = owner == CONTROLLER_NONE;
    client->owner = client->is_shared ? CONTROLLER_A : owner;
    client->zeros = range_set_new();
    client->zeroing = range_set_new();
    client->lost = range_set_new();
    client->zeros_since = client->zeroing_since = client->lost_since = NOT_DIRTY;
    range_lock_init(&client->lock, RANK_CACHE_RANGES);
    mutex_init(&client->pattern_mutex, RANK_CACHE_PATTERN);
    for (enum controller controller = CONTROLLER_A; controller < MAX_CONTROLLERS; controller++) {
        client->ports[controller].device.ops = &cache_port_ops;
        client->ports[controller].client = client;
        client->ports[controller].controller = controller;
    }
    cache_client_resized(client);
    LOCK_SCOPE(&client->cache->mutex);
    g_hash_table_insert(client->cache->clients, &client->mark.client_id, client);
    directory_add_client(&client->cache->memory.directory, client);
    return client;
}

void cache_client_set_owner(struct cache_client *client, enum controller owner)
{
    LOCK_SCOPE(&client->cache->mutex);
    client->owner = owner;
    directory_follow_owner(&client->cache->memory.directory, client);
}

void cache_counters_add(struct cache_counters *sum, const struct cache_counters *more)
{
    sum->read_hits += more->read_hits;
    sum->read_misses += more->read_misses;
    sum->write_hits += more->write_hits;
    sum->write_misses += more->write_misses;
    sum->bypassed_reads += more->bypassed_reads;
    sum->prefetched_pages += more->prefetched_pages;
    sum->prefetched_pages_used += more->prefetched_pages_used;
}

uint64_t read_hit_percent(struct cache_counters counters)
{
    return 100 * counters.read_hits / MAX(counters.read_hits + counters.read_misses, 1);
}

uint64_t write_hit_percent(struct cache_counters counters)
{
    return 100 * counters.write_hits / MAX(counters.write_hits + counters.write_misses, 1);
}

static void add_counts(struct cache_status *sum, struct cache_client *client)
{
    for (enum controller controller = CONTROLLER_A; controller < MAX_CONTROLLERS; controller++)
        sum->controllers[controller].requests += client->ports[controller].requests;
    LOCK_SCOPE(&client->pattern_mutex);
    cache_counters_add(&sum->counters, &client->counters);
}

void cache_client_free(struct cache_client *client)
{
    struct cache *cache = client->cache;
    mutex_lock(&cache->mutex);
    g_hash_table_remove(cache->clients, &client->mark.client_id);
    add_counts(&cache->departed, client);
    client_forget_all(client);
    while (client->users > 0)
        condition_wait(&cache->progress, &cache->mutex);
    client_forget_all(client); /* what has been read ahead meanwhile */
    directory_remove_client(&cache->memory.directory, client);
    mutex_unlock(&cache->mutex);

    range_lock_destroy(&client->lock);
    g_array_unref(client->zeros);
    g_array_unref(client->zeroing);
    g_array_unref(client->lost);
    g_free(client);
}

struct block_device *cache_client_port(struct cache_client *client, enum controller controller)
{
    return &client->ports[controller].device;
}

bool cache_client_controller_is_up(const struct cache_client *client, enum controller controller)
{
    return client->cache->controller_lives[controller] % 2 == 1;
}

void cache_client_keep_order(struct cache_client *client, uint64_t ordering_bytes)
{
    client->ordering_bytes = ordering_bytes;
}

void cache_client_resized(struct cache_client *client)
{
    for (enum controller controller = CONTROLLER_A; controller < MAX_CONTROLLERS; controller++)
        client->ports[controller].device.size_bytes = client->backing->size_bytes;
}

void cache_set_policy(struct cache *cache, bool write_back, uint64_t max_age_ms)
{
    LOCK_SCOPE(&cache->mutex);
    cache->write_back = write_back;
    cache->max_age_us = max_age_ms * 1000;
    for (guint i = 0; i < cache->volumes->len; i++) {
        struct cache_volume *volume = cache->volumes->pdata[i];
        /* A group that is back need not wait for the next retry. */
        for (const GList *link = volume->dirty_clients.head; link; link = link->next) {
            struct cache_client *client = link->data;
            if (client->failure == -EIO && block_ready(client->backing) == 0)
                client->retry_us = 0;
        }
        cleaner_wake(volume);
    }
}

void cache_drop_clean(struct cache *cache)
{
    struct memory *memory = &cache->memory;
    LOCK_SCOPE(&cache->mutex);
    for (uint32_t i = 0; i < memory->pages_touched; i++) {
        struct page *page = &memory->pages[i];
        if (page->client) {
            page_invalidate(memory, page, ~page_unclean(page));
            page_tidy(memory, page);
        }
    }
}

void cache_status(struct cache *cache, struct cache_status *status)
{
    LOCK_SCOPE(&cache->mutex);
    *status = cache->departed;
    status->dirty_bytes = cache->dirty_frames * FRAME_BYTES;
    for (guint i = 0; i < cache->volumes->len; i++)
        status->has_dirty_data |=
            ((struct cache_volume *)cache->volumes->pdata[i])->dirty_clients.length > 0;
    status->log_is_kept = cache->log_is_kept;
    status->log_is_older_copy = cache->log && log_is_older_copy(cache->log);
    status->relogged_bytes = cache->relogged_bytes;
    status->log_error = cache->no_log;
    if (cache->log && !cache->log_is_usable)
        status->log_error = log_error(cache->log) < 0 ? -log_error(cache->log) : ENOBUFS;
    status->crossed_bytes = cache->memory.crossed_bytes;
    FOR_EACH_BIT (controller, cache->memory.controllers.up) {
        struct controller_status *one = &status->controllers[controller];
        one->used_bytes = cache->memory.banks[controller].used_frames * FRAME_BYTES;
        one->dirty_bytes = cache->memory.banks[controller].dirty_frames * FRAME_BYTES;
        one->shared_role = shared_memory_role(&cache->memory.directory.shared, controller);
    }

    GHashTableIter iterator;
    gpointer client;
    g_hash_table_iter_init(&iterator, cache->clients);
    while (g_hash_table_iter_next(&iterator, NULL, &client))
        add_counts(status, client);
}

void cache_volume_status(struct cache_volume *volume, struct volume_status *status)
{
    LOCK_SCOPE(&volume->cache->mutex);
    *status = (struct volume_status){
        .dirty_bytes = volume->dirty_frames * FRAME_BYTES,
        .pre_cleaning_age_ms =
            pre_cleaning_age_us(volume_load(volume), volume->cache->max_age_us) / 1000,
        .throttled_writes = volume->throttled_writes,
        .cleaned_bytes = volume->cleaned_bytes,
    };
}

/* The drives' own word is newer than the cleaner's. */
static int why_stuck(struct cache_client *client)
{
    if (client->dirty_link.data && block_ready(client->backing) < 0)
        return EIO;
    return client->stuck == -EIO ? 0 : -client->stuck;
}

bool cache_may_have_troubles(struct cache *cache, uint64_t *life)
{
    LOCK_SCOPE(&cache->mutex);
    bool any = cache->life != *life;
    if (cache->serving)
        *life = cache->life;
    for (guint i = 0; i < cache->volumes->len; i++) {
        const struct cache_volume *volume = cache->volumes->pdata[i];
        const GList *first = volume->dirty_clients.head;
        any = any || (first && why_stuck(first->data) != 0);
        for (const GList *link = first; link && !any; link = link->next)
            any = ((const struct cache_client *)link->data)->stuck != 0;
    }
    return any;
}

void cache_client_status(struct cache_client *client, struct client_status *status)
{
    LOCK_SCOPE(&client->cache->mutex);
    LOCK_SCOPE(&client->pattern_mutex);
    *status = (struct client_status){
        .condition = client->condition,
        .dirty_bytes = client->dirty_frames * FRAME_BYTES,
        .stuck = why_stuck(client),
        .bypassing = client->sampler.bypassing,
        .counters = client->counters,
    };
}

void cache_client_add_cached(struct cache_client *client, struct cached_bytes *sum)
{
    LOCK_SCOPE(&client->cache->mutex);
    FOR_EACH_BIT (controller, client->cache->memory.controllers.up) {
        for (enum page_copy copy = 0; copy < COPY_COUNT; copy++)
            sum->on[controller][copy] += client->held_frames[controller][copy] * FRAME_BYTES;
    }
}

void cache_client_remove_dirty_ranges(struct cache_client *client, GArray *ranges)
{
    LOCK_SCOPE(&client->cache->mutex);
    range_set_subtract(ranges, client->zeros);
    range_set_subtract(ranges, client->zeroing);
    for (const GList *link = client->dirty_pages.head; link && ranges->len > 0; link = link->next) {
        const struct page *page = link->data;
        FOR_EACH_RUN (run, page_unclean(page))
            range_set_remove(ranges, run_bytes(page->index, run));
    }
}

GArray *cache_client_losses(struct cache_client *client)
{
    LOCK_SCOPE(&client->cache->mutex);
    return g_array_copy(client->lost);
}
