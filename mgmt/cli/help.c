/* Help, and the reference page, from the tables. */
#include "mgmt/cli/cli.h"
#include "mgmt/command.h"
#include "mgmt/profile.h"
#include "mgmt/words.h"

#include <string.h>

#define LINE_WIDTH 80
#define HELP_INDENT 6

static const char introduction[] =
    "The array is DIR, -C DIR, $LUNBOX_DIR or the current directory, in that order. The exit "
    "status is 0 when done, 1 when refused, failed or timed out, and 2 for bad usage.";

static void add_wrapped(GString *out, const char *text, int first_indent, int indent)
{
    g_auto(GStrv) words = g_strsplit(text, " ", -1);
    size_t column = (size_t)first_indent;
    g_string_append_printf(out, "%*s", first_indent, "");
    for (char **word = words; *word; word++) {
        if (word != words && column + 1 + strlen(*word) >= LINE_WIDTH) {
            g_string_append_printf(out, "\n%*s", indent, "");
            column = (size_t)indent;
        } else if (word != words) {
            g_string_append_c(out, ' ');
            column++;
        }
        g_string_append(out, *word);
        column += strlen(*word);
    }
    g_string_append_c(out, '\n');
}

static void add_item(GString *out, const char *term, const char *help)
{
    add_wrapped(out, term, 2, 2 * HELP_INDENT);
    add_wrapped(out, help, HELP_INDENT, HELP_INDENT);
}

static void add_table_row(GString *out, const char *term, const char *help)
{
    g_autoptr(GString) escaped = g_string_new(term);
    g_string_replace(escaped, "|", "\\|", 0);
    g_string_append_printf(out, "| `%s` | %s |\n", escaped->str, help);
}

typedef void add_function(GString *out, const char *term, const char *help);

static void add_subcommands(GString *out, add_function *add)
{
    for (const struct subcommand *subcommand = subcommands; subcommand->name; subcommand++)
        add(out, subcommand->synopsis, subcommand->help);
    add(out, "KIND VERB [NAME] [key=value...]", "Run one command of the language.");
    add(out, "--version", "Print the version.");
}

static void add_verbs(GString *out, const struct kind *kind, add_function *add)
{
    g_autoptr(GArray) verbs = table_verbs(kind);
    for (guint i = 0; i < verbs->len; i++) {
        const struct verb *verb = &g_array_index(verbs, struct verb, i);
        g_autofree char *synopsis = command_synopsis(kind, verb);
        add(out, synopsis, verb->help);
    }
}

static char *describe_values(const struct attribute *attribute)
{
    switch (attribute->type) {
    case VALUE_CHOICE: {
        g_autofree char *choices = g_strjoinv(", ", (char **)attribute->choices);
        return g_strdup_printf("One of %s. ", choices);
    }
    case VALUE_SIZE:
        return g_strdup("Bytes. ");
    case VALUE_TIME:
        return g_strdup("Seconds. ");
    case VALUE_PERCENT:
        return g_strdup("0 to 100. ");
    case VALUE_LINES:
        return g_strdup("A line each. ");
    case VALUE_RANGES:
        return g_strdup("An OFFSET LENGTH line each. ");
    default:
        return g_strdup("");
    }
}

static void add_attributes(GString *out, const struct kind *kind, add_function *add)
{
    for (const struct attribute *attribute = kind->attributes; attribute->name; attribute++) {
        g_autofree char *values = describe_values(attribute);
        g_autofree char *help = g_strconcat(
            values, attribute->help, table_is_settable(kind, attribute) ? " Writable." : "", NULL);
        add(out, attribute->name, help);
    }
}

static char *directory_of(const struct kind *kind)
{
    g_autofree char *subject = g_ascii_strup(kind->subject ? kind->subject->key : "", -1);
    return g_build_filename("ctl", kind->directory, subject, "/", NULL);
}

static void overview(GString *out)
{
    g_string_append(out, "Usage: lunbox [-C DIR] COMMAND\n\n");
    add_subcommands(out, add_item);
    g_string_append(out, "\nKinds ('lunbox help KIND' has their verbs and attributes):\n");
    for (const struct kind *const *kind = all_kinds; *kind; kind++)
        g_string_append_printf(out, "  %-7s %s\n", (*kind)->name, (*kind)->help);
    g_string_append_c(out, '\n');
    add_wrapped(out, introduction, 0, 0);
}

static void about_kind(GString *out, const struct kind *kind)
{
    g_autofree char *directory = directory_of(kind);
    g_string_append_printf(out, "%s\n\nCommands:\n", kind->help);
    add_verbs(out, kind, add_item);
    g_string_append_printf(out, "\nAttributes, in %s:\n", directory);
    add_attributes(out, kind, add_item);
}

static void profiles(GString *out)
{
    for (const struct builtin_profile *profile = builtin_profiles; profile->name; profile++)
        g_string_append_printf(out, "%s# Profile %s\n%s", out->len ? "\n" : "", profile->name,
                               profile->text);
}

static void reference(GString *out)
{
    g_string_append(out, "# Reference\n\nThis page is the output of `lunbox help reference`. "
                         "[Control](control.md) explains the syntax.\n\n## Command line\n\n");
    g_string_append_printf(out, "%s\n\n| `lunbox` | Meaning |\n| --- | --- |\n", introduction);
    add_subcommands(out, add_table_row);
    for (const struct kind *const *kind = all_kinds; *kind; kind++) {
        g_autofree char *directory = directory_of(*kind);
        g_string_append_printf(out, "\n## %s\n\n%s\n\n| Command | Meaning |\n| --- | --- |\n",
                               (*kind)->name, (*kind)->help);
        add_verbs(out, *kind, add_table_row);
        g_string_append_printf(out, "\n| In `%s` | Meaning |\n| --- | --- |\n", directory);
        add_attributes(out, *kind, add_table_row);
    }
    g_autoptr(GString) builtin = g_string_new(NULL);
    profiles(builtin);
    g_string_append_printf(out, "\n## Built-in profiles\n\n```\n%s```\n", builtin->str);
}

static bool about(GString *out, const char *topic, GError **error)
{
    static const char *const pages[] = {"profiles", "reference", NULL};
    for (const struct subcommand *subcommand = subcommands; subcommand->name; subcommand++) {
        if (word_is(topic, subcommand->name)) {
            g_string_append(out, "Usage: lunbox\n");
            add_item(out, subcommand->synopsis, subcommand->help);
            return true;
        }
    }
    if (word_is(topic, "profiles") || word_is(topic, "reference")) {
        (word_is(topic, "profiles") ? profiles : reference)(out);
        return true;
    }
    const struct kind *kind = table_kind(topic, pages, error);
    if (kind)
        about_kind(out, kind);
    return kind != NULL;
}

int cli_help(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(GString) out = g_string_new(NULL);
    if (!invocation->words[1])
        overview(out);
    else if (!about(out, invocation->words[1], &error))
        return cli_fail(EXIT_USAGE, error);
    return cli_print(out->str);
}
