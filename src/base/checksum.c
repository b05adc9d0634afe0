#include "base/checksum.h"

#include <glib.h>
#include <isa-l/crc.h>
#include <limits.h>
#include <string.h>

uint32_t crc32c(uint32_t crc, const void *bytes, size_t length)
{
    g_assert(length <= INT_MAX);
    if (length == 0)
        return crc;
    return ~crc32_iscsi((unsigned char *)bytes, (int)length, ~crc);
}

bool is_all_zero(const void *bytes, size_t length)
{
    const uint8_t *first = bytes;
    return length == 0 || (*first == 0 && memcmp(first, first + 1, length - 1) == 0);
}

uint64_t random_id(void)
{
    uint64_t id = 0;
    while (id == 0)
        id = (uint64_t)g_random_int() << 32 | g_random_int();
    return id;
}
