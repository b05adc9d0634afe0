#include "base/scratch.h"

#include <glib.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

static void scratch_free(gpointer pointer)
{
    struct scratch *scratch = pointer;
    munmap(scratch->base, SCRATCH_BYTES);
    g_free(scratch);
}

struct scratch *scratch_of_thread(void)
{
    static GPrivate current = G_PRIVATE_INIT(scratch_free);
    struct scratch *scratch = g_private_get(&current);
    if (scratch)
        return scratch;

    void *base =
        mmap(NULL, SCRATCH_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (base == MAP_FAILED)
        return NULL;
    scratch = g_new0(struct scratch, 1);
    scratch->base = base;
    g_private_set(&current, scratch);
    return scratch;
}

void *scratch_take(struct scratch *scratch, size_t bytes)
{
    bytes = round_up(bytes, BLOCK_BYTES);
    g_assert(bytes <= scratch_left(scratch));
    void *memory = scratch->base + scratch->used;
    scratch->used += bytes;
    return memory;
}

void *aligned_new(size_t bytes)
{
    bytes = round_up(bytes, BLOCK_BYTES);
    void *memory = aligned_alloc(BLOCK_BYTES, bytes);
    if (!memory)
        g_error("cannot allocate %zu bytes", bytes);
    return memset(memory, 0, bytes);
}
