/*
 * A volume's cleaner: one thread, for as long as the volume has dirty data, that decides what is
 * due. It can keep a few batches of pages under way, so that the drives work on one while the next
 * is being prepared. Zeroing and marking losses wait until those have landed, so that old data
 * cannot overtake them.
 */
#include "cache/batch.h"

#define RETRY_US 500000

/*
 * A page is due once this much has been logged after it, in halves of the dirty limit. That is
 * three eighths of the cache's size. Any further back in the log, it would have to be logged again.
 */
#define DUE_AFTER_LIMIT_HALVES 3U

void cleaner_wake(struct cache_volume *volume)
{
    if (volume->cleaner_running) {
        pthread_cond_signal(&volume->wake);
    } else if (volume->dirty_clients.head && volume->cache->log) {
        volume->cleaner_running = true;
        workers_push(volume->cache->cleaners, &volume->cleaner);
    }
}

/* A volume that is behind cleans pages whatever their age. */
static uint64_t age_to_wait_us(const struct cache *cache, struct load load)
{
    return is_behind(load) ? 0 : pre_cleaning_age_us(load, cache->max_age_us);
}

/* The time from which the page is due. */
static int64_t page_due_us(const struct page *page, uint64_t age_us)
{
    const struct cache *cache = page->client->cache;
    const uint64_t position = page->since.position;
    if (position < page->client->urgent_below || !cache->write_back || !cache->log_is_usable ||
        log_head(cache->log) - position > cache->limit_bytes / 2 * DUE_AFTER_LIMIT_HALVES)
        return 0;
    return cleaning_due_us(page->since.time_us, age_us, page->client->volume->last_write_us,
                           cache->max_age_us);
}

static bool has_ranges(const struct cache_client *client)
{
    return client->zeros->len > 0 || client->lost->len > 0;
}

static int64_t client_due_us(const struct cache_client *client, uint64_t age_us)
{
    if (client->salvaging)
        return INT64_MAX;
    /* A batch from before the memories were lost has no pins left, and may have older data. */
    if (client->batches > 0 &&
        (client->failure < 0 || has_ranges(client) || client->batch_life != client->cache->life))
        return INT64_MAX;
    if (client->failure < 0 || has_ranges(client))
        return client->failure < 0 ? client->retry_us : 0;
    for (const GList *link = client->dirty_pages.head; link; link = link->next) {
        if (!((const struct page *)link->data)->pinned)
            return page_due_us(link->data, age_us);
    }
    return INT64_MAX;
}

/* While it has batches under way, the end of each wakes it. */
bool cleaner_has_work_now(struct cache_client *client)
{
    if (client->volume->batches > 0)
        return false;
    const uint64_t age_us = age_to_wait_us(client->cache, volume_load(client->volume));
    return client_due_us(client, age_us) <= g_get_monotonic_time();
}

bool volume_hurry(struct cache_volume *volume)
{
    bool any = false;
    for (const GList *link = volume->dirty_clients.head; link; link = link->next) {
        struct cache_client *client = link->data;
        client->urgent_below = MAX(client->urgent_below, client_oldest_dirty_position(client) + 1);
        any = any || client->failure == 0;
    }
    cleaner_wake(volume);
    return any;
}

/*
 * A batch costs its syncs however small it is. So it takes what is nearly due too, and under load
 * it is filled with the next oldest.
 */
static void gather(struct batch *batch, uint64_t age_us)
{
    const struct load load = volume_load(batch->client->volume);
    const bool fills = !is_light(load);
    batch->most_bytes = most_batch_bytes(load);
    for (const GList *link = batch->client->dirty_pages.head; link; link = link->next) {
        const struct page *page = link->data;
        if (page->pinned)
            continue;
        const bool follows = batch->page_count > 0;
        const uint64_t waited_us = follows ? age_us - look_ahead_us(age_us) : age_us;
        if ((page_due_us(page, waited_us) > batch->started_us && !(fills && follows)) ||
            !batch_take_stripe(batch, page) || batch->page_count >= batch_target_pages(load))
            break;
    }
}

/* A success says nothing about a failure that came while it was under way. */
static void note_outcome(struct cache_client *client, uint64_t life, int result, bool was_retry)
{
    struct cache *cache = client->cache;
    pthread_cond_broadcast(&cache->progress);
    if (cache->life != life || !client->dirty_link.data ||
        (result == 0 && client->failure < 0 && !was_retry))
        return;
    client->failure = result;
    client->retry_us = g_get_monotonic_time() + RETRY_US;
    if (atomic_exchange(&client->stuck, result) != result)
        cache->owner.changed(cache->owner.context);
}

/* Batches overlap, so each is charged the time since the one before it ended. */
static void learn_rate(struct cache_volume *volume, const struct batch *batch, int result)
{
    const int64_t now_us = g_get_monotonic_time();
    if (result == 0)
        rate_add(&volume->cleaning, batch->frames * FRAME_BYTES,
                 (uint64_t)(now_us - volume->silent_since_us));
    volume->silent_since_us = now_us;
}

static void run_batch(struct work *work)
{
    g_autofree struct batch *batch = (struct batch *)work;
    struct cache_client *client = batch->client;
    const int result = batch_clean(batch);
    LOCK_SCOPE(&client->cache->mutex);
    learn_rate(client->volume, batch, result);
    client->batches--;
    client->cache->volumes_cleaning -= --client->volume->batches == 0;
    client->volume->batch_bytes -= batch->buffer_bytes;
    client->users--;
    note_outcome(client, batch->life, result, batch->is_retry);
    pthread_cond_signal(&client->volume->wake);
}

/* False if no page is due. */
static bool start_batch(struct cache_client *client, uint64_t age_us)
{
    struct batch *batch = g_new(struct batch, 1);
    *batch = (struct batch){.work.run = run_batch,
                            .client = client,
                            .life = client->cache->life,
                            .started_us = g_get_monotonic_time(),
                            .is_retry = client->failure < 0};
    gather(batch, batch->is_retry ? 0 : age_us);
    if (batch->page_count == 0) {
        g_free(batch);
        return false;
    }
    client->batch_life = batch->life;
    client->batches++;
    if (client->volume->batches++ == 0) {
        client->volume->silent_since_us = batch->started_us;
        client->cache->volumes_cleaning++;
    }
    client->volume->batch_bytes += batch->buffer_bytes;
    client->users++;
    workers_push(client->cache->cleaners, &batch->work);
    return true;
}

static void clean_some(struct cache_client *client, uint64_t age_us)
{
    const uint64_t life = client->cache->life;
    /* Clients take turns. */
    g_queue_unlink(&client->volume->dirty_clients, &client->dirty_link);
    g_queue_push_tail_link(&client->volume->dirty_clients, &client->dirty_link);

    int result = block_ready(client->backing);
    if (result == 0 && has_ranges(client)) {
        client->users++;
        client->batches++;
        result = client->lost->len > 0 ? client_clean_losses(client) : client_clean_zeros(client);
        client->batches--;
        client->users--;
        pthread_cond_broadcast(&client->cache->progress);
    }
    if (result < 0 || client->cache->life != life || !start_batch(client, age_us))
        note_outcome(client, life, result, true);
}

static bool may_start_batch(const struct cache_volume *volume, struct load load)
{
    return volume->batches < most_batches(load) &&
           volume->batch_bytes + most_batch_bytes(load) <= most_cleaning_bytes(load);
}

void cleaner_run(struct work *work)
{
    struct cache_volume *volume = (struct cache_volume *)work;
    struct cache *cache = volume->cache;
    LOCK_SCOPE(&cache->mutex);
    while (volume->dirty_clients.head && cache->log) {
        const struct load load = volume_load(volume);
        const uint64_t age_us = age_to_wait_us(cache, load);
        const int64_t now_us = g_get_monotonic_time();
        struct cache_client *due = NULL;
        int64_t next_us = now_us + RETRY_US; /* the age changes with the load */
        for (const GList *link = volume->dirty_clients.head;
             link && !due && may_start_batch(volume, load); link = link->next) {
            const int64_t due_us = client_due_us(link->data, age_us);
            due = due_us <= now_us ? link->data : NULL;
            next_us = MIN(next_us, due_us);
        }
        if (due)
            clean_some(due, age_us);
        else
            worker_rest_until(&volume->wake, &cache->mutex, next_us);
    }
    volume->cleaner_running = false;
    pthread_cond_broadcast(&cache->progress);
}
