#include "pool/pace.h"

#include <glib.h>

/* A burst that takes no more of the epoch than this is what the cache is for. */
#define UNPACED_PART 0.5

/* Drives that are no further behind than this are simply waited for. */
#define TOLERATED_US 500000

/*
 * The rest of the epoch is to last this many times as long as cleaning would. Writers then settle
 * at two thirds of the drives' pace, and the other third goes to what is dirty.
 */
#define STRETCH 3

/* The epoch counts as this much longer, or writers would come to a halt before its end. */
#define OVERRUN 0.01

#define SHORTEST_WAIT_US 2000
#define LONGEST_WAIT_US 400000

int64_t pace_wait_us(struct pace *pace, double used, uint64_t cleaning_us, int64_t now_us)
{
    used = CLAMP(used, pace->used, 1);
    const double part = (used - pace->used) / (1 + OVERRUN - pace->used);
    pace->used = used;
    pace->slow |= used > UNPACED_PART && cleaning_us > TOLERATED_US;
    if (!pace->slow)
        return 0;
    pace->due_us = MAX(pace->due_us, now_us) + (int64_t)(part * STRETCH * (double)cleaning_us);
    pace->due_us = MIN(pace->due_us, now_us + LONGEST_WAIT_US);
    return pace->due_us - now_us < SHORTEST_WAIT_US ? 0 : pace->due_us - now_us;
}
