/* Logging the alerts that have been raised or have cleared since the last look. */
#include "array/alerts.h"
#include "array/internal.h"

/*
 * A look costs time for each LUN and drive. An array with more than this many takes none after its
 * commands, and one for each so many seconds as it has thousands.
 */
#define SMALL_ARRAY_OBJECTS 256U
#define OBJECTS_A_SECOND 1000U

static guint count_objects(const struct array *array)
{
    g_autoptr(config_ptr) config = config_current(array->env->store);
    return config->luns->len + hardware_disk_count(array->hardware);
}

/* How full a pool is cannot be told until its metadata has been read. */
static void keep_alerts_of_unloaded_pools(struct array *array)
{
    g_autoptr(config_ptr) config = config_current(array->env->store);
    for (guint i = 0; i < config->pools->len; i++) {
        const struct pool_config *pool = config_pool(config, i);
        struct pool_status status;
        pool_status(pools_pool(array->pools, pool->id), &status);
        if (status.loaded)
            continue;
        (void)events_keep(array->env->events, ALERT_POOL_FULL, pool->name);
        (void)events_keep(array->env->events, ALERT_POOL_FILLING, pool->name);
    }
}

/* In the middle of a reconcile or a series, the array is in states that are no news. */
static void review(struct array *array)
{
    struct events *events = array->env->events;
    if (array->reconciles > 0 || array->env->in_series || array->env->stopping)
        return;
    uint64_t examined;
    events_begin_review(events);
    /* Before and after, since a pool loads and is forgotten on threads of its own. */
    keep_alerts_of_unloaded_pools(array);
    g_autoptr(GArray) alerts = health_examine(array, &examined);
    keep_alerts_of_unloaded_pools(array);
    for (guint i = 0; i < alerts->len; i++) {
        const struct alert *alert = alert_at(alerts, i);
        events_confirm(events, alert->type, alert->name, alert->message);
    }
    events_end_review(events, examined);
    if (!array->env->dark)
        events_expect_repeats(events, false);
    array->unreviewed_seconds = 0;
}

void alerts_review_if_cheap(struct array *array)
{
    if (count_objects(array) <= SMALL_ARRAY_OBJECTS)
        review(array);
}

void alerts_review_if_due(struct array *array)
{
    review_slow_drives(array);
    if (array->unreviewed_seconds++ >= count_objects(array) / OBJECTS_A_SECOND)
        review(array);
}
