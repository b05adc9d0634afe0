#include "mgmt/commands/command.h"

#include "mgmt/commands/lun_attachments.h"
#include "mgmt/commands/value.h"
#include "mgmt/common/words.h"

#include <string.h>

char *command_synopsis(const struct kind *kind, const struct verb *verb)
{
    GString *text = g_string_new(NULL);
    g_string_append_printf(text, "%s %s", kind->name, verb->name);
    if (verb->subject) {
        g_autofree char *placeholder = value_placeholder(verb->subject);
        g_string_append_printf(text, " %s", placeholder);
    }
    for (const struct parameter *parameter = verb->parameters; parameter->key; parameter++) {
        g_autofree char *placeholder = value_placeholder(parameter);
        if (parameter->positional)
            g_string_append_printf(text, " %s", placeholder);
        else if (parameter->or_next || (parameter > verb->parameters && parameter[-1].or_next))
            g_string_append_printf(text, "%c%s=%s", parameter->or_next ? ' ' : '|', parameter->key,
                                   placeholder);
        else
            g_string_append_printf(text, parameter->required ? " %s=%s" : " [%s=%s]",
                                   parameter->key, placeholder);
    }
    if (verb->flag)
        g_string_append_printf(text, " [%s]", verb->flag);
    if (verb->takes_json)
        g_string_append(text, " [--json]");
    return g_string_free(text, FALSE);
}

static bool misused(const struct call *call, const char *problem, const char *word, GError **error)
{
    g_autofree char *synopsis = command_synopsis(call->kind, &call->verb);
    g_autofree char *shown = word_for_message(word);
    return FAIL(error, EINVAL, "'%s' %s; usage: %s", shown, problem, synopsis);
}

bool command_find_verb(struct call *call, const char *word, GError **error)
{
    g_autoptr(GArray) verbs = table_verbs(call->kind);
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    for (guint i = 0; i < verbs->len; i++) {
        call->verb = g_array_index(verbs, struct verb, i);
        if (word && word_is(word, call->verb.name))
            return true;
        g_ptr_array_add(names, (gpointer)call->verb.name);
    }
    if (!word)
        return FAIL(error, EINVAL, "'%s' needs a verb; see 'lunbox help %s'", call->kind->name,
                    call->kind->name);
    if (call->kind == &group_kind &&
        (word_is(word, "expand") || word_is(word, "grow") || word_is(word, "extend")))
        return FAIL(error, EINVAL,
                    "a group cannot grow; create a larger one, and move its LUNs there with 'lun "
                    "migrate NAME group=GROUP'");
    g_autofree char *what = g_strdup_printf("%s verb", call->kind->name);
    return word_unknown(what, word, names, error);
}

static bool parse_setting(struct call *call, const char *word, const char *equals, GError **error)
{
    g_autofree char *key = g_strndup(word, (gsize)(equals - word));
    g_autoptr(GPtrArray) keys = g_ptr_array_new();
    for (size_t i = 0; call->verb.parameters[i].key; i++) {
        const struct parameter *parameter = &call->verb.parameters[i];
        if (parameter->positional)
            continue;
        if (word_is(key, parameter->key))
            return call->values[i].given
                       ? misused(call, "is given twice", key, error)
                       : value_parse(parameter, equals + 1, &call->values[i], error);
        g_ptr_array_add(keys, (gpointer)parameter->key);
    }
    return keys->len == 0 ? misused(call, "is not expected", word, error)
                          : word_unknown("key", key, keys, error);
}

static bool parse_word(struct call *call, const char *word, GError **error)
{
    const char *equals = strchr(word, '=');
    if (call->verb.takes_json && word_is(word, "--json")) {
        call->json = true;
        return true;
    }
    if (call->verb.flag && word_is(word, call->verb.flag)) {
        call->flagged = true;
        return true;
    }
    const bool is_label = call->subject.given && call->verb.parameters[0].type == VALUE_LABEL;
    if (equals && !is_label)
        return parse_setting(call, word, equals, error);
    if (call->verb.subject && !call->subject.given)
        return value_parse(call->verb.subject, word, &call->subject, error);
    if (call->verb.parameters[0].positional && !call->values[0].given)
        return value_parse(&call->verb.parameters[0], word, &call->values[0], error);
    return misused(call, "is not expected", word, error);
}

static bool check_complete(const struct call *call, GError **error)
{
    if (call->verb.subject && !call->subject.given) {
        g_autofree char *placeholder = value_placeholder(call->verb.subject);
        return misused(call, "is missing", placeholder, error);
    }
    bool any = false;
    for (size_t i = 0; call->verb.parameters[i].key; i++) {
        g_autofree char *setting = call->verb.parameters[i].positional
                                       ? g_strdup(call->verb.parameters[i].key)
                                       : g_strconcat(call->verb.parameters[i].key, "=", NULL);
        if (call->verb.parameters[i].required && !call->values[i].given)
            return misused(call, "is missing", setting, error);
        if (call->verb.parameters[i].or_next &&
            call->values[i].given == call->values[i + 1].given) {
            g_autofree char *either =
                g_strdup_printf("%s or %s=", setting, call->verb.parameters[i + 1].key);
            return misused(call, call->values[i].given ? "has to be one, not both" : "is missing",
                           either, error);
        }
        any = any || call->values[i].given;
    }
    return any || g_strcmp0(call->verb.name, "set") != 0 ||
           misused(call, "needs something to set", "set", error);
}

bool command_parse(const char *const *words, size_t count, struct call *call, GError **error)
{
    g_assert(count > 0);
    *call = (struct call){.kind = table_kind(words[0], NULL, error)};
    if (!call->kind || !command_find_verb(call, count > 1 ? words[1] : NULL, error))
        return false;
    for (size_t i = 2; i < count; i++) {
        if (!parse_word(call, words[i], error))
            return false;
    }
    return check_complete(call, error);
}

void call_clear(struct call *call)
{
    value_clear(&call->subject);
    for (size_t i = 0; i < MAX_PARAMETERS; i++)
        value_clear(&call->values[i]);
}

bool command_run(struct control *control, const GPtrArray *words, struct caller caller,
                 GString *reply, GError **error)
{
    g_auto(parsed_call) call = {0};
    if (!command_parse((const char *const *)words->pdata, words->len, &call, error))
        return false;
    control_follow_move(control);
    call.control = control;
    call.caller = caller;
    call.reply = reply;
    g_assert(call.verb.run);
    const bool done = call.verb.run(&call, error);
    if (!done && error)
        name_holders(control, *error);
    return done;
}
