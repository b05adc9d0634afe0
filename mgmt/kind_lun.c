#include "base/range.h"
#include "mgmt/table.h"

static const struct parameter lun_name = {.key = "name", .type = VALUE_NAME};
static const char *const lun_states[] = {"offline", "online", NULL};
static const char *const accesses[] = {"symmetric", NULL};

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

static bool run_trespass(struct call *call, GError **error)
{
    return array_trespass_lun(call->control->array, call->subject.text, error);
}

static bool run_accept_loss(struct call *call, GError **error)
{
    return array_accept_loss(call->control->array, call->subject.text, error);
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
     .help = "Clean that byte out of the cache, and print drive=SLOT offset=N: its place in a "
             "drive's image."},
    {"trespass", &lun_name, .run = run_trespass, .help = "Give a LUN to the other controller."},
    {"accept-loss", &lun_name, .run = run_accept_loss,
     .help = "Give up dirty pages that are lost or cannot be cleaned. The LUN may then hold older "
             "data."},
    {"set", &lun_name, {{.key = "mode", .type = VALUE_MODE}}, run_set, .help = "Change a setting."},
    {0},
};

static void get_lost(const struct object *object, GString *out)
{
    g_autoptr(GArray) lost = array_lun_lost(object->control->array, object->lun.name);
    for (guint i = 0; i < lost->len; i++)
        g_string_append_printf(out, "%" G_GUINT64_FORMAT " %" G_GUINT64_FORMAT "\n",
                               range_at(lost, i).start, range_length(range_at(lost, i)));
}

static void get_access(const struct object *object, GString *out)
{
    (void)object;
    g_string_append(out, accesses[0]);
}

static void get_mode(const struct object *object, GString *out)
{
    g_string_append_printf(out, "%03o", object->lun.mode);
}

TEXT_GETTER(get_state, lun_states[object->lun.reason[0] == '\0'])
TEXT_GETTER(get_reason, object->lun.reason)
TEXT_GETTER(get_owner, side_names[object->lun.owner])
NUMBER_GETTER(get_dirty, object->lun.cache.dirty_bytes)
NUMBER_GETTER(get_hits, object->lun.cache.counters.read_hits)
NUMBER_GETTER(get_misses, object->lun.cache.counters.read_misses)
NUMBER_GETTER(get_bypassed, object->lun.cache.counters.bypassed_reads)
NUMBER_GETTER(get_prefetched, object->lun.cache.counters.prefetched_pages)
NUMBER_GETTER(get_prefetch_hits, object->lun.cache.counters.prefetched_pages_used)
NUMBER_GETTER(get_size, object->lun.size_bytes)
NUMBER_GETTER(get_allocated, object->lun.allocated_bytes)
TEXT_GETTER(get_group, object->lun.group)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state, .help = "An offline LUN gives EIO.", .listed = true,
     .choices = lun_states},
    {"size", VALUE_SIZE, get_size, .help = "The size of its file.", .listed = true},
    {"group", VALUE_TEXT, get_group, .help = "The group that it is in.", .listed = true},
    {"owner", VALUE_CHOICE, get_owner, .help = "The controller that luns/ goes through.",
     .listed = true, .choices = side_names},
    {"access", VALUE_CHOICE, get_access, .help = "Both controllers serve it directly.",
     .choices = accesses},
    {"reason", VALUE_TEXT, get_reason, .help = "Why it is offline."},
    {"allocated", VALUE_SIZE, get_allocated, .help = "What it takes of its group: whole stripes."},
    {"lost", VALUE_RANGES, get_lost, .help = "Ranges that give EIO until they are written."},
    {"mode", VALUE_MODE, get_mode,
     .help = "Permissions of its file, 600 at first; chmod sets it too."},
    {"dirty", VALUE_SIZE, get_dirty, .help = "Its dirty pages."},
    {"read-hits", VALUE_NUMBER, get_hits,
     .help = "Reads answered from memory since the daemon started."},
    {"read-misses", VALUE_NUMBER, get_misses, .help = "Reads that went to its group."},
    {"bypassed", VALUE_NUMBER, get_bypassed,
     .help = "Misses that were not kept, because few random reads hit."},
    {"prefetched", VALUE_NUMBER, get_prefetched,
     .help = "Pages of 64K read before they were asked for."},
    {"prefetch-hits", VALUE_NUMBER, get_prefetch_hits, .help = "Those of them that were used."},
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
