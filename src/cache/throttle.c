/* Holding back a volume's writers, by delaying their acknowledgements. policy.c says how much. */
#include "cache/internal.h"

static struct schedule *updated_schedule(struct cache_volume *volume)
{
    schedule_update(&volume->schedule, allowed_rate(volume_load(volume)), g_get_monotonic_time());
    return &volume->schedule;
}

bool throttle_holds_back(struct cache_volume *volume)
{
    return volume->schedule.owed_bytes > 0 &&
           schedule_wait_us(updated_schedule(volume), volume->schedule.taken_bytes, INT64_MAX) > 0;
}

/* One that may not wait leaves its delay to the next. The end of a batch may shorten a delay. */
void throttle_write(const struct cache_request *request, uint64_t dirtied_bytes, int64_t arrived_us)
{
    struct cache_volume *volume = request->client->volume;
    struct cache *cache = volume->cache;
    LOCK_SCOPE(&cache->mutex);
    struct schedule *schedule = updated_schedule(volume);
    const uint64_t turn = schedule_take(schedule, dirtied_bytes);
    const int64_t deadline_us = arrived_us + LONGEST_THROTTLE_US;
    int64_t wait_us = request->nowait ? 0 : schedule_wait_us(schedule, turn, deadline_us);
    volume->throttled_writes += wait_us > 0;
    while (wait_us > 0 && request_check(request) == 0) {
        (void)condition_wait_until(&cache->progress, &cache->mutex, schedule->updated_us + wait_us);
        wait_us = schedule_wait_us(updated_schedule(volume), turn, deadline_us);
    }
}
