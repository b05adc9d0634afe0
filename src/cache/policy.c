#include "cache/policy.h"

#include "base/checksum.h"

#include <math.h>

/* A request this long is part of a copy, even if it is the first. */
#define LONG_REQUEST_BYTES (256 * KIB)

/* The length of a run at which each strength begins. The last needs no good history. */
#define MORE_RUN_BYTES (128 * KIB)
#define AHEAD_RUN_BYTES (512 * KIB)
#define PROVEN_RUN_BYTES (4 * MIB)
#define MORE_BYTES (2 * PAGE_BYTES)

#define HISTORY_FEWEST_PAGES 64U
#define HISTORY_MOST_PAGES 512U

/*
 * A client whose random reads rarely hit would only evict other pages, so its misses are not kept.
 * A sample of them still is, to notice when they would hit again. The thresholds are rates of hits.
 */
#define BYPASS_AT_PERCENT 16U
#define KEEP_AT_PERCENT 50U
#define SAMPLE_ONE_IN 8U
#define READS_PER_VERDICT 1024U

/*
 * A volume's share is this much of what the others leave of the dirty limit. With its loan, an
 * array's only volume gets fifteen sixteenths of the limit.
 */
#define SHARE_QUARTERS 3U

/*
 * Up to this much of its share, a volume is *light*, and cleans a page only when it is due. The
 * cost of random writes is their parity and tags, which the pages of one stripe share. So it pays
 * to let dirty pages gather.
 */
#define LIGHT_QUARTERS 3U

/*
 * Above this much of its share, a volume is *behind*. It cleans pages whatever their age, and has
 * MOST_BATCHES under way at once.
 */
#define BEHIND_SIXTEENTHS 13U
#define MOST_BATCHES 4U

/*
 * Batches take memory, so the volumes that are being cleaned share these. Each can always have one
 * batch, with room for the widest stripe.
 */
#define SHARED_BATCHES 8U
#define SHARED_BATCH_BYTES (16 * MIB)
#define LEAST_BATCH_BYTES MIB

/*
 * Pages become clean a batch at a time, which throttled writers feel as a jolt. So a batch is only
 * this part of the ceiling, unless the drives clean more than that in a moment. A small cache
 * doubles that, to come near to what keeps disks' queues full.
 */
#define BATCHES_PER_CEILING 64U
#define WANTED_BATCH_BYTES (512 * KIB)
#define MOMENT_SECONDS 0.025

/* Up to this much of its share and loan, no writer of a volume is held back. */
#define UNTHROTTLED_QUARTERS 3U

/*
 * This part of the ceiling is a *reserve*, for drives that are slower than they were measured to
 * be. It is handed out as if they needed this long to end a batch, beyond the time that they have
 * had.
 */
#define RESERVE_DIVISOR 16U
#define EXPECTED_BATCH_SECONDS 0.25

/* A few rounds of a queue of small writes. A small cache doubles its reserve to come near that. */
#define WANTED_RESERVE_BYTES (512 * KIB)

/* A sleep costs more than a small write, so delays are saved up to this much. */
#define THROTTLE_GRACE_US 2000

/* Of the greatest age, and of the present one. */
#define QUIET_DIVISOR 5U
#define LOOK_AHEAD_DIVISOR 4U

#define RATE_MEMORY 0.875
#define ASSUMED_RATE 8e6

struct stream *streams_follow(struct streams *streams, struct range request)
{
    for (size_t i = 0; i < STREAMS; i++) {
        struct stream *stream = &streams->all[i];
        if (stream->run_bytes > 0 && stream->next == request.start) {
            stream->requests++;
            stream->next = request.end;
            stream->run_bytes += range_length(request);
            return stream;
        }
    }
    streams->all[streams->oldest++ % STREAMS] =
        (struct stream){request.end, range_length(request), 0, 1};
    return NULL;
}

struct range stream_opening(const struct stream *stream, struct range request)
{
    return stream && stream->requests == 2
               ? (struct range){stream->next - stream->run_bytes, request.start}
               : (struct range){0, 0};
}

bool is_sequential(const struct stream *stream, struct range request)
{
    return stream || range_length(request) >= LONG_REQUEST_BYTES;
}

void history_add(struct prefetch_history *history, uint32_t fetched, uint32_t used)
{
    history->fetched += fetched;
    history->used += used;
    if (history->fetched > HISTORY_MOST_PAGES) {
        history->fetched /= 2;
        history->used /= 2;
    }
}

enum prefetch prefetch_strength(const struct stream *stream, struct prefetch_history history)
{
    if (!stream)
        return PREFETCH_NONE;
    if (stream->run_bytes >= PROVEN_RUN_BYTES)
        return PREFETCH_AHEAD;
    enum prefetch strength = PREFETCH_FULL_PAGE;
    if (stream->run_bytes >= MORE_RUN_BYTES)
        strength = stream->run_bytes >= AHEAD_RUN_BYTES ? PREFETCH_AHEAD : PREFETCH_MORE;
    if (history.fetched < HISTORY_FEWEST_PAGES || 2 * history.used >= history.fetched)
        return strength;
    /* A step back for under half being used, and two for under a quarter. */
    const uint32_t steps = 4 * history.used >= history.fetched ? 1 : 2;
    return strength - MIN(steps, strength);
}

struct range prefetch_window(enum prefetch strength, struct range request)
{
    if (strength == PREFETCH_NONE)
        return request;
    /* A long request would gain little by more, and could not be read straight into place. */
    const bool more = strength >= PREFETCH_MORE && range_length(request) < LONG_REQUEST_BYTES;
    return (struct range){request.start,
                          round_up(request.end, PAGE_BYTES) + (more ? MORE_BYTES : 0)};
}

struct range read_ahead_range(struct stream *stream, uint64_t size_bytes)
{
    const uint64_t start = MAX(stream->fetched_to, round_up(stream->next, PAGE_BYTES));
    if (start >= size_bytes || start - stream->next > READ_AHEAD_BYTES)
        return (struct range){0, 0};
    stream->fetched_to = start + MIN(round_up(stream->run_bytes, PAGE_BYTES), READ_AHEAD_BYTES);
    return (struct range){start, MIN(stream->fetched_to, size_bytes)};
}

bool sampler_keeps(const struct sampler *sampler, uint64_t offset)
{
    return !sampler->bypassing || mix64(offset / FRAME_BYTES + 1) % SAMPLE_ONE_IN == 0;
}

/* Between the two thresholds the verdict stays as it was. */
void sampler_count(struct sampler *sampler, uint64_t offset, bool hit)
{
    if (!sampler_keeps(sampler, offset))
        return;
    sampler->reads++;
    sampler->hits += hit;
    if (sampler->reads < READS_PER_VERDICT / (sampler->bypassing ? SAMPLE_ONE_IN : 1))
        return;
    const uint32_t hits = 100 * sampler->hits;
    const bool bypassing = sampler->bypassing ? hits < KEEP_AT_PERCENT * sampler->reads
                                              : hits <= BYPASS_AT_PERCENT * sampler->reads;
    *sampler = (struct sampler){.bypassing = bypassing};
}

uint64_t volume_share(uint64_t limit_bytes, uint64_t others_dirty_bytes)
{
    return (limit_bytes - MIN(limit_bytes, others_dirty_bytes)) / 4 * SHARE_QUARTERS;
}

uint64_t volume_loan(uint64_t limit_bytes, uint32_t volumes)
{
    return volumes == 1 ? volume_share(limit_bytes, volume_share(limit_bytes, 0)) : 0;
}

void rate_add(struct rate *rate, uint64_t bytes, uint64_t us)
{
    rate->bytes = rate->bytes * RATE_MEMORY + (double)bytes;
    rate->us = rate->us * RATE_MEMORY + (double)us + 1;
}

double rate_of(struct rate rate)
{
    return rate.us > 0 ? 1e6 * rate.bytes / rate.us : 0;
}

uint64_t cleaning_time_us(uint64_t dirty_bytes, double cleaning_rate)
{
    return (uint64_t)(1e6 * (double)dirty_bytes /
                      (cleaning_rate > 0 ? cleaning_rate : ASSUMED_RATE));
}

uint64_t volume_kept_bytes(struct load load, uint64_t former_room_bytes, uint64_t free_bytes)
{
    const uint64_t ceiling = load_ceiling(load);
    /* Drives that clean a quarter of it in the time of one batch are better waited for. */
    if (4 * load.cleaning_rate * EXPECTED_BATCH_SECONDS > (double)ceiling)
        return 0;
    const uint64_t wanted =
        load.dirty_bytes + MIN(load.dirty_bytes / RESERVE_DIVISOR, free_bytes / 2);
    return MAX(MIN(wanted, former_room_bytes), ceiling) - ceiling;
}

/* The time in which half of the share is filled, or is cleaned if that takes less. */
uint64_t pre_cleaning_age_us(struct load load, uint64_t max_age_us)
{
    const double rate = MAX(load.incoming_rate, load.cleaning_rate);
    /* A burst that leaves a quarter of the share free is what the cache is for. */
    if (rate < 1 || is_light(load))
        return max_age_us;
    const double age_us = 1e6 * (double)load.share_bytes / 2 / rate;
    return age_us < (double)max_age_us ? (uint64_t)age_us : max_age_us;
}

int64_t cleaning_due_us(int64_t dirtied_us, uint64_t age_us, int64_t last_write_us,
                        uint64_t max_age_us)
{
    return MIN(dirtied_us + (int64_t)age_us, last_write_us + (int64_t)(max_age_us / QUIET_DIVISOR));
}

uint64_t look_ahead_us(uint64_t age_us)
{
    return age_us / LOOK_AHEAD_DIVISOR;
}

bool is_light(struct load load)
{
    return 4 * load.dirty_bytes <= LIGHT_QUARTERS * load.share_bytes;
}

bool is_behind(struct load load)
{
    return 16 * load.dirty_bytes > BEHIND_SIXTEENTHS * load.share_bytes;
}

/* One leaves the other cores to the hosts. */
uint32_t most_batches(struct load load)
{
    return is_behind(load) ? CLAMP(SHARED_BATCHES / (load.others_cleaning + 1), 1, MOST_BATCHES)
                           : 1;
}

uint64_t most_cleaning_bytes(struct load load)
{
    return MAX(SHARED_BATCH_BYTES / (load.others_cleaning + 1), LEAST_BATCH_BYTES);
}

/*
 * A batch costs two syncs of each member however large it is, so a stream has only two at a time.
 * In a small cache those would be most of its dirty data. Buffers come in powers of two.
 */
uint64_t most_batch_bytes(struct load load)
{
    const uint64_t for_share = MAX(load.share_bytes, SHARED_BATCH_BYTES) / 4;
    const uint64_t bytes = MAX(MIN(most_cleaning_bytes(load) / 2, for_share), LEAST_BATCH_BYTES);
    return UINT64_C(1) << (g_bit_storage(bytes) - 1);
}

/* Each page counts as one frame: a fuller one takes the drives hardly any longer. */
uint64_t batch_target_pages(struct load load)
{
    if (is_light(load))
        return UINT64_MAX;
    const uint64_t part = load_ceiling(load) / BATCHES_PER_CEILING;
    const uint64_t least = CLAMP(WANTED_BATCH_BYTES, part, 2 * part);
    return MAX(least, (uint64_t)(load.cleaning_rate * MOMENT_SECONDS)) / FRAME_BYTES;
}

/*
 * The delay for each byte goes from nothing at three quarters of the ceiling, through the drives'
 * own pace at seven eighths, to twice it. The more is dirty, the more of it shares a stripe.
 */
static double rate_by_fill(struct load load)
{
    const double fill = MIN((double)load.dirty_bytes / (double)MAX(load_ceiling(load), 1), 1);
    return load.cleaning_rate / (8 * fill - 6);
}

/*
 * This needs no measurement. The room that is left shrinks with the root of the time for which the
 * drives have been silent, so it lasts however long they take.
 */
static double rate_by_room(struct load load)
{
    const uint64_t left = load_room(load) - MIN(load_room(load), load.dirty_bytes);
    return (double)left / 2 / (EXPECTED_BATCH_SECONDS + (double)load.silent_us / 1e6);
}

double allowed_rate(struct load load)
{
    const uint64_t ceiling = load_ceiling(load);
    if (4 * load.dirty_bytes <= UNTHROTTLED_QUARTERS * ceiling)
        return INFINITY;
    if (load.cleaning_rate <= 0)
        return rate_by_room(load);
    const uint64_t reserve =
        CLAMP(WANTED_RESERVE_BYTES, ceiling / RESERVE_DIVISOR, 2 * ceiling / RESERVE_DIVISOR);
    const bool in_reserve = load.dirty_bytes > ceiling - reserve;
    return in_reserve ? MIN(rate_by_fill(load), rate_by_room(load)) : rate_by_fill(load);
}

void schedule_update(struct schedule *schedule, double rate, int64_t now_us)
{
    const double seconds = (double)(now_us - schedule->updated_us) / 1e6;
    schedule->owed_bytes = isinf(rate) || isinf(schedule->rate)
                               ? 0
                               : MAX(schedule->owed_bytes - schedule->rate * seconds, 0);
    schedule->rate = rate;
    schedule->updated_us = now_us;
}

uint64_t schedule_take(struct schedule *schedule, uint64_t dirtied_bytes)
{
    schedule->owed_bytes += isinf(schedule->rate) ? 0 : (double)dirtied_bytes;
    return schedule->taken_bytes += dirtied_bytes;
}

int64_t schedule_wait_us(struct schedule *schedule, uint64_t turn, int64_t deadline_us)
{
    const double later_bytes = (double)(schedule->taken_bytes - turn);
    if (schedule->owed_bytes <= later_bytes)
        return 0;
    if (schedule->updated_us >= deadline_us) {
        schedule->owed_bytes = later_bytes;
        return 0;
    }
    const double wait_us = 1e6 * (schedule->owed_bytes - later_bytes) / MAX(schedule->rate, 1);
    return wait_us <= THROTTLE_GRACE_US
               ? 0
               : (int64_t)MIN(wait_us, (double)(deadline_us - schedule->updated_us));
}
