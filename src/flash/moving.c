/* Moving chunks between their backing and their pages. */
#include "flash/internal.h"

#include "base/buffers.h"

#include <stdlib.h>

#define BATCH_BUFFER BUFFER_2M

struct page_batch {
    size_t count;
    struct page_part parts[BATCH_CHUNKS];
    struct block_piece pieces[BATCH_CHUNKS]; /* in the backing */
};

static int compare_pieces(const void *left, const void *right)
{
    const uint64_t a = ((const struct block_piece *)left)->offset;
    const uint64_t b = ((const struct block_piece *)right)->offset;
    return (a > b) - (a < b);
}

static void add_page(struct page_batch *batch, struct flash_page *page, uint64_t chunk,
                     uint8_t *buffer)
{
    uint8_t *bytes = buffer + batch->count * FLASH_PAGE_BYTES;
    batch->parts[batch->count] = (struct page_part){page, {0, FLASH_PAGE_BYTES, bytes}};
    batch->pieces[batch->count++] =
        (struct block_piece){chunk * FLASH_PAGE_BYTES, FLASH_PAGE_BYTES, bytes};
}

static bool is_lost(struct flash *flash, const struct page_part *part)
{
    mutex_lock(&flash->mutex);
    const struct pair *pair = pair_of(flash, part->page);
    mutex_unlock(&flash->mutex);
    const uint64_t start =
        pair->data_offset + part->page->index * FLASH_PAGE_BYTES + part->piece.offset;
    g_autoptr(GArray) lost = group_lost_ranges(pair->group);
    return block_ready(pair->device) == 0 &&
           range_set_overlaps(lost, (struct range){start, start + part->piece.length});
}

/* What the pair has lost of a page is lost in the backing too. */
static int salvage(struct flash_client *client, struct page_part page, struct block_piece piece)
{
    const uint64_t step =
        pages_transfer(client->flash, &page, 1, false) == 0 ? FLASH_PAGE_BYTES : SECTOR_BYTES;
    int result = 0;
    for (uint64_t at = 0; at < FLASH_PAGE_BYTES && result == 0; at += step) {
        const struct page_part part = {page.page, {at, step, piece.buffer + at}};
        if ((result = pages_transfer(client->flash, &part, 1, false)) == 0)
            result = block_write(client->backing, piece.buffer + at, step, piece.offset + at);
        else if (result == -EIO && is_lost(client->flash, &part))
            result = block_lose(client->backing, piece.offset + at, step);
    }
    return result;
}

/* The pages stay dirty. */
static int copy_back(struct flash_client *client, struct flash_page *const *pages, size_t count)
{
    struct flash *flash = client->flash;
    g_auto(io_buffer) buffer = buffer_take(BATCH_BUFFER);
    struct page_batch batch = {0};
    int result = buffer.bytes ? 0 : -ENOMEM;
    mutex_lock(&flash->mutex);
    for (size_t i = 0; i < count && result == 0; i++) {
        if (pages[i]->list != LIST_DIRTY)
            continue;
        add_page(&batch, pages[i], pages[i]->chunk, buffer.bytes);
        result = pair_of(flash, pages[i])->present ? 0 : -EIO;
    }
    mutex_unlock(&flash->mutex);
    if (result < 0)
        return result;
    if ((result = pages_transfer(flash, batch.parts, batch.count, false)) == 0) {
        qsort(batch.pieces, batch.count, sizeof *batch.pieces, compare_pieces);
        return block_writev(client->backing, batch.pieces, batch.count);
    }
    result = result == -EIO ? 0 : result;
    for (size_t i = 0; i < batch.count && result == 0; i++)
        result = salvage(client, batch.parts[i], batch.pieces[i]);
    return result;
}

static int make_clean(struct flash_client *client, struct flash_page *const *pages, size_t count)
{
    int result = 0;
    for (size_t done = 0; done < count && result == 0; done += BATCH_CHUNKS) {
        result = copy_back(client, pages + done, MIN(count - done, BATCH_CHUNKS));
        LOCK_SCOPE(&client->flash->mutex);
        for (size_t i = done; i < MIN(count, done + BATCH_CHUNKS) && result == 0; i++) {
            if (pages[i]->list != LIST_DIRTY)
                continue;
            page_move(pages[i], LIST_CLEANED);
            client->flash->counts.flushed_bytes += FLASH_PAGE_BYTES;
            client->flash->counts.shares[client->owner].flushed_bytes += FLASH_PAGE_BYTES;
        }
    }
    return result;
}

static int pages_clean(struct flash_client *client, struct flash_page *const *pages, size_t count)
{
    int result = make_clean(client, pages, count);
    rwlock_read(&client->flash->map_gate);
    if (result == 0)
        result = entries_store(client->flash, pages, count, client);
    rwlock_unlock(&client->flash->map_gate);
    return result;
}

/* With record_mutex. -EAGAIN if the pair is back. */
static int drop_if_away(struct flash_client *client, struct flash_page *page)
{
    struct flash *flash = client->flash;
    mutex_lock(&flash->mutex);
    struct pair *pair = pair_of(flash, page);
    const bool present = pair->present;
    pair->map_is_stale |= !present;
    mutex_unlock(&flash->mutex);
    int result = present ? -EAGAIN : 0;
    if (result == 0 &&
        (!pair->record.forsaken || marks_cover(pair->record.marks, client->id, EVERYTHING)))
        result = client->stranded ? -EIO : pair_record(flash, pair, true);
    if (result == 0 && marks_cover(pair->record.marks, client->id, EVERYTHING))
        result = -EIO;
    LOCK_SCOPE(&flash->mutex);
    if (result == 0)
        page_drop(page);
    return result;
}

static int free_together(struct flash *flash, struct flash_page *const *pages, size_t count)
{
    rwlock_read(&flash->map_gate);
    const int result = entries_store(flash, pages, count, NULL);
    mutex_lock(&flash->mutex);
    for (size_t i = 0; i < count && result == 0; i++)
        page_drop(pages[i]);
    flash_workers_wake(flash);
    mutex_unlock(&flash->mutex);
    rwlock_unlock(&flash->map_gate);
    return result;
}

int pages_free(struct flash_client *client, struct flash_page *const *pages, size_t count)
{
    struct flash *flash = client->flash;
    int result = count == 0 ? 0 : free_together(flash, pages, count);
    if (result != -EIO)
        return result;
    result = 0;
    LOCK_SCOPE(&flash->record_mutex);
    for (size_t i = 0; i < count && result == 0; i++) {
        if ((result = drop_if_away(client, pages[i])) == -EAGAIN &&
            (result = free_together(flash, pages + i, 1)) == -EIO)
            result = drop_if_away(client, pages[i]);
    }
    return result == -EAGAIN ? -EIO : result;
}

int pages_expel(struct flash_client *client, struct flash_page *const *pages, size_t count)
{
    const int result = make_clean(client, pages, count);
    return result < 0 ? result : pages_free(client, pages, count);
}

struct chunk_hold {
    struct range ranges[BATCH_CHUNKS];
    struct range_hold hold;
};

static int compare_chunks(const void *left, const void *right)
{
    const uint64_t a = *(const uint64_t *)left;
    const uint64_t b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

static void lock_chunks(struct flash_client *client, uint64_t *chunks, size_t count,
                        struct chunk_hold *held)
{
    g_assert(count <= BATCH_CHUNKS);
    qsort(chunks, count, sizeof *chunks, compare_chunks);
    for (size_t i = 0; i < count; i++)
        held->ranges[i] = (struct range){chunks[i], chunks[i] + 1};
    held->hold = (struct range_hold){.ranges = held->ranges, .count = count, .exclusive = true};
    range_lock_acquire(&client->lock, &held->hold);
}

static int act_on_pages(struct flash_client *client, uint64_t *chunks, size_t count,
                        int (*act)(struct flash_client *, struct flash_page *const *, size_t))
{
    struct chunk_hold held;
    struct flash_page *pages[BATCH_CHUNKS];
    size_t found = 0;
    lock_chunks(client, chunks, count, &held);
    mutex_lock(&client->flash->mutex);
    for (size_t i = 0; i < count; i++) {
        struct flash_page *page = page_look_up(client, chunks[i]);
        if (!page)
            continue;
        pages[found++] = page;
        client->evicting -= page->evicting;
        page->evicting = false;
    }
    mutex_unlock(&client->flash->mutex);
    const int result = act(client, pages, found);
    range_lock_release(&client->lock, &held.hold);
    return result;
}

int chunks_clean(struct flash_client *client, uint64_t *chunks, size_t count)
{
    return act_on_pages(client, chunks, count, pages_clean);
}

int chunks_expel(struct flash_client *client, uint64_t *chunks, size_t count)
{
    return act_on_pages(client, chunks, count, pages_expel);
}

/* Once its entry may have been written, a page is in use whatever came of that. */
static int enter_pages(struct flash_client *client, const struct page_batch *batch)
{
    struct flash *flash = client->flash;
    struct flash_page *pages[BATCH_CHUNKS];
    rwlock_read(&flash->map_gate);
    mutex_lock(&flash->mutex);
    for (size_t i = 0; i < batch->count; i++)
        page_insert(client, pages[i] = batch->parts[i].page,
                    batch->pieces[i].offset / FLASH_PAGE_BYTES, LIST_CLEAN);
    mutex_unlock(&flash->mutex);
    const int result = entries_store(flash, pages, batch->count, client);
    rwlock_unlock(&flash->map_gate);
    LOCK_SCOPE(&flash->mutex);
    flash->counts.promotions += batch->count;
    return result;
}

int chunks_promote(struct flash_client *client, uint64_t *chunks, size_t count)
{
    struct flash *flash = client->flash;
    g_auto(io_buffer) buffer = buffer_take(BATCH_BUFFER);
    struct chunk_hold held;
    struct page_batch batch = {0};
    /* Or a chunk could have an entry here and on a pair that is away. */
    int result = buffer.bytes ? forsake_unloaded_pairs(flash) : -ENOMEM;
    if (result < 0)
        return result;
    lock_chunks(client, chunks, count, &held);
    mutex_lock(&flash->mutex);
    for (size_t i = 0; i < count && client->enabled && client_is_ready(client); i++) {
        struct flash_page *page = page_look_up(client, chunks[i]) ? NULL : page_take(flash);
        if (page)
            add_page(&batch, page, chunks[i], buffer.bytes);
    }
    mutex_unlock(&flash->mutex);
    result = block_readv(client->backing, batch.pieces, batch.count);
    if (result == 0)
        result = pages_transfer(flash, batch.parts, batch.count, true);
    if (result == 0) {
        result = enter_pages(client, &batch);
    } else {
        LOCK_SCOPE(&flash->mutex);
        for (size_t i = 0; i < batch.count; i++)
            page_give_back(flash, batch.parts[i].page);
    }
    range_lock_release(&client->lock, &held.hold);
    return result;
}
