/* A throwaway array around one command. */
#include "mgmt/attach/attach.h"
#include "mgmt/cli/cli.h"
#include "mgmt/client/child.h"
#include "mgmt/client/throwaway.h"
#include "mgmt/common/attachments.h"
#include "mgmt/common/mounts.h"
#include "mgmt/daemon/daemon.h"

#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

/* A terminal signals the command by itself; a signal that was sent to us alone is passed on. */
static int wait_for_command(pid_t child, const sigset_t *watched)
{
    for (;;) {
        int status;
        for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG)) > 0;) {
            if (ended == child)
                return child_exit_status(status);
        }
        siginfo_t signal;
        if (sigwaitinfo(watched, &signal) > 0 && signal.si_signo != SIGCHLD &&
            signal.si_code != SI_KERNEL)
            (void)kill(child, signal.si_signo);
    }
}

static int run_around(const struct daemon_options *options, char **command, bool keep)
{
    const struct signals signals = signals_block();
    bool is_child;
    int status = daemon_spawn(options, &is_child);
    if (is_child)
        return status;
    const bool has_started = status == EXIT_DONE;
    if (has_started) {
        pid_t child = 0;
        g_auto(GStrv) environment = child_environment(options->directory);
        const struct launch launch = {command, environment, .has_input = true};
        const int failure = child_start(&launch, &signals, &child);
        if (failure == 0) {
            status = wait_for_command(child, &signals.watched);
        } else {
            print_message("cannot run %s: %s", command[0], g_strerror(failure));
            status = failure == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_EXECUTE;
        }
    }
    g_autoptr(GError) error = NULL;
    g_auto(owned_array) array = {0};
    const pid_t undoing = owned_array_find(&array, g_strdup(options->directory), NULL)
                              ? attachments_begin_undoing(&array)
                              : 0;
    g_autoptr(GPtrArray) left = attachments_find(array.directory, array.mount_point, NULL);
    const bool kept = keep && has_started && status != EXIT_DONE;
    if (!(kept ? throwaway_stop : throwaway_remove)(options->directory, &error))
        print_message("%s", error->message);
    if (kept)
        print_message(
            "the array is kept in %s; 'lunbox up' starts it, and 'lunbox destroy' deletes it",
            options->directory);
    attachments_finish_undoing(undoing);
    for (guint i = 0; undoing == 0 && i < left->len; i++) {
        g_autofree char *text = attachment_describe(left->pdata[i]);
        print_message("this is left behind, for root to clear with umount and losetup -d: %s",
                      text);
    }
    return status == EXIT_DONE && error ? EXIT_REFUSED : status;
}

int cli_run(struct invocation *invocation)
{
    g_autofree char *profile_name = NULL;
    g_autofree char *engine = NULL;
    gboolean allow_other = FALSE;
    gboolean keep = FALSE;
    const GOptionEntry entries[] = {
        {.long_name = "profile", .arg = G_OPTION_ARG_FILENAME, .arg_data = &profile_name},
        {.long_name = "engine", .arg = G_OPTION_ARG_FILENAME, .arg_data = &engine},
        {.long_name = "allow-other", .arg_data = &allow_other},
        {.long_name = "keep", .arg_data = &keep},
        {0},
    };
    g_autoptr(GError) error = NULL;
    struct daemon_options options = {
        .mount_ops = invocation->mount_ops, .skip_sync = true, .throwaway = true};
    if (!invocation->command || !invocation->command[0]) {
        print_message("run needs a command after --, as in: lunbox run -- sh");
        return EXIT_USAGE;
    }
    if (!cli_options(invocation, entries, 0, &error) ||
        !daemon_parse_engine(engine, &options.engine, &error))
        return cli_fail(EXIT_USAGE, error);

    g_autoptr(profile_ptr) profile = cli_profile(profile_name);
    if (!profile)
        return EXIT_REFUSED;
    g_autofree char *made = g_dir_make_tmp("lunbox-XXXXXX", &error);
    if (!made)
        return cli_fail(EXIT_REFUSED, error);
    g_autofree char *directory = path_resolve(made);
    options.directory = directory;
    options.profile = profile;
    options.allow_other = allow_other;
    return run_around(&options, invocation->command, keep);
}
