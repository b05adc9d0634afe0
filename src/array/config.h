/* The array's configuration as plain data. One that has been committed is shared and never changed.
 */
#pragma once

#include "array/sparing.h"
#include "base/range.h"
#include "cache/cache.h"
#include "lun/shape.h"
#include "pool/pool.h"
#include "raid/group.h"
#include "raid/reliability.h"

#define SYSTEM_DRIVES 4U
#define MAX_LUNS 8192U
#define MIN_DRIVE_TIMEOUT_MS 100
#define DEFAULT_DRIVE_TIMEOUT_MS 15000

struct group_config {
    struct group_spec spec;
    struct membership membership;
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
};

struct pool_config {
    uint64_t id;
    char name[NAME_MAX_LENGTH + 1];
    uint64_t slice_bytes;
    struct pool_settings settings;
    bool relocating;           /* until nothing is left to move, whatever the window */
    uint64_t stopped_until_ms; /* the window in which it was stopped */
    enum pool_repair repair;
};

struct consistency_config {
    uint64_t id;
    char name[NAME_MAX_LENGTH + 1];
};

/* A classic LUN is one of these, and a metaLUN several. */
struct part_config {
    uint64_t group_id;
    uint64_t size_bytes;
    bool striped;           /* with the part before */
    struct cache_mark mark; /* its client's id is the part's */
    GArray *extents; /* whole stripes, in bytes and in the part's order; replaced, never changed */
};

/* Where a LUN's data is: in parts, or in a pool. One that is all zeros is none. */
struct body_config {
    GArray *parts;
    uint64_t pool_id;
    uint64_t id;
    uint64_t family;
    enum tiering tiering;
    bool thin;
    bool compress;
    bool derived;
};

struct lun_config {
    uint64_t id;
    char name[NAME_MAX_LENGTH + 1];
    uint64_t size_bytes;
    uint32_t mode; /* of its file */
    enum side owner;
    uint64_t origin_id;      /* the LUN of which it is a snapshot, or 0 */
    uint64_t consistency_id; /* or 0 */
    bool shuns_flash;        /* while it is in no pool */
    struct body_config body;

    struct body_config target; /* while it migrates */
    uint32_t former_parts;     /* while others are being joined to those; else 0 */
    uint64_t cursor;           /* of either */
    enum group_rate rate;
};

struct config {
    atomic_uint *references; /* apart, so that a copy can be made by assignment */
    uint64_t array_id;
    uint64_t generation;
    uint64_t system_serials[SYSTEM_DRIVES];
    uint64_t spare_delay_ms;
    struct spare_policy spare_policy;
    enum spare_rules spare_rules;
    bool sniffer;
    struct drive_reliability reliability;
    uint64_t drive_timeout_ms;
    bool timed;
    const char *notify; /* interned, or NULL */
    uint32_t notify_user;
    uint64_t cache_bytes;
    uint64_t max_age_ms;
    bool write_back;
    GArray *groups; /* of struct group_config */
    GArray *luns;   /* of struct lun_config */
    uint64_t flash_quiet_ms;
    uint32_t pair_pages; /* the most that each is to hold */
    GArray *pairs;
    GArray *pools;
    GArray *consistency_groups;
};

struct config *config_new(uint64_t array_id);
struct config *config_copy(const struct config *config);
struct config *config_ref(struct config *config);
void config_unref(struct config *config);

typedef struct config config_ptr;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(config_ptr, config_unref)

static inline struct group_config *config_group(const struct config *config, guint index)
{
    return &g_array_index(config->groups, struct group_config, index);
}

static inline struct lun_config *config_lun(const struct config *config, guint index)
{
    return &g_array_index(config->luns, struct lun_config, index);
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

static inline uint32_t part_count(const struct body_config *body)
{
    return body->parts ? body->parts->len : 0;
}

static inline struct part_config *body_part(const struct body_config *body, guint index)
{
    return &g_array_index(body->parts, struct part_config, index);
}

static inline bool body_exists(const struct body_config *body)
{
    return body->parts || body->pool_id != 0;
}

/* A body owns its list of parts, and each part a reference to its extents. */
struct body_config body_copy(const struct body_config *body);
void body_add_part(struct body_config *body, struct part_config part); /* takes another */
void body_clear(struct body_config *body);

typedef struct body_config owned_body;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(owned_body, body_clear)

bool body_is_in(const struct body_config *body, uint64_t group_or_pool_id);
struct shape lun_shape(const struct lun_config *lun);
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
struct lun_config *config_find_lun(const struct config *config, const char *name);
struct lun_config *config_lun_by_id(const struct config *config, uint64_t id);
struct pair_config *config_pair_by_id(const struct config *config, uint64_t id);
struct pool_config *config_find_pool(const struct config *config, const char *name);
struct pool_config *config_pool_by_id(const struct config *config, uint64_t id);
struct consistency_config *config_find_consistency(const struct config *config, const char *name);
struct consistency_config *config_consistency_by_id(const struct config *config, uint64_t id);
bool config_is_system_drive(const struct config *config, uint64_t serial);

void config_add_lun(struct config *config, const struct lun_config *lun); /* a copy */
void config_remove_lun(struct config *config, uint64_t id);

/* Lists of pointers into the configuration. Migrations' targets are among the parts. */
GPtrArray *config_marks(const struct config *config);
GPtrArray *config_parts_in(const struct config *config, uint64_t group_id);
GPtrArray *config_stores(const struct config *config, uint64_t pool_id); /* its groups */

/* The first LUN that is in that group or pool, or on its way there; or NULL. */
const struct lun_config *config_tenant_of(const struct config *config, uint64_t id);

/* The range set of a group's bytes that no LUN or pool has. */
GArray *config_vacant_space(const struct config *config, const struct group_config *group);

/* config_format.c and lun_format.c. Decoding checks everything that the rest of the program relies
 * on. */
GByteArray *config_encode(const struct config *config);
struct config *config_decode(GBytes *payload, uint64_t array_id, uint64_t generation);
