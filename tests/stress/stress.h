/*
 * A *run* takes one array from its creation to a last check. It is a series of *lives*, each of
 * which ends in a crash. In a life, hosts do I/O while one thread manages LUNs and another harms
 * hardware.
 *
 * A seed fixes each thread's choices, but not how the threads interleave.
 */
#pragma once

#include "mgmt/commands/table.h"
#include "stress/tracker.h"
#include "support/memory_host.h"

#define POOL "pool"

enum silent_fault {
    DROPPED_WRITE,
    MISDIRECTED_WRITE,
    OLDER_IMAGE,
    FORKED_IMAGE,
    JOURNAL_BIT,
    LOG_BIT,
    SILENT_FAULTS
};

extern const char *const silent_fault_names[];

struct run {
    uint32_t seed;
    struct tracker *tracker;
    struct memory_host *host;
    struct control control;
    atomic_bool over;      /* this life */
    atomic_uint upheavals; /* odd while I/O may fail */
    atomic_bool mended;    /* once in this life */

    /* For the thread that manages LUNs, and for the one that harms hardware. */
    uint32_t names;
    bool corrupted;
    struct backup *backup; /* the array's files at an earlier time, or NULL */

    /* With the tracker's mutex. */
    int64_t fuse; /* crash points until the crash; negative for never */
    enum survival survival;
    struct memory_host *remains; /* what the crash has left */
    GArray *groups; /* of struct group_info, all of them whole; NULL while any is harmed */
    GArray *drives; /* of struct drive_info, as they were when `groups` was set */
    uint64_t survived[SILENT_FAULTS];
    GString *diary;
};

/* A thread's part in a life. */
struct actor {
    struct run *run;
    GRand *random;
};

static inline uint32_t below(const struct actor *actor, uint64_t limit)
{
    return (uint32_t)(g_rand_int(actor->random) % limit);
}

#define ONE_OF(actor, ...)                                                                         \
    ((const char *const[]){__VA_ARGS__})[below(actor, sizeof((const char *const[]){__VA_ARGS__}) / \
                                                          sizeof(const char *))]

static inline bool has_crashed(const struct run *run)
{
    return run->tracker->frozen;
}

/* commands.c */
G_GNUC_PRINTF(2, 3) void note(struct run *run, const char *format, ...);

/* Ends the program, unless the array has crashed already and so is of no account. */
G_GNUC_PRINTF(2, 3) void object(struct run *run, const char *format, ...);

/* A command that may be refused, as long as it is not for damage; and one that may not. */
G_GNUC_PRINTF(2, 3) bool attempt(struct run *run, const char *format, ...);
G_GNUC_PRINTF(2, 3) void must(struct run *run, const char *format, ...);

/* Those of the table that no array has yet accepted. */
char *verbs_never_accepted(void);

/* hosts.c. An I/O that fails is tried again if an upheaval may be why. False after the crash. */
void host_step(const struct actor *actor);
bool settle_lun(struct run *run, struct tracked_lun *lun);
bool read_and_check(struct run *run, struct tracked_lun *lun, struct range sectors);
void expect_lost(struct run *run, const struct tracked_lun *lun, uint64_t sector);
bool flush_lun(struct run *run, struct tracked_lun *lun);
bool write_version(struct run *run, struct tracked_lun *lun, struct range sectors,
                   uint32_t version);

/* luns.c and hardware.c */
typedef void step_function(const struct actor *actor);
extern step_function *const lun_steps[];      /* ends with NULL */
extern step_function *const hardware_steps[]; /* likewise; each is followed by mend() */
void create_lun(const struct actor *actor);
void settle_luns(struct run *run);
void dirty_every_lun(const struct actor *actor);
void accept_losses(struct run *run);         /* and heals what is listed as lost */
uint64_t write_over_losses(struct run *run); /* returns how many stored bytes they stand for */
void begin_harm(struct run *run);
struct controllers controllers_of(const struct run *run);
void bring_into_reach(struct run *run);
void mend(struct run *run);
void verify_groups(struct run *run, bool expects_no_damage);
void rest(const struct actor *actor);

/* renames.c. The second is for a start, and undoes what a crash has cut short. */
void rename_for_a_while(const struct actor *actor, const char *kind, const char *name);
void restore_names(struct run *run);

/* silent.c */
step_function drop_writes, exchange_images;
void count_silent(struct run *run, enum silent_fault kind, uint64_t count);
void count_hits(struct run *run, const char *faults); /* a drive's list, before it is cleared */
void backup_free(struct backup *backup);

/* To as many members as each of `groups` tolerates: lost for good, exchanged or damaged. */
void harm_while_down(const struct actor *actor);
