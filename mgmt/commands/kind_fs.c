#include "mgmt/commands/fault.h"
#include "mgmt/commands/fs_trace.h"
#include "mgmt/commands/rename.h"
#include "mgmt/commands/value.h"
#include "mgmt/common/mounts.h"
#include "mgmt/common/outside_path.h"

static const struct parameter fs_name = {.key = "name", .type = VALUE_NAME};
static const char *const fs_states[] = {"offline", "online", NULL};
static const char *const fault_kinds[] = {"error", "short", "corrupt", "slow",
                                          "stall", "crash", NULL};
static const char *const fault_ops[] = {
    "read",   "write",  "fsync", "open",     "create",    "mkdir",   "symlink", "link",
    "rename", "unlink", "rmdir", "truncate", "fallocate", "setattr", "readdir", NULL};

static struct fs_table *table_of(const struct control *control)
{
    return array_filesystems(control->array);
}

static struct filesystem *subject_of(const struct call *call, GError **error)
{
    return filesystems_find(table_of(call->control), call->subject.text, error);
}

/* A copy of the array's own directory or mount would take in itself, or wait for itself. */
static char *source_of(const struct call *call, GError **error)
{
    const char *mount_point = call->control->mount_point;
    g_autofree char *path =
        path_outside_mount(argument(call, "from")->text, call->caller.process, mount_point, error);
    g_autofree char *source = path ? path_resolve(path) : NULL;
    g_autofree char *own = path_resolve(array_host(call->control->array)->directory);
    g_autofree char *stored = g_build_filename(own, FS_DIRECTORY, NULL);
    if (source && (path_is_within(stored, source) || path_is_within(mount_point, source))) {
        error_set(error, ELOOP, "%s has this array in it; copy a directory that does not", source);
        return NULL;
    }
    return g_steal_pointer(&source);
}

static bool run_create(struct call *call, GError **error)
{
    const struct value *model = argument(call, "model");
    const struct fs_settings settings = {model->given ? (enum fs_model)model->number : MODEL_POSIX,
                                         argument(call, "size")->number};
    g_autofree char *from = NULL;
    return (!argument(call, "from")->given || (from = source_of(call, error))) &&
           filesystems_create(table_of(call->control), call->subject.text, settings, from, error);
}

static bool run_destroy(struct call *call, GError **error)
{
    return filesystems_destroy(table_of(call->control), call->subject.text, error);
}

static bool run_set(struct call *call, GError **error)
{
    g_autoptr(filesystem_ptr) fs = subject_of(call, error);
    const enum fs_model model = (enum fs_model)argument(call, "model")->number;
    const struct value *size = argument(call, "size");
    return fs && fs_set(fs, argument(call, "model")->given ? &model : NULL,
                        size->given ? &size->number : NULL, error);
}

static bool run_crash(struct call *call, GError **error)
{
    g_autoptr(filesystem_ptr) fs = subject_of(call, error);
    struct cut_result result;
    if (!fs || !fs_crash(fs, cut_argument(call), &result, error))
        return false;
    reply_cut(call, result);
    return true;
}

/* A path from the root may be written with "/" or "./" before it. */
static const char *pattern_of(const char *text)
{
    while (text && (*text == '/' || g_str_has_prefix(text, "./")))
        text += *text == '/' ? 1 : 2;
    return g_intern_string(text && *text == '\0' ? "." : text);
}

static bool run_fault(struct call *call, GError **error)
{
    g_autoptr(filesystem_ptr) fs = subject_of(call, error);
    struct fault_spec spec = fault_argument(call);
    const struct power_cut cut = cut_argument(call);
    spec.of_files = true;
    spec.path = pattern_of(argument(call, "path")->text);
    spec.keeping = cut.keeping;
    spec.tears = cut.tears;
    /* Otherwise it could not be started again to recover. */
    if (spec.kind == FAULT_CRASH && !argument(call, "count")->given)
        spec.count = 1;
    return fs && fs_fault(fs, &spec, call->reply, error);
}

static bool run_record(struct call *call, GError **error)
{
    g_autoptr(filesystem_ptr) fs = subject_of(call, error);
    return fs && fs_record(fs, (enum recording)argument(call, "recording")->number, error);
}

static bool run_mark(struct call *call, GError **error)
{
    g_autoptr(filesystem_ptr) fs = subject_of(call, error);
    return fs && fs_mark(fs, argument(call, "label")->text, error);
}

static bool run_trace(struct call *call, GError **error)
{
    g_autoptr(filesystem_ptr) fs = subject_of(call, error);
    return fs && fs_trace_render(fs, call->json, call->reply, error);
}

#define PLAIN_VERB(name, action)                                                                   \
    static bool name(struct call *call, GError **error)                                            \
    {                                                                                              \
        g_autoptr(filesystem_ptr) fs = subject_of(call, error);                                    \
        return fs && action(fs, error);                                                            \
    }

PLAIN_VERB(run_online, fs_online)
PLAIN_VERB(run_sync, fs_sync)
PLAIN_VERB(run_evict, fs_evict)
PLAIN_VERB(run_heal, fs_heal)

#define SETTINGS                                                                                   \
    {.key = "model", .type = VALUE_CHOICE, .choices = fs_model_names},                             \
    {                                                                                              \
        .key = "size", .type = VALUE_SIZE                                                          \
    }

static const struct verb verbs[] = {
    {"create",
     &fs_name,
     {{.key = "from", .type = VALUE_DIRECTORY}, SETTINGS},
     run_create,
     .help = "Make a file system, empty or with a copy of a directory that counts as synced. Its "
             "model is posix unless told."},
    {"destroy", &fs_name, .run = run_destroy,
     .help = "Destroy one that has no open files, with all that is in it."},
    RENAME_VERB(&fs_name, "Rename it. Its open files stay open."),
    {"crash",
     &fs_name,
     {CUT_PARAMETERS, {.key = "seed", .type = VALUE_COUNT}},
     run_crash,
     .help = "Cut its power. Of what its model lets it lose, it keeps none unless told. tear=on "
             "also keeps parts of writes, at random unless told. What was open stays dead."},
    {"online", &fs_name, .run = run_online, .help = "Bring it back after a crash."},
    {"sync", &fs_name, .run = run_sync,
     .help =
         "Make everything in it safe, as sync(1) would: the kernel does not tell lunbox of that."},
    {"evict", &fs_name, .run = run_evict,
     .help = "Forget its cached data, as memory pressure would. Where a sync has failed, the old "
             "data is back."},
    {"fault",
     &fs_name,
     {FAULT_PARAMETERS_OF(fault_kinds, fault_ops),
      {.key = "path", .type = VALUE_PATTERN},
      CUT_PARAMETERS},
     run_fault,
     .help = "Inject a fault into the calls that match. A crash cuts the power at that call, once "
             "unless told."},
    {"heal", &fs_name, .run = run_heal, .help = "Clear its faults, and let stalled calls go on."},
    {"record",
     &fs_name,
     {RECORDING_PARAMETER},
     run_record,
     .help = "Start a new record of its changes and syncs, for 'lunbox explore'; or stop; or drop "
             "the record, and free its space."},
    {"mark",
     &fs_name,
     {LABEL_PARAMETER},
     run_mark,
     .help = "Note in its record how far the workload has come."},
    {"trace", &fs_name, .run = run_trace, .help = "Print its record, a step a line.",
     .takes_json = true},
    {"set", &fs_name, {SETTINGS}, run_set, .help = "Change a setting. A size of 0 is no limit."},
    {0},
};

static void get_size(const struct object *object, GString *out)
{
    if (object->fs.settings.size_bytes != 0)
        append_number(out, object->fs.settings.size_bytes);
}

static void get_faults(const struct object *object, GString *out)
{
    g_autoptr(filesystem_ptr) fs = filesystems_find(table_of(object->control), object->name, NULL);
    if (fs)
        fs_list_faults(fs, out);
}

static struct traffic_total traffic_of(const struct object *object, enum traffic_op op)
{
    g_autoptr(filesystem_ptr) fs = filesystems_find(table_of(object->control), object->name, NULL);
    return fs ? fs_traffic(fs, op) : (struct traffic_total){0};
}

TEXT_GETTER(get_state, fs_states[object->fs.reason == NULL])
TEXT_GETTER(get_reason, object->fs.reason ? object->fs.reason : "")
TEXT_GETTER(get_model, fs_model_names[object->fs.settings.model])
NUMBER_GETTER(get_used, object->fs.used_bytes)
NUMBER_GETTER(get_files, object->fs.files)
NUMBER_GETTER(get_open, object->fs.opens)
NUMBER_GETTER(get_unflushed, object->fs.unflushed_bytes)
TEXT_GETTER(get_record, record_state_name(&object->fs.record))
NUMBER_GETTER(get_record_steps, object->fs.record.steps)
NUMBER_GETTER(get_record_size, object->fs.record.stored_bytes)
NUMBER_GETTER(get_reads, traffic_of(object, TRAFFIC_READ).requests)
NUMBER_GETTER(get_writes, traffic_of(object, TRAFFIC_WRITE).requests)
NUMBER_GETTER(get_syncs, traffic_of(object, TRAFFIC_FLUSH).requests)
NUMBER_GETTER(get_read_bytes, traffic_of(object, TRAFFIC_READ).bytes)
NUMBER_GETTER(get_written_bytes, traffic_of(object, TRAFFIC_WRITE).bytes)
NUMBER_GETTER(get_failures, traffic_of(object, TRAFFIC_READ).failures +
                                traffic_of(object, TRAFFIC_WRITE).failures +
                                traffic_of(object, TRAFFIC_FLUSH).failures)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state, .help = "An offline one gives EIO.", .listed = true,
     .choices = fs_states},
    {"model", VALUE_CHOICE, get_model, .help = "The rules for what a crash may leave.",
     .listed = true, .choices = fs_model_names},
    {"size", VALUE_SIZE, get_size,
     .help = "Writes that would take more get ENOSPC. Empty if there is no limit.", .listed = true},
    {"used", VALUE_SIZE, get_used, .help = "What its files take; their holes take nothing.",
     .listed = true},
    {"files", VALUE_NUMBER, get_files, .help = "Its files, directories and links, the root aside.",
     .listed = true},
    {"unflushed", VALUE_SIZE, get_unflushed,
     .help = "The sum of the writes whose files have not been synced since.", .listed = true},
    {"reason", VALUE_TEXT, get_reason, .help = "Why it is offline."},
    {"open", VALUE_NUMBER, get_open,
     .help = "Its files and directories that are open or mapped, with those of its states."},
    {"faults", VALUE_LINES, get_faults, .help = "Those injected, with how often each has hit."},
    {"record", VALUE_CHOICE, get_record, .help = "An alert says why one has failed.",
     .choices = record_states},
    {"record-steps", VALUE_NUMBER, get_record_steps, .help = "The lines of its trace."},
    {"record-size", VALUE_SIZE, get_record_size,
     .help = "The overwritten data that its record keeps."},
    {"reads", VALUE_NUMBER, get_reads,
     .help = "Reads that have missed the kernel's cache since the daemon started."},
    {"writes", VALUE_NUMBER, get_writes, .help = "Writes since then."},
    {"syncs", VALUE_NUMBER, get_syncs, .help = "Syncs of a file or a directory."},
    {"read-bytes", VALUE_SIZE, get_read_bytes, .help = "What those reads have read."},
    {"written-bytes", VALUE_SIZE, get_written_bytes, .help = "What the writes have written."},
    {"failures", VALUE_NUMBER, get_failures, .help = "Reads, writes and syncs that have failed."},
    {0},
};

static bool find(const char *name, struct object *object)
{
    g_autoptr(filesystem_ptr) fs = filesystems_find(table_of(object->control), name, NULL);
    g_strlcpy(object->name, name, sizeof object->name);
    if (fs)
        object->fs = fs_status(fs);
    return fs != NULL;
}

static void list(struct control *control, GArray *objects)
{
    g_autoptr(GPtrArray) all = filesystems_list(table_of(control));
    for (guint i = 0; i < all->len; i++) {
        struct object object = {control, .fs = fs_status(all->pdata[i])};
        g_strlcpy(object.name, object.fs.name, sizeof object.name);
        g_array_append_val(objects, object);
    }
}

const struct kind fs_kind = {
    "fs",     "fs",  "File systems that can lose what is not synced: the directories in fs/.",
    &fs_name, verbs, attributes,
    find,     list,
};
