/* How a file system's live tree takes a step: into its histories, onto the host, and then into
 * memory.
 */
#include "fs/internal.h"

#include <unistd.h>

#define SAVED_AT_ONCE MIB

/* A pruning walks the whole history, so it waits until it has one of these to gain. */
#define PRUNED_STEPS 4096U
#define PRUNED_BYTES (64 * MIB)

/* In a history this long, appends in a row become one step, of up to so many bytes. */
#define MERGING_STEPS 65536U
#define MOST_MERGED_BYTES MIB

#define FULL_HISTORY                                                                               \
    "the most unsynced operations that it can remember; 'fs sync' makes room, with 'fs evict' "    \
    "after it if a sync has failed"
#define FULL_HOST "no space left on the host's disk"

static struct filesystem *fs_of(struct tree *tree)
{
    return (struct filesystem *)tree;
}

static struct inode *find(struct tree *tree, uint64_t number)
{
    return g_hash_table_lookup(tree->inodes, &number);
}

static int read_file(struct tree *tree, struct inode *file, void *buffer, struct range bytes)
{
    return data_read(&fs_of(tree)->data, file, buffer, bytes);
}

static int64_t seek(struct tree *tree, struct inode *file, uint64_t offset, int whence)
{
    return data_seek(&fs_of(tree)->data, file, offset, whence);
}

void live_note_nameless(struct filesystem *fs, struct inode *inode)
{
    if (inode && inode->links == 0 && inode->number != ROOT_INODE) {
        if (g_hash_table_add(fs->nameless, inode))
            fs->garbage_bytes += inode->used_bytes;
    } else {
        g_hash_table_remove(fs->nameless, inode);
    }
}

static gboolean delete_if_unused(gpointer pointer, gpointer unused, gpointer context)
{
    (void)unused;
    struct inode *inode = pointer;
    struct filesystem *fs = context;
    if (inode->pins > 0 || inode->lookups > 0 || inode->opens > 0 ||
        (inode->entries && g_tree_nnodes(inode->entries) > 0) ||
        (inode->has_data_file && journal_sync(&fs->journal) < 0))
        return FALSE;
    fs->unflushed_bytes -= inode->unflushed_bytes;
    data_delete(&fs->data, inode);
    tree_remove(&fs->tree, inode);
    return TRUE;
}

void live_reclaim(struct filesystem *fs)
{
    g_hash_table_foreach_remove(fs->nameless, delete_if_unused, fs);
}

void live_reclaim_inode(struct filesystem *fs, struct inode *inode)
{
    if (inode->links == 0 && inode->number != ROOT_INODE && delete_if_unused(inode, NULL, fs))
        g_hash_table_remove(fs->nameless, inode);
}

/* Where nothing is ever lost, the history still has to know what a failed sync would give up. */
void live_prune(struct filesystem *fs)
{
    const enum fs_model model = fs->settings.model;
    if (model == MODEL_PROCESS && fs_history_is_full(&fs->unsynced))
        fs_history_empty(&fs->unsynced);
    fs_history_prune(&fs->unsynced, model);
    live_reclaim(fs);
    fs->can_prune = false;
    fs->shortage = NULL;
    fs->pruned_count = fs_history_count(&fs->unsynced);
    fs->garbage_bytes = 0;
}

static void set_shortage(struct filesystem *fs, const char *shortage)
{
    if (shortage && shortage != fs->shortage)
        events_announce(fs->env->events, EVENT_ALERT, ALERT_FS_FULL, fs->name,
                        "refuses changes, as it has %s", shortage);
    fs->shortage = shortage;
}

static const char *limit_passed(const struct filesystem *fs, const struct change *change)
{
    if (change->step.own)
        return NULL;
    if (fs_history_is_full(&fs->unsynced))
        return FULL_HISTORY;
    return fs->tree.next_number >= FIRST_STATE_INODE ? "used all its inode numbers"
                                                     : tree_limit_passed(&fs->tree, change);
}

/* Shortens a write to what size= has room for. Only the holes that it fills take any. */
static int fit(struct filesystem *fs, struct change *change)
{
    struct fs_step *step = &change->step;
    struct inode *file = change->inode;
    const uint64_t limit = fs->settings.size_bytes;
    const struct range blocks = range_round_out(step->bytes, BLOCK_BYTES);
    const uint64_t file_end = round_up(file->size_bytes, BLOCK_BYTES);
    uint64_t room = limit - MIN(limit, fs->tree.used_bytes);
    if (limit == 0 || step->own || (step->op != FS_WRITE && step->op != FS_ALLOCATE) ||
        range_length(blocks) <= room)
        return 0;
    /* What has been allocated and not written looks like a hole, but shows in the space used. */
    const uint64_t allocated_end = file->used_bytes >= file_end ? file->used_bytes : 0;
    uint64_t at = MAX(blocks.start, allocated_end);
    while (at < blocks.end) {
        const int64_t data = data_seek(&fs->data, file, at, SEEK_DATA);
        const int64_t hole =
            data < 0 ? data : data_seek(&fs->data, file, (uint64_t)data, SEEK_HOLE);
        if (hole < 0)
            return (int)hole;
        const uint64_t gap_end = data == hole ? blocks.end : MIN((uint64_t)data, blocks.end);
        if (gap_end - at > room) {
            at += room - room % BLOCK_BYTES;
            break;
        }
        room -= gap_end - at;
        at = MAX(gap_end, round_up((uint64_t)hole, BLOCK_BYTES));
    }
    if (at >= step->bytes.end)
        return 0;
    if (at <= step->bytes.start || step->op == FS_ALLOCATE)
        return -ENOSPC;
    step->bytes.end = at;
    return 0;
}

static int save_stretch(struct filesystem *fs, const struct change *change, struct range bytes)
{
    g_autofree uint8_t *buffer = g_malloc(MIN(range_length(bytes), SAVED_AT_ONCE));
    int result = 0;
    for (struct range part = {0, bytes.start}; part.end < bytes.end && result == 0;) {
        part = (struct range){part.end, MIN(part.end + SAVED_AT_ONCE, bytes.end)};
        result = data_read(&fs->data, change->inode, buffer, part);
        if (result == 0 && fs->keeps_history)
            result = fs_history_save(&fs->unsynced, buffer, part);
        const int failure = result == 0 && fs_record_wants(fs, &change->step)
                                ? fs_history_save(&fs->record->history, buffer, part)
                                : 0;
        if (failure < 0)
            fs_record_end(fs, host_is_out_of_space(failure) ? "the host disk was full"
                                                            : g_strerror(-failure));
        fs->garbage_bytes += range_length(part);
    }
    return result;
}

static void begin_step(struct filesystem *fs, const struct fs_step *step)
{
    fs_history_begin_step(&fs->unsynced);
    if (fs_record_wants(fs, step) && fs_history_is_full(&fs->record->history))
        fs_record_end(fs, "it had the most steps that a record can");
    if (fs->record)
        fs_history_begin_step(&fs->record->history);
}

/* Holes are not saved, so a large sparse file is truncated quickly. */
static int save_originals(struct filesystem *fs, const struct change *change)
{
    const struct fs_step *step = &change->step;
    struct range left = {step->bytes.start, MIN(step->bytes.end, step->size_before)};
    int result = 0;
    if (step->op == FS_ALLOCATE || left.start >= left.end ||
        (!fs->keeps_history && !fs_record_wants(fs, step)))
        return 0;
    if (step->op == FS_WRITE)
        return save_stretch(fs, change, left);
    while (result == 0 && left.start < left.end) {
        const int64_t data = data_seek(&fs->data, change->inode, left.start, SEEK_DATA);
        const int64_t hole =
            data < 0 ? data : data_seek(&fs->data, change->inode, (uint64_t)data, SEEK_HOLE);
        if (hole < 0 || (uint64_t)data >= left.end)
            return hole < 0 ? (int)hole : 0;
        left.start = MIN((uint64_t)hole, left.end);
        result = save_stretch(fs, change, (struct range){(uint64_t)data, left.start});
    }
    return result;
}

/* The clock is coarse, so most writes leave the times as they are. One is not worth a refusal. */
static int store(struct filesystem *fs, struct change *change)
{
    if (!fs_op_changes_contents(change->step.op))
        return journal_add(&fs->journal, change);
    int result = save_originals(fs, change);
    if (result == 0)
        result = data_change(&fs->data, &fs->tree, change);
    if (result == 0 && !change->step.own &&
        !same_time(change->now, change->inode->attributes.mtime))
        (void)journal_add(&fs->journal, change);
    return result;
}

static bool merge_append(struct fs_history *history, const struct fs_step *step)
{
    if (fs_history_count(history) < MERGING_STEPS || step->op != FS_WRITE || step->own)
        return false;
    struct fs_step *last = fs_history_step(history, fs_history_count(history));
    if (last->op != FS_WRITE || last->own || last->size_is_safe || last->inode != step->inode ||
        last->bytes.start != last->size_before || step->bytes.start != last->bytes.end ||
        step->bytes.end - last->bytes.start > MOST_MERGED_BYTES)
        return false;
    last->bytes.end = last->size_after = step->bytes.end;
    return true;
}

static void remember(struct filesystem *fs, const struct change *change)
{
    const struct attributes *before = change->inode ? &change->inode->attributes : NULL;
    if (fs->keeps_history && !merge_append(&fs->unsynced, &change->step))
        fs_history_add(&fs->unsynced, &change->step, before ? before->mtime : change->now, before);
    if (fs_record_wants(fs, &change->step))
        fs_record_add(fs, change, NULL);
}

static int attempt(struct filesystem *fs, struct change *change, const char **shortage)
{
    if ((*shortage = limit_passed(fs, change)))
        return -ENOSPC;
    int result = fit(fs, change);
    if (result < 0)
        return result;
    begin_step(fs, &change->step);
    result = store(fs, change);
    *shortage = host_is_out_of_space(result) ? FULL_HOST : NULL;
    return result;
}

static int change_tree(struct tree *tree, struct change *change)
{
    struct filesystem *fs = fs_of(tree);
    const struct fs_step *step = &change->step;
    const char *shortage;
    int result = attempt(fs, change, &shortage);
    if (shortage && !step->own && (fs->can_prune || fs->settings.model == MODEL_PROCESS)) {
        live_prune(fs);
        result = attempt(fs, change, &shortage);
    }
    set_shortage(fs, shortage);
    if (result < 0)
        return result;

    remember(fs, change);
    tree_apply(tree, change);
    for (uint32_t i = 0; i < fs_op_name_count(step->op); i++) {
        live_note_nameless(fs, find(tree, step->names[i].before));
        live_note_nameless(fs, find(tree, step->names[i].after));
    }
    if (step->op == FS_WRITE && !step->own && fs->keeps_history) {
        change->inode->unflushed_bytes += range_length(step->bytes);
        fs->unflushed_bytes += range_length(step->bytes);
    }
    /* If it fails, the old one goes on. */
    if (journal_needs_rewriting(&fs->journal))
        (void)journal_rewrite(&fs->journal, tree);
    return 0;
}

const struct tree_ops live_tree_ops = {find, change_tree, read_file, seek};

static void count_as_flushed(gpointer inode, gpointer unused, gpointer fs)
{
    (void)unused;
    ((struct filesystem *)fs)->unflushed_bytes -= ((struct inode *)inode)->unflushed_bytes;
    ((struct inode *)inode)->unflushed_bytes = 0;
}

void live_note(struct filesystem *fs, struct fs_step step, struct inode *inode, pid_t thread)
{
    step.inode = inode ? inode->number : 0;
    step.on_directory = inode && inode_is_directory(inode);
    const struct change change = {.step = step, .inode = inode, .thread = thread};
    begin_step(fs, &step);
    remember(fs, &change);
    if (inode)
        count_as_flushed(inode, NULL, fs);
    else
        g_hash_table_foreach(fs->tree.inodes, count_as_flushed, fs);

    fs->can_prune = true;
    if (fs->keeps_history &&
        (!inode || fs->garbage_bytes >= PRUNED_BYTES ||
         fs_history_count(&fs->unsynced) >= 2 * fs->pruned_count + PRUNED_STEPS))
        live_prune(fs);
}
