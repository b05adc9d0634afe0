#include "base/buffers.h"

#include "base/lock.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define HUGE_PAGE_BYTES (2 * MIB)

/* Of each size: what one busy group uses at once. */
#define SPARES_KEPT 12

/* Guards the spare buffers. */
static struct mutex mutex = MUTEX_INITIALIZER(RANK_BUFFERS);
static struct {
    uint8_t *buffers[SPARES_KEPT];
    uint32_t count;
} spares[BUFFER_SIZE_COUNT];

void *map_huge(size_t bytes)
{
    bytes = round_up(bytes, (uint64_t)getpagesize());
    uint8_t *base = mmap(NULL, bytes + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (base == MAP_FAILED)
        return NULL;
    /* If any of these fails, the memory is only slower or the address space less tidy. */
    const size_t before = round_up((uintptr_t)base, HUGE_PAGE_BYTES) - (uintptr_t)base;
    if (before > 0)
        (void)munmap(base, before);
    (void)munmap(base + before + bytes, HUGE_PAGE_BYTES - before);
    (void)madvise(base + before, bytes, MADV_HUGEPAGE);
    return base + before;
}

static uint8_t *take_spare(enum buffer_size size)
{
    LOCK_SCOPE(&mutex);
    return spares[size].count > 0 ? spares[size].buffers[--spares[size].count] : NULL;
}

struct buffer buffer_take(enum buffer_size size)
{
    uint8_t *bytes = take_spare(size);
    return (struct buffer){bytes ? bytes : map_huge(buffer_bytes(size)), size};
}

static bool keep_spare(const struct buffer *buffer)
{
    LOCK_SCOPE(&mutex);
    if (spares[buffer->size].count == SPARES_KEPT)
        return false;
    spares[buffer->size].buffers[spares[buffer->size].count++] = buffer->bytes;
    return true;
}

void buffer_give_back(struct buffer *buffer)
{
    if (buffer->bytes && !keep_spare(buffer))
        (void)munmap(buffer->bytes, buffer_bytes(buffer->size));
    buffer->bytes = NULL;
}

void *aligned_new(size_t bytes)
{
    bytes = round_up(bytes, BLOCK_BYTES);
    void *memory = aligned_alloc(BLOCK_BYTES, bytes);
    if (!memory)
        g_error("cannot allocate %zu bytes", bytes);
    return memset(memory, 0, bytes);
}

struct padded padded_new(size_t bytes)
{
    uint8_t *base = g_malloc0(round_up(bytes, BLOCK_BYTES) + BLOCK_BYTES);
    return (struct padded){base + (round_up((uintptr_t)base, BLOCK_BYTES) - (uintptr_t)base), base};
}
