/*
 * The order in which locks are taken: a thread waits for a lock only if all that it holds come
 * earlier in this list. Builds with tests check that, also for range locks and busy marks, which
 * ThreadSanitizer cannot see. What a lock guards is said where it is declared.
 */
#pragma once

enum lock_rank {
    RANK_NONE, /* not checked; for the tests' own locks */

    /* Held across any I/O. */
    RANK_SESSION,
    RANK_CLOCK_FIRING,
    RANK_BUSY,
    RANK_COMMANDS,
    RANK_SNIFFER_STEP,

    RANK_FS_CRASH,
    RANK_FS_EVICTOR,
    RANK_FS,
    RANK_FS_JOURNAL,

    RANK_LUN_RANGES,
    RANK_RECORDER_GATE,
    RANK_CRASH_STATE,
    RANK_RECORD_INDEX,
    RANK_RECORD_GROWTH,
    RANK_STATE_INDEX,
    RANK_STEP_LOG,
    RANK_SCRATCH_FILE,

    RANK_POOL_SCAN,
    RANK_POOL_LOAD,
    RANK_POOL_MOVE,
    RANK_POOL_CHUNKS,
    RANK_POOL_CHANGE,
    RANK_POOL_SLICES,

    RANK_CACHE_RANGES,
    RANK_CACHE_MARKS,
    RANK_CACHE_LOG,
    RANK_LOG_TAIL,
    RANK_LOG_SYNC,

    RANK_FLASH_WORK,
    RANK_FLASH_PAIRS,
    RANK_FLASH_CHUNKS,
    RANK_FLASH_MARKS,
    RANK_FLASH_MAP,

    RANK_GROUP_JOB,
    RANK_GROUP_GATE,
    RANK_GROUP_STRIPES,
    RANK_JOURNAL_SCAN,
    RANK_GROUP_JOURNAL,

    RANK_CONFIG_COMMIT,
    RANK_DRIVE_MAP,

    /* Never held across I/O to a drive. Reading an attribute takes only these. */
    RANK_POLLED_FILES,
    RANK_CONTROL_FILE,
    RANK_ARRAY,
    RANK_FS_TABLE,
    RANK_DELAY_QUEUE,
    RANK_FS_STATUS,
    RANK_CACHE,
    RANK_CACHE_SHARD,
    RANK_CACHE_PATTERN,
    RANK_LOG_PROGRESS,
    RANK_JOBS,
    RANK_REBUILD,
    RANK_POOL,
    RANK_FLASH,
    RANK_GROUP,
    RANK_SNIFFER,
    RANK_STRIPE_MAP,
    RANK_CONFIG,
    RANK_LUN_PORTS,
    RANK_MOUNT,
    RANK_MOUNT_PARTS,
    RANK_REPLY,
    RANK_DRIVE,
    RANK_RECORDER,
    RANK_DRIVE_HEALTH,
    RANK_FAULTS,
    RANK_EVENTS,
    RANK_CLOCK,
    RANK_MONITOR,
    RANK_POLLERS_WAKE,
    RANK_WAITERS,
    RANK_WORKERS,
    RANK_CORES,
    RANK_BUFFERS,

    RANK_COUNT,
};

#ifdef CHECK_LOCK_ORDER
/* Comes before waiting for a lock, and aborts if that is out of order. */
void lock_order_check(enum lock_rank rank);
void lock_order_taken(enum lock_rank rank);
void lock_order_released(enum lock_rank rank);
#else
#define lock_order_check(rank) ((void)(rank))
#define lock_order_taken(rank) ((void)(rank))
#define lock_order_released(rank) ((void)(rank))
#endif
