/*
 * What a LUN's requests pass through while it is volatile, has crashed or has a record. A volatile
 * cache is an undo log, and a record is a history. With either, the LUN's backend gets every write
 * at once, as safely as ever.
 *
 * So a volatile cache holds nothing back, and `lun crash` undoes the writes instead. Reads and
 * flushes cost nothing more, a flush of any amount is instant, and a real crash cannot lose what
 * the user never asked to lose.
 */
#pragma once

#include "crashsim/record.h"
#include "crashsim/undo_log.h"
#include "lun/paths.h"

struct recorder;

/* Called on any thread. */
struct recorder_owner {
    void (*short_of_space)(void *context); /* unflushed writes begin to be refused */
    void *context;
};

struct recorder *recorder_new(struct host *host, struct recorder_owner owner);
void recorder_free(struct recorder *recorder);

/* While it is armed, calls go through it, and changes have their history_blocks() to themselves. */
bool recorder_is_armed(const struct recorder *recorder);
int recorder_call(struct recorder *recorder, enum write_mode write_mode, struct block_device *below,
                  struct block_call call);

/* These two with everything held. The second takes `record`, or NULL, and discards the last. */
void recorder_set_volatile(struct recorder *recorder, bool is_volatile);
void recorder_set_record(struct recorder *recorder, struct record *record);

struct record *recorder_record(struct recorder *recorder); /* a reference, or NULL */

struct recorder_status {
    bool is_volatile;
    bool crashed;
    bool short_of_space;
    uint64_t unflushed_bytes;
};

struct recorder_status recorder_status(const struct recorder *recorder);

/* While it has crashed, all but the array's own calls give -EIO. */
void recorder_set_crashed(struct recorder *recorder, bool crashed);
uint32_t recorder_era(const struct recorder *recorder); /* changes whenever that does */

/* Before hosts can see the new size. */
void recorder_grow(struct recorder *recorder, uint64_t size_bytes);

/* Once it has crashed and the hosts' calls have ended. `own` is the LUN in WRITE_MODE_OWN. */
int recorder_apply_cut(struct recorder *recorder, struct block_device *own, struct power_cut cut,
                       struct cut_result *cut_result);

/* One that has failed half-way. What it has undone is gone, so no other can follow before a flush.
 */
bool recorder_unfinished_cut(const struct recorder *recorder, struct power_cut *cut);

/* The backend has changed behind its back, so what it has saved is no longer true. Never waits. */
void recorder_overtake(struct recorder *recorder, const char *reason);
