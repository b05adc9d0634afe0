/*
 * The injected faults of one device. A set decides which requests they hit, and what for; its owner
 * carries that out. The same faults and the same requests give the same hits. Safe for any thread.
 */
#pragma once

#include "base/range.h"

#include <stdatomic.h>

#define MAX_FAULTS 1024U
#define DEFAULT_SLOW_MS 100
#define EVERY_TIME UINT64_MAX
#define EVERYWHERE ((struct range){0, UINT64_MAX})

enum fault_kind {
    FAULT_MEDIA,
    FAULT_SOFT,
    FAULT_ERROR,
    FAULT_CORRUPT, /* with no op it happens at once, and is never in a set */
    FAULT_LOST_WRITE,
    FAULT_MISDIRECT,
    FAULT_SLOW,
    FAULT_STALL,
    /* Of file systems only. */
    FAULT_SHORT,
    FAULT_CRASH,
};

enum fault_op {
    OP_READ,
    OP_WRITE,
    OP_FLUSH,
    OP_ANY,
    /* Of file systems only. */
    OP_FSYNC,
    OP_OPEN,
    OP_CREATE,
    OP_MKDIR,
    OP_SYMLINK,
    OP_LINK,
    OP_RENAME,
    OP_UNLINK,
    OP_RMDIR,
    OP_TRUNCATE,
    OP_ALLOCATE,
    OP_SETATTR,
    OP_READDIR,
    OP_COUNT,
};

extern const char *const fault_kind_names[];
extern const char *const fault_op_names[];

/* What a crash keeps of all that is not safe. */
enum keeping {
    KEEPS_NONE,
    KEEPS_ALL,
    KEEPS_RANDOM,
};

extern const char *const keeping_names[];

struct power_cut {
    enum keeping keeping;
    uint64_t seed;
    bool tears;
};

/* What it has done to the changes that were not safe. */
struct cut_result {
    uint64_t kept;
    uint64_t lost;
    uint64_t torn;
};

struct fault_spec {
    enum fault_kind kind;
    struct range bytes;
    enum fault_op op;
    uint64_t after; /* requests that match and are let through first */
    uint64_t count;
    double rate;
    uint64_t seed;
    uint64_t delay_ms;
    int error; /* an errno, or 0 for EIO */

    bool of_files;
    const char *path; /* interned: a pattern for files, or a LUN's controller; NULL for any */
    enum keeping keeping;
    bool tears;
};

/* One that hits every request that its kind can. */
struct fault_spec fault_of_kind(enum fault_kind kind);

/* Refuses what would have no effect, and a range that is not inside the device. */
bool fault_check(const struct fault_spec *spec, uint64_t device_bytes, GError **error);

bool fault_happens_at_once(const struct fault_spec *spec);
bool fault_can_hit_reads(const struct fault_spec *spec);
bool fault_matches_path(const struct fault_spec *spec, const char *path);

/* Whether the rate lets it hit the request, or sector, of that number. */
bool fault_draws(const struct fault_spec *spec, uint64_t number);

/* In the words of the command that makes it. */
void fault_describe(const struct fault_spec *spec, GString *out);

struct faults;

struct faults *faults_new(void);
void faults_free(struct faults *faults);

/* False if the set is full. */
bool faults_add(struct faults *faults, const struct fault_spec *spec);
void faults_remove_newest(struct faults *faults);

/* Lets every waiting request go on. False if there were none to clear. */
bool faults_clear(struct faults *faults);

/* The same for those on one path of a LUN. */
bool faults_clear_path(struct faults *faults, const char *path);

/* None of these takes a lock. */
bool faults_can_hit_paths(const struct faults *faults);
bool faults_can_hit(const struct faults *faults);
bool faults_can_hit_reads(const struct faults *faults);
bool faults_can_stall(const struct faults *faults);

/* A line for each, with its hits. */
void faults_list(struct faults *faults, GString *out);

/* Saving leaves the stalls out, and gives NULL if that is all. False if `text` makes no sense. */
char *faults_save(struct faults *faults);
bool faults_load(struct faults *faults, const char *text);
bool faults_load_of_files(struct faults *faults, const char *text);

struct fault_request {
    uint32_t ops;          /* a write that is durable by itself is a flush too */
    struct range bytes;    /* empty for a flush alone */
    const char *paths[2];  /* in a file system; either may be NULL */
    bool only_of_path;     /* it meets no fault that is on every path */
    bool only_aimed_media; /* and no `media` fault that has no range */
};

/* What the faults of some kinds do to a request. Start from zeros. */
struct fault_effect {
    uint32_t kinds; /* that hit it */
    int error;
    uint64_t delay_ms;
    uint64_t stall; /* not 0: faults_await_stall() has to follow */
    GArray *bytes;  /* a range set, or NULL: the whole sectors that were hit */
    struct power_cut cut;
    uint64_t flipped_bit; /* a draw */
};

void faults_meet(struct faults *faults, uint32_t kinds, struct fault_request request,
                 struct fault_effect *effect);
void fault_effect_clear(struct fault_effect *effect);

typedef struct fault_effect fault_effect;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(fault_effect, fault_effect_clear)

/* Heals the media faults there. False if there were none. */
bool faults_rewritten(struct faults *faults, struct range bytes);

/*
 * Both waits end early if the faults are cleared or hurried, or if `*wanted` is false and
 * faults_wake() has been called. The second is in real time, and false if it did end early.
 */
void faults_await_stall(struct faults *faults, uint64_t stall, const atomic_bool *wanted);
bool faults_await_delay(struct faults *faults, uint64_t delay_ms, const atomic_bool *wanted);
void faults_wake(struct faults *faults);

/* For an owner that parks a stalled request instead: whether it is still held, and giving up. */
bool faults_hold(struct faults *faults, uint64_t stall);
void faults_let_go(struct faults *faults, uint64_t stall);

/* While hurried, no fault makes anything wait. */
void faults_hurry(struct faults *faults, bool hurried);

struct stall_times {
    uint64_t since_ms; /* of the oldest stall; CLOCK_NEVER if the device is not stalled */
    uint64_t next_end_ms;
};

/*
 * Stalls are timed by their owner's clock. One with no conditions begins at the first review after
 * it is added, any other at the first after it has held a request. One whose delay is no longer
 * than `limit_ms` ends here when that has passed. None goes on while the device is not `running`.
 */
struct stall_times faults_review_stalls(struct faults *faults, bool running, uint64_t now_ms,
                                        uint64_t limit_ms);
