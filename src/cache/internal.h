/*
 * The state of the cache, shared by the files of this folder. *Dirty data* is whatever the drives
 * do not have yet: dirty sectors, and ranges that are to be zeroed or marked as lost.
 *
 * Invariants:
 *  1. A client has dirty data only while its mark on the drives says that it may.
 *  2. Dirty data comes and goes in memory exactly as it does in the log, and in that order. So
 *     recovery needs no more memory than the run that it recovers.
 *  3. Before the drives get a change, the log is durable up to it or to its last barrier; for an
 *     unjournalled stripe, up to it. So a power loss may bring back a sector's older content from
 *     the log, but none from before a flush.
 *  4. A page is never cleaned while a zeroing that covers it is still to be done.
 *  5. Nothing that holds the log mutex waits for a drive, except to dump or restore the vault. When
 *     the log is short of room, old dirty data is logged again, so a stuck volume holds up no
 *     other.
 *  6. A client whose mark is clean is written straight to its drives whenever write-back is not
 *     possible.
 *  7. A sector that is to be marked as lost is in no page, and is not to be zeroed.
 */
#pragma once

#include "base/buffers.h"
#include "base/range_lock.h"
#include "base/workers.h"
#include "cache/log.h"
#include "cache/memory.h"
#include "cache/scan.h"

#include <errno.h>

#define NOT_DIRTY UINT64_MAX

/* Ranges waiting to be zeroed, in the whole cache. */
#define MAX_ZERO_RANGES 8192U

struct cache_port {
    struct block_device device;
    struct cache_client *client;
    enum controller controller;
    _Atomic uint64_t requests;
};

struct cache_client {
    struct cache_port ports[MAX_CONTROLLERS];
    struct cache *cache;
    struct cache_volume *volume;
    struct block_device *backing;
    uint64_t ordering_bytes; /* a pool's metadata; see cache_client_keep_order() */
    uint32_t number;         /* in shared memory */
    bool is_shared;          /* by LUNs with different owners */

    /* The lock service: every controller locks a range, in whole sectors, before it touches it. */
    struct range_lock lock;

    /* Guarded by the cache's mutex. The mark is changed with the mark mutex too. */
    struct cache_mark mark;
    bool accepts_changes; /* it is marked in this log, and is not about to be marked clean */
    _Atomic enum client_condition condition;
    uint32_t users;        /* cleaners, prefetchers and flushes */
    uint32_t batches;      /* of pages or zeros, under way */
    uint64_t batch_life;   /* the cache's, when they began */
    enum controller owner; /* while that is up */
    GQueue pages;
    uint32_t held_frames[MAX_CONTROLLERS][COPY_COUNT];
    GQueue dirty_pages; /* oldest first */
    uint64_t dirty_frames;
    GArray *zeros;
    GArray *zeroing; /* on their way to the drives */
    uint32_t counted_zero_ranges;
    uint64_t zeros_since;
    uint64_t zeroing_since;
    GArray *lost; /* to damage in the log or the vault */
    uint64_t lost_since;
    bool salvaging;        /* its dirty data is from the past, so it is not to be cleaned yet */
    uint64_t relogged_at;  /* all of its dirty data is in the log from here on */
    uint64_t urgent_below; /* somebody waits for the dirty data from before this position */
    int failure;           /* of cleaning, since a retry was last asked for */
    int64_t retry_us;
    atomic_int stuck; /* the same, until cleaning succeeds */
    GList dirty_link;

    /*
     * Guards the client's access pattern and counters, so that a hit needs no lock of the whole
     * cache.
     */
    struct mutex pattern_mutex;
    struct streams reads;
    struct streams writes;
    struct scan scan;
    struct prefetch_history history;
    struct sampler sampler;
    struct cache_counters counters;
};

/* Guarded by the cache's mutex. */
struct cache_volume {
    struct work cleaner;
    struct cache *cache;
    uint64_t stripe_pages;
    _Atomic uint64_t member_pairs; /* four bits for each */
    struct workers *prefetchers;
    pthread_cond_t wake;
    bool cleaner_running;
    uint32_t batches;
    uint64_t batch_bytes; /* in their buffers */
    GQueue dirty_clients;
    uint64_t dirty_frames;
    uint32_t zero_ranges;

    double incoming_rate;
    int64_t incoming_us;
    int64_t last_write_us;
    struct rate cleaning;
    int64_t silent_since_us; /* when a batch last ended, or began with none under way */
    uint64_t room_bytes;     /* as of its last load */
    GQueue room_queue;       /* of writes that have had to wait for it */
    struct schedule schedule;
    uint64_t throttled_writes;
    uint64_t cleaned_bytes;
    atomic_uint reads_at_drives;
    atomic_uint prefetches;
};

struct cache {
    struct memory memory;
    struct host *host;
    struct cache_owner owner;
    struct workers *cleaners;

    /* Held while a client's mark is changed, across the commit. */
    struct mutex mark_mutex;

    /* Orders changes: held while one goes into the log and then into memory. */
    struct mutex log_mutex;
    struct change *change;
    struct change *old_change; /* for logging dirty data again, to make room for `change` */
    uint64_t repeats_from;     /* where that had begun, if a crash cut it short; else NOT_DIRTY */
    _Atomic uint64_t vouched;  /* the head, when a record last said that all before it was synced */
    _Atomic uint64_t flushed;  /* the head, at the last flush */

    /* Guards pages, dirty data and rates. Never held across I/O. */
    struct mutex mutex;
    pthread_cond_t progress;
    GHashTable *clients;
    GPtrArray *volumes;
    uint32_t volumes_cleaning; /* that have batches under way */
    uint64_t dirty_frames;
    uint32_t zero_ranges;
    uint64_t max_age_us;
    uint64_t relogged_bytes;
    struct cache_status departed; /* the counters of clients that are gone */

    /* Changed with both mutexes. */
    struct log *log;
    int no_log;       /* the errno for which there is none */
    bool log_is_kept; /* see recovery.c */
    uint64_t limit_bytes;
    uint64_t life;      /* counts the times that memory has been thrown away */
    uint64_t lost_life; /* the last that ended in a stop, and not in a resize with no dirty data */
    atomic_bool serving;
    _Atomic uint64_t controller_lives[MAX_CONTROLLERS]; /* odd while up */

    atomic_bool write_back;
    atomic_bool log_is_usable;
};

/* A request, which dies with the controller that took it. */
struct cache_request {
    struct cache_client *client;
    enum controller controller;
    uint64_t controller_life;
    bool nowait; /* -EAGAIN rather than any wait */
};

/* cache.c; with no lock. */
uint32_t client_drive_pair(struct cache_client *client, uint64_t offset);

/* For bytes that go between a controller and the drives, and into no page. */
void count_direct_transfer(struct cache_client *client, enum controller through,
                           struct range bytes);

/* port.c */
extern const struct block_ops cache_port_ops;
int request_check(const struct cache_request *request);
bool request_lock(const struct cache_request *request, struct range_hold *hold);

static inline struct range whole_sectors(struct range bytes)
{
    return range_round_out(bytes, SECTOR_BYTES);
}

/* For FAST Cache, whose limit is the stripe, even if the cache takes less for sequential. */
static inline bool is_random(const struct cache_client *client, struct range bytes,
                             const struct stream *stream)
{
    return !stream && range_length(bytes) <= client->volume->stripe_pages * PAGE_BYTES;
}

/* read.c */
/* Fetches neighbours in the list that are not part of a stream in one trip to the drives. */
int cached_read_many(const struct cache_request *request, const struct block_piece *pieces,
                     size_t count);
int read_locked_sector(const struct cache_request *request, uint64_t offset, uint8_t *out);

/* write.c. No data means zeros. */
int cached_write(const struct cache_request *request, struct range bytes, const uint8_t *data);

/* throttle.c. The first with the mutex; the second with no lock, once the write is in memory. */
bool throttle_holds_back(struct cache_volume *volume);
void throttle_write(const struct cache_request *request, uint64_t dirtied_bytes,
                    int64_t arrived_us);

/* dirty_data.c; with the mutex. */
void dirty_data_apply(struct cache_client *client, const struct change *change, uint64_t position,
                      struct access access);
uint64_t change_new_dirty_bytes(struct cache_client *client, const struct change *change);
bool change_is_within(const struct change *change, const struct cache_client *client);

/* For a change from a disk. False, with nothing done, if this cache cannot have made it. */
bool dirty_data_recover(struct cache_client *client, const struct change *change,
                        uint64_t position);

void client_forget(struct cache_client *client, struct range bytes); /* whole sectors of pages */
void client_forget_all(struct cache_client *client);
void page_review(struct page *page);
void client_review(struct cache_client *client);
uint64_t client_oldest_dirty_position(const struct cache_client *client);
struct load volume_load(struct cache_volume *volume);

/* logging.c; with the log mutex. */
int log_change(struct cache *cache, struct change *change, uint64_t new_dirty_bytes,
               uint64_t *position);
bool log_has_room(struct cache *cache, const struct change *change, uint64_t new_dirty_bytes);
int client_describe(struct cache_client *client, uint64_t before, struct change *change,
                    int (*emit)(void *context, struct change *change), void *context);
int log_flush(struct cache *cache); /* this and the next two with no lock */
void log_advance_early(struct cache *cache);
void log_sync_if_all_clean(struct cache *cache);
void note_log_failure(struct cache *cache, int result);
struct log *current_log(struct cache *cache); /* a reference, or NULL; with no lock */
uint64_t ring_bytes_for(uint64_t limit_bytes);
uint64_t log_reserve_bytes(uint64_t limit_bytes); /* with so much free, any change has room */

/* recovery.c */
bool client_is_marked_in(const struct cache_client *client, uint64_t log_id);
void announce_damage(struct cache *cache, const char *store, uint64_t lost_bytes);

/*
 * With the mark and log mutexes. Sets each client's condition. Leaves `*log` NULL, with no error,
 * if the file cannot be used; unless it is `*kept`, nobody needs it then.
 */
int recover_log(struct cache *cache, const GPtrArray *clients, struct log **log, bool *kept);

/* cleaner.c; with the mutex. */
void cleaner_run(struct work *work);
void cleaner_wake(struct cache_volume *volume);
bool cleaner_has_work_now(struct cache_client *client);

/* Has the volume's oldest dirty data cleaned now. False if it has none that can be. */
bool volume_hurry(struct cache_volume *volume);

/* marks.c; with no lock of the cache's. */
int client_mark_dirty(struct cache_client *client);
int clients_mark_clean(struct cache *cache, struct cache_client *const *clients, size_t count);

/* flush.c; likewise. */
int client_clean(struct cache_client *client);
int clients_secure_ordered(struct cache *cache); /* makes their changes so far durable */

/* Every client, kept from being freed until the list is released. */
GPtrArray *clients_hold(struct cache *cache);
void clients_release(struct cache *cache, GPtrArray *clients);
