/* What the array asks of the people who look after it: service requests, and suspended sparing. */
#include "array/groups/internal.h"
#include "array/groups/spares.h"

#define DOWN_TO_SUSPEND 2U

static bool is_broken(const struct disk *disk)
{
    return disk->place == DISK_IN_SLOT && !disk->foreign && (disk->failed || disk->problem);
}

/* A slot that has been given a new drive is not down, though its member may still be away. */
static bool is_down(const struct config *config, const struct disk *disk)
{
    if (!disk || disk->handle || disk->spared_out || disk->foreign)
        return false;
    return is_broken(disk) || config_group_of(config, disk->serial, NULL);
}

static void review_buses(struct group_table *table, const struct config *config)
{
    uint32_t down[BUS_COUNT] = {0};
    uint32_t suspended = 0;
    for (uint32_t slot = 0; slot < SLOT_COUNT && config->spare_rules != RULES_NEAREST; slot++) {
        if (is_down(config, hardware_last_of(table->hardware, slot)) &&
            ++down[slot_bus(slot)] >= DOWN_TO_SUSPEND)
            suspended |= bit(slot_bus(slot));
    }
    FOR_EACH_BIT (bus, suspended ^ table->suspended_buses) {
        if (has_bit(suspended, bus))
            events_announce(table->env->events, EVENT_ALERT, ALERT_SPARING_SUSPENDED, NULL,
                            "sparing is suspended on bus %u: %u of its drives are down", bus,
                            down[bus]);
        else
            events_add(table->env->events, EVENT_INFO, "spares", NULL, "sparing resumes on bus %u",
                       bus);
    }
    LOCK_SCOPE(&table->env->mutex);
    table->suspended_buses = suspended;
}

void groups_review_suspensions(struct group_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    if (!hardware_is_dark(table->hardware))
        review_buses(table, config);
}

bool sparing_is_suspended(const struct group_table *table, uint32_t slot)
{
    return slot != NO_SLOT && has_bit(table->suspended_buses, slot_bus(slot));
}

/* A member does only once it is due for a spare that there is not: until then it may come back. */
static bool needs_replacing(const struct group_table *table, const struct config *config,
                            const struct disk *disk)
{
    if (disk->slot == NO_SLOT || hardware_last_of(table->hardware, disk->slot) != disk ||
        (disk->handle && !disk->failing) ||
        (config_is_system_drive(config, disk->serial) &&
         vault_drive_awaits_spare(table, config, disk)))
        return false;
    uint32_t position;
    const struct group_config *group = config_group_of(config, disk->serial, &position);
    if (group)
        return has_bit(live_group_of(table, group->spec.id)->unspared, position);
    return disk->place == DISK_IN_SLOT ? is_broken(disk) || disk->failing : disk->spared_out;
}

/* A system drive here has got no spare, and a non-preferred spare leaves its group exposed. */
static bool can_wait(struct group_table *table, const struct config *config, const GPtrArray *disks)
{
    for (guint i = 0; i < disks->len; i++) {
        if (config_is_system_drive(config, ((const struct disk *)disks->pdata[i])->serial))
            return false;
    }
    for (guint i = 0; i < config->groups->len; i++) {
        if (misplaced_members(table, config, config_group(config, i)) != 0)
            return false;
    }
    return config->defers_service && every_member_has_cover(table, config);
}

static void request_service(struct group_table *table, const GPtrArray *disks)
{
    g_autoptr(GString) slots = g_string_new(NULL);
    for (guint i = 0; i < disks->len; i++) {
        const struct disk *disk = disks->pdata[i];
        g_string_append_printf(slots, " %s", slot_text(disk->slot).text);
        hardware_set_service(table->hardware, disk->serial, SERVICE_REQUESTED);
    }
    events_add(table->env->events, EVENT_ALERT, "service", NULL, "request: replace%s", slots->str);
}

static void defer_service(struct group_table *table, const GPtrArray *disks)
{
    for (guint i = 0; i < disks->len; i++) {
        const struct disk *disk = disks->pdata[i];
        if (disk->service != SERVICE_NONE)
            continue;
        events_add(table->env->events, EVENT_INFO, "service", NULL,
                   "request deferred: drive %s can be replaced later, as every member has a spare",
                   slot_text(disk->slot).text);
        hardware_set_service(table->hardware, disk->serial, SERVICE_DEFERRED);
    }
}

void groups_review_service(struct group_table *table)
{
    if (hardware_is_dark(table->hardware))
        return;
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GPtrArray) needing = g_ptr_array_new();
    bool all_requested = true;
    for (guint i = 0; i < hardware_disk_count(table->hardware); i++) {
        const struct disk *disk = hardware_disk(table->hardware, i);
        if (needs_replacing(table, config, disk)) {
            g_ptr_array_add(needing, (gpointer)disk);
            all_requested = all_requested && disk->service == SERVICE_REQUESTED;
        } else if (disk->handle) {
            hardware_set_service(table->hardware, disk->serial, SERVICE_NONE);
        }
    }
    if (!all_requested)
        (can_wait(table, config, needing) ? defer_service : request_service)(table, needing);
}

GArray *groups_service_requests(struct group_table *table)
{
    GArray *requests = g_array_new(FALSE, FALSE, sizeof(struct service_request));
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (uint32_t slot = 0; slot < SLOT_COUNT; slot++) {
        const struct disk *disk = hardware_last_of(table->hardware, slot);
        if (!disk || disk->service == SERVICE_NONE || !needs_replacing(table, config, disk))
            continue;
        const struct service_request request = {slot, disk->service == SERVICE_DEFERRED};
        g_array_append_val(requests, request);
    }
    return requests;
}

uint32_t groups_suspended_buses(const struct group_table *table)
{
    return table->suspended_buses;
}
