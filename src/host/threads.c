/* Operations as plain system calls, and the engine that spreads a batch of them over threads. */
#include "host/posix.h"

#include "base/bits.h"
#include "base/lock.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

/* Not in older headers; older kernels refuse it. */
#ifndef RWF_DONTCACHE
#define RWF_DONTCACHE 0x80
#endif

#define HELPERS_PER_BATCH 7

static void skip_bytes(struct host_op *op, uint64_t bytes)
{
    while (op->vector_count > 0 && bytes >= op->vector->iov_len) {
        bytes -= op->vector->iov_len;
        op->vector++;
        op->vector_count--;
    }
    if (op->vector_count > 0) {
        op->vector->iov_base = (uint8_t *)op->vector->iov_base + bytes;
        op->vector->iov_len -= bytes;
    }
}

/* Sets off for the disk at once. Starting that without waiting consumes no error of a later sync.
 */
static ssize_t write_behind(int fd, const struct host_op *op, off_t offset)
{
    const int count = (int)op->vector_count;
    if (op->hints & HINT_NOT_READ_SOON) {
        const ssize_t written = pwritev2(fd, op->vector, count, offset, RWF_DONTCACHE);
        if (written >= 0 || errno != EOPNOTSUPP)
            return written;
    }
    const ssize_t written = pwritev(fd, op->vector, count, offset);
    if (written > 0)
        (void)sync_file_range(fd, offset, written, SYNC_FILE_RANGE_WRITE);
    return written;
}

static ssize_t transfer_some(const struct host_op *op, off_t offset)
{
    const struct posix_file *file = (const struct posix_file *)op->file;
    if (op->kind == HOST_READ)
        return preadv(file->fd, op->vector, (int)op->vector_count, offset);
    if (op->kind == HOST_WRITE && (op->hints & HINT_SYNCED_SOON) && !file->direct)
        return write_behind(file->fd, op, offset);
    return pwritev2(file->fd, op->vector, (int)op->vector_count, offset,
                    op->kind == HOST_WRITE_DURABLE ? RWF_DSYNC : 0);
}

static int transfer(struct host_op *op, uint64_t done)
{
    const struct posix_file *file = (const struct posix_file *)op->file;
    const bool reading = op->kind == HOST_READ;
    skip_bytes(op, done);
    while (done < op->length) {
        /* A direct read stops short of a sector only where the file ends. */
        if (reading && file->direct && done % SECTOR_BYTES != 0)
            break;
        const ssize_t moved = transfer_some(op, (off_t)(op->offset + done));
        if (moved < 0 && errno != EINTR)
            return -errno;
        if (moved == 0 && !reading)
            return -ENOSPC;
        if (moved == 0)
            break;
        if (moved > 0) {
            done += (uint64_t)moved;
            skip_bytes(op, (uint64_t)moved);
        }
    }
    for (uint32_t i = 0; i < op->vector_count; i++)
        memset(op->vector[i].iov_base, 0, op->vector[i].iov_len);
    return 0;
}

static int allocate(const struct host_op *op)
{
    if (op->file->fixed_size)
        return 0;
    const int mode = FALLOC_FL_KEEP_SIZE | (op->kind == HOST_PUNCH ? FALLOC_FL_PUNCH_HOLE : 0);
    if (TEMP_FAILURE_RETRY(
            fallocate(posix_fd(op->file), mode, (off_t)op->offset, (off_t)op->length)) == 0)
        return 0;
    const bool unsupported = errno == EOPNOTSUPP || errno == ENOSYS;
    if (op->kind == HOST_RESERVE)
        return unsupported ? 0 : -errno;
    if (unsupported)
        op->file->host->lacks_hole_punching = true;
    /* Splitting an extent can itself need space; the hole was only ever a courtesy. */
    return unsupported || host_is_out_of_space(-errno) ? 0 : -errno;
}

int posix_finish(struct host_op *op, uint64_t done)
{
    switch (op->kind) {
    case HOST_SYNC:
        if (op->file->host->skip_sync)
            return 0;
        return TEMP_FAILURE_RETRY(fdatasync(posix_fd(op->file))) < 0 ? -errno : 0;
    case HOST_RESERVE:
    case HOST_PUNCH:
        return allocate(op);
    default:
        return transfer(op, done);
    }
}

/*
 * The submitter works through the batch itself, and helpers take what it has not reached. So it
 * never waits for a helper that has not started, however busy or stalled the pool is; a late helper
 * finds nothing left, and the last one out frees the batch.
 */
struct shared_batch {
    atomic_size_t references;
    pthread_mutex_t mutex;
    pthread_cond_t finished;
    struct host_op *ops;
    size_t count;
    size_t taken;
    size_t completed;
    struct helper {
        struct work work;
        struct shared_batch *batch;
    } helpers[HELPERS_PER_BATCH];
};

static void take_operations(struct shared_batch *batch)
{
    LOCK_SCOPE(&batch->mutex);
    while (batch->taken < batch->count) {
        struct host_op *op = &batch->ops[batch->taken++];
        pthread_mutex_unlock(&batch->mutex);
        op->result = posix_finish(op, 0);
        pthread_mutex_lock(&batch->mutex);
        if (++batch->completed == batch->count)
            pthread_cond_signal(&batch->finished);
    }
}

static void release(struct shared_batch *batch)
{
    if (atomic_fetch_sub(&batch->references, 1) == 1)
        g_free(batch);
}

static void help(struct work *work)
{
    struct shared_batch *batch = ((struct helper *)work)->batch;
    take_operations(batch);
    release(batch);
}

/* True if the host's page cache had all of it. */
static bool read_at_once(struct host_op *op)
{
    op->result = 0;
    return preadv2(posix_fd(op->file), op->vector, (int)op->vector_count, (off_t)op->offset,
                   RWF_NOWAIT) == (ssize_t)op->length;
}

/* Does what needs no disk, up to the first operation that does. */
static size_t run_quick(struct host_op *ops, size_t count)
{
    size_t done = 0;
    for (; done < count && !posix_waits_for_disk(&ops[done]); done++) {
        if (ops[done].kind != HOST_READ)
            ops[done].result = posix_finish(&ops[done], 0);
        else if (!read_at_once(&ops[done]))
            break;
    }
    return done;
}

void threads_submit(struct posix_host *host, struct host_op *ops, size_t count)
{
    const size_t done = run_quick(ops, count);
    ops += done;
    count -= done;
    if (count == 0)
        return;
    struct shared_batch *batch = g_new0(struct shared_batch, 1);
    batch->references = 1;
    pthread_mutex_init(&batch->mutex, NULL);
    pthread_cond_init(&batch->finished, NULL);
    batch->ops = ops;
    batch->count = count;
    for (size_t i = 0; i < MIN(count - 1, HELPERS_PER_BATCH); i++) {
        batch->helpers[i].work.run = help;
        batch->helpers[i].batch = batch;
        batch->references++;
        workers_push(host->workers, &batch->helpers[i].work);
    }
    take_operations(batch);

    pthread_mutex_lock(&batch->mutex);
    while (batch->completed < count)
        pthread_cond_wait(&batch->finished, &batch->mutex);
    pthread_mutex_unlock(&batch->mutex);
    release(batch);
}
