#include "array/common/notifier.h"

#include "base/lock.h"
#include "base/workers.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdatomic.h>
#include <sys/wait.h>
#include <unistd.h>

#define MOST_WAITING 1024U

/* Time is counted in polls, so that a suspend of the process counts as one. */
#define POLL_US 5000
#define RUN_LIMIT_POLLS (30 * G_USEC_PER_SEC / POLL_US)
#define STOP_PATIENCE_US (INT64_C(2) * G_USEC_PER_SEC)

struct notifier {
    struct events *events;
    const struct host *host;
    struct workers *worker;
    const char *_Atomic program;
    atomic_uint severities;
    atomic_uint waiting;
    atomic_uint dropped;
    _Atomic int64_t deadline_us;
};

struct notice {
    struct work work;
    struct notifier *notifier;
    GStrv arguments;
    enum severity severity;
    const char *alert;
};

/*
 * The daemon blocks and ignores signals that a program expects to work. g_spawn_async() can undo
 * that only after a fork, which would write-protect the whole cache for every alert.
 */
static int prepare(posix_spawnattr_t *attributes, posix_spawn_file_actions_t *files)
{
    sigset_t none;
    sigset_t all;
    sigemptyset(&none);
    sigfillset(&all);
    int failure = posix_spawnattr_setflags(
        attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETPGROUP);
    if (failure == 0)
        failure = posix_spawnattr_setsigmask(attributes, &none);
    if (failure == 0)
        failure = posix_spawnattr_setsigdefault(attributes, &all);
    if (failure == 0)
        failure = posix_spawn_file_actions_addopen(files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    return failure != 0 ? failure
                        : posix_spawn_file_actions_addclosefrom_np(files, STDERR_FILENO + 1);
}

static int spawn(const struct notice *notice, pid_t *child)
{
    g_auto(GStrv) environment =
        g_environ_setenv(g_get_environ(), "LUNBOX_DIR", notice->notifier->host->directory, TRUE);
    environment =
        g_environ_setenv(environment, "LUNBOX_EVENT", severity_names[notice->severity], TRUE);
    environment = g_environ_setenv(environment, "LUNBOX_ALERT", notice->alert, TRUE);
    posix_spawnattr_t attributes;
    posix_spawn_file_actions_t files;
    int failure = posix_spawnattr_init(&attributes);
    if (failure != 0)
        return failure;
    if ((failure = posix_spawn_file_actions_init(&files)) == 0) {
        if ((failure = prepare(&attributes, &files)) == 0)
            failure = posix_spawn(child, notice->arguments[0], &files, &attributes,
                                  notice->arguments, environment);
        (void)posix_spawn_file_actions_destroy(&files);
    }
    (void)posix_spawnattr_destroy(&attributes);
    return failure;
}

static bool is_too_late(const struct notifier *notifier)
{
    return g_get_monotonic_time() > notifier->deadline_us;
}

/* NULL if all went well. */
static char *run_program(const struct notice *notice)
{
    pid_t child = 0;
    int status = 0;
    const int failure = spawn(notice, &child);
    if (failure != 0)
        return g_strdup_printf("cannot be run: %s", g_strerror(failure));
    pid_t ended;
    for (uint32_t polls = 0; (ended = waitpid(child, &status, WNOHANG)) == 0; polls++) {
        if (polls == RUN_LIMIT_POLLS || is_too_late(notice->notifier)) {
            (void)kill(-child, SIGKILL);
            (void)TEMP_FAILURE_RETRY(waitpid(child, &status, 0));
            return g_strdup("took too long, and was killed");
        }
        g_usleep(POLL_US);
    }
    if (ended < 0)
        return g_strdup_printf("cannot be waited for: %s", g_strerror(errno));
    if (WIFSIGNALED(status))
        return g_strdup_printf("died: %s", g_strsignal(WTERMSIG(status)));
    return WEXITSTATUS(status) == 0 ? NULL
                                    : g_strdup_printf("ended with status %d", WEXITSTATUS(status));
}

/* Its own troubles are no alerts, or there would be no end to them. */
static void deliver(struct work *work)
{
    g_autofree struct notice *notice = (struct notice *)work;
    struct notifier *notifier = notice->notifier;
    g_autofree char *trouble = is_too_late(notifier) ? NULL : run_program(notice);
    const unsigned dropped = atomic_exchange(&notifier->dropped, 0);
    if (trouble)
        events_add(notifier->events, EVENT_INFO, "array", NULL, "notify: %s %s",
                   notice->arguments[0], trouble);
    if (dropped > 0)
        events_add(notifier->events, EVENT_INFO, "array", NULL,
                   "notify: %u alerts were passed over, as too many were waiting", dropped);
    g_strfreev(notice->arguments);
    notifier->waiting--;
}

static void on_alert(void *context, const struct event *event)
{
    struct notifier *notifier = context;
    const char *words[] = {notifier->program, event->kind, event->name, event->message, NULL};
    if (!words[0] || !has_bit(notifier->severities, event->severity))
        return;
    if (notifier->waiting >= MOST_WAITING) {
        notifier->dropped++;
        return;
    }
    struct notice *notice = g_new(struct notice, 1);
    *notice = (struct notice){{.run = deliver},
                              notifier,
                              g_strdupv((char **)words),
                              event->severity,
                              event->alert ? event->alert : ""};
    notifier->waiting++;
    workers_push(notifier->worker, &notice->work);
}

struct notifier *notifier_new(struct events *events, const struct host *host)
{
    struct notifier *notifier = g_new0(struct notifier, 1);
    notifier->events = events;
    notifier->host = host;
    notifier->worker = workers_new(1, FOR_BACKGROUND);
    notifier->deadline_us = INT64_MAX;
    events_listen(events, on_alert, notifier);
    return notifier;
}

void notifier_free(struct notifier *notifier)
{
    events_listen(notifier->events, NULL, NULL);
    notifier->deadline_us = g_get_monotonic_time() + STOP_PATIENCE_US;
    workers_free(notifier->worker);
    g_free(notifier);
}

void notifier_set_program(struct notifier *notifier, const char *program, uint32_t severities)
{
    notifier->severities = severities;
    notifier->program = program;
}
