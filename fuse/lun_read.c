/* Reading a LUN: a hit at once, and misses on the group's workers, the small ones in batches. */
#include "fuse/mount.h"

#include "base/buffers.h"

#include <stdlib.h>

#define BATCH_READS 16U
#define SMALL_READ_BYTES (MAX_REQUEST_BYTES / BATCH_READS)

/* They take no memory for their data while they wait their turn. */
struct reads {
    struct deferred deferred;
    struct block_device *device;
    struct workers *workers;
    uint32_t count;
    struct read {
        struct block_piece piece;
        fuse_req_t request;
        struct visit visit;
    } all[BATCH_READS];
};

static _Thread_local struct reads *gathered;

static void reply_read(const struct read *read, int result)
{
    lun_reply(read->request, &read->visit, &read->piece, host_result(result));
}

static int compare_reads(const void *a, const void *b)
{
    const uint64_t left = ((const struct read *)a)->piece.offset;
    const uint64_t right = ((const struct read *)b)->piece.offset;
    return (left > right) - (left < right);
}

/* An error may be any one's, so after one each is tried by itself. */
static void read_apart(struct block_device *device, const struct read *reads, uint32_t count)
{
    struct block_piece pieces[BATCH_READS] = {0};
    for (uint32_t i = 0; i < count; i++)
        pieces[i] = reads[i].piece;
    const int result = block_readv(device, pieces, count);
    for (uint32_t i = 0; i < count; i++)
        reply_read(&reads[i],
                   result < 0 && count > 1 ? block_readv(device, &pieces[i], 1) : result);
}

static void run_reads(struct deferred *deferred)
{
    struct reads *reads = (struct reads *)deferred;
    g_auto(io_buffer) buffer = buffer_take(BUFFER_1M);
    qsort(reads->all, reads->count, sizeof *reads->all, compare_reads);
    uint32_t first = 0;
    uint64_t used = 0;
    for (uint32_t i = 0; i < reads->count; i++) {
        struct block_piece *piece = &reads->all[i].piece;
        if (!buffer.bytes) {
            reply_read(&reads->all[i], -ENOMEM);
            continue;
        }
        piece->buffer = buffer.bytes + used;
        used += round_up(piece->length, BLOCK_BYTES);
        /* The pieces of one call may not overlap. */
        if (i + 1 == reads->count ||
            reads->all[i + 1].piece.offset < piece->offset + piece->length) {
            read_apart(reads->device, reads->all + first, i + 1 - first);
            first = i + 1;
        }
    }
}

void lun_reads_send(void)
{
    struct reads *reads = g_steal_pointer(&gathered);
    if (reads)
        mount_defer(reads->workers, &reads->deferred, reads->all[0].request, run_reads);
}

static void gather(const struct open_lun *lun, struct read read)
{
    const bool small = read.piece.length <= SMALL_READ_BYTES;
    if (gathered && (gathered->device != lun->device || !small))
        lun_reads_send();
    if (!gathered && (gathered = g_try_malloc(sizeof *gathered)))
        *gathered = (struct reads){.device = lun->device, .workers = lun_readers(lun)};
    if (!gathered) {
        reply_read(&read, -ENOMEM);
        return;
    }
    gathered->all[gathered->count++] = read;
    if (gathered->count == BATCH_READS || !small)
        lun_reads_send();
}

void lun_read(const struct open_lun *lun, fuse_req_t request, uint64_t length, uint64_t offset)
{
    /* Aligned, since the kernel pins each page of a reply by itself. */
    _Alignas(BLOCK_BYTES) uint8_t small[SMALL_READ_BYTES];
    g_auto(io_buffer) large = {0};
    if (length > sizeof small && length <= MAX_REQUEST_BYTES)
        large = buffer_take(BUFFER_1M);
    const struct read read = {{offset, length, length > sizeof small ? large.bytes : small},
                              request,
                              visit_begin(lun, TRAFFIC_READ)};
    int result = read.piece.buffer ? 0 : -ENOMEM;
    if (result == 0 && length > 0)
        result = block_attempt(lun->device, &read.piece, false);
    if (result == -EAGAIN)
        gather(lun, (struct read){{offset, length, NULL}, request, read.visit});
    else
        reply_read(&read, result);
}
