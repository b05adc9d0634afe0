/* A throwaway array around one command. */
#include "mgmt/cli/daemon.h"
#include "mgmt/cli/directory.h"
#include "mgmt/mounts.h"

#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define STOP_PATIENCE_US (INT64_C(10) * G_USEC_PER_SEC)

/* As a shell reports them. */
enum {
    EXIT_CANNOT_EXECUTE = 126,
    EXIT_NOT_FOUND = 127,
    EXIT_SIGNAL_BASE = 128,
};

static int start_command(char **command, const char *directory, const sigset_t *mask, pid_t *child)
{
    g_autofree char *mount_point = directory_mount_point(directory);
    g_auto(GStrv) environment = g_get_environ();
    environment = g_environ_setenv(environment, "LUNBOX_DIR", directory, TRUE);
    environment = g_environ_setenv(environment, "LUNBOX_MNT", mount_point, TRUE);

    posix_spawnattr_t attributes;
    int failure = posix_spawnattr_init(&attributes);
    if (failure != 0)
        return failure;
    posix_spawnattr_setsigmask(&attributes, mask);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK);
    failure = posix_spawnp(child, command[0], NULL, &attributes, command, environment);
    posix_spawnattr_destroy(&attributes);
    return failure;
}

/* A terminal signals the command by itself; a signal that was sent to us alone is passed on. */
static int wait_for_command(pid_t child, const sigset_t *watched)
{
    for (;;) {
        int status;
        for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG)) > 0;) {
            if (ended == child)
                return WIFSIGNALED(status) ? EXIT_SIGNAL_BASE + WTERMSIG(status)
                                           : WEXITSTATUS(status);
        }
        siginfo_t signal;
        if (sigwaitinfo(watched, &signal) > 0 && signal.si_signo != SIGCHLD &&
            signal.si_code != SI_KERNEL)
            (void)kill(child, signal.si_signo);
    }
}

/* The command may have stopped, killed or restarted the daemon. */
static bool clean_up(const char *directory, GError **error)
{
    static const int signals[] = {SIGTERM, SIGKILL};
    g_autofree char *mount_point = directory_mount_point(directory);
    const pid_t pid = directory_pid(directory);
    for (size_t i = 0; i < G_N_ELEMENTS(signals) && pid != 0 && directory_is_locked(directory);
         i++) {
        if (kill(pid, signals[i]) == 0 && kill(pid, SIGCONT) == 0 &&
            directory_wait_unlocked(directory, STOP_PATIENCE_US))
            (void)waitpid(pid, NULL, 0);
    }
    return mount_clear_stale(mount_point, error) && directory_empty_out(directory, error) &&
           (rmdir(directory) == 0 || errno == ENOENT ||
            FAIL_HOST(error, -errno, "cannot remove %s", directory));
}

static int run_around(const struct daemon_options *options, char **command)
{
    static const int signals[] = {SIGCHLD, SIGTERM, SIGINT, SIGHUP, SIGQUIT};
    sigset_t watched;
    sigset_t former;
    sigemptyset(&watched);
    for (size_t i = 0; i < G_N_ELEMENTS(signals); i++)
        sigaddset(&watched, signals[i]);
    (void)signal(SIGCHLD, SIG_DFL);
    pthread_sigmask(SIG_BLOCK, &watched, &former);

    bool is_child;
    int status = daemon_spawn(options, &is_child);
    if (is_child)
        return status;
    if (status == EXIT_DONE) {
        pid_t child = 0;
        const int failure = start_command(command, options->directory, &former, &child);
        if (failure == 0) {
            status = wait_for_command(child, &watched);
        } else {
            cli_say("cannot run %s: %s", command[0], g_strerror(failure));
            status = failure == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_EXECUTE;
        }
    }
    g_autoptr(GError) error = NULL;
    if (!clean_up(options->directory, &error))
        cli_say("%s", error->message);
    return status == EXIT_DONE && error ? EXIT_REFUSED : status;
}

int cli_run(struct invocation *invocation)
{
    g_autofree char *profile_name = NULL;
    g_autofree char *engine = NULL;
    gboolean allow_other = FALSE;
    const GOptionEntry entries[] = {
        {.long_name = "profile", .arg = G_OPTION_ARG_FILENAME, .arg_data = &profile_name},
        {.long_name = "engine", .arg = G_OPTION_ARG_FILENAME, .arg_data = &engine},
        {.long_name = "allow-other", .arg_data = &allow_other},
        {0},
    };
    g_autoptr(GError) error = NULL;
    struct daemon_options options = {
        .frontend = invocation->frontend, .skip_sync = true, .throwaway = true};
    if (!invocation->command || !invocation->command[0]) {
        cli_say("run needs a command after --, as in: lunbox run -- sh");
        return EXIT_USAGE;
    }
    if (!cli_options(invocation, entries, 0, &error) ||
        !daemon_parse_engine(engine, &options.engine, &error))
        return cli_fail(EXIT_USAGE, error);

    g_autoptr(profile_ptr) profile = profile_load(profile_name ? profile_name : "default", &error);
    g_autofree char *made = profile ? g_dir_make_tmp("lunbox-XXXXXX", &error) : NULL;
    if (!made)
        return cli_fail(EXIT_REFUSED, error);
    g_autofree char *directory = path_resolve(made);
    options.directory = directory;
    options.profile = profile;
    options.allow_other = allow_other;
    return run_around(&options, invocation->command);
}
