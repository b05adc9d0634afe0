/*
 * What has been done to a device since some moment, and the *originals* that it overwrote. The
 * device itself gets every write as usual, so a history can be dropped at any time. Its memory is
 * bounded.
 *
 * 1. A block's original is saved before the device's block changes. It may be saved again later,
 *    when it is the original no longer, so the earliest copy is the one that counts.
 * 2. Callers keep changes that share a block apart, so the steps are in the device's order.
 * 3. A change that failed is left out, as it need not have happened.
 */
#pragma once

#include "crashsim/originals.h"

struct history {
    struct scratch_file data;
    struct step_log steps;
    struct step_log originals;

    /* Guards which originals are known to be saved. */
    struct mutex mutex;
    GHashTable *saved; /* some of the blocks that have an original */
};

void history_init(struct history *history, struct host *host, uint64_t id);
void history_close(struct history *history);

/* Whole blocks around `bytes`: what a change has to have to itself. */
struct range history_blocks(struct range bytes);

/* The results are those of originals_save(). */
int history_save_originals(struct history *history, struct alteration change, int *failure);

/* `bytes` are stored as its stretch; NULL is zeros. */
int history_add_step(struct history *history, struct step step, const void *bytes);
