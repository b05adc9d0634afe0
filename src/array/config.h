/* The array's configuration as plain data. One that has been committed is shared and never changed.
 */
#pragma once

#include "array/sparing.h"
#include "base/range.h"
#include "cache/cache.h"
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
};

struct lun_config {
    uint64_t id;
    char name[NAME_MAX_LENGTH + 1];
    uint64_t group_id;
    uint64_t size_bytes;
    uint32_t mode; /* of its file */
    enum side owner;
    struct cache_mark mark;
    GArray *extents; /* whole stripes, in bytes and in the LUN's order; replaced, never changed */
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
bool config_is_system_drive(const struct config *config, uint64_t serial);

/* The range set of a group's bytes that no LUN has. */
GArray *config_vacant_space(const struct config *config, const struct group_config *group);

/* config_format.c. Decoding checks everything that the rest of the program relies on. */
GByteArray *config_encode(const struct config *config);
struct config *config_decode(GBytes *payload, uint64_t array_id, uint64_t generation);
