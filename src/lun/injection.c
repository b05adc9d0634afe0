#include "lun/injection.h"

#include "base/buffers.h"
#include "base/checksum.h"
#include "lun/path_faults.h"

#include <errno.h>

static struct range bytes_of(const struct lun_io *io)
{
    return (struct range){io->piece.offset, io->piece.offset + io->piece.length};
}

static GArray *meet_in_writing(struct lun_waiter *waiter, enum fault_kind kind)
{
    struct fault_effect effect = {0};
    const struct fault_request request = {.ops = bit(OP_WRITE), .bytes = bytes_of(&waiter->io)};
    faults_meet(waiter->io.faults, bit(kind), request, &effect);
    waiter->waiter.delay_ms = MAX(waiter->waiter.delay_ms, effect.delay_ms);
    return effect.bytes;
}

/* A LUN that is offline answers for itself. */
static void meet(struct waiter *common, bool may_wait)
{
    struct lun_waiter *waiter = (struct lun_waiter *)common;
    struct lun_io *io = &waiter->io;
    const uint32_t ops = bit(io->op) | (io->synchronous ? bit(OP_FLUSH) : 0);
    if (block_ready(io->device) != 0)
        return;
    const struct fault_request request = {.ops = ops, .bytes = bytes_of(io)};
    if (faults_can_hit_paths(io->faults))
        meet_path_faults(waiter, request, may_wait);
    if (common->error != 0)
        return;
    const uint64_t path_stall = common->stall;
    waiter_meet(common, request, may_wait && path_stall == 0);
    common->stall = MAX(common->stall, path_stall);
    if (common->error != 0 || io->op != OP_WRITE)
        return;
    io->lost = meet_in_writing(waiter, FAULT_LOST_WRITE);
    io->misdirected = meet_in_writing(waiter, FAULT_MISDIRECT);
}

void lun_io_forget_faults(struct lun_io *io)
{
    g_clear_pointer(&io->lost, g_array_unref);
    g_clear_pointer(&io->misdirected, g_array_unref);
}

static void spare(struct waiter *waiter)
{
    lun_io_forget_faults(&((struct lun_waiter *)waiter)->io);
}

void lun_waiter_init(struct lun_waiter *waiter, struct faults *faults)
{
    waiter->waiter.faults = waiter->io.faults = faults;
    waiter->waiter.meet = meet;
    waiter->waiter.spare = spare;
}

/* Puts `part` of the order `shift` further on, going round at the end of the LUN. */
static int put(struct lun_io *io, struct range part, uint64_t shift)
{
    const uint64_t size_bytes = io->device->size_bytes;
    int result = 0;
    while (part.start < part.end && result == 0) {
        const uint64_t offset = (part.start + shift) % size_bytes;
        const uint64_t length = MIN(range_length(part), size_bytes - offset);
        const uint64_t end = offset + length;
        const struct range sectors = {round_up(offset, SECTOR_BYTES), end - end % SECTOR_BYTES};
        result = io->piece.buffer
                     ? block_write(io->device, io->piece.buffer + (part.start - io->piece.offset),
                                   length, offset)
                     : block_zero(io->device, offset, length);
        if (result == 0 && io->faults && sectors.start < sectors.end)
            io->healed_media |= faults_rewritten(io->faults, sectors);
        part.start += length;
    }
    return result;
}

static int write_parts(struct lun_io *io)
{
    const uint64_t half_bytes = round_up(io->device->size_bytes / 2, SECTOR_BYTES);
    g_autoptr(GArray) proper = range_set_new();
    range_set_add(proper, bytes_of(io));
    if (io->lost)
        range_set_subtract(proper, io->lost);
    if (io->lost && io->misdirected)
        range_set_subtract(io->misdirected, io->lost);
    if (io->misdirected)
        range_set_subtract(proper, io->misdirected);
    int result = 0;
    for (guint i = 0; i < proper->len && result == 0; i++)
        result = put(io, range_at(proper, i), 0);
    for (guint i = 0; io->misdirected && i < io->misdirected->len && result == 0; i++)
        result = put(io, range_at(io->misdirected, i), MIN(MISDIRECTED_BYTES, half_bytes));
    return result;
}

static int carry_out(struct lun_io *io)
{
    if (io->op == OP_READ)
        return block_readv(io->device, &io->piece, 1);
    const int result = io->op == OP_WRITE ? write_parts(io) : 0;
    return result == 0 && (io->op == OP_FLUSH || io->synchronous) ? block_flush(io->device)
                                                                  : result;
}

int lun_io_carry_out(struct lun_io *io)
{
    const int result = carry_out(io);
    if (result != -EHOSTDOWN || !io->any_path)
        return result;
    io->device = io->any_path;
    return carry_out(io);
}

/* The first sector in `bytes` that is not all zeros, or their end. */
static int find_data(struct block_device *device, struct range bytes, uint8_t *buffer,
                     uint64_t *found)
{
    for (*found = bytes.start; *found < bytes.end;) {
        struct block_extent extent;
        int result = block_extent(device, *found, bytes.end - *found, &extent);
        if (result < 0)
            return result;
        const uint64_t start = *found;
        const uint64_t length =
            round_up(extent.written ? MIN(extent.length, MIB) : extent.length, SECTOR_BYTES);
        if (extent.written && (result = block_read(device, buffer, length, start)) < 0)
            return result;
        for (; extent.written && *found < start + length; *found += SECTOR_BYTES) {
            if (!is_all_zero(buffer + (*found - start), SECTOR_BYTES))
                return 0;
        }
        *found = start + length;
    }
    return 0;
}

static int choose_victim(struct block_device *device, struct fault_spec *spec, uint8_t *buffer)
{
    const uint64_t size_bytes = device->size_bytes;
    uint64_t first;
    uint64_t found;
    int result = find_data(device, (struct range){0, size_bytes}, buffer, &first);
    if (result < 0 || first == size_bytes)
        return result < 0 ? result : -ENODATA;
    /* There may be none beyond the place that is drawn. The next is then drawn before it. */
    for (uint64_t end = size_bytes;;) {
        const uint64_t start =
            first + mix64(spec->seed + end) % divide_up(end - first, SECTOR_BYTES) * SECTOR_BYTES;
        if ((result = find_data(device, (struct range){start, end}, buffer, &found)) < 0)
            return result;
        if (found < end || start == first)
            break;
        end = start;
    }
    found = MIN(found, size_bytes - SECTOR_BYTES);
    spec->bytes = (struct range){found, found + SECTOR_BYTES};
    return 0;
}

int corrupt_device(struct block_device *device, struct fault_spec *spec, uint64_t *flipped)
{
    g_auto(io_buffer) buffer = buffer_take(BUFFER_1M);
    int result = buffer.bytes ? 0 : -ENOMEM;
    *flipped = 0;
    if (result == 0 && spec->bytes.end == UINT64_MAX)
        result = choose_victim(device, spec, buffer.bytes);
    /* Only that byte is written back: the rest may be unflushed, or being written. */
    for (uint64_t at = spec->bytes.start;
         at < spec->bytes.end && *flipped < spec->count && result == 0; at += SECTOR_BYTES) {
        uint8_t byte;
        if (!fault_draws(spec, at / SECTOR_BYTES) ||
            (result = block_read(device, &byte, 1, at)) < 0)
            continue;
        byte ^= (uint8_t)bit(spec->seed % 8);
        result = block_write(device, &byte, 1, at);
        *flipped += result == 0;
    }
    return result < 0 ? result : block_flush(device);
}
