/* The parts of an array, shared by the files that put them together. Each uses only those before
 * it. */
#pragma once

#include "array/array.h"
#include "array/caches/caches.h"
#include "array/common/notifier.h"
#include "array/filesystems/filesystems.h"

struct array {
    struct array_env *env;
    struct hardware *hardware;
    struct group_table *groups;
    struct pool_table *pools;
    struct fs_table *filesystems;
    struct lun_table *luns;
    struct cache_admin *caches;
    struct notifier *notifier;
    int64_t started_us;

    /* With the command lock. */
    struct events_cursor events_stored;
    uint64_t jobs_stored;
    uint32_t reconciles; /* under way */
    uint32_t unreviewed_seconds;
    bool upgraded; /* by this start */
    bool running;  /* as stored, so until start() it says that the last run did not stop */
    bool forced;   /* to stop */
};

/* reconcile.c. The first two need the command lock; the others are the monitor's. */
void array_reconcile(void *context);
void array_follow_groups(void *context);
void array_serve(void *context, bool reconcile, bool round);
void array_watch_files(void *context);

/* health.c: array_alerts(), and the set of types of which it could have found any. */
GArray *health_examine(struct array *array, uint64_t *examined);

/* alert_events.c; with the command lock. The second is called once a second. */
void alerts_review_if_cheap(struct array *array);
void alerts_review_if_due(struct array *array);

/* slow_drives.c. The first ends a period, and needs the command lock; the second that or the mutex.
 */
void review_slow_drives(struct array *array);
bool disk_is_slow(const struct config *config, const struct disk *disk);

/* renames.c. Jobs are saved after a rename is committed, so they are saved with their targets' ids.
 */
void identify_job_targets(struct array *array, const struct config *config);
void rename_job_targets(struct array *array, const struct config *config);

/* state_files.c; with the command lock. What cannot be stored now is tried again later. */
bool state_load(struct array *array, GError **error);
void state_store(struct array *array);
void state_store_events_durably(struct array *array);
bool state_store_clock(struct array *array, struct clock_state state, GError **error);
void state_store_running(struct array *array, bool running); /* with the clock */

/* settings.c; with the command lock. */
void apply_settings(struct array *array);

/* upgrade.c; once a start has its configuration, and before any group or nvram is written. */
bool array_upgrade(struct array *array, GError **error);
