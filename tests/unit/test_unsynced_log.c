/* The drives may get what the log has not synced. A power loss still costs nothing flushed. */
#include "array/internal.h"
#include "base/codec.h"
#include "cache/internal.h"
#include "support/farm.h"
#include "support/suite.h"

#define FLOODED "flooded"
#define FLOODED_BYTES (8 * MIB)
#define SECTORS (FLOODED_BYTES / SECTOR_BYTES)
#define LONGEST_SECTORS 32U

/* A sector holds its own number and that of the change that wrote it. */
struct flood {
    struct farm *farm;
    struct open_lun lun;
    struct model *model;
    uint32_t changes;
};

static struct flood *flood_new(struct lun_place place, uint32_t seed)
{
    struct flood *flood = g_new0(struct flood, 1);
    flood->farm = farm_new(seed);
    farm_create(flood->farm, FLOODED, place, FLOODED_BYTES);
    flood->lun = farm_open(flood->farm, FLOODED);
    flood->model = farm_model(flood->farm, FLOODED);
    return flood;
}

static void flood_free(struct flood *flood)
{
    luns_close(array_luns(flood->farm->rig->array), &flood->lun);
    farm_free(flood->farm);
    g_free(flood);
}

static void change_somewhere(struct flood *flood, bool zeros)
{
    static uint8_t bytes[LONGEST_SECTORS * SECTOR_BYTES];
    GRand *random = flood->farm->rig->random;
    const uint64_t count = 1 + g_rand_int(random) % LONGEST_SECTORS;
    const uint64_t first = g_rand_int(random) % (SECTORS - count);
    flood->changes++;
    for (uint64_t i = 0; i < count; i++) {
        store32(bytes + i * SECTOR_BYTES, zeros ? 0 : flood->changes);
        store32(bytes + i * SECTOR_BYTES + 4, zeros ? 0 : (uint32_t)(first + i));
    }
    const uint64_t offset = first * SECTOR_BYTES;
    const uint64_t length = count * SECTOR_BYTES;
    const uint64_t ticket =
        model_begin_change(flood->model, (struct range){offset, offset + length}, bytes);
    ck_assert_int_eq(zeros ? block_zero(flood->lun.device, offset, length)
                           : block_write(flood->lun.device, bytes, length, offset),
                     0);
    model_end_change(flood->model, ticket);
}

static void write_rings(struct flood *flood, double rings)
{
    const double bytes = rings * (double)ring_bytes_for(CACHE_MIN_BYTES / 4);
    for (uint64_t done = 0; (double)done < bytes; done += LONGEST_SECTORS / 2 * SECTOR_BYTES)
        change_somewhere(flood, false);
}

static void flush(struct flood *flood)
{
    ck_assert_int_eq(block_flush(flood->lun.device), 0);
    model_end_flush(flood->model, model_begin_flush(flood->model));
}

/* What has survived is the model from then on. */
static void lose_power(struct flood *flood, enum survival survival)
{
    struct rig *rig = flood->farm->rig;
    luns_close(array_luns(rig->array), &flood->lun);
    rig_crash(rig, survival);
    rig_restart(rig);
    rig_wait_idle(rig);
    flood->lun = farm_open(flood->farm, FLOODED);
    uint8_t *bytes = rig_buffer(FLOODED_BYTES);
    ck_assert_int_eq(block_read(flood->lun.device, bytes, FLOODED_BYTES, 0), 0);
    model_crash(flood->model, survival == KEEP_ALL);
    MUST_AGREE(model_settle(flood->model, model_whole(flood->model), bytes));
}

START_TEST(a_flood_keeps_what_was_flushed_through_a_power_loss)
{
    const bool pooled = _i == 1;
    struct flood *flood = flood_new(pooled ? THIN : IN_GROUP(GROUP), (uint32_t)_i);
    GRand *random = flood->farm->rig->random;
    for (uint32_t round = 0; round < 12; round++) {
        write_rings(flood, 0.1);
        flush(flood);
        if (pooled && round % 2 == 1)
            farm_snapshot(flood->farm, FLOODED, "then");
        for (uint32_t part = 0; part < 4; part++) {
            if (round % 4 == part)
                change_somewhere(flood, true);
            write_rings(flood, g_rand_double(random) * (round % 3 == 0 ? 0.6 : 0.1));
        }
        lose_power(flood, round % 6 == 4 ? KEEP_ALL : round % 4 < 2 ? KEEP_NONE : KEEP_SOME);
        if (pooled && round % 2 == 1)
            farm_destroy(flood->farm, "then");
    }
    flood_free(flood);
}
END_TEST

static int count_syncs(const char *path, const struct host_op *op, void *count)
{
    *(atomic_uint *)count += op->kind == HOST_SYNC && g_str_equal(path, LOG_FILE);
    return 0;
}

static void let_all_clean(struct cache *cache)
{
    GPtrArray *clients = clients_hold(cache);
    for (guint i = 0; i < clients->len; i++)
        rig_let_clean(clients->pdata[i]);
    clients_release(cache, clients);
}

/* Every other block, so that no stripe is full. The first write has marked the LUN, with a sync. */
static uint32_t syncs_to_clean(struct farm *farm, uint32_t passes)
{
    atomic_uint syncs = 0;
    farm_write(farm, FLOODED, RANDOM, 0, BLOCK_BYTES);
    rig_wait_idle(farm->rig);
    farm->rig->memory->context = &syncs;
    farm->rig->memory->interfere = count_syncs;
    for (uint64_t at = 0; at < passes * MIB * 2; at += 2 * BLOCK_BYTES)
        farm_write(farm, FLOODED, RANDOM, at % (2 * MIB), BLOCK_BYTES);
    let_all_clean(farm->rig->array->env->cache);
    rig_wait_idle(farm->rig);
    farm->rig->memory->interfere = NULL;
    rig_empty_cache(farm->rig);
    farm_check_lun(farm, FLOODED);
    return syncs;
}

START_TEST(small_overwrites_are_cleaned_with_no_sync_of_the_log_until_all_is_clean)
{
    struct farm *farm = farm_new(1);
    farm_create(farm, FLOODED, _i == 1 ? THIN : IN_GROUP(GROUP), 2 * MIB);
    farm_write(farm, FLOODED, RANDOM, 0, 2 * MIB);
    rig_empty_cache(farm->rig);
    rig_restart(farm->rig);
    ck_assert_uint_eq(syncs_to_clean(farm, 2), 0);
    ck_assert_uint_eq(syncs_to_clean(farm, 7), 1);
    farm_free(farm);
}
END_TEST

/* Writes each block of the LUN in turn, or twice over in scattered order. */
static uint32_t syncs_to_clean_full_stripes(uint32_t stripes, bool scattered)
{
    struct rig *rig = rig_new_cached((struct geometry){RAID_5, 3}, stripes, 1);
    const uint64_t blocks = rig->size_bytes / BLOCK_BYTES;
    atomic_uint syncs = 0;
    rig_write(rig, 0, SECTOR_BYTES);
    rig_wait_idle(rig);
    rig->memory->context = &syncs;
    rig->memory->interfere = count_syncs;
    for (uint64_t i = 0; i < (scattered ? 2 * blocks : blocks); i++)
        rig_write(rig, i * (scattered ? 37 : 1) % blocks * BLOCK_BYTES, BLOCK_BYTES);
    rig_let_clean(rig_client(rig));
    rig_wait_idle(rig);
    rig->memory->interfere = NULL;
    rig_check_sound(rig);
    rig_free(rig);
    return syncs;
}

START_TEST(the_log_is_synced_for_full_stripes_only_if_they_were_a_short_stream)
{
    ck_assert_uint_eq(syncs_to_clean_full_stripes(4, false), 1);
    ck_assert_uint_eq(syncs_to_clean_full_stripes(8, false), 0);
    ck_assert_uint_eq(syncs_to_clean_full_stripes(8, true), 0);
}
END_TEST

static int fail_syncs(const char *path, const struct host_op *op, void *context)
{
    (void)context;
    return op->kind == HOST_SYNC && g_str_equal(path, LOG_FILE) ? -EIO : 0;
}

/* A migration does, before it gives up its source. */
START_TEST(what_is_counted_on_to_be_clean_is_not_undone_by_older_records)
{
    struct rig *rig = rig_new_cached((struct geometry){RAID_5, 3}, 2, 1);
    struct cache_client *client = rig_client(rig);
    rig_write(rig, 0, PAGE_BYTES);
    rig_fsync(rig);
    rig_write(rig, 0, PAGE_BYTES);
    rig_let_clean(client);
    rig_wait_idle(rig);
    rig->memory->interfere = _i == 1 ? fail_syncs : NULL;
    ck_assert_int_eq(cache_clients_clean(&client, 1), 0);
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_flush_of_the_cache_lasts_even_if_the_marks_cannot_be_cleared)
{
    struct rig *rig = rig_new_cached((struct geometry){RAID_5, 3}, 2, 1);
    rig_write(rig, 0, PAGE_BYTES);
    rig_fsync(rig);
    rig_write(rig, 0, PAGE_BYTES);
    MUST(hardware_pull_drives(array_hardware(rig->array),
                              (struct slot_list){(const uint32_t[]){0, 1, 2, 3}, 4}, &error));
    MUST(caches_flush(array_caches(rig->array), &error));
    ck_assert(!client_is_marked_clean(rig_client(rig)));
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    rig_check(rig);
    rig_free(rig);
}
END_TEST

/* The pool's ring is on its first group, and this LUN's chunks are on the other. */
START_TEST(a_transaction_never_reaches_the_drives_before_its_data_is_durable)
{
    struct farm *farm = farm_new(1);
    farm_create(farm, FLOODED, TIERED(TIERING_LOWEST), MIB);
    farm_write(farm, FLOODED, RANDOM, 0, MIB);
    farm_snapshot(farm, FLOODED, "then");
    g_autoptr(config_ptr) config = config_current(farm->rig->array->env->store);
    struct pool *pool = pools_pool(farm->rig->array->pools, config_find_pool(config, POOL)->id);
    FARM_SWEEP(farm, false,
               (farm_write(farm, FLOODED, RANDOM, BLOCK_BYTES, BLOCK_BYTES),
                rig_let_clean(pool_client(pool, 0))));
    farm_free(farm);
}
END_TEST

static struct log *log_alone(struct memory_host *memory)
{
    struct log *log = NULL;
    ck_assert_int_eq(log_create(&memory->host, ring_bytes_for(CACHE_MIN_BYTES / 4), &log), 0);
    return log;
}

static void append(struct log *log, struct change *change, uint64_t bytes)
{
    uint8_t *data = change_add(change, (struct range){0, bytes});
    memset(data, 1, change->data_bytes);
    ck_assert_int_eq(log_append(log, change), 0);
}

static void count_change(void *count, const struct change *change, uint64_t position)
{
    (void)change, (void)position;
    ++*(int *)count;
}

enum record_kind {
    PLAIN,
    ZEROING,
    REPEATING,
    ORDERING,
    RECORD_KINDS
};

START_TEST(the_tail_moves_only_once_barriers_are_durable)
{
    struct memory_host *memory = memory_host_new();
    g_autoptr(change_ptr) change = change_new();
    struct log *log = log_alone(memory);
    change_start(change, CHANGE_DATA, 1);
    append(log, change, SECTOR_BYTES);
    ck_assert_int_eq(log_sync(log), 0);

    const uint64_t tail = log_head(log);
    change_start(change, _i == ZEROING ? CHANGE_ZEROS : CHANGE_DATA, 1);
    change->repeats = _i == REPEATING;
    change->orders = _i == ORDERING;
    append(log, change, SECTOR_BYTES);
    ck_assert_int_eq(log_advance(log, tail), 0);
    struct memory_host *after = memory_host_crash(memory, KEEP_NONE, 0);
    log_unref(log);

    int count = 0;
    ck_assert_int_eq(log_open(&after->host, &log), 0);
    struct log_findings findings;
    const struct log_reader reader = {.apply = count_change, .context = &count};
    ck_assert_int_eq(log_replay(log, change, &reader, &findings), 0);
    ck_assert_int_eq(count, _i != PLAIN);
    log_unref(log);
    memory_host_free(after);
    memory_host_free(memory);
}
END_TEST

static void append_mib(struct log *log, struct change *change, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        change_start(change, CHANGE_DATA, 1);
        append(log, change, MIB);
        ck_assert_int_eq(log_advance(log, log_head(log)), 0);
    }
}

START_TEST(a_log_is_in_demand_while_syncs_come_about_once_per_ring)
{
    struct memory_host *memory = memory_host_new();
    g_autoptr(change_ptr) change = change_new();
    struct log *log = log_alone(memory);
    const uint64_t ring_mib = log_ring_bytes(log) / MIB;
    for (uint32_t syncs = 1; syncs <= 4; syncs++) {
        append_mib(log, change, ring_mib - 1);
        ck_assert(log_is_in_demand(log) == (syncs > 2));
        ck_assert_int_eq(log_sync(log), 0);
    }
    append_mib(log, change, ring_mib + 1);
    ck_assert(!log_is_in_demand(log));
    log_unref(log);
    memory_host_free(memory);
}
END_TEST

START_TEST(a_log_is_soon_out_of_demand_when_frequent_syncs_stop)
{
    struct memory_host *memory = memory_host_new();
    g_autoptr(change_ptr) change = change_new();
    struct log *log = log_alone(memory);
    for (uint32_t syncs = 0; syncs < 4; syncs++) {
        append_mib(log, change, 1);
        ck_assert_int_eq(log_sync(log), 0);
    }
    append_mib(log, change, 1);
    ck_assert(log_is_in_demand(log));
    append_mib(log, change, 6);
    ck_assert(!log_is_in_demand(log));
    log_unref(log);
    memory_host_free(memory);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_flood_keeps_what_was_flushed_through_a_power_loss, 0, 2);
    tcase_add_loop_test(
        tests, small_overwrites_are_cleaned_with_no_sync_of_the_log_until_all_is_clean, 0, 2);
    tcase_add_loop_test(tests, what_is_counted_on_to_be_clean_is_not_undone_by_older_records, 0, 2);
    tcase_add_test(tests, a_flush_of_the_cache_lasts_even_if_the_marks_cannot_be_cleared);
    tcase_add_test(sweeps, a_transaction_never_reaches_the_drives_before_its_data_is_durable);
    tcase_add_loop_test(tests, the_tail_moves_only_once_barriers_are_durable, 0, RECORD_KINDS);
    tcase_add_test(tests, a_log_is_in_demand_while_syncs_come_about_once_per_ring);
    tcase_add_test(tests, a_log_is_soon_out_of_demand_when_frequent_syncs_stop);
    tcase_add_test(tests, the_log_is_synced_for_full_stripes_only_if_they_were_a_short_stream);
}
