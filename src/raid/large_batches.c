/* Who gets a large batch. Hosts' writes and jobs take turns, so that jobs need no more memory. */
#include "raid/stripe_batch.h"

/*
 * A large batch shares each transfer among more stripes, but takes 8 MiB. So a job gets one only on
 * an idle group, and all jobs in the process have only this many: memory is not to grow with the
 * number of groups at work.
 */
#define MOST_LARGE_BATCHES 2

/* Hosts' writes have this many too, and as many again that are half as large. */
#define MOST_LARGE_WRITES 2

/* A write of no more than this gains little by a batch that is not small. */
#define SHORT_WRITE_BYTES (256 * KIB)

static atomic_int large_batches;
static atomic_int large_writes;
static atomic_int medium_writes;

static void release_large_batch(struct group *group)
{
    group->large_job_batches--;
    large_batches--;
}

/* A job and a writer each count themselves before they look for the other. */
static bool claim_large_batch(struct group *group)
{
    group->large_job_batches++;
    if (++large_batches <= MOST_LARGE_BATCHES && group->writing_batches == 0)
        return true;
    release_large_batch(group);
    return false;
}

static bool claim_write(atomic_int *count)
{
    if (++*count <= MOST_LARGE_WRITES)
        return true;
    --*count;
    return false;
}

static enum buffer_size claim_writing_batch(struct group *group, uint64_t bytes)
{
    group->writing_batches++;
    if (group->large_job_batches > 0 || bytes <= SHORT_WRITE_BYTES)
        return SMALL_BATCH;
    if (claim_write(&large_writes))
        return LARGE_BATCH;
    return claim_write(&medium_writes) ? MEDIUM_BATCH : SMALL_BATCH;
}

static void release_writing_batch(struct group *group, enum buffer_size size)
{
    large_writes -= size == LARGE_BATCH;
    medium_writes -= size == MEDIUM_BATCH;
    group->writing_batches--;
}

int writing_batch_begin(struct stripe_batch *batch, struct group *group, uint64_t bytes)
{
    const enum buffer_size size = claim_writing_batch(group, bytes);
    const int result = stripe_batch_begin(batch, group, FOR_WRITING, size);
    if (result < 0)
        release_writing_batch(group, size);
    return result;
}

void writing_batch_end(struct stripe_batch *batch)
{
    stripe_batch_end(batch);
    release_writing_batch(batch->group, batch->memory.size);
}

int background_batch_begin(struct stripe_batch *batch, struct group *group)
{
    const bool large =
        background_step_stripes(group) == LONG_STEP_STRIPES && claim_large_batch(group);
    const int result =
        stripe_batch_begin(batch, group, FOR_WRITING, large ? LARGE_BATCH : SMALL_BATCH);
    if (result < 0 && large)
        release_large_batch(group);
    return result;
}

void background_batch_end(struct stripe_batch *batch)
{
    const bool large = batch->memory.size == LARGE_BATCH;
    stripe_batch_end(batch);
    if (large)
        release_large_batch(batch->group);
}

uint32_t background_batch_weight(const struct stripe_batch *batch)
{
    return (uint32_t)(buffer_bytes(batch->memory.size) / buffer_bytes(SMALL_BATCH));
}
