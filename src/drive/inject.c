/*
 * Carrying out a drive's faults, and the answer of the array's end of the cable: retries and time
 * limits. All of this lies below the tags. A sector that cannot be read comes back as bytes that
 * pass no check, so whatever holds it is recovered in the one way that there is.
 */
#include "drive/internal.h"

#include "base/buffers.h"

#include <errno.h>
#include <string.h>

#define UNREADABLE_BYTE 0xdb

/* Time is counted in pauses, so that a suspend of the process counts as one. */
#define RETRY_FOR_MS 250
#define RETRY_PAUSE_MS 1

/* In all, for delays that follow each other more closely than that. */
#define IMPATIENT_LIMIT_MS 1000

static struct fault_request request_of(const struct drive_op *op)
{
    static const uint32_t ops[] = {
        [HOST_READ] = 1 << OP_READ,
        [HOST_WRITE] = 1 << OP_WRITE,
        [HOST_WRITE_DURABLE] = 1 << OP_WRITE | 1 << OP_FLUSH,
        [HOST_SYNC] = 1 << OP_FLUSH,
    };
    const enum host_op_kind kind =
        op->flushes && op->host->kind == HOST_WRITE ? HOST_WRITE_DURABLE : op->host->kind;
    return (struct fault_request){.ops = ops[kind],
                                  .bytes = {op->offset, op->offset + op->host->length},
                                  .only_aimed_media = op->only_aimed_media};
}

static struct faults *faults_of(const struct drive_op *op)
{
    return health_faults(op->drive->health);
}

static void meet(const struct drive_op *op, uint32_t kinds, struct fault_effect *effect)
{
    faults_meet(faults_of(op), kinds, request_of(op), effect);
    if (effect->kinds != 0)
        health_mark_unsaved(op->drive->health);
}

static uint64_t patience_left_ms(struct drive *drive, uint64_t delay_ms)
{
    const int64_t now_ms = g_get_monotonic_time() / 1000;
    LOCK_SCOPE(&drive->timing_mutex);
    if (now_ms > drive->delayed_until_ms + IMPATIENT_LIMIT_MS)
        drive->delayed_ms = 0;
    const uint64_t left_ms = IMPATIENT_LIMIT_MS - drive->delayed_ms;
    drive->delayed_ms += MIN(delay_ms, left_ms);
    drive->delayed_until_ms = now_ms + (int64_t)delay_ms;
    return left_ms;
}

/* `waited_ms` of the delay have passed already. Returns how much has then. */
static uint64_t delay(const struct drive_op *op, uint64_t delay_ms, uint64_t waited_ms)
{
    if (delay_ms == 0)
        return waited_ms;
    if (op->impatient && delay_ms > patience_left_ms(op->drive, delay_ms)) {
        (void)drive_give_up(op->drive, "it was too slow for the configuration or the vault");
        return waited_ms;
    }
    const uint64_t limit_ms = op->drive->owner->timeout_ms;
    const uint64_t until_ms = MAX(MIN(delay_ms, limit_ms), waited_ms);
    if (!faults_await_delay(faults_of(op), until_ms - waited_ms, &op->drive->online))
        return waited_ms;
    if (delay_ms > limit_ms)
        (void)drive_give_up(op->drive, "it took more than %s to answer",
                            duration_text(limit_ms).text);
    return until_ms;
}

void inject_waits(struct drive_op *ops, uint32_t count)
{
    uint64_t stalls[BATCH_OPS];
    uint64_t delays_ms[BATCH_OPS];
    for (uint32_t i = 0; i < count; i++) {
        g_auto(fault_effect) effect = {0};
        meet(&ops[i], bit(FAULT_STALL) | bit(FAULT_SLOW), &effect);
        stalls[i] = effect.stall;
        delays_ms[i] = effect.delay_ms;
        if (effect.stall != 0 && ops[i].impatient)
            (void)drive_give_up(ops[i].drive, "it stalled the configuration or the vault");
        else if (effect.stall != 0)
            ops[i].drive->owner->changed(ops[i].drive->owner->context);
    }
    const uint64_t started_ns = traffic_now_ns();
    for (uint32_t i = 0; i < count; i++) {
        if (stalls[i] != 0) {
            faults_await_stall(faults_of(&ops[i]), stalls[i], &ops[i].drive->online);
            ops[i].time_ns += traffic_now_ns() - started_ns;
        }
    }
    const uint64_t unstalled_ns = traffic_now_ns();
    uint64_t waited_ms = 0;
    for (uint32_t i = 0; i < count; i++) {
        waited_ms = delay(&ops[i], delays_ms[i], waited_ms);
        /* A shorter delay has ended while a longer one was waited for. */
        const uint64_t waited_ns = traffic_now_ns() - unstalled_ns;
        ops[i].time_ns += delays_ms[i] > waited_ns / 1000000 ? waited_ns : delays_ms[i] * 1000000;
    }
}

/* Each failed try is an error; but a request that never gets through is one, and ends the drive. */
static void retry(const struct drive_op *op)
{
    uint64_t spent_ms = 0;
    for (uint32_t failures = 0; op->drive->online; failures++) {
        g_auto(fault_effect) effect = {0};
        meet(op, bit(FAULT_ERROR), &effect);
        if (effect.kinds == 0) {
            drive_count_errors(op->drive, failures);
            return;
        }
        spent_ms += delay(op, effect.delay_ms, 0) + RETRY_PAUSE_MS;
        if (spent_ms > RETRY_FOR_MS && (failures > 0 || !op->drive->online)) {
            drive_count_errors(op->drive, 1);
            (void)drive_give_up(op->drive, "it kept failing I/O: %s", g_strerror(effect.error));
        } else {
            g_usleep(RETRY_PAUSE_MS * UINT64_C(1000));
        }
    }
}

static bool gets_through(const struct drive_op *op)
{
    g_auto(fault_effect) effect = {0};
    retry(op);
    if (op->drive->online)
        meet(op, bit(FAULT_SOFT), &effect);
    (void)delay(op, effect.delay_ms, 0);
    if (effect.kinds != 0)
        drive_count_errors(op->drive, 1);
    else if (op->drive->online && op->host->kind != HOST_SYNC)
        drive_count_good_io(op->drive);
    return op->drive->online;
}

/* A range set, or NULL if the fault does not hit. */
static GArray *bytes_hit(const struct drive_op *op, enum fault_kind kind)
{
    g_auto(fault_effect) effect = {0};
    meet(op, bit(kind), &effect);
    (void)delay(op, effect.delay_ms, 0);
    return g_steal_pointer(&effect.bytes);
}

static int read_faultily(const struct drive_op *op)
{
    g_autofree uint8_t *bytes = aligned_new(op->host->length);
    g_autoptr(GArray) unreadable = bytes_hit(op, FAULT_MEDIA);
    const int result = drive_host_do(op->drive, HOST_READ, op->offset, bytes, op->host->length);
    for (guint i = 0; unreadable && i < unreadable->len; i++)
        memset(bytes + (range_at(unreadable, i).start - op->offset), UNREADABLE_BYTE,
               range_length(range_at(unreadable, i)));
    op_scatter(op->host, bytes);
    return result;
}

void drive_reassign(struct drive *drive, struct range bytes)
{
    if (faults_rewritten(health_faults(drive->health), bytes)) {
        health_mark_unsaved(drive->health);
        drive->owner->changed(drive->owner->context);
    }
}

static int store(const struct drive_op *op, uint8_t *bytes, struct range part, uint64_t to)
{
    const int result = drive_host_do(op->drive, op->host->kind, to,
                                     bytes + (part.start - op->offset), range_length(part));
    if (result == 0)
        drive_reassign(op->drive, (struct range){to, to + range_length(part)});
    return result;
}

/* Transfers are in whole blocks. */
static struct range blocks_around(struct range bytes)
{
    return range_round_out(bytes, BLOCK_BYTES);
}

/* The same place in the next cell; or in the one before, where the file ends. */
static uint64_t astray(const struct drive *drive, struct range part)
{
    const bool fits = range_length(part) + CELL_BYTES <= drive_locate(drive, part.start).length;
    return fits ? part.start + CELL_BYTES : part.start - CELL_BYTES;
}

static int write_faultily(const struct drive_op *op)
{
    g_autofree uint8_t *bytes = aligned_new(op->host->length);
    g_autoptr(GArray) lost = bytes_hit(op, FAULT_LOST_WRITE);
    g_autoptr(GArray) misdirected = bytes_hit(op, FAULT_MISDIRECT);
    g_autoptr(GArray) kept = range_set_new();
    op_gather(op->host, bytes);
    range_set_add(kept, request_of(op).bytes);
    for (guint i = 0; lost && i < lost->len; i++)
        range_set_remove(kept, blocks_around(range_at(lost, i)));
    for (guint i = 0; misdirected && i < misdirected->len; i++)
        range_set_remove(kept, blocks_around(range_at(misdirected, i)));

    int result = 0;
    for (guint i = 0; i < kept->len && result == 0; i++)
        result = store(op, bytes, range_at(kept, i), range_at(kept, i).start);
    for (guint i = 0; misdirected && i < misdirected->len && result == 0; i++) {
        const struct range part = blocks_around(range_at(misdirected, i));
        result = store(op, bytes, part, astray(op->drive, part));
    }
    return result;
}

/* -ENODEV is kept for what has not reached the host. */
static int run_on_host(const struct drive_op *op)
{
    int result;
    if (op->host->kind == HOST_SYNC)
        result = drive_host_do(op->drive, HOST_SYNC, op->offset, NULL, 0);
    else
        result = op->host->kind == HOST_READ ? read_faultily(op) : write_faultily(op);
    return result == -ENODEV ? -EIO : result;
}

void inject_run(struct drive_op *op)
{
    const uint64_t started_ns = traffic_now_ns();
    if (!gets_through(op))
        op->host->result = -ENODEV;
    else
        op->host->result = run_on_host(op);
    op->time_ns += traffic_now_ns() - started_ns;
}

int drive_scan(struct drive *drive, struct range bytes, GArray *unreadable)
{
    struct host_op read = {.kind = HOST_READ, .length = range_length(bytes)};
    struct drive_op op = {.drive = drive, .host = &read, .offset = bytes.start};
    if (!drive_has_faults(drive))
        return drive->online ? 0 : -ENODEV;
    inject_waits(&op, 1);
    if (!gets_through(&op))
        return -ENODEV;
    g_autoptr(GArray) found = bytes_hit(&op, FAULT_MEDIA);
    for (guint i = 0; found && i < found->len; i++)
        range_set_add(unreadable, range_at(found, i));
    return 0;
}
