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

struct slot_reading {
    struct drive *drive;
    const struct record_place *place;
    uint32_t slot;
    uint8_t *bytes;  /* NULL once it is known to hold no record */
    uint64_t length; /* of the payload */
    struct slot_record record;
};

static void queue_read(struct drive_batch *batch, struct slot_reading *reading, uint64_t length)
{
    g_free(reading->bytes);
    reading->bytes = aligned_new(length);
    batch_add(batch, reading->drive, HOST_READ, record_slot_offset(reading->place, reading->slot),
              reading->bytes, length);
}

static void follow_header(struct drive_batch *batch, struct slot_reading *reading)
{
    const struct record_place *place = reading->place;
    reading->length = load64(reading->bytes + AT_LENGTH);
    if (memcmp(reading->bytes, place->magic, AT_CRC) != 0 ||
        load64(reading->bytes + AT_OWNER) != place->owner ||
        reading->length > place->slot_bytes - RECORD_HEADER_BYTES)
        g_clear_pointer(&reading->bytes, g_free);
    else if (RECORD_HEADER_BYTES + reading->length > BLOCK_BYTES)
        queue_read(batch, reading, round_up(RECORD_HEADER_BYTES + reading->length, BLOCK_BYTES));
}

static void decode(struct slot_reading *reading)
{
    g_autofree uint8_t *bytes = g_steal_pointer(&reading->bytes);
    struct slot_record *record = &reading->record;
    if (!bytes || load32(bytes + AT_CRC) != record_crc(bytes, reading->length))
        return;
    record->newer_format = !format_is_known(load32(bytes + AT_VERSION));
    if (!record->newer_format) {
        record->version = load32(bytes + AT_VERSION);
        record->generation = load64(bytes + AT_GENERATION);
        record->payload = g_bytes_new(bytes + RECORD_HEADER_BYTES, reading->length);
    }
}

/* One batch for the first blocks, and one for the records that are longer. */
static int read_slots(struct slot_reading *readings, size_t count)
{
    struct drive_batch batch;
    batch_start(&batch);
    for (size_t i = 0; i < count; i++)
        queue_read(&batch, &readings[i], BLOCK_BYTES);
    const int first = batch_finish(&batch);
    for (size_t i = 0; i < count; i++)
        follow_header(&batch, &readings[i]);
    const int rest = batch_finish(&batch);
    for (size_t i = 0; i < count; i++)
        decode(&readings[i]);
    return first < 0 ? first : rest;
}

static struct slot_record choose_slot(struct slot_reading pair[2])
{
    const uint32_t better =
        !pair[0].record.payload || pair[1].record.generation > pair[0].record.generation;
    struct slot_record record = pair[better].record;
    record.worse_slot = !better;
    record.other_generation = pair[!better].record.generation;
    record.newer_format = pair[0].record.newer_format || pair[1].record.newer_format;
    g_clear_pointer(&pair[!better].record.payload, g_bytes_unref);
    return record;
}

int records_read(struct drive_record *records, size_t count)
{
    g_autofree struct slot_reading *readings = g_new(struct slot_reading, 2 * count);
    for (size_t i = 0; i < 2 * count; i++)
        readings[i] = (struct slot_reading){records[i / 2].drive, &records[i / 2].place,
                                            .slot = (uint32_t)(i % 2)};
    const int result = read_slots(readings, 2 * count);
    for (size_t i = 0; i < count; i++)
        records[i].found = choose_slot(&readings[2 * i]);
    return result;
}

int record_read(struct drive *drive, const struct record_place *place, struct slot_record *record)
{
    struct drive_record one = {drive, .place = *place};
    const int result = records_read(&one, 1);
    *record = one.found;
    if (result < 0)
        g_clear_pointer(&record->payload, g_bytes_unref);
    return result;
}

int record_read_slots(struct drive *drive, const struct record_place *place,
                      struct record_slots *found)
{
    *found = (struct record_slots){0};
    int result = 0;
    for (uint32_t slot = 0; slot < 2 && result == 0; slot++) {
        struct slot_reading reading = {drive, place, .slot = slot};
        result = read_slots(&reading, 1);
        found->slots[slot] = reading.record;
    }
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

void record_queue_again(struct drive_batch *batch, const struct drive_record *record,
                        GPtrArray *held)
{
    const struct slot_record *found = &record->found;
    if (!found->payload)
        return;
    g_autoptr(GByteArray) payload = g_bytes_unref_to_array(g_bytes_ref(found->payload));
    uint64_t length;
    const struct padded blocks =
        encode(&record->place, found->version, found->generation, payload, &length);
    g_ptr_array_add(held, blocks.base);
    batch_add(batch, record->drive, HOST_WRITE_DURABLE,
              record_slot_offset(&record->place, !found->worse_slot), blocks.bytes, length);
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
