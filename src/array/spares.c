#include "array/spares.h"

#include "array/internal.h"

struct spare_settings array_spare_settings(struct array *array)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    return (struct spare_settings){config->spare_delay_ms, config->spare_policy};
}

bool array_set_spares(struct array *array, struct spare_settings settings, uint32_t which,
                      GError **error)
{
    if ((which & SET_SPARE_DELAY) && settings.delay_ms > CLOCK_MAX_MS)
        return FAIL(error, ERANGE, "the delay cannot be more than 1000 years");
    g_assert(!(which & SET_SPARE_POLICY) || spare_policy_is_valid(settings.policy));
    if (!command_begin(array, error))
        return false;
    struct config *draft = config_begin(array->store);
    if (which & SET_SPARE_DELAY)
        draft->spare_delay_ms = settings.delay_ms;
    if (which & SET_SPARE_POLICY)
        draft->spare_policy = settings.policy;
    return command_end(array, config_commit(array->store, draft, error));
}

bool disk_is_needed(const struct config *config, const struct disk *disk)
{
    return disk->reserved || config_group_of(config, disk->serial, NULL) ||
           config_is_system_drive(config, disk->serial);
}

static bool is_spare(const struct config *config, const struct disk *disk)
{
    return drive_is_online(disk->handle) && !disk_is_needed(config, disk);
}

GArray *spare_candidates(const struct array *array, const struct config *config)
{
    GArray *candidates = g_array_new(FALSE, FALSE, sizeof(struct spare_profile));
    for (guint i = 0; i < array->inventory->disks->len; i++) {
        const struct disk *disk = inventory_at(array->inventory, i);
        if (!is_spare(config, disk))
            continue;
        const struct spare_profile candidate = {disk->slot, disk->type,
                                                label_user_bytes(drive_label(disk->handle))};
        g_array_append_val(candidates, candidate);
    }
    return candidates;
}

GArray *array_coverage(struct array *array)
{
    GArray *all = g_array_new(FALSE, FALSE, sizeof(struct coverage));
    LOCK_SCOPE(&array->mutex);
    g_autoptr(config_ptr) config = config_current(array->store);
    g_autoptr(GArray) list = spare_candidates(array, config);
    const struct spare_profile *candidates = (const void *)list->data;
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_config *group = config_group(config, i);
        const size_t count = group->spec.level == RAID_0 ? 0 : list->len;
        for (uint32_t member = 0; member < group->spec.members; member++) {
            const struct spare_profile need = {
                inventory_find(array->inventory, group->membership.serials[member])->slot,
                group->type, group->spec.member_bytes};
            const struct spare_profile *best = spare_choose(&need, candidates, count);
            const struct coverage coverage = {need.slot, best ? best->slot : NO_SLOT,
                                              spare_count(&need, candidates, count)};
            g_array_append_val(all, coverage);
        }
    }
    return all;
}

static struct shortage *class_of(GArray *classes, const struct disk *disk)
{
    for (guint i = 0; i < classes->len; i++) {
        struct shortage *class = &g_array_index(classes, struct shortage, i);
        if (class->type == disk->type && class->size_bytes == disk->size_bytes)
            return class;
    }
    const struct shortage class = {.type = disk->type, .size_bytes = disk->size_bytes};
    g_array_append_val(classes, class);
    return &g_array_index(classes, struct shortage, classes->len - 1);
}

/* Only spares and members of groups that can use one count, and only if there are such members. */
GArray *array_spare_shortages(struct array *array)
{
    GArray *classes = g_array_new(FALSE, FALSE, sizeof(struct shortage));
    LOCK_SCOPE(&array->mutex);
    g_autoptr(config_ptr) config = config_current(array->store);
    for (guint i = 0; i < array->inventory->disks->len; i++) {
        const struct disk *disk = inventory_at(array->inventory, i);
        const struct group_config *group = config_group_of(config, disk->serial, NULL);
        const bool unbound = !group && is_spare(config, disk);
        if (!unbound && (!group || group->spec.level == RAID_0 || disk->size_bytes == 0))
            continue;
        struct shortage *class = class_of(classes, disk);
        class->drives++;
        class->unbound += unbound;
    }
    for (guint i = classes->len; i-- > 0;) {
        struct shortage *class = &g_array_index(classes, struct shortage, i);
        class->wanted = spares_wanted(config->spare_policy, class->type, class->drives);
        if (class->unbound >= class->wanted || class->unbound == class->drives)
            g_array_remove_index(classes, i);
    }
    return classes;
}
