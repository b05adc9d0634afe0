/*
 * The write journal. A transaction is written to the journal of each member that it changes, and
 * goes in place only when all of those are durable. That closes the write hole, and keeps each
 * sector and its tag together.
 *
 * An *unjournalled* entry is the address of a full stripe that the writer will write again if need
 * be. It tells replay where a stripe may be torn, and nothing more. Or else the stripe has been
 * written *aside* beforehand, and the entry says where; see aside.c.
 */
#pragma once

#include "drive/element.h"
#include "raid/internal.h"
#include "raid/journal_format.h"

/* Always reserved, and enough to zero a range: on a full host disk, space can still be freed. */
#define JOURNAL_FIRST_RESERVE_BYTES (192 * KIB)

/* What one entry does to one member. */
struct journal_piece {
    const struct element *element; /* sealed */
    uint16_t stored;               /* blocks to write */
    uint16_t emptied;              /* blocks whose space can go back to the host */
    uint32_t former_write_id;
};

struct transaction {
    struct journal_header header; /* the caller fills in `stamp`, `write_id` and the entries */
    struct journal_piece pieces[MAX_ENTRIES][MAX_MEMBERS];
    uint8_t *scratch; /* journal_scratch_bytes(), aligned */
    GArray *cleared_places;
    bool prepares_checkpoint;
    GList link;
};

/* A header for each member, and at most a block of tags for each element. */
static inline size_t journal_scratch_bytes(const struct layout *layout, uint32_t entries)
{
    return (layout->members + entries * layout->columns) * BLOCK_BYTES;
}

/*
 * With the gate shared and the stripes locked. After any error the stripes are either untouched, or
 * marked as doubtful until the journal has been replayed.
 */
int journal_commit(struct group *group, uint32_t present, struct transaction *transaction);

/* What an entry means for the stripe map, if of those it writes only `members` were reached. */
uint32_t entry_holders(const struct journal_entry *entry, uint32_t former, uint32_t members);
int journal_update_map(struct group *group, const struct journal_entry *entry, uint32_t write_id,
                       uint32_t members);

/* Adds holes in one member for a range set of places, of the stripes from `stripe` on. */
void journal_queue_holes(struct group *group, struct drive_batch *io, uint32_t member,
                         uint64_t stripe, const GArray *places);

static inline struct stripe_site entry_site(const struct group *group,
                                            const struct journal_entry *entry)
{
    return (struct stripe_site){entry->stripe,
                                layout_place(&group->layout, entry->stripe, entry->displacement)};
}

static inline struct range entry_stripes(const struct journal_entry *entry)
{
    return (struct range){entry->stripe, entry->stripe + entry->count};
}

static inline uint64_t journal_offset(const struct group *group, uint32_t member, uint64_t position)
{
    return group->members[member].base + group->layout.journal_offset + position;
}
