#include "raid/stripe.h"

#include "base/checksum.h"
#include "base/codec.h"
#include "raid/parity.h"

/*
 * The covered tag of a data sector. The check ties the content to its place and stamp, and not
 * linearly: a sector that is decoded from inconsistent parity fails it. A sector that has never
 * been written is zeros with a tag of zeros, so that the parity of an empty stripe is zeros too.
 */
enum {
    AT_CHECK = 0,
    AT_STATE = 4,
    AT_STAMP = 8,
};

enum sector_state {
    SECTOR_DATA,
    SECTOR_LOST,
};

static uint32_t check_of(const struct stripe *stripe, uint32_t column, uint32_t sector,
                         const uint8_t *tag, uint32_t crc)
{
    const uint64_t place = (stripe->index * MAX_MEMBERS + column) * ELEMENT_SECTORS + sector;
    const uint64_t content = (uint64_t)load32(tag + AT_STATE) << 32 | crc;
    return (uint32_t)mix64(mix64(mix64(stripe->group->spec.id + place) ^ load64(tag + AT_STAMP)) ^
                           content);
}

static bool is_plausible(const struct stripe *stripe, uint32_t column, uint32_t sector,
                         const uint8_t *data, const uint8_t *tag, uint32_t crc)
{
    if (load64(tag) == 0 && load64(tag + AT_STAMP) == 0)
        return is_all_zero(data, SECTOR_BYTES);
    return load32(tag + AT_STATE) <= SECTOR_LOST &&
           load32(tag + AT_CHECK) == check_of(stripe, column, sector, tag, crc);
}

static void tag_as(struct stripe *stripe, uint32_t index, sector_set sectors,
                   enum sector_state state)
{
    struct column *column = &stripe->columns[index];
    element_checksum(&column->element, sectors);
    FOR_EACH_RUN (run, sectors) {
        for (uint32_t sector = run.first; sector < run.first + run.count; sector++) {
            uint8_t *tag = element_covered(&column->element, sector);
            store32(tag + AT_STATE, state);
            store64(tag + AT_STAMP, stripe->stamp);
            store32(tag + AT_CHECK,
                    check_of(stripe, index, sector, tag, element_crc(&column->element, sector)));
        }
    }
    column->good |= sectors;
    column->changed |= sectors;
}

void stripe_tag(struct stripe *stripe, uint32_t column, sector_set sectors)
{
    tag_as(stripe, column, sectors, stripe->loses ? SECTOR_LOST : SECTOR_DATA);
}

sector_set stripe_readable(const struct stripe *stripe, uint32_t column, sector_set sectors)
{
    sector_set readable = sectors & stripe->columns[column].good;
    FOR_EACH_RUN (run, readable) {
        for (uint32_t sector = run.first; sector < run.first + run.count; sector++) {
            const uint8_t *tag = element_covered(&stripe->columns[column].element, sector);
            if (load32(tag + AT_STATE) != SECTOR_DATA)
                readable &= ~sector_bit(sector);
        }
    }
    return readable;
}

static uint64_t stamp_at(const struct stripe *stripe, uint32_t column, uint32_t sector)
{
    return load64(element_covered(&stripe->columns[column].element, sector) + AT_STAMP);
}

uint64_t stripe_newest_stamp(const struct stripe *stripe)
{
    uint64_t newest = 0;
    FOR_EACH_BIT (column, stripe_data_columns(stripe)) {
        FOR_EACH_RUN (run, stripe->columns[column].good) {
            for (uint32_t sector = run.first; sector < run.first + run.count; sector++)
                newest = MAX(newest, stamp_at(stripe, column, sector));
        }
    }
    return newest;
}

/* The good sectors of a data column that have that stamp, or a newer one. */
static sector_set stamped_since(const struct stripe *stripe, uint32_t column, uint64_t stamp)
{
    sector_set sectors = 0;
    FOR_EACH_RUN (run, stripe->columns[column].good) {
        for (uint32_t sector = run.first; sector < run.first + run.count; sector++)
            sectors |= stamp_at(stripe, column, sector) >= stamp ? sector_bit(sector) : 0;
    }
    return sectors;
}

bool stripe_touches_stamp(const struct stripe *stripe, uint64_t stamp)
{
    FOR_EACH_BIT (column, stripe_data_columns(stripe)) {
        if ((stripe->columns[column].touched & stamped_since(stripe, column, stamp)) != 0)
            return true;
    }
    return false;
}

bool stripe_touches_only_stamp(const struct stripe *stripe, uint64_t stamp)
{
    FOR_EACH_BIT (column, stripe_data_columns(stripe)) {
        if ((stripe->columns[column].touched & ~stamped_since(stripe, column, stamp)) != 0)
            return false;
    }
    return true;
}

bool stripe_is_replaced(const struct stripe *stripe)
{
    FOR_EACH_BIT (i, stripe_data_columns(stripe)) {
        if (replaced_sectors(&stripe->columns[i]) != ALL_SECTORS)
            return false;
    }
    return true;
}

void stripe_want(struct stripe *stripe, uint32_t columns, uint32_t blocks)
{
    g_assert((blocks & ~stripe->window) == 0);
    FOR_EACH_BIT (i, columns & stripe->usable) {
        stripe->columns[i].wanted |= blocks;
        stripe->columns[i].wants_tags = true;
    }
}

void stripe_want_enough(struct stripe *stripe, uint32_t blocks)
{
    uint32_t columns = 0;
    FOR_EACH_BIT (i, stripe->usable) {
        if (count_bits(columns) < stripe->group->layout.data_columns)
            columns |= bit(i);
    }
    stripe_want(stripe, columns, blocks);
}

void stripe_want_all(struct stripe *stripe)
{
    stripe_want(stripe, stripe->usable, stripe->window);
}

sector_set stripe_good_rows(const struct stripe *stripe, uint32_t columns)
{
    sector_set rows = sectors_of_blocks(stripe->window);
    FOR_EACH_BIT (i, columns)
        rows &= stripe->columns[i].good;
    return rows;
}

bool stripe_is_damaged(const struct stripe *stripe)
{
    FOR_EACH_BIT (i, stripe->usable) {
        if (stripe->columns[i].damaged != 0)
            return true;
    }
    return false;
}

uint32_t stripe_suspects(const struct stripe *stripe)
{
    uint32_t members = 0;
    FOR_EACH_BIT (i, stripe->usable) {
        if (stripe->columns[i].at_fault != 0)
            members |= bit(stripe->columns[i].member);
    }
    return members;
}

static struct parity_rows rows_of(const struct stripe *stripe, struct sector_run run)
{
    const struct layout *layout = &stripe->group->layout;
    struct parity_rows rows = {layout->data_columns, layout->parity_columns, run.count, {0}, {0}};
    for (uint32_t i = 0; i < layout->columns; i++) {
        rows.sectors[i] = element_data(&stripe->columns[i].element, run.first);
        rows.tags[i] = element_covered(&stripe->columns[i].element, run.first);
    }
    return rows;
}

void stripe_encode(struct stripe *stripe, sector_set rows)
{
    g_assert((rows & ~stripe_good_rows(stripe, stripe_data_columns(stripe))) == 0);
    FOR_EACH_RUN (run, rows) {
        const struct parity_rows parity = rows_of(stripe, run);
        parity_encode(&parity);
    }
    FOR_EACH_BIT (i, stripe_parity_columns(stripe)) {
        element_checksum(&stripe->columns[i].element, rows);
        stripe->columns[i].good |= rows;
    }
}

void stripe_toggle(struct stripe *stripe, uint32_t column, sector_set sectors)
{
    FOR_EACH_RUN (run, sectors) {
        const struct parity_rows parity = rows_of(stripe, run);
        parity_toggle(&parity, column);
    }
}

static uint32_t bad_columns(const struct stripe *stripe, uint32_t sector)
{
    uint32_t bad = 0;
    for (uint32_t i = 0; i < stripe->group->layout.columns; i++) {
        if ((stripe->columns[i].good & sector_bit(sector)) == 0)
            bad |= bit(i);
    }
    return bad;
}

/*
 * Decodes one row as if `erased` were missing, and adopts the result if all of it is plausible and
 * it is newer than any good sector that it replaces: that sector's drive has dropped a write.
 */
static bool try_row(struct stripe *stripe, uint32_t sector, uint32_t erased)
{
    const uint32_t missing = erased & stripe_data_columns(stripe);
    if (count_bits(erased) > stripe->group->layout.parity_columns)
        return false;

    _Alignas(64) uint8_t sectors[MAX_PARITY][SECTOR_BYTES];
    uint8_t tags[MAX_PARITY][COVERED_TAG_BYTES];
    struct parity_rows row = rows_of(stripe, (struct sector_run){sector, 1});
    uint32_t used = 0;
    FOR_EACH_BIT (i, missing) {
        row.sectors[i] = sectors[used];
        row.tags[i] = tags[used++];
    }
    parity_decode(&row, erased);

    const uint32_t replaced = missing & ~bad_columns(stripe, sector);
    FOR_EACH_BIT (i, missing) {
        if (!is_plausible(stripe, i, sector, row.sectors[i], row.tags[i],
                          crc32c(0, row.sectors[i], SECTOR_BYTES)) ||
            (has_bit(replaced, i) && load64(row.tags[i] + AT_STAMP) <= stamp_at(stripe, i, sector)))
            return false;
    }
    FOR_EACH_BIT (i, missing) {
        struct column *column = &stripe->columns[i];
        memcpy(element_data(&column->element, sector), row.sectors[i], SECTOR_BYTES);
        memcpy(element_covered(&column->element, sector), row.tags[i], COVERED_TAG_BYTES);
        element_checksum(&column->element, sector_bit(sector));
        column->good |= sector_bit(sector);
        if (has_bit(replaced, i)) {
            column->damaged |= sector_bit(sector);
            column->at_fault |= sector_bit(sector);
        }
    }
    return true;
}

/* A row's columns contradict each other. Looks for the one, or the one and a parity, to blame. */
static void arbitrate(struct stripe *stripe, uint32_t sector)
{
    const uint32_t bad = bad_columns(stripe, sector);
    const uint32_t row_parity = bit(stripe->group->layout.data_columns);
    FOR_EACH_BIT (suspect, stripe_data_columns(stripe)) {
        if (try_row(stripe, sector, bad | bit(suspect)) ||
            try_row(stripe, sector, bad | bit(suspect) | row_parity))
            return;
    }
}

static void decode_run(struct stripe *stripe, struct sector_run run, uint32_t bad)
{
    const uint32_t missing = bad & stripe_data_columns(stripe);
    const sector_set all = sectors_between(run.first, run.first + run.count);
    const struct parity_rows rows = rows_of(stripe, run);
    parity_decode(&rows, bad);

    sector_set doubtful = 0;
    FOR_EACH_BIT (i, missing) {
        struct element *element = &stripe->columns[i].element;
        element_checksum(element, all);
        for (uint32_t sector = run.first; sector < run.first + run.count; sector++) {
            if (!is_plausible(stripe, i, sector, element_data(element, sector),
                              element_covered(element, sector), element_crc(element, sector)))
                doubtful |= sector_bit(sector);
        }
    }
    FOR_EACH_BIT (i, missing)
        stripe->columns[i].good |= all & ~doubtful;
    FOR_EACH_RUN (failed, doubtful) {
        for (uint32_t sector = failed.first; sector < failed.first + failed.count; sector++)
            arbitrate(stripe, sector);
    }
}

void stripe_recover(struct stripe *stripe, sector_set rows)
{
    const struct layout *layout = &stripe->group->layout;
    rows &= ~stripe_good_rows(stripe, stripe_data_columns(stripe));
    while (rows != 0) {
        sector_set first = rows;
        const uint32_t bad = bad_columns(stripe, take_run(&first).first);
        sector_set alike = rows;
        for (uint32_t i = 0; i < layout->columns; i++)
            alike &= has_bit(bad, i) ? ~stripe->columns[i].good : stripe->columns[i].good;
        rows &= ~alike;
        if (count_bits(bad) > layout->parity_columns)
            continue;
        FOR_EACH_RUN (run, alike)
            decode_run(stripe, run, bad);
    }
}

void stripe_survey(struct stripe *stripe)
{
    stripe->surveyed = sectors_of_blocks(stripe->window);
    stripe_recover(stripe, stripe->surveyed);
}

void stripe_condemn(struct stripe *stripe, sector_set rows)
{
    FOR_EACH_BIT (i, stripe_data_columns(stripe)) {
        const sector_set lost = rows & ~stripe->columns[i].good;
        element_clear(&stripe->columns[i].element, lost);
        tag_as(stripe, i, lost, SECTOR_LOST);
        stripe->columns[i].damaged &= ~lost;
    }
    stripe_encode(stripe, rows);
    FOR_EACH_BIT (i, stripe_parity_columns(stripe))
        stripe->columns[i].changed |= rows;
}

void stripe_condemn_older(struct stripe *stripe)
{
    sector_set rows = 0;
    FOR_EACH_BIT (i, stripe_data_columns(stripe)) {
        for (uint32_t sector = 0; sector < ELEMENT_SECTORS; sector++) {
            if (stamp_at(stripe, i, sector) < stripe->stamp) {
                stripe->columns[i].good &= ~sector_bit(sector);
                rows |= sector_bit(sector);
            }
        }
    }
    stripe_condemn(stripe, rows);
}

/* The rows in which good parity does not match the data, for each parity and for any. */
static sector_set find_mismatches(const struct stripe *stripe, sector_set rows,
                                  sector_set wrong[MAX_PARITY])
{
    const struct layout *layout = &stripe->group->layout;
    wrong[0] = wrong[1] = 0;
    if ((stripe->usable & stripe_parity_columns(stripe)) == 0)
        return 0;
    FOR_EACH_RUN (run, rows) {
        const struct parity_rows parity = rows_of(stripe, run);
        sector_set in_run[MAX_PARITY];
        parity_compare(&parity, in_run);
        for (uint32_t i = 0; i < MIN(layout->parity_columns, MAX_PARITY); i++)
            wrong[i] |= in_run[i] << run.first & stripe->columns[layout->data_columns + i].good;
    }
    return wrong[0] | wrong[1];
}

static void resolve_mismatches(struct stripe *stripe, sector_set known)
{
    const struct layout *layout = &stripe->group->layout;
    sector_set wrong[MAX_PARITY];
    const sector_set mismatched = find_mismatches(stripe, known, wrong);
    stripe->mismatched += count_sectors(mismatched);
    FOR_EACH_RUN (run, mismatched) {
        for (uint32_t sector = run.first; sector < run.first + run.count; sector++)
            arbitrate(stripe, sector);
    }
    /* Where no data turned out to be stale, the parity is. */
    find_mismatches(stripe, mismatched, wrong);
    for (uint32_t i = 0; i < MIN(layout->parity_columns, MAX_PARITY); i++) {
        stripe->columns[layout->data_columns + i].good &= ~wrong[i];
        stripe->columns[layout->data_columns + i].damaged |= wrong[i];
        stripe->columns[layout->data_columns + i].at_fault |= wrong[i];
    }
}

/* Its sectors may be sound after all, if the page with their write ids turns up. */
static bool has_forgotten_writes(const struct stripe *stripe)
{
    FOR_EACH_BIT (i, stripe->usable) {
        if (stripe->columns[i].element.write_id == FORGOTTEN_WRITE)
            return true;
    }
    return false;
}

void stripe_mend(struct stripe *stripe)
{
    stripe_survey(stripe);
    const sector_set known = stripe_good_rows(stripe, stripe_data_columns(stripe));
    resolve_mismatches(stripe, known);
    stripe_encode(stripe, known & ~stripe_good_rows(stripe, stripe_parity_columns(stripe)));

    FOR_EACH_BIT (i, stripe->usable) {
        struct column *column = &stripe->columns[i];
        stripe->repaired += count_sectors(column->damaged & column->good);
        column->changed |= column->damaged & column->good;
    }
    if (stripe->absent == 0 && !has_forgotten_writes(stripe))
        stripe_condemn(stripe, stripe->surveyed & ~known);
}
