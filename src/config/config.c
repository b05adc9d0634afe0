#include "config/config.h"

#include "base/error.h"

#include <string.h>

#define DEFAULT_SPARE_DELAY_MS (UINT64_C(5) * 60 * 1000)

/* Under small flushed writes, five seconds give the disk half the work that one second does. */
#define DEFAULT_MAX_AGE_MS 5000
#define DEFAULT_FLASH_QUIET_MS 1000
#define DEFAULT_MTTF_MS (UINT64_C(500000) * 3600 * 1000)
#define DEFAULT_ERROR_RATE 1e-15

bool pool_settings_are_valid(struct pool_settings settings)
{
    return settings.window.start_ms < DAY_MS && settings.window.length_ms > 0 &&
           settings.window.length_ms <= DAY_MS && settings.rate < RATE_MAX &&
           settings.alert_percent <= 100 && settings.days > 0 && settings.days <= ALL_DAYS;
}

static void pair_config_clear(gpointer pair)
{
    g_array_unref(((struct pair_config *)pair)->record.marks);
}

struct config *config_new(uint64_t array_id)
{
    struct config *config = g_new0(struct config, 1);
    config->references = g_new(atomic_uint, 1);
    atomic_init(config->references, 1);
    config->array_id = array_id;
    config->starts = starts_new();
    config->spare_delay_ms = DEFAULT_SPARE_DELAY_MS;
    config->reliability = (struct drive_reliability){DEFAULT_MTTF_MS, DEFAULT_ERROR_RATE};
    config->model_policies = g_array_new(FALSE, FALSE, sizeof(struct model_policy));
    config->defers_service = true;
    config->sniffer = true;
    config->drive_timeout_ms = DEFAULT_DRIVE_TIMEOUT_MS;
    config->cache_bytes = CACHE_DEFAULT_BYTES;
    config->max_age_ms = DEFAULT_MAX_AGE_MS;
    config->write_back = true;
    config->groups = g_array_new(FALSE, FALSE, sizeof(struct group_config));
    config->luns = g_new0(struct lun_list, 1);
    config->pair_pages = MAX_PAIR_PAGES;
    config->flash_quiet_ms = DEFAULT_FLASH_QUIET_MS;
    config->pairs = g_array_new(FALSE, FALSE, sizeof(struct pair_config));
    g_array_set_clear_func(config->pairs, pair_config_clear);
    config->pools = g_array_new(FALSE, FALSE, sizeof(struct pool_config));
    config->consistency_groups = g_array_new(FALSE, FALSE, sizeof(struct consistency_config));
    config->outdated = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    return config;
}

struct config *config_copy(const struct config *config)
{
    struct config *copy = config_new(config->array_id);
    const struct config empty = *copy;
    *copy = *config;
    copy->references = empty.references;
    g_array_unref(empty.starts);
    g_array_ref(copy->starts);
    copy->groups = g_array_append_vals(empty.groups, config->groups->data, config->groups->len);
    copy->pools = g_array_append_vals(empty.pools, config->pools->data, config->pools->len);
    copy->consistency_groups =
        g_array_append_vals(empty.consistency_groups, config->consistency_groups->data,
                            config->consistency_groups->len);
    copy->model_policies = g_array_append_vals(empty.model_policies, config->model_policies->data,
                                               config->model_policies->len);
    copy->outdated =
        g_array_append_vals(empty.outdated, config->outdated->data, config->outdated->len);
    copy->pairs = g_array_append_vals(empty.pairs, config->pairs->data, config->pairs->len);
    for (guint i = 0; i < copy->pairs->len; i++)
        g_array_ref(config_pair(copy, i)->record.marks);
    lun_list_free(empty.luns);
    copy->luns = lun_list_copy(config->luns);
    return copy;
}

struct config *config_ref(struct config *config)
{
    ++*config->references;
    return config;
}

void config_unref(struct config *config)
{
    if (atomic_fetch_sub(config->references, 1) > 1)
        return;
    g_array_unref(config->starts);
    g_array_unref(config->groups);
    lun_list_free(config->luns);
    g_array_unref(config->pairs);
    g_array_unref(config->pools);
    g_array_unref(config->consistency_groups);
    g_array_unref(config->outdated);
    g_array_unref(config->model_policies);
    g_free(config->references);
    g_free(config);
}

static guint find_outdated(const struct config *config, uint64_t client_id)
{
    guint index = 0;
    while (index < config->outdated->len &&
           g_array_index(config->outdated, uint64_t, index) != client_id)
        index++;
    return index;
}

bool config_is_outdated(const struct config *config, uint64_t client_id)
{
    return find_outdated(config, client_id) < config->outdated->len;
}

void config_set_outdated(struct config *draft, uint64_t client_id, bool is_outdated)
{
    const guint index = find_outdated(draft, client_id);
    if (is_outdated && index == draft->outdated->len)
        g_array_append_val(draft->outdated, client_id);
    else if (!is_outdated && index < draft->outdated->len)
        g_array_remove_index_fast(draft->outdated, index);
}

/* Each sort of item starts with its id, which its name follows if it has one. */
struct named {
    uint64_t id;
    char name[NAME_MAX_LENGTH + 1];
};

#define STARTS_NAMED(type, id_member, name_member)                                                 \
    _Static_assert(offsetof(type, id_member) == 0 &&                                               \
                       offsetof(type, name_member) == offsetof(struct named, name),                \
                   "id, then name")

STARTS_NAMED(struct group_config, spec.id, spec.name);
STARTS_NAMED(struct pool_config, id, name);
STARTS_NAMED(struct consistency_config, id, name);

/* By name, or with none by id. */
static void *find(GArray *items, const char *name, uint64_t id)
{
    const size_t size = g_array_get_element_size(items);
    for (guint i = 0; i < items->len; i++) {
        char *item = items->data + i * size;
        if (name ? g_str_equal(item + offsetof(struct named, name), name)
                 : memcmp(item, &id, sizeof id) == 0)
            return item;
    }
    return NULL;
}

struct group_config *config_find_group(const struct config *config, const char *name)
{
    return find(config->groups, name, 0);
}

struct group_config *config_group_by_id(const struct config *config, uint64_t id)
{
    return find(config->groups, NULL, id);
}

const struct lun_config *config_find_lun(const struct config *config, const char *name)
{
    const guint index = lun_list_find_name(config->luns, name);
    return index < config->luns->len ? config_lun(config, index) : NULL;
}

const struct lun_config *config_lun_by_id(const struct config *config, uint64_t id)
{
    const guint index = lun_list_find_id(config->luns, id);
    return index < config->luns->len ? config_lun(config, index) : NULL;
}

struct lun_config *config_edit_lun(struct config *draft, uint64_t id)
{
    return lun_list_edit(draft->luns, lun_list_find_id(draft->luns, id));
}

void config_remove_lun(struct config *draft, uint64_t id)
{
    lun_list_remove(draft->luns, lun_list_find_id(draft->luns, id));
}

struct pair_config *config_pair_by_id(const struct config *config, uint64_t id)
{
    return find(config->pairs, NULL, id);
}

struct pool_config *config_find_pool(const struct config *config, const char *name)
{
    return find(config->pools, name, 0);
}

struct pool_config *config_pool_by_id(const struct config *config, uint64_t id)
{
    return find(config->pools, NULL, id);
}

struct consistency_config *config_find_consistency(const struct config *config, const char *name)
{
    return find(config->consistency_groups, name, 0);
}

struct consistency_config *config_consistency_by_id(const struct config *config, uint64_t id)
{
    return find(config->consistency_groups, NULL, id);
}

static struct group_config *group_with(const struct config *config, uint64_t serial, bool or_target,
                                       uint32_t *position)
{
    for (guint i = 0; i < config->groups->len; i++) {
        struct group_config *group = config_group(config, i);
        for (uint32_t member = 0; member < group->spec.members; member++) {
            if (group->membership.serials[member] != serial &&
                (!or_target || group->membership.targets[member] != serial))
                continue;
            if (position)
                *position = member;
            return group;
        }
    }
    return NULL;
}

struct group_config *config_group_of(const struct config *config, uint64_t serial,
                                     uint32_t *position)
{
    return group_with(config, serial, false, position);
}

struct group_config *config_user_of(const struct config *config, uint64_t serial,
                                    uint32_t *position)
{
    return group_with(config, serial, true, position);
}

struct spare_policy config_spare_policy(const struct config *config, struct drive_model model)
{
    for (guint i = 0; i < config->model_policies->len; i++) {
        const struct model_policy *own =
            &g_array_index(config->model_policies, struct model_policy, i);
        if (models_are_same(own->model, model))
            return own->policy;
    }
    return config->spare_policy;
}

bool config_is_system_drive(const struct config *config, uint64_t serial)
{
    for (uint32_t i = 0; i < SYSTEM_DRIVES; i++) {
        if (config->system_serials[i] == serial)
            return true;
    }
    return false;
}

static bool has_mark(const struct backend_config *backend, enum mark_state state)
{
    for (uint32_t i = 0; i < part_count(backend); i++) {
        if (backend_part(backend, i)->mark.state == state)
            return true;
    }
    return false;
}

bool config_has_mark(const struct config *config, enum mark_state state)
{
    FOR_EACH_CANDIDATE (i, config->luns, KEY_MARK(state)) {
        const struct lun_config *lun = config_lun(config, i);
        if (has_mark(&lun->backend, state) || has_mark(&lun->target, state))
            return true;
    }
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_config *group = config_group(config, i);
        if (group->pool_id != 0 && group->mark.state == state)
            return true;
    }
    return false;
}

GPtrArray *config_stores(const struct config *config, uint64_t pool_id)
{
    GPtrArray *stores = g_ptr_array_new();
    for (guint i = 0; i < config->groups->len; i++) {
        if (config_group(config, i)->pool_id == pool_id)
            g_ptr_array_add(stores, config_group(config, i));
    }
    return stores;
}

bool stores_fit(const GPtrArray *stores, uint64_t slice_bytes, GError **error)
{
    uint64_t slices = 0;
    for (guint i = 0; i < stores->len; i++) {
        const struct layout layout = group_config_layout(stores->pdata[i]);
        const uint64_t more = store_layout_of(&layout, slice_bytes, i == 0).slices;
        if (more == 0)
            return FAIL(error, ENOSPC,
                        "a group of %s has no room for a slice of %s; use larger drives, or a pool "
                        "with a smaller slice=",
                        size_text(layout_size_bytes(&layout)).text, size_text(slice_bytes).text);
        slices += more;
    }
    if (stores->len > POOL_MAX_STORES)
        return FAIL(error, ERANGE, "a pool has at most %u private groups; make another",
                    POOL_MAX_STORES);
    return slices <= POOL_MAX_SLICES ||
           FAIL(error, ERANGE, "a pool has at most %u slices; use fewer drives or a larger slice=",
                POOL_MAX_SLICES);
}

const struct lun_config *config_tenant_of(const struct config *config, uint64_t id)
{
    FOR_EACH_CANDIDATE (i, config->luns, id) {
        const struct lun_config *lun = config_lun(config, i);
        if (backend_is_in(&lun->backend, id) || backend_is_in(&lun->target, id))
            return lun;
    }
    return NULL;
}

GArray *config_vacant_space(const struct config *config, const struct group_config *group)
{
    const struct layout layout = group_config_layout(group);
    GArray *vacant = range_set_new();
    range_set_add(
        vacant,
        (struct range){0, group->pool_id == 0 && !group->is_pair ? layout_size_bytes(&layout) : 0});
    lun_list_subtract_extents(config->luns, group->spec.id, vacant);
    return vacant;
}
