#include "support/farm.h"

#include "array/internal.h"
#include "base/checksum.h"
#include "base/lock.h"
#include "support/suite.h"

#define SAMPLED_STATES (sweep_is_brief ? 3U : 10U)

static struct slot_list add_drives(struct farm *farm, enum drive_type type, uint32_t count)
{
    static uint32_t slots[MAX_MEMBERS];
    for (uint32_t i = 0; i < count; i++)
        slots[i] = farm->next_slot++;
    const struct slot_list list = {slots, count};
    MUST(hardware_add_drives(array_hardware(farm->rig->array), list,
                             (struct drive_order){type, DRIVE_MIN_BYTES, NULL}, &error));
    return list;
}

struct pool_drives farm_add_drives(struct farm *farm, enum drive_type type, struct raid_config raid)
{
    return (struct pool_drives){.slots = add_drives(farm, type, raid.members), .raid = raid};
}

static GHashTable *models_new(void)
{
    return g_hash_table_new_full(g_str_hash, g_str_equal, g_free, (GDestroyNotify)model_free);
}

static GHashTable *models_copy(GHashTable *models)
{
    GHashTable *copy = models_new();
    GHashTableIter iterator;
    gpointer name;
    gpointer model;
    g_hash_table_iter_init(&iterator, models);
    while (g_hash_table_iter_next(&iterator, &name, &model))
        g_hash_table_insert(copy, g_strdup(name), model_copy(model));
    return copy;
}

struct farm *farm_crashed_copy(struct farm *farm, enum survival survival)
{
    struct memory_host *after =
        memory_host_crash(farm->rig->memory, survival, g_rand_int(farm->rig->random));
    struct farm *copy = g_new(struct farm, 1);
    *copy =
        (struct farm){rig_copy_on(farm->rig, after), models_copy(farm->models), farm->next_slot};
    return copy;
}

struct farm *farm_new(uint32_t seed)
{
    struct farm *farm = g_new(struct farm, 1);
    *farm = (struct farm){rig_new_cached((struct geometry){RAID_5, 3}, 1, seed), models_new(),
                          FLASH_SLOT};
    struct array *array = farm->rig->array;
    uint64_t job_id = 0;
    const struct pool_drives flash =
        farm_add_drives(farm, DRIVE_FLASH, (struct raid_config){RAID_10, 2});
    MUST(pools_create(array_pools(array), POOL, flash, SLICE_MIN_BYTES, &error));
    const struct pool_drives sas =
        farm_add_drives(farm, DRIVE_SAS, (struct raid_config){RAID_5, 5});
    MUST(pools_expand(array_pools(array), POOL, sas, &job_id, &error));
    MUST(groups_create(array_groups(array), OTHER_GROUP, RAID_1, add_drives(farm, DRIVE_SAS, 2),
                       &error));
    return farm;
}

void farm_free(struct farm *farm)
{
    rig_free(farm->rig);
    g_hash_table_unref(farm->models);
    g_free(farm);
}

struct pool_info farm_pool(struct farm *farm)
{
    struct pool_info info;
    ck_assert(pools_find(array_pools(farm->rig->array), POOL, &info));
    return info;
}

struct pool *farm_live_pool(struct farm *farm)
{
    struct array *array = farm->rig->array;
    g_autoptr(config_ptr) config = config_current(array->env->store);
    return pools_pool(array->pools, config_find_pool(config, POOL)->id);
}

struct open_lun farm_open(struct farm *farm, const char *name)
{
    struct open_lun lun;
    ck_assert_int_eq(
        luns_open(array_luns(farm->rig->array), rig_lun(farm->rig, name).id, ANY_CONTROLLER, &lun),
        0);
    return lun;
}

struct model *farm_model(struct farm *farm, const char *name)
{
    if (!g_hash_table_contains(farm->models, name))
        g_hash_table_insert(farm->models, g_strdup(name), model_new(0));
    return g_hash_table_lookup(farm->models, name);
}

void farm_grow_model(struct farm *farm, const char *name, uint64_t size_bytes)
{
    model_grow(farm_model(farm, name), size_bytes);
}

void farm_copy_model(struct farm *farm, const char *from, const char *to)
{
    struct model *model = farm_model(farm, to);
    const uint64_t size_bytes = model->size_bytes;
    model_assign(model, farm_model(farm, from));
    model_grow(model, size_bytes);
}

void farm_create(struct farm *farm, const char *name, struct lun_place place, uint64_t size_bytes)
{
    MUST(luns_create(array_luns(farm->rig->array), name, place, size_bytes, &error));
    farm_grow_model(farm, name, size_bytes);
}

void farm_destroy(struct farm *farm, const char *name)
{
    MUST(luns_destroy(array_luns(farm->rig->array), name, &error));
    g_hash_table_remove(farm->models, name);
}

void farm_snapshot(struct farm *farm, const char *name, const char *as)
{
    MUST(luns_snapshot(array_luns(farm->rig->array), name, as, &error));
    farm_copy_model(farm, name, as);
}

int farm_try_write(struct farm *farm, const char *name, enum content content, uint64_t offset,
                   uint64_t length)
{
    uint8_t *bytes = rig_buffer(length);
    memset(bytes, content == TEXT ? ' ' : 0, length);
    for (uint64_t at = 0; at < length && content <= TEXT; at += BLOCK_BYTES)
        fill_randomly(farm->rig->random, bytes + at,
                      MIN(length - at, content == TEXT ? BLOCK_BYTES / 4 : BLOCK_BYTES));
    const struct open_lun lun = farm_open(farm, name);
    int result = -EAGAIN;
    if (content != DISCARD)
        result = block_attempt(lun.device, &(struct block_piece){offset, length, bytes}, true);
    if (result == -EAGAIN)
        result = content == DISCARD ? block_zero(lun.device, offset, length)
                                    : block_write(lun.device, bytes, length, offset);
    luns_close(array_luns(farm->rig->array), &lun);
    if (result == 0)
        memcpy(farm_model(farm, name)->data + offset, bytes, length);
    return result;
}

void farm_write(struct farm *farm, const char *name, enum content content, uint64_t offset,
                uint64_t length)
{
    ck_assert_int_eq(farm_try_write(farm, name, content, offset, length), 0);
}

void farm_flush(struct farm *farm)
{
    g_autofree const char **names =
        (const char **)g_hash_table_get_keys_as_array(farm->models, NULL);
    for (const char **name = names; *name; name++) {
        const struct open_lun lun = farm_open(farm, *name);
        ck_assert_int_eq(block_flush(lun.device), 0);
        luns_close(array_luns(farm->rig->array), &lun);
    }
}

static struct model *read_all(struct farm *farm, const char *name)
{
    const struct open_lun lun = farm_open(farm, name);
    struct model *found = model_new(lun.device->size_bytes);
    const int result = block_read(lun.device, found->data, found->size_bytes, 0);
    ck_assert_msg(result == 0, "reading %s: %s", name, g_strerror(-result));
    struct block_extent extent;
    const bool in_pool = rig_lun(farm->rig, name).pool[0] != '\0';
    for (uint64_t at = 0; in_pool && at < found->size_bytes; at += extent.length) {
        ck_assert_int_eq(block_extent(lun.device, at, found->size_bytes - at, &extent), 0);
        ck_assert(extent.written || is_all_zero(found->data + at, extent.length));
    }
    luns_close(array_luns(farm->rig->array), &lun);
    return found;
}

void farm_check_range(struct farm *farm, const char *name, struct range bytes)
{
    const struct open_lun lun = farm_open(farm, name);
    uint8_t *found = rig_buffer(range_length(bytes));
    ck_assert_int_eq(block_read(lun.device, found, range_length(bytes), bytes.start), 0);
    MUST_AGREE(model_check(farm_model(farm, name), bytes, found));
    luns_close(array_luns(farm->rig->array), &lun);
}

void farm_check_lun(struct farm *farm, const char *name)
{
    const struct model *model = farm_model(farm, name);
    g_autoptr(model_ptr) found = read_all(farm, name);
    ck_assert_uint_eq(found->size_bytes, model->size_bytes);
    const char *complaint = model_check(model, model_whole(model), found->data);
    ck_assert_msg(!complaint, "%s: %s", name, complaint);
}

GArray *farm_check_around_losses(struct farm *farm, const char *name)
{
    rig_wait_idle(farm->rig);
    GArray *lost = luns_lost(array_luns(farm->rig->array), name);
    g_autoptr(GArray) sound = range_set_new();
    range_set_add(sound, model_whole(farm_model(farm, name)));
    range_set_subtract(sound, lost);
    for (guint i = 0; i < sound->len; i++)
        farm_check_range(farm, name, range_at(sound, i));
    const struct open_lun lun = farm_open(farm, name);
    for (guint i = 0; i < lost->len; i++) {
        for (uint64_t at = range_at(lost, i).start; at < range_at(lost, i).end; at += SECTOR_BYTES)
            ck_assert_int_eq(block_read(lun.device, rig_buffer(1), 1, at), -EIO);
    }
    luns_close(array_luns(farm->rig->array), &lun);
    return lost;
}

struct check_report farm_check(struct farm *farm)
{
    g_autofree const char **names =
        (const char **)g_hash_table_get_keys_as_array(farm->models, NULL);
    for (const char **name = names; *name; name++)
        farm_check_lun(farm, *name);
    struct check_report report;
    MUST(pools_check(array_pools(farm->rig->array), POOL, &report, &error));
    return report;
}

void farm_check_empty(struct farm *farm)
{
    rig_wait_idle(farm->rig);
    g_autoptr(GArray) luns = luns_list(array_luns(farm->rig->array));
    for (guint i = luns->len; i-- > 1;)
        farm_destroy(farm, g_array_index(luns, struct lun_info, i).name);
    rig_empty_cache(farm->rig);
    const struct check_report report = farm_check(farm);
    const struct pool_status status = farm_pool(farm).status;
    ck_assert_uint_eq(report.luns + report.nodes + report.stored_bytes + status.used_bytes, 0);
    for (enum tier tier = 0; tier < TIER_COUNT; tier++)
        ck_assert_uint_eq(status.tiers[tier].free_bytes, status.tiers[tier].size_bytes);
}

static struct {
    struct mutex mutex;
    GPtrArray *states;
    uint32_t points;
    GRand *random;
    GHashTable *before;
} sample = {.mutex = MUTEX_INITIALIZER(RANK_NONE)};

static void collect(struct memory_host *host, void *context)
{
    (void)context;
    LOCK_SCOPE(&sample.mutex);
    const uint32_t index = sample.states ? g_rand_int(sample.random) % ++sample.points : UINT32_MAX;
    if (index >= SAMPLED_STATES)
        return;
    if (sample.states->len == SAMPLED_STATES)
        memory_host_free(g_ptr_array_steal_index_fast(sample.states, index));
    const uint32_t seed = g_rand_int(sample.random);
    g_ptr_array_add(sample.states,
                    memory_host_crash(host, seed % 4 == 0 ? KEEP_ALL : KEEP_SOME, seed));
}

void farm_sweep_begin(struct farm *farm)
{
    farm_flush(farm);
    rig_wait_idle(farm->rig);
    LOCK_SCOPE(&sample.mutex);
    sample.before = models_copy(farm->models);
    sample.states = g_ptr_array_new();
    sample.points = 0;
    sample.random = g_rand_new_with_seed(g_rand_int(farm->rig->random));
    if (!farm->rig->memory->at_crash_point)
        farm->rig->memory->at_crash_point = collect;
}

static bool lun_matches(const struct model *found, const struct model *model,
                        const struct model *other)
{
    if (!model || model->size_bytes != found->size_bytes)
        return false;
    g_autoptr(model_ptr) either = other ? model_copy(model) : NULL;
    if (other)
        model_allow(either, (struct range){0, MIN(other->size_bytes, model->size_bytes)},
                    other->data);
    g_autofree char *complaint =
        model_check_survivor(other ? either : model, model_whole(model), found->data);
    return !complaint;
}

/* Whether each sector is as in one of the two. */
static bool matches(GHashTable *found, GHashTable *models, GHashTable *others)
{
    GHashTableIter iterator;
    gpointer name;
    gpointer value;
    bool same = g_hash_table_size(found) == g_hash_table_size(models);
    g_hash_table_iter_init(&iterator, found);
    while (same && g_hash_table_iter_next(&iterator, &name, &value))
        same = lun_matches(value, g_hash_table_lookup(models, name),
                           others ? g_hash_table_lookup(others, name) : NULL);
    return same;
}

static void lose_drives(struct rig *copy, uint32_t seed)
{
    const uint32_t slots[] = {FIRST_MEMBER_SLOT + seed % 3, FLASH_SLOT + seed % 2,
                              SAS_SLOT + seed % 5, MIRROR_SLOT + seed % 2};
    for (size_t i = 0; i < G_N_ELEMENTS(slots); i++)
        ck_assert_int_eq(copy->host->engine->remove(copy->host, rig_place_in(slots[i], 0).path), 0);
    /* Only at times, since a pair that is whole keeps its pages, and those have to be right too. */
    if (copy->pairs > 0 && seed % 7 < 3)
        ck_assert_int_eq(copy->host->engine->remove(
                             copy->host, rig_place_in(FIRST_PAIR_SLOT + seed % 2, 0).path),
                         0);
}

static void check_state(struct farm *farm, struct memory_host *state, GHashTable *before,
                        bool atomic)
{
    struct farm *copy = g_new(struct farm, 1);
    *copy = (struct farm){rig_copy_on(farm->rig, state), models_new(), 0};
    lose_drives(copy->rig, g_rand_int(sample.random));
    MUST(rig_try_start(copy->rig, &error));
    rig_wait_idle(copy->rig);
    g_autoptr(GArray) luns = luns_list(array_luns(copy->rig->array));
    for (guint i = 1; i < luns->len; i++) {
        const char *name = g_array_index(luns, struct lun_info, i).name;
        g_hash_table_insert(copy->models, g_strdup(name), read_all(copy, name));
    }
    ck_assert_msg(matches(copy->models, farm->models, atomic ? NULL : before) ||
                      matches(copy->models, before, NULL),
                  "a state is neither old nor new");
    rig_empty_cache(copy->rig);
    farm_check(copy);
    farm_check_empty(copy);
    farm_free(copy);
}

uint32_t farm_sweep_end(struct farm *farm, bool atomic)
{
    farm_flush(farm);
    rig_wait_idle(farm->rig);
    mutex_lock(&sample.mutex);
    g_autoptr(GPtrArray) states = g_steal_pointer(&sample.states);
    mutex_unlock(&sample.mutex);
    for (guint i = 0; i < states->len; i++)
        check_state(farm, states->pdata[i], sample.before, atomic);
    check_state(farm, memory_host_crash(farm->rig->memory, KEEP_NONE, 0), farm->models, true);
    g_hash_table_unref(sample.before);
    g_rand_free(sample.random);
    return states->len;
}
