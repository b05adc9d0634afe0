#include "config/system_copy.h"

#include "base/buffers.h"

#include <errno.h>

/* Kept ahead of need, so that a full host disk does not stop a group from going on degraded. */
#define RESERVE_STEP_BYTES (64 * KIB)

/* From here on, finding what has changed in a slot costs less than writing all of it. */
#define LARGE_CONFIG_BYTES (16 * KIB)

#define READ_BACK_BYTES (64 * KIB)

/* So much of each slot is checked for damage by one commit. The next one goes on from there. */
#define CHECKED_BYTES (64 * KIB)

static enum copy_finding judge_slot(const struct slot_record *record, const struct config *in_force,
                                    const GArray *starts)
{
    if (!record->payload)
        return COPY_BLANK;
    const struct array_start author =
        config_decode_author(record->payload, record->version, record->generation);
    if (record->generation == in_force->generation && author.id == config_author(in_force).id)
        return COPY_IN_FORCE;
    return starts_know(starts, author) ? COPY_OLDER : COPY_FORKED;
}

/* Of two slots, that in force is kept; or else the newer of this array's own. */
static uint32_t slot_to_keep(const struct record_slots *found, const enum copy_finding findings[2])
{
    if (findings[0] == findings[1])
        return found->slots[1].generation >= found->slots[0].generation;
    return findings[1] == COPY_IN_FORCE ||
           (findings[1] == COPY_OLDER && findings[0] != COPY_IN_FORCE);
}

int system_copy_examine(struct system_copy *copy, const struct config *in_force,
                        const GArray *starts)
{
    const struct record_place place = config_place(in_force->array_id);
    g_auto(record_slots) found;
    const int result = record_read_slots(copy->drive, &place, &found);
    if (result < 0 || found.slots[0].newer_format || found.slots[1].newer_format)
        return result < 0 ? result : -EPROTONOSUPPORT;
    const enum copy_finding findings[2] = {judge_slot(&found.slots[0], in_force, starts),
                                           judge_slot(&found.slots[1], in_force, starts)};
    const uint32_t kept = slot_to_keep(&found, findings);
    const struct slot_record *record = &found.slots[kept];
    const bool unproven = findings[kept] == COPY_IN_FORCE || findings[kept] == COPY_OLDER;
    copy->examined = true;
    copy->finding = findings[kept] == COPY_BLANK ? findings[!kept] : findings[kept];
    copy->unproven_length =
        unproven ? round_up(RECORD_HEADER_BYTES + g_bytes_get_size(record->payload), BLOCK_BYTES)
                 : 0;
    copy->next_slot = !kept;
    copy->current = findings[0] == COPY_IN_FORCE && findings[1] == COPY_IN_FORCE;
    return 0;
}

/* A slot whose writeback has failed still reads back, so it is written again to be relied on. */
static int prove_kept_slot(struct system_copy *copy, const struct record_place *place)
{
    const uint64_t offset = record_slot_offset(place, !copy->next_slot);
    g_autofree uint8_t *blocks = aligned_new(copy->unproven_length);
    int result = drive_do(copy->drive, HOST_READ, offset, blocks, copy->unproven_length);
    if (result == 0)
        result = drive_do(copy->drive, HOST_WRITE_DURABLE, offset, blocks, copy->unproven_length);
    if (result == 0)
        copy->unproven_length = 0;
    return result;
}

static int prepare_slots(struct system_copy *copy, const struct record_place *place,
                         uint64_t length, uint64_t reserved_length)
{
    const bool has_room = length <= round_up(reserved_length, RESERVE_STEP_BYTES);
    int result = 0;
    for (uint32_t slot = 0; slot < 2 && result == 0 && !has_room; slot++)
        result = drive_do(copy->drive, HOST_RESERVE, record_slot_offset(place, slot), NULL,
                          round_up(length, RESERVE_STEP_BYTES));
    return result < 0 || copy->unproven_length == 0 ? result : prove_kept_slot(copy, place);
}

/* 0 if the next slot holds that range of the blocks, and -EIO if it holds anything else. */
static int compare(const struct system_copy *copy, const struct encoded_config *encoded,
                   struct range range)
{
    const uint64_t offset = record_slot_offset(&encoded->place, copy->next_slot);
    const uint64_t step = MIN(range_length(range), READ_BACK_BYTES);
    g_auto(padded_blocks) found = padded_new(step);
    for (uint64_t at = range.start; at < range.end; at += step) {
        const uint64_t length = MIN(step, range.end - at);
        const int result = drive_do(copy->drive, HOST_READ, offset + at, found.bytes, length);
        if (result < 0 || memcmp(found.bytes, encoded->blocks + at, length) != 0)
            return result < 0 ? result : -EIO;
    }
    return 0;
}

/* The same for a range set, or with NULL for all of them. */
static int read_back(const struct system_copy *copy, const struct encoded_config *encoded,
                     const GArray *ranges)
{
    int result = ranges ? 0 : compare(copy, encoded, (struct range){0, encoded->length});
    for (guint i = 0; ranges && i < ranges->len && result == 0; i++)
        result = compare(copy, encoded, range_at(ranges, i));
    return result;
}

static GArray *changed_since(const struct encoded_config *encoded,
                             const struct durable_record *durable)
{
    GArray *changed = range_set_new();
    for (uint64_t at = 0; at < encoded->length; at += BLOCK_BYTES) {
        if (at >= durable->length || encoded->editions[at / BLOCK_BYTES] > durable->edition)
            range_set_add(changed, (struct range){at, at + BLOCK_BYTES});
    }
    return changed;
}

/* Whether the next slot has our last record, going by its header and the blocks that are due. */
static bool seems_intact(const struct system_copy *copy, const struct encoded_config *encoded,
                         const struct durable_record *durable, const GArray *changed)
{
    const uint64_t offset = record_slot_offset(&encoded->place, copy->next_slot);
    g_auto(padded_blocks) first = padded_new(BLOCK_BYTES);
    g_autoptr(GArray) due = range_set_new();
    range_set_add(due, (struct range){copy->next_check,
                                      MIN(copy->next_check + CHECKED_BYTES, encoded->length)});
    range_set_subtract(due, changed);
    return drive_do(copy->drive, HOST_READ, offset, first.bytes, BLOCK_BYTES) == 0 &&
           memcmp(first.bytes, durable->header, RECORD_HEADER_BYTES) == 0 &&
           read_back(copy, encoded, due) == 0;
}

/* With `changed`, that is all that is written, unless the slot turns out to be damaged. */
static int write_slot(struct system_copy *copy, const struct encoded_config *encoded,
                      const struct durable_record *durable, const GArray *changed)
{
    const uint64_t offset = record_slot_offset(&encoded->place, copy->next_slot);
    if (changed && !seems_intact(copy, encoded, durable, changed))
        changed = NULL;
    const uint32_t failed_syncs = drive_failed_syncs(copy->drive);
    bool patched = false;
    int result;
    if (changed)
        result = record_write_ranges(copy->drive, offset, encoded->blocks, encoded->length, changed,
                                     &patched);
    else if (durable->length >= LARGE_CONFIG_BYTES)
        result = record_patch(copy->drive, offset, encoded->blocks, encoded->length,
                              durable->length, &patched);
    else
        result =
            drive_do(copy->drive, HOST_WRITE_DURABLE, offset, encoded->blocks, encoded->length);
    if (result < 0 && !patched && drive_failed_syncs(copy->drive) == failed_syncs)
        return result;
    const int found = read_back(copy, encoded, changed);
    if (result == 0 && found == 0) {
        copy->next_slot ^= 1;
        return 0;
    }
    copy->stranded = found != -EIO;
    copy->drops_writes |= result == 0 && found == -EIO;
    return result < 0 ? result : found;
}

int system_copy_write(struct system_copy *copy, const struct encoded_config *encoded, bool has_peer)
{
    const struct durable_record durable = copy->durable;
    g_autoptr(GArray) changed = has_peer && copy->current && durable.length >= LARGE_CONFIG_BYTES
                                    ? changed_since(encoded, &durable)
                                    : NULL;
    copy->current = false;
    copy->durable = (struct durable_record){0};
    copy->next_check += CHECKED_BYTES;
    if (copy->next_check >= encoded->length)
        copy->next_check = 0;
    int result =
        prepare_slots(copy, &encoded->place, encoded->length, changed ? durable.length : 0);
    if (result < 0 || (result = write_slot(copy, encoded, &durable, changed)) < 0)
        return result;
    copy->current = write_slot(copy, encoded, &durable, changed) == 0;
    if (copy->current) {
        copy->durable = (struct durable_record){encoded->length, encoded->edition, {0}};
        memcpy(copy->durable.header, encoded->blocks, RECORD_HEADER_BYTES);
    }
    copy->drops_writes &= !copy->current;
    return 0;
}

/* A host that takes no write, for want of space, may still make a hole. */
bool system_copy_take_back(struct system_copy *copy, const struct encoded_config *encoded)
{
    const uint64_t offset = record_slot_offset(&encoded->place, copy->next_slot);
    g_autofree uint8_t *zeros = aligned_new(BLOCK_BYTES);
    if (drive_do(copy->drive, HOST_WRITE_DURABLE, offset, zeros, BLOCK_BYTES) < 0) {
        struct drive_batch batch;
        batch_start(&batch);
        batch.impatient = true;
        (void)drive_do(copy->drive, HOST_PUNCH, offset, NULL, BLOCK_BYTES);
        batch_add_sync(&batch, copy->drive);
        if (batch_finish(&batch) < 0)
            return false;
    }
    return read_back(copy, encoded, NULL) == -EIO;
}
