/* Blocking until attributes have given values. */
#include "mgmt/cli/cli.h"
#include "mgmt/client/client.h"
#include "mgmt/commands/value.h"
#include "mgmt/common/words.h"

#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define DEFAULT_TIMEOUT_MS 60000
#define MOST_CONDITIONS 8
#define REDRAW_MS 200
#define BAR_WIDTH 40

/* How long after the timeout a daemon that answers nothing at all is given up on. */
#define SILENCE_MS 2000

struct condition {
    const struct attribute *attribute;
    char *wanted; /* as the attribute's file spells it */
    char *seen;
    int fd;
    char relation; /* what stands before the `=`: one of "!<>", or else '=' */
};

struct wait {
    const struct kind *kind;
    char *name;
    struct condition conditions[MOST_CONDITIONS];
    size_t count;
    uint64_t timeout_ms;
    int progress_fd;
    struct patience patience;
};

static void wait_clear(struct wait *wait)
{
    for (size_t i = 0; i < wait->count; i++) {
        g_free(wait->conditions[i].wanted);
        g_free(wait->conditions[i].seen);
        if (wait->conditions[i].fd >= 0)
            (void)close(wait->conditions[i].fd);
    }
    if (wait->progress_fd >= 0)
        (void)close(wait->progress_fd);
    g_free(wait->name);
}

typedef struct wait wait_request;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(wait_request, wait_clear)

static void spell(const struct parameter *parameter, const struct value *value, GString *out)
{
    switch (parameter->type) {
    case VALUE_CHOICE:
        g_string_append(out, parameter->choices[value->number]);
        break;
    case VALUE_NUMBER:
    case VALUE_SIZE:
    case VALUE_PERCENT:
        append_number(out, value->number);
        break;
    case VALUE_TIME:
        append_seconds(out, value->number);
        break;
    case VALUE_SPEED:
        append_real(out, value->real);
        break;
    case VALUE_REAL:
        append_significant(out, value->real);
        break;
    case VALUE_MODE:
        g_string_append_printf(out, "%03o", (unsigned)value->number);
        break;
    case VALUE_SERIAL:
        g_string_append(out, serial_text(value->number).text);
        break;
    case VALUE_SLOT:
        g_string_append(out, slot_text((uint32_t)value->number).text);
        break;
    case VALUE_ENCLOSURE:
        g_string_append(out, enclosure_text((uint32_t)value->number).text);
        break;
    case VALUE_POLICY:
        append_policy(out, value->policy);
        break;
    case VALUE_SLOTS:
        for (guint i = 0; i < value->slots->len; i++)
            g_string_append_printf(out, "%s%s", i > 0 ? " " : "",
                                   slot_text(value_slots(value).slots[i]).text);
        break;
    case VALUE_NAMES:
        for (char **name = value->names; *name; name++)
            g_string_append_printf(out, "%s%s", name > value->names ? " " : "", *name);
        break;
    case VALUE_DAYS:
        append_days(out, (uint32_t)value->number);
        break;
    case VALUE_WINDOW:
        append_window(out, value->window);
        break;
    default:
        g_string_append(out, value->text);
    }
}

/* As a sum of latencies is. A command's time would be rounded. */
static bool is_finer_than_milliseconds(const char *seconds)
{
    return g_regex_match_simple("^(0|[1-9][0-9]*)\\.[0-9]{3,}[1-9]$", seconds, G_REGEX_RAW, 0);
}

/* 8G and 8589934592 are one size, and OPTIMAL is optimal. */
static char *normal_form(const struct parameter *parameter, const char *text, GError **error)
{
    const bool plain = *text == '\0' || parameter->type >= VALUE_TEXT;
    g_autofree char *copy = g_strdup(text);
    if (plain || (parameter->type == VALUE_TIME && is_finer_than_milliseconds(text)))
        return g_steal_pointer(&copy);
    if (parameter->type == VALUE_SLOTS || parameter->type == VALUE_NAMES)
        g_strdelimit(copy, " ", ',');
    struct value value = {0};
    GString *out = g_string_new(NULL);
    const bool valid = value_parse(parameter, copy, &value, error);
    if (valid)
        spell(parameter, &value, out);
    value_clear(&value);
    return g_string_free(out, !valid);
}

static bool parse_timeout(struct wait *wait, const char *text, GError **error)
{
    const struct parameter parameter = {.key = "timeout", .type = VALUE_TIME};
    struct value value = {0};
    const bool valid = value_parse(&parameter, text, &value, error);
    wait->timeout_ms = value.number;
    value_clear(&value);
    return valid;
}

static bool is_quantity(enum value_type type)
{
    return type == VALUE_NUMBER || type == VALUE_SIZE || type == VALUE_TIME ||
           type == VALUE_PERCENT || type == VALUE_SPEED || type == VALUE_REAL;
}

static bool parse_word(struct wait *wait, const char *word, GError **error)
{
    g_auto(GStrv) parts = g_strsplit(word, "=", 2);
    if (!parts[1] && wait->kind->subject && !wait->name)
        return (wait->name = normal_form(wait->kind->subject, word, error)) != NULL;
    if (!parts[1])
        return FAIL(error, EINVAL, "'%s' is not expected; see 'lunbox help wait'", word);
    if (word_is(parts[0], "timeout"))
        return parse_timeout(wait, parts[1], error);
    if (wait->count == MOST_CONDITIONS)
        return FAIL(error, EINVAL, "wait takes at most %d conditions", MOST_CONDITIONS);

    char *last = parts[0] + MAX(strlen(parts[0]), 1) - 1;
    const char relation = (char)(*last != '\0' && strchr("!<>", *last) ? *last : '=');
    if (relation != '=')
        *last = '\0';
    const struct attribute *attribute = table_attribute(wait->kind, parts[0], error);
    if (!attribute)
        return false;
    if (strchr("<>", relation) && (!is_quantity(attribute->type) || *parts[1] == '\0'))
        return FAIL(error, EINVAL,
                    "%c= compares numbers, so it cannot take '%s'; use = or !=", relation, word);
    const struct parameter parameter = {
        .key = attribute->name, .type = attribute->type, .choices = attribute->choices};
    struct condition *condition = &wait->conditions[wait->count++];
    *condition =
        (struct condition){attribute, normal_form(&parameter, parts[1], error), NULL, -1, relation};
    return condition->wanted != NULL;
}

static bool parse(struct wait *wait, char **words, GError **error)
{
    static const char *const also[] = {"idle", NULL};
    if (!words[0])
        return FAIL(error, EINVAL, "wait for what? See 'lunbox help wait'");
    const bool idle = word_is(words[0], "idle");
    wait->kind = idle ? &array_kind : table_kind(words[0], also, error);
    if (!wait->kind || (idle && !parse_word(wait, "idle=on", error)))
        return false;
    for (words++; *words; words++) {
        if (!parse_word(wait, *words, error))
            return false;
    }
    return (wait->count > 0 && (wait->name || !wait->kind->subject)) ||
           FAIL(error, EINVAL, "usage: wait %s%s key=value [timeout=60s]", wait->kind->name,
                wait->kind->subject ? " NAME" : "");
}

static int open_attribute(const struct wait *wait, const char *directory, const char *attribute,
                          GError **error)
{
    g_autofree char *path =
        g_build_filename(wait->kind->directory, wait->name ? wait->name : "", attribute, NULL);
    g_autoptr(GError) failure = NULL;
    const int fd = client_open(directory, path, O_RDONLY, &failure);
    if (fd < 0 && failure->code == ENOENT && wait->name)
        error_set(error, ENOENT, "there is no %s %s; see '%s list'", wait->kind->name, wait->name,
                  wait->kind->name);
    else if (fd < 0)
        g_propagate_error(error, g_steal_pointer(&failure));
    return fd;
}

static char *read_value(int fd, GError **error)
{
    GString *text = g_string_new(NULL);
    const bool complete = client_read(fd, text, error);
    g_strchomp(text->str);
    return g_string_free(text, !complete);
}

static void draw_progress(const struct wait *wait)
{
    g_autofree char *text = wait->progress_fd < 0 ? NULL : read_value(wait->progress_fd, NULL);
    if (!text)
        return;
    const gsize percent = MIN(g_ascii_strtoull(text, NULL, 10), 100);
    g_autofree char *bar = g_strnfill(percent * BAR_WIDTH / 100, '#');
    (void)fprintf(stderr, "\r%s %s [%-*s] %3zu%%", wait->kind->name, wait->name, BAR_WIDTH, bar,
                  percent);
}

/* A double would take large sizes that differ for the same. */
static bool is_at_most(const char *number, const char *limit)
{
    if (strpbrk(number, ".e") || strpbrk(limit, ".e"))
        return g_ascii_strtod(number, NULL) <= g_ascii_strtod(limit, NULL);
    return g_ascii_strtoull(number, NULL, 10) <= g_ascii_strtoull(limit, NULL, 10);
}

/* An attribute that is empty is neither more nor less than anything. */
static bool holds(const struct condition *condition)
{
    const char *seen = condition->seen;
    if (condition->relation == '<')
        return *seen != '\0' && is_at_most(seen, condition->wanted);
    if (condition->relation == '>')
        return *seen != '\0' && is_at_most(condition->wanted, seen);
    return g_str_equal(seen, condition->wanted) == (condition->relation == '=');
}

static bool give_up(const struct wait *wait, const struct condition *unmet, GError **error)
{
    g_autofree char *when =
        wait->timeout_ms == 0
            ? g_strdup("")
            : g_strdup_printf("timed out after %s: ", duration_text(wait->timeout_ms).text);
    const char *relation = unmet->relation == '<'   ? "at most "
                           : unmet->relation == '>' ? "at least "
                           : unmet->relation == '!' ? "something other than "
                                                    : "";
    return FAIL(error, ETIMEDOUT, "%s%s%s%s has %s=%s, not %s%s", when, wait->kind->name,
                wait->name ? " " : "", wait->name ? wait->name : "", unmet->attribute->name,
                unmet->seen, relation, unmet->wanted);
}

/* The first condition that does not hold; NULL if all do, or with an error. */
static struct condition *first_unmet(struct wait *wait, GError **error)
{
    for (size_t i = 0; i < wait->count; i++) {
        struct condition *condition = &wait->conditions[i];
        g_free(condition->seen);
        if (!(condition->seen = read_value(condition->fd, error)))
            return NULL;
        if (!holds(condition))
            return condition;
    }
    return NULL;
}

static bool block(struct wait *wait, GError **error)
{
    const int64_t deadline_ms = g_get_monotonic_time() / 1000 + (int64_t)wait->timeout_ms;
    const struct condition *unmet;
    while ((unmet = first_unmet(wait, error))) {
        const int64_t left_ms = deadline_ms - g_get_monotonic_time() / 1000;
        if (left_ms <= 0)
            return give_up(wait, unmet, error);
        if (wait->patience.lasts && !wait->patience.lasts(wait->patience.context, error))
            return false;
        draw_progress(wait);
        struct pollfd change = {.fd = unmet->fd, .events = POLLPRI};
        if (poll(&change, 1, (int)MIN(left_ms, REDRAW_MS)) < 0 && errno != EINTR)
            return FAIL_HOST(error, -errno, "cannot wait for the array");
    }
    return *error == NULL;
}

/* Only a fatal signal ends a read of a suspended daemon's mount, and exiting sends one. */
static void *give_up_later(void *timeout_ms)
{
    g_usleep((GPOINTER_TO_SIZE(timeout_ms) + SILENCE_MS) * 1000);
    print_message("timed out: the array does not answer");
    _exit(EXIT_REFUSED);
}

static bool await(struct wait *wait, const char *directory, bool shows_progress, GError **error)
{
    for (size_t i = 0; i < wait->count; i++) {
        struct condition *condition = &wait->conditions[i];
        if ((condition->fd = open_attribute(wait, directory, condition->attribute->name, error)) <
            0)
            return false;
    }
    if (shows_progress && table_attribute(wait->kind, "progress", NULL))
        wait->progress_fd = open_attribute(wait, directory, "progress", NULL);
    const bool met = block(wait, error);
    if (wait->progress_fd >= 0)
        (void)fputs("\r\033[K", stderr);
    return met;
}

bool cli_wait_for(const char *directory, char **words, struct patience patience, GError **error)
{
    g_auto(wait_request) wait = {
        .timeout_ms = DEFAULT_TIMEOUT_MS, .progress_fd = -1, .patience = patience};
    return parse(&wait, words, error) && await(&wait, directory, false, error);
}

int cli_wait(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    g_auto(wait_request) wait = {.timeout_ms = DEFAULT_TIMEOUT_MS, .progress_fd = -1};
    if (!parse(&wait, invocation->words + 1, &error))
        return cli_fail(EXIT_USAGE, error);
    pthread_t watchdog;
    if (pthread_create(&watchdog, NULL, give_up_later, GSIZE_TO_POINTER(wait.timeout_ms)) == 0)
        pthread_detach(watchdog);
    g_autofree char *directory = cli_directory(invocation, NULL);
    return await(&wait, directory, isatty(STDERR_FILENO), &error) ? EXIT_DONE
                                                                  : cli_fail(EXIT_REFUSED, error);
}
