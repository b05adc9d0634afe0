/* Sparing the system drives, which hold the vault. Only `rules=bus` does that. */
#include "array/groups/internal.h"

/* A linked image is the user's own file or device, which is not to be made anew. */
static uint32_t spare_slot_for(const struct group_table *table, const struct config *config,
                               const struct disk *lost)
{
    struct spare_need need = {
        .lost = {lost->slot, lost->type, SYSTEM_DRIVE_BYTES, lost->size_bytes},
        .rules = RULES_BUS,
        .tolerance = SYSTEM_DRIVES,
        .fit = config->spare_fit,
        .holds_vault = true,
    };
    for (uint32_t i = 0; i < SYSTEM_DRIVES; i++) {
        const struct disk *peer = hardware_find(table->hardware, config->system_serials[i]);
        if (peer && peer != lost && peer->place == DISK_IN_SLOT)
            need.peers[need.peer_count++] = peer->slot;
    }
    g_autoptr(GArray) spares = spare_candidates(table, config);
    for (guint i = spares->len; i-- > 0;) {
        const uint32_t slot = g_array_index(spares, struct spare_profile, i).slot;
        if (hardware_occupant(table->hardware, slot)->link_target)
            g_array_remove_index_fast(spares, i);
    }
    const struct spare_profile *best = spare_choose(&need, (const void *)spares->data, spares->len);
    return best ? best->slot : NO_SLOT;
}

/* When it is to be spared, and on which drive; or CLOCK_NEVER. */
static uint64_t due_ms_of(const struct group_table *table, const struct config *config,
                          const struct disk *disk, uint32_t *slot)
{
    if (config->spare_rules != RULES_BUS || !disk ||
        (!disk->failing && (disk->handle || disk->away_since_ms == CLOCK_NEVER)) ||
        sparing_is_suspended(table, disk->slot))
        return CLOCK_NEVER;
    *slot = spare_slot_for(table, config, disk);
    if (*slot == NO_SLOT)
        return CLOCK_NEVER;
    return disk->failing ? 0 : disk->away_since_ms + config->spare_delay_ms;
}

bool vault_drive_awaits_spare(const struct group_table *table, const struct config *config,
                              const struct disk *disk)
{
    uint32_t slot;
    const uint64_t due_ms = due_ms_of(table, config, disk, &slot);
    return due_ms != CLOCK_NEVER && due_ms >= table->vault_due_ms;
}

/* One that cannot be spared when it is due is left to a service request. */
void groups_review_vault_drives(struct group_table *table)
{
    uint64_t next_due_ms = CLOCK_NEVER;
    for (uint32_t i = 0; i < SYSTEM_DRIVES && !hardware_is_dark(table->hardware); i++) {
        g_autoptr(config_ptr) config = config_current(table->env->store);
        const struct disk *disk = hardware_find(table->hardware, config->system_serials[i]);
        uint32_t slot = NO_SLOT;
        const uint64_t due_ms = due_ms_of(table, config, disk, &slot);
        if (due_ms > clock_now_ms(table->env->clock)) {
            next_due_ms = MIN(next_due_ms, due_ms);
        } else if (hardware_make_system_drive(table->hardware, slot, i, NULL)) {
            events_add(table->env->events, EVENT_INFO, "drive", slot_text(slot).text,
                       "becomes a system drive in place of drive %s", slot_text(disk->slot).text);
            hardware_note_spared_out(table->hardware, disk->serial);
            monitor_ask_reconcile(table->env);
        }
    }
    LOCK_SCOPE(&table->env->mutex);
    table->vault_due_ms = next_due_ms;
}
