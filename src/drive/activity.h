/* What a drive has done since the daemon started, and how long it took. Any thread may call these.
 */
#pragma once

#include "base/lock.h"
#include "base/traffic.h"
#include "drive/slowness.h"

struct drive_activity {
    struct traffic traffic[TRAFFIC_OP_COUNT];
    _Atomic uint64_t busy_ns; /* with at least one request under way */

    /* Guards the rest, and changes of the busy time. */
    struct mutex mutex;
    uint64_t busy_until_ns;
    struct period period;
    struct slowness slowness;
};

/* A request that has just ended. */
struct served {
    enum traffic_op op;
    uint64_t bytes;
    bool failed;
    uint64_t busy_before_ns; /* `busy_ns` when it began */
    uint64_t time_ns;

    /*
     * Without its time in the model of a real drive, where it queues behind others. That is long on
     * the member that hosts happen to use most, and says nothing of its health.
     */
    uint64_t own_time_ns;
    bool for_group; /* and not in a system drive's own area */
};

void activity_init(struct drive_activity *activity); /* of zeros */
void activity_count(struct drive_activity *activity, const struct served *served, uint64_t now_ns);

/* What it has done for its group since the last call. */
struct period activity_end_period(struct drive_activity *activity);
struct slowness activity_slowness(struct drive_activity *activity);
void activity_set_slowness(struct drive_activity *activity, struct slowness slowness);
