#include "mgmt/table.h"
#include "mgmt/value.h"

static bool run_set(struct call *call, GError **error)
{
    return array_set_spare_delay(call->control->array, argument(call, "delay")->number, error);
}

static const struct verb verbs[] = {
    {"set", NULL, {{.key = "delay", .type = VALUE_TIME}}, run_set, .help = "Change a setting."},
    {0},
};

static void get_delay(const struct object *object, GString *out)
{
    append_seconds(out, array_spare_delay_ms(object->control->array));
}

static const struct attribute attributes[] = {
    {"delay", VALUE_TIME, get_delay,
     .help = "Array time for which a member may be away before a spare replaces it; 5m at first."},
    {0},
};

const struct kind spares_kind = {
    "spares", "spares", "How unbound drives replace lost members.", NULL, verbs, attributes,
    NULL,     NULL,
};
