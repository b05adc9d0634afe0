/* Faults that reach a host, and the power cut of a volatile LUN. */
#include "array/luns/internal.h"

#include <inttypes.h>

/* Each of its sectors is a write. */
#define MOST_CORRUPT_BYTES (64 * MIB)

void luns_list_faults(struct lun_table *table, uint64_t id, GString *out)
{
    LOCK_SCOPE(&table->env->mutex);
    const struct live_lun *live = live_lun_of(table, id);
    if (live)
        delay_queue_list(table->env->delay_queue, lun_faults(live->lun), out);
}

static bool corrupt(struct lun_table *table, const GArray *scope, const struct lun_config *lun,
                    struct fault_spec *spec, uint64_t *flipped, GError **error)
{
    if (!lun_is_writable(lun, error))
        return false;
    if (spec->bytes.end != UINT64_MAX && range_length(spec->bytes) > MOST_CORRUPT_BYTES)
        return FAIL(error, ERANGE, "corrupt takes a length= of at most %s",
                    size_text(MOST_CORRUPT_BYTES).text);
    struct frontend *frontend = lun_frontend(live_lun_of(table, lun->id)->lun);
    scope_mark_busy(table->env, scope);
    const int result =
        corrupt_device(frontend_device(frontend, ANY_CONTROLLER, WRITE_MODE_OWN), spec, flipped);
    scope_clear_busy(table->env, scope);
    if (result == -ENODATA)
        return FAIL(error, ENODATA, "it holds no data to corrupt; write some, or give offset=");
    return result == 0 || FAIL_HOST(error, result, "cannot read or write it");
}

static bool save_faults(struct lun_table *table, const struct live_lun *live, GError **error)
{
    const struct test_state test_state = test_state_of(live);
    return test_states_save(table, &test_state, error);
}

static bool add_fault(struct lun_table *table, const struct live_lun *live, struct fault_spec *spec,
                      GError **error)
{
    struct faults *faults = lun_faults(live->lun);
    if (!delay_queue_add_fault(table->env->delay_queue, faults, spec, error))
        return false;
    if (spec->kind == FAULT_STALL || save_faults(table, live, error))
        return true;
    faults_remove_newest(faults);
    return false;
}

static bool inject(struct lun_table *table, const GArray *scope, const char *name,
                   struct fault_spec *spec, uint64_t *flipped, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun)
        return false;
    if (!fault_check(spec, lun->size_bytes, error) ||
        !(spec->kind == FAULT_CORRUPT
              ? corrupt(table, scope, lun, spec, flipped, error)
              : add_fault(table, live_lun_of(table, lun->id), spec, error))) {
        g_prefix_error(error, "LUN %s: ", name);
        return false;
    }
    g_autoptr(GString) what = g_string_new(NULL);
    fault_describe(spec, what);
    events_add(table->env->events, EVENT_INFO, "lun", name, "fault %s", what->str);
    return true;
}

bool luns_fault(struct lun_table *table, const char *name, struct fault_spec *spec,
                uint64_t *flipped, GError **error)
{
    const struct command_subject subject = {.lun = spec->kind == FAULT_CORRUPT ? name : NULL};
    g_autoptr(GArray) scope = command_begin_on(table->env, subject, error);
    return scope && command_end(table->env, inject(table, scope, name, spec, flipped, error));
}

static bool heal(struct lun_table *table, const char *name, GError **error)
{
    struct live_lun *live = need_live_lun(table, name, error);
    if (!live)
        return false;
    struct test_state healed = test_state_of(live);
    healed.faults = NULL;
    if (!test_states_save(table, &healed, error))
        return false;
    if (delay_queue_heal(table->env->delay_queue, lun_faults(live->lun)))
        events_add(table->env->events, EVENT_INFO, "lun", name, "healed");
    return true;
}

bool luns_heal(struct lun_table *table, const char *name, GError **error)
{
    return command_begin(table->env, error) && command_end(table->env, heal(table, name, error));
}

/* What has been let out of a stall cannot be put back. */
static bool heal_path(struct lun_table *table, const char *name, const char *path, GError **error)
{
    const struct live_lun *live = need_live_lun(table, name, error);
    if (!live || !delay_queue_heal_path(table->env->delay_queue, lun_faults(live->lun), path))
        return live != NULL;
    events_add(table->env->events, EVENT_INFO, "lun", name, "healed on path %s", path);
    if (save_faults(table, live, error))
        return true;
    g_prefix_error(error, "the faults are gone, but may be back after a restart: ");
    return false;
}

bool luns_heal_path(struct lun_table *table, const char *name, const char *path, GError **error)
{
    return command_begin(table->env, error) &&
           command_end(table->env, heal_path(table, name, path, error));
}

static bool set_crashed(struct lun_table *table, struct live_lun *live, bool crashed,
                        GError **error)
{
    struct test_state changed = test_state_of(live);
    changed.crashed = crashed;
    if (!test_states_save(table, &changed, error))
        return false;
    recorder_set_crashed(lun_recorder(live->lun), crashed);
    return true;
}

static bool check_same_cut(const struct live_lun *live, const char *name, struct power_cut cut,
                           GError **error)
{
    struct power_cut begun;
    if (!recorder_unfinished_cut(lun_recorder(live->lun), &begun))
        return true;
    if (begun.keeping != KEEPS_RANDOM)
        return cut.keeping == begun.keeping ||
               FAIL(error, EINVAL,
                    "the last crash of LUN %s is not settled; repeat it with keep=%s", name,
                    keeping_names[begun.keeping]);
    return (cut.keeping == begun.keeping && cut.seed == begun.seed && cut.tears == begun.tears) ||
           FAIL(error, EINVAL,
                "the last crash of LUN %s is not settled; repeat it with keep=random seed=%" PRIu64
                " tear=%s",
                name, begun.seed, begun.tears ? "on" : "off");
}

static bool crash(struct lun_table *table, const GArray *scope, const char *name,
                  struct power_cut cut, struct cut_result *cut_result, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun)
        return false;
    struct live_lun *live = live_lun_of(table, lun->id);
    g_autofree char *trouble = backend_trouble(table, config, &lun->backend);
    if (!recorder_status(lun_recorder(live->lun)).is_volatile)
        return FAIL(error, EINVAL,
                    "LUN %s is not volatile, so a crash would lose nothing; use 'lun set %s "
                    "volatile=on' before writing",
                    name, name);
    if (trouble)
        return FAIL(error, EIO, "LUN %s has to be in reach for its writes to be undone, but %s",
                    name, trouble);
    if (!check_same_cut(live, name, cut, error) || !set_crashed(table, live, true, error))
        return false;
    delay_queue_dismiss(table->env->delay_queue, lun_faults(live->lun), EIO);
    scope_mark_busy(table->env, scope);
    frontend_drain(lun_frontend(live->lun));
    const int result = recorder_apply_cut(
        lun_recorder(live->lun),
        frontend_device(lun_frontend(live->lun), ANY_CONTROLLER, WRITE_MODE_OWN), cut, cut_result);
    scope_clear_busy(table->env, scope);
    events_add(table->env->events, EVENT_INFO, "lun", name,
               "crashed, keeping %s of what was unflushed",
               cut.keeping == KEEPS_RANDOM || result < 0 ? "some" : keeping_names[cut.keeping]);
    return result == 0 ||
           FAIL_HOST(error, result,
                     "LUN %s is offline, but until 'lun crash' is repeated not all of its "
                     "unflushed writes are settled",
                     name);
}

bool luns_crash(struct lun_table *table, const char *name, struct power_cut cut,
                struct cut_result *cut_result, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.lun = name}, error);
    return scope && command_end(table->env, crash(table, scope, name, cut, cut_result, error));
}

static bool bring_online(struct lun_table *table, const char *name, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun)
        return false;
    struct live_lun *live = live_lun_of(table, lun->id);
    if (!recorder_status(lun_recorder(live->lun)).crashed) {
        g_autofree char *trouble = backend_trouble(table, config, &lun->backend);
        return !trouble ||
               FAIL(error, EIO, "LUN %s has not crashed; it is offline as %s", name, trouble);
    }
    if (!set_crashed(table, live, false, error))
        return false;
    events_add(table->env->events, EVENT_INFO, "lun", name, "is back from its crash");
    return true;
}

bool luns_online(struct lun_table *table, const char *name, GError **error)
{
    g_autoptr(GArray) scope =
        command_begin_on(table->env, (struct command_subject){.lun = name}, error);
    return scope && command_end(table->env, bring_online(table, name, error));
}

void lun_set_volatile(struct lun_table *table, const GArray *scope, struct live_lun *live,
                      bool is_volatile)
{
    struct frontend_hold hold;
    scope_mark_busy(table->env, scope);
    frontend_hold(lun_frontend(live->lun), EVERYTHING, &hold);
    recorder_set_volatile(lun_recorder(live->lun), is_volatile);
    frontend_release(lun_frontend(live->lun), &hold);
    scope_clear_busy(table->env, scope);
    /* Another command may have saved the file meanwhile. */
    test_states_save_later(table, live->id);
}
