/*
 * A pool: LUNs that are mapped, a chunk at a time, onto the slices of some private groups. It sits
 * above the cache, and reaches each group, its *store*, through one client.
 *
 * Its owner keeps the list of stores and LUNs in the array's configuration. A LUN is made here
 * first and named there afterwards; whatever the pool has and nobody names is given back by itself.
 */
#pragma once

#include "base/jobs.h"
#include "cache/cache.h"
#include "flash/flash.h"
#include "pool/tiering.h"
#include "raid/group.h"

struct pool;
struct pool_lun;

struct pool_owner {
    /* Neither may block. The first may call for a job or an alert; the second only for a look. */
    void (*changed)(void *context);
    void (*noticed)(void *context);
    /* Whether the host disk is nearly full. Called with no lock that guards what attributes show.
     */
    bool (*host_is_tight)(void *context);
    void *context;
};

struct pool *pool_new(uint64_t id, uint64_t slice_bytes, const struct pool_owner *owner);

/* Always in the same order. A new group reads as zeros, which is an empty store. */
void pool_add_store(struct pool *pool, struct group *group, enum tier tier,
                    struct cache_volume *volume, struct cache_mark mark, struct flash *flash);
void pool_use_flash(struct pool *pool,
                    bool uses); /* for the data of its stores that are not flash */
struct flash_client *pool_flash_client(struct pool *pool,
                                       uint32_t store);              /* NULL until it is added */
struct cache_client *pool_client(struct pool *pool, uint32_t store); /* likewise */

/* Ends its background work for good. Freeing writes nothing, and comes after its LUNs'. */
void pool_stop(struct pool *pool);
void pool_free(struct pool *pool);

/*
 * Whether all its groups and clients work; and what it has to do before it serves again. That has
 * to be on record before anything is given up, and until the status says that it is done.
 */
void pool_set_condition(struct pool *pool, bool online, enum pool_repair repair);

/* With it offline, before its clients accept their loss: waits for its I/O, and forgets its maps.
 */
void pool_forget(struct pool *pool);

/* Reads what it needs to serve and to report, if it has not yet. Any I/O does that too. */
int pool_load(struct pool *pool);

/* That, and lists what is lost, so that all that it reports is true from now on. */
void pool_prepare(struct pool *pool);

/* Gives back the space of LUNs that are gone, for about that long. The rest follows by itself. */
void pool_reclaim(struct pool *pool, int64_t for_us);

/* Makes the drives alone hold its maps, and hands freed space to the cache to be zeroed. */
int pool_checkpoint(struct pool *pool);

/* Does now all that it would write by itself, as far as it can, and ends with a checkpoint. */
void pool_sync(struct pool *pool);

struct check_report {
    uint64_t luns;
    uint64_t nodes;
    uint64_t stored_bytes;
    char problem[160]; /* the first, if the result is -EUCLEAN */
};

/* Nothing can be allocated meanwhile. */
int pool_check(struct pool *pool, struct check_report *report);

struct tier_status {
    uint64_t size_bytes;
    uint64_t used_bytes; /* a reservation is in no tier until it is written */
    uint64_t free_bytes; /* in slices that nothing has */
    uint64_t up_bytes;   /* still to be moved from it */
    uint64_t down_bytes;
    uint64_t within_bytes;
};

struct pool_status {
    uint64_t size_bytes;
    uint64_t used_bytes; /* with what thick LUNs have reserved */
    uint64_t reserved_bytes;
    uint8_t percent; /* of used_bytes, or of the space for maps if that is fuller */
    bool full;       /* it has refused a write, and has gained no space since */
    bool loaded;
    bool repaired;
    int damage; /* the errno for which its metadata cannot be read */
    struct tier_status tiers[TIER_COUNT];
    uint64_t moved_bytes;
    uint64_t failed_moves;      /* of slices that could not be read */
    double move_bytes_a_second; /* 0 until something has been moved */
};

/* These answer from memory and never wait for I/O. */
void pool_status(struct pool *pool, struct pool_status *status);
bool pool_is_at_rest(struct pool *pool);
bool pool_has_lost_maps(struct pool *pool);
GArray *pool_store_losses(struct pool *pool, uint32_t store); /* a range set of its group's bytes */

#define HEAT_CELLS 1024U

/* A tier's slices in the order of their places, in so many cells at most. */
struct heat {
    uint32_t slices;
    uint32_t slices_a_cell;
    uint32_t count;
    float cells[HEAT_CELLS]; /* the hottest in each, with this hour's requests; negative if free */
};

void pool_heat(struct pool *pool, enum tier tier, struct heat *heat);

/* Lets the temperatures cool for that long, adds what has happened since, and plans the moves. */
void pool_rank(struct pool *pool, uint64_t hours);

/* Before it is loaded: it was `full` when the array last ran. */
void pool_recall_refusal(struct pool *pool);

/* The job makes the planned moves. It is done when none is left, and cancelled if it is stopped. */
extern const struct job_type pool_relocate_job;
void pool_set_relocating(struct pool *pool, bool relocating, enum group_rate rate);
void pool_pause_relocating(struct pool *pool, bool paused); /* along with every other pool */
bool pool_has_moves(struct pool *pool);

struct pool_lun_spec {
    uint64_t id;
    uint64_t family; /* a LUN with its snapshots and clones, which share slices and a policy */
    uint64_t size_bytes;
    enum tiering tiering;
    enum controller owner;
    bool thick;
    bool compress;
    bool read_only;
    bool derived; /* it began as a snapshot or a clone */
};

/* For one that the pool has, or is about to be given. Freeing it gives its space back. */
struct pool_lun *pool_lun_new(struct pool *pool, const struct pool_lun_spec *spec);
void pool_lun_free(struct pool_lun *lun);

/*
 * Takes all but the id, family, `read_only` and `derived`. -ENOSPC, with nothing changed, if a
 * thick LUN is to grow by more than is free.
 */
int pool_lun_change(struct pool_lun *lun, const struct pool_lun_spec *spec);

/*
 * Gives a new LUN its map: an empty one, or one shared with a source that is not being written.
 * -ENOSPC if it is thick and does not fit, or if a thick source could not get a map of its own
 * again. It is durable after pool_flush().
 */
int pool_lun_begin(struct pool_lun *lun, struct pool_lun *source);
int pool_flush(struct pool *pool);

/*
 * For a LUN that is not being written, and a new thin one that is to replace it. If the first is
 * thick, the second becomes so when the first is freed. -ENOSPC if it would not fit then.
 */
int pool_lun_bequeath(struct pool_lun *lun, struct pool_lun *heir);

/* Through one controller, whose failure is -EHOSTDOWN. Any but its owner forwards. */
struct block_device *pool_lun_port(struct pool_lun *lun, enum controller controller);

/* Where a byte is stored. -ENODATA if nowhere; for a compressed one, the start of its chunk. */
int pool_lun_locate(struct pool_lun *lun, uint64_t offset, uint32_t *store, uint64_t *place);

struct pool_lun_status {
    uint64_t allocated_bytes;
    uint64_t tier_bytes[TIER_COUNT]; /* of its family */
    uint64_t forwarded;
};

/* These answer from memory too. */
void pool_lun_status(struct pool_lun *lun, struct pool_lun_status *status);
GArray *pool_lun_lost(struct pool_lun *lun);
