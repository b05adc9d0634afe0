#include "drive/record.h"

#include "base/buffers.h"
#include "base/checksum.h"
#include "base/codec.h"

/* The header keeps its shape in every format. */
enum {
    AT_CRC = 8,
    AT_VERSION = 12,
    AT_OWNER = 16,
    AT_GENERATION = 24,
    AT_LENGTH = 32,
};

static uint32_t record_crc(const uint8_t *bytes, uint64_t payload_bytes)
{
    return crc32c(0, bytes + AT_VERSION, RECORD_HEADER_BYTES - AT_VERSION + payload_bytes);
}

static int read_slot(struct drive *drive, const struct record_place *place, uint32_t slot,
                     struct slot_record *record)
{
    const uint64_t offset = record_slot_offset(place, slot);
    g_autofree uint8_t *bytes = aligned_new(BLOCK_BYTES);
    int result = drive_do(drive, HOST_READ, offset, bytes, BLOCK_BYTES);
    const uint64_t length = load64(bytes + AT_LENGTH);
    if (result < 0 || memcmp(bytes, place->magic, AT_CRC) != 0 ||
        load64(bytes + AT_OWNER) != place->owner ||
        length > place->slot_bytes - RECORD_HEADER_BYTES)
        return result;

    const uint64_t whole_bytes = round_up(RECORD_HEADER_BYTES + length, BLOCK_BYTES);
    if (whole_bytes > BLOCK_BYTES) {
        g_free(bytes);
        bytes = aligned_new(whole_bytes);
        result = drive_do(drive, HOST_READ, offset, bytes, whole_bytes);
    }
    if (result < 0 || load32(bytes + AT_CRC) != record_crc(bytes, length))
        return result;
    record->newer_format = !format_is_known(load32(bytes + AT_VERSION));
    if (!record->newer_format) {
        record->version = load32(bytes + AT_VERSION);
        record->generation = load64(bytes + AT_GENERATION);
        record->payload = g_bytes_new(bytes + RECORD_HEADER_BYTES, length);
    }
    return 0;
}

int record_read(struct drive *drive, const struct record_place *place, struct slot_record *record)
{
    struct slot_record slots[2] = {0};
    int result = read_slot(drive, place, 0, &slots[0]);
    if (result == 0)
        result = read_slot(drive, place, 1, &slots[1]);

    const uint32_t better = !slots[0].payload || slots[1].generation > slots[0].generation;
    *record = slots[better];
    record->worse_slot = !better;
    record->other_generation = slots[!better].generation;
    record->newer_format = slots[0].newer_format || slots[1].newer_format;
    g_clear_pointer(&slots[!better].payload, g_bytes_unref);
    if (result < 0)
        g_clear_pointer(&record->payload, g_bytes_unref);
    return result;
}

int record_read_slots(struct drive *drive, const struct record_place *place,
                      struct record_slots *found)
{
    *found = (struct record_slots){0};
    int result = 0;
    for (uint32_t slot = 0; slot < 2 && result == 0; slot++)
        result = read_slot(drive, place, slot, &found->slots[slot]);
    if (result < 0)
        record_slots_clear(found);
    return result;
}

void record_slots_clear(struct record_slots *found)
{
    for (uint32_t slot = 0; slot < 2; slot++)
        g_clear_pointer(&found->slots[slot].payload, g_bytes_unref);
}

static void seal(const struct record_place *place, uint32_t version, uint64_t generation,
                 uint8_t *blocks, uint64_t payload_bytes)
{
    memcpy(blocks, place->magic, AT_CRC);
    store32(blocks + AT_VERSION, version);
    store64(blocks + AT_OWNER, place->owner);
    store64(blocks + AT_GENERATION, generation);
    store64(blocks + AT_LENGTH, payload_bytes);
    store32(blocks + AT_CRC, record_crc(blocks, payload_bytes));
}

void record_seal_blocks(const struct record_place *place, uint64_t generation, uint8_t *blocks,
                        uint64_t payload_bytes)
{
    seal(place, FORMAT_VERSION, generation, blocks, payload_bytes);
}

static struct padded encode(const struct record_place *place, uint32_t version, uint64_t generation,
                            const GByteArray *payload, uint64_t *length)
{
    *length = round_up(RECORD_HEADER_BYTES + payload->len, BLOCK_BYTES);
    g_assert(*length <= place->slot_bytes);
    const struct padded blocks = padded_new(*length);
    memcpy(blocks.bytes + RECORD_HEADER_BYTES, payload->data, payload->len);
    seal(place, version, generation, blocks.bytes, payload->len);
    return blocks;
}

struct padded record_encode(const struct record_place *place, uint64_t generation,
                            const GByteArray *payload, uint64_t *length)
{
    return encode(place, FORMAT_VERSION, generation, payload, length);
}

int record_queue_again(struct drive_batch *batch, struct drive *drive,
                       const struct record_place *place, GPtrArray *held)
{
    struct slot_record record;
    const int result = record_read(drive, place, &record);
    if (!record.payload)
        return result;
    g_autoptr(GByteArray) payload = g_bytes_unref_to_array(record.payload);
    uint64_t length;
    const struct padded blocks = encode(place, record.version, record.generation, payload, &length);
    g_ptr_array_add(held, blocks.base);
    batch_add(batch, drive, HOST_WRITE_DURABLE, record_slot_offset(place, !record.worse_slot),
              blocks.bytes, length);
    return 0;
}

int record_patch(struct drive *drive, uint64_t offset, uint8_t *blocks, uint64_t length,
                 uint64_t durable_length, bool *written)
{
    g_auto(padded_blocks) found = padded_new(length);
    const int result = drive_do(drive, HOST_READ, offset, found.bytes, length);
    if (result < 0)
        return result;
    g_autoptr(GArray) changed = range_set_new();
    for (uint64_t at = 0; at < length; at += BLOCK_BYTES) {
        if (at >= durable_length || memcmp(found.bytes + at, blocks + at, BLOCK_BYTES) != 0)
            range_set_add(changed, (struct range){at, at + BLOCK_BYTES});
    }
    return record_write_ranges(drive, offset, blocks, length, changed, written);
}

int record_write_ranges(struct drive *drive, uint64_t offset, uint8_t *blocks, uint64_t length,
                        const GArray *ranges, bool *written)
{
    const uint32_t failed_syncs = drive_failed_syncs(drive);
    struct drive_batch batch;
    batch_start(&batch);
    batch.impatient = batch.flushes = true;
    for (guint i = 0; i < ranges->len; i++) {
        const struct range range = range_at(ranges, i);
        batch_add(&batch, drive, HOST_WRITE, offset + range.start, blocks + range.start,
                  range_length(range));
    }
    int result = batch_finish(&batch);
    if (result < 0)
        return result;
    *written = true;
    batch_add_sync(&batch, drive);
    if ((result = batch_finish(&batch)) < 0)
        return result;
    drive_await_syncs(drive);
    return drive_failed_syncs(drive) == failed_syncs
               ? 0
               : drive_do(drive, HOST_WRITE_DURABLE, offset, blocks, length);
}
