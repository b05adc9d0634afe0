#include "crashsim/originals.h"

#include "base/buffers.h"
#include "base/checksum.h"

#include <errno.h>

/* Lost sectors are healed by a write, so they must not keep it from happening. */
static int copy_originals(struct scratch_file *data, struct step_log *list,
                          struct alteration change, int *failure)
{
    g_auto(io_buffer) buffer = buffer_take(BUFFER_1M);
    uint64_t most = buffer_bytes(BUFFER_1M);
    if (!buffer.bytes)
        return -ENOMEM;
    for (uint64_t at = change.bytes.start; at < change.bytes.end && *failure == 0;) {
        const struct block_piece piece = {at, MIN(most, change.bytes.end - at), buffer.bytes};
        const int result = change.waits ? block_readv(change.device, &piece, 1)
                                        : block_attempt(change.device, &piece, false);
        if (result < 0 && (result != -EIO || block_ready(change.device) < 0))
            return result;
        if (result < 0 && !change.waits)
            return -EAGAIN;
        if (result < 0 && piece.length > SECTOR_BYTES) {
            most = round_up(piece.length / 2, SECTOR_BYTES);
            continue;
        }
        if (result < 0 && !block_is_lost(change.device, at))
            return result;
        struct step original = {
            .stretch = {{at, at + piece.length}, result < 0 ? PLACE_UNREADABLE : PLACE_ZEROS}};
        if (result == 0 && !is_all_zero(piece.buffer, piece.length))
            *failure = scratch_append(data, piece.buffer, piece.length, &original.stretch.place);
        if (*failure == 0)
            *failure = step_log_append(list, original);
        most = result < 0 ? most : MIN(2 * most, buffer_bytes(BUFFER_1M));
        at += piece.length;
    }
    return 0;
}

static int copy_written(struct scratch_file *data, struct step_log *list, struct alteration change,
                        int *failure)
{
    const uint64_t end = change.bytes.end;
    int result = 0;
    change.waits = true;
    for (uint64_t at = change.bytes.start; at < end && result == 0 && *failure == 0;) {
        struct block_extent extent;
        if ((result = block_extent(change.device, at, end - at, &extent)) < 0)
            break;
        change.bytes = (struct range){at, at + extent.length};
        if (extent.written)
            result = copy_originals(data, list, change, failure);
        else
            *failure = step_log_append(list, (struct step){.stretch = {change.bytes, PLACE_ZEROS}});
        at = change.bytes.end;
    }
    return result;
}

int originals_save(struct scratch_file *data, struct step_log *list, struct alteration change,
                   int *failure)
{
    *failure = 0;
    return (range_length(change.bytes) > LONGEST_WRITE_BYTES ? copy_written : copy_originals)(
        data, list, change, failure);
}
