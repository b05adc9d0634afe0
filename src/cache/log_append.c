/* Adding records to the log, each with its note and with the filler that follows it. */
#include "cache/log_internal.h"

#include "base/codec.h"

#define FILLER_MAGIC "LUNBOXNO"

#define FIRST_LAP_STRIDE_BYTES (128 * KIB)
#define FLOOD_STRIDE_BYTES (32 * KIB)

/*
 * A write to the index would add a tenth to the cost of a small write, or of its sync. So after
 * this many in a row, which is a *flood*, each carries its own note, and the index is written once
 * in a stride.
 */
#define SMALL_WRITE_BYTES (16 * KIB)
#define SMALL_WRITES_INDEXED 256U
#define OPEN_STRIDE_BYTES (128 * KIB)

void filler_write(const struct log *log, uint8_t *bytes, uint64_t length)
{
    uint8_t filler[FILLER_BYTES];
    memcpy(filler, FILLER_MAGIC, sizeof filler - sizeof log->id);
    store64(filler + sizeof filler - sizeof log->id, log->id);
    for (uint64_t at = 0; at < length; at += sizeof filler)
        memcpy(bytes + at, filler, sizeof filler);
}

/* Both signs of the end come before the header, which tells a later start to expect them. */
int log_mark_end(struct log *log)
{
    const uint64_t length =
        MIN(round_up(log->head + FILLER_BYTES, BLOCK_BYTES) - log->head, log_free_bytes(log));
    filler_write(log, log->own->bytes, length);
    log->filled_to = log->head + length;
    const int result =
        length == 0 ? 0 : log_transfer(log, HOST_WRITE, log->own->bytes, length, log->head);
    return result < 0 ? result : index_store(log, false);
}

static bool is_flooded(const struct log *log)
{
    return log->small_in_a_row > SMALL_WRITES_INDEXED;
}

/*
 * Filler follows a record to the end of its block, or the host might have to read the block's old
 * content first. Space that is only reserved gets it in strides: a sync that has to record a
 * block's first use takes nearly twice as long. So does a log that nobody syncs, since the host
 * then takes memory for a stride at a time.
 */
static uint64_t padded_end(const struct log *log, uint64_t end)
{
    uint64_t stride = FIRST_LAP_STRIDE_BYTES;
    if (is_flooded(log))
        stride = OPEN_STRIDE_BYTES;
    else if (end >= log->ring_bytes)
        stride = log_is_in_demand(log) ? BLOCK_BYTES : FLOOD_STRIDE_BYTES;
    const uint64_t stride_end = round_up(LOG_RING_OFFSET + end, stride) - LOG_RING_OFFSET;
    const uint64_t room = stride_end - log->head;
    return end > log->filled_to && room <= CHANGE_MAX_DATA_BYTES ? stride_end
                                                                 : round_up(end, BLOCK_BYTES);
}

/* At the end of the ring a record is in two parts already. */
static int store_record(struct log *log, struct change *change, uint64_t length)
{
    const uint64_t offset = log->head % log->ring_bytes;
    if (change->lent && offset + length > log->ring_bytes)
        memcpy(change_data(change), g_steal_pointer(&change->lent), change->data_bytes);
    if (!change->lent)
        return log_transfer(log, HOST_WRITE, change->bytes, length, log->head);
    const uint64_t data_end = CHANGE_HEADER_BYTES + change->data_bytes;
    struct iovec parts[] = {{change->bytes, CHANGE_HEADER_BYTES},
                            {(uint8_t *)change->lent, change->data_bytes},
                            {change->bytes + data_end, length - data_end}};
    struct host_op op = {.file = log->file,
                         .kind = HOST_WRITE,
                         .offset = LOG_RING_OFFSET + offset,
                         .length = length,
                         .vector = parts,
                         .vector_count = G_N_ELEMENTS(parts)};
    host_submit(log->file->host, &op, 1);
    return op.result;
}

static int write_record(struct log *log, struct change *change)
{
    const uint64_t length = change_length(change);
    const uint64_t free_bytes = log_free_bytes(log);
    if (length + FILLER_BYTES > free_bytes)
        return -ENOBUFS;
    change_encode(change, (struct change_place){log->id, log->head, log->synced, log->epoch});
    const uint64_t padded =
        MIN(padded_end(log, log->head + length + FILLER_BYTES) - log->head, free_bytes);
    filler_write(log, change->bytes + length, padded - length);
    const int result = store_record(log, change, padded);
    if (result < 0)
        return result;
    log->filled_to = MAX(log->filled_to, log->head + padded);
    log->head += length;
    if (change->orders || change->repeats || change->kind == CHANGE_ZEROS)
        log->barrier = log->head;
    index_add(log, change);
    return 0;
}

static bool fits_filler(const struct log *log, const struct change *change)
{
    return log->head + change_length(change) + FILLER_BYTES <= log->filled_to;
}

/* The empty record that follows a flush counts as one. */
static bool is_small_write(const struct change *change)
{
    return change->count == 0 ? change->kind == CHANGE_CLEANED
                              : change->kind == CHANGE_DATA && change->count == 1 &&
                                    !change->orders && change->data_bytes <= SMALL_WRITE_BYTES;
}

static void follow_flood(struct log *log, const struct change *change)
{
    if (change->data_bytes > SMALL_WRITE_BYTES)
        log->small_in_a_row = 0;
    else if (change->data_bytes > 0)
        log->small_in_a_row++;
}

int log_add_record(struct log *log, struct change *change)
{
    change->trailed = log->index.open && is_small_write(change);
    const bool covered = fits_filler(log, change);
    int result = log->index.open && !covered ? index_store(log, false) : 0;
    if (result < 0 || (result = write_record(log, change)) < 0)
        return result;
    /* Filler is then the only sign of the end, so there has to be some to spare. */
    const bool stays_open = is_flooded(log) && (change->kind == CHANGE_DATA || change->trailed) &&
                            !index_leaf_is_full(log) &&
                            log->head + CHANGE_HEADER_BYTES <= log->filled_to;
    return change->trailed && covered && stays_open ? 0 : index_store(log, stays_open);
}

/* Notes are not worth the room that the caller keeps for logging dirty data again. */
int log_turn_leaf_if_full(struct log *log)
{
    if (!index_leaf_is_full(log))
        return 0;
    index_turn_leaf(log, change_start_notes(log->own, LEAF_BYTES));
    return log_free_bytes(log) < 2 * LEAF_BYTES ? 0 : log_add_record(log, log->own);
}

int log_append(struct log *log, struct change *change)
{
    if (log->error < 0)
        return log->error;
    follow_flood(log, change);
    const int result = log_add_record(log, change);
    return remember(log, result < 0 ? result : log_turn_leaf_if_full(log));
}
