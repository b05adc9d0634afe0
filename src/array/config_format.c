#include "array/config.h"

#include "base/clock.h"
#include "base/codec.h"

/* IEEE 754 */
union real_bits {
    double real;
    uint64_t bits;
};

static void encode_group(GByteArray *out, const struct group_config *group)
{
    put64(out, group->spec.id);
    put_text(out, group->spec.name);
    put8(out, (uint8_t)group->spec.level);
    put8(out, (uint8_t)group->type);
    put8(out, (uint8_t)group->rate);
    put8(out, group->hold_percent);
    put64(out, group->spec.member_bytes);
    put32(out, group->membership.out);
    put8(out, (uint8_t)group->spec.members);
    for (uint32_t i = 0; i < group->spec.members; i++) {
        put64(out, group->membership.serials[i]);
        put32(out, group->membership.terms[i]);
        put64(out, group->membership.targets[i]);
        put32(out, group->homes[i]);
    }
}

static void encode_lun(GByteArray *out, const struct lun_config *lun)
{
    put64(out, lun->id);
    put_text(out, lun->name);
    put64(out, lun->group_id);
    put64(out, lun->size_bytes);
    put32(out, lun->mode);
    put8(out, (uint8_t)lun->owner);
    put8(out, (uint8_t)lun->mark.state);
    put64(out, lun->mark.store_id);
    put64(out, lun->mark.position);
    put32(out, lun->extents->len);
    for (guint i = 0; i < lun->extents->len; i++) {
        put64(out, range_at(lun->extents, i).start);
        put64(out, range_at(lun->extents, i).end);
    }
}

GByteArray *config_encode(const struct config *config)
{
    GByteArray *out = g_byte_array_new();
    for (uint32_t i = 0; i < SYSTEM_DRIVES; i++)
        put64(out, config->system_serials[i]);
    put64(out, config->spare_delay_ms);
    put8(out, (uint8_t)config->spare_policy.kind);
    put32(out, config->spare_policy.one_in);
    put64(out, config->reliability.mttf_ms);
    put64(out, (union real_bits){.real = config->reliability.error_rate}.bits);
    put8(out, (uint8_t)config->spare_rules);
    put8(out, config->sniffer);
    put64(out, config->drive_timeout_ms);
    put8(out, config->timed);
    put32(out, config->notify_user);
    const char *notify = config->notify ? config->notify : "";
    put32(out, (uint32_t)strlen(notify));
    g_byte_array_append(out, (const uint8_t *)notify, (guint)strlen(notify));
    put64(out, config->cache_bytes);
    put64(out, config->max_age_ms);
    put8(out, config->write_back);
    put32(out, config->groups->len);
    for (guint i = 0; i < config->groups->len; i++)
        encode_group(out, config_group(config, i));
    put32(out, config->luns->len);
    for (guint i = 0; i < config->luns->len; i++)
        encode_lun(out, config_lun(config, i));
    return out;
}

/* Names, ids and serials that have been seen, each behind a letter for its sort. */
static bool is_new(GHashTable *seen, char sort, const char *name, uint64_t number)
{
    return g_hash_table_add(seen, g_strdup_printf("%c%s/%" G_GUINT64_FORMAT, sort, name, number));
}

static bool decode_group(struct decoder *in, struct config *config, GHashTable *seen)
{
    struct group_config group = {0};
    group.spec.id = get64(in);
    get_text(in, group.spec.name, sizeof group.spec.name);
    group.spec.level = get8(in);
    group.type = get8(in);
    group.rate = get8(in);
    group.hold_percent = get8(in);
    group.spec.member_bytes = get64(in);
    group.membership.out = get32(in);
    group.spec.members = get8(in);
    if (!name_is_valid(group.spec.name) || group.spec.level >= RAID_LEVEL_COUNT ||
        layout_check(group.spec.level, group.spec.members) || group.type >= DRIVE_TYPE_COUNT ||
        group.rate >= RATE_COUNT || (group.hold_percent > 100 && group.hold_percent != NO_HOLD) ||
        group.spec.member_bytes < DRIVE_MIN_BYTES || group.spec.member_bytes > DRIVE_MAX_BYTES ||
        group.membership.out >> group.spec.members != 0 || !is_new(seen, 'g', group.spec.name, 0) ||
        !is_new(seen, 'i', "", group.spec.id))
        return false;
    for (uint32_t i = 0; i < group.spec.members; i++) {
        group.membership.serials[i] = get64(in);
        group.membership.terms[i] = get32(in);
        const uint64_t target = group.membership.targets[i] = get64(in);
        group.homes[i] = get32(in);
        if (!is_new(seen, 's', "", group.membership.serials[i]) ||
            group.membership.serials[i] == 0 || (target != 0 && !is_new(seen, 's', "", target)) ||
            (group.homes[i] >= SLOT_COUNT && group.homes[i] != NO_SLOT))
            return false;
    }
    g_array_append_val(config->groups, group);
    return true;
}

static bool decode_lun(struct decoder *in, struct config *config, GHashTable *seen)
{
    struct lun_config lun = {.extents = range_set_new()};
    lun.id = get64(in);
    get_text(in, lun.name, sizeof lun.name);
    lun.group_id = get64(in);
    lun.size_bytes = get64(in);
    lun.mode = get32(in);
    lun.owner = get8(in);
    lun.mark.client_id = lun.id;
    lun.mark.state = get8(in);
    lun.mark.store_id = get64(in);
    lun.mark.position = get64(in);
    bool ordered = true;
    for (uint32_t count = get_count(in, 2 * sizeof(uint64_t)); count > 0; count--) {
        struct range extent;
        extent.start = get64(in);
        extent.end = get64(in);
        ordered = ordered && extent.start < extent.end;
        g_array_append_val(lun.extents, extent);
    }
    g_array_append_val(config->luns, lun);
    return ordered && name_is_valid(lun.name) && config_group_by_id(config, lun.group_id) &&
           lun.size_bytes > 0 && lun.size_bytes <= range_set_total(lun.extents) &&
           lun.mode <= 0777 && lun.size_bytes % SECTOR_BYTES == 0 && lun.owner < SIDE_COUNT &&
           lun.mark.state <= MARK_VAULTED && is_new(seen, 'l', lun.name, 0) &&
           is_new(seen, 'i', "", lun.id);
}

/* Extents lie inside the group and apart exactly if they and the vacant space add up to it. */
static bool extents_fit(const struct config *config, const struct group_config *group)
{
    const struct layout layout =
        layout_of(group->spec.level, group->spec.members, group->spec.member_bytes);
    g_autoptr(GArray) vacant = config_vacant_space(config, group);
    uint64_t left_bytes = layout_size_bytes(&layout) - range_set_total(vacant);
    for (guint i = 0; i < config->luns->len; i++) {
        const struct lun_config *lun = config_lun(config, i);
        for (guint j = 0; lun->group_id == group->spec.id && j < lun->extents->len; j++) {
            if (range_length(range_at(lun->extents, j)) > left_bytes)
                return false;
            left_bytes -= range_length(range_at(lun->extents, j));
        }
    }
    return true;
}

static const char *decode_path(struct decoder *in)
{
    const size_t length = get_count(in, 1);
    g_autofree char *path = g_strndup((const char *)get_bytes(in, length), length);
    in->failed |= length > 0 && (!path || *path != '/');
    return length > 0 ? g_intern_string(path) : NULL;
}

struct config *config_decode(GBytes *payload, uint64_t array_id, uint64_t generation)
{
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    g_autoptr(config_ptr) config = config_new(array_id);
    struct decoder in = decoder_of(payload);
    config->generation = generation;
    for (uint32_t i = 0; i < SYSTEM_DRIVES; i++)
        config->system_serials[i] = get64(&in);
    config->spare_delay_ms = get64(&in);
    config->spare_policy.kind = get8(&in);
    config->spare_policy.one_in = get32(&in);
    config->reliability.mttf_ms = get64(&in);
    config->reliability.error_rate = (union real_bits){.bits = get64(&in)}.real;
    config->spare_rules = get8(&in);
    config->sniffer = get8(&in) != 0;
    config->drive_timeout_ms = get64(&in);
    config->timed = get8(&in) != 0;
    config->notify_user = get32(&in);
    config->notify = decode_path(&in);
    config->cache_bytes = get64(&in);
    config->max_age_ms = get64(&in);
    config->write_back = get8(&in) != 0;

    bool valid = reliability_is_valid(config->reliability) && config->spare_rules < RULES_COUNT &&
                 drive_timeout_is_valid(config->drive_timeout_ms) &&
                 spare_policy_is_valid(config->spare_policy) &&
                 config->spare_delay_ms <= CLOCK_MAX_MS && config->max_age_ms <= CLOCK_MAX_MS &&
                 config->cache_bytes >= CACHE_MIN_BYTES && config->cache_bytes <= CACHE_MAX_BYTES;
    for (uint32_t count = get_count(&in, 1); valid && count > 0; count--)
        valid = decode_group(&in, config, seen);
    for (uint32_t count = get_count(&in, 1); valid && count > 0; count--)
        valid = decode_lun(&in, config, seen);
    for (guint i = 0; valid && i < config->groups->len; i++)
        valid = extents_fit(config, config_group(config, i));
    return valid && !in.failed && in.left == 0 ? g_steal_pointer(&config) : NULL;
}
