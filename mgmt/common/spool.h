/* The content of a control file. A long one can be kept compressed while it is made and read. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct spool {
    GString *tail; /* to be appended to */
    GPtrArray *pieces;
};

struct spool *spool_new(void);
void spool_free(struct spool *spool);

/* Compresses the tail, but for a short rest. */
void spool_pack(struct spool *spool);

uint64_t spool_length(const struct spool *spool);

/* As much of that as there is. NULL for lack of memory. */
GBytes *spool_read(const struct spool *spool, uint64_t offset, size_t length);

/* For two that were made in the same way. */
bool spool_equal(const struct spool *a, const struct spool *b);

typedef struct spool owned_spool;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(owned_spool, spool_free)
