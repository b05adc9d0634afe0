#include "drive/slowness.h"

static uint64_t mean_ns(const struct period *period, enum direction way)
{
    return period->time_ns[way] / period->requests[way];
}

/*
 * It has to be far behind at least half of the others that had requests. So a second slow member
 * does not hide it, and one that happened to miss a burst does not make the rest look slow.
 */
static void judge_member(const struct period *periods, uint32_t count, uint32_t member,
                         enum direction way, struct slowness *slowness)
{
    const uint64_t own_ns = mean_ns(&periods[member], way);
    uint32_t others = 0;
    uint32_t far_ahead = 0;
    for (uint32_t i = 0; i < count; i++) {
        if (i != member && periods[i].requests[way] > 0) {
            others++;
            far_ahead += mean_ns(&periods[i], way) <= own_ns / LAG_FACTOR;
        }
    }
    if (others == 0 && own_ns >= LAG_LEAST_NS)
        return;
    const bool lags = own_ns >= LAG_LEAST_NS && 2 * far_ahead >= others;
    if (lags != slowness->slow[way] && ++slowness->contrary_periods[way] < SLOWNESS_PERIODS)
        return;
    slowness->slow[way] = lags;
    slowness->contrary_periods[way] = 0;
}

void slowness_judge(const struct period *periods, struct slowness *members, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        for (enum direction way = READING; way < DIRECTION_COUNT; way++) {
            if (periods[i].requests[way] > 0)
                judge_member(periods, count, i, way, &members[i]);
        }
    }
}
