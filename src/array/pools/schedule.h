/* Whether a pool relocates at a given time, and what becomes of its record of that. Pure. */
#pragma once

#include "config/config.h"

/* Of the window, on the pool's days, whether or not its schedule is on. */
uint64_t schedule_next_start(struct pool_settings settings, uint64_t now_ms); /* later than now */
uint64_t schedule_end(struct pool_settings settings, uint64_t now_ms); /* 0 if it is not open */

struct relocation_plan {
    bool wanted;
    enum group_rate rate;
    uint64_t ends_ms; /* CLOCK_NEVER if it is not wanted, or has no end */
};

struct relocation_plan relocation_plan(const struct pool_config *pool, uint64_t now_ms);

struct relocation_facts {
    uint64_t before_ms; /* when the pool was last looked at */
    uint64_t now_ms;
    bool has_moves;
    bool has_failed; /* to move a slice, in this run */
};

/* Brings `relocating`, `terms` and `run` up to date. True if any has changed. */
bool relocation_advance(struct pool_config *pool, struct relocation_facts facts);
