#include "raid/preview.h"

/* One entry of a transaction. */
struct pending_entry {
    const struct found *found;
    uint32_t entry;
    struct stripe_state before;
};

static bool is_decided(const struct journal_scan *scan, const struct found *found, uint32_t entry)
{
    return (found->torn >> entry & 1) == 0 &&
           (found->fate == FATE_COMMITTED || (found->fate == FATE_COMPLETE && scan->durable));
}

static void follow(const struct journal_scan *scan, struct pending_entry change, uint64_t index,
                   struct stripe_state *state)
{
    const struct layout *layout = &scan->group->layout;
    const struct journal_entry *entry = &change.found->header.entries[change.entry];
    state->holders = entry_holders(entry, state->holders, scan->members);
    if (entry->kind != ENTRY_CLEAR)
        state->displacement = entry->displacement;
    for (uint32_t i = 0; i < layout->columns; i++) {
        if (has_bit(entry->written, layout_member(layout, index, i)))
            state->write_ids[i] = change.found->header.write_id;
    }
}

/* Lists those that what is in place may lack, and takes `state` on to their result. */
static void list_changes(const struct journal_scan *scan, uint64_t index, bool with_undecided,
                         GArray *changes, struct stripe_state *state, struct preview *preview)
{
    for (guint i = 0; i < scan->found->len; i++) {
        const struct found *found = scan_found(scan, i);
        for (uint32_t j = 0; j < found->header.entry_count; j++) {
            const struct journal_entry *entry = &found->header.entries[j];
            const struct pending_entry change = {found, j, *state};
            if (index - entry->stripe >= entry->count)
                continue;
            if (!is_decided(scan, found, j)) {
                preview->undecided = found;
                preview->replaces_all = entry->unjournalled || entry->kind == ENTRY_CLEAR;
                preview->keeps_new =
                    entry->unjournalled && found->fate == FATE_COMMITTED && scan->durable;
                memcpy(preview->former_write_ids, state->write_ids, sizeof state->write_ids);
                if (!with_undecided)
                    continue;
            }
            if (entry->kind != ENTRY_UPDATE)
                g_array_set_size(changes, 0);
            g_array_append_val(changes, change);
            follow(scan, change, index, state);
        }
    }
}

static void copy_rows(const struct loaded_record *record, uint32_t member, uint32_t entry,
                      struct element *element)
{
    const struct journal_header *header = &record->header;
    uint8_t tags[BLOCK_BYTES] = {0};
    const uint8_t *data = NULL;
    if (record->payload) {
        struct payload_reader reader = payload_start(header, member, record->payload);
        for (uint32_t i = 0; i <= entry; i++) {
            if (entry_has_payload(&header->entries[i], member))
                data = payload_next(&reader, &header->entries[i], tags);
        }
    }
    tags_copy(element->tags, header->entries[entry].rows, tags);
    FOR_EACH_BIT (block, data ? header->entries[entry].blocks : 0) {
        memcpy(element_data(element, block * BLOCK_SECTORS), data, BLOCK_BYTES);
        data += BLOCK_BYTES;
    }
}

static int apply(struct journal_scan *scan, const struct pending_entry *change,
                 struct stripe *stripe)
{
    LOCK_SCOPE(&scan->mutex);
    FOR_EACH_BIT (i, stripe->usable) {
        struct column *column = &stripe->columns[i];
        struct loaded_record record;
        if (!entry_has_payload(&change->found->header.entries[change->entry], column->member))
            continue;
        const int result = scan_load(scan, column->member, change->found, &record);
        if (result < 0)
            return result;
        const uint32_t former = record.header.entries[change->entry].former_write_id;
        copy_rows(&record, column->member, change->entry, &column->element);
        (void)element_carry_tags(&column->element, ALL_BLOCKS, record.header.write_id);
        (void)element_carry_tags(&column->element, ALL_BLOCKS,
                                 former != record.header.write_id ? former
                                                                  : change->before.write_ids[i]);
    }
    return 0;
}

int preview_stripe(struct journal_scan *scan, uint64_t stripe, uint32_t present,
                   bool with_undecided, struct preview *preview)
{
    g_autoptr(GArray) changes = g_array_new(FALSE, FALSE, sizeof(struct pending_entry));
    struct stripe_batch *batch = &preview->batch;
    struct stripe_state state;
    preview->undecided = NULL;
    preview->replaces_all = preview->keeps_new = false;
    int result = stripe_map_get(scan->group->map, stripe, &state);
    if (result < 0)
        return result;
    list_changes(scan, stripe, with_undecided, changes, &state, preview);
    if ((result = stripe_batch_read_stripe(batch, scan->group, stripe, present & scan->members,
                                           &state)) < 0)
        return result;
    for (guint i = 0; i < changes->len && result == 0; i++)
        result = apply(scan, &g_array_index(changes, struct pending_entry, i), &batch->stripes[0]);
    if (result < 0) {
        stripe_batch_release(batch);
        return result;
    }
    stripe_batch_verify(batch);
    if (!batch->stripes[0].unwritten)
        stripe_survey(&batch->stripes[0]);
    return 0;
}
