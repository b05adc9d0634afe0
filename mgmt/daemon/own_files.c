#include "mgmt/daemon/own_files.h"

#include "array/hardware/disk.h"
#include "base/error.h"
#include "base/events.h"
#include "host/small_file.h"
#include "mgmt/common/attachments.h"
#include "mgmt/daemon/directory.h"

#include <fcntl.h>
#include <fts.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

/* It says whose the images are, so it goes last, and a deletion that is cut short can be repeated.
 */
#define HARDWARE "hardware"

#define SEGMENTS "segments/"
#define ID "[0-9a-f]{16}"
#define SERIAL "LB[0-9A-F]{12}"
#define FS "fs/([A-Za-z0-9][A-Za-z0-9._-]*|\\.passing-" ID ")"

#define OWN_IMAGES SLOT_DIRECTORY "/[0-9]+_[0-9]+_[0-9]+\\.img|" SHELF_DIRECTORY "/" SERIAL "\\.img"
#define OWN_DIRECTORIES                                                                            \
    SLOT_DIRECTORY "|" SHELF_DIRECTORY "|" DEFAULT_MOUNT "|segments|state|scratch|fs|" FS "(/"     \
                   "data)?"
#define OWN_FILES                                                                                  \
    PID_FILE                                                                                       \
    "|" LOG_FILE "|" CREATING_FILE "|" ORPHANS_FILE "|" RENAMED_FILE "|" HARDWARE                  \
    "\\.new|events(\\.new)?|nvram(\\.new|\\.untorn)?|"                                             \
    "drives/draft|state/(clock|generation|jobs|luns(-[0-9a-f]{2})?|sniffer|(group|log)-" ID        \
    ")(\\.new)?|" SEGMENTS SERIAL "\\.([0-9]|map)|"                                                \
    "scratch/" ID "\\.(data|steps|originals|seal|new)(\\.new)?|" FS                                \
    "/((settings|journal)(\\.new)?|record(\\.data)?|data/[0-9]+)"

struct deletion {
    GRegex *images;
    GRegex *directories;
    GRegex *files;
    uint64_t array_id;
    const GArray *labels;
};

static GRegex *whole(const char *pattern)
{
    g_autofree char *anchored = g_strconcat("\\A(", pattern, ")\\z", NULL);
    return g_regex_new(anchored, G_REGEX_RAW, 0, NULL);
}

/* Of a plain file. What it lacks of that length is zeros. */
static bool read_start(const char *path, void *bytes, size_t length)
{
    struct stat status;
    memset(bytes, 0, length);
    if (lstat(path, &status) < 0 || !S_ISREG(status.st_mode))
        return false;
    const int fd = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    const bool has_read = fd >= 0 && read(fd, bytes, length) >= 0;
    if (fd >= 0)
        (void)close(fd);
    return has_read;
}

static bool is_plain_file(const char *directory, const char *name)
{
    g_autofree char *path = g_build_filename(directory, name, NULL);
    return read_start(path, &(char){0}, 1);
}

static bool read_label(const char *path, struct drive_label *label)
{
    uint8_t block[BLOCK_BYTES];
    return read_start(path, block, sizeof block) && label_decode(block, label) == LABEL_VALID;
}

/* Of struct drive_label, for the images in slots and on the shelf. */
static GArray *labels_in(const char *directory)
{
    static const char *const places[] = {SLOT_DIRECTORY, SHELF_DIRECTORY};
    GArray *labels = g_array_new(FALSE, FALSE, sizeof(struct drive_label));
    for (size_t i = 0; i < G_N_ELEMENTS(places); i++) {
        g_autofree char *place = g_build_filename(directory, places[i], NULL);
        g_autoptr(GDir) listing = g_dir_open(place, 0, NULL);
        for (const char *name; listing && (name = g_dir_read_name(listing));) {
            g_autofree char *path = g_build_filename(place, name, NULL);
            struct drive_label label;
            if (read_label(path, &label))
                g_array_append_val(labels, label);
        }
    }
    return labels;
}

/* The array that has more than half of the images, or 0. */
static uint64_t array_of_most(const GArray *labels)
{
    for (guint i = 0; i < labels->len; i++) {
        const uint64_t id = g_array_index(labels, struct drive_label, i).array_id;
        guint votes = 0;
        for (guint j = 0; j < labels->len; j++)
            votes += g_array_index(labels, struct drive_label, j).array_id == id;
        if (2 * votes > labels->len)
            return id;
    }
    return 0;
}

/*
 * With no sound hardware file the images decide, but only where an array has run. Otherwise the
 * foreign images that one deletion has spared would be an array to the next.
 */
static uint64_t array_id_in(const char *directory)
{
    struct host *host = host_new(directory, HOST_THREADS, NULL);
    g_autoptr(GKeyFile) file =
        host && is_plain_file(directory, HARDWARE) ? key_file_load(host, HARDWARE, NULL) : NULL;
    const uint64_t id = file ? g_key_file_get_uint64(file, "array", "id", NULL) : 0;
    if (host)
        host->engine->free(host);
    if (id != 0 || !(is_plain_file(directory, EVENTS_FILE) || is_plain_file(directory, "nvram")))
        return id;
    g_autoptr(GArray) labels = labels_in(directory);
    return array_of_most(labels);
}

bool own_files_exist(const char *directory)
{
    return array_id_in(directory) != 0;
}

static bool is_segment_of_stranger(const struct deletion *deletion, const char *name)
{
    for (guint i = 0; i < deletion->labels->len && g_str_has_prefix(name, SEGMENTS); i++) {
        const struct drive_label *label = &g_array_index(deletion->labels, struct drive_label, i);
        if (label->array_id != deletion->array_id &&
            g_str_has_prefix(name + strlen(SEGMENTS), serial_text(label->serial).text))
            return true;
    }
    return false;
}

static bool is_own(const struct deletion *deletion, const FTSENT *entry, const char *name)
{
    const bool is_link = entry->fts_info == FTS_SL || entry->fts_info == FTS_SLNONE;
    if (entry->fts_info == FTS_DP)
        return g_regex_match(deletion->directories, name, 0, NULL);
    struct drive_label label;
    if (g_regex_match(deletion->images, name, 0, NULL))
        return is_link ||
               (read_label(entry->fts_path, &label) && label.array_id == deletion->array_id);
    if (is_segment_of_stranger(deletion, name))
        return false;
    return is_link ? g_str_equal(name, MOUNT_LINK)
                   : entry->fts_info == FTS_F && g_regex_match(deletion->files, name, 0, NULL);
}

/* A mount of a directory from the same filesystem has no device number of its own. */
static bool is_mount_point(const FTSENT *entry)
{
    struct statx status;
    return entry->fts_statp->st_dev != entry->fts_parent->fts_statp->st_dev ||
           (statx(AT_FDCWD, entry->fts_path, AT_SYMLINK_NOFOLLOW, 0, &status) == 0 &&
            (status.stx_attributes & STATX_ATTR_MOUNT_ROOT));
}

/* A directory that is not to be entered is marked, as it is visited a second time. */
static bool visit(const struct deletion *deletion, FTS *walk, FTSENT *entry, const char *name,
                  GPtrArray *kept, GError **error)
{
    if (entry->fts_info == FTS_D) {
        entry->fts_number =
            !g_regex_match(deletion->directories, name, 0, NULL) || is_mount_point(entry);
        return entry->fts_number == 0 || fts_set(walk, entry, FTS_SKIP) == 0 ||
               FAIL_HOST(error, -errno, "cannot pass over %s", entry->fts_path);
    }
    if (g_str_equal(name, HARDWARE) && entry->fts_info == FTS_F)
        return true;
    if (entry->fts_number != 0 || !is_own(deletion, entry, name)) {
        g_ptr_array_add(kept, g_strdup(name));
        return true;
    }
    return remove(entry->fts_path) == 0 || errno == ENOENT || errno == ENOTEMPTY ||
           FAIL_HOST(error, -errno, "cannot delete %s", entry->fts_path);
}

bool own_files_delete(const char *directory, GPtrArray *kept, GError **error)
{
    g_autoptr(GRegex) images = whole(OWN_IMAGES);
    g_autoptr(GRegex) directories = whole(OWN_DIRECTORIES);
    g_autoptr(GRegex) files = whole(OWN_FILES);
    g_autoptr(GArray) labels = labels_in(directory);
    const struct deletion deletion = {images, directories, files, array_id_in(directory), labels};
    if (deletion.array_id == 0)
        return FAIL(error, ENOENT, "there is no array in %s", directory);
    char *roots[] = {(char *)directory, NULL};
    FTS *walk = fts_open(roots, FTS_PHYSICAL | FTS_NOCHDIR, NULL);
    bool done = walk || FAIL_HOST(error, -errno, "cannot list %s", directory);
    for (FTSENT *entry; done && (entry = fts_read(walk));) {
        const char *name = entry->fts_path + strlen(directory);
        if (entry->fts_level > 0)
            done = visit(&deletion, walk, entry, name + (*name == '/'), kept, error);
    }
    if (walk)
        (void)fts_close(walk);
    g_autofree char *hardware = g_build_filename(directory, HARDWARE, NULL);
    return done && (!is_plain_file(directory, HARDWARE) || unlink(hardware) == 0 ||
                    FAIL_HOST(error, -errno, "cannot delete %s", hardware));
}
