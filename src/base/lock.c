#include "base/lock.h"

#include <errno.h>
#include <time.h>

bool condition_wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, int64_t deadline_us)
{
    const struct timespec deadline = {
        .tv_sec = deadline_us / G_USEC_PER_SEC,
        .tv_nsec = deadline_us % G_USEC_PER_SEC * 1000,
    };
    return pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, &deadline) != ETIMEDOUT;
}

bool mutex_lock_within(pthread_mutex_t *mutex, int64_t patience_us)
{
    if (pthread_mutex_trylock(mutex) == 0)
        return true;
    const int64_t deadline_us = g_get_real_time() + patience_us;
    const struct timespec deadline = {deadline_us / G_USEC_PER_SEC,
                                      deadline_us % G_USEC_PER_SEC * 1000};
    return pthread_mutex_timedlock(mutex, &deadline) == 0;
}

void gate_init(pthread_rwlock_t *gate)
{
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    pthread_rwlock_init(gate, &attributes);
    pthread_rwlockattr_destroy(&attributes);
}
