/* The fast coder against a plain one, and that against the RAID 6 paper's worked example. */
#include "base/buffers.h"
#include "raid/evenodd.h"
#include "raid/parity.h"
#include "support/rig.h"
#include "support/suite.h"

/* A byte of a symbol. Row p - 1 and the columns beyond the data are imaginary zeros. */
static uint8_t cell(uint32_t p, uint32_t columns, size_t symbol_bytes, const uint8_t *const *data,
                    uint32_t row, uint32_t column, size_t byte)
{
    return row == p - 1 || column >= columns ? 0 : data[column][row * symbol_bytes + byte];
}

/* One unit, straight from the definition, for any prime p. */
static void reference_encode(uint32_t p, uint32_t columns, size_t symbol_bytes,
                             const uint8_t *const *data, uint8_t *row_parity,
                             uint8_t *diagonal_parity)
{
    for (size_t byte = 0; byte < symbol_bytes; byte++) {
        uint8_t adjuster = 0;
        for (uint32_t column = 1; column < p; column++)
            adjuster ^= cell(p, columns, symbol_bytes, data, p - 1 - column, column, byte);
        for (uint32_t row = 0; row < p - 1; row++) {
            uint8_t across = 0;
            uint8_t diagonal = adjuster;
            for (uint32_t column = 0; column < p; column++) {
                across ^= cell(p, columns, symbol_bytes, data, row, column, byte);
                diagonal ^=
                    cell(p, columns, symbol_bytes, data, (row + p - column) % p, column, byte);
            }
            row_parity[row * symbol_bytes + byte] = across;
            diagonal_parity[row * symbol_bytes + byte] = diagonal;
        }
    }
}

/* Figure 2 of "EMC CLARiiON RAID 6 Technology" (2007), a disk a line. */
START_TEST(reference_matches_the_published_example)
{
    static const uint8_t disks[4][4] = {{1, 0, 1, 0}, {0, 0, 1, 1}, {1, 1, 0, 0}, {0, 0, 0, 1}};
    static const uint8_t row_parity[4] = {0, 1, 0, 0};
    static const uint8_t diagonal_parity[4] = {0, 0, 1, 1};
    const uint8_t *data[] = {disks[0], disks[1], disks[2], disks[3]};
    uint8_t row[4];
    uint8_t diagonal[4];
    reference_encode(5, 4, 1, data, row, diagonal);
    ck_assert_mem_eq(row, row_parity, 4);
    ck_assert_mem_eq(diagonal, diagonal_parity, 4);
}
END_TEST

#define UNITS 3

static void check_coder(const struct evenodd_coder *coder, uint32_t columns)
{
    const size_t bytes = UNITS * coder->unit_bytes;
    g_autoptr(GRand) random = g_rand_new_with_seed(columns);
    /* No better aligned than a coder may ask for. */
    g_autofree uint8_t *allocation = aligned_new((columns + 6) * bytes);
    uint8_t *memory = allocation + 32;
    fill_randomly(random, memory, columns * bytes);
    const uint8_t *data[EVENODD_MAX_COLUMNS] = {0};
    for (uint32_t i = 0; i < columns; i++)
        data[i] = memory + i * bytes;
    uint8_t *row = memory + columns * bytes;
    uint8_t *diagonal = row + bytes;
    uint8_t *first = diagonal + bytes;
    uint8_t *second = first + bytes;

    coder->encode(columns, data, row, diagonal, UNITS);
    for (size_t at = 0; at < bytes; at += coder->unit_bytes) {
        const uint8_t *unit[EVENODD_MAX_COLUMNS] = {0};
        for (uint32_t i = 0; i < columns; i++)
            unit[i] = data[i] + at;
        reference_encode(EVENODD_PRIME, columns, coder->unit_bytes / EVENODD_SYMBOLS, unit,
                         first + at, second + at);
    }
    ck_assert_mem_eq(row, first, bytes);
    ck_assert_mem_eq(diagonal, second, bytes);

    /* Adding the columns one at a time gives the same, and any one or two can be solved for. */
    memset(second, 0, bytes);
    for (uint32_t i = 0; i < columns; i++)
        coder->add_diagonal(i, data[i], second, UNITS);
    ck_assert_mem_eq(diagonal, second, bytes);
    for (uint32_t a = 0; a < columns; a++) {
        for (uint32_t b = a; b < columns; b++) {
            memset(diagonal, 0, bytes);
            coder->add_diagonal(a, data[a], diagonal, UNITS);
            if (b != a)
                coder->add_diagonal(b, data[b], diagonal, UNITS);
            for (size_t at = 0; at < bytes; at++)
                row[at] = data[a][at] ^ data[b][at];
            coder->solve(a, b, row, diagonal, first, second, UNITS);
            ck_assert_mem_eq(first, data[a], bytes);
            ck_assert(b == a || memcmp(second, data[b], bytes) == 0);
        }
    }
}

START_TEST(fast_coders_match_the_reference)
{
    ck_assert_ptr_nonnull(evenodd_sector_variant(EVENODD_PORTABLE));
    for (enum evenodd_variant variant = 0; variant < EVENODD_VARIANT_COUNT; variant++) {
        if (evenodd_sector_variant(variant))
            check_coder(evenodd_sector_variant(variant), (uint32_t)_i);
    }
    check_coder(evenodd_for_tags(), (uint32_t)_i);
}
END_TEST

static const struct {
    uint32_t data;
    uint32_t parity;
} codes[] = {{1, 1}, {2, 1}, {15, 1}, {2, 2}, {5, 2}, {14, 2}};

START_TEST(any_tolerable_erasure_decodes_with_its_tags)
{
    const uint32_t sectors = 19;
    const size_t column_bytes = 3 * BLOCK_BYTES;
    const uint32_t columns = codes[_i].data + codes[_i].parity;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autofree uint8_t *memory = aligned_new(columns * column_bytes);
    struct parity_rows rows = {codes[_i].data, codes[_i].parity, sectors, {0}, {0}};
    for (uint32_t i = 0; i < columns; i++) {
        rows.sectors[i] = memory + i * column_bytes;
        rows.tags[i] = rows.sectors[i] + sectors * SECTOR_BYTES;
    }
    const size_t used_bytes = sectors * (SECTOR_BYTES + COVERED_TAG_BYTES);
    fill_randomly(random, memory, columns * column_bytes);
    parity_encode(&rows);
    g_autofree uint8_t *original = g_memdup2(memory, columns * column_bytes);

    for (uint32_t erased = 1; erased < bit(columns); erased++) {
        if (count_bits(erased) > codes[_i].parity)
            continue;
        memcpy(memory, original, columns * column_bytes);
        FOR_EACH_BIT (i, erased)
            memset(memory + i * column_bytes, 0x5a, used_bytes);
        parity_decode(&rows, erased);
        ck_assert(memcmp(memory, original, codes[_i].data * column_bytes) == 0);
    }

    sector_set wrong[MAX_PARITY];
    memcpy(memory, original, columns * column_bytes);
    memory[sectors * SECTOR_BYTES + 17 * COVERED_TAG_BYTES] ^= 1;
    memory[2 * SECTOR_BYTES] ^= 1;
    parity_compare(&rows, wrong);
    ck_assert(wrong[0] == (sector_bit(2) | sector_bit(17)));
    ck_assert(wrong[1] == (codes[_i].parity == 2 ? wrong[0] : 0));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, reference_matches_the_published_example);
    tcase_add_loop_test(tests, fast_coders_match_the_reference, 2, EVENODD_MAX_COLUMNS + 1);
    ADD_FOR_EACH(tests, any_tolerable_erasure_decodes_with_its_tags, codes);
}
