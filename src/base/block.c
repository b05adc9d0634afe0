#include "base/block.h"

#include <errno.h>
#include <glib.h>

static void assert_inside(const struct block_device *device, uint64_t offset, uint64_t length)
{
    const uint64_t size_bytes = device->size_bytes;
    g_assert(offset <= size_bytes && length <= size_bytes - offset);
}

static void assert_pieces(const struct block_device *device, const struct block_piece *pieces,
                          size_t count)
{
    uint64_t previous_end = 0;
    for (size_t i = 0; i < count; i++) {
        g_assert(pieces[i].length > 0 && pieces[i].offset >= previous_end);
        assert_inside(device, pieces[i].offset, pieces[i].length);
        previous_end = pieces[i].offset + pieces[i].length;
    }
}

static int checked(int result)
{
    g_assert(result <= 0);
    return result;
}

int block_readv(struct block_device *device, const struct block_piece *pieces, size_t count)
{
    assert_pieces(device, pieces, count);
    return count == 0 ? 0 : checked(device->ops->read(device, pieces, count));
}

int block_writev(struct block_device *device, const struct block_piece *pieces, size_t count)
{
    assert_pieces(device, pieces, count);
    return count == 0 ? 0 : checked(device->ops->write(device, pieces, count));
}

int block_write_back(struct block_device *device, const struct block_piece *pieces, size_t count)
{
    if (!device->ops->write_back)
        return block_writev(device, pieces, count);
    assert_pieces(device, pieces, count);
    return count == 0 ? 0 : checked(device->ops->write_back(device, pieces, count));
}

int block_write_aside(struct block_device *device, const struct block_piece *pieces, size_t count)
{
    assert_pieces(device, pieces, count);
    return count == 0 ? 0 : checked(device->ops->write_aside(device, pieces, count));
}

int block_read(struct block_device *device, void *buffer, uint64_t length, uint64_t offset)
{
    const struct block_piece piece = {offset, length, buffer};
    return block_readv(device, &piece, length > 0);
}

int block_write(struct block_device *device, const void *buffer, uint64_t length, uint64_t offset)
{
    const struct block_piece piece = {offset, length, (uint8_t *)buffer};
    return block_writev(device, &piece, length > 0);
}

int block_zero(struct block_device *device, uint64_t offset, uint64_t length)
{
    assert_inside(device, offset, length);
    return length == 0 ? 0 : checked(device->ops->zero(device, offset, length));
}

int block_lose(struct block_device *device, uint64_t offset, uint64_t length)
{
    assert_inside(device, offset, length);
    return length == 0 ? 0 : checked(device->ops->lose(device, offset, length));
}

int block_confirm_loss(struct block_device *device, const struct block_piece *sector)
{
    assert_inside(device, sector->offset, sector->length);
    return device->ops->confirm_loss ? device->ops->confirm_loss(device, sector) : -EOPNOTSUPP;
}

void block_hint(struct block_device *device, uint64_t offset, uint64_t length, enum block_hint hint)
{
    if (device->ops->hint)
        device->ops->hint(device, offset, length, hint);
}

uint32_t block_member_at(struct block_device *device, uint64_t offset)
{
    return device->ops->member_at(device, offset);
}

int block_flush(struct block_device *device)
{
    return checked(device->ops->flush(device));
}

int block_extent(struct block_device *device, uint64_t offset, uint64_t length,
                 struct block_extent *extent)
{
    g_assert(length > 0);
    assert_inside(device, offset, length);
    const int result = checked(device->ops->extent(device, offset, length, extent));
    g_assert(result < 0 || (extent->length > 0 && extent->length <= length));
    return result;
}

int block_ready(struct block_device *device)
{
    return checked(device->ops->ready(device));
}

int block_attempt(struct block_device *device, const struct block_piece *piece, bool writes)
{
    assert_pieces(device, piece, 1);
    return device->ops->attempt ? checked(device->ops->attempt(device, piece, writes)) : -EAGAIN;
}

bool block_is_lost(struct block_device *device, uint64_t offset)
{
    return device->ops->is_lost && device->ops->is_lost(device, offset);
}
