#include "config/encoder.h"

#include "config/format.h"

/* Gaps beyond this share of a record are closed, which moves all that follows them. */
#define GAPS_ONE_IN 4U

struct config_encoder {
    struct padded blocks; /* zeros from `end` on */
    uint64_t capacity;
    uint64_t end;
    uint64_t edition;
    uint64_t editions[CONFIG_SLOT_BYTES / BLOCK_BYTES];
    struct lun_list *luns; /* whose shelves are in the blocks, at these places */
    struct range places[MAX_SHELVES];
};

struct record_place config_place(uint64_t array_id)
{
    return (struct record_place){"LUNBOXCF", array_id, LABEL_AREA_BYTES, CONFIG_SLOT_BYTES};
}

struct config_encoder *config_encoder_new(void)
{
    struct config_encoder *encoder = g_new0(struct config_encoder, 1);
    encoder->luns = g_new0(struct lun_list, 1);
    return encoder;
}

void config_encoder_free(struct config_encoder *encoder)
{
    lun_list_free(encoder->luns);
    padded_clear(&encoder->blocks);
    g_free(encoder);
}

static void make_room(struct config_encoder *encoder, uint64_t end)
{
    if (end <= encoder->capacity)
        return;
    encoder->capacity = round_up(end + end / 4, BLOCK_BYTES);
    const struct padded larger = padded_new(encoder->capacity);
    if (encoder->end > 0)
        memcpy(larger.bytes, encoder->blocks.bytes, encoder->end);
    padded_clear(&encoder->blocks);
    encoder->blocks = larger;
}

/* Empties `piece` into the blocks, and moves `*at` past it. What lies past the slot is dropped. */
static void place(struct config_encoder *encoder, uint64_t *at, GByteArray *piece)
{
    const uint64_t start = *at;
    *at += piece->len;
    const uint64_t end = MIN(*at, CONFIG_SLOT_BYTES);
    make_room(encoder, end);
    encoder->end = MAX(encoder->end, end);
    for (uint64_t next = start, length = 0; next < end; next += length) {
        length = MIN(end - next, BLOCK_BYTES - next % BLOCK_BYTES);
        if (memcmp(encoder->blocks.bytes + next, piece->data + (next - start), length) != 0) {
            memcpy(encoder->blocks.bytes + next, piece->data + (next - start), length);
            encoder->editions[next / BLOCK_BYTES] = encoder->edition;
        }
    }
    g_byte_array_set_size(piece, 0);
}

/* Nothing has been placed from `*at` on, so a shelf that was there is still whole. */
static void place_luns(struct config_encoder *encoder, uint64_t *at, const struct lun_list *luns,
                       uint64_t most_gap_bytes)
{
    g_autoptr(GByteArray) piece = g_byte_array_new();
    struct range places[MAX_SHELVES];
    for (guint i = 0, former = 0; i < luns->shelf_count; i++) {
        const struct range old = lun_list_shares_shelf(luns, i, encoder->luns, &former)
                                     ? encoder->places[former]
                                     : (struct range){0, 0};
        if (old.start >= *at + LEAST_GAP_BYTES && old.start - *at <= most_gap_bytes) {
            most_gap_bytes -= old.start - *at;
            encode_gap(piece, (uint32_t)(old.start - *at));
            place(encoder, at, piece);
            *at = old.start;
        }
        places[i].start = *at;
        if (old.start == *at && old.end <= CONFIG_SLOT_BYTES) {
            *at = old.end;
        } else {
            for (guint j = luns->firsts[i]; j < luns->firsts[i + 1]; j++)
                encode_lun(piece, lun_list_at(luns, j));
            place(encoder, at, piece);
        }
        places[i].end = *at;
    }
    lun_list_free(encoder->luns);
    encoder->luns = lun_list_copy(luns);
    memcpy(encoder->places, places, luns->shelf_count * sizeof *places);
}

static bool place_payload(struct config_encoder *encoder, const struct config *config,
                          uint64_t most_gap_bytes)
{
    g_autoptr(GByteArray) piece = g_byte_array_new();
    uint64_t at = RECORD_HEADER_BYTES;
    encode_before_luns(piece, config);
    place(encoder, &at, piece);
    place_luns(encoder, &at, config->luns, most_gap_bytes);
    encode_after_luns(piece, config);
    place(encoder, &at, piece);
    if (at < encoder->end) {
        g_byte_array_set_size(piece, (guint)(encoder->end - at));
        memset(piece->data, 0, piece->len);
        place(encoder, &(uint64_t){at}, piece);
        encoder->end = at;
    }
    return at <= CONFIG_SLOT_BYTES;
}

bool config_encoder_run(struct config_encoder *encoder, const struct config *config,
                        struct encoded_config *encoded)
{
    encoder->editions[0] = ++encoder->edition;
    if (!place_payload(encoder, config, encoder->end / GAPS_ONE_IN) &&
        !place_payload(encoder, config, 0))
        return false;
    *encoded = (struct encoded_config){.place = config_place(config->array_id),
                                       .generation = config->generation,
                                       .blocks = encoder->blocks.bytes,
                                       .length = round_up(encoder->end, BLOCK_BYTES),
                                       .edition = encoder->edition,
                                       .editions = encoder->editions};
    record_seal_blocks(&encoded->place, config->generation, encoded->blocks,
                       encoder->end - RECORD_HEADER_BYTES);
    return true;
}
