/* Recording a LUN, and opening the states of its record. */
#include "array/luns/internal.h"

#include "crashsim/file.h"
#include "crashsim/state.h"

static bool change_record(struct lun_table *table, const GArray *scope, const char *name,
                          enum recording recording, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun || !lun_is_writable(lun, error))
        return false;
    struct live_lun *live = live_lun_of(table, lun->id);
    g_autoptr(record_ptr) last = recorder_record(lun_recorder(live->lun));
    struct record *made = NULL;
    struct test_state changed = test_state_of(live);
    if (recording != RECORDING_ON && !last)
        return true;
    const int result = recording == RECORDING_ON
                           ? record_create(table->env->host, lun->size_bytes,
                                           lun_record_listener(live->lun), &made)
                           : 0;
    if (result < 0)
        return FAIL_HOST(error, result, "cannot make a record in %s/" SCRATCH_DIRECTORY,
                         table->env->host->directory);
    if (recording != RECORDING_OFF)
        changed.record = made ? record_status(made) : (struct record_status){0};
    changed.record.running = made != NULL;
    if (!test_states_save(table, &changed, error)) {
        if (made) {
            record_discard(made);
            record_unref(made);
        }
        return false;
    }

    struct frontend_hold hold;
    scope_mark_busy(table->env, scope);
    frontend_hold(lun_frontend(live->lun), EVERYTHING, &hold);
    if (recording == RECORDING_OFF)
        record_stop(last);
    else
        recorder_set_record(lun_recorder(live->lun), made);
    frontend_release(lun_frontend(live->lun), &hold);
    scope_clear_busy(table->env, scope);
    /* Another command may have saved the file meanwhile. */
    test_states_save_later(table, live->id);
    events_add(table->env->events, EVENT_INFO, "lun", name, "%s", recording_news[recording]);
    return true;
}

bool luns_record(struct lun_table *table, const char *name, enum recording recording,
                 GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.lun = name}, error);
    return scope && command_end(table->env, change_record(table, scope, name, recording, error));
}

static bool is_true(struct record *record, const char *name, GError **error)
{
    const char *failure = record ? record_status(record).failure : NULL;
    return (record && !failure) || record_is_missing("LUN", "lun", name, failure, error);
}

/* The LUN is held open, as a record that fails tells it so. */
static struct record *borrow_record(struct lun_table *table, const char *name, struct open_lun *lun,
                                    GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *found = need_lun(config, name, error);
    const int result = found ? luns_open(table, found->id, ANY_CONTROLLER, lun) : -ENOENT;
    if (result < 0) {
        if (found)
            error_set_host(error, result, "cannot open LUN %s", name);
        return NULL;
    }
    g_autoptr(record_ptr) record = recorder_record(lun_recorder(lun->lun));
    if (is_true(record, name, error))
        return g_steal_pointer(&record);
    luns_close(table, lun);
    return NULL;
}

bool luns_mark(struct lun_table *table, const char *name, const char *label, GError **error)
{
    const struct step mark = {.stretch.bytes.end = strlen(label), .kind = STEP_MARK};
    struct open_lun lun;
    g_assert(*label != '\0' && mark.stretch.bytes.end <= LABEL_MAX_LENGTH);
    g_autoptr(record_ptr) record = borrow_record(table, name, &lun, error);
    if (!record)
        return false;
    const bool running = record_status(record).running;
    record_add(record, mark, label);
    luns_close(table, &lun);
    return is_true(record, name, error) &&
           (running || FAIL(error, EINVAL, "LUN %s is not being recorded; see 'lun record %s on'",
                            name, name));
}

bool luns_trace(struct lun_table *table, const char *name, record_visitor *visit, void *context,
                GError **error)
{
    struct open_lun lun;
    g_autoptr(record_ptr) record = borrow_record(table, name, &lun, error);
    if (!record)
        return false;
    (void)record_play(record, record_status(record).steps, visit, context);
    luns_close(table, &lun);
    return is_true(record, name, error);
}

bool luns_find_state(struct lun_table *table, uint64_t id, const char *name, uint64_t *size_bytes,
                     uint32_t *mode)
{
    struct state_name parsed;
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = config_lun_by_id(config, id);
    g_autoptr(record_ptr) record =
        lun ? recorder_record(lun_recorder(live_lun_of(table, id)->lun)) : NULL;
    if (!record || !state_name_parse(name, &parsed))
        return false;
    *size_bytes = record_size_at(record, parsed.point.step);
    *mode = lun->mode;
    return *size_bytes > 0;
}

int luns_open_state(struct lun_table *table, uint64_t id, const char *name, struct open_lun *lun)
{
    int result = luns_open(table, id, ANY_CONTROLLER, lun);
    if (result < 0)
        return result;
    g_autoptr(record_ptr) record = recorder_record(lun_recorder(lun->lun));
    struct block_device *own =
        frontend_device(lun_frontend(lun->lun), ANY_CONTROLLER, WRITE_MODE_OWN);
    if ((result = record ? state_open(record, own, name, &lun->state) : -ENOENT) < 0) {
        luns_close(table, lun);
        return result;
    }
    lun->device = lun->sync_device = state_device(lun->state);
    lun->faults = NULL;
    return 0;
}

static bool shares_fate(const struct backend_config *a, const struct backend_config *b)
{
    if (a->pool_id != 0 || b->pool_id != 0)
        return a->pool_id == b->pool_id;
    return part_count(a) > 0 && part_count(b) > 0 &&
           backend_part(a, 0)->mark.client_id == backend_part(b, 0)->mark.client_id;
}

void histories_overtake(struct lun_table *table, const struct backend_config *backend)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->luns->len; i++) {
        const struct lun_config *lun = config_lun(config, i);
        if (shares_fate(&lun->backend, backend))
            recorder_overtake(lun_recorder(live_lun_of(table, lun->id)->lun),
                              "a loss of its data was accepted");
    }
}
