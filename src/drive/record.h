/*
 * A record that is replaced as a whole, kept in two slots so that a torn write spoils only one.
 * Its owner writes the worse slot, waits, and writes the other: then damage to either cannot bring
 * an older record back.
 */
#pragma once

#include "base/buffers.h"
#include "base/range.h"
#include "drive/drive.h"

struct record_place {
    const char *magic; /* eight characters */
    uint64_t owner;    /* a record of another owner is no record */
    uint64_t offset;   /* of the first slot, in the image */
    uint64_t slot_bytes;
};

struct slot_record {
    GBytes *payload; /* NULL if neither slot holds a record */
    uint64_t generation;
    uint32_t version;          /* the format of the payload */
    uint32_t worse_slot;       /* the one to write first */
    uint64_t other_generation; /* of the worse slot; 0 if that is damaged */
    bool newer_format;         /* a slot holds something that this version must leave alone */
};

#define RECORD_HEADER_BYTES 40

/* Reads the record with the higher generation. Errors are those of batch_finish(). */
int record_read(struct drive *drive, const struct record_place *place, struct slot_record *record);

struct drive_record {
    struct drive *drive;
    struct record_place place;
    struct slot_record found;
};

/* The same on several drives at once. After an error, it still gives what it has found. */
int records_read(struct drive_record *records, size_t count);

/* For an owner that judges each slot by itself. Both are empty after an error. */
struct record_slots {
    struct slot_record slots[2];
};

int record_read_slots(struct drive *drive, const struct record_place *place,
                      struct record_slots *found);
void record_slots_clear(struct record_slots *found);

typedef struct record_slots record_slots;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(record_slots, record_slots_clear)

/* The blocks to write to a slot. */
struct padded record_encode(const struct record_place *place, uint64_t generation,
                            const GByteArray *payload, uint64_t *length);

/* The same for blocks that have their payload, after room for the header. */
void record_seal_blocks(const struct record_place *place, uint64_t generation, uint8_t *blocks,
                        uint64_t payload_bytes);

/*
 * A slot whose writeback has failed still reads back, even after a restart. So before the other one
 * is given up, the better slot is written again. `held` keeps its blocks until the batch is done.
 */
void record_queue_again(struct drive_batch *batch, const struct drive_record *record,
                        GPtrArray *held);

/*
 * Makes a system drive's slot at `offset` hold those blocks durably. Of its first `durable_length`
 * bytes, which have to be on the disk as they read, only blocks that differ are written.
 * `written` is set once they have been, even if the sync then fails.
 */
int record_patch(struct drive *drive, uint64_t offset, uint8_t *blocks, uint64_t length,
                 uint64_t durable_length, bool *written);

/* The same, for an owner that knows which blocks to write, as a range set. */
int record_write_ranges(struct drive *drive, uint64_t offset, uint8_t *blocks, uint64_t length,
                        const GArray *ranges, bool *written);

static inline uint64_t record_slot_offset(const struct record_place *place, uint32_t slot)
{
    return place->offset + slot * place->slot_bytes;
}
