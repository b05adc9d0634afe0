#include "mgmt/commands/table.h"

#include "mgmt/commands/render.h"
#include "mgmt/common/mounts.h"
#include "mgmt/common/words.h"

const struct kind *const all_kinds[] = {&drive_kind,
                                        &group_kind,
                                        &lun_kind,
                                        &fs_kind,
                                        &pool_kind,
                                        &fast_vp_kind,
                                        &consistency_group_kind,
                                        &cache_kind,
                                        &fast_cache_kind,
                                        &sp_kind,
                                        &power_kind,
                                        &enclosure_kind,
                                        &job_kind,
                                        &spares_kind,
                                        &spare_pool_kind,
                                        &clock_kind,
                                        &array_kind,
                                        NULL};

const char *const on_off[] = {"off", "on", NULL};

void control_follow_move(struct control *control)
{
    struct host *host = (struct host *)array_host(control->array);
    const char *mount_point = control->mount_point;
    const char *former = host_follow_move(host);
    if (!former || !mount_point || !path_is_within(mount_point, former))
        return;
    g_autofree char *moved = g_strconcat(host->directory, mount_point + strlen(former), NULL);
    control->mount_point = g_intern_string(moved);
}

const struct kind *table_kind(const char *word, const char *const *also, GError **error)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    for (const struct kind *const *kind = all_kinds; *kind; kind++) {
        if (word_is(word, (*kind)->name))
            return *kind;
        g_ptr_array_add(names, (gpointer)(*kind)->name);
    }
    for (; also && *also; also++)
        g_ptr_array_add(names, (gpointer)*also);
    word_unknown("command", word, names, error);
    return NULL;
}

const struct attribute *table_attribute(const struct kind *kind, const char *word, GError **error)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    for (const struct attribute *attribute = kind->attributes; attribute->name; attribute++) {
        if (word_is(word, attribute->name))
            return attribute;
        g_ptr_array_add(names, (gpointer)attribute->name);
    }
    g_autofree char *what = g_strdup_printf("%s attribute", kind->name);
    word_unknown(what, word, names, error);
    return NULL;
}

static bool run_show(struct call *call, GError **error)
{
    struct object object;
    if (!object_find(call->control, call->kind, call->subject.text, &object))
        return FAIL(error, ENOENT, "there is no %s %s; see '%s list'", call->kind->name,
                    call->subject.text, call->kind->name);
    if (call->json) {
        render_object_json(call->kind, &object, 0, call->reply);
        g_string_append(call->reply, "\n");
    } else {
        render_object(call->kind, &object, call->reply);
    }
    return true;
}

void reply_list(struct call *call, const GArray *objects)
{
    if (call->json) {
        render_list_json(call->kind, objects, 0, call->reply);
        g_string_append(call->reply, "\n");
    } else {
        render_table(call->kind, objects, call->reply);
    }
}

static bool run_list(struct call *call, GError **error)
{
    (void)error;
    g_autoptr(GArray) objects = object_list(call->control, call->kind);
    reply_list(call, objects);
    return true;
}

GArray *table_verbs(const struct kind *kind)
{
    const struct verb show = {"show", kind->subject, .run = run_show,
                              .help = "Print every attribute.", .takes_json = true};
    const struct verb list = {"list", NULL, .run = run_list, .help = "Print them all, one a line.",
                              .takes_json = true};
    GArray *verbs = g_array_new(FALSE, FALSE, sizeof(struct verb));
    bool has_own_list = false;
    for (const struct verb *verb = kind->verbs; verb->name; verb++) {
        g_array_append_vals(verbs, verb, 1);
        has_own_list = has_own_list || g_str_equal(verb->name, list.name);
    }
    g_array_append_val(verbs, show);
    if (kind->subject && !has_own_list)
        g_array_append_val(verbs, list);
    return verbs;
}

static const struct parameter *find_parameter(const struct verb *verb, const char *key)
{
    for (const struct parameter *parameter = verb->parameters; parameter->key; parameter++) {
        if (g_str_equal(parameter->key, key))
            return parameter;
    }
    return NULL;
}

bool table_is_settable(const struct kind *kind, const struct attribute *attribute)
{
    for (const struct verb *verb = kind->verbs; verb->name; verb++) {
        if (g_str_equal(verb->name, "set"))
            return find_parameter(verb, attribute->name) != NULL;
    }
    return false;
}

bool object_find(struct control *control, const struct kind *kind, const char *name,
                 struct object *object)
{
    *object = (struct object){.control = control};
    control_follow_move(control);
    return !kind->subject || kind->find(name, object);
}

GArray *object_list(struct control *control, const struct kind *kind)
{
    GArray *objects = g_array_new(FALSE, FALSE, sizeof(struct object));
    const struct object only = {.control = control};
    control_follow_move(control);
    if (kind->subject)
        kind->list(control, objects);
    else
        g_array_append_val(objects, only);
    return objects;
}

const struct value *argument(const struct call *call, const char *key)
{
    const struct parameter *parameter = find_parameter(&call->verb, key);
    g_assert(parameter);
    return &call->values[parameter - call->verb.parameters];
}

struct slot_list value_slots(const struct value *value)
{
    return (struct slot_list){(const void *)value->slots->data, value->slots->len};
}

void append_number(GString *out, uint64_t number)
{
    g_string_append_printf(out, "%" G_GUINT64_FORMAT, number);
}

void reply_job(struct call *call, uint64_t id)
{
    if (id != 0)
        g_string_append_printf(call->reply, "job=%" G_GUINT64_FORMAT "\n", id);
}
