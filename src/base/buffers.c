#include "base/buffers.h"

#include "base/lock.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define HUGE_PAGE_BYTES (2 * MIB)

/* Of each size: what one busy group uses at once. */
#define SPARES_KEPT 12

/* A spare that has lain for this long makes way for a buffer of another size. */
#define IDLE_US 100000

/* Once all buffers come to more than this, any spare does. */
#define WANTED_BYTES (52 * MIB)

struct spare {
    uint8_t *bytes;
    int64_t since_us;
};

/* Guards the spare buffers. */
static struct mutex mutex = MUTEX_INITIALIZER(RANK_BUFFERS);
static struct {
    struct spare buffers[SPARES_KEPT]; /* oldest first */
    uint32_t count;
} spares[BUFFER_SIZE_COUNT];

static _Atomic uint64_t mapped_bytes;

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
    return spares[size].count > 0 ? spares[size].buffers[--spares[size].count].bytes : NULL;
}

/* The smallest; one with no bytes if there is none. */
static struct buffer take_idle_spare(void)
{
    const int64_t now_us = g_get_monotonic_time();
    LOCK_SCOPE(&mutex);
    for (enum buffer_size size = 0; size < BUFFER_SIZE_COUNT; size++) {
        struct spare *oldest = spares[size].buffers;
        if (spares[size].count == 0 ||
            (now_us - oldest->since_us < IDLE_US && mapped_bytes <= WANTED_BYTES))
            continue;
        const struct buffer idle = {oldest->bytes, size};
        memmove(oldest, oldest + 1, --spares[size].count * sizeof *oldest);
        return idle;
    }
    return (struct buffer){0};
}

static void unmap(struct buffer buffer)
{
    (void)munmap(buffer.bytes, buffer_bytes(buffer.size));
    mapped_bytes -= buffer_bytes(buffer.size);
}

/* Or each kind of work would leave its buffers behind, and their memory would add up. */
static uint8_t *map_in_place_of_idle_spares(uint64_t bytes)
{
    struct buffer idle;
    uint8_t *mapped = map_huge(bytes);
    mapped_bytes += mapped ? bytes : 0;
    for (uint64_t freed = 0;
         (freed < bytes || mapped_bytes > WANTED_BYTES) && (idle = take_idle_spare()).bytes;
         freed += buffer_bytes(idle.size))
        unmap(idle);
    return mapped;
}

struct buffer buffer_take(enum buffer_size size)
{
    uint8_t *bytes = take_spare(size);
    return (struct buffer){bytes ? bytes : map_in_place_of_idle_spares(buffer_bytes(size)), size};
}

static bool keep_spare(const struct buffer *buffer)
{
    const struct spare spare = {buffer->bytes, g_get_monotonic_time()};
    LOCK_SCOPE(&mutex);
    if (spares[buffer->size].count == SPARES_KEPT)
        return false;
    spares[buffer->size].buffers[spares[buffer->size].count++] = spare;
    return true;
}

void buffer_give_back(struct buffer *buffer)
{
    if (buffer->bytes && !keep_spare(buffer))
        unmap(*buffer);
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
