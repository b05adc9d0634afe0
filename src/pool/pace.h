/*
 * Spreading the rest of a pool's epoch over the time that the cache needs to be cleaned. Pure.
 *
 * A checkpoint waits for all dirty data, and no map can change meanwhile. On slow drives that would
 * stop the writers for seconds. So they are held back a little each, until the drives have caught
 * up with them just as the epoch ends.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Starts as zeros, in each epoch. */
struct pace {
    double used; /* of the epoch, from 0 to 1 */
    bool slow;   /* the drives have been too far behind to be waited for in one go */
    int64_t due_us;
};

/* How long to delay a write that has taken the epoch to `used`. 0 if not worth a sleep. */
int64_t pace_wait_us(struct pace *pace, double used, uint64_t cleaning_us, int64_t now_us);
