/*
 * Which members of a group are slow. Pure: it is given what each has done in a *period*, of about a
 * second. A member is only ever compared with the others in the same period, so whatever slows them
 * all blames none.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* A member *lags* if its requests take that long on average, and so many times the others'. */
#define LAG_LEAST_NS UINT64_C(20000000)
#define LAG_FACTOR 10U

/* In a row, to become slow or to cease to be. Those with nothing to compare are passed over. */
#define SLOWNESS_PERIODS 5U

/* Reads come from the host's memory far more often than writes, so the two are judged apart. */
enum direction {
    READING,
    WRITING,
    DIRECTION_COUNT,
};

struct period {
    uint64_t requests[DIRECTION_COUNT];
    uint64_t time_ns[DIRECTION_COUNT];
};

/* Starts as zeros. */
struct slowness {
    bool slow[DIRECTION_COUNT];
    uint8_t contrary_periods[DIRECTION_COUNT];
};

void slowness_judge(const struct period *periods, struct slowness *members, uint32_t count);

static inline bool is_slow(struct slowness slowness)
{
    return slowness.slow[READING] || slowness.slow[WRITING];
}
