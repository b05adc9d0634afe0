#include "base/jobs.h"

#include "base/error.h"
#include "base/lock.h"
#include "base/workers.h"

#include <inttypes.h>

#define JOB_THREADS 16

const char *const job_state_names[] = {"running", "held",      "paused", "done",
                                       "failed",  "cancelled", NULL};

struct job {
    struct work work;
    struct jobs *jobs;
    struct job_info info;
    const struct job_type *type; /* NULL until claimed */
    void *subject;
    bool paused;     /* by the user */
    bool cancelling; /* takes no further step while its subject is told */
    bool queued;     /* has a thread, or waits for one */
    bool stepping;
    int64_t paced_us;       /* since when it has been running; 0 while it is not */
    uint8_t paced_progress; /* where it was then */
    uint32_t waiters;       /* commands that have let the mutex go, and will look at it again */
};

struct jobs {
    struct events *events;
    struct workers *workers;

    /* Guards the list of jobs and their states. */
    struct mutex mutex;
    pthread_cond_t changed;
    GPtrArray *all;
    uint64_t next_id;
    uint64_t version;
    bool stopping;
};

static bool is_finished(const struct job *job)
{
    return job->info.state >= JOB_DONE;
}

static bool is_listed(const struct job *job)
{
    return job->info.id != 0;
}

static void announce(struct job *job, const char *what)
{
    pthread_cond_broadcast(&job->jobs->changed);
    if (!is_listed(job))
        return;
    char id[24];
    g_snprintf(id, sizeof id, "%" PRIu64, job->info.id);
    job->jobs->version++;
    events_add(job->jobs->events, job->info.state == JOB_FAILED ? EVENT_ALERT : EVENT_INFO, "job",
               id, "%s of %s %s", job->info.kind, job->info.target, what);
}

static void set_state(struct job *job, enum job_state state)
{
    if (job->info.state == state)
        return;
    job->info.state = state;
    job->info.left_ms = 0;
    job->paced_us = 0;
    if (state == JOB_DONE)
        job->info.progress = 100;
    announce(job, job_state_names[state]);
}

static void estimate(struct job *job)
{
    const int64_t now_us = g_get_monotonic_time();
    if (job->paced_us == 0 || job->info.progress < job->paced_progress) {
        job->paced_us = now_us;
        job->paced_progress = job->info.progress;
    }
    const uint64_t made = job->info.progress - job->paced_progress;
    const uint64_t spent_ms = (uint64_t)(now_us - job->paced_us) / 1000;
    job->info.left_ms =
        made == 0 ? 0 : round_up(1 + spent_ms * (100U - job->info.progress) / made, 1000);
}

static void refresh(struct job *job)
{
    if (is_finished(job) || !job->type || job->cancelling)
        return;
    const struct job_outlook outlook = job->type->outlook(job->subject);
    if (outlook.state <= JOB_DONE)
        job->info.progress = outlook.progress;
    job->info.reason = outlook.reason;
    set_state(job, job->paused && outlook.state < JOB_DONE ? JOB_PAUSED : outlook.state);
    if (job->info.state == JOB_RUNNING)
        estimate(job);
}

static bool may_step(struct job *job)
{
    refresh(job);
    return job->type && job->info.state == JOB_RUNNING && !job->cancelling && !job->jobs->stopping;
}

/* One step a turn, so that more jobs than threads all make progress. */
static void take_turn(struct work *work)
{
    struct job *job = (struct job *)work;
    struct jobs *jobs = job->jobs;
    LOCK_SCOPE(&jobs->mutex);
    if (may_step(job)) {
        uint64_t rest_us = 0;
        job->stepping = true;
        mutex_unlock(&jobs->mutex);
        const int result = job->type->step(job->subject, &rest_us);
        mutex_lock(&jobs->mutex);
        job->stepping = false;
        pthread_cond_broadcast(&jobs->changed);
        if (result < 0 && !is_finished(job)) {
            job->info.reason = g_strerror(-result);
            set_state(job, JOB_FAILED);
        }
        const int64_t until_us = g_get_monotonic_time() + (int64_t)rest_us;
        while (rest_us > 0 && may_step(job) &&
               worker_rest_until(&jobs->changed, &jobs->mutex, until_us)) {
        }
    }
    job->queued = may_step(job);
    if (job->queued)
        workers_push(jobs->workers, work);
    else
        pthread_cond_broadcast(&jobs->changed);
}

static struct job *job_at(const struct jobs *jobs, guint index)
{
    return jobs->all->pdata[index];
}

static struct job *add_job(struct jobs *jobs, uint64_t id, const char *kind, const char *target)
{
    struct job *job = g_new0(struct job, 1);
    job->work.run = take_turn;
    job->jobs = jobs;
    job->info.id = id;
    g_strlcpy(job->info.kind, kind, sizeof job->info.kind);
    g_strlcpy(job->info.target, target, sizeof job->info.target);
    g_ptr_array_add(jobs->all, job);
    jobs->next_id = MAX(jobs->next_id, id + 1);
    return job;
}

static void forget_old_jobs(struct jobs *jobs)
{
    guint finished = 0;
    for (guint i = jobs->all->len; i-- > 0;) {
        const struct job *job = job_at(jobs, i);
        if (is_finished(job) && !job->queued && job->waiters == 0 && ++finished > JOBS_KEPT)
            g_ptr_array_remove_index(jobs->all, i);
    }
}

static struct job *find_job(const struct jobs *jobs, uint64_t id)
{
    for (guint i = 0; i < jobs->all->len; i++) {
        if (job_at(jobs, i)->info.id == id && id != 0)
            return job_at(jobs, i);
    }
    return NULL;
}

static void wait_for_step(struct job *job)
{
    job->waiters++;
    while (job->stepping)
        condition_wait(&job->jobs->changed, &job->jobs->mutex);
    job->waiters--;
}

struct jobs *jobs_new(struct events *events)
{
    struct jobs *jobs = g_new0(struct jobs, 1);
    jobs->events = events;
    jobs->workers = workers_new(JOB_THREADS, FOR_BACKGROUND);
    mutex_init(&jobs->mutex, RANK_JOBS);
    pthread_cond_init(&jobs->changed, NULL);
    jobs->all = g_ptr_array_new_with_free_func(g_free);
    jobs->next_id = 1;
    return jobs;
}

void jobs_stop(struct jobs *jobs)
{
    mutex_lock(&jobs->mutex);
    jobs->stopping = true;
    pthread_cond_broadcast(&jobs->changed);
    struct workers *workers = g_steal_pointer(&jobs->workers);
    mutex_unlock(&jobs->mutex);
    if (workers)
        workers_free(workers);
}

void jobs_free(struct jobs *jobs)
{
    jobs_stop(jobs);
    g_ptr_array_unref(jobs->all);
    g_free(jobs);
}

static uint64_t ensure(struct jobs *jobs, const struct job_type *type, const char *target,
                       uint32_t part, void *subject, bool even_if_over)
{
    LOCK_SCOPE(&jobs->mutex);
    struct job *job = NULL;
    for (guint i = 0; i < jobs->all->len && !job; i++) {
        struct job *other = job_at(jobs, i);
        if (!is_finished(other) && g_str_equal(other->info.kind, type->kind) &&
            g_str_equal(other->info.target, target) && other->info.part == part)
            job = other;
    }
    if (!job && !even_if_over && type->outlook(subject).state >= JOB_DONE)
        return 0;
    if (!job) {
        forget_old_jobs(jobs);
        job = add_job(jobs, type->unlisted ? 0 : jobs->next_id, type->kind, target);
        job->info.part = part;
        announce(job, "started");
    }
    /* Steps read these with no lock, so they are set only once. */
    if (!job->type) {
        job->type = type;
        job->subject = subject;
    }
    return job->info.id;
}

uint64_t jobs_ensure(struct jobs *jobs, const struct job_type *type, const char *target,
                     uint32_t part, void *subject)
{
    return ensure(jobs, type, target, part, subject, true);
}

uint64_t jobs_keep(struct jobs *jobs, const struct job_type *type, const char *target,
                   uint32_t part, void *subject)
{
    return ensure(jobs, type, target, part, subject, false);
}

void jobs_run(struct jobs *jobs)
{
    LOCK_SCOPE(&jobs->mutex);
    for (guint i = 0; i < jobs->all->len; i++) {
        struct job *job = job_at(jobs, i);
        if (may_step(job) && !job->queued) {
            job->queued = true;
            workers_push(jobs->workers, &job->work);
        }
    }
}

void jobs_abandon(struct jobs *jobs, const void *subject)
{
    LOCK_SCOPE(&jobs->mutex);
    for (guint i = 0; i < jobs->all->len;) {
        struct job *job = job_at(jobs, i++);
        if (job->subject != subject)
            continue;
        refresh(job);
        if (!is_finished(job))
            set_state(job, JOB_CANCELLED);
        if (job->stepping) {
            wait_for_step(job);
            i = 0; /* the list may have changed */
        }
    }
}

void jobs_identify(struct jobs *jobs, job_target_id *lookup, const void *context)
{
    LOCK_SCOPE(&jobs->mutex);
    for (guint i = 0; i < jobs->all->len; i++) {
        struct job_info *info = &job_at(jobs, i)->info;
        if (info->target_id == 0 && (info->target_id = lookup(context, info)) != 0)
            jobs->version++;
    }
}

void jobs_retarget(struct jobs *jobs, job_target_name *lookup, const void *context)
{
    LOCK_SCOPE(&jobs->mutex);
    for (guint i = 0; i < jobs->all->len; i++) {
        struct job_info *info = &job_at(jobs, i)->info;
        const char *name = info->target_id != 0 ? lookup(context, info) : NULL;
        if (name && !g_str_equal(name, info->target)) {
            g_strlcpy(info->target, name, sizeof info->target);
            jobs->version++;
        }
    }
}

void jobs_await_paused(struct jobs *jobs, const struct job_type *type)
{
    LOCK_SCOPE(&jobs->mutex);
    for (guint i = 0; i < jobs->all->len;) {
        struct job *job = job_at(jobs, i++);
        if (job->type != type || !job->stepping)
            continue;
        refresh(job);
        if (job->info.state == JOB_PAUSED) {
            condition_wait(&jobs->changed, &jobs->mutex);
            i = 0; /* the list may have changed */
        }
    }
}

static struct job *find_unfinished(struct jobs *jobs, uint64_t id, GError **error)
{
    struct job *job = find_job(jobs, id);
    if (!job) {
        error_set(error, ENOENT, "there is no job %" PRIu64 "; see 'job list'", id);
        return NULL;
    }
    refresh(job);
    if (is_finished(job)) {
        error_set(error, EINVAL, "job %" PRIu64 " has ended: it is %s", id,
                  job_state_names[job->info.state]);
        return NULL;
    }
    return job;
}

bool jobs_pause(struct jobs *jobs, uint64_t id, bool paused, GError **error)
{
    LOCK_SCOPE(&jobs->mutex);
    struct job *job = find_unfinished(jobs, id, error);
    if (!job)
        return false;
    job->paused = paused;
    jobs->version++;
    if (paused)
        wait_for_step(job);
    refresh(job);
    return true;
}

bool jobs_cancel(struct jobs *jobs, uint64_t id, GError **error)
{
    LOCK_SCOPE(&jobs->mutex);
    struct job *job = find_unfinished(jobs, id, error);
    if (!job)
        return false;
    if (!job->type)
        return FAIL(error, EIO, "job %" PRIu64 " waits for the drives of %s; return them first", id,
                    job->info.target);
    if (!job->type->cancel)
        return FAIL(error, EPERM, "a %s cannot be cancelled; use 'job pause %" PRIu64 "'",
                    job->info.kind, id);

    job->cancelling = true;
    wait_for_step(job);
    job->waiters++;
    mutex_unlock(&jobs->mutex);
    const int result = job->type->cancel(job->subject);
    mutex_lock(&jobs->mutex);
    job->waiters--;
    job->cancelling = false;
    if (result < 0)
        return FAIL_HOST(error, result, "cannot cancel job %" PRIu64, id);
    set_state(job, JOB_CANCELLED);
    return true;
}

bool jobs_find(struct jobs *jobs, uint64_t id, struct job_info *info)
{
    LOCK_SCOPE(&jobs->mutex);
    struct job *job = find_job(jobs, id);
    if (!job)
        return false;
    refresh(job);
    *info = job->info;
    return true;
}

GArray *jobs_list(struct jobs *jobs)
{
    GArray *list = g_array_new(FALSE, FALSE, sizeof(struct job_info));
    LOCK_SCOPE(&jobs->mutex);
    for (guint i = 0; i < jobs->all->len; i++) {
        refresh(job_at(jobs, i));
        if (is_listed(job_at(jobs, i)))
            g_array_append_val(list, job_at(jobs, i)->info);
    }
    return list;
}

bool jobs_are_idle(struct jobs *jobs)
{
    LOCK_SCOPE(&jobs->mutex);
    for (guint i = 0; i < jobs->all->len; i++) {
        struct job *job = job_at(jobs, i);
        refresh(job);
        if (is_listed(job) && (job->info.state == JOB_RUNNING || job->stepping))
            return false;
    }
    return true;
}

bool jobs_save(struct jobs *jobs, GKeyFile *file, uint64_t *version)
{
    LOCK_SCOPE(&jobs->mutex);
    if (*version == jobs->version)
        return false;
    *version = jobs->version;
    for (guint i = 0; i < jobs->all->len; i++) {
        const struct job *job = job_at(jobs, i);
        if (!is_listed(job))
            continue;
        g_autofree char *id = g_strdup_printf("%" PRIu64, job->info.id);
        g_key_file_set_string(file, id, "kind", job->info.kind);
        g_key_file_set_string(file, id, "target", job->info.target);
        g_key_file_set_uint64(file, id, "target-id", job->info.target_id);
        g_key_file_set_uint64(file, id, "part", job->info.part);
        g_key_file_set_string(file, id, "state", job_state_names[job->info.state]);
        g_key_file_set_uint64(file, id, "progress", job->info.progress);
        g_key_file_set_boolean(file, id, "paused", job->paused);
        if (is_finished(job) && job->info.reason)
            g_key_file_set_string(file, id, "reason", job->info.reason);
    }
    return true;
}

bool jobs_load(struct jobs *jobs, GKeyFile *file)
{
    LOCK_SCOPE(&jobs->mutex);
    g_auto(GStrv) ids = g_key_file_get_groups(file, NULL);
    for (char **id = ids; *id; id++) {
        g_autofree char *kind = g_key_file_get_string(file, *id, "kind", NULL);
        g_autofree char *target = g_key_file_get_string(file, *id, "target", NULL);
        g_autofree char *state = g_key_file_get_string(file, *id, "state", NULL);
        const uint64_t progress = g_key_file_get_uint64(file, *id, "progress", NULL);
        guint64 number;
        if (!kind || !target || !state || !name_is_valid(kind) || !name_is_valid(target) ||
            progress > 100 ||
            !g_ascii_string_to_unsigned(*id, 10, jobs->next_id, INT64_MAX, &number, NULL))
            return false;

        struct job *job = add_job(jobs, number, kind, target);
        job->info.target_id = g_key_file_get_uint64(file, *id, "target-id", NULL);
        job->info.part = (uint32_t)g_key_file_get_uint64(file, *id, "part", NULL);
        job->info.progress = (uint8_t)progress;
        job->paused = g_key_file_get_boolean(file, *id, "paused", NULL);
        g_autofree char *reason = g_key_file_get_string(file, *id, "reason", NULL);
        g_autofree char *printable = reason ? text_printable(reason) : NULL;
        job->info.reason = g_intern_string(printable);
        job->info.state = JOB_PAUSED;
        for (enum job_state ended = JOB_DONE; job_state_names[ended]; ended++) {
            if (g_str_equal(state, job_state_names[ended]))
                job->info.state = ended;
        }
    }
    return true;
}

void jobs_close_unclaimed(struct jobs *jobs, const char *kind, const char *target,
                          enum job_state state)
{
    LOCK_SCOPE(&jobs->mutex);
    for (guint i = 0; i < jobs->all->len; i++) {
        struct job *job = job_at(jobs, i);
        if (!job->type && !is_finished(job) && g_str_equal(job->info.kind, kind) &&
            (!target || g_str_equal(job->info.target, target)))
            set_state(job, state);
    }
}
