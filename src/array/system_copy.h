/* One system drive's copy of the configuration, in its two slots. */
#pragma once

#include "array/config.h"
#include "drive/record.h"

#define CONFIG_SLOT_BYTES (4 * MIB)

struct system_copy {
    struct drive *drive;
    bool examined;
    bool unproven;           /* its slots were found to differ */
    bool current;            /* both slots hold the configuration in force */
    uint64_t durable_length; /* of our last write to both slots, if that succeeded */
    uint32_t next_slot;
};

/* A configuration as it goes into a slot. */
struct encoded_config {
    struct record_place place;
    uint64_t generation;
    uint8_t *blocks;
    uint64_t length;
    bool may_be_found; /* on a drive that has failed to store it */
};

struct record_place config_place(uint64_t array_id);

/* Reads the slots, unless that has been done. */
int system_copy_examine(struct system_copy *copy, const struct config *in_force);

/* 0 once the first slot is durable: from then on the drive has the new configuration. */
int system_copy_write(struct system_copy *copy, struct encoded_config *encoded);
