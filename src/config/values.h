/* The values that a configuration is made of, and which the layers above it act on. */
#pragma once

#include "base/text.h"
#include "config/controllers.h"
#include "geometry/raid_layout.h"

#include <stdatomic.h>

/* Of groups. */

enum group_rate {
    RATE_LOW,
    RATE_MEDIUM,
    RATE_HIGH,
    RATE_MAX,
    RATE_COUNT,
};

#define NO_HOLD UINT8_MAX

struct group_spec {
    uint64_t id;
    char name[NAME_MAX_LENGTH + 1];
    enum raid_level level;
    uint32_t members;
    uint64_t member_bytes;
};

struct membership {
    uint64_t serials[MAX_MEMBERS];
    uint32_t terms[MAX_MEMBERS];   /* how many spares each position has taken */
    uint64_t targets[MAX_MEMBERS]; /* the drive that each is being copied to, or 0 */
    uint32_t out;                  /* members that the group has gone on without */
};

struct drive_reliability {
    uint64_t mttf_ms;
    double error_rate; /* bits that cannot be read, for each bit read */
};

bool reliability_is_valid(struct drive_reliability drives);

/* Of sparing. */

enum spare_rules {
    RULES_NEAREST,
    RULES_BUS,
    RULES_ZONE,
    RULES_COUNT,
};

enum policy_kind {
    POLICY_RECOMMENDED, /* one in 30 */
    POLICY_NONE,
    POLICY_PER_HUNDRED, /* two in 100: at least eight disks, and one for the first 32 of flash */
    POLICY_RATIO,
    POLICY_KIND_COUNT,
};

struct spare_policy {
    enum policy_kind kind;
    uint32_t one_in; /* of a ratio */
};

bool spare_policy_is_valid(struct spare_policy policy);

enum spare_fit {
    FIT_LARGER, /* any drive of the type that has room */
    FIT_SAME,   /* only one of the member's own spare pool */
    FIT_COUNT,
};

enum spare_method {
    METHOD_DIRECT,    /* an ailing member is copied, and any category of spare will do */
    METHOD_PERMANENT, /* it is rebuilt, never on a non-preferred spare, and not copied back */
    METHOD_COUNT,
};

/* The drives of one type and size are a *spare pool*. */
struct drive_model {
    enum drive_type type;
    uint64_t size_bytes;
};

static inline bool models_are_same(struct drive_model a, struct drive_model b)
{
    return a.type == b.type && a.size_bytes == b.size_bytes;
}

/* Of the cache. */

#define CACHE_MIN_BYTES (16 * MIB)
#define CACHE_DEFAULT_BYTES (256 * MIB)

/* The most whose dirty pages the vault can hold. */
#define CACHE_MAX_BYTES (64 * GIB)

enum mark_state {
    MARK_CLEAN,   /* the drives have everything; log records of this client do not count */
    MARK_LOGGED,  /* may be dirty: the log `store_id` has the rest, from `position` on */
    MARK_VAULTED, /* the dump `store_id` has the rest, in its first `position` bytes */
};

/* Kept on the drives: a store cannot be the only record of what it held. */
struct cache_mark {
    uint64_t client_id;
    enum mark_state state;
    uint64_t store_id;
    uint64_t position;
};

/* Of pools. */

enum tiering {
    TIERING_HIGHEST,
    TIERING_AUTO,
    TIERING_HIGH_THEN_AUTO,
    TIERING_LOWEST,
    TIERING_COUNT,
};

#define HOUR_MS (UINT64_C(3600) * 1000)
#define DAY_MS (24 * HOUR_MS)

/* The same hours of each day, the day before the first included. */
struct window {
    uint64_t start_ms; /* after midnight */
    uint64_t length_ms;
};

/* A set of days has a bit for each, from Monday, on which the array clock starts. */
#define WEEK_DAYS 7U
#define ALL_DAYS 0x7fU

enum run_state {
    RUN_NONE,
    RUN_ACTIVE,
    RUN_COMPLETED,
    RUN_STOPPED,
    RUN_OUT_OF_TIME,
    RUN_FAILED, /* some slices could not be read */
    RUN_STATE_COUNT,
};

/* A pool's latest relocation. While one is active, the end is that of the one before. */
struct relocation_run {
    enum run_state state;
    uint64_t start_ms; /* each CLOCK_NEVER if there has been none */
    uint64_t end_ms;
};

/* How a relocation goes that is not bound to the schedule. */
struct relocation_terms {
    bool has_rate; /* otherwise it has the pool's */
    enum group_rate rate;
    uint64_t until_ms; /* 0 if it goes on until nothing is left to move */
};

enum pool_repair {
    REPAIR_NONE,
    REPAIR_RECOUNT,   /* after sectors of its maps have been lost */
    REPAIR_ROLL_BACK, /* to its last checkpoint, and then recount: after dirty pages are given up */
};
