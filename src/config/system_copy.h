/* One system drive's copy of the configuration, in its two slots. */
#pragma once

#include "config/encoder.h"

/* What a drive was found to hold, beside the configuration in force. */
enum copy_finding {
    COPY_IN_FORCE, /* in one slot at least */
    COPY_BLANK,
    COPY_OLDER,
    COPY_FORKED, /* from another copy of the array's directory */
};

struct system_copy {
    struct drive *drive;
    bool examined;
    enum copy_finding finding;
    uint64_t unproven_length; /* of the slot to be kept, while that has only been read */
    bool stranded;            /* a write to the next slot has failed, but may be read */
    bool drops_writes;        /* the last one did not read back */
    bool current;             /* both slots hold the configuration in force */
    uint32_t next_slot;
    uint64_t next_check; /* the offset in each slot at which the next commit looks for damage */

    /* Our last write to both slots, if that succeeded; otherwise zeros. */
    struct durable_record {
        uint64_t length;
        uint64_t edition;
        uint8_t header[RECORD_HEADER_BYTES];
    } durable;
};

/* Reads the slots. `starts` is the array's history. */
int system_copy_examine(struct system_copy *copy, const struct config *in_force,
                        const GArray *starts);

/*
 * 0 once the first slot is durable and reads back: from then on the drive has the new
 * configuration. If it `has_peer`, another drive in reach that is up to date, only some of the
 * blocks of a large one that stay as they were are checked.
 */
int system_copy_write(struct system_copy *copy, const struct encoded_config *encoded,
                      bool has_peer);

/* Destroys what a failed write has stranded. False if that may still be read. */
bool system_copy_take_back(struct system_copy *copy, const struct encoded_config *encoded);
