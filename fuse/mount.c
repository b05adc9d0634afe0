/* Mounting, unmounting, and handing requests to workers. */
#include "fuse/mount.h"

#include "fuse/backlog.h"
#include "fuse/fs_call.h"
#include "fuse/nodes.h"
#include "fuse/pollers.h"
#include "fuse/readers.h"
#include "mgmt/common/mounts.h"

#include <stdio.h>
#include <unistd.h>

#define COMMAND_THREADS 64
#define FS_THREADS 256

static void run_deferred(struct work *work)
{
    struct deferred *deferred = (struct deferred *)work;
    struct mount *mount = deferred->mount;
    deferred->answer(deferred);
    g_free(deferred);
    LOCK_SCOPE(&mount->mutex);
    if (--mount->outstanding == 0)
        pthread_cond_signal(&mount->drained);
}

void mount_expect(struct deferred *deferred, fuse_req_t request,
                  void (*answer)(struct deferred *deferred))
{
    struct mount *mount = mount_of(request);
    deferred->work.run = run_deferred;
    deferred->mount = mount;
    deferred->request = request;
    deferred->answer = answer;
    LOCK_SCOPE(&mount->mutex);
    mount->outstanding++;
}

void mount_defer(struct workers *workers, struct deferred *deferred, fuse_req_t request,
                 void (*answer)(struct deferred *deferred))
{
    mount_expect(deferred, request, answer);
    workers_push(workers, &deferred->work);
}

/* While the readers can still answer what the kernel then sends. */
static void leave_filesystems(struct mount *mount)
{
    g_autoptr(GPtrArray) all = filesystems_list(array_filesystems(mount->control->array));
    for (guint i = 0; i < all->len; i++)
        fs_collect_mappings(all->pdata[i]);
    views_set_evictor(mount->views, NULL, NULL);
}

static void stop(void *running)
{
    struct mount *mount = running;
    leave_filesystems(mount);
    if (mount->readers)
        readers_stop(mount->readers);
    mutex_lock(&mount->mutex);
    while (mount->outstanding > 0)
        condition_wait(&mount->drained, &mount->mutex);
    mutex_unlock(&mount->mutex);

    while (mount->handles.head)
        handle_close(mount->handles.head->data);
    array_watch(mount->control->array, NULL, NULL);
    pollers_free(mount->pollers);
    if (mount->session) {
        fuse_session_unmount(mount->session);
        fuse_session_destroy(mount->session);
    }
    workers_free(mount->command_workers);
    workers_free(mount->fs_workers);
    backlog_free(mount->backlog);
    nodes_free(mount->nodes);
    g_hash_table_unref(mount->writers);
    g_free(mount);
}

static bool attach(struct mount *mount, bool allow_other, GError **error)
{
    g_autofree char *options =
        g_strconcat("fsname=lunbox,subtype=" MOUNT_SUBTYPE ",default_permissions",
                    allow_other ? ",allow_other" : "", NULL);
    char *words[] = {(char *)"lunbox", (char *)"-o", options};
    struct fuse_args arguments = FUSE_ARGS_INIT(G_N_ELEMENTS(words), words);
    mount->session =
        fuse_session_new(&arguments, &mount_operations, sizeof mount_operations, mount);
    fuse_opt_free_args(&arguments);
    if (mount->session && fuse_session_mount(mount->session, mount->control->mount_point) == 0)
        return true;
    g_clear_pointer(&mount->session, fuse_session_destroy);
    return FAIL(error, EPERM, "cannot mount %s", mount->control->mount_point);
}

/* Storing nothing raises no size since Linux 5.16. These fail for a node that has been forgotten.
 */
void mount_raise_size(struct mount *mount, fuse_ino_t node, uint64_t size_bytes)
{
    struct fuse_bufvec last_byte = FUSE_BUFVEC_INIT(1);
    last_byte.buf[0].mem = &(char){0};
    (void)fuse_lowlevel_notify_store(mount->session, node, (off_t)size_bytes - 1, &last_byte, 0);
    (void)fuse_lowlevel_notify_inval_inode(mount->session, node, -1, 0);
}

/* On older kernels a loop device goes by the size that the kernel has, and does not ask us. */
static void announce_size(void *context, const struct lun_info *lun)
{
    struct mount *mount = context;
    struct entry entry = {.type = ENTRY_LUN, .lun_id = lun->id};
    do {
        const fuse_ino_t node = nodes_id(mount->nodes, &entry);
        if (node != 0) {
            mount_raise_size(mount, node, lun->size_bytes);
            (void)fuse_lowlevel_notify_inval_inode(mount->session, node, (off_t)lun->size_bytes - 1,
                                                   1);
        }
        entry.path = entry.path ? entry.path + 1 : controller_names;
    } while (*entry.path);
}

static void *start(struct control *control, bool allow_other, GError **error)
{
    struct mount *mount = g_new0(struct mount, 1);
    mount->control = control;
    control->announce_size = announce_size;
    control->mount = mount;
    mount->command_workers = workers_new(COMMAND_THREADS, FOR_REQUESTS);
    mount->fs_workers = workers_new(FS_THREADS, FOR_REQUESTS);
    mount->views = filesystems_views(array_filesystems(control->array));
    mount->backlog = backlog_new(array_host(control->array)->directory);
    mount->nodes = nodes_new();
    mount->pollers = pollers_new();
    mount->writers = g_hash_table_new(NULL, NULL);
    mount->started.tv_sec = time(NULL);
    mutex_init(&mount->mutex, RANK_MOUNT);
    pthread_cond_init(&mount->drained, NULL);
    array_watch(control->array, pollers_wake, mount->pollers);
    if (pollers_start(mount->pollers, error) && attach(mount, allow_other, error) &&
        readers_start(mount, error)) {
        views_set_evictor(mount->views, fs_call_evict, mount);
        return mount;
    }
    stop(mount);
    return NULL;
}

const struct mount_ops fuse_mount_ops = {start, stop};
