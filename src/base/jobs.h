/*
 * Long work, done a step at a time on worker threads.
 *
 * A job keeps no position of its own: what it works on does, durably. Its state is asked of that
 * thing too, so the two never disagree. A job that cannot go on holds no thread.
 */
#pragma once

#include "base/events.h"
#include "base/text.h"

/* Finished jobs that stay listed. */
#define JOBS_KEPT 256

enum job_state {
    JOB_RUNNING,
    JOB_HELD,
    JOB_PAUSED,
    JOB_DONE,
    JOB_FAILED,
    JOB_CANCELLED,
};

extern const char *const job_state_names[];

struct job_outlook {
    enum job_state state; /* paused means waiting for something */
    uint8_t progress;
    const char *reason; /* static text: what a paused job waits for, or why one has ended early */
};

struct job_type {
    const char *kind;
    /* Answers at once, from memory. */
    struct job_outlook (*outlook)(void *subject);
    /* Does a little, and may ask for a rest before the next step. -errno fails the job. */
    int (*step)(void *subject, uint64_t *rest_us);
    /* Makes the subject forget the work. NULL if it cannot be cancelled. */
    int (*cancel)(void *subject);
    /* Routine that is no news: not listed, logged, saved or waited for. It never ends. */
    bool unlisted;
};

struct job_info {
    uint64_t id;
    char kind[16];
    char target[NAME_MAX_LENGTH + 1];
    uint64_t target_id; /* which outlasts its name; 0 until jobs_identify() has found one */
    uint32_t part;      /* tells apart jobs of one kind on one target */
    enum job_state state;
    uint8_t progress;
    const char *reason;
    uint64_t left_ms; /* in whole seconds, at its speed so far; 0 if that is not known */
};

struct jobs;

/* Changes of state are reported through `events`. No step runs before jobs_run(). */
struct jobs *jobs_new(struct events *events);
void jobs_stop(struct jobs *jobs); /* waits for the steps under way; unfinished jobs stay so */
void jobs_free(struct jobs *jobs);

/* The unfinished job of this type on `target`, which is created if there is none. */
uint64_t jobs_ensure(struct jobs *jobs, const struct job_type *type, const char *target,
                     uint32_t part, void *subject);

/* The same for work that may have ended since the caller looked. Then there is no new job, and 0.
 */
uint64_t jobs_keep(struct jobs *jobs, const struct job_type *type, const char *target,
                   uint32_t part, void *subject);

/* Gives a thread to each job that can go on. Call it after anything that a job may wait for. */
void jobs_run(struct jobs *jobs);

/* Cancels the jobs on a subject that is going away, and waits for their steps. */
void jobs_abandon(struct jobs *jobs, const void *subject);

/*
 * The first gives targets the ids that go with their names, and the second the names that go with
 * their ids. The lookups take no lock, and give 0 or NULL for what they do not know.
 */
typedef uint64_t job_target_id(const void *context, const struct job_info *job);
typedef const char *job_target_name(const void *context, const struct job_info *job);
void jobs_identify(struct jobs *jobs, job_target_id *lookup, const void *context);
void jobs_retarget(struct jobs *jobs, job_target_name *lookup, const void *context);

/* Returns once no job of that type is both paused and in the middle of a step. */
void jobs_await_paused(struct jobs *jobs, const struct job_type *type);

/* Pausing and cancelling return after the step under way. */
bool jobs_pause(struct jobs *jobs, uint64_t id, bool paused, GError **error);
bool jobs_cancel(struct jobs *jobs, uint64_t id, GError **error);

bool jobs_find(struct jobs *jobs, uint64_t id, struct job_info *info);
GArray *jobs_list(struct jobs *jobs); /* of struct job_info, oldest first */
bool jobs_are_idle(struct jobs *jobs);

/*
 * The list outlives the process. An unfinished job that is loaded waits for jobs_ensure() to give
 * it its subject again; jobs_close_unclaimed() ends those of a kind on `target`, or with NULL
 * on any, that turned out to be over.
 * `*version` changes whenever there is something new to save.
 */
bool jobs_save(struct jobs *jobs, GKeyFile *file, uint64_t *version);
bool jobs_load(struct jobs *jobs, GKeyFile *file);
void jobs_close_unclaimed(struct jobs *jobs, const char *kind, const char *target,
                          enum job_state state);
