/* A slot is BUS_ENCLOSURE_DISK, kept as one number that sorts in that order. */
#pragma once

#include "base/text.h"

#define BUS_COUNT 8U
#define ENCLOSURES_PER_BUS 10U
#define DISKS_PER_ENCLOSURE 60U
#define SLOT_COUNT (BUS_COUNT * ENCLOSURES_PER_BUS * DISKS_PER_ENCLOSURE)
#define NO_SLOT UINT32_MAX

bool slot_parse(const char *text, uint32_t *slot);
struct short_text slot_text(uint32_t slot); /* "-" for NO_SLOT */

static inline uint32_t slot_enclosure(uint32_t slot)
{
    return slot / DISKS_PER_ENCLOSURE;
}

static inline uint32_t slot_bus(uint32_t slot)
{
    return slot_enclosure(slot) / ENCLOSURES_PER_BUS;
}

struct slot_list {
    const uint32_t *slots; /* no two the same */
    uint32_t count;
};
