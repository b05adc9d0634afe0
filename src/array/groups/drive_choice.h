/* Which unbound drives a new group gets when it is given only their number. Pure. */
#pragma once

#include "array/groups/spare_pool.h"

struct drive_request {
    uint32_t count;
    struct drive_model model; /* with a size of 0, any one size */
};

/*
 * Of the spare pools that match, the one with the smallest drives that can give so many. If none
 * can, the one that comes nearest; and NULL if none matches.
 */
const struct spare_pool *choose_spare_pool(const struct spare_pool *pools, size_t count,
                                           struct drive_request request);

/*
 * Moves the choice to the first `wanted` of `slots`, in member order. Each `columns` of those in
 * turn are put on different buses or zones as far as can be, if the rules are about those.
 * Otherwise the lowest slots are chosen.
 */
void choose_slots(uint32_t *slots, uint32_t count, uint32_t wanted, uint32_t columns,
                  enum spare_rules rules);
