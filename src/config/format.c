#include "config/format.h"

#include "base/clock.h"

/* IEEE 754 */
union real_bits {
    double real;
    uint64_t bits;
};

void encode_mark(GByteArray *out, struct cache_mark mark)
{
    put8(out, (uint8_t)mark.state);
    put64(out, mark.store_id);
    put64(out, mark.position);
}

struct cache_mark decode_mark(struct decoder *in, uint64_t client_id)
{
    struct cache_mark mark = {.client_id = client_id, .state = get8(in)};
    mark.store_id = get64(in);
    mark.position = get64(in);
    in->failed |= mark.state > MARK_VAULTED;
    return mark;
}

static void encode_group(GByteArray *out, const struct group_config *group)
{
    put64(out, group->spec.id);
    put_text(out, group->spec.name);
    put8(out, (uint8_t)group->spec.level);
    put8(out, (uint8_t)group->type);
    put8(out, (uint8_t)group->rate);
    put8(out, group->hold_percent);
    put64(out, group->spec.member_bytes);
    put64(out, group->pool_id);
    encode_mark(out, group->mark);
    put32(out, group->membership.out);
    put8(out, (uint8_t)group->spec.members);
    for (uint32_t i = 0; i < group->spec.members; i++) {
        put64(out, group->membership.serials[i]);
        put32(out, group->membership.terms[i]);
        put64(out, group->membership.targets[i]);
        put32(out, group->homes[i]);
    }
}

static void encode_pool(GByteArray *out, const struct pool_config *pool)
{
    put64(out, pool->id);
    put_text(out, pool->name);
    put64(out, pool->slice_bytes);
    put8(out, pool->settings.scheduled);
    put64(out, pool->settings.window.start_ms);
    put64(out, pool->settings.window.length_ms);
    put8(out, (uint8_t)pool->settings.rate);
    put8(out, pool->settings.alert_percent);
    put8(out, pool->settings.uses_flash);
    put8(out, pool->relocating);
    put64(out, pool->stopped_until_ms);
    put8(out, (uint8_t)pool->repair);
}

static void encode_pair(GByteArray *out, const struct pair_config *pair)
{
    put64(out, pair->id);
    put8(out, pair->leaving);
    put8(out, pair->record.forsaken);
    put32(out, pair->record.marks->len);
    for (guint i = 0; i < pair->record.marks->len; i++) {
        put64(out, mark_at(pair->record.marks, i).client_id);
        put64(out, mark_at(pair->record.marks, i).chunks.start);
        put64(out, mark_at(pair->record.marks, i).chunks.end);
    }
}

/* This and the next two are what format 2 has added. */
static void encode_sparing(GByteArray *out, const struct config *config)
{
    put8(out, (uint8_t)config->spare_fit);
    put8(out, (uint8_t)config->spare_method);
    put8(out, config->defers_service);
    put32(out, config->model_policies->len);
    for (guint i = 0; i < config->model_policies->len; i++) {
        const struct model_policy *own =
            &g_array_index(config->model_policies, struct model_policy, i);
        put8(out, (uint8_t)own->model.type);
        put64(out, own->model.size_bytes);
        put8(out, (uint8_t)own->policy.kind);
        put32(out, own->policy.one_in);
    }
}

static void encode_relocation(GByteArray *out, const struct config *config)
{
    put8(out, config->relocation_paused);
    for (guint i = 0; i < config->pools->len; i++) {
        const struct pool_config *pool = config_pool(config, i);
        put8(out, pool->settings.days);
        put8(out, pool->terms.has_rate);
        put8(out, (uint8_t)pool->terms.rate);
        put64(out, pool->terms.until_ms);
        put8(out, (uint8_t)pool->run.state);
        put64(out, pool->run.start_ms);
        put64(out, pool->run.end_ms);
    }
}

/* The id of the start that made the configuration comes last of all. */
static void encode_history(GByteArray *out, const struct config *config)
{
    put64(out, config->revision);
    for (guint i = 0; i < config->groups->len; i++) {
        put64(out, config_group(config, i)->least_generation);
        put64(out, config_group(config, i)->older_generation);
    }
    put32(out, config->outdated->len);
    for (guint i = 0; i < config->outdated->len; i++)
        put64(out, g_array_index(config->outdated, uint64_t, i));
    put32(out, config->starts->len);
    for (guint i = 0; i < config->starts->len; i++) {
        const struct past_start *past = start_at(config->starts, i);
        put8(out, past->witnessed);
        put32(out, past->start.number);
        put64(out, past->start.id);
    }
}

void encode_before_luns(GByteArray *out, const struct config *config)
{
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
    put8(out, (uint8_t)(config->timed | config->notify_on << 1));
    put32(out, config->notify_user);
    const char *notify = config->notify ? config->notify : "";
    put32(out, (uint32_t)strlen(notify));
    g_byte_array_append(out, (const uint8_t *)notify, (guint)strlen(notify));
    put64(out, config->cache_bytes);
    put64(out, config->max_age_ms);
    put8(out, config->write_back);
    put32(out, config->pools->len);
    for (guint i = 0; i < config->pools->len; i++)
        encode_pool(out, config_pool(config, i));
    put32(out, config->consistency_groups->len);
    for (guint i = 0; i < config->consistency_groups->len; i++) {
        put64(out, config_consistency(config, i)->id);
        put_text(out, config_consistency(config, i)->name);
    }
    put32(out, config->groups->len);
    for (guint i = 0; i < config->groups->len; i++)
        encode_group(out, config_group(config, i));
    put64(out, config->flash_quiet_ms);
    put32(out, config->pair_pages);
    put32(out, config->pairs->len);
    for (guint i = 0; i < config->pairs->len; i++)
        encode_pair(out, config_pair(config, i));
    put32(out, config->luns->len);
}

void encode_after_luns(GByteArray *out, const struct config *config)
{
    encode_sparing(out, config);
    encode_relocation(out, config);
    encode_history(out, config);
}

GByteArray *config_encode(const struct config *config)
{
    GByteArray *out = g_byte_array_new();
    encode_before_luns(out, config);
    for (guint i = 0; i < config->luns->len; i++)
        encode_lun(out, config_lun(config, i));
    encode_after_luns(out, config);
    return out;
}

bool is_new(GHashTable *seen, char sort, const char *name, uint64_t number)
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
    group.pool_id = get64(in);
    group.mark = decode_mark(in, group.spec.id);
    group.membership.out = get32(in);
    group.spec.members = get8(in);
    if (!name_is_valid(group.spec.name) || group.spec.level >= RAID_LEVEL_COUNT ||
        layout_check(group.spec.level, group.spec.members) || group.type >= DRIVE_TYPE_COUNT ||
        group.rate >= RATE_COUNT || (group.hold_percent > 100 && group.hold_percent != NO_HOLD) ||
        group.spec.member_bytes < DRIVE_MIN_BYTES || group.spec.member_bytes > DRIVE_MAX_BYTES ||
        group.membership.out >> group.spec.members != 0 || !is_new(seen, 'g', group.spec.name, 0) ||
        !is_new_id(seen, group.spec.id) ||
        (group.pool_id != 0 && !config_pool_by_id(config, group.pool_id)))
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

static bool decode_pool(struct decoder *in, struct config *config, GHashTable *seen)
{
    struct pool_config pool = {.id = get64(in), .settings.days = ALL_DAYS, .run = NO_RUN};
    get_text(in, pool.name, sizeof pool.name);
    pool.slice_bytes = get64(in);
    pool.settings.scheduled = get8(in) != 0;
    pool.settings.window.start_ms = get64(in);
    pool.settings.window.length_ms = get64(in);
    pool.settings.rate = get8(in);
    pool.settings.alert_percent = get8(in);
    pool.settings.uses_flash = get8(in) != 0;
    pool.relocating = get8(in) != 0;
    pool.stopped_until_ms = get64(in);
    pool.repair = get8(in);
    g_array_append_val(config->pools, pool);
    return name_is_valid(pool.name) && slice_size_is_valid(pool.slice_bytes) &&
           pool_settings_are_valid(pool.settings) && pool.repair <= REPAIR_ROLL_BACK &&
           is_new(seen, 'p', pool.name, 0) && is_new_id(seen, pool.id);
}

static bool decode_consistency(struct decoder *in, struct config *config, GHashTable *seen)
{
    struct consistency_config group = {.id = get64(in)};
    get_text(in, group.name, sizeof group.name);
    g_array_append_val(config->consistency_groups, group);
    return name_is_valid(group.name) && is_new(seen, 'c', group.name, 0) &&
           is_new_id(seen, group.id);
}

static bool decode_pair(struct decoder *in, struct config *config)
{
    struct pair_config pair = {.id = get64(in), .record.marks = marks_new()};
    pair.leaving = get8(in) != 0;
    pair.record.forsaken = get8(in) != 0;
    bool valid = config->pairs->len < MAX_PAIRS;
    for (uint32_t count = get_count(in, sizeof(struct flash_mark)); count > 0; count--) {
        struct flash_mark mark = {.client_id = get64(in)};
        mark.chunks.start = get64(in);
        mark.chunks.end = get64(in);
        valid = valid && mark.chunks.start < mark.chunks.end &&
                mark.chunks.end <= UINT64_MAX / FLASH_PAGE_BYTES;
        g_array_append_val(pair.record.marks, mark);
    }
    g_array_append_val(config->pairs, pair);
    struct group_config *group = config_group_by_id(config, pair.id);
    if (!valid || !group || group->is_pair || group->pool_id != 0 || group->spec.level != RAID_1)
        return false;
    marks_tidy(pair.record.marks);
    group->is_pair = true;
    return true;
}

static const char *decode_path(struct decoder *in)
{
    const size_t length = get_count(in, 1);
    g_autofree char *path = g_strndup((const char *)get_bytes(in, length), length);
    in->failed |= length > 0 && (!path || *path != '/');
    return length > 0 ? g_intern_string(path) : NULL;
}

static bool decode_sparing(struct decoder *in, struct config *config, GHashTable *seen)
{
    config->spare_fit = get8(in);
    config->spare_method = get8(in);
    config->defers_service = get8(in) != 0;
    bool valid = config->spare_fit < FIT_COUNT && config->spare_method < METHOD_COUNT;
    for (uint32_t count = get_count(in, 1); valid && count > 0; count--) {
        struct model_policy own = {.model.type = get8(in)};
        own.model.size_bytes = get64(in);
        own.policy.kind = get8(in);
        own.policy.one_in = get32(in);
        g_array_append_val(config->model_policies, own);
        valid = own.model.type < DRIVE_TYPE_COUNT && spare_policy_is_valid(own.policy) &&
                is_new(seen, 'm', drive_type_names[own.model.type], own.model.size_bytes);
    }
    return valid;
}

static bool decode_relocation(struct decoder *in, struct config *config)
{
    bool valid = true;
    config->relocation_paused = get8(in) != 0;
    for (guint i = 0; valid && i < config->pools->len; i++) {
        struct pool_config *pool = config_pool(config, i);
        pool->settings.days = get8(in);
        pool->terms.has_rate = get8(in) != 0;
        pool->terms.rate = get8(in);
        pool->terms.until_ms = get64(in);
        pool->run.state = get8(in);
        pool->run.start_ms = get64(in);
        pool->run.end_ms = get64(in);
        valid = pool_settings_are_valid(pool->settings) && pool->terms.rate < RATE_MAX &&
                pool->run.state < RUN_STATE_COUNT &&
                (pool->run.state == RUN_NONE || pool->run.start_ms <= CLOCK_MAX_MS);
    }
    return valid;
}

static bool decode_history(struct decoder *in, struct config *config)
{
    config->revision = get64(in);
    for (guint i = 0; i < config->groups->len; i++) {
        config_group(config, i)->least_generation = get64(in);
        config_group(config, i)->older_generation = get64(in);
    }
    for (uint32_t count = get_count(in, sizeof(uint64_t)); count > 0; count--)
        g_array_append_vals(config->outdated, &(uint64_t){get64(in)}, 1);
    bool valid = config->revision <= config->generation;
    for (uint32_t count = get_count(in, 1); valid && count > 0; count--) {
        struct past_start past = {.witnessed = get8(in) != 0};
        past.start.number = get32(in);
        past.start.id = get64(in);
        valid = starts_add(config->starts, past);
    }
    return valid && config_author(config).number == start_number_of(config->generation);
}

struct array_start config_decode_author(GBytes *payload, uint32_t version, uint64_t generation)
{
    struct array_start author = {start_number_of(generation), 0};
    size_t length;
    const uint8_t *bytes = g_bytes_get_data(payload, &length);
    if (version > 1 && length >= sizeof author.id)
        author.id = load64(bytes + length - sizeof author.id);
    return author;
}

struct config *config_decode(GBytes *payload, uint64_t array_id, uint64_t generation)
{
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    g_autoptr(config_ptr) config = config_new(array_id);
    struct decoder in = decoder_of(payload);
    config->generation = config->revision = generation;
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
    const uint8_t switches = get8(&in);
    config->timed = (switches & 1) != 0;
    config->notify_on = MIN(switches >> 1, NOTIFY_CLEAR);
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
        valid = decode_pool(&in, config, seen);
    for (uint32_t count = get_count(&in, 1); valid && count > 0; count--)
        valid = decode_consistency(&in, config, seen);
    for (uint32_t count = get_count(&in, 1); valid && count > 0; count--)
        valid = decode_group(&in, config, seen);
    config->flash_quiet_ms = get64(&in);
    config->pair_pages = get32(&in);
    valid = valid && config->flash_quiet_ms <= CLOCK_MAX_MS && config->pair_pages > 0 &&
            config->pair_pages <= MAX_PAIR_PAGES;
    for (uint32_t count = get_count(&in, 1); valid && count > 0; count--)
        valid = decode_pair(&in, config);
    for (uint32_t count = get_count(&in, 1); valid && count > 0; count--)
        valid = decode_lun(&in, config, seen);
    valid =
        valid && (in.left == 0 || (decode_sparing(&in, config, seen) &&
                                   decode_relocation(&in, config) && decode_history(&in, config)));
    for (guint i = 0; valid && i < config->pools->len; i++) {
        g_autoptr(GPtrArray) stores = config_stores(config, config_pool(config, i)->id);
        valid = stores->len > 0 && stores_fit(stores, config_pool(config, i)->slice_bytes, NULL);
    }
    if (valid)
        lun_list_summarise(config->luns);
    valid = valid && luns_agree(config);
    return valid && !in.failed && in.left == 0 ? g_steal_pointer(&config) : NULL;
}
