/* The kernel's requests for all but file systems, sorted to the tree or to an open handle. */
#include "fuse/mount.h"

#include "fuse/fs_call.h"
#include "fuse/nodes.h"

#include <linux/fuse.h>
#include <poll.h>
#include <unistd.h>

/* Not in older headers; older kernels ignore them. */
#ifndef FOPEN_NOFLUSH
#define FOPEN_NOFLUSH (1 << 5)
#endif
#ifndef FOPEN_PARALLEL_DIRECT_WRITES
#define FOPEN_PARALLEL_DIRECT_WRITES (1 << 6)
#endif

#define UNCHANGING_SECONDS 3600.0

static bool stat_entry(struct mount *mount, const struct entry *entry, struct stat *status)
{
    *status = (struct stat){
        .st_uid = geteuid(),
        .st_gid = getegid(),
        .st_atim = mount->started,
        .st_mtim = mount->started,
        .st_ctim = mount->started,
    };
    return tree_stat(mount->control, entry, status);
}

static double attribute_seconds(const struct entry *entry)
{
    return entry_is_device(entry) || entry->type == ENTRY_EVENTS ? 0 : UNCHANGING_SECONDS;
}

static double name_seconds(const struct entry *entry)
{
    const bool comes_and_goes = entry_is_device(entry) || entry->type == ENTRY_RECORD ||
                                entry->type == ENTRY_FS_RECORD ||
                                (entry->type == ENTRY_OBJECT && entry->kind->subject);
    return comes_and_goes || entry_is_control_file(entry) ? 0 : UNCHANGING_SECONDS;
}

/* Replies itself if the node is unknown. */
static bool find_entry(fuse_req_t request, fuse_ino_t id, struct entry *entry)
{
    const bool found = nodes_find(mount_of(request)->nodes, id, entry);
    if (!found)
        fuse_reply_err(request, ESTALE);
    return found;
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    struct mount *mount = mount_of(request);
    struct entry directory;
    struct entry entry;
    struct fuse_entry_param reply = {0};
    if (!find_entry(request, parent, &directory))
        return;
    const bool found = tree_lookup(mount->control, &directory, name, &entry);
    if (found && entry.fs_root != 0) {
        const bool is_state = entry.type == ENTRY_FS_STATE;
        fs_call_submit(request,
                       &(struct fs_request){.call = is_state ? FS_CALL_FIND_STATE : FS_CALL_LOOKUP,
                                            .node = entry.fs_root,
                                            .name = is_state ? name : NULL});
        return;
    }
    if (!found || !stat_entry(mount, &entry, &reply.attr)) {
        fuse_reply_err(request, ENOENT);
        return;
    }
    reply.ino = nodes_remember(mount->nodes, &entry);
    reply.attr_timeout = attribute_seconds(&entry);
    reply.entry_timeout = name_seconds(&entry);
    if (fuse_reply_entry(request, &reply) != 0)
        nodes_forget(mount->nodes, reply.ino, 1);
}

static void on_forget(fuse_req_t request, fuse_ino_t id, uint64_t lookups)
{
    nodes_forget(mount_of(request)->nodes, id, lookups);
    fuse_reply_none(request);
}

void reply_attributes(fuse_req_t request, const struct entry *entry)
{
    struct stat status;
    if (stat_entry(mount_of(request), entry, &status))
        fuse_reply_attr(request, &status, attribute_seconds(entry));
    else
        fuse_reply_err(request, ENOENT);
}

static void reply_node_attributes(fuse_req_t request, fuse_ino_t id, const struct entry *entry,
                                  bool for_seek)
{
    struct stat status;
    uint64_t size_bytes;
    if (entry_is_control_file(entry) && stat_entry(mount_of(request), entry, &status) &&
        control_file_size(mount_of(request), id, for_seek, &size_bytes)) {
        status.st_size = (off_t)size_bytes;
        /* With too few, it would be taken for a sparse file. */
        status.st_blocks = (blkcnt_t)(round_up(size_bytes, SECTOR_BYTES) / SECTOR_BYTES);
        fuse_reply_attr(request, &status, 0);
    } else {
        reply_attributes(request, entry);
    }
}

/* A seek to the end names its handle, and fstat() does not. */
static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    struct entry entry;
    if (find_entry(request, id, &entry))
        reply_node_attributes(request, id, &entry, file != NULL);
}

struct entry_request {
    struct deferred deferred;
    fuse_ino_t node;
    struct entry entry;
    uint32_t mode;
};

static void defer_on_entry(fuse_req_t request, fuse_ino_t id, const struct entry *entry,
                           uint32_t mode, void (*answer)(struct deferred *))
{
    struct entry_request *made = g_new(struct entry_request, 1);
    *made = (struct entry_request){.node = id, .entry = *entry, .mode = mode};
    mount_defer(mount_of(request)->command_workers, &made->deferred, request, answer);
}

static void change_mode(struct deferred *deferred)
{
    const struct entry_request *change = (struct entry_request *)deferred;
    g_autoptr(GError) error = NULL;
    struct lun_table *luns = array_luns(deferred->mount->control->array);
    struct lun_info lun;
    if (!luns_find_id(luns, change->entry.lun_id, &lun))
        fuse_reply_err(deferred->request, ENOENT);
    else if (luns_set(luns, lun.name, (struct lun_settings){SET_MODE, .mode = change->mode},
                      &error))
        reply_attributes(deferred->request, &change->entry);
    else
        fuse_reply_err(deferred->request, error->code);
}

static struct handle *handle_of(const struct fuse_file_info *file)
{
    return GSIZE_TO_POINTER(file->fh);
}

/*
 * O_TRUNC comes as a truncation that names no handle, from the thread that has just opened one.
 * truncate(2) looks the same, and then only the mutex keeps that handle from being closed.
 */
static void empty_newly_opened(struct mount *mount, fuse_ino_t id, pid_t thread)
{
    LOCK_SCOPE(&mount->mutex);
    for (const GList *link = mount->handles.tail; link; link = link->prev) {
        struct handle *handle = link->data;
        if (handle->node == id && handle->opener == thread && lun_file_take_o_trunc(handle))
            return;
    }
}

/* A truncate, as from `>` or dd, succeeds and is answered with the true size. */
static void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *wanted, int changes,
                       struct fuse_file_info *file)
{
    struct entry entry;
    if (!find_entry(request, id, &entry))
        return;
    const bool changes_mode = changes & FUSE_SET_ATTR_MODE;
    const bool truncates = (changes & FUSE_SET_ATTR_SIZE) && entry_is_device(&entry);
    if (((changes & FUSE_SET_ATTR_UID) && wanted->st_uid != geteuid()) ||
        ((changes & FUSE_SET_ATTR_GID) && wanted->st_gid != getegid()) ||
        (changes_mode && entry.type != ENTRY_LUN)) {
        fuse_reply_err(request, EPERM);
    } else if (changes_mode) {
        defer_on_entry(request, id, &entry, wanted->st_mode & 0777, change_mode);
    } else if (truncates && file) {
        lun_file_truncate(handle_of(file), request, (uint64_t)wanted->st_size);
    } else {
        if (truncates && wanted->st_size == 0)
            empty_newly_opened(mount_of(request), id, fuse_req_ctx(request)->pid);
        reply_node_attributes(request, id, &entry, false);
    }
}

void handle_close(struct handle *handle)
{
    mutex_lock(&handle->mount->mutex);
    g_queue_unlink(&handle->mount->handles, &handle->link);
    mutex_unlock(&handle->mount->mutex);
    handle->ops->free(handle);
}

/* The reply is built here because libfuse 3.14 has no field for parallel writes. */
static void reply_open(fuse_req_t request, int result, struct handle *handle, uint32_t flags)
{
    struct mount *mount = mount_of(request);
    if (result < 0) {
        fuse_reply_err(request, -result);
        return;
    }
    handle->mount = mount;
    handle->link = (GList){.data = handle};
    mutex_lock(&mount->mutex);
    g_queue_push_tail_link(&mount->handles, &handle->link);
    mutex_unlock(&mount->mutex);

    const struct fuse_open_out reply = {.fh = GPOINTER_TO_SIZE(handle), .open_flags = flags};
    if (fuse_reply_buf(request, (const char *)&reply, sizeof reply) != 0)
        handle_close(handle);
}

/*
 * Always direct I/O: no page cache may hide a fault or a change. Closing a LUN sends no flush, for
 * which some kernels would wait behind another's stalled write.
 */
static void open_file(fuse_req_t request, fuse_ino_t id, const struct entry *entry, int flags)
{
    struct handle *handle = NULL;
    const bool is_device = entry_is_device(entry);
    const int result = is_device ? lun_file_open(mount_of(request), entry, flags, &handle)
                                 : control_file_open(mount_of(request), id, entry, flags, &handle);
    if (result == 0) {
        handle->node = id;
        handle->opener = fuse_req_ctx(request)->pid;
    }
    reply_open(request, result, handle,
               FOPEN_DIRECT_IO | (is_device ? FOPEN_PARALLEL_DIRECT_WRITES | FOPEN_NOFLUSH : 0));
}

/* The first state of a record has to read it all. */
static void open_state(struct deferred *deferred)
{
    const struct entry_request *open = (struct entry_request *)deferred;
    open_file(deferred->request, open->node, &open->entry, O_RDWR);
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    struct entry entry;
    if (!find_entry(request, id, &entry))
        return;
    if (entry.type == ENTRY_STATE)
        defer_on_entry(request, id, &entry, 0, open_state);
    else
        open_file(request, id, &entry, file->flags);
}

static void on_opendir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)file;
    struct entry entry;
    struct handle *handle = NULL;
    if (!find_entry(request, id, &entry))
        return;
    const int result = directory_open(&entry, &handle);
    reply_open(request, result, handle, 0);
}

static void on_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)id;
    handle_close(handle_of(file));
    fuse_reply_err(request, 0);
}

/*
 * In spite of direct I/O, the page cache serves a private mapping. From Linux 6.5 until a fix of
 * 2026, it also serves splice(), sendfile() and copy_file_range(). Its reads name no lock owner.
 */
static void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    (void)id;
    struct handle *handle = handle_of(file);
    if (file->lock_owner == 0 && !(file->flags & O_DIRECT) && handle->ops->read_pages)
        handle->ops->read_pages(handle, request, size, (uint64_t)offset);
    else
        handle->ops->read(handle, request, size, (uint64_t)offset);
}

static void on_write(fuse_req_t request, fuse_ino_t id, const char *bytes, size_t size,
                     off_t offset, struct fuse_file_info *file)
{
    (void)id;
    if (handle_of(file)->ops->flush)
        handle_of(file)->last_writer = file->lock_owner;
    handle_of(file)->ops->write(handle_of(file), request, bytes, size, (uint64_t)offset,
                                file->flags);
}

/* Every child that inherits a descriptor closes it. Only the writer's close ends what it wrote. */
static void on_flush(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)id;
    const uint64_t writer = handle_of(file)->last_writer;
    if (handle_of(file)->ops->flush && (writer == 0 || writer == file->lock_owner))
        handle_of(file)->ops->flush(handle_of(file), request);
    else
        fuse_reply_err(request, 0);
}

static void on_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *file)
{
    (void)id;
    (void)data_only;
    if (handle_of(file)->ops->sync)
        handle_of(file)->ops->sync(handle_of(file), request);
    else
        fuse_reply_err(request, 0);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    (void)id;
    if (handle_of(file)->ops->allocate)
        handle_of(file)->ops->allocate(handle_of(file), request, mode, (uint64_t)offset,
                                       (uint64_t)length);
    else
        fuse_reply_err(request, EOPNOTSUPP);
}

static void on_lseek(fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    (void)id;
    if (handle_of(file)->ops->seek)
        handle_of(file)->ops->seek(handle_of(file), request, (uint64_t)offset, whence);
    else
        fuse_reply_err(request, EINVAL);
}

static void on_poll(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file,
                    struct fuse_pollhandle *poller)
{
    (void)id;
    if (handle_of(file)->ops->poll) {
        handle_of(file)->ops->poll(handle_of(file), request, poller);
        return;
    }
    fuse_pollhandle_destroy(poller);
    fuse_reply_poll(request, POLLIN | POLLOUT | POLLRDNORM | POLLWRNORM);
}

/* A loop device takes the block size as its discard granularity. */
static void on_statfs(fuse_req_t request, fuse_ino_t id)
{
    (void)id;
    const struct statvfs status = {
        .f_bsize = BLOCK_BYTES, .f_frsize = BLOCK_BYTES, .f_namemax = NAME_MAX_LENGTH};
    fuse_reply_statfs(request, &status);
}

const struct fuse_lowlevel_ops tree_operations = {
    .lookup = on_lookup,
    .forget = on_forget,
    .getattr = on_getattr,
    .setattr = on_setattr,
    .open = on_open,
    .opendir = on_opendir,
    .release = on_release,
    .releasedir = on_release,
    .read = on_read,
    .readdir = on_read,
    .write = on_write,
    .flush = on_flush,
    .fsync = on_fsync,
    .fallocate = on_fallocate,
    .lseek = on_lseek,
    .poll = on_poll,
    .statfs = on_statfs,
};
