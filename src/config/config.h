/* The array's configuration as plain data. One that has been committed is shared and never changed.
 */
#pragma once

#include "base/clock.h"
#include "base/range.h"
#include "config/flash_marks.h"
#include "config/lun_list.h"
#include "config/slot.h"
#include "config/starts.h"
#include "geometry/pool_layout.h"

#define SYSTEM_DRIVES 4U
#define MIN_DRIVE_TIMEOUT_MS 100
#define DEFAULT_DRIVE_TIMEOUT_MS 15000

struct group_config {
    struct group_spec spec;
    struct membership membership;
    uint64_t least_generation; /* members whose superblocks are all below this are older copies */
    uint64_t older_generation; /* of the images to which it has last gone back */
    enum drive_type type;
    enum group_rate rate;
    uint8_t hold_percent;
    uint32_t homes[MAX_MEMBERS]; /* the slot that each member is to be copied back to, or NO_SLOT */
    uint64_t pool_id;       /* 0 unless it is private; a pool's stores are in this list's order */
    struct cache_mark mark; /* of a private one */
    bool is_pair;           /* of FAST Cache */
};

struct pair_config {
    uint64_t id; /* its group's */
    bool leaving;
    struct pair_record record;
};

struct pool_settings {
    bool scheduled;
    struct window window;
    enum group_rate rate;
    uint8_t alert_percent;
    bool uses_flash;
    uint8_t days; /* on which the window opens */
};

struct pool_config {
    uint64_t id;
    char name[NAME_MAX_LENGTH + 1];
    uint64_t slice_bytes;
    struct pool_settings settings;
    bool relocating; /* on these terms, whatever the window */
    struct relocation_terms terms;
    struct relocation_run run;
    uint64_t stopped_until_ms; /* the window in which it was stopped */
    enum pool_repair repair;
};

struct consistency_config {
    uint64_t id;
    char name[NAME_MAX_LENGTH + 1];
};

struct model_policy {
    struct drive_model model;
    struct spare_policy policy;
};

enum notify_on {
    NOTIFY_ALERT,
    NOTIFY_BOTH,
    NOTIFY_CLEAR,
};

struct config {
    atomic_uint *references; /* apart, so that a copy can be made by assignment */
    uint64_t array_id;
    uint64_t generation;
    uint64_t revision; /* the last generation that changed more than `starts` or a least one */
    GArray *starts;    /* ends with the one that made it; empty in format 1. Shared. */
    uint64_t system_serials[SYSTEM_DRIVES];
    uint64_t spare_delay_ms;
    struct spare_policy spare_policy;
    GArray *model_policies; /* for the spare pools that have their own */
    enum spare_rules spare_rules;
    enum spare_fit spare_fit;
    enum spare_method spare_method;
    bool defers_service;
    bool relocation_paused;
    bool sniffer;
    struct drive_reliability reliability;
    uint64_t drive_timeout_ms;
    bool timed;
    const char *notify; /* interned, or NULL */
    uint32_t notify_user;
    enum notify_on notify_on;
    uint64_t cache_bytes;
    uint64_t max_age_ms;
    bool write_back;
    GArray *groups; /* of struct group_config */
    struct lun_list *luns;
    uint64_t flash_quiet_ms;
    uint32_t pair_pages; /* the most that each is to hold */
    GArray *pairs;
    GArray *pools;
    GArray *consistency_groups;
    GArray *
        outdated; /* ids of the cache's clients that are offline, since their group has gone back */
};

struct config *config_new(uint64_t array_id);
struct config *config_copy(const struct config *config);
struct config *config_ref(struct config *config);
void config_unref(struct config *config);

bool config_is_outdated(const struct config *config, uint64_t client_id);
void config_set_outdated(struct config *draft, uint64_t client_id, bool is_outdated);

typedef struct config config_ptr;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(config_ptr, config_unref)

static inline struct group_config *config_group(const struct config *config, guint index)
{
    return &g_array_index(config->groups, struct group_config, index);
}

static inline const struct lun_config *config_lun(const struct config *config, guint index)
{
    return lun_list_at(config->luns, index);
}

static inline struct pair_config *config_pair(const struct config *config, guint index)
{
    return &g_array_index(config->pairs, struct pair_config, index);
}

static inline struct pool_config *config_pool(const struct config *config, guint index)
{
    return &g_array_index(config->pools, struct pool_config, index);
}

static inline struct consistency_config *config_consistency(const struct config *config,
                                                            guint index)
{
    return &g_array_index(config->consistency_groups, struct consistency_config, index);
}

static inline struct layout group_config_layout(const struct group_config *group)
{
    return layout_of(group->spec.level, group->spec.members, group->spec.member_bytes);
}

static inline struct array_start config_author(const struct config *config)
{
    return config->starts->len > 0 ? start_at(config->starts, config->starts->len - 1)->start
                                   : (struct array_start){start_number_of(config->generation), 0};
}

#define NO_RUN ((struct relocation_run){RUN_NONE, CLOCK_NEVER, CLOCK_NEVER})

bool pool_settings_are_valid(struct pool_settings settings);

static inline bool drive_timeout_is_valid(uint64_t timeout_ms)
{
    return timeout_ms >= MIN_DRIVE_TIMEOUT_MS && timeout_ms <= CLOCK_MAX_MS;
}

/* NULL if there is none. */
struct group_config *config_find_group(const struct config *config, const char *name);
struct group_config *config_group_by_id(const struct config *config, uint64_t id);
struct group_config *config_group_of(const struct config *config, uint64_t serial,
                                     uint32_t *position);
struct group_config *config_user_of(const struct config *config, uint64_t serial,
                                    uint32_t *position); /* as a member or a target */
const struct lun_config *config_find_lun(const struct config *config, const char *name);
const struct lun_config *config_lun_by_id(const struct config *config, uint64_t id);
struct pair_config *config_pair_by_id(const struct config *config, uint64_t id);
struct pool_config *config_find_pool(const struct config *config, const char *name);
struct pool_config *config_pool_by_id(const struct config *config, uint64_t id);
struct consistency_config *config_find_consistency(const struct config *config, const char *name);
struct consistency_config *config_consistency_by_id(const struct config *config, uint64_t id);
bool config_is_system_drive(const struct config *config, uint64_t serial);
struct spare_policy config_spare_policy(const struct config *config, struct drive_model model);

/* Of a LUN that exists. Removing one ends the life of pointers to the draft's others. */
struct lun_config *config_edit_lun(struct config *draft, uint64_t id);
void config_remove_lun(struct config *draft, uint64_t id);

bool config_has_mark(const struct config *config, enum mark_state state);

/* A pool's groups, as pointers into the configuration that are to be read only. */
GPtrArray *config_stores(const struct config *config, uint64_t pool_id);

/* Whether one pool can have all those groups. */
bool stores_fit(const GPtrArray *stores, uint64_t slice_bytes, GError **error);

/* The first LUN that is in that group or pool, or on its way there; or NULL. */
const struct lun_config *config_tenant_of(const struct config *config, uint64_t id);

/* The range set of a group's bytes that no LUN or pool has. */
GArray *config_vacant_space(const struct config *config, const struct group_config *group);

/* format.c and lun_format.c. Decoding checks everything that the rest of the program relies
 * on. */
GByteArray *config_encode(const struct config *config);
struct config *config_decode(GBytes *payload, uint64_t array_id, uint64_t generation);

/* config_author() of a stored one, without decoding the rest. */
struct array_start config_decode_author(GBytes *payload, uint32_t version, uint64_t generation);
