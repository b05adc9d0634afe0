/* What the mount shows, apart from the protocol that shows it. Nothing here waits for I/O. */
#pragma once

#include "mgmt/commands/table.h"
#include "mgmt/common/spool.h"

#include <limits.h>
#include <sys/stat.h>

enum entry_type {
    ENTRY_ROOT,
    ENTRY_PATHS,
    ENTRY_LUN_DIRECTORY,
    ENTRY_STATES,
    ENTRY_RECORD, /* has every state of a LUN's record, and lists none */
    ENTRY_FILESYSTEMS,
    ENTRY_FS,        /* the root of one; what is in it is no part of this tree */
    ENTRY_FS_RECORD, /* as ENTRY_RECORD */
    ENTRY_FS_STATE,  /* as ENTRY_FS; only the file system can say whether there is one */
    ENTRY_CTL,
    ENTRY_KIND,
    ENTRY_OBJECT,
    /* Files from here on. */
    ENTRY_LUN,
    ENTRY_STATE,
    ENTRY_CONTROL,
    ENTRY_ATTRIBUTE,
    ENTRY_STATUS,
    ENTRY_STATUS_ALL,
    ENTRY_STATUS_JSON,
    ENTRY_EVENTS,
    ENTRY_METRICS,
    ENTRY_LAST_ERROR,
};

/* A place in the tree. It stays valid as a name after what it names has gone. */
struct entry {
    enum entry_type type;
    const struct kind *kind;
    const struct attribute *attribute;
    uint64_t lun_id;
    uint64_t fs_root;        /* the node of an ENTRY_FS, or that which has an ENTRY_FS_STATE */
    const char *const *path; /* in controller_names, for what is under paths/ */
    char name[NAME_MAX + 1]; /* of the object or state */
};

struct listed_entry {
    char name[NAME_MAX_LENGTH + 1];
    struct entry entry;
};

bool tree_lookup(struct control *control, const struct entry *directory, const char *name,
                 struct entry *found);
GArray *tree_list(struct control *control, const struct entry *directory); /* of listed_entry */

/* Fills in the inode number, mode, link count and sizes. False if it is gone. */
bool tree_stat(struct control *control, const struct entry *entry, struct stat *status);

/* The content of a file that is neither a LUN nor a control file. False if it is gone. */
bool tree_read(struct control *control, const struct entry *entry, struct spool *content);

uint64_t entry_inode(const struct entry *entry); /* a hash, the same in every run */
bool entry_equal(const struct entry *a, const struct entry *b);
bool entry_takes_commands(const struct entry *entry);

static inline enum controller entry_path(const struct entry *entry)
{
    return entry->path ? (enum controller)(entry->path - controller_names) : ANY_CONTROLLER;
}

static inline bool entry_is_directory(const struct entry *entry)
{
    return entry->type < ENTRY_LUN;
}

static inline bool entry_is_device(const struct entry *entry)
{
    return entry->type == ENTRY_LUN || entry->type == ENTRY_STATE;
}

static inline bool entry_is_control_file(const struct entry *entry)
{
    return entry->type >= ENTRY_CONTROL;
}
