/*
 * Joining LUNs into a metaLUN. One change of the configuration makes the others parts of the first.
 * Its data is then restriped, if it has to be; what is new is zeroed; and a last change makes it
 * grow.
 */
#include "array/luns/internal.h"

#include <inttypes.h>

#define STEP_BYTES (8 * MIB)

void join_prepare(struct lun_table *table, const struct lun_config *lun)
{
    struct live_lun *live = live_lun_of(table, lun->id);
    struct lun_move *move = &live->move;
    struct shape wider = lun_shape(lun);
    wider.former_count = wider.count;
    wider.cursor = 0;
    g_clear_pointer(&move->wider, meta_lun_free);
    move->wider = meta_of(table, &lun->backend, &wider);
    move_prepare(move, lun, meta_lun_paths(live->meta), meta_lun_paths(move->wider));
}

/*
 * What was moved has to be on the drives first. If the log had it, and were lost, the LUN would
 * show data of other places.
 */
static int record(struct lun_move *move, uint64_t cursor, uint64_t size_bytes)
{
    struct lun_table *table = move->table;
    mutex_lock(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GPtrArray) clients =
        backend_clients(table, &config_lun_by_id(config, move->live->id)->backend);
    mutex_unlock(&table->env->mutex);
    const int result =
        cache_clients_clean((struct cache_client *const *)clients->pdata, clients->len);
    if (result < 0)
        return result;
    struct config *draft = config_begin(table->env->store);
    struct lun_config *lun = config_edit_lun(draft, move->live->id);
    if (size_bytes != lun->size_bytes)
        lun->former_parts = 0;
    lun->size_bytes = size_bytes;
    lun->cursor = cursor;
    return config_commit_errno(table->env->store, draft);
}

static int restripe_some(struct lun_move *move)
{
    g_autoptr(config_ptr) config = config_current(move->table->env->store);
    const struct shape shape = lun_shape(config_lun_by_id(config, move->live->id));
    struct range bytes = {shape.cursor, shape_restripe_limit(&shape)};
    struct frontend_hold hold;
    int result = copier_plan(&move->copier, &bytes, STEP_BYTES);
    if (result < 0)
        return result;
    frontend_hold(lun_frontend(move->live->lun), bytes, &hold);
    if ((result = copier_copy(&move->copier, bytes)) == 0 &&
        (result = record(move, bytes.end, move->size_bytes)) == 0) {
        meta_lun_set_cursor(move->live->meta, bytes.end);
        move->mirror.cursor = bytes.end;
    }
    frontend_release(lun_frontend(move->live->lun), &hold);
    return result;
}

static int grow(struct lun_move *move)
{
    const uint64_t size_bytes = move->copier.to->size_bytes;
    int result = block_zero(move->copier.to, move->size_bytes, size_bytes - move->size_bytes);
    if (result < 0 || (result = record(move, 0, size_bytes)) < 0)
        return result;
    frontend_grow(lun_frontend(move->live->lun), size_bytes);
    move->state = JOB_DONE;
    monitor_ask_reconcile(move->table->env);
    return 0;
}

static int join_step(void *subject, uint64_t *rest_us)
{
    struct lun_move *move = subject;
    const int64_t started_us = g_get_monotonic_time();
    const int result = move->mirror.cursor < move->size_bytes ? restripe_some(move) : grow(move);
    *rest_us = move_rest_us(move, result, started_us);
    return 0;
}

const struct job_type join_job = {"join", move_outlook, join_step, NULL, false};

static bool is_raid6(const struct config *config, const struct lun_config *lun)
{
    return config_group_by_id(config, backend_part(&lun->backend, 0)->group_id)->spec.level ==
           RAID_6;
}

static bool is_classic(const struct lun_config *lun, GError **error)
{
    return (lun->backend.pool_id == 0 ||
            FAIL(error, EINVAL, "LUN %s is in a pool, where LUNs grow with 'lun expand'",
                 lun->name)) &&
           lun_is_in_one_place(lun, error);
}

static bool may_be_consumed(const struct config *config, const struct lun_config *lun,
                            const struct lun_config *other, bool striped, GError **error)
{
    const uint64_t part_bytes =
        backend_part(&lun->backend, part_count(&lun->backend) - 1)->size_bytes;
    if (!is_classic(other, error))
        return false;
    if (other == lun || part_count(&other->backend) > 1)
        return FAIL(error, EINVAL, "with= takes other LUNs, and no metaLUNs; not %s", other->name);
    if (is_raid6(config, lun) != is_raid6(config, other))
        return FAIL(error, EINVAL,
                    "RAID 6 mixes with no other level, and only one of %s and %s is on RAID 6",
                    lun->name, other->name);
    if (striped && part_bytes % META_ELEMENT_BYTES != 0)
        return FAIL(error, EINVAL,
                    "striped LUNs are a whole number of MiB; expand %s first, or use layout=concat",
                    lun->name);
    return !striped || other->size_bytes == part_bytes ||
           FAIL(error, EINVAL,
                "striped LUNs are of one size, here %" PRIu64 " bytes, and %s has %" PRIu64
                "; expand the smaller, or use layout=concat",
                part_bytes, other->name, other->size_bytes);
}

static bool take_over(struct lun_table *table, const GArray *scope, const struct lun_config *other,
                      bool force, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autofree char *trouble = backend_trouble(table, config, &other->backend);
    uint64_t written_bytes = 0;
    if (trouble)
        return FAIL(error, EIO, "LUN %s is offline: %s", other->name, trouble);
    if (!lun_begin_removal(table, scope, other, error) ||
        (!force && !lun_count_written(table, scope, other, &written_bytes, error)))
        return false;
    move_abandon(table, scope, other->id);
    return written_bytes == 0 ||
           FAIL(error, ENOTEMPTY,
                "LUN %s has been written, and joining destroys its data; use force=on",
                other->name);
}

static bool commit_parts(struct lun_table *table, uint64_t id, const GPtrArray *others,
                         bool striped, GError **error)
{
    struct config *draft = config_begin(table->env->store);
    struct lun_config *lun = config_edit_lun(draft, id);
    lun->former_parts = part_count(&lun->backend);
    for (guint i = 0; i < others->len; i++) {
        const struct lun_config *other = others->pdata[i];
        struct part_config part = *backend_part(&config_lun_by_id(draft, other->id)->backend, 0);
        part.striped = striped;
        backend_add_part(&lun->backend, part);
    }
    const struct shape shape = lun_shape(lun);
    lun->cursor = shape_first_cursor(&shape);
    lun->rate = RATE_HIGH;
    for (guint i = 0; i < others->len; i++)
        config_remove_lun(draft, ((const struct lun_config *)others->pdata[i])->id);
    return config_commit(table->env->store, draft, error);
}

/* With nothing to move it is done here, unless that fails. */
static uint64_t begin(struct lun_table *table, const GArray *scope, uint64_t id)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = config_lun_by_id(config, id);
    const struct shape shape = lun_shape(lun);
    struct lun_move *move = &live_lun_of(table, id)->move;
    (void)backend_apply(table, lun, &lun->backend);
    lun_reshape(table, scope, lun, &shape);
    join_prepare(table, lun);
    scope_mark_busy(table->env, scope);
    const bool done = !has_bit(shape.striped, shape.former_count) && grow(move) == 0;
    scope_clear_busy(table->env, scope);
    return done ? 0 : move_start(table, id);
}

static bool join(struct lun_table *table, const GArray *scope, const char *name,
                 struct join_order order, uint64_t *job_id, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GPtrArray) others = g_ptr_array_new();
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun || !is_classic(lun, error) ||
        (order.striped && !lun_can_be_read_through(table, lun, error)))
        return false;
    for (const char *const *word = order.others; *word; word++) {
        const struct lun_config *other = need_lun(config, *word, error);
        if (!other || !may_be_consumed(config, lun, other, order.striped, error))
            return false;
        g_ptr_array_add(others, (gpointer)other);
    }
    if (part_count(&lun->backend) + others->len > MAX_PARTS)
        return FAIL(error, ERANGE, "a metaLUN is made of at most %u LUNs", MAX_PARTS);
    move_abandon(table, scope, lun->id);
    bool done = true;
    for (guint i = 0; i < others->len && done; i++)
        done = take_over(table, scope, others->pdata[i], order.force, error);
    done = done && commit_parts(table, lun->id, others, order.striped, error);
    for (guint i = 0; i < others->len; i++) {
        const struct lun_config *other = others->pdata[i];
        (done ? live_lun_remove : lun_cancel_removal)(table, other->id);
        if (done)
            events_add(table->env->events, EVENT_INFO, "lun", other->name, "has become part of %s",
                       name);
    }
    *job_id = done ? begin(table, scope, lun->id) : 0;
    return done;
}

bool luns_join(struct lun_table *table, const char *name, struct join_order order, uint64_t *job_id,
               GError **error)
{
    g_autoptr(GArray) scope = command_begin_on(
        table->env, (struct command_subject){.lun = name, .luns = order.others}, error);
    return scope && command_end(table->env, join(table, scope, name, order, job_id, error));
}
