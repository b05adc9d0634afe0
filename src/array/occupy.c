/* Doing a group's I/O without the command lock. */
#include "array/internal.h"

void group_occupy(struct array *array, struct live_group *live)
{
    g_assert(!live || live->occupied_since_us == 0);
    if (live)
        live->occupied_since_us = g_get_monotonic_time();
    pthread_mutex_unlock(&array->command_lock);
}

void group_vacate(struct array *array, struct live_group *live)
{
    pthread_mutex_lock(&array->command_lock);
    if (!live)
        return;
    live->occupied_since_us = 0;
    if (live->overlooked)
        monitor_ask_reconcile(array);
    live->overlooked = false;
    pthread_cond_broadcast(&array->group_vacated);
}

struct live_group *group_await_briefly(struct array *array, uint64_t id)
{
    struct live_group *live;
    while ((live = live_group_of(array, id)) && live->occupied_since_us != 0) {
        const int64_t deadline_us = live->occupied_since_us + BRIEFLY_US;
        if (g_get_monotonic_time() >= deadline_us) {
            live->overlooked = true;
            return NULL;
        }
        condition_wait_until(&array->group_vacated, &array->command_lock, deadline_us);
    }
    return live;
}

static bool is_occupied(const struct array *array, const char *name, bool names_lun)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct lun_config *lun = names_lun ? config_find_lun(config, name) : NULL;
    const struct group_config *group = names_lun ? NULL : config_find_group(config, name);
    return (lun || group) &&
           live_group_of(array, lun ? lun->group_id : group->spec.id)->occupied_since_us != 0;
}

static bool begin_when_vacant(struct array *array, const char *name, bool names_lun, GError **error)
{
    if (!command_begin(array, error))
        return false;
    while (is_occupied(array, name, names_lun))
        pthread_cond_wait(&array->group_vacated, &array->command_lock);
    return true;
}

bool command_begin_on_group(struct array *array, const char *name, GError **error)
{
    return begin_when_vacant(array, name, false, error);
}

bool command_begin_on_lun(struct array *array, const char *name, GError **error)
{
    return begin_when_vacant(array, name, true, error);
}

static bool drive_is_occupied(const struct array *array, uint32_t slot)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct disk *disk = inventory_occupant(array->inventory, slot);
    const struct group_config *group = disk ? config_user_of(config, disk->serial, NULL) : NULL;
    return group && live_group_of(array, group->spec.id)->occupied_since_us != 0;
}

bool command_begin_on_drive(struct array *array, uint32_t slot, GError **error)
{
    if (!command_begin(array, error))
        return false;
    while (drive_is_occupied(array, slot))
        pthread_cond_wait(&array->group_vacated, &array->command_lock);
    return true;
}

struct live_group *group_visit(struct array *array, uint64_t id)
{
    LOCK_SCOPE(&array->mutex);
    struct live_group *live = live_group_of(array, id);
    if (!live || live->closed)
        return NULL;
    live->visitors++;
    return live;
}

void group_end_visit(struct array *array, struct live_group *live)
{
    LOCK_SCOPE(&array->mutex);
    live->visitors--;
    pthread_cond_broadcast(&array->visit_ended);
}

void group_close_to_visits(struct array *array, struct live_group *live, bool closed)
{
    LOCK_SCOPE(&array->mutex);
    live->closed = closed;
    while (closed && live->visitors > 0)
        pthread_cond_wait(&array->visit_ended, &array->mutex);
}

void reserve_drives(struct array *array, const uint64_t *serials, uint32_t count, bool reserved)
{
    for (uint32_t i = 0; i < count; i++) {
        struct disk *disk = inventory_find(array->inventory, serials[i]);
        if (disk)
            disk->reserved = reserved;
    }
}
