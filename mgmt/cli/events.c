#include "mgmt/cli/events.h"

#include "mgmt/cli/cli.h"
#include "mgmt/client/client.h"
#include "mgmt/daemon/directory.h"

#include <fcntl.h>
#include <math.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

enum field {
    TIME,
    CLOCK,
    SEVERITY,
    KIND,
    NAME,
    MESSAGE,
    FIELD_COUNT
};

JsonNode *event_to_json(const char *line)
{
    static const char *const keys[] = {"time", "clock", "severity", "kind", "name", "message"};
    g_autofree char *printable = text_printable(line);
    const enum alert_type alert = event_take_alert(printable);
    g_auto(GStrv) fields = g_strsplit(printable, " ", FIELD_COUNT);
    g_autoptr(JsonObject) event = json_object_new();
    for (enum field field = 0; field < FIELD_COUNT; field++) {
        const char *text = field < g_strv_length(fields) ? fields[field] : "";
        const double seconds = g_ascii_strtod(text, NULL);
        if (field == CLOCK)
            json_object_set_double_member(event, keys[field], isfinite(seconds) ? seconds : 0);
        else
            json_object_set_string_member(event, keys[field],
                                          field == NAME && g_str_equal(text, "-") ? "" : text);
    }
    json_object_set_string_member(event, "alert",
                                  alert == ALERT_TYPE_COUNT ? "" : alert_types[alert].id);
    return json_node_init_object(json_node_alloc(), event);
}

static int print_lines(const char *text, bool json)
{
    const bool colours = cli_uses_colour();
    g_autoptr(GString) out = g_string_new(NULL);
    for (const char *end; (end = strchr(text, '\n')); text = end + 1) {
        g_autofree char *line = g_strndup(text, (gsize)(end - text));
        g_autoptr(JsonNode) event = event_to_json(line);
        const char *severity =
            json_object_get_string_member(json_node_get_object(event), "severity");
        g_autofree char *shown = json ? json_to_string(event, FALSE) : text_printable(line);
        const bool red = colours && !json && g_str_equal(severity, "alert");
        g_string_append_printf(out, "%s%s%s\n", red ? COLOUR_RED : "", shown,
                               red ? COLOUR_END : "");
    }
    return cli_print(out->str);
}

/* How much of the start of `log` is the end of `seen`. The log drops its older half at times. */
static size_t overlap(const GString *seen, const GString *log)
{
    for (const char *line = seen->str, *end; (end = strchr(line, '\n')); line = end + 1) {
        const size_t length = seen->len - (size_t)(line - seen->str);
        if (length <= log->len && memcmp(line, log->str, length) == 0)
            return length;
    }
    return 0;
}

static int print_log(int fd, bool json, bool follows)
{
    g_autoptr(GString) seen = g_string_new(NULL);
    for (bool first = true;; first = false) {
        g_autoptr(GError) error = NULL;
        g_autoptr(GString) log = g_string_new(NULL);
        if (!client_read(fd, log, &error)) {
            const bool stopped = !first && (error->code == ENOTCONN || error->code == ECONNABORTED);
            print_message("%s", stopped ? "the array has stopped" : error->message);
            return stopped ? EXIT_DONE : EXIT_REFUSED;
        }
        const int status = print_lines(log->str + overlap(seen, log), json);
        if (status != EXIT_DONE || !follows)
            return status;
        g_string_assign(seen, log->str);
        if (poll(&(struct pollfd){fd, POLLPRI, 0}, 1, -1) < 0 && errno != EINTR) {
            print_message("cannot wait for the array: %s", g_strerror(errno));
            return EXIT_REFUSED;
        }
    }
}

static int print_stored_log(const char *directory, bool json)
{
    g_autoptr(GError) error = NULL;
    g_autofree char *path = g_build_filename(directory, EVENTS_FILE, NULL);
    g_autofree char *stored = NULL;
    gsize length;
    if (!g_file_get_contents(path, &stored, &length, &error))
        return cli_fail(EXIT_REFUSED, error);
    g_autoptr(GString) log = g_string_new(NULL);
    events_append_whole_lines(log, stored, length);
    return print_lines(log->str, json);
}

int cli_events(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    gboolean json = FALSE;
    gboolean follows = FALSE;
    const GOptionEntry options[] = {{.long_name = "json", .arg_data = &json},
                                    {.long_name = "follow", .arg_data = &follows},
                                    {0}};
    if (!cli_options(invocation, options, 1, &error))
        return cli_fail(EXIT_USAGE, error);
    g_autofree char *directory = cli_directory(invocation, invocation->words[1]);
    if (!directory_is_locked(directory) && directory_content(directory, NULL) == DIRECTORY_ARRAY)
        return print_stored_log(directory, json);
    const int fd = client_open(directory, "events", O_RDONLY, &error);
    if (fd < 0)
        return cli_fail(EXIT_REFUSED, error);
    const int status = print_log(fd, json, follows);
    (void)close(fd);
    return status;
}
