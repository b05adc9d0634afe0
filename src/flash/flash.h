/*
 * FAST Cache: pages of 64K on mirrored *pairs* of flash drives, between the cache and the groups.
 *
 * A *client* is a block device in front of another, as the cache's clients are. Its bytes are cut
 * into *chunks*, of which a page holds one.
 *
 * Pages are keyed by the ids of the cache's clients, which are never used again. So a destroyed LUN
 * leaves no page that another could find, and nothing has to be erased first.
 */
#pragma once

#include "base/clock.h"
#include "flash/policy.h"
#include "raid/group.h"

struct flash;
struct flash_client;

struct flash_owner {
    /* Neither may block. The first may call for a job or an alert; the second only for a look. */
    void (*changed)(void *context);
    void (*noticed)(void *context);
    void *context;
    struct config_store *config;
    struct clock *clock;
};

struct flash *flash_new(const struct flash_owner *owner);
void flash_stop(struct flash *flash); /* ends its background work for good */
void flash_free(struct flash *flash); /* after its clients; writes nothing */

/* Before a stop: makes each pair's marks as exact as they can be. */
void flash_tighten_marks(struct flash *flash);

/* Dirty pages are cleaned once the load has been light for that long. */
void flash_set_quiet(struct flash *flash, uint64_t quiet_ms);

/*
 * With no record it is new, and empty. With one, no client is ready until its condition is known
 * and its map has been read; so its clients have to exist by then.
 */
void flash_add_pair(struct flash *flash, uint64_t id, struct group *group, uint32_t most_pages,
                    const struct pair_record *record);

/* A pair that is degraded is emptied. One that is leaving is left to flash_drain(). */
void flash_set_pair(struct flash *flash, uint64_t id, enum group_state state, bool leaving);

/* Waits, up to a g_get_monotonic_time(), for pairs that have gone or come back to be seen to. */
void flash_await_pairs(struct flash *flash, int64_t until_us);

/* Empties some of a pair. -EAGAIN if there is more; -EBUSY if the rest has to wait for drives. */
int flash_drain(struct flash *flash, uint64_t id);
void flash_remove_pair(struct flash *flash, uint64_t id); /* once it is drained */

/* Of the clients that a controller owns, or owned at the time. */
struct flash_share {
    uint64_t dirty_bytes;
    uint64_t flushed_bytes; /* copied back to their groups */
    uint64_t hits;
    uint64_t misses;
};

struct flash_status {
    uint64_t size_bytes;
    uint64_t pages; /* in use */
    uint64_t dirty_bytes;
    uint64_t hits;
    uint64_t misses;
    uint64_t read_hits; /* the reads among those */
    uint64_t read_misses;
    uint64_t promotions;
    uint64_t flushed_bytes;
    uint32_t pairs_away;
    struct flash_share shares[MAX_CONTROLLERS];
};

/* These answer from memory and never wait for I/O. */
void flash_status(struct flash *flash, struct flash_status *status);
bool flash_has_pair_away(struct flash *flash); /* only then can a client be stranded */
bool flash_is_at_rest(struct flash *flash);    /* but for cleaning when it is quiet */

struct pair_status {
    uint64_t pages;
    bool is_stuck; /* it cannot be drained now */
};

struct pair_status flash_pair_status(struct flash *flash, uint64_t id);

/* Nothing before `first_byte` is ever promoted. It starts disabled. */
struct flash_client *flash_client_new(struct flash *flash, uint64_t id,
                                      struct block_device *backing, uint64_t first_byte);

/* Throws its pages away, dirty or not. Its id is never to be used again, unless the array stops. */
void flash_client_free(struct flash_client *client);
struct block_device *flash_client_device(struct flash_client *client);
void flash_client_resized(struct flash_client *client);
void flash_client_set_owner(struct flash_client *client,
                            enum controller owner);                  /* for the counts */
void flash_client_enable(struct flash_client *client, bool enabled); /* if not, its pages go */

/* Cleans and frees the page that has that byte, if there is one. */
int flash_client_evict(struct flash_client *client, uint64_t offset);
int flash_client_evict_all(struct flash_client *client);

/* For one that is stranded: marks as lost, in its backing, what may be dirty on pairs that are
 * away. */
int flash_client_accept_loss(struct flash_client *client);

/* These answer from memory too. A client is *stranded* while it may be dirty on a pair that is
 * away. */
bool flash_client_is_stranded(struct flash_client *client);
uint64_t flash_client_pages(struct flash_client *client);
void flash_client_remove_pages(struct flash_client *client, GArray *bytes); /* from a range set */
