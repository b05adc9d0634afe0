/*
 * The configuration on the system drives. Every commit goes to each of them that is in reach, and
 * the copy with the highest generation is the truth, so any one drive is enough.
 *
 * A drive that was away for a commit cannot know it. So such a commit is also noted in the array's
 * directory, and groups note the generation on their members: an older one is refused.
 */
#pragma once

#include "array/config.h"

#define SYSTEM_DRIVE_BYTES (64 * GIB)

struct config_store;

struct config_store *config_store_new(struct host *host);
void config_store_free(struct config_store *store);

/* At a start: consider the copy on each system drive that can be found, then take the newest. */
bool config_store_begin_search(struct config_store *store, GError **error);
bool config_store_consider(struct config_store *store, struct drive *drive, const char *image,
                           GError **error);
bool config_store_choose(struct config_store *store, GError **error);

/* Instead, for a new array. The first commit stores it. */
void config_store_start_new(struct config_store *store, uint64_t array_id);

/* Makes a system drive's new handle known. It is brought up to date by config_store_heal(). */
void config_store_offer(struct config_store *store, struct drive *drive);
void config_store_heal(struct config_store *store);

/* Reads every copy again, and rewrites those that are damaged. True if it has counted an error. */
bool config_store_recheck(struct config_store *store);

/* Neither waits for I/O. */
struct config *config_current(struct config_store *store);
uint64_t config_generation(struct config_store *store);

/* A copy to change. Other changes wait until it is committed, which frees it whatever happens. */
struct config *config_begin(struct config_store *store);
bool config_commit(struct config_store *store, struct config *draft, GError **error);
int config_commit_errno(struct config_store *store, struct config *draft); /* 0 or -errno */

/*
 * A commit that the host has failed to store may still be read at the next start, and what a start
 * has read may not be durable. The configuration is then in doubt until it has been stored anew,
 * and no data may be changed on its word. The first of these takes no lock.
 */
bool config_store_is_in_doubt(const struct config_store *store);
bool config_store_confirm(struct config_store *store, GError **error);

/* The error of a commit, ahead of time, for commands that have other things to do first. */
bool config_store_is_writable(struct config_store *store, GError **error);

/*
 * Only for a new array, which a crash throws away: any thread's commits between these two are in
 * force at once, but may not be stored until the second.
 */
void config_store_defer(struct config_store *store);
bool config_store_catch_up(struct config_store *store, GError **error);
