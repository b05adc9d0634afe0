#pragma once

#include <stddef.h>

/*
 * Like memcpy(), for a place that is not in the processor's caches and will not be read soon: its
 * old content is not fetched first. The place and the length are multiples of 64 bytes.
 */
void copy_to_cold(void *restrict to, const void *restrict from, size_t length);
