/*
 * The configuration on the system drives. Every commit goes to each of them that is in reach, and
 * the copy with the highest generation is the truth, so any one drive is enough.
 *
 * A drive that was away for a commit, or is a copy of one, cannot know it. So commits are also
 * noted in the witness, and groups note the revision on their members: an older one is refused.
 *
 * A commit stores a whole configuration, which is simple to recover. To keep that cheap among
 * thousands of LUNs, copies in memory share what they have not changed (lun_list.h), only what has
 * changed is encoded again (encoder.h), and only those blocks are written (system_copy.c).
 *
 * A commit that fails is destroyed on the drives, and named as refused in the witness.
 */
#pragma once

#include "base/events.h"
#include "config/search.h"

#define SYSTEM_DRIVE_BYTES (64 * GIB)

struct config_store;

/* A notice about a system drive. It is given during a commit, and must not wait for I/O. */
struct store_listener {
    void (*announce)(void *context, uint64_t serial, enum severity severity, const char *what);
    void *context;
};

struct config_store *config_store_new(struct host *host, struct events *events,
                                      struct store_listener listener);
void config_store_free(struct config_store *store);

/* At a start: a search of the system drives, and then its choice. Neither writes anything. */
struct config_search *config_store_begin_search(struct config_store *store, GError **error);
bool config_store_choose(struct config_store *store, const struct config_search *search,
                         GError **error);

/* Instead, for a new array. The first commit stores it. */
void config_store_start_new(struct config_store *store, uint64_t array_id);

/* Before any commit: notes this start in the witness. Healing stores it on the system drives. */
void config_store_record_start(struct config_store *store);

/* These two take no lock. */
struct array_start config_store_start(const struct config_store *store);
bool config_store_knows_start(const struct config_store *store, struct array_start start);

/* Whether that start was another copy's. Without a witness, it may just be later than this one. */
bool config_store_disowns(const struct config_store *store, struct array_start start);

/* Makes a system drive's new handle known. It is brought up to date by config_store_heal(). */
void config_store_offer(struct config_store *store, struct drive *drive);
void config_store_heal(struct config_store *store);

/* Reads every copy again, and rewrites those that are damaged. True if it has counted an error. */
bool config_store_recheck(struct config_store *store);

/* Neither waits for I/O. */
struct config *config_current(struct config_store *store);
uint64_t config_revision(struct config_store *store);

/* A copy to change. Other changes wait until it is committed, which frees it whatever happens. */
struct config *config_begin(struct config_store *store);
bool config_commit(struct config_store *store, struct config *draft, GError **error);
int config_commit_errno(struct config_store *store, struct config *draft); /* 0 or -errno */

/*
 * A commit that the host has failed to store may still be read at the next start, and what a start
 * has read may not be durable. The configuration is then in doubt until it has been stored anew,
 * and no data may be changed on its word; nor before this start has been stored somewhere. The
 * first of these takes no lock.
 */
bool config_store_is_in_doubt(const struct config_store *store);
bool config_store_confirm(struct config_store *store, GError **error);

/* 0 if data may be changed. Otherwise -EAGAIN unless it `may_wait`, or the error, with an alert. */
int config_store_permit_writes(struct config_store *store, bool may_wait);

/*
 * A group says which generation of its superblock all its members have. The next
 * commit stores that as its least generation. None of these waits for I/O.
 */
void config_store_note_generation(struct config_store *store, uint64_t group_id,
                                  uint64_t generation);
void config_store_forget_group(struct config_store *store, uint64_t group_id);
uint64_t config_store_group_generation(struct config_store *store, uint64_t group_id);

/* Commits those, if they have moved. */
void config_store_refresh(struct config_store *store);

/* The error of a commit, ahead of time, for commands that have other things to do first. */
bool config_store_is_writable(struct config_store *store, GError **error);

/*
 * Only for a new array, which a crash throws away: any thread's commits between these two are in
 * force at once, but may not be stored until the second.
 */
void config_store_defer(struct config_store *store);
bool config_store_catch_up(struct config_store *store, GError **error);
