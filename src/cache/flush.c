/* Waiting for clients to be cleaned. */
#include "cache/internal.h"

/* With the mutex. Returns the position below which dirty data is waited for. */
static uint64_t hurry(struct cache_client *client)
{
    if (client_oldest_dirty_position(client) == NOT_DIRTY || !client->cache->log)
        return 0;
    client->urgent_below = log_head(client->cache->log);
    client->failure = 0;
    cleaner_wake(client->volume);
    return client->urgent_below;
}

static int wait_until_clean(struct cache_client *client, uint64_t below, uint64_t life)
{
    struct cache *cache = client->cache;
    while (cache->life == life && client_oldest_dirty_position(client) < below &&
           client->failure == 0)
        condition_wait(&cache->progress, &cache->mutex);
    if (cache->life != life)
        return below == 0 || cache->lost_life < life ? 0 : -EIO;
    return client_oldest_dirty_position(client) < below ? client->failure : 0;
}

int client_clean(struct cache_client *client)
{
    LOCK_SCOPE(&client->cache->mutex);
    return wait_until_clean(client, hurry(client), client->cache->life);
}

uint64_t cache_client_cleaning_us(struct cache_client *client)
{
    LOCK_SCOPE(&client->cache->mutex);
    return cleaning_time_us(client->dirty_frames * FRAME_BYTES, rate_of(client->volume->cleaning));
}

/* Unlike somebody who waits, this is no reason to try again at once what has failed. */
void cache_client_hurry(struct cache_client *client)
{
    LOCK_SCOPE(&client->cache->mutex);
    if (client->failure == 0)
        (void)hurry(client);
}

/* Or a power loss could bring back from the log what the drives have moved on from. */
static bool sync_log(struct cache *cache)
{
    g_autoptr(log_ptr) log = current_log(cache);
    const int result = log ? log_sync(log) : 0;
    if (result < 0)
        note_log_failure(cache, result);
    return result == 0;
}

/* Dirty data that has gone with the memories, or is not back from the vault, is not on the drives.
 */
static int clean_together(struct cache_client *const *clients, size_t count)
{
    struct cache *cache = clients[0]->cache;
    g_autofree uint64_t *below = g_new(uint64_t, count);
    LOCK_SCOPE(&cache->mutex);
    const uint64_t life = cache->life;
    int result = cache->serving ? 0 : -EIO;
    for (size_t i = 0; i < count; i++) {
        below[i] = hurry(clients[i]);
        result = clients[i]->condition == CLIENT_READY ? result : -EIO;
    }
    for (size_t i = 0; i < count && result == 0; i++)
        result = wait_until_clean(clients[i], below[i], life);
    return result;
}

/* The records in a log that has failed have to cease to count instead. */
int cache_clients_clean(struct cache_client *const *clients, size_t count)
{
    for (size_t marked_clean = 0; marked_clean < count;) {
        const bool synced = sync_log(clients[0]->cache);
        int result = clean_together(clients, count);
        if (result < 0 || synced ||
            (result = clients_mark_clean(clients[0]->cache, clients, count)) < 0)
            return result;
        while (marked_clean < count && client_is_marked_clean(clients[marked_clean]))
            marked_clean++;
    }
    return 0;
}

GPtrArray *clients_hold(struct cache *cache)
{
    GPtrArray *clients = g_ptr_array_new();
    GHashTableIter iterator;
    gpointer client;
    LOCK_SCOPE(&cache->mutex);
    g_hash_table_iter_init(&iterator, cache->clients);
    while (g_hash_table_iter_next(&iterator, NULL, &client)) {
        ((struct cache_client *)client)->users++;
        g_ptr_array_add(clients, client);
    }
    return clients;
}

void clients_release(struct cache *cache, GPtrArray *clients)
{
    LOCK_SCOPE(&cache->mutex);
    for (guint i = 0; i < clients->len; i++)
        ((struct cache_client *)clients->pdata[i])->users--;
    pthread_cond_broadcast(&cache->progress);
    g_ptr_array_unref(clients);
}

struct awaited {
    uint64_t id;
    uint64_t below;
};

/* Holds only the client that it is waiting for, so that a stalled one keeps no other from going. */
static int wait_for_all(struct cache *cache, GArray *stuck)
{
    g_autoptr(GArray) awaited = g_array_new(FALSE, FALSE, sizeof(struct awaited));
    GHashTableIter iterator;
    gpointer value;
    LOCK_SCOPE(&cache->mutex);
    const uint64_t life = cache->life;
    g_hash_table_iter_init(&iterator, cache->clients);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        const struct awaited one = {((struct cache_client *)value)->mark.client_id, hurry(value)};
        g_array_append_val(awaited, one);
    }
    int failure = 0;
    for (guint i = 0; i < awaited->len; i++) {
        const struct awaited one = g_array_index(awaited, struct awaited, i);
        struct cache_client *client = g_hash_table_lookup(cache->clients, &one.id);
        if (!client)
            continue;
        client->users++;
        const int result = wait_until_clean(client, one.below, life);
        client->users--;
        failure = result < 0 ? result : failure;
        if (result < 0 && stuck)
            g_array_append_val(stuck, one.id);
    }
    pthread_cond_broadcast(&cache->progress);
    return failure;
}

int cache_flush(struct cache *cache, GArray *stuck)
{
    /* A change that was admitted before write-back was turned off has to be in memory first. */
    mutex_lock(&cache->log_mutex);
    mutex_unlock(&cache->log_mutex);
    (void)sync_log(cache);
    const int result = wait_for_all(cache, stuck);
    GPtrArray *clients = clients_hold(cache);
    /* A mark that cannot be cleared errs on the safe side. */
    (void)clients_mark_clean(cache, (struct cache_client *const *)clients->pdata, clients->len);
    clients_release(cache, clients);
    return result;
}

bool cache_client_sync_log(struct cache_client *client)
{
    return client->cache->log_is_usable && log_flush(client->cache) == 0;
}

/* With no log to sync, the drives are the only safe place. */
int clients_secure_ordered(struct cache *cache)
{
    if (cache->log_is_usable && log_flush(cache) == 0)
        return 0;
    GPtrArray *clients = clients_hold(cache);
    int result = 0;
    for (guint i = 0; i < clients->len && result == 0; i++) {
        struct cache_client *client = clients->pdata[i];
        if (client->ordering_bytes > 0 && block_ready(client->backing) == 0 &&
            (result = client_clean(client)) == 0)
            result = clients_mark_clean(cache, &client, 1);
    }
    clients_release(cache, clients);
    return result;
}

int cache_client_evict(struct cache_client *client, uint64_t offset, uint64_t length)
{
    const struct range pages = range_round_out((struct range){offset, offset + length}, PAGE_BYTES);
    struct range_hold hold = {.ranges = &pages, .count = 1, .exclusive = true};
    range_lock_acquire(&client->lock, &hold);
    const int result = client_clean(client);
    if (result == 0) {
        LOCK_SCOPE(&client->cache->mutex);
        client_forget(client, pages);
    }
    range_lock_release(&client->lock, &hold);
    return result;
}
