/* Reading through the cache, and reading ahead. */
#include "cache/internal.h"

#include <string.h>

#define READ_WINDOW_BYTES MIB /* with what is prefetched, it fits a buffer of two */
#define PIECES_PER_READ 64
#define MOST_PREFETCHES 4U

/* One range that is to come from the drives. */
struct fetch {
    struct cache_client *client;
    struct range window; /* whole sectors, and locked */
    struct range wanted; /* the part that a host has asked for */
    bool keep;
    struct access access;

    uint8_t *buffer; /* for the window */
    uint64_t life;
    bool went_to_drives;
    uint32_t prefetched_pages;
};

/* One trip to the drives, for fetches of one client. */
struct trip {
    struct block_piece pieces[PIECES_PER_READ];
    struct fetch *fetches[PIECES_PER_READ];
    size_t count;
};

static void keep_piece(struct fetch *fetch, const struct block_piece *piece)
{
    struct cache_client *client = fetch->client;
    struct cache *cache = client->cache;
    for (uint64_t done = 0, part; done < piece->length; done += part) {
        const uint64_t at = piece->offset + done;
        part = MIN(piece->length - done, PAGE_BYTES - at % PAGE_BYTES);
        LOCK_SCOPE(&cache->mutex);
        if (cache->life != fetch->life)
            return;
        const bool prefetched = at + part > fetch->wanted.end;
        fetch->prefetched_pages +=
            prefetched && !page_find(&cache->memory, client, at / PAGE_BYTES);
        const struct page *page =
            page_store(&cache->memory, &(struct delivery){client, at, part, piece->buffer + done,
                                                          NULL, fetch->access, prefetched});
        count_transfer(&cache->memory, holder_pair(page, COPY_PRIMARY),
                       controller_pair(fetch->access.through),
                       CLAMP(fetch->wanted.end, at, at + part) - at);
    }
}

static int make_trip(struct trip *trip)
{
    if (trip->count == 0)
        return 0;
    struct cache_client *client = trip->fetches[0]->client;
    const unsigned for_host = range_length(trip->fetches[0]->wanted) > 0;
    client->volume->reads_at_drives += for_host;
    const int result = block_readv(client->backing, trip->pieces, trip->count);
    client->volume->reads_at_drives -= for_host;
    for (size_t i = 0; i < trip->count; i++) {
        trip->fetches[i]->went_to_drives = true;
        if (result == 0 && trip->fetches[i]->keep)
            keep_piece(trip->fetches[i], &trip->pieces[i]);
        else if (result == 0)
            count_direct_transfer(client, trip->fetches[i]->access.through,
                                  (struct range){trip->pieces[i].offset,
                                                 trip->pieces[i].offset + trip->pieces[i].length});
    }
    trip->count = 0;
    return result;
}

static uint8_t *place_of(const struct fetch *fetch, uint64_t offset)
{
    return fetch->buffer + (offset - fetch->window.start);
}

static sector_set sectors_among(const GArray *ranges, uint64_t index)
{
    const struct range page = {index * PAGE_BYTES, (index + 1) * PAGE_BYTES};
    sector_set sectors = 0;
    const bool any = range_set_overlaps(ranges, page);
    for (guint i = 0; any && i < ranges->len; i++)
        sectors |= page_sectors(index, range_at(ranges, i));
    return sectors;
}

/* Takes what the cache knows of a page. -ESTALE if its memory has been lost meanwhile. */
static int take_known(struct fetch *fetch, uint64_t index, sector_set *missing)
{
    struct cache_client *client = fetch->client;
    struct cache *cache = client->cache;
    LOCK_SCOPE(&cache->mutex);
    if (cache->life != fetch->life || !cache->serving || client->condition != CLIENT_READY)
        return -ESTALE;
    const sector_set lost = sectors_among(client->lost, index);
    if (page_sectors(index, fetch->wanted) & lost)
        return -EIO;
    struct page *page = page_find(&cache->memory, client, index);
    if (page && fetch->wanted.end >= (index + 1) * PAGE_BYTES)
        page_note_passed(&cache->memory, page);
    const sector_set valid = page ? page->valid : 0;
    const sector_set zeros =
        sectors_among(client->zeros, index) | sectors_among(client->zeroing, index);
    FOR_EACH_RUN (run, page_sectors(index, fetch->wanted) & valid) {
        page_copy(&cache->memory, page, run, place_of(fetch, run_bytes(index, run).start));
        count_transfer(&cache->memory, holder_pair(page, COPY_PRIMARY),
                       controller_pair(fetch->access.through), run.count * SECTOR_BYTES);
    }
    FOR_EACH_RUN (run, page_sectors(index, fetch->wanted) & zeros & ~valid)
        memset(place_of(fetch, run_bytes(index, run).start), 0, run.count * SECTOR_BYTES);
    *missing = page_sectors(index, fetch->window) & ~valid & ~zeros & ~lost;
    return 0;
}

/* -ESTALE if it has to be tried again. */
static int join_trip(struct trip *trip, struct fetch *fetch)
{
    struct cache *cache = fetch->client->cache;
    if (!fetch->buffer)
        return -ENOMEM;
    mutex_lock(&cache->mutex);
    fetch->life = cache->life;
    mutex_unlock(&cache->mutex);

    for (uint64_t index = fetch->window.start / PAGE_BYTES; index * PAGE_BYTES < fetch->window.end;
         index++) {
        sector_set missing;
        const int refusal = take_known(fetch, index, &missing);
        if (refusal < 0)
            return refusal;
        FOR_EACH_RUN (run, missing) {
            const struct range bytes = run_bytes(index, run);
            const int result = trip->count == PIECES_PER_READ ? make_trip(trip) : 0;
            if (result < 0)
                return result;
            trip->fetches[trip->count] = fetch;
            trip->pieces[trip->count++] = (struct block_piece){bytes.start, range_length(bytes),
                                                               place_of(fetch, bytes.start)};
        }
    }
    return 0;
}

static int fetch_window(struct fetch *fetch)
{
    struct trip trip;
    trip.count = 0;
    const int result = join_trip(&trip, fetch);
    return result < 0 ? result : make_trip(&trip);
}

/* A lost sector that was only being prefetched must not fail the host's read. */
static int fetch_for_host(const struct cache_request *request, struct fetch *fetch, uint8_t *out)
{
    g_auto(io_buffer) buffer = {0};
    if (range_length(fetch->window) != range_length(fetch->wanted))
        buffer = buffer_take(BUFFER_2M);
    fetch->buffer = range_length(fetch->window) == range_length(fetch->wanted) ? out : buffer.bytes;
    int result;
    while ((result = fetch_window(fetch)) < 0) {
        const int refusal = request_check(request);
        if (refusal < 0 ||
            (result != -ESTALE && fetch->window.end == whole_sectors(fetch->wanted).end))
            return refusal < 0 ? refusal : result;
        fetch->window = whole_sectors(fetch->wanted);
    }
    if (fetch->buffer != out)
        memcpy(out, place_of(fetch, fetch->wanted.start), range_length(fetch->wanted));
    return 0;
}

int read_locked_sector(const struct cache_request *request, uint64_t offset, uint8_t *out)
{
    const struct range sector = {offset, offset + SECTOR_BYTES};
    struct fetch fetch = {.client = request->client,
                          .window = sector,
                          .wanted = sector,
                          .access.through = request->controller};
    return fetch_for_host(request, &fetch, out);
}

static void count_prefetch(struct cache_client *client, uint32_t fetched, uint32_t used)
{
    history_add(&client->history, fetched, used);
    client->counters.prefetched_pages += fetched;
    client->counters.prefetched_pages_used += used;
}

struct read_ahead {
    struct work work;
    struct cache_client *client;
    struct range window;
    enum controller through;
    const struct stream *stream;
};

/* What the host has overtaken would be read for nobody. The stream may be another by now. */
static uint64_t still_wanted_from(const struct read_ahead *ahead)
{
    LOCK_SCOPE(&ahead->client->pattern_mutex);
    const struct stream *stream = ahead->stream;
    return stream->next - stream->run_bytes > ahead->window.start
               ? ahead->window.start
               : CLAMP(stream->next - stream->next % PAGE_BYTES, ahead->window.start,
                       ahead->window.end);
}

/* The lock is exclusive so that the host, if it catches up, waits rather than reads the same. */
static void run_read_ahead(struct work *work)
{
    g_autofree struct read_ahead *ahead = (struct read_ahead *)work;
    struct cache_client *client = ahead->client;
    struct range_hold hold = {.ranges = &ahead->window, .count = 1, .exclusive = true};
    struct buffer buffer = buffer_take(BUFFER_1M);
    struct fetch fetch = {.client = client,
                          .window = ahead->window,
                          .keep = true,
                          .access = {ahead->through, true},
                          .buffer = buffer.bytes};
    range_lock_acquire(&client->lock, &hold);
    fetch.window.start = still_wanted_from(ahead);
    if (range_length(fetch.window) > 0)
        (void)fetch_window(&fetch);
    range_lock_release(&client->lock, &hold);
    buffer_give_back(&buffer);

    mutex_lock(&client->pattern_mutex);
    count_prefetch(client, fetch.prefetched_pages, 0);
    mutex_unlock(&client->pattern_mutex);
    client->volume->prefetches--;
    LOCK_SCOPE(&client->cache->mutex);
    client->users--;
    pthread_cond_broadcast(&client->cache->progress);
}

static void start_read_ahead(struct cache_client *client, struct range window,
                             enum controller through, const struct stream *stream)
{
    struct read_ahead *ahead = g_new(struct read_ahead, 1);
    *ahead = (struct read_ahead){{.run = run_read_ahead}, client, window, through, stream};
    client->volume->prefetches++;
    mutex_lock(&client->cache->mutex);
    client->users++;
    mutex_unlock(&client->cache->mutex);
    workers_push(client->volume->prefetchers, &ahead->work);
}

/* How the read would be treated. Nothing is counted until it has been done. */
static enum prefetch plan(struct cache_client *client, struct range bytes, struct fetch *fetch)
{
    LOCK_SCOPE(&client->pattern_mutex);
    struct streams trial = client->reads;
    const struct stream *stream = streams_follow(&trial, bytes);
    fetch->access.sequential = is_sequential(stream, bytes);
    fetch->keep = fetch->access.sequential ? !scan_passes_by(client->scan, bytes)
                                           : sampler_keeps(&client->sampler, bytes.start);
    if (fetch->access.sequential && !fetch->keep)
        return PREFETCH_NONE;
    return prefetch_strength(stream, client->history);
}

static void account(const struct fetch *fetch, struct range bytes, uint32_t prefetched_pages_used)
{
    struct cache_client *client = fetch->client;
    struct range ahead = {0, 0};
    const bool overlaps = client->volume->reads_at_drives > 0;
    mutex_lock(&client->pattern_mutex);
    ++*(fetch->went_to_drives ? &client->counters.read_misses : &client->counters.read_hits);
    client->counters.bypassed_reads +=
        fetch->went_to_drives && !fetch->keep && !fetch->access.sequential;
    if (fetch->went_to_drives || prefetched_pages_used > 0)
        scan_follow(&client->scan, bytes, overlaps);
    count_prefetch(client, fetch->prefetched_pages, prefetched_pages_used);
    if (!fetch->access.sequential)
        sampler_count(&client->sampler, bytes.start, !fetch->went_to_drives);

    /* A stream over pages that were there anyway needs no reading ahead. */
    const bool needless =
        (!fetch->keep && overlaps) || scan_reads_ahead_itself(client->scan, bytes);
    struct stream *stream = streams_follow(&client->reads, bytes);
    if (prefetch_strength(stream, client->history) == PREFETCH_AHEAD &&
        (fetch->went_to_drives || prefetched_pages_used > 0) && !needless &&
        client->volume->prefetches < MOST_PREFETCHES)
        ahead = read_ahead_range(stream, client->backing->size_bytes);
    const struct range opening = stream_opening(stream, bytes);
    mutex_unlock(&client->pattern_mutex);
    if (fetch->went_to_drives && is_random(client, bytes, stream))
        block_hint(client->backing, bytes.start, range_length(bytes), HINT_RANDOM);
    if (range_length(opening) > 0)
        block_hint(client->backing, opening.start, range_length(opening), HINT_WAS_SEQUENTIAL);
    if (range_length(ahead) > 0)
        start_read_ahead(client, ahead, fetch->access.through, stream);
}

static int read_missing(const struct cache_request *request, struct fetch *fetch,
                        struct range bytes, struct range locked, uint8_t *out)
{
    int result = 0;
    for (uint64_t at = bytes.start; at < bytes.end && result == 0; at = fetch->wanted.end) {
        const uint64_t end = MIN(bytes.end, at - at % SECTOR_BYTES + READ_WINDOW_BYTES);
        fetch->wanted = (struct range){at, end};
        fetch->window = (struct range){at - at % SECTOR_BYTES, end == bytes.end ? locked.end : end};
        result = fetch_for_host(request, fetch, out + (at - bytes.start));
    }
    return result;
}

static bool try_hit(const struct cache_request *request, const struct fetch *fetch,
                    struct range bytes, uint8_t *out, uint32_t *prefetched_pages_used)
{
    struct cache_client *client = request->client;
    const struct range sectors = whole_sectors(bytes);
    struct range_hold hold = {.ranges = &sectors, .count = 1};
    if (!request_lock(request, &hold))
        return false;
    /* While the cache recovers, its pages hold data from the past. */
    const bool hit = memory_read(&client->cache->memory, client, bytes, out, fetch->access,
                                 prefetched_pages_used) &&
                     request_check(request) == 0;
    range_lock_release(&client->lock, &hold);
    return hit;
}

static int cached_read(const struct cache_request *request, struct range bytes, uint8_t *out)
{
    struct cache_client *client = request->client;
    struct fetch fetch = {.client = client, .access.through = request->controller};
    const enum prefetch strength = plan(client, bytes, &fetch);
    uint32_t used = 0;
    int result = 0;
    if (!try_hit(request, &fetch, bytes, out, &used)) {
        if (request->nowait) {
            LOCK_SCOPE(&client->pattern_mutex);
            count_prefetch(client, 0, used);
            return -EAGAIN;
        }
        struct range locked = whole_sectors(prefetch_window(strength, bytes));
        const uint64_t size_bytes = client->backing->size_bytes;
        locked.end = MIN(locked.end, size_bytes);
        struct range_hold hold = {.ranges = &locked, .count = 1};
        range_lock_acquire(&client->lock, &hold);
        result = read_missing(request, &fetch, bytes, locked, out);
        range_lock_release(&client->lock, &hold);
    }
    if (result == 0)
        account(&fetch, bytes, used);
    return result;
}

/* False, with nothing counted, if they have to be read one by one: that sorts out any error. */
static bool read_together(const struct cache_request *request, const struct block_piece *pieces,
                          size_t count)
{
    struct cache_client *client = request->client;
    struct fetch fetches[PIECES_PER_READ];
    struct range ranges[PIECES_PER_READ];
    for (size_t i = 0; i < count; i++) {
        ranges[i] = (struct range){pieces[i].offset, pieces[i].offset + pieces[i].length};
        fetches[i] = (struct fetch){.client = client,
                                    .window = ranges[i],
                                    .wanted = ranges[i],
                                    .access.through = request->controller,
                                    .buffer = pieces[i].buffer};
        (void)plan(client, ranges[i], &fetches[i]);
    }
    struct range_hold hold = {.ranges = ranges, .count = count};
    struct trip trip;
    trip.count = 0;
    range_lock_acquire(&client->lock, &hold);
    int result = request_check(request);
    for (size_t i = 0; i < count && result == 0; i++)
        result = join_trip(&trip, &fetches[i]);
    if (result == 0)
        result = make_trip(&trip);
    range_lock_release(&client->lock, &hold);
    for (size_t i = 0; i < count && result == 0; i++)
        account(&fetches[i], ranges[i], 0);
    return result == 0;
}

static bool needs_only_itself(struct cache_client *client, const struct block_piece *piece)
{
    const struct range bytes = {piece->offset, piece->offset + piece->length};
    struct fetch trial;
    return (bytes.start | bytes.end) % SECTOR_BYTES == 0 &&
           plan(client, bytes, &trial) == PREFETCH_NONE;
}

int cached_read_many(const struct cache_request *request, const struct block_piece *pieces,
                     size_t count)
{
    int result = 0;
    for (size_t next = 0; next < count && result == 0;) {
        size_t end = next;
        while (end < count && end - next < PIECES_PER_READ && count > 1 &&
               needs_only_itself(request->client, &pieces[end]))
            end++;
        if (end > next + 1 && read_together(request, pieces + next, end - next))
            next = end;
        else
            end = MAX(end, next + 1);
        for (; next < end && result == 0; next++) {
            const struct block_piece *piece = &pieces[next];
            result =
                cached_read(request, (struct range){piece->offset, piece->offset + piece->length},
                            piece->buffer);
        }
    }
    return result;
}
