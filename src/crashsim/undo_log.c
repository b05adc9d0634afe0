#include "crashsim/undo_log.h"

#include "base/buffers.h"
#include "base/checksum.h"

#include <errno.h>

/* Every write is torn into sectors, and a long discard into this many pieces. */
#define MOST_SHREDS 2048U

/*
 * An attempt may be repeated by a worker, which saves the originals again. That is wasted on a
 * large write, since the cache often holds those back.
 */
#define LONGEST_ATTEMPT_BYTES (64 * KIB)

void undo_log_init(struct undo_log *log, struct host *host)
{
    scratch_init(&log->data, host, 0, NULL);
    step_log_init(&log->steps, host, 0, NULL);
}

void undo_log_close(struct undo_log *log)
{
    scratch_close(&log->data);
    step_log_close(&log->steps);
}

void undo_log_rewind(struct undo_log *log)
{
    scratch_rewind(&log->data);
    step_log_rewind(&log->steps);
}

int undo_log_prepare(struct undo_log *log, struct alteration change, int *failure)
{
    *failure = 0;
    if (!change.waits && range_length(change.bytes) > LONGEST_ATTEMPT_BYTES)
        return -EAGAIN;
    change.bytes = range_round_out(change.bytes, SECTOR_BYTES);
    return originals_save(&log->data, &log->steps, change, failure);
}

/* A safe change matters only as what overrides the originals of earlier ones. */
int undo_log_add(struct undo_log *log, struct step step)
{
    step.stretch.place = PLACE_DEVICE;
    return log->steps.count == 0 ? 0 : step_log_append(&log->steps, step);
}

/* One pass over the log, for as much of the device as fits in memory. */
struct window {
    struct power_cut cut;
    uint32_t most_stretches;
    struct range bytes;
    stretch_map *map; /* what has to be put back */
    struct cut_result cut_result;
};

static void narrow(struct window *window)
{
    if ((uint32_t)g_tree_nnodes(window->map) > window->most_stretches)
        window->bytes.end = stretch_map_shed(window->map, window->most_stretches * 3 / 4);
}

static void keep(struct window *window, struct range bytes)
{
    stretch_map_remove(window->map, bytes);
    narrow(window);
}

static int take_step(void *context, const struct step *step)
{
    struct window *window = context;
    struct cut_result *counts = &window->cut_result;
    if (step->stretch.place != PLACE_DEVICE) {
        stretch_map_fill(window->map, stretch_clip(step->stretch, window->bytes));
        narrow(window);
        return 0;
    }
    if (!step_is_loose(step)) {
        keep(window, step->stretch.bytes);
        return 0;
    }
    const struct range bytes = step->stretch.bytes;
    const uint64_t shred_bytes =
        round_up(divide_up(range_length(bytes), MOST_SHREDS), SECTOR_BYTES);
    uint64_t draw = mix64(mix64(~window->cut.seed) + counts->kept + counts->lost + counts->torn);
    uint64_t kept_bytes = 0;
    for (uint64_t at = bytes.start, end; at < bytes.end; at = end) {
        end = window->cut.tears ? MIN(round_up(at + 1, shred_bytes), bytes.end) : bytes.end;
        if (window->cut.keeping == KEEPS_RANDOM ? mix64(++draw) % 2 == 0
                                                : window->cut.keeping == KEEPS_NONE)
            continue;
        keep(window, (struct range){at, end});
        kept_bytes += end - at;
    }
    counts->lost += kept_bytes == 0;
    counts->kept += kept_bytes == range_length(bytes);
    counts->torn += kept_bytes > 0 && kept_bytes < range_length(bytes);
    return 0;
}

static int store(struct block_device *device, const uint8_t *data, struct range bytes)
{
    return data ? block_write(device, data, range_length(bytes), bytes.start)
                : block_zero(device, bytes.start, range_length(bytes));
}

/* Part of a sector cannot be put back once the array has lost the rest, so that stays lost. */
static int put_back(struct block_device *device, const uint8_t *data, struct range bytes)
{
    const int result = store(device, data, bytes);
    if (result != -EIO || block_ready(device) < 0)
        return result;
    const struct range sectors = range_round_out(bytes, SECTOR_BYTES);
    struct range rest = bytes;
    if (bytes.start != sectors.start && block_is_lost(device, sectors.start))
        rest.start = sectors.start + SECTOR_BYTES;
    if (bytes.end != sectors.end && block_is_lost(device, sectors.end - SECTOR_BYTES))
        rest.end = sectors.end - SECTOR_BYTES;
    if (rest.start >= rest.end)
        return 0;
    return range_length(rest) == range_length(bytes)
               ? result
               : store(device, data ? data + (rest.start - bytes.start) : NULL, rest);
}

/* Neighbours go as one write. What could not be read before stays as it has been written. */
static int apply(const struct window *window, struct scratch_file *data,
                 struct block_device *device)
{
    g_auto(io_buffer) buffer = buffer_take(BUFFER_1M);
    const uint64_t room = buffer_bytes(BUFFER_1M);
    struct range left = window->bytes;
    struct range gathered = {0, 0};
    int result = buffer.bytes ? 0 : -ENOMEM;
    for (struct stretch next; result == 0 && stretch_map_find(window->map, left, &next);
         left.start = next.bytes.end) {
        if (!stretch_is_stored(next)) {
            if (next.place == PLACE_ZEROS)
                result = put_back(device, NULL, next.bytes);
            continue;
        }
        if (next.bytes.start != gathered.end || range_length(gathered) == room) {
            result = put_back(device, buffer.bytes, gathered);
            gathered = (struct range){next.bytes.start, next.bytes.start};
        }
        next = stretch_clip(next, (struct range){0, gathered.start + room});
        if (result == 0)
            result = scratch_read(data, buffer.bytes + range_length(gathered),
                                  range_length(next.bytes), next.place);
        gathered.end = next.bytes.end;
    }
    return result < 0 ? result : put_back(device, buffer.bytes, gathered);
}

int undo_log_apply_cut(struct undo_log *log, struct block_device *device, struct power_cut cut,
                       uint32_t most_stretches, struct cut_result *cut_result)
{
    const uint64_t size_bytes = device->size_bytes;
    const bool changes = cut.keeping != KEEPS_ALL;
    int result = 0;
    for (uint64_t start = 0; start < size_bytes && result == 0;) {
        g_autoptr(stretch_map) map = stretch_map_new();
        struct window window = {
            cut, most_stretches, {start, changes ? size_bytes : start}, map, {0}};
        result =
            step_log_play(&log->steps, (struct range){0, log->steps.count}, take_step, &window);
        if (result == 0)
            result = apply(&window, &log->data, device);
        *cut_result = window.cut_result;
        start = changes ? window.bytes.end : size_bytes;
    }
    return result < 0 ? result : block_flush(device);
}
