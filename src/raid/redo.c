#include "raid/redo.h"

#include "base/buffers.h"

/* What the records so far have done to an element. */
struct done {
    struct stripe_site site;
    uint32_t tags; /* the blocks that need nothing older */
    uint32_t data;
    uint32_t write_id;
    GArray *former_ids; /* any that its other tags may rightly have */
};

/* The tags that one entry has for an element, and the block that they go into. */
struct patch {
    const struct done *done;
    uint32_t rows;
    uint8_t journalled[BLOCK_BYTES];
    _Alignas(BLOCK_BYTES) uint8_t stored[BLOCK_BYTES];
};

_Static_assert(MAX_ENTRIES * sizeof(struct patch) <= MIB, "a record's patches fit the buffer");

struct redo {
    struct group *group;
    uint32_t member;
    const GArray *kept_places;
    struct drive_batch io;
    GArray *cleared;  /* or written unjournalled */
    GHashTable *done; /* by stripe */
    struct patch *patches;
    uint32_t patch_count;
};

static void done_free(gpointer done)
{
    g_array_unref(((struct done *)done)->former_ids);
    g_free(done);
}

static struct done *done_of(struct redo *redo, struct stripe_site site, uint32_t write_id)
{
    struct done *done = g_hash_table_lookup(redo->done, &site.stripe);
    if (!done) {
        done = g_new(struct done, 1);
        *done = (struct done){site, .write_id = write_id,
                              .former_ids = g_array_new(FALSE, FALSE, sizeof(uint32_t))};
        g_hash_table_insert(redo->done, &done->site.stripe, done);
    }
    return done;
}

struct redo *redo_new(struct group *group, uint32_t member, const GArray *kept_places)
{
    struct redo *redo = g_new(struct redo, 1);
    redo->group = group;
    redo->member = member;
    redo->kept_places = kept_places;
    redo->cleared = range_set_new();
    redo->done = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, done_free);
    batch_start(&redo->io);
    return redo;
}

void redo_free(struct redo *redo)
{
    g_array_unref(redo->cleared);
    g_hash_table_unref(redo->done);
    g_free(redo);
}

static void redo_clear(struct redo *redo, const struct journal_entry *entry, bool complete)
{
    range_set_add(redo->cleared, entry_stripes(entry));
    if (!complete || stripe_map_next_written(redo->group->map, entry_stripes(entry)) != NO_STRIPE)
        return;
    g_autoptr(GArray) places = stripe_map_places(redo->group->map, entry_stripes(entry));
    range_set_subtract(places, redo->kept_places);
    journal_queue_holes(redo->group, &redo->io, redo->member, entry->stripe, places);
}

static void queue_block(struct redo *redo, struct stripe_site site, uint32_t block_in_cell,
                        uint8_t *bytes)
{
    struct cell cells[2];
    const uint32_t count = member_cells(redo->group, redo->member, site, cells);
    for (uint32_t i = 0; i < count; i++)
        batch_add(&redo->io, cells[i].drive, HOST_WRITE,
                  cells[i].offset + block_in_cell * BLOCK_BYTES, bytes, BLOCK_BYTES);
}

static struct element element_of(const struct redo *redo, const struct done *done, uint8_t *tags)
{
    return (struct element){
        .tags = tags,
        .address = element_address(redo->group, redo->member, done->site.stripe),
        .write_id = done->write_id,
    };
}

static void queue_stored_tags(struct redo *redo, struct patch *patch)
{
    batch_add(&redo->io, redo->group->members[redo->member].drive, HOST_READ,
              cell_offset(redo->group, redo->member, patch->done->site.place), patch->stored,
              BLOCK_BYTES);
}

/* Queues the writes of the data, and the reads of the tags that have to be patched. */
static void redo_write(struct redo *redo, const struct journal_entry *entry, uint32_t write_id,
                       struct payload_reader *reader)
{
    struct patch *patch = &redo->patches[redo->patch_count];
    uint8_t *data = reader ? payload_next(reader, entry, patch->journalled) : NULL;
    if (range_set_overlaps(redo->cleared, entry_stripes(entry)))
        return;
    struct done *done = done_of(redo, entry_site(redo->group, entry), write_id);
    struct element journalled = element_of(redo, done, patch->journalled);
    if (data)
        (void)element_carry_tags(&journalled, entry->rows, write_id);
    else
        memset(patch->journalled, 0, BLOCK_BYTES);
    g_array_append_vals(done->former_ids, (uint32_t[]){write_id, entry->former_write_id}, 2);

    patch->rows = entry->rows & ~done->tags;
    patch->done = done;
    done->tags |= patch->rows;
    done->data |= data ? tags_zero_blocks(patch->journalled, patch->rows) : patch->rows;
    FOR_EACH_BIT (block, data ? entry->blocks : 0) {
        if (!has_bit(done->data, block))
            queue_block(redo, done->site, 1 + block, data);
        done->data |= bit(block);
        data += BLOCK_BYTES;
    }

    redo->patch_count += patch->rows != 0;
    if (patch->rows != 0 && patch->rows != ALL_BLOCKS)
        queue_stored_tags(redo, patch);
}

static int store_tags(struct redo *redo)
{
    for (struct patch *patch = redo->patches; patch < redo->patches + redo->patch_count; patch++) {
        tags_copy(patch->stored, patch->rows, patch->journalled);
        queue_block(redo, patch->done->site, 0, patch->stored);
    }
    return batch_finish(&redo->io);
}

int redo_record(struct redo *redo, const struct journal_header *header, uint8_t *payload,
                bool complete)
{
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
        else if (entry->unjournalled)
            range_set_add(redo->cleared, entry_stripes(entry));
        else if (has_bit(entry->written, redo->member))
            redo_write(redo, entry, header->write_id, payload ? &reader : NULL);
    }
    const int result = batch_finish(&redo->io);
    return result < 0 ? result : store_tags(redo);
}

/* Rows that a record has are left alone, so that they stay stale if the drive has dropped them. */
static int carry_other_tags(struct redo *redo, GArray *damaged)
{
    const int result = batch_finish(&redo->io);
    for (uint32_t i = 0; i < redo->patch_count && result == 0; i++) {
        const struct done *done = redo->patches[i].done;
        struct element element = element_of(redo, done, redo->patches[i].stored);
        bool current = false;
        for (guint j = 0; j < done->former_ids->len && !current; j++)
            current = element_carry_tags(&element, ALL_BLOCKS & ~done->tags,
                                         g_array_index(done->former_ids, uint32_t, j));
        if (element_has_damaged_tags(&element))
            range_set_add(damaged, one_stripe(done->site.stripe));
        if (done->tags != ALL_BLOCKS)
            queue_block(redo, done->site, 0, element.tags);
    }
    redo->patch_count = 0;
    return result < 0 ? result : batch_finish(&redo->io);
}

int redo_finish(struct redo *redo, GArray *damaged)
{
    g_auto(io_buffer) buffer = buffer_take(BUFFER_1M);
    if (!buffer.bytes)
        return -ENOMEM;
    redo->patches = (struct patch *)buffer.bytes;
    redo->patch_count = 0;

    GHashTableIter iterator;
    gpointer done;
    int result = 0;
    g_hash_table_iter_init(&iterator, redo->done);
    while (result == 0 && g_hash_table_iter_next(&iterator, NULL, &done)) {
        struct patch *patch = &redo->patches[redo->patch_count++];
        patch->done = done;
        queue_stored_tags(redo, patch);
        if (redo->patch_count == MAX_ENTRIES)
            result = carry_other_tags(redo, damaged);
    }
    return result < 0 ? result : carry_other_tags(redo, damaged);
}
