#include "mgmt/cli/cli.h"

#include "mgmt/commands/value.h"
#include "mgmt/common/mounts.h"
#include "mgmt/common/words.h"
#include "mgmt/explore/check.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

const struct subcommand subcommands[] = {
    {"up",
     "up [DIR] [--profile NAME|FILE] [--mount PATH] [--foreground] [--allow-other] "
     "[--engine uring|threads] [--no-host-sync] [--direct-io]",
     "Start the array and return when it is mounted. A missing or empty DIR is created from the "
     "profile. --no-host-sync skips every sync of the host's disk: the array then survives kill -9 "
     "but not a power loss. --direct-io keeps the images out of the host's page cache.",
     .run = cli_up},
    {"down", "down [DIR] [--force]",
     "Stop the array, and return when everything is on the drives and the daemon is gone. Unless "
     "forced, it is refused while LUNs are open or have dirty pages that can reach neither their "
     "group nor the vault. --force first undoes the LUNs' mounts and loop devices, as far as it "
     "may.",
     .run = cli_down},
    {"list", "list [--json]",
     "Print this user's running arrays, and the dead mounts that killed ones have left.",
     .run = cli_list},
    {"export", "export [DIR] [--json]",
     "Print a profile that builds the same array, with no data and no faults.", .run = cli_export},
    {"destroy", "destroy DIR [--force]",
     "Stop the array and delete its files. Other files, and images elsewhere, stay. It asks first "
     "on a terminal. --force, which it needs anywhere else, does not ask, and stops the array as "
     "'down --force' does.",
     .run = cli_destroy},
    {"mount", "mount NAME DIR [--mkfs ext4|xfs|btrfs]",
     "Mount the file system of a LUN on DIR, with its root owned by the array's owner. --mkfs "
     "makes "
     "one first if the LUN holds nothing. Root uses a loop device, also on a plain user's array. "
     "Anybody else gets fuse2fs.",
     .run = cli_mount},
    {"unmount", "unmount NAME",
     "Unmount a LUN, and detach the loop device that mount has given it.", .run = cli_unmount},
    {"attach", "attach NAME",
     "Give a LUN a loop device with direct I/O, discard and partitions, and print its path. One "
     "that "
     "it has already is given the LUN's present size. It needs root.",
     .run = cli_attach},
    {"detach", "detach NAME", "Take away the loop device of a LUN that is not mounted.",
     .run = cli_detach},
    {"status", "status [DIR] [--all] [--json] [--check]",
     "Print health, alerts, countdowns and progress. On a terminal that is fitted to the screen, "
     "unless --all is given. --check prints one line, and exits 0 for ok, 1 for degraded, 2 for "
     "faulted and 3 if it cannot tell.",
     .run = cli_status},
    {"iostat", "iostat [INTERVAL [COUNT]] [--json]",
     "Print the rates and latencies of each group and drive: first since the daemon started, and "
     "then for each INTERVAL, COUNT times in all or until interrupted.",
     .run = cli_iostat},
    {"events", "events [DIR] [--follow] [--json]",
     "Print the event log, also of a stopped array; with --json, as an object a line. --follow "
     "goes on until the array "
     "stops.",
     .run = cli_events},
    {"top", "top [DIR]",
     "Show the LUNs' rates and latencies, the drives, the caches and the jobs, live. q quits.",
     .run = cli_top},
    {"ui", "ui [DIR] [--port N]",
     "Serve a page that shows the array and can fail its parts, on the loopback address, until "
     "interrupted. Prints its URL, which holds a secret.",
     .run = cli_ui},
    {"wait", "wait KIND [NAME] key=value... [timeout=60s]  or  wait idle [timeout=60s]",
     "Block until attributes have those values, or until no work is left and no page is dirty. "
     "key!=value, and for numbers key>=value and key<=value, work too; quote those from the shell. "
     "timeout=0 only checks.",
     .run = cli_wait},
    {"run",
     "run [--profile NAME|FILE] [--engine uring|threads] [--allow-other] [--keep] -- COMMAND...",
     "Run COMMAND with a throwaway array, and LUNBOX_DIR and LUNBOX_MNT set. Passes on its exit "
     "status, and cleans up. With --keep, the array of a COMMAND that fails is only stopped.",
     cli_run, .takes_command = true},
    {"crashtest",
     "crashtest [--from DIR] [--setup COMMAND] --check COMMAND [--model MODEL] [--seed S] "
     "[--jobs N] [--budget N] [--shard I/N] [--timeout TIME] [--inject LIST] [--recovery] "
     "[--on ext4|xfs|btrfs] [--save DIR] [--json FILE] [--junit FILE] [--html FILE] "
     "-- WORKLOAD...",
     "Run WORKLOAD in a test directory, and the check on the states in which a power cut could "
     "have left that. LUNBOX_ACKED names a file of what WORKLOAD had printed by then. Reports each "
     "cause of a failure, with its source lines and the sync that is missing; --html draws them on "
     "a timeline. Exits 1 if there are "
     "findings, and 2 if the test could not be made. It needs no array and no root.",
     cli_crashtest, .takes_command = true},
    {"explore",
     "explore NAME [--subsets N] [--tears N] [--seed S] [--only POINT] [--jobs N] [--timeout TIME] "
     "[--json FILE] [--junit FILE] -- COMMAND...",
     "Run COMMAND on each state in which a power cut could have left a recorded LUN or fs: at "
     "every flush, sync and mark, with N subsets (8) of what was in flight and as many torn "
     "writes. "
     "LUNBOX_LUN is a scratch LUN in that state, or LUNBOX_FS a directory, and LUNBOX_MARK is the "
     "last mark. Exits 1 if COMMAND failed on any, and 2 if the record has no writes.",
     cli_explore, .takes_command = true},
    {"chaos", "chaos [--seed S] [--duration TIME] [--steps N]",
     "Pull, fail, corrupt and slow drives and fail controllers, never more than the array can "
     "mask, for a minute unless told. Leaves it healthy, and prints a script that does the same "
     "again.",
     .run = cli_chaos},
    {"doctor", "doctor [DIR]",
     "Check that this host can run an array in DIR, and give the fix for what it lacks. Exits 1 if "
     "none would start.",
     .run = cli_doctor},
    {"complete", "complete -- WORD...",
     "Print what the last WORD could be, for a shell's completion.", cli_complete,
     .takes_command = true},
    {"help", "help [KIND [VERB]|COMMAND|profiles|reference|lunbox.1|lunbox.7]",
     "Print help. The last two are the man pages.", .run = cli_help},
    {0},
};

int cli_fail(enum exit_status status, const GError *error)
{
    print_message("%s", error->message);
    return (int)status;
}

int cli_print(const char *text)
{
    if (fputs(text, stdout) != EOF && fflush(stdout) != EOF)
        return EXIT_DONE;
    print_message("cannot write to standard output: %s", g_strerror(errno));
    return EXIT_REFUSED;
}

bool cli_uses_colour(void)
{
    const char *refusal = g_getenv("NO_COLOR");
    return isatty(STDOUT_FILENO) && !(refusal && *refusal) &&
           g_strcmp0(g_getenv("TERM"), "dumb") != 0;
}

#if !HAS_TOP
int cli_top(struct invocation *invocation)
{
    (void)invocation;
    print_message("this lunbox was built without ncurses; use 'watch lunbox status'");
    return EXIT_REFUSED;
}
#endif

#if !HAS_UI
int cli_ui(struct invocation *invocation)
{
    (void)invocation;
    print_message("this lunbox was built without libevent; use 'lunbox status'");
    return EXIT_REFUSED;
}
#endif

static bool unknown_option(const char *word, const GOptionEntry *options, GError **error)
{
    g_autoptr(GPtrArray) known = g_ptr_array_new_with_free_func(g_free);
    for (; options->long_name; options++)
        g_ptr_array_add(known, g_strconcat("--", options->long_name, NULL));
    return word_unknown("option", word, known, error);
}

bool cli_options(struct invocation *invocation, const GOptionEntry *options, guint most_arguments,
                 GError **error)
{
    g_autoptr(GOptionContext) context = g_option_context_new(NULL);
    g_option_context_set_help_enabled(context, FALSE);
    g_option_context_set_ignore_unknown_options(context, TRUE);
    g_option_context_add_main_entries(context, options, NULL);
    if (!g_option_context_parse_strv(context, &invocation->words, error))
        return false;
    for (guint i = 1; invocation->words[i]; i++) {
        if (invocation->words[i][0] == '-')
            return unknown_option(invocation->words[i], options, error);
    }
    if (g_strv_length(invocation->words) <= 1 + most_arguments)
        return true;
    return FAIL(error, EINVAL, "'%s' is not expected; see 'lunbox help %s'",
                invocation->words[1 + most_arguments], invocation->words[0]);
}

bool cli_number(const char *option, const char *text, enum value_type type, struct range allowed,
                uint64_t *number, GError **error)
{
    if (!text)
        return true;
    struct value value = {0};
    const bool valid =
        value_parse(&(struct parameter){.key = option, .type = type}, text, &value, error);
    *number = value.number;
    value_clear(&value);
    return valid && ((allowed.start <= *number && *number < allowed.end) ||
                     FAIL(error, ERANGE, "%s has to be from %" PRIu64 " to %" PRIu64, option,
                          allowed.start, allowed.end - 1));
}

bool cli_choice(const char *option, const char *text, const char *const *choices, uint64_t *index,
                GError **error)
{
    const struct parameter parameter = {.key = option, .type = VALUE_CHOICE, .choices = choices};
    struct value value = {0};
    const bool is_valid = !text || value_parse(&parameter, text, &value, error);
    *index = text ? value.number : *index;
    value_clear(&value);
    return is_valid;
}

bool cli_check_options(const char *jobs, const char *timeout, struct check *check, GError **error)
{
    uint64_t count = check->jobs;
    const bool valid =
        cli_number("--jobs", jobs, VALUE_COUNT, (struct range){1, MAX_JOBS + 1}, &count, error) &&
        cli_number("--timeout", timeout, VALUE_TIME, EVERYTHING, &check->timeout_ms, error);
    check->jobs = (uint32_t)count;
    return valid;
}

char *cli_directory(const struct invocation *invocation, const char *argument)
{
    const char *const choices[] = {argument, invocation->directory, g_getenv("LUNBOX_DIR")};
    for (size_t i = 0; i < G_N_ELEMENTS(choices); i++) {
        if (choices[i] && *choices[i])
            return path_resolve(choices[i]);
    }
    return path_resolve(".");
}

static bool split_arguments(char **argv, struct invocation *invocation, GError **error)
{
    g_autoptr(GStrvBuilder) words = g_strv_builder_new();
    bool wants_help = false;
    for (; *argv && !invocation->command; argv++) {
        if (g_str_equal(*argv, "--"))
            invocation->command = argv + 1;
        else if (g_str_equal(*argv, "--help") || g_str_equal(*argv, "-h"))
            wants_help = true;
        else if (g_str_equal(*argv, "-C") && (!argv[1] || !*argv[1]))
            return FAIL(error, EINVAL, "-C needs a directory");
        else if (g_str_has_prefix(*argv, "-C"))
            invocation->directory = (*argv)[2] ? *argv + 2 : *++argv;
        else if (**argv == '\0')
            return FAIL(error, EINVAL, "an argument is empty; is a variable unset?");
        else
            g_strv_builder_add(words, *argv);
    }
    g_auto(GStrv) given = g_strv_builder_end(words);
    char *help[] = {(char *)"help", given[0], given[0] ? given[1] : NULL, NULL};
    invocation->words = g_strdupv(wants_help ? help : given);
    invocation->command = wants_help ? NULL : invocation->command;
    return true;
}

static int dispatch(struct invocation *invocation)
{
    const char *first = invocation->words[0];
    if (!first) {
        print_message("no command; see 'lunbox help'");
        return EXIT_USAGE;
    }
    if (g_str_equal(first, "--version"))
        return cli_print("lunbox " LUNBOX_VERSION "\n");
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    const struct subcommand *found = subcommands;
    for (; found->name && !word_is(first, found->name); found++)
        g_ptr_array_add(names, (gpointer)found->name);
    if (invocation->command && !found->takes_command) {
        print_message("only run, crashtest and explore take a command after --");
        return EXIT_USAGE;
    }
    if (found->name)
        return found->run(invocation);
    g_ptr_array_add(names, NULL);
    g_autoptr(GError) error = NULL;
    if (!table_kind(first, (const char *const *)names->pdata, &error))
        return cli_fail(EXIT_USAGE, error);
    return cli_send(invocation);
}

/* If one were closed, an image could get its number and then receive a message. */
static bool occupy_standard_descriptors(void)
{
    int fd;
    while ((fd = open("/dev/null", O_RDWR)) >= 0 && fd <= STDERR_FILENO) {
    }
    return fd >= 0 && close(fd) == 0;
}

int cli_main(int argc, char **argv, const struct mount_ops *mount_ops)
{
    g_autoptr(GError) error = NULL;
    struct invocation invocation = {.mount_ops = mount_ops};
    if (!occupy_standard_descriptors()) {
        print_message("cannot open /dev/null: %s", g_strerror(errno));
        return EXIT_REFUSED;
    }
    if (!split_arguments(argc > 0 ? argv + 1 : argv, &invocation, &error))
        return cli_fail(EXIT_USAGE, error);
    const int status = dispatch(&invocation);
    g_strfreev(invocation.words);
    return status;
}
