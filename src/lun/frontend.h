/*
 * What a host holds of a LUN. Behind it is the LUN's *backend*, where the data is, which can be
 * exchanged while the LUN is open. While it migrates, a *mirror* gets its writes too.
 *
 * Restore, migration and joining each make a new backend, exchange it in one change of the
 * configuration, and only then let the old one go.
 */
#pragma once

#include "base/range_lock.h"
#include "lun/recorder.h"

#define ANY_CONTROLLER CONTROLLER_NONE

struct frontend;

struct frontend *frontend_new(struct paths backend, uint64_t size_bytes, enum controller owner,
                              struct recorder *recorder);
void frontend_free(struct frontend *frontend);

/* Through one controller, whose failure is -EHOSTDOWN; or with ANY_CONTROLLER, through any. */
struct block_device *frontend_device(struct frontend *frontend, enum controller path,
                                     enum write_mode write_mode);
enum controller frontend_owner(const struct frontend *frontend);
void frontend_set_owner(struct frontend *frontend, enum controller owner);
void frontend_grow(struct frontend *frontend, uint64_t size_bytes);

/* Whether a host has used it since the last time of asking. */
bool frontend_was_used(struct frontend *frontend);

/* Waits for the hosts' requests in a range, and keeps new ones waiting. */
struct frontend_hold {
    struct range bytes;
    struct range_hold hold;
};

void frontend_hold(struct frontend *frontend, struct range bytes, struct frontend_hold *hold);
void frontend_release(struct frontend *frontend, struct frontend_hold *hold);
void frontend_drain(struct frontend *frontend); /* only waits */

/* With everything held. It ends any mirroring. */
void frontend_set_backend(struct frontend *frontend, struct paths backend);

/*
 * The target has what the backend has, below `cursor`. A write that it misses moves the cursor
 * back, and is no concern of the host's.
 *
 * A crash can leave a write on one and not on the other. So what a restart may rely on, which is
 * all below `saved`, is cut back before it is written to.
 */
struct mirror {
    struct multipath target;
    _Atomic uint64_t cursor;
    _Atomic uint64_t saved;
    struct config_store *config; /* which has `saved`, as the cursor of this LUN */
    uint64_t lun_id;
};

void frontend_start_mirror(struct frontend *frontend, struct mirror *mirror);
void mirror_rewind(struct mirror *mirror, uint64_t offset);
int mirror_cut_back(struct mirror *mirror, uint64_t offset); /* lowers `saved`, durably */
