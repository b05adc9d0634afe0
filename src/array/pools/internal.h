/* The state of the pools, shared by the files of this folder. */
#pragma once

#include "array/pools/pool_table.h"
#include "array/pools/pools.h"
#include "array/pools/schedule.h"

struct live_pool {
    uint64_t id;
    struct pool *pool;
    struct io_queues *queues;
    bool held_offline;     /* while its dirty pages are given up */
    bool ranked;           /* since its maps were loaded */
    uint64_t reviewed_ms;  /* array time */
    uint64_t failed_moves; /* before the present relocation */
    _Atomic uint64_t job_id;
    const char *announced;
    uint32_t announced_step;
};

struct pool_table {
    struct array_env *env;
    struct hardware *hardware;
    struct group_table *groups;
    struct clock_timer *tiering_timer;
    GHashTable *by_id; /* of struct live_pool; changed with the mutex */
};

static inline struct live_pool *live_pool_of(const struct pool_table *table, uint64_t id)
{
    return g_hash_table_lookup(table->by_id, &id);
}

/* pool_table.c and private_groups.c */
void live_pool_add(struct pool_table *table, const struct pool_config *config);
void live_pool_add_stores(struct pool_table *table, uint64_t id);

/* Brings the pool into the configuration too, if it is not there. */
bool pool_add_drives(struct pool_table *table, const struct pool_config *pool,
                     struct pool_drives drives, GError **error);

/* queries.c; the mutex will do. Each is why it is offline, or NULL. */
char *stores_trouble(const struct pool_table *table, const struct config *config,
                     const struct pool_config *pool);
const char *pool_cache_trouble(const struct pool_table *table, uint64_t id);

/* relocation.c */
void review_relocation(struct pool_table *table, struct live_pool *live);

/* Ranks its slices now. With no `terms` it is not by command, and has no job if none is to move. */
bool pool_start_relocating(struct pool_table *table, const GArray *scope, struct live_pool *live,
                           const struct relocation_terms *terms, uint64_t *job_id, GError **error);
