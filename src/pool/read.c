/* Reading a pool LUN. */
#include "pool/internal.h"

#include "base/buffers.h"

#include <string.h>

#define MOST_LOOK_UPS 4096

struct reading {
    struct pool_lun *lun;
    enum verb verb;
    struct block_piece plain[MAX_POOL_PIECES];
    size_t count;
};

static int read_plain(struct reading *reading)
{
    const size_t count = reading->count;
    reading->count = 0;
    return pool_io(reading->lun->pool, reading->lun->owner, reading->verb, reading->plain, count);
}

static int read_image(struct pool_lun *lun, struct extent extent, struct block_piece part)
{
    g_auto(io_buffer) buffer = buffer_take(BUFFER_1M);
    struct image image = {buffer.bytes, 0};
    const int result =
        buffer.bytes ? image_load(lun, extent, &image, buffer.bytes + IMAGE_BYTES) : -ENOMEM;
    if (result < 0 || (image.lost & sectors_touching(piece_bytes(&part))) != 0)
        return result < 0 ? result : -EIO;
    memcpy(part.buffer, image.bytes + part.offset, part.length);
    return 0;
}

static int read_piece(struct reading *reading, const struct block_piece *piece)
{
    const struct range chunks = chunks_of(piece_bytes(piece));
    int result = 0;
    for (uint64_t chunk = chunks.start; chunk < chunks.end && result == 0; chunk++) {
        const struct range bytes = part_in_chunk(piece_bytes(piece), chunk);
        struct block_piece part = {bytes.start % CHUNK_BYTES, range_length(bytes),
                                   piece->buffer + (bytes.start - piece->offset)};
        struct mapping mapping;
        if ((result = map_look_up(reading->lun, chunk, reading->verb, &mapping)) < 0)
            break;
        if (mapping.extent.kind == EXTENT_NONE) {
            memset(part.buffer, 0, part.length);
        } else if (mapping.extent.kind != EXTENT_PLAIN) {
            result =
                reading->verb == READ ? read_image(reading->lun, mapping.extent, part) : -EAGAIN;
        } else {
            part.offset += mapping.extent.start * GRANULE_BYTES;
            reading->plain[reading->count++] = part;
            result = reading->count == MAX_POOL_PIECES ? read_plain(reading) : 0;
        }
    }
    return result;
}

int mapped_read(struct pool_lun *lun, const struct block_piece *pieces, size_t count,
                enum verb verb)
{
    const struct range chunks =
        chunks_of((struct range){pieces[0].offset, piece_bytes(&pieces[count - 1]).end});
    struct range_hold hold = {.ranges = &chunks, .count = 1};
    struct reading reading;
    reading.lun = lun;
    reading.verb = verb;
    reading.count = 0;
    if (verb == READ)
        range_lock_acquire(&lun->lock, &hold);
    else if (!range_lock_try(&lun->lock, &hold))
        return -EAGAIN;
    int result = 0;
    for (size_t i = 0; i < count && result == 0; i++)
        result = read_piece(&reading, &pieces[i]);
    if (result == 0)
        result = read_plain(&reading);
    range_lock_release(&lun->lock, &hold);
    for (size_t i = 0; i < count && result == -EIO && verb == READ; i++)
        (void)lun_review_losses(lun, piece_bytes(&pieces[i]));
    return result;
}

int mapped_extent(struct pool_lun *lun, struct range bytes, struct block_extent *extent)
{
    const struct range chunks = chunks_of(bytes);
    uint64_t chunk = chunks.start;
    for (int i = 0; i < MOST_LOOK_UPS && chunk < chunks.end; i++) {
        struct mapping mapping;
        const int result = map_look_up(lun, chunk, READ, &mapping);
        if (result < 0)
            return result;
        if (i > 0 && extent->written != (mapping.extent.kind != EXTENT_NONE))
            break;
        extent->written = mapping.extent.kind != EXTENT_NONE;
        chunk += MIN(mapping.chunks, chunks.end - chunk);
    }
    extent->length = MIN(chunk * CHUNK_BYTES, bytes.end) - bytes.start;
    return 0;
}
