/*
 * An open file of the control tree.
 *
 * read() goes on until we say that the file has ended. But copy_file_range() stops at the size that
 * the kernel has for the inode, and so do splice() and sendfile() where they use the page cache.
 * Each descriptor therefore has an inode of its own (nodes.h), whose size we keep large enough for
 * its value. The kernel lowers the size by itself when a read of pages comes back short.
 */
#include "fuse/mount.h"

#include "fuse/lun_read.h"
#include "fuse/pollers.h"
#include "mgmt/tree/session.h"

#include <poll.h>
#include <unistd.h>

/* How soon a read has to follow the question about the size, to be given the value of that size. */
#define MEASURED_US 10000

/* Counted, since a question about its size may come while it is being closed. */
struct control_file {
    struct handle handle;
    struct entry entry;
    struct session *session; /* if it was opened for writing */
    struct poller poller;

    /* Guards what the file last read, and what the kernel knows of it. */
    struct mutex mutex;
    struct spool
        *content; /* as of the last read from the start, so that a long read is consistent */
    struct spool *measured; /* before the first read: the value whose size was last asked for */
    int64_t measured_us;
    uint64_t size_bytes; /* as the kernel has it */
    bool is_cached;      /* it has read pages, whose end must stay the end of the file */
    uint64_t position;   /* of a descriptor that reads replies */
};

struct command_request {
    struct deferred deferred;
    struct control_file *file;
    struct caller caller;
    uint64_t offset;
    size_t length;
    char bytes[];
};

static struct control_file *file_of(struct handle *handle)
{
    return (struct control_file *)handle;
}

/*
 * The size to which the kernel's has to be raised for that length, or 0. It ends two bytes into the
 * page after the value, for which no read of the value can be waiting.
 */
static uint64_t size_needed(struct control_file *file, uint64_t length)
{
    if (length <= file->size_bytes)
        return 0;
    file->size_bytes = round_up(length, (uint64_t)getpagesize()) + 2;
    return file->size_bytes;
}

/* Not under the file's mutex, which a read that has locked the page may need. */
static void raise_size(const struct control_file *file, uint64_t size_bytes)
{
    if (size_bytes > 0)
        mount_raise_size(file->handle.mount, file->handle.node, size_bytes);
}

/* Replies are a stream, so the file ends that far beyond wherever the descriptor stands. */
static uint64_t end_of_replies(const struct control_file *file)
{
    return file->position + (file->session ? session_unread_bytes(file->session) : 0);
}

static void note_position(struct control_file *file, uint64_t position)
{
    LOCK_SCOPE(&file->mutex);
    file->position = position;
}

static void after_commands(struct control_file *file)
{
    file->handle.mount->last_command_us = g_get_monotonic_time();
    if (file->entry.type != ENTRY_CONTROL)
        return;
    mutex_lock(&file->mutex);
    const uint64_t end = end_of_replies(file);
    const uint64_t size_bytes = end > file->position ? size_needed(file, end) : 0;
    mutex_unlock(&file->mutex);
    raise_size(file, size_bytes);
}

static void read_reply(struct control_file *file, fuse_req_t request, size_t size, uint64_t offset)
{
    g_autoptr(GBytes) reply =
        file->session ? session_take_reply(file->session, size) : g_bytes_new(NULL, 0);
    note_position(file, offset + g_bytes_get_size(reply));
    fuse_reply_buf(request, g_bytes_get_data(reply, NULL), g_bytes_get_size(reply));
}

static struct spool *current_content(const struct control_file *file)
{
    struct spool *content = spool_new();
    if (tree_read(file->handle.mount->control, &file->entry, content))
        return content;
    spool_free(content);
    return NULL;
}

/* A reader such as `tail` goes by the size that it has just been given, and must get that value. */
static bool goes_by_size(const struct control_file *file, size_t size, uint64_t offset,
                         bool as_pages)
{
    return file->measured && (offset > 0 || (size == spool_length(file->measured) && !as_pages)) &&
           file->measured_us > file->handle.mount->last_command_us &&
           g_get_monotonic_time() - file->measured_us < MEASURED_US;
}

static void choose_content(struct control_file *file, size_t size, uint64_t offset, bool as_pages)
{
    const bool log_may_have_grown = file->entry.type == ENTRY_EVENTS && file->content &&
                                    offset + (as_pages ? size : 0) >= spool_length(file->content);
    if (goes_by_size(file, size, offset, as_pages)) {
        file->content = g_steal_pointer(&file->measured);
    } else if (!file->content || offset == 0 || log_may_have_grown) {
        g_clear_pointer(&file->measured, spool_free);
        g_clear_pointer(&file->content, spool_free);
        file->content = current_content(file);
    }
}

struct reading {
    int error;
    GBytes *part; /* a copy: once the reply is sent, the file may be released */
    uint64_t size_needed;
};

/*
 * The kernel ignores the end of a short read that it sent before the size was raised. If that read
 * fails, it sends it again.
 */
static struct reading read_content(struct control_file *file, size_t size, uint64_t offset,
                                   bool as_pages)
{
    LOCK_SCOPE(&file->mutex);
    choose_content(file, size, offset, as_pages);
    if (!file->content)
        return (struct reading){.error = ENOENT};
    const uint64_t length = spool_length(file->content);
    const bool ends_pages = as_pages && offset + size > length;
    const uint64_t needed =
        !file->is_cached || (as_pages && offset == 0) ? size_needed(file, length) : 0;
    if (ends_pages && needed > 0)
        return (struct reading){.error = EINVAL, .size_needed = needed};
    file->is_cached |= as_pages;
    if (ends_pages)
        file->size_bytes = MIN(file->size_bytes, length);
    GBytes *part = spool_read(file->content, offset, size);
    return (struct reading){part ? 0 : ENOMEM, part, needed};
}

static void read_value(struct control_file *file, fuse_req_t request, size_t size, uint64_t offset,
                       bool as_pages)
{
    /* The status of a large array takes a while. */
    lun_reads_send();
    const struct reading reading = read_content(file, size, offset, as_pages);
    g_autoptr(GBytes) part = reading.part;
    /* A read that has locked that very page was sent under a size that was large enough. */
    if (!as_pages || reading.size_needed > offset + size)
        raise_size(file, reading.size_needed);
    if (part)
        fuse_reply_buf(request, g_bytes_get_data(part, NULL), g_bytes_get_size(part));
    else
        fuse_reply_err(request, reading.error);
}

static void control_read(struct handle *handle, fuse_req_t request, size_t size, uint64_t offset)
{
    if (file_of(handle)->entry.type == ENTRY_CONTROL)
        read_reply(file_of(handle), request, size, offset);
    else
        read_value(file_of(handle), request, size, offset, false);
}

/* A stream cannot be cached. EINVAL tells the caller of splice() or sendfile() to use read(). */
static void control_read_pages(struct handle *handle, fuse_req_t request, size_t size,
                               uint64_t offset)
{
    if (file_of(handle)->entry.type == ENTRY_CONTROL)
        fuse_reply_err(request, EINVAL);
    else
        read_value(file_of(handle), request, size, offset, true);
}

/* To a seek, no reply is left. `tail` would otherwise read it to count lines, and then again. */
static uint64_t measure(struct control_file *file, bool for_seek)
{
    LOCK_SCOPE(&file->mutex);
    if (file->entry.type == ENTRY_CONTROL) {
        file->size_bytes = for_seek ? file->position : end_of_replies(file);
    } else if (file->entry.type == ENTRY_EVENTS) {
        file->size_bytes = events_length(array_events(file->handle.mount->control->array));
    } else if (file->content) {
        file->size_bytes = spool_length(file->content);
    } else {
        g_clear_pointer(&file->measured, spool_free);
        file->measured_us = g_get_monotonic_time();
        file->measured = current_content(file);
        /* If its object has gone, a read has to come and be told so. */
        file->size_bytes = file->measured ? spool_length(file->measured) : 1;
    }
    return file->size_bytes;
}

static void clear_file(gpointer counted)
{
    struct control_file *file = counted;
    g_clear_pointer(&file->session, session_free);
    g_clear_pointer(&file->content, spool_free);
    g_clear_pointer(&file->measured, spool_free);
}

static struct control_file *acquire_open_file(struct mount *mount, fuse_ino_t node)
{
    LOCK_SCOPE(&mount->mutex);
    for (const GList *link = mount->handles.tail; link; link = link->prev) {
        struct handle *handle = link->data;
        if (handle->node == node)
            return g_atomic_rc_box_acquire(file_of(handle));
    }
    return NULL;
}

bool control_file_size(struct mount *mount, fuse_ino_t node, bool for_seek, uint64_t *size_bytes)
{
    struct control_file *file = acquire_open_file(mount, node);
    if (!file)
        return false;
    *size_bytes = measure(file, for_seek);
    g_atomic_rc_box_release_full(file, clear_file);
    return true;
}

static void run_write(struct deferred *deferred)
{
    struct command_request *command = (struct command_request *)deferred;
    struct control_file *file = command->file;
    const int result =
        session_write(file->session, command->bytes, command->length, command->caller);
    note_position(file, command->offset + (result < 0 ? 0 : command->length));
    after_commands(file);
    if (result < 0)
        fuse_reply_err(deferred->request, -result);
    else
        fuse_reply_write(deferred->request, command->length);
}

static void run_close(struct deferred *deferred)
{
    struct command_request *command = (struct command_request *)deferred;
    const int result = session_close(command->file->session, command->caller);
    after_commands(command->file);
    fuse_reply_err(deferred->request, -result);
}

static void defer_command(struct control_file *file, fuse_req_t request, const char *bytes,
                          size_t length, uint64_t offset, void (*answer)(struct deferred *))
{
    struct command_request *command = g_malloc0(sizeof *command + length);
    command->file = file;
    command->caller = (struct caller){fuse_req_ctx(request)->pid, fuse_req_ctx(request)->uid};
    command->offset = offset;
    command->length = length;
    memcpy(command->bytes, bytes, length);
    mount_defer(file->handle.mount->command_workers, &command->deferred, request, answer);
}

static void control_write(struct handle *handle, fuse_req_t request, const char *bytes, size_t size,
                          uint64_t offset, int open_flags)
{
    (void)open_flags;
    defer_command(file_of(handle), request, bytes, size, offset, run_write);
}

static void control_flush(struct handle *handle, fuse_req_t request)
{
    struct control_file *file = file_of(handle);
    if (file->session && session_has_work_on_close(file->session))
        defer_command(file, request, "", 0, 0, run_close);
    else
        fuse_reply_err(request, 0);
}

static bool has_changed(struct poller *poller)
{
    struct control_file *file =
        (struct control_file *)(void *)((char *)poller - offsetof(struct control_file, poller));
    if (file->entry.type == ENTRY_CONTROL)
        return false;
    g_autoptr(owned_spool) now = current_content(file);
    LOCK_SCOPE(&file->mutex);
    return !now || !file->content || !spool_equal(now, file->content);
}

/* As in sysfs: always readable, and POLLPRI once it differs from what was last read. */
static void control_poll(struct handle *handle, fuse_req_t request, struct fuse_pollhandle *kernel)
{
    struct control_file *file = file_of(handle);
    if (kernel)
        pollers_add(handle->mount->pollers, &file->poller, kernel);
    fuse_reply_poll(request, POLLIN | POLLOUT | POLLRDNORM | POLLWRNORM |
                                 (has_changed(&file->poller) ? POLLPRI : 0));
}

static void control_free(struct handle *handle)
{
    struct control_file *file = file_of(handle);
    pollers_remove(handle->mount->pollers, &file->poller);
    g_atomic_rc_box_release_full(file, clear_file);
}

int control_file_open(struct mount *mount, fuse_ino_t node, const struct entry *entry, int flags,
                      struct handle **handle)
{
    static const struct handle_ops ops = {
        .read = control_read,
        .read_pages = control_read_pages,
        .write = control_write,
        .flush = control_flush,
        .poll = control_poll,
        .free = control_free,
    };
    /* The mode says the same, but does not bind root. */
    const bool writes = (flags & O_ACCMODE) != O_RDONLY;
    if (writes && !entry_takes_commands(entry))
        return -EACCES;

    struct control_file *file = g_atomic_rc_box_new0(struct control_file);
    file->handle.ops = &ops;
    file->handle.mount = mount;
    file->handle.node = node;
    file->entry = *entry;
    file->poller.has_changed = has_changed;
    mutex_init(&file->mutex, RANK_CONTROL_FILE);
    if (writes) {
        const struct session_scope scope = {entry->kind, entry->name, entry->attribute};
        file->session = session_new(mount->control, scope, (flags & O_ACCMODE) == O_RDWR);
    }
    if ((flags & O_ACCMODE) != O_WRONLY && entry->type != ENTRY_CONTROL)
        raise_size(file, size_needed(file, 1));
    *handle = &file->handle;
    return 0;
}
