#include "mgmt/daemon/daemon.h"

#include "array/alerts.h"
#include "mgmt/commands/value.h"
#include "mgmt/common/attachments.h"
#include "mgmt/common/messages.h"
#include "mgmt/daemon/host_checks.h"
#include "mgmt/daemon/run_dir.h"

#include <fcntl.h>
#include <malloc.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#ifndef PR_SET_IO_FLUSHER
#define PR_SET_IO_FLUSHER 57
#endif

#define NO_PARENT (-1)
#define READY_FD 3

/* More than any request needs at once. */
#define LARGE_BLOCK_BYTES ((int)(4 * MIB))
#define KEPT_HEAP_BYTES ((int)MIB)

bool daemon_parse_engine(const char *name, enum host_choice *engine, GError **error)
{
    static const char *const names[] = {"uring", "threads", NULL};
    static const enum host_choice choices[] = {HOST_URING, HOST_THREADS};
    const struct parameter parameter = {.key = "engine", .type = VALUE_CHOICE, .choices = names};
    struct value value = {0};
    const bool known = !name || value_parse(&parameter, name, &value, error);
    *engine = name && known ? choices[value.number] : HOST_ANY;
    value_clear(&value);
    return known;
}

static void ask_to_stop(void)
{
    (void)kill(getpid(), SIGTERM);
}

/* Before any thread exists, so that all of them inherit it. */
static sigset_t prepare_process(void)
{
    sigset_t stop_signals;
    sigemptyset(&stop_signals);
    sigaddset(&stop_signals, SIGTERM);
    sigaddset(&stop_signals, SIGINT);
    sigaddset(&stop_signals, SIGHUP);
    pthread_sigmask(SIG_SETMASK, &stop_signals, NULL);
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    (void)signal(SIGCHLD, SIG_DFL);

    /*
     * Left to itself, glibc raises these to the size of the largest block that has been freed. Each
     * thread that has once served the status of a large array would then keep that much memory.
     */
    (void)mallopt(M_MMAP_THRESHOLD, LARGE_BLOCK_BYTES);
    (void)mallopt(M_TRIM_THRESHOLD, KEPT_HEAP_BYTES);

    /* Each drive is an open file. */
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        (void)setrlimit(RLIMIT_NOFILE, &files);
    }
    /* Keeps our allocations from waiting for writeback to a loop device that we serve. Root only.
     */
    (void)prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
    return stop_signals;
}

static void say_what_is_amiss(struct array *array)
{
    const struct host *host = array_host(array);
    if (array_upgrade_notice(array))
        print_message("%s", array_upgrade_notice(array));
    if (host->uring_refusal != 0)
        print_message("io_uring is refused here (%s): using the thread engine",
                      g_strerror(host->uring_refusal));
    if (host->lacks_direct_io)
        print_message("O_DIRECT is not supported here: using the host's page cache");
    g_autoptr(GArray) alerts = array_alerts(array);
    for (guint i = 0; i < alerts->len; i++)
        print_message("%s", alert_at(alerts, i)->message);
}

static void redirect(int target, const char *path, int flags)
{
    int fd = open(path, flags | O_CLOEXEC, 0644);
    if (fd < 0)
        fd = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (fd < 0 || dup2(fd, target) < 0)
        print_message("cannot let go of the terminal: %s", g_strerror(errno));
    if (fd >= 0)
        (void)close(fd);
}

/* From here on the daemon holds nothing of its caller's: no pipe, terminal or directory. */
static void detach(const char *directory, int ready_fd)
{
    g_autofree char *log = g_build_filename(directory, LOG_FILE, NULL);
    if (chdir("/") < 0)
        print_message("cannot leave the current directory: %s", g_strerror(errno));
    redirect(STDIN_FILENO, "/dev/null", O_RDONLY);
    redirect(STDOUT_FILENO, "/dev/null", O_WRONLY);
    redirect(STDERR_FILENO, log, O_WRONLY | O_CREAT | O_APPEND);
    if (write(ready_fd, "", 1) < 0)
        print_message("whoever started the array has gone");
    (void)close(ready_fd);
}

static struct array *open_or_create(const struct daemon_options *options,
                                    const struct run_dir *run_dir, struct host *host,
                                    struct control *control, GError **error)
{
    control->array = run_dir->is_new ? array_create(host, error) : array_open(host, error);
    if (control->array && run_dir->is_new && !profile_apply(options->profile, control, error))
        array_abandon(g_steal_pointer(&control->array));
    return control->array;
}

static bool serve(const struct daemon_options *options, struct run_dir *run_dir, struct host *host,
                  int ready_fd, const sigset_t *stop_signals, GError **error)
{
    struct control control = {.mount_point = run_dir->mount_point,
                              .mutex = MUTEX_INITIALIZER(RANK_REPLY)};
    if (!open_or_create(options, run_dir, host, &control, error))
        return false;
    control.stop = ask_to_stop;
    void *running = options->mount_ops->start(&control, options->allow_other, error);
    const bool is_new = run_dir->is_new;
    const bool started = running && run_dir_commit(run_dir, error);
    if (started) {
        if (is_new && !options->throwaway)
            print_message("created a new array in %s", run_dir->directory);
        say_what_is_amiss(control.array);
        if (isatty(STDERR_FILENO) && !options->throwaway)
            print_message("the array is mounted at %s", run_dir->mount_point);
        if (ready_fd != NO_PARENT)
            detach(options->directory, ready_fd);
        int received;
        (void)sigwait(stop_signals, &received);
    }
    array_set_hurried(control.array, true);
    if (started)
        attachments_note_orphans(run_dir->directory, run_dir->mount_point);
    if (running)
        options->mount_ops->stop(running);
    if (run_dir->is_new)
        array_abandon(control.array);
    else
        array_close(control.array);
    g_free(control.last_error);
    return started;
}

static int run_daemon(const struct daemon_options *options, int ready_fd)
{
    const sigset_t stop_signals = prepare_process();
    const pid_t parent = getppid();
    g_autoptr(GError) error = NULL;
    struct run_dir run_dir;
    struct host *host = NULL;
    if (options->throwaway && prctl(PR_SET_PDEATHSIG, SIGTERM) < 0)
        print_message("the array will outlive this command if that is killed: %s",
                      g_strerror(errno));
    if (run_dir_claim(&run_dir, options->directory, options->mount_point, &error) &&
        (host = host_new(options->directory, options->engine, &error))) {
        host->skip_sync = options->skip_sync;
        host->direct_io = options->direct_io;
        serve(options, &run_dir, host, ready_fd, &stop_signals, &error);
        host->engine->free(host);
    }
    run_dir_release(&run_dir, options->throwaway && getppid() != parent);
    if (!error)
        return EXIT_DONE;
    print_message("%s", error->message);
    host_checks_advise(&(struct host_needs){options->directory, options->mount_point,
                                            options->allow_other, options->engine == HOST_URING,
                                            error->code});
    return EXIT_REFUSED;
}

int daemon_run(const struct daemon_options *options)
{
    return run_daemon(options, NO_PARENT);
}

static int become_daemon(const struct daemon_options *options, int ready_fd)
{
    if (setsid() < 0 || dup2(ready_fd, READY_FD) < 0 || fcntl(READY_FD, F_SETFD, FD_CLOEXEC) < 0) {
        print_message("cannot start the daemon: %s", g_strerror(errno));
        return EXIT_REFUSED;
    }
    closefrom(READY_FD + 1);
    return run_daemon(options, READY_FD);
}

int daemon_spawn(const struct daemon_options *options, bool *is_child)
{
    int ready[2];
    pid_t child = -1;
    *is_child = false;
    if (pipe2(ready, O_CLOEXEC) < 0 || (child = fork()) < 0) {
        print_message("cannot start the daemon: %s", g_strerror(errno));
        return EXIT_REFUSED;
    }
    if (child == 0) {
        *is_child = true;
        return become_daemon(options, ready[1]);
    }
    (void)close(ready[1]);
    char byte;
    const bool mounted = TEMP_FAILURE_RETRY(read(ready[0], &byte, 1)) == 1;
    (void)close(ready[0]);
    int status = 0;
    if (!mounted && waitpid(child, &status, 0) == child && WIFSIGNALED(status))
        print_message("the daemon died while starting: %s", g_strsignal(WTERMSIG(status)));
    return mounted ? EXIT_DONE : EXIT_REFUSED;
}
