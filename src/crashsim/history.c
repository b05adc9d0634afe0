#include "crashsim/history.h"

#define AREA_BLOCKS 64U
#define AREA_BYTES (AREA_BLOCKS * BLOCK_BYTES)

/* Some 6 MiB of memory, which tell about 32G of a device. */
#define MOST_AREAS (128U * 1024)

struct area {
    uint64_t index;
    uint64_t blocks;
};

void history_init(struct history *history, struct host *host, uint64_t id)
{
    scratch_init(&history->data, host, id, "data");
    step_log_init(&history->steps, host, id, "steps");
    step_log_init(&history->originals, host, id, "originals");
    mutex_init(&history->mutex, RANK_RECORDER);
    history->saved = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

void history_close(struct history *history)
{
    scratch_close(&history->data);
    step_log_close(&history->steps);
    step_log_close(&history->originals);
    g_hash_table_unref(history->saved);
}

struct range history_blocks(struct range bytes)
{
    return range_round_out(bytes, BLOCK_BYTES);
}

static uint64_t block_bit(uint64_t offset)
{
    return UINT64_C(1) << (offset / BLOCK_BYTES % AREA_BLOCKS);
}

static struct area *area_at(const struct history *history, uint64_t offset)
{
    const uint64_t index = offset / AREA_BYTES;
    return g_hash_table_lookup(history->saved, &index);
}

/* Where the blocks at the start of `bytes` cease to be known as saved, or as not. */
static uint64_t skip_blocks(struct history *history, struct range bytes, bool saved)
{
    LOCK_SCOPE(&history->mutex);
    for (; bytes.start < bytes.end; bytes.start += BLOCK_BYTES) {
        const struct area *area = area_at(history, bytes.start);
        if ((area && (area->blocks & block_bit(bytes.start))) != saved)
            break;
    }
    return MIN(bytes.start, bytes.end);
}

static void note_saved(struct history *history, struct range bytes)
{
    LOCK_SCOPE(&history->mutex);
    if (g_hash_table_size(history->saved) >= MOST_AREAS)
        g_hash_table_remove_all(history->saved);
    for (; bytes.start < bytes.end; bytes.start += BLOCK_BYTES) {
        struct area *area = area_at(history, bytes.start);
        if (!area) {
            area = g_new0(struct area, 1);
            area->index = bytes.start / AREA_BYTES;
            g_hash_table_add(history->saved, area);
        }
        area->blocks |= block_bit(bytes.start);
    }
}

int history_add_step(struct history *history, struct step step, const void *bytes)
{
    step.stretch.place = PLACE_ZEROS;
    const int result = !bytes
                           ? 0
                           : scratch_append(&history->data, bytes, range_length(step.stretch.bytes),
                                            &step.stretch.place);
    return result < 0 ? result : step_log_append(&history->steps, step);
}

int history_save_originals(struct history *history, struct alteration change, int *failure)
{
    struct range left = history_blocks(change.bytes);
    const uint64_t size_bytes = change.device->size_bytes;
    left.end = MIN(left.end, size_bytes);
    *failure = 0;
    change.bytes = left;
    if (range_length(left) > LONGEST_WRITE_BYTES)
        return originals_save(&history->data, &history->originals, change, failure);
    while ((left.start = skip_blocks(history, left, true)) < left.end) {
        change.bytes = (struct range){left.start, skip_blocks(history, left, false)};
        const int result = originals_save(&history->data, &history->originals, change, failure);
        if (result < 0 || *failure < 0)
            return result;
        /* A block that the device ends in has more to save if the device grows. */
        left.start = change.bytes.end;
        note_saved(history,
                   (struct range){change.bytes.start, left.start - left.start % BLOCK_BYTES});
    }
    return 0;
}
