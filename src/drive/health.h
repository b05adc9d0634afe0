/* What stays with a physical drive from one handle to the next: its errors, faults and activity. */
#pragma once

#include "base/faults.h"
#include "base/lock.h"
#include "drive/activity.h"

#define ERRORS_TO_AIL 60U
#define GOOD_IOS_TO_FORGIVE 18000U

struct error_record {
    uint32_t errors;
    uint32_t good_ios; /* towards forgiving one */
    bool failing;      /* the errors have once reached their limit */
};

/* Pure. */
struct error_record record_with_errors(struct error_record record, uint32_t errors);
struct error_record record_with_good_ios(struct error_record record, uint32_t ios);

struct drive_health;

struct drive_health *health_new(void);
struct drive_health *health_ref(struct drive_health *health);
void health_unref(struct drive_health *health);

struct faults *health_faults(const struct drive_health *health);
struct drive_activity *health_activity(struct drive_health *health);
struct error_record health_record(struct drive_health *health);
void health_set_record(struct drive_health *health, struct error_record record);

/* These two are true if the owner should look at the drive soon. */
bool health_add_errors(struct drive_health *health, uint32_t errors);
bool health_add_good_io(struct drive_health *health);

/* Whether the record or the faults have changed since the last call. */
bool health_take_unsaved(struct drive_health *health);
void health_mark_unsaved(struct drive_health *health);

/* I/O that was given up on, and that the host has yet to finish. No new handle may be opened. */
void health_count_abandoned(struct drive_health *health, int change);
bool health_has_abandoned_io(const struct drive_health *health);
