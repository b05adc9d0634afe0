#include "mgmt/web/gate.h"

#include "mgmt/commands/command.h"
#include "mgmt/commands/value.h"
#include "mgmt/common/words.h"

#include <string.h>

enum {
    FORBIDDEN = 403,
    LENGTH_REQUIRED = 411,
    TOO_LARGE = 413,
};

/* Another name for this address would be a site that has pointed its own name here. */
static bool is_own_host(const struct gate *gate, const char *host)
{
    g_autofree char *port = g_strdup_printf(":%u", gate->port);
    const size_t length = strcspn(host, ":");
    g_autofree char *name = g_strndup(host, length);
    return (g_str_equal(name, "127.0.0.1") || word_is(name, "localhost")) &&
           g_str_equal(host[length] ? host + length : ":80", port);
}

/* In the same time, however much of it is right. */
static bool has_token(const struct gate *gate, const char *path)
{
    const size_t length = strlen(gate->token);
    if (strlen(path) < length + 2 || path[0] != '/' || path[length + 1] != '/')
        return false;
    volatile int difference = 0;
    for (size_t i = 0; i < length; i++)
        difference |= path[i + 1] ^ gate->token[i];
    return difference == 0;
}

struct refusal gate_judge(const struct gate *gate, const struct knock *knock)
{
    if (!knock->host || !is_own_host(gate, knock->host))
        return (struct refusal){FORBIDDEN, "The Host is not this server's."};
    g_autofree char *own_origin = g_strconcat("http://", knock->host, NULL);
    if (knock->origin && !g_str_equal(knock->origin, own_origin))
        return (struct refusal){FORBIDDEN, "The Origin is not this page's."};
    if (!has_token(gate, knock->path))
        return (struct refusal){FORBIDDEN, "Use the whole URL that 'lunbox ui' printed."};
    if (knock->body_bytes < 0)
        return (struct refusal){LENGTH_REQUIRED, "A body needs a Content-Length."};
    if (knock->body_bytes > MOST_BODY_BYTES)
        return (struct refusal){TOO_LARGE, "A body has at most 64 KiB."};
    return (struct refusal){0, NULL};
}

const char *gate_page(const struct gate *gate, const char *path)
{
    return path + strlen(gate->token) + 2;
}

static bool may_be_given(const struct parameter *parameter, const struct value *value,
                         GError **error)
{
    return !value->given || !value_is_on_host(parameter->type) ||
           FAIL(error, EPERM, "%s= names a host file or program; use a shell for that",
                parameter->key);
}

static bool stays_in_array(const struct call *call, GError **error)
{
    for (size_t i = 0; call->verb.parameters[i].key; i++) {
        if (!may_be_given(&call->verb.parameters[i], &call->values[i], error))
            return false;
    }
    return may_be_given(call->verb.subject, &call->subject, error);
}

/* The words are quoted afresh, so that the array parses just what has been judged. */
char *gate_command(const char *text, size_t length, GError **error)
{
    g_autofree char *line = g_strchomp(g_strndup(text, length));
    if (!g_utf8_validate_len(text, length, NULL) || strpbrk(line, "\r\n")) {
        error_set(error, EINVAL, "a command is one line of UTF-8");
        return NULL;
    }
    g_autoptr(GPtrArray) words = words_split(line, error);
    g_auto(parsed_call) call = {0};
    if (!words || (words->len == 0 && !FAIL(error, EINVAL, "there is no command")) ||
        !command_parse((const char *const *)words->pdata, words->len, &call, error) ||
        !stays_in_array(&call, error))
        return NULL;
    return words_join((const char *const *)words->pdata, words->len);
}
