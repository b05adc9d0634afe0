/* Keeping track of dirty data: how much each client and volume has, and how old it is. */
#include "cache/internal.h"

#include "base/checksum.h"

/* The incoming rate is averaged over about this long. */
#define RATE_SPAN_US 1e6

static struct page *page_of(const GList *link)
{
    return link ? link->data : NULL;
}

uint64_t client_oldest_dirty_position(const struct cache_client *client)
{
    const struct page *oldest = page_of(client->dirty_pages.head);
    const uint64_t zeros_since = MIN(client->zeros_since, client->zeroing_since);
    return MIN(oldest ? oldest->since.position : NOT_DIRTY, MIN(zeros_since, client->lost_since));
}

void client_review(struct cache_client *client)
{
    struct cache *cache = client->cache;
    const uint32_t added =
        client->zeros->len + client->zeroing->len - client->counted_zero_ranges; /* modulo 2^32 */
    client->counted_zero_ranges += added;
    client->volume->zero_ranges += added;
    cache->zero_ranges += added;
    if (client->zeros->len == 0)
        client->zeros_since = NOT_DIRTY;
    if (client->zeroing->len == 0)
        client->zeroing_since = NOT_DIRTY;
    if (client->lost->len == 0)
        client->lost_since = NOT_DIRTY;

    const bool has_dirty_data = client_oldest_dirty_position(client) != NOT_DIRTY;
    if (has_dirty_data && !client->dirty_link.data) {
        client->dirty_link.data = client;
        g_queue_push_tail_link(&client->volume->dirty_clients, &client->dirty_link);
        cleaner_wake(client->volume);
    } else if (!has_dirty_data && client->dirty_link.data) {
        g_queue_unlink(&client->volume->dirty_clients, &client->dirty_link);
        client->dirty_link.data = NULL;
        client->failure = 0;
        client->stuck = 0;
        pthread_cond_signal(&client->volume->wake);
        pthread_cond_broadcast(&cache->progress);
        if (cache->log_is_kept)
            cache->owner.changed(cache->owner.context);
    }
}

static void decay_incoming(struct cache_volume *volume)
{
    const int64_t now_us = g_get_monotonic_time();
    volume->incoming_rate /= 1 + (double)(now_us - volume->incoming_us) / RATE_SPAN_US;
    volume->incoming_us = now_us;
}

/* Waiting for the cleaner costs less than logging dirty data again, so the loan ends before that.
 */
static uint64_t loan_bytes(const struct cache *cache)
{
    return cache->log && log_free_bytes(cache->log) >= log_reserve_bytes(cache->limit_bytes)
               ? volume_loan(cache->limit_bytes, cache->volumes->len)
               : 0;
}

struct load volume_load(struct cache_volume *volume)
{
    const struct cache *cache = volume->cache;
    decay_incoming(volume);
    struct load load = {
        .dirty_bytes = volume->dirty_frames * FRAME_BYTES,
        .share_bytes = volume_share(cache->limit_bytes,
                                    (cache->dirty_frames - volume->dirty_frames) * FRAME_BYTES),
        .incoming_rate = volume->incoming_rate,
        .cleaning_rate = rate_of(volume->cleaning),
        .loan_bytes = loan_bytes(cache),
        .silent_us =
            volume->batches > 0 ? (uint64_t)(volume->incoming_us - volume->silent_since_us) : 0,
        .others_cleaning = cache->volumes_cleaning - (volume->batches > 0),
    };
    const uint64_t free_bytes =
        cache->limit_bytes - MIN(cache->limit_bytes, cache->dirty_frames * FRAME_BYTES);
    load.kept_bytes = volume_kept_bytes(load, volume->room_bytes, free_bytes);
    volume->room_bytes = load_room(load);
    return load;
}

/* After a page's sectors have changed state. The page may be gone afterwards. */
void page_review(struct page *page)
{
    struct cache_client *client = page->client;
    const uint32_t frames = count_bits(frames_touching(page_unclean(page)));
    const uint64_t added = (uint64_t)frames - page->counted_frames; /* modulo 2^64 */
    if (frames > page->counted_frames)
        client->volume->incoming_rate += (double)(added * FRAME_BYTES) * 1e6 / RATE_SPAN_US;
    page->counted_frames = frames;
    client->dirty_frames += added;
    client->volume->dirty_frames += added;
    client->cache->dirty_frames += added;

    if (frames == 0 && page->dirty_link.data) {
        g_queue_unlink(&client->dirty_pages, &page->dirty_link);
        page->dirty_link.data = NULL;
    } else if (frames > 0 && !page->dirty_link.data) {
        GList *before = client->dirty_pages.tail;
        while (before && page_of(before)->since.position > page->since.position)
            before = before->prev;
        page->dirty_link.data = page;
        g_queue_insert_after_link(&client->dirty_pages, before, &page->dirty_link);
    }
    page_tidy(&client->cache->memory, page);
}

static void forget_in(struct page *page, struct range bytes)
{
    const sector_set sectors = page ? page_sectors(page->index, bytes) : 0;
    if (sectors != 0) {
        page_invalidate(&page->client->cache->memory, page, sectors);
        page_review(page);
    }
}

void client_forget(struct cache_client *client, struct range bytes)
{
    if (range_length(bytes) / PAGE_BYTES < client->pages.length) {
        for (uint64_t index = bytes.start / PAGE_BYTES; index * PAGE_BYTES < bytes.end; index++)
            forget_in(page_find(&client->cache->memory, client, index), bytes);
        return;
    }
    for (GList *link = client->pages.head; link;) {
        struct page *page = link->data;
        link = link->next;
        forget_in(page, bytes);
    }
}

void client_forget_all(struct cache_client *client)
{
    client_forget(client, (struct range){0, INT64_MAX});
    g_array_set_size(client->zeros, 0);
    g_array_set_size(client->zeroing, 0);
    g_array_set_size(client->lost, 0);
    client_review(client);
}

static void store_dirty(struct delivery delivery, uint64_t position)
{
    struct memory *memory = &delivery.client->cache->memory;
    uint32_t crcs[ELEMENT_SECTORS];
    for (uint64_t i = 0; !delivery.crcs && i < delivery.length / SECTOR_BYTES; i++)
        crcs[i] = crc32c(0, delivery.data + i * SECTOR_BYTES, SECTOR_BYTES);
    if (!delivery.crcs)
        delivery.crcs = crcs;

    const struct page *former = page_find(memory, delivery.client, delivery.offset / PAGE_BYTES);
    const bool was_dirty = former && former->dirty != 0;
    struct page *page = page_store(memory, &delivery);
    page->changed_at = position;
    if (!was_dirty) {
        page->again = (struct since){position, g_get_monotonic_time()};
        if (!page->dirty_link.data)
            page->since = page->again;
    }
    page_review(page);
}

/* If the damaged record was a repeat, what is dirty has the same data from an earlier one. */
static void store_lost(struct cache_client *client, struct range bytes, bool repeats)
{
    g_autoptr(GArray) lost = range_set_new();
    range_set_add(lost, bytes);
    for (uint64_t index = bytes.start / PAGE_BYTES; repeats && index * PAGE_BYTES < bytes.end;
         index++) {
        const struct page *page = page_find(&client->cache->memory, client, index);
        FOR_EACH_RUN (run, page ? page_unclean(page) : 0)
            range_set_remove(lost, run_bytes(index, run));
    }
    for (guint i = 0; i < lost->len; i++) {
        client_forget(client, range_at(lost, i));
        range_set_remove(client->zeros, range_at(lost, i));
        range_set_add(client->lost, range_at(lost, i));
    }
}

void dirty_data_apply(struct cache_client *client, const struct change *change, uint64_t position,
                      struct access access)
{
    const uint32_t *crcs = change->crcs;
    uint64_t done = 0;
    decay_incoming(client->volume);
    client->volume->last_write_us = client->volume->incoming_us;
    for (uint32_t i = 0; i < change->count; i++) {
        const struct range range = change->ranges[i];
        if (change->kind == CHANGE_LOST) {
            store_lost(client, range, change->repeats);
            client->lost_since = MIN(client->lost_since, position);
        } else if (change->kind != CHANGE_ZEROED && client->lost->len > 0) {
            range_set_remove(client->lost, range);
        }
        if (change->kind == CHANGE_ZEROS || change->kind == CHANGE_CLEANED)
            client_forget(client, range);
        if (change->kind == CHANGE_ZEROED)
            range_set_remove(client->zeros, range);
        if (change->kind == CHANGE_ZEROS) {
            range_set_add(client->zeros, range);
            client->zeros_since = MIN(client->zeros_since, position);
        }
        for (uint64_t at = range.start, part; change->kind == CHANGE_DATA && at < range.end;
             at += part) {
            part = MIN(range.end - at, PAGE_BYTES - at % PAGE_BYTES);
            store_dirty((struct delivery){client, at, part, change_content(change) + done,
                                          crcs ? crcs + done / SECTOR_BYTES : NULL, access, false},
                        position);
            done += part;
        }
    }
    client_review(client);
}

/* Exact if the change's ranges ascend, as they do within a page. */
uint64_t change_new_dirty_bytes(struct cache_client *client, const struct change *change)
{
    uint64_t frames = 0;
    uint64_t last_index = UINT64_MAX;
    uint32_t counted = 0;
    for (uint32_t i = 0; i < change->count && change->kind == CHANGE_DATA; i++) {
        const struct range range = change->ranges[i];
        for (uint64_t index = range.start / PAGE_BYTES; index <= (range.end - 1) / PAGE_BYTES;
             index++) {
            const struct page *page = page_find(&client->cache->memory, client, index);
            if (index != last_index)
                counted = page ? frames_touching(page_unclean(page)) : 0;
            const uint32_t touched = frames_touching(page_sectors(index, range));
            frames += count_bits(touched & ~counted);
            counted |= touched;
            last_index = index;
        }
    }
    return frames * FRAME_BYTES;
}

bool change_is_within(const struct change *change, const struct cache_client *client)
{
    for (uint32_t i = 0; i < change->count; i++) {
        if (change->ranges[i].end > client->backing->size_bytes)
            return false;
    }
    return true;
}

bool dirty_data_recover(struct cache_client *client, const struct change *change, uint64_t position)
{
    const struct cache *cache = client->cache;
    if (!change_is_within(change, client) ||
        cache->dirty_frames * FRAME_BYTES + change_new_dirty_bytes(client, change) >
            cache->limit_bytes)
        return false;
    const enum controller owner = directory_owner(&cache->memory.directory, client);
    dirty_data_apply(client, change, position, (struct access){owner, false});
    for (uint32_t i = 0; i < change->count && change->repeats && change->kind == CHANGE_DATA; i++) {
        struct page *page =
            page_find(&client->cache->memory, client, change->ranges[i].start / PAGE_BYTES);
        page->since.position = position;
        g_queue_unlink(&client->dirty_pages, &page->dirty_link);
        g_queue_push_tail_link(&client->dirty_pages, &page->dirty_link);
    }
    return true;
}
