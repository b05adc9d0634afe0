/*
 * The LUNs, as the rest of the array uses them. A function needs the command lock; one that takes
 * `const` may have the mutex instead.
 *
 * A LUN is live before the configuration names it, and goes only after that has ceased to.
 */
#pragma once

#include "array/filesystems/filesystems.h"
#include "array/pools/pool_table.h"

#define CRASHED_TEXT "has crashed; 'lun online %s' brings it back"

struct lun_table *luns_new(struct array_env *env, struct hardware *hardware,
                           struct group_table *groups, struct pool_table *pools,
                           struct fs_table *filesystems);
void luns_free(struct lun_table *table);

void luns_follow_name(struct lun_table *table, const struct lun_config *lun); /* after a rename */

/* The steps of a start. */
void luns_load(struct lun_table *table);
bool luns_load_test_states(struct lun_table *table, GError **error);
void luns_resume_moves(struct lun_table *table);

/* The steps of a stop: the first with the mutex, and the others once nothing else runs. */
bool luns_are_closed(struct lun_table *table, GError **error);
void luns_save_migrations(struct lun_table *table);
void luns_close_test_states(struct lun_table *table);

void luns_save_test_states(struct lun_table *table); /* if they have changed */
uint64_t group_lost_bytes(const struct lun_table *table, const struct config *config,
                          const struct group_config *group);

/* The target of a migration goes this way too, once its job has been cancelled. */
extern const struct job_type migrate_job, join_job;
void backend_destroy(struct lun_table *table, const GArray *scope,
                     const struct backend_config *backend);

/* Steps of a reconcile. */
void luns_review_moves(struct lun_table *table);
void luns_follow_flash(struct lun_table *table);
void luns_announce_stranded(struct lun_table *table); /* once every pair has been seen to */
void luns_announce_cache_trouble(struct lun_table *table);
