/* What to prefetch, what to keep, when to clean and how much to delay. Pure. */
#pragma once

#include "base/bits.h"
#include "base/range.h"

/* A logical page. Memory is given out an eighth of that at a time, in frames. */
#define PAGE_BYTES (64 * KIB)
#define FRAME_BYTES (8 * KIB)

#define STREAMS 4
#define READ_AHEAD_BYTES MIB

struct streams {
    struct stream {
        uint64_t next;
        uint64_t run_bytes;
        uint64_t fetched_to; /* how far it has been read ahead */
        uint64_t requests;
    } all[STREAMS];
    uint32_t oldest;
};

/* The stream that the request continues, or NULL if it starts one. */
struct stream *streams_follow(struct streams *streams, struct range request);

/* The first request of a stream, if this is its second; else an empty range. */
struct range stream_opening(const struct stream *stream, struct range request);

/* Whether the request's pages are likely to be used only once. */
bool is_sequential(const struct stream *stream, struct range request);

enum prefetch {
    PREFETCH_NONE,
    PREFETCH_FULL_PAGE,
    PREFETCH_MORE,
    PREFETCH_AHEAD,
};

/* Recent pages, the older ones counting for less. */
struct prefetch_history {
    uint32_t fetched;
    uint32_t used;
};

void history_add(struct prefetch_history *history, uint32_t fetched, uint32_t used);
enum prefetch prefetch_strength(const struct stream *stream, struct prefetch_history history);

/* What to read from the drives along with a request that has missed. */
struct range prefetch_window(enum prefetch strength, struct range request);

/* What to read in the background now, often nothing. Moves the stream on. */
struct range read_ahead_range(struct stream *stream, uint64_t size_bytes);

/* Whether random reads are worth keeping. */
struct sampler {
    uint32_t reads;
    uint32_t hits;
    bool bypassing;
};

/* While bypassing, a fixed sample of the pages is still kept, and only those are counted. */
bool sampler_keeps(const struct sampler *sampler, uint64_t offset);
void sampler_count(struct sampler *sampler, uint64_t offset, bool hit);

/* Recent work and the time that it took, the older counting for less. */
struct rate {
    double bytes;
    double us;
};

void rate_add(struct rate *rate, uint64_t bytes, uint64_t us);
double rate_of(struct rate rate); /* bytes a second; 0 if unknown */

/* An unknown rate counts as that of a few disks. */
uint64_t cleaning_time_us(uint64_t dirty_bytes, double cleaning_rate);

/* A volume's load. Rates are bytes a second; 0 is unknown. */
struct load {
    uint64_t dirty_bytes;
    uint64_t share_bytes;
    double incoming_rate;
    double cleaning_rate;
    uint64_t loan_bytes;      /* what it may have dirty beyond its share */
    uint64_t kept_bytes;      /* and beyond both, for a while after they have shrunk */
    uint64_t silent_us;       /* for which it has had batches under way, and none has ended */
    uint32_t others_cleaning; /* volumes that have batches under way */
};

/* How much of the dirty limit a volume may have, so that one that is stuck leaves some for others.
 */
uint64_t volume_share(uint64_t limit_bytes, uint64_t others_dirty_bytes);

/*
 * The only volume borrows most of the rest, which is otherwise kept for others. It cleans as early,
 * but can take writes throughout a checkpoint. A sixteenth of the limit is left, so that a volume
 * that is made later can still cache small writes beside a stuck one.
 */
uint64_t volume_loan(uint64_t limit_bytes, uint32_t volumes);

static inline uint64_t load_ceiling(struct load load)
{
    return load.share_bytes + load.loan_bytes;
}

/* A write that would make more than this dirty has to wait for a batch to end. */
static inline uint64_t load_room(struct load load)
{
    return load_ceiling(load) + load.kept_bytes;
}

/*
 * The ceiling falls when other volumes fill or the loan ends, and slow drives would take seconds to
 * get below it. So their volume keeps a little more room than it has dirty, and gives that up as it
 * cleans. `free_bytes` is what is left of the cache's dirty limit.
 */
uint64_t volume_kept_bytes(struct load load, uint64_t former_room_bytes, uint64_t free_bytes);

uint64_t pre_cleaning_age_us(struct load load, uint64_t max_age_us);

/*
 * When a page is to be cleaned. There is nothing to gather once the volume's writers have stopped,
 * so it is then due after a fifth of the greatest age: by default, `wait idle` takes about a
 * second.
 */
int64_t cleaning_due_us(int64_t dirtied_us, uint64_t age_us, int64_t last_write_us,
                        uint64_t max_age_us);

/* A batch also takes the pages that are this near to that age. */
uint64_t look_ahead_us(uint64_t age_us);

bool is_light(struct load load); /* a quarter of the share is free */
bool is_behind(struct load load);

/*
 * How many batches it may have under way, with how much data in all and in one; and how many pages
 * are enough for one.
 */
uint32_t most_batches(struct load load);
uint64_t most_cleaning_bytes(struct load load);
uint64_t most_batch_bytes(struct load load);
uint64_t batch_target_pages(struct load load);

/* The bytes a second that a volume's writers may make dirty. INFINITY if they are not throttled. */
double allowed_rate(struct load load);

/* A write is throttled until this long after it has arrived, at most. */
#define LONGEST_THROTTLE_US 800000

/*
 * A volume's writers share one schedule, so that more of them get no more through. What they make
 * dirty is *owed*, and is paid off in order at the allowed rate. Starts as zeros.
 */
struct schedule {
    uint64_t taken_bytes; /* ever */
    double owed_bytes;
    double rate;
    int64_t updated_us;
};

void schedule_update(struct schedule *schedule, double rate, int64_t now_us);

/* Returns the write's *turn*. */
uint64_t schedule_take(struct schedule *schedule, uint64_t dirtied_bytes);

/*
 * How long after the last update that turn comes, if the rate stays. 0 if it is too near to be
 * worth a sleep, or if the deadline has passed: what is owed up to it is then forgiven.
 */
int64_t schedule_wait_us(struct schedule *schedule, uint64_t turn, int64_t deadline_us);
