#include "cache/internal.h"

#include "base/checksum.h"
#include "base/copy.h"
#include "cache/placement.h"

#include <string.h>
#include <sys/mman.h>

#define ALL_FRAMES ((1U << PAGE_FRAMES) - 1)

/* A hit earns a page one more turn before it is evicted, up to this many. */
#define MOST_YOUTH 3

/* Every page has a frame, but for those that are zeroed while a cleaner has them pinned. */
#define FRAMELESS_PAGES 65536U

/*
 * A controller keeps this many sequential pages, so that read-ahead does not evict itself. Those of
 * them that have been used are still the first to go if it needs room.
 */
#define ONCE_PAGES_KEPT 48U

/* Pages that have been read ahead, and not yet used, are passed over: so many at a time, so often.
 */
#define MOST_PASSED_OVER 2U
#define MOST_REPRIEVES 3U

/* What the pages' descriptions, checksums and tables take beyond this comes out of the size. */
#define MOST_OVERHEAD_BYTES (14 * MIB)

/* One controller may own every page, and most pages have several frames. */
static size_t table_buckets(size_t frames)
{
    return MAX((size_t)1 << g_bit_storage(frames / 2), 2 * SHARDS) / 2;
}

/* Places the memory's parts from `base` on, and returns where they end. */
static uintptr_t lay_out(struct memory *memory, uintptr_t base, size_t frames,
                         struct page ***tables)
{
    memory->frames = (uint8_t *)base;
    base += frames * FRAME_BYTES;
    memory->pages = (struct page *)base;
    base += (frames + FRAMELESS_PAGES) * sizeof(struct page);
    memory->crcs = (void *)base;
    base += frames * sizeof *memory->crcs;
    memory->free_frames = (uint32_t *)base;
    base += frames * sizeof(uint32_t);
    *tables = (struct page **)base;
    return base + MAX_CONTROLLERS * table_buckets(frames) * sizeof(struct page *);
}

int mapping_new(uint64_t size_bytes, struct mapping *mapping)
{
    struct memory trial;
    struct page **tables;
    /* The part that any cache has is for pages with no frames, and is hardly ever touched. */
    const uint64_t fixed = lay_out(&trial, 0, 0, &tables);
    const uint64_t overhead =
        lay_out(&trial, 0, size_bytes / FRAME_BYTES, &tables) - fixed - size_bytes;
    const uint64_t excess = overhead - MIN(overhead, MOST_OVERHEAD_BYTES);
    mapping->frames = (uint32_t)((size_bytes - excess) / PAGE_BYTES * PAGE_FRAMES);
    mapping->bytes = lay_out(&trial, 0, mapping->frames, &tables);
    mapping->base = map_huge(mapping->bytes);
    return mapping->base ? 0 : -errno;
}

void mapping_free(struct mapping *mapping)
{
    if (mapping->base)
        munmap(g_steal_pointer(&mapping->base), mapping->bytes);
}

/* With no page in the directory, a hit touches none of the rest. */
void memory_swap(struct memory *memory, struct mapping *mapping, struct controllers controllers)
{
    const struct mapping former = memory->mapping;
    struct page **tables;
    memory->mapping = *mapping;
    *mapping = former;
    lay_out(memory, (uintptr_t)memory->mapping.base, memory->mapping.frames, &tables);
    memory->controllers = controllers;
    memory->pages_touched = memory->frames_touched = memory->free_count = 0;
    memory->free_pages = NULL;
    directory_reset(&memory->directory, tables, table_buckets(memory->mapping.frames),
                    controllers.up);
}

static struct mutex *page_lock(struct memory *memory, const struct page *page)
{
    return shard_of(&memory->directory, page->client, page->index);
}

static uint8_t *byte_at(const struct memory *memory, const struct page *page, enum page_copy copy,
                        uint64_t offset)
{
    const uint64_t frame = page->frames[copy][offset / FRAME_BYTES] - 1;
    return memory->frames + frame * FRAME_BYTES + offset % FRAME_BYTES;
}

static uint32_t *crc_at(const struct memory *memory, const struct page *page, enum page_copy copy,
                        uint32_t sector)
{
    return &memory->crcs[page->frames[copy][sector / FRAME_SECTORS] - 1][sector % FRAME_SECTORS];
}

static void copy_out(const struct memory *memory, const struct page *page, uint64_t offset,
                     uint64_t length, uint8_t *out)
{
    for (uint64_t part; length > 0; offset += part, out += part, length -= part) {
        part = MIN(length, FRAME_BYTES - offset % FRAME_BYTES);
        memcpy(out, byte_at(memory, page, COPY_PRIMARY, offset), part);
    }
}

void page_copy(const struct memory *memory, const struct page *page, struct sector_run run,
               uint8_t *out)
{
    copy_out(memory, page, run.first * SECTOR_BYTES, run.count * SECTOR_BYTES, out);
}

bool page_copy_checked(const struct memory *memory, const struct page *page, struct sector_run run,
                       uint8_t *out)
{
    page_copy(memory, page, run, out);
    for (uint32_t sector = run.first; sector < run.first + run.count;
         sector++, out += SECTOR_BYTES) {
        if (crc32c(0, out, SECTOR_BYTES) == *crc_at(memory, page, COPY_PRIMARY, sector))
            continue;
        if (page->frames[COPY_MIRROR][sector / FRAME_SECTORS] == 0)
            return false;
        memcpy(out, byte_at(memory, page, COPY_MIRROR, sector * SECTOR_BYTES), SECTOR_BYTES);
        if (crc32c(0, out, SECTOR_BYTES) != *crc_at(memory, page, COPY_MIRROR, sector))
            return false;
    }
    return true;
}

sector_set memory_copy_cleaning(struct memory *memory, const struct cache_client *client,
                                uint64_t index, sector_set among, uint8_t *out, bool *sound)
{
    LOCK_SCOPE(shard_of(&memory->directory, client, index));
    const struct page *page = page_find(memory, client, index);
    const sector_set sectors = page ? page->cleaning & among : 0;
    *sound = true;
    FOR_EACH_RUN (run, sectors) {
        page_copy(memory, page, run, out);
        for (uint32_t i = 0; i < run.count; i++, out += SECTOR_BYTES)
            *sound &=
                crc32c(0, out, SECTOR_BYTES) == *crc_at(memory, page, COPY_PRIMARY, run.first + i);
    }
    return sectors;
}

/* A stream that passes through a page is one use of it, however many reads that takes. */
static void count_use(struct page *page, bool sequential, bool at_start,
                      uint32_t *prefetched_pages_used)
{
    if (page->prefetched)
        ++*prefetched_pages_used;
    else if ((!sequential || at_start) && page->youth < MOST_YOUTH)
        page->youth++;
    page->prefetched = false;
}

bool memory_read(struct memory *memory, const struct cache_client *client, struct range bytes,
                 uint8_t *out, struct access access, uint32_t *prefetched_pages_used)
{
    uint64_t crossed_bytes = 0;
    for (uint64_t at = bytes.start, part; at < bytes.end; at += part, out += part) {
        const uint64_t index = at / PAGE_BYTES;
        part = MIN(bytes.end - at, PAGE_BYTES - at % PAGE_BYTES);
        LOCK_SCOPE(shard_of(&memory->directory, client, index));
        struct page *page = page_find(memory, client, index);
        if (!page || (page_sectors(index, bytes) & ~page->valid) != 0)
            return false;
        copy_out(memory, page, at % PAGE_BYTES, part, out);
        count_use(page, access.sequential, at % PAGE_BYTES == 0, prefetched_pages_used);
        if ((at + part) % PAGE_BYTES == 0)
            page->awaited = false;
        if (holder_pair(page, COPY_PRIMARY) != controller_pair(access.through))
            crossed_bytes += part;
    }
    if (crossed_bytes > 0)
        atomic_fetch_add_explicit(&memory->crossed_bytes, crossed_bytes, memory_order_relaxed);
    return true;
}

void page_note_passed(struct memory *memory, struct page *page)
{
    LOCK_SCOPE(page_lock(memory, page));
    page->awaited = false;
}

static struct bank *primary_bank(struct memory *memory, const struct page *page)
{
    return &memory->banks[page->holders[COPY_PRIMARY]];
}

static void enqueue(struct memory *memory, struct page *page, GQueue *queue)
{
    if (page->queue)
        g_queue_unlink(page->queue, &page->queue_link);
    page->queue = queue;
    if (queue) {
        g_queue_push_tail_link(queue, &page->queue_link);
        page->queued_at = memory->turns++;
    }
}

/* `change` is modulo 2^32. */
static void count_frames(struct memory *memory, const struct page *page, enum page_copy copy,
                         uint32_t change)
{
    struct bank *bank = &memory->banks[page->holders[copy]];
    bank->used_frames += change;
    bank->dirty_frames += copy == COPY_MIRROR ? change : 0;
    page->client->held_frames[page->holders[copy]][copy] += change;
}

static void count_unclean(struct memory *memory, struct page *page, uint32_t frames)
{
    primary_bank(memory, page)->dirty_frames += frames - page->unclean_frames;
    page->unclean_frames = (uint8_t)frames;
}

static void free_frames(struct memory *memory, struct page *page, enum page_copy copy,
                        uint32_t frames)
{
    FOR_EACH_BIT (i, frames & ALL_FRAMES) {
        if (page->frames[copy][i] == 0)
            continue;
        memory->free_frames[memory->free_count++] = page->frames[copy][i];
        page->frames[copy][i] = 0;
        count_frames(memory, page, copy, UINT32_MAX);
    }
}

static void drop_mirror(struct memory *memory, struct page *page)
{
    free_frames(memory, page, COPY_MIRROR, ALL_FRAMES);
    page->holders[COPY_MIRROR] = CONTROLLER_NONE;
}

void page_invalidate(struct memory *memory, struct page *page, sector_set sectors)
{
    LOCK_SCOPE(page_lock(memory, page));
    page->valid &= ~sectors;
    page->dirty &= ~sectors;
    page->cleaning &= ~sectors;
}

void page_tidy(struct memory *memory, struct page *page)
{
    LOCK_SCOPE(page_lock(memory, page));
    const uint32_t needed = frames_touching(page->valid);
    const uint32_t unclean = frames_touching(page_unclean(page));
    struct bank *bank = primary_bank(memory, page);
    free_frames(memory, page, COPY_PRIMARY, ~needed);
    if (unclean == 0)
        drop_mirror(memory, page);
    else
        free_frames(memory, page, COPY_MIRROR, ~unclean);
    count_unclean(memory, page, count_bits(unclean));

    /* Only a page with something to give up is in a queue. */
    if (needed == unclean)
        enqueue(memory, page, NULL);
    else if (!page->queue)
        enqueue(memory, page, page->sequential ? &bank->once : &bank->again);
    if (needed != 0 || page->pinned)
        return;

    directory_remove_page(&memory->directory, page);
    g_queue_unlink(&page->client->pages, &page->sibling_link);
    page->client = NULL;
    page->next = memory->free_pages;
    memory->free_pages = page;
}

/* Whether a hit since its last turn has earned the page another. */
static bool is_still_young(struct memory *memory, struct page *page)
{
    LOCK_SCOPE(page_lock(memory, page));
    return page->youth > 0 && page->youth-- > 0;
}

static void give_up(struct memory *memory, struct page *page)
{
    if (is_still_young(memory, page)) {
        page->sequential = false;
        enqueue(memory, page, &primary_bank(memory, page)->again);
        return;
    }
    sector_set clean = 0;
    FOR_EACH_BIT (i, ~frames_touching(page_unclean(page)) & ALL_FRAMES)
        clean |= sectors_between(i * FRAME_SECTORS, (i + 1) * FRAME_SECTORS);
    page_invalidate(memory, page, clean);
    page_tidy(memory, page);
}

static bool is_still_to_be_read(struct memory *memory, const struct page *page)
{
    LOCK_SCOPE(page_lock(memory, page));
    return page->awaited && page->reprieves < MOST_REPRIEVES;
}

void memory_release_sequential(struct memory *memory, enum controller controller)
{
    GQueue *once = &memory->banks[controller].once;
    for (uint32_t passed = 0; once->length > ONCE_PAGES_KEPT && passed < MOST_PASSED_OVER;) {
        struct page *page = once->head->data;
        if (is_still_to_be_read(memory, page)) {
            enqueue(memory, page, once);
            page->reprieves++;
            passed++;
        } else {
            give_up(memory, page);
        }
    }
}

/* NULL if it has only dirty frames. `*is_spent` says that nobody is likely to want it. */
static struct page *next_to_give_up(struct memory *memory, enum controller controller,
                                    bool *is_spent)
{
    const struct bank *bank = &memory->banks[controller];
    /* A page that was read ahead too late is never read, and must not shield those behind it. */
    const GList *link = bank->once.head;
    for (uint32_t i = 0; link && i < ONCE_PAGES_KEPT; link = link->next, i++) {
        if ((*is_spent = !is_still_to_be_read(memory, link->data)))
            return link->data;
    }
    *is_spent = false;
    link = bank->once.length > ONCE_PAGES_KEPT || !bank->again.head ? bank->once.head
                                                                    : bank->again.head;
    return link ? link->data : NULL;
}

static int64_t free_share(const struct memory *memory, enum controller controller)
{
    return (int64_t)(memory->mapping.frames / memory->controllers.count) -
           memory->banks[controller].used_frames;
}

static bool give_up_oldest(struct memory *memory, enum controller controller)
{
    bool is_spent;
    struct page *page = next_to_give_up(memory, controller, &is_spent);
    if (page)
        give_up(memory, page);
    return page != NULL;
}

bool memory_trim(struct memory *memory, enum controller controller)
{
    return free_share(memory, controller) < 0 && give_up_oldest(memory, controller);
}

static uint32_t take_frame(struct memory *memory, enum controller controller)
{
    while (free_share(memory, controller) <= 0 && give_up_oldest(memory, controller)) {
    }
    /* One that is beyond its share borrows. Dirty frames are at most half of all. */
    uint32_t lenders = memory->controllers.up;
    while (memory->free_count == 0 && memory->frames_touched == memory->mapping.frames) {
        g_assert(lenders != 0);
        if (!give_up_oldest(memory, first_controller(lenders)))
            lenders &= lenders - 1;
    }
    return memory->free_count > 0 ? memory->free_frames[--memory->free_count]
                                  : ++memory->frames_touched;
}

/* The page is in no queue, so it cannot be given up for its own sake. */
static void take_frames(struct memory *memory, struct page *page, enum page_copy copy,
                        uint32_t frames)
{
    FOR_EACH_BIT (i, frames) {
        if (page->frames[copy][i] != 0)
            continue;
        page->frames[copy][i] = take_frame(memory, page->holders[copy]);
        count_frames(memory, page, copy, 1);
    }
}

static void survey(struct memory *memory, struct cache_client *client, uint64_t index,
                   bool sequential, struct placement_case *placement)
{
    placement->up = memory->controllers.up;
    placement->sequential = sequential;
    placement->drive_pair = sequential ? client_drive_pair(client, index * PAGE_BYTES) : 0;
    FOR_EACH_BIT (controller, placement->up) {
        bool is_spent;
        const struct page *oldest = next_to_give_up(memory, controller, &is_spent);
        const uint64_t idle = oldest ? memory->turns - (is_spent ? 0 : oldest->queued_at) : 0;
        placement->uses[controller] = (struct controller_use){free_share(memory, controller), idle};
    }
}

/* False if no controller can hold one. The page is in no queue. */
static bool complete_mirror(struct memory *memory, struct page *page, bool sequential)
{
    const enum controller primary = page->holders[COPY_PRIMARY];
    if (!has_bit(mirror_candidates(memory->controllers.up, primary), page->holders[COPY_MIRROR])) {
        struct placement_case placement;
        drop_mirror(memory, page);
        survey(memory, page->client, page->index, sequential, &placement);
        page->holders[COPY_MIRROR] = (uint8_t)place_mirror(&placement, primary);
    }
    if (page->holders[COPY_MIRROR] == CONTROLLER_NONE)
        return false;
    FOR_EACH_BIT (i, frames_touching(page_unclean(page))) {
        if (page->frames[COPY_MIRROR][i] != 0)
            continue;
        take_frames(memory, page, COPY_MIRROR, bit(i));
        memcpy(byte_at(memory, page, COPY_MIRROR, i * FRAME_BYTES),
               byte_at(memory, page, COPY_PRIMARY, i * FRAME_BYTES), FRAME_BYTES);
        memcpy(crc_at(memory, page, COPY_MIRROR, i * FRAME_SECTORS),
               crc_at(memory, page, COPY_PRIMARY, i * FRAME_SECTORS),
               FRAME_SECTORS * sizeof(uint32_t));
        count_transfer(memory, holder_pair(page, COPY_PRIMARY), holder_pair(page, COPY_MIRROR),
                       FRAME_BYTES);
    }
    return true;
}

void page_mirror(struct memory *memory, struct page *page)
{
    if (page_unclean(page) == 0)
        return;
    enqueue(memory, page, NULL);
    (void)complete_mirror(memory, page, page->sequential);
    page_tidy(memory, page);
}

static struct page *page_new(struct memory *memory, const struct delivery *delivery)
{
    struct cache_client *client = delivery->client;
    const uint64_t index = delivery->offset / PAGE_BYTES;
    struct placement_case placement;
    survey(memory, client, index, delivery->access.sequential, &placement);
    placement.written = delivery->crcs != NULL;
    placement.owner =
        client->is_shared ? delivery->access.through : directory_owner(&memory->directory, client);

    struct page *page = memory->free_pages;
    if (page)
        memory->free_pages = page->next;
    else
        page = &memory->pages[memory->pages_touched++];
    g_assert(memory->pages_touched <= memory->mapping.frames + FRAMELESS_PAGES);
    *page = (struct page){
        .client = client,
        .index = index,
        .holders = {(uint8_t)place_primary(&placement), CONTROLLER_NONE},
        .prefetched = delivery->prefetched,
        .awaited = delivery->prefetched,
        .sequential = delivery->access.sequential,
        .queue_link.data = page,
        .sibling_link.data = page,
    };
    g_queue_push_tail_link(&client->pages, &page->sibling_link);
    LOCK_SCOPE(page_lock(memory, page));
    directory_add_page(&memory->directory, page);
    return page;
}

static void copy_in(struct memory *memory, struct page *page, enum page_copy copy,
                    const struct delivery *delivery)
{
    const uint64_t start = delivery->offset % PAGE_BYTES;
    for (uint64_t done = 0, part; done < delivery->length; done += part) {
        part = MIN(delivery->length - done, FRAME_BYTES - (start + done) % FRAME_BYTES);
        uint8_t *place = byte_at(memory, page, copy, start + done);
        /* Only what has been prefetched is about to be asked for. */
        if (delivery->prefetched)
            memcpy(place, delivery->data + done, part);
        else
            copy_to_cold(place, delivery->data + done, part);
        if (delivery->crcs)
            memcpy(crc_at(memory, page, copy, (uint32_t)((start + done) / SECTOR_BYTES)),
                   delivery->crcs + done / SECTOR_BYTES, part / SECTOR_BYTES * sizeof(uint32_t));
    }
}

struct page *page_store(struct memory *memory, const struct delivery *delivery)
{
    const uint64_t index = delivery->offset / PAGE_BYTES;
    const sector_set sectors =
        page_sectors(index, (struct range){delivery->offset, delivery->offset + delivery->length});
    struct page *page = page_find(memory, delivery->client, index);
    if (!page)
        page = page_new(memory, delivery);
    const uint32_t source_pair = delivery->crcs
                                     ? controller_pair(delivery->access.through)
                                     : client_drive_pair(delivery->client, delivery->offset);
    count_transfer(memory, source_pair, holder_pair(page, COPY_PRIMARY), delivery->length);

    enqueue(memory, page, NULL);
    memory_release_sequential(memory, page->holders[COPY_PRIMARY]);
    take_frames(memory, page, COPY_PRIMARY, frames_touching(sectors));
    if (delivery->crcs && complete_mirror(memory, page, delivery->access.sequential)) {
        take_frames(memory, page, COPY_MIRROR, frames_touching(sectors));
        copy_in(memory, page, COPY_MIRROR, delivery);
        count_transfer(memory, holder_pair(page, COPY_PRIMARY), holder_pair(page, COPY_MIRROR),
                       delivery->length);
    }
    mutex_lock(page_lock(memory, page));
    copy_in(memory, page, COPY_PRIMARY, delivery);
    page->valid |= sectors;
    page->dirty |= delivery->crcs ? sectors : 0;
    mutex_unlock(page_lock(memory, page));
    page_tidy(memory, page);
    return page;
}

/* A mirror has only the unclean sectors. */
static void promote_mirror(struct memory *memory, struct page *page)
{
    const enum controller heir = page->holders[COPY_MIRROR];
    g_assert(heir != CONTROLLER_NONE || page_unclean(page) == 0);
    LOCK_SCOPE(page_lock(memory, page));
    enqueue(memory, page, NULL);
    count_unclean(memory, page, 0);
    free_frames(memory, page, COPY_PRIMARY, ALL_FRAMES);
    page->valid &= page_unclean(page);
    page->holders[COPY_PRIMARY] =
        (uint8_t)(heir != CONTROLLER_NONE ? heir : first_controller(memory->controllers.up));
    FOR_EACH_BIT (i, frames_touching(page->valid)) {
        page->frames[COPY_PRIMARY][i] = page->frames[COPY_MIRROR][i];
        page->frames[COPY_MIRROR][i] = 0;
        count_frames(memory, page, COPY_MIRROR, UINT32_MAX);
        count_frames(memory, page, COPY_PRIMARY, 1);
    }
    drop_mirror(memory, page);
}

void memory_set_controllers(struct memory *memory, struct controllers controllers)
{
    const uint32_t lost = memory->controllers.up & ~controllers.up;
    memory->controllers = controllers;
    for (uint32_t i = 0; i < memory->pages_touched && lost != 0; i++) {
        struct page *page = &memory->pages[i];
        if (page->client && has_bit(lost, page->holders[COPY_MIRROR]))
            drop_mirror(memory, page);
        if (page->client && has_bit(lost, page->holders[COPY_PRIMARY])) {
            promote_mirror(memory, page);
            page_tidy(memory, page);
        }
    }
    directory_follow_controllers(&memory->directory, controllers.up);
}
