/*
 * EVENODD (Blaum, Brady, Bruck and Menon, 1995) with p = 17.
 *
 * A unit is 16 symbols. Read as a polynomial modulo 1 + x + ... + x^16, row parity is the sum of
 * the data units D_j and diagonal parity is the sum of x^j D_j. Each sector is one unit of 32-byte
 * symbols, so that no write needs a neighbouring sector; its covered tag is one of single bytes.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define EVENODD_PRIME 17U
#define EVENODD_SYMBOLS (EVENODD_PRIME - 1)
#define EVENODD_MAX_COLUMNS 14U

struct evenodd_coder {
    size_t unit_bytes;

    /* Buffers hold `units` units each, and those of sectors are aligned to 32 bytes. */
    void (*encode)(uint32_t columns, const uint8_t *const *data, uint8_t *row, uint8_t *diagonal,
                   size_t units);

    /* diagonal += x^column data */
    void (*add_diagonal)(uint32_t column, const uint8_t *data, uint8_t *diagonal, size_t units);

    /*
     * Recovers data columns from what they contribute to the parities. If `first` and `second` are
     * the same, only that one is missing and `row` is not used. Otherwise first < second.
     */
    void (*solve)(uint32_t first, uint32_t second, const uint8_t *row, const uint8_t *diagonal,
                  uint8_t *first_data, uint8_t *second_data, size_t units);
};

enum evenodd_variant {
    EVENODD_PORTABLE,
    EVENODD_AVX2,
    EVENODD_AVX512,
    EVENODD_VARIANT_COUNT,
};

/* NULL if this processor cannot run it. */
const struct evenodd_coder *evenodd_sector_variant(enum evenodd_variant variant);

/* The fastest that it can. */
const struct evenodd_coder *evenodd_for_sectors(void);
const struct evenodd_coder *evenodd_for_tags(void);
