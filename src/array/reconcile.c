/* Working out, from which drives are there now, what the array has to do. */
#include "array/internal.h"

void array_reconcile(void *context)
{
    struct array *array = context;
    array->reconciles++;
    apply_settings(array);
    hardware_review_power(array->hardware);
    if (hardware_is_dark(array->hardware) && !atomic_exchange(&array->env->dark, true))
        events_expect_repeats(array->env->events, true);
    const uint64_t now_ms = clock_now_ms(array->env->clock);
    hardware_review_faults(array->hardware, now_ms);
    hardware_review_disks(array->hardware, now_ms);
    groups_review_suspensions(array->groups);
    groups_review_sniffer(array->groups);
    hardware_detach_unplugged(array->hardware);
    config_store_heal(array->env->store);

    groups_review(array->groups);
    if (hardware_review_short_images(array->hardware)) {
        hardware_review_disks(array->hardware, now_ms);
        config_store_heal(array->env->store);
        groups_review(array->groups);
    }
    groups_review_vault_drives(array->groups);
    groups_review_service(array->groups);
    caches_review_flash(array->caches);
    luns_announce_stranded(array->luns);
    caches_review(array->caches);
    pools_review(array->pools);
    luns_review_moves(array->luns);
    groups_set_sparing_timer(array->groups);
    jobs_run(array->env->jobs);
    /* The last one out: another may still be giving the groups their drives. */
    if (--array->reconciles == 0)
        array->env->dark = hardware_is_dark(array->hardware);
    alerts_review_if_cheap(array);
    state_store(array);
    monitor_notify_watcher(array->env->monitor);
}

void array_follow_groups(void *context)
{
    struct array *array = context;
    caches_review_flash(array->caches);
    pools_review_conditions(array->pools);
    luns_review_moves(array->luns);
}

void array_serve(void *context, bool reconcile, bool round)
{
    struct array *array = context;
    LOCK_SCOPE(&array->env->command_lock);
    const struct clock_state clock = clock_read(array->env->clock);
    if (round && !clock.paused)
        (void)state_store_clock(array, clock, NULL);
    if (reconcile || round)
        array_reconcile(array);
    else
        state_store(array);
}

void array_watch_files(void *context)
{
    struct array *array = context;
    cache_check_log(array->env->cache);
    hardware_watch_images(array->hardware);
    if (mutex_try_lock(&array->env->command_lock)) {
        alerts_review_if_due(array);
        mutex_unlock(&array->env->command_lock);
    }
}
