#include "mgmt/commands/table.h"
#include "mgmt/commands/value.h"

static const struct parameter pool_name = {.key = "name", .type = VALUE_NAME};

static bool run_set(struct call *call, GError **error)
{
    return groups_set_spare_pool(array_groups(call->control->array), call->subject.text,
                                 argument(call, "policy")->policy, error);
}

static const struct verb verbs[] = {
    {"set",
     &pool_name,
     {{.key = "policy", .type = VALUE_POLICY}},
     run_set,
     .help = "Give these drives a policy of their own, until the next 'spares set policy='."},
    {0},
};

static void get_policy(const struct object *object, GString *out)
{
    append_policy(out, object->spare_pool.policy);
}

TEXT_GETTER(get_type, drive_type_names[object->spare_pool.model.type])
NUMBER_GETTER(get_size, object->spare_pool.model.size_bytes)
NUMBER_GETTER(get_total, spare_pool_total(&object->spare_pool))
NUMBER_GETTER(get_kept, object->spare_pool.kept)
NUMBER_GETTER(get_unused, object->spare_pool.unused)
NUMBER_GETTER(get_available, spare_pool_available(&object->spare_pool))
NUMBER_GETTER(get_not_ready, object->spare_pool.not_ready)
NUMBER_GETTER(get_members, object->spare_pool.members)
NUMBER_GETTER(get_uncovered, object->spare_pool.members - object->spare_pool.covered)

static const struct attribute attributes[] = {
    {"type", VALUE_CHOICE, get_type, .help = "Of its drives.", .choices = drive_type_names},
    {"size", VALUE_SIZE, get_size, .help = "Of each of its drives."},
    {"policy", VALUE_POLICY, get_policy, .help = "How many of them should be unbound.",
     .listed = true},
    {"total", VALUE_NUMBER, get_total, .help = "Its members and its unused drives.",
     .listed = true},
    {"kept", VALUE_NUMBER, get_kept, .help = "How many the policy wants to be unused.",
     .listed = true},
    {"unused", VALUE_NUMBER, get_unused, .help = "Unbound drives, which are ready to be spares.",
     .listed = true},
    {"available", VALUE_NUMBER, get_available, .help = "How many of those count= may take."},
    {"not-ready", VALUE_NUMBER, get_not_ready,
     .help = "Drives that are in no group, but are failed, offline or ailing.", .listed = true},
    {"members", VALUE_NUMBER, get_members,
     .help = "Drives that are in groups, other than RAID 0 and FAST Cache.", .listed = true},
    {"uncovered", VALUE_NUMBER, get_uncovered, .help = "How many of those would get no spare now.",
     .listed = true},
    {0},
};

static void list(struct control *control, GArray *objects)
{
    g_autoptr(GArray) pools = groups_spare_pools(array_groups(control->array));
    for (guint i = 0; i < pools->len; i++) {
        struct object object = {control, .spare_pool = g_array_index(pools, struct spare_pool, i)};
        g_strlcpy(object.name, spare_pool_name(object.spare_pool.model).text, sizeof object.name);
        g_array_append_val(objects, object);
    }
}

static bool find(const char *name, struct object *object)
{
    g_autoptr(GArray) objects = object_list(object->control, &spare_pool_kind);
    for (guint i = 0; i < objects->len; i++) {
        if (g_str_equal(g_array_index(objects, struct object, i).name, name)) {
            *object = g_array_index(objects, struct object, i);
            return true;
        }
    }
    return false;
}

const struct kind spare_pool_kind = {
    "spare-pool",
    "spare-pools",
    "The drives of each type and size, such as sas-1G, and their spares.",
    &pool_name,
    verbs,
    attributes,
    find,
    list,
};
