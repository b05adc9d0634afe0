/* What can be done to an array's LUNs, and asked about them. */
#pragma once

#include "base/jobs.h"
#include "lun/lun.h"
#include "pool/tiering.h"
#include "raid/group.h"

struct lun_table;

enum lun_type {
    LUN_CLASSIC,
    LUN_META,
    LUN_THICK,
    LUN_THIN,
    LUN_SNAPSHOT,
};

extern const char *const lun_type_names[];

/* The domain of a refusal because the LUNs that it names are open. Its code is EBUSY. */
#define LUN_IS_OPEN g_quark_from_static_string("lun-is-open")

struct lun_info {
    uint64_t id; /* never used for another */
    char name[NAME_MAX_LENGTH + 1];
    enum lun_type type;
    char group[NAME_MAX_LENGTH + 1]; /* of its first part; these three may be empty */
    char pool[NAME_MAX_LENGTH + 1];
    char origin[NAME_MAX_LENGTH + 1];
    char reason[320]; /* why it is offline; empty if it is not */
    uint64_t size_bytes;
    uint64_t allocated_bytes;
    uint64_t failovers;
    enum controller usual_owner; /* even while that is down */
    uint64_t created_s;          /* since 1970, or 0 */
    uint32_t mode;
    enum controller owner;      /* or its stand-in, while that is down */
    struct client_status cache; /* in a pool, the whole pool's */
    uint64_t flash_pages;       /* likewise */
    bool uses_flash;
    bool is_open;
    bool stranded;      /* by FAST Cache */
    bool has_gone_back; /* its group, to older images */
    struct recorder_status recorder;
    struct record_status record; /* with an id of 0 if there is none */

    /* In a pool. */
    enum tiering tiering;
    bool compress;
    uint64_t tier_bytes[TIER_COUNT];
    uint64_t forwarded;
};

bool luns_find(struct lun_table *table, const char *name, struct lun_info *info);
bool luns_find_id(struct lun_table *table, uint64_t id, struct lun_info *info);
GArray *luns_list(struct lun_table *table);

/* The same with no list, which for thousands is megabytes. `visit` may not call the array. */
void luns_visit(struct lun_table *table, void (*visit)(const struct lun_info *lun, void *context),
                void *context);

/* A range set of the bytes that give EIO. Empty if there is no such LUN. */
GArray *luns_lost(struct lun_table *table, const char *name);

/* A line for each part of a LUN that is in no pool: its segment's number, its group and its size.
 */
void luns_describe_parts(struct lun_table *table, const char *name, GString *out);

/* In a pool, the whole pool's. Zeros if there is no such LUN. */
struct cached_bytes luns_cached(struct lun_table *table, const char *name);

enum lun_setting {
    SET_MODE = 1 << 0,
    SET_THIN = 1 << 1,
    SET_COMPRESS = 1 << 2,
    SET_TIERING = 1 << 3,
    SET_FLASH = 1 << 4,
    SET_VOLATILE = 1 << 5,
};

struct lun_settings {
    uint32_t which; /* those of the rest that are given */
    uint32_t mode;
    bool thin;
    bool compress;
    enum tiering tiering;
    bool uses_flash;
    bool is_volatile;
};

/* A group, or else a pool and how to be in it. */
struct lun_place {
    const char *group;
    const char *pool;
    struct lun_settings settings;
};

bool luns_create(struct lun_table *table, const char *name, struct lun_place place,
                 uint64_t size_bytes, GError **error);

/* That share of the largest size that a new LUN could have there; or, given its `name`, an old one.
 */
bool luns_share_of_room(struct lun_table *table, const char *name, struct lun_place place,
                        uint32_t percent, uint64_t *size_bytes, GError **error);

bool luns_destroy(struct lun_table *table, const char *name, GError **error);
bool luns_expand(struct lun_table *table, const char *name, uint64_t size_bytes, GError **error);
bool luns_set(struct lun_table *table, const char *name, struct lun_settings settings,
              GError **error);

/* With ANY_CONTROLLER, to the other of its owner's pair. */
bool luns_trespass(struct lun_table *table, const char *name, enum controller to, GError **error);

/* Gives up dirty pages that are lost or stuck, and goes on with what the drives have. */
bool luns_accept_loss(struct lun_table *table, const char *name, GError **error);

bool luns_accept_pool_loss(struct lun_table *table, const char *name, GError **error);

/* Which drive holds a byte of a LUN, and where in its image. That place is cleaned out of the
 * cache. */
bool luns_locate(struct lun_table *table, const char *name, uint64_t offset, uint32_t *slot,
                 uint64_t *image_offset, GError **error);

bool luns_migrate(struct lun_table *table, const char *name, struct lun_place place,
                  enum group_rate rate, uint64_t *job_id, GError **error);

struct join_order {
    const char *const *others; /* ends with NULL */
    bool striped;
    bool force;
};

/* `*job_id` is 0 if it is done already. */
bool luns_join(struct lun_table *table, const char *name, struct join_order order, uint64_t *job_id,
               GError **error);

/* An open LUN cannot be destroyed or restored. Through one controller, whose failure is -EHOSTDOWN;
 * or with ANY_CONTROLLER, through any. */
int luns_open(struct lun_table *table, uint64_t id, enum controller path, struct open_lun *lun);
void luns_close(struct lun_table *table, const struct open_lun *lun);

/* Since the daemon started; zeros if the LUN is gone. */
struct traffic_total luns_traffic(struct lun_table *table, uint64_t id, enum traffic_op op);
