#include "mgmt/web/catalog.h"

#include "mgmt/commands/value.h"

/* What `set` changes is explained by the attribute of that name. */
static const char *help_of(const struct kind *kind, const struct verb *verb,
                           const struct parameter *parameter)
{
    const struct attribute *attribute =
        g_str_equal(verb->name, "set") ? table_attribute(kind, parameter->key, NULL) : NULL;
    return attribute ? attribute->help : value_type_help(parameter->type);
}

static JsonObject *parameter_to_json(const struct parameter *parameter, const char *help,
                                     bool is_subject)
{
    JsonObject *object = json_object_new();
    JsonArray *choices = json_array_new();
    for (size_t i = 0; parameter->type == VALUE_CHOICE && parameter->choices[i]; i++)
        json_array_add_string_element(choices, parameter->choices[i]);
    json_object_set_string_member(object, "key", parameter->key);
    json_object_set_string_member(object, "type", value_type_name(parameter->type));
    json_object_set_array_member(object, "choices", choices);
    json_object_set_string_member(object, "help", help ? help : "");
    json_object_set_boolean_member(object, "subject", is_subject);
    json_object_set_boolean_member(object, "required", is_subject || parameter->required);
    json_object_set_boolean_member(object, "positional", is_subject || parameter->positional);
    json_object_set_boolean_member(object, "or-next", parameter->or_next);
    json_object_set_boolean_member(object, "refused", value_is_on_host(parameter->type));
    return object;
}

static JsonObject *verb_to_json(const struct kind *kind, const struct verb *verb)
{
    JsonObject *object = json_object_new();
    JsonArray *parameters = json_array_new();
    if (verb->subject)
        json_array_add_object_element(
            parameters,
            parameter_to_json(verb->subject, value_type_help(verb->subject->type), true));
    for (const struct parameter *parameter = verb->parameters; parameter->key; parameter++)
        json_array_add_object_element(
            parameters, parameter_to_json(parameter, help_of(kind, verb, parameter), false));
    json_object_set_string_member(object, "name", verb->name);
    json_object_set_string_member(object, "help", verb->help);
    json_object_set_array_member(object, "parameters", parameters);
    return object;
}

static JsonObject *attribute_to_json(const struct attribute *attribute)
{
    JsonObject *object = json_object_new();
    json_object_set_string_member(object, "name", attribute->name);
    json_object_set_string_member(object, "type", value_type_name(attribute->type));
    json_object_set_string_member(object, "help", attribute->help);
    json_object_set_boolean_member(object, "listed", attribute->listed);
    return object;
}

static JsonObject *kind_to_json(const struct kind *kind)
{
    JsonObject *object = json_object_new();
    JsonArray *verbs = json_array_new();
    JsonArray *attributes = json_array_new();
    g_autoptr(GArray) all = table_verbs(kind);
    for (guint i = 0; i < all->len; i++)
        json_array_add_object_element(verbs,
                                      verb_to_json(kind, &g_array_index(all, struct verb, i)));
    for (const struct attribute *attribute = kind->attributes; attribute->name; attribute++)
        json_array_add_object_element(attributes, attribute_to_json(attribute));
    json_object_set_string_member(object, "name", kind->name);
    json_object_set_string_member(object, "directory", kind->directory);
    json_object_set_string_member(object, "help", kind->help);
    json_object_set_string_member(object, "key", kind->subject ? kind->subject->key : "");
    json_object_set_array_member(object, "verbs", verbs);
    json_object_set_array_member(object, "attributes", attributes);
    return object;
}

JsonNode *catalog_to_json(void)
{
    g_autoptr(JsonArray) kinds = json_array_new();
    for (const struct kind *const *kind = all_kinds; *kind; kind++)
        json_array_add_object_element(kinds, kind_to_json(*kind));
    return json_node_init_array(json_node_alloc(), kinds);
}
