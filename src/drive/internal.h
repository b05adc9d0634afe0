/* The state of a drive's handle, shared by the files of this folder. */
#pragma once

#include "base/lock.h"
#include "drive/drive.h"
#include "drive/timing.h"

struct drive {
    struct drive_label label;
    struct drive_owner *owner;   /* NULL until it is plugged in */
    struct drive_health *health; /* likewise */
    bool external;
    struct host_file *segments[MAX_SEGMENTS];
    uint32_t segment_count;

    /* If the image does not hold the map area, and that has been used. */
    struct host_file *_Atomic map_file;
    struct mutex map_mutex; /* for making and checking it */
    bool map_named;         /* its name is known to be durable */
    atomic_bool lacks_map_file;

    atomic_uint references;
    atomic_uint users; /* operations under way, and one until it is detached */
    atomic_bool online;
    atomic_bool detached;
    atomic_bool written;
    atomic_bool synced;
    atomic_bool host_failed;
    atomic_bool being_checked;
    atomic_bool was_cut;
    const char *_Atomic trouble;

    /* Guards the syncs that are under way on the image. */
    struct mutex sync_mutex;
    pthread_cond_t sync_ended;
    GQueue syncs; /* under way, oldest first */
    uint64_t syncs_begun;
    atomic_uint failed_syncs;

    /* Guards the queue of the timing model, and the recent delays. */
    struct mutex timing_mutex;
    struct timed_queue timing;
    uint64_t delayed_ms; /* of impatient I/O, lately */
    int64_t delayed_until_ms;
};

/* drive.c. The image stays open from a successful enter to the leave. */
bool drive_enter(struct drive *drive);
void drive_leave(struct drive *drive);

bool drive_ask_if_tight(struct drive *drive);

/* A drive's files: its segments, and then the map file. Returns how many. */
#define MAX_DRIVE_FILES (MAX_SEGMENTS + 1)
uint32_t drive_files(const struct drive *drive, struct host_file *files[MAX_DRIVE_FILES]);

/* Where an offset of the drive is stored, and for how long that file goes on. */
struct file_place {
    struct host_file *file; /* NULL if it is the map file, and that has yet to be made */
    uint64_t offset;
    uint64_t length;
};

struct file_place drive_locate(const struct drive *drive, uint64_t offset);

/* map_file.c. All give the host's result. The second comes before each change of the file. */
int map_file_open(struct drive *drive);
int map_file_create(struct drive *drive);
int map_file_check(struct drive *drive); /* as host_check() */

/* False if a sync was asked for and has failed. */
bool close_segments(struct host_file *const *segments, uint32_t count, bool sync);

/* Decides whose fault the result of a host operation was, and turns it into that of a batch. */
int drive_judge(struct drive *drive, int result);

static inline uint64_t drive_segment_bytes(const struct drive *drive)
{
    return drive->label.segmented ? SEGMENT_BYTES : UINT64_MAX;
}

/* An operation on a drive that has been entered for it. */
struct drive_op {
    struct drive *drive;
    struct host_op *host;
    uint64_t offset; /* in the image */
    bool impatient;
    bool flushes;
    bool only_aimed_media;
    uint64_t time_ns; /* for which it has itself been waited for, so far */
};

/* Between an operation's vector and `length` bytes in one piece. */
void op_gather(const struct host_op *op, uint8_t *bytes);
void op_scatter(const struct host_op *op, const uint8_t *bytes);

/* inject.c. The first waits out stalls and slowness for all at once; some drives may then be gone.
 */
void inject_waits(struct drive_op *ops, uint32_t count);
void inject_run(struct drive_op *op);

/*
 * external.c: host I/O with a time limit. The operations are all on that drive. What is abandoned
 * gets -ETIMEDOUT, and goes on in memory of its own.
 */
struct timed_io;
struct timed_io *timed_io_start(struct drive *drive, struct host_op *const *ops, uint32_t count);
uint64_t timed_io_finish(struct timed_io *timed_io,
                         struct host_op *const *ops); /* nanoseconds that it took */
bool timed_io_ask_if_tight(struct drive *drive);
bool timed_io_close(struct drive *drive, bool sync);

/* One operation in one piece, within one segment, past the faults and the timing. The host's
 * result. */
int drive_host_do(struct drive *drive, enum host_op_kind kind, uint64_t offset, void *bytes,
                  uint64_t length);
