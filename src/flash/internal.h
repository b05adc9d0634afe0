/*
 * The state of FAST Cache, shared by the files of this folder. Each page has an *entry* in the map
 * at the start of its pair. A write to a group is durable when it returns, so order is all that it
 * takes.
 *
 * Invariants:
 *  1. An entry names a chunk only while its page has that chunk's newest data: it is written after
 *     the data, and cleared before the page is used again or the chunk is written anywhere else.
 *  2. A page gets new data only once its entry says that it is dirty, and its pair's record has a
 * mark for it. So a clean page is what its backing has.
 *  3. If a pair is away, its record stands in for the clearing of entries: before a client writes
 *     without it, the pair is forsaken, and has no mark of that client. The map is written anew
 * before the pair serves again.
 *  4. An entry may say dirty of a page that is clean, and never the reverse.
 *
 * Locks, in order: work_mutex, pair_mutex, a client's range lock, record_mutex, map_gate, mutex.
 */
#pragma once

#include "base/range_lock.h"
#include "base/workers.h"
#include "flash/flash.h"

#include <errno.h>
#include <sys/queue.h>

#define BATCH_CHUNKS 32U
#define BLOCK_PAGES 1024U
#define QUEUED_PROMOTIONS 4096U
#define ENTRY_BYTES 16U
#define RETRY_US 500000

/* A page's list says what it is. In each, the one that was used longest ago comes first. */
enum page_list {
    LIST_CLEAN,
    LIST_CLEANED, /* since it was last used */
    LIST_DIRTY,
    LIST_COUNT,
};

struct flash_page {
    struct flash_client *client; /* NULL while free, or on its way into use */
    struct flash_page *next;     /* in its bucket, or among the free */
    TAILQ_ENTRY(flash_page) link;
    uint64_t chunk : 48;
    uint64_t pair : 8;
    uint64_t list : 2;
    uint64_t evicting : 1; /* it has been chosen to make room */
    uint32_t index;
    uint32_t used_at; /* in accesses, modulo 2^32 */
};

_Static_assert(sizeof(struct flash_page) + 2 * sizeof(void *) <= 64,
               "with its share of the buckets");

TAILQ_HEAD(page_queue, flash_page);

struct pair {
    uint64_t id;
    uint8_t slot;
    struct group *group;
    struct block_device *device;
    uint32_t capacity;
    uint64_t data_offset;

    /* Guarded by the mutex. The record changes with record_mutex held too. */
    struct pair_record record;
    bool recording; /* so its marks cannot be relied on */
    enum group_state state;
    bool leaving;
    bool undecided; /* whether the array has to go on without it */
    bool loaded;
    bool present;
    bool map_is_stale;
    bool drained;           /* and so not to be loaded any more */
    bool marks_are_loose;   /* since it left: they may name clients that go on without it */
    int64_t retry_us;       /* after the pair watcher has failed */
    int64_t drain_retry_us; /* or the mover */

    struct flash_page **blocks;
    uint32_t touched; /* pages beyond this have never been used */
    struct flash_page *free;
    uint32_t used;
    uint32_t dirty;
    uint32_t cursor; /* of draining */
};

struct flash_client {
    struct block_device device;
    struct flash *flash;
    uint64_t id;
    struct block_device *backing;
    uint64_t first_chunk;
    struct range_lock lock; /* of chunks: exclusive to change or move their pages */
    atomic_bool stranded;
    atomic_bool enabled;

    /* Guarded by the mutex. */
    struct page_queue lists[LIST_COUNT];
    uint64_t pages;
    uint64_t dirty_pages;
    enum controller owner;
    uint64_t evicting;
    int64_t dirtied_us; /* when a write last found it with no dirty page */
    int64_t retry_us;   /* after its pages could not be cleaned */
    bool leaving;
    uint32_t users; /* in the background */
    GList holder_link;
};

struct promotion {
    uint64_t client_id;
    uint64_t chunk;
};

/* A thread that there is only while it has something to do. Guarded by the mutex. */
struct flash_worker {
    struct work work;
    struct flash *flash;
    bool running;
    bool busy;
};

struct flash {
    struct flash_worker mover; /* moves pages, and so may wait for any group */
    struct flash_worker
        pair_watcher; /* brings pairs back and keeps their marks, and waits for no other group */
    struct flash_owner owner;
    struct workers *worker;
    struct mutex work_mutex;   /* one batch of the mover's work, or a job's, at a time */
    struct mutex pair_mutex;   /* keeps pairs from coming back */
    struct mutex record_mutex; /* one change of a record at a time */
    struct rwlock map_gate; /* shared to write entries and follow them; exclusive for a whole map */

    atomic_uint pair_count;
    atomic_uint undecided_pairs;
    atomic_uint unloaded_pairs;
    _Atomic int64_t served_us; /* see load_add() */
    _Atomic int64_t last_heavy_us;

    /* Guards pages, pairs and counts. Never held across I/O. */
    struct mutex mutex;
    pthread_cond_t changed;
    pthread_cond_t wanted; /* by either worker */
    _Atomic(struct pair *) pairs[MAX_PAIRS];
    GHashTable *clients;
    GQueue holders; /* the clients that have pages */
    uint32_t enabled_clients;
    struct flash_page **buckets;
    uint64_t bucket_count;
    uint64_t pages;
    uint32_t accesses;
    struct tracked *tracker;
    GArray *promotions;
    struct flash_status counts;
    int64_t quiet_us;

    bool stopping;
};

/* Declares `pair`. With any mutex of these, each of which keeps pairs from
 * going. */
#define FOR_EACH_PAIR(pair, flash)                                                                 \
    for (struct pair * (pair) = next_pair(flash, NULL); (pair); (pair) = next_pair(flash, pair))

struct pair *next_pair(const struct flash *flash, const struct pair *after);
struct pair *find_pair(const struct flash *flash, uint64_t id);

static inline struct pair *pair_of(const struct flash *flash, const struct flash_page *page)
{
    return flash->pairs[page->pair];
}

static inline bool pair_accepts(const struct pair *pair)
{
    return pair->present && pair->state == GROUP_OPTIMAL && !pair->leaving;
}

static inline struct range chunks_touching(uint64_t offset, uint64_t length)
{
    return (struct range){offset / FLASH_PAGE_BYTES, divide_up(offset + length, FLASH_PAGE_BYTES)};
}

/* pages.c: the directory and the lists; with the mutex. */
struct flash_page *page_look_up(const struct flash_client *client, uint64_t chunk);
struct flash_page *page_at(struct pair *pair, uint32_t index); /* which is then touched */
struct flash_page *page_take(struct flash *flash); /* a free one that may be used; or NULL */
void page_give_back(struct flash *flash, struct flash_page *page);
void page_insert(struct flash_client *client, struct flash_page *page, uint64_t chunk,
                 enum page_list list);
void page_move(struct flash_page *page, enum page_list list); /* to its end */
void page_use(struct flash_page *page);
void page_drop(struct flash_page *page);
GPtrArray *pages_in(struct flash_client *client, struct range chunks);
struct flash_page *page_choose_victim(struct flash *flash, const struct flash_client *wanting);

/* pairs.c; with the mutex. */
void pair_leave(struct flash *flash, struct pair *pair);
void review_stranded(struct flash *flash);
bool pair_holds_dirty_data(const struct flash *flash, const struct pair *pair);
bool warden_has_work(const struct flash *flash);
void pair_watcher_run(struct work *work); /* with no lock */

/* A part of a page, and where it is in memory. */
struct page_part {
    struct flash_page *page;
    struct block_piece piece; /* at its offset in the page */
};

/* map.c; with no lock but the pages' clients'. A pair that has failed is noticed. */
int pages_transfer(struct flash *flash, const struct page_part *parts, size_t count, bool writes);

/* With map_gate shared. Writes what the entries should be; for no client, that they are free. */
int entries_store(struct flash *flash, struct flash_page *const *pages, size_t count,
                  const struct flash_client *client);

/* With map_gate exclusive. */
int map_load(struct flash *flash, struct pair *pair);
int map_store(struct flash *flash, struct pair *pair);

/* marks.c; with the pages' chunks locked. */
int marks_ensure(struct flash_client *client, struct flash_page *const *pages, size_t count);
int forsake_unloaded_pairs(struct flash *flash);

/* With record_mutex. The marks become those of the dirty pages, if the pair is loaded. */
int pair_record(struct flash *flash, struct pair *pair, bool forsaken);

/* moving.c; with the pages' chunks locked exclusively. */
int pages_free(struct flash_client *client, struct flash_page *const *pages,
               size_t count); /* as they are */
int pages_expel(struct flash_client *client, struct flash_page *const *pages,
                size_t count); /* cleans, then frees */

/* These lock the chunks, of which there are at most BATCH_CHUNKS. They sort them. */
int chunks_clean(struct flash_client *client, uint64_t *chunks, size_t count);
int chunks_expel(struct flash_client *client, uint64_t *chunks, size_t count);
int chunks_promote(struct flash_client *client, uint64_t *chunks, size_t count);

/* io.c */
extern const struct block_ops flash_client_ops;
bool client_is_ready(const struct flash_client *client); /* with the mutex */

/* worker.c; with the mutex. */
void mover_run(struct work *work); /* with no lock */
void flash_workers_wake(struct flash *flash);
