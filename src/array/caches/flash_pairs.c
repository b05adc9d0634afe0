/* Keeping FAST Cache in step with the array, and the job that takes pairs out of it. */
#include "array/caches/fast_cache.h"
#include "array/caches/internal.h"

#define BUSY_REST_US 1000
#define RETRY_US 250000

const char *const fast_cache_state_names[] = {"none",      "enabled", "degraded",
                                              "disabling", "faulted", NULL};

void caches_load_pairs(struct cache_admin *admin)
{
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    for (guint i = 0; i < config->pairs->len; i++) {
        const struct pair_config *pair = config_pair(config, i);
        flash_add_pair(admin->env->flash, pair->id, groups_group(admin->groups, pair->id),
                       config->pair_pages, &pair->record);
    }
}

guint leaving_pairs(const struct config *config)
{
    guint count = 0;
    for (guint i = 0; i < config->pairs->len; i++)
        count += config_pair(config, i)->leaving;
    return count;
}

static enum group_state state_of(const struct cache_admin *admin, uint64_t id)
{
    struct group_status status;
    group_status(groups_group(admin->groups, id), &status);
    return status.state;
}

void caches_fast_cache_info(struct cache_admin *admin, struct fast_cache_info *info)
{
    LOCK_SCOPE(&admin->env->mutex);
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    *info = (struct fast_cache_info){.quiet_ms = config->flash_quiet_ms};
    info->pair_bytes = config->pairs->len > 0 && config->pair_pages < MAX_PAIR_PAGES
                           ? config->pair_pages * (uint64_t)FLASH_PAGE_BYTES
                           : 0;
    flash_status(admin->env->flash, &info->status);
    for (guint i = 0; i < config->pairs->len; i++) {
        const enum group_state state = state_of(admin, config_pair(config, i)->id);
        info->state =
            MAX(info->state, state == GROUP_OPTIMAL ? FAST_CACHE_ENABLED : FAST_CACHE_DEGRADED);
        if (leaving_pairs(config) == config->pairs->len)
            info->state = MAX(info->state, FAST_CACHE_DISABLING);
        if (state == GROUP_FAULTED || info->status.pairs_away > 0)
            info->state = FAST_CACHE_FAULTED;
    }
}

void caches_review_flash(struct cache_admin *admin)
{
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    if (config->pairs->len == 0)
        return;
    flash_set_quiet(admin->env->flash, config->flash_quiet_ms);
    luns_follow_flash(admin->luns);
    pools_follow_flash(admin->pools);
    for (guint i = 0; i < config->pairs->len; i++) {
        const struct pair_config *pair = config_pair(config, i);
        flash_set_pair(admin->env->flash, pair->id, state_of(admin, pair->id), pair->leaving);
    }
    flash_await_pairs(admin->env->flash,
                      g_get_monotonic_time() +
                          (hardware_is_hurried(admin->hardware) ? G_TIME_SPAN_MINUTE : BRIEFLY_US));
}

/* The first that can be drained now; 0 if none can. Adds up the pages that are left. */
static uint64_t next_to_drain(struct cache_admin *admin, const struct config *config,
                              uint64_t *pages)
{
    uint64_t id = 0;
    for (guint i = config->pairs->len; i-- > 0;) {
        if (!config_pair(config, i)->leaving)
            continue;
        const struct pair_status status =
            flash_pair_status(admin->env->flash, config_pair(config, i)->id);
        *pages += status.pages;
        id = status.is_stuck ? id : config_pair(config, i)->id;
    }
    return id;
}

static struct job_outlook leaving_outlook(void *subject)
{
    struct cache_admin *admin = subject;
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    uint64_t pages = 0;
    const bool can_go_on = next_to_drain(admin, config, &pages) != 0 || admin->removing_pair;
    const uint64_t all = MAX(admin->leaving_pages, pages + 1);
    const uint8_t progress = (uint8_t)MIN((all - pages) * 100 / all, 99);
    if (leaving_pairs(config) == 0 && !admin->removing_pair)
        return (struct job_outlook){JOB_DONE, 100, NULL};
    return can_go_on ? (struct job_outlook){JOB_RUNNING, progress, NULL}
                     : (struct job_outlook){JOB_PAUSED, progress,
                                            "waiting for drives, or for 'lun accept-loss'"};
}

static bool remove_pair(struct cache_admin *admin, const GArray *scope, uint64_t id)
{
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    scope_mark_busy(admin->env, scope);
    group_quiesce(admin->groups, config_group_by_id(config, id));
    scope_clear_busy(admin->env, scope);
    struct config *draft = config_begin(admin->env->store);
    const struct group_config last = *config_group_by_id(draft, id);
    g_array_remove_index(draft->groups,
                         (guint)(config_group_by_id(draft, id) - config_group(draft, 0)));
    g_array_remove_index(draft->pairs,
                         (guint)(config_pair_by_id(draft, id) - config_pair(draft, 0)));
    if (!config_commit(admin->env->store, draft, NULL)) {
        group_resume(admin->groups, &last);
        return false;
    }
    group_retire(admin->groups, &last);
    scope_mark_busy(admin->env, scope);
    flash_remove_pair(admin->env->flash, id);
    scope_clear_busy(admin->env, scope);
    group_remove(admin->groups, &last);
    return true;
}

/* A command of the job's own. It does not wait, since whoever is there may be waiting for this
 * step. */
static uint64_t conclude(struct cache_admin *admin, const struct group_config *group)
{
    g_autoptr(GArray) scope = command_begin_on(
        admin->env, (struct command_subject){.group = group->spec.name, .impatient = true}, NULL);
    if (!scope)
        return BUSY_REST_US;
    admin->removing_pair = admin->fast_cache_busy = true;
    const bool done = config_store_is_writable(admin->env->store, NULL) &&
                      remove_pair(admin, scope, group->spec.id);
    admin->removing_pair = admin->fast_cache_busy = false;
    commands_wake(admin->env);
    command_end(admin->env, true);
    return done ? 0 : RETRY_US;
}

/* A shrink that has not yet seen its end goes on beside a destroy. Only one may take a pair. */
static int leaving_step(void *subject, uint64_t *rest_us)
{
    struct cache_admin *admin = subject;
    if (atomic_exchange(&admin->draining_pair, true)) {
        *rest_us = BUSY_REST_US;
        return 0;
    }
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    const uint64_t id = next_to_drain(admin, config, &(uint64_t){0});
    const int result = id != 0 ? flash_drain(admin->env->flash, id) : -EBUSY;
    if (result == 0)
        *rest_us = conclude(admin, config_group_by_id(config, id));
    else if (result != -EAGAIN)
        *rest_us = RETRY_US;
    admin->draining_pair = false;
    return 0;
}

static const struct job_type shrink_job = {"shrink", leaving_outlook, leaving_step, NULL, false};
static const struct job_type destroy_job = {"destroy", leaving_outlook, leaving_step, NULL, false};

/* A new pair reads as an empty map, so nothing is left to do once the configuration has it. */
static struct job_outlook expand_outlook(void *subject)
{
    (void)subject;
    return (struct job_outlook){JOB_DONE, 100, NULL};
}

const struct job_type fast_cache_expand_job = {"expand", expand_outlook, NULL, NULL, false};

uint64_t fast_cache_start_leaving(struct cache_admin *admin)
{
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    uint64_t pages = 0;
    caches_review_flash(admin);
    (void)next_to_drain(admin, config, &pages);
    admin->leaving_pages = pages;
    return jobs_ensure(admin->env->jobs,
                       leaving_pairs(config) == config->pairs->len ? &destroy_job : &shrink_job,
                       FAST_CACHE_TARGET, 0, admin);
}

void caches_resume_jobs(struct cache_admin *admin)
{
    g_autoptr(config_ptr) config = config_current(admin->env->store);
    if (leaving_pairs(config) > 0)
        (void)fast_cache_start_leaving(admin);
    jobs_close_unclaimed(admin->env->jobs, shrink_job.kind, NULL, JOB_DONE);
    jobs_close_unclaimed(admin->env->jobs, destroy_job.kind, NULL, JOB_DONE);
    jobs_close_unclaimed(admin->env->jobs, fast_cache_expand_job.kind, NULL, JOB_DONE);
}
