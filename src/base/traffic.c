#include "base/traffic.h"

#include <stddef.h>
#include <time.h>

const char *const traffic_op_names[] = {"read", "write", "flush", "discard", NULL};

const uint32_t latency_bounds_us[LATENCY_BUCKETS - 1] = {
    10, 30, 100, 300, 1000, 3000, 10000, 30000, 100000, 300000, 1000000, 3000000, 10000000};

static _Thread_local uint64_t arrival_ns;

void traffic_set_arrival(uint64_t started_ns)
{
    arrival_ns = started_ns;
}

uint64_t traffic_arrival_ns(void)
{
    return arrival_ns != 0 ? arrival_ns : traffic_now_ns();
}

uint64_t traffic_now_ns(void)
{
    struct timespec now = {0};
    (void)clock_gettime(CLOCK_MONOTONIC, &now); /* fails only for a clock that does not exist */
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

void traffic_count(struct traffic *traffic, uint64_t started_ns, uint64_t bytes, bool failed)
{
    traffic_add(traffic, traffic_now_ns() - started_ns, bytes, failed);
}

void traffic_add(struct traffic *traffic, uint64_t time_ns, uint64_t bytes, bool failed)
{
    uint32_t bucket = 0;
    while (bucket < LATENCY_BUCKETS - 1 && time_ns > latency_bounds_us[bucket] * UINT64_C(1000))
        bucket++;
    traffic->buckets[bucket]++;
    traffic->time_ns += time_ns;
    if (failed)
        traffic->failures++;
    else
        traffic->bytes += bytes;
}

struct traffic_total traffic_total(const struct traffic *traffic)
{
    struct traffic_total total = {0, traffic->failures, traffic->bytes, traffic->time_ns, {0}};
    for (uint32_t i = 0; i < LATENCY_BUCKETS; i++)
        total.requests += total.buckets[i] = traffic->buckets[i];
    return total;
}
