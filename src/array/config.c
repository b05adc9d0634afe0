#include "array/config.h"

#define DEFAULT_SPARE_DELAY_MS (UINT64_C(5) * 60 * 1000)

#define DEFAULT_MAX_AGE_MS 1000
#define DEFAULT_MTTF_MS (UINT64_C(500000) * 3600 * 1000)
#define DEFAULT_ERROR_RATE 1e-15

static void lun_config_clear(gpointer lun)
{
    g_array_unref(((struct lun_config *)lun)->extents);
}

struct config *config_new(uint64_t array_id)
{
    struct config *config = g_new0(struct config, 1);
    config->references = g_new(atomic_uint, 1);
    atomic_init(config->references, 1);
    config->array_id = array_id;
    config->spare_delay_ms = DEFAULT_SPARE_DELAY_MS;
    config->reliability = (struct drive_reliability){DEFAULT_MTTF_MS, DEFAULT_ERROR_RATE};
    config->sniffer = true;
    config->drive_timeout_ms = DEFAULT_DRIVE_TIMEOUT_MS;
    config->cache_bytes = CACHE_DEFAULT_BYTES;
    config->max_age_ms = DEFAULT_MAX_AGE_MS;
    config->write_back = true;
    config->groups = g_array_new(FALSE, FALSE, sizeof(struct group_config));
    config->luns = g_array_new(FALSE, FALSE, sizeof(struct lun_config));
    g_array_set_clear_func(config->luns, lun_config_clear);
    return config;
}

struct config *config_copy(const struct config *config)
{
    struct config *copy = config_new(config->array_id);
    const struct config empty = *copy;
    *copy = *config;
    copy->references = empty.references;
    copy->groups = g_array_append_vals(empty.groups, config->groups->data, config->groups->len);
    copy->luns = g_array_append_vals(empty.luns, config->luns->data, config->luns->len);
    for (guint i = 0; i < copy->luns->len; i++)
        g_array_ref(config_lun(copy, i)->extents);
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
    g_array_unref(config->groups);
    g_array_unref(config->luns);
    g_free(config->references);
    g_free(config);
}

struct group_config *config_find_group(const struct config *config, const char *name)
{
    for (guint i = 0; i < config->groups->len; i++) {
        if (g_str_equal(config_group(config, i)->spec.name, name))
            return config_group(config, i);
    }
    return NULL;
}

struct group_config *config_group_by_id(const struct config *config, uint64_t id)
{
    for (guint i = 0; i < config->groups->len; i++) {
        if (config_group(config, i)->spec.id == id)
            return config_group(config, i);
    }
    return NULL;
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

struct lun_config *config_find_lun(const struct config *config, const char *name)
{
    for (guint i = 0; i < config->luns->len; i++) {
        if (g_str_equal(config_lun(config, i)->name, name))
            return config_lun(config, i);
    }
    return NULL;
}

bool config_is_system_drive(const struct config *config, uint64_t serial)
{
    for (uint32_t i = 0; i < SYSTEM_DRIVES; i++) {
        if (config->system_serials[i] == serial)
            return true;
    }
    return false;
}

GArray *config_vacant_space(const struct config *config, const struct group_config *group)
{
    const struct layout layout =
        layout_of(group->spec.level, group->spec.members, group->spec.member_bytes);
    GArray *vacant = range_set_new();
    range_set_add(vacant, (struct range){0, layout_size_bytes(&layout)});
    for (guint i = 0; i < config->luns->len; i++) {
        const struct lun_config *lun = config_lun(config, i);
        for (guint j = 0; lun->group_id == group->spec.id && j < lun->extents->len; j++)
            range_set_remove(vacant, range_at(lun->extents, j));
    }
    return vacant;
}
