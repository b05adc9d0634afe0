/* This user's arrays, found through /proc. No running array is asked, so none can hold it up. */
#include "mgmt/cli/cli.h"
#include "mgmt/commands/render.h"
#include "mgmt/common/mounts.h"
#include "mgmt/daemon/directory.h"

#include <sys/stat.h>
#include <unistd.h>

struct sighting {
    char *directory; /* NULL if it is not known */
    char *mount_point;
    const char *state;
    pid_t pid; /* or 0 */
};

static void sighting_clear(gpointer pointer)
{
    const struct sighting *sighting = pointer;
    g_free(sighting->directory);
    g_free(sighting->mount_point);
}

static bool has_text(const char *path, const char *text)
{
    g_autofree char *content = NULL;
    return g_file_get_contents(path, &content, NULL, NULL) && strstr(content, text);
}

/* A daemon holds a lock on the directory whose pid file names it. NULL for any other process. */
static char *directory_held_by(pid_t pid)
{
    g_autofree char *process = g_strdup_printf("/proc/%d", pid);
    g_autofree char *name = g_build_filename(process, "comm", NULL);
    g_autofree char *descriptors = g_build_filename(process, "fd", NULL);
    struct stat status;
    if (stat(process, &status) < 0 || status.st_uid != geteuid() || !has_text(name, "lunbox"))
        return NULL;
    g_autoptr(GDir) listing = g_dir_open(descriptors, 0, NULL);
    for (const char *fd; listing && (fd = g_dir_read_name(listing));) {
        g_autofree char *info = g_build_filename(process, "fdinfo", fd, NULL);
        g_autofree char *link = g_build_filename(descriptors, fd, NULL);
        g_autofree char *path = has_text(info, "FLOCK") ? g_file_read_link(link, NULL) : NULL;
        if (path && directory_pid(path) == pid)
            return g_steal_pointer(&path);
    }
    return NULL;
}

static void find_daemons(GArray *all)
{
    g_autoptr(GDir) processes = g_dir_open("/proc", 0, NULL);
    for (const char *name; processes && (name = g_dir_read_name(processes));) {
        const pid_t pid = (pid_t)g_ascii_strtoull(name, NULL, 10);
        char *directory = pid != 0 ? directory_held_by(pid) : NULL;
        if (!directory)
            continue;
        g_autofree char *status = g_strdup_printf("/proc/%d/status", pid);
        const struct sighting sighting = {directory, directory_mount_point(directory),
                                          has_text(status, "\nState:\tT") ? "suspended" : "running",
                                          pid};
        g_array_append_val(all, sighting);
    }
}

static bool has_mount(const GArray *all, const char *mount_point)
{
    for (guint i = 0; i < all->len; i++) {
        if (g_str_equal(g_array_index(all, struct sighting, i).mount_point, mount_point))
            return true;
    }
    return false;
}

/* One that still answers has its daemon out of our sight, as in a container. */
static void find_other_mounts(GArray *all)
{
    g_autoptr(GPtrArray) mounts = mounts_of_user(geteuid());
    for (guint i = 0; i < mounts->len; i++) {
        const char *mount_point = mounts->pdata[i];
        if (has_mount(all, mount_point))
            continue;
        g_autofree char *parent = g_path_get_dirname(mount_point);
        g_autofree char *its_mount = directory_mount_point(parent);
        const struct sighting sighting = {g_str_equal(its_mount, mount_point) &&
                                                  directory_content(parent, NULL) == DIRECTORY_ARRAY
                                              ? g_steal_pointer(&parent)
                                              : NULL,
                                          g_strdup(mount_point),
                                          mount_is_dead(mount_point) ? "dead" : "running", 0};
        g_array_append_val(all, sighting);
    }
}

static gint compare_mount_points(gconstpointer a, gconstpointer b)
{
    return strcmp(((const struct sighting *)a)->mount_point,
                  ((const struct sighting *)b)->mount_point);
}

static void add_json(const GArray *all, GString *out)
{
    g_autoptr(JsonArray) array = json_array_new();
    for (guint i = 0; i < all->len; i++) {
        const struct sighting *one = &g_array_index(all, struct sighting, i);
        g_autofree char *directory = one->directory ? text_printable(one->directory) : NULL;
        g_autofree char *mount_point = text_printable(one->mount_point);
        JsonObject *object = json_object_new();
        json_object_set_string_member(object, "directory", directory);
        json_object_set_string_member(object, "state", one->state);
        json_object_set_member(object, "pid",
                               one->pid != 0 ? json_node_init_int(json_node_alloc(), one->pid)
                                             : json_node_init_null(json_node_alloc()));
        json_object_set_string_member(object, "mount", mount_point);
        json_array_add_object_element(array, object);
    }
    render_json(json_node_init_array(json_node_alloc(), array), out);
}

static void add_table(const GArray *all, GString *out)
{
    static const char *const headings[] = {"DIRECTORY", "STATE", "PID", "MOUNT"};
    g_autoptr(GPtrArray) cells = g_ptr_array_new_with_free_func(g_free);
    for (size_t i = 0; i < G_N_ELEMENTS(headings); i++)
        g_ptr_array_add(cells, g_strdup(headings[i]));
    for (guint i = 0; i < all->len; i++) {
        const struct sighting *one = &g_array_index(all, struct sighting, i);
        g_ptr_array_add(cells, text_printable(one->directory ? one->directory : "-"));
        g_ptr_array_add(cells, g_strdup(one->state));
        g_ptr_array_add(cells, one->pid != 0 ? g_strdup_printf("%d", one->pid) : g_strdup("-"));
        g_ptr_array_add(cells, text_printable(one->mount_point));
    }
    render_cells(cells, G_N_ELEMENTS(headings), out);
}

int cli_list(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    gboolean json = FALSE;
    const GOptionEntry options[] = {{.long_name = "json", .arg_data = &json}, {0}};
    if (!cli_options(invocation, options, 0, &error))
        return cli_fail(EXIT_USAGE, error);
    g_autoptr(GArray) all = g_array_new(FALSE, FALSE, sizeof(struct sighting));
    g_autoptr(GString) out = g_string_new(NULL);
    g_array_set_clear_func(all, sighting_clear);
    find_daemons(all);
    find_other_mounts(all);
    g_array_sort(all, compare_mount_points);
    (json ? add_json : add_table)(all, out);
    return cli_print(out->str);
}
