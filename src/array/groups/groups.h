/* What can be done to an array's RAID groups. */
#pragma once

#include "array/groups/drive_choice.h"
#include "base/jobs.h"
#include "cache/cache.h"
#include "config/slot.h"
#include "raid/group.h"

struct group_table;

bool groups_create(struct group_table *table, const char *name, enum raid_level level,
                   struct slot_list slots, GError **error);
bool groups_create_by_count(struct group_table *table, const char *name, enum raid_level level,
                            struct drive_request request, GError **error);
bool groups_destroy(struct group_table *table, const char *name, GError **error);
bool groups_verify(struct group_table *table, const char *name, uint64_t *job_id, GError **error);
bool groups_clear_report(struct group_table *table, const char *name, GError **error);
bool groups_set_rate(struct group_table *table, const char *name, enum group_rate rate,
                     GError **error);

/* NO_HOLD releases it. */
bool groups_hold_at(struct group_table *table, const char *name, uint8_t percent, GError **error);

/* With NO_SLOT, to the spare that the member would get. */
bool groups_copy_drive(struct group_table *table, uint32_t slot, uint32_t to, uint64_t *job_id,
                       GError **error);
