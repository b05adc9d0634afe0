#include "mgmt/commands/export_slots.h"

#include "config/config.h"

struct slot_plan {
    GArray *drives;        /* of struct drive_info, each with the slot that it is to have */
    GHashTable *by_serial; /* into those */
    const struct drive_info *by_slot[SLOT_COUNT];
};

static bool try_slot(struct slot_plan *plan, struct drive_info *drive, uint32_t slot)
{
    if (slot < SYSTEM_DRIVES || slot >= SLOT_COUNT || plan->by_slot[slot])
        return false;
    plan->by_slot[drive->slot = slot] = drive;
    return true;
}

/* Nothing is known of a member whose image and record are both gone. */
static void complete_members(struct slot_plan *plan, const struct group_info *group,
                             GPtrArray *members)
{
    uint64_t largest_bytes = DRIVE_MIN_BYTES;
    for (uint32_t i = 0; i < group->members; i++) {
        struct drive_info *drive = g_hash_table_lookup(plan->by_serial, &group->serials[i]);
        if (drive) {
            largest_bytes = MAX(largest_bytes, drive->size_bytes);
            g_ptr_array_add(members, drive);
        }
    }
    for (uint32_t i = 0; i < group->members; i++) {
        struct drive_info *drive = g_hash_table_lookup(plan->by_serial, &group->serials[i]);
        if (drive && drive->size_bytes == 0)
            drive->size_bytes = largest_bytes;
    }
}

/* Members come first, so that a spare in the slot of one that is away is the one to move. */
static void place(struct slot_plan *plan, const GArray *groups)
{
    g_autoptr(GPtrArray) wanted = g_ptr_array_new();
    g_autoptr(GPtrArray) homeless = g_ptr_array_new();
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    for (guint i = 0; i < groups->len; i++)
        complete_members(plan, &g_array_index(groups, struct group_info, i), wanted);
    for (guint i = 0; i < plan->drives->len; i++) {
        struct drive_info *drive = &g_array_index(plan->drives, struct drive_info, i);
        if (drive->in_slot && drive->state != DRIVE_FOREIGN && drive->size_bytes != 0)
            g_ptr_array_add(wanted, drive);
    }
    for (guint i = 0; i < wanted->len; i++) {
        struct drive_info *drive = wanted->pdata[i];
        if (drive->system_slot != NO_SLOT)
            plan->by_slot[drive->slot = drive->system_slot] = drive;
        else if (g_hash_table_add(seen, drive) && !try_slot(plan, drive, drive->slot))
            g_ptr_array_add(homeless, drive);
    }
    for (uint32_t i = 0, slot = 0; i < homeless->len && slot < SLOT_COUNT; slot++)
        i += try_slot(plan, homeless->pdata[i], slot);
}

struct slot_plan *slot_plan_new(struct array *array, const GArray *groups)
{
    struct slot_plan *plan = g_new0(struct slot_plan, 1);
    g_autoptr(GArray) shown = array_list_drives(array);
    plan->drives = array_list_shelf(array);
    plan->by_serial = g_hash_table_new(g_int64_hash, g_int64_equal);
    for (guint i = 0; i < shown->len; i++) {
        if (g_array_index(shown, struct drive_info, i).in_slot)
            g_array_append_val(plan->drives, g_array_index(shown, struct drive_info, i));
    }
    for (guint i = 0; i < plan->drives->len; i++) {
        struct drive_info *drive = &g_array_index(plan->drives, struct drive_info, i);
        g_hash_table_insert(plan->by_serial, &drive->serial, drive);
    }
    place(plan, groups);
    return plan;
}

void slot_plan_free(struct slot_plan *plan)
{
    g_hash_table_unref(plan->by_serial);
    g_array_unref(plan->drives);
    g_free(plan);
}

const struct drive_info *slot_plan_drive(const struct slot_plan *plan, uint32_t slot)
{
    return plan->by_slot[slot];
}

void slot_plan_members(const struct slot_plan *plan, const struct group_info *group, GArray *slots)
{
    for (uint32_t i = 0; i < group->members; i++) {
        const struct drive_info *drive = g_hash_table_lookup(plan->by_serial, &group->serials[i]);
        g_array_append_vals(slots, drive ? &drive->slot : &group->slots[i], 1);
    }
}
