/*
 * Batches of I/O on drives.
 *
 * Under realistic timing, all the requests of a batch wait on the one thread that submits it, until
 * the slowest of them is done.
 */
#include "drive/internal.h"

#include <errno.h>
#include <string.h>

struct sync {
    GList link;
    uint64_t number;
};

/* The host's own errors take precedence: they still have to be dealt with after a retry. */
static void record_result(struct drive_batch *batch, int result)
{
    if (result < 0 && (batch->result == 0 || batch->result == -ENODEV))
        batch->result = result;
}

static void begin_sync(struct drive *drive, struct sync *sync)
{
    LOCK_SCOPE(&drive->sync_mutex);
    *sync = (struct sync){.link.data = sync, .number = drive->syncs_begun++};
    g_queue_push_tail_link(&drive->syncs, &sync->link);
}

/* Not before an injected stall is over: whoever waits for these may be the one to end it. */
static void begin_syncs(const struct drive_batch *batch, struct sync syncs[BATCH_OPS])
{
    for (uint32_t i = 0; i < batch->op_count; i++) {
        if (batch->ops[i].kind == HOST_SYNC || batch->ops[i].kind == HOST_WRITE_DURABLE)
            begin_sync(batch->drives[i], &syncs[i]);
    }
}

static void end_sync(struct drive *drive, struct sync *sync, int result)
{
    LOCK_SCOPE(&drive->sync_mutex);
    drive->failed_syncs += result < 0;
    g_queue_unlink(&drive->syncs, &sync->link);
    pthread_cond_broadcast(&drive->sync_ended);
}

void drive_await_syncs(struct drive *drive)
{
    LOCK_SCOPE(&drive->sync_mutex);
    const uint64_t limit = drive->syncs_begun;
    while (drive->syncs.head && ((const struct sync *)drive->syncs.head->data)->number < limit)
        condition_wait(&drive->sync_ended, &drive->sync_mutex);
}

static bool meets_faults(const struct drive *drive, const struct host_op *op)
{
    return op->kind != HOST_RESERVE && op->kind != HOST_PUNCH && drive_has_faults(drive);
}

/* Takes the drive's operations out of `left`, where the others stay, and returns how many. */
static uint32_t take_ops_of(const struct drive_batch *batch, const struct drive *drive,
                            bool left[BATCH_OPS], struct host_op **taken)
{
    uint32_t count = 0;
    for (uint32_t i = 0; i < batch->op_count; i++) {
        if (left[i] && batch->drives[i] == drive) {
            taken[count++] = (struct host_op *)&batch->ops[i];
            left[i] = false;
        }
    }
    return count;
}

/* These images share one filesystem, so the time that they take together is that of each. */
static uint64_t submit_to_host(const struct drive_batch *batch, struct host_op *ops, uint32_t count)
{
    const uint64_t started_ns = traffic_now_ns();
    host_submit(batch->ops[0].file->host, ops, count);
    return traffic_now_ns() - started_ns;
}

/* External drives work on theirs while this thread does the others. */
static void submit_some(struct drive_batch *batch, bool left[BATCH_OPS],
                        struct served served[BATCH_OPS])
{
    struct host_op *taken[BATCH_OPS];
    struct timed_io *timed_io_workers[BATCH_OPS];
    uint32_t firsts[BATCH_OPS + 1];
    struct host_op near[BATCH_OPS];
    uint32_t timed_io_count = 0;
    uint32_t taken_count = 0;
    uint32_t near_count = 0;
    for (uint32_t i = 0; i < batch->op_count; i++) {
        if (left[i] && batch->drives[i]->external) {
            const uint32_t count = take_ops_of(batch, batch->drives[i], left, taken + taken_count);
            firsts[timed_io_count] = taken_count;
            timed_io_workers[timed_io_count++] =
                timed_io_start(batch->drives[i], taken + taken_count, count);
            taken_count += count;
        } else if (left[i]) {
            near[near_count++] = batch->ops[i];
        }
    }
    const uint64_t near_ns = submit_to_host(batch, near, near_count);
    for (uint32_t i = 0, next = 0; i < batch->op_count && next < near_count; i++) {
        if (left[i]) {
            batch->ops[i].result = near[next++].result;
            served[i].own_time_ns = near_ns;
        }
    }
    firsts[timed_io_count] = taken_count;
    for (uint32_t i = 0; i < timed_io_count; i++) {
        const uint64_t time_ns = timed_io_finish(timed_io_workers[i], taken + firsts[i]);
        for (uint32_t j = firsts[i]; j < firsts[i + 1]; j++)
            served[taken[j] - batch->ops].own_time_ns = time_ns;
    }
}

static bool is_timed(const struct drive *drive)
{
    return drive->owner && drive->owner->timed && !drive->owner->hurried && drive->online;
}

/* A request that is not timed has no length. */
static void start_timing(const struct drive_batch *batch, struct timed_request *requests)
{
    const int64_t now_us = g_get_monotonic_time();
    for (uint32_t i = 0; i < batch->op_count; i++) {
        struct drive *drive = batch->drives[i];
        const struct host_op *op = &batch->ops[i];
        const struct charge *charge = &batch->charges[i];
        requests[i] = (struct timed_request){
            .offset = charge->span.start,
            .length = op->vector_count > 0 && is_timed(drive) ? charge->bytes : 0,
            .skipped_bytes = range_length(charge->span) - charge->bytes,
            .writes = op->kind != HOST_READ,
            .urgent = batch->urgent || batch->offsets[i] < label_user_offset(&drive->label),
        };
        LOCK_SCOPE(&drive->timing_mutex);
        if (requests[i].length > 0)
            timed_queue_add(&drive->timing, &requests[i], now_us);
    }
}

/* The other drives' models catch up when they are next asked, so one wait at a time is enough. */
static void await_timing(struct drive *drive, struct timed_request *request)
{
    LOCK_SCOPE(&drive->timing_mutex);
    for (;;) {
        const int64_t now_us = g_get_monotonic_time();
        const int64_t next_us = timed_queue_next_us(&drive->timing, request, now_us);
        if (next_us <= now_us || !is_timed(drive))
            break;
        mutex_unlock(&drive->timing_mutex);
        g_usleep((gulong)(next_us - now_us));
        mutex_lock(&drive->timing_mutex);
    }
    timed_queue_withdraw(&drive->timing, request);
}

/* With faults, external images or timing. Not inlined, to keep its frame off the usual path. */
G_GNUC_NO_INLINE static void submit_unusual(struct drive_batch *batch, struct sync syncs[BATCH_OPS],
                                            bool injected[BATCH_OPS],
                                            struct served served[BATCH_OPS])
{
    struct timed_request requests[BATCH_OPS] = {0};
    struct drive_op faulty[BATCH_OPS];
    bool left[BATCH_OPS] = {false};
    uint32_t faulty_count = 0;
    for (uint32_t i = 0; i < batch->op_count; i++) {
        struct drive *drive = batch->drives[i];
        const bool in_system_area =
            batch->ops[i].kind != HOST_SYNC && batch->offsets[i] < label_user_offset(&drive->label);
        injected[i] = meets_faults(drive, &batch->ops[i]);
        left[i] = !injected[i];
        if (injected[i])
            faulty[faulty_count++] = (struct drive_op){drive,
                                                       &batch->ops[i],
                                                       batch->offsets[i],
                                                       batch->impatient || in_system_area,
                                                       batch->flushes,
                                                       batch->only_aimed_media,
                                                       0};
    }
    inject_waits(faulty, faulty_count);
    begin_syncs(batch, syncs);
    const int64_t queued_us = g_get_monotonic_time();
    start_timing(batch, requests);
    submit_some(batch, left, served);
    for (uint32_t i = 0; i < faulty_count; i++) {
        struct served *own = &served[faulty[i].host - batch->ops];
        own->time_ns = faulty[i].time_ns;
        inject_run(&faulty[i]);
        own->own_time_ns = faulty[i].time_ns;
    }
    for (uint32_t i = 0; i < batch->op_count; i++) {
        if (requests[i].length > 0) {
            await_timing(batch->drives[i], &requests[i]);
            const int64_t done_us = MIN(requests[i].done_us, g_get_monotonic_time());
            served[i].time_ns += (uint64_t)MAX(done_us - queued_us, 0) * 1000;
        }
    }
}

/* The host works while the model's time passes, so a request has taken the longer of the two. */
static void count_served(const struct drive_batch *batch, uint32_t index, struct served *served,
                         uint64_t now_ns)
{
    const struct host_op *op = &batch->ops[index];
    const struct drive *drive = batch->drives[index];
    if (!drive->health || op->kind > HOST_SYNC)
        return;
    served->op = op->kind == HOST_READ   ? TRAFFIC_READ
                 : op->kind == HOST_SYNC ? TRAFFIC_FLUSH
                                         : TRAFFIC_WRITE;
    served->bytes = op->length;
    served->failed = op->result < 0;
    served->time_ns = MAX(served->time_ns, served->own_time_ns);
    served->for_group =
        op->kind == HOST_SYNC || batch->offsets[index] >= label_user_offset(&drive->label);
    activity_count(health_activity(drive->health), served, now_ns);
}

static void run_batch(struct drive_batch *batch)
{
    struct sync syncs[BATCH_OPS];
    bool injected[BATCH_OPS] = {false};
    struct served served[BATCH_OPS];
    bool unusual = false;
    const uint32_t count = batch->op_count;
    for (uint32_t i = 0; i < count; i++) {
        struct drive *drive = batch->drives[i];
        unusual = unusual || drive->external || drive_has_faults(drive) || is_timed(drive);
        syncs[i].link.data = NULL;
        served[i] = (struct served){
            .busy_before_ns = drive->health ? health_activity(drive->health)->busy_ns : 0};
    }
    if (unusual) {
        submit_unusual(batch, syncs, injected, served);
    } else if (count > 0) {
        begin_syncs(batch, syncs);
        const uint64_t time_ns = submit_to_host(batch, batch->ops, count);
        for (uint32_t i = 0; i < count; i++)
            served[i].own_time_ns = time_ns;
    }
    const uint64_t now_ns = traffic_now_ns();
    for (uint32_t i = 0; i < count; i++) {
        count_served(batch, i, &served[i], now_ns);
        const struct host_op *op = &batch->ops[i];
        const int result = drive_judge(batch->drives[i], op->result);
        record_result(batch, result);
        if (result == 0 && !injected[i] && op->kind <= HOST_WRITE_DURABLE)
            drive_count_good_io(batch->drives[i]);
        /* One that a fault has kept from the host has lost nothing there. */
        if (syncs[i].link.data)
            end_sync(batch->drives[i], &syncs[i],
                     injected[i] && op->result == -ENODEV ? 0 : result);
        drive_leave(batch->drives[i]);
    }
    batch->op_count = 0;
    batch->vector_count = 0;
}

void batch_start(struct drive_batch *batch)
{
    batch->op_count = 0;
    batch->vector_count = 0;
    batch->hints = 0;
    batch->charged = false;
    batch->urgent = false;
    batch->impatient = false;
    batch->flushes = false;
    batch->only_aimed_media = false;
    batch->result = 0;
}

static bool continues_last(const struct drive_batch *batch, const struct drive *drive,
                           struct file_place place, enum host_op_kind kind)
{
    if (batch->op_count == 0 || batch->drives[batch->op_count - 1] != drive)
        return false;
    const struct host_op *last = &batch->ops[batch->op_count - 1];
    return last->file == place.file && last->kind == kind &&
           last->offset + last->length == place.offset;
}

void batch_charge(struct drive_batch *batch, const struct drive *drive, struct range bytes)
{
    if (batch->op_count == 0 || batch->drives[batch->op_count - 1] != drive)
        return;
    struct charge *charge = &batch->charges[batch->op_count - 1];
    charge->span.start = charge->bytes > 0 ? MIN(charge->span.start, bytes.start) : bytes.start;
    charge->span.end = MAX(charge->span.end, bytes.end);
    charge->bytes += range_length(bytes);
}

/* `length` is within one file. */
static void add_to_file(struct drive_batch *batch, struct drive *drive, enum host_op_kind kind,
                        uint64_t offset, void *buffer, uint64_t length)
{
    const struct file_place place = drive_locate(drive, offset);
    if (batch->op_count == BATCH_OPS || batch->vector_count == BATCH_VECTORS)
        run_batch(batch);
    if (!continues_last(batch, drive, place, kind)) {
        if (!drive_enter(drive)) {
            record_result(batch, -ENODEV);
            return;
        }
        if (kind != HOST_READ && !drive->written)
            drive->written = true;
        batch->drives[batch->op_count] = drive;
        batch->offsets[batch->op_count] = offset;
        batch->charges[batch->op_count] = (struct charge){0};
        batch->ops[batch->op_count++] = (struct host_op){
            .file = place.file,
            .kind = kind,
            .offset = place.offset,
            .hints = batch->hints,
            .vector = &batch->vectors[batch->vector_count],
        };
    }
    struct host_op *op = &batch->ops[batch->op_count - 1];
    op->length += length;
    if (buffer) {
        batch->vectors[batch->vector_count++] = (struct iovec){buffer, length};
        op->vector_count++;
    }
    if (batch->charged || offset < label_user_offset(&drive->label))
        batch_charge(batch, drive, (struct range){offset, offset + length});
}

static int ensure_map_file(struct drive *drive)
{
    if (!drive_enter(drive))
        return -ENODEV;
    const int result = drive_judge(drive, map_file_create(drive));
    drive_leave(drive);
    return result;
}

static void add_to_map_file(struct drive_batch *batch, struct drive *drive, enum host_op_kind kind,
                            uint64_t offset, void *buffer, uint64_t length)
{
    const int result = kind == HOST_READ || kind == HOST_PUNCH ? 0 : ensure_map_file(drive);
    if (result < 0)
        record_result(batch, result);
    else if (drive->map_file)
        add_to_file(batch, drive, kind, offset, buffer, length);
    else if (buffer)
        memset(buffer, 0, length);
}

void batch_add(struct drive_batch *batch, struct drive *drive, enum host_op_kind kind,
               uint64_t offset, void *buffer, uint64_t length)
{
    const struct drive_label *label = &drive->label;
    g_assert((offset | length | (uintptr_t)buffer) % BLOCK_BYTES == 0);
    g_assert(offset >= LABEL_AREA_BYTES &&
             offset + length <= label_map_offset(label) + label_map_bytes(label));
    while (length > 0) {
        const uint64_t part = MIN(length, drive_locate(drive, offset).length);
        if (offset < label_image_bytes(label))
            add_to_file(batch, drive, kind, offset, buffer, part);
        else
            add_to_map_file(batch, drive, kind, offset, buffer, part);
        offset += part;
        length -= part;
        buffer = buffer ? (uint8_t *)buffer + part : NULL;
    }
}

void batch_add_sync(struct drive_batch *batch, struct drive *drive)
{
    for (uint32_t segment = 0; segment < drive->segment_count; segment++)
        add_to_file(batch, drive, HOST_SYNC, segment * SEGMENT_BYTES, NULL, 0);
}

void batch_add_map_sync(struct drive_batch *batch, struct drive *drive)
{
    if (drive->map_file)
        add_to_file(batch, drive, HOST_SYNC, label_map_offset(&drive->label), NULL, 0);
}

int batch_finish(struct drive_batch *batch)
{
    run_batch(batch);
    const int result = batch->result;
    batch->result = 0;
    return result;
}

int drive_do(struct drive *drive, enum host_op_kind kind, uint64_t offset, void *buffer,
             uint64_t length)
{
    struct drive_batch batch;
    batch_start(&batch);
    batch_add(&batch, drive, kind, offset, buffer, length);
    return batch_finish(&batch);
}
