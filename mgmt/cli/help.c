#include "mgmt/cli/help.h"

#include "mgmt/cli/cli.h"
#include "mgmt/commands/command.h"
#include "mgmt/commands/profile.h"
#include "mgmt/common/words.h"

#include <string.h>

#define LINE_WIDTH 80
#define HELP_INDENT 6

const char help_introduction[] =
    "The array is DIR, -C DIR, $LUNBOX_DIR or the current directory, in that order. The exit "
    "status is 0 when done, 1 when refused, failed or timed out, and 2 for bad usage.";

const char *const help_pages[] = {"profiles", "reference", "lunbox.1", "lunbox.7", NULL};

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

void help_subcommands(GString *out, term_function *add)
{
    for (const struct subcommand *subcommand = subcommands; subcommand->name; subcommand++)
        add(out, subcommand->synopsis, subcommand->help);
    add(out, "KIND VERB [NAME] [key=value...]", "Run one command of the language.");
    add(out, "--version", "Print the version.");
}

void help_verbs(GString *out, const struct kind *kind, term_function *add)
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
    case VALUE_RECORDS:
        return g_strdup("A line of key=value words each. ");
    case VALUE_RANGES:
        return g_strdup("An OFFSET LENGTH line each. ");
    default:
        return g_strdup("");
    }
}

void help_attributes(GString *out, const struct kind *kind, term_function *add)
{
    for (const struct attribute *attribute = kind->attributes; attribute->name; attribute++) {
        g_autofree char *values = describe_values(attribute);
        g_autofree char *help = g_strconcat(
            values, attribute->help, table_is_settable(kind, attribute) ? " Writable." : "", NULL);
        add(out, attribute->name, help);
    }
}

char *help_directory(const struct kind *kind)
{
    g_autofree char *subject = g_ascii_strup(kind->subject ? kind->subject->key : "", -1);
    return g_build_filename("ctl", kind->directory, subject, "/", NULL);
}

static void overview(GString *out)
{
    g_string_append(out, "Usage: lunbox [-C DIR] COMMAND\n\n");
    help_subcommands(out, add_item);
    g_string_append(out, "\nKinds ('lunbox help KIND' has their verbs and attributes):\n");
    for (const struct kind *const *kind = all_kinds; *kind; kind++)
        g_string_append_printf(out, "  %-17s %s\n", (*kind)->name, (*kind)->help);
    g_string_append_c(out, '\n');
    add_wrapped(out, help_introduction, 0, 0);
}

static void about_kind(GString *out, const struct kind *kind)
{
    g_autofree char *directory = help_directory(kind);
    g_string_append_printf(out, "%s\n\nCommands:\n", kind->help);
    help_verbs(out, kind, add_item);
    g_string_append_printf(out, "\nAttributes, in %s:\n", directory);
    help_attributes(out, kind, add_item);
}

void help_profiles(GString *out)
{
    for (const struct builtin_profile *profile = builtin_profiles; profile->name; profile++)
        g_string_append_printf(out, "%s# Profile %s\n%s", out->len ? "\n" : "", profile->name,
                               profile->text);
}

static bool about_verb(GString *out, const struct kind *kind, const char *word, GError **error)
{
    struct call call = {.kind = kind};
    if (!command_find_verb(&call, word, error))
        return false;
    g_autofree char *synopsis = command_synopsis(kind, &call.verb);
    g_string_append(out, "Usage: lunbox\n");
    add_item(out, synopsis, call.verb.help);
    return true;
}

static bool about(GString *out, const char *topic, const char *verb, GError **error)
{
    static void (*const writers[])(GString *) = {help_profiles, manual_reference, manual_program,
                                                 manual_language};
    for (const struct subcommand *subcommand = subcommands; subcommand->name; subcommand++) {
        if (word_is(topic, subcommand->name)) {
            g_string_append(out, "Usage: lunbox\n");
            add_item(out, subcommand->synopsis, subcommand->help);
            return true;
        }
    }
    for (size_t i = 0; help_pages[i]; i++) {
        if (word_is(topic, help_pages[i])) {
            writers[i](out);
            return true;
        }
    }
    const struct kind *kind = table_kind(topic, help_pages, error);
    if (kind && verb)
        return about_verb(out, kind, verb, error);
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
    else if (!about(out, invocation->words[1], invocation->words[2], &error))
        return cli_fail(EXIT_USAGE, error);
    return cli_print(out->str);
}
