#include "lun/classic.h"

#include <errno.h>

#define PIECES_PER_CALL 512

struct classic_lun {
    struct block_device device;
    struct block_device *backing;
    atomic_bool offline;
    _Atomic(GArray *) extents;
    GPtrArray *all_extents; /* I/O takes no lock, so earlier lists are kept for it */
};

static struct classic_lun *lun_of(struct block_device *device)
{
    return (struct classic_lun *)device;
}

/* Where the LUN's bytes from `offset` to the end of their extent are, at most `length` of them. */
static struct range translate(struct classic_lun *lun, uint64_t offset, uint64_t length)
{
    const GArray *extents = lun->extents;
    guint index = 0;
    for (; offset >= range_length(range_at(extents, index)); index++)
        offset -= range_length(range_at(extents, index));
    const struct range extent = range_at(extents, index);
    return (struct range){extent.start + offset, MIN(extent.start + offset + length, extent.end)};
}

static int transfer(struct classic_lun *lun, const struct block_piece *pieces, size_t count,
                    int (*call)(struct block_device *, const struct block_piece *, size_t))
{
    struct block_piece batch[PIECES_PER_CALL];
    size_t batched = 0;
    if (lun->offline)
        return -EIO;
    for (size_t i = 0; i < count; i++) {
        for (uint64_t done = 0; done < pieces[i].length;) {
            const struct range part =
                translate(lun, pieces[i].offset + done, pieces[i].length - done);
            if (batched == PIECES_PER_CALL ||
                (batched > 0 && part.start < batch[batched - 1].offset)) {
                const int result = call(lun->backing, batch, batched);
                if (result < 0)
                    return result;
                batched = 0;
            }
            batch[batched++] =
                (struct block_piece){part.start, range_length(part), pieces[i].buffer + done};
            done += range_length(part);
        }
    }
    return call(lun->backing, batch, batched);
}

static int classic_read(struct block_device *device, const struct block_piece *pieces, size_t count)
{
    return transfer(lun_of(device), pieces, count, block_readv);
}

static int classic_write(struct block_device *device, const struct block_piece *pieces,
                         size_t count)
{
    return transfer(lun_of(device), pieces, count, block_writev);
}

static int classic_write_back(struct block_device *device, const struct block_piece *pieces,
                              size_t count)
{
    return transfer(lun_of(device), pieces, count, block_write_back);
}

static int classic_write_aside(struct block_device *device, const struct block_piece *pieces,
                               size_t count)
{
    return transfer(lun_of(device), pieces, count, block_write_aside);
}

static int act_on(struct classic_lun *lun, uint64_t offset, uint64_t length,
                  int (*call)(struct block_device *, uint64_t, uint64_t))
{
    int result = lun->offline ? -EIO : 0;
    for (uint64_t done = 0; done < length && result == 0;) {
        const struct range part = translate(lun, offset + done, length - done);
        result = call(lun->backing, part.start, range_length(part));
        done += range_length(part);
    }
    return result;
}

static int classic_zero(struct block_device *device, uint64_t offset, uint64_t length)
{
    return act_on(lun_of(device), offset, length, block_zero);
}

static int classic_lose(struct block_device *device, uint64_t offset, uint64_t length)
{
    return act_on(lun_of(device), offset, length, block_lose);
}

static int classic_flush(struct block_device *device)
{
    return lun_of(device)->offline ? -EIO : block_flush(lun_of(device)->backing);
}

static int classic_ready(struct block_device *device)
{
    return lun_of(device)->offline ? -EIO : block_ready(lun_of(device)->backing);
}

static int classic_extent(struct block_device *device, uint64_t offset, uint64_t length,
                          struct block_extent *extent)
{
    const struct range part = translate(lun_of(device), offset, length);
    return lun_of(device)->offline
               ? -EIO
               : block_extent(lun_of(device)->backing, part.start, range_length(part), extent);
}

static bool classic_is_lost(struct block_device *device, uint64_t offset)
{
    return block_is_lost(lun_of(device)->backing, translate(lun_of(device), offset, 1).start);
}

static uint32_t classic_member_at(struct block_device *device, uint64_t offset)
{
    return block_member_at(lun_of(device)->backing, translate(lun_of(device), offset, 1).start);
}

static const struct block_ops classic_ops = {
    .read = classic_read,
    .write = classic_write,
    .zero = classic_zero,
    .flush = classic_flush,
    .extent = classic_extent,
    .ready = classic_ready,
    .write_back = classic_write_back,
    .write_aside = classic_write_aside,
    .lose = classic_lose,
    .is_lost = classic_is_lost,
    .member_at = classic_member_at,
};

struct classic_lun *classic_lun_new(struct block_device *backing, GArray *extents,
                                    uint64_t size_bytes)
{
    struct classic_lun *lun = g_new0(struct classic_lun, 1);
    lun->device.ops = &classic_ops;
    lun->backing = backing;
    lun->all_extents = g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    classic_lun_grow(lun, extents, size_bytes);
    return lun;
}

void classic_lun_free(struct classic_lun *lun)
{
    g_ptr_array_unref(lun->all_extents);
    g_free(lun);
}

struct block_device *classic_lun_device(struct classic_lun *lun)
{
    return &lun->device;
}

void classic_lun_grow(struct classic_lun *lun, GArray *extents, uint64_t size_bytes)
{
    g_ptr_array_add(lun->all_extents, g_array_ref(extents));
    lun->extents = extents;
    lun->device.size_bytes = size_bytes;
}

void classic_lun_set_offline(struct classic_lun *lun, bool offline)
{
    lun->offline = offline;
}

uint64_t classic_lun_backing_offset(struct classic_lun *lun, uint64_t offset)
{
    return translate(lun, offset, 1).start;
}

GArray *classic_lun_ranges_in(struct classic_lun *lun, const GArray *backing_ranges)
{
    GArray *found = range_set_new();
    const uint64_t size_bytes = lun->device.size_bytes;
    const GArray *extents = lun->extents;
    uint64_t base = 0;
    for (guint i = 0; i < extents->len; i++) {
        const struct range extent = range_at(extents, i);
        for (guint j = 0; j < backing_ranges->len; j++) {
            const uint64_t start = MAX(range_at(backing_ranges, j).start, extent.start);
            const uint64_t end = MIN(range_at(backing_ranges, j).end, extent.end);
            if (start < end)
                range_set_add(found, (struct range){base + start - extent.start,
                                                    MIN(base + end - extent.start, size_bytes)});
        }
        base += range_length(extent);
    }
    return found;
}
