/* A file system's life: its directory on the host, its settings, and what it shows of itself. */
#include "fs/internal.h"

#include "base/checksum.h"
#include "host/small_file.h"

#include <fcntl.h>
#include <ftw.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define SETTINGS_FILE "settings"
#define GROUP "fs"

/* No file system's name starts so. */
#define PASSING_PREFIX ".passing-"
#define OPEN_DIRECTORIES 4

struct timespec fs_now(void)
{
    struct timespec now;
    (void)clock_gettime(CLOCK_REALTIME_COARSE, &now);
    return now;
}

static struct record_status status_of_record(const struct filesystem *fs, uint32_t *opens)
{
    const struct fs_record *record = fs->record;
    if (!record)
        return (struct record_status){.id = fs->record_failure != NULL,
                                      .failure = fs->record_failure};
    *opens += record->state_opens;
    return (struct record_status){1, record->running, NULL, record->origins->len,
                                  record->history.data.length};
}

void fs_unlock(struct filesystem *fs)
{
    struct fs_status *status = &fs->status;
    mutex_lock(&fs->status_mutex);
    status->root = node_of(fs->root_view, ROOT_INODE);
    status->settings = fs->settings;
    status->crashed = fs->condition != CONDITION_ONLINE && !fs->damage;
    status->reason = status->crashed ? "it has crashed" : fs->damage;
    status->shortage = fs->shortage;
    status->used_bytes = fs->tree.used_bytes;
    status->files = g_hash_table_size(fs->tree.inodes) - g_hash_table_size(fs->nameless) - 1;
    status->unflushed_bytes = fs->unflushed_bytes;
    status->opens = fs->tree.opens;
    status->record = status_of_record(fs, &status->opens);
    if (status->opens == 0)
        pthread_cond_broadcast(&fs->closed);
    mutex_unlock(&fs->status_mutex);
    mutex_unlock(&fs->mutex);
}

struct fs_status fs_status(struct filesystem *fs)
{
    LOCK_SCOPE(&fs->status_mutex);
    return fs->status;
}

struct traffic_total fs_traffic(const struct filesystem *fs, enum traffic_op op)
{
    return traffic_total(&fs->traffic[op]);
}

bool fs_wait_closed(struct filesystem *fs, int64_t deadline_us)
{
    LOCK_SCOPE(&fs->status_mutex);
    while (fs->status.opens > 0 &&
           condition_wait_until(&fs->closed, &fs->status_mutex, deadline_us)) {
    }
    return fs->status.opens == 0;
}

bool fs_is_readable(const struct filesystem *fs, GError **error)
{
    if (fs->condition == CONDITION_GONE)
        return FAIL(error, ENOENT, "fs %s has been destroyed", fs->name);
    return !fs->damage || FAIL(error, EIO, "fs %s is offline: %s", fs->name, fs->damage);
}

bool fs_is_online(const struct filesystem *fs, GError **error)
{
    return fs_is_readable(fs, error) &&
           (fs->condition == CONDITION_ONLINE ||
            FAIL(error, EIO, "fs %s has crashed; 'fs online %s' brings it back", fs->name,
                 fs->name));
}

static bool store_settings(struct filesystem *fs, GError **error)
{
    g_autoptr(GKeyFile) file = g_key_file_new();
    g_autofree char *path = g_build_filename(fs->path, SETTINGS_FILE, NULL);
    g_autofree char *faults = faults_save(fs->faults);
    g_key_file_set_string(file, GROUP, "model", fs_model_names[fs->settings.model]);
    g_key_file_set_uint64(file, GROUP, "size", fs->settings.size_bytes);
    g_key_file_set_boolean(file, GROUP, "crashed", fs->condition != CONDITION_ONLINE);
    g_key_file_set_boolean(file, GROUP, "record", fs->record != NULL);
    if (fs->record_failure)
        g_key_file_set_string(file, GROUP, "failure", fs->record_failure);
    if (faults)
        g_key_file_set_string(file, GROUP, "faults", faults);
    return key_file_save(fs->env->host, path, file, error);
}

bool fs_save(struct filesystem *fs, GError **error)
{
    g_autoptr(GError) failure = NULL;
    if (store_settings(fs, &failure) || host_is_out_of_space(-failure->code))
        return true;
    g_propagate_error(error, g_steal_pointer(&failure));
    return false;
}

bool fs_set(struct filesystem *fs, const enum fs_model *model, const uint64_t *size_bytes,
            GError **error)
{
    FS_SCOPE(fs);
    const struct fs_settings former = fs->settings;
    if (!fs_is_readable(fs, error))
        return false;
    /* What the former model has made safe stays so. */
    if (model && fs->keeps_history)
        live_prune(fs);
    fs->settings = (struct fs_settings){model ? *model : former.model,
                                        size_bytes ? *size_bytes : former.size_bytes};
    if (store_settings(fs, error))
        return true;
    fs->settings = former;
    return false;
}

int fs_sync_host(struct filesystem *fs)
{
    if (!fs->env->host->skip_sync && syncfs(fs->fd) < 0)
        return -errno;
    return journal_sync(&fs->journal);
}

static struct filesystem *fs_new(const struct fs_env *env, const char *name, char *path)
{
    struct filesystem *fs = g_atomic_rc_box_new0(struct filesystem);
    g_autofree char *absolute = host_describe(env->host, path);
    fs->env = env;
    fs->name = g_intern_string(name);
    fs->inode_salt = g_str_hash(name);
    g_strlcpy(fs->status.name, name, sizeof fs->status.name);
    fs->path = path;
    fs->settings.model = MODEL_POSIX;
    fs->faults = faults_new();
    fs->nameless = g_hash_table_new(NULL, NULL);
    fs->data.directory_fd = -1;
    mutex_init(&fs->crash_mutex, RANK_FS_CRASH);
    mutex_init(&fs->mutex, RANK_FS);
    mutex_init(&fs->status_mutex, RANK_FS_STATUS);
    pthread_cond_init(&fs->closed, NULL);
    tree_init(&fs->tree, &live_tree_ops);
    fs_history_init(&fs->unsynced, &fs->tree, env->host, NULL);
    fs->fd = open(absolute, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    journal_init(&fs->journal, fs->fd, env->host->skip_sync);
    return fs;
}

struct filesystem *fs_ref(struct filesystem *fs)
{
    return g_atomic_rc_box_acquire(fs);
}

static void clear(gpointer pointer)
{
    struct filesystem *fs = pointer;
    fs_record_free(fs);
    fs_history_clear(&fs->unsynced);
    data_close(&fs->data);
    journal_clear(&fs->journal);
    tree_clear(&fs->tree);
    g_hash_table_unref(fs->nameless);
    faults_free(fs->faults);
    if (fs->fd >= 0)
        (void)close(fs->fd);
    g_free(fs->path);
}

void fs_unref(struct filesystem *fs)
{
    g_atomic_rc_box_release_full(fs, clear);
}

static void add_root(struct filesystem *fs)
{
    const struct timespec now = fs_now();
    const struct attributes attributes = {
        S_IFDIR | 0755, geteuid(), getegid(), now, now, now, NULL};
    tree_add(&fs->tree, inode_new(ROOT_INODE, &attributes, NULL));
}

static struct filesystem *put_in_service(struct filesystem *fs)
{
    FS_SCOPE(fs);
    fs->keeps_history = true;
    fs->view = views_begin(fs->env->views, fs);
    fs->root_view = views_begin(fs->env->views, fs);
    return fs;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status, (void)type, (void)place;
    return remove(path);
}

/* What stays is tried again at the next start. */
static void remove_passing(const struct host *host, const char *path)
{
    g_autofree char *absolute = host_describe(host, path);
    (void)nftw(absolute, remove_entry, OPEN_DIRECTORIES, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

static char *passing_path(void)
{
    return g_strdup_printf(FS_DIRECTORY "/" PASSING_PREFIX "%016" PRIx64, random_id());
}

static int make_directory(struct host *host, const char *path)
{
    g_autofree char *absolute = host_describe(host, path);
    int result = host->engine->make_directory(host, FS_DIRECTORY);
    if (result == 0)
        result = host_sync_directory(host, ".");
    return result == 0 && mkdir(absolute, 0700) < 0 ? -errno : result;
}

static bool fill(struct filesystem *fs, const char *from, GError **error)
{
    struct host *host = fs->env->host;
    g_autofree char *path = g_build_filename(FS_DIRECTORY, fs->name, NULL);
    add_root(fs);
    int result = data_create(&fs->data, fs->fd);
    if (result == 0)
        result = journal_rewrite(&fs->journal, &fs->tree);
    if (result == 0 && ((from && !fs_import(fs, from, error)) || !store_settings(fs, error)))
        return false;
    if (result == 0 && from)
        result = fs_sync_host(fs);
    if (result == 0)
        result = host_move(host, fs->path, path);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot make %s/%s", host->directory, path);
    g_free(fs->path);
    fs->path = g_steal_pointer(&path);
    return true;
}

struct filesystem *fs_create(const struct fs_env *env, const char *name,
                             struct fs_settings settings, const char *from, GError **error)
{
    g_autofree char *path = passing_path();
    const int result = make_directory(env->host, path);
    if (result < 0) {
        error_set_host(error, result, "cannot write to %s", env->host->directory);
        return NULL;
    }
    g_autoptr(filesystem_ptr) fs = fs_new(env, name, g_strdup(path));
    fs->settings = settings;
    if (fill(fs, from, error))
        return put_in_service(g_steal_pointer(&fs));
    remove_passing(env->host, path);
    return NULL;
}

GPtrArray *fs_survey(const struct fs_env *env)
{
    GPtrArray *names = g_ptr_array_new_with_free_func(g_free);
    (void)env->host->engine->list(env->host, FS_DIRECTORY, names);
    for (guint i = names->len; i-- > 0;) {
        g_autofree char *path = g_build_filename(FS_DIRECTORY, names->pdata[i], NULL);
        if (g_str_has_prefix(names->pdata[i], PASSING_PREFIX))
            remove_passing(env->host, path);
        if (!name_is_valid(names->pdata[i]))
            g_ptr_array_remove_index(names, i);
    }
    return names;
}

static bool read_settings(struct filesystem *fs, GKeyFile *file)
{
    g_autofree char *model = g_key_file_get_string(file, GROUP, "model", NULL);
    g_autofree char *failure = g_key_file_get_string(file, GROUP, "failure", NULL);
    g_autofree char *faults = g_key_file_get_string(file, GROUP, "faults", NULL);
    enum fs_model known = 0;
    while (fs_model_names[known] && g_strcmp0(model, fs_model_names[known]) != 0)
        known++;
    if (!fs_model_names[known] || (faults && !faults_load_of_files(fs->faults, faults)))
        return false;
    fs->settings = (struct fs_settings){known, g_key_file_get_uint64(file, GROUP, "size", NULL)};
    fs->record_failure = g_intern_string(failure);
    if (g_key_file_get_boolean(file, GROUP, "crashed", NULL))
        fs->condition = CONDITION_CRASHED;
    return true;
}

static void note_if_nameless(gpointer inode, gpointer unused, gpointer fs)
{
    (void)unused;
    live_note_nameless(fs, inode);
}

/* `*part` is what a failure concerns. */
static int read_tree(struct filesystem *fs, bool has_record, const char **part)
{
    int result = journal_load(&fs->journal, &fs->tree);
    *part = result < 0 ? JOURNAL_FILE : DATA_DIRECTORY;
    if (result == 0)
        result = data_open(&fs->data, fs->fd);
    if (result == 0)
        result = data_survey(&fs->data, &fs->tree);
    if (result < 0)
        return result;
    g_hash_table_foreach(fs->tree.inodes, note_if_nameless, fs);
    if (has_record)
        fs_record_load(fs);
    /* A crash was being undone. What cannot be finished now is out of sight all the same. */
    (void)empty_lost_directories(fs);
    live_reclaim(fs);
    return 0;
}

/* It shows an empty root, which refuses everything. */
static void take_offline(struct filesystem *fs, const char *file, const char *trouble)
{
    g_autofree char *damage = g_strdup_printf(
        "%s/%s/%s %s; put a copy of it back and restart the array, or use 'fs destroy'",
        fs->env->host->directory, fs->path, file, trouble);
    fs->damage = g_intern_string(damage);
    fs->condition = CONDITION_UNREADABLE;
    tree_clear(&fs->tree);
    tree_init(&fs->tree, &live_tree_ops);
    add_root(fs);
    events_announce(fs->env->events, EVENT_ALERT, ALERT_FS_OFFLINE, fs->name, "is offline: %s",
                    damage);
}

struct filesystem *fs_load(const struct fs_env *env, const char *name, GError **error)
{
    g_autoptr(filesystem_ptr) fs = fs_new(env, name, g_build_filename(FS_DIRECTORY, name, NULL));
    g_autofree char *path = g_build_filename(fs->path, SETTINGS_FILE, NULL);
    g_autoptr(GError) failure = NULL;
    g_autoptr(GKeyFile) file = key_file_load(env->host, path, &failure);
    if (failure && failure->code == EPROTONOSUPPORT) {
        g_propagate_error(error, g_steal_pointer(&failure));
        return NULL;
    }
    if (!file || !read_settings(fs, file)) {
        take_offline(fs, SETTINGS_FILE, "is damaged or cannot be read");
        return put_in_service(g_steal_pointer(&fs));
    }
    const char *part;
    const int result = read_tree(fs, g_key_file_get_boolean(file, GROUP, "record", NULL), &part);
    g_autofree char *trouble = g_strdup_printf("cannot be read (%s)", g_strerror(-result));
    if (result < 0)
        take_offline(fs, part, result == -EUCLEAN ? "is damaged" : trouble);
    return put_in_service(g_steal_pointer(&fs));
}

static void take_out_of_service(struct filesystem *fs)
{
    fs->condition = CONDITION_GONE;
    views_end(fs->env->views, fs->view);
    views_end(fs->env->views, fs->root_view);
    fs_record_free(fs);
    (void)delay_queue_heal(fs->env->delay_queue, fs->faults);
}

static bool move_away(struct filesystem *fs, const char *path, GError **error)
{
    LOCK_SCOPE(&fs->crash_mutex);
    FS_SCOPE(fs);
    if (fs->condition == CONDITION_GONE)
        return fs_is_readable(fs, error);
    if (fs_status(fs).opens > 0)
        return FAIL(error, EBUSY, "fs %s has open files; close them first", fs->name);
    const int result = host_move(fs->env->host, fs->path, path);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot remove %s/%s", fs->env->host->directory, fs->path);
    take_out_of_service(fs);
    return true;
}

bool fs_destroy(struct filesystem *fs, GError **error)
{
    g_autofree char *path = passing_path();
    if (!move_away(fs, path, error))
        return false;
    views_evict(fs->env->views, FS_DIRECTORY_NODE, fs->name);
    remove_passing(fs->env->host, path);
    return true;
}

bool fs_rename(struct filesystem *fs, const char *name, GError **error)
{
    g_autofree char *path = g_build_filename(FS_DIRECTORY, name, NULL);
    LOCK_SCOPE(&fs->crash_mutex);
    FS_SCOPE(fs);
    if (!fs_is_readable(fs, error))
        return false;
    const int result = host_move(fs->env->host, fs->path, path);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot rename %s/%s", fs->env->host->directory, fs->path);
    g_free(fs->path);
    fs->path = g_steal_pointer(&path);
    fs->name = g_intern_string(name);
    if (fs->record)
        scratch_follow(&fs->record->history.data, fs->path);
    LOCK_SCOPE(&fs->status_mutex);
    g_strlcpy(fs->status.name, name, sizeof fs->status.name);
    return true;
}

void fs_close(struct filesystem *fs)
{
    (void)crash_finish(fs, &(struct cut_result){0}, NULL);
    FS_SCOPE(fs);
    if (!fs->damage) {
        const bool has_changed = fs_history_count(&fs->unsynced) > 0 || fs->record;
        /* No crash after the next start can take anything back, so a record has to know. */
        if (fs->condition == CONDITION_ONLINE && fs->record && fs_history_count(&fs->unsynced) > 0)
            live_note(fs, (struct fs_step){.op = FS_SYNC}, NULL, 0);
        journal_need_all(&fs->journal);
        const int result = has_changed ? fs_sync_host(fs) : journal_sync(&fs->journal);
        if (result < 0)
            events_add(fs->env->events, EVENT_ALERT, "fs", fs->name, "could not be synced: %s",
                       g_strerror(-result));
        journal_vouch(&fs->journal);
        if (fs->record && result == 0)
            fs_record_seal(fs);
        (void)fs_save(fs, NULL);
    }
    take_out_of_service(fs);
}
