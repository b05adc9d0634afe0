/* Each thread's working memory for I/O: mapped once, then handed out like a stack. */
#pragma once

#include "base/bits.h"

#include <stddef.h>

#define SCRATCH_BYTES (4 * MIB)

struct scratch {
    uint8_t *base;
    size_t used; /* save it and put it back to free everything taken in between */
};

/* NULL if the host has no memory for it. */
struct scratch *scratch_of_thread(void);

/* Aligned to BLOCK_BYTES and not cleared. The caller has checked that it fits. */
void *scratch_take(struct scratch *scratch, size_t bytes);

static inline size_t scratch_left(const struct scratch *scratch)
{
    return SCRATCH_BYTES - scratch->used;
}

/* Cleared memory for drive I/O outside the I/O path, in whole blocks. Free it with g_free(). */
void *aligned_new(size_t bytes);
