#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* CRC32C (Castagnoli). Pass 0 to start, or an earlier result to continue it. */
uint32_t crc32c(uint32_t crc, const void *bytes, size_t length);

bool is_all_zero(const void *bytes, size_t length);

/*
 * A bijection that is not linear over XOR. A CRC is linear, so data and CRC that were both rebuilt
 * from stale parity would agree with each other; a CRC passed through this does not.
 */
static inline uint64_t mix64(uint64_t value)
{
    value = (value ^ (value >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ (value >> 27)) * UINT64_C(0x94d049bb133111eb);
    return value ^ (value >> 31);
}

/* For identities that must differ between arrays. Never zero. */
uint64_t random_id(void);
