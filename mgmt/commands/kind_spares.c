#include "mgmt/commands/table.h"
#include "mgmt/commands/value.h"

static bool run_set(struct call *call, GError **error)
{
    const struct value *delay = argument(call, "delay");
    const struct value *policy = argument(call, "policy");
    const struct value *rules = argument(call, "rules");
    const struct value *sniffer = argument(call, "sniffer");
    const struct value *fit = argument(call, "fit");
    const struct value *method = argument(call, "method");
    const struct value *defer = argument(call, "defer-service");
    const struct spare_settings settings = {
        .delay_ms = delay->number,
        .policy = policy->policy,
        .rules = (enum spare_rules)rules->number,
        .sniffer = sniffer->number != 0,
        .fit = (enum spare_fit)fit->number,
        .method = (enum spare_method)method->number,
        .defers_service = defer->number != 0,
    };
    return groups_set_spares(
        array_groups(call->control->array), settings,
        (delay->given ? SET_SPARE_DELAY : 0U) | (policy->given ? SET_SPARE_POLICY : 0U) |
            (rules->given ? SET_SPARE_RULES : 0U) | (sniffer->given ? SET_SNIFFER : 0U) |
            (fit->given ? SET_SPARE_FIT : 0U) | (method->given ? SET_SPARE_METHOD : 0U) |
            (defer->given ? SET_DEFERS_SERVICE : 0U),
        error);
}

static const struct verb verbs[] = {
    {"set",
     NULL,
     {{.key = "delay", .type = VALUE_TIME},
      {.key = "rules", .type = VALUE_CHOICE, .choices = spare_rules_names},
      {.key = "fit", .type = VALUE_CHOICE, .choices = spare_fit_names},
      {.key = "method", .type = VALUE_CHOICE, .choices = spare_method_names},
      {.key = "defer-service", .type = VALUE_CHOICE, .choices = on_off},
      {.key = "policy", .type = VALUE_POLICY},
      {.key = "sniffer", .type = VALUE_CHOICE, .choices = on_off}},
     run_set,
     .help = "Change settings. A policy is for every spare pool."},
    {0},
};

static struct spare_settings settings_of(const struct object *object)
{
    return groups_spare_settings(array_groups(object->control->array));
}

static void get_delay(const struct object *object, GString *out)
{
    append_seconds(out, settings_of(object).delay_ms);
}

static void get_policy(const struct object *object, GString *out)
{
    append_policy(out, settings_of(object).policy);
}

static void get_coverage(const struct object *object, GString *out)
{
    g_autoptr(GArray) all = groups_coverage(array_groups(object->control->array));
    for (guint i = 0; i < all->len; i++) {
        const struct coverage *member = &g_array_index(all, struct coverage, i);
        g_string_append_printf(out, "%s %s %u\n", slot_text(member->slot).text,
                               slot_text(member->choice).text, member->spares);
    }
}

static void get_choices(const struct object *object, GString *out)
{
    g_autoptr(GArray) all = groups_coverage(array_groups(object->control->array));
    for (guint i = 0; i < all->len; i++) {
        const struct coverage *member = &g_array_index(all, struct coverage, i);
        g_string_append_printf(out, "%s %s %s %s\n", slot_text(member->slot).text,
                               slot_text(member->first_choice).text, slot_text(member->choice).text,
                               member->choice != NO_SLOT ? spare_category_names[member->category]
                                                         : "-");
    }
}

static void get_service(const struct object *object, GString *out)
{
    g_autoptr(GArray) all = groups_service_requests(array_groups(object->control->array));
    for (guint i = 0; i < all->len; i++) {
        const struct service_request *request = &g_array_index(all, struct service_request, i);
        g_string_append_printf(out, "%s %s\n", slot_text(request->slot).text,
                               request->deferred ? "deferred" : "requested");
    }
}

TEXT_GETTER(get_fit, spare_fit_names[settings_of(object).fit])
TEXT_GETTER(get_method, spare_method_names[settings_of(object).method])
TEXT_GETTER(get_defer_service, on_off[settings_of(object).defers_service])
TEXT_GETTER(get_rules, spare_rules_names[settings_of(object).rules])
TEXT_GETTER(get_sniffer, on_off[settings_of(object).sniffer])

static const struct attribute attributes[] = {
    {"delay", VALUE_TIME, get_delay,
     .help = "Array time for which a member may be away before a spare replaces it; 5m at first."},
    {"rules", VALUE_CHOICE, get_rules,
     .help = "How a spare is chosen: by distance (at first), or to keep members on different buses "
             "or power zones.",
     .choices = spare_rules_names},
    {"fit", VALUE_CHOICE, get_fit,
     .help = "Whether a spare may be any that is large enough (at first), or has to be of the lost "
             "drive's size.",
     .choices = spare_fit_names},
    {"method", VALUE_CHOICE, get_method,
     .help = "Permanent sparing rebuilds an ailing member where direct (at first) copies it, takes "
             "no non-preferred spare, and never copies back.",
     .choices = spare_method_names},
    {"defer-service", VALUE_CHOICE, get_defer_service,
     .help =
         "Whether a request to replace a drive waits while every member has a spare; on at first.",
     .choices = on_off},
    {"sniffer", VALUE_CHOICE, get_sniffer,
     .help = "Whether every drive is checked once a week of array time; on at first.",
     .choices = on_off},
    {"policy", VALUE_POLICY, get_policy,
     .help =
         "How many drives should be unbound, in the spare pools that have no policy of their own."},
    {"coverage", VALUE_LINES, get_coverage,
     .help = "For each member: its slot, the spare that it would get or -, and how many would do. "
             "In JSON, `coverage-details` has each as an object, with `slot`, `spare` and "
             "`candidates`.",
     .details = {"coverage-details", "slot spare candidates"}},
    {"choices", VALUE_LINES, get_choices,
     .help = "For each member: its slot, its spare if all were ready, the spare that it would get "
             "now, and the category of that. "
             "In JSON, `choice-details` has each as an object, with `slot`, `first`, `present` and "
             "`category`.",
     .details = {"choice-details", "slot first present category"}},
    {"service", VALUE_LINES, get_service,
     .help = "For each drive that has to be replaced: its slot, and deferred or requested. "
             "In JSON, `service-details` has each as an object, with `slot` and `state`.",
     .details = {"service-details", "slot state"}},
    {0},
};

const struct kind spares_kind = {
    "spares", "spares", "How unbound drives replace lost members.", NULL, verbs, attributes,
    NULL,     NULL,
};
