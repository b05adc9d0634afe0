/* The report of a crash test as one page, which is put together from the files in html/. */
#include "mgmt/crashtest/crashtest.h"

#include <gio/gio.h>
#include <string.h>

/* Made by glib-compile-resources. */
GResource *crash_report_get_resource(void);

/* It ends with a zero, and lasts as long as the program does. */
static const char *embedded(const char *name)
{
    g_autofree char *path = g_strconcat("/crash-report/", name, NULL);
    g_autoptr(GBytes) bytes = g_resource_lookup_data(crash_report_get_resource(), path, 0, NULL);
    return g_bytes_get_data(bytes, NULL);
}

/* The modules become one, in which they need not import each other. */
static void add_file(const char *name, GString *out)
{
    g_auto(GStrv) lines = g_strsplit(embedded(name), "\n", -1);
    for (char **line = lines; *line; line++) {
        if (!g_str_has_prefix(*line, "import "))
            g_string_append_c(g_string_append(out, *line), '\n');
    }
}

/* In JSON a `<` can only be in a string. With none left, nothing can end the script around it. */
static void add_json(const char *json, GString *out)
{
    for (; *json; json++) {
        if (*json == '<')
            g_string_append(out, "\\u003c");
        else
            g_string_append_c(out, *json);
    }
}

static void add_object(JsonObject *object, GString *out)
{
    g_autoptr(JsonNode) node = json_node_init_object(json_node_alloc(), object);
    g_autofree char *json = json_to_string(node, FALSE);
    add_json(json, out);
}

static void set_lines(JsonObject *object, const char *key, const char *text)
{
    g_autofree char *lines = text ? printable_lines(text, strlen(text)) : NULL;
    if (lines)
        json_object_set_string_member(object, key, lines);
}

static void add_commands(const struct crashtest_options *options, GString *out)
{
    g_autoptr(JsonObject) commands = json_object_new();
    g_autoptr(GString) workload = g_string_new(NULL);
    for (char **word = options->workload; *word; word++) {
        const bool is_plain = g_regex_match_simple("^[\\w@%+=:,./-]+\\z", *word, G_REGEX_RAW, 0);
        g_autofree char *quoted = is_plain ? g_strdup(*word) : g_shell_quote(*word);
        g_string_append_printf(workload, "%s%s", workload->len > 0 ? " " : "", quoted);
    }
    set_lines(commands, "from", options->from);
    set_lines(commands, "setup", options->setup);
    set_lines(commands, "workload", workload->str);
    set_lines(commands, "check", options->check);
    add_object(commands, out);
}

static void add_timelines(const struct timelines *timelines, GString *out)
{
    g_autoptr(GString) json = g_string_new(NULL);
    timelines_render(timelines, json);
    add_json(json->str, out);
}

static void add_text(const char *text, GString *out)
{
    g_autofree char *lines = printable_lines(text, strlen(text));
    g_autofree char *escaped = g_markup_escape_text(lines, -1);
    g_string_append(out, escaped);
}

char *crashtest_html(const struct crashtest_options *options, JsonObject *report, const char *text)
{
    g_autoptr(JsonObject) none = json_object_new();
    g_auto(GStrv) parts = g_strsplit(embedded("report.html"), "@@", -1);
    GString *out = g_string_new(NULL);
    for (size_t i = 0; parts[i]; i++) {
        if (i % 2 == 0)
            g_string_append(out, parts[i]);
        else if (g_str_equal(parts[i], "text"))
            add_text(text, out);
        else if (g_str_equal(parts[i], "commands"))
            add_commands(options, out);
        else if (g_str_equal(parts[i], "report"))
            add_object(report ? report : none, out);
        else if (g_str_equal(parts[i], "timelines"))
            add_timelines(options->timelines, out);
        else
            add_file(parts[i], out);
    }
    return g_string_free(out, FALSE);
}
