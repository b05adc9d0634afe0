/* A page of a client, and the arithmetic of its sectors. */
#pragma once

#include "cache/cache.h"
#include "cache/policy.h"
#include "drive/element.h"

#define PAGE_FRAMES 8U
#define FRAME_SECTORS 16U

_Static_assert(PAGE_BYTES / SECTOR_BYTES == ELEMENT_SECTORS, "a page's sectors are a sector_set");

/* When a page came to differ from the drives. */
struct since {
    uint64_t position; /* in the log */
    int64_t time_us;
};

struct page {
    struct cache_client *client; /* NULL while free */
    uint64_t index;
    struct page *next; /* in its bucket, or among the free */
    sector_set valid;
    sector_set dirty;
    sector_set cleaning;                      /* was dirty, and is on its way to the drives */
    uint32_t frames[COPY_COUNT][PAGE_FRAMES]; /* from 1 */
    uint8_t holders[COPY_COUNT];              /* controllers; none for a mirror with no frames */

    uint8_t unclean_frames; /* as its primary's controller has counted them */
    uint8_t youth;          /* hits raise it, and each turn as the oldest page lowers it */
    bool prefetched;        /* and not yet used */
    bool awaited;           /* likewise, and not yet read to its end */
    uint8_t reprieves;      /* from being released meanwhile */
    bool sequential;
    bool random; /* its newest dirty data is from a request that was neither long nor sequential */
    bool pinned; /* by a cleaner */
    GQueue *queue;
    uint64_t queued_at; /* in the memory's turns */
    GList queue_link;
    GList sibling_link; /* among its client's pages */

    /* For dirty_data.c. */
    uint32_t counted_frames;
    struct since since;
    struct since again;  /* for what has changed since cleaning began */
    uint64_t changed_at; /* where its newest change is in the log */
    GList dirty_link;
};

static inline sector_set page_unclean(const struct page *page)
{
    return page->dirty | page->cleaning;
}

static inline uint32_t frames_touching(sector_set sectors)
{
    uint32_t frames = 0;
    for (uint32_t frame = 0; sectors != 0; frame++, sectors >>= FRAME_SECTORS)
        frames |= (uint16_t)sectors != 0 ? bit(frame) : 0;
    return frames;
}

/* The sectors of page `index` that a range of bytes touches. */
static inline sector_set page_sectors(uint64_t index, struct range bytes)
{
    const uint64_t base = index * PAGE_BYTES;
    const uint64_t start = CLAMP(bytes.start, base, base + PAGE_BYTES) - base;
    const uint64_t end = CLAMP(bytes.end, base, base + PAGE_BYTES) - base;
    return sectors_between((uint32_t)(start / SECTOR_BYTES),
                           (uint32_t)divide_up(end, SECTOR_BYTES));
}

static inline struct range run_bytes(uint64_t index, struct sector_run run)
{
    const uint64_t start = index * PAGE_BYTES + run.first * SECTOR_BYTES;
    return (struct range){start, start + run.count * SECTOR_BYTES};
}
