/* Between both caches and a store's group: counts the requests that reach each place. */
#include "pool/internal.h"

static struct store *store_behind(struct block_device *meter)
{
    return (struct store *)meter;
}

/* Moving a slice says nothing of how much it is wanted. */
static void count_requests(struct store *store, const struct block_piece *pieces, size_t count)
{
    const struct pool *pool = store->pool;
    const uint32_t moving = pool->relocation.slice;
    for (size_t i = 0; i < count; i++) {
        const uint64_t index = (pieces[i].offset - store->layout.data_offset) / pool->slice_bytes;
        if (pieces[i].offset >= store->layout.data_offset && index < store->layout.slices &&
            (moving == NO_SLICE ||
             (store->first_slice + index != pool->relocation.to &&
              store->first_slice + index + 1 != slice_at(pool, moving)->place)))
            atomic_fetch_add_explicit(&store->requests[index], 1, memory_order_relaxed);
    }
}

static int meter_read(struct block_device *meter, const struct block_piece *pieces, size_t count)
{
    count_requests(store_behind(meter), pieces, count);
    return block_readv(group_device(store_behind(meter)->group), pieces, count);
}

static int meter_write(struct block_device *meter, const struct block_piece *pieces, size_t count)
{
    count_requests(store_behind(meter), pieces, count);
    return block_writev(group_device(store_behind(meter)->group), pieces, count);
}

/* Metadata has to be readable even if the cache's copy is lost, so it is always journalled. */
static int meter_write_back(struct block_device *meter, const struct block_piece *pieces,
                            size_t count)
{
    struct store *store = store_behind(meter);
    struct block_device *group = group_device(store->group);
    size_t metadata = 0;
    while (metadata < count && pieces[metadata].offset < store->layout.data_offset)
        metadata++;
    count_requests(store, pieces, count);
    const int result = block_writev(group, pieces, metadata);
    return result < 0 ? result : block_write_back(group, pieces + metadata, count - metadata);
}

static int meter_write_aside(struct block_device *meter, const struct block_piece *pieces,
                             size_t count)
{
    const int result = block_write_aside(group_device(store_behind(meter)->group), pieces, count);
    if (result == 0)
        count_requests(store_behind(meter), pieces, count);
    return result;
}

static int meter_zero(struct block_device *meter, uint64_t offset, uint64_t length)
{
    return block_zero(group_device(store_behind(meter)->group), offset, length);
}

static int meter_lose(struct block_device *meter, uint64_t offset, uint64_t length)
{
    return block_lose(group_device(store_behind(meter)->group), offset, length);
}

static int meter_flush(struct block_device *meter)
{
    return block_flush(group_device(store_behind(meter)->group));
}

static int meter_ready(struct block_device *meter)
{
    return block_ready(group_device(store_behind(meter)->group));
}

static int meter_extent(struct block_device *meter, uint64_t offset, uint64_t length,
                        struct block_extent *extent)
{
    return block_extent(group_device(store_behind(meter)->group), offset, length, extent);
}

static uint32_t meter_member_at(struct block_device *device, uint64_t offset)
{
    return group_member_at(store_behind(device)->group, offset);
}

const struct block_ops meter_ops = {
    .read = meter_read,
    .write = meter_write,
    .zero = meter_zero,
    .flush = meter_flush,
    .extent = meter_extent,
    .ready = meter_ready,
    .write_back = meter_write_back,
    .write_aside = meter_write_aside,
    .lose = meter_lose,
    .member_at = meter_member_at,
};
