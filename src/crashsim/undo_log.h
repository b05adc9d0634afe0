/*
 * What it takes to leave a device as a power cut might: a list of all changes since the last flush,
 * each after the originals that it replaced. A change's own data is not stored. That is in the
 * device, or else among the originals of the next change to those bytes.
 *
 * 1. The originals are saved before the device changes, and the step is added after it has.
 * 2. Callers keep changes that share a sector apart, so the list is in the device's order.
 * 3. A change that failed has no step, so a cut takes back whatever it has done.
 */
#pragma once

#include "base/faults.h"
#include "crashsim/originals.h"

struct undo_log {
    struct scratch_file data;
    struct step_log steps; /* a change's place is PLACE_DEVICE, and any other is an original's */
};

void undo_log_init(struct undo_log *log, struct host *host);
void undo_log_close(struct undo_log *log);
void undo_log_rewind(struct undo_log *log); /* while nobody else uses it */

/* Before a change that is not safe by itself. The results are those of originals_save(). */
int undo_log_prepare(struct undo_log *log, struct alteration change, int *failure);

/* After any change. */
int undo_log_add(struct undo_log *log, struct step step);

/*
 * Each byte is written once, with what it is to hold. So whenever this stops, nothing that was safe
 * is missing, and it can be run again with the same cut. No more than `most_stretches` are in
 * memory at a time.
 */
int undo_log_apply_cut(struct undo_log *log, struct block_device *device, struct power_cut cut,
                       uint32_t most_stretches, struct cut_result *cut_result);
