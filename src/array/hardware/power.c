/*
 * Power. An array with no power or no controller is *dark*: its cache has no
 * memory, and its drives are out of reach. All else follows from that, as it does when drives are
 * pulled.
 */
#include "array/hardware/internal.h"

#define RIDE_THROUGH_MS 15000
#define QUIESCE_MS 5000
#define RESTORE_RETRY_US 1000000

const char *const power_state_names[] = {"on", "battery", "dumping", "off", NULL};

bool hardware_is_dark(const struct hardware *hardware)
{
    return hardware->power.controllers.up == 0;
}

void hardware_vault(const struct hardware *hardware, struct vault *vault)
{
    g_autoptr(config_ptr) config = config_current(hardware->env->store);
    vault->count = 0;
    for (uint32_t i = 0; i < SYSTEM_DRIVES; i++) {
        const struct disk *disk = inventory_find(hardware->inventory, config->system_serials[i]);
        if (disk && drive_is_online(disk->handle))
            vault->drives[vault->count++] = disk->handle;
    }
}

struct surroundings hardware_surroundings(const struct hardware *hardware)
{
    struct vault vault;
    hardware_vault(hardware, &vault);
    return (struct surroundings){hardware->power.faults, hardware->power.controllers.up,
                                 vault.count};
}

/* With neither side working they all start, to save what is dirty if asked, and a review fails
 * them.
 */
void boot_every_controller(struct power_info *power)
{
    const uint32_t powered = powered_controllers(power->faults);
    power->controllers.up =
        all_controllers(power->controllers) & (powered != 0 ? powered : UINT32_MAX);
}

/* Mains that come back within the ride-through are no failure to report. */
static void enter(struct hardware *hardware, enum power_state state, uint64_t due_ms,
                  const char *what)
{
    events_announce(hardware->env->events, state <= POWER_BATTERY ? EVENT_INFO : EVENT_ALERT,
                    ALERT_POWER_LOST, NULL, "%s", what);
    LOCK_SCOPE(&hardware->env->mutex);
    if (state == POWER_OFF)
        hardware->power.controllers.up = 0;
    else if (hardware->power.state == POWER_OFF)
        boot_every_controller(&hardware->power);
    hardware->power.state = state;
    hardware->power.due_ms = due_ms;
}

void go_dark(struct hardware *hardware)
{
    if (hardware->cache_running)
        cache_stop(hardware->env->cache);
    LOCK_SCOPE(&hardware->env->mutex);
    hardware->cache_running = false;
}

static void begin_dump(struct hardware *hardware, uint64_t now_ms, const char *reason)
{
    g_autofree char *what = g_strdup_printf("dumping: %s", reason);
    cache_quiesce(hardware->env->cache, true);
    enter(hardware, POWER_DUMPING, now_ms + QUIESCE_MS, what);
}

static void finish_dump(struct hardware *hardware)
{
    struct vault vault;
    hardware_vault(hardware, &vault);
    const int result =
        hardware->cache_running ? cache_dump(hardware->env->cache, &vault) : -EHOSTDOWN;
    g_autofree char *what = result == 0
                                ? g_strdup("off: what was dirty is in the vault")
                                : g_strdup_printf("off with no dump (%s): nvram has what was dirty",
                                                  g_strerror(-result));
    go_dark(hardware);
    enter(hardware, POWER_OFF, CLOCK_NEVER, what);
}

/* One step at most. False if there was none to take. */
static bool step(struct hardware *hardware)
{
    const struct surroundings now = hardware_surroundings(hardware);
    const struct power_info power = hardware->power;
    const uint64_t now_ms = clock_now_ms(hardware->env->clock);
    const bool running = power.state == POWER_ON || power.state == POWER_BATTERY;
    if (running && reason_to_dump(&now))
        begin_dump(hardware, now_ms, reason_to_dump(&now));
    else if (power.state == POWER_ON && is_without_mains(&now))
        enter(hardware, POWER_BATTERY, now_ms + RIDE_THROUGH_MS, "on battery");
    else if (power.state == POWER_BATTERY && !is_without_mains(&now))
        enter(hardware, POWER_ON, CLOCK_NEVER, "on mains again");
    else if (power.state == POWER_BATTERY && now_ms >= power.due_ms)
        begin_dump(hardware, power.due_ms, "the mains have not come back");
    else if (power.state == POWER_DUMPING && now_ms >= power.due_ms)
        finish_dump(hardware);
    else
        return false;
    return true;
}

bool hardware_start_cache(struct hardware *hardware, GError **error)
{
    g_autoptr(config_ptr) config = config_current(hardware->env->store);
    if (!cache_start(hardware->env->cache, config->cache_bytes, hardware->power.controllers, error))
        return false;
    if (hardware->power.state == POWER_DUMPING)
        cache_quiesce(hardware->env->cache, true);
    LOCK_SCOPE(&hardware->env->mutex);
    hardware->cache_running = true;
    hardware->next_restore_us = 0;
    return true;
}

void hardware_review_power(struct hardware *hardware)
{
    if (!hardware->env->stopping)
        fail_unpowered_controllers(hardware);
    while (!hardware->env->stopping && step(hardware)) {
    }
    clock_timer_set(hardware->power_timer, hardware->power.due_ms);
}

static bool light_up(struct hardware *hardware, GError **error)
{
    enter(hardware, POWER_ON, CLOCK_NEVER, "on");
    if (hardware_start_cache(hardware, error))
        return true;
    enter(hardware, POWER_OFF, CLOCK_NEVER, "off: the cache cannot start");
    return false;
}

bool hardware_power_up_to_stop(struct hardware *hardware, GError **error)
{
    if (!hardware_is_dark(hardware))
        return true;
    enter(hardware, POWER_OFF, CLOCK_NEVER, "off, to start again and save what is dirty");
    return light_up(hardware, error);
}

struct power_info hardware_power(struct hardware *hardware)
{
    LOCK_SCOPE(&hardware->env->mutex);
    return hardware->power;
}

/* The mains are not saved: an array that starts has them. */
static void set_faults(struct hardware *hardware, uint32_t faults)
{
    LOCK_SCOPE(&hardware->env->mutex);
    hardware->power.faults = faults;
    hardware->inventory->unsaved |= hardware->inventory->part_faults != (faults & ~AC_PARTS);
    hardware->inventory->part_faults = faults & ~AC_PARTS;
}

bool hardware_power_off(struct hardware *hardware, GError **error)
{
    if (!command_begin(hardware->env, error))
        return false;
    set_faults(hardware, hardware->power.faults | AC_PARTS);
    return command_end(hardware->env, true);
}

/* A dump that has begun is finished: the array then starts afresh. */
static bool power_on(struct hardware *hardware, GError **error)
{
    const struct surroundings then = {hardware->power.faults & ~AC_PARTS,
                                      powered_controllers(hardware->power.faults), SYSTEM_DRIVES};
    if (reason_to_dump(&then))
        return FAIL(error, EBUSY, "the array cannot run: %s; 'power heal' that first",
                    reason_to_dump(&then));
    if (hardware->power.state == POWER_DUMPING)
        finish_dump(hardware);
    if (hardware->power.state == POWER_OFF && !light_up(hardware, error))
        return false;
    set_faults(hardware, then.faults);
    return true;
}

bool hardware_power_on(struct hardware *hardware, GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, power_on(hardware, error));
}

bool hardware_cut_power(struct hardware *hardware, GError **error)
{
    if (!command_begin(hardware->env, error))
        return false;
    go_dark(hardware);
    set_faults(hardware, hardware->power.faults | AC_PARTS);
    if (hardware->power.state != POWER_OFF)
        enter(hardware, POWER_OFF, CLOCK_NEVER, "cut: off with no dump");
    return command_end(hardware->env, true);
}

static bool set_part(struct hardware *hardware, enum part part, bool faulty, GError **error)
{
    const uint32_t before = hardware->power.faults;
    if (has_bit(before, part) == faulty)
        return true;
    set_faults(hardware, before ^ bit(part));
    if (!has_bit(AC_PARTS, part) &&
        !inventory_save_unless_full(hardware->inventory, hardware->env->host, error)) {
        set_faults(hardware, before);
        return false;
    }
    events_announce(hardware->env->events, faulty ? EVENT_ALERT : EVENT_INFO, ALERT_PART_FAILED,
                    part_names[part], "%s", faulty ? "failed" : "healed");
    const bool is_side = part == PART_SIDE_A || part == PART_SIDE_B;
    return faulty || !is_side || boot_side(hardware, (enum side)(part - PART_SIDE_A), error);
}

bool hardware_set_part(struct hardware *hardware, enum part part, bool faulty, GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, set_part(hardware, part, faulty, error));
}

void hardware_restore_vault(struct hardware *hardware)
{
    g_autoptr(config_ptr) config = config_current(hardware->env->store);
    struct cache_status status;
    cache_status(hardware->env->cache, &status);
    if (status.log_error != 0)
        (void)cache_resize(hardware->env->cache, config->cache_bytes, NULL);
    struct vault vault;
    hardware_vault(hardware, &vault);
    cache_restore(hardware->env->cache, &vault);
}

/* A failed restore can itself call for a reconcile, so it is repeated only on news or after a
 * while. */
void hardware_try_vault(struct hardware *hardware)
{
    if (g_get_monotonic_time() < hardware->next_restore_us)
        return;
    hardware_restore_vault(hardware);
    hardware->next_restore_us = g_get_monotonic_time() + RESTORE_RETRY_US;
}

bool hardware_cache_serves(struct hardware *hardware, GError **error)
{
    return (hardware->cache_running && hardware->power.state != POWER_DUMPING) ||
           FAIL(error, EHOSTDOWN, "the cache is not running; use 'power on' or 'sp boot'");
}

bool hardware_cache_runs(const struct hardware *hardware)
{
    return hardware->cache_running;
}

const struct power_info *hardware_power_now(const struct hardware *hardware)
{
    return &hardware->power;
}

char *power_trouble(const struct hardware *hardware)
{
    if (hardware->power.state >= POWER_DUMPING)
        return g_strdup_printf("the array's power is %s", power_state_names[hardware->power.state]);
    return hardware_is_dark(hardware) ? g_strdup(DARK_TEXT) : NULL;
}
