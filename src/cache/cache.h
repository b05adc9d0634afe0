/*
 * The cache: one for reads and writes, in the memories of all the controllers.
 *
 * A *client* is a cached block device, such as a LUN. A *volume* is the clients that share drives,
 * and so share a cleaner and a throttle. Every change is in the log before it is acknowledged.
 *
 * Pages are keyed by their offset in the client, and not in the group, so that prefetching stops at
 * the end of a LUN.
 */
#pragma once

#include "base/block.h"
#include "base/events.h"
#include "cache/shared_memory.h"
#include "config/updates.h"
#include "config/values.h"
#include "drive/drive.h"

struct cache_owner {
    /* Something has happened that may call for an alert. Must not block. */
    void (*changed)(void *context);
    void *context;
    struct config_store *config;
    struct events *events;
};

#define VAULT_DRIVES 4

/* The system drives that are in reach. */
struct vault {
    struct drive *drives[VAULT_DRIVES];
    uint32_t count;
};

struct cache_counters {
    uint64_t read_hits;
    uint64_t read_misses;
    uint64_t write_hits; /* writes to frames that were all dirty already */
    uint64_t write_misses;
    uint64_t bypassed_reads;
    uint64_t prefetched_pages;
    uint64_t prefetched_pages_used;
};

void cache_counters_add(struct cache_counters *sum, const struct cache_counters *more);
uint64_t read_hit_percent(struct cache_counters counters); /* these are 0 before any request */
uint64_t write_hit_percent(struct cache_counters counters);

struct controller_status {
    uint64_t used_bytes; /* these two with mirrors */
    uint64_t dirty_bytes;
    uint64_t requests;
    enum shared_role shared_role;
};

struct cache_status {
    uint64_t dirty_bytes;
    struct controller_status controllers[MAX_CONTROLLERS];
    uint64_t crossed_bytes; /* from one pair of controllers to another */
    uint64_t relogged_bytes;
    bool has_dirty_data;    /* dirty pages, or ranges that are still to be zeroed or lost */
    int log_error;          /* the errno for which there is no log, and so no write-back */
    bool log_is_kept;       /* it is damaged, and stays as it is while any client needs it */
    bool log_is_older_copy; /* which is kept likewise */
    struct cache_counters counters;
};

struct volume_status {
    uint64_t dirty_bytes;
    uint64_t pre_cleaning_age_ms;
    uint64_t throttled_writes;
    uint64_t cleaned_bytes;
};

enum client_condition {
    CLIENT_READY,
    CLIENT_LOG_LOST, /* it may have been dirty in a log that is missing, damaged or older */
    CLIENT_IN_VAULT, /* its dirty pages are in a dump that has not been restored */
};

enum page_copy {
    COPY_PRIMARY,
    COPY_MIRROR,
    COPY_COUNT,
};

struct cached_bytes {
    uint64_t on[MAX_CONTROLLERS][COPY_COUNT];
};

struct client_status {
    enum client_condition condition;
    uint64_t dirty_bytes;
    int stuck; /* the errno for which its dirty pages cannot be cleaned */
    bool bypassing;
    struct cache_counters counters;
};

struct cache;
struct cache_volume;
struct cache_client;

/* It serves nothing until it is started. */
struct cache *cache_new(struct host *host, const struct cache_owner *owner);
void cache_free(struct cache *cache); /* after its volumes */

struct cache_volume *cache_volume_new(struct cache *cache, uint64_t stripe_bytes);
void cache_volume_free(struct cache_volume *volume); /* after its clients */

/* For each member of the volume's group, the pair of controllers to which its drive is attached. */
void cache_volume_set_pairs(struct cache_volume *volume, const uint32_t *pairs, uint32_t members);

/*
 * With an owner of CONTROLLER_NONE it has the data of several LUNs, and each request comes through
 * the owner of its own.
 */
struct cache_client *cache_client_new(struct cache_volume *volume, struct block_device *backing,
                                      struct cache_mark mark, enum controller owner);

/* Its pages stay where they are. */
void cache_client_set_owner(struct cache_client *client, enum controller owner);

/* Throws its pages away, dirty or not, and waits for the cache's own I/O on it. */
void cache_client_free(struct cache_client *client);

/* The client through one controller. Its calls give -EHOSTDOWN if that is down, or went down. */
struct block_device *cache_client_port(struct cache_client *client, enum controller controller);

bool cache_client_controller_is_up(const struct cache_client *client, enum controller controller);

/*
 * Before any I/O. No crash may keep a change to the client's first `ordering_bytes` and lose an
 * earlier one of any such client, or lose it and keep a later one.
 */
void cache_client_keep_order(struct cache_client *client, uint64_t ordering_bytes);

/* After the backing device has grown. */
void cache_client_resized(struct cache_client *client);

/*
 * These run one at a time. Starting recovers what the marked clients had in the log. Stopping
 * throws all memories away and keeps the log.
 */
bool cache_start(struct cache *cache, uint64_t size_bytes, struct controllers controllers,
                 GError **error);
void cache_stop(struct cache *cache);

/*
 * Fails, boots or adds controllers, and returns when dirty pages are mirrored again. Those that
 * fail together are on one side while another side is up, or are only one. The last are failed by
 * stopping.
 */
void cache_set_controllers(struct cache *cache, struct controllers controllers);

/* While quiesced, new requests give EIO. */
void cache_quiesce(struct cache *cache, bool quiesced);

/* While quiesced: moves the duty of the log to the vault. On failure the log still has it all. */
int cache_dump(struct cache *cache, const struct vault *vault);

/* Brings back the clients that are in the vault, if it can be read now. */
void cache_restore(struct cache *cache, const struct vault *vault);

/*
 * Before a client's loss is accepted. The first cleans what is sound in a log that has been kept
 * for it; the second brings it back with what is sound in the vault. After an error the store still
 * has it all. A faulted group is no error, since that is a loss to accept. -EHOSTDOWN: the cache is
 * not running; -ENOBUFS: others' dirty pages leave no room; -EBUSY: the log is kept for others.
 */
int cache_client_salvage_log(struct cache_client *client);
int cache_client_salvage_dump(struct cache_client *client, const struct vault *vault);

/* Starts a new log, once no client needs a damaged one that has been kept. */
void cache_review_kept_log(struct cache *cache);

/* With write-back off and after cache_flush(). On failure the old size stays. */
bool cache_resize(struct cache *cache, uint64_t size_bytes, GError **error);

/* `max_age_ms` is the longest that a page is left dirty. Also retries whatever is stuck. */
void cache_set_policy(struct cache *cache, bool write_back, uint64_t max_age_ms);

/*
 * Returns when what was dirty is on the drives, and marks as clean the clients that have stayed so.
 * Appends to `stuck` (if not NULL) the ids of those that cannot be cleaned, and returns their
 * error.
 */
int cache_flush(struct cache *cache, GArray *stuck);
void cache_drop_clean(struct cache *cache);

/* If `nvram` has been deleted, replaced or cut short, the cache is cleaned and writes through. */
void cache_check_log(struct cache *cache);

/* Flushes every client with one sync. False if the log cannot do that: each has to be flushed. */
bool cache_client_sync_log(struct cache_client *client);

/* Returns when what they have now is on the drives, and no crash can undo that. */
int cache_clients_clean(struct cache_client *const *clients, size_t count);

/* About how long that would take for one; and a way to have it begun, without waiting. */
uint64_t cache_client_cleaning_us(struct cache_client *client);
void cache_client_hurry(struct cache_client *client);

/* Cleans the client and forgets a range of it, so that the next read of that goes to the drives. */
int cache_client_evict(struct cache_client *client, uint64_t offset, uint64_t length);

/* For a client that is not ready, or is stuck: goes on with what the drives have. */
int cache_client_accept_loss(struct cache_client *client);

/* These answer from memory and never wait for I/O. */
bool client_is_marked_clean(struct cache_client *client);
void cache_client_remove_dirty_ranges(struct cache_client *client,
                                      GArray *ranges);    /* from a range set */
GArray *cache_client_losses(struct cache_client *client); /* that its drives do not list yet */
void cache_client_add_cached(struct cache_client *client, struct cached_bytes *sum);
void cache_status(struct cache *cache, struct cache_status *status);
void cache_volume_status(struct cache_volume *volume, struct volume_status *status);
void cache_client_status(struct cache_client *client, struct client_status *status);

/*
 * False if no client is stuck, and none has gone offline since the last call with that `life`,
 * other than into the vault. Start from 0. It takes a volume's backings to be ready all or none.
 */
bool cache_may_have_troubles(struct cache *cache, uint64_t *life);
