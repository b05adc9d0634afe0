/* The state of the LUNs, shared by the files of this folder. */
#pragma once

#include "array/luns/lun_table.h"
#include "array/luns/luns.h"
#include "array/luns/test_state.h"
#include "lun/classic.h"
#include "lun/copier.h"
#include "lun/meta.h"

struct lun_table {
    struct array_env *env;
    struct hardware *hardware;
    struct group_table *groups;
    struct pool_table *pools;
    struct fs_table *filesystems;
    struct test_state_files *test_states;

    /* As of the last reconcile. */
    uint64_t cache_life;
    bool any_troubled;
    bool any_stranded;
    struct lun_list *followed_by_flash;

    /* Changed with the mutex. */
    GHashTable *by_id;     /* of struct live_lun */
    GHashTable *parts;     /* of struct live_part */
    GHashTable *pool_luns; /* by their backends' ids */
    pthread_cond_t lun_closed;
};

struct live_part {
    uint64_t id;
    struct classic_lun *lun;
    struct flash_client *flash;
    struct cache_client *client;
    const char *announced; /* its trouble with the cache, as last logged */
};

/* A migration or a join: the subject of its job. */
struct lun_move {
    struct lun_table *table;
    struct live_lun *live;
    _Atomic enum job_state state; /* running, or how it has ended */
    _Atomic(const char *) obstacle;
    const char *failure;
    uint64_t size_bytes;
    enum group_rate rate;

    struct copier copier;
    struct multipath source;
    struct mirror mirror;   /* a join uses its target and cursor only */
    struct meta_lun *wider; /* the LUN as a join leaves it */
    int64_t saved_us;
};

struct live_lun {
    uint64_t id;
    struct lun *lun;
    struct meta_lun *meta; /* or NULL */
    struct lun_move move;
    uint32_t open_count;
    bool being_removed;
    bool announced_stranded;
};

static inline struct live_lun *live_lun_of(const struct lun_table *table, uint64_t id)
{
    return g_hash_table_lookup(table->by_id, &id);
}

static inline struct live_part *live_part_of(const struct lun_table *table,
                                             const struct part_config *part)
{
    return g_hash_table_lookup(table->parts, &part->mark.client_id);
}

static inline struct pool_lun *pool_lun_of(const struct lun_table *table,
                                           const struct backend_config *backend)
{
    return g_hash_table_lookup(table->pool_luns, &backend->id);
}

static inline uint64_t creation_time(void)
{
    return (uint64_t)(g_get_real_time() / G_USEC_PER_SEC);
}

/* All that follows is called with the command lock. What takes a scope marks it as busy for I/O. */

/* backends.c. Applying a size or settings gives -ENOSPC if a thick LUN cannot grow. */
void backend_wake(struct lun_table *table, const struct lun_config *lun,
                  const struct backend_config *backend);
int backend_apply(struct lun_table *table, const struct lun_config *lun,
                  const struct backend_config *backend);
void live_part_free(gpointer pointer);
struct paths backend_paths(const struct lun_table *table,
                           const struct backend_config *backend); /* no metaLUN */
struct meta_lun *meta_of(const struct lun_table *table, const struct backend_config *backend,
                         const struct shape *shape);
GPtrArray *backend_clients(const struct lun_table *table,
                           const struct backend_config *backend); /* or the mutex */
GPtrArray *backend_flash_clients(const struct lun_table *table,
                                 const struct backend_config *backend);
bool take_settings(struct backend_config *backend, struct lun_settings settings, GError **error);
bool fits_a_pool(uint64_t size_bytes, GError **error);

/* Makes `*backend` a live one for `lun`, which reads as zeros. */
bool backend_create(struct lun_table *table, const GArray *scope, const struct lun_config *lun,
                    struct lun_place place, struct backend_config *backend, GError **error);

/* For one that the configuration does not have. */
void backend_forget(struct lun_table *table, const GArray *scope,
                    const struct backend_config *backend);

/* Zeroes the extents from their `skip_bytes`th byte on. */
int zero_extents(struct lun_table *table, const GArray *scope, uint64_t group_id,
                 const GArray *extents, uint64_t skip_bytes);

/* The extents of a part at a new size. What is added has been zeroed. */
GArray *claim_space(struct lun_table *table, const GArray *scope, const char *name,
                    const struct part_config *part, uint64_t size_bytes, GError **error);
bool pool_has_room(struct lun_table *table, const GArray *scope, uint64_t pool_id, const char *name,
                   uint64_t bytes, GError **error);

/* open.c */
void live_lun_add(struct lun_table *table,
                  const struct lun_config *config); /* its backend is awake */
void live_lun_follow(struct lun_table *table, struct live_lun *live,
                     const struct backend_config *backend);
void live_lun_remove(struct lun_table *table, uint64_t id);
void live_lun_free(gpointer pointer);

/* Waits for the hosts' I/O, so its scope is busy unless it is closed. Takes `meta`, or NULL. */
void live_lun_set_backend(struct live_lun *live, struct paths paths, struct meta_lun *meta);

/* Fails if it is open; otherwise it does not open until its removal is cancelled. */
bool lun_begin_removal(struct lun_table *table, const GArray *scope, const struct lun_config *lun,
                       GError **error);
void lun_cancel_removal(struct lun_table *table, uint64_t id);

/* With the mutex held. Closing a file reaches us late, so a LUN is given a moment. */
bool lun_wait_closed(struct lun_table *table, const struct live_lun *live, int64_t since_us);

/* luns.c, snapshots.c and consistency.c */
const struct lun_config *need_lun(const struct config *config, const char *name, GError **error);
struct live_lun *need_live_lun(struct lun_table *table, const char *name, GError **error);
const struct consistency_config *need_consistency_group(const struct config *config,
                                                        const char *name, GError **error);
bool has_room_for_luns(struct lun_table *table, const char *name, guint count, GError **error);
bool lun_is_in_one_place(const struct lun_config *lun,
                         GError **error); /* not migrating or joining */
bool lun_is_writable(const struct lun_config *lun, GError **error);
bool lun_has_no_snapshots(const struct config *config, const struct lun_config *lun,
                          GError **error);
bool lun_can_be_shared(const struct config *config, const struct lun_config *lun, GError **error);
void lun_reshape(struct lun_table *table, const GArray *scope, const struct lun_config *lun,
                 const struct shape *shape);

/* test_state_file.c, faults.c and records.c */
struct test_state {
    uint64_t id;
    struct faults *faults; /* or NULL */
    bool is_volatile;
    bool crashed;
    struct record_status record; /* with an id of 0 if there is none */
};

struct test_state test_state_of(const struct live_lun *live); /* the mutex will do */

struct test_state_files *test_state_files_new(void);
void test_state_files_free(struct test_state_files *files);
void test_states_add(struct lun_table *table, struct live_lun *live);
void test_states_remove(struct lun_table *table, struct live_lun *live);

/* With one LUN as it is, or is about to be. A full host disk only delays it. */
bool test_states_save(struct lun_table *table, const struct test_state *changed, GError **error);
void test_states_save_later(struct lun_table *table, uint64_t id); /* needs no lock */
void lun_set_volatile(struct lun_table *table, const GArray *scope, struct live_lun *live,
                      bool is_volatile);

/* Before a loss is accepted in that backend, or anywhere in its pool. */
void histories_overtake(struct lun_table *table, const struct backend_config *backend);

/*
 * outdated.c. A backend is *outdated* while a group of it has only older images, and once that has
 * gone back to them, until the backend's own loss is accepted. The mutex will do for the first two.
 */
bool backend_is_outdated(const struct lun_table *table, const struct backend_config *backend);
bool backend_has_gone_back(const struct config *config, const struct backend_config *backend);
bool backend_can_go_back(struct lun_table *table, const GArray *scope,
                         const struct backend_config *backend, GError **error);
bool backend_take_older_images(struct lun_table *table, const GArray *scope,
                               const struct backend_config *backend, GError **error);
bool backend_accept_older(struct lun_table *table, const GArray *scope,
                          const struct backend_config *backend, GError **error);

/* queries.c; the mutex will do. A trouble is why it is offline, or NULL. */
char *backend_trouble(const struct lun_table *table, const struct config *config,
                      const struct backend_config *backend);
bool backend_is_stranded(const struct lun_table *table, const struct backend_config *backend);
GArray *lun_losses(const struct lun_table *table, const struct lun_config *lun);

/* moves.c, migration.c and join.c. A move is prepared, and then started, which gives its job. */
void move_prepare(struct lun_move *move, const struct lun_config *lun, struct paths from,
                  struct paths to);
void migration_prepare(struct lun_table *table, const struct lun_config *lun, bool is_blank);
void join_prepare(struct lun_table *table, const struct lun_config *lun);
uint64_t move_start(struct lun_table *table, uint64_t id);
void move_abandon(struct lun_table *table, const GArray *scope, uint64_t id);
bool lun_can_be_read_through(struct lun_table *table, const struct lun_config *lun, GError **error);
bool lun_count_written(struct lun_table *table, const GArray *scope, const struct lun_config *lun,
                       uint64_t *bytes, GError **error);
bool migrations_restart(struct lun_table *table, const GArray *scope, GError **error);

/* These two with no lock. */
struct job_outlook move_outlook(void *subject);
uint64_t move_rest_us(struct lun_move *move, int result, int64_t started_us);

/* salvage.c: takes off the list those clients that have nothing to give up afterwards. */
bool salvage_clients(struct lun_table *table, const GArray *scope, GPtrArray *clients,
                     GError **error);
