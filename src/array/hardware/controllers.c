/* Controllers that fail, boot and are added. The cache lives in their memories. */
#include "array/hardware/internal.h"

static void note_controllers(struct hardware *hardware, struct controllers controllers)
{
    LOCK_SCOPE(&hardware->env->mutex);
    hardware->power.controllers = controllers;
}

/* Either some fail or some boot. Only the first to boot can be refused. */
static bool set_up(struct hardware *hardware, uint32_t up, GError **error)
{
    const struct controllers before = hardware->power.controllers;
    const struct controllers after = {before.count, up};
    if (up == before.up)
        return true;
    if (up == 0)
        go_dark(hardware);
    else if (before.up != 0)
        cache_set_controllers(hardware->env->cache, after);
    note_controllers(hardware, after);
    if (before.up == 0 && !hardware_start_cache(hardware, error)) {
        note_controllers(hardware, before);
        return false;
    }
    FOR_EACH_BIT (controller, up ^ before.up)
        events_announce(hardware->env->events, has_bit(up, controller) ? EVENT_INFO : EVENT_ALERT,
                        ALERT_SP_DOWN, controller_names[controller], "%s",
                        has_bit(up, controller) ? "up" : "down");
    return true;
}

void fail_unpowered_controllers(struct hardware *hardware)
{
    (void)set_up(hardware,
                 hardware->power.controllers.up & powered_controllers(hardware->power.faults),
                 NULL);
}

bool boot_side(struct hardware *hardware, enum side side, GError **error)
{
    const struct controllers now = hardware->power.controllers;
    return hardware->power.state == POWER_OFF ||
           set_up(hardware, now.up | (all_controllers(now) & controllers_on_side(side)), error);
}

bool hardware_has_controller(const struct hardware *hardware, enum controller controller,
                             GError **error)
{
    const uint32_t count = hardware->power.controllers.count;
    return controller < count ||
           FAIL(error, ENOENT, "there is no controller %s: the last is %s; 'sp add' adds a pair",
                controller_names[controller], controller_names[count - 1]);
}

static bool set_controller(struct hardware *hardware, enum controller controller, bool up,
                           GError **error)
{
    const uint32_t before = hardware->power.controllers.up;
    if (!hardware_has_controller(hardware, controller, error))
        return false;
    if (up && hardware->power.state == POWER_OFF)
        return FAIL(error, EHOSTDOWN, "the power is off; 'power on' boots every controller");
    if (up && !has_bit(powered_controllers(hardware->power.faults), controller))
        return FAIL(error, EHOSTDOWN, "controller %s has no power; 'power heal %s' boots it",
                    controller_names[controller], part_names[side_part(controller)]);
    return set_up(hardware, up ? before | bit(controller) : before & ~bit(controller), error);
}

bool hardware_set_controller(struct hardware *hardware, enum controller controller, bool up,
                             GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, set_controller(hardware, controller, up, error));
}

static void set_stored_count(struct hardware *hardware, uint32_t count)
{
    LOCK_SCOPE(&hardware->env->mutex);
    hardware->inventory->controller_count = count;
}

/* At a start, in case the hardware file has been lost. */
void presume_owners_exist(struct hardware *hardware, const struct config *config)
{
    uint32_t count = hardware->inventory->controller_count;
    for (guint i = 0; i < config->luns->len; i++)
        count = MAX(count, 2 * (controller_pair(config_lun(config, i)->owner) + 1));
    LOCK_SCOPE(&hardware->env->mutex);
    hardware->inventory->unsaved |= count != hardware->inventory->controller_count;
    hardware->inventory->controller_count = hardware->power.controllers.count = count;
    boot_every_controller(&hardware->power);
}

/* In an array that is dark they stay down with the others. */
static bool add_controllers(struct hardware *hardware, GError **error)
{
    struct controllers next = hardware->power.controllers;
    const uint32_t first = next.count;
    if (first == MAX_CONTROLLERS)
        return FAIL(error, ENOSPC, "an array has at most %u controllers", MAX_CONTROLLERS);
    next.count += 2;
    set_stored_count(hardware, next.count);
    if (!inventory_save(hardware->inventory, hardware->env->host, error)) {
        set_stored_count(hardware, first);
        return false;
    }
    if (next.up != 0) {
        next.up |= controllers_in_pair(controller_pair(first)) &
                   powered_controllers(hardware->power.faults);
        cache_set_controllers(hardware->env->cache, next);
    }
    note_controllers(hardware, next);
    for (uint32_t controller = first; controller < next.count; controller++)
        events_add(hardware->env->events, EVENT_INFO, "sp", controller_names[controller], "added");
    return true;
}

bool hardware_add_controllers(struct hardware *hardware, GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, add_controllers(hardware, error));
}
