/* An open LUN. It acts as a block device does: a read stops at the end, and a write beyond it
 * fails. */
#include "fuse/lun_file.h"

#include "fuse/backlog.h"
#include "fuse/lun_read.h"
#include "fuse/readers.h"
#include "fuse/truncations.h"

#include "array/luns/test_state.h"

#include <inttypes.h>
#include <linux/falloc.h>
#include <unistd.h>

#define NO_SEQUEL ((struct sequel){NULL, NULL})

struct lun_request {
    struct deferred deferred;
    struct lun_file *file;
    struct sequel sequel;
    struct block_device *device;
    struct host_request host_request; /* except for a seek */
    struct block_piece piece;         /* with no buffer */
    bool synchronous;                 /* a change */
    bool seeks_data;
    struct parked data;
};

static struct lun_file *file_of(struct handle *handle)
{
    return (struct lun_file *)handle;
}

static const struct open_lun *lun_of(const struct handle *handle)
{
    return &((const struct lun_file *)handle)->lun;
}

/* Never a short read for an error: a loop device would fill the rest with zeros. */
void lun_reply(fuse_req_t request, const struct host_request *host_request,
               const struct block_piece *piece, int result)
{
    result = host_request_end(host_request, piece->length, result);
    if (result == 0 && host_request->op == TRAFFIC_READ)
        fuse_reply_buf(request, (const char *)piece->buffer, piece->length);
    else if (result == 0 && host_request->op == TRAFFIC_WRITE)
        fuse_reply_write(request, piece->length);
    else
        fuse_reply_err(request, -result);
}

void lun_conclude(fuse_req_t request, const struct host_request *host_request,
                  const struct block_piece *piece, int result, struct sequel sequel)
{
    if (sequel.call)
        sequel.call(sequel.context, host_request_end(host_request, piece->length, result));
    else
        lun_reply(request, host_request, piece, result);
}

static uint64_t length_inside(const struct block_device *device, uint64_t offset, uint64_t length)
{
    const uint64_t size_bytes = device->size_bytes;
    return MIN(length, size_bytes - MIN(offset, size_bytes));
}

/* Hands a copy of `wanted` to a worker. `written` is the data of a write, or NULL. */
static void submit(struct handle *handle, fuse_req_t request, struct lun_request wanted,
                   const char *written, void (*answer)(struct deferred *))
{
    struct lun_request *made = g_try_malloc(sizeof *made);
    if (made)
        *made = wanted;
    if (made && (!written ||
                 backlog_park(handle->mount->backlog, written, made->piece.length, &made->data))) {
        mount_defer(lun_writers(lun_of(handle)), &made->deferred, request, answer);
        return;
    }
    g_free(made);
    lun_conclude(request, &wanted.host_request, &wanted.piece, -ENOMEM, wanted.sequel);
}

static void on_read(struct handle *handle, fuse_req_t request, size_t size, uint64_t offset)
{
    const struct open_lun *lun = lun_of(handle);
    const struct block_piece piece = {offset, length_inside(lun->device, offset, size), NULL};
    if (piece.length > 0 && lun_has_faults(lun)) {
        lun_reads_send();
        lun_submit_to_faults(file_of(handle), request,
                             (struct lun_io){.op = OP_READ, .piece = piece}, NULL, NO_SEQUEL);
    } else {
        lun_read(lun, request, piece.length, offset);
    }
}

static bool is_mapped_by(const struct lun_file *file, pid_t thread)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/maps", thread);
    g_autofree char *inode = g_strdup_printf(" %" PRIu64 " ", entry_inode(&file->entry));
    g_autofree char *mappings = NULL;
    return g_file_get_contents(path, &mappings, NULL, NULL) && strstr(mappings, inode);
}

/*
 * Cached pages would hide a fault, a restore or a write by another path. Nor can we have them
 * dropped, since that waits for a stalled read in a way that not even SIGKILL ends. EINVAL tells
 * the caller of splice() or sendfile() to use read(). Only a mapping has no other way.
 */
static void lun_read_pages(struct handle *handle, fuse_req_t request, size_t size, uint64_t offset)
{
    if (is_mapped_by(file_of(handle), fuse_req_ctx(request)->pid))
        on_read(handle, request, size, offset);
    else
        fuse_reply_err(request, EINVAL);
}

static void run_write(struct deferred *deferred)
{
    struct lun_request *write = (struct lun_request *)deferred;
    struct backlog *backlog = deferred->mount->backlog;
    const uint8_t *bytes = backlog_fetch(backlog, &write->data);
    int result = bytes ? host_request_check(&write->host_request) : -EIO;
    if (result == 0) {
        struct lun_io io = {.device = write->device,
                            .op = OP_WRITE,
                            .piece = {write->piece.offset, write->piece.length, (uint8_t *)bytes},
                            .synchronous = write->synchronous};
        traffic_set_arrival(write->host_request.started_ns);
        result = split_writes_finish(&write->file->split_writer, &io,
                                     block_writev(io.device, &io.piece, 1));
        traffic_set_arrival(0);
        write->piece.length = io.piece.length;
    }
    backlog_release(backlog, &write->data);
    if (result == 0 && write->synchronous)
        result = block_flush(write->device);
    lun_reply(deferred->request, &write->host_request, &write->piece, host_result(result));
}

/* A write, if there is one, and a flush. -EAGAIN, with nothing done, if it is for a worker. */
static int flush_on_reader(struct readers *readers, struct block_device *device,
                           const struct block_piece *written)
{
    if (!reader_begin_wait(readers))
        return -EAGAIN;
    int result = written ? block_attempt(device, written, true) : 0;
    if (result == 0)
        result = block_flush(device);
    reader_end_wait(readers);
    return result;
}

/*
 * With `at_once`, the caller is a reader thread (see readers.h), and tries the write itself. A
 * write that is not tried, or that would have to wait, goes to a worker, which calls run_write().
 */
static void start_write(struct lun_file *file, fuse_req_t request, struct block_piece piece,
                        bool synchronous, bool at_once)
{
    const struct open_lun *lun = &file->lun;
    const struct block_piece place = {piece.offset, piece.length, NULL};
    if (piece.length > 0 && lun_has_faults(lun)) {
        const struct lun_io io = {.op = OP_WRITE, .piece = place, .synchronous = synchronous};
        lun_submit_to_faults(file, request, io, (const char *)piece.buffer, NO_SEQUEL);
        return;
    }
    const struct host_request host_request = host_request_begin(lun, TRAFFIC_WRITE);
    int result = piece.length == 0 ? -ENOSPC : -EAGAIN;
    if (result == -EAGAIN && at_once)
        result = synchronous
                     ? flush_on_reader(file->handle.mount->readers, lun->sync_device, &piece)
                     : block_attempt(lun->device, &piece, true);
    if (result != -EAGAIN) {
        lun_reply(request, &host_request, &piece, host_result(result));
        return;
    }
    const struct lun_request write = {.file = file,
                                      .device = synchronous ? lun->sync_device : lun->device,
                                      .host_request = host_request,
                                      .piece = place,
                                      .synchronous = synchronous};
    submit(&file->handle, request, write, (const char *)piece.buffer, run_write);
}

/* No FSYNC follows an O_SYNC or O_DSYNC write: only its own flags say that it is one. */
static void lun_write(struct handle *handle, fuse_req_t request, const char *bytes, size_t size,
                      uint64_t offset, int open_flags)
{
    struct lun_file *file = file_of(handle);
    const struct block_piece piece = {offset, length_inside(file->lun.device, offset, size),
                                      (uint8_t *)bytes};
    const bool synchronous = (open_flags & O_DSYNC) != 0;
    const bool has_tail = split_writes_note(&file->split_writer, &piece);
    if (!file->used)
        file->used = true;
    if (piece.length > 0 && truncations_are_tracked(file->writers->truncations))
        truncations_admit(
            file, request,
            (struct resize){RESIZE_WRITE, {offset, offset + piece.length}, synchronous}, bytes);
    else
        start_write(file, request, piece, synchronous, !has_tail);
}

static void run_sync_or_zero(struct deferred *deferred)
{
    const struct lun_request *call = (struct lun_request *)deferred;
    int result = host_request_check(&call->host_request);
    if (result == 0 && call->host_request.op == TRAFFIC_DISCARD)
        result = block_zero(call->device, call->piece.offset, call->piece.length);
    if (result == 0 && (call->host_request.op == TRAFFIC_FLUSH || call->synchronous))
        result = block_flush(call->device);
    lun_conclude(deferred->request, &call->host_request, &call->piece, host_result(result),
                 call->sequel);
}

void lun_sync_or_zero(struct lun_file *file, fuse_req_t request, struct lun_io io,
                      struct sequel sequel)
{
    const struct open_lun *lun = &file->lun;
    if (io.op == OP_WRITE)
        (void)split_writes_note(&file->split_writer, &io.piece);
    if (lun_has_faults(lun)) {
        lun_submit_to_faults(file, request, io, NULL, sequel);
        return;
    }
    const struct lun_request call = {.sequel = sequel,
                                     .device = io.synchronous ? lun->sync_device : lun->device,
                                     .host_request = host_request_begin(
                                         lun, io.op == OP_FLUSH ? TRAFFIC_FLUSH : TRAFFIC_DISCARD),
                                     .piece = io.piece,
                                     .synchronous = io.synchronous};
    const int result = io.op == OP_FLUSH
                           ? flush_on_reader(file->handle.mount->readers, lun->device, NULL)
                           : -EAGAIN;
    if (result == -EAGAIN)
        submit(&file->handle, request, call, NULL, run_sync_or_zero);
    else
        lun_reply(request, &call.host_request, &call.piece, host_result(result));
}

static void lun_sync(struct handle *handle, fuse_req_t request)
{
    if (file_of(handle)->writers && split_writes_settle(&file_of(handle)->split_writer) < 0)
        fuse_reply_err(request, EIO);
    else
        lun_sync_or_zero(file_of(handle), request, (struct lun_io){.op = OP_FLUSH}, NO_SEQUEL);
}

void lun_file_resume(struct lun_file *file, fuse_req_t request, struct resize resize,
                     const char *written, bool on_reader)
{
    const struct block_piece piece = {resize.bytes.start, range_length(resize.bytes),
                                      (uint8_t *)written};
    if (resize.kind == RESIZE_WRITE)
        start_write(file, request, piece, resize.synchronous,
                    on_reader && resize.bytes.end % SECTOR_BYTES == 0);
    else if (resize.kind == RESIZE_ZERO)
        lun_sync_or_zero(file, request, (struct lun_io){.op = OP_WRITE, .piece = piece}, NO_SEQUEL);
    else if (resize.kind == RESIZE_TRUNCATE)
        reply_attributes(request, &file->entry);
    else
        fuse_reply_err(request, 0);
}

void lun_file_truncate(struct handle *handle, fuse_req_t request, uint64_t length)
{
    struct lun_file *file = file_of(handle);
    file->used = true;
    /* A descriptor that is opened with O_RDONLY and O_TRUNC has nothing to skip with. */
    if (file->writers)
        truncations_admit(file, request, (struct resize){RESIZE_TRUNCATE, {length, length}, false},
                          NULL);
    else
        reply_attributes(request, &file->entry);
}

bool lun_file_take_o_trunc(struct handle *handle)
{
    struct lun_file *file = file_of(handle);
    if (atomic_exchange(&file->used, true))
        return false;
    if (file->writers)
        truncations_note_emptied(file);
    return true;
}

/* A loop device sends both discard and write-zeroes as a hole, so a hole always reads as zeros. */
static void lun_allocate(struct handle *handle, fuse_req_t request, int mode, uint64_t offset,
                         uint64_t length)
{
    struct lun_file *file = file_of(handle);
    const struct block_piece piece = {offset, length_inside(file->lun.device, offset, length),
                                      NULL};
    const int action = mode & ~FALLOC_FL_KEEP_SIZE;
    const bool extends = !(mode & FALLOC_FL_KEEP_SIZE);
    if (action != 0 && action != FALLOC_FL_PUNCH_HOLE && action != FALLOC_FL_ZERO_RANGE)
        fuse_reply_err(request, EOPNOTSUPP);
    else if (extends && piece.length < length)
        fuse_reply_err(request, ENOSPC);
    else if (extends && truncations_are_tracked(file->writers->truncations))
        truncations_admit(file, request,
                          (struct resize){action == 0 ? RESIZE_ALLOCATE : RESIZE_ZERO,
                                          {offset, offset + length},
                                          false},
                          NULL);
    else if (action == 0 || piece.length == 0)
        fuse_reply_err(request, 0);
    else
        lun_sync_or_zero(file, request, (struct lun_io){.op = OP_WRITE, .piece = piece}, NO_SEQUEL);
}

static void run_seek(struct deferred *deferred)
{
    const struct lun_request *seek = (struct lun_request *)deferred;
    const uint64_t end = seek->piece.offset + seek->piece.length;
    uint64_t offset = seek->piece.offset;
    int result = 0;
    for (struct block_extent extent; offset < end; offset += extent.length) {
        result = block_extent(seek->device, offset, end - offset, &extent);
        if (result < 0 || extent.written == seek->seeks_data)
            break;
    }
    if (result == 0 && offset == end && (seek->seeks_data || seek->piece.length == 0))
        result = -ENXIO;
    if (result < 0)
        fuse_reply_err(deferred->request, -host_result(result));
    else
        fuse_reply_lseek(deferred->request, (off_t)offset);
}

static void lun_seek(struct handle *handle, fuse_req_t request, uint64_t offset, int whence)
{
    struct block_device *device = lun_of(handle)->device;
    const struct lun_request seek = {
        .device = device,
        .piece = {offset, length_inside(device, offset, UINT64_MAX), NULL},
        .seeks_data = whence == SEEK_DATA};
    submit(handle, request, seek, NULL, run_seek);
}

static void lun_file_free(struct handle *handle)
{
    struct lun_file *file = file_of(handle);
    if (file->writers) {
        truncations_forget(file);
        split_writes_forget(&file->split_writer);
        writers_leave(handle->mount, file->writers);
    }
    luns_close(array_luns(handle->mount->control->array), lun_of(handle));
    g_free(handle);
}

int lun_file_open(struct mount *mount, const struct entry *entry, int flags, struct handle **handle)
{
    static const struct handle_ops ops = {
        .read = on_read,
        .read_pages = lun_read_pages,
        .write = lun_write,
        .sync = lun_sync,
        .allocate = lun_allocate,
        .seek = lun_seek,
        .free = lun_file_free,
    };
    struct array *array = mount->control->array;
    struct lun_info info;
    if (entry->type == ENTRY_LUN && (flags & O_ACCMODE) != O_RDONLY &&
        luns_find_id(array_luns(array), entry->lun_id, &info) && info.type == LUN_SNAPSHOT)
        return -EROFS;
    struct open_lun lun;
    const int result = entry->type == ENTRY_LUN
                           ? luns_open(array_luns(array), entry->lun_id, entry_path(entry), &lun)
                           : luns_open_state(array_luns(array), entry->lun_id, entry->name, &lun);
    if (result < 0)
        return result;
    struct lun_file *file = g_new0(struct lun_file, 1);
    file->handle.ops = &ops;
    file->handle.mount = mount;
    file->entry = *entry;
    file->lun = lun;
    if ((flags & O_ACCMODE) != O_RDONLY) {
        file->writers = writers_join(mount, &lun);
        file->split_writer.split_writes = file->writers->split_writes;
    }
    *handle = &file->handle;
    return 0;
}
