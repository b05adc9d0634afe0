/*
 * The pools, as the rest of the array uses them. A function needs the command lock; one that takes
 * `const` may have the mutex instead. One that takes a scope marks it as busy for its I/O.
 */
#pragma once

#include "array/common/troubles.h"
#include "array/groups/group_table.h"
#include "pool/pool.h"

struct pool_table *pools_new(struct array_env *env, struct hardware *hardware,
                             struct group_table *groups);
void pools_free(struct pool_table *table);

/* The steps of a start and of a stop. */
void pools_load(struct pool_table *table);
void pools_start(struct pool_table *table);
void pools_stop(struct pool_table *table);
bool pools_are_at_rest(struct pool_table *table); /* with no lock */

struct pool *pools_pool(const struct pool_table *table, uint64_t id); /* NULL if there is none */
struct io_queues *pools_queues(const struct pool_table *table, uint64_t id);
const struct pool_config *need_pool(const struct config *config, const char *name, GError **error);

/* A pool's groups take the lowest numbers whose names are free. */
void private_group_name(const char *pool, uint32_t number, char name[NAME_MAX_LENGTH + 1]);

/* Adds its clients to those of the lists that are not NULL. */
void pool_add_clients(struct pool *pool, GPtrArray *cache_clients, GPtrArray *flash_clients);

/* Why it is offline, or NULL; and the error of a command that it has failed. */
char *pool_trouble(const struct pool_table *table, const struct config *config,
                   const struct pool_config *pool);
bool pool_refusal(struct pool_table *table, uint64_t pool_id, int result,
                  GError **error); /* false */

void pools_do(struct pool_table *table,
              void (*task)(struct pool *pool)); /* marks as busy each in turn */
bool pool_stop_relocating(struct pool_table *table, const GArray *scope,
                          const struct pool_config *pool, GError **error);
void pools_hold_offline(struct pool_table *table, uint64_t id,
                        bool held); /* to give up dirty pages */

/* Steps of a reconcile. */
void pools_review_conditions(struct pool_table *table);
void pools_review(struct pool_table *table);
void pools_follow_flash(struct pool_table *table);
