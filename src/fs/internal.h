/*
 * The inside of a file system.
 *
 * 1. What a step replaces is saved in the histories before the step is stored, and it is stored
 *    before it is acknowledged.
 * 2. An inode with no name stays while it is open, the kernel knows it, or a history could give it
 *    a name again. Its host file goes only once the journal safely says that it has none.
 * 3. The kernel is told to forget only with no mutex held but `crash_mutex`, as it may first send
 *    requests and wait for them.
 */
#pragma once

#include "base/error.h"
#include "fs/data.h"
#include "fs/filesystem.h"
#include "fs/history.h"
#include "fs/journal.h"
#include "fs/views.h"

/* The inodes that a state makes have numbers from here on. */
#define FIRST_STATE_INODE (UINT64_C(1) << (INODE_BITS - 1))

enum fs_condition {
    CONDITION_ONLINE,
    CONDITION_CUT,     /* it takes only what the kernel still has of dirty mappings */
    CONDITION_UNDOING, /* what the crash loses is not all undone yet */
    CONDITION_CRASHED,
    CONDITION_UNREADABLE,
    CONDITION_GONE,
};

struct fs_record {
    /* It goes on after the recording has stopped, as states are told from the live tree. */
    struct fs_history history;
    GArray *origins; /* of the steps that were recorded */
    GStringChunk *texts;
    bool running;
    uint64_t first_unrecorded; /* no state has this inode, or any later one */

    struct fs_timeline *timeline; /* the newest that a state has needed, or NULL */
    GHashTable *states;           /* by name */
    GHashTable *states_by_view;
    uint32_t state_opens;
    uint64_t states_found;
};

struct filesystem {
    struct tree tree; /* the live one; first, so that its operations find the file system */
    const struct fs_env *env;
    _Atomic(const char *) name; /* interned */
    uint64_t inode_salt;        /* from the name that it had at the start */
    char *path;                 /* from the array's directory; changed with the mutex */
    int fd;
    struct faults *faults;
    struct traffic traffic[TRAFFIC_OP_COUNT];
    atomic_uint evictions; /* under way; meanwhile no fault holds up a page */

    struct mutex crash_mutex; /* across carrying out a crash, the kernel's part included */

    struct mutex mutex; /* guards all down to the next; held across I/O, but for a program's sync */
    _Atomic enum fs_condition condition;
    const char *damage;      /* interned */
    struct power_cut cut;    /* the last, */
    enum fs_model cut_model; /* its model, */
    uint32_t undone_to;      /* and the newest step whose names it has not seen to */
    struct fs_settings settings;
    uint32_t view;
    uint32_t root_view; /* may outlast `view`, so that a shell can stay in the root */

    struct fs_journal journal;
    struct data_store data;
    GHashTable *nameless; /* of struct inode */

    struct fs_history unsynced;
    bool keeps_history;     /* not while it is being made, or a crash undone */
    bool can_prune;         /* there has been a sync since the last time */
    uint32_t pruned_count;  /* the steps that were left then */
    uint64_t garbage_bytes; /* that a pruning might give back to the host */
    uint64_t unflushed_bytes;
    const char *shortage;

    struct fs_record *record;
    const char *record_failure; /* interned */

    struct mutex status_mutex; /* guards this copy, for those who may not wait */
    pthread_cond_t closed;
    struct fs_status status;
};

/* filesystem.c. Letting the mutex go updates the status. */
void fs_unlock(struct filesystem *fs);

static inline struct filesystem *fs_scope_enter(struct filesystem *fs)
{
    mutex_lock(&fs->mutex);
    return fs;
}

static inline void fs_scope_leave(struct filesystem **fs)
{
    fs_unlock(*fs);
}

#define FS_SCOPE(target)                                                                           \
    __attribute__((cleanup(fs_scope_leave), unused)) struct filesystem *G_PASTE(held_, __LINE__) = \
        fs_scope_enter(target)

/* With the mutex, as all that follows unless it says otherwise. A full host is no error. */
bool fs_save(struct filesystem *fs, GError **error);
bool fs_is_readable(const struct filesystem *fs, GError **error);
bool fs_is_online(const struct filesystem *fs, GError **error);
struct timespec fs_now(void);

/* Without the mutex. Makes all that it has stored durable. */
int fs_sync_host(struct filesystem *fs);

/* live.c */
extern const struct tree_ops live_tree_ops;
void live_note_nameless(struct filesystem *fs, struct inode *inode);

/* For a step that changes nothing. `inode` may be NULL. */
void live_note(struct filesystem *fs, struct fs_step step, struct inode *inode, pid_t thread);

/* Deletes the inodes that nothing keeps any more, or one. */
void live_reclaim(struct filesystem *fs);
void live_reclaim_inode(struct filesystem *fs, struct inode *inode);

/* Forgets what no crash can take back. */
void live_prune(struct filesystem *fs);

/* undo.c. The first two may be repeated if they fail. */
int undo_crash(struct filesystem *fs, struct cut_result *cut_result);
int undo_failed_writes(struct filesystem *fs);
int empty_lost_directories(struct filesystem *fs);

/* crash.c. The first takes effect at once; the second, without the mutex, does the rest. */
void crash_begin(struct filesystem *fs, struct power_cut cut);
bool crash_finish(struct filesystem *fs, struct cut_result *cut_result, GError **error);

/* kernel_cache.c; without the mutex. It spares the files whose pages a fault holds up. */
void kernel_forget_pages(struct filesystem *fs);

/* record.c */
struct fs_record *fs_record_new(struct filesystem *fs);
void fs_record_end(struct filesystem *fs, const char *failure); /* NULL if it is dropped */
void fs_record_free(struct filesystem *fs);                     /* leaves its files */
bool fs_record_wants(const struct filesystem *fs, const struct fs_step *step);
void fs_record_add(struct filesystem *fs, const struct change *change, const char *label);
const char *fs_record_keep_text(struct fs_record *record, const char *text);

/* record_file.c. Only a sealed record is loaded, and only once. */
#define SEAL_FILE "record"
void fs_record_seal(struct filesystem *fs);
void fs_record_load(struct filesystem *fs);

/* state.c */
struct fs_state;
int fs_state_find(struct filesystem *fs, const char *name, struct fs_state **found);
struct tree *fs_state_tree(struct fs_state *state);
uint64_t fs_state_parent(struct fs_state *state, const struct inode *directory); /* at its cut */
uint32_t fs_state_view(const struct fs_state *state);
void fs_state_root_closed(struct fs_state *state);
void fs_state_free(struct fs_state *state);

/* import.c */
bool fs_import(struct filesystem *fs, const char *from, GError **error);
