/* Each target defines this, for libFuzzer or for replay.c. A fault ends the program. */
#pragma once

#include <stddef.h>
#include <stdint.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
