/*
 * Writing and zeroing: into the log and the memories if possible, and to the drives if not.
 *
 * Write-through bypasses the log. Once a client is marked as clean its records do not count, so its
 * writes can go straight to the drives. The same happens when `nvram` cannot be written.
 */
#include "cache/internal.h"

#include "base/checksum.h"
#include "base/traffic.h"

#include <string.h>

#define MOST_PORTION_SECTORS (CHANGE_MAX_DATA_BYTES / SECTOR_BYTES)

/* A write of this much is logged from where it lies, rather than copied into its record. */
#define LEAST_LENT_BYTES (64 * KIB)

/* Waiting out the end of a batch costs less than waking a worker to. */
#define LOG_PATIENCE_US 500

/*
 * As much of a request as fits one change in the log. Its data is in up to three parts: a first and
 * a last sector that are merged with their old content, and the whole sectors between them.
 */
struct portion {
    struct range sectors;
    bool zeros;
    bool sequential;
    bool random;
    bool logged;
    bool waits_for_drives; /* so it may be logged even with write-back off */
    struct iovec parts[3];
    uint8_t edges[2][SECTOR_BYTES];
    uint32_t crcs[MOST_PORTION_SECTORS];
    uint64_t frame_bytes; /* the most that it can make dirty */
    uint64_t dirtied_bytes;
    GList room_link; /* has data from its first wait for room until it is done */
};

/* What try_logging() can ask for, beside an error. */
enum {
    LOGGED = 0,
    NEEDS_MARK,       /* the client has to be marked as dirty first */
    NEEDS_CONFIRMING, /* the configuration is in doubt, and has to be stored again first */
    NEEDS_ROOM,       /* the volume has too much dirty data */
    NEEDS_DRIVES,     /* the log cannot take it, so it has to be written through */
};

static int merge_edge(const struct cache_request *request, uint64_t sector, struct range bytes,
                      const uint8_t *data, uint8_t *out)
{
    const uint64_t start = MAX(sector, bytes.start);
    const uint64_t end = MIN(sector + SECTOR_BYTES, bytes.end);
    const int result = request->nowait ? -EAGAIN : read_locked_sector(request, sector, out);
    memcpy(out + (start - sector), data + (start - bytes.start), end - start);
    return result;
}

static int prepare_data(const struct cache_request *request, struct portion *portion,
                        struct range bytes, const uint8_t *data)
{
    struct range middle = portion->sectors;
    int result = 0;
    memset(portion->parts, 0, sizeof portion->parts);
    if (bytes.start != middle.start) {
        result = merge_edge(request, middle.start, bytes, data, portion->edges[0]);
        portion->parts[0] = (struct iovec){portion->edges[0], SECTOR_BYTES};
        middle.start += SECTOR_BYTES;
    }
    if (result == 0 && bytes.end != middle.end && middle.start < middle.end) {
        middle.end -= SECTOR_BYTES;
        result = merge_edge(request, middle.end, bytes, data, portion->edges[1]);
        portion->parts[2] = (struct iovec){portion->edges[1], SECTOR_BYTES};
    }
    if (middle.start < middle.end)
        portion->parts[1] =
            (struct iovec){(uint8_t *)data + (middle.start - bytes.start), range_length(middle)};

    uint32_t *crc = portion->crcs;
    for (size_t i = 0; i < G_N_ELEMENTS(portion->parts) && result == 0; i++) {
        for (size_t at = 0; at < portion->parts[i].iov_len; at += SECTOR_BYTES)
            *crc++ = crc32c(0, (const uint8_t *)portion->parts[i].iov_base + at, SECTOR_BYTES);
    }
    portion->frame_bytes =
        round_up(bytes.end, FRAME_BYTES) - bytes.start / FRAME_BYTES * FRAME_BYTES;
    return result;
}

enum room {
    ROOM_NOW,
    ROOM_AFTER_CLEANING,
    ROOM_AFTER_EARLIER_WRITES,
    ROOM_TAKEN_BY_OTHERS,
};

static enum room room_for(struct cache_client *client, const struct portion *portion)
{
    const struct cache_volume *volume = client->volume;
    const struct load load = volume_load(client->volume);
    const uint64_t needed = portion->zeros ? 1 : portion->frame_bytes;
    const uint64_t used = portion->zeros ? volume->zero_ranges : load.dirty_bytes;
    const uint64_t share = portion->zeros
                               ? volume_share(MAX_ZERO_RANGES, client->cache->zero_ranges - used)
                               : load_room(load);
    if (needed > share)
        return ROOM_TAKEN_BY_OTHERS;
    if (!portion->zeros && volume->room_queue.head && volume->room_queue.head->data != portion)
        return ROOM_AFTER_EARLIER_WRITES;
    return used + needed <= share ? ROOM_NOW : ROOM_AFTER_CLEANING;
}

static int check_admission(const struct cache_request *request, const struct portion *portion)
{
    struct cache_client *client = request->client;
    LOCK_SCOPE(&client->cache->mutex);
    if (!client->cache->write_back && !portion->waits_for_drives)
        return NEEDS_DRIVES;
    if (!client->accepts_changes)
        return NEEDS_MARK;
    if (config_store_permit_writes(client->cache->owner.config, false) < 0)
        return NEEDS_CONFIRMING;
    if (room_for(client, portion) != ROOM_NOW ||
        (request->nowait && throttle_holds_back(client->volume)))
        return NEEDS_ROOM;
    return LOGGED;
}

/* With the mutex. */
static void set_random(struct cache_client *client, struct range bytes, bool random)
{
    for (uint64_t index = bytes.start / PAGE_BYTES; index * PAGE_BYTES < bytes.end; index++) {
        struct page *page = page_find(&client->cache->memory, client, index);
        if (page)
            page->random = random;
    }
}

static void fill_change(struct change *change, uint8_t *out, const struct portion *portion)
{
    if (portion->parts[1].iov_len == change->data_bytes && change->data_bytes >= LEAST_LENT_BYTES) {
        change->lent = portion->parts[1].iov_base;
        return;
    }
    for (size_t i = 0; i < G_N_ELEMENTS(portion->parts); i++) {
        if (portion->parts[i].iov_len > 0)
            out = mempcpy(out, portion->parts[i].iov_base, portion->parts[i].iov_len);
    }
}

/* With the log mutex, under which controllers fail: so no write of a dead one lands late. */
static int log_and_apply(const struct cache_request *request, struct portion *portion)
{
    struct cache_client *client = request->client;
    struct cache *cache = client->cache;
    int result = request_check(request);
    if (result < 0 || (result = check_admission(request, portion)) != LOGGED)
        return result;

    change_start(cache->change, portion->zeros ? CHANGE_ZEROS : CHANGE_DATA,
                 client->mark.client_id);
    cache->change->orders = portion->sectors.start < client->ordering_bytes;
    cache->change->crcs = portion->crcs;
    uint8_t *out = change_add(cache->change, portion->sectors);
    if (!portion->zeros)
        fill_change(cache->change, out, portion);
    if (request->nowait && !log_has_room(cache, cache->change, portion->frame_bytes))
        return -EAGAIN;
    uint64_t position;
    if (log_change(cache, cache->change, portion->frame_bytes, &position) < 0)
        return NEEDS_DRIVES;

    LOCK_SCOPE(&cache->mutex);
    const uint64_t before = client->dirty_frames;
    dirty_data_apply(client, cache->change, position,
                     (struct access){request->controller, portion->sequential});
    portion->logged = true;
    if (!portion->zeros)
        set_random(client, portion->sectors, portion->random);
    portion->dirtied_bytes +=
        (client->dirty_frames - MIN(before, client->dirty_frames)) * FRAME_BYTES;
    if (portion->zeros)
        client->failure = 0;
    if (cleaner_has_work_now(client))
        cleaner_wake(client->volume);
    return LOGGED;
}

static int try_logging(const struct cache_request *request, struct portion *portion)
{
    struct mutex *mutex = &request->client->cache->log_mutex;
    if (!request->nowait)
        mutex_lock(mutex);
    else if (!mutex_lock_within(mutex, LOG_PATIENCE_US))
        return -EAGAIN;
    const int result = log_and_apply(request, portion);
    mutex_unlock(mutex);
    return result;
}

static void leave_room_queue(struct cache_client *client, struct portion *portion)
{
    if (!portion->room_link.data)
        return;
    LOCK_SCOPE(&client->cache->mutex);
    g_queue_unlink(&client->volume->room_queue, &portion->room_link);
    portion->room_link.data = NULL;
    pthread_cond_broadcast(&client->cache->progress);
}

/*
 * Writes get room in the order in which they began to wait, or one could lose every race for it.
 * False if waiting would not help: the room is taken by dirty data that is not going anywhere.
 */
static bool wait_for_room(const struct cache_request *request, struct portion *portion)
{
    struct cache_client *client = request->client;
    struct cache *cache = client->cache;
    bool helps = true;
    mutex_lock(&cache->mutex);
    if (!portion->zeros && !portion->room_link.data) {
        portion->room_link = (GList){.data = portion};
        g_queue_push_tail_link(&client->volume->room_queue, &portion->room_link);
    }
    while (helps && request_check(request) == 0) {
        const enum room room = room_for(client, portion);
        if (room == ROOM_NOW)
            break;
        helps = room == ROOM_AFTER_EARLIER_WRITES ||
                (room == ROOM_AFTER_CLEANING && volume_hurry(client->volume));
        if (helps)
            condition_wait(&cache->progress, &cache->mutex);
    }
    mutex_unlock(&cache->mutex);
    if (!helps)
        leave_room_queue(client, portion);
    return helps;
}

static int write_to_drives(const struct cache_request *request, struct range bytes,
                           const uint8_t *data)
{
    struct cache_client *client = request->client;
    mutex_lock(&client->cache->mutex);
    client_forget(client, whole_sectors(bytes));
    mutex_unlock(&client->cache->mutex);
    int result = request_check(request);
    if (result == 0 && client->ordering_bytes > 0)
        result = clients_secure_ordered(client->cache);
    if (result == 0)
        result = data ? block_write(client->backing, data, range_length(bytes), bytes.start)
                      : block_zero(client->backing, bytes.start, range_length(bytes));
    if (result == 0 && data)
        count_direct_transfer(client, request->controller, bytes);
    return result < 0 ? result : block_flush(client->backing);
}

/* The client's records must cease to count before the drives get anything that the log does not. */
static int write_through(const struct cache_request *request, struct portion *portion,
                         struct range bytes, const uint8_t *data)
{
    struct cache_client *client = request->client;
    while (!client_is_marked_clean(client)) {
        int result = request_check(request);
        if (result < 0 || (result = client_clean(client)) < 0)
            return result;
        if ((result = clients_mark_clean(client->cache, &client, 1)) == 0)
            continue;

        /* With no system drive the mark has to stay, so the write goes by way of the log. */
        portion->waits_for_drives = true;
        const int logged = try_logging(request, portion);
        if (logged == NEEDS_DRIVES || logged == NEEDS_CONFIRMING)
            return result;
        if (logged <= LOGGED)
            return logged < 0 ? logged : client_clean(client);
        if (logged == NEEDS_ROOM && !wait_for_room(request, portion))
            return result;
    }
    return write_to_drives(request, bytes, data);
}

static int store_portion(const struct cache_request *request, struct portion *portion,
                         struct range bytes, const uint8_t *data)
{
    struct cache_client *client = request->client;
    struct cache *cache = client->cache;
    portion->sectors = whole_sectors(bytes);
    portion->zeros = !data;
    portion->waits_for_drives = false;
    portion->frame_bytes = 0;
    int result = data ? prepare_data(request, portion, bytes, data) : 0;
    if (result < 0)
        return result;

    while (cache->write_back && cache->log_is_usable) {
        result = try_logging(request, portion);
        if (result <= LOGGED || request->nowait)
            return result <= LOGGED ? result : -EAGAIN;
        if (result == NEEDS_CONFIRMING &&
            (result = config_store_permit_writes(cache->owner.config, true)) < 0)
            return result;
        /*
         * Zeroing a client that is clean is not worth a mark, unless the host has no space for the
         * parity of part of a stripe. A pool's group (one with `ordering_bytes`) gets the error
         * instead: other such groups may wait for it to be cleaned, so it must not get stuck.
         */
        if (result == NEEDS_MARK && portion->zeros && client_is_marked_clean(client)) {
            const int zeroed = write_to_drives(request, bytes, data);
            if (zeroed != -ENOSPC || client->ordering_bytes > 0)
                return zeroed;
        }
        if (result == NEEDS_MARK && client_mark_dirty(client) < 0 && client_is_marked_clean(client))
            return write_to_drives(request, bytes, data);
        if (result == NEEDS_ROOM && !wait_for_room(request, portion))
            break;
    }
    return request->nowait ? -EAGAIN : write_through(request, portion, bytes, data);
}

static int write_portion(const struct cache_request *request, struct portion *portion,
                         struct range bytes, const uint8_t *data)
{
    portion->room_link.data = NULL;
    const int result = store_portion(request, portion, bytes, data);
    leave_room_queue(request->client, portion);
    return result;
}

/* Parts of sectors are zeroed by writing. */
static int zero_range(const struct cache_request *request, struct portion *portion,
                      struct range bytes)
{
    static const uint8_t zeros[SECTOR_BYTES];
    const uint64_t start = MIN(round_up(bytes.start, SECTOR_BYTES), bytes.end);
    const uint64_t end = MAX(bytes.end - bytes.end % SECTOR_BYTES, start);
    int result =
        start < end ? write_portion(request, portion, (struct range){start, end}, NULL) : 0;
    if (result == 0 && bytes.start < start)
        result = write_portion(request, portion, (struct range){bytes.start, start}, zeros);
    if (result == 0 && end < bytes.end)
        result = write_portion(request, portion, (struct range){end, bytes.end}, zeros);
    return result;
}

static int write_range(const struct cache_request *request, struct portion *portion,
                       struct range bytes, const uint8_t *data)
{
    struct cache_client *client = request->client;
    /* Nothing more is taken for drives that have refused what there is. */
    int result = 0;
    if (client->stuck < 0)
        result = request->nowait ? -EAGAIN : client_clean(client);
    if (result == 0 && !request->nowait && !client->cache->write_back &&
        client_is_marked_clean(client))
        return write_to_drives(request, bytes, data);

    for (uint64_t at = bytes.start, end; at < bytes.end && result == 0; at = end) {
        /* A pool's metadata has to fit the change's note, to be stored twice; see change.h. */
        end = MIN(bytes.end, at < client->ordering_bytes
                                 ? at - at % SECTOR_BYTES + NOTE_MAX_DATA_BYTES
                                 : at - at % PAGE_BYTES + CHANGE_MAX_DATA_BYTES);
        result =
            write_portion(request, portion, (struct range){at, end}, data + (at - bytes.start));
    }
    return result;
}

int cached_write(const struct cache_request *request, struct range bytes, const uint8_t *data)
{
    struct cache_client *client = request->client;
    const struct range sectors = whole_sectors(bytes);
    struct range_hold hold = {.ranges = &sectors, .count = 1, .exclusive = true};
    const int64_t arrived_us = request->nowait ? 0 : (int64_t)(traffic_arrival_ns() / 1000);
    /* One that may not wait must be done whole or not at all. */
    if ((request->nowait &&
         bytes.start % PAGE_BYTES + range_length(bytes) > CHANGE_MAX_DATA_BYTES) ||
        !request_lock(request, &hold))
        return -EAGAIN;

    struct portion portion;
    mutex_lock(&client->pattern_mutex);
    struct streams streams = client->writes;
    mutex_unlock(&client->pattern_mutex);
    const struct stream *stream = streams_follow(&streams, bytes);
    portion.sequential = is_sequential(stream, bytes);
    portion.random = data && is_random(client, bytes, stream);
    portion.logged = false;
    portion.dirtied_bytes = 0;
    const int result =
        data ? write_range(request, &portion, bytes, data) : zero_range(request, &portion, bytes);
    range_lock_release(&client->lock, &hold);
    if (result < 0)
        return result;

    mutex_lock(&client->pattern_mutex);
    const struct range opening = stream_opening(streams_follow(&client->writes, bytes), bytes);
    if (data)
        ++*(portion.logged && portion.dirtied_bytes == 0 ? &client->counters.write_hits
                                                         : &client->counters.write_misses);
    mutex_unlock(&client->pattern_mutex);
    if (portion.random && !portion.logged)
        block_hint(client->backing, bytes.start, range_length(bytes), HINT_RANDOM);
    if (range_length(opening) > 0) {
        block_hint(client->backing, opening.start, range_length(opening), HINT_WAS_SEQUENTIAL);
        LOCK_SCOPE(&client->cache->mutex);
        set_random(client, (struct range){opening.start, MIN(opening.end, opening.start + MIB)},
                   false);
    }
    if (portion.dirtied_bytes > 0)
        throttle_write(request, portion.dirtied_bytes, arrived_us);
    return 0;
}
