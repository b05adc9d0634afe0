#include "drive/activity.h"

void activity_init(struct drive_activity *activity)
{
    mutex_init(&activity->mutex, RANK_DRIVE_HEALTH);
}

void activity_count(struct drive_activity *activity, const struct served *served, uint64_t now_ns)
{
    traffic_add(&activity->traffic[served->op], served->time_ns, served->bytes, served->failed);
    LOCK_SCOPE(&activity->mutex);
    /* It also fills the gaps between the requests that have come and gone meanwhile. */
    const uint64_t beyond_ns = now_ns - MIN(now_ns, activity->busy_until_ns);
    const uint64_t busy_ns = activity->busy_ns + MIN(beyond_ns, served->time_ns);
    activity->busy_ns = MAX(busy_ns, served->busy_before_ns + served->time_ns);
    activity->busy_until_ns = MAX(activity->busy_until_ns, now_ns);
    if (served->for_group) {
        const enum direction way = served->op == TRAFFIC_READ ? READING : WRITING;
        activity->period.requests[way]++;
        activity->period.time_ns[way] += served->own_time_ns;
    }
}

struct period activity_end_period(struct drive_activity *activity)
{
    LOCK_SCOPE(&activity->mutex);
    const struct period period = activity->period;
    activity->period = (struct period){0};
    return period;
}

struct slowness activity_slowness(struct drive_activity *activity)
{
    LOCK_SCOPE(&activity->mutex);
    return activity->slowness;
}

void activity_set_slowness(struct drive_activity *activity, struct slowness slowness)
{
    LOCK_SCOPE(&activity->mutex);
    activity->slowness = slowness;
}
