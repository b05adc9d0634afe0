/*
 * Large buffers for I/O, shared by all threads, so that memory follows the work that is under way
 * rather than the number of threads. They are in huge pages where the host has them, which makes
 * a transfer a few segments instead of hundreds.
 */
#pragma once

#include "base/bits.h"

#include <glib.h>

enum buffer_size {
    BUFFER_1M,
    BUFFER_2M,
    BUFFER_4M,
    BUFFER_8M,
    BUFFER_SIZE_COUNT,
};

struct buffer {
    uint8_t *bytes; /* aligned to BLOCK_BYTES and not cleared; NULL if the host has no memory */
    enum buffer_size size;
};

struct buffer buffer_take(enum buffer_size size);
void buffer_give_back(struct buffer *buffer); /* fine if it has no bytes */

static inline uint64_t buffer_bytes(enum buffer_size size)
{
    return MIB << size;
}

/* The smallest that has room; or the largest. */
static inline enum buffer_size buffer_size_for(uint64_t bytes)
{
    enum buffer_size size = BUFFER_1M;
    while (size < BUFFER_8M && buffer_bytes(size) < bytes)
        size++;
    return size;
}

typedef struct buffer io_buffer;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(io_buffer, buffer_give_back)

/* Zeros that become resident as they are used, in huge pages if possible. NULL sets errno. */
void *map_huge(size_t bytes);

/* Cleared memory for drive I/O outside the I/O path, in whole blocks. Free it with g_free(). */
void *aligned_new(size_t bytes);

/*
 * The same, for what is large and is made again and again. Before version 2.38, glibc cannot use a
 * freed aligned block for the next of its size, and each thread's heap grows to dozens of them.
 */
struct padded {
    uint8_t *bytes;
    void *base; /* for g_free() */
};

struct padded padded_new(size_t bytes);

static inline void padded_clear(struct padded *padded)
{
    g_free(padded->base);
}

typedef struct padded padded_blocks;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(padded_blocks, padded_clear)
