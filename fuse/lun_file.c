/* An open LUN. It acts as a block device does: a read stops at the end, and a write beyond it
 * fails. */
#include "fuse/mount.h"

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
    uint8_t bytes[];
};

static const struct open_lun *lun_of(const struct handle *handle)
{
    return &((const struct lun_file *)handle)->lun;
}

/* For as much of the range as is inside the LUN. Replies itself if there is no memory. */
static struct lun_request *request_new(struct handle *handle, fuse_req_t request, uint64_t offset,
                                       uint64_t length, bool with_buffer)
{
    struct block_device *device = lun_of(handle)->device;
    const uint64_t size_bytes = device->size_bytes;
    offset = MIN(offset, size_bytes);
    length = MIN(length, size_bytes - offset);
    struct lun_request *made = g_try_malloc(sizeof *made + (with_buffer ? length : 0));
    if (made)
        *made = (struct lun_request){.device = device, .offset = offset, .length = length};
    else
        fuse_reply_err(request, ENOMEM);
    return made;
}

static void submit(struct handle *handle, struct lun_request *made, fuse_req_t request,
                   void (*answer)(struct deferred *))
{
    if (made)
        mount_defer(lun_of(handle)->workers, &made->deferred, request, answer);
}

/* Never a short read for an error: a loop device would fill the rest with zeros. */
static void run_read(struct deferred *deferred)
{
    struct lun_request *read = (struct lun_request *)deferred;
    const int result = block_read(read->device, read->bytes, read->length, read->offset);
    if (result < 0)
        fuse_reply_err(deferred->request, -result);
    else
        fuse_reply_buf(deferred->request, (const char *)read->bytes, read->length);
}

static void lun_read(struct handle *handle, fuse_req_t request, size_t size, uint64_t offset)
{
    submit(handle, request_new(handle, request, offset, size, true), request, run_read);
}

static void run_write(struct deferred *deferred)
{
    struct lun_request *write = (struct lun_request *)deferred;
    int result = write->length == 0
                     ? -ENOSPC
                     : block_write(write->device, write->bytes, write->length, write->offset);
    if (result == 0 && write->flag)
        result = block_flush(write->device);
    if (result < 0)
        fuse_reply_err(deferred->request, -result);
    else
        fuse_reply_write(deferred->request, write->length);
}

/* No FSYNC follows an O_SYNC or O_DSYNC write: only its own flags say that it is one. */
static void lun_write(struct handle *handle, fuse_req_t request, const char *bytes, size_t size,
                      uint64_t offset, int open_flags)
{
    struct lun_request *write = request_new(handle, request, offset, size, true);
    if (write) {
        memcpy(write->bytes, bytes, write->length);
        write->flag = (open_flags & O_DSYNC) != 0;
    }
    submit(handle, write, request, run_write);
}

static void run_sync(struct deferred *deferred)
{
    fuse_reply_err(deferred->request, -block_flush(((struct lun_request *)deferred)->device));
}

static void lun_sync(struct handle *handle, fuse_req_t request)
{
    submit(handle, request_new(handle, request, 0, 0, false), request, run_sync);
}

static void run_zero(struct deferred *deferred)
{
    const struct lun_request *zero = (struct lun_request *)deferred;
    fuse_reply_err(deferred->request, -block_zero(zero->device, zero->offset, zero->length));
}

/* A loop device sends both discard and write-zeroes as a hole, so a hole always reads as zeros. */
static void lun_allocate(struct handle *handle, fuse_req_t request, int mode, uint64_t offset,
                         uint64_t length)
{
    const int action = mode & ~FALLOC_FL_KEEP_SIZE;
    if (action != 0 && action != FALLOC_FL_PUNCH_HOLE && action != FALLOC_FL_ZERO_RANGE)
        fuse_reply_err(request, EOPNOTSUPP);
    else if (!(mode & FALLOC_FL_KEEP_SIZE) && offset + length > lun_of(handle)->device->size_bytes)
        fuse_reply_err(request, ENOSPC);
    else if (action == 0)
        fuse_reply_err(request, 0);
    else
        submit(handle, request_new(handle, request, offset, length, false), request, run_zero);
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
        fuse_reply_err(deferred->request, -result);
    else
        fuse_reply_lseek(deferred->request, (off_t)offset);
}

static void lun_seek(struct handle *handle, fuse_req_t request, uint64_t offset, int whence)
{
    struct lun_request *seek = request_new(handle, request, offset, UINT64_MAX, false);
    if (seek)
        seek->flag = whence == SEEK_DATA;
    submit(handle, seek, request, run_seek);
}

static void lun_free(struct handle *handle)
{
    array_close_lun(handle->mount->control->array, lun_of(handle));
    g_free(handle);
}

int lun_file_open(struct mount *mount, const struct entry *entry, struct handle **handle)
{
    static const struct handle_ops ops = {
        .read = lun_read,
        .write = lun_write,
        .sync = lun_sync,
        .allocate = lun_allocate,
        .seek = lun_seek,
        .free = lun_free,
    };
    struct open_lun lun;
    const int result = array_open_lun(mount->control->array, entry->lun_id, &lun);
    if (result < 0)
        return result;
    struct lun_file *file = g_new0(struct lun_file, 1);
    file->handle.ops = &ops;
    file->lun = lun;
    *handle = &file->handle;
    return 0;
}
