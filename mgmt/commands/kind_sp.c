#include "array/caches/cache_admin.h"
#include "array/hardware/power.h"
#include "mgmt/commands/table.h"
#include "mgmt/common/words.h"

static const struct parameter sp_name = {
    .key = "name", .type = VALUE_CHOICE, .choices = controller_names};
static const char *const sp_states[] = {"down", "up", NULL};

static bool run_fail(struct call *call, GError **error)
{
    return hardware_set_controller(array_hardware(call->control->array),
                                   (enum controller)call->subject.number, false, error);
}

static bool run_boot(struct call *call, GError **error)
{
    return hardware_set_controller(array_hardware(call->control->array),
                                   (enum controller)call->subject.number, true, error);
}

static bool run_add(struct call *call, GError **error)
{
    return hardware_add_controllers(array_hardware(call->control->array), error);
}

static const struct verb verbs[] = {
    {"add", .run = run_add,
     .help = "Add the next pair of controllers, up to twelve. They get shares of the cache."},
    {"fail", &sp_name, .run = run_fail,
     .help = "Stop a controller and throw its memory away. Returns when dirty pages are mirrored."},
    {"boot", &sp_name, .run = run_boot,
     .help = "Start it again. Returns when dirty pages are mirrored."},
    {0},
};

static struct controller_status status_of(const struct object *object)
{
    struct cache_info info;
    caches_info(array_caches(object->control->array), &info);
    return info.status.controllers[object->controller];
}

static struct controllers controllers_of(const struct control *control)
{
    return hardware_power(array_hardware(control->array)).controllers;
}

TEXT_GETTER(get_state, sp_states[has_bit(controllers_of(object->control).up, object->controller)])
TEXT_GETTER(get_side, side_names[controller_side(object->controller)])
NUMBER_GETTER(get_pair, controller_pair(object->controller))
TEXT_GETTER(get_shared_memory, shared_role_names[status_of(object).shared_role])
NUMBER_GETTER(get_used, status_of(object).used_bytes)
NUMBER_GETTER(get_dirty, status_of(object).dirty_bytes)
NUMBER_GETTER(get_requests, status_of(object).requests)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state, .help = "Its paths give EIO while it is down.",
     .listed = true, .choices = sp_states},
    {"used", VALUE_SIZE, get_used, .help = "Its memory that holds pages, mirrors included.",
     .listed = true},
    {"requests", VALUE_NUMBER, get_requests,
     .help = "Reads, writes and discards that it has served.", .listed = true},
    {"dirty", VALUE_SIZE, get_dirty, .help = "The dirty pages that it holds, mirrors included.",
     .listed = true},
    {"side", VALUE_CHOICE, get_side, .help = "Its power side. A mirror is on the other one.",
     .listed = true, .choices = side_names},
    {"pair", VALUE_NUMBER, get_pair, .help = "Its pair, from 0.", .listed = true},
    {"shared-memory", VALUE_CHOICE, get_shared_memory,
     .help = "Which copy of shared memory it holds, or that it has room reserved for one.",
     .listed = true, .choices = shared_role_names},
    {0},
};

static void describe(enum controller controller, struct object *object)
{
    object->controller = controller;
    g_strlcpy(object->name, controller_names[controller], sizeof object->name);
}

static bool find(const char *name, struct object *object)
{
    FOR_EACH_BIT (controller, all_controllers(controllers_of(object->control))) {
        describe(controller, object);
        if (word_is(name, object->name))
            return true;
    }
    return false;
}

static void list(struct control *control, GArray *objects)
{
    FOR_EACH_BIT (controller, all_controllers(controllers_of(control))) {
        struct object object = {.control = control};
        describe(controller, &object);
        g_array_append_val(objects, object);
    }
}

const struct kind sp_kind = {
    "sp", "sps", "The controllers, or storage processors.", &sp_name, verbs, attributes, find, list,
};
