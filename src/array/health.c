/* What is wrong with the array, in words. */
#include "array/alerts.h"
#include "array/caches/cache_admin.h"
#include "array/groups/groups.h"
#include "array/groups/spare_choice.h"
#include "array/groups/spare_pool.h"
#include "array/hardware/drives.h"
#include "array/hardware/enclosures.h"
#include "array/internal.h"
#include "array/luns/luns.h"
#include "array/pools/pools.h"
#include "array/queries.h"

#include <inttypes.h>

const char *const array_health_names[] = {"ok", "degraded", "faulted", NULL};

const char *const alert_severity_names[] = {"warning", "degraded", "faulted", NULL};

#define SEEN_IN_THE_DARK                                                                           \
    (alert_bit(ALERT_POWER_LOST) | alert_bit(ALERT_PART_FAILED) | alert_bit(ALERT_SP_DOWN) |       \
     alert_bit(ALERT_FS_OFFLINE) | alert_bit(ALERT_FS_FULL) | alert_bit(ALERT_FS_RECORD_LOST))

struct findings {
    GArray *alerts;
    uint64_t examined; /* the types of which nothing stands but what is among those */
};

G_GNUC_PRINTF(5, 6)
static void report(struct findings *findings, enum array_health health, enum alert_type type,
                   const char *name, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    const struct alert alert = {type, health, g_strdup(name ? name : ALERT_NO_NAME),
                                text_printable(text)};
    g_array_append_val(findings->alerts, alert);
}

static char *slots_of(const struct group_info *group, uint32_t members)
{
    GString *text = g_string_new(NULL);
    FOR_EACH_BIT (i, members)
        g_string_append_printf(text, "%s%s", text->len ? " " : "", slot_text(group->slots[i]).text);
    return g_string_free(text, FALSE);
}

static const char *obstacle_text(int obstacle)
{
    switch (obstacle) {
    case EROFS:
        return "no system drive is in reach to record a change of its members";
    case EUCLEAN:
        return "the metadata on too many of its members is damaged";
    case -GROUP_OUTDATED:
        return "its images are older copies, or come from another copy of the array; put the right "
               "ones back, or use 'lun accept-loss' to go on with these";
    case ESTALE:
        return "a member has seen a newer configuration than the array's";
    case EPROTONOSUPPORT:
        return "a member has a newer format than this lunbox knows";
    default:
        return g_strerror(obstacle);
    }
}

static void check_group(struct findings *findings, const struct group_info *group, uint64_t now_ms)
{
    const struct group_status *status = &group->status;
    const uint32_t missing = (bit(group->members) - 1) & ~status->present;
    g_autofree char *missing_slots = slots_of(group, missing);
    g_autofree char *unspared_slots = slots_of(group, group->unspared);

    if (status->state == GROUP_FAULTED && group->is_pair)
        report(findings, HEALTH_DEGRADED, ALERT_GROUP_FAULTED, group->name,
               "group %s of FAST Cache is faulted; return its drives, or use 'fast-cache shrink' "
               "or 'fast-cache destroy'",
               group->name);
    else if (status->state == GROUP_FAULTED)
        report(findings, HEALTH_FAULTED, ALERT_GROUP_FAULTED, group->name,
               "group %s is faulted and its LUNs are offline until enough of its drives return",
               group->name);
    else if (missing != 0)
        report(findings, HEALTH_DEGRADED, ALERT_GROUP_DEGRADED, group->name,
               "group %s is running without %s", group->name, missing_slots);
    if (status->state == GROUP_REBUILDING)
        report(findings, HEALTH_DEGRADED, ALERT_GROUP_DEGRADED, group->name,
               "group %s is rebuilding: %u%%", group->name, status->progress);
    if (group->spare_due_ms != CLOCK_NEVER)
        report(findings, HEALTH_DEGRADED, ALERT_GROUP_DEGRADED, group->name,
               "group %s takes a spare in %s", group->name,
               time_until(group->spare_due_ms, now_ms).text);
    if (group->unspared != 0)
        report(findings, HEALTH_DEGRADED, ALERT_GROUP_NO_SPARE, group->name,
               "group %s has no spare for %s: add %s", group->name, unspared_slots,
               group->wanted_spare);
    if (status->obstacle == -GROUP_OUTDATED && group->is_pair)
        report(findings, HEALTH_DEGRADED, ALERT_GROUP_BLOCKED, group->name,
               "group %s has only older images, which are never used", group->name);
    else if (status->obstacle != 0)
        report(findings, HEALTH_DEGRADED, ALERT_GROUP_BLOCKED, group->name, "group %s: %s",
               group->name, obstacle_text(status->obstacle));
    if (status->short_of_space)
        report(findings, HEALTH_DEGRADED, ALERT_GROUP_HOST_FULL, group->name,
               "the host disk is full (no space left), so writes to group %s fail; free some space",
               group->name);
    if (status->lost_sectors > 0)
        report(findings, HEALTH_DEGRADED, ALERT_GROUP_LOST_SECTORS, group->name,
               "group %s has %" PRIu64 " lost sectors; its LUNs list them, and a write heals them",
               group->name, status->lost_sectors);
}

static void check_drive_faults(struct findings *findings, const struct config *config,
                               const struct disk *disk, uint64_t now_ms)
{
    const struct short_text slot = slot_text(disk->slot);
    if (disk->stall_due_ms != CLOCK_NEVER)
        report(findings, HEALTH_DEGRADED, ALERT_DRIVE_STALLED, slot.text,
               "drive %s is stalled, and goes offline in %s unless healed", slot.text,
               time_until(disk->stall_due_ms, now_ms).text);
    if (disk_is_slow(config, disk))
        report(findings, HEALTH_DEGRADED, ALERT_DRIVE_SLOW, slot.text,
               "drive %s is far slower than the others of group %s; 'drive copy %s' replaces it",
               slot.text, config_group_of(config, disk->serial, NULL)->spec.name, slot.text);
    if (disk->failing)
        report(findings, HEALTH_OK, ALERT_DRIVE_FAILING, slot.text,
               "drive %s has had too many errors; %s", slot.text,
               config_group_of(config, disk->serial, NULL) ? "a spare is to take its place"
                                                           : "replace it");
}

static void check_crowding(struct findings *findings, const char *group, enum spare_rules rules,
                           struct crowding crowding)
{
    if (crowding.members == 0)
        return;
    g_autofree char *where =
        rules == RULES_BUS ? g_strdup_printf("on bus %u", slot_bus(crowding.slot))
                           : g_strdup_printf("in zone %u of enclosure %s", slot_zone(crowding.slot),
                                             enclosure_text(slot_enclosure(crowding.slot)).text);
    report(findings, HEALTH_OK, ALERT_GROUP_CROWDED, group,
           "group %s has %u members %s, and rules=%s allows %u; part them with 'drive move' or "
           "'drive copy'",
           group, crowding.members, where, spare_rules_names[rules], crowding.limit);
}

static void check_sparing(struct findings *findings, struct array *array)
{
    LOCK_SCOPE(&array->env->mutex);
    g_autoptr(config_ptr) config = config_current(array->env->store);
    FOR_EACH_BIT (bus, groups_suspended_buses(array->groups))
        report(
            findings, HEALTH_DEGRADED, ALERT_SPARING_SUSPENDED, NULL,
            "sparing is suspended on bus %u, where several drives are down; heal or replace them",
            bus);
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_config *group = config_group(config, i);
        const uint32_t misplaced = misplaced_members(array->groups, config, group);
        if (misplaced == 0)
            check_crowding(findings, group->spec.name, config->spare_rules,
                           group_crowding(array->groups, config, group));
        FOR_EACH_BIT (member, misplaced)
            report(findings, HEALTH_DEGRADED, ALERT_GROUP_MISPLACED, group->spec.name,
                   "urgent: group %s is on a non-preferred spare; replace drive %s",
                   group->spec.name, slot_text(group->homes[member]).text);
    }
}

static void check_drives(struct findings *findings, struct array *array, uint64_t now_ms)
{
    LOCK_SCOPE(&array->env->mutex);
    g_autoptr(config_ptr) config = config_current(array->env->store);
    uint32_t system_drives = 0;
    for (guint i = 0; i < hardware_disk_count(array->hardware); i++) {
        const struct disk *disk = hardware_disk(array->hardware, i);
        const struct short_text slot = slot_text(disk->slot);
        system_drives +=
            drive_is_online(disk->handle) && config_is_system_drive(config, disk->serial);
        if (disk->place == DISK_ON_SHELF)
            continue;
        if (disk->failed)
            report(findings, HEALTH_OK, ALERT_DRIVE_FAILED, slot.text,
                   "drive %s has failed; heal or replace it", slot.text);
        else if (disk->foreign)
            report(findings, HEALTH_OK, ALERT_DRIVE_FOREIGN, slot.text,
                   "drive %s is foreign and left untouched: %s", slot.text,
                   disk->problem ? disk->problem : "it holds other data");
        else if (disk->problem)
            report(findings, HEALTH_OK, ALERT_DRIVE_OFFLINE, slot.text, "drive %s is offline: %s",
                   slot.text, disk->problem);
        else if (disk->cut_short)
            report(findings, HEALTH_DEGRADED, ALERT_DRIVE_OFFLINE, slot.text,
                   "drive %s is cut short, and its group has no other copy of what it has lost",
                   slot.text);
        else
            check_drive_faults(findings, config, disk, now_ms);
    }
    if (system_drives == 0)
        report(findings, HEALTH_FAULTED, ALERT_SYSTEM_DRIVES, NULL,
               "no system drive is in reach, so the configuration cannot change");
    else if (system_drives < SYSTEM_DRIVES)
        report(findings, HEALTH_DEGRADED, ALERT_SYSTEM_DRIVES, NULL,
               "only %u of the %u system drives are in reach", system_drives, SYSTEM_DRIVES);
    for (guint i = 0; i < hardware_warnings(array->hardware)->len; i++)
        report(findings, HEALTH_OK, ALERT_STRAY_IMAGE, NULL, "%s",
               (const char *)hardware_warnings(array->hardware)->pdata[i]);
}

static void check_enclosures(struct findings *findings, struct array *array)
{
    for (uint32_t i = 0; i < ENCLOSURE_COUNT; i++) {
        struct enclosure_info info;
        if (hardware_find_enclosure(array->hardware, i, &info) && info.state != ENCLOSURE_ON)
            report(findings, HEALTH_DEGRADED, ALERT_ENCLOSURE_OFF, enclosure_text(i).text,
                   "enclosure %s is %s; 'enclosure on %s' restores it", enclosure_text(i).text,
                   info.state == ENCLOSURE_OFF ? "off" : "partly off", enclosure_text(i).text);
    }
}

static void check_spares(struct findings *findings, struct array *array)
{
    g_autoptr(GArray) pools = groups_spare_pools(array->groups);
    for (guint i = 0; i < pools->len; i++) {
        const struct spare_pool *pool = &g_array_index(pools, struct spare_pool, i);
        const struct short_text name = spare_pool_name(pool->model);
        if (spare_pool_is_short(pool))
            report(findings, HEALTH_OK, ALERT_SPARES_SHORT, name.text,
                   "%u of the %u %s drives of %s are unbound, and the spare policy wants %u; add "
                   "more, or see 'spare-pool set %s policy='",
                   pool->unused, spare_pool_total(pool), drive_type_names[pool->model.type],
                   size_text(pool->model.size_bytes).text, pool->kept, name.text);
    }
}

static void check_power(struct findings *findings, const struct power_info *power, uint64_t now_ms)
{
    const struct short_text left = time_until(power->due_ms, now_ms);
    /* The loss of power is reported in their place. */
    if (power->state == POWER_OFF)
        findings->examined &= ~alert_bit(ALERT_SP_DOWN);
    if ((power->faults & AC_PARTS) == AC_PARTS)
        findings->examined &= ~alert_bit(ALERT_PART_FAILED);
    if (power->state == POWER_OFF)
        report(findings, HEALTH_FAULTED, ALERT_POWER_LOST, NULL,
               "the power is off; 'power on' starts the array");
    else if (power->state == POWER_DUMPING)
        report(findings, HEALTH_FAULTED, ALERT_POWER_LOST, NULL,
               "the array is quiescing, and dumps in %s", left.text);
    const uint32_t down = all_controllers(power->controllers) & ~power->controllers.up;
    FOR_EACH_BIT (controller, power->state == POWER_OFF ? 0 : down) {
        const bool powered = has_bit(powered_controllers(power->faults), controller);
        report(findings, power->controllers.up != 0 ? HEALTH_DEGRADED : HEALTH_FAULTED,
               ALERT_SP_DOWN, controller_names[controller],
               "controller %s is down; '%s %s' starts it", controller_names[controller],
               powered ? "sp boot" : "power heal",
               powered ? controller_names[controller] : part_names[side_part(controller)]);
    }
    FOR_EACH_BIT (part, (power->faults & AC_PARTS) == AC_PARTS ? power->faults & ~AC_PARTS
                                                               : power->faults)
        report(findings, HEALTH_DEGRADED, ALERT_PART_FAILED, part_names[part], "part %s has failed",
               part_names[part]);
}

static void check_test_state(struct findings *findings, const struct lun_info *lun)
{
    if (lun->recorder.crashed)
        report(findings, HEALTH_FAULTED, ALERT_LUN_CRASHED, lun->name, "LUN %s " CRASHED_TEXT,
               lun->name, lun->name);
    if (lun->recorder.short_of_space)
        report(findings, HEALTH_DEGRADED, ALERT_LUN_HOST_FULL, lun->name, "LUN %s " NO_ROOM_TEXT,
               lun->name);
    if (lun->record.failure)
        report(findings, HEALTH_OK, ALERT_LUN_RECORD_LOST, lun->name, "LUN %s " LOST_RECORD_TEXT,
               lun->name, lun->record.failure, "lun", lun->name);
}

static void check_lun(const struct lun_info *lun, void *context)
{
    struct findings *findings = context;
    check_test_state(findings, lun);
    if (!lun->pool[0] && lun->stranded)
        report(findings, HEALTH_FAULTED, ALERT_LUN_STRANDED, lun->name, "LUN %s " STRANDED_TEXT,
               lun->name);
    else if (!lun->pool[0] && lun->has_gone_back)
        report(findings, HEALTH_FAULTED, ALERT_LUN_OUTDATED, lun->name, "LUN %s " GONE_BACK_TEXT,
               lun->name);
    else if (!lun->pool[0] && lun_cache_trouble(&lun->cache))
        report(findings, lun->cache.condition == CLIENT_READY ? HEALTH_DEGRADED : HEALTH_FAULTED,
               ALERT_LUN_DIRTY, lun->name, "LUN %s %s", lun->name, lun_cache_trouble(&lun->cache));
}

static void check_cache(struct findings *findings, struct array *array)
{
    struct cache_info cache;
    caches_info(array->caches, &cache);
    if (cache.reason && cache.settings.write_back)
        report(findings, HEALTH_DEGRADED, ALERT_CACHE_DISABLED, NULL,
               "write caching is disabled: %s", cache.reason);
    luns_visit(array->luns, check_lun, findings);
}

static void check_pools(struct findings *findings, struct array *array)
{
    g_autoptr(GArray) pools = pools_list(array->pools);
    for (guint i = 0; i < pools->len; i++) {
        const struct pool_info *pool = &g_array_index(pools, struct pool_info, i);
        if (pool->reason[0])
            report(findings, HEALTH_FAULTED, ALERT_POOL_OFFLINE, pool->name,
                   "pool %s is offline: %s", pool->name, pool->reason);
        if (pool->cache_trouble && !strstr(pool->reason, pool->cache_trouble))
            report(findings, HEALTH_DEGRADED, ALERT_POOL_DIRTY, pool->name, "pool %s %s",
                   pool->name, pool->cache_trouble);
        if (pool->status.full)
            report(findings, HEALTH_DEGRADED, ALERT_POOL_FULL, pool->name,
                   "pool %s refuses writes that need space, as it is full", pool->name);
        if (pool->status.percent >= pool->settings.alert_percent)
            report(findings, HEALTH_OK, ALERT_POOL_FILLING, pool->name,
                   "pool %s is %u%% full; free some space or use 'pool expand'", pool->name,
                   pool->status.percent);
    }
}

static void check_filesystems(struct findings *findings, struct array *array)
{
    g_autoptr(GPtrArray) all = filesystems_list(array->filesystems);
    for (guint i = 0; i < all->len; i++) {
        const struct fs_status fs = fs_status(all->pdata[i]);
        if (fs.crashed)
            report(findings, HEALTH_FAULTED, ALERT_FS_OFFLINE, fs.name,
                   "fs %s has crashed; 'fs online %s' brings it back", fs.name, fs.name);
        else if (fs.reason)
            report(findings, HEALTH_FAULTED, ALERT_FS_OFFLINE, fs.name, "fs %s is offline: %s",
                   fs.name, fs.reason);
        if (fs.shortage)
            report(findings, HEALTH_DEGRADED, ALERT_FS_FULL, fs.name,
                   "fs %s refuses changes, as it has %s", fs.name, fs.shortage);
        if (fs.record.failure)
            report(findings, HEALTH_OK, ALERT_FS_RECORD_LOST, fs.name, "fs %s " LOST_RECORD_TEXT,
                   fs.name, fs.record.failure, "fs", fs.name);
    }
}

static void check_storage(struct findings *findings, struct array *array, uint64_t now_ms)
{
    g_autoptr(GArray) groups = array_list_groups(array);
    for (guint i = 0; i < groups->len; i++)
        check_group(findings, &g_array_index(groups, struct group_info, i), now_ms);
    check_pools(findings, array);
    check_drives(findings, array, now_ms);
    check_sparing(findings, array);
    check_enclosures(findings, array);
    check_cache(findings, array);
    check_spares(findings, array);
}

static void alert_clear(gpointer alert)
{
    g_free(((struct alert *)alert)->name);
    g_free(((struct alert *)alert)->message);
}

static gint worst_first(gconstpointer a, gconstpointer b)
{
    return (gint)((const struct alert *)b)->health - (gint)((const struct alert *)a)->health;
}

GArray *health_examine(struct array *array, uint64_t *examined)
{
    struct findings findings = {g_array_new(FALSE, FALSE, sizeof(struct alert)), UINT64_MAX};
    g_array_set_clear_func(findings.alerts, alert_clear);
    const struct power_info power = hardware_power(array->hardware);
    const uint64_t now_ms = clock_now_ms(array->env->clock);
    check_power(&findings, &power, now_ms);
    check_filesystems(&findings, array);
    /* In the dark everything else is out of reach, which is no news. */
    if (power.controllers.up == 0)
        findings.examined &= SEEN_IN_THE_DARK;
    else
        check_storage(&findings, array, now_ms);
    g_array_sort(findings.alerts, worst_first);
    *examined = findings.examined;
    return findings.alerts;
}

GArray *array_alerts(struct array *array)
{
    return health_examine(array, &(uint64_t){0});
}

enum array_health alerts_health(const GArray *alerts)
{
    return alerts->len > 0 ? alert_at(alerts, 0)->health : HEALTH_OK;
}

enum array_health array_health(struct array *array)
{
    g_autoptr(GArray) alerts = array_alerts(array);
    return alerts_health(alerts);
}
