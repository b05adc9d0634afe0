#pragma once

#include "raid/stripe_batch.h"

/* With the gate. */
bool group_may_write_aside(const struct group *group, uint32_t present);

/* For writing. `ranges` is an empty range set, which has to last as long as the batch. */
int stripe_batch_lock_with_donors(struct stripe_batch *batch, GArray *ranges);

/* Gives free places to the full stripes that can have one. -EXDEV if that is too few of them. */
int stripe_batch_set_aside(struct stripe_batch *batch);

/* With no gate: gives the host back what the last stripes to move have left behind. */
void group_trim_free_places(struct group *group);
