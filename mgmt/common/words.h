/* Lines into words and back, and what to say about a word that is not known. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* Words are split at blanks. Quotes keep blanks in one, and `#` at a word's start ends the line. */
GPtrArray *words_split(const char *line, GError **error);

/* A line, with its newline, that words_split() reads back as those words. */
char *words_join(const char *const *words, size_t count);

char *word_quote_if_needed(const char *word);

static inline bool word_is(const char *word, const char *keyword)
{
    return g_ascii_strcasecmp(word, keyword) == 0;
}

/* A user's word as it can stand in a message: printable, and cut short if it is long. */
char *word_for_message(const char *word);

/* Sets an error that suggests one of `known`, by meaning or spelling, or lists them. False. */
bool word_unknown(const char *what, const char *word, const GPtrArray *known, GError **error);
