#include "base/range.h"
#include "mgmt/table.h"

static const struct parameter lun_name = {.key = "name", .type = VALUE_NAME};
static const char *const lun_states[] = {"offline", "online", NULL};

static bool run_create(struct call *call, GError **error)
{
    return array_create_lun(call->control->array, call->subject.text, argument(call, "group")->text,
                            argument(call, "size")->number, error);
}

static bool run_destroy(struct call *call, GError **error)
{
    return array_destroy_lun(call->control->array, call->subject.text, error);
}

static bool run_expand(struct call *call, GError **error)
{
    return array_expand_lun(call->control->array, call->subject.text,
                            argument(call, "size")->number, error);
}

static bool run_locate(struct call *call, GError **error)
{
    uint32_t slot;
    uint64_t offset;
    if (!array_locate(call->control->array, call->subject.text, argument(call, "offset")->number,
                      &slot, &offset, error))
        return false;
    g_string_append_printf(call->reply, "drive=%s offset=%" G_GUINT64_FORMAT "\n",
                           slot_text(slot).text, offset);
    return true;
}

static bool run_set(struct call *call, GError **error)
{
    return array_set_lun_mode(call->control->array, call->subject.text,
                              (uint32_t)argument(call, "mode")->number, error);
}

static const struct verb verbs[] = {
    {"create",
     &lun_name,
     {{.key = "size", .type = VALUE_SIZE, .required = true},
      {.key = "group", .type = VALUE_NAME, .required = true}},
     run_create,
     .help = "Make a LUN that reads as zeros. Its size is a multiple of 512."},
    {"destroy", &lun_name, .run = run_destroy, .help = "Destroy a LUN that is not open."},
    {"expand",
     &lun_name,
     {{.key = "size", .type = VALUE_SIZE, .required = true}},
     run_expand,
     .help = "Grow a LUN, open or not, to that size."},
    {"locate",
     &lun_name,
     {{.key = "offset", .type = VALUE_SIZE, .required = true}},
     run_locate,
     .help = "Print drive=SLOT offset=N: the place of that byte in a drive's image."},
    {"set", &lun_name, {{.key = "mode", .type = VALUE_MODE}}, run_set, .help = "Change a setting."},
    {0},
};

static void get_reason(const struct object *object, GString *out)
{
    if (!object->lun.online)
        g_string_append_printf(out, "group %s is faulted", object->lun.group);
}

static void get_lost(const struct object *object, GString *out)
{
    g_autoptr(GArray) lost = array_lun_lost(object->control->array, object->lun.name);
    for (guint i = 0; i < lost->len; i++)
        g_string_append_printf(out, "%" G_GUINT64_FORMAT " %" G_GUINT64_FORMAT "\n",
                               range_at(lost, i).start, range_length(range_at(lost, i)));
}

static void get_mode(const struct object *object, GString *out)
{
    g_string_append_printf(out, "%03o", object->lun.mode);
}

TEXT_GETTER(get_state, lun_states[object->lun.online])
NUMBER_GETTER(get_size, object->lun.size_bytes)
NUMBER_GETTER(get_allocated, object->lun.allocated_bytes)
TEXT_GETTER(get_group, object->lun.group)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state, .help = "An offline LUN gives EIO.", .listed = true,
     .choices = lun_states},
    {"size", VALUE_SIZE, get_size, .help = "The size of its file.", .listed = true},
    {"group", VALUE_TEXT, get_group, .help = "The group that it is in.", .listed = true},
    {"reason", VALUE_TEXT, get_reason, .help = "Why it is offline."},
    {"allocated", VALUE_SIZE, get_allocated, .help = "What it takes of its group: whole stripes."},
    {"lost", VALUE_RANGES, get_lost, .help = "Ranges that give EIO until they are written."},
    {"mode", VALUE_MODE, get_mode,
     .help = "Permissions of its file, 600 at first; chmod sets it too."},
    {0},
};

static bool find(const char *name, struct object *object)
{
    g_strlcpy(object->name, name, sizeof object->name);
    return array_find_lun(object->control->array, name, &object->lun);
}

static void list(struct control *control, GArray *objects)
{
    g_autoptr(GArray) luns = array_list_luns(control->array);
    for (guint i = 0; i < luns->len; i++) {
        struct object object = {control, .lun = g_array_index(luns, struct lun_info, i)};
        g_strlcpy(object.name, object.lun.name, sizeof object.name);
        g_array_append_val(objects, object);
    }
}

const struct kind lun_kind = {
    "lun", "luns", "LUNs: the files in luns/.", &lun_name, verbs, attributes, find, list,
};
