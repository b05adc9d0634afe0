/* Holding back a volume's writers, by delaying their acknowledgements. */
#include "cache/internal.h"

/* A sleep costs more than a small write, so delays are saved up to this much. */
#define THROTTLE_GRACE_US 2000

bool throttle_holds_back(struct cache_volume *volume)
{
    return volume->next_acknowledgement_us - g_get_monotonic_time() > THROTTLE_GRACE_US;
}

/*
 * The volume's writers share one schedule, so that more of them get no more through. One that may
 * not wait leaves its delay to the next.
 */
void throttle_write(const struct cache_request *request, uint64_t dirtied_bytes, int64_t arrived_us)
{
    (void)arrived_us;
    struct cache_volume *volume = request->client->volume;
    mutex_lock(&volume->cache->mutex);
    const int64_t delay_us = (int64_t)throttle_us(volume_load(volume), dirtied_bytes);
    const int64_t now_us = g_get_monotonic_time();
    const int64_t wait_us = MAX(volume->next_acknowledgement_us - now_us, 0) + delay_us;
    const bool waits = !request->nowait && wait_us > THROTTLE_GRACE_US;
    volume->next_acknowledgement_us = now_us + wait_us;
    volume->throttled_writes += waits;
    mutex_unlock(&volume->cache->mutex);
    if (waits)
        g_usleep((gulong)wait_us);
}
