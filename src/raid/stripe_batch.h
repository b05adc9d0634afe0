/*
 * One pass over a batch of stripes: enter the group, lock, load, change, commit, leave. Reads,
 * writes, rebuilds and verifies are all made of batches. Each has one buffer for all its memory.
 */
#pragma once

#include "base/buffers.h"
#include "raid/journal.h"
#include "raid/stripe.h"

/* A small one holds a stripe of any group. A large one shares syncs and transfers among more. */
#define SMALL_BATCH BUFFER_2M
#define MEDIUM_BATCH BUFFER_4M
#define LARGE_BATCH BUFFER_8M

struct stripe_batch {
    struct group *group;
    enum access access;
    uint32_t present;
    bool urgent; /* a host is waiting for its reads */
    struct buffer memory;
    size_t used_bytes;
    struct transaction *transaction;
    struct stripe *stripes;
    uint32_t count;

    struct range ranges[MAX_ENTRIES];
    struct range span;
    struct range_hold hold;
    bool locked;
};

/* Unless this fails, stripe_batch_end() has to follow. */
int stripe_batch_begin(struct stripe_batch *batch, struct group *group, enum access access,
                       enum buffer_size size);
void stripe_batch_end(struct stripe_batch *batch);

/* Adds a stripe, after those added so far, with memory for `blocks`. NULL if the batch is full. */
struct stripe *stripe_batch_add(struct stripe_batch *batch, uint64_t index, uint32_t blocks);

/* Adds written stripes, whole, and takes them off `rest`. That starts at NO_STRIPE if it has no
 * more. */
void stripe_batch_add_written(struct stripe_batch *batch, struct range *rest);

/* The same as stripe_batch_add(), but a column for which the caller lends aligned memory is kept
 * there. */
struct stripe *stripe_batch_add_lent(struct stripe_batch *batch, uint64_t index, uint32_t blocks,
                                     uint8_t *const lent[MAX_MEMBERS]);

/* Locks the stripes and looks up who holds them. -EAGAIN if the group has to recover first. */
int stripe_batch_lock(struct stripe_batch *batch, enum access access);

/* The same for writing, with a range set that has them and others, and that outlasts the batch. */
int stripe_batch_lock_set(struct stripe_batch *batch, const GArray *stripes);

/* The same for a range of stripes, for writing, before any has been added. */
int stripe_batch_lock_range(struct stripe_batch *batch, struct range stripes);

/* After that, the range can be worked through in parts: empty the batch, add, and look up. */
void stripe_batch_empty(struct stripe_batch *batch);
int stripe_batch_look_up(struct stripe_batch *batch, enum access access);

/* Reads and verifies what the stripes want and do not have yet. */
int stripe_batch_load(struct stripe_batch *batch);

/* Journals and writes what has changed. With `give_back`, new zeros become holes in the images. */
int stripe_batch_commit(struct stripe_batch *batch, bool give_back);

/*
 * For replay, which has the group to itself: a batch of one whole stripe, loaded from those of its
 * holders that are `present`, and surveyed. Unless this fails, stripe_batch_release() has to
 * follow.
 */
int stripe_batch_survey(struct stripe_batch *batch, struct group *group, uint64_t index,
                        uint32_t present, const struct stripe_state *state);
void stripe_batch_release(struct stripe_batch *batch);

/* The same in two steps, between which the elements may be changed; and with no survey. */
int stripe_batch_read_stripe(struct stripe_batch *batch, struct group *group, uint64_t index,
                             uint32_t present, const struct stripe_state *state);
void stripe_batch_verify(struct stripe_batch *batch);

/* large_batches.c: batches for hosts' writes and for jobs, which are large when they may be. */
int writing_batch_begin(struct stripe_batch *batch, struct group *group, uint64_t bytes);
void writing_batch_end(struct stripe_batch *batch);
int background_batch_begin(struct stripe_batch *batch, struct group *group);
void background_batch_end(struct stripe_batch *batch);

/* How much a job's batch counts toward a checkpoint. */
uint32_t background_batch_weight(const struct stripe_batch *batch);

/* verify.c: stripes that a batch has found wanting, to be mended when it has ended. */
struct mend_list {
    uint64_t stripes[MAX_ENTRIES];
    uint32_t suspects[MAX_ENTRIES];
    uint32_t count;
};

/* Checks every copy of the map's pages for the batch's stripes. A checkpoint repairs them. */
int stripe_batch_scrub_map(const struct stripe_batch *batch, bool *damaged);

void mend_list_add(struct mend_list *list, const struct stripe *stripe);
int group_mend_all(struct group *group, const struct mend_list *list);
