#include "array/queries.h"

#include "array/internal.h"
#include "raid/reliability.h"

#define MODEL_REBUILD_BYTES_A_SECOND 100e6

const char *const drive_state_names[] = {"system",    "unbound", "member", "rebuilding",
                                         "copying",   "failed",  "pulled", "offline",
                                         "not-ready", "foreign", NULL};

static enum drive_state hardware_state(const struct config *config, const struct disk *disk)
{
    if (disk->place == DISK_ON_SHELF)
        return DRIVE_PULLED;
    if (disk->failed)
        return DRIVE_FAILED;
    if (disk->foreign)
        return DRIVE_FOREIGN;
    if (!drive_is_online(disk->handle))
        return DRIVE_OFFLINE;
    if (config_user_of(config, disk->serial, NULL))
        return DRIVE_MEMBER;
    if (config_is_system_drive(config, disk->serial))
        return DRIVE_SYSTEM;
    return disk->failing ? DRIVE_NOT_READY : DRIVE_UNBOUND;
}

static const char *why_away(const struct array *array, const struct disk *disk)
{
    if (disk->problem)
        return disk->problem;
    if (disk->handle && drive_trouble(disk->handle))
        return drive_trouble(disk->handle);
    if (!disk->asleep)
        return disk->failing ? "it has had too many errors" : "";
    return hardware_is_dark(array->hardware) ? "the array has no power or no controller"
                                             : "its zone of the enclosure is off";
}

static void describe_role(const struct array *array, const struct group_config *group,
                          uint32_t position, struct drive_info *info)
{
    const bool is_target = group->membership.targets[position] == info->serial;
    struct group_status status;
    group_status(groups_group(array->groups, group->spec.id), &status);
    g_strlcpy(info->group, group->spec.name, sizeof info->group);
    info->progress = is_target ? 0 : status.member_progress[position];
    if (info->state != DRIVE_MEMBER)
        return;
    if (group->membership.targets[position] != 0) {
        info->state = DRIVE_COPYING;
        info->progress = status.copy_progress[position];
    } else if (has_bit(status.rebuilding, position)) {
        info->state = DRIVE_REBUILDING;
    }
}

static void describe_drive(const struct array *array, const struct config *config,
                           const struct disk *disk, struct drive_info *info)
{
    const char *path = disk->link_target ? disk->link_target : disk->path;
    g_autofree char *image = path ? host_describe(array->env->host, path) : NULL;
    g_autofree char *reason = text_printable(why_away(array, disk));
    *info = (struct drive_info){
        .slot = disk->slot,
        .serial = disk->serial,
        .in_slot = disk->place == DISK_IN_SLOT,
        .system_slot = NO_SLOT,
        .state = hardware_state(config, disk),
        .type = disk->type,
        .size_bytes = disk->size_bytes,
        .errors = health_record(disk->health).errors,
        .image = g_intern_string(image ? image : ""),
        .reason = g_intern_string(reason),
    };
    for (uint32_t i = 0; i < SYSTEM_DRIVES; i++) {
        if (config->system_serials[i] == disk->serial)
            info->system_slot = i;
    }
    const struct drive_activity *activity = health_activity(disk->health);
    info->slow = disk_is_slow(config, disk);
    info->busy_ns = activity->busy_ns;
    for (size_t op = 0; op < G_N_ELEMENTS(info->traffic); op++)
        info->traffic[op] = traffic_total(&activity->traffic[op]);
    uint32_t position;
    const struct group_config *group = config_user_of(config, disk->serial, &position);
    if (group && group->pool_id != 0)
        g_strlcpy(info->pool, config_pool_by_id(config, group->pool_id)->name, sizeof info->pool);
    if (group)
        describe_role(array, group, position, info);
}

bool array_find_drive(struct array *array, uint32_t slot, struct drive_info *info)
{
    LOCK_SCOPE(&array->env->mutex);
    g_autoptr(config_ptr) config = config_current(array->env->store);
    const struct disk *disk = hardware_last_of(array->hardware, slot);
    if (disk)
        describe_drive(array, config, disk, info);
    return disk != NULL;
}

GArray *array_list_drives(struct array *array)
{
    GArray *list = g_array_new(FALSE, FALSE, sizeof(struct drive_info));
    struct drive_info info;
    for (uint32_t slot = 0; slot < SLOT_COUNT; slot++) {
        if (array_find_drive(array, slot, &info))
            g_array_append_val(list, info);
    }
    return list;
}

GArray *array_list_shelf(struct array *array)
{
    GArray *list = g_array_new(FALSE, FALSE, sizeof(struct drive_info));
    LOCK_SCOPE(&array->env->mutex);
    g_autoptr(config_ptr) config = config_current(array->env->store);
    for (guint i = 0; i < hardware_disk_count(array->hardware); i++) {
        const struct disk *disk = hardware_disk(array->hardware, i);
        struct drive_info info;
        if (disk->place == DISK_IN_SLOT)
            continue;
        describe_drive(array, config, disk, &info);
        g_array_append_val(list, info);
    }
    return list;
}

/* From the failure, so with the wait for a spare; on a full group that hosts are using. */
static double rebuild_hours(const struct config *config, const struct group_config *group)
{
    const double seconds = (double)group->spec.member_bytes / MODEL_REBUILD_BYTES_A_SECOND /
                           group_rate_share(group->rate);
    return (seconds + (double)config->spare_delay_ms / 1000) / 3600;
}

static void describe_group(const struct array *array, const struct config *config,
                           const struct group_config *group, struct group_info *info)
{
    struct group *live = groups_group(array->groups, group->spec.id);
    const struct sparing_status sparing = groups_sparing(array->groups, group->spec.id);
    g_autoptr(GArray) vacant = config_vacant_space(config, group);
    *info = (struct group_info){
        .is_pair = group->is_pair,
        .level = group->spec.level,
        .type = group->type,
        .members = group->spec.members,
        .size_bytes = layout_size_bytes(group_layout(live)),
        .free_bytes = range_set_total(vacant),
        .rate = group->rate,
        .hold_percent = group->hold_percent,
        .spare_due_ms = sparing.due_ms,
        .unspared = sparing.unspared,
        .wanted_spare = sparing.wanted_spare,
        .mttdl_hours = mttdl_hours(group_layout(live), group->spec.member_bytes,
                                   config->reliability, rebuild_hours(config, group)),
    };
    g_strlcpy(info->name, group->spec.name, sizeof info->name);
    if (group->pool_id != 0)
        g_strlcpy(info->pool, config_pool_by_id(config, group->pool_id)->name, sizeof info->pool);
    for (uint32_t i = 0; i < info->members; i++)
        info->slots[i] = hardware_find(array->hardware, group->membership.serials[i])->slot;
    memcpy(info->serials, group->membership.serials, sizeof info->serials);
    group_status(live, &info->status);
    if (info->status.lost_sectors > 0)
        info->status.lost_sectors = group_lost_bytes(array->luns, config, group) / SECTOR_BYTES;
    cache_volume_status(groups_volume(array->groups, group->spec.id), &info->cache);
}

bool array_find_group(struct array *array, const char *name, struct group_info *info)
{
    LOCK_SCOPE(&array->env->mutex);
    g_autoptr(config_ptr) config = config_current(array->env->store);
    const struct group_config *group = config_find_group(config, name);
    if (group)
        describe_group(array, config, group, info);
    return group != NULL;
}

GArray *array_list_groups(struct array *array)
{
    LOCK_SCOPE(&array->env->mutex);
    g_autoptr(config_ptr) config = config_current(array->env->store);
    GArray *list = g_array_new(FALSE, FALSE, sizeof(struct group_info));
    g_array_set_size(list, config->groups->len);
    for (guint i = 0; i < list->len; i++)
        describe_group(array, config, config_group(config, i),
                       &g_array_index(list, struct group_info, i));
    return list;
}
