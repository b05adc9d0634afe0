#include "mgmt/common/attachments.h"

#include "base/text.h"
#include "mgmt/common/mounts.h"

#include <fcntl.h>
#include <limits.h>
#include <mntent.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define MOST_NOTE_BYTES 65536U
#define MOST_PROCESSES 4U

/* The LUN that a path below a mount point leads to, or NULL. A state counts as its LUN. */
static char *lun_at(const char *path, const char *mount_point, bool with_states)
{
    if (!g_str_has_prefix(path, mount_point) || path[strlen(mount_point)] != '/')
        return NULL;
    g_auto(GStrv) names = g_strsplit(path + strlen(mount_point) + 1, "/", -1);
    const guint count = g_strv_length(names);
    char *name = NULL;
    if ((count == 2 && g_str_equal(names[0], "luns")) ||
        (count == 3 && with_states && g_str_equal(names[0], "states")))
        name = names[1];
    else if (count == 3 && g_str_equal(names[0], "paths"))
        name = names[2];
    /* The kernel adds " (deleted)" to a name that it has failed to look up again. */
    return name ? g_strndup(name, strcspn(name, " ")) : NULL;
}

static void attachment_free(gpointer pointer)
{
    struct attachment *attachment = pointer;
    g_free(attachment->lun);
    g_free(attachment->opened_as);
    g_free(attachment->device);
    g_ptr_array_unref(attachment->mounts);
    g_free(attachment);
}

static struct attachment *add(GPtrArray *all, const char *lun, const char *device, bool is_orphan)
{
    struct attachment *attachment = g_new(struct attachment, 1);
    *attachment = (struct attachment){g_strdup(lun),    g_strdup(lun),
                                      g_strdup(device), g_ptr_array_new_with_free_func(g_free),
                                      is_orphan,        0};
    g_ptr_array_add(all, attachment);
    return attachment;
}

/* Root reads this too, in a directory that may be anybody's. */
static char **read_notes(const char *directory, const char *name)
{
    g_autofree char *text = g_malloc0(MOST_NOTE_BYTES);
    g_autofree char *path = g_build_filename(directory, name, NULL);
    const int fd = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    if (fd >= 0 && read(fd, text, MOST_NOTE_BYTES - 1) < 0)
        text[0] = '\0';
    if (fd >= 0)
        (void)close(fd);
    return g_strsplit(text, "\n", -1);
}

/* The path of an orphan's file begins at the root of the mount that has gone. */
static void find_devices(GPtrArray *all, const char *directory, const char *mount_point)
{
    g_auto(GStrv) orphans = read_notes(directory, ORPHANS_FILE);
    g_autoptr(GDir) devices = g_dir_open("/sys/block", 0, NULL);
    for (const char *name; devices && (name = g_dir_read_name(devices));) {
        g_autofree char *path = g_strdup_printf("/sys/block/%s/loop/backing_file", name);
        g_autofree char *device = g_strconcat("/dev/", name, NULL);
        g_autofree char *file = NULL;
        if (!g_str_has_prefix(name, "loop") || !g_file_get_contents(path, &file, NULL, NULL))
            continue;
        g_autofree char *served = lun_at(g_strchomp(file), mount_point, false);
        g_autofree char *orphaned =
            g_strv_contains((const char *const *)orphans, device) ? lun_at(file, "", false) : NULL;
        const char *lun = served ? served : orphaned;
        if (lun)
            (void)add(all, lun, device, !served);
    }
}

static bool is_on_device(const char *source, const char *device)
{
    return device && g_str_has_prefix(source, device) &&
           (source[strlen(device)] == '\0' || source[strlen(device)] == 'p');
}

/* The LUN that fuse2fs serves there, or NULL. */
static char *lun_of_fuse2fs(const struct mntent *entry, const char *mount_point)
{
    return g_str_has_prefix(entry->mnt_type, "fuse") ? lun_at(entry->mnt_fsname, mount_point, false)
                                                     : NULL;
}

static void add_mount(struct attachment *attachment, const char *path, uint32_t line)
{
    g_ptr_array_insert(attachment->mounts, 0, g_strdup(path));
    attachment->latest = line;
}

static void find_mounts(GPtrArray *all, const char *mount_point)
{
    FILE *table = setmntent("/proc/self/mounts", "re");
    struct mntent entry;
    char strings[4 * PATH_MAX];
    for (uint32_t line = 1; table && getmntent_r(table, &entry, strings, sizeof strings); line++) {
        g_autofree char *lun = lun_of_fuse2fs(&entry, mount_point);
        if (lun)
            add_mount(add(all, lun, NULL, false), entry.mnt_dir, line);
        for (guint i = 0; i < all->len; i++) {
            struct attachment *attachment = all->pdata[i];
            if (is_on_device(entry.mnt_fsname, attachment->device))
                add_mount(attachment, entry.mnt_dir, line);
        }
    }
    if (table)
        endmntent(table);
}

enum mount_state attachment_mount_state(const struct attachment *attachment,
                                        const char *mount_point, const char *path)
{
    FILE *table = setmntent("/proc/self/mounts", "re");
    struct mntent entry;
    char strings[4 * PATH_MAX];
    enum mount_state state = MOUNT_GONE;
    while (table && getmntent_r(table, &entry, strings, sizeof strings)) {
        g_autofree char *lun = lun_of_fuse2fs(&entry, mount_point);
        const bool is_its_own = attachment->device
                                    ? is_on_device(entry.mnt_fsname, attachment->device)
                                    : g_strcmp0(lun, attachment->opened_as) == 0;
        if (is_its_own && g_str_equal(path, entry.mnt_dir))
            state = MOUNT_ON_TOP;
        else if (state == MOUNT_ON_TOP && path_is_within(path, entry.mnt_dir))
            state = MOUNT_HIDDEN;
    }
    if (table)
        endmntent(table);
    return state;
}

/* The start of its line in RENAMED_FILE. The kernel numbers each use of a device, since 5.15. */
static char *identity_of(const struct attachment *attachment)
{
    g_autofree char *use = NULL;
    if (attachment->device) {
        g_autofree char *path =
            g_strdup_printf("/sys/block/%s/diskseq", attachment->device + strlen("/dev/"));
        (void)g_file_get_contents(path, &use, NULL, NULL);
    }
    g_autofree char *place =
        g_strescape(attachment->device ? attachment->device : attachment->mounts->pdata[0], NULL);
    return g_strdup_printf("%s\t%s\t%s\t", place, use ? g_strchomp(use) : "",
                           attachment->opened_as);
}

static void follow_renames(GPtrArray *all, const char *directory)
{
    g_auto(GStrv) notes = read_notes(directory, RENAMED_FILE);
    for (guint i = 0; *notes && i < all->len; i++) {
        struct attachment *attachment = all->pdata[i];
        g_autofree char *identity = identity_of(attachment);
        for (char **note = notes; *note; note++) {
            if (!g_str_has_prefix(*note, identity) || !name_is_valid(*note + strlen(identity)))
                continue;
            g_free(attachment->lun);
            attachment->lun = g_strdup(*note + strlen(identity));
        }
    }
}

GPtrArray *attachments_find(const char *directory, const char *mount_point, const char *lun)
{
    GPtrArray *all = g_ptr_array_new_with_free_func(attachment_free);
    find_devices(all, directory, mount_point);
    find_mounts(all, mount_point);
    follow_renames(all, directory);
    for (guint i = all->len; lun && i-- > 0;) {
        if (!g_str_equal(((const struct attachment *)all->pdata[i])->lun, lun))
            g_ptr_array_remove_index(all, i);
    }
    return all;
}

GPtrArray *attachments_served(const char *directory, const char *mount_point, const char *lun)
{
    GPtrArray *all = attachments_find(directory, mount_point, lun);
    for (guint i = all->len; i-- > 0;) {
        if (((const struct attachment *)all->pdata[i])->is_orphan)
            g_ptr_array_remove_index(all, i);
    }
    return all;
}

/* If it cannot be written, later commands only say less. */
static void write_notes(const char *directory, const char *name, const GString *text)
{
    g_autofree char *path = g_build_filename(directory, name, NULL);
    (void)unlink(path);
    if (text->len > 0)
        (void)g_file_set_contents_full(path, text->str, -1, G_FILE_SET_CONTENTS_NONE, 0644, NULL);
}

void attachments_note_rename(const char *directory, const char *mount_point, const char *from,
                             const char *to)
{
    g_autoptr(GPtrArray) all = attachments_find(directory, mount_point, NULL);
    g_autoptr(GString) text = g_string_new(NULL);
    for (guint i = 0; i < all->len; i++) {
        const struct attachment *attachment = all->pdata[i];
        const char *name = from && g_str_equal(attachment->lun, from) ? to : attachment->lun;
        g_autofree char *identity = identity_of(attachment);
        if (!g_str_equal(name, attachment->opened_as))
            g_string_append_printf(text, "%s%s\n", identity, name);
    }
    write_notes(directory, RENAMED_FILE, text);
}

void attachments_forget_renames(const char *directory, const char *mount_point)
{
    g_auto(GStrv) notes = read_notes(directory, RENAMED_FILE);
    if (*notes)
        attachments_note_rename(directory, mount_point, NULL, NULL);
}

void attachments_note_orphans(const char *directory, const char *mount_point)
{
    g_autoptr(GPtrArray) all = attachments_find(directory, mount_point, NULL);
    g_autoptr(GString) text = g_string_new(NULL);
    for (guint i = 0; i < all->len; i++) {
        const struct attachment *attachment = all->pdata[i];
        if (attachment->device)
            g_string_append_printf(text, "%s\n", attachment->device);
    }
    write_notes(directory, ORPHANS_FILE, text);
}

char *attachment_describe(const struct attachment *attachment)
{
    g_autoptr(GString) text = g_string_new(attachment->device ? attachment->device : "fuse2fs");
    for (guint i = 0; i < attachment->mounts->len; i++)
        g_string_append_printf(text, "%s %s", i == 0 ? ", mounted on" : " and",
                               (const char *)attachment->mounts->pdata[i]);
    return text_printable(text->str);
}

static bool process_holds(const char *process, const char *mount_point, const char *lun)
{
    g_autofree char *directory = g_strdup_printf("/proc/%s/fd", process);
    g_autoptr(GDir) fds = g_dir_open(directory, 0, NULL);
    for (const char *fd; fds && (fd = g_dir_read_name(fds));) {
        g_autofree char *link = g_build_filename(directory, fd, NULL);
        g_autofree char *file = g_file_read_link(link, NULL);
        g_autofree char *held = file ? lun_at(file, mount_point, true) : NULL;
        if (g_strcmp0(held, lun) == 0)
            return true;
    }
    return false;
}

/* Those that have opened it by that name. */
static void describe_processes(const char *mount_point, const char *lun, GString *out)
{
    g_autoptr(GDir) processes = g_dir_open("/proc", 0, NULL);
    uint32_t count = 0;
    for (const char *process;
         processes && count < MOST_PROCESSES && (process = g_dir_read_name(processes));) {
        g_autofree char *path = g_strdup_printf("/proc/%s/comm", process);
        g_autofree char *name = NULL;
        if (!g_ascii_isdigit(*process) || !process_holds(process, mount_point, lun) ||
            !g_file_get_contents(path, &name, NULL, NULL))
            continue;
        g_autofree char *printable = text_printable(g_strchomp(name));
        g_string_append_printf(out, "%sprocess %s (%s)", out->len > 0 ? "; " : "", process,
                               printable);
        count++;
    }
}

char *holders_describe(const char *directory, const char *mount_point, const char *lun)
{
    g_autoptr(GPtrArray) attachments = attachments_served(directory, mount_point, lun);
    GString *out = g_string_new(NULL);
    for (guint i = 0; i < attachments->len; i++) {
        g_autofree char *text = attachment_describe(attachments->pdata[i]);
        g_string_append_printf(out, "%s%s", i > 0 ? "; " : "", text);
    }
    describe_processes(mount_point, lun, out);
    return g_string_free(out, out->len == 0);
}

bool fuse2fs_holds(const char *mount_point, const struct attachment *attachment)
{
    g_autoptr(GString) holders = g_string_new(NULL);
    describe_processes(mount_point, attachment->opened_as, holders);
    return strstr(holders->str, "(fuse2fs)") != NULL;
}

char *sudo_command(const char *directory, const char *verb, const char *lun)
{
    static const char plain[] = G_CSET_A_2_Z G_CSET_a_2_z G_CSET_DIGITS "_-./";
    g_autofree char *quoted = g_shell_quote(directory);
    return g_strdup_printf("sudo lunbox -C %s %s %s",
                           directory[strspn(directory, plain)] ? quoted : directory, verb, lun);
}

GPtrArray *attachments_list_left(const char *directory, const char *mount_point, bool is_running)
{
    g_autoptr(GPtrArray) all = attachments_find(directory, mount_point, NULL);
    GPtrArray *lines = g_ptr_array_new_with_free_func(g_free);
    for (guint i = 0; i < all->len; i++) {
        const struct attachment *attachment = all->pdata[i];
        g_autofree char *text = attachment_describe(attachment);
        g_autofree char *cure = sudo_command(
            directory, attachment->mounts->len > 0 ? "unmount" : "detach", attachment->lun);
        if (attachment->is_orphan || !is_running ||
            (!attachment->device && !fuse2fs_holds(mount_point, attachment)))
            g_ptr_array_add(lines,
                            g_strdup_printf("LUN %s has left behind %s; clear that with: %s",
                                            attachment->lun, text,
                                            cure + (attachment->device ? 0 : strlen("sudo "))));
    }
    return lines;
}
