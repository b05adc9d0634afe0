/* Counts and latencies of requests. Counting takes no lock. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum traffic_op {
    TRAFFIC_READ,
    TRAFFIC_WRITE,
    TRAFFIC_FLUSH,
    TRAFFIC_DISCARD,
    TRAFFIC_OP_COUNT,
};

extern const char *const traffic_op_names[];

/* The last bucket has no bound. */
#define LATENCY_BUCKETS 14U
extern const uint32_t latency_bounds_us[LATENCY_BUCKETS - 1];

/* Failed requests count in all but `bytes`. */
struct traffic_total {
    uint64_t requests;
    uint64_t failures;
    uint64_t bytes;
    uint64_t time_ns;
    uint64_t buckets[LATENCY_BUCKETS];
};

/* Starts as zeros. */
struct traffic {
    _Atomic uint64_t failures;
    _Atomic uint64_t bytes;
    _Atomic uint64_t time_ns;
    _Atomic uint64_t buckets[LATENCY_BUCKETS];
};

uint64_t traffic_now_ns(void);

/*
 * When the host's request that this thread is serving arrived, so that a layer which delays it can
 * count its time in a queue. While that is set to 0, as at first, the answer is now.
 */
void traffic_set_arrival(uint64_t started_ns);
uint64_t traffic_arrival_ns(void);

void traffic_count(struct traffic *traffic, uint64_t started_ns, uint64_t bytes, bool failed);
void traffic_add(struct traffic *traffic, uint64_t time_ns, uint64_t bytes, bool failed);
struct traffic_total traffic_total(const struct traffic *traffic);
