#include "lun/paths.h"

#include <errno.h>

/* Enough for a controller to fail under a request after the other has come back. */
#define MOST_TRIES 8

enum verb {
    READ,
    WRITE,
    ATTEMPT_READ,
    ATTEMPT_WRITE,
    ZERO,
    FLUSH,
    EXTENT,
    READY,
};

struct call {
    enum verb verb;
    const struct block_piece *pieces;
    size_t count;
    struct block_extent *extent;
};

static int call_path(struct block_device *path, struct call call)
{
    switch (call.verb) {
    case READ:
        return block_readv(path, call.pieces, call.count);
    case WRITE:
        return block_writev(path, call.pieces, call.count);
    case ATTEMPT_READ:
    case ATTEMPT_WRITE:
        return block_attempt(path, call.pieces, call.verb == ATTEMPT_WRITE);
    case ZERO:
        return block_zero(path, call.pieces->offset, call.pieces->length);
    case FLUSH:
        return block_flush(path);
    case EXTENT:
        return block_extent(path, call.pieces->offset, call.pieces->length, call.extent);
    default:
        return block_ready(path);
    }
}

static int fail_over(struct block_device *device, struct call call)
{
    const struct multipath *multipath = (struct multipath *)device;
    enum side side = multipath->owner;
    for (int tries = 0; tries < MOST_TRIES; tries++, side = other_side(side)) {
        const int result = call_path(multipath->paths[side], call);
        if (result != -EHOSTDOWN)
            return result;
    }
    return -EIO;
}

static int multipath_read(struct block_device *device, const struct block_piece *pieces,
                          size_t count)
{
    return fail_over(device, (struct call){READ, pieces, count, NULL});
}

static int multipath_write(struct block_device *device, const struct block_piece *pieces,
                           size_t count)
{
    return fail_over(device, (struct call){WRITE, pieces, count, NULL});
}

static int multipath_attempt(struct block_device *device, const struct block_piece *piece,
                             bool writes)
{
    return fail_over(device, (struct call){writes ? ATTEMPT_WRITE : ATTEMPT_READ, piece, 1, NULL});
}

static int multipath_zero(struct block_device *device, uint64_t offset, uint64_t length)
{
    return fail_over(device,
                     (struct call){ZERO, &(struct block_piece){offset, length, NULL}, 1, NULL});
}

static int multipath_flush(struct block_device *device)
{
    return fail_over(device, (struct call){.verb = FLUSH});
}

static int multipath_extent(struct block_device *device, uint64_t offset, uint64_t length,
                            struct block_extent *extent)
{
    return fail_over(device,
                     (struct call){EXTENT, &(struct block_piece){offset, length, NULL}, 1, extent});
}

static int multipath_ready(struct block_device *device)
{
    return fail_over(device, (struct call){.verb = READY});
}

void multipath_init(struct multipath *multipath, struct cache_client *client, enum side owner)
{
    static const struct block_ops ops = {
        .read = multipath_read,
        .write = multipath_write,
        .zero = multipath_zero,
        .flush = multipath_flush,
        .extent = multipath_extent,
        .ready = multipath_ready,
        .attempt = multipath_attempt,
    };
    multipath->device.ops = &ops;
    for (enum side side = SIDE_A; side < SIDE_COUNT; side++)
        multipath->paths[side] = cache_client_port(client, side);
    multipath->device.size_bytes = multipath->paths[SIDE_A]->size_bytes;
    multipath->owner = owner;
}
