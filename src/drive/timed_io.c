/*
 * An image on another filesystem or device can stall for good, and no host call can be taken back.
 * So its I/O is done by another thread, on a copy, and can be left behind.
 *
 * Other images have no such time limit. It costs a copy and a hand-off, and would gain nothing: if
 * the array's own filesystem stalls, `nvram` does too.
 */
#include "drive/internal.h"

#include "base/buffers.h"

#include <errno.h>
#include <string.h>

/* Time is counted in these, so that a suspend of the process counts as one. */
#define TICK_MS 100

struct timed_io {
    struct work work;
    struct drive *drive;
    uint8_t *bytes;
    struct drive_health *health;
    uint32_t count; /* with no operations, it closes the files or else asks about space */
    struct host_file *files[MAX_DRIVE_FILES];
    uint32_t file_count;
    bool flag; /* to sync, and then that it has; or that space is tight */
    uint64_t started_ns;
    uint64_t ended_ns;
    struct host_op ops[BATCH_OPS];
    struct iovec vectors[BATCH_OPS];

    /* Guards whether the I/O is done or has been given up. */
    struct mutex mutex;
    pthread_cond_t ended;
    bool done;
    bool abandoned;
};

void op_gather(const struct host_op *op, uint8_t *bytes)
{
    for (uint32_t i = 0; i < op->vector_count; bytes += op->vector[i++].iov_len)
        memcpy(bytes, op->vector[i].iov_base, op->vector[i].iov_len);
}

void op_scatter(const struct host_op *op, const uint8_t *bytes)
{
    for (uint32_t i = 0; i < op->vector_count; bytes += op->vector[i++].iov_len)
        memcpy(op->vector[i].iov_base, bytes, op->vector[i].iov_len);
}

static void timed_io_free(struct timed_io *timed_io)
{
    health_unref(timed_io->health);
    g_free(timed_io->bytes);
    mutex_destroy(&timed_io->mutex);
    pthread_cond_destroy(&timed_io->ended);
    g_free(timed_io);
}

static void run_timed_io(struct work *work)
{
    struct timed_io *timed_io = (struct timed_io *)work;
    struct drive *drive = timed_io->drive;
    if (timed_io->count > 0)
        host_submit(timed_io->ops[0].file->host, timed_io->ops, timed_io->count);
    else if (timed_io->file_count > 0)
        timed_io->flag = close_segments(timed_io->files, timed_io->file_count, timed_io->flag);
    else
        timed_io->flag = drive_ask_if_tight(drive);
    timed_io->ended_ns = traffic_now_ns();
    mutex_lock(&timed_io->mutex);
    timed_io->done = true;
    const bool abandoned = timed_io->abandoned;
    pthread_cond_signal(&timed_io->ended);
    mutex_unlock(&timed_io->mutex);
    if (!abandoned)
        return;
    if (timed_io->file_count == 0) {
        drive_leave(drive);
        drive_unref(drive);
    }
    health_count_abandoned(timed_io->health, -1);
    timed_io_free(timed_io);
}

static uint64_t transfer_bytes(const struct host_op *op)
{
    return op->vector_count > 0 ? op->length : 0;
}

static struct timed_io *timed_io_new(struct drive *drive, struct host_op *const *ops,
                                     uint32_t count)
{
    struct timed_io *timed_io = g_new0(struct timed_io, 1);
    uint64_t total_bytes = BLOCK_BYTES;
    for (uint32_t i = 0; i < count; i++)
        total_bytes += transfer_bytes(ops[i]);
    timed_io->work.run = run_timed_io;
    timed_io->drive = drive;
    timed_io->health = health_ref(drive->health);
    timed_io->bytes = aligned_new(total_bytes);
    timed_io->count = count;
    timed_io->started_ns = traffic_now_ns();
    mutex_init(&timed_io->mutex, RANK_DRIVE);
    pthread_cond_init(&timed_io->ended, NULL);

    uint8_t *next = timed_io->bytes;
    for (uint32_t i = 0; i < count; next += transfer_bytes(ops[i++])) {
        if (ops[i]->kind != HOST_READ)
            op_gather(ops[i], next);
        timed_io->vectors[i] = (struct iovec){next, transfer_bytes(ops[i])};
        timed_io->ops[i] = *ops[i];
        timed_io->ops[i].vector = &timed_io->vectors[i];
        timed_io->ops[i].vector_count = MIN(ops[i]->vector_count, 1);
    }
    return timed_io;
}

/* Time spent waiting for a thread would count against a drive that is not to blame. */
static void dispatch(struct timed_io *timed_io)
{
    if (!workers_try_push(timed_io->drive->owner->timed_io_workers, &timed_io->work))
        run_timed_io(&timed_io->work);
}

struct timed_io *timed_io_start(struct drive *drive, struct host_op *const *ops, uint32_t count)
{
    struct timed_io *timed_io = timed_io_new(drive, ops, count);
    dispatch(timed_io);
    return timed_io;
}

/* False if it has been abandoned, and is no longer the caller's. */
static bool await_timed_io(struct timed_io *timed_io)
{
    struct drive *drive = timed_io->drive;
    LOCK_SCOPE(&timed_io->mutex);
    for (uint64_t waited_ms = 0; !timed_io->done;) {
        if (waited_ms >= drive->owner->timeout_ms || (waited_ms > 0 && drive->host_failed)) {
            timed_io->abandoned = true;
            if (timed_io->file_count == 0)
                drive_ref(drive)->users++;
            health_count_abandoned(drive->health, 1);
            return false;
        }
        if (!condition_wait_until(&timed_io->ended, &timed_io->mutex,
                                  g_get_monotonic_time() + TICK_MS * INT64_C(1000)))
            waited_ms += TICK_MS;
    }
    return true;
}

uint64_t timed_io_finish(struct timed_io *timed_io, struct host_op *const *ops)
{
    const uint32_t count = timed_io->count;
    const uint64_t started_ns = timed_io->started_ns;
    if (!await_timed_io(timed_io)) {
        for (uint32_t i = 0; i < count; i++)
            ops[i]->result = -ETIMEDOUT;
        return traffic_now_ns() - started_ns;
    }
    const uint8_t *next = timed_io->bytes;
    for (uint32_t i = 0; i < count; next += transfer_bytes(ops[i++])) {
        ops[i]->result = timed_io->ops[i].result;
        if (ops[i]->kind == HOST_READ)
            op_scatter(ops[i], next);
    }
    const uint64_t time_ns = timed_io->ended_ns - started_ns;
    timed_io_free(timed_io);
    return time_ns;
}

bool timed_io_ask_if_tight(struct drive *drive)
{
    struct timed_io *timed_io = timed_io_start(drive, NULL, 0);
    if (!await_timed_io(timed_io)) {
        (void)drive_judge(drive, -ETIMEDOUT);
        return false;
    }
    const bool tight = timed_io->flag;
    timed_io_free(timed_io);
    return tight;
}

/* It needs nothing of the drive, which may be freed meanwhile. */
bool timed_io_close(struct drive *drive, bool sync)
{
    struct timed_io *timed_io = timed_io_new(drive, NULL, 0);
    timed_io->file_count = drive_files(drive, timed_io->files);
    timed_io->flag = sync;
    dispatch(timed_io);
    if (!await_timed_io(timed_io))
        return false;
    const bool synced = timed_io->flag;
    timed_io_free(timed_io);
    return synced;
}

int drive_host_do(struct drive *drive, enum host_op_kind kind, uint64_t offset, void *bytes,
                  uint64_t length)
{
    struct iovec vector = {bytes, length};
    const struct file_place place = drive_locate(drive, offset);
    struct host_op op = {
        .file = place.file,
        .kind = kind,
        .offset = place.offset,
        .length = length,
        .vector = &vector,
        .vector_count = bytes != NULL,
    };
    struct host_op *const only = &op;
    if (kind != HOST_READ)
        drive->written = true;
    if (drive->external)
        (void)timed_io_finish(timed_io_start(drive, &only, 1), &only);
    else
        host_submit(op.file->host, &op, 1);
    return op.result;
}
