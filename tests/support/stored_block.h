/* A version of a block of the memory host. Its content never changes, so hosts share it. */
#pragma once

#include "base/bits.h"

#include <glib.h>
#include <stdatomic.h>

struct stored_block {
    atomic_uint references;
    bool is_hole;

    /* Among the unsynced versions of the file that it was written to. */
    int32_t older_count;
    struct stored_block *older;

    uint8_t bytes[BLOCK_BYTES];
};

struct stored_block *stored_block_new(bool is_hole);
struct stored_block *stored_block_ref(struct stored_block *block);
void stored_block_unref(gpointer pointer);
void stored_block_unref_versions(gpointer newest);
