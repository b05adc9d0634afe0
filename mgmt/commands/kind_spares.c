#include "mgmt/commands/table.h"
#include "mgmt/commands/value.h"

static bool run_set(struct call *call, GError **error)
{
    const struct value *delay = argument(call, "delay");
    const struct value *policy = argument(call, "policy");
    const struct value *rules = argument(call, "rules");
    const struct value *sniffer = argument(call, "sniffer");
    const struct spare_settings settings = {delay->number, policy->policy,
                                            (enum spare_rules)rules->number, sniffer->number != 0};
    return groups_set_spares(
        array_groups(call->control->array), settings,
        (delay->given ? SET_SPARE_DELAY : 0U) | (policy->given ? SET_SPARE_POLICY : 0U) |
            (rules->given ? SET_SPARE_RULES : 0U) | (sniffer->given ? SET_SNIFFER : 0U),
        error);
}

static const struct verb verbs[] = {
    {"set",
     NULL,
     {{.key = "delay", .type = VALUE_TIME},
      {.key = "rules", .type = VALUE_CHOICE, .choices = spare_rules_names},
      {.key = "policy", .type = VALUE_POLICY},
      {.key = "sniffer", .type = VALUE_CHOICE, .choices = on_off}},
     run_set,
     .help = "Change settings."},
    {0},
};

static void get_delay(const struct object *object, GString *out)
{
    append_seconds(out, groups_spare_settings(array_groups(object->control->array)).delay_ms);
}

static void get_policy(const struct object *object, GString *out)
{
    append_policy(out, groups_spare_settings(array_groups(object->control->array)).policy);
}

static void get_coverage(const struct object *object, GString *out)
{
    g_autoptr(GArray) all = groups_coverage(array_groups(object->control->array));
    for (guint i = 0; i < all->len; i++) {
        const struct coverage *member = &g_array_index(all, struct coverage, i);
        g_string_append_printf(out, "%s %s %u\n", slot_text(member->slot).text,
                               slot_text(member->first_choice).text, member->spares);
    }
}

TEXT_GETTER(get_rules,
            spare_rules_names[groups_spare_settings(array_groups(object->control->array)).rules])
TEXT_GETTER(get_sniffer,
            on_off[groups_spare_settings(array_groups(object->control->array)).sniffer])

static const struct attribute attributes[] = {
    {"delay", VALUE_TIME, get_delay,
     .help = "Array time for which a member may be away before a spare replaces it; 5m at first."},
    {"rules", VALUE_CHOICE, get_rules,
     .help = "How a spare is chosen: by distance (at first), or to keep members on different buses "
             "or power zones.",
     .choices = spare_rules_names},
    {"sniffer", VALUE_CHOICE, get_sniffer,
     .help = "Whether every drive is checked once a week of array time; on at first.",
     .choices = on_off},
    {"policy", VALUE_POLICY, get_policy,
     .help = "How many drives should be unbound. It only warns."},
    {"coverage", VALUE_LINES, get_coverage,
     .help = "For each member: its slot, the spare that it would get or -, and how many would do.",
     .details = {"coverage-details", "slot spare candidates"}},
    {0},
};

const struct kind spares_kind = {
    "spares", "spares", "How unbound drives replace lost members.", NULL, verbs, attributes,
    NULL,     NULL,
};
