/* Names and quantities as people read them. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

#define NAME_MAX_LENGTH 63

/* Returned by value, so that `size_text(bytes).text` can stand in an argument list. */
struct short_text {
    char text[32];
};

struct short_text size_text(uint64_t bytes);           /* 512, 64K, 1.5G; rounded down */
struct short_text duration_text(uint64_t duration_ms); /* 250ms, 4m12s, 1h */

/* In whole seconds, rounded up. */
struct short_text time_until(uint64_t due_ms, uint64_t now_ms);

/* 1 to 63 of A-Za-z0-9._- starting with a letter or digit. */
bool name_is_valid(const char *name);

/* A copy that is valid UTF-8 with no control characters: the others are written as \xNN. */
char *text_printable(const char *text);
