/*
 * A RAID group: a block device over up to sixteen drives.
 *
 * The group never finds drives or chooses spares. Its owner tells it which drive is at each
 * position. It keeps its membership in the array's configuration.
 */
#pragma once

#include "base/block.h"
#include "base/jobs.h"
#include "base/range.h"
#include "config/updates.h"
#include "config/values.h"
#include "drive/drive.h"
#include "geometry/raid_layout.h"

#include <errno.h>

enum group_state {
    GROUP_OPTIMAL,
    GROUP_DEGRADED,
    GROUP_REBUILDING,
    GROUP_FAULTED,
};

extern const char *const group_state_names[];
extern const char *const group_rate_names[];

/* The images at hand are older than the group, or are from another copy of the array. */
#define GROUP_OUTDATED (-ENOTRECOVERABLE)

/* The current handle of each drive in a membership; NULL for one that is away. */
struct group_drives {
    struct drive *members[MAX_MEMBERS];
    struct drive *targets[MAX_MEMBERS];
};

struct group_owner {
    /* Something has happened that may call for a job or an alert. Must not block. */
    void (*changed)(void *context);
    void *context;
    struct config_store *config;
    struct events *events;
    struct host *host;
    const atomic_bool *dark; /* while it is set, the group's state is no news for the log */
};

/* What verify jobs have met since it was last cleared. */
struct verify_report {
    uint64_t passes; /* that have reached their end */
    uint64_t corrected_sectors;
    uint64_t uncorrectable_sectors;
};

struct group_status {
    enum group_state state;
    uint32_t present;    /* members in use */
    uint32_t rebuilding; /* those of them that are not whole yet */
    uint32_t copying;    /* members that have a target */
    uint8_t progress;
    uint8_t copy_progress[MAX_MEMBERS];
    uint8_t member_progress[MAX_MEMBERS];
    bool assembled;
    bool verifying;
    bool short_of_space;
    int obstacle; /* the errno that keeps the group from starting or from recording a change */
    uint64_t rebuilt_bytes;
    uint64_t repaired_sectors;
    uint64_t mismatched_sectors;
    uint64_t lost_sectors;
    struct verify_report verify_report;
};

struct group;

/* The group is faulted until group_format() or group_attach() gives it enough drives. */
struct group *group_new(const struct group_spec *spec, const struct membership *membership,
                        uint64_t least_generation, const struct group_owner *owner);

/*
 * The newest configuration that a member has seen, and the start in which it did; 0 if it cannot
 * say. Writes nothing.
 */
uint64_t group_member_config_generation(const struct group_spec *spec, struct drive *drive,
                                        struct array_start *start);

/* Writes a new, empty group to the drives. */
int group_format(struct group *group, struct drive *const drives[]);

/*
 * The group starts, recovers or takes members back as its drives allow; group_status() tells how it
 * went. A handle of a drive that has lost its place meanwhile is ignored.
 */
void group_attach(struct group *group, const struct group_drives *drives);

/*
 * For a group whose obstacle is GROUP_OUTDATED: goes on with what its images hold. The newer ones
 * count for nothing afterwards.
 */
int group_accept_older(struct group *group);

/* When the images that a group has, or would go on with, were last checkpointed. */
struct image_age {
    uint64_t generation;
    uint32_t start_number;
    bool clean; /* they have not been written since */
};

struct image_age group_image_age(struct group *group);

/* Whether group_attach() would do anything. Waits for nothing. */
bool group_has_news(struct group *group, const struct group_drives *drives);

/*
 * Makes `spare` the member at `position` for good. If it is that member's target, it keeps what has
 * been copied. -EIO if the group is faulted.
 */
int group_take_spare(struct group *group, uint32_t position, struct drive *spare);

/*
 * Has the member with the serial `source` copied to `target`. The job does the work. -EBUSY if that
 * member is not in use there or is being copied already, -ENXIO if the target has gone.
 */
int group_start_copy(struct group *group, uint32_t position, uint64_t source, struct drive *target);
int group_give_up_copy(struct group *group, uint32_t position, uint64_t target);

/* Checks and repairs some written stripes at the start of the range, and takes them off it. */
int group_sniff(struct group *group, struct range *stripes, uint64_t *rest_us);

/*
 * Rewrites whatever the group keeps in those bytes of a member's image and cannot read there. Sets
 * `*mended` if that was a stripe, whose errors it has then counted.
 */
int group_rewrite(struct group *group, const struct drive_label *member, struct range bytes,
                  bool *mended);

/* A place in the member's image, chosen by the seed, that holds data or parity; or -ENODATA. */
int group_find_stored(struct group *group, uint32_t position, uint64_t seed, uint64_t *offset);

/* Where that byte is now, from the start of the user area of its member. */
int group_locate(struct group *group, uint64_t offset, uint64_t *user_offset);

/* Between these, on one thread, the group leaves its members' images alone. */
void group_stop_io(struct group *group);
void group_resume_io(struct group *group);

/* Empties the journal, so that the next start has nothing to replay. */
int group_checkpoint_clean(struct group *group);

/* For a group that has left the configuration: gives its space back to the host. */
void group_discard(struct group *group);

/* Writes nothing. No call may be under way. */
void group_set_name(struct group *group, const char *name); /* for its events */
void group_free(struct group *group);

struct block_device *group_device(struct group *group);
const struct layout *group_layout(const struct group *group);

/* These answer from memory and never wait for I/O. */
void group_status(struct group *group, struct group_status *status);
GArray *group_lost_ranges(struct group *group); /* a range set, in bytes */
uint32_t group_member_at(const struct group *group, uint64_t offset);

/* In stripes, once for each member that is away or behind. */
struct rebuild_share {
    uint64_t done;
    uint64_t total;
};

/* Adds how far the rebuild has come through some ranges of whole stripes, given in bytes. */
void group_add_rebuild_share(struct group *group, const GArray *extents,
                             struct rebuild_share *share);

/* The part of the time for which jobs work at that rate, while hosts use the group. */
double group_rate_share(enum group_rate rate);

/* `hold_percent` stops the running or next rebuild or copy there. */
void group_set_pace(struct group *group, enum group_rate rate, uint8_t hold_percent);

/* Sets a hold, after the step under way. False if a rebuild or copy has gone beyond that place. */
bool group_try_hold(struct group *group, uint8_t hold_percent);

/* Marks the group as being verified, durably. The job does the work. */
int group_start_verify(struct group *group);
int group_clear_verify_report(struct group *group);

/* The subject of each is a struct group. */
extern const struct job_type group_rebuild_job;
extern const struct job_type group_verify_job;

extern const struct job_type group_copy_job;
void *group_copy_subject(struct group *group, uint32_t position);
