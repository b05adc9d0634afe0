/* What the jobs share: yielding to hosts, saving their place, and outlasting trouble. */
#include "raid/internal.h"

/* A checkpoint follows the turn of a job that brings it to so many small batches. */
#define BATCHES_PER_CHECKPOINT 256
#define OBSTACLE_RETRY_US 250000

/* A step that has been stalled has taken no time from hosts. */
#define LONGEST_REST_US 1000000

const char waiting_for_drives[] = "waiting for drives";

/* While hosts are using the group, a step is followed by a rest this many times as long. */
static const uint32_t rest_factors[RATE_COUNT] = {
    [RATE_LOW] = 9,
    [RATE_MEDIUM] = 3,
    [RATE_HIGH] = 1,
    [RATE_MAX] = 0,
};

double group_rate_share(enum group_rate rate)
{
    return 1.0 / (1 + rest_factors[rate]);
}

uint64_t background_rest_us(int64_t started_us, enum group_rate rate)
{
    const uint64_t took_us = (uint64_t)(g_get_monotonic_time() - started_us);
    return MIN(took_us * rest_factors[rate], LONGEST_REST_US);
}

uint64_t background_step_stripes(const struct group *group)
{
    return group->had_host_io || group->saw_host_io ? SHORT_STEP_STRIPES : LONG_STEP_STRIPES;
}

int background_run(struct group *group, int (*step)(void *subject), void *subject,
                   uint64_t *rest_us)
{
    LOCK_SCOPE(&group->job_mutex);
    const int64_t started_us = g_get_monotonic_time();
    int result = step(subject);
    if (result == -EUCLEAN && (result = group_repair_map(group, FOR_WRITING)) == 0)
        result = step(subject);
    if (result == 0 && ++group->batches_since_checkpoint >= BATCHES_PER_CHECKPOINT) {
        group->batches_since_checkpoint = 0;
        result = group_exclusively(group, checkpoint);
    }

    if (result == -ENOSPC)
        group_note_space(group, true);
    if (result == -ENOSPC || result == -EROFS || result == -ENOMEM) {
        *rest_us = OBSTACLE_RETRY_US;
        return 0;
    }
    group->had_host_io = atomic_exchange(&group->saw_host_io, false);
    if (group->had_host_io) {
        LOCK_SCOPE(&group->mutex);
        *rest_us = background_rest_us(started_us, group->rate);
    }
    /* A faulted group does not fail the job: its outlook makes it wait. */
    return must_retry(result) || result == -EIO ? 0 : result;
}
