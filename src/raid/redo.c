#include "raid/redo.h"

#include "base/buffers.h"

/* The tags that one entry has for an element, and the block that they go into. */
struct patch {
    uint64_t stripe;
    uint32_t rows;
    uint8_t journalled[BLOCK_BYTES];
    _Alignas(BLOCK_BYTES) uint8_t stored[BLOCK_BYTES];
};

struct redo {
    struct group *group;
    uint32_t member;
    struct drive_batch batch;
    GArray *cleared;  /* or written bare */
    GHashTable *done; /* a packed struct done, by stripe */
    GArray *damaged;  /* stripes whose block of tags had a bad one when it was last written */
    struct patch *patches;
    uint32_t patch_count;
};

/* The blocks of an element that need nothing older. */
struct done {
    uint32_t tags;
    uint32_t data;
};

static struct done done_of(const struct redo *redo, uint64_t stripe)
{
    const uint32_t packed =
        GPOINTER_TO_UINT(g_hash_table_lookup(redo->done, GSIZE_TO_POINTER(stripe)));
    return (struct done){packed >> ELEMENT_BLOCKS, packed & ALL_BLOCKS};
}

static void set_done(struct redo *redo, uint64_t stripe, struct done done)
{
    g_hash_table_insert(redo->done, GSIZE_TO_POINTER(stripe),
                        GUINT_TO_POINTER(done.tags << ELEMENT_BLOCKS | done.data));
}

struct redo *redo_new(struct group *group, uint32_t member)
{
    struct redo *redo = g_new(struct redo, 1);
    redo->group = group;
    redo->member = member;
    redo->cleared = range_set_new();
    redo->damaged = range_set_new();
    redo->done = g_hash_table_new(NULL, NULL);
    batch_start(&redo->batch);
    return redo;
}

void redo_free(struct redo *redo)
{
    g_array_unref(redo->cleared);
    g_array_unref(redo->damaged);
    g_hash_table_unref(redo->done);
    g_free(redo);
}

const GArray *redo_damaged_stripes(const struct redo *redo)
{
    return redo->damaged;
}

static void redo_clear(struct redo *redo, const struct journal_entry *entry, bool complete)
{
    range_set_add(redo->cleared, entry_stripes(entry));
    if (complete && stripe_map_next_written(redo->group->map, entry_stripes(entry)) == NO_STRIPE)
        journal_queue_holes(redo->group, &redo->batch, redo->member, entry);
}

static void queue_block(struct redo *redo, uint64_t stripe, uint32_t block_in_cell, uint8_t *bytes)
{
    struct cell cells[2];
    const uint32_t count = member_cells(redo->group, redo->member, stripe, cells);
    for (uint32_t i = 0; i < count; i++)
        batch_add(&redo->batch, cells[i].drive, HOST_WRITE,
                  cells[i].offset + block_in_cell * BLOCK_BYTES, bytes, BLOCK_BYTES);
}

/* Queues the writes of the data, and the reads of the tags that have to be patched. */
static void redo_write(struct redo *redo, const struct journal_entry *entry,
                       struct payload_reader *reader)
{
    struct patch *patch = &redo->patches[redo->patch_count];
    uint8_t *data = reader ? payload_next(reader, entry, patch->journalled) : NULL;
    if (range_set_overlaps(redo->cleared, entry_stripes(entry)))
        return;
    if (!data)
        memset(patch->journalled, 0, BLOCK_BYTES);

    struct done done = done_of(redo, entry->stripe);
    patch->rows = entry->rows & ~done.tags;
    patch->stripe = entry->stripe;
    done.tags |= patch->rows;
    done.data |= data ? tags_zero_blocks(patch->journalled, patch->rows) : patch->rows;
    FOR_EACH_BIT (block, data ? entry->blocks : 0) {
        if (!has_bit(done.data, block))
            queue_block(redo, entry->stripe, 1 + block, data);
        done.data |= bit(block);
        data += BLOCK_BYTES;
    }
    set_done(redo, entry->stripe, done);

    redo->patch_count += patch->rows != 0;
    if (patch->rows != 0 && patch->rows != ALL_BLOCKS)
        batch_add(&redo->batch, redo->group->members[redo->member].drive, HOST_READ,
                  cell_offset(redo->group, redo->member, entry->stripe), patch->stored,
                  BLOCK_BYTES);
}

/* Tags that a crash has torn look damaged too, until the oldest record of their row has been done.
 */
static int store_tags(struct redo *redo)
{
    for (struct patch *patch = redo->patches; patch < redo->patches + redo->patch_count; patch++) {
        const struct element element = {
            .tags = patch->stored,
            .address = element_address(redo->group, redo->member, patch->stripe),
        };
        tags_copy(patch->stored, patch->rows, patch->journalled);
        if (element_has_damaged_tags(&element))
            range_set_add(redo->damaged, one_stripe(patch->stripe));
        else
            range_set_remove(redo->damaged, one_stripe(patch->stripe));
        queue_block(redo, patch->stripe, 0, patch->stored);
    }
    return batch_finish(&redo->batch);
}

int redo_record(struct redo *redo, const struct journal_header *header, uint8_t *payload,
                bool complete)
{
    _Static_assert(MAX_ENTRIES * sizeof(struct patch) <= MIB, "a record's patches fit the buffer");
    g_auto(io_buffer) buffer = buffer_take(BUFFER_1M);
    if (!buffer.bytes)
        return -ENOMEM;
    redo->patches = (struct patch *)buffer.bytes;
    redo->patch_count = 0;

    struct payload_reader reader = {0};
    if (payload)
        reader = payload_start(header, redo->member, payload);
    for (uint32_t i = 0; i < header->entry_count; i++) {
        const struct journal_entry *entry = &header->entries[i];
        if (entry->kind == ENTRY_CLEAR)
            redo_clear(redo, entry, complete);
        else if (entry->bare)
            range_set_add(redo->cleared, entry_stripes(entry));
        else if (has_bit(entry->written, redo->member))
            redo_write(redo, entry, payload ? &reader : NULL);
    }
    const int result = batch_finish(&redo->batch);
    return result < 0 ? result : store_tags(redo);
}
