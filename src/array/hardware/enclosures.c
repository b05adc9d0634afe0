#include "array/hardware/enclosures.h"

#include "array/hardware/internal.h"

const char *const enclosure_state_names[] = {"on", "partial", "off", NULL};

bool hardware_find_enclosure(struct hardware *hardware, uint32_t enclosure,
                             struct enclosure_info *info)
{
    LOCK_SCOPE(&hardware->env->mutex);
    *info = (struct enclosure_info){.zones_off = hardware->inventory->zones_off[enclosure],
                                    .pair = hardware->inventory->pairs[enclosure]};
    if (info->zones_off != 0)
        info->state = info->zones_off == ALL_ZONES ? ENCLOSURE_OFF : ENCLOSURE_PARTIAL;
    for (uint32_t i = 0; i < DISKS_PER_ENCLOSURE; i++)
        info->drives +=
            inventory_occupant(hardware->inventory, enclosure * DISKS_PER_ENCLOSURE + i) != NULL;
    return info->drives > 0 || info->zones_off != 0 || info->pair != 0;
}

static void set_zones_off(struct hardware *hardware, uint32_t enclosure, uint32_t zones)
{
    LOCK_SCOPE(&hardware->env->mutex);
    hardware->inventory->zones_off[enclosure] = (uint8_t)zones;
}

static void announce(struct hardware *hardware, uint32_t enclosure, uint32_t zones, bool on)
{
    const struct short_text name = enclosure_text(enclosure);
    const enum severity severity = on ? EVENT_INFO : EVENT_ALERT;
    if (zones == ALL_ZONES)
        events_announce(hardware->env->events, severity, ALERT_ENCLOSURE_OFF, name.text, "%s",
                        on ? "on" : "off");
    FOR_EACH_BIT (zone, zones == ALL_ZONES ? 0 : zones)
        events_announce(hardware->env->events, severity, ALERT_ENCLOSURE_OFF, name.text,
                        "zone %u %s", zone, on ? "on" : "off");
}

/* The drives follow when the command ends. A full host disk only delays the saving. */
static bool switch_zones(struct hardware *hardware, uint32_t enclosure, uint32_t zones, bool on,
                         GError **error)
{
    struct enclosure_info before;
    if (!hardware_find_enclosure(hardware, enclosure, &before))
        return FAIL(error, ENOENT, "enclosure %s has no drives; see 'enclosure list'",
                    enclosure_text(enclosure).text);
    const uint32_t changing = zones & (on ? before.zones_off : ~before.zones_off);
    if (changing == 0)
        return true;
    set_zones_off(hardware, enclosure, before.zones_off ^ changing);
    if (!inventory_save_unless_full(hardware->inventory, hardware->env->host, error)) {
        set_zones_off(hardware, enclosure, before.zones_off);
        return false;
    }
    announce(hardware, enclosure, changing, on);
    return true;
}

bool hardware_switch_zones(struct hardware *hardware, uint32_t enclosure, uint32_t zones, bool on,
                           GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, switch_zones(hardware, enclosure, zones, on, error));
}

static void set_pair(struct hardware *hardware, uint32_t enclosure, uint64_t pair)
{
    LOCK_SCOPE(&hardware->env->mutex);
    hardware->inventory->pairs[enclosure] = (uint8_t)pair;
}

static bool attach(struct hardware *hardware, uint32_t enclosure, uint64_t pair, GError **error)
{
    const uint32_t pairs = hardware->power.controllers.count / 2;
    const uint32_t before = hardware->inventory->pairs[enclosure];
    if (pair >= pairs)
        return FAIL(error, ENOENT,
                    "there is no pair %" G_GUINT64_FORMAT
                    " of controllers: the last is %u; 'sp add' adds one",
                    pair, pairs - 1);
    set_pair(hardware, enclosure, pair);
    if (!inventory_save(hardware->inventory, hardware->env->host, error)) {
        set_pair(hardware, enclosure, before);
        return false;
    }
    if (pair != before)
        events_add(hardware->env->events, EVENT_INFO, "enclosure", enclosure_text(enclosure).text,
                   "attached to pair %u", (uint32_t)pair);
    return true;
}

bool hardware_attach_enclosure(struct hardware *hardware, uint32_t enclosure, uint64_t pair,
                               GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, attach(hardware, enclosure, pair, error));
}

uint32_t hardware_slot_pair(const struct hardware *hardware, uint32_t slot)
{
    return slot == NO_SLOT ? 0 : hardware->inventory->pairs[slot_enclosure(slot)];
}
