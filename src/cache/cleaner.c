/*
 * A volume's cleaner: one thread, for as long as the volume has dirt. It writes pages back and
 * keeps them. Being the only one, it cannot overtake itself.
 */
#include "cache/internal.h"

#include <stdlib.h>

#define BATCH_PAGES 192U
#define BATCH_RUNS (TRANSFER_BYTES / SECTOR_BYTES)
#define RETRY_US 500000

/* A batch waits this long, at most, for the hosts' reads to leave the drives. */
#define YIELD_US 10000
#define YIELD_POLL_US 200

struct batch {
    struct cache_client *client;
    uint64_t life;
    struct page *pages[BATCH_PAGES];
    uint32_t page_count;
    uint64_t bytes;
    struct block_piece pieces[BATCH_RUNS];
    size_t piece_count;
};

void cleaner_wake(struct cache_volume *volume)
{
    if (volume->cleaner_running) {
        pthread_cond_signal(&volume->wake);
    } else if (volume->dirty_clients.head && volume->cache->log) {
        volume->cleaner_running = true;
        workers_push(volume->cache->cleaners, &volume->cleaner);
    }
}

/* The time from which the page is due. Dirt that is far back in the log would have to be logged
 * again. */
static int64_t page_due_us(const struct page *page, uint64_t age_us)
{
    const struct cache *cache = page->client->cache;
    const uint64_t position = page->since.position;
    if (position < page->client->urgent_below || !cache->write_back || !cache->log_is_usable ||
        log_head(cache->log) - position > cache->limit_bytes / 2)
        return 0;
    return page->since.time_us + (int64_t)age_us;
}

static int64_t client_due_us(const struct cache_client *client, uint64_t age_us)
{
    if (client->failure < 0)
        return client->retry_us;
    return client->zeros->len > 0 || !client->dirty_pages.head
               ? 0
               : page_due_us(client->dirty_pages.head->data, age_us);
}

bool cleaner_has_work_now(struct cache_client *client)
{
    const uint64_t age_us =
        pre_cleaning_age_us(volume_load(client->volume), client->cache->max_age_us);
    return client_due_us(client, age_us) <= g_get_monotonic_time();
}

bool volume_hurry(struct cache_volume *volume)
{
    bool any = false;
    for (const GList *link = volume->dirty_clients.head; link; link = link->next) {
        struct cache_client *client = link->data;
        client->urgent_below = MAX(client->urgent_below, client_oldest_dirt(client) + 1);
        any = any || client->failure == 0;
    }
    cleaner_wake(volume);
    return any;
}

static void take_page(struct batch *batch, struct page *page)
{
    const struct range bytes = {page->index * PAGE_BYTES, (page->index + 1) * PAGE_BYTES};
    if (page->dirty == 0 || page->pinned || range_set_overlaps(batch->client->zeros, bytes))
        return;
    page->pinned = true;
    page->cleaning = page->dirty;
    page->dirty = 0;
    batch->bytes += count_sectors(page->cleaning) * SECTOR_BYTES;
    batch->pages[batch->page_count++] = page;
}

/* Each page that is due brings the other dirty pages of its stripe along. */
static void gather(struct batch *batch, uint64_t age_us)
{
    struct cache_client *client = batch->client;
    const uint64_t stripe_pages = client->volume->stripe_pages;
    const int64_t now_us = g_get_monotonic_time();
    for (const GList *link = client->dirty_pages.head;
         link && page_due_us(link->data, age_us) <= now_us &&
         batch->page_count + stripe_pages <= BATCH_PAGES &&
         batch->bytes + stripe_pages * PAGE_BYTES <= TRANSFER_BYTES;
         link = link->next) {
        const struct page *due = link->data;
        const uint64_t first = due->index - due->index % stripe_pages;
        for (uint64_t index = first; index < first + stripe_pages; index++) {
            struct page *page = page_find(&client->cache->memory, client, index);
            if (page)
                take_page(batch, page);
        }
    }
}

static int compare_pages(const void *a, const void *b)
{
    const uint64_t left = (*(struct page *const *)a)->index;
    const uint64_t right = (*(struct page *const *)b)->index;
    return (left > right) - (left < right);
}

/* A page at a time, so that writers get the mutex in between. */
static int copy_pages(struct batch *batch, uint8_t *buffer)
{
    struct cache *cache = batch->client->cache;
    for (uint32_t i = 0; i < batch->page_count; i++) {
        LOCK_SCOPE(&cache->mutex);
        if (cache->life != batch->life)
            return -ECANCELED;
        const struct page *page = batch->pages[i];
        FOR_EACH_RUN (run, page->cleaning) {
            const struct range bytes = run_bytes(page->index, run);
            if (!page_copy_checked(&cache->memory, page, run, buffer))
                return -EBADMSG;
            batch->pieces[batch->piece_count++] =
                (struct block_piece){bytes.start, range_length(bytes), buffer};
            buffer += range_length(bytes);
        }
    }
    return 0;
}

/* If the log has failed, the drives are the only safe place left, so cleaning goes on. */
static void prepare_for_drives(struct cache_volume *volume)
{
    g_autoptr(log_ptr) log = current_log(volume->cache);
    const int result = log ? log_sync(log) : 0;
    if (result < 0)
        note_log_failure(volume->cache, result);
    for (uint32_t waited_us = 0; volume->reads_at_drives > 0 && waited_us < YIELD_US;
         waited_us += YIELD_POLL_US)
        g_usleep(YIELD_POLL_US);
}

static void log_ranges(struct cache_client *client, enum change_kind kind, const GArray *ranges)
{
    struct cache *cache = client->cache;
    for (guint i = 0; i < ranges->len;) {
        uint64_t position;
        change_start(cache->change, kind, client->mark.client_id);
        while (i < ranges->len && change_has_room(cache->change, 1, 0))
            change_add(cache->change, range_at(ranges, i++));
        (void)log_change(cache, cache->change, 0, &position);
    }
}

static void finish_page(struct page *page, bool cleaned)
{
    page->pinned = false;
    if (!cleaned) {
        page->dirty |= page->cleaning;
    } else if (page->dirty != 0) {
        g_queue_unlink(&page->client->dirty_pages, &page->dirty_link);
        page->dirty_link.data = NULL;
        page->since = page->again;
    }
    page->cleaning = 0;
    page_review(page);
}

static void finish_batch(struct batch *batch, bool cleaned)
{
    struct cache *cache = batch->client->cache;
    g_autoptr(GArray) ranges = range_set_new();
    LOCK_SCOPE(&cache->log_mutex);
    if (cache->life != batch->life)
        return;
    pthread_mutex_lock(&cache->mutex);
    for (uint32_t i = 0; i < batch->page_count; i++) {
        struct page *page = batch->pages[i];
        FOR_EACH_RUN (run, cleaned ? page->cleaning & ~page->dirty : 0)
            range_set_add(ranges, run_bytes(page->index, run));
        finish_page(page, cleaned);
    }
    /* Whoever sees the pages clean sees them counted. */
    if (cleaned)
        batch->client->volume->cleaned_bytes += batch->bytes;
    client_review(batch->client);
    pthread_mutex_unlock(&cache->mutex);
    log_ranges(batch->client, CHANGE_CLEANED, ranges);
}

static int clean_pages(struct batch *batch)
{
    struct cache_client *client = batch->client;
    uint8_t *buffer = transfer_buffer();
    int result = buffer ? copy_pages(batch, buffer) : -ENOMEM;
    if (result == 0) {
        prepare_for_drives(client->volume);
        result = block_writev(client->backing, batch->pieces, batch->piece_count);
    }
    if (result == 0)
        result = block_flush(client->backing);
    finish_batch(batch, result == 0);
    return result;
}

static void finish_zeroing(struct cache_client *client, uint64_t life, GArray *zeroed)
{
    struct cache *cache = client->cache;
    LOCK_SCOPE(&cache->log_mutex);
    if (cache->life != life)
        return;
    pthread_mutex_lock(&cache->mutex);
    /* What has been zeroed again meanwhile is still to be done, and so is what has failed. */
    for (guint i = 0; i < zeroed->len; i++)
        range_set_remove(client->zeroing, range_at(zeroed, i));
    for (guint i = 0; i < client->zeroing->len; i++) {
        range_set_add(client->zeros, range_at(client->zeroing, i));
        client->zeros_since = MIN(client->zeros_since, client->zeroing_since);
    }
    for (guint i = 0; i < client->zeros->len; i++)
        range_set_remove(zeroed, range_at(client->zeros, i));
    g_array_set_size(client->zeroing, 0);
    client_review(client);
    pthread_mutex_unlock(&cache->mutex);
    log_ranges(client, CHANGE_ZEROED, zeroed);
}

/* One range that fails for lack of space does not stop the others, which may make some. */
static int clean_zeros(struct cache_client *client, uint64_t life, const GArray *ranges)
{
    g_autoptr(GArray) zeroed = range_set_new();
    int failure = 0;
    prepare_for_drives(client->volume);
    for (guint i = 0; i < ranges->len; i++) {
        const struct range range = range_at(ranges, i);
        const int result = block_zero(client->backing, range.start, range_length(range));
        if (result == 0)
            range_set_add(zeroed, range);
        else
            failure = result;
    }
    const int result = block_flush(client->backing);
    if (result < 0)
        g_array_set_size(zeroed, 0);
    finish_zeroing(client, life, zeroed);
    return result < 0 ? result : failure;
}

/* Called with the mutex, which it lets go for the I/O. */
static int take_zeros(struct cache_client *client)
{
    struct cache *cache = client->cache;
    const uint64_t life = cache->life;
    GArray *empty = client->zeroing;
    client->zeroing = client->zeros;
    client->zeros = empty;
    client->zeroing_since = client->zeros_since;
    client->zeros_since = NO_DIRT;
    g_autoptr(GArray) ranges = g_array_copy(client->zeroing);
    pthread_mutex_unlock(&cache->mutex);
    const int result = clean_zeros(client, life, ranges);
    pthread_mutex_lock(&cache->mutex);
    return result;
}

/* The same. */
static int take_pages(struct cache_client *client, struct batch *batch, uint64_t age_us)
{
    struct cache_volume *volume = client->volume;
    batch->client = client;
    batch->life = client->cache->life;
    batch->page_count = 0;
    batch->bytes = batch->piece_count = 0;
    gather(batch, age_us);
    if (batch->page_count == 0)
        return 0;
    qsort(batch->pages, batch->page_count, sizeof(struct page *), compare_pages);
    uint64_t frames = 0;
    for (uint32_t i = 0; i < batch->page_count; i++)
        frames += batch->pages[i]->counted_frames;

    const int64_t started_us = g_get_monotonic_time();
    pthread_mutex_unlock(&client->cache->mutex);
    const int result = clean_pages(batch);
    pthread_mutex_lock(&client->cache->mutex);
    if (result == 0) {
        const double rate = 1e6 * (double)(frames * FRAME_BYTES) /
                            (double)(g_get_monotonic_time() - started_us + 1);
        volume->cleaning_rate =
            volume->cleaning_rate > 0 ? (3 * volume->cleaning_rate + rate) / 4 : rate;
    }
    return result;
}

static void clean_some(struct cache_client *client, struct batch *batch, uint64_t age_us)
{
    struct cache *cache = client->cache;
    const uint64_t life = cache->life;
    client->users++;
    client->being_cleaned = true;
    int result = block_ready(client->backing);
    if (result == 0 && client->zeros->len > 0)
        result = take_zeros(client);
    if (result == 0 && cache->life == life)
        result = take_pages(client, batch, client->failure < 0 ? 0 : age_us);
    client->being_cleaned = false;
    client->users--;
    pthread_cond_broadcast(&cache->progress);
    if (cache->life != life || !client->dirty_link.data)
        return;

    client->failure = result;
    client->retry_us = g_get_monotonic_time() + RETRY_US;
    if (atomic_exchange(&client->stuck, result) != result)
        cache->owner.changed(cache->owner.context);
    /* Clients take turns. */
    g_queue_unlink(&client->volume->dirty_clients, &client->dirty_link);
    g_queue_push_tail_link(&client->volume->dirty_clients, &client->dirty_link);
}

void cleaner_run(struct work *work)
{
    struct cache_volume *volume = (struct cache_volume *)work;
    struct cache *cache = volume->cache;
    g_autofree struct batch *batch = g_new(struct batch, 1);
    LOCK_SCOPE(&cache->mutex);
    while (volume->dirty_clients.head && cache->log) {
        const uint64_t age_us = pre_cleaning_age_us(volume_load(volume), cache->max_age_us);
        const int64_t now_us = g_get_monotonic_time();
        struct cache_client *due = NULL;
        int64_t next_us = now_us + RETRY_US; /* the age changes with the load */
        for (const GList *link = volume->dirty_clients.head; link && !due; link = link->next) {
            const int64_t due_us = client_due_us(link->data, age_us);
            due = due_us <= now_us ? link->data : NULL;
            next_us = MIN(next_us, due_us);
        }
        if (due)
            clean_some(due, batch, age_us);
        else
            condition_wait_until(&volume->wake, &cache->mutex, next_us);
    }
    volume->cleaner_running = false;
    pthread_cond_broadcast(&cache->progress);
}
