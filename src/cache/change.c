#include "cache/change.h"

#include "base/checksum.h"
#include "base/codec.h"

#include <stdlib.h>

enum {
    AT_HEADER_CRC = 8,
    AT_BODY_CRC = 12,
    AT_STORE = 16,
    AT_POSITION = 24,
    AT_SYNCED = 32,
    AT_CLIENT = 40,
    AT_EPOCH = 48,
    AT_DATA_BYTES = 52,
    AT_COUNT = 56,
    AT_VERSION = 60,
    AT_KIND = 62,
    AT_FLAGS = 63,
};

enum {
    FLAG_REPEATS = 1,
    FLAG_TRAILED = 2,
};

/* The header, the ranges and any data follow. */
#define NOTE_MAGIC "LUNBOXND"
enum {
    AT_NOTE_CRC = 8,
    AT_NOTE_LENGTH = 12,
};

_Static_assert(CHANGE_MAX_RANGES *CHANGE_RANGE_BYTES <= NOTE_MAX_DATA_BYTES,
               "any record's ranges fit a note");

static uint64_t length_of(uint64_t data_bytes, uint64_t count, bool trailed)
{
    const uint64_t description_bytes = CHANGE_HEADER_BYTES + count * CHANGE_RANGE_BYTES;
    return description_bytes + data_bytes + (trailed ? NOTE_PREFIX_BYTES + description_bytes : 0);
}

struct change *change_new(void)
{
    struct change *change = g_new0(struct change, 1);
    change->bytes =
        aligned_alloc(BLOCK_BYTES, round_up(CHANGE_MAX_BYTES, BLOCK_BYTES) + BLOCK_BYTES);
    if (!change->bytes)
        g_error("cannot allocate a log record");
    return change;
}

void change_free(struct change *change)
{
    free(change->bytes);
    g_free(change);
}

void change_start(struct change *change, enum change_kind kind, uint64_t client_id)
{
    change->kind = kind;
    change->repeats = false;
    change->orders = false;
    change->trailed = false;
    change->client_id = client_id;
    change->data_bytes = 0;
    change->crcs = NULL;
    change->lent = NULL;
    change->count = 0;
}

bool change_has_room(const struct change *change, uint32_t ranges, uint64_t data_bytes)
{
    return change->count + ranges <= CHANGE_MAX_RANGES &&
           change->data_bytes + data_bytes <= CHANGE_MAX_DATA_BYTES;
}

uint8_t *change_add(struct change *change, struct range range)
{
    const uint64_t data_bytes = change->kind == CHANGE_DATA ? range_length(range) : 0;
    g_assert(change_has_room(change, 1, data_bytes) &&
             (range.start | range.end) % SECTOR_BYTES == 0);
    change->ranges[change->count++] = range;
    change->data_bytes += data_bytes;
    return change_data(change) + change->data_bytes - data_bytes;
}

uint8_t *change_start_notes(struct change *change, uint64_t length)
{
    change_start(change, CHANGE_NOTES, 0);
    change->data_bytes = round_up(length, SECTOR_BYTES);
    g_assert(change->data_bytes <= CHANGE_MAX_DATA_BYTES);
    memset(change_data(change) + length, 0, change->data_bytes - length);
    return change_data(change);
}

static uint64_t ranges_bytes(const struct change *change)
{
    return (uint64_t)change->count * CHANGE_RANGE_BYTES;
}

uint64_t change_length(const struct change *change)
{
    return length_of(change->data_bytes, change->count, change->trailed);
}

static uint32_t header_crc(const uint8_t *header)
{
    return crc32c(0, header + AT_BODY_CRC, CHANGE_HEADER_BYTES - AT_BODY_CRC);
}

/* The data counts by its sectors' checksums, which a host's write has already. */
static uint32_t body_crc(const struct change *change)
{
    uint32_t crcs[CHANGE_MAX_DATA_BYTES / SECTOR_BYTES];
    const uint8_t *data = change_data(change);
    const size_t sectors = change->data_bytes / SECTOR_BYTES;
    for (size_t i = 0; i < sectors; i++)
        store32(&crcs[i], change->crcs
                              ? change->crcs[i]
                              : crc32c(0, change_content(change) + i * SECTOR_BYTES, SECTOR_BYTES));
    return crc32c(crc32c(0, crcs, sectors * sizeof *crcs), data + change->data_bytes,
                  ranges_bytes(change));
}

static void seal_header(uint8_t *header, enum change_kind kind, struct change_place place)
{
    memcpy(header, CHANGE_MAGIC, AT_HEADER_CRC);
    store64(header + AT_STORE, place.store_id);
    store64(header + AT_POSITION, place.position);
    store64(header + AT_SYNCED, place.synced);
    store32(header + AT_EPOCH, place.epoch);
    store16(header + AT_VERSION, FORMAT_VERSION);
    header[AT_KIND] = (uint8_t)kind;
    store32(header + AT_HEADER_CRC, header_crc(header));
}

void change_encode(struct change *change, struct change_place place)
{
    uint8_t *header = change->bytes;
    uint8_t *out = change_data(change) + change->data_bytes;
    for (uint32_t i = 0; i < change->count; i++, out += CHANGE_RANGE_BYTES) {
        store64(out, change->ranges[i].start);
        store64(out + 8, change->ranges[i].end);
    }
    store32(header + AT_BODY_CRC, body_crc(change));
    store64(header + AT_CLIENT, change->client_id);
    store32(header + AT_DATA_BYTES, (uint32_t)change->data_bytes);
    store32(header + AT_COUNT, change->count);
    header[AT_FLAGS] = (change->repeats ? FLAG_REPEATS : 0) | (change->trailed ? FLAG_TRAILED : 0);
    seal_header(header, change->kind, place);
    if (change->trailed) {
        g_assert(change->count <= 1 && !change->orders);
        (void)note_encode(change, out);
    }
}

void change_encode_end(uint8_t header[CHANGE_HEADER_BYTES], struct change_place place)
{
    memset(header, 0, CHANGE_HEADER_BYTES);
    seal_header(header, CHANGE_END, place);
}

uint64_t change_peek(const uint8_t header[CHANGE_HEADER_BYTES], struct change_place *place)
{
    const uint64_t data_bytes = load32(header + AT_DATA_BYTES);
    const uint64_t count = load32(header + AT_COUNT);
    const bool trailed = header[AT_FLAGS] & FLAG_TRAILED;
    if (memcmp(header, CHANGE_MAGIC, AT_HEADER_CRC) != 0 ||
        load32(header + AT_HEADER_CRC) != header_crc(header) ||
        !format_is_known(load16(header + AT_VERSION)) || header[AT_KIND] > CHANGE_END ||
        data_bytes > CHANGE_MAX_DATA_BYTES || count > (trailed ? 1 : CHANGE_MAX_RANGES))
        return 0;
    *place = (struct change_place){load64(header + AT_STORE), load64(header + AT_POSITION),
                                   load64(header + AT_SYNCED), load32(header + AT_EPOCH)};
    return length_of(data_bytes, count, trailed);
}

enum change_kind change_kind_in(const uint8_t header[CHANGE_HEADER_BYTES])
{
    return header[AT_KIND];
}

uint64_t change_client_in(const uint8_t header[CHANGE_HEADER_BYTES])
{
    return load64(header + AT_CLIENT);
}

static void decode_header(struct change *change)
{
    const uint8_t *header = change->bytes;
    change_start(change, change_kind_in(header), change_client_in(header));
    change->repeats = header[AT_FLAGS] & FLAG_REPEATS;
    change->data_bytes = load32(header + AT_DATA_BYTES);
    change->count = load32(header + AT_COUNT);
}

static bool decode_ranges(struct change *change)
{
    const uint8_t *in = change_data(change) + change->data_bytes;
    uint64_t data_left = change->kind == CHANGE_NOTES ? 0 : change->data_bytes;
    for (uint32_t i = 0; i < change->count; i++, in += CHANGE_RANGE_BYTES) {
        const struct range range = {load64(in), load64(in + 8)};
        const uint64_t data_bytes = change->kind == CHANGE_DATA ? range_length(range) : 0;
        if (range.start >= range.end || (range.start | range.end) % SECTOR_BYTES != 0 ||
            data_bytes > data_left)
            return false;
        change->ranges[i] = range;
        data_left -= data_bytes;
    }
    return data_left == 0;
}

static bool body_is_sound(const struct change *change)
{
    return body_crc(change) == load32(change->bytes + AT_BODY_CRC);
}

bool change_decode(struct change *change)
{
    decode_header(change);
    return body_is_sound(change) && decode_ranges(change);
}

static uint32_t note_crc(const uint8_t *note, uint64_t length)
{
    return crc32c(0, note + AT_NOTE_LENGTH, length - AT_NOTE_LENGTH);
}

uint64_t note_encode(const struct change *change, uint8_t *note)
{
    uint8_t *out = mempcpy(note + NOTE_PREFIX_BYTES, change->bytes, CHANGE_HEADER_BYTES);
    out = mempcpy(out, change_data(change) + change->data_bytes, ranges_bytes(change));
    if (change->orders && (uint64_t)(out - note) + change->data_bytes <= NOTE_MAX_BYTES)
        out = mempcpy(out, change_content(change), change->data_bytes);
    const uint64_t length = (uint64_t)(out - note);
    memcpy(note, NOTE_MAGIC, AT_NOTE_CRC);
    store32(note + AT_NOTE_LENGTH, (uint32_t)length);
    store32(note + AT_NOTE_CRC, note_crc(note, length));
    return length;
}

uint64_t note_length(const uint8_t prefix[NOTE_PREFIX_BYTES])
{
    const uint64_t length = load32(prefix + AT_NOTE_LENGTH);
    const bool plausible = length >= NOTE_PREFIX_BYTES + CHANGE_HEADER_BYTES &&
                           length <= NOTE_MAX_BYTES && length % CHANGE_RANGE_BYTES == 0;
    return plausible && memcmp(prefix, NOTE_MAGIC, AT_NOTE_CRC) == 0 ? length : 0;
}

bool note_is_sound(const uint8_t *note, uint64_t room_bytes)
{
    struct change_place place;
    const uint64_t length = room_bytes < NOTE_PREFIX_BYTES ? 0 : note_length(note);
    return length != 0 && length <= room_bytes &&
           load32(note + AT_NOTE_CRC) == note_crc(note, length) &&
           change_peek(note + NOTE_PREFIX_BYTES, &place) != 0;
}

enum mending change_mend(struct change *change, const uint8_t *note)
{
    memcpy(change->bytes, note + NOTE_PREFIX_BYTES, CHANGE_HEADER_BYTES);
    decode_header(change);
    const uint8_t *ranges = note + NOTE_PREFIX_BYTES + CHANGE_HEADER_BYTES;
    const uint64_t rest_bytes = note_length(note) - NOTE_PREFIX_BYTES - CHANGE_HEADER_BYTES;
    if (rest_bytes < ranges_bytes(change))
        return NOT_MENDED;
    memcpy(change_data(change) + change->data_bytes, ranges, ranges_bytes(change));
    if (rest_bytes == ranges_bytes(change) + change->data_bytes)
        memcpy(change_data(change), ranges + ranges_bytes(change), change->data_bytes);
    if (!decode_ranges(change))
        return NOT_MENDED;
    if (body_is_sound(change))
        return MENDED;
    if (change->data_bytes == 0)
        return NOT_MENDED;
    change->kind = change->kind == CHANGE_DATA ? CHANGE_LOST : change->kind;
    change->data_bytes = 0;
    return MENDED_WITHOUT_DATA;
}
