/* Saving the *originals*: what a change of a device is about to replace. */
#pragma once

#include "base/block.h"
#include "crashsim/step_log.h"

/* A longer change is a discard, and mostly of what is not written. */
#define LONGEST_WRITE_BYTES (64 * MIB)

struct alteration {
    struct block_device *device;
    struct range bytes;
    bool waits; /* otherwise -EAGAIN, as block_attempt() */
};

/*
 * Appends the bytes to `data`, and a step for each stretch of them to `list`. Returns an error of
 * the device. One of those two files is put in `*failure`.
 */
int originals_save(struct scratch_file *data, struct step_log *list, struct alteration change,
                   int *failure);
