#include "array/common/commands.h"

#include "array/common/monitor.h"

struct commands {
    void (*reconcile)(void *context);
    void *context;
    pthread_cond_t busy_cleared;
    GHashTable *busy; /* struct busy_mark by id */
};

struct busy_mark {
    uint64_t id;
    uint32_t holders;
    int64_t since_us;
    bool overlooked; /* by a reconcile */
};

struct commands *commands_new(void (*reconcile)(void *context), void *context)
{
    struct commands *commands = g_new0(struct commands, 1);
    commands->reconcile = reconcile;
    commands->context = context;
    pthread_cond_init(&commands->busy_cleared, NULL);
    commands->busy = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    return commands;
}

void commands_free(struct commands *commands)
{
    g_hash_table_unref(commands->busy);
    g_free(commands);
}

/* Two threads that each waited for the other's mark would wait for ever. */
static void wait_for_marks(struct array_env *env)
{
    lock_order_released(RANK_COMMANDS);
    lock_order_check(RANK_BUSY);
    lock_order_taken(RANK_COMMANDS);
    condition_wait(&env->commands->busy_cleared, &env->command_lock);
}

static bool may_go_on(struct array_env *env, GError **error)
{
    if (!env->stopping)
        return true;
    mutex_unlock(&env->command_lock);
    return FAIL(error, ESHUTDOWN, "the array is stopping");
}

bool command_begin(struct array_env *env, GError **error)
{
    mutex_lock(&env->command_lock);
    return may_go_on(env, error);
}

bool command_await_idle(struct array_env *env, GError **error)
{
    wait_for_marks(env);
    return may_go_on(env, error);
}

void commands_reconcile(struct array_env *env)
{
    env->commands->reconcile(env->commands->context);
}

bool command_end(struct array_env *env, bool succeeded)
{
    if (!env->in_series)
        commands_reconcile(env);
    mutex_unlock(&env->command_lock);
    return succeeded;
}

void command_from_timer(void *env)
{
    if (command_begin(env, NULL))
        command_end(env, true);
}

static struct busy_mark *mark_of(const struct array_env *env, uint64_t id)
{
    return g_hash_table_lookup(env->commands->busy, &id);
}

bool is_busy(const struct array_env *env, uint64_t id)
{
    return mark_of(env, id) != NULL;
}

void mark_busy(struct array_env *env, uint64_t id)
{
    struct busy_mark *mark = mark_of(env, id);
    if (!mark) {
        mark = g_new(struct busy_mark, 1);
        *mark = (struct busy_mark){.id = id, .since_us = g_get_monotonic_time()};
        g_hash_table_insert(env->commands->busy, &mark->id, mark);
    }
    mark->holders++;
    lock_order_taken(RANK_BUSY);
}

void clear_busy(struct array_env *env, uint64_t id)
{
    struct busy_mark *mark = mark_of(env, id);
    lock_order_released(RANK_BUSY);
    if (--mark->holders > 0)
        return;
    if (mark->overlooked)
        monitor_ask_reconcile(env);
    g_hash_table_remove(env->commands->busy, &id);
    commands_wake(env);
}

void begin_io(struct array_env *env, uint64_t busy_id)
{
    if (busy_id != NOTHING_BUSY)
        mark_busy(env, busy_id);
    mutex_unlock(&env->command_lock);
}

void end_io(struct array_env *env, uint64_t busy_id)
{
    mutex_lock(&env->command_lock);
    if (busy_id != NOTHING_BUSY)
        clear_busy(env, busy_id);
}

void scope_mark_busy(struct array_env *env, const GArray *scope)
{
    for (guint i = 0; i < scope->len; i++)
        mark_busy(env, g_array_index(scope, uint64_t, i));
    mutex_unlock(&env->command_lock);
}

void scope_clear_busy(struct array_env *env, const GArray *scope)
{
    mutex_lock(&env->command_lock);
    for (guint i = 0; i < scope->len; i++)
        clear_busy(env, g_array_index(scope, uint64_t, i));
}

bool commands_wait_until(struct array_env *env, int64_t deadline_us)
{
    return condition_wait_until(&env->commands->busy_cleared, &env->command_lock, deadline_us);
}

void commands_wake(struct array_env *env)
{
    pthread_cond_broadcast(&env->commands->busy_cleared);
}

void await_not_busy(struct array_env *env, uint64_t id)
{
    while (is_busy(env, id))
        wait_for_marks(env);
}

bool await_briefly(struct array_env *env, uint64_t id)
{
    for (struct busy_mark *mark; (mark = mark_of(env, id));) {
        const int64_t deadline_us = mark->since_us + BRIEFLY_US;
        if (g_get_monotonic_time() >= deadline_us) {
            mark->overlooked = true;
            return false;
        }
        (void)commands_wait_until(env, deadline_us);
    }
    return true;
}

static bool any_is_busy(const struct array_env *env, const GArray *scope)
{
    for (guint i = 0; i < scope->len; i++) {
        if (is_busy(env, g_array_index(scope, uint64_t, i)))
            return true;
    }
    return false;
}

static void add_id(GArray *scope, uint64_t id)
{
    for (guint i = 0; i < scope->len; i++) {
        if (g_array_index(scope, uint64_t, i) == id)
            return;
    }
    g_array_append_val(scope, id);
}

static void add_backend(GArray *scope, const struct backend_config *backend)
{
    if (backend->pool_id != 0)
        add_id(scope, backend->pool_id);
    for (uint32_t i = 0; i < part_count(backend); i++)
        add_id(scope, backend_part(backend, i)->group_id);
}

static void add_lun(GArray *scope, const struct lun_config *lun)
{
    if (lun) {
        add_backend(scope, &lun->backend);
        add_backend(scope, &lun->target);
    }
}

static GArray *scope_of(const struct array_env *env, struct command_subject subject)
{
    g_autoptr(config_ptr) config = config_current(env->store);
    const struct consistency_config *members =
        subject.consistency_group ? config_find_consistency(config, subject.consistency_group)
                                  : NULL;
    const struct pool_config *pool = subject.pool ? config_find_pool(config, subject.pool) : NULL;
    GArray *scope = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    if (subject.lun_id != 0)
        add_lun(scope, config_lun_by_id(config, subject.lun_id));
    if (subject.lun)
        add_lun(scope, config_find_lun(config, subject.lun));
    for (const char *const *name = subject.luns; name && *name; name++)
        add_lun(scope, config_find_lun(config, *name));
    if (members) {
        FOR_EACH_CANDIDATE (i, config->luns, members->id) {
            if (config_lun(config, i)->consistency_id == members->id)
                add_lun(scope, config_lun(config, i));
        }
    }
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_config *group = config_group(config, i);
        if (g_strcmp0(group->spec.name, subject.group) == 0 ||
            (pool && subject.with_stores && group->pool_id == pool->id))
            add_id(scope, group->spec.id);
    }
    if (pool)
        add_id(scope, pool->id);
    return scope;
}

GArray *command_begin_on(struct array_env *env, struct command_subject subject, GError **error)
{
    if (!command_begin(env, error))
        return NULL;
    GArray *scope;
    while (any_is_busy(env, scope = scope_of(env, subject))) {
        g_array_unref(scope);
        if (subject.impatient) {
            mutex_unlock(&env->command_lock);
            error_set(error, EBUSY, "another command is at work there");
            return NULL;
        }
        if (!command_await_idle(env, error))
            return NULL;
    }
    return scope;
}

bool command_begin_on_group(struct array_env *env, const char *name, GError **error)
{
    g_autoptr(GArray) scope = command_begin_on(env, (struct command_subject){.group = name}, error);
    return scope != NULL;
}
