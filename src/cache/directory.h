/*
 * Finding a client's pages. Each controller has a hash table for the clients that it owns,
 * whichever memories their pages are in.
 *
 * Everything is changed with the cache's mutex held, and with the locks of the shards concerned. So
 * a hit needs only its own shard's lock.
 */
#pragma once

#include "base/lock.h"
#include "cache/page.h"
#include "cache/shared_memory.h"

#define SHARDS 32U

struct directory {
    struct {
        _Alignas(64) struct mutex mutex;
    } shards[SHARDS];

    struct shared_memory shared;
    uint64_t bucket_mask;
    GPtrArray *clients; /* by their numbers; NULL where one has gone */
    GArray *free_numbers;
};

void directory_init(struct directory *directory);
void directory_destroy(struct directory *directory);

void directory_add_client(struct directory *directory, struct cache_client *client);
void directory_remove_client(struct directory *directory, struct cache_client *client);

/* Starts afresh, with empty tables that lie end to end. No page may exist. */
void directory_reset(struct directory *directory, struct page **tables, uint64_t table_buckets,
                     uint32_t up);

/* These move pages' entries to the tables of the clients' acting owners. */
void directory_follow_controllers(struct directory *directory, uint32_t up);
void directory_follow_owner(struct directory *directory, struct cache_client *client);

struct mutex *shard_of(struct directory *directory, const struct cache_client *client,
                       uint64_t index);

/* With that shard's lock. Finding can have the cache's mutex instead. */
struct page *directory_find_page(const struct directory *directory,
                                 const struct cache_client *client, uint64_t index);
void directory_add_page(struct directory *directory, struct page *page);
void directory_remove_page(struct directory *directory, struct page *page);

/* While any controller is up. */
enum controller directory_owner(const struct directory *directory,
                                const struct cache_client *client);
