/*
 * The assembled array. It knows nothing of FUSE or of text commands.
 *
 * A command is in force and saved when it returns true; otherwise nothing has changed. Any thread
 * may run one. Queries answer from memory, and never wait for a command or for I/O.
 */
#pragma once

#include "base/jobs.h"
#include "host/host.h"

struct array;

enum array_health {
    HEALTH_OK,
    HEALTH_DEGRADED,
    HEALTH_FAULTED,
};

extern const char *const array_health_names[];

/* The host outlives the array. A new array has the four system drives and nothing else. */
struct array *array_create(struct host *host, GError **error);
struct array *array_open(struct host *host, GError **error);

/*
 * The first half of stopping: after it no command runs and no LUN opens. Unless forced it is
 * refused while LUNs are open, or have dirty pages that can reach neither their group nor the
 * vault.
 */
bool array_begin_stop(struct array *array, bool force, GError **error);

/* While it is hurried, for a stop, no injected fault or model of timing makes anything wait. */
void array_set_hurried(struct array *array, bool hurried);

/* No I/O may be under way. */
void array_close(struct array *array);

/* Closes an array that is to be deleted, and restores the images elsewhere that it has labelled. */
void array_abandon(struct array *array);

/*
 * For a new array, which is thrown away after a crash: drives, groups and LUNs that are added
 * between these two, with no other command among them, are saved together at the end, unless some
 * drive is in trouble. Either may be called again.
 */
void array_begin_series(struct array *array);
bool array_end_series(struct array *array, GError **error);

/* What to tell the user if this start has upgraded the array; otherwise NULL. */
const char *array_upgrade_notice(const struct array *array);

/* Its parts. The headers in their folders say what can be done to each. */
struct hardware *array_hardware(const struct array *array);
struct group_table *array_groups(const struct array *array);
struct pool_table *array_pools(const struct array *array);
struct lun_table *array_luns(const struct array *array);
struct fs_table *array_filesystems(const struct array *array);
struct cache_admin *array_caches(const struct array *array);

const struct host *array_host(const struct array *array);
uint64_t array_started_ms(const struct array *array); /* since 1970 */
struct events *array_events(const struct array *array);
struct jobs *array_jobs(const struct array *array);

/* `changed` is called, with locks held, whenever an attribute may have changed. */
void array_watch(struct array *array, void (*changed)(void *context), void *context);

/* That of its worst alert. alerts.h has those. */
enum array_health array_health(struct array *array);

/* No job is running, and the array has answered everything that has happened to it. */
bool array_is_at_rest(struct array *array);

/* That, and nothing is dirty. */
bool array_is_idle(struct array *array);

struct clock_state array_clock(struct array *array);
bool array_advance_clock(struct array *array, uint64_t delta_ms, GError **error);
bool array_set_clock_speed(struct array *array, double speed, GError **error);
bool array_pause_clock(struct array *array, bool paused, GError **error);

bool array_pause_job(struct array *array, uint64_t id, bool paused, GError **error);
bool array_cancel_job(struct array *array, uint64_t id, GError **error);
