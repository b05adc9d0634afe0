/* A pool's stores: where its addresses are in them, and I/O there. */
#include "pool/internal.h"

#include <stdlib.h>

void pool_add_store(struct pool *pool, struct group *group, enum tier tier,
                    struct cache_volume *volume, struct cache_mark mark, struct flash *flash)
{
    struct store *store = g_new(struct store, 1);
    *store = (struct store){
        .meter = {&meter_ops, group_device(group)->size_bytes},
        .pool = pool,
        .group = group,
        .tier = tier,
        .layout = store_layout_of(group_layout(group), pool->slice_bytes, pool->store_count == 0),
        .first_slice = pool_slices(pool),
        .first_node = pool_nodes(pool) + 1,
    };
    store->slices = g_new0(struct slice, store->layout.slices);
    store->requests = g_new0(_Atomic uint32_t, store->layout.slices);
    store->taken = g_new0(bool, store->layout.slices);
    store->flash =
        flash_client_new(flash, mark.client_id, &store->meter, store->layout.data_offset);
    store->client =
        cache_client_new(volume, flash_client_device(store->flash), mark, CONTROLLER_NONE);
    cache_client_keep_order(store->client, store->layout.data_offset);
    LOCK_SCOPE(&pool->mutex);
    pool->stores[pool->store_count] = store;
    pool->store_count++;
}

void store_free(struct store *store)
{
    g_free(store->slices);
    g_free((void *)store->requests);
    g_free(store->taken);
    g_free(store);
}

struct cache_client *pool_client(struct pool *pool, uint32_t store)
{
    return store < pool->store_count ? pool->stores[store]->client : NULL;
}

struct flash_client *pool_flash_client(struct pool *pool, uint32_t store)
{
    return store < pool->store_count ? pool->stores[store]->flash : NULL;
}

void pool_use_flash(struct pool *pool, bool uses)
{
    for (uint32_t i = 0; i < pool->store_count; i++)
        flash_client_enable(pool->stores[i]->flash, uses && pool->stores[i]->tier != TIER_EXTREME);
}

uint32_t pool_slices(const struct pool *pool)
{
    const uint32_t count = pool->store_count;
    const struct store *last = count > 0 ? pool->stores[count - 1] : NULL;
    return last ? last->first_slice + (uint32_t)last->layout.slices : 0;
}

uint64_t pool_nodes(const struct pool *pool)
{
    const uint32_t count = pool->store_count;
    const struct store *last = count > 0 ? pool->stores[count - 1] : NULL;
    return last ? last->first_node - 1 + last->layout.nodes : 0;
}

uint32_t store_number(const struct pool *pool, uint64_t slice_or_place)
{
    uint32_t number = 0;
    while (number < pool->store_count && slice_or_place >= pool->stores[number]->first_slice +
                                                               pool->stores[number]->layout.slices)
        number++;
    return number;
}

struct store *store_of(const struct pool *pool, uint64_t slice_or_place)
{
    return slice_or_place < pool_slices(pool) ? pool->stores[store_number(pool, slice_or_place)]
                                              : NULL;
}

struct slice *slice_at(const struct pool *pool, uint64_t slice)
{
    const struct store *store = store_of(pool, slice);
    return store ? &store->slices[slice - store->first_slice] : NULL;
}

uint64_t node_address(const struct pool *pool, uint64_t node)
{
    for (uint64_t i = 0; i < pool->store_count && node > 0; i++) {
        const struct store *store = pool->stores[i];
        if (node - store->first_node < store->layout.nodes)
            return i << STORE_SHIFT |
                   (store->layout.nodes_offset + (node - store->first_node) * SECTOR_BYTES);
    }
    return 0;
}

uint64_t slice_address(const struct pool *pool, uint32_t slice, enum slice_word word)
{
    const uint64_t number = store_number(pool, slice);
    const struct store *store = pool->stores[number];
    return number << STORE_SHIFT |
           (store->layout.slices_offset +
            (uint64_t)(slice - store->first_slice) * SLICE_RECORD_BYTES + word * sizeof(uint64_t));
}

uint64_t count_address(const struct pool *pool, uint64_t granule)
{
    const uint64_t number = store_number(pool, granule / slice_granules(pool));
    const struct store *store = pool->stores[number];
    return number << STORE_SHIFT | (store->layout.counts_offset +
                                    (granule - store->first_slice * slice_granules(pool)) * 2);
}

uint64_t place_offset(const struct pool *pool, uint32_t place)
{
    const struct store *store = store_of(pool, place);
    return store->layout.data_offset + (place - store->first_slice) * pool->slice_bytes;
}

static int port_io(struct block_device *port, enum verb verb, const struct block_piece *pieces,
                   size_t count)
{
    if (verb == READ || verb == WRITE)
        return (verb == READ ? block_readv : block_writev)(port, pieces, count);
    int result = 0;
    for (size_t i = 0; i < count && result == 0; i++)
        result = verb == ZERO ? block_zero(port, pieces[i].offset, pieces[i].length)
                              : block_attempt(port, &pieces[i], verb == TRY_WRITE);
    return result;
}

/* With no pieces, a flush. */
int store_io(struct store *store, enum controller controller, enum verb verb,
             const struct block_piece *pieces, size_t count)
{
    g_assert(store);
    for (uint32_t turn = 0; turn < FAILOVER_TRIES; turn++) {
        struct block_device *port = cache_client_port(store->client, stand_in(controller, turn));
        const int result = pieces ? port_io(port, verb, pieces, count) : block_flush(port);
        if (result != -EHOSTDOWN)
            return result;
    }
    return -EIO;
}

int stores_flush(struct pool *pool)
{
    bool dirty = false;
    for (uint32_t i = 0; i < pool->store_count && !dirty; i++)
        dirty = !client_is_marked_clean(pool->stores[i]->client);
    if (!dirty || cache_client_sync_log(pool->stores[0]->client))
        return 0;
    int result = 0;
    for (uint32_t i = 0; i < pool->store_count && result == 0; i++)
        result = store_io(pool->stores[i], CONTROLLER_A, WRITE, NULL, 0);
    return result;
}

int stores_clean(struct pool *pool)
{
    struct cache_client *clients[POOL_MAX_STORES];
    const uint32_t count = pool->store_count;
    for (uint32_t i = 0; i < count; i++)
        clients[i] = pool->stores[i]->client;
    return cache_clients_clean(clients, count);
}

bool stores_are_clean(struct pool *pool)
{
    for (uint32_t i = 0; i < pool->store_count; i++) {
        struct client_status status;
        cache_client_status(pool->stores[i]->client, &status);
        if (status.dirty_bytes > 0)
            return false;
    }
    return true;
}

struct placed {
    struct store *store;
    struct block_piece piece;
};

struct placing {
    struct placed all[2 * MAX_POOL_PIECES];
    size_t count;
};

static void place(struct pool *pool, struct placing *placing, uint32_t at, struct block_piece piece)
{
    piece.offset = place_offset(pool, at) + piece.offset % pool->slice_bytes;
    if (piece.length > 0)
        placing->all[placing->count++] = (struct placed){store_of(pool, at), piece};
}

static int compare_placed(const void *left, const void *right)
{
    const struct placed *a = left;
    const struct placed *b = right;
    if (a->store != b->store)
        return a->store->first_slice < b->store->first_slice ? -1 : 1;
    return (a->piece.offset > b->piece.offset) - (a->piece.offset < b->piece.offset);
}

static bool continues(const struct block_piece *last, const struct block_piece *next)
{
    return last->offset + last->length == next->offset && last->buffer &&
           last->buffer + last->length == next->buffer;
}

static int run_placed(struct placing *placing, enum controller controller, enum verb verb)
{
    struct block_piece pieces[G_N_ELEMENTS(placing->all)];
    size_t count = 0;
    int result = 0;
    if (placing->count > 1)
        qsort(placing->all, placing->count, sizeof *placing->all, compare_placed);
    for (size_t i = 0; i < placing->count && result == 0; i++) {
        const struct placed *next = &placing->all[i];
        if (count > 0 && next->piece.offset < pieces[count - 1].offset + pieces[count - 1].length)
            return -EUCLEAN;
        if (count > 0 && continues(&pieces[count - 1], &next->piece))
            pieces[count - 1].length += next->piece.length;
        else
            pieces[count++] = next->piece;
        if (i + 1 == placing->count || placing->all[i + 1].store != next->store) {
            result = store_io(next->store, controller, verb, pieces, count);
            count = 0;
        }
    }
    return result;
}

/* What has been copied of a slice that is moving is written in both places. */
static int locked_io(struct pool *pool, enum controller controller, enum verb verb,
                     const struct block_piece *pieces, size_t count)
{
    const bool writes = verb != READ && verb != TRY_READ;
    struct placing placing;
    placing.count = 0;
    if (writes && pool->doubt < 0)
        return verb == TRY_WRITE ? -EAGAIN : pool->doubt;
    for (size_t i = 0; i < count; i++) {
        const uint64_t slice = pieces[i].offset / pool->slice_bytes;
        const uint32_t at = slice_at(pool, slice)->place;
        if (at == 0)
            return -EUCLEAN;
        place(pool, &placing, at - 1, pieces[i]);
        if (!writes || slice != pool->relocation.slice)
            continue;
        struct block_piece copied = pieces[i];
        const uint64_t cursor = pool->relocation.cursor;
        copied.length = MIN(copied.length, cursor - MIN(cursor, copied.offset % pool->slice_bytes));
        place(pool, &placing, pool->relocation.to, copied);
    }
    /* One that may not wait has to be done whole or not at all. */
    return verb == TRY_WRITE && placing.count > 1 ? -EAGAIN
                                                  : run_placed(&placing, controller, verb);
}

int pool_io(struct pool *pool, enum controller controller, enum verb verb,
            const struct block_piece *pieces, size_t count)
{
    g_assert(count <= MAX_POOL_PIECES);
    struct range slices = {UINT64_MAX, 0};
    for (size_t i = 0; i < count; i++) {
        slices.start = MIN(slices.start, pieces[i].offset / pool->slice_bytes);
        slices.end = MAX(slices.end, pieces[i].offset / pool->slice_bytes + 1);
    }
    if (count == 0)
        return 0;
    struct range_hold hold = {.ranges = &slices, .count = 1};
    if (verb < TRY_READ)
        range_lock_acquire(&pool->slice_lock, &hold);
    else if (!range_lock_try(&pool->slice_lock, &hold))
        return -EAGAIN;
    const int result = locked_io(pool, controller, verb, pieces, count);
    range_lock_release(&pool->slice_lock, &hold);
    return result;
}

int pool_zero(struct pool *pool, struct range bytes)
{
    int result = 0;
    for (uint64_t at = bytes.start, end; at < bytes.end && result == 0; at = end) {
        end = MIN(bytes.end, at - at % pool->slice_bytes + pool->slice_bytes);
        result = pool_io(pool, CONTROLLER_A, ZERO, &(struct block_piece){at, end - at, NULL}, 1);
    }
    return result;
}
