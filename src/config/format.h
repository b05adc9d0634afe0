/* What format.c, lun_format.c and encoder.c share. */
#pragma once

#include "base/codec.h"
#include "config/config.h"

/* `seen` has the names, ids and serials so far, each behind a letter for its sort. */
bool is_new(GHashTable *seen, char sort, const char *name, uint64_t number);

static inline bool is_new_id(GHashTable *seen, uint64_t id)
{
    return id != 0 && is_new(seen, 'i', "", id);
}

void encode_mark(GByteArray *out, struct cache_mark mark);
struct cache_mark decode_mark(struct decoder *in, uint64_t client_id);

void encode_before_luns(GByteArray *out, const struct config *config);
void encode_after_luns(GByteArray *out, const struct config *config);

/* The start of a gap of that length in all, which may come before any LUN. */
#define LEAST_GAP_BYTES 12U
void encode_gap(GByteArray *out, uint32_t length);

void encode_lun(GByteArray *out, const struct lun_config *lun);
bool decode_lun(struct decoder *in, struct config *config, GHashTable *seen); /* after the rest */
bool luns_agree(const struct config *config);
