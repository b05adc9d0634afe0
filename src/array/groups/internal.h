/* The state of the groups, shared by the files of this folder. */
#pragma once

#include "array/groups/group_table.h"
#include "array/groups/spare_choice.h"
#include "cache/cache.h"

struct live_group {
    uint64_t id;
    struct group *group;
    struct cache_volume *volume;
    struct io_queues *queues;
    bool reconciling_async; /* it is being reconciled on a thread of its own */
    bool was_faulted;
    uint64_t recovered_ms; /* when it last ceased to be faulted */
    uint64_t spare_due_ms;
    uint32_t unspared;
    const char *wanted_spare; /* interned */
    uint32_t holds;
    bool closed; /* to them */
};

struct group_table {
    struct array_env *env;
    struct hardware *hardware;
    struct group_listener listener;
    struct sniffer *sniffer;
    struct clock_timer *sparing_timer;
    struct workers *async_reconcilers; /* for the groups that need I/O */
    atomic_uint async_reconciles;
    uint64_t drives_woken; /* how many had been, when a review last began */

    /* Changed with the mutex. */
    GHashTable *by_id; /* of struct live_group */
    pthread_cond_t hold_released;
    uint32_t suspended_buses;
    uint64_t vault_due_ms; /* when a system drive is next to be spared, or CLOCK_NEVER */
};

static inline struct live_group *live_group_of(const struct group_table *table, uint64_t id)
{
    return g_hash_table_lookup(table->by_id, &id);
}

/* These two let the command lock go, and take it again. */
static inline void group_mark_busy(struct group_table *table, const struct live_group *live)
{
    begin_io(table->env, live->id);
}

static inline void group_clear_busy(struct group_table *table, const struct live_group *live)
{
    end_io(table->env, live->id);
}

/* group_table.c */
struct live_group *live_group_add(struct group_table *table, const struct group_config *config);
void live_group_free(gpointer pointer);

/* For I/O with no command lock: a group is not destroyed while it is held. NULL if it is gone. */
struct live_group *group_hold(struct group_table *table, uint64_t id);
void group_release(struct group_table *table, struct live_group *live);
void group_close_to_holds(struct group_table *table, struct live_group *live,
                          bool closed); /* waits */

/* groups.c */
void close_unclaimed_jobs(struct group_table *table, const char *group, enum job_state state);

/* spares.c; with the command lock or the mutex. */
bool disk_is_unassigned(const struct config *config, const struct disk *disk); /* and in a slot */
bool disk_is_ready(const struct disk *disk); /* to be a spare, if it is unassigned */
struct spare_profile disk_profile(const struct disk *disk);
GArray *spare_candidates(const struct group_table *table, const struct config *config);
struct spare_need spare_need_of(const struct group_table *table, const struct config *config,
                                const struct group_config *group, uint32_t position);
bool every_member_has_cover(const struct group_table *table, const struct config *config);

/* replace.c and service.c */
void replace_members(struct group_table *table, struct live_group *live);
bool sparing_is_suspended(const struct group_table *table, uint32_t slot);

/* vault_drives.c */
bool vault_drive_awaits_spare(const struct group_table *table, const struct config *config,
                              const struct disk *disk);

/* sniffer.c */
struct sniffer *sniffer_load(struct group_table *table, GError **error);
void sniffer_store(struct sniffer *sniffer, bool exactly);
void sniffer_free(struct sniffer *sniffer);
void sniffer_end_advance(struct sniffer *sniffer, uint64_t delta_ms);
void review_sniffer(struct sniffer *sniffer);
