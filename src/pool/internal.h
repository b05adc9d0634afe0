/*
 * The state of a pool, shared by the files of this folder.
 *
 * Metadata is 64-bit words in place in the stores. A *transaction* changes some, by appending them
 * to a ring; a *checkpoint* puts them in place and starts a new *epoch*. Through any crash, the
 * cache keeps writes of metadata in order with all others, so none of that needs a sync.
 *
 * Invariants:
 *  1. Data is written before the transaction that maps it.
 *  2. Nothing goes in place until all data and the whole epoch are on the drives, and the header
 * there says so: the epoch is *sealed*. So even without the cache's log, the drives have whole
 * maps.
 *  3. Those maps stay true: what was freed or ceased to be shared in this epoch is not written to.
 *  4. A node's count is the number of nodes and records that point to it, and likewise an extent's.
 *     A chunk is written in place only if every count on its way is one.
 *  5. After a transaction has failed nothing is written, until it is certain not to be replayed.
 *  6. A thick LUN can write whatever it does not share: see reserve.c.
 *
 * Locks, in order: scan_mutex, load_mutex, move_mutex, a LUN's range lock, change_mutex,
 * slice_lock, mutex.
 */
#pragma once

#include "base/checksum.h"
#include "base/range_lock.h"
#include "base/workers.h"
#include "drive/element.h"
#include "pool/pace.h"
#include "pool/pool.h"

#include <errno.h>

#define SECTOR_WORDS 64U
#define NO_SLICE UINT32_MAX
#define NO_RECORD UINT32_MAX

/* Beyond this, freed space is worth hurrying the cache for. */
#define MOST_DEFERRED_GRANULES (64 * MIB / GRANULE_BYTES)

/* The address of a word of metadata is its store's number above its place in that store. */
#define STORE_SHIFT 52

static inline uint64_t offset_in_store(uint64_t address)
{
    return address & ((UINT64_C(1) << STORE_SHIFT) - 1);
}

enum counter {
    COUNTER_FREE_NODE, /* the first of a list */
    COUNTER_NODES_MADE,
    COUNTER_NODES_USED,
    COUNTER_SLICES_MADE,
    COUNTER_RECORDS_MADE,
    COUNTER_HAS_LOST, /* some map has had a lost chunk */
    COUNTER_COUNT,
};

enum slice_word {
    SLICE_PLACE, /* plus one; 0 if the slice is not in use */
    SLICE_FAMILY,
    SLICE_UNITS, /* in which any granule is used */
    SLICE_TEMPERATURE,
};

enum record_word {
    RECORD_ID, /* 0 if the record is not in use */
    RECORD_ROOT,
    RECORD_GRANULES,
};

/* A slice is a stretch of the pool's addresses. A *place*, numbered likewise, is where one is
 * stored. */
struct slice {
    _Atomic uint32_t place; /* plus one */
    uint64_t family;
    uint64_t units;
    float temperature;

    /* Guarded by change_mutex. */
    uint32_t window;
    bool exhausted[2];
};

struct store {
    struct block_device meter; /* between both caches and its group */
    struct pool *pool;
    struct group *group;
    struct cache_client *client;
    struct flash_client *flash;
    enum tier tier;
    struct store_layout layout;
    uint32_t first_slice;
    uint64_t first_node;

    struct slice *slices;
    _Atomic uint32_t *requests; /* at each place, since the last ranking */
    bool *taken;
    uint32_t taken_count;
    uint32_t lowest_free;
};

struct lun_entry {
    uint64_t id;
    uint64_t root;
    uint64_t granules;
    uint64_t erased_chunks; /* of an orphan, from its start; guarded by change_mutex */
};

struct family {
    uint64_t id;
    uint32_t luns;
    enum tiering policy;
    uint64_t tier_units[TIER_COUNT];

    /* Guarded by change_mutex: free granules set aside for its plain chunks, and for the others. */
    struct range runs[2];
    bool run_is_zeroed;
};

struct pool_port {
    struct block_device device;
    struct pool_lun *lun;
    enum controller controller;
};

/* Of a new backend that is to take over a thick one's reservation, when that is freed. */
struct succession {
    struct pool_lun *from;
    uint64_t units; /* reserved meanwhile: what it needs beyond what it will be left */
    bool counted;   /* so that the units which only `from` has are among those it will be left */
};

struct pool_lun {
    struct pool_port ports[MAX_CONTROLLERS];
    struct pool *pool;
    struct range_lock lock; /* of chunks: shared to use their mappings, exclusive to change them */
    _Atomic enum controller owner;
    atomic_bool compress;
    atomic_bool has_losses;
    _Atomic uint64_t forwarded;
    bool read_only;

    /* Guarded by the pool's mutex. */
    struct pool_lun_spec spec;
    struct family *family;
    uint32_t record;
    uint64_t reserved_units;
    uint64_t reserved_nodes;
    struct succession succession; /* this and the next change with change_mutex too */
    struct pool_lun *heir;
    uint32_t users; /* in the background */
    bool leaving;
    GArray *lost;
};

struct relocation {
    /* Guarded by move_mutex, and changed with their slice locked. */
    _Atomic uint32_t slice; /* NO_SLICE between moves */
    _Atomic uint32_t to;
    uint64_t cursor;

    /* Guarded by the pool's mutex. */
    GArray *moves;
    guint next;
    bool running;
    bool paused;
    enum group_rate rate;
    uint64_t failed_moves;
    uint64_t moved_bytes;
    uint64_t timed_us;
};

struct pool {
    struct work maintenance;
    uint64_t id;
    uint64_t slice_bytes;
    struct pool_owner owner;
    struct store *stores[POOL_MAX_STORES];
    _Atomic uint32_t store_count;
    struct workers *worker;

    atomic_bool online;
    atomic_bool serving;
    atomic_bool loaded;
    atomic_int doubt; /* the error of a transaction that may yet be replayed */

    atomic_bool saw_host_io;

    /* Held while the LUNs' losses are listed. */
    struct mutex scan_mutex;

    /* Held while the pool is loaded or repaired. */
    struct mutex load_mutex;

    /* Guards the slice that is moving. */
    struct mutex move_mutex;

    /* Slices: shared to use their places, exclusive to copy or change them. */
    struct range_lock slice_lock;
    struct relocation relocation;

    /* One transaction, allocation or checkpoint at a time. */
    struct mutex change_mutex;
    uint64_t epoch;
    _Atomic uint64_t ring_used;
    GByteArray *last_entry; /* of this epoch, for the next to have a copy of; or empty */
    bool sealed;
    bool replayed;          /* in this epoch, so a place that seems free may not be */
    GArray *deferred_frees; /* granules freed in this epoch */
    GArray *held;           /* granules in runs, and claimed from them */
    GArray *retired;        /* places left in this epoch */
    _Atomic uint64_t deferred_granules;

    /*
     * Guards the maps in memory, space and plans. Never held across I/O. The copies of metadata
     * change with change_mutex held too.
     */
    struct mutex mutex;
    pthread_cond_t changed;
    GHashTable *sectors;
    GQueue clean_sectors;
    uint64_t checkpoints;
    struct pace pace;
    GHashTable *unshared; /* counts that have fallen in this epoch, by address */
    uint64_t counters[COUNTER_COUNT];
    GArray *records;
    GHashTable *luns;
    GHashTable *families;
    uint64_t used_units;
    uint64_t tier_units[TIER_COUNT]; /* the same, by tier */
    uint64_t claimed_units;          /* by changes that have yet to be committed */
    uint64_t reserved_units;
    uint64_t reserved_nodes;
    uint8_t percent_told; /* how full it was when the owner last heard */
    bool full;            /* it has refused a write, and has gained no space since */
    uint8_t percent_when_full;
    uint64_t free_bytes_when_full;
    int damage;
    enum pool_repair repair;
    bool repaired;

    /* What maintenance has to do; guarded by the mutex. */
    bool stopping;
    bool maintenance_wanted;
    bool maintenance_running;
    bool maintenance_busy;
    bool may_have_orphans;
    bool temperatures_unsaved;
    bool losses_unscanned;
    uint64_t losses_seen;
};

/* g_int64_hash() may look at the low half only, which the stores have in common. */
static inline guint hash_address(gconstpointer address)
{
    return (guint)mix64(*(const uint64_t *)address);
}

static inline sector_set sectors_touching(struct range bytes)
{
    return sectors_between((uint32_t)(bytes.start / SECTOR_BYTES),
                           (uint32_t)divide_up(bytes.end, SECTOR_BYTES));
}

static inline uint64_t slice_granules(const struct pool *pool)
{
    return pool->slice_bytes / GRANULE_BYTES;
}

static inline uint64_t counter_address(enum counter counter)
{
    return COUNTERS_OFFSET + counter * sizeof(uint64_t);
}

static inline uint64_t record_address(uint32_t record, enum record_word word)
{
    return RECORDS_OFFSET + (uint64_t)record * RECORD_BYTES + word * sizeof(uint64_t);
}

static inline struct lun_entry *record_at(const struct pool *pool, uint32_t record)
{
    return &g_array_index(pool->records, struct lun_entry, record);
}

/* stores.c: addresses, and I/O. Only store_of(), slice_at() and node_address() take a number
 * that is out of range, and give NULL or 0. */
uint32_t store_number(const struct pool *pool, uint64_t slice_or_place);
struct store *store_of(const struct pool *pool, uint64_t slice_or_place);
struct slice *slice_at(const struct pool *pool, uint64_t slice);
uint64_t node_address(const struct pool *pool, uint64_t node);
uint64_t slice_address(const struct pool *pool, uint32_t slice, enum slice_word word);
uint64_t count_address(const struct pool *pool, uint64_t granule); /* of its 16 bits */
uint64_t place_offset(const struct pool *pool, uint32_t place);
uint32_t pool_slices(const struct pool *pool);
uint64_t pool_nodes(const struct pool *pool);
void store_free(struct store *store);

enum verb {
    READ,
    WRITE,
    ZERO,
    TRY_READ, /* these two give -EAGAIN rather than wait */
    TRY_WRITE,
};

/* Through either controller, `controller` first. */
int store_io(struct store *store, enum controller controller, enum verb verb,
             const struct block_piece *pieces, size_t count);
int stores_flush(struct pool *pool);
int stores_clean(struct pool *pool);
bool stores_are_clean(struct pool *pool);

/* At the pool's addresses, in any order. */
#define MAX_POOL_PIECES 64U
int pool_io(struct pool *pool, enum controller controller, enum verb verb,
            const struct block_piece *pieces, size_t count);
int pool_zero(struct pool *pool, struct range bytes); /* which may span slices */

/* sectors.c: metadata in memory. */
struct sector {
    uint64_t address;
    uint64_t words[SECTOR_WORDS];
    bool dirty;
    GList link;
};

struct sector *sector_peek(struct pool *pool, uint64_t address); /* with the mutex; or NULL */
int sector_fetch(struct pool *pool, uint64_t address, uint64_t words[SECTOR_WORDS]);
void sector_change(struct pool *pool, uint64_t address, const uint64_t before[SECTOR_WORDS],
                   const uint64_t after[SECTOR_WORDS]); /* with both mutexes */
int sectors_store(struct pool *pool);
void sectors_mark_stored(struct pool *pool); /* this and the next with the mutex */
void sectors_forget(struct pool *pool);

static inline uint32_t word_index(uint64_t address)
{
    return (uint32_t)(address % SECTOR_BYTES / sizeof(uint64_t));
}

/* pool.c; with the mutex. Tells the owner if the pool has become fuller or emptier. */
void review_fullness(struct pool *pool);
void note_refused_write(struct pool *pool);          /* takes the mutex */
int read_metadata(struct pool *pool, GArray *notes); /* with load_mutex only; see ring_load() */

/* copies.c: what is kept of the counters, records and slices; with both mutexes. */
void copies_follow(struct pool *pool, uint64_t address, const uint64_t words[SECTOR_WORDS]);
void copies_note_counts(struct pool *pool, uint64_t address, uint64_t before, uint64_t after);
int copies_load(struct pool *pool); /* with change_mutex only */
void copies_forget(struct pool *pool);

/* ring.c */
struct note {
    uint64_t lun;
    struct range bytes;
    bool zeros;
};

/* Holds change_mutex. An error in any step stays, and makes the commit fail with nothing changed.
 */
struct change_set {
    struct pool *pool;
    int error;
    bool frees;         /* so it may take the last nodes that are not reserved */
    bool for_thick;     /* so it may take those too */
    int64_t used_units; /* how many more it brings into use */
    struct note note;   /* what the host asked for, should this be rolled back */
    GHashTable *by_address;
    GPtrArray *sectors;
};

void change_begin(struct change_set *change, struct pool *pool);
int change_end(struct change_set *change);

/* The same within change_mutex, which then has to have been prepared. */
int ring_prepare(struct pool *pool);
void ring_pace(struct pool *pool); /* after a write has changed a map; may sleep. See pace.h. */
void change_open(struct change_set *change, struct pool *pool);
int change_commit(struct change_set *change);

uint64_t word_get(struct change_set *change, uint64_t address);
void word_set(struct change_set *change, uint64_t address, uint64_t value);
void word_add(struct change_set *change, uint64_t address, int64_t amount);
void change_fail(struct change_set *change, int error);

/* With change_mutex. Given `notes`, the epoch is rolled back unless it is sealed, and the notes of
 * its transactions are added to them. */
int ring_load(struct pool *pool, GArray *notes);
int ring_checkpoint(struct pool *pool);

/* With load_mutex only. Ends the epoch before its first transaction that is lost and has no copy,
 * and adds the notes of the rest. -EIO if there is none, or the epoch is sealed. */
int ring_cut(struct pool *pool, GArray *notes);

/* map.c: a LUN's tree. */
enum extent_kind {
    EXTENT_NONE,
    EXTENT_PLAIN,
    EXTENT_COMPRESSED,
    EXTENT_PART_LOST, /* a plain chunk, then a granule that says which of its sectors are lost */
    EXTENT_LOST,
};

struct extent {
    enum extent_kind kind;
    uint32_t granules;
    uint64_t start;
};

#define MAP_FAN_OUT 62U
#define MAP_MAX_LEVELS 6U
#define NODE_LOST ((UINT64_C(1) << 56) - 1)
#define LEVELS_SHIFT 56
#define NODE_FREE UINT64_MAX
#define WORD_UNKNOWN UINT64_MAX /* of a node that was lost, until the recount */

enum node_word {
    NODE_COUNT,    /* or NODE_FREE */
    NODE_GRANULES, /* mapped below it; or the next free node */
    NODE_ENTRIES,
};

uint64_t lost_entry(bool in_leaf);
bool extent_decode(const struct pool *pool, uint64_t entry, struct extent *extent);

struct mapping {
    struct extent extent;
    uint64_t chunks; /* for which the same holds, from this one on */
    bool shared;
    bool was_shared; /* in this epoch */
};

/* Whether it has space that can be written in place. */
static inline bool mapping_is_own(const struct mapping *mapping)
{
    return mapping->extent.granules > 0 && !mapping->shared && !mapping->was_shared;
}

/* With the chunk locked. Whether it is shared is found out only for a writer. */
int map_look_up(struct pool_lun *lun, uint64_t chunk, enum verb verb, struct mapping *mapping);

/*
 * As for a writer, but it goes no deeper than a shared node, and gives no extent then. `*record` is
 * read with the mutex. With change_mutex, or with the chunk locked.
 */
int map_look_up_own(struct pool *pool, const uint32_t *record, uint64_t chunk,
                    struct mapping *mapping);
void map_set(struct change_set *change, uint32_t record, uint64_t chunk, struct extent extent);

/* Does a part of it. False if there is more to do. */
bool map_clear(struct change_set *change, uint32_t record, struct range chunks);
void map_share(struct change_set *change, uint32_t from, uint32_t to);
void map_lose_all(struct change_set *change, uint32_t record);

/* counts.c: the count of each extent is at its first granule. */
#define COUNT_CONTINUED 0xffffU

static inline uint32_t count_in(uint64_t word, uint64_t address)
{
    return (uint16_t)(word >> address % sizeof word * 8);
}

void extent_hold(struct change_set *change, struct extent extent);
void extent_release(struct change_set *change, struct extent extent);

/* space.c; with change_mutex, prepared. */
#define SLACK_UNITS 64U

enum entitlement {
    FROM_FREE,
    FROM_SLACK,    /* too: it is about to give as much back */
    FROM_RESERVED, /* any LUN's, and the slack */
};

struct claim {
    struct extent extent; /* the caller gives the kind and size */
    enum entitlement entitlement;
    bool zeroed;
};

int space_claim(struct pool_lun *lun, struct claim *claim);
void space_unclaim(struct pool *pool, const struct claim *claim);
void space_drop_runs(struct pool *pool, struct family *family);
void space_unclaim_units(struct pool *pool, uint64_t units);
int64_t space_free_units(const struct pool *pool); /* with the mutex only */

/* Before and after a checkpoint. */
int space_release_slices(struct pool *pool);
void space_give_back(struct pool *pool);

/* A free place in that store, which is then taken. These three with the mutex. */
uint32_t place_take(struct store *store);
void place_set_taken(struct pool *pool, uint32_t place, bool taken);
uint32_t store_loads(const struct pool *pool, struct store_load loads[POOL_MAX_STORES]);

/* reserve.c. The first three with the mutex, and the last two with change_mutex. */
void review_reservation(struct pool_lun *lun);
bool reserve_allows_growth(const struct pool_lun *lun, uint64_t size_bytes);
void reserve_give_up(struct pool_lun *lun);
bool reserve_allows_beginning(const struct pool_lun *lun, const struct pool_lun *source);

/* After map_clear(). Fails the change, or returns the units that it claims until its commit. */
uint64_t reserve_for_clearing(struct change_set *change, const struct pool_lun *lun);

/* chunk.c: a whole chunk in memory. Its bytes are followed by room for a granule. */
#define IMAGE_BYTES (CHUNK_BYTES + GRANULE_BYTES)
#define WHOLE_CHUNK sectors_between(0, CHUNK_SECTORS)

struct image {
    uint8_t *bytes;
    sector_set lost;
};

int image_load(struct pool_lun *lun, struct extent extent, struct image *image, uint8_t *scratch);

/* Leaves what is to be stored at the start of its bytes. */
struct extent image_pack(struct image *image, bool compress, uint8_t *scratch);

/* write.c; with no lock. A piece with no buffer is zeros. */
int mapped_write(struct pool_lun *lun, struct block_piece piece);
int mapped_try_write(struct pool_lun *lun, struct block_piece piece);
int mapped_lose(struct pool_lun *lun, struct range bytes);
int pool_dispel_doubt(struct pool *pool); /* 0 if data may be written */

/* discard.c; with no lock. */
int mapped_discard(struct pool_lun *lun, struct range chunks);

/* erase.c. The second with the chunks locked, and the third with change_mutex. */
bool host_is_short(struct pool *pool);
bool erase_chunks(struct pool_lun *lun, struct range chunks); /* true if all now read as zeros */
void erase_some_of_orphan(struct pool *pool, uint32_t record);

/* read.c; with no lock. */
int mapped_read(struct pool_lun *lun, const struct block_piece *pieces, size_t count,
                enum verb verb);
int mapped_extent(struct pool_lun *lun, struct range bytes, struct block_extent *extent);

static inline struct range chunks_of(struct range bytes)
{
    return (struct range){bytes.start / CHUNK_BYTES, divide_up(bytes.end, CHUNK_BYTES)};
}

static inline struct range piece_bytes(const struct block_piece *piece)
{
    return (struct range){piece->offset, piece->offset + piece->length};
}

static inline struct range part_in_chunk(struct range bytes, uint64_t chunk)
{
    return (struct range){MAX(bytes.start, chunk * CHUNK_BYTES),
                          MIN(bytes.end, (chunk + 1) * CHUNK_BYTES)};
}

extern const struct block_ops pool_port_ops;
extern const struct block_ops meter_ops;

/* luns.c. An *orphan* is the record of a LUN that is gone. False if there is none to give back;
 * errors are left for the next try. */
bool reclaim_some(struct pool *pool, int *result);
void reclaim_all(struct pool *pool);
bool lun_is_thick(const struct pool_lun *lun);
int records_complete(struct pool *pool); /* each LUN gets one, with nothing beyond its end */
GPtrArray *luns_hold(struct pool *pool);
void luns_release(struct pool *pool, GPtrArray *luns);

/* losses.c; with no lock. */
int lun_review_losses(struct pool_lun *lun, struct range bytes);
uint64_t losses_signature(struct pool *pool);
bool extent_is_lost_at(struct pool *pool, struct extent extent, struct range part);
void lun_inherit_losses(struct pool_lun *lun, struct pool_lun *source);

/* relocate.c; the first with move_mutex, the others with no lock. */
void relocation_drop_move(struct pool *pool);
void relocation_abandon_move(struct pool *pool);
int temperatures_save(struct pool *pool);

/* check.c, and repair.c with load_mutex. */
int pool_recount(struct pool *pool);
int pool_repair(struct pool *pool, enum pool_repair repair);

/* maintenance.c */
void maintenance_run(struct work *work);
void maintenance_wake(struct pool *pool); /* with the mutex */
