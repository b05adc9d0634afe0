#include "mgmt/commands/table.h"

static const struct parameter one_enclosure = {.key = "enclosure", .type = VALUE_ENCLOSURE};
static const char *const zone_names[] = {"0", "1", "2", "3", NULL};

static bool switch_zones(struct call *call, bool on, GError **error)
{
    const struct value *zone = argument(call, "zone");
    return hardware_switch_zones(array_hardware(call->control->array),
                                 (uint32_t)call->subject.number,
                                 zone->given ? bit((uint32_t)zone->number) : ALL_ZONES, on, error);
}

static bool run_off(struct call *call, GError **error)
{
    return switch_zones(call, false, error);
}

static bool run_on(struct call *call, GError **error)
{
    return switch_zones(call, true, error);
}

static bool run_set(struct call *call, GError **error)
{
    return hardware_attach_enclosure(array_hardware(call->control->array),
                                     (uint32_t)call->subject.number, argument(call, "pair")->number,
                                     error);
}

static const struct verb verbs[] = {
    {"set",
     &one_enclosure,
     {{.key = "pair", .type = VALUE_NUMBER, .required = true}},
     run_set,
     .help = "Attach its drives to that pair of controllers."},
    {"off",
     &one_enclosure,
     {{.key = "zone", .type = VALUE_CHOICE, .choices = zone_names}},
     run_off,
     .help = "Take the power from its drives, or from one zone of fifteen slots. They keep their "
             "data."},
    {"on",
     &one_enclosure,
     {{.key = "zone", .type = VALUE_CHOICE, .choices = zone_names}},
     run_on,
     .help = "Give it back."},
    {0},
};

static void get_zones_off(const struct object *object, GString *out)
{
    const char *separator = "";
    FOR_EACH_BIT (zone, object->enclosure.zones_off) {
        g_string_append_printf(out, "%s%u", separator, zone);
        separator = " ";
    }
}

TEXT_GETTER(get_state, enclosure_state_names[object->enclosure.state])
NUMBER_GETTER(get_drives, object->enclosure.drives)
NUMBER_GETTER(get_pair, object->enclosure.pair)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state, .help = "Partial while only some of its zones are off.",
     .listed = true, .choices = enclosure_state_names},
    {"drives", VALUE_NUMBER, get_drives, .help = "How many of its slots are occupied.",
     .listed = true},
    {"zones-off", VALUE_TEXT, get_zones_off, .help = "The zones that have no power.",
     .listed = true},
    {"pair", VALUE_NUMBER, get_pair,
     .help = "The pair of controllers to which its drives are attached; 0 at first.",
     .listed = true},
    {0},
};

static bool describe(uint32_t enclosure, struct object *object)
{
    g_strlcpy(object->name, enclosure_text(enclosure).text, sizeof object->name);
    return hardware_find_enclosure(array_hardware(object->control->array), enclosure,
                                   &object->enclosure);
}

static bool find(const char *name, struct object *object)
{
    uint32_t enclosure;
    return enclosure_parse(name, &enclosure) && describe(enclosure, object);
}

static void list(struct control *control, GArray *objects)
{
    for (uint32_t enclosure = 0; enclosure < ENCLOSURE_COUNT; enclosure++) {
        struct object object = {.control = control};
        if (describe(enclosure, &object))
            g_array_append_val(objects, object);
    }
}

const struct kind enclosure_kind = {
    "enclosure",    "enclosures", "Enclosures of sixty slots, in four power zones.",
    &one_enclosure, verbs,        attributes,
    find,           list,
};
