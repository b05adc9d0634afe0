#include "mgmt/commands/drive_request.h"
#include "mgmt/commands/rename.h"
#include "mgmt/commands/value.h"

static const struct parameter group_name = {.key = "name", .type = VALUE_NAME};

static bool run_create(struct call *call, GError **error)
{
    struct group_table *groups = array_groups(call->control->array);
    const enum raid_level level = (enum raid_level)argument(call, "level")->number;
    struct drive_request request;
    if (!drive_request_of(call, &request, error))
        return false;
    return request.count > 0
               ? groups_create_by_count(groups, call->subject.text, level, request, error)
               : groups_create(groups, call->subject.text, level,
                               value_slots(argument(call, "drives")), error);
}

static bool run_destroy(struct call *call, GError **error)
{
    return groups_destroy(array_groups(call->control->array), call->subject.text, error);
}

static bool run_verify(struct call *call, GError **error)
{
    uint64_t job_id;
    if (!groups_verify(array_groups(call->control->array), call->subject.text, &job_id, error))
        return false;
    reply_job(call, job_id);
    return true;
}

static bool run_clear_report(struct call *call, GError **error)
{
    return groups_clear_report(array_groups(call->control->array), call->subject.text, error);
}

static bool run_hold(struct call *call, GError **error)
{
    return groups_hold_at(array_groups(call->control->array), call->subject.text,
                          (uint8_t)argument(call, "at")->number, error);
}

static bool run_release(struct call *call, GError **error)
{
    return groups_hold_at(array_groups(call->control->array), call->subject.text, NO_HOLD, error);
}

static bool run_set(struct call *call, GError **error)
{
    return groups_set_rate(array_groups(call->control->array), call->subject.text,
                           (enum group_rate)argument(call, "rate")->number, error);
}

static const struct verb verbs[] = {
    {"create",
     &group_name,
     {{.key = "level", .type = VALUE_CHOICE, .required = true, .choices = raid_level_names},
      DRIVES_OR_COUNT},
     run_create,
     .help = "Make a group of up to 16 drives of one type. It uses as much of each as the smallest "
             "has. At level 10, neighbours in the list are pairs. " COUNT_HELP},
    {"destroy", &group_name, .run = run_destroy,
     .help = "Unbind the drives of a group that has no LUNs, faulted or not."},
    RENAME_VERB(&group_name, "Rename a group that is not part of a pool or of FAST Cache."),
    {"verify", &group_name, .run = run_verify,
     .help = "Start a job that checks the tags and parity of everything written, and repairs."},
    {"clear-report", &group_name, .run = run_clear_report,
     .help = "Set verifies, corrected and uncorrectable back to zero."},
    {"hold",
     &group_name,
     {{.key = "at", .type = VALUE_PERCENT, .required = true}},
     run_hold,
     .help = "Stop the running or next rebuild or copy at that point, until released."},
    {"release", &group_name, .run = run_release, .help = "Let a held rebuild or copy go on."},
    {"set",
     &group_name,
     {{.key = "rate", .type = VALUE_CHOICE, .choices = group_rate_names}},
     run_set,
     .help = "Change a setting."},
    {0},
};

static void get_drives(const struct object *object, GString *out)
{
    for (uint32_t i = 0; i < object->group.members; i++)
        g_string_append_printf(out, "%s%s", i > 0 ? " " : "",
                               slot_text(object->group.slots[i]).text);
}

static void get_hold(const struct object *object, GString *out)
{
    if (object->group.hold_percent != NO_HOLD)
        append_number(out, object->group.hold_percent);
}

static void get_age(const struct object *object, GString *out)
{
    append_seconds(out, object->group.cache.pre_cleaning_age_ms);
}

static void get_mttdl(const struct object *object, GString *out)
{
    append_significant(out, object->group.mttdl_hours);
}

NUMBER_GETTER(get_dirty, object->group.cache.dirty_bytes)
NUMBER_GETTER(get_cleaned, object->group.cache.cleaned_bytes)
NUMBER_GETTER(get_throttled, object->group.cache.throttled_writes)
TEXT_GETTER(get_state, group_state_names[object->group.status.state])
TEXT_GETTER(get_pool, object->group.pool)
TEXT_GETTER(get_level, raid_level_names[object->group.level])
NUMBER_GETTER(get_size, object->group.size_bytes)
NUMBER_GETTER(get_free, object->group.free_bytes)
NUMBER_GETTER(get_progress, object->group.status.progress)
TEXT_GETTER(get_rate, group_rate_names[object->group.rate])
NUMBER_GETTER(get_rebuilt, object->group.status.rebuilt_bytes)
NUMBER_GETTER(get_repaired, object->group.status.repaired_sectors)
NUMBER_GETTER(get_mismatches, object->group.status.mismatched_sectors)
NUMBER_GETTER(get_verifies, object->group.status.verify_report.passes)
NUMBER_GETTER(get_corrected, object->group.status.verify_report.corrected_sectors)
NUMBER_GETTER(get_uncorrectable, object->group.status.verify_report.uncorrectable_sectors)
NUMBER_GETTER(get_lost, object->group.status.lost_sectors)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state, .help = "The LUNs of a faulted group give EIO.",
     .listed = true, .choices = group_state_names},
    {"level", VALUE_NUMBER, get_level, .help = "The RAID level.", .listed = true},
    {"size", VALUE_SIZE, get_size, .help = "Space for LUNs.", .listed = true},
    {"free", VALUE_SIZE, get_free, .help = "Space that no LUN or pool has.", .listed = true},
    {"drives", VALUE_SLOTS, get_drives,
     .help = "Slots in member order; for a member that is away, its last.", .listed = true},
    {"pool", VALUE_TEXT, get_pool, .help = "The pool to which it is private, if any."},
    {"progress", VALUE_PERCENT, get_progress,
     .help = "Of the rebuild, or else of a copy; otherwise 100 when optimal."},
    {"hold", VALUE_PERCENT, get_hold, .help = "Where a rebuild or copy stops; empty if nowhere."},
    {"rate", VALUE_CHOICE, get_rate,
     .help = "While hosts use the group, its jobs work 10%, 25%, 50% (the default) or all of the "
             "time.",
     .choices = group_rate_names},
    {"rebuilt", VALUE_SIZE, get_rebuilt, .help = "What the last rebuild wrote, tags included."},
    {"repaired", VALUE_NUMBER, get_repaired, .help = "Sectors ever rewritten from redundancy."},
    {"mismatches", VALUE_NUMBER, get_mismatches,
     .help = "Sectors ever found with sound tags but with parity that disagreed."},
    {"lost", VALUE_NUMBER, get_lost, .help = "Sectors that give EIO now."},
    {"verifies", VALUE_NUMBER, get_verifies,
     .help = "Verify jobs that have finished since 'group clear-report'."},
    {"corrected", VALUE_NUMBER, get_corrected,
     .help = "Sectors that verify jobs have repaired since then."},
    {"uncorrectable", VALUE_NUMBER, get_uncorrectable,
     .help = "Sectors that they could not recover, counted by each job that met them."},
    {"mttdl", VALUE_REAL, get_mttdl,
     .help = "The mean time to data loss of such a group of real drives, in hours."},
    {"dirty", VALUE_SIZE, get_dirty, .help = "Its LUNs' dirty pages."},
    {"age", VALUE_TIME, get_age,
     .help = "The pre-cleaning age: how long a page stays dirty at the present load."},
    {"cleaned", VALUE_SIZE, get_cleaned,
     .help = "What the cache has written to it since the daemon started."},
    {"throttled", VALUE_NUMBER, get_throttled,
     .help = "Writes that were delayed because it was behind."},
    {0},
};

static bool find(const char *name, struct object *object)
{
    g_strlcpy(object->name, name, sizeof object->name);
    return array_find_group(object->control->array, name, &object->group);
}

static void list(struct control *control, GArray *objects)
{
    g_autoptr(GArray) groups = array_list_groups(control->array);
    for (guint i = 0; i < groups->len; i++) {
        struct object object = {control, .group = g_array_index(groups, struct group_info, i)};
        g_strlcpy(object.name, object.group.name, sizeof object.name);
        g_array_append_val(objects, object);
    }
}

const struct kind group_kind = {
    "group", "groups", "RAID groups.", &group_name, verbs, attributes, find, list,
};
