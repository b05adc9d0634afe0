/* The groups that are live, and looking them up. */
#include "array/groups/internal.h"

struct live_group *live_group_add(struct group_table *table, const struct group_config *config)
{
    const struct group_owner owner = {monitor_ask_reconcile, table->env,       table->env->store,
                                      table->env->events,    table->env->host, &table->env->dark};
    struct live_group *live = g_new0(struct live_group, 1);
    live->id = config->spec.id;
    live->group = group_new(&config->spec, &config->membership, config->least_generation, &owner);
    live->volume = cache_volume_new(table->env->cache, group_layout(live->group)->stripe_bytes);
    live->queues = io_queues_new();
    live->spare_due_ms = CLOCK_NEVER;
    LOCK_SCOPE(&table->env->mutex);
    g_hash_table_insert(table->by_id, &live->id, live);
    return live;
}

void live_group_free(gpointer pointer)
{
    struct live_group *live = pointer;
    io_queues_unref(live->queues);
    cache_volume_free(live->volume);
    group_free(live->group);
    g_free(live);
}

struct group_table *groups_new(struct array_env *env, struct hardware *hardware,
                               struct group_listener listener)
{
    struct group_table *table = g_new0(struct group_table, 1);
    table->env = env;
    table->hardware = hardware;
    table->listener = listener;
    table->vault_due_ms = CLOCK_NEVER;
    table->async_reconcilers = workers_new(UINT16_MAX, FOR_BACKGROUND);
    table->by_id = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, live_group_free);
    pthread_cond_init(&table->hold_released, NULL);
    return table;
}

void groups_free(struct group_table *table)
{
    g_clear_pointer(&table->sniffer, sniffer_free);
    g_hash_table_unref(table->by_id);
    g_free(table);
}

bool groups_load_sniffer(struct group_table *table, GError **error)
{
    return (table->sniffer = sniffer_load(table, error)) != NULL;
}

void groups_load(struct group_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->groups->len; i++)
        live_group_add(table, config_group(config, i));
}

void groups_start(struct group_table *table)
{
    table->sparing_timer = clock_timer_new(table->env->clock, command_from_timer, table->env);
}

void groups_stop(struct group_table *table)
{
    g_clear_pointer(&table->async_reconcilers, workers_free);
}

void groups_checkpoint(struct group_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_spec *spec = &config_group(config, i)->spec;
        const int result = group_checkpoint_clean(live_group_of(table, spec->id)->group);
        if (result < 0)
            events_add(table->env->events, EVENT_INFO, "group", spec->name,
                       "keeps its journal for the next start: %s", g_strerror(-result));
    }
}

bool groups_are_at_rest(const struct group_table *table)
{
    return table->async_reconciles == 0;
}

struct group *groups_group(const struct group_table *table, uint64_t id)
{
    const struct live_group *live = live_group_of(table, id);
    return live ? live->group : NULL;
}

struct cache_volume *groups_volume(const struct group_table *table, uint64_t id)
{
    return live_group_of(table, id)->volume;
}

struct io_queues *groups_queues(const struct group_table *table, uint64_t id)
{
    return live_group_of(table, id)->queues;
}

struct sparing_status groups_sparing(const struct group_table *table, uint64_t id)
{
    const struct live_group *live = live_group_of(table, id);
    return (struct sparing_status){live->spare_due_ms, live->unspared, live->wanted_spare};
}

void groups_review_sniffer(struct group_table *table)
{
    review_sniffer(table->sniffer);
}

void groups_store_sniffer(struct group_table *table, bool exactly)
{
    sniffer_store(table->sniffer, exactly);
}

void groups_end_advance(struct group_table *table, uint64_t delta_ms)
{
    sniffer_end_advance(table->sniffer, delta_ms);
}

struct live_group *group_hold(struct group_table *table, uint64_t id)
{
    LOCK_SCOPE(&table->env->mutex);
    struct live_group *live = live_group_of(table, id);
    if (!live || live->closed)
        return NULL;
    live->holds++;
    return live;
}

void group_release(struct group_table *table, struct live_group *live)
{
    LOCK_SCOPE(&table->env->mutex);
    live->holds--;
    pthread_cond_broadcast(&table->hold_released);
}

void group_close_to_holds(struct group_table *table, struct live_group *live, bool closed)
{
    LOCK_SCOPE(&table->env->mutex);
    live->closed = closed;
    while (closed && live->holds > 0)
        condition_wait(&table->hold_released, &table->env->mutex);
}

char *group_trouble(const struct group_table *table, const struct group_config *group)
{
    struct group_status status;
    group_status(live_group_of(table, group->spec.id)->group, &status);
    if (status.obstacle == -GROUP_OUTDATED)
        return g_strdup_printf("group %s has only older images", group->spec.name);
    return status.state == GROUP_FAULTED ? g_strdup_printf("group %s is faulted", group->spec.name)
                                         : NULL;
}
