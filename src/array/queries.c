/* What drives, groups and LUNs look like from outside. */
#include "array/drives.h"
#include "array/groups.h"
#include "array/internal.h"
#include "array/luns.h"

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
    return disk->ailing ? DRIVE_NOT_READY : DRIVE_UNBOUND;
}

static const char *why_away(const struct array *array, const struct disk *disk)
{
    if (disk->problem)
        return disk->problem;
    if (disk->handle && drive_trouble(disk->handle))
        return drive_trouble(disk->handle);
    if (!disk->asleep)
        return disk->ailing ? "it has had too many errors" : "";
    return array_is_dark(array) ? "the array has no power or no controller"
                                : "its zone of the enclosure is off";
}

static void describe_role(const struct array *array, const struct group_config *group,
                          uint32_t position, struct drive_info *info)
{
    const bool is_target = group->membership.targets[position] == info->serial;
    struct group_status status;
    group_status(live_group_of(array, group->spec.id)->group, &status);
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
    g_autofree char *image = path ? host_describe(array->host, path) : NULL;
    g_autofree char *reason = text_printable(why_away(array, disk));
    *info = (struct drive_info){
        .slot = disk->slot,
        .serial = disk->serial,
        .state = hardware_state(config, disk),
        .type = disk->type,
        .size_bytes = disk->size_bytes,
        .errors = health_record(disk->health).errors,
        .image = g_intern_string(image ? image : ""),
        .reason = g_intern_string(reason),
    };
    uint32_t position;
    const struct group_config *group = config_user_of(config, disk->serial, &position);
    if (group)
        describe_role(array, group, position, info);
}

bool array_find_drive(struct array *array, uint32_t slot, struct drive_info *info)
{
    LOCK_SCOPE(&array->mutex);
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct disk *disk = array->inventory->by_slot[slot];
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

/*
 * What the cache is about to write over is not lost. The group is asked again afterwards, for what
 * has been written meanwhile.
 */
static GArray *lost_in(const struct array *array, const struct lun_config *lun)
{
    struct group *group = live_group_of(array, lun->group_id)->group;
    const struct live_lun *live = live_lun_of(array, lun->id);
    g_autoptr(GArray) before = group_lost_ranges(group);
    g_autoptr(GArray) uncovered = classic_lun_ranges_in(live->lun, before);
    cache_client_remove_dirt(live->client, uncovered);
    g_autoptr(GArray) after = group_lost_ranges(group);
    GArray *lost = classic_lun_ranges_in(live->lun, after);
    uint64_t end = 0;
    for (guint i = 0; i < uncovered->len; end = range_at(uncovered, i++).end)
        range_set_remove(lost, (struct range){end, range_at(uncovered, i).start});
    range_set_remove(lost, (struct range){end, UINT64_MAX});
    return lost;
}

static uint64_t lost_sectors_of(const struct array *array, const struct config *config,
                                const struct group_config *group)
{
    uint64_t bytes = 0;
    for (guint i = 0; i < config->luns->len; i++) {
        if (config_lun(config, i)->group_id != group->spec.id)
            continue;
        g_autoptr(GArray) lost = lost_in(array, config_lun(config, i));
        bytes += range_set_total(lost);
    }
    return bytes / SECTOR_BYTES;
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
    const struct live_group *live = live_group_of(array, group->spec.id);
    g_autoptr(GArray) vacant = config_vacant_space(config, group);
    *info = (struct group_info){
        .level = group->spec.level,
        .type = group->type,
        .members = group->spec.members,
        .size_bytes = layout_size_bytes(group_layout(live->group)),
        .free_bytes = range_set_total(vacant),
        .rate = group->rate,
        .hold_percent = group->hold_percent,
        .spare_due_ms = live->spare_due_ms,
        .unspared = live->unspared,
        .mttdl_hours = mttdl_hours(group_layout(live->group), group->spec.member_bytes,
                                   config->reliability, rebuild_hours(config, group)),
    };
    g_strlcpy(info->name, group->spec.name, sizeof info->name);
    for (uint32_t i = 0; i < info->members; i++)
        info->slots[i] = inventory_find(array->inventory, group->membership.serials[i])->slot;
    group_status(live->group, &info->status);
    if (info->status.lost_sectors > 0)
        info->status.lost_sectors = lost_sectors_of(array, config, group);
    cache_volume_status(live->volume, &info->cache);
}

bool array_find_group(struct array *array, const char *name, struct group_info *info)
{
    LOCK_SCOPE(&array->mutex);
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct group_config *group = config_find_group(config, name);
    if (group)
        describe_group(array, config, group, info);
    return group != NULL;
}

GArray *array_list_groups(struct array *array)
{
    LOCK_SCOPE(&array->mutex);
    g_autoptr(config_ptr) config = config_current(array->store);
    GArray *list = g_array_new(FALSE, FALSE, sizeof(struct group_info));
    g_array_set_size(list, config->groups->len);
    for (guint i = 0; i < list->len; i++)
        describe_group(array, config, config_group(config, i),
                       &g_array_index(list, struct group_info, i));
    return list;
}

static void explain_offline(const struct array *array, const struct lun_config *lun,
                            struct lun_info *info)
{
    struct group_status status;
    group_status(live_group_of(array, lun->group_id)->group, &status);
    if (array->power.state >= POWER_DUMPING)
        g_snprintf(info->reason, sizeof info->reason, "the array's power is %s",
                   power_state_names[array->power.state]);
    else if (array_is_dark(array))
        g_strlcpy(info->reason, "both controllers are down", sizeof info->reason);
    else if (info->cache.condition != CLIENT_READY)
        g_snprintf(info->reason, sizeof info->reason, "it %s", lun_cache_trouble(&info->cache));
    else if (status.state == GROUP_FAULTED)
        g_snprintf(info->reason, sizeof info->reason, "group %s is faulted", info->group);
}

static void describe_lun(const struct array *array, const struct config *config,
                         const struct lun_config *lun, struct lun_info *info)
{
    const bool failed_over = !array->power.up[lun->owner] && !array_is_dark(array);
    *info = (struct lun_info){
        .id = lun->id,
        .size_bytes = lun->size_bytes,
        .allocated_bytes = range_set_total(lun->extents),
        .mode = lun->mode,
        .owner = failed_over ? other_side(lun->owner) : lun->owner,
    };
    g_strlcpy(info->name, lun->name, sizeof info->name);
    g_strlcpy(info->group, config_group_by_id(config, lun->group_id)->spec.name,
              sizeof info->group);
    cache_client_status(live_lun_of(array, lun->id)->client, &info->cache);
    explain_offline(array, lun, info);
}

bool array_find_lun(struct array *array, const char *name, struct lun_info *info)
{
    LOCK_SCOPE(&array->mutex);
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct lun_config *lun = config_find_lun(config, name);
    if (lun)
        describe_lun(array, config, lun, info);
    return lun != NULL;
}

GArray *array_list_luns(struct array *array)
{
    LOCK_SCOPE(&array->mutex);
    g_autoptr(config_ptr) config = config_current(array->store);
    GArray *list = g_array_new(FALSE, FALSE, sizeof(struct lun_info));
    g_array_set_size(list, config->luns->len);
    for (guint i = 0; i < list->len; i++)
        describe_lun(array, config, config_lun(config, i),
                     &g_array_index(list, struct lun_info, i));
    return list;
}

GArray *array_lun_lost(struct array *array, const char *name)
{
    LOCK_SCOPE(&array->mutex);
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct lun_config *lun = config_find_lun(config, name);
    return lun ? lost_in(array, lun) : range_set_new();
}
