#include "mgmt/attach/lun_file.h"

#include "base/bits.h"
#include "base/checksum.h"
#include "base/error.h"
#include "mgmt/client/client.h"
#include "mgmt/common/attachments.h"
#include "mgmt/common/mounts.h"

#include <blkid.h>
#include <fcntl.h>
#include <unistd.h>

const char *const mkfs_types[] = {"ext4", "xfs", "btrfs", NULL};

char *lun_file_path(const struct owned_array *array, const char *lun)
{
    return g_build_filename(array->mount_point, "luns", lun, NULL);
}

/* The array has the best words for a LUN that is not there. */
static int open_lun(const struct owned_array *array, const char *lun, int flags, GError **error)
{
    g_autofree char *show = g_strdup_printf("lun show %s\n", lun);
    g_autofree char *path = lun_file_path(array, lun);
    if (!client_command(array->directory, show, NULL, error))
        return -1;
    if (!mount_is_lunbox(array->mount_point)) {
        error_set(error, ENOTCONN, "%s is not the mount of an array", array->mount_point);
        return -1;
    }
    attachments_forget_renames(array->directory, array->mount_point);
    int fd = open(path, flags | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0 && (errno == EROFS || errno == EACCES))
        fd = open(path, (flags & ~O_ACCMODE) | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        error_set_host(error, -errno, "cannot open LUN %s", lun);
    return fd;
}

int lun_file_open_direct(const struct owned_array *array, const char *lun, GError **error)
{
    return open_lun(array, lun, O_RDWR | O_DIRECT, error);
}

bool run_tool(const char *const *command, GError **error)
{
    g_autofree char *path = g_strconcat(g_getenv("PATH") ? g_getenv("PATH") : "/usr/bin:/bin",
                                        ":/usr/sbin:/sbin", NULL);
    g_auto(GStrv) environment = g_environ_setenv(g_get_environ(), "PATH", path, TRUE);
    g_autofree char *output = NULL;
    g_autofree char *complaint = NULL;
    int status;
    if (!g_spawn_sync(NULL, (char **)command, environment, G_SPAWN_SEARCH_PATH_FROM_ENVP, NULL,
                      NULL, &output, &complaint, &status, NULL))
        return FAIL(error, ENOENT, "cannot run %s; is it installed?", command[0]);
    return status == 0 || FAIL(error, EIO, "%s has failed: %s", command[0],
                               g_strstrip(*complaint ? complaint : output));
}

/* 1 if it holds only zeros, 0 if not, or -errno. */
static int is_blank(int fd)
{
    g_autofree uint8_t *bytes = g_malloc(MIB);
    for (off_t at = 0; (at = lseek(fd, at, SEEK_DATA)) >= 0;) {
        const ssize_t length = pread(fd, bytes, MIB, at);
        if (length <= 0)
            return length == 0 ? 1 : -errno;
        if (!is_all_zero(bytes, (size_t)length))
            return 0;
        at += length;
    }
    return errno == ENXIO ? 1 : -errno;
}

/* `*type` is NULL if it holds no file system. */
static bool probe(int fd, const char *lun, char **type, GError **error)
{
    blkid_probe probe = blkid_new_probe();
    const char *found = NULL;
    const bool has_probed = probe && blkid_probe_set_device(probe, fd, 0, 0) == 0 &&
                            blkid_probe_enable_partitions(probe, 1) == 0 &&
                            blkid_probe_filter_superblocks_usage(probe, BLKID_FLTR_ONLYIN,
                                                                 BLKID_USAGE_FILESYSTEM) == 0 &&
                            blkid_do_safeprobe(probe) >= 0;
    const bool has_type = has_probed && blkid_probe_lookup_value(probe, "TYPE", &found, NULL) == 0;
    const bool has_partitions = has_probed && blkid_probe_has_value(probe, "PTTYPE");
    *type = g_strdup(found);
    blkid_free_probe(probe);
    if (!has_probed)
        return FAIL(error, EIO, "cannot tell what LUN %s holds; see 'lun show %s'", lun, lun);
    return has_type || !has_partitions ||
           FAIL(error, EMEDIUMTYPE,
                "LUN %s has a partition table; attach it, and mount a partition", lun);
}

static bool prepare(const struct owned_array *array, const struct preparation *wanted, int fd,
                    GString *answer, GError **error)
{
    const char *lun = wanted->lun;
    g_autofree char *type = NULL;
    if (!probe(fd, lun, &type, error))
        return false;
    g_string_append(answer, type ? type : wanted->mkfs ? wanted->mkfs : "");
    if (type)
        return !wanted->mkfs || g_str_equal(type, wanted->mkfs) ||
               FAIL(error, EEXIST,
                    "LUN %s holds %s, and --mkfs formats only one that holds nothing", lun, type);
    if (!wanted->mkfs)
        return FAIL(error, EMEDIUMTYPE, "LUN %s holds no file system; add --mkfs ext4 to make one",
                    lun);
    const int blank = is_blank(fd);
    if (blank < 0)
        return FAIL_HOST(error, blank, "cannot read LUN %s", lun);
    g_autofree char *program = g_strconcat("mkfs.", wanted->mkfs, NULL);
    g_autofree char *path = lun_file_path(array, lun);
    return (blank > 0 ||
            FAIL(error, EEXIST, "LUN %s holds data, and --mkfs formats only one that holds nothing",
                 lun)) &&
           run_tool((const char *[]){program, "-q", path, NULL}, error);
}

bool lun_file_prepare(const struct owned_array *array, const void *context, GString *answer,
                      GError **error)
{
    const struct preparation *wanted = context;
    const int fd = open_lun(array, wanted->lun, O_RDONLY, error);
    if (fd < 0)
        return false;
    const bool done = prepare(array, wanted, fd, answer, error);
    (void)close(fd);
    return done;
}
