/* What can be done to an array's FAST Cache, and asked about it. */
#pragma once

#include "base/jobs.h"
#include "config/slot.h"
#include "flash/flash.h"

struct cache_admin;

#define FAST_CACHE_TARGET "fast-cache"

enum fast_cache_state {
    FAST_CACHE_NONE,
    FAST_CACHE_ENABLED,
    FAST_CACHE_DEGRADED,
    FAST_CACHE_DISABLING,
    FAST_CACHE_FAULTED,
};

extern const char *const fast_cache_state_names[];

struct fast_cache_info {
    enum fast_cache_state state;
    uint64_t quiet_ms;
    uint64_t pair_bytes; /* the most that each may hold; 0 if no limit has been set */
    struct flash_status status;
};

void caches_fast_cache_info(struct cache_admin *admin, struct fast_cache_info *info);

/* Neighbours in the list are pairs. Each, and any later one, holds at most `pair_bytes`. */
bool caches_create_fast_cache(struct cache_admin *admin, struct slot_list slots,
                              uint64_t pair_bytes, GError **error);
bool caches_expand_fast_cache(struct cache_admin *admin, struct slot_list slots, uint64_t *job_id,
                              GError **error);
bool caches_shrink_fast_cache(struct cache_admin *admin, uint64_t drives, uint64_t *job_id,
                              GError **error);
bool caches_destroy_fast_cache(struct cache_admin *admin, uint64_t *job_id, GError **error);
bool caches_set_fast_cache_quiet(struct cache_admin *admin, uint64_t quiet_ms, GError **error);
