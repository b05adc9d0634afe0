/* An open LUN. It acts as a block device does: a read stops at the end, and a write beyond it
 * fails. */
#include "fuse/backlog.h"

#include "array/trials.h"

#include <linux/falloc.h>
#include <unistd.h>

struct lun_file {
    struct handle handle;
    struct open_lun lun;
};

struct lun_request {
    struct deferred deferred;
    struct block_device *device;
    uint64_t offset;
    uint64_t length;
    bool flag; /* a write: it is synchronous; a seek: it looks for data */
    struct parked data;
};

static const struct open_lun *lun_of(const struct handle *handle)
{
    return &((const struct lun_file *)handle)->lun;
}

/* For as much of the range as is inside the LUN. Replies itself if there is no memory. */
static struct lun_request *request_new(struct handle *handle, fuse_req_t request, uint64_t offset,
                                       uint64_t length)
{
    struct block_device *device = lun_of(handle)->device;
    const uint64_t size_bytes = device->size_bytes;
    offset = MIN(offset, size_bytes);
    length = MIN(length, size_bytes - offset);
    struct lun_request *made = g_try_malloc(sizeof *made);
    if (made)
        *made = (struct lun_request){.device = device, .offset = offset, .length = length};
    else
        fuse_reply_err(request, ENOMEM);
    return made;
}

static void submit(struct workers *workers, struct lun_request *made, fuse_req_t request,
                   void (*answer)(struct deferred *))
{
    if (made)
        mount_defer(workers, &made->deferred, request, answer);
}

static uint64_t length_inside(const struct block_device *device, uint64_t offset, uint64_t length)
{
    const uint64_t size_bytes = device->size_bytes;
    return MIN(length, size_bytes - MIN(offset, size_bytes));
}

static void on_read(struct handle *handle, fuse_req_t request, size_t size, uint64_t offset)
{
    const struct open_lun *lun = lun_of(handle);
    const struct block_piece piece = {offset, length_inside(lun->device, offset, size), NULL};
    if (piece.length > 0 && lun_has_faults(lun))
        lun_submit_to_faults(lun, request, (struct order){.op = OP_READ, .piece = piece}, NULL);
    else
        lun_read(lun, request, piece.length, offset);
}

static void reply_write(fuse_req_t request, uint64_t length, int result)
{
    if (result < 0)
        reply_lun_result(request, result);
    else
        fuse_reply_write(request, length);
}

static void run_write(struct deferred *deferred)
{
    struct lun_request *write = (struct lun_request *)deferred;
    struct backlog *backlog = deferred->mount->backlog;
    const uint8_t *bytes = backlog_fetch(backlog, &write->data);
    int result = bytes ? block_write(write->device, bytes, write->length, write->offset) : -EIO;
    backlog_release(backlog, &write->data);
    if (result == 0 && write->flag)
        result = block_flush(write->device);
    reply_write(deferred->request, write->length, result);
}

/* No FSYNC follows an O_SYNC or O_DSYNC write: only its own flags say that it is one. */
static void lun_write(struct handle *handle, fuse_req_t request, const char *bytes, size_t size,
                      uint64_t offset, int open_flags)
{
    const struct open_lun *lun = lun_of(handle);
    const struct block_piece piece = {offset, length_inside(lun->device, offset, size),
                                      (uint8_t *)bytes};
    const bool synchronous = (open_flags & O_DSYNC) != 0;
    if (piece.length > 0 && lun_has_faults(lun)) {
        const struct order order = {
            .op = OP_WRITE, .piece = {offset, piece.length, NULL}, .synchronous = synchronous};
        lun_submit_to_faults(lun, request, order, bytes);
        return;
    }
    int result = piece.length == 0 ? -ENOSPC : -EAGAIN;
    if (result == -EAGAIN && !synchronous)
        result = block_attempt(lun->device, &piece, true);
    if (result != -EAGAIN) {
        reply_write(request, piece.length, result);
        return;
    }
    struct lun_request *write = request_new(handle, request, offset, size);
    if (write && !backlog_park(handle->mount->backlog, bytes, write->length, &write->data)) {
        g_free(write);
        fuse_reply_err(request, ENOMEM);
    } else if (write) {
        write->flag = synchronous;
        write->device = synchronous ? lun->sync_device : lun->device;
        submit(lun_writers(lun), write, request, run_write);
    }
}

static void run_sync(struct deferred *deferred)
{
    reply_lun_result(deferred->request, block_flush(((struct lun_request *)deferred)->device));
}

static void lun_sync(struct handle *handle, fuse_req_t request)
{
    const struct open_lun *lun = lun_of(handle);
    if (lun_has_faults(lun))
        lun_submit_to_faults(lun, request, (struct order){.op = OP_FLUSH}, NULL);
    else
        submit(lun_writers(lun), request_new(handle, request, 0, 0), request, run_sync);
}

static void run_zero(struct deferred *deferred)
{
    const struct lun_request *zero = (struct lun_request *)deferred;
    reply_lun_result(deferred->request, block_zero(zero->device, zero->offset, zero->length));
}

/* A loop device sends both discard and write-zeroes as a hole, so a hole always reads as zeros. */
static void lun_allocate(struct handle *handle, fuse_req_t request, int mode, uint64_t offset,
                         uint64_t length)
{
    const struct open_lun *lun = lun_of(handle);
    const struct block_piece piece = {offset, length_inside(lun->device, offset, length), NULL};
    const int action = mode & ~FALLOC_FL_KEEP_SIZE;
    if (action != 0 && action != FALLOC_FL_PUNCH_HOLE && action != FALLOC_FL_ZERO_RANGE)
        fuse_reply_err(request, EOPNOTSUPP);
    else if (!(mode & FALLOC_FL_KEEP_SIZE) && piece.length < length)
        fuse_reply_err(request, ENOSPC);
    else if (action == 0)
        fuse_reply_err(request, 0);
    else if (piece.length > 0 && lun_has_faults(lun))
        lun_submit_to_faults(lun, request, (struct order){.op = OP_WRITE, .piece = piece}, NULL);
    else
        submit(lun_writers(lun), request_new(handle, request, offset, length), request, run_zero);
}

static void run_seek(struct deferred *deferred)
{
    const struct lun_request *seek = (struct lun_request *)deferred;
    const uint64_t end = seek->offset + seek->length;
    uint64_t offset = seek->offset;
    int result = 0;
    for (struct block_extent extent; offset < end; offset += extent.length) {
        result = block_extent(seek->device, offset, end - offset, &extent);
        if (result < 0 || extent.written == seek->flag)
            break;
    }
    if (result == 0 && offset == end && (seek->flag || seek->length == 0))
        result = -ENXIO;
    if (result < 0)
        reply_lun_result(deferred->request, result);
    else
        fuse_reply_lseek(deferred->request, (off_t)offset);
}

static void lun_seek(struct handle *handle, fuse_req_t request, uint64_t offset, int whence)
{
    struct lun_request *seek = request_new(handle, request, offset, UINT64_MAX);
    if (seek)
        seek->flag = whence == SEEK_DATA;
    submit(lun_writers(lun_of(handle)), seek, request, run_seek);
}

static void lun_free(struct handle *handle)
{
    array_close_lun(handle->mount->control->array, lun_of(handle));
    g_free(handle);
}

int lun_file_open(struct mount *mount, const struct entry *entry, int flags, struct handle **handle)
{
    static const struct handle_ops ops = {
        .read = on_read,
        .write = lun_write,
        .sync = lun_sync,
        .allocate = lun_allocate,
        .seek = lun_seek,
        .free = lun_free,
    };
    struct array *array = mount->control->array;
    struct lun_info info;
    if (entry->type == ENTRY_LUN && (flags & O_ACCMODE) != O_RDONLY &&
        array_find_lun(array, entry->name, &info) && info.type == LUN_SNAPSHOT)
        return -EROFS;
    struct open_lun lun;
    const int result = entry->type == ENTRY_LUN
                           ? array_open_lun(array, entry->lun_id, entry_path(entry), &lun)
                           : array_open_state(array, entry->lun_id, entry->name, &lun);
    if (result < 0)
        return result;
    struct lun_file *file = g_new0(struct lun_file, 1);
    file->handle.ops = &ops;
    file->lun = lun;
    *handle = &file->handle;
    return 0;
}
