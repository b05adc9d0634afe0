/* Getting dirty data to the drives: a batch of pages, which stay in the cache, or a client's zeros
 * or losses. */
#include "cache/batch.h"

#include <stdlib.h>

/* A batch waits this long, at most, for the hosts' reads to leave the drives. */
#define YIELD_US 10000
#define YIELD_POLL_US 200

/* Of the log's ring. With the default cache it comes to 11M. */
#define UNSYNCED_DIVISOR 16U

static void take_page(struct batch *batch, struct page *page)
{
    const struct range bytes = {page->index * PAGE_BYTES, (page->index + 1) * PAGE_BYTES};
    if (page->dirty == 0 || page->pinned || range_set_overlaps(batch->client->zeros, bytes))
        return;
    if (page->random)
        batch->random_pages[batch->random_count++] = page->index;
    page->random = false;
    page->pinned = true;
    page->cleaning = page->dirty;
    page->dirty = 0;
    batch->frames += page->counted_frames;
    batch->buffer_bytes += round_up(count_sectors(page->cleaning) * SECTOR_BYTES, BLOCK_BYTES);
    batch->bytes += count_sectors(page->cleaning) * SECTOR_BYTES;
    batch->pages[batch->page_count++] = page;
}

bool batch_take_stripe(struct batch *batch, const struct page *due)
{
    struct cache_client *client = batch->client;
    const uint64_t stripe_pages = client->volume->stripe_pages;
    const uint64_t first = due->index - due->index % stripe_pages;
    if (batch->page_count + stripe_pages > BATCH_PAGES ||
        batch->buffer_bytes + stripe_pages * PAGE_BYTES > batch->most_bytes)
        return false;
    const uint64_t bytes_before = batch->bytes;
    const uint32_t random_before = batch->random_count;
    struct range logged = {UINT64_MAX, 0};
    for (uint64_t index = first; index < first + stripe_pages; index++) {
        struct page *page = page_find(&client->cache->memory, client, index);
        if (!page)
            continue;
        take_page(batch, page);
        logged.start = MIN(logged.start, page->since.position);
        logged.end = MAX(logged.end, page->changed_at);
    }
    const uint64_t stripe_bytes = stripe_pages * PAGE_BYTES;
    if (batch->bytes - bytes_before == stripe_bytes) {
        batch->has_full_stripe = true;
        batch->has_streamed_stripe |=
            batch->random_count == random_before || logged.end < logged.start + 2 * stripe_bytes;
    }
    return true;
}

static int compare_pages(const void *a, const void *b)
{
    const uint64_t left = (*(struct page *const *)a)->index;
    const uint64_t right = (*(struct page *const *)b)->index;
    return (left > right) - (left < right);
}

static int copy_with_mirror(struct batch *batch, const struct page *page, uint8_t *out,
                            sector_set *sectors)
{
    struct cache *cache = batch->client->cache;
    LOCK_SCOPE(&cache->mutex);
    if (cache->life != batch->life)
        return -ECANCELED;
    FOR_EACH_RUN (run, *sectors = page->cleaning) {
        if (!page_copy_checked(&cache->memory, page, run, out))
            return -EBADMSG;
        out += run.count * SECTOR_BYTES;
    }
    return 0;
}

/*
 * Without the mutex, which every writer needs. What they have written since a page was taken comes
 * along, so the log is needed that far. Whole pages are aligned, to be written from where they lie.
 */
static int copy_pages(struct batch *batch, uint8_t *buffer, GArray *pieces)
{
    struct cache *cache = batch->client->cache;
    uint64_t indexes[BATCH_PAGES];
    sector_set taken[BATCH_PAGES];
    mutex_lock(&cache->mutex);
    int result = cache->life == batch->life ? 0 : -ECANCELED;
    if (result == 0)
        qsort(batch->pages, batch->page_count, sizeof(struct page *), compare_pages);
    const uint32_t count = result == 0 ? batch->page_count : 0;
    for (uint32_t i = 0; i < count; i++) {
        indexes[i] = batch->pages[i]->index;
        taken[i] = batch->pages[i]->cleaning;
    }
    mutex_unlock(&cache->mutex);

    uint64_t used = 0;
    for (uint32_t i = 0; i < count && result == 0; i++, used = round_up(used, BLOCK_BYTES)) {
        bool sound;
        sector_set sectors = memory_copy_cleaning(&cache->memory, batch->client, indexes[i],
                                                  taken[i], buffer + used, &sound);
        if (!sound)
            result = copy_with_mirror(batch, batch->pages[i], buffer + used, &sectors);
        FOR_EACH_RUN (run, sectors) {
            const struct range bytes = run_bytes(indexes[i], run);
            const struct block_piece piece = {bytes.start, range_length(bytes), buffer + used};
            g_array_append_val(pieces, piece);
            used += piece.length;
        }
    }
    LOCK_SCOPE(&cache->mutex);
    if (cache->life != batch->life)
        return -ECANCELED;
    for (uint32_t i = 0; i < count; i++)
        batch->changed_before = MAX(batch->changed_before, batch->pages[i]->changed_at + 1);
    return result;
}

/*
 * Makes the log durable up to `position`, though if not `fully`, no further than its last barrier.
 * Returns whether it is durable all the way. Cleaning goes on even if it has failed: the drives
 * are then the only safe place left.
 */
static bool prepare_for_drives(struct cache_volume *volume, uint64_t position, bool fully)
{
    g_autoptr(log_ptr) log = current_log(volume->cache);
    int result =
        log ? log_sync_to(log, MIN(position, fully ? log_head(log) : log_barrier(log))) : 0;
    /* Better one batch now than whoever asks next. */
    if (log && result == 0 && log_is_in_demand(log))
        result = log_sync_if_far_ahead(log);
    if (result < 0)
        note_log_failure(volume->cache, result);
    /* An older copy of the log would put its records back over what the drives are about to get. */
    if (log)
        log_note_progress(log);
    for (uint32_t waited_us = 0; volume->reads_at_drives > 0 && waited_us < YIELD_US;
         waited_us += YIELD_POLL_US)
        g_usleep(YIELD_POLL_US);
    return log && volume->cache->log_is_usable && log_synced(log) >= position;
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

/* A page goes to its drive from whichever copy is nearer. */
static void count_destage(struct page *page)
{
    const uint32_t pair = client_drive_pair(page->client, page->index * PAGE_BYTES);
    if (holder_pair(page, COPY_MIRROR) != pair)
        count_transfer(&page->client->cache->memory, holder_pair(page, COPY_PRIMARY), pair,
                       count_sectors(page->cleaning) * SECTOR_BYTES);
}

static void finish_page(struct page *page, bool cleaned)
{
    page->pinned = false;
    if (cleaned)
        count_destage(page);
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
    mutex_lock(&cache->mutex);
    for (uint32_t i = 0; i < batch->page_count; i++) {
        struct page *page = batch->pages[i];
        FOR_EACH_RUN (run, cleaned ? page->cleaning & ~page->dirty : 0)
            range_set_add(ranges, run_bytes(page->index, run));
        finish_page(page, cleaned);
    }
    FOR_EACH_BIT (controller, cache->memory.controllers.up)
        memory_release_sequential(&cache->memory, controller);
    /* Whoever sees the pages clean sees them counted. */
    if (cleaned)
        batch->client->volume->cleaned_bytes += batch->bytes;
    client_review(batch->client);
    mutex_unlock(&cache->mutex);
    log_ranges(batch->client, CHANGE_CLEANED, ranges);
}

/* A sync of the log would have so much to write that it is better not to need one. */
static bool is_log_far_behind(struct cache *cache)
{
    g_autoptr(log_ptr) log = current_log(cache);
    return log && log_head(log) - log_synced(log) >= log_ring_bytes(log) / UNSYNCED_DIVISOR;
}

/*
 * A full stripe needs no journal if the log has a durable copy, or if it goes aside. One that
 * random writes have filled has its records all over the log, among many that are needed no more,
 * so journalling it costs less than syncing those.
 */
static int write_pages(const struct batch *batch, const struct block_piece *pieces, size_t count)
{
    struct cache_volume *volume = batch->client->volume;
    struct block_device *backing = batch->client->backing;
    const bool spares_log = batch->has_streamed_stripe && is_log_far_behind(volume->cache);
    bool logged = prepare_for_drives(volume, batch->changed_before,
                                     batch->has_streamed_stripe && !spares_log);
    if (spares_log && !logged) {
        const int result = block_write_aside(backing, pieces, count);
        if (result != -EXDEV && result != -ENOSPC)
            return result;
        logged = prepare_for_drives(volume, batch->changed_before, true);
    }
    return (logged && batch->has_full_stripe ? block_write_back : block_writev)(backing, pieces,
                                                                                count);
}

int batch_clean(struct batch *batch)
{
    struct cache_client *client = batch->client;
    g_autoptr(GArray) pieces =
        g_array_sized_new(FALSE, FALSE, sizeof(struct block_piece), BATCH_PAGES);
    struct buffer buffer = buffer_take(buffer_size_for(batch->buffer_bytes));
    int result = buffer.bytes ? copy_pages(batch, buffer.bytes, pieces) : -ENOMEM;
    if (result == 0)
        result = write_pages(batch, (const void *)pieces->data, pieces->len);
    buffer_give_back(&buffer);
    if (result == 0)
        result = block_flush(client->backing);
    for (uint32_t i = 0; i < batch->random_count && result == 0; i++)
        block_hint(client->backing, batch->random_pages[i] * PAGE_BYTES, 1, HINT_RANDOM);
    finish_batch(batch, result == 0);
    log_advance_early(client->cache);
    log_sync_if_all_clean(client->cache);
    return result;
}

static void finish_zeroing(struct cache_client *client, uint64_t life, GArray *zeroed)
{
    struct cache *cache = client->cache;
    LOCK_SCOPE(&cache->log_mutex);
    if (cache->life != life)
        return;
    mutex_lock(&cache->mutex);
    /* What has been zeroed again meanwhile is still to be done, and so is what has failed. */
    range_set_subtract(client->zeroing, zeroed);
    for (guint i = 0; i < client->zeroing->len; i++) {
        range_set_add(client->zeros, range_at(client->zeroing, i));
        client->zeros_since = MIN(client->zeros_since, client->zeroing_since);
    }
    range_set_subtract(zeroed, client->zeros);
    g_array_set_size(client->zeroing, 0);
    client_review(client);
    mutex_unlock(&cache->mutex);
    log_ranges(client, CHANGE_ZEROED, zeroed);
}

/* One range that fails for lack of space does not stop the others, which may make some. */
static int clean_zeros(struct cache_client *client, uint64_t life, const GArray *ranges)
{
    g_autoptr(GArray) zeroed = range_set_new();
    int failure = 0;
    (void)prepare_for_drives(client->volume, UINT64_MAX, false);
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

int client_clean_zeros(struct cache_client *client)
{
    struct cache *cache = client->cache;
    const uint64_t life = cache->life;
    GArray *empty = client->zeroing;
    client->zeroing = client->zeros;
    client->zeros = empty;
    client->zeroing_since = client->zeros_since;
    client->zeros_since = NOT_DIRTY;
    g_autoptr(GArray) ranges = g_array_copy(client->zeroing);
    mutex_unlock(&cache->mutex);
    const int result = clean_zeros(client, life, ranges);
    mutex_lock(&cache->mutex);
    return result;
}

/* What has been written meanwhile is dirty, and heals the drives when it is cleaned. */
static void finish_losing(struct cache_client *client, uint64_t life, const GArray *ranges)
{
    struct cache *cache = client->cache;
    LOCK_SCOPE(&cache->log_mutex);
    if (cache->life != life)
        return;
    mutex_lock(&cache->mutex);
    g_autoptr(GArray) done = g_array_copy(client->lost);
    range_set_subtract(client->lost, ranges);
    range_set_subtract(done, client->lost);
    client_review(client);
    mutex_unlock(&cache->mutex);
    log_ranges(client, CHANGE_CLEANED, done);
}

int client_clean_losses(struct cache_client *client)
{
    struct cache *cache = client->cache;
    const uint64_t life = cache->life;
    g_autoptr(GArray) ranges = g_array_copy(client->lost);
    mutex_unlock(&cache->mutex);
    int result = 0;
    (void)prepare_for_drives(client->volume, UINT64_MAX, true);
    for (guint i = 0; i < ranges->len && result == 0; i++)
        result = block_lose(client->backing, range_at(ranges, i).start,
                            range_length(range_at(ranges, i)));
    if (result == 0 && (result = block_flush(client->backing)) == 0)
        finish_losing(client, life, ranges);
    mutex_lock(&cache->mutex);
    return result;
}
