#include "base/copy.h"

#ifdef __SSE2__
#include <emmintrin.h>

void copy_to_cold(void *restrict to, const void *restrict from, size_t length)
{
    __m128i *out = to;
    const __m128i *in = from;
    for (size_t i = 0; i < length / sizeof *out; i++)
        _mm_stream_si128(out + i, _mm_loadu_si128(in + i));
    /* Releasing a lock does not order such stores. */
    _mm_sfence();
}
#else
#include <string.h>

void copy_to_cold(void *restrict to, const void *restrict from, size_t length)
{
    memcpy(to, from, length);
}
#endif
