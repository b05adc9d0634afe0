/* Printing the array's status, in colour where that is wanted. */
#include "base/thread.h"
#include "mgmt/cli/cli.h"
#include "mgmt/client/client.h"

#include <string.h>
#include <unistd.h>

/* What a Nagios check exits with. */
enum verdict {
    CHECK_OK,
    CHECK_WARNING,
    CHECK_CRITICAL,
    CHECK_UNKNOWN,
};

#define CHECK_PATIENCE_SECONDS 8

static char *paint(char *taken, const char *pattern, const char *replacement)
{
    g_autofree char *text = taken;
    g_autoptr(GRegex) regex = g_regex_new(pattern, G_REGEX_MULTILINE | G_REGEX_RAW, 0, NULL);
    char *painted = g_regex_replace(regex, text, -1, 0, replacement, 0, NULL);
    return painted ? painted : g_steal_pointer(&text);
}

/* A state stands in a column of its own, and so after two spaces. */
static char *colour(char *text)
{
    text = paint(text, "(?<=  )(ok|optimal|online)(?=  |$)", COLOUR_GREEN "\\0" COLOUR_END);
    text = paint(text, "(?<=  )(degraded|rebuilding)(?=  |$)|^alert(?=   )",
                 COLOUR_YELLOW "\\0" COLOUR_END);
    return paint(text, "(?<=  )(faulted|offline)(?=  |$)", COLOUR_RED "\\0" COLOUR_END);
}

/* A bar would start the performance data. */
static enum verdict conclude(enum verdict verdict, const char *what)
{
    static const char *const names[] = {"OK", "WARNING", "CRITICAL", "UNKNOWN"};
    g_autofree char *printable = text_printable(what);
    g_autofree char *line =
        g_strdup_printf("LUNBOX %s - %s\n", names[verdict], g_strdelimit(printable, "|", '/'));
    return cli_print(line) == EXIT_DONE ? verdict : CHECK_UNKNOWN;
}

/* A suspended daemon answers nothing, and no signal that can be caught ends the wait for it. */
static gpointer give_up_in_time(gpointer unused)
{
    (void)unused;
    g_usleep((gulong)CHECK_PATIENCE_SECONDS * G_USEC_PER_SEC);
    _exit((int)conclude(CHECK_UNKNOWN, "the array does not answer"));
}

static enum verdict check(const char *directory)
{
    static struct thread watchdog;
    g_autoptr(GError) error = NULL;
    g_autofree char *problems = thread_start(&watchdog, give_up_in_time, NULL, &error)
                                    ? client_read_file(directory, "array/problems", &error)
                                    : NULL;
    if (!problems)
        return conclude(CHECK_UNKNOWN, error->message);
    g_auto(GStrv) lines = g_strsplit(g_strchomp(problems), "\n", -1);
    if (!lines[0])
        return conclude(CHECK_OK, "no alerts");
    const char *message = strstr(lines[0], MESSAGE_WORD);
    if (!message)
        return conclude(CHECK_UNKNOWN, "the array's answer makes no sense");
    g_autoptr(GString) worst = g_string_new(message + strlen(MESSAGE_WORD));
    if (lines[1])
        g_string_append_printf(worst, " (and %u more)", g_strv_length(lines) - 1);
    if (g_str_has_prefix(lines[0], "severity=faulted "))
        return conclude(CHECK_CRITICAL, worst->str);
    return conclude(g_str_has_prefix(lines[0], "severity=degraded ") ? CHECK_WARNING : CHECK_OK,
                    worst->str);
}

int cli_status(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    gboolean json = FALSE;
    gboolean all = FALSE;
    gboolean checks = FALSE;
    const GOptionEntry options[] = {{.long_name = "json", .arg_data = &json},
                                    {.long_name = "all", .arg_data = &all},
                                    {.long_name = "check", .arg_data = &checks},
                                    {0}};
    /* The usual status for a mistake would pass for a faulted array. */
    if (!cli_options(invocation, options, 1, &error))
        return checks ? (int)conclude(CHECK_UNKNOWN, error->message) : cli_fail(EXIT_USAGE, error);
    g_autofree char *directory = cli_directory(invocation, invocation->words[1]);
    if (checks)
        return (int)(json ? conclude(CHECK_UNKNOWN, "give --check or --json, not both")
                          : check(directory));
    const char *file = all || !isatty(STDOUT_FILENO) ? "status.all" : "status";
    g_autofree char *text = client_read_file(directory, json ? "status.json" : file, &error);
    if (text && !json && cli_uses_colour())
        text = colour(text);
    return text ? cli_print(text) : cli_fail(EXIT_REFUSED, error);
}
