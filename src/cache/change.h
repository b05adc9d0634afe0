/*
 * A change to one client: the record of the log and of the vault.
 *
 * Each is a true statement about the client at the time that it was made, so replaying any suffix
 * of them over the drives gives the present.
 *
 * A *note* is a second copy of a record's header and ranges, kept somewhere else. With it, damage
 * to the record loses its data at most. Data that others count on is in the note too.
 *
 * A record's checksum covers the CRCs that its sectors got on arrival, so the data is not summed a
 * second time. The data is too much to store twice, but a note is enough to say which sectors a
 * damaged record has lost, and where the next record starts.
 */
#pragma once

#include "base/bits.h"
#include "base/range.h"

#define CHANGE_HEADER_BYTES 64U
#define CHANGE_RANGE_BYTES 16U
#define CHANGE_MAX_DATA_BYTES MIB
#define CHANGE_MAX_RANGES 1024U
#define CHANGE_MAX_BYTES                                                                           \
    (CHANGE_HEADER_BYTES + CHANGE_MAX_DATA_BYTES + CHANGE_MAX_RANGES * CHANGE_RANGE_BYTES)

#define NOTE_PREFIX_BYTES 16U
#define NOTE_MAX_DATA_BYTES (16 * KIB)
#define NOTE_MAX_BYTES                                                                             \
    (NOTE_PREFIX_BYTES + CHANGE_HEADER_BYTES + CHANGE_RANGE_BYTES + NOTE_MAX_DATA_BYTES)

#define CHANGE_MAGIC "LUNBOXCH"

enum change_kind {
    CHANGE_DATA,    /* the ranges hold this */
    CHANGE_ZEROS,   /* the ranges are zeros */
    CHANGE_CLEANED, /* the drives have the ranges' data */
    CHANGE_ZEROED,  /* the drives have the ranges' zeros */
    CHANGE_LOST,    /* the ranges' data is lost */
    CHANGE_NOTES,   /* of no client: its data is the notes of other records */
    CHANGE_END,     /* a header alone, which says where a log ends */
};

/* A record is valid only in the store, and at the position, for which it was made. */
struct change_place {
    uint64_t store_id;
    uint64_t position;
    uint64_t synced; /* everything before this position was durable when the record was made */
    uint32_t epoch;
};

/* Ranges are whole sectors, and are applied all or none. */
struct change {
    uint8_t *bytes; /* the header, the data, and once encoded the ranges; aligned, and with room to
                       pad */
    enum change_kind kind;
    bool repeats; /* old dirty data logged again, each page whole */
    bool orders;  /* not stored: later changes may count on it, and it on earlier ones */
    bool trailed; /* its note is the last part of it */
    uint64_t client_id;
    uint64_t data_bytes;
    const uint32_t *crcs; /* of each sector of the data, if whoever made it has them */
    const uint8_t *lent;  /* the data, if its place in `bytes` has been left unfilled */
    uint32_t count;
    struct range ranges[CHANGE_MAX_RANGES];
};

struct change *change_new(void);
void change_free(struct change *change);

typedef struct change change_ptr;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(change_ptr, change_free)

void change_start(struct change *change, enum change_kind kind, uint64_t client_id);
bool change_has_room(const struct change *change, uint32_t ranges, uint64_t data_bytes);

/* Returns where the range's data goes, if the kind has any. */
uint8_t *change_add(struct change *change, struct range range);

/* Starts a record of notes. Returns where they go; the rest of `length` is zeros. */
uint8_t *change_start_notes(struct change *change, uint64_t length);

uint64_t change_length(const struct change *change);
void change_encode(struct change *change, struct change_place place);
void change_encode_end(uint8_t header[CHANGE_HEADER_BYTES], struct change_place place);

/* The length of the record with this header, and its place; 0 if it is no header. */
uint64_t change_peek(const uint8_t header[CHANGE_HEADER_BYTES], struct change_place *place);

enum change_kind change_kind_in(const uint8_t header[CHANGE_HEADER_BYTES]);
uint64_t change_client_in(const uint8_t header[CHANGE_HEADER_BYTES]);

/* From `bytes`, whose header has been peeked at there. A second read of it could differ. */
bool change_decode(struct change *change);

/* Of a change that has been encoded. Returns its length. */
uint64_t note_encode(const struct change *change, uint8_t *note);
uint64_t note_length(const uint8_t prefix[NOTE_PREFIX_BYTES]); /* 0 if it is no note */
bool note_is_sound(const uint8_t *note, uint64_t room_bytes);

enum mending {
    NOT_MENDED,
    MENDED,
    MENDED_WITHOUT_DATA, /* data has become a CHANGE_LOST of the same ranges */
};

/* Decodes a damaged record, which is in `bytes`, with the help of its sound note. */
enum mending change_mend(struct change *change, const uint8_t *note);

static inline uint8_t *change_data(const struct change *change)
{
    return change->bytes + CHANGE_HEADER_BYTES;
}

static inline const uint8_t *change_content(const struct change *change)
{
    return change->lent ? change->lent : change_data(change);
}
