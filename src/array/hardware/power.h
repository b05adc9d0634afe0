/* What can be done to an array's controllers and its power, and asked about them. */
#pragma once

#include "array/hardware/power_rules.h"
#include "base/jobs.h"

struct hardware;

enum power_state {
    POWER_ON,
    POWER_BATTERY,
    POWER_DUMPING,
    POWER_OFF,
};

extern const char *const power_state_names[];

#define DARK_TEXT "every controller is down"

struct power_info {
    enum power_state state;
    uint64_t due_ms; /* array time at which the battery or the quiet period ends */
    uint32_t faults;
    struct controllers controllers;
};

struct power_info hardware_power(struct hardware *hardware);

bool hardware_power_off(struct hardware *hardware, GError **error);
bool hardware_power_on(struct hardware *hardware, GError **error);
bool hardware_cut_power(struct hardware *hardware, GError **error);
bool hardware_set_part(struct hardware *hardware, enum part part, bool faulty, GError **error);
bool hardware_set_controller(struct hardware *hardware, enum controller controller, bool up,
                             GError **error);
bool hardware_add_controllers(struct hardware *hardware, GError **error); /* the next pair */

/* With the command lock. */
bool hardware_has_controller(const struct hardware *hardware, enum controller controller,
                             GError **error);
