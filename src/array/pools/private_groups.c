/* Making a pool's private groups out of the drives that it is given. */
#include "array/pools/internal.h"

/* Room for a dot and a number. */
#define STORE_PREFIX_LENGTH (NAME_MAX_LENGTH - 6)

struct store_order {
    struct pool_table *table;
    const struct config *config;
    const struct pool_config *pool;
    struct raid_config raid; /* as it was asked for */
    GArray *groups;          /* of struct new_group */
    uint32_t next_number;
};

/* With no members if it has none. */
static struct raid_config raid_of_tier(const struct store_order *order, enum tier tier)
{
    struct raid_config raid = {0};
    for (guint i = 0; i < order->config->groups->len + order->groups->len; i++) {
        const guint old = order->config->groups->len;
        const struct group_config *group =
            i < old ? config_group(order->config, i)
                    : &g_array_index(order->groups, struct new_group, i - old).config;
        if (group->pool_id == order->pool->id && tier_of(group->type) == tier)
            raid = (struct raid_config){group->spec.level, group->spec.members};
    }
    return raid;
}

static bool choose_raid(const struct store_order *order, enum drive_type type, uint32_t drives,
                        struct raid_config *raid, GError **error)
{
    const struct raid_config present = raid_of_tier(order, tier_of(type));
    *raid = order->raid.members != 0 ? order->raid : present;
    if (raid->members == 0)
        *raid = raid_config_default(tier_of(type), drives);
    if (present.members != 0 && present.level != raid->level)
        return FAIL(error, EINVAL,
                    "the %s tier of pool %s is RAID %s, which cannot change; use raid=%s",
                    tier_names[tier_of(type)], order->pool->name, raid_level_names[present.level],
                    raid_config_name(present));
    if (drives % raid->members == 0)
        return true;
    const uint32_t fewest = MAX(drives / raid->members, 1) * raid->members;
    g_autofree char *others = raid_configs_for(drives);
    return FAIL(error, EINVAL,
                "raid=%s takes %s drives in multiples of %u, such as %u or %u, and not %u%s%s",
                raid_config_name(*raid), drive_type_names[type], raid->members, fewest,
                fewest + raid->members, drives, *others ? "; that count fits raid=" : "", others);
}

void private_group_name(const char *pool, uint32_t number, char name[NAME_MAX_LENGTH + 1])
{
    g_snprintf(name, NAME_MAX_LENGTH + 1, "%.*s.%u", STORE_PREFIX_LENGTH, pool, number);
}

static bool begin_group(struct store_order *order, enum raid_level level, struct slot_list slots,
                        GError **error)
{
    char name[NAME_MAX_LENGTH + 1];
    do
        private_group_name(order->pool->name, order->next_number++, name);
    while (config_find_group(order->config, name));
    struct new_group group;
    if (!new_group_begin(order->table->groups, &group, name, level, slots, error))
        return false;
    group.config.pool_id = order->pool->id;
    g_array_append_val(order->groups, group);
    return true;
}

static bool begin_groups_of(struct store_order *order, struct slot_list all, enum drive_type type,
                            GError **error)
{
    g_autoptr(GArray) slots = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (uint32_t i = 0; i < all.count; i++) {
        if (hardware_occupant(order->table->hardware, all.slots[i])->type == type)
            g_array_append_val(slots, all.slots[i]);
    }
    struct raid_config raid;
    bool done = slots->len == 0 || choose_raid(order, type, slots->len, &raid, error);
    for (guint i = 0; done && i < slots->len; i += raid.members)
        done = begin_group(order, raid.level,
                           (struct slot_list){&g_array_index(slots, uint32_t, i), raid.members},
                           error);
    return done;
}

static bool groups_fit(const struct store_order *order, GError **error)
{
    g_autoptr(GPtrArray) stores = config_stores(order->config, order->pool->id);
    for (guint i = 0; i < order->groups->len; i++)
        g_ptr_array_add(stores, &g_array_index(order->groups, struct new_group, i).config);
    uint32_t types = 0;
    for (guint i = 0; i < stores->len; i++)
        types |= bit(((const struct group_config *)stores->pdata[i])->type);
    if (!types_may_share_pool(types))
        return FAIL(
            error, EINVAL,
            "flash4 drives are only for a pool that is all flash, and pool %s would have disks too",
            order->pool->name);
    return stores_fit(stores, order->pool->slice_bytes, error);
}

/* The command lock has been let go since the names were chosen. */
static bool commit(const struct store_order *order, bool is_new, GError **error)
{
    g_autoptr(config_ptr) now = config_current(order->table->env->store);
    if (is_new && config_find_pool(now, order->pool->name))
        return FAIL(error, EEXIST, "pool %s exists already", order->pool->name);
    if (!new_groups_have_free_names(order->table->groups, order->groups, error))
        return false;
    struct config *draft = config_begin(order->table->env->store);
    if (is_new)
        g_array_append_vals(draft->pools, order->pool, 1);
    for (guint i = 0; i < order->groups->len; i++)
        g_array_append_val(draft->groups, g_array_index(order->groups, struct new_group, i).config);
    return config_commit(order->table->env->store, draft, error);
}

static bool may_join_pool(struct pool_table *table, const struct config *config, uint32_t slot,
                          GError **error)
{
    const struct disk *disk = usable_disk_at(table->hardware, config, slot, error);
    return disk &&
           (!config_is_system_drive(config, disk->serial) ||
            FAIL(error, EINVAL, "drive %s is a system drive, which may join a group but not a pool",
                 slot_text(slot).text));
}

static GArray *choose_drives(const struct store_order *order, struct drive_request request,
                             GError **error)
{
    struct raid_config raid;
    return choose_raid(order, request.model.type, request.count, &raid, error)
               ? groups_choose_drives(order->table->groups, request, raid.level, raid.members,
                                      error)
               : NULL;
}

/* The fastest drives come first, as the first group has the metadata that is used most. */
bool pool_add_drives(struct pool_table *table, const struct pool_config *pool,
                     struct pool_drives drives, GError **error)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GArray) groups = g_array_new(FALSE, FALSE, sizeof(struct new_group));
    struct store_order order = {table, config, pool, drives.raid, groups, 0};
    g_autoptr(GArray) chosen = NULL;
    if (drives.request.count > 0) {
        if (!(chosen = choose_drives(&order, drives.request, error)))
            return false;
        drives.slots = (struct slot_list){(const void *)chosen->data, chosen->len};
    }
    bool done = true;
    for (uint32_t i = 0; i < drives.slots.count && done; i++)
        done = may_join_pool(table, config, drives.slots.slots[i], error);
    for (enum tier tier = 0; tier < TIER_COUNT; tier++) {
        for (enum drive_type type = 0; type < DRIVE_TYPE_COUNT && done; type++)
            done = tier_of(type) != tier || begin_groups_of(&order, drives.slots, type, error);
    }
    done = done && groups_fit(&order, error);
    for (guint i = 0; i < groups->len && done; i++)
        done = new_group_format(table->groups, &g_array_index(groups, struct new_group, i), error);
    done = done && commit(&order, !config_pool_by_id(config, pool->id), error);
    if (done)
        live_pool_add_stores(table, pool->id);
    for (guint i = 0; i < groups->len; i++)
        new_group_end(table->groups, &g_array_index(groups, struct new_group, i), done);
    return done;
}

void live_pool_add_stores(struct pool_table *table, uint64_t id)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GPtrArray) stores = config_stores(config, id);
    struct pool *pool = live_pool_of(table, id)->pool;
    for (guint i = 0; i < stores->len; i++) {
        const struct group_config *store = stores->pdata[i];
        if (!pool_client(pool, i))
            pool_add_store(pool, groups_group(table->groups, store->spec.id), tier_of(store->type),
                           groups_volume(table->groups, store->spec.id), store->mark,
                           table->env->flash);
    }
}
