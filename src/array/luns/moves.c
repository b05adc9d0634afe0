/* What the jobs that migrate and restripe a LUN have in common. */
#include "array/luns/internal.h"

#define RETRY_US 250000

static const char *obstacle_to(const struct lun_table *table, const struct config *config,
                               const struct lun_config *lun)
{
    g_autofree char *trouble = backend_trouble(table, config, &lun->backend);
    g_autofree char *targets =
        backend_exists(&lun->target) ? backend_trouble(table, config, &lun->target) : NULL;
    if (trouble || targets)
        return "waiting for drives";
    if (lun->former_parts == 0)
        return NULL;
    g_autoptr(GArray) lost = lun_losses(table, lun);
    return range_set_overlaps(lost, (struct range){lun->cursor, UINT64_MAX})
               ? "waiting for lost sectors to be written"
               : NULL;
}

void luns_review_moves(struct lun_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    FOR_EACH_CANDIDATE (i, config->luns, KEY_MOVING) {
        const struct lun_config *lun = config_lun(config, i);
        if (!lun_is_in_one_place(lun, NULL))
            live_lun_of(table, lun->id)->move.obstacle = obstacle_to(table, config, lun);
    }
}

uint64_t move_start(struct lun_table *table, uint64_t id)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = config_lun_by_id(config, id);
    struct lun_move *move = &live_lun_of(table, id)->move;
    move->obstacle = obstacle_to(table, config, lun);
    return jobs_ensure(table->env->jobs, lun->former_parts != 0 ? &join_job : &migrate_job,
                       lun->name, 0, move);
}

void luns_resume_moves(struct lun_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->luns->len; i++) {
        const struct lun_config *lun = config_lun(config, i);
        if (lun_is_in_one_place(lun, NULL))
            continue;
        if (lun->former_parts != 0)
            join_prepare(table, lun);
        else
            migration_prepare(table, lun, false);
        (void)move_start(table, lun->id);
    }
    jobs_close_unclaimed(table->env->jobs, migrate_job.kind, NULL, JOB_DONE);
    jobs_close_unclaimed(table->env->jobs, join_job.kind, NULL, JOB_DONE);
}

void move_abandon(struct lun_table *table, const GArray *scope, uint64_t id)
{
    struct lun_move *move = &live_lun_of(table, id)->move;
    scope_mark_busy(table->env, scope);
    jobs_abandon(table->env->jobs, move);
    scope_clear_busy(table->env, scope);
}

void move_prepare(struct lun_move *move, const struct lun_config *lun, struct paths from,
                  struct paths to)
{
    multipath_init(&move->source, from, lun->owner);
    multipath_init(&move->mirror.target, to, lun->owner);
    move->copier = (struct copier){multipath_device(&move->source),
                                   multipath_device(&move->mirror.target), UINT64_MAX, true};
    move->mirror.cursor = lun->cursor;
    move->size_bytes = lun->size_bytes;
    move->rate = lun->rate;
    move->failure = NULL;
    move->state = JOB_RUNNING;
}

struct job_outlook move_outlook(void *subject)
{
    const struct lun_move *move = subject;
    const enum job_state state = move->state;
    const char *obstacle = move->obstacle;
    const uint8_t progress =
        (uint8_t)MIN((double)move->mirror.cursor * 100 / (double)move->size_bytes, 99);
    if (state != JOB_RUNNING)
        return (struct job_outlook){state, progress, move->failure};
    return (struct job_outlook){obstacle ? JOB_PAUSED : JOB_RUNNING, progress, obstacle};
}

uint64_t move_rest_us(struct lun_move *move, int result, int64_t started_us)
{
    if (result < 0) {
        monitor_ask_reconcile(move->table->env);
        return RETRY_US;
    }
    const double took_us = (double)MIN(g_get_monotonic_time() - started_us, RETRY_US);
    return frontend_was_used(lun_frontend(move->live->lun))
               ? (uint64_t)(took_us * (1 / group_rate_share(move->rate) - 1))
               : 0;
}

bool lun_can_be_read_through(struct lun_table *table, const struct lun_config *lun, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autofree char *trouble = backend_trouble(table, config, &lun->backend);
    g_autoptr(GArray) lost = lun_losses(table, lun);
    if (trouble)
        return FAIL(error, EIO, "LUN %s is offline: %s", lun->name, trouble);
    return lost->len == 0 ||
           FAIL(error, EIO,
                "LUN %s has lost sectors, which cannot be moved; write or discard them first",
                lun->name);
}

bool lun_count_written(struct lun_table *table, const GArray *scope, const struct lun_config *lun,
                       uint64_t *bytes, GError **error)
{
    struct block_device *device = frontend_device(lun_frontend(live_lun_of(table, lun->id)->lun),
                                                  ANY_CONTROLLER, WRITE_MODE_OWN);
    scope_mark_busy(table->env, scope);
    const int result = count_written(device, bytes);
    scope_clear_busy(table->env, scope);
    return result == 0 || FAIL_HOST(error, result, "cannot read LUN %s", lun->name);
}
