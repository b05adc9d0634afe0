/* Choosing a LUN's place in its group. Pure. */
#pragma once

#include "base/range.h"

/*
 * Takes `bytes` out of `vacant` (a range set that holds at least that much) and appends them to
 * `extents`, an ordered list. Growing in place is best, then one piece, then several.
 */
void space_take(GArray *vacant, GArray *extents, uint64_t bytes);
