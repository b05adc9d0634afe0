#include "mgmt/tree/tree.h"

#include "array/hardware/power.h"
#include "array/luns/test_state.h"
#include "base/checksum.h"
#include "base/lock.h"
#include "mgmt/commands/render.h"
#include "mgmt/tree/metrics.h"
#include "mgmt/tree/status.h"

static const struct {
    enum entry_type directory;
    const char *name;
    enum entry_type type;
} fixtures[] = {
    {ENTRY_ROOT, "luns", ENTRY_LUN_DIRECTORY},     {ENTRY_ROOT, "paths", ENTRY_PATHS},
    {ENTRY_ROOT, "states", ENTRY_STATES},          {ENTRY_ROOT, "ctl", ENTRY_CTL},
    {ENTRY_CTL, "control", ENTRY_CONTROL},         {ENTRY_CTL, "status", ENTRY_STATUS},
    {ENTRY_CTL, "status.json", ENTRY_STATUS_JSON}, {ENTRY_CTL, "events", ENTRY_EVENTS},
    {ENTRY_CTL, "last-error", ENTRY_LAST_ERROR},   {ENTRY_CTL, "metrics", ENTRY_METRICS},
    {ENTRY_OBJECT, "control", ENTRY_CONTROL},      {ENTRY_ROOT, "fs", ENTRY_FILESYSTEMS},
    {ENTRY_CTL, "status.all", ENTRY_STATUS_ALL},
};

static struct entry *add(GArray *list, const char *name, const struct entry *directory,
                         enum entry_type type)
{
    struct listed_entry listed = {.entry = *directory};
    g_strlcpy(listed.name, name, sizeof listed.name);
    listed.entry.type = type;
    g_array_append_val(list, listed);
    return &g_array_index(list, struct listed_entry, list->len - 1).entry;
}

/* The kinds whose objects it lists, up to a NULL. */
struct kinds {
    const struct kind *all[3];
};

static struct kinds kinds_listed_in(const struct entry *directory)
{
    switch (directory->type) {
    case ENTRY_LUN_DIRECTORY:
        return (struct kinds){{&lun_kind}};
    case ENTRY_FILESYSTEMS:
        return (struct kinds){{&fs_kind}};
    case ENTRY_STATES:
        return (struct kinds){{&lun_kind, &fs_kind}};
    default:
        return (struct kinds){{directory->type == ENTRY_KIND ? directory->kind : NULL}};
    }
}

/* False if the directory does not show it. */
static bool entry_for(const struct entry *directory, const struct kind *kind,
                      const struct object *object, struct entry *entry)
{
    const bool of_states = directory->type == ENTRY_STATES;
    *entry = (struct entry){.type = ENTRY_OBJECT, .kind = kind};
    if (directory->type == ENTRY_LUN_DIRECTORY)
        *entry =
            (struct entry){.type = ENTRY_LUN, .lun_id = object->lun.id, .path = directory->path};
    else if (directory->type == ENTRY_FILESYSTEMS)
        *entry = (struct entry){.type = ENTRY_FS, .fs_root = object->fs.root};
    else if (of_states && kind == &lun_kind)
        *entry = (struct entry){.type = ENTRY_RECORD, .lun_id = object->lun.id};
    else if (of_states)
        *entry = (struct entry){.type = ENTRY_FS_RECORD};
    /* A LUN's file is the same one under any name. */
    if (entry->type != ENTRY_LUN)
        g_strlcpy(entry->name, object->name, sizeof entry->name);
    return !of_states || (kind == &lun_kind ? object->lun.record.id : object->fs.record.id) != 0;
}

static void add_objects(struct control *control, const struct entry *directory,
                        const struct kind *kind, GArray *list)
{
    g_autoptr(GArray) objects = object_list(control, kind);
    for (guint i = 0; i < objects->len; i++) {
        const struct object *object = &g_array_index(objects, struct object, i);
        struct entry entry;
        if (entry_for(directory, kind, object, &entry))
            (void)add(list, object->name, &entry, entry.type);
    }
}

GArray *tree_list(struct control *control, const struct entry *directory)
{
    GArray *list = g_array_new(FALSE, FALSE, sizeof(struct listed_entry));
    for (size_t i = 0; i < G_N_ELEMENTS(fixtures); i++) {
        if (fixtures[i].directory == directory->type)
            add(list, fixtures[i].name, directory, fixtures[i].type);
    }
    if (directory->type == ENTRY_CTL) {
        for (const struct kind *const *kind = all_kinds; *kind; kind++)
            add(list, (*kind)->directory, directory, (*kind)->subject ? ENTRY_KIND : ENTRY_OBJECT)
                ->kind = *kind;
    } else if (directory->type == ENTRY_PATHS) {
        FOR_EACH_BIT (i,
                      all_controllers(hardware_power(array_hardware(control->array)).controllers))
            add(list, controller_names[i], directory, ENTRY_LUN_DIRECTORY)->path =
                &controller_names[i];
    } else if (directory->type == ENTRY_OBJECT) {
        for (const struct attribute *next = directory->kind->attributes; next->name; next++)
            add(list, next->name, directory, ENTRY_ATTRIBUTE)->attribute = next;
    }
    const struct kinds kinds = kinds_listed_in(directory);
    for (const struct kind *const *kind = kinds.all; *kind; kind++)
        add_objects(control, directory, *kind, list);
    return list;
}

bool tree_lookup(struct control *control, const struct entry *directory, const char *name,
                 struct entry *found)
{
    if (directory->type == ENTRY_RECORD) {
        *found = (struct entry){.type = ENTRY_STATE, .lun_id = directory->lun_id};
        return g_strlcpy(found->name, name, sizeof found->name) < sizeof found->name &&
               tree_stat(control, found, &(struct stat){0});
    }
    struct object object;
    if (directory->type == ENTRY_FS_RECORD) {
        const bool exists = object_find(control, &fs_kind, directory->name, &object);
        *found = (struct entry){.type = ENTRY_FS_STATE, .fs_root = exists ? object.fs.root : 0};
        return exists;
    }
    const struct kinds kinds = kinds_listed_in(directory);
    for (const struct kind *const *kind = kinds.all; *kind; kind++) {
        if (object_find(control, *kind, name, &object) && g_str_equal(object.name, name))
            return entry_for(directory, *kind, &object, found);
    }
    if (kinds.all[0])
        return false;
    g_autoptr(GArray) list = tree_list(control, directory);
    for (guint i = 0; i < list->len; i++) {
        const struct listed_entry *listed = &g_array_index(list, struct listed_entry, i);
        if (g_str_equal(listed->name, name)) {
            *found = listed->entry;
            return true;
        }
    }
    return false;
}

bool entry_takes_commands(const struct entry *entry)
{
    return entry->type == ENTRY_CONTROL ||
           (entry->type == ENTRY_ATTRIBUTE && table_is_settable(entry->kind, entry->attribute));
}

bool tree_stat(struct control *control, const struct entry *entry, struct stat *status)
{
    status->st_ino = entry_inode(entry);
    status->st_nlink = 1; /* for a directory: "not counted" */
    status->st_blksize = (blksize_t)BLOCK_BYTES;
    if (entry_is_directory(entry)) {
        status->st_mode = S_IFDIR | 0555;
    } else if (entry->type == ENTRY_LUN) {
        struct lun_info lun;
        if (!luns_find_id(array_luns(control->array), entry->lun_id, &lun))
            return false;
        status->st_mode = S_IFREG | lun.mode;
        status->st_size = (off_t)lun.size_bytes;
        status->st_blocks = (blkcnt_t)(MIN(lun.allocated_bytes, lun.size_bytes) / SECTOR_BYTES);
    } else if (entry->type == ENTRY_STATE) {
        uint64_t size_bytes;
        uint32_t mode;
        if (!luns_find_state(array_luns(control->array), entry->lun_id, entry->name, &size_bytes,
                             &mode))
            return false;
        status->st_mode = S_IFREG | mode;
        status->st_size = (off_t)size_bytes;
        status->st_blocks = (blkcnt_t)(size_bytes / SECTOR_BYTES);
    } else if (entry->type == ENTRY_CONTROL) {
        status->st_mode = S_IFREG | 0600;
    } else {
        status->st_mode = S_IFREG | (entry_takes_commands(entry) ? 0644 : 0444);
    }
    /* The log has a true size so that `tail -f` can follow it. */
    if (entry->type == ENTRY_EVENTS)
        status->st_size = (off_t)events_length(array_events(control->array));
    return true;
}

bool tree_read(struct control *control, const struct entry *entry, struct spool *content)
{
    GString *out = content->tail;
    struct events_cursor start = {0, 0};
    struct object object;
    switch (entry->type) {
    case ENTRY_STATUS:
        status_text(control, out);
        return true;
    case ENTRY_STATUS_ALL:
        status_whole_text(control, out);
        return true;
    case ENTRY_STATUS_JSON:
        status_json(control, content);
        return true;
    case ENTRY_METRICS:
        metrics_render(control, content);
        return true;
    case ENTRY_EVENTS:
        events_read(array_events(control->array), &start, out);
        return true;
    case ENTRY_LAST_ERROR: {
        LOCK_SCOPE(&control->mutex);
        g_string_append(out, control->last_error ? control->last_error : "");
        return true;
    }
    default:
        if (!object_find(control, entry->kind, entry->name, &object))
            return false;
        render_attribute(entry->attribute, &object, out);
        return true;
    }
}

uint64_t entry_inode(const struct entry *entry)
{
    const char *const parts[] = {entry->kind ? entry->kind->name : "",
                                 entry->attribute ? entry->attribute->name : "",
                                 entry->path ? *entry->path : "", entry->name};
    uint64_t hash = mix64(entry->lun_id + entry->type + 1);
    for (size_t i = 0; i < G_N_ELEMENTS(parts); i++) {
        for (const char *c = parts[i]; *c; c++)
            hash = mix64(hash ^ (uint8_t)*c);
        hash = mix64(hash + 1);
    }
    return hash >> 1 | 1;
}

bool entry_equal(const struct entry *a, const struct entry *b)
{
    return a->type == b->type && a->kind == b->kind && a->attribute == b->attribute &&
           a->lun_id == b->lun_id && a->path == b->path && g_str_equal(a->name, b->name);
}
