/* Copying a LUN's data a step at a time, with no more I/O for a hole than for a byte. */
#pragma once

#include "base/block.h"
#include "base/range.h"

struct copier {
    struct block_device *from;
    struct block_device *to;
    uint64_t blank_from; /* `to` is known to be zeros from here on */
    bool found_zeros;    /* at the end of the last step; asking for holes is not free */
};

/* Cuts the range down to one step: a hole, or `most_bytes`. It is cut at a multiple of 1M. */
int copier_plan(struct copier *copier, struct range *bytes, uint64_t most_bytes);

/* Nobody else may write there meanwhile. */
int copier_copy(struct copier *copier, struct range bytes);

/* The bytes that are not certain to be zeros. */
int count_written(struct block_device *device, uint64_t *bytes);
