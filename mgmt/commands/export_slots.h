/* Where the drives of an exported array go. All of them work there, and none is on the shelf. */
#pragma once

#include "array/queries.h"

struct slot_plan;

/* Members that are away get back their slots, or else free ones. Foreign drives are left out. */
struct slot_plan *slot_plan_new(struct array *array, const GArray *groups);
void slot_plan_free(struct slot_plan *plan);

/* The drive that is to be there, or NULL. System drives are in the slots that they have at first.
 */
const struct drive_info *slot_plan_drive(const struct slot_plan *plan, uint32_t slot);

/* Appends the slots of its members to an array of uint32_t. */
void slot_plan_members(const struct slot_plan *plan, const struct group_info *group, GArray *slots);

typedef struct slot_plan slot_plan;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(slot_plan, slot_plan_free)
