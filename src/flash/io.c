/*
 * A client of FAST Cache as a block device. If its pages on flash cannot serve a request, they are
 * expelled, and the request goes to the backing device.
 */
#include "flash/internal.h"

/* What an attempt can ask for, beside an error. */
enum {
    NEEDS_EXCLUSIVE = 1,
    NEEDS_ANOTHER,
};

struct flash_request {
    struct flash_client *client;
    const struct block_piece *pieces;
    size_t count;
    int (*pass)(struct block_device *, const struct block_piece *, size_t);
    bool writes;
    bool exclusive;
};

/* A request, cut by where its parts are. */
struct split {
    GArray *parts; /* in pages */
    GArray *rest;
    GPtrArray *pages;
    GPtrArray *unusable;
};

static void split_clear(struct split *split)
{
    g_array_unref(split->parts);
    g_array_unref(split->rest);
    g_ptr_array_unref(split->pages);
    g_ptr_array_unref(split->unusable);
}

typedef struct split request_split;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(request_split, split_clear)

static struct flash_client *client_of(struct block_device *device)
{
    return (struct flash_client *)device;
}

static bool is_held_up(const struct flash_client *client)
{
    /* In this order: a pair is decided once its clients are known to be stranded. */
    return client->flash->undecided_pairs > 0 || client->stranded;
}

static int client_ready(struct block_device *device)
{
    return is_held_up(client_of(device)) ? -EIO : block_ready(client_of(device)->backing);
}

bool client_is_ready(const struct flash_client *client)
{
    return !is_held_up(client) && block_ready(client->backing) == 0;
}

static void add_once(GPtrArray *pages, struct flash_page *page)
{
    if (pages->len == 0 || pages->pdata[pages->len - 1] != page)
        g_ptr_array_add(pages, page);
}

static void split_piece(const struct flash_request *request, struct block_piece piece,
                        struct split *split)
{
    struct flash_client *client = request->client;
    for (uint64_t done = 0, length; done < piece.length; done += length) {
        const uint64_t at = piece.offset + done;
        length = MIN(piece.length - done, FLASH_PAGE_BYTES - at % FLASH_PAGE_BYTES);
        struct flash_page *page = page_look_up(client, at / FLASH_PAGE_BYTES);
        const struct pair *pair = page ? pair_of(client->flash, page) : NULL;
        if (!page || (!request->writes && !pair->present && page->list != LIST_DIRTY)) {
            g_array_append_vals(split->rest, &(struct block_piece){at, length, piece.buffer + done},
                                1);
        } else if (request->writes ? !pair_accepts(pair) || !client->enabled : !pair->present) {
            add_once(split->unusable, page);
        } else {
            add_once(split->pages, page);
            page_use(page);
            g_array_append_vals(
                split->parts,
                &(struct page_part){page, {at % FLASH_PAGE_BYTES, length, piece.buffer + done}}, 1);
        }
    }
}

static bool has_pages(const struct flash_request *request)
{
    struct flash_client *client = request->client;
    LOCK_SCOPE(&client->flash->mutex);
    for (size_t i = 0; i < request->count && client->pages > 0; i++) {
        const struct range chunks =
            chunks_touching(request->pieces[i].offset, request->pieces[i].length);
        for (uint64_t chunk = chunks.start; chunk < chunks.end; chunk++) {
            if (page_look_up(client, chunk))
                return true;
        }
    }
    return false;
}

/* They are dirty in memory first, so that nobody takes their marks away meanwhile. */
static int make_dirty(struct flash_client *client, const GPtrArray *pages)
{
    struct flash *flash = client->flash;
    g_autoptr(GPtrArray) newly = g_ptr_array_new();
    mutex_lock(&flash->mutex);
    if (TAILQ_EMPTY(&client->lists[LIST_DIRTY]))
        client->dirtied_us = g_get_monotonic_time();
    for (guint i = 0; i < pages->len; i++) {
        struct flash_page *page = pages->pdata[i];
        if (page->list != LIST_DIRTY)
            g_ptr_array_add(newly, page);
        page_move(page, LIST_DIRTY);
    }
    mutex_unlock(&flash->mutex);
    int result = marks_ensure(client, (struct flash_page *const *)pages->pdata, pages->len);
    rwlock_read(&flash->map_gate);
    if (result == 0)
        result = entries_store(flash, (struct flash_page *const *)newly->pdata, newly->len, client);
    rwlock_unlock(&flash->map_gate);
    LOCK_SCOPE(&flash->mutex);
    for (guint i = 0; i < newly->len && result < 0; i++)
        page_move(newly->pdata[i], LIST_CLEAN);
    if (result < 0)
        review_stranded(flash);
    flash_workers_wake(flash);
    return result;
}

static int expel(const struct flash_request *request, const GPtrArray *pages)
{
    if (!request->exclusive)
        return NEEDS_EXCLUSIVE;
    const int result =
        pages_expel(request->client, (struct flash_page *const *)pages->pdata, pages->len);
    return result < 0 ? result : NEEDS_ANOTHER;
}

static void count_parts(const struct flash_request *request, uint64_t hits, uint64_t misses)
{
    const struct flash_client *client = request->client;
    LOCK_SCOPE(&client->flash->mutex);
    client->flash->counts.hits += hits;
    client->flash->counts.misses += client->enabled ? misses : 0;
    client->flash->counts.shares[client->owner].hits += hits;
    client->flash->counts.shares[client->owner].misses += client->enabled ? misses : 0;
    if (!request->writes) {
        client->flash->counts.read_hits += hits;
        client->flash->counts.read_misses += client->enabled ? misses : 0;
    }
}

static int attempt_with_pages(const struct flash_request *request)
{
    struct flash_client *client = request->client;
    g_auto(request_split) split = {g_array_new(FALSE, FALSE, sizeof(struct page_part)),
                                   g_array_new(FALSE, FALSE, sizeof(struct block_piece)),
                                   g_ptr_array_new(), g_ptr_array_new()};
    mutex_lock(&client->flash->mutex);
    for (size_t i = 0; i < request->count; i++)
        split_piece(request, request->pieces[i], &split);
    mutex_unlock(&client->flash->mutex);
    if (split.unusable->len > 0)
        return expel(request, split.unusable);
    int result = request->writes ? make_dirty(client, split.pages) : 0;
    if (result == 0)
        result = pages_transfer(client->flash, (const void *)split.parts->data, split.parts->len,
                                request->writes);
    if (result < 0)
        return expel(request, split.pages);
    count_parts(request, split.parts->len, split.rest->len);
    return request->pass(client->backing, (const void *)split.rest->data, split.rest->len);
}

static int prepare_to_write(struct flash_client *client)
{
    const int result = client_ready(&client->device);
    return result < 0 ? result : forsake_unloaded_pairs(client->flash);
}

/* A long piece counts once for each page. Of two threads that race here, one may go uncounted. */
static void note_load(const struct flash_request *request)
{
    struct flash *flash = request->client->flash;
    const int64_t now_us = g_get_monotonic_time();
    uint64_t requests = 0;
    for (size_t i = 0; i < request->count; i++)
        requests += divide_up(request->pieces[i].length, FLASH_PAGE_BYTES);
    const int64_t served_us = load_add(flash->served_us, now_us, requests);
    flash->served_us = served_us;
    if (!load_is_light(served_us, now_us))
        flash->last_heavy_us = now_us;
}

static int attempt(const struct flash_request *request)
{
    struct flash_client *client = request->client;
    if (client->flash->pair_count == 0)
        return request->pass(client->backing, request->pieces, request->count);
    int result = is_held_up(client) ? -EIO : 0;
    if (result < 0 || (request->writes && (result = prepare_to_write(client)) < 0))
        return result;
    if (has_pages(request))
        return request->writes && !request->exclusive ? NEEDS_EXCLUSIVE
                                                      : attempt_with_pages(request);
    count_parts(request, 0, request->count);
    return request->pass(client->backing, request->pieces, request->count);
}

/* With no pair there is nobody to keep out but the first promotion, so one range will do. */
static int serve(struct flash_request request)
{
    struct flash_client *client = request.client;
    const struct block_piece *last = &request.pieces[request.count - 1];
    const struct range all = chunks_touching(request.pieces->offset,
                                             last->offset + last->length - request.pieces->offset);
    g_autoptr(GArray) exact =
        request.count > 1 && client->flash->pair_count > 0 ? range_set_new() : NULL;
    for (size_t i = 0; exact && i < request.count; i++)
        range_set_add(exact, chunks_touching(request.pieces[i].offset, request.pieces[i].length));
    if (client->flash->pair_count > 0)
        note_load(&request);
    int result;
    do {
        struct range_hold hold = {.ranges = exact ? (const void *)exact->data : &all,
                                  .count = exact ? exact->len : 1,
                                  .exclusive = request.exclusive};
        range_lock_acquire(&client->lock, &hold);
        while ((result = attempt(&request)) == NEEDS_ANOTHER) {
        }
        range_lock_release(&client->lock, &hold);
        request.exclusive = true;
    } while (result == NEEDS_EXCLUSIVE);
    return result;
}

static int client_read(struct block_device *device, const struct block_piece *pieces, size_t count)
{
    return serve(
        (struct flash_request){client_of(device), pieces, count, block_readv, false, false});
}

static int client_write(struct block_device *device, const struct block_piece *pieces, size_t count)
{
    return serve(
        (struct flash_request){client_of(device), pieces, count, block_writev, true, false});
}

static int client_write_aside(struct block_device *device, const struct block_piece *pieces,
                              size_t count)
{
    return serve(
        (struct flash_request){client_of(device), pieces, count, block_write_aside, true, false});
}

static int client_write_back(struct block_device *device, const struct block_piece *pieces,
                             size_t count)
{
    return serve(
        (struct flash_request){client_of(device), pieces, count, block_write_back, true, false});
}

/*
 * A dirty page that is all to be zeros needs no cleaning. It goes after the backing has been
 * zeroed, which until then has data that is older than either.
 */
static int zero_locked(struct flash_client *client, struct range bytes)
{
    g_autoptr(GPtrArray) after = g_ptr_array_new();
    mutex_lock(&client->flash->mutex);
    g_autoptr(GPtrArray) before =
        pages_in(client, chunks_touching(bytes.start, range_length(bytes)));
    for (guint i = before->len; i-- > 0;) {
        const struct flash_page *page = before->pdata[i];
        const uint64_t start = page->chunk * FLASH_PAGE_BYTES;
        if (page->list == LIST_DIRTY && start >= bytes.start &&
            start + FLASH_PAGE_BYTES <= bytes.end)
            g_ptr_array_add(after, g_ptr_array_steal_index_fast(before, i));
    }
    mutex_unlock(&client->flash->mutex);
    int result = pages_expel(client, (struct flash_page *const *)before->pdata, before->len);
    if (result == 0)
        result = block_zero(client->backing, bytes.start, range_length(bytes));
    return result < 0 ? result
                      : pages_free(client, (struct flash_page *const *)after->pdata, after->len);
}

static int client_zero(struct block_device *device, uint64_t offset, uint64_t length)
{
    struct flash_client *client = client_of(device);
    const struct range chunks = chunks_touching(offset, length);
    struct range_hold hold = {.ranges = &chunks, .count = 1, .exclusive = true};
    range_lock_acquire(&client->lock, &hold);
    int result = prepare_to_write(client);
    if (result == 0)
        result = zero_locked(client, (struct range){offset, offset + length});
    range_lock_release(&client->lock, &hold);
    return result;
}

/* A page would go on serving the older data. */
static int client_lose(struct block_device *device, uint64_t offset, uint64_t length)
{
    struct flash_client *client = client_of(device);
    const struct range chunks = chunks_touching(offset, length);
    struct range_hold hold = {.ranges = &chunks, .count = 1, .exclusive = true};
    range_lock_acquire(&client->lock, &hold);
    int result = prepare_to_write(client);
    mutex_lock(&client->flash->mutex);
    g_autoptr(GPtrArray) pages = pages_in(client, chunks);
    mutex_unlock(&client->flash->mutex);
    if (result == 0)
        result = pages_expel(client, (struct flash_page *const *)pages->pdata, pages->len);
    if (result == 0)
        result = block_lose(client->backing, offset, length);
    range_lock_release(&client->lock, &hold);
    return result;
}

static int client_flush(struct block_device *device)
{
    return block_flush(client_of(device)->backing);
}

static uint64_t first_dirty_byte(struct flash_client *client, uint64_t offset)
{
    uint64_t first = UINT64_MAX;
    const struct flash_page *page;
    LOCK_SCOPE(&client->flash->mutex);
    TAILQ_FOREACH(page, &client->lists[LIST_DIRTY], link)
    {
        if (page->chunk >= offset / FLASH_PAGE_BYTES)
            first = MIN(first, page->chunk * FLASH_PAGE_BYTES);
    }
    return first;
}

/* A dirty page is data where the backing has a hole. It is looked for first, as it may be cleaned.
 */
static int client_extent(struct block_device *device, uint64_t offset, uint64_t length,
                         struct block_extent *extent)
{
    struct flash_client *client = client_of(device);
    if (is_held_up(client))
        return -EIO;
    const uint64_t dirty = first_dirty_byte(client, offset);
    const int result = block_extent(client->backing, offset, length, extent);
    if (result < 0 || extent->written)
        return result;
    if (dirty <= offset)
        *extent = (struct block_extent){MIN(length, dirty + FLASH_PAGE_BYTES - offset), true};
    else
        extent->length = MIN(extent->length, dirty - offset);
    return 0;
}

static void queue_promotion(struct flash_client *client, uint64_t chunk)
{
    struct flash *flash = client->flash;
    const struct promotion promotion = {client->id, chunk};
    if (flash->promotions->len == QUEUED_PROMOTIONS)
        return;
    tracker_forget(flash->tracker, client->id, chunk);
    g_array_append_val(flash->promotions, promotion);
    flash_workers_wake(flash);
}

static void client_hint(struct block_device *device, uint64_t offset, uint64_t length,
                        enum block_hint hint)
{
    struct flash_client *client = client_of(device);
    struct flash *flash = client->flash;
    if (flash->pair_count == 0 || !client->enabled)
        return;
    const uint32_t second = (uint32_t)(clock_now_ms(flash->owner.clock) / 1000);
    const struct range chunks = chunks_touching(offset, length);
    LOCK_SCOPE(&flash->mutex);
    if (!flash->tracker)
        return;
    for (uint64_t chunk = MAX(chunks.start, client->first_chunk);
         chunk < MIN(chunks.end, device->size_bytes / FLASH_PAGE_BYTES); chunk++) {
        if (hint == HINT_WAS_SEQUENTIAL)
            tracker_forget(flash->tracker, client->id, chunk);
        else if (!page_look_up(client, chunk) &&
                 tracker_count(flash->tracker, client->id, chunk, second))
            queue_promotion(client, chunk);
    }
}

static bool client_is_lost(struct block_device *device, uint64_t offset)
{
    g_autoptr(GArray) uncovered = range_set_new();
    range_set_add(uncovered, (struct range){offset, offset + 1});
    flash_client_remove_pages(client_of(device), uncovered);
    return uncovered->len > 0 && block_is_lost(client_of(device)->backing, offset);
}

static uint32_t client_member_at(struct block_device *device, uint64_t offset)
{
    return block_member_at(client_of(device)->backing, offset);
}

const struct block_ops flash_client_ops = {
    .read = client_read,
    .write = client_write,
    .zero = client_zero,
    .flush = client_flush,
    .extent = client_extent,
    .ready = client_ready,
    .write_back = client_write_back,
    .write_aside = client_write_aside,
    .hint = client_hint,
    .lose = client_lose,
    .is_lost = client_is_lost,
    .member_at = client_member_at,
};
