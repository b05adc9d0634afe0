/* Files and directories of the real host. */
#include "host/posix.h"

#include "base/checksum.h"
#include "base/error.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define ENGINE_THREADS 32

/* A killed daemon's last writes keep its images locked until they have landed. */
#define LOCK_PATIENCE_US 2000000
#define LOCK_RETRY_US 5000

static int directory_fd(const struct host *host)
{
    return ((const struct posix_host *)host)->directory_fd;
}

static int result_of(int status)
{
    return status < 0 ? -errno : 0;
}

static int lock_image(int fd)
{
    const int64_t deadline_us = g_get_monotonic_time() + LOCK_PATIENCE_US;
    while (flock(fd, LOCK_EX | LOCK_NB) < 0) {
        if (errno != EWOULDBLOCK)
            return 0; /* the filesystem has no locks */
        if (g_get_monotonic_time() > deadline_us)
            return -EBUSY;
        g_usleep(LOCK_RETRY_US);
    }
    return 0;
}

static int prepare_file(struct posix_file *file, uint32_t flags)
{
    struct stat status;
    if (fstat(file->fd, &status) < 0)
        return -errno;
    file->file.fixed_size = S_ISBLK(status.st_mode);
    if (!S_ISREG(status.st_mode) && !file->file.fixed_size)
        return -ENOTBLK;

    file->file.watched = host_watches(flags);
    file->counts_links = status.st_nlink > 0;
    posix_remember_end(file, (uint64_t)status.st_size);

    const bool image = flags & HOST_IMAGE;
    const struct posix_host *host = (const struct posix_host *)file->file.host;
    file->file.elsewhere = file->file.fixed_size || status.st_dev != host->device;
    /* Others may share a device or a network mount, and a cached copy would hide what they do. */
    const bool wants_direct = image && (host->host.direct_io || file->file.elsewhere);
    file->direct = wants_direct && fcntl(file->fd, F_SETFL, O_DIRECT) == 0;
    if (!file->direct && fcntl(file->fd, F_SETFL, 0) < 0)
        return -errno;
    if (wants_direct && !file->direct)
        file->file.host->lacks_direct_io = true;
    /* The array does its own reading ahead, and knows where the holes are. */
    if (image && !file->direct)
        (void)posix_fadvise(file->fd, 0, 0, POSIX_FADV_RANDOM);
    if (!image || (flags & HOST_READ_ONLY))
        return 0;
    /* What a copy or a run without syncs has left unwritten, durable writes are about to build on.
     */
    const int result = lock_image(file->fd);
    return result < 0 || (flags & HOST_CREATE) ? result
                                               : host_do(&file->file, HOST_SYNC, NULL, 0, 0);
}

static void posix_close(struct host_file *file)
{
    posix_forget_end((struct posix_file *)file);
    /* Whoever needed the data has synced it, and saw any error then. */
    (void)close(posix_fd(file));
    g_free(file);
}

static int posix_open(struct host *host, const char *path, uint32_t flags, struct host_file **out)
{
    /* O_NONBLOCK only so that a FIFO cannot hang us; prepare_file() clears it. */
    int mode = O_CLOEXEC | O_NOCTTY | O_NONBLOCK | (flags & HOST_READ_ONLY ? O_RDONLY : O_RDWR);
    struct stat status;
    if (flags & HOST_CREATE)
        mode |= O_CREAT | O_EXCL;
    else if (!(flags & HOST_READ_ONLY) && fstatat(directory_fd(host), path, &status, 0) == 0 &&
             S_ISBLK(status.st_mode))
        mode |= O_EXCL; /* refuses a device that is mounted or otherwise claimed */

    const int fd =
        openat(directory_fd(host), path, mode, flags & (HOST_IMAGE | HOST_PRIVATE) ? 0600 : 0644);
    if (fd < 0)
        return -errno;
    struct posix_file *file = g_new0(struct posix_file, 1);
    file->file.host = host;
    file->fd = fd;
    const int result = prepare_file(file, flags);
    if (result < 0)
        posix_close(&file->file);
    else
        *out = &file->file;
    return result;
}

static int posix_size(struct host_file *file, uint64_t *bytes)
{
    const off_t end = lseek(posix_fd(file), 0, SEEK_END);
    if (end < 0)
        return -errno;
    *bytes = (uint64_t)end;
    return 0;
}

static int posix_resize(struct host_file *file, uint64_t bytes)
{
    struct posix_file *own = (struct posix_file *)file;
    const uint64_t former_bytes = own->least_bytes;
    posix_forget_end(own);
    const int result = result_of(ftruncate(own->fd, (off_t)bytes));
    posix_remember_end(own, result == 0 ? bytes : MIN(former_bytes, bytes));
    return result;
}

static uint64_t posix_next_data(struct host_file *file, uint64_t offset)
{
    const off_t found = lseek(posix_fd(file), (off_t)offset, SEEK_DATA);
    if (found >= 0)
        return (uint64_t)found;
    return errno == ENXIO ? UINT64_MAX : offset;
}

static uint64_t posix_free_bytes(struct host_file *file)
{
    struct statvfs status;
    if (file->fixed_size)
        return UINT64_MAX;
    return fstatvfs(posix_fd(file), &status) < 0 ? 0 : (uint64_t)status.f_bavail * status.f_frsize;
}

static void posix_submit(struct host *base, struct host_op *ops, size_t count)
{
    struct posix_host *host = (struct posix_host *)base;
    if (count == 1)
        ops->result = posix_finish(ops, 0);
    else if (!host->use_uring || !uring_submit(ops, count))
        threads_submit(host, ops, count);
}

static int posix_make_directory(struct host *host, const char *path)
{
    return mkdirat(directory_fd(host), path, 0755) < 0 && errno != EEXIST ? -errno : 0;
}

static int posix_sync_directory(struct host *host, const char *path)
{
    const int fd = openat(directory_fd(host), path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    const int result = result_of(fsync(fd));
    (void)close(fd);
    return result == -EINVAL ? 0 : result; /* some filesystems have nothing to sync */
}

static int posix_list(struct host *host, const char *path, GPtrArray *names)
{
    struct dirent **entries;
    const int count = scandirat(directory_fd(host), path, &entries, NULL, alphasort);
    if (count < 0)
        return -errno;
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name;
        if (!g_str_equal(name, ".") && !g_str_equal(name, ".."))
            g_ptr_array_add(names, g_strdup(name));
        free(entries[i]);
    }
    free(entries);
    return 0;
}

static int posix_rename(struct host *host, const char *from, const char *to, bool replace)
{
    const int fd = directory_fd(host);
    struct stat status;
    if (!replace && fstatat(fd, to, &status, AT_SYMLINK_NOFOLLOW) == 0)
        return -EEXIST;
    return result_of(renameat(fd, from, fd, to));
}

static int posix_remove(struct host *host, const char *path)
{
    return result_of(unlinkat(directory_fd(host), path, 0));
}

static int posix_make_link(struct host *host, const char *target, const char *path)
{
    return result_of(symlinkat(target, directory_fd(host), path));
}

static char *posix_read_link(struct host *host, const char *path)
{
    char target[PATH_MAX];
    const ssize_t length = readlinkat(directory_fd(host), path, target, sizeof target);
    return length < 0 ? NULL : g_strndup(target, (gsize)length);
}

static char *posix_locate(struct host *host)
{
    g_autofree char *link =
        g_strdup_printf("/proc/self/fd/%d", ((struct posix_host *)host)->directory_fd);
    g_autofree char *path = g_file_read_link(link, NULL);
    return path && g_path_is_absolute(path) && !g_str_has_suffix(path, " (deleted)")
               ? g_steal_pointer(&path)
               : NULL;
}

static void posix_free(struct host *base)
{
    struct posix_host *host = (struct posix_host *)base;
    workers_free(host->workers);
    (void)close(host->directory_fd);
    g_free(host);
}

static const struct host_engine posix_engine = {
    .open = posix_open,
    .close = posix_close,
    .size = posix_size,
    .resize = posix_resize,
    .check = posix_check,
    .next_data = posix_next_data,
    .free_bytes = posix_free_bytes,
    .submit = posix_submit,
    .make_directory = posix_make_directory,
    .sync_directory = posix_sync_directory,
    .list = posix_list,
    .rename = posix_rename,
    .remove = posix_remove,
    .make_link = posix_make_link,
    .read_link = posix_read_link,
    .locate = posix_locate,
    .free = posix_free,
};

int host_uring_refusal(void)
{
    return -uring_probe();
}

static uint64_t read_boot_id(void)
{
    g_autofree char *text = NULL;
    uint64_t id = 0;
    if (!g_file_get_contents("/proc/sys/kernel/random/boot_id", &text, NULL, NULL))
        return 0;
    for (const char *next = text; *next != '\0'; next++)
        id = mix64(id + (uint8_t)*next);
    return id;
}

struct host *host_new(const char *directory, enum host_choice choice, GError **error)
{
    const int refusal = choice == HOST_THREADS ? 0 : uring_probe();
    if (refusal < 0 && choice == HOST_URING) {
        error_set(error, -refusal, "this host refuses io_uring (%s); use --engine threads",
                  g_strerror(-refusal));
        return NULL;
    }
    const int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    struct stat status;
    if (fd < 0 || fstat(fd, &status) < 0) {
        error_set_host(error, -errno, "cannot open %s", directory);
        if (fd >= 0)
            (void)close(fd);
        return NULL;
    }
    struct posix_host *host = g_new0(struct posix_host, 1);
    host->directory_fd = fd;
    host->device = status.st_dev;
    host->use_uring = choice != HOST_THREADS && refusal == 0;
    host->workers = workers_new(ENGINE_THREADS, FOR_BACKGROUND);
    host->host.engine = &posix_engine;
    host->host.name = host->use_uring ? "uring" : "threads";
    g_autofree char *absolute = g_canonicalize_filename(directory, NULL);
    host->host.directory = g_intern_string(absolute);
    host->host.boot_id = read_boot_id();
    host->host.uring_refusal = -refusal;
    return &host->host;
}
