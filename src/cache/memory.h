/*
 * The controllers' memories, and the pages in them.
 *
 * A page's *primary* frames are on one controller. While another is up, a frame with sectors that
 * the drives do not have has a *mirror* on a second one, and is never given up.
 *
 * All frames come from one mapping, of which each controller has an equal share. Only dirty pages
 * take one beyond that. So whichever controllers are left can hold all that may be dirty, and
 * more controllers can be added with nothing cleaned first.
 *
 * Everything is changed with the cache's mutex held. Hits and a cleaner's copying do without it,
 * and have the lock of the page's shard of the directory.
 */
#pragma once

#include "cache/directory.h"

/* One controller's memory. */
struct bank {
    uint32_t used_frames;
    uint32_t dirty_frames;
    GQueue once;  /* pages that were used sequentially, oldest first */
    GQueue again; /* the others */
};

struct memory {
    struct directory directory;

    struct mapping {
        void *base; /* NULL while there is no memory */
        size_t bytes;
        uint32_t frames;
    } mapping;
    struct controllers controllers;
    struct bank banks[MAX_CONTROLLERS];
    uint64_t turns; /* how often a page has joined a queue */

    uint8_t *frames;
    uint32_t (*crcs)[FRAME_SECTORS];
    uint32_t *free_frames;
    uint32_t free_count;
    uint32_t frames_touched; /* those beyond this have never been used */
    struct page *pages;
    uint32_t pages_touched;
    struct page *free_pages;

    _Atomic uint64_t crossed_bytes; /* from one pair of controllers to another */
};

/* Address space only: it becomes resident as it is used. Needs no lock. */
int mapping_new(uint64_t size_bytes, struct mapping *mapping);
void mapping_free(struct mapping *mapping);

/* Exchanges the mapping for a fresh one, or for none. No page may exist. */
void memory_swap(struct memory *memory, struct mapping *mapping, struct controllers controllers);

/* Who asks for data or brings it, and how it is being used. */
struct access {
    enum controller through;
    bool sequential;
};

/* Copies the bytes if all are there. Needs no lock. */
bool memory_read(struct memory *memory, const struct cache_client *client, struct range bytes,
                 uint8_t *out, struct access access, uint32_t *prefetched_pages_used);

static inline struct page *page_find(const struct memory *memory, const struct cache_client *client,
                                     uint64_t index)
{
    return directory_find_page(&memory->directory, client, index);
}

/* Data for a run of sectors of one page. With CRCs it is dirty. */
struct delivery {
    struct cache_client *client;
    uint64_t offset;
    uint64_t length;
    const uint8_t *data;
    const uint32_t *crcs;
    struct access access;
    bool prefetched;
};

/* Makes room by giving up clean pages. */
struct page *page_store(struct memory *memory, const struct delivery *delivery);

void page_copy(const struct memory *memory, const struct page *page, struct sector_run run,
               uint8_t *out);

/* The same for unclean sectors, each checked against its CRC and taken from the mirror if need be.
 */
bool page_copy_checked(const struct memory *memory, const struct page *page, struct sector_run run,
                       uint8_t *out);

/*
 * Copies those of `among` that are being cleaned, end to end, and returns which they are. Needs
 * no lock, and so cannot use the mirror: `*sound` says whether all had their CRCs.
 */
sector_set memory_copy_cleaning(struct memory *memory, const struct cache_client *client,
                                uint64_t index, sector_set among, uint8_t *out, bool *sound);

/* A reader has got to its end other than by a hit. */
void page_note_passed(struct memory *memory, struct page *page);

void page_invalidate(struct memory *memory, struct page *page, sector_set sectors);

/* After a page has lost sectors or become cleaner: frees what it no longer needs, itself included.
 */
void page_tidy(struct memory *memory, struct page *page);

/* Frees sequential pages that have been used, but for the last few. */
void memory_release_sequential(struct memory *memory, enum controller controller);

/*
 * Throws away what those that are no longer up have held. A copy of every dirty page has to be
 * left. Afterwards each page needs page_mirror(), and each controller memory_trim().
 */
void memory_set_controllers(struct memory *memory, struct controllers controllers);
void page_mirror(struct memory *memory, struct page *page);

/* Gives up a page if the controller has more than its share. False if there is no more to do. */
bool memory_trim(struct memory *memory, enum controller controller);

/* Needs no lock. */
static inline void count_transfer(struct memory *memory, uint32_t from_pair, uint32_t to_pair,
                                  uint64_t bytes)
{
    if (from_pair != to_pair)
        atomic_fetch_add_explicit(&memory->crossed_bytes, bytes, memory_order_relaxed);
}

static inline uint32_t holder_pair(const struct page *page, enum page_copy copy)
{
    return controller_pair(page->holders[copy]);
}
