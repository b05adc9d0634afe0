/*
 * The state of a group, shared by the files of this folder.
 *
 * Invariants:
 *  1. Nothing is written in place until its journal record is durable on every member that it
 *     changes. (But for rebuilds, copies and stripes that are written aside, which all write where
 *     the drive holds nothing, and for replay mending a torn unjournalled stripe.)
 *  2. Nothing is changed, not even metadata, without a member until the configuration says that the
 *     member is out. So a member that is not out has missed nothing.
 *  3. An out member's journal and metadata are never used. It gets new ones before it is taken
 *     back.
 *  4. Once a transaction has failed, no other starts until the journal has been replayed and
 *     retired. So each record was computed from the result of those before it.
 *  5. A member counts towards the group's survival only when it is whole, and it becomes whole only
 *     by a checkpoint.
 *  6. A transaction with an unjournalled entry is committed only when that stripe is durable in
 *     place. One that is written aside is durable before any record of it is written, and the place
 *     that it leaves is not written again until it is committed. Nor is the place that it takes,
 *     if it is dropped, until the journal has been retired.
 *  7. Nothing is written without the target of a copy until the stored cursor of that copy is zero.
 *  8. An element is believed only if it has the write id that the map has for it, a page of the map
 *     only if it has the version that its directory has, and a superblock only if neither another
 *     member, the group's progress nor the configuration knows of a later one. (A
 *     directory that is lost is made again only if no member can have a stale page.)
 *  9. No two stripes have the same place. Holders or a place that no member has any more are made
 *     up only once the stripe's write ids are durably forgotten, so that none of it is believed.
 *
 * Every failure is handled in one way: stop the group's I/O, recover as if from a crash, and start
 * the request again.
 */
#pragma once

#include "base/range_lock.h"
#include "drive/element.h"
#include "raid/group.h"
#include "raid/progress.h"
#include "raid/stripe_map.h"
#include "raid/superblock.h"

#include <errno.h>

#define NO_REPLAY UINT64_MAX
#define NO_POSITION UINT32_MAX

/* A background step keeps hosts from its stripes, so it is long only while there are none. */
#define LONG_STEP_STRIPES 256U
#define SHORT_STEP_STRIPES 16U

struct member {
    struct drive *drive; /* NULL if it has not been seen since the start */
    uint64_t base;       /* of the user area, in the image */

    /* What its own superblock said when it was examined. */
    uint64_t generation;
    uint64_t confirmed_generation;
    uint64_t epoch;
    struct image_age age;
    bool is_format_1;
    bool is_ours; /* it was stored in this array's history */
    uint32_t next_slot;
    bool unproven; /* that has only been read, so it may be in the host's memory alone */

    uint64_t kept_generation; /* of the last superblock that it has given back; or 0 */
    uint32_t map_version;     /* it has been given every page of the map up to this version */
    bool lacks_map_file;   /* so the pages that it was given may be gone, by no fault of its own */
    uint32_t failed_syncs; /* of its drive, that a replay has made good */

    /* Of a spare that was a target: what it has of the stripes below a cursor. */
    uint64_t kept_below;
    uint64_t kept_stripes;

    /* What its position has been given in this epoch, by a rebuild. Guarded by the group's mutex.
     */
    struct range rebuilt_span;
    uint64_t rebuilt_count;

    /* The same by transactions. Guarded by journal_mutex. */
    uint64_t journal_head;
    uint64_t epoch_bytes;     /* what the records up to there count for */
    uint32_t last_header_end; /* of those that were committed */
    uint64_t journal_reserved;
};

struct copy {
    struct group *group;
    uint32_t position;
    struct member target;
    bool held;                  /* and stays so when more is written */
    bool has_moved_on;          /* in this epoch */
    bool needs_verify;          /* its target has been away, and may be an older copy now */
    struct job_outlook outcome; /* of the last one */
};

struct group {
    struct block_device device;
    struct group_spec spec;
    _Atomic(const char *) name; /* interned; the spec has only its first */
    struct layout layout;
    struct group_owner owner;
    uint64_t least_generation; /* that its members had stored, by the configuration's word */
    uint64_t write_id_salt;

    /* Shared by whatever reads or writes stripes; exclusive to change members or to checkpoint. */
    struct rwlock gate;

    /* Ranges of stripes, held by a batch across its I/O. */
    struct range_lock stripe_lock;
    struct mutex job_mutex; /* one background step at a time */

    /* Changed with the gate exclusive. */
    uint64_t generation;
    uint32_t rewrite_map;            /* members whose copy of the map has to be stored in full */
    uint32_t map_sources;            /* members whose copy may be read */
    bool writable;                   /* an epoch has been started on every member that is in */
    bool accepts_older;              /* until the next checkpoint */
    bool map_has_gaps;               /* that have been met, and not repaired */
    struct journal_scan *stuck_scan; /* for readers, while a replay cannot be finished */

    /*
     * Guards places in the journal. It is held across I/O only to reserve space and to note
     * progress.
     */
    struct mutex journal_mutex;
    uint64_t next_sequence;
    GQueue committing; /* transactions that have a sequence number and no outcome yet, in order */
    bool checkpoint_prepared; /* in this epoch */
    struct progress progress;
    struct progress_file progress_file;
    atomic_bool journal_full;
    _Atomic uint64_t replay_from; /* the first sequence number that may not be applied in full */
    _Atomic uint64_t next_stamp;

    /* Guards the rest for readers that hold no gate. Never held across I/O. */
    struct mutex mutex;

    /* Changed with the gate exclusive and the mutex held. */
    struct member members[MAX_MEMBERS];
    struct copy copies[MAX_MEMBERS];
    uint32_t mirrored;   /* members whose target has been examined, and takes part in writes */
    atomic_uint shunned; /* those whose target is left out until its job tries it again */
    struct membership membership;
    uint32_t unexamined;    /* members with a new handle, not yet checked for what they missed */
    struct stripe_map *map; /* NULL until the group has been assembled */
    int obstacle;

    /* Changed with the gate at least shared, and the mutex held. */
    struct superblock state;
    GArray *lost;      /* bytes that give EIO */
    GArray *doubtful;  /* stripes that may be inconsistent until the journal is replayed */
    GArray *undecided; /* those of dropped transactions, until every member has the next epoch */
    atomic_bool has_undecided;
    atomic_bool has_losses;

    enum group_state seen; /* by group_status() */
    enum group_state announced;
    enum group_rate rate;
    uint8_t hold_percent;
    atomic_bool short_of_space;
    atomic_bool has_untrimmed_places; /* free ones, which still take space on the host */
    atomic_bool saw_host_io;
    atomic_int writing_batches; /* of hosts, which never have large ones while a job does */
    atomic_int large_job_batches;

    /* Changed with job_mutex held. */
    atomic_bool had_host_io; /* during the last step */
    uint32_t batches_since_checkpoint;
};

/* The request has to start again: a drive has gone, or the group has to recover first. */
static inline bool must_retry(int result)
{
    return result == -ENODEV || result == -EAGAIN;
}

static inline struct range one_stripe(uint64_t stripe)
{
    return (struct range){stripe, stripe + 1};
}

static inline struct range all_stripes(const struct group *group)
{
    return (struct range){0, group->layout.stripes};
}

static inline uint64_t cell_offset(const struct group *group, uint32_t member, uint64_t place)
{
    return group->members[member].base + layout_cell_offset(&group->layout, place);
}

static inline uint64_t element_address(const struct group *group, uint32_t member, uint64_t stripe)
{
    return group->spec.id + (stripe * MAX_MEMBERS + member) * ELEMENT_SECTORS;
}

static inline uint64_t map_page_offset(const struct group *group, const struct member *member,
                                       uint64_t page)
{
    return layout_page_offset(&group->layout, drive_label(member->drive), page);
}

/* Where the header of the last record that a member was given ends; 0 if its epoch had none. */
static inline uint32_t member_last_header_end(const struct group *group, uint32_t position)
{
    return MAX(group->members[position].last_header_end, group->state.last_header_ends[position]);
}

/* 100 is kept for work that is over. */
static inline uint8_t percent_of(uint64_t done, uint64_t total)
{
    return (uint8_t)MIN(done * 100 / MAX(total, 1), 99);
}

/* Takes a reference. */
static inline struct member member_on(struct drive *drive)
{
    return (struct member){
        .drive = drive_ref(drive),
        .base = label_user_offset(drive_label(drive)),
        .failed_syncs = drive_failed_syncs(drive),
    };
}

/* group.c. The first five need the gate or the mutex. */
uint32_t group_online_members(const struct group *group);
uint32_t group_map_sources(const struct group *group);
uint32_t group_present_members(const struct group *group);
uint32_t group_members_with_faults(const struct group *group);
bool group_is_faulted(const struct group *group);
void group_note_space(struct group *group, bool short_of_space);
void group_require_replay(struct group *group, uint64_t sequence);
void group_doubt(struct group *group, struct range stripes);
void group_doubt_whole_epoch(struct group *group);
void group_leave_undecided(struct group *group, struct range stripes);
void group_forget_undecided(struct group *group);
bool group_doubts(struct group *group, const struct range *stripes, size_t count);
void group_forget_losses(struct group *group, struct range stripes);

/* Brings on a checkpoint if too much of the map has changed. */
void group_review_map(struct group *group);

/* Gives the group's space on that drive back to the host. */
int member_discard(const struct group *group, const struct member *member);

/* For a drive that has not kept metadata that nothing else could stand in for. Returns -ENODEV. */
int member_give_up(const struct member *member);

/* recover.c */
enum access {
    FOR_READING,
    FOR_WRITING,
};

/* Takes the gate shared, once the group is fit for that access. -EIO if it is faulted. */
int group_enter(struct group *group, enum access access, uint32_t *present);
void group_leave(struct group *group);

/* Stops the group's I/O, makes it fit for writing, then runs `action` (if any) on its members. */
int group_exclusively(struct group *group, int (*action)(struct group *group, uint32_t members));
int group_exclusively_with(struct group *group,
                           int (*action)(struct group *group, uint32_t members, void *context),
                           void *context);

/*
 * With no gate, after -EUCLEAN from the stripe map; then try once more. For a reader it gives
 * up nothing that may be only hidden, and never fails.
 */
int group_repair_map(struct group *group, enum access access);

/* With the gate exclusive. The target of `promoted`, if that is a position, becomes its member. */
int group_record_membership(struct group *group, const struct membership *next, uint32_t promoted);
int group_record_out(struct group *group, uint32_t out);

/* For a reader, with no gate: 0 once the stripes can be read, even if a replay is stuck on others.
 */
int group_resolve_doubt(struct group *group, const struct range *stripes, size_t count);

/* assemble.c; with the gate exclusive, as are those of checkpoint.c and map_store.c. */
int group_assemble(struct group *group);
int group_assemble_older(struct group *group);

/*
 * checkpoint.c. The first three need the gate only shared; -EAGAIN if the journal has to be
 * replayed. Syncing a member syncs its target too.
 */
int group_sync(struct group *group, uint32_t members, uint32_t targets);
int group_sync_members(struct group *group, uint32_t members);
int group_sync_map(struct group *group, uint32_t members, uint32_t targets); /* and the rest */
int members_prove(struct group *group, uint32_t members); /* their superblocks are durable */
int member_reserve_metadata(struct group *group, const struct member *member, uint32_t position);

/* Makes everything durable, retires the journal and stores `next`, which then becomes the state. */
int checkpoint_as(struct group *group, uint32_t members, struct superblock next);
int checkpoint(struct group *group, uint32_t members);

/* map_store.c. The first three are about the pages that a drive lacks, by its `map_version`. */
int member_reserve_map(struct group *group, const struct member *member, uint32_t position);
int group_renew_map(struct group *group, uint32_t members);
int target_renew_map(struct group *group, uint32_t position);

/*
 * Has the map stored again on those of the members whose map file had pages and is lost. Gives
 * GROUP_OUTDATED if no other member has those pages.
 */
int group_review_map_files(struct group *group, uint32_t members);

/* Stores the pages that have changed. All that is in place is durable afterwards. */
int group_store_map(struct group *group, uint32_t members);
int group_store_map_if_due(struct group *group, uint32_t members); /* if too many have */

/* torn.c: makes the stripe of an unjournalled entry consistent. */
int mend_torn_stripe(struct group *group, uint32_t members, uint64_t stripe, uint64_t stamp);

/* io.c */
extern const struct block_ops group_block_ops;

/* targets.c. These three need the gate, and the first two the stripe's lock. */
struct stripe_site {
    uint64_t stripe;
    uint64_t place;
};

struct cell {
    struct drive *drive;
    uint64_t offset;
};

/* Where a member's element has to be written: on the member, and perhaps on its target. */
uint32_t member_cells(struct group *group, uint32_t member, struct stripe_site site,
                      struct cell cells[2]);
void member_queue(struct group *group, struct drive_batch *io, uint32_t member,
                  enum host_op_kind kind, struct stripe_site site, const struct element *element,
                  uint32_t blocks);
bool targets_are_ready(const struct group *group);

/* The host may be full only under a target. Gives -EAGAIN for -ENOSPC if there are any to leave
 * out. */
int targets_take_blame(struct group *group, int result);

/* With the gate exclusive. The review comes before anything is written. */
void target_set(struct group *group, uint32_t position, struct drive *drive);
void targets_rewind(struct group *group,
                    uint64_t stripe); /* their cursors, if they are beyond it */
void target_drop(struct group *group, uint32_t position);
int targets_review(struct group *group);

/* copy.c. Before the copy ends: what its job is to say afterwards. */
void copy_foresee(struct group *group, uint32_t position, enum job_state state, const char *reason);

/* With the mutex held. */
void copies_set_hold(struct group *group, uint8_t percent);
void copies_report(struct group *group, struct group_status *status);
bool copies_are_past(const struct group *group, uint8_t percent);

/*
 * verify.c: checks one stripe and repairs what it can. Takes the gate. Those of `suspects` that are
 * sound this time get an error all the same.
 */
int group_mend(struct group *group, uint64_t stripe, uint32_t suspects);

/* With the gate exclusive: has a verify cover those stripes, without being asked by a user. */
void group_want_verify(struct group *group, struct range stripes);

/* rebuild.c; with the mutex held. */
void rebuild_report(const struct group *group, struct group_status *status);

/* background.c */
int background_run(struct group *group, int (*step)(void *subject), void *subject,
                   uint64_t *rest_us);
uint64_t background_rest_us(int64_t started_us, enum group_rate rate);
uint64_t background_step_stripes(const struct group *group); /* within a step */
extern const char waiting_for_drives[];
