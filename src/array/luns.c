/* Commands on LUNs, and opening them. */
#include "array/luns.h"

#include "array/internal.h"
#include "base/checksum.h"
#include "lun/space.h"

#include <inttypes.h>

#define DEFAULT_LUN_MODE 0600U

/* The kernel tells us of a close after close() has returned, and of a loop's detach later still. */
#define CLOSE_PATIENCE_US 1000000

void live_lun_add(struct array *array, const struct lun_config *config)
{
    const struct live_group *group = live_group_of(array, config->group_id);
    struct live_lun *live = g_new0(struct live_lun, 1);
    live->id = config->id;
    live->lun = classic_lun_new(group_device(group->group), config->extents, config->size_bytes);
    live->client = cache_client_new(group->volume, classic_lun_device(live->lun), config->mark);
    multipath_init(&live->multipath, live->client, config->owner);
    live->group = group;
    LOCK_SCOPE(&array->mutex);
    g_hash_table_insert(array->luns, &live->id, live);
}

void live_lun_free(gpointer pointer)
{
    struct live_lun *live = pointer;
    cache_client_free(live->client);
    classic_lun_free(live->lun);
    g_free(live);
}

/* Waits for the cache's I/O on it, so its group is occupied. */
static void live_lun_remove(struct array *array, const struct lun_config *lun)
{
    struct live_lun *live = live_lun_of(array, lun->id);
    struct live_group *group = live_group_of(array, lun->group_id);
    pthread_mutex_lock(&array->mutex);
    g_hash_table_steal(array->luns, &lun->id);
    pthread_mutex_unlock(&array->mutex);
    group_occupy(array, group);
    live_lun_free(live);
    group_vacate(array, group);
}

int array_open_lun(struct array *array, uint64_t id, enum side path, struct open_lun *lun)
{
    LOCK_SCOPE(&array->mutex);
    struct live_lun *live = live_lun_of(array, id);
    if (!live || live->doomed)
        return -ENOENT;
    if (array->stopping || array->draining)
        return -ESHUTDOWN;
    live->open_count++;
    *lun = (struct open_lun){
        id, path == ANY_SIDE ? &live->multipath.device : live->multipath.paths[path],
        live->group->readers, live->group->writers};
    return 0;
}

void array_close_lun(struct array *array, const struct open_lun *lun)
{
    LOCK_SCOPE(&array->mutex);
    live_lun_of(array, lun->id)->open_count--;
    pthread_cond_broadcast(&array->lun_closed);
}

bool lun_wait_closed(struct array *array, const struct live_lun *live, int64_t since_us)
{
    while (live->open_count > 0 &&
           condition_wait_until(&array->lun_closed, &array->mutex, since_us + CLOSE_PATIENCE_US)) {
    }
    return live->open_count == 0;
}

static const struct lun_config *need_lun(const struct config *config, const char *name,
                                         GError **error)
{
    const struct lun_config *lun = config_find_lun(config, name);
    if (!lun)
        error_set(error, ENOENT, "there is no LUN %s; see 'lun list'", name);
    return lun;
}

static bool check_size(uint64_t size_bytes, GError **error)
{
    if (size_bytes > 0 && size_bytes % SECTOR_BYTES == 0)
        return true;
    return FAIL(error, EINVAL,
                "a LUN's size is one or more 512-byte sectors, not %" PRIu64 " bytes; try %" PRIu64,
                size_bytes, MAX(size_bytes - size_bytes % SECTOR_BYTES, SECTOR_BYTES));
}

/* Zeroes the extents from their `skip_bytes`th byte on. */
static int zero_extents(struct array *array, uint64_t group_id, const GArray *extents,
                        uint64_t skip_bytes)
{
    struct live_group *live = live_group_of(array, group_id);
    int result = 0;
    group_occupy(array, live);
    for (guint i = 0; i < extents->len && result == 0; i++) {
        const struct range extent = range_at(extents, i);
        const uint64_t skipped = MIN(skip_bytes, range_length(extent));
        result = block_zero(group_device(live->group), extent.start + skipped,
                            range_length(extent) - skipped);
        skip_bytes -= skipped;
    }
    group_vacate(array, live);
    return result;
}

/*
 * The extents of `lun` at a new size. What is added has been zeroed by then, so whatever a crash
 * left of a destroyed LUN never shows.
 */
static GArray *claim_space(struct array *array, const struct config *config,
                           const struct lun_config *lun, uint64_t size_bytes, GError **error)
{
    const struct group_config *owner = config_group_by_id(config, lun->group_id);
    struct group *group = live_group_of(array, lun->group_id)->group;
    g_autoptr(GArray) vacant = config_vacant_space(config, owner);
    const uint64_t held_bytes = lun->extents ? range_set_total(lun->extents) : 0;
    const uint64_t most_bytes = held_bytes + range_set_total(vacant);
    if (size_bytes > most_bytes) {
        error_set(error, ENOSPC,
                  "LUN %s does not fit: %s was asked for, and group %s has space for %s (%" PRIu64
                  " bytes)",
                  lun->name, size_text(size_bytes).text, owner->spec.name,
                  size_text(most_bytes).text, most_bytes);
        return NULL;
    }
    if (!config_store_is_writable(array->store, error))
        return NULL;

    g_autoptr(GArray) extents = lun->extents ? g_array_copy(lun->extents) : range_set_new();
    space_take(vacant, extents,
               round_up(size_bytes, group_layout(group)->stripe_bytes) - held_bytes);
    const int result = zero_extents(array, lun->group_id, extents, held_bytes);
    if (result == -EIO)
        error_set(error, EIO, "group %s is faulted; return its drives first", owner->spec.name);
    else if (result < 0)
        error_set_host(error, result, "cannot prepare space in group %s", owner->spec.name);
    return result < 0 ? NULL : g_steal_pointer(&extents);
}

static bool has_room_for(struct array *array, const char *name, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    if (config_find_lun(config, name))
        return FAIL(error, EEXIST, "LUN %s exists already", name);
    return config->luns->len < MAX_LUNS ||
           FAIL(error, ENOSPC, "an array has at most %u LUNs; destroy some", MAX_LUNS);
}

static enum side side_with_fewer_luns(const struct config *config)
{
    guint on_a = 0;
    for (guint i = 0; i < config->luns->len; i++)
        on_a += config_lun(config, i)->owner == SIDE_A;
    return 2 * on_a <= config->luns->len ? SIDE_A : SIDE_B;
}

static bool create(struct array *array, const char *name, const char *group_name,
                   uint64_t size_bytes, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    if (!has_room_for(array, name, error))
        return false;
    const struct group_config *group = need_group(config, group_name, error);
    if (!group || !check_size(size_bytes, error))
        return false;

    struct lun_config lun = {.id = random_id(),
                             .group_id = group->spec.id,
                             .size_bytes = size_bytes,
                             .mode = DEFAULT_LUN_MODE,
                             .owner = side_with_fewer_luns(config)};
    lun.mark.client_id = lun.id;
    g_strlcpy(lun.name, name, sizeof lun.name);
    g_autoptr(GArray) extents = claim_space(array, config, &lun, size_bytes, error);
    /* Another group may have been given a LUN of this name while the space was prepared. */
    if (!extents || !has_room_for(array, name, error))
        return false;
    lun.extents = g_array_ref(extents);

    live_lun_add(array, &lun);
    struct config *draft = config_begin(array->store);
    g_array_append_val(draft->luns, lun);
    if (!config_commit(array->store, draft, error)) {
        live_lun_remove(array, &lun);
        return false;
    }
    events_add(array->events, EVENT_INFO, "lun", name, "created: %s in group %s",
               size_text(size_bytes).text, group_name);
    return true;
}

bool array_create_lun(struct array *array, const char *name, const char *group, uint64_t size_bytes,
                      GError **error)
{
    g_assert(name_is_valid(name));
    return command_begin_on_group(array, group, error) &&
           command_end(array, create(array, name, group, size_bytes, error));
}

static bool set_doomed(struct array *array, struct live_lun *live, bool doomed)
{
    LOCK_SCOPE(&array->mutex);
    live->doomed = doomed && lun_wait_closed(array, live, g_get_monotonic_time());
    return live->doomed;
}

static bool destroy(struct array *array, const char *name, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun)
        return false;
    struct live_lun *live = live_lun_of(array, lun->id);
    struct live_group *group = live_group_of(array, lun->group_id);
    group_occupy(array, group);
    const bool closed = set_doomed(array, live, true);
    group_vacate(array, group);
    if (!closed)
        return FAIL(error, EBUSY, "LUN %s is open; close it or detach its loop device first", name);

    struct config *draft = config_begin(array->store);
    g_array_remove_index(draft->luns, (guint)(config_find_lun(draft, name) - config_lun(draft, 0)));
    if (!config_commit(array->store, draft, error))
        return set_doomed(array, live, false);
    live_lun_remove(array, lun);
    events_add(array->events, EVENT_INFO, "lun", name, "destroyed");
    /* This only frees host space and spares a rebuild the work; the next owner zeroes it again. */
    (void)zero_extents(array, lun->group_id, lun->extents, 0);
    return true;
}

bool array_destroy_lun(struct array *array, const char *name, GError **error)
{
    return command_begin_on_lun(array, name, error) &&
           command_end(array, destroy(array, name, error));
}

static bool expand(struct array *array, const char *name, uint64_t size_bytes, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun || !check_size(size_bytes, error))
        return false;
    if (size_bytes < lun->size_bytes)
        return FAIL(error, EINVAL, "LUN %s is %s and cannot shrink; size= is the whole new size",
                    name, size_text(lun->size_bytes).text);
    g_autoptr(GArray) extents = claim_space(array, config, lun, size_bytes, error);
    if (!extents)
        return false;

    struct config *draft = config_begin(array->store);
    struct lun_config *changed = config_find_lun(draft, name);
    g_array_unref(changed->extents);
    changed->extents = g_array_ref(extents);
    changed->size_bytes = size_bytes;
    if (!config_commit(array->store, draft, error))
        return false;
    struct live_lun *live = live_lun_of(array, lun->id);
    classic_lun_grow(live->lun, extents, size_bytes);
    cache_client_resized(live->client);
    live->multipath.device.size_bytes = size_bytes;
    events_add(array->events, EVENT_INFO, "lun", name, "expanded to %s",
               size_text(size_bytes).text);
    return true;
}

bool array_expand_lun(struct array *array, const char *name, uint64_t size_bytes, GError **error)
{
    return command_begin_on_lun(array, name, error) &&
           command_end(array, expand(array, name, size_bytes, error));
}

static bool set_mode(struct array *array, const char *name, uint32_t mode, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    if (!need_lun(config, name, error))
        return false;
    struct config *draft = config_begin(array->store);
    config_find_lun(draft, name)->mode = mode;
    return config_commit(array->store, draft, error);
}

bool array_set_lun_mode(struct array *array, const char *name, uint32_t mode, GError **error)
{
    g_assert(mode <= 0777);
    return command_begin_on_lun(array, name, error) &&
           command_end(array, set_mode(array, name, mode, error));
}

static bool trespass(struct array *array, const char *name, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun)
        return false;
    for (enum side side = SIDE_A; side < SIDE_COUNT; side++) {
        if (!array->power.up[side])
            return FAIL(error, EHOSTDOWN, "controller %s is down; boot it first", side_names[side]);
    }
    const enum side owner = other_side(lun->owner);
    struct config *draft = config_begin(array->store);
    config_find_lun(draft, name)->owner = owner;
    if (!config_commit(array->store, draft, error))
        return false;
    live_lun_of(array, lun->id)->multipath.owner = owner;
    events_add(array->events, EVENT_INFO, "lun", name, "trespassed to controller %s",
               side_names[owner]);
    return true;
}

bool array_trespass_lun(struct array *array, const char *name, GError **error)
{
    return command_begin_on_lun(array, name, error) &&
           command_end(array, trespass(array, name, error));
}

static bool accept_loss(struct array *array, const char *name, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun || !config_store_is_writable(array->store, error))
        return false;
    struct cache_client *client = live_lun_of(array, lun->id)->client;
    struct client_status status;
    cache_client_status(client, &status);
    if (!lun_cache_trouble(&status))
        return FAIL(error, EINVAL,
                    "LUN %s has no lost or stuck dirty pages, so there is no loss to accept", name);
    struct live_group *group = live_group_of(array, lun->group_id);
    group_occupy(array, group);
    const int result = cache_client_accept_loss(client);
    group_vacate(array, group);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot save the configuration");
    events_add(array->events, EVENT_ALERT, "lun", name,
               "goes on without its dirty pages: it may hold older data");
    return true;
}

bool array_accept_loss(struct array *array, const char *name, GError **error)
{
    return command_begin_on_lun(array, name, error) &&
           command_end(array, accept_loss(array, name, error));
}

static bool locate(struct array *array, const char *name, uint64_t offset, uint32_t *slot,
                   uint64_t *image_offset, GError **error)
{
    g_autoptr(config_ptr) config = config_current(array->store);
    const struct lun_config *lun = need_lun(config, name, error);
    if (!lun)
        return false;
    if (offset >= lun->size_bytes)
        return FAIL(error, ERANGE,
                    "offset %" PRIu64 " is outside LUN %s, which has %" PRIu64 " bytes", offset,
                    name, lun->size_bytes);
    const struct live_lun *live = live_lun_of(array, lun->id);
    struct live_group *group = live_group_of(array, lun->group_id);
    group_occupy(array, group);
    const int result = cache_client_evict(live->client, offset, 1);
    group_vacate(array, group);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot clean LUN %s", name);

    const struct membership *members = &config_group_by_id(config, lun->group_id)->membership;
    offset = classic_lun_backing_offset(live->lun, offset);
    const struct disk *disk =
        inventory_find(array->inventory, members->serials[group_member_at(group->group, offset)]);
    if (!disk->handle)
        return FAIL(error, ENODEV, "that place is on drive %s, which is away",
                    slot_text(disk->slot).text);
    *slot = disk->slot;
    *image_offset = group_image_offset(group->group, drive_label(disk->handle), offset);
    return true;
}

bool array_locate(struct array *array, const char *name, uint64_t offset, uint32_t *slot,
                  uint64_t *image_offset, GError **error)
{
    return command_begin_on_lun(array, name, error) &&
           command_end(array, locate(array, name, offset, slot, image_offset, error));
}
