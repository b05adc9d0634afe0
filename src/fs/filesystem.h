/*
 * A file system: a tree of files that is kept in fs/NAME in the array's directory,
 * with its faults, its record and the history of what is not synced. Every change reaches the host
 * before it is acknowledged, and only a crash takes any back. Any thread may make any call.
 */
#pragma once

#include "base/delay_queue.h"
#include "base/events.h"
#include "base/text.h"
#include "base/traffic.h"
#include "crashsim/record.h"
#include "fsmodel/model.h"
#include "fsmodel/step.h"

#define FS_DIRECTORY "fs"

/* It outlives the file systems. */
struct fs_env {
    struct host *host;
    struct events *events;
    struct delay_queue *delay_queue;
    struct views *views;
};

struct fs_settings {
    enum fs_model model;
    uint64_t size_bytes; /* 0 for no limit but the host's */
};

struct filesystem;

/* `from` is a directory to copy, or NULL. Until this has succeeded, a start finds no file system.
 */
struct filesystem *fs_create(const struct fs_env *env, const char *name,
                             struct fs_settings settings, const char *from, GError **error);

/* One that cannot be read is offline, and is left as it is. Only a newer format is an error. */
struct filesystem *fs_load(const struct fs_env *env, const char *name, GError **error);

/* The names of those that are stored. It deletes what a creation or destruction has left. */
GPtrArray *fs_survey(const struct fs_env *env);

/* After either of these two, it can only be let go. The first is refused while a file is open. */
bool fs_destroy(struct filesystem *fs, GError **error);
void fs_close(struct filesystem *fs);

/* The caller has the kernel forget the former name. */
bool fs_rename(struct filesystem *fs, const char *name, GError **error);

struct filesystem *fs_ref(struct filesystem *fs);
void fs_unref(struct filesystem *fs);

typedef struct filesystem filesystem_ptr;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(filesystem_ptr, fs_unref)

struct fs_status {
    char name[NAME_MAX_LENGTH + 1];
    uint64_t root; /* its node */
    struct fs_settings settings;
    bool crashed;
    const char *reason;   /* interned: why it is offline, or NULL */
    const char *shortage; /* to follow "has": why it has refused the last change, or NULL */
    uint64_t used_bytes;
    uint64_t files;
    uint64_t unflushed_bytes;
    uint32_t opens;
    struct record_status record;
};

/* None of these waits for I/O. */
struct fs_status fs_status(struct filesystem *fs);
struct traffic_total fs_traffic(const struct filesystem *fs, enum traffic_op op);
void fs_list_faults(struct filesystem *fs, GString *out);

/* False if something is still open at the deadline. */
bool fs_wait_closed(struct filesystem *fs, int64_t deadline_us);

/* What is NULL stays as it is. */
bool fs_set(struct filesystem *fs, const enum fs_model *model, const uint64_t *size_bytes,
            GError **error);

/* Has the kernel hand over what is dirty in mappings. */
void fs_collect_mappings(struct filesystem *fs);

bool fs_sync(struct filesystem *fs, GError **error);
bool fs_evict(struct filesystem *fs, GError **error);
bool fs_crash(struct filesystem *fs, struct power_cut cut, struct cut_result *cut_result,
              GError **error);
bool fs_online(struct filesystem *fs, GError **error);

/* A corrupt fault with no op= happens at once, and adds a line to `reply` for each file. */
bool fs_fault(struct filesystem *fs, struct fault_spec *spec, GString *reply, GError **error);
bool fs_heal(struct filesystem *fs, GError **error);

bool fs_record(struct filesystem *fs, enum recording recording, GError **error);
bool fs_mark(struct filesystem *fs, const char *label, GError **error);

/* Who made a recorded step, and on what. Any text may be NULL. */
struct step_origin {
    uint32_t process_id;
    uint32_t thread_id;
    const char *process;
    const char *path;     /* or a mark's label */
    const char *new_path; /* of a rename or a link */
};

typedef void fs_step_visitor(void *context, const struct fs_step *step,
                             const struct step_origin *origin);
bool fs_trace(struct filesystem *fs, fs_step_visitor *visit, void *context, GError **error);
