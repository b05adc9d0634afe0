/* What faults in the controllers' surroundings mean for the cache. Pure. */
#pragma once

#include "cache/cache.h"

/* The parts of each side come in twos, A's first. Their numbers are stored. */
enum part {
    PART_AC_A,
    PART_AC_B,
    PART_BATTERY_A,
    PART_BATTERY_B,
    PART_BATTERY_LINK_A,
    PART_BATTERY_LINK_B,
    PART_SUPPLY_A,
    PART_SUPPLY_B,
    PART_FAN_A,
    PART_FAN_B,
    PART_HEAT_A,
    PART_HEAT_B,
    PART_ENCLOSURE_HEAT,
    PART_ENCLOSURE_SUPPLY,
    PART_SIDE_A,
    PART_SIDE_B,
    PART_COUNT,
};

extern const char *const part_names[];

#define AC_PARTS (1U << PART_AC_A | 1U << PART_AC_B)

static inline enum part side_part(enum controller controller)
{
    return PART_SIDE_A + controller_side(controller);
}

/* All that an array could have, but for those of a side that has failed. */
uint32_t powered_controllers(uint32_t faults);

struct surroundings {
    uint32_t faults;        /* a bit for each part */
    uint32_t up;            /* and for each controller */
    uint32_t system_drives; /* in reach */
};

/* No controller that is up has mains power: the array rides that out for a while, and then dumps.
 */
bool is_without_mains(const struct surroundings *now);

/* Why the array has to dump and stop at once; NULL if it does not. */
const char *reason_to_dump(const struct surroundings *now);

/* Why a dump could not be relied on, so that nothing may be left dirty; NULL if it could. */
const char *reason_to_write_through(const struct surroundings *now);
