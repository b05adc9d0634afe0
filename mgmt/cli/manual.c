/* The reference page in Markdown, and the man pages. */
#include "mgmt/cli/help.h"

#include "base/alert.h"
#include "mgmt/tree/metrics.h"

static void add_table_row(GString *out, const char *term, const char *help)
{
    g_autoptr(GString) escaped = g_string_new(term);
    g_string_replace(escaped, "|", "\\|", 0);
    g_string_append_printf(out, "| `%s` | %s |\n", escaped->str, help);
}

static void describe_alerts(GString *out, term_function *add)
{
    for (enum alert_type type = 0; type < ALERT_TYPE_COUNT; type++)
        add(out, alert_types[type].id, alert_types[type].help);
}

void manual_reference(GString *out)
{
    g_string_append(out, "# Reference\n\nThis page is the output of `lunbox help reference`. "
                         "[Control](control.md) explains the syntax.\n\n## Command line\n\n");
    g_string_append_printf(out, "%s\n\n| `lunbox` | Meaning |\n| --- | --- |\n", help_introduction);
    help_subcommands(out, add_table_row);
    for (const struct kind *const *kind = all_kinds; *kind; kind++) {
        g_autofree char *directory = help_directory(*kind);
        g_string_append_printf(out, "\n## %s\n\n%s\n\n| Command | Meaning |\n| --- | --- |\n",
                               (*kind)->name, (*kind)->help);
        help_verbs(out, *kind, add_table_row);
        g_string_append_printf(out, "\n| In `%s` | Meaning |\n| --- | --- |\n", directory);
        help_attributes(out, *kind, add_table_row);
    }
    g_string_append(out, "\n## Alerts\n\n| Identifier | Meaning |\n| --- | --- |\n");
    describe_alerts(out, add_table_row);
    g_string_append(out, "\n## Metrics\n\n| In `ctl/metrics` | Meaning |\n| --- | --- |\n");
    metrics_describe(out, add_table_row);
    g_autoptr(GString) builtin = g_string_new(NULL);
    help_profiles(builtin);
    g_string_append_printf(out, "\n## Built-in profiles\n\n```\n%s```\n", builtin->str);
}

/* One line of text. A long list of choices may be broken after any bar. */
static void add_roff(GString *out, const char *text)
{
    g_autoptr(GString) escaped = g_string_new(text);
    g_string_replace(escaped, "\\", "\\e", 0);
    g_string_replace(escaped, "-", "\\-", 0);
    g_string_replace(escaped, "'", "\\(aq", 0);
    g_string_replace(escaped, "|", "|\\:", 0);
    g_string_append_printf(out, "\\&%s\n", escaped->str);
}

static void add_paragraph(GString *out, const char *term, const char *help)
{
    g_string_append(out, ".TP\n.B\n");
    add_roff(out, term);
    add_roff(out, help);
}

static void add_title(GString *out, int section, const char *summary)
{
    g_string_append_printf(out,
                           ".TH LUNBOX %d \"\" \"lunbox " LUNBOX_VERSION "\"\n.nh\n.ad l\n"
                           ".SH NAME\nlunbox \\- %s\n",
                           section, summary);
}

void manual_program(GString *out)
{
    add_title(out, 1, "a storage array in one process, for testing how storage fails");
    g_string_append(out, ".SH SYNOPSIS\n.B lunbox\n[\\-C DIR] COMMAND\n.SH DESCRIPTION\n");
    add_roff(out, "lunbox runs RAID groups, caches and pools on sparse drive images. It shows its "
                  "LUNs as files in a FUSE mount, beside a control tree through which drives, "
                  "controllers and LUNs can be made to fail.");
    g_string_append(out, ".PP\n");
    add_roff(out, help_introduction);
    g_string_append(out, ".SH COMMANDS\n");
    help_subcommands(out, add_paragraph);
    g_string_append(out, ".SH ENVIRONMENT\n");
    add_paragraph(out, "LUNBOX_DIR", "The array, unless the command line names one.");
    add_paragraph(out, "NO_COLOR", "Unless it is empty, nothing is printed in colour.");
    add_paragraph(out, "TMPDIR", "Where 'lunbox run' makes its array.");
    g_string_append(out, ".SH EXAMPLE\n.nf\n");
    add_roff(out, "lunbox up demo\nmkfs.ext4 -q demo/mnt/luns/lun0\n"
                  "echo fail > demo/mnt/ctl/drives/0_0_5/control\nlunbox status demo\n"
                  "lunbox down demo");
    g_string_append(out, ".fi\n.SH SEE ALSO\n.BR lunbox (7)\n"
                         "has the language. The whole manual is in share/doc/lunbox.\n");
}

void manual_language(GString *out)
{
    add_title(out, 7, "the commands, attributes and metrics of an array");
    g_string_append(out, ".SH DESCRIPTION\n");
    add_roff(out, "A command is given to lunbox(1), written to ctl/control in the mount, or put in "
                  "a profile. Each object has a directory under ctl/, with a file for each "
                  "attribute and a control file that fills in its kind and name. Sizes are like "
                  "4096, 64k or 1.5G, and times like 250ms, 30s or 5m. SLOTS is a comma list of "
                  "slots and ranges, like 0_0_4..0_0_9,1_0_0.");
    for (const struct kind *const *kind = all_kinds; *kind; kind++) {
        g_autofree char *heading = g_ascii_strup((*kind)->name, -1);
        g_autofree char *directory = help_directory(*kind);
        g_string_append_printf(out, ".SH %s\n", heading);
        add_roff(out, (*kind)->help);
        help_verbs(out, *kind, add_paragraph);
        g_string_append_printf(out, ".SS In %s\n", directory);
        help_attributes(out, *kind, add_paragraph);
    }
    g_string_append(out, ".SH ALERTS\n");
    describe_alerts(out, add_paragraph);
    g_string_append(out, ".SH METRICS\n");
    metrics_describe(out, add_paragraph);
    g_string_append(out, ".SH SEE ALSO\n.BR lunbox (1)\n");
}
