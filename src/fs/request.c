/* A request's way through a file system: to its tree, past its faults, and back as nodes and
 * handles. */
#include "fs/request.h"

#include "base/checksum.h"
#include "fs/calls.h"
#include "fs/internal.h"
#include "fs/request_faults.h"

struct place {
    struct call_target target;
    struct fs_state *state; /* NULL in the live tree */
    uint32_t view;
};

bool fs_request_begin(struct fs_request *request, struct views *views)
{
    request->fs = views_find(views, node_view(request->node));
    request->started_ns = traffic_now_ns();
    return request->fs != NULL;
}

static void enter_state(struct place *place, struct fs_state *state)
{
    *place = (struct place){{fs_state_tree(state), NULL}, state, fs_state_view(state)};
}

static bool is_served_offline(const struct filesystem *fs, const struct fs_request *request)
{
    if (request->call == FS_CALL_WRITE)
        return request->writes_back && fs->condition == CONDITION_CUT;
    const bool shows_root =
        request->call == FS_CALL_GETATTR || (request->call == FS_CALL_LOOKUP && !request->name);
    return request->call == FS_CALL_FIND_STATE ||
           (shows_root && node_inode(request->node) == ROOT_INODE);
}

static bool is_in(const struct filesystem *fs, const struct place *place, uint64_t node)
{
    return node_view(node) == place->view || (!place->state && node_view(node) == fs->root_view);
}

static int find_place(const struct fs_request *request, struct place *place)
{
    struct filesystem *fs = request->fs;
    struct fs_state *state = fs->record
                                 ? g_hash_table_lookup(fs->record->states_by_view,
                                                       GUINT_TO_POINTER(node_view(request->node)))
                                 : NULL;
    *place = (struct place){{&fs->tree, NULL}, NULL, fs->view};
    if (state)
        enter_state(place, state);
    if (fs->condition == CONDITION_GONE || !is_in(fs, place, request->node) ||
        (request->handle != 0 && request->handle != place->view) ||
        (!state && fs->condition != CONDITION_ONLINE && !is_served_offline(fs, request)))
        return -EIO;
    if (request->other_node != 0 && !is_in(fs, place, request->other_node))
        return -EXDEV;
    place->target.inode = tree_find(place->target.tree, node_inode(request->node));
    return place->target.inode ? 0 : -ESTALE;
}

/* They share one device, so diff and cp would take a file and its state for the same. */
static uint64_t inode_number(const struct filesystem *fs, const struct place *place, uint64_t inode)
{
    const uint64_t salt = place->state ? place->view : fs->inode_salt;
    return (mix64(salt) << INODE_BITS | inode) & ~NODE_FLAG;
}

/* A state holds the name of a directory only if it has made or moved that itself. */
static uint64_t parent_of(const struct place *place, const struct inode *directory)
{
    if (directory->names)
        return ((const struct dir_entry *)directory->names->data)->directory;
    return directory->lower && directory->number != ROOT_INODE
               ? fs_state_parent(place->state, directory)
               : directory->number;
}

static void list_directory(const struct place *place, struct fs_request *request)
{
    struct tree *tree = place->target.tree;
    const struct inode *directory = place->target.inode;
    for (uint64_t cookie = request->offset; cookie < 2; cookie++) {
        const uint64_t number = cookie == 0 ? directory->number : parent_of(place, directory);
        const struct stat status = {.st_ino = inode_number(request->fs, place, number),
                                    .st_mode = S_IFDIR};
        if (!request->list(request, cookie == 0 ? "." : "..", &status, cookie + 1))
            return;
    }
    for (const struct dir_entry *entry = directory_next(directory, request->offset); entry;
         entry = directory_next(directory, entry->cookie)) {
        /* A type never changes, so a state need not work out what it only lists. */
        const struct inode *inode =
            tree_find(entry->inode < FIRST_STATE_INODE ? &request->fs->tree : tree, entry->inode);
        const struct stat status = {.st_ino = inode_number(request->fs, place, entry->inode),
                                    .st_mode = inode ? inode->attributes.mode : 0};
        if (!request->list(request, entry->name, &status, entry->cookie))
            return;
    }
}

static int describe_space(const struct place *place, struct fs_request *request)
{
    const struct tree *tree = place->target.tree;
    const uint64_t limit = place->state ? 0 : request->fs->settings.size_bytes;
    struct statvfs host;
    if (fstatvfs(request->fs->fd, &host) < 0)
        return -errno;
    const uint64_t host_bytes = (uint64_t)host.f_bavail * host.f_frsize;
    const uint64_t room =
        limit ? MIN(limit - MIN(limit, tree->used_bytes), host_bytes) : host_bytes;
    const uint32_t files_left = MAX_INODES - MIN(g_hash_table_size(tree->inodes), MAX_INODES);
    request->space = (struct statvfs){
        .f_bsize = BLOCK_BYTES,
        .f_frsize = BLOCK_BYTES,
        .f_blocks = (limit ? limit : tree->used_bytes + room) / BLOCK_BYTES,
        .f_bfree = room / BLOCK_BYTES,
        .f_bavail = room / BLOCK_BYTES,
        .f_files = MAX_INODES,
        .f_ffree = files_left,
        .f_namemax = NAME_MAX,
    };
    return 0;
}

static void count_open(struct filesystem *fs, const struct place *place, int change)
{
    struct inode *inode = place->target.inode;
    tree_set_opens(place->target.tree, inode, inode->opens + (uint32_t)change);
    if (place->state)
        fs->record->state_opens += (uint32_t)change;
}

static void let_go(const struct place *place, struct fs_request *request)
{
    struct inode *inode = place->target.inode;
    if (request->call == FS_CALL_FORGET)
        inode->lookups -= MIN(inode->lookups, request->length);
    else if (inode->opens > 0)
        count_open(request->fs, place, -1);
    if (!place->state)
        live_reclaim_inode(request->fs, inode);
    else if (request->call == FS_CALL_RELEASE && inode->number == ROOT_INODE && inode->opens == 0)
        fs_state_root_closed(place->state);
}

static int find_state(struct place *place, struct fs_request *request)
{
    struct fs_state *state;
    const int result = fs_state_find(request->fs, request->name, &state);
    if (result == 0) {
        enter_state(place, state);
        place->target.inode = tree_find(place->target.tree, ROOT_INODE);
    }
    return result;
}

static void describe_result(const struct place *place, struct fs_request *request)
{
    struct filesystem *fs = request->fs;
    struct inode *inode = place->target.inode;
    const bool is_live_root = !place->state && inode->number == ROOT_INODE;
    inode_stat(inode, &request->status);
    request->status.st_ino = inode_number(fs, place, inode->number);
    if (request->call <= FS_CALL_LINK) {
        inode->lookups++;
        request->found = node_of(is_live_root ? fs->root_view : place->view, inode->number);
    }
    if (request->call == FS_CALL_OPEN || request->call == FS_CALL_CREATE) {
        count_open(fs, place, 1);
        request->handle = place->view;
        request->keeps_pages = place->state || faults_let_pages_stay(fs, inode);
    }
}

/* `*data_fd` is set for a sync that the host has to follow: negative if there is no data. */
static int64_t perform(struct fs_request *request, int *data_fd, bool *syncs)
{
    struct filesystem *fs = request->fs;
    struct place place;
    int64_t result = find_place(request, &place);
    if (result == 0)
        result = place.state ? -request->waiter.error : faults_strike(request, place.target.inode);
    if (result < 0)
        return result;
    switch (request->call) {
    case FS_CALL_FORGET:
    case FS_CALL_RELEASE:
        let_go(&place, request);
        return 0;
    case FS_CALL_READDIR:
        list_directory(&place, request);
        return 0;
    case FS_CALL_STATFS:
        return describe_space(&place, request);
    case FS_CALL_FSYNC:
        break;
    case FS_CALL_FIND_STATE:
        result = find_state(&place, request);
        break;
    default:
        result = call_perform(&place.target, request);
    }
    *syncs = result >= 0 && !place.state && fs_request_syncs(request);
    if (*syncs) {
        live_note(fs, (struct fs_step){.op = request->flags ? FS_FDATASYNC : FS_FSYNC},
                  place.target.inode, request->thread);
        *data_fd = fs->env->host->skip_sync ? -ENOENT : data_borrow(&fs->data, place.target.inode);
    }
    if (result >= 0)
        describe_result(&place, request);
    if (result > 0 && request->call == FS_CALL_READ)
        faults_corrupt(request, (uint64_t)result);
    return result;
}

static void count(const struct fs_request *request, int64_t result)
{
    const enum fs_call call = request->call;
    const enum traffic_op op = call == FS_CALL_READ ? TRAFFIC_READ : TRAFFIC_WRITE;
    if (call == FS_CALL_READ || call == FS_CALL_WRITE || call == FS_CALL_FSYNC)
        traffic_count(&request->fs->traffic[call == FS_CALL_FSYNC ? TRAFFIC_FLUSH : op],
                      request->started_ns, (uint64_t)MAX(result, 0), result < 0);
}

/* What a program has synced is to outlive the host too. Others go on meanwhile. */
static int64_t perform_and_unlock(struct fs_request *request)
{
    struct filesystem *fs = request->fs;
    const bool is_live = node_view(request->node) == fs->view;
    bool syncs = false;
    int data_fd = -ENOENT;
    int64_t result = perform(request, &data_fd, &syncs);
    fs_unlock(fs);
    int failure = 0;
    if (data_fd != -ENOENT)
        failure = data_fd < 0 ? data_fd : data_sync(&fs->data, data_fd);
    if (syncs && failure == 0)
        failure = journal_sync(&fs->journal);
    result = failure < 0 ? failure : result;
    if (is_live || syncs)
        count(request, result);
    return result;
}

bool fs_request_try(struct fs_request *request, int64_t *result)
{
    const bool is_long = fs_request_syncs(request) && !request->fs->env->host->skip_sync;
    if (is_long || !mutex_try_lock(&request->fs->mutex))
        return false;
    *result = perform_and_unlock(request);
    return true;
}

int64_t fs_request_perform(struct fs_request *request)
{
    mutex_lock(&request->fs->mutex);
    return perform_and_unlock(request);
}

void fs_request_admit(struct fs_request *request)
{
    struct filesystem *fs = request->fs;
    struct place place;
    mutex_lock(&fs->mutex);
    if (find_place(request, &place) == 0 && !place.state)
        faults_prepare(request, place.target.inode);
    mutex_unlock(&fs->mutex);
    faults_admit(request);
}

void fs_request_end(struct fs_request *request)
{
    g_autoptr(GError) error = NULL;
    struct filesystem *fs = request->fs;
    if (has_bit(request->fault_kinds, FAULT_CRASH) &&
        !crash_finish(fs, &(struct cut_result){0}, &error))
        events_add(fs->env->events, EVENT_ALERT, "fs", fs->name, "%s", error->message);
    g_free(request->paths[0]);
    g_free(request->paths[1]);
    fs_unref(fs);
}
