/* The LUNs of a configuration. */
#pragma once

#include "base/range.h"
#include "base/text.h"
#include "config/values.h"
#include "geometry/meta_layout.h"

#define MAX_LUNS 8192U

/* Images of the group from before a generation may hold another LUN's data in a part's space. */
struct part_claims {
    uint64_t made_generation;
    uint64_t grown_generation; /* of its last expansion */
    uint64_t first_size_bytes; /* before its first, if it has had one */
};

/* A classic LUN is one of these, and a metaLUN several. */
struct part_config {
    uint64_t group_id;
    uint64_t size_bytes;
    bool striped;           /* with the part before */
    struct cache_mark mark; /* its client's id is the part's */
    GArray *extents; /* whole stripes, in bytes and in the part's order; replaced, never changed */
    struct part_claims claims;
};

/* Where a LUN's data is: in parts, or in a pool. One that is all zeros is none. */
struct backend_config {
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
    uint64_t created_s; /* since 1970; 0 if it was made in format 1 */
    uint32_t mode;      /* of its file */
    enum controller owner;
    uint64_t origin_id;      /* the LUN of which it is a snapshot, or 0 */
    uint64_t consistency_id; /* or 0 */
    bool shuns_flash;        /* while it is in no pool */
    struct backend_config backend;

    struct backend_config target; /* while it migrates */
    uint32_t former_parts;        /* while others are being joined to those; else 0 */
    uint64_t cursor;              /* of either */
    enum group_rate rate;
};

static inline uint32_t part_count(const struct backend_config *backend)
{
    return backend->parts ? backend->parts->len : 0;
}

static inline struct part_config *backend_part(const struct backend_config *backend, guint index)
{
    return &g_array_index(backend->parts, struct part_config, index);
}

static inline bool backend_exists(const struct backend_config *backend)
{
    return backend->parts || backend->pool_id != 0;
}

/* A backend owns its list of parts, and each part a reference to its extents. */
struct backend_config backend_copy(const struct backend_config *backend);
void backend_add_part(struct backend_config *backend, struct part_config part); /* takes another */
void backend_clear(struct backend_config *backend);

typedef struct backend_config owned_backend;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(owned_backend, backend_clear)

bool backend_is_in(const struct backend_config *backend, uint64_t group_or_pool_id);
struct shape lun_shape(const struct lun_config *lun);
