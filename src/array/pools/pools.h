/* What can be done to an array's pools, and asked about them. */
#pragma once

#include "array/groups/drive_choice.h"
#include "base/jobs.h"
#include "config/config.h"
#include "config/slot.h"
#include "pool/pool.h"

struct pool_table;

enum relocation_state {
    RELOCATION_IDLE,
    RELOCATION_ACTIVE,
    RELOCATION_PAUSED,
};

extern const char *const relocation_state_names[];

/* The first are those of enum run_state. */
enum {
    FAST_VP_PAUSED = RUN_STATE_COUNT,
    FAST_VP_NOT_APPLICABLE, /* it has one group, so no slice has anywhere to go */
};

extern const char *const fast_vp_status_names[];

struct pool_info {
    char name[NAME_MAX_LENGTH + 1];
    enum group_state state;
    char reason[320];          /* why it is offline; empty if it is not */
    const char *cache_trouble; /* static text that completes "the pool ..."; or NULL */
    uint64_t slice_bytes;
    struct pool_settings settings;
    struct raid_config raids[TIER_COUNT]; /* of each tier's newest group */
    enum relocation_state relocation;
    uint32_t fast_vp_status;
    struct relocation_run run;
    uint64_t ends_ms; /* by when an active one has to; or CLOCK_NEVER */
    uint64_t planned_bytes;
    uint64_t estimate_ms; /* for the moves that are planned */
    struct pool_status status;
};

bool pools_find(struct pool_table *table, const char *name, struct pool_info *info);
GArray *pools_list(struct pool_table *table);
bool pools_heat(struct pool_table *table, const char *name, enum tier tier, struct heat *heat,
                GError **error);

/* With no members, `raid` is each tier's own or the usual one. */
struct pool_drives {
    struct slot_list slots;
    struct raid_config raid;
    struct drive_request request; /* if there are no slots */
};

bool pools_create(struct pool_table *table, const char *name, struct pool_drives drives,
                  uint64_t slice_bytes, GError **error);

/* `*job_id` is that of the relocation that evens it out, or 0 if that needs none. */
bool pools_expand(struct pool_table *table, const char *name, struct pool_drives drives,
                  uint64_t *job_id, GError **error);
bool pools_destroy(struct pool_table *table, const char *name, GError **error);
bool pools_check(struct pool_table *table, const char *name, struct check_report *report,
                 GError **error);

enum pool_setting {
    SET_SCHEDULED = 1 << 0,
    SET_WINDOW = 1 << 1,
    SET_RATE = 1 << 2,
    SET_ALERT = 1 << 3,
    SET_POOL_FLASH = 1 << 4,
    SET_DAYS = 1 << 5,
};

/* Changes those of the settings that are in `which`. */
bool pools_set(struct pool_table *table, const char *name, struct pool_settings settings,
               uint32_t which, GError **error);

bool pools_relocate_on_terms(struct pool_table *table, const char *name,
                             struct relocation_terms terms, uint64_t *job_id, GError **error);

static inline bool pools_relocate(struct pool_table *table, const char *name, uint64_t *job_id,
                                  GError **error)
{
    return pools_relocate_on_terms(table, name, (struct relocation_terms){0}, job_id, error);
}

bool pools_pause_relocation(struct pool_table *table, const char *name, bool paused,
                            GError **error);
bool pools_stop_relocation(struct pool_table *table, const char *name, GError **error);

/* While the array's relocations are paused, they start and end as usual but move nothing. */
bool pools_pause_all(struct pool_table *table, bool paused, GError **error);
bool pools_are_paused(struct pool_table *table);
