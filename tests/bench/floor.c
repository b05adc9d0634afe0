/*
 * The floor: one file in RAM, served by libfuse's own threaded loop with the flags that a LUN has.
 * What it costs is the cost of FUSE itself.
 */
#define FUSE_USE_VERSION 35
#include <errno.h>
#include <fuse_lowlevel.h>
#include <linux/fuse.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#ifndef FOPEN_PARALLEL_DIRECT_WRITES
#define FOPEN_PARALLEL_DIRECT_WRITES (1 << 6)
#endif

#define MIB (1024 * 1024)

static char *content;
static size_t content_bytes;

static void on_init(void *context, struct fuse_conn_info *connection)
{
    (void)context;
    connection->want &= ~(unsigned)(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_SPLICE_READ);
    connection->max_write = MIB;
    connection->max_background = connection->congestion_threshold = 1024;
}

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)file;
    const struct stat status = {.st_ino = id,
                                .st_mode = S_IFREG | 0600,
                                .st_nlink = 1,
                                .st_uid = geteuid(),
                                .st_size = (off_t)content_bytes};
    fuse_reply_attr(request, &status, 3600);
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)id, (void)file;
    const struct fuse_open_out reply = {.open_flags =
                                            FOPEN_DIRECT_IO | FOPEN_PARALLEL_DIRECT_WRITES};
    fuse_reply_buf(request, (const char *)&reply, sizeof reply);
}

static bool is_inside(size_t size, off_t offset)
{
    return (size_t)offset <= content_bytes && size <= content_bytes - (size_t)offset;
}

static void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    (void)id, (void)file;
    if (is_inside(size, offset))
        fuse_reply_buf(request, content + offset, size);
    else
        fuse_reply_err(request, EINVAL);
}

static void on_write(fuse_req_t request, fuse_ino_t id, const char *bytes, size_t size,
                     off_t offset, struct fuse_file_info *file)
{
    (void)id, (void)file;
    if (is_inside(size, offset)) {
        memcpy(content + offset, bytes, size);
        fuse_reply_write(request, size);
    } else {
        fuse_reply_err(request, ENOSPC);
    }
}

static void on_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *file)
{
    (void)id, (void)data_only, (void)file;
    fuse_reply_err(request, 0);
}

int main(int argc, char **argv)
{
    static const struct fuse_lowlevel_ops operations = {
        .init = on_init,
        .getattr = on_getattr,
        .open = on_open,
        .read = on_read,
        .write = on_write,
        .fsync = on_fsync,
    };
    content_bytes = argc == 3 ? strtoul(argv[2], NULL, 10) * MIB : 0;
    if (content_bytes == 0 || !(content = calloc(1, content_bytes))) {
        (void)fputs("Usage: bench-floor EMPTY-FILE MIB, where that much fits in memory\n", stderr);
        return 2;
    }
    struct fuse_args arguments = FUSE_ARGS_INIT(1, argv);
    struct fuse_session *session =
        fuse_session_new(&arguments, &operations, sizeof operations, NULL);
    if (!session || fuse_set_signal_handlers(session) != 0 ||
        fuse_session_mount(session, argv[1]) != 0)
        return 1;
    struct fuse_loop_config loop = {.max_idle_threads = 10};
    const int result = fuse_session_loop_mt(session, &loop);
    fuse_session_unmount(session);
    fuse_remove_signal_handlers(session);
    fuse_session_destroy(session);
    fuse_opt_free_args(&arguments);
    return result < 0;
}
