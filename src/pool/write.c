/* Writing and zeroing a pool LUN: in place if a chunk is plain and its own, and elsewhere if not.
 */
#include "pool/internal.h"

#include "base/buffers.h"

#include <string.h>

#define BATCH_CHUNKS 32U

_Static_assert((BATCH_CHUNKS + 1) * IMAGE_BYTES <= 2 * MIB, "images and scratch fit one buffer");

/* A part of a request that one transaction covers. With no data it is zeros, or is to be lost. */
struct chunk_batch {
    struct pool_lun *lun;
    struct range bytes;
    const uint8_t *data;
    bool loses;
    bool compress;
    bool lacks_space; /* a first try has found none */
    uint32_t count;
    struct step {
        struct range bytes;
        struct mapping old;
        bool remaps;
        struct claim claim;
        struct block_piece piece; /* at an offset in its extent */
    } steps[BATCH_CHUNKS];
};

/* Data that has come to fill a plain chunk may compress now. */
static bool goes_in_place(const struct chunk_batch *batch, const struct step *step)
{
    return step->old.extent.kind == EXTENT_PLAIN && mapping_is_own(&step->old) && !batch->loses &&
           (batch->lacks_space || !batch->compress || step->bytes.end % CHUNK_BYTES != 0);
}

/* Returns how many chunks have to be mapped anew, or -errno. */
static int look_up(struct chunk_batch *batch, enum verb verb)
{
    const struct range chunks = chunks_of(batch->bytes);
    int remapped = 0;
    batch->compress = batch->lun->compress;
    batch->count = (uint32_t)range_length(chunks);
    for (uint32_t i = 0; i < batch->count; i++) {
        struct step *step = &batch->steps[i];
        *step = (struct step){.bytes = part_in_chunk(batch->bytes, chunks.start + i)};
        const int result = map_look_up(batch->lun, chunks.start + i, verb, &step->old);
        if (result < 0)
            return result;
        const bool needless = !batch->data && !batch->loses && step->old.extent.kind == EXTENT_NONE;
        step->piece = (struct block_piece){
            step->bytes.start % CHUNK_BYTES, needless ? 0 : range_length(step->bytes),
            batch->data ? (uint8_t *)batch->data + (step->bytes.start - batch->bytes.start) : NULL};
        step->remaps = !needless && !goes_in_place(batch, step);
        remapped += step->remaps;
    }
    return remapped;
}

static int store_pieces(const struct chunk_batch *batch, enum verb verb)
{
    struct block_piece pieces[BATCH_CHUNKS];
    size_t count = 0;
    int result = 0;
    for (uint32_t i = 0; i < batch->count && result == 0; i++) {
        const struct step *step = &batch->steps[i];
        struct block_piece piece = step->piece;
        piece.offset +=
            (step->remaps ? step->claim.extent : step->old.extent).start * GRANULE_BYTES;
        if (piece.length > 0 && piece.buffer)
            pieces[count++] = piece;
        else if (piece.length > 0)
            result = pool_io(batch->lun->pool, batch->lun->owner, ZERO, &piece, 1);
    }
    return result < 0 ? result : pool_io(batch->lun->pool, batch->lun->owner, verb, pieces, count);
}

static int change_image(const struct chunk_batch *batch, const struct step *step,
                        struct image *image)
{
    const struct range bytes = piece_bytes(&step->piece);
    const sector_set touched = sectors_touching(bytes);
    const sector_set whole = sectors_between((uint32_t)divide_up(bytes.start, SECTOR_BYTES),
                                             (uint32_t)(bytes.end / SECTOR_BYTES));
    if (!batch->loses && (image->lost & touched & ~whole) != 0)
        return -EIO;
    image->lost = batch->loses ? image->lost | touched : image->lost & ~touched;
    if (batch->data)
        memcpy(image->bytes + bytes.start, step->piece.buffer, step->piece.length);
    else
        memset(image->bytes + bytes.start, 0, step->piece.length);
    return 0;
}

/* Works out what a chunk is to be. The first that needs an image takes the buffer for them all. */
static int prepare(struct chunk_batch *batch, uint32_t index, struct buffer *images)
{
    struct step *step = &batch->steps[index];
    const bool whole = step->piece.length == CHUNK_BYTES;
    step->claim.extent = (struct extent){EXTENT_PLAIN, CHUNK_GRANULES, 0};
    if (batch->data && !batch->compress && (whole || step->old.extent.kind == EXTENT_NONE)) {
        step->claim.zeroed = !whole;
        return 0;
    }
    if (!images->bytes)
        *images = buffer_take(buffer_size_for((batch->count + 1) * IMAGE_BYTES));
    if (!images->bytes)
        return -ENOMEM;
    uint8_t *memory = images->bytes + index * IMAGE_BYTES; /* and the next one's, for scratch */
    struct image image = {memory, 0};
    int result = whole ? 0 : image_load(batch->lun, step->old.extent, &image, memory + IMAGE_BYTES);
    if (result < 0 || (result = change_image(batch, step, &image)) < 0)
        return result;
    step->claim.extent = image_pack(&image, batch->compress, memory + IMAGE_BYTES);
    step->piece = (struct block_piece){0, step->claim.extent.granules * GRANULE_BYTES, memory};
    step->remaps = step->claim.extent.kind != EXTENT_PLAIN ||
                   step->old.extent.kind != EXTENT_PLAIN || step->old.shared ||
                   step->old.was_shared;
    if (!step->remaps)
        step->piece =
            (struct block_piece){step->bytes.start % CHUNK_BYTES, range_length(step->bytes),
                                 memory + step->bytes.start % CHUNK_BYTES};
    return 0;
}

static bool needs_space(const struct step *step)
{
    return step->remaps && step->claim.extent.granules > 0;
}

/* A plain chunk that was shared in this epoch can be written in place after a checkpoint. */
static enum entitlement entitlement_of(const struct chunk_batch *batch, const struct step *step)
{
    const bool thick = lun_is_thick(batch->lun);
    if (thick && step->old.extent.granules == 0)
        return FROM_RESERVED;
    if (thick && !step->old.shared)
        return step->old.extent.kind == EXTENT_PLAIN ? FROM_SLACK : FROM_RESERVED;
    return batch->data ? FROM_FREE : FROM_SLACK;
}

/* With change_mutex. */
static void unclaim(struct chunk_batch *batch, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        if (needs_space(&batch->steps[i]))
            space_unclaim(batch->lun->pool, &batch->steps[i].claim);
    }
}

static int claim(struct chunk_batch *batch)
{
    struct pool *pool = batch->lun->pool;
    LOCK_SCOPE(&pool->change_mutex);
    int result = ring_prepare(pool);
    for (uint32_t i = 0; i < batch->count && result == 0; i++) {
        struct step *step = &batch->steps[i];
        step->claim.entitlement = entitlement_of(batch, step);
        if (needs_space(step) && (result = space_claim(batch->lun, &step->claim)) < 0)
            unclaim(batch, i);
    }
    return result;
}

static int remap(struct chunk_batch *batch, int result)
{
    struct pool_lun *lun = batch->lun;
    struct change_set change;
    change_begin(&change, lun->pool);
    change_fail(&change, result);
    change.frees = !batch->data;
    change.for_thick = lun_is_thick(lun);
    change.note = (struct note){lun->spec.id, batch->bytes, !batch->data && !batch->loses};
    for (uint32_t i = 0; i < batch->count && change.error == 0; i++) {
        const struct step *step = &batch->steps[i];
        const uint64_t chunk = step->bytes.start / CHUNK_BYTES;
        if (step->remaps && step->claim.extent.kind == EXTENT_NONE)
            (void)map_clear(&change, lun->record, (struct range){chunk, chunk + 1});
        else if (step->remaps)
            map_set(&change, lun->record, chunk, step->claim.extent);
    }
    result = change_commit(&change);
    unclaim(batch, batch->count);
    mutex_unlock(&lun->pool->change_mutex);
    return result;
}

static int redirect(struct chunk_batch *batch)
{
    g_auto(io_buffer) images = {0};
    int result = look_up(batch, WRITE);
    for (uint32_t i = 0; i < batch->count && result >= 0; i++) {
        if (batch->steps[i].remaps)
            result = prepare(batch, i, &images);
    }
    if (result < 0 || (result = claim(batch)) < 0)
        return result;
    return remap(batch, store_pieces(batch, WRITE));
}

static int write_batch(struct chunk_batch *batch)
{
    struct pool_lun *lun = batch->lun;
    const struct range chunks = chunks_of(batch->bytes);
    struct range_hold hold = {.ranges = &chunks, .count = 1};
    range_lock_acquire(&lun->lock, &hold);
    int result = look_up(batch, WRITE);
    if (result == 0)
        result = store_pieces(batch, WRITE);
    range_lock_release(&lun->lock, &hold);
    if (result <= 0)
        return result;
    hold.exclusive = true;
    range_lock_acquire(&lun->lock, &hold);
    result = redirect(batch);
    range_lock_release(&lun->lock, &hold);
    if (result == 0)
        ring_pace(lun->pool);
    return result;
}

/* Space may be on its way back, or be set aside for a move, which is kept from taking it again. */
static int write_with_all_space(struct chunk_batch *batch)
{
    struct pool *pool = batch->lun->pool;
    LOCK_SCOPE(&pool->move_mutex);
    relocation_drop_move(pool);
    reclaim_all(pool);
    mutex_lock(&pool->mutex);
    const bool has_unshared = g_hash_table_size(pool->unshared) > 0;
    mutex_unlock(&pool->mutex);
    if (has_unshared)
        (void)pool_checkpoint(pool);
    batch->lacks_space = true;
    const int result = pool_dispel_doubt(pool);
    return result < 0 ? result : write_batch(batch);
}

/* The old extent may be freed, and its loss forgotten, before the pool next scans for losses. */
static bool has_taken_losses_along(const struct chunk_batch *batch)
{
    for (uint32_t i = 0; i < batch->count && !batch->loses; i++) {
        if (batch->steps[i].claim.extent.kind >= EXTENT_PART_LOST)
            return true;
    }
    return false;
}

static int write_range(struct pool_lun *lun, struct range bytes, const uint8_t *data, bool loses)
{
    struct chunk_batch batch;
    batch.lun = lun;
    batch.loses = loses;
    int result = 0;
    for (uint64_t at = bytes.start; at < bytes.end && result == 0; at = batch.bytes.end) {
        batch.bytes =
            (struct range){at, MIN(bytes.end, at - at % CHUNK_BYTES + BATCH_CHUNKS * CHUNK_BYTES)};
        batch.data = data ? data + (at - bytes.start) : NULL;
        batch.count = 0;
        batch.lacks_space = false;
        if ((result = write_batch(&batch)) == -ENOSPC)
            result = write_with_all_space(&batch);
        if (result == 0 && has_taken_losses_along(&batch))
            (void)lun_review_losses(lun, batch.bytes);
    }
    if (result == -ENOSPC)
        note_refused_write(lun->pool);
    return result;
}

/* The middle goes first: in a full pool it frees the space that the ends may need. */
static int zero_range(struct pool_lun *lun, struct range bytes)
{
    const bool to_the_end = bytes.end >= lun->ports[0].device.size_bytes;
    const uint64_t start = round_up(bytes.start, CHUNK_BYTES);
    const uint64_t end =
        to_the_end ? round_up(bytes.end, CHUNK_BYTES) : bytes.end - bytes.end % CHUNK_BYTES;
    if (start >= end)
        return write_range(lun, bytes, NULL, false);
    int result = mapped_discard(lun, chunks_of((struct range){start, end}));
    if (result == 0)
        result = write_range(lun, (struct range){bytes.start, start}, NULL, false);
    return result < 0 ? result : write_range(lun, (struct range){end, bytes.end}, NULL, false);
}

/* A checkpoint that is due may fail, and writes in place do not need it. */
int pool_dispel_doubt(struct pool *pool)
{
    if (pool->doubt == 0)
        return 0;
    LOCK_SCOPE(&pool->change_mutex);
    const int result = ring_prepare(pool);
    return pool->doubt < 0 ? result : 0;
}

int mapped_write(struct pool_lun *lun, struct block_piece piece)
{
    int result = pool_dispel_doubt(lun->pool);
    if (result == 0)
        result = piece.buffer ? write_range(lun, piece_bytes(&piece), piece.buffer, false)
                              : zero_range(lun, piece_bytes(&piece));
    if (lun->has_losses)
        (void)lun_review_losses(lun, piece_bytes(&piece));
    return result;
}

int mapped_lose(struct pool_lun *lun, struct range bytes)
{
    return write_range(lun, bytes, NULL, true);
}

int mapped_try_write(struct pool_lun *lun, struct block_piece piece)
{
    struct chunk_batch batch;
    batch.lun = lun;
    batch.bytes = piece_bytes(&piece);
    batch.data = piece.buffer;
    batch.loses = batch.lacks_space = false;
    const struct range chunks = chunks_of(batch.bytes);
    struct range_hold hold = {.ranges = &chunks, .count = 1};
    if (range_length(chunks) > 1 || lun->has_losses || !range_lock_try(&lun->lock, &hold))
        return -EAGAIN;
    int result = look_up(&batch, TRY_WRITE);
    if (result >= 0)
        result = result == 0 ? store_pieces(&batch, TRY_WRITE) : -EAGAIN;
    range_lock_release(&lun->lock, &hold);
    return result;
}
