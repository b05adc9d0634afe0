/*
 * The RAID groups, with their spares and the sniffer, as the rest of the array uses them. A
 * function needs the command lock; one that takes `const` may have the mutex instead.
 *
 * A group is live before the configuration names it, and goes only after that has ceased to.
 */
#pragma once

#include "array/groups/drive_choice.h"
#include "array/hardware/hardware.h"
#include "lun/io_queues.h"

/* Told, with the command lock, when a group has been reconciled on a thread of its own. */
struct group_listener {
    void (*reviewed)(void *context);
    void *context;
};

struct group_table *groups_new(struct array_env *env, struct hardware *hardware,
                               struct group_listener listener);
void groups_free(struct group_table *table);

/* The steps of a start and of a stop, in order. */
bool groups_load_sniffer(struct group_table *table, GError **error);
void groups_load(struct group_table *table);
void groups_start(struct group_table *table);
void groups_stop(struct group_table *table); /* waits for the threads that reconcile them */
void groups_checkpoint(struct group_table *table);

struct group *groups_group(const struct group_table *table,
                           uint64_t id); /* NULL if there is none */
struct cache_volume *groups_volume(const struct group_table *table, uint64_t id);
struct io_queues *groups_queues(const struct group_table *table, uint64_t id);
const struct group_config *need_group(const struct config *config, const char *name,
                                      GError **error);

/* Why its LUNs are offline, or NULL. */
char *group_trouble(const struct group_table *table, const struct group_config *group);

struct sparing_status {
    uint64_t due_ms;          /* when the next spare is taken, or CLOCK_NEVER */
    uint32_t unspared;        /* members for which a spare is due and there is none */
    const char *wanted_spare; /* what would do for one of those; interned */
};

struct sparing_status groups_sparing(const struct group_table *table, uint64_t id);
uint32_t groups_suspended_buses(const struct group_table *table);

/* Those that are away from their own slot, on a non-preferred spare. */
uint32_t misplaced_members(const struct group_table *table, const struct config *config,
                           const struct group_config *group);
bool groups_set_home(struct group_table *table, uint64_t group_id, uint32_t position, uint32_t slot,
                     GError **error);

/* The bus or zone that has the most members, if that is more than the rules allow. */
struct crowding {
    uint32_t members; /* 0 if the rules are met */
    uint32_t limit;
    uint32_t slot; /* of one of them */
};

struct crowding group_crowding(const struct group_table *table, const struct config *config,
                               const struct group_config *group);

/* The slots of unbound drives, within the spare policy, for groups of that level and width. */
GArray *groups_choose_drives(struct group_table *table, struct drive_request request,
                             enum raid_level level, uint32_t members, GError **error);

/* A group on its way into the configuration. Its drives are held and reserved until it is ended. */
struct new_group {
    struct group_config config;
    struct drive *drives[MAX_MEMBERS];
    struct group *group; /* once it has been formatted */
};

bool new_group_begin(struct group_table *table, struct new_group *group, const char *name,
                     enum raid_level level, struct slot_list slots, GError **error);
bool new_group_format(struct group_table *table, struct new_group *group, GError **error);
bool new_groups_have_free_names(struct group_table *table, const GArray *groups, GError **error);
void new_group_end(struct group_table *table, struct new_group *group, bool committed);

/* On its way out: the first while it is busy; the second if it stays after all, or else the rest.
 */
void group_quiesce(struct group_table *table, const struct group_config *group);
void group_resume(struct group_table *table, const struct group_config *group);
void group_retire(struct group_table *table,
                  const struct group_config *group); /* reserves its drives */
void group_remove(struct group_table *table, const struct group_config *group);

/* Steps of a reconcile. */
void groups_review_suspensions(struct group_table *table);
void groups_review_sniffer(struct group_table *table);
void groups_review(struct group_table *table);
void groups_review_vault_drives(struct group_table *table);
void groups_review_service(struct group_table *table);
void groups_set_sparing_timer(struct group_table *table);
bool groups_are_at_rest(const struct group_table *table); /* with no lock */

void groups_store_sniffer(struct group_table *table, bool exactly);
void groups_end_advance(struct group_table *table, uint64_t delta_ms); /* of the clock */
