/* A file system's history from a moment that the user chose. It is either true, or has failed and
 * gone.
 */
#include "fs/internal.h"

#include <stdio.h>
#include <unistd.h>

#define DATA_FILE "record.data"

struct fs_record *fs_record_new(struct filesystem *fs)
{
    struct fs_record *record = g_new0(struct fs_record, 1);
    g_autofree char *path = g_build_filename(fs->path, DATA_FILE, NULL);
    fs_history_init(&record->history, &fs->tree, fs->env->host, path);
    record->origins = g_array_new(FALSE, FALSE, sizeof(struct step_origin));
    record->texts = g_string_chunk_new(BLOCK_BYTES);
    record->running = true;
    record->states = g_hash_table_new(g_str_hash, g_str_equal);
    record->states_by_view = g_hash_table_new(NULL, NULL);
    return record;
}

void fs_record_free(struct filesystem *fs)
{
    struct fs_record *record = fs->record;
    if (!record)
        return;
    g_autoptr(GList) states = g_hash_table_get_values(record->states);
    for (const GList *link = states; link; link = link->next)
        fs_state_free(link->data);
    g_hash_table_unref(record->states);
    g_hash_table_unref(record->states_by_view);
    g_clear_pointer(&record->timeline, fs_timeline_unref);
    g_string_chunk_free(record->texts);
    g_array_unref(record->origins);
    fs_history_clear(&record->history);
    g_free(g_steal_pointer(&fs->record));
}

void fs_record_end(struct filesystem *fs, const char *failure)
{
    fs_record_free(fs);
    (void)unlinkat(fs->fd, SEAL_FILE, 0);
    (void)unlinkat(fs->fd, DATA_FILE, 0);
    fs->record_failure = g_intern_string(failure);
    fs->can_prune = true;
    if (!failure)
        return;
    events_announce(fs->env->events, EVENT_ALERT, ALERT_FS_RECORD_LOST, fs->name,
                    "has lost its record: %s", failure);
    /* Otherwise the next start finds it unsealed, and so lost too. */
    (void)fs_save(fs, NULL);
}

bool fs_record_wants(const struct filesystem *fs, const struct fs_step *step)
{
    const struct fs_record *record = fs->record;
    return record && (record->running || fs_op_name_count(step->op) > 0 ||
                      (fs_op_changes_anything(step->op) && step->inode < record->first_unrecorded));
}

const char *fs_record_keep_text(struct fs_record *record, const char *text)
{
    const struct step_origin *last =
        record->origins->len > 0
            ? &g_array_index(record->origins, struct step_origin, record->origins->len - 1)
            : NULL;
    const char *kept = text ? g_string_chunk_insert_const(record->texts, text) : NULL;
    if (kept && (!last || (kept != last->path && kept != last->process)))
        record->history.text_bytes += strlen(text);
    return kept;
}

/* The thread is waiting for our answer, so it is still what it was when it asked. */
static void identify(struct fs_record *record, pid_t thread, struct step_origin *origin)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/status", thread);
    g_autofree char *status = NULL;
    origin->process_id = origin->thread_id = (uint32_t)thread;
    if (thread == 0 || !g_file_get_contents(path, &status, NULL, NULL) ||
        !g_str_has_prefix(status, "Name:\t"))
        return;
    const char *group = strstr(status, "\nTgid:\t");
    if (group)
        origin->process_id = (uint32_t)g_ascii_strtoull(group + strlen("\nTgid:\t"), NULL, 10);
    status[strcspn(status, "\n")] = '\0';
    origin->process = fs_record_keep_text(record, status + strlen("Name:\t"));
}

static char *path_of_name(struct tree *tree, const struct name_change *change)
{
    return tree_path_in(tree, tree_find(tree, change->directory), change->name);
}

void fs_record_add(struct filesystem *fs, const struct change *change, const char *label)
{
    struct fs_record *record = fs->record;
    const struct attributes *before = change->inode ? &change->inode->attributes : NULL;
    fs_history_add(&record->history, &change->step, before ? before->mtime : change->now, before);
    if (!record->running)
        return;
    const uint32_t names = fs_op_name_count(change->step.op);
    const bool links = change->step.op == FS_LINK;
    g_autofree char *path = NULL;
    if (names > 0 && !links)
        path = path_of_name(&fs->tree, &change->names[0]);
    else if (change->inode)
        path = tree_path(&fs->tree, change->inode);
    g_autofree char *new_path =
        names == 2 || links ? path_of_name(&fs->tree, &change->names[names - 1]) : NULL;
    struct step_origin origin = {.path = fs_record_keep_text(record, label ? label : path),
                                 .new_path = fs_record_keep_text(record, new_path)};
    identify(record, change->thread, &origin);
    g_array_append_val(record->origins, origin);
}

static bool change_record(struct filesystem *fs, enum recording recording, GError **error)
{
    FS_SCOPE(fs);
    if (!fs_is_readable(fs, error))
        return false;
    if (recording != RECORDING_ON && !fs->record && !fs->record_failure)
        return true;
    if (recording != RECORDING_OFF) {
        fs_record_end(fs, NULL);
        live_reclaim(fs);
        fs->record = recording == RECORDING_ON ? fs_record_new(fs) : NULL;
    } else if (fs->record && fs->record->running) {
        fs->record->running = false;
        fs->record->first_unrecorded = fs->tree.next_number;
    }
    events_add(fs->env->events, EVENT_INFO, "fs", fs->name, "%s", recording_news[recording]);
    /* The settings only let a start after a kill say that there was a record. */
    (void)fs_save(fs, NULL);
    return true;
}

bool fs_record(struct filesystem *fs, enum recording recording, GError **error)
{
    fs_collect_mappings(fs);
    return change_record(fs, recording, error);
}

static bool has_record(const struct filesystem *fs, GError **error)
{
    return fs_is_readable(fs, error) &&
           (fs->record || record_is_missing("fs", "fs", fs->name, fs->record_failure, error));
}

bool fs_mark(struct filesystem *fs, const char *label, GError **error)
{
    fs_collect_mappings(fs);
    FS_SCOPE(fs);
    if (!has_record(fs, error))
        return false;
    if (!fs->record->running)
        return FAIL(error, EINVAL, "fs %s is not being recorded; see 'fs record %s on'", fs->name,
                    fs->name);
    if (fs_history_is_full(&fs->record->history))
        return FAIL(error, ENOSPC, "the record of fs %s has the most steps that it can", fs->name);
    fs_history_begin_step(&fs->record->history);
    fs_record_add(fs, &(struct change){.step.op = FS_MARK}, label);
    return true;
}

bool fs_trace(struct filesystem *fs, fs_step_visitor *visit, void *context, GError **error)
{
    FS_SCOPE(fs);
    if (!has_record(fs, error))
        return false;
    const struct fs_record *record = fs->record;
    for (guint i = 0; i < record->origins->len; i++)
        visit(context, fs_history_step(&record->history, i + 1),
              &g_array_index(record->origins, struct step_origin, i));
    return true;
}
