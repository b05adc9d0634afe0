#include "mgmt/explore/report.h"

#include "base/error.h"
#include "base/text.h"

#include <inttypes.h>

#define MOST_LINES 6U
#define MOST_ALIGNED 52

static const char *text_of(JsonObject *object, const char *key)
{
    return json_object_get_string_member_with_default(object, key, NULL);
}

static uint64_t number_of(JsonObject *object, const char *key)
{
    return (uint64_t)json_object_get_int_member_with_default(object, key, 0);
}

void append_count(GString *out, uint64_t count, const char *noun)
{
    g_string_append_printf(out, "%" PRIu64 " %s%s", count, noun, count == 1 ? "" : "s");
}

static void add_lines(GString *out, const char *heading, const char *text)
{
    g_auto(GStrv) lines = g_strsplit(text ? text : "", "\n", -1);
    for (char **line = lines; *line; line++)
        g_string_append_printf(out, "   %-6s %s\n", line == lines ? heading : "", *line);
}

static char *describe_operation(JsonObject *step)
{
    GString *text = g_string_new(NULL);
    const char *path = text_of(step, "path");
    g_string_printf(text, "#%" PRIu64 " %-6s%s%s", number_of(step, "step"), text_of(step, "op"),
                    path ? " " : "", path ? path : "");
    if (text_of(step, "to"))
        g_string_append_printf(text, " -> %s", text_of(step, "to"));
    if (number_of(step, "length") > 0) {
        g_string_append(text, path ? ", " : " ");
        append_count(text, number_of(step, "length"), "byte");
        g_string_append_printf(text, " at %" PRIu64, number_of(step, "offset"));
    }
    if (text_of(step, "part") && !g_str_equal(text_of(step, "part"), "all"))
        g_string_append_printf(text, ": %s", text_of(step, "part"));
    return g_string_free(text, FALSE);
}

static const char *const step_lists[] = {"failed", "lost", "kept"};

static guint count_in(JsonObject *finding, const char *list)
{
    return json_object_has_member(finding, list)
               ? json_array_get_length(json_object_get_array_member(finding, list))
               : 0;
}

static JsonObject *element_of(JsonObject *object, const char *list, guint index)
{
    return json_array_get_object_element(json_object_get_array_member(object, list), index);
}

static glong widest_operation(JsonObject *finding)
{
    glong width = 0;
    for (const char *const *list = step_lists; list < step_lists + G_N_ELEMENTS(step_lists);
         list++) {
        for (guint i = 0; i < MIN(count_in(finding, *list), MOST_LINES); i++) {
            g_autofree char *text = describe_operation(element_of(finding, *list, i));
            width = MAX(width, g_utf8_strlen(text, -1));
        }
    }
    return MIN(width, MOST_ALIGNED);
}

static void add_steps(GString *out, JsonObject *finding, const char *list, glong width)
{
    const guint count = count_in(finding, list);
    for (guint i = 0; i < MIN(count, MOST_LINES); i++) {
        JsonObject *step = element_of(finding, list, i);
        g_autofree char *text = describe_operation(step);
        g_string_append_printf(out, "   %-6s %s", list, text);
        if (text_of(step, "site"))
            g_string_append_printf(out, "%*s   %s", (int)MAX(width - g_utf8_strlen(text, -1), 0),
                                   "", text_of(step, "site"));
        if (text_of(step, "callers"))
            g_string_append_printf(out, " < %s", text_of(step, "callers"));
        g_string_append_c(out, '\n');
    }
    if (count > MOST_LINES)
        g_string_append_printf(out, "   %-6s and more, which --json lists\n", list);
}

static char *describe_harm(JsonObject *finding)
{
    if (g_str_equal(text_of(finding, "kind"), "lost-update"))
        return g_strdup_printf("a sound state, but one that lacks what \"%s\" had promised",
                               text_of(finding, "acked"));
    return g_strdup(g_str_equal(text_of(finding, "kind"), "hang")
                        ? "a state on which the check hangs"
                        : "a state that is broken in itself");
}

void report_describe(JsonObject *finding, GString *out)
{
    const glong width = widest_operation(finding);
    const char *words = text_of(finding, "check");
    g_autofree char *harm = describe_harm(finding);
    g_autofree char *silence =
        g_strdup_printf("exited with status %" PRIu64, number_of(finding, "status"));
    add_lines(out, "after", text_of(finding, "after"));
    for (size_t i = 0; i < G_N_ELEMENTS(step_lists); i++)
        add_steps(out, finding, step_lists[i], width);
    add_lines(out, "leaves", harm);
    add_lines(out, "check", words && *words ? words : silence);
    add_lines(out, "fix", text_of(finding, "fix"));
    add_lines(out, "look", text_of(finding, "look"));
}

/* Unicode has two more characters than XML. */
static char *junit_of(const char *suite, JsonObject *report)
{
    const char *problem = text_of(report, "error");
    const guint count = count_in(report, "findings");
    GString *out = g_string_new("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n");
    g_autofree char *head = g_markup_printf_escaped(
        "<testsuite name=\"%s\" tests=\"%u\" failures=\"%u\" errors=\"%d\">\n", suite,
        MAX(count, 1), count, problem != NULL);
    g_string_append(out, head);
    for (guint i = 0; i < count; i++) {
        JsonObject *finding = element_of(report, "findings", i);
        g_autoptr(GString) details = g_string_new(NULL);
        report_describe(finding, details);
        g_autofree char *test = g_markup_printf_escaped(
            "<testcase classname=\"%s\" name=\"%u. %s\"><failure type=\"%s\" message=\"%s\">%s"
            "</failure></testcase>\n",
            suite, i + 1, text_of(finding, "summary"), text_of(finding, "kind"),
            text_of(finding, "summary"), details->str);
        g_string_append(out, test);
    }
    g_autofree char *message =
        problem ? g_markup_printf_escaped("<error message=\"%s\"/>", problem) : g_strdup("");
    g_autofree char *only =
        g_markup_printf_escaped("<testcase classname=\"%s\" name=\"crash states\">", suite);
    if (count == 0)
        g_string_append_printf(out, "%s%s</testcase>\n", only, message);
    g_string_append(out, "</testsuite>\n</testsuites>\n");
    (void)g_string_replace(out, "\uFFFE", "\uFFFD", 0);
    (void)g_string_replace(out, "\uFFFF", "\uFFFD", 0);
    return g_string_free(out, FALSE);
}

static bool open_file(const char *path, FILE **file, GError **error)
{
    return !path || (*file = fopen(path, "we")) ||
           FAIL_HOST(error, -errno, "cannot write %s", path);
}

bool report_files_open(struct report_files *files, GError **error)
{
    return open_file(files->json_path, &files->json, error) &&
           open_file(files->junit_path, &files->junit, error) &&
           open_file(files->html_path, &files->html, error);
}

static bool write_file(const char *path, FILE **file, const char *text, GError **error)
{
    if (!*file)
        return true;
    const bool written = fputs(text, *file) != EOF;
    return (fclose(g_steal_pointer(file)) == 0 && written) ||
           FAIL_HOST(error, -errno, "cannot write %s", path);
}

bool report_files_write(struct report_files *files, const char *suite, JsonObject *report,
                        GError **error)
{
    g_autoptr(JsonNode) node = json_node_init_object(json_node_alloc(), report);
    g_autofree char *json = json_to_string(node, TRUE);
    g_autofree char *line = g_strconcat(json, "\n", NULL);
    g_autofree char *junit = junit_of(suite, report);
    return write_file(files->json_path, &files->json, line, error) &&
           write_file(files->junit_path, &files->junit, junit, error);
}

bool report_files_write_error(struct report_files *files, const char *suite, const GError *cause)
{
    g_autoptr(JsonObject) report = json_object_new();
    g_autofree char *line = g_strdelimit(g_strdup(cause->message), "\n", ' ');
    g_autofree char *message = text_printable(line);
    json_object_set_string_member(report, "error", message);
    return report_files_write(files, suite, report, NULL);
}

bool report_files_write_html(struct report_files *files, const char *page, GError **error)
{
    return write_file(files->html_path, &files->html, page, error);
}

void report_files_clear(struct report_files *files)
{
    if (files->json)
        (void)fclose(files->json);
    if (files->junit)
        (void)fclose(files->junit);
    if (files->html)
        (void)fclose(files->html);
    g_free(files->json_path);
    g_free(files->junit_path);
    g_free(files->html_path);
}
