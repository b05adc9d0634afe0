#include "array/hardware/power_rules.h"

/* The vault may lack one of the four system drives, and no more. */
#define FEWEST_VAULT_DRIVES 3

const char *const part_names[] = {
    "ac-a",
    "ac-b",
    "battery-a",
    "battery-b",
    "battery-link-a",
    "battery-link-b",
    "supply-a",
    "supply-b",
    "fan-a",
    "fan-b",
    "heat-a",
    "heat-b",
    "enclosure-heat",
    "enclosure-supply",
    "side-a",
    "side-b",
    NULL,
};

/* `parts` are those of side A. */
static uint32_t controllers_spared(uint32_t faults, uint32_t parts)
{
    return (faults & parts << SIDE_A ? 0 : controllers_on_side(SIDE_A)) |
           (faults & parts << SIDE_B ? 0 : controllers_on_side(SIDE_B));
}

uint32_t powered_controllers(uint32_t faults)
{
    return controllers_spared(faults, bit(PART_SIDE_A));
}

/* With no controller up, all count. */
static bool strikes_all_that_are_up(const struct surroundings *now, uint32_t parts)
{
    return (controllers_spared(now->faults, parts) & (now->up != 0 ? now->up : UINT32_MAX)) == 0;
}

bool is_without_mains(const struct surroundings *now)
{
    return strikes_all_that_are_up(now, bit(PART_AC_A));
}

const char *reason_to_dump(const struct surroundings *now)
{
    if (strikes_all_that_are_up(now, bit(PART_HEAT_A)))
        return "every running controller is too hot";
    if (has_bit(now->faults, PART_ENCLOSURE_HEAT))
        return "the system drives' enclosure is too hot";
    if (has_bit(now->faults, PART_ENCLOSURE_SUPPLY))
        return "a power supply of the system drives' enclosure has failed";
    return NULL;
}

const char *reason_to_write_through(const struct surroundings *now)
{
    if (strikes_all_that_are_up(now, bit(PART_BATTERY_A) | bit(PART_BATTERY_LINK_A)))
        return "no running controller can count on its battery";
    if (now->system_drives < FEWEST_VAULT_DRIVES)
        return "the vault has lost two or more system drives";
    return NULL;
}
