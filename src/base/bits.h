/* Sizes, rounding and small bit sets. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define GIB (KIB * MIB)
#define TIB (KIB * GIB)

#define SECTOR_BYTES UINT64_C(512)

/* The size and alignment of every transfer to a drive image: what O_DIRECT accepts anywhere. */
#define BLOCK_BYTES UINT64_C(4096)

static inline uint64_t divide_up(uint64_t value, uint64_t unit)
{
    return value / unit + (value % unit != 0);
}

static inline uint64_t round_up(uint64_t value, uint64_t unit)
{
    return divide_up(value, unit) * unit;
}

static inline uint32_t bit(uint32_t index)
{
    return UINT32_C(1) << index;
}

static inline bool has_bit(uint32_t set, uint32_t index)
{
    return (set & bit(index)) != 0;
}

static inline uint32_t count_bits(uint32_t set)
{
    return (uint32_t)__builtin_popcount(set);
}

/* 32 for the empty set. */
static inline uint32_t lowest_bit(uint32_t set)
{
    return set == 0 ? 32 : (uint32_t)__builtin_ctz(set);
}

/* Declares `index`; evaluates `set` once. */
#define FOR_EACH_BIT(index, set)                                                                   \
    for (uint32_t index##_left = (set), (index) = lowest_bit(index##_left); index##_left != 0;     \
         index##_left &= index##_left - 1, (index) = lowest_bit(index##_left))
