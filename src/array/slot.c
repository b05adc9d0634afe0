#include "array/slot.h"

bool slot_parse(const char *text, uint32_t *slot)
{
    static const uint32_t limits[] = {BUS_COUNT, ENCLOSURES_PER_BUS, DISKS_PER_ENCLOSURE};
    g_auto(GStrv) parts = g_strsplit(text, "_", G_N_ELEMENTS(limits) + 1);
    if (g_strv_length(parts) != G_N_ELEMENTS(limits))
        return false;
    *slot = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(limits); i++) {
        guint64 number;
        if (!g_ascii_string_to_unsigned(parts[i], 10, 0, limits[i] - 1, &number, NULL))
            return false;
        *slot = *slot * limits[i] + (uint32_t)number;
    }
    return true;
}

struct short_text slot_text(uint32_t slot)
{
    struct short_text out = {"-"};
    if (slot != NO_SLOT)
        g_snprintf(out.text, sizeof out.text, "%u_%u_%u", slot_bus(slot),
                   slot_enclosure(slot) % ENCLOSURES_PER_BUS, slot % DISKS_PER_ENCLOSURE);
    return out;
}
