#include "raid/journal_format.h"

#include "base/checksum.h"
#include "base/codec.h"

#define JOURNAL_MAGIC "LUNBOXJR"
#define COPY_BYTES (BLOCK_BYTES / 2)

enum {
    AT_CRC = 8,
    AT_VERSION = 12,
    AT_GROUP = 16,
    AT_EPOCH = 24,
    AT_POSITION = 32,
    AT_SEQUENCE = 40,
    AT_STAMP = 48,
    AT_TAGS_CRC = 56,
    AT_PARTICIPANTS = 60,
    AT_MEMBER = 62,
    AT_ENTRY_COUNT = 63,
    AT_COMMITTED_BELOW = 64,
    AT_ENTRIES = 72,

    ENTRY_AT_STRIPE = 0,
    ENTRY_AT_COUNT = 8,
    ENTRY_AT_DISPLACEMENT = 8, /* these two instead, for a single stripe */
    ENTRY_AT_DONOR_DISPLACEMENT = 12,
    ENTRY_AT_KIND = 16,
    ENTRY_AT_FLAGS = 17,
    ENTRY_AT_WRITTEN = 18,
    ENTRY_AT_SKIPPED = 20,
    ENTRY_AT_BLOCKS = 22,
    ENTRY_AT_ROWS = 24,
    ENTRY_BYTES = 26,

    AT_WRITE_ID = AT_ENTRIES + MAX_ENTRIES * ENTRY_BYTES,
    AT_FORMER_WRITE_IDS = AT_WRITE_ID + sizeof(uint32_t),
};

enum {
    FLAG_AFFECTS_LOSSES = 1,
    FLAG_UNJOURNALLED = 2,
    FLAG_WAS_UNWRITTEN = 4,
    FLAG_HAS_PLACES = 8,
    FLAG_ASIDE = 16,
};

_Static_assert(AT_FORMER_WRITE_IDS + MAX_ENTRIES * sizeof(uint32_t) <= COPY_BYTES,
               "two headers fit a block");

static uint32_t header_crc(const uint8_t *copy)
{
    return crc32c(0, copy + AT_VERSION, COPY_BYTES - AT_VERSION);
}

void journal_header_encode(const struct journal_header *header, const struct journal_place *place,
                           uint8_t block[BLOCK_BYTES])
{
    memset(block, 0, COPY_BYTES);
    memcpy(block, JOURNAL_MAGIC, AT_CRC);
    store32(block + AT_VERSION, FORMAT_VERSION);
    store64(block + AT_GROUP, place->group_id);
    store64(block + AT_EPOCH, place->epoch);
    store64(block + AT_POSITION, place->position);
    store64(block + AT_SEQUENCE, header->sequence);
    store64(block + AT_COMMITTED_BELOW, header->committed_below);
    store64(block + AT_STAMP, header->stamp);
    store32(block + AT_WRITE_ID, header->write_id);
    store32(block + AT_TAGS_CRC, header->tags_crc);
    store16(block + AT_PARTICIPANTS, (uint16_t)header->participants);
    block[AT_MEMBER] = (uint8_t)place->member;
    block[AT_ENTRY_COUNT] = (uint8_t)header->entry_count;
    for (size_t i = 0; i < header->entry_count; i++) {
        const struct journal_entry *entry = &header->entries[i];
        uint8_t *out = block + AT_ENTRIES + i * ENTRY_BYTES;
        store64(out + ENTRY_AT_STRIPE, entry->stripe);
        const bool has_places = entry->displacement != 0 || entry->aside;
        store64(out + ENTRY_AT_COUNT, entry->count);
        if (has_places) {
            store32(out + ENTRY_AT_DISPLACEMENT, entry->displacement);
            store32(out + ENTRY_AT_DONOR_DISPLACEMENT, entry->donor_displacement);
        }
        out[ENTRY_AT_KIND] = (uint8_t)entry->kind;
        out[ENTRY_AT_FLAGS] =
            (uint8_t)((entry->affects_losses ? FLAG_AFFECTS_LOSSES : 0) |
                      (entry->unjournalled ? FLAG_UNJOURNALLED : 0) |
                      (entry->was_unwritten ? FLAG_WAS_UNWRITTEN : 0) |
                      (has_places ? FLAG_HAS_PLACES : 0) | (entry->aside ? FLAG_ASIDE : 0));
        store16(out + ENTRY_AT_WRITTEN, entry->written);
        store16(out + ENTRY_AT_SKIPPED, entry->skipped);
        store16(out + ENTRY_AT_BLOCKS, entry->blocks);
        store16(out + ENTRY_AT_ROWS, entry->rows);
        store32(block + AT_FORMER_WRITE_IDS + i * sizeof(uint32_t), entry->former_write_id);
    }
    store32(block + AT_CRC, header_crc(block));
    memcpy(block + COPY_BYTES, block, COPY_BYTES);
}

static bool has_valid_places(const struct journal_entry *entry, const struct layout *layout)
{
    const uint64_t donor = layout_donor(layout, entry->stripe);
    return (entry->unjournalled || !entry->aside) &&
           layout_place(layout, entry->stripe, entry->displacement) < layout->stripes &&
           layout_place(layout, donor, entry->donor_displacement) < layout->stripes;
}

static bool decode_entry(const uint8_t *in, const struct layout *layout,
                         struct journal_entry *entry)
{
    const bool has_places = (in[ENTRY_AT_FLAGS] & FLAG_HAS_PLACES) != 0;
    *entry = (struct journal_entry){
        .stripe = load64(in + ENTRY_AT_STRIPE),
        .count = has_places ? 1 : load64(in + ENTRY_AT_COUNT),
        .displacement = has_places ? load32(in + ENTRY_AT_DISPLACEMENT) : 0,
        .donor_displacement = has_places ? load32(in + ENTRY_AT_DONOR_DISPLACEMENT) : 0,
        .aside = (in[ENTRY_AT_FLAGS] & FLAG_ASIDE) != 0,
        .kind = in[ENTRY_AT_KIND],
        .affects_losses = (in[ENTRY_AT_FLAGS] & FLAG_AFFECTS_LOSSES) != 0,
        .unjournalled = (in[ENTRY_AT_FLAGS] & FLAG_UNJOURNALLED) != 0,
        .was_unwritten = (in[ENTRY_AT_FLAGS] & FLAG_WAS_UNWRITTEN) != 0,
        .written = load16(in + ENTRY_AT_WRITTEN),
        .skipped = load16(in + ENTRY_AT_SKIPPED),
        .rows = load16(in + ENTRY_AT_ROWS),
        .blocks = load16(in + ENTRY_AT_BLOCKS),
    };
    if (entry->stripe >= layout->stripes || entry->count == 0 ||
        entry->count > layout->stripes - entry->stripe ||
        (entry->unjournalled && entry->kind != ENTRY_FRESH) ||
        (entry->blocks & ~entry->rows) != 0 ||
        (entry->kind == ENTRY_FRESH && entry->rows != ALL_BLOCKS))
        return false;
    if (entry->kind == ENTRY_CLEAR)
        return entry->written == 0;
    return entry->kind <= ENTRY_FRESH && entry->count == 1 && has_valid_places(entry, layout) &&
           (entry->written & ~layout_stripe_members(layout, entry->stripe)) == 0;
}

static bool decode_copy(const uint8_t *copy, const struct journal_place *place,
                        const struct layout *layout, struct journal_header *header)
{
    if (memcmp(copy, JOURNAL_MAGIC, AT_CRC) != 0 || load64(copy + AT_GROUP) != place->group_id ||
        load64(copy + AT_EPOCH) != place->epoch || load64(copy + AT_POSITION) != place->position ||
        copy[AT_MEMBER] != place->member || !format_is_known(load32(copy + AT_VERSION)) ||
        copy[AT_ENTRY_COUNT] > MAX_ENTRIES || load32(copy + AT_CRC) != header_crc(copy))
        return false;
    header->sequence = load64(copy + AT_SEQUENCE);
    header->committed_below = load64(copy + AT_COMMITTED_BELOW);
    header->stamp = load64(copy + AT_STAMP);
    header->write_id = load32(copy + AT_WRITE_ID);
    header->tags_crc = load32(copy + AT_TAGS_CRC);
    header->participants = load16(copy + AT_PARTICIPANTS);
    header->entry_count = copy[AT_ENTRY_COUNT];
    for (size_t i = 0; i < header->entry_count; i++) {
        if (!decode_entry(copy + AT_ENTRIES + i * ENTRY_BYTES, layout, &header->entries[i]))
            return false;
        header->entries[i].former_write_id =
            load32(copy + AT_FORMER_WRITE_IDS + i * sizeof(uint32_t));
    }
    return journal_payload_bytes(header, place->member) <=
           layout->journal_bytes - BLOCK_BYTES - place->position;
}

bool journal_header_decode(const uint8_t block[BLOCK_BYTES], const struct journal_place *place,
                           const struct layout *layout, struct journal_header *header)
{
    return decode_copy(block, place, layout, header) ||
           decode_copy(block + COPY_BYTES, place, layout, header);
}

static uint64_t packed_bytes(const struct journal_header *header, uint32_t member)
{
    uint64_t rows = 0;
    for (uint32_t i = 0; i < header->entry_count; i++) {
        if (entry_has_payload(&header->entries[i], member))
            rows += count_bits(header->entries[i].rows);
    }
    return rows * PACKED_TAG_BYTES;
}

uint64_t journal_tag_bytes(const struct journal_header *header, uint32_t member)
{
    return round_up(packed_bytes(header, member), BLOCK_BYTES);
}

uint64_t journal_payload_bytes(const struct journal_header *header, uint32_t member)
{
    uint64_t blocks = 0;
    for (uint32_t i = 0; i < header->entry_count; i++) {
        if (entry_has_payload(&header->entries[i], member))
            blocks += count_bits(header->entries[i].blocks);
    }
    return journal_tag_bytes(header, member) + blocks * BLOCK_BYTES;
}

uint64_t journal_seal_record(struct journal_header *header, const struct journal_place *place,
                             uint8_t *record)
{
    const uint64_t tag_bytes = journal_tag_bytes(header, place->member);
    const uint64_t used = packed_bytes(header, place->member);
    memset(record + BLOCK_BYTES + used, 0, tag_bytes - used);
    header->tags_crc = crc32c(0, record + BLOCK_BYTES, tag_bytes);
    journal_header_encode(header, place, record);
    return BLOCK_BYTES + tag_bytes;
}

struct payload_reader payload_start(const struct journal_header *header, uint32_t member,
                                    uint8_t *payload)
{
    return (struct payload_reader){payload, payload + journal_tag_bytes(header, member)};
}

uint8_t *payload_next(struct payload_reader *reader, const struct journal_entry *entry,
                      uint8_t tags[BLOCK_BYTES])
{
    uint8_t *blocks = reader->data;
    tags_unpack(tags, entry->rows, reader->packed);
    reader->packed += count_bits(entry->rows) * PACKED_TAG_BYTES;
    reader->data += count_bits(entry->blocks) * BLOCK_BYTES;
    return blocks;
}

bool payload_is_intact(const struct journal_header *header, uint32_t member, uint8_t *payload)
{
    if (crc32c(0, payload, journal_tag_bytes(header, member)) != header->tags_crc)
        return false;
    struct payload_reader reader = payload_start(header, member, payload);
    uint8_t tags[BLOCK_BYTES];
    for (uint32_t i = 0; i < header->entry_count; i++) {
        if (!entry_has_payload(&header->entries[i], member))
            continue;
        const uint8_t *data = payload_next(&reader, &header->entries[i], tags);
        FOR_EACH_BIT (block, header->entries[i].blocks) {
            if (!tags_match_block(tags, block, data))
                return false;
            data += BLOCK_BYTES;
        }
    }
    return true;
}
