#include "base/events.h"

#include "base/lock.h"
#include "base/text.h"

#include <inttypes.h>
#include <string.h>
#include <time.h>

const char *const severity_names[] = {"info", "alert", "clear", NULL};

struct standing {
    enum alert_type type;
    char *name;
    bool confirmed;
    bool expected; /* to be announced again, which is then no news */
};

struct events {
    struct clock *clock;
    void (*added)(void *);
    void *context;
    alert_listener *listener;
    void *listener_context;

    /* Guards the text of the events, and the alerts that stand. */
    struct mutex mutex;
    GString *text;
    uint64_t dropped_bytes;
    GTree *standing; /* a set */
};

static void standing_free(gpointer standing)
{
    g_free(((struct standing *)standing)->name);
    g_free(standing);
}

static gint compare_standing(gconstpointer a, gconstpointer b, gpointer unused)
{
    (void)unused;
    const struct standing *left = a;
    const struct standing *right = b;
    return left->type != right->type ? (gint)left->type - (gint)right->type
                                     : strcmp(left->name, right->name);
}

static struct standing *find_standing(struct events *events, enum alert_type type, const char *name)
{
    return g_tree_lookup(events->standing, &(struct standing){.type = type, .name = (char *)name});
}

/* False if it stood already. */
static bool make_standing(struct events *events, enum alert_type type, const char *name)
{
    LOCK_SCOPE(&events->mutex);
    struct standing *standing = find_standing(events, type, name);
    if (standing) {
        standing->confirmed = true;
        return false;
    }
    standing = g_new(struct standing, 1);
    *standing = (struct standing){type, g_strdup(name), .confirmed = true};
    g_tree_insert(events->standing, standing, standing);
    return true;
}

enum alert_type event_take_alert(char *text)
{
    char *start = g_strrstr(text, " [");
    if (!start || !g_str_has_suffix(start, "]"))
        return ALERT_TYPE_COUNT;
    g_autofree char *id = g_strndup(start + 2, strlen(start) - 3);
    const enum alert_type type = alert_type_of(id);
    if (type != ALERT_TYPE_COUNT)
        *start = '\0';
    return type;
}

static void recall_standing(struct events *events, const char *line, size_t length)
{
    g_autofree char *text = g_strndup(line, length);
    const enum alert_type type = event_take_alert(text);
    if (type == ALERT_TYPE_COUNT)
        return;
    g_auto(GStrv) fields = g_strsplit(text, " ", 6);
    if (g_strv_length(fields) < 6)
        return;
    if (g_str_equal(fields[2], severity_names[EVENT_ALERT]))
        (void)make_standing(events, type, fields[4]);
    else if (g_str_equal(fields[2], severity_names[EVENT_CLEAR]))
        g_tree_remove(events->standing, &(struct standing){.type = type, .name = fields[4]});
}

static void drop_older_half(struct events *events)
{
    if (events->text->len <= EVENTS_MAX_BYTES)
        return;
    const char *middle = events->text->str + events->text->len - EVENTS_MAX_BYTES / 2;
    const gssize dropped = strchr(middle, '\n') + 1 - events->text->str;
    g_string_erase(events->text, 0, dropped);
    events->dropped_bytes += (uint64_t)dropped;
}

void events_append_whole_lines(GString *out, const char *stored, size_t length)
{
    for (const char *end; length > 0 && (end = memchr(stored, '\n', length)); stored = end + 1) {
        if (g_utf8_validate(stored, end + 1 - stored, NULL))
            g_string_append_len(out, stored, end + 1 - stored);
        length -= (size_t)(end + 1 - stored);
    }
}

struct events *events_new(struct clock *clock, GBytes *stored, void (*added)(void *), void *context)
{
    struct events *events = g_new0(struct events, 1);
    events->clock = clock;
    events->added = added;
    events->context = context;
    mutex_init(&events->mutex, RANK_EVENTS);
    events->text = g_string_new(NULL);
    events->standing = g_tree_new_full(compare_standing, NULL, standing_free, NULL);

    size_t length = 0;
    const char *text = stored ? g_bytes_get_data(stored, &length) : NULL;
    events_append_whole_lines(events->text, text, length);
    for (const char *line = events->text->str, *end; (end = strchr(line, '\n')); line = end + 1)
        recall_standing(events, line, (size_t)(end - line));
    events_expect_repeats(events, true);
    drop_older_half(events);
    return events;
}

uint64_t events_last_time_ms(GBytes *stored)
{
    size_t length = 0;
    const char *text = stored ? g_bytes_get_data(stored, &length) : NULL;
    const char *end = text && length > 0 ? memrchr(text, '\n', length) : NULL;
    if (!end)
        return 0;
    const char *before = memrchr(text, '\n', (size_t)(end - text));
    const char *start = before ? before + 1 : text;
    g_autofree char *line = g_strndup(start, (gsize)(end - start));
    g_auto(GStrv) fields = g_strsplit_set(line, " .", 4);
    guint64 seconds;
    guint64 milliseconds;
    if (g_strv_length(fields) < 4 ||
        !g_ascii_string_to_unsigned(fields[1], 10, 0, CLOCK_MAX_MS / 1000 - 1, &seconds, NULL) ||
        !g_ascii_string_to_unsigned(fields[2], 10, 0, 999, &milliseconds, NULL))
        return 0;
    return seconds * 1000 + milliseconds;
}

void events_free(struct events *events)
{
    g_string_free(events->text, TRUE);
    g_tree_unref(events->standing);
    g_free(events);
}

static void add(struct events *events, struct event event)
{
    g_autofree char *message = text_printable(event.message);
    event.message = message;
    event.name = event.name ? event.name : ALERT_NO_NAME;

    const time_t wall = time(NULL);
    struct tm utc;
    char date[32];
    if (!gmtime_r(&wall, &utc) || strftime(date, sizeof date, "%Y-%m-%dT%H:%M:%SZ", &utc) == 0)
        g_strlcpy(date, "-", sizeof date);
    const uint64_t now_ms = clock_now_ms(events->clock);

    mutex_lock(&events->mutex);
    g_string_append_printf(events->text, "%s %" PRIu64 ".%03" PRIu64 " %s %s %s %s", date,
                           now_ms / 1000, now_ms % 1000, severity_names[event.severity], event.kind,
                           event.name, message);
    if (event.alert)
        g_string_append_printf(events->text, " [%s]", event.alert);
    g_string_append_c(events->text, '\n');
    drop_older_half(events);
    mutex_unlock(&events->mutex);
    events->added(events->context);
    if (event.severity != EVENT_INFO && events->listener)
        events->listener(events->listener_context, &event);
}

void events_add(struct events *events, enum severity severity, const char *kind, const char *name,
                const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *message = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    add(events, (struct event){severity, kind, name, message, NULL});
}

static struct event event_of(enum severity severity, enum alert_type type, const char *name,
                             const char *message)
{
    return (struct event){severity, alert_types[type].kind, name, message,
                          severity == EVENT_INFO ? NULL : alert_types[type].id};
}

void events_expect_repeats(struct events *events, bool expected)
{
    LOCK_SCOPE(&events->mutex);
    for (GTreeNode *node = g_tree_node_first(events->standing); node; node = g_tree_node_next(node))
        ((struct standing *)g_tree_node_value(node))->expected = expected;
}

static bool is_repeat(struct events *events, enum alert_type type, const char *name)
{
    LOCK_SCOPE(&events->mutex);
    const struct standing *standing = find_standing(events, type, name);
    return standing && standing->expected;
}

bool events_keep(struct events *events, enum alert_type type, const char *name)
{
    LOCK_SCOPE(&events->mutex);
    struct standing *standing = find_standing(events, type, name);
    if (standing)
        standing->confirmed = true;
    return standing != NULL;
}

void events_announce(struct events *events, enum severity severity, enum alert_type type,
                     const char *name, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *message = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    name = name ? name : ALERT_NO_NAME;
    add(events,
        event_of(is_repeat(events, type, name) ? EVENT_INFO : severity, type, name, message));
    /* Afterwards, so that no review clears it before it is in the log. */
    if (severity == EVENT_ALERT)
        (void)make_standing(events, type, name);
}

void events_begin_review(struct events *events)
{
    LOCK_SCOPE(&events->mutex);
    for (GTreeNode *node = g_tree_node_first(events->standing); node; node = g_tree_node_next(node))
        ((struct standing *)g_tree_node_value(node))->confirmed = false;
}

void events_confirm(struct events *events, enum alert_type type, const char *name,
                    const char *message)
{
    if (!make_standing(events, type, name))
        return;
    /* The line names the object already. */
    g_autofree char *subject = g_strconcat(alert_types[type].kind, " ", name, " ", NULL);
    const size_t skipped =
        g_ascii_strncasecmp(message, subject, strlen(subject)) == 0 ? strlen(subject) : 0;
    add(events, event_of(EVENT_ALERT, type, name, message + skipped));
}

void events_end_review(struct events *events, uint64_t examined)
{
    g_autoptr(GPtrArray) over = g_ptr_array_new_with_free_func(standing_free);
    mutex_lock(&events->mutex);
    for (GTreeNode *node = g_tree_node_first(events->standing); node;
         node = g_tree_node_next(node)) {
        struct standing *standing = g_tree_node_value(node);
        if (!standing->confirmed && (examined & alert_bit(standing->type)))
            g_ptr_array_add(over, standing);
    }
    for (guint i = 0; i < over->len; i++)
        g_tree_steal(events->standing, over->pdata[i]);
    mutex_unlock(&events->mutex);
    for (guint i = 0; i < over->len; i++) {
        const struct standing *standing = over->pdata[i];
        add(events, event_of(EVENT_CLEAR, standing->type, standing->name, "cleared"));
    }
}

void events_listen(struct events *events, alert_listener *listener, void *context)
{
    events->listener = listener;
    events->listener_context = context;
}

uint64_t events_length(struct events *events)
{
    LOCK_SCOPE(&events->mutex);
    return events->text->len;
}

uint64_t events_read(struct events *events, struct events_cursor *cursor, GString *out)
{
    LOCK_SCOPE(&events->mutex);
    const uint64_t from = cursor->dropped_bytes == events->dropped_bytes ? cursor->length_bytes : 0;
    g_string_append(out, events->text->str + from);
    *cursor = (struct events_cursor){events->dropped_bytes, events->text->len};
    return from;
}
