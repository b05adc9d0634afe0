#include "drive/health.h"

struct drive_health {
    atomic_uint references;
    struct faults *faults;
    struct drive_activity activity;
    atomic_bool unsaved;
    atomic_bool has_errors;
    atomic_int abandoned;

    /* Guards the drive's errors. */
    struct mutex mutex;
    struct error_record record;
};

struct error_record record_with_errors(struct error_record record, uint32_t errors)
{
    record.errors += MIN(errors, UINT32_MAX - record.errors);
    record.failing = record.failing || record.errors >= ERRORS_TO_AIL;
    return record;
}

struct error_record record_with_good_ios(struct error_record record, uint32_t ios)
{
    const uint64_t good = (uint64_t)record.good_ios + ios;
    record.errors -= (uint32_t)MIN(good / GOOD_IOS_TO_FORGIVE, record.errors);
    record.good_ios = record.errors == 0 ? 0 : (uint32_t)(good % GOOD_IOS_TO_FORGIVE);
    return record;
}

struct drive_health *health_new(void)
{
    struct drive_health *health = g_new0(struct drive_health, 1);
    health->references = 1;
    health->faults = faults_new();
    activity_init(&health->activity);
    mutex_init(&health->mutex, RANK_DRIVE_HEALTH);
    return health;
}

struct drive_health *health_ref(struct drive_health *health)
{
    health->references++;
    return health;
}

void health_unref(struct drive_health *health)
{
    if (atomic_fetch_sub(&health->references, 1) == 1) {
        faults_free(health->faults);
        g_free(health);
    }
}

struct faults *health_faults(const struct drive_health *health)
{
    return health->faults;
}

struct drive_activity *health_activity(struct drive_health *health)
{
    return &health->activity;
}

struct error_record health_record(struct drive_health *health)
{
    LOCK_SCOPE(&health->mutex);
    return health->record;
}

/* Once a drive is failing its count is no news, and is saved with whatever else is. */
static bool change_record(struct drive_health *health, struct error_record record)
{
    const bool news = record.errors != health->record.errors && !health->record.failing;
    health->record = record;
    health->has_errors = record.errors > 0;
    health->unsaved = true;
    return news;
}

void health_set_record(struct drive_health *health, struct error_record record)
{
    LOCK_SCOPE(&health->mutex);
    (void)change_record(health, record);
}

bool health_add_errors(struct drive_health *health, uint32_t errors)
{
    LOCK_SCOPE(&health->mutex);
    return change_record(health, record_with_errors(health->record, errors));
}

bool health_add_good_io(struct drive_health *health)
{
    if (!health->has_errors)
        return false;
    LOCK_SCOPE(&health->mutex);
    return change_record(health, record_with_good_ios(health->record, 1));
}

bool health_take_unsaved(struct drive_health *health)
{
    return health->unsaved && atomic_exchange(&health->unsaved, false);
}

void health_mark_unsaved(struct drive_health *health)
{
    health->unsaved = true;
}

void health_count_abandoned(struct drive_health *health, int change)
{
    health->abandoned += change;
}

bool health_has_abandoned_io(const struct drive_health *health)
{
    return health->abandoned > 0;
}
