/*
 * A drive for as long as it is plugged in, and batches of I/O on drives.
 *
 * A handle goes offline once and for good, by drive_detach(), a host error or a time limit. A drive
 * that comes back is a new handle, so whoever held the old one knows that it has been away. The
 * image is synced and closed by the last operation to leave it.
 */
#pragma once

#include "base/workers.h"
#include "drive/health.h"
#include "drive/label.h"
#include "host/host.h"

struct drive;

/* What all the drives of an array share. It outlives them. */
struct drive_owner {
    /* Called on the thread that met it when a drive goes offline, stalls or has news of its health.
     */
    void (*changed)(void *context);
    void *context;
    struct workers *timed_io_workers; /* for external images, which may keep a thread for good */
    _Atomic uint64_t timeout_ms;
    atomic_bool timed;   /* I/O takes as long as on a real drive */
    atomic_bool hurried; /* the array is stopping */
};

/* `label` is what image_survey() found there. */
struct drive *drive_open(struct host *host, const char *path, const struct drive_label *label,
                         bool writable, GError **error);

/*
 * Before it is shared. A `borrowed` image that is not on the array's own filesystem is *external*,
 * and its real I/O has the owner's time limit too.
 */
void drive_plug(struct drive *drive, struct drive_owner *owner, struct drive_health *health,
                bool borrowed);
struct drive *drive_ref(struct drive *drive);
void drive_unref(struct drive *drive);

/* Takes it offline at once. drive_detach() does that too, and may wait for the image's last sync.
 */
void drive_cut_off(struct drive *drive);
void drive_detach(struct drive *drive);

/* Takes it offline and tells its owner. Returns -ENODEV. */
int drive_give_up(struct drive *drive, const char *format, ...) G_GNUC_PRINTF(2, 3);

const struct drive_label *drive_label(const struct drive *drive);
bool drive_is_online(const struct drive *drive);      /* false for NULL */
const char *drive_trouble(const struct drive *drive); /* why it went offline by itself, or NULL */

/*
 * watch.c: host_check() for each of its files, where `path` is the image's or NULL. An external
 * image is checked on another thread, which takes the drive offline by itself; for the others the
 * caller passes a failure on to drive_lose().
 */
int drive_check_files(struct drive *drive, const char *path);
void drive_lose(struct drive *drive, int result);
bool drive_was_cut(const struct drive *drive); /* it was lost because its image was cut short */

/* Its map area is a file that was missing or short when it was opened, and is unwritten since. */
bool drive_lacks_map_file(const struct drive *drive);

/* For its health. Whoever finds a bad sector counts it; batches count their own I/O. */
void drive_count_errors(struct drive *drive, uint32_t errors);
void drive_count_good_io(struct drive *drive);

/* Has the drive check its surface, with no transfer. Adds to the range set what it cannot read. */
int drive_scan(struct drive *drive, struct range bytes, GArray *unreadable);

/* Has it replace bad sectors that hold nothing, as it does those that are written. */
void drive_reassign(struct drive *drive, struct range bytes);

/* Whether it is offline and every write that succeeded on it is known to be durable. */
bool drive_is_synced(const struct drive *drive);

/*
 * Images use the host's page cache, so a write can be lost after its call has succeeded.
 *
 * The host reports a lost write only once, to whichever sync or durable write of the image comes
 * first. So a sync vouches for earlier writes only if none beside it has failed either: await those
 * that are under way, then look at the count.
 */
void drive_await_syncs(struct drive *drive);
uint32_t drive_failed_syncs(const struct drive *drive);

/* Whether any injected fault may yet hit it. */
bool drive_has_faults(const struct drive *drive);

/* Whether the host is so short of space under it that a write has to reserve its place first. */
bool drive_space_is_tight(struct drive *drive);

/* How much of a range has to be read for all of it that is not a hole, rounded up generously. */
uint64_t drive_data_length(struct drive *drive, uint64_t offset, uint64_t length);

typedef struct drive drive_handle;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(drive_handle, drive_unref)

#define BATCH_OPS 128
#define BATCH_VECTORS 384

/*
 * Realistic timing *charges* only for what a real array would transfer: elements' data, a system
 * drive's own area, and what a batch says. Tags, maps and superblocks take no time in the model.
 */
struct charge {
    struct range span; /* in the image */
    uint64_t bytes;    /* of that span */
};

/* Lives on the stack. Any number of operations may be added; they run in any order. */
struct drive_batch {
    struct host_op ops[BATCH_OPS];
    struct drive *drives[BATCH_OPS];
    uint64_t offsets[BATCH_OPS];
    struct charge charges[BATCH_OPS];
    struct iovec vectors[BATCH_VECTORS];
    uint32_t op_count;
    uint32_t vector_count;
    uint32_t hints; /* for the operations that are added from now on */
    bool charged;   /* likewise */
    bool urgent;    /* a host is waiting */
    /* A drive that stalls it goes offline at once. All I/O in a system drive's own area is so. */
    bool impatient;
    bool flushes; /* faults take its plain writes for flushes, since a sync follows at once */
    bool only_aimed_media; /* it meets no `media` fault that is on the whole drive */
    int result;
};

void batch_start(struct drive_batch *batch);

/* Offsets are in the image and, like buffers, aligned to BLOCK_BYTES. Neighbours are merged. */
void batch_add(struct drive_batch *batch, struct drive *drive, enum host_op_kind kind,
               uint64_t offset, void *buffer, uint64_t length);

/* Charges the operation that was added last, if it is that drive's, for these bytes of the image.
 */
void batch_charge(struct drive_batch *batch, const struct drive *drive, struct range bytes);

/* The first covers the image. A map area that is kept apart from it needs the second too. */
void batch_add_sync(struct drive_batch *batch, struct drive *drive);
void batch_add_map_sync(struct drive_batch *batch, struct drive *drive);

/*
 * Runs what is left and starts the batch afresh. -ENODEV means that a drive in it is offline now;
 * any other error (-ENOSPC, -ENOMEM) is the host's and has failed no drive.
 */
int batch_finish(struct drive_batch *batch);

/* A batch of one. */
int drive_do(struct drive *drive, enum host_op_kind kind, uint64_t offset, void *buffer,
             uint64_t length);
