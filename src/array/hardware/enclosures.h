/* Enclosures and their power zones. A drive in a zone that is off is out of reach, and unharmed. */
#pragma once

#include "base/jobs.h"
#include "config/slot.h"

struct hardware;

enum enclosure_state {
    ENCLOSURE_ON,
    ENCLOSURE_PARTIAL,
    ENCLOSURE_OFF,
};

extern const char *const enclosure_state_names[];

struct enclosure_info {
    enum enclosure_state state;
    uint32_t zones_off;
    uint32_t drives;
    uint32_t pair; /* of controllers */
};

/* An enclosure exists while it holds a drive, has a zone that is off, or is not on pair 0. */
bool hardware_find_enclosure(struct hardware *hardware, uint32_t enclosure,
                             struct enclosure_info *info);

bool hardware_switch_zones(struct hardware *hardware, uint32_t enclosure, uint32_t zones, bool on,
                           GError **error);
bool hardware_attach_enclosure(struct hardware *hardware, uint32_t enclosure, uint64_t pair,
                               GError **error);

/* With the command lock. 0 for NO_SLOT. */
uint32_t hardware_slot_pair(const struct hardware *hardware, uint32_t slot);
