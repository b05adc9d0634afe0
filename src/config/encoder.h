/*
 * A configuration as it goes into a slot, kept from one commit to the next. Shelves of LUNs that
 * have not changed are not encoded again, and where one before them has shrunk, a *gap* keeps them
 * in their places. So most blocks stay as they are, and the encoder knows which.
 */
#pragma once

#include "config/config.h"
#include "drive/record.h"

#define CONFIG_SLOT_BYTES (4 * MIB)

struct encoded_config {
    struct record_place place;
    uint64_t generation;
    uint8_t *blocks;
    uint64_t length;
    uint64_t edition;         /* counts the encodings, from 1 */
    const uint64_t *editions; /* for each block, the one that last changed it */
};

struct record_place config_place(uint64_t array_id);

struct config_encoder *config_encoder_new(void);
void config_encoder_free(struct config_encoder *encoder);

/* `*encoded` holds until the next call. False if it does not fit in a slot. */
bool config_encoder_run(struct config_encoder *encoder, const struct config *config,
                        struct encoded_config *encoded);
