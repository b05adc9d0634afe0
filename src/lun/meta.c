#include "lun/meta.h"

#include <errno.h>

struct meta_port {
    struct relay relay;
    struct meta_lun *meta;
    struct block_device *parts[MAX_PARTS];
};

struct meta_lun {
    struct meta_port ports[MAX_CONTROLLERS];
    struct shape shape;
    _Atomic uint64_t cursor;
};

static int transfer(const struct meta_port *port, struct region region, enum call_verb verb,
                    struct block_piece piece)
{
    int result = 0;
    for (uint64_t done = 0, length; done < piece.length && result == 0; done += length) {
        const uint32_t part = region_part(region, piece.offset + done, &length);
        length = MIN(length, piece.length - done);
        const struct block_piece share = {region_place(region, part, piece.offset + done), length,
                                          piece.buffer + done};
        result = block_call(port->parts[part], (struct block_call){verb, &share, 1, NULL});
    }
    return result;
}

static int zero(const struct meta_port *port, struct region region, struct range bytes)
{
    int result = 0;
    for (uint32_t i = region.first_part; i < region.first_part + region.width && result == 0; i++) {
        const uint64_t start = region_place(region, i, bytes.start);
        result = block_zero(port->parts[i], start, region_place(region, i, bytes.end) - start);
    }
    return result;
}

/* It goes as far as every part is as the first byte is. */
static int find_extent(const struct meta_port *port, struct region region, struct range bytes,
                       struct block_extent *extent)
{
    uint64_t length;
    const uint32_t first = region_part(region, bytes.start, &length) - region.first_part;
    for (uint32_t i = 0; i < region.width; i++) {
        const uint32_t part = region.first_part + (first + i) % region.width;
        const uint64_t start = region_place(region, part, bytes.start);
        const uint64_t end = region_place(region, part, bytes.end);
        struct block_extent found;
        if (start >= end)
            continue;
        const int result = block_extent(port->parts[part], start, end - start, &found);
        if (result < 0)
            return result;
        if (i == 0)
            extent->written = found.written;
        const uint64_t same = found.written == extent->written ? found.length : 0;
        bytes.end = MIN(bytes.end, region_offset(region, part, start + same));
    }
    extent->length = range_length(bytes);
    return 0;
}

static int take_piece(const struct meta_port *port, const struct shape *shape,
                      struct block_call call, struct block_piece piece)
{
    int result = 0;
    for (uint64_t done = 0, length; done < piece.length && result == 0; done += length) {
        const uint64_t offset = piece.offset + done;
        const struct region region = shape_region(shape, offset);
        (void)region_part(region, offset, &length);
        if (length < piece.length &&
            (call.verb == CALL_ATTEMPT_READ || call.verb == CALL_ATTEMPT_WRITE))
            return -EAGAIN;
        length = MIN(piece.length - done, region.end - offset);
        const struct range bytes = {offset, offset + length};
        if (call.verb == CALL_EXTENT)
            return find_extent(port, region, bytes, call.extent);
        if (call.verb == CALL_IS_LOST) {
            const uint32_t part = region_part(region, offset, &length);
            return block_is_lost(port->parts[part], region_place(region, part, offset));
        }
        result = call.verb == CALL_ZERO
                     ? zero(port, region, bytes)
                     : transfer(port, region, call.verb,
                                (struct block_piece){offset, length, piece.buffer + done});
    }
    return result;
}

/* It is offline as a whole if any part is. */
static int take_call(struct relay *relay, struct block_call call)
{
    const struct meta_port *port = (struct meta_port *)relay;
    struct shape shape = port->meta->shape;
    shape.cursor = port->meta->cursor;
    int result = 0;
    for (uint32_t i = 0; i < shape.count && result == 0; i++)
        result = (call.verb == CALL_FLUSH ? block_flush : block_ready)(port->parts[i]);
    for (size_t i = 0; i < call.count && result == 0; i++)
        result = take_piece(port, &shape, call, call.pieces[i]);
    return result;
}

struct meta_lun *meta_lun_new(const struct shape *shape, const struct paths *parts)
{
    struct meta_lun *meta = g_new0(struct meta_lun, 1);
    meta->shape = *shape;
    meta->cursor = shape->cursor;
    for (enum controller controller = CONTROLLER_A; controller < MAX_CONTROLLERS; controller++) {
        relay_init(&meta->ports[controller].relay, take_call, shape_size(shape, shape->count));
        meta->ports[controller].meta = meta;
        for (uint32_t i = 0; i < shape->count; i++)
            meta->ports[controller].parts[i] = parts[i].controllers[controller];
    }
    return meta;
}

void meta_lun_free(struct meta_lun *meta)
{
    g_free(meta);
}

struct paths meta_lun_paths(struct meta_lun *meta)
{
    struct paths paths;
    for (enum controller controller = CONTROLLER_A; controller < MAX_CONTROLLERS; controller++)
        paths.controllers[controller] = &meta->ports[controller].relay.device;
    return paths;
}

void meta_lun_set_cursor(struct meta_lun *meta, uint64_t cursor)
{
    meta->cursor = cursor;
}
