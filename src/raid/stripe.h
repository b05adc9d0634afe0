/*
 * A stripe in memory, and all reasoning about its sectors. No I/O happens here.
 *
 * A row is the same sector of every column. Rows are independent: each has its own parity, and is
 * recovered, repaired or lost on its own. Only a sector in `good` ever enters a calculation.
 */
#pragma once

#include "drive/element.h"
#include "raid/internal.h"

struct column {
    struct element element;
    uint32_t member;

    uint32_t wanted; /* blocks for the next load */
    uint32_t loaded;
    bool wants_tags;
    bool has_tags;
    bool has_stale_tags; /* found outside the blocks that were written */

    sector_set good;     /* in memory and verified, whether read, recovered or new */
    sector_set damaged;  /* read, and found wrong */
    sector_set at_fault; /* those of them that count against the drive */
    sector_set changed;  /* to be written */

    /* What the request is about. */
    sector_set touched;
    sector_set partly_touched;
};

struct stripe {
    struct group *group;
    uint64_t index;
    uint32_t displacement;
    uint32_t window;   /* the blocks that have memory */
    uint64_t stamp;    /* for the sectors that this batch changes */
    uint32_t write_id; /* and for their elements */

    bool unwritten;
    bool fresh;        /* being written from nothing, to every member that is present */
    bool unjournalled; /* and with only its address in the journal */
    bool aside;        /* or to a place that holds nothing, which it may have from its donor */
    uint32_t donor_displacement; /* afterwards */
    bool loses;                  /* what is being written is to be lost */
    uint32_t usable;             /* columns that can be read and are to be written */
    uint32_t absent;             /* columns whose content exists, on a drive that is away */

    sector_set surveyed; /* rows in which whatever is not good cannot be recovered now */
    uint32_t repaired;
    uint32_t mismatched;
    struct column columns[MAX_MEMBERS];
};

static inline uint32_t stripe_data_columns(const struct stripe *stripe)
{
    return bit(stripe->group->layout.data_columns) - 1;
}

static inline uint32_t stripe_parity_columns(const struct stripe *stripe)
{
    return (bit(stripe->group->layout.columns) - 1) & ~stripe_data_columns(stripe);
}

static inline uint64_t stripe_place(const struct stripe *stripe)
{
    return layout_place(&stripe->group->layout, stripe->index, stripe->displacement);
}

static inline struct stripe_site stripe_site(const struct stripe *stripe)
{
    return (struct stripe_site){stripe->index, stripe_place(stripe)};
}

static inline sector_set replaced_sectors(const struct column *column)
{
    return column->touched & ~column->partly_touched;
}

/* The request writes all of its data. */
bool stripe_is_replaced(const struct stripe *stripe);

/* Asks for blocks of those columns that are usable, with their tags. */
void stripe_want(struct stripe *stripe, uint32_t columns, uint32_t blocks);

/* Asks for as few columns as determine all the data in those blocks. */
void stripe_want_enough(struct stripe *stripe, uint32_t blocks);
void stripe_want_all(struct stripe *stripe);

/* The rows in which every one of `columns` is good. */
sector_set stripe_good_rows(const struct stripe *stripe, uint32_t columns);
bool stripe_is_damaged(const struct stripe *stripe);

/* The members that have been found at fault. */
uint32_t stripe_suspects(const struct stripe *stripe);

/* Recovers the data in those rows from what is good, as far as that goes. */
void stripe_recover(struct stripe *stripe, sector_set rows);

/* The same for the whole window, after stripe_want_all(): what it cannot recover is lost. */
void stripe_survey(struct stripe *stripe);

/*
 * Surveys, checks parity against the data, and marks as changed whatever has to be rewritten.
 * Sectors beyond recovery are marked as lost, unless an absent drive may yet bring them back.
 */
void stripe_mend(struct stripe *stripe);

/* Marks the data that is not good in those rows as lost, so that the rest can have parity again. */
void stripe_condemn(struct stripe *stripe, sector_set rows);

/* After stripe_mend(): condemns the data that is older than the stripe's stamp. */
void stripe_condemn_older(struct stripe *stripe);

/* Computes parity for rows whose data is all good. */
void stripe_encode(struct stripe *stripe, sector_set rows);

/* Adds good data sectors to good parity, or takes them out of it. */
void stripe_toggle(struct stripe *stripe, uint32_t column, sector_set sectors);

/* Tags data sectors that have just been put in memory, and makes them good and changed. */
void stripe_tag(struct stripe *stripe, uint32_t column, sector_set sectors);

/* Those of `sectors` in a data column that can be given to a reader. */
sector_set stripe_readable(const struct stripe *stripe, uint32_t column, sector_set sectors);

uint64_t stripe_newest_stamp(const struct stripe *stripe);

/* Whether any sector that the request touches is good and has that stamp or a newer one; or all. */
bool stripe_touches_stamp(const struct stripe *stripe, uint64_t stamp);
bool stripe_touches_only_stamp(const struct stripe *stripe, uint64_t stamp);

/* losses.c: whether the group's list of lost ranges has to follow this stripe; and making it. */
bool stripe_affects_losses(const struct stripe *stripe);
void stripe_note_losses(const struct stripe *stripe);
uint32_t stripe_count_losses(const struct stripe *stripe);    /* in sectors */
bool stripe_note_losses_quietly(const struct stripe *stripe); /* true if any are new */
