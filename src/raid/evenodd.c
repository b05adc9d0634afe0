#include "raid/evenodd.h"

#include "base/codec.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

#define ALWAYS_INLINE static inline __attribute__((always_inline))

/* With a sanitizer's check on every access, the unrolled loops take minutes to compile. */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define UNROLL
#else
#define UNROLL _Pragma("GCC unroll 28")
#endif

typedef uint64_t symbol __attribute__((vector_size(32), may_alias));

/*
 * Sums are kept as 17 symbols, modulo x^17 + 1, where multiplying by x is a rotation. Adding the
 * last symbol (the papers' S) to the other 16 reduces them.
 *
 * With `columns` a constant this unrolls completely and the sums stay in registers.
 */
ALWAYS_INLINE void encode_fixed(const uint32_t columns, const uint8_t *const *data, uint8_t *row,
                                uint8_t *diagonal, size_t units)
{
    const symbol *in[EVENODD_MAX_COLUMNS];
    memcpy(in, data, columns * sizeof *data);
    for (size_t base = 0; base < units * EVENODD_SYMBOLS; base += EVENODD_SYMBOLS) {
        symbol sums[EVENODD_PRIME];
        UNROLL
        for (uint32_t i = 0; i < EVENODD_PRIME; i++)
            sums[i] = (symbol){0};
        /* A cache line at a time: the columns compete for the same few sets of the cache. */
        UNROLL
        for (uint32_t i = 0; i < EVENODD_SYMBOLS; i += 2) {
            symbol across[2] = {0};
            UNROLL
            for (uint32_t j = 0; j < 2 * columns; j++) {
                const symbol value = in[j / 2][base + i + j % 2];
                across[j % 2] ^= value;
                sums[(i + j % 2 + j / 2) % EVENODD_PRIME] ^= value;
            }
            ((symbol *)row)[base + i] = across[0];
            ((symbol *)row)[base + i + 1] = across[1];
        }
        UNROLL
        for (uint32_t i = 0; i < EVENODD_SYMBOLS; i++)
            ((symbol *)diagonal)[base + i] = sums[i] ^ sums[EVENODD_SYMBOLS];
    }
}

#ifdef __x86_64__
#define AVX512 __attribute__((target("avx512f,avx512vl")))

/* The upper symbol of one pair, then the lower of another. */
ALWAYS_INLINE AVX512 __m512i straddle(__m512i first, __m512i second)
{
    return _mm512_alignr_epi64(second, first, 4);
}

/*
 * The same with two symbols to a register, which halves the loads and stores. `pairs[i]` has terms
 * of sums i and i + 1, so each sum is in two parts until the end.
 */
ALWAYS_INLINE AVX512 void encode_pairs(const uint32_t columns, const uint8_t *const *data,
                                       uint8_t *row, uint8_t *diagonal, size_t units)
{
    const symbol *in[EVENODD_MAX_COLUMNS];
    memcpy(in, data, columns * sizeof *data);
    for (size_t base = 0; base < units * EVENODD_SYMBOLS; base += EVENODD_SYMBOLS) {
        __m512i pairs[EVENODD_PRIME];
        UNROLL
        for (uint32_t i = 0; i < EVENODD_PRIME; i++)
            pairs[i] = _mm512_setzero_si512();
        UNROLL
        for (uint32_t i = 0; i < EVENODD_SYMBOLS; i += 2) {
            __m512i across = _mm512_setzero_si512();
            UNROLL
            for (uint32_t j = 0; j < columns; j++) {
                const __m512i value = _mm512_loadu_si512(&in[j][base + i]);
                across ^= value;
                pairs[(i + j) % EVENODD_PRIME] ^= value;
            }
            _mm512_storeu_si512((symbol *)row + base + i, across);
        }
        const __m512i last =
            pairs[EVENODD_SYMBOLS] ^ straddle(pairs[EVENODD_SYMBOLS - 1], pairs[0]);
        const __m512i adjuster = _mm512_broadcast_i64x4(_mm512_castsi512_si256(last));
        UNROLL
        for (uint32_t i = 0; i < EVENODD_SYMBOLS; i += 2) {
            const __m512i before = pairs[(i + EVENODD_SYMBOLS) % EVENODD_PRIME];
            _mm512_storeu_si512((symbol *)diagonal + base + i,
                                pairs[i] ^ straddle(before, pairs[i + 1]) ^ adjuster);
        }
    }
}
#endif

#define ENCODE_CASE(encode, count)                                                                 \
    case count:                                                                                    \
        encode(count, data, row, diagonal, units);                                                 \
        break;

#define ENCODE_ANY_WIDTH(encode)                                                                   \
    switch (columns) {                                                                             \
        ENCODE_CASE(encode, 2)                                                                     \
        ENCODE_CASE(encode, 3)                                                                     \
        ENCODE_CASE(encode, 4)                                                                     \
        ENCODE_CASE(encode, 5)                                                                     \
        ENCODE_CASE(encode, 6)                                                                     \
        ENCODE_CASE(encode, 7)                                                                     \
        ENCODE_CASE(encode, 8)                                                                     \
        ENCODE_CASE(encode, 9)                                                                     \
        ENCODE_CASE(encode, 10)                                                                    \
        ENCODE_CASE(encode, 11)                                                                    \
        ENCODE_CASE(encode, 12)                                                                    \
        ENCODE_CASE(encode, 13)                                                                    \
        ENCODE_CASE(encode, 14)                                                                    \
    default:                                                                                       \
        g_assert_not_reached();                                                                    \
    }

ALWAYS_INLINE uint32_t wrap(uint32_t index)
{
    return index >= EVENODD_PRIME ? index - EVENODD_PRIME : index;
}

/* The operations that are the same for both sizes of symbol. */
#define DEFINE_RING(name, type)                                                                    \
    typedef type name##_symbol;                                                                    \
                                                                                                   \
    /* out = x^power in, not yet reduced */                                                        \
    ALWAYS_INLINE void name##_rotate(const name##_symbol *in, uint32_t power, name##_symbol *out)  \
    {                                                                                              \
        for (uint32_t i = 0; i < EVENODD_SYMBOLS; i++)                                             \
            out[wrap(i + power)] = in[i];                                                          \
        out[wrap(EVENODD_SYMBOLS + power)] = (name##_symbol){0};                                   \
    }                                                                                              \
                                                                                                   \
    ALWAYS_INLINE void name##_add(uint32_t column, const name##_symbol *in, name##_symbol *out,    \
                                  size_t units)                                                    \
    {                                                                                              \
        for (; units > 0; units--, in += EVENODD_SYMBOLS, out += EVENODD_SYMBOLS) {                \
            name##_symbol sums[EVENODD_PRIME];                                                     \
            name##_rotate(in, column, sums);                                                       \
            for (uint32_t i = 0; i < EVENODD_SYMBOLS; i++)                                         \
                out[i] ^= sums[i] ^ sums[EVENODD_SYMBOLS];                                         \
        }                                                                                          \
    }                                                                                              \
                                                                                                   \
    /* (1 + x^step) second = x^-first diagonal + row, which unwinds from the imaginary row. */     \
    ALWAYS_INLINE void name##_solve(uint32_t first, uint32_t step, const name##_symbol *row,       \
                                    const name##_symbol *diagonal, name##_symbol *first_out,       \
                                    name##_symbol *second_out, size_t units)                       \
    {                                                                                              \
        for (size_t base = 0; base < units * EVENODD_SYMBOLS; base += EVENODD_SYMBOLS) {           \
            name##_symbol sums[EVENODD_PRIME];                                                     \
            name##_rotate(diagonal + base, wrap(EVENODD_PRIME - first), sums);                     \
            name##_symbol adjuster = sums[EVENODD_SYMBOLS];                                        \
            if (step == 0) {                                                                       \
                for (uint32_t i = 0; i < EVENODD_SYMBOLS; i++)                                     \
                    first_out[base + i] = sums[i] ^ adjuster;                                      \
                continue;                                                                          \
            }                                                                                      \
            for (uint32_t i = 0; i < EVENODD_SYMBOLS; i++) {                                       \
                sums[i] ^= row[base + i];                                                          \
                adjuster ^= sums[i];                                                               \
            }                                                                                      \
            name##_symbol value = {0};                                                             \
            for (uint32_t i = step - 1; i != EVENODD_SYMBOLS; i = wrap(i + step)) {                \
                value ^= sums[i] ^ adjuster;                                                       \
                second_out[base + i] = value;                                                      \
                first_out[base + i] = value ^ row[base + i];                                       \
            }                                                                                      \
        }                                                                                          \
    }

DEFINE_RING(sector, symbol)
DEFINE_RING(tag, uint8_t)

/* A coder compiled for one instruction set. */
#define DEFINE_SECTOR_CODER(name, target, encode)                                                  \
    static target void name##_encode(uint32_t columns, const uint8_t *const *data, uint8_t *row,   \
                                     uint8_t *diagonal, size_t units)                              \
    {                                                                                              \
        ENCODE_ANY_WIDTH(encode)                                                                   \
    }                                                                                              \
    static target void name##_add(uint32_t column, const uint8_t *data, uint8_t *diagonal,         \
                                  size_t units)                                                    \
    {                                                                                              \
        sector_add(column, (const symbol *)data, (symbol *)diagonal, units);                       \
    }                                                                                              \
    static target void name##_solve(uint32_t first, uint32_t second, const uint8_t *row,           \
                                    const uint8_t *diagonal, uint8_t *first_data,                  \
                                    uint8_t *second_data, size_t units)                            \
    {                                                                                              \
        sector_solve(first, second - first, (const symbol *)row, (const symbol *)diagonal,         \
                     (symbol *)first_data, (symbol *)second_data, units);                          \
    }                                                                                              \
    static const struct evenodd_coder name##_coder = {EVENODD_SYMBOLS * sizeof(symbol),            \
                                                      name##_encode, name##_add, name##_solve};

DEFINE_SECTOR_CODER(portable, __attribute__(()), encode_fixed)
#ifdef __x86_64__
DEFINE_SECTOR_CODER(avx2, __attribute__((target("avx2"))), encode_fixed)
DEFINE_SECTOR_CODER(avx512, AVX512, encode_pairs)
#endif

const struct evenodd_coder *evenodd_sector_variant(enum evenodd_variant variant)
{
#ifdef __x86_64__
    if (variant == EVENODD_AVX2 && __builtin_cpu_supports("avx2"))
        return &avx2_coder;
    if (variant == EVENODD_AVX512 && __builtin_cpu_supports("avx512vl"))
        return &avx512_coder;
#endif
    return variant == EVENODD_PORTABLE ? &portable_coder : NULL;
}

const struct evenodd_coder *evenodd_for_sectors(void)
{
    const struct evenodd_coder *coder = NULL;
    for (uint32_t variant = EVENODD_VARIANT_COUNT; !coder; variant--)
        coder = evenodd_sector_variant(variant - 1);
    return coder;
}

/* A tag fits two words, so Horner's rule does it: shift by a byte, and reduce by what fell out. */
static void encode_tags(uint32_t columns, const uint8_t *const *data, uint8_t *row,
                        uint8_t *diagonal, size_t units)
{
    for (size_t at = 0; at < units * EVENODD_SYMBOLS; at += EVENODD_SYMBOLS) {
        uint64_t row_low = 0, row_high = 0, low = 0, high = 0;
        for (uint32_t j = columns; j-- > 0;) {
            const uint64_t data_low = load64(data[j] + at);
            const uint64_t data_high = load64(data[j] + at + 8);
            const uint64_t adjuster = (high >> 56) * UINT64_C(0x0101010101010101);
            high = (high << 8 | low >> 56) ^ adjuster ^ data_high;
            low = low << 8 ^ adjuster ^ data_low;
            row_low ^= data_low;
            row_high ^= data_high;
        }
        store64(row + at, row_low);
        store64(row + at + 8, row_high);
        store64(diagonal + at, low);
        store64(diagonal + at + 8, high);
    }
}

static void add_tags(uint32_t column, const uint8_t *data, uint8_t *diagonal, size_t units)
{
    tag_add(column, data, diagonal, units);
}

static void solve_tags(uint32_t first, uint32_t second, const uint8_t *row, const uint8_t *diagonal,
                       uint8_t *first_data, uint8_t *second_data, size_t units)
{
    tag_solve(first, second - first, row, diagonal, first_data, second_data, units);
}

const struct evenodd_coder *evenodd_for_tags(void)
{
    static const struct evenodd_coder coder = {EVENODD_SYMBOLS, encode_tags, add_tags, solve_tags};
    return &coder;
}
