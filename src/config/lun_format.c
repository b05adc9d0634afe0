/* The LUNs in a stored configuration. */
#include "config/format.h"

enum part_flag {
    PART_STRIPED = 1,
    PART_HAS_CLAIMS = 2, /* never in format 1 */
};

enum lun_flag {
    LUN_SHUNS_FLASH = 1,
    LUN_HAS_CREATION_TIME = 2, /* never in format 1 */
};

static void encode_backend(GByteArray *out, const struct backend_config *backend)
{
    put64(out, backend->pool_id);
    if (backend->pool_id != 0) {
        put64(out, backend->id);
        put64(out, backend->family);
        put8(out, (uint8_t)backend->tiering);
        put8(out, backend->thin);
        put8(out, backend->compress);
        put8(out, backend->derived);
        return;
    }
    put8(out, (uint8_t)part_count(backend));
    for (uint32_t i = 0; i < part_count(backend); i++) {
        const struct part_config *part = backend_part(backend, i);
        put64(out, part->mark.client_id);
        encode_mark(out, part->mark);
        put64(out, part->group_id);
        put64(out, part->size_bytes);
        put8(out, (part->striped ? PART_STRIPED : 0) | PART_HAS_CLAIMS);
        put64(out, part->claims.made_generation);
        put64(out, part->claims.grown_generation);
        put64(out, part->claims.first_size_bytes);
        put32(out, part->extents->len);
        for (guint j = 0; j < part->extents->len; j++) {
            put64(out, range_at(part->extents, j).start);
            put64(out, range_at(part->extents, j).end);
        }
    }
}

/* No LUN has the id 0. */
void encode_gap(GByteArray *out, uint32_t length)
{
    put64(out, 0);
    put32(out, length - LEAST_GAP_BYTES);
}

void encode_lun(GByteArray *out, const struct lun_config *lun)
{
    put64(out, lun->id);
    put_text(out, lun->name);
    put64(out, lun->size_bytes);
    put32(out, lun->mode);
    put8(out, (uint8_t)lun->owner);
    put64(out, lun->origin_id);
    put64(out, lun->consistency_id);
    put8(out, (lun->shuns_flash ? LUN_SHUNS_FLASH : 0) |
                  (lun->created_s != 0 ? LUN_HAS_CREATION_TIME : 0));
    if (lun->created_s != 0)
        put64(out, lun->created_s);
    put8(out, (uint8_t)lun->former_parts);
    put64(out, lun->cursor);
    put8(out, (uint8_t)lun->rate);
    encode_backend(out, &lun->backend);
    encode_backend(out, &lun->target);
}

static bool is_size(uint64_t bytes)
{
    return bytes > 0 && bytes % SECTOR_BYTES == 0;
}

static bool decode_part(struct decoder *in, const struct config *config,
                        struct backend_config *backend, GHashTable *seen)
{
    g_autoptr(GArray) extents = range_set_new();
    struct part_config part = {.mark = decode_mark(in, get64(in)), .extents = extents};
    part.group_id = get64(in);
    part.size_bytes = get64(in);
    const uint8_t flags = get8(in);
    part.striped = (flags & PART_STRIPED) != 0;
    if (flags & PART_HAS_CLAIMS) {
        part.claims.made_generation = get64(in);
        part.claims.grown_generation = get64(in);
        part.claims.first_size_bytes = get64(in);
    }
    bool valid = !part.striped ||
                 (part_count(backend) > 0 && part.size_bytes % META_ELEMENT_BYTES == 0 &&
                  part.size_bytes == backend_part(backend, part_count(backend) - 1)->size_bytes);
    for (uint32_t count = get_count(in, 2 * sizeof(uint64_t)); count > 0; count--) {
        struct range extent;
        extent.start = get64(in);
        extent.end = get64(in);
        valid = valid && extent.start < extent.end;
        g_array_append_val(extents, extent);
    }
    backend_add_part(backend, part);
    const struct group_config *group = config_group_by_id(config, part.group_id);
    return valid && group && group->pool_id == 0 && !group->is_pair && is_size(part.size_bytes) &&
           part.size_bytes <= range_set_total(extents) && is_new_id(seen, part.mark.client_id);
}

static bool decode_backend(struct decoder *in, const struct config *config,
                           struct backend_config *backend, GHashTable *seen)
{
    if ((backend->pool_id = get64(in)) != 0) {
        backend->id = get64(in);
        backend->family = get64(in);
        backend->tiering = get8(in);
        backend->thin = get8(in) != 0;
        backend->compress = get8(in) != 0;
        backend->derived = get8(in) != 0;
        return config_pool_by_id(config, backend->pool_id) && backend->tiering < TIERING_COUNT &&
               is_new_id(seen, backend->id);
    }
    const uint32_t count = get8(in);
    bool valid = count <= MAX_PARTS;
    for (uint32_t i = 0; i < count && valid; i++)
        valid = decode_part(in, config, backend, seen);
    return valid;
}

static bool holds(const struct backend_config *backend, uint32_t parts, uint64_t size_bytes)
{
    uint64_t held_bytes = 0;
    for (uint32_t i = 0; i < parts; i++)
        held_bytes += backend_part(backend, i)->size_bytes;
    return backend->pool_id != 0 ? size_bytes <= POOL_LUN_MAX_BYTES : held_bytes == size_bytes;
}

static bool backends_fit(const struct lun_config *lun)
{
    const uint32_t parts = part_count(&lun->backend);
    const struct shape shape = lun_shape(lun);
    if (lun->cursor > lun->size_bytes || lun->cursor % SECTOR_BYTES != 0)
        return false;
    if (lun->former_parts != 0)
        return lun->former_parts < parts && !backend_exists(&lun->target) &&
               holds(&lun->backend, lun->former_parts, lun->size_bytes) &&
               lun->cursor >= shape_first_cursor(&shape);
    return holds(&lun->backend, parts, lun->size_bytes) && part_count(&lun->target) <= 1 &&
           (!backend_exists(&lun->target) ||
            holds(&lun->target, part_count(&lun->target), lun->size_bytes));
}

bool decode_lun(struct decoder *in, struct config *config, GHashTable *seen)
{
    struct lun_config lun = {.id = get64(in)};
    if (lun.id == 0) {
        (void)get_bytes(in, get_count(in, 1));
        lun.id = get64(in);
    }
    get_text(in, lun.name, sizeof lun.name);
    lun.size_bytes = get64(in);
    lun.mode = get32(in);
    lun.owner = get8(in);
    lun.origin_id = get64(in);
    lun.consistency_id = get64(in);
    const uint8_t flags = get8(in);
    lun.shuns_flash = (flags & LUN_SHUNS_FLASH) != 0;
    lun.created_s = flags & LUN_HAS_CREATION_TIME ? get64(in) : 0;
    lun.former_parts = get8(in);
    lun.cursor = get64(in);
    lun.rate = get8(in);
    g_auto(owned_backend) backend = {0};
    g_auto(owned_backend) target = {0};
    if (config->luns->len == MAX_LUNS || !decode_backend(in, config, &backend, seen) ||
        !decode_backend(in, config, &target, seen))
        return false;
    lun.backend = backend;
    lun.target = target;
    lun_list_add(config->luns, &lun);
    const bool needs_pool = lun.origin_id != 0 || lun.consistency_id != 0;
    return name_is_valid(lun.name) && is_size(lun.size_bytes) && backends_fit(&lun) &&
           lun.mode <= 0777 && lun.owner < MAX_CONTROLLERS && lun.rate < RATE_COUNT &&
           (!needs_pool || (lun.backend.pool_id != 0 && part_count(&lun.target) == 0)) &&
           (lun.origin_id == 0 || config_lun_by_id(config, lun.origin_id)) &&
           (lun.consistency_id == 0 || config_consistency_by_id(config, lun.consistency_id)) &&
           is_new(seen, 'l', lun.name, 0) && is_new_id(seen, lun.id);
}

/* Extents lie inside the group and apart exactly if they and the vacant space add up to it. */
static bool extents_fit(const struct config *config, const struct group_config *group)
{
    const struct layout layout = group_config_layout(group);
    g_autoptr(GArray) vacant = config_vacant_space(config, group);
    g_autoptr(GPtrArray) parts = lun_list_parts_in(config->luns, group->spec.id);
    uint64_t left_bytes = layout_size_bytes(&layout) - range_set_total(vacant);
    for (guint i = 0; i < parts->len; i++) {
        const GArray *extents = ((const struct part_config *)parts->pdata[i])->extents;
        for (guint j = 0; j < extents->len; j++) {
            if (range_length(range_at(extents, j)) > left_bytes)
                return false;
            left_bytes -= range_length(range_at(extents, j));
        }
    }
    return true;
}

bool luns_agree(const struct config *config)
{
    bool valid = true;
    for (guint i = 0; valid && i < config->groups->len; i++)
        valid = extents_fit(config, config_group(config, i));
    return valid;
}
