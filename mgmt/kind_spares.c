#include "mgmt/table.h"
#include "mgmt/value.h"

static bool run_set(struct call *call, GError **error)
{
    const struct value *delay = argument(call, "delay");
    const struct value *policy = argument(call, "policy");
    return array_set_spares(
        call->control->array, (struct spare_settings){delay->number, policy->policy},
        (delay->given ? SET_SPARE_DELAY : 0U) | (policy->given ? SET_SPARE_POLICY : 0U), error);
}

static const struct verb verbs[] = {
    {"set",
     NULL,
     {{.key = "delay", .type = VALUE_TIME}, {.key = "policy", .type = VALUE_POLICY}},
     run_set,
     .help = "Change settings."},
    {0},
};

static void get_delay(const struct object *object, GString *out)
{
    append_seconds(out, array_spare_settings(object->control->array).delay_ms);
}

static void get_policy(const struct object *object, GString *out)
{
    append_policy(out, array_spare_settings(object->control->array).policy);
}

static void get_coverage(const struct object *object, GString *out)
{
    g_autoptr(GArray) all = array_coverage(object->control->array);
    for (guint i = 0; i < all->len; i++) {
        const struct coverage *member = &g_array_index(all, struct coverage, i);
        g_string_append_printf(out, "%s %s %u\n", slot_text(member->slot).text,
                               slot_text(member->first_choice).text, member->spares);
    }
}

static const struct attribute attributes[] = {
    {"delay", VALUE_TIME, get_delay,
     .help = "Array time for which a member may be away before a spare replaces it; 5m at first."},
    {"policy", VALUE_POLICY, get_policy,
     .help = "How many drives should be unbound. It only warns."},
    {"coverage", VALUE_LINES, get_coverage,
     .help = "For each member: its slot, the spare that it would get or -, and how many would do."},
    {0},
};

const struct kind spares_kind = {
    "spares", "spares", "How unbound drives replace lost members.", NULL, verbs, attributes,
    NULL,     NULL,
};
