/* What a LUN's faults do to a host's request, apart from making it wait. */
#pragma once

#include "base/block.h"
#include "base/delay_queue.h"
#include "lun/frontend.h"

/* How much further on a misdirected write lands, or half of a LUN that is smaller than twice this.
 */
#define MISDIRECTED_BYTES (UINT64_C(64) * 1024)

/* A request, and then what its faults have decided. */
struct lun_io {
    struct faults *faults; /* NULL if it is only to be carried out */
    struct block_device *device;
    struct block_device *any_path; /* for if the controller that was chosen fails; or NULL */
    enum fault_op op;
    struct block_piece piece; /* a write with no buffer is a discard */
    bool synchronous;         /* it is flushed as well */

    GArray *lost; /* range sets, or NULL */
    GArray *misdirected;
    bool healed_media;
};

struct lun_waiter {
    struct waiter waiter;
    struct lun_io io;
    struct frontend *frontend;
    enum controller path; /* that the host has opened */
    bool has_failed_over;
};

/* Readies it for the delay queue, where it counts as one request. The caller sets `resume`. */
void lun_waiter_init(struct lun_waiter *waiter, struct faults *faults);

/* As if it had met none. */
void lun_io_forget_faults(struct lun_io *io);

/* For one with no error. */
int lun_io_carry_out(struct lun_io *io);

/* Flips a bit in each sector that the spec allows; with no range, sets one that holds data. */
int corrupt_device(struct block_device *device, struct fault_spec *spec, uint64_t *flipped);
