/*
 * A journal record: one member's share of a transaction.
 *
 * A header block holds the header twice. The payload is of the entries that write to this member
 * and are not unjournalled: first the packed tags of their rows, padded to a block, and then their
 * stored blocks. The header has a checksum of the tags, and those have the data's. Every
 * participant's header lists all the entries, so any one record says what the others should
 * contain.
 *
 * Storing only the tags of the rows that change takes a small write's records from 36 KiB to under
 * 26. The price is that replay cannot heal the other tags in their block: if those are bad, it asks
 * for a verify. An epoch is still measured in whole blocks of tags, so that a checkpoint and a
 * replay take no longer.
 */
#pragma once

#include "drive/element.h"
#include "geometry/raid_layout.h"

#define MAX_ENTRIES 64U
#define MAX_RECORD_BYTES (BLOCK_BYTES + MAX_ENTRIES * CELL_BYTES)

enum entry_kind {
    ENTRY_UPDATE, /* `skipped` members stop holding the stripe */
    ENTRY_FRESH,  /* `written` members become its only holders */
    ENTRY_CLEAR,  /* `count` stripes become unwritten */
};

struct journal_entry {
    uint64_t stripe;
    uint64_t count;
    uint32_t displacement;       /* from now on; for all but a clearing */
    uint32_t donor_displacement; /* likewise, if it moves */
    enum entry_kind kind;
    bool affects_losses;
    bool unjournalled; /* fresh, and with no payload: the writer has a durable copy, unless aside */
    bool aside;        /* it was durable at its place before any record was written */
    bool was_unwritten;
    uint16_t written;
    uint16_t skipped;
    uint16_t rows;            /* the blocks that change on any member */
    uint16_t blocks;          /* those of them that are stored in this member's record */
    uint32_t former_write_id; /* of this member's element */
};

/* A record is valid only at the place for which it was made. */
struct journal_place {
    uint64_t group_id;
    uint64_t epoch;
    uint32_t member;
    uint64_t position;
};

struct journal_header {
    uint64_t sequence;
    uint64_t committed_below; /* every transaction before this one had been committed by then */
    uint64_t stamp;
    uint32_t write_id; /* of every element that it writes */
    uint32_t participants;
    uint32_t tags_crc;
    uint32_t entry_count;
    struct journal_entry entries[MAX_ENTRIES];
};

void journal_header_encode(const struct journal_header *header, const struct journal_place *place,
                           uint8_t block[BLOCK_BYTES]);
bool journal_header_decode(const uint8_t block[BLOCK_BYTES], const struct journal_place *place,
                           const struct layout *layout, struct journal_header *header);

static inline bool entry_has_payload(const struct journal_entry *entry, uint32_t member)
{
    return has_bit(entry->written, member) && !entry->unjournalled;
}

static inline bool entry_moves(const struct journal_entry *entry)
{
    return entry->aside && !entry->was_unwritten;
}

static inline bool entry_may_tear(const struct journal_entry *entry)
{
    return entry->unjournalled && !entry->aside;
}

uint64_t journal_tag_bytes(const struct journal_header *header, uint32_t member); /* padded */
uint64_t journal_payload_bytes(const struct journal_header *header, uint32_t member);

/* Once the packed tags follow the record's first block: pads them, and puts the header in front.
 * Returns the length of both. */
uint64_t journal_seal_record(struct journal_header *header, const struct journal_place *place,
                             uint8_t *record);

/* The entries of a payload, in turn. */
struct payload_reader {
    const uint8_t *packed;
    uint8_t *data;
};

struct payload_reader payload_start(const struct journal_header *header, uint32_t member,
                                    uint8_t *payload);

/* For an entry that has one: puts the tags of its rows in `tags`, and returns its blocks. */
uint8_t *payload_next(struct payload_reader *reader, const struct journal_entry *entry,
                      uint8_t tags[BLOCK_BYTES]);

bool payload_is_intact(const struct journal_header *header, uint32_t member, uint8_t *payload);
