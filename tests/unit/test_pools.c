/* Pools: space, snapshots, tiering, losses and the check. */
#include "array/internal.h"
#include "pool/internal.h"
#include "support/farm.h"
#include "support/suite.h"

static uint64_t allocated(struct farm *farm, const char *name)
{
    return rig_lun(farm->rig, name).allocated_bytes;
}

static uint64_t used(struct farm *farm)
{
    rig_wait_idle(farm->rig);
    return farm_pool(farm).status.used_bytes;
}

/* With a thick LUN that is not in the model. */
static void leave_free(struct farm *farm, uint64_t bytes)
{
    MUST(luns_create(array_luns(farm->rig->array), "ballast", THICK,
                     farm_pool(farm).status.size_bytes - used(farm) - bytes, &error));
}

static int read_byte(struct farm *farm, const char *name, uint64_t offset)
{
    uint8_t byte = 0;
    const struct open_lun lun = farm_open(farm, name);
    const int result = block_read(lun.device, &byte, 1, offset);
    luns_close(array_luns(farm->rig->array), &lun);
    return result < 0 ? result : byte;
}

START_TEST(space_follows_writes_discards_and_compression)
{
    struct farm *farm = farm_new(1);
    farm_create(farm, "thin", THIN, 4 * MIB);
    farm_create(farm, "packed", COMPRESSED, 4 * MIB);
    farm_write(farm, "thin", RANDOM, MIB + 1, 1);
    ck_assert_uint_eq(allocated(farm, "thin"), CHUNK_BYTES);
    farm_write(farm, "thin", DISCARD, MIB, CHUNK_BYTES);
    farm_write(farm, "packed", ZEROS, 0, 4 * MIB);
    ck_assert_uint_eq(used(farm), 0);
    for (int round = 0; round < 3; round++) {
        farm_write(farm, "packed", RANDOM, 0, 4 * MIB);
        ck_assert_uint_eq(allocated(farm, "packed"), 4 * MIB);
        farm_write(farm, "packed", TEXT, 0, 4 * MIB);
        ck_assert_uint_le(allocated(farm, "packed"), 4 * MIB * 5 / 16);
        ck_assert_uint_le(used(farm), allocated(farm, "packed") + 4 * CHUNK_BYTES);
    }
    farm_create(farm, "thick", THICK, 3 * MIB);
    const uint64_t before = used(farm);
    farm_write(farm, "thick", RANDOM, 0, 2 * MIB);
    farm_write(farm, "thick", DISCARD, 0, MIB);
    ck_assert_uint_eq(allocated(farm, "thick"), 3 * MIB);
    ck_assert_uint_eq(used(farm), before);
    farm_check(farm);
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

enum filling {
    BY_WRITES,
    UNDER_A_SNAPSHOT,
    BY_INCOMPRESSIBLE_OVERWRITES,
    FILLINGS,
};

START_TEST(a_full_pool_refuses_the_write_and_goes_on_working)
{
    struct farm *farm = farm_new(1);
    const struct lun_place places[] = {THIN, THICK, COMPRESSED};
    farm_create(farm, "reserved", THICK, 2 * MIB);
    farm_create(farm, "a", places[_i], 8 * MIB);
    if (_i != BY_WRITES)
        farm_write(farm, "a", TEXT, 0, 8 * MIB);
    if (_i == UNDER_A_SNAPSHOT)
        farm_snapshot(farm, "a", "then");
    leave_free(farm, 2 * MIB);
    uint64_t at = 0;
    while (farm_try_write(farm, "a", RANDOM, at, CHUNK_BYTES) == 0)
        at += CHUNK_BYTES;
    ck_assert_uint_ge(at, 2 * MIB);
    ck_assert_int_eq(farm_try_write(farm, "a", RANDOM, at, CHUNK_BYTES), -ENOSPC);
    rig_wait_idle(farm->rig);
    ck_assert_uint_ge(rig_count_events(farm->rig, "% full"), 1);
    farm_write(farm, "reserved", RANDOM, 0, 2 * MIB);
    farm_write(farm, "a", RANDOM, 1000, 5000);
    rig_restart(farm->rig);
    farm_check(farm);
    farm_write(farm, "a", DISCARD, 1000, MIB);
    /* What a thick LUN gives up stays reserved for that same place. */
    farm_write(farm, "a", RANDOM, _i == UNDER_A_SNAPSHOT ? CHUNK_BYTES : at, CHUNK_BYTES);
    farm_destroy(farm, "ballast");
    farm_write(farm, "a", RANDOM, 0, 8 * MIB);
    farm_check(farm);
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

START_TEST(a_lun_has_hundreds_of_snapshots_that_go_in_any_order)
{
    struct farm *farm = farm_new(1);
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    farm_create(farm, "a", THIN, 2 * CHUNK_BYTES);
    for (uint32_t i = 0; i < 260; i++) {
        g_ptr_array_add(names, g_strdup_printf("s%u", i));
        farm_write(farm, "a", RANDOM, i % 3 * (CHUNK_BYTES * 5 / 8), 100);
        farm_snapshot(farm, "a", names->pdata[i]);
    }
    MUST_REFUSE(EBUSY, luns_destroy(array_luns(farm->rig->array), "a", &error));
    ck_assert_int_eq(farm_try_write(farm, "s0", RANDOM, 0, 1), -EROFS);
    while (names->len > 0) {
        if (names->len % 65 == 0)
            farm_check(farm);
        const guint index = g_rand_int(farm->rig->random) % names->len;
        farm_destroy(farm, names->pdata[index]);
        g_ptr_array_remove_index(names, index);
    }
    ck_assert_uint_eq(farm_check(farm).stored_bytes, 2 * CHUNK_BYTES);
    farm_free(farm);
}
END_TEST

START_TEST(the_largest_thin_lun_is_written_at_its_ends_and_migrates_at_once)
{
    struct farm *farm = farm_new(1);
    struct array *array = farm->rig->array;
    uint64_t job_id = 0;
    MUST_REFUSE(EFBIG,
                luns_create(array_luns(array), "huge", THIN, POOL_LUN_MAX_BYTES + MIB, &error));
    MUST(luns_create(array_luns(array), "huge", THIN, POOL_LUN_MAX_BYTES, &error));
    const struct open_lun lun = farm_open(farm, "huge");
    ck_assert_int_eq(block_write(lun.device, "a", 1, 0), 0);
    ck_assert_int_eq(block_write(lun.device, "z", 1, POOL_LUN_MAX_BYTES - 1), 0);
    MUST_REFUSE(ENOSPC, luns_migrate(array_luns(array), "huge", IN_GROUP(GROUP), RATE_MAX, &job_id,
                                     &error));
    MUST(luns_migrate(array_luns(array), "huge", THIN, RATE_MAX, &job_id, &error));
    rig_wait_idle(farm->rig);
    ASSERT_JOB(farm->rig, job_id, "done");
    ck_assert_uint_eq(used(farm), 2 * CHUNK_BYTES);
    ck_assert_int_eq(read_byte(farm, "huge", POOL_LUN_MAX_BYTES - 1), 'z');
    ck_assert_int_eq(block_zero(lun.device, 0, POOL_LUN_MAX_BYTES), 0);
    ck_assert_uint_eq(farm_check(farm).nodes, 0);
    luns_close(array_luns(array), &lun);
    farm_free(farm);
}
END_TEST

struct tally {
    struct block_device *devices[2];
    atomic_bool stop;
};

/* Each number is in the first before it is in the second. */
static gpointer count_up(gpointer context)
{
    struct tally *counter = context;
    for (uint8_t number = 1; !counter->stop; number++) {
        for (size_t i = 0; i < G_N_ELEMENTS(counter->devices); i++)
            g_assert(block_write(counter->devices[i], &number, 1, 0) == 0);
    }
    return NULL;
}

START_TEST(a_consistency_group_is_snapshotted_at_one_instant_even_across_pools)
{
    struct farm *farm = farm_new(1);
    struct array *array = farm->rig->array;
    const struct pool_drives drives =
        farm_add_drives(farm, DRIVE_SAS, (struct raid_config){RAID_10, 2});
    MUST(pools_create(array_pools(array), "second", drives, SLICE_MIN_BYTES, &error));
    farm_create(farm, "a", THIN, MIB);
    farm_create(farm, "b", (struct lun_place){.pool = "second"}, MIB);
    MUST(luns_create_consistency_group(array_luns(array), "both", (const char *[]){"a", "b", NULL},
                                       &error));
    const struct open_lun luns[] = {farm_open(farm, "a"), farm_open(farm, "b")};
    struct tally counter = {{luns[0].device, luns[1].device}, false};
    GThread *thread = g_thread_new("counter", count_up, &counter);
    for (int round = 0; round < 40; round++) {
        MUST(luns_snapshot_consistency_group(array_luns(array), "both", "s", &error));
        ck_assert_uint_le((uint8_t)(read_byte(farm, "s.a", 0) - read_byte(farm, "s.b", 0)), 1);
        farm_destroy(farm, "s.a");
        farm_destroy(farm, "s.b");
    }
    counter.stop = true;
    g_thread_join(thread);
    luns_close(array_luns(array), &luns[0]);
    luns_close(array_luns(array), &luns[1]);
    farm_free(farm);
}
END_TEST

static void advance(struct farm *farm, uint64_t hours)
{
    MUST(array_advance_clock(farm->rig->array, hours * HOUR_MS, &error));
    rig_wait_idle(farm->rig);
}

static void touch_slices(struct farm *farm, const char *name, struct range slices, bool at_drives)
{
    for (int round = 0; round < 20; round++) {
        if (at_drives)
            MUST(caches_drop(array_caches(farm->rig->array), &error));
        for (uint64_t slice = slices.start; slice < slices.end; slice++)
            ck_assert_int_ge(read_byte(farm, name, slice * SLICE_MIN_BYTES), 0);
    }
}

/* Slices are filled one after the other. */
static void fill_slices(struct farm *farm, const char *name, uint64_t slices)
{
    MUST(luns_create(array_luns(farm->rig->array), name, THIN, slices * SLICE_MIN_BYTES, &error));
    const struct open_lun lun = farm_open(farm, name);
    for (uint64_t at = 0; at < slices * SLICE_MIN_BYTES; at += CHUNK_BYTES)
        ck_assert_int_eq(block_write(lun.device, "x", 1, at), 0);
    luns_close(array_luns(farm->rig->array), &lun);
    rig_empty_cache(farm->rig);
}

static uint64_t slices_on_flash(struct farm *farm, const char *name)
{
    return rig_lun(farm->rig, name).tier_bytes[TIER_EXTREME] / SLICE_MIN_BYTES;
}

START_TEST(hot_slices_move_to_flash_in_the_window_and_hits_do_not_count)
{
    struct farm *farm = farm_new(1);
    const uint64_t flash = farm_pool(farm).status.tiers[TIER_EXTREME].size_bytes / SLICE_MIN_BYTES;
    const uint64_t kept_free = divide_up(flash, 10);
    fill_slices(farm, "cold", flash);
    fill_slices(farm, "hot", 3);
    fill_slices(farm, "cached", 2);
    ck_assert_uint_eq(slices_on_flash(farm, "cold"), flash);
    MUST(pools_set(array_pools(farm->rig->array), POOL, (struct pool_settings){0}, SET_SCHEDULED,
                   &error));
    advance(farm, 24 * 5 + 2);
    ck_assert_uint_eq(farm_pool(farm).status.moved_bytes, 0);
    MUST(pools_set(array_pools(farm->rig->array), POOL, (struct pool_settings){.scheduled = true},
                   SET_SCHEDULED, &error));

    touch_slices(farm, "hot", (struct range){1, 3}, true);
    touch_slices(farm, "cold", (struct range){0, flash - kept_free - 2}, true);
    touch_slices(farm, "cached", (struct range){0, 2}, false);
    touch_slices(farm, "cached", (struct range){0, 2}, false);
    advance(farm, 1);
    const struct pool_status planned = farm_pool(farm).status;
    ck_assert_uint_eq(planned.tiers[TIER_PERFORMANCE].up_bytes, 2 * SLICE_MIN_BYTES);
    ck_assert_uint_eq(planned.tiers[TIER_EXTREME].down_bytes, (2 + kept_free) * SLICE_MIN_BYTES);
    ck_assert_uint_gt(farm_pool(farm).estimate_ms, 0);
    rig_restart(farm->rig);
    rig_wait_idle(farm->rig);
    advance(farm, 13);
    ck_assert_uint_eq(slices_on_flash(farm, "hot"), 0);
    /* To the window's start, or right over it. */
    advance(farm, _i == 0 ? 1 : 12);
    ck_assert_uint_eq(slices_on_flash(farm, "hot"), 2);
    ck_assert_uint_eq(slices_on_flash(farm, "cached"), 0);
    rig_empty_cache(farm->rig);
    ck_assert_uint_eq(farm_pool(farm).status.tiers[TIER_EXTREME].free_bytes,
                      kept_free * SLICE_MIN_BYTES);
    ck_assert_int_eq(read_byte(farm, "hot", 2 * SLICE_MIN_BYTES), 'x');
    farm_check(farm);
    farm_free(farm);
}
END_TEST

static GArray *lost_of(struct farm *farm, const char *name)
{
    rig_wait_idle(farm->rig);
    return luns_lost(array_luns(farm->rig->array), name);
}

/* On both halves of the flash mirror. */
static void ruin_sector(struct farm *farm, const char *name, uint64_t offset)
{
    uint32_t slot = 0;
    uint64_t place = 0;
    rig_empty_cache(farm->rig);
    MUST(luns_locate(array_luns(farm->rig->array), name, offset, &slot, &place, &error));
    rig_flip(farm->rig, rig_place_in(FLASH_SLOT, place));
    rig_flip(farm->rig, rig_place_in(FLASH_SLOT + 1, place));
}

/* The extent that had the loss may be freed before the pool's maintenance looks. */
START_TEST(a_loss_that_a_write_finds_and_takes_along_is_listed_at_once)
{
    struct farm *farm = farm_new(1);
    farm_create(farm, "a", _i ? COMPRESSED : THIN, MIB);
    farm_write(farm, "a", TEXT, 0, CHUNK_BYTES);
    farm_snapshot(farm, "a", "then");
    ruin_sector(farm, "a", 1024);
    farm_write(farm, "a", RANDOM, 0, SECTOR_BYTES);
    g_autoptr(GArray) lost = luns_lost(array_luns(farm->rig->array), "a");
    ck_assert_uint_eq(lost->len, 1);
    ck_assert_uint_eq(range_at(lost, 0).start, _i ? 512 : 1024);
    ck_assert_uint_eq(range_at(lost, 0).end, _i ? CHUNK_BYTES : 1536);
    farm_free(farm);
}
END_TEST

START_TEST(a_lost_sector_is_listed_by_all_that_share_it_and_healed_by_a_write)
{
    struct farm *farm = farm_new(1);
    const struct range expected = _i ? (struct range){CHUNK_BYTES, 2 * CHUNK_BYTES}
                                     : (struct range){CHUNK_BYTES + 1024, CHUNK_BYTES + 1536};
    uint64_t job_id = 0;
    farm_create(farm, "a", _i ? COMPRESSED : THIN, MIB);
    farm_write(farm, "a", TEXT, 0, MIB);
    farm_snapshot(farm, "a", "then");
    ruin_sector(farm, "a", CHUNK_BYTES + 1024);
    ck_assert_int_eq(read_byte(farm, "a", expected.start), -EIO);
    for (int round = 0; round < 3; round++) {
        for (const char *const *name = (const char *[]){"a", "then", NULL}; *name; name++) {
            g_autoptr(GArray) lost = lost_of(farm, *name);
            ck_assert_uint_eq(lost->len, 1);
            ck_assert_uint_eq(range_at(lost, 0).start, expected.start);
            ck_assert_uint_eq(range_at(lost, 0).end, expected.end);
            ck_assert_int_eq(read_byte(farm, *name, expected.end - 1), -EIO);
            ck_assert_int_ge(read_byte(farm, *name, expected.end), 0);
        }
        /* Its neighbour is copied elsewhere, and must take the loss along. */
        if (round == 0 && !_i)
            farm_write(farm, "a", RANDOM, CHUNK_BYTES, SECTOR_BYTES);
        else
            rig_restart(farm->rig);
    }
    farm_destroy(farm, "then");
    MUST_REFUSE(EIO, luns_migrate(array_luns(farm->rig->array), "a", IN_GROUP(GROUP), RATE_MAX,
                                  &job_id, &error));
    farm_write(farm, "a", RANDOM, expected.start, range_length(expected));
    g_autoptr(GArray) lost = lost_of(farm, "a");
    ck_assert_uint_eq(lost->len, 0);
    farm_check(farm);

    /* The checkpoint zeroes the extents that have been freed, however small they are. */
    for (int round = 0; round < 2; round++) {
        rig_empty_cache(farm->rig);
        rig_wait_idle(farm->rig);
    }
    g_autoptr(GArray) groups = array_list_groups(farm->rig->array);
    for (guint i = 0; i < groups->len; i++)
        ck_assert_uint_eq(g_array_index(groups, struct group_info, i).status.lost_sectors, 0);
    farm_free(farm);
}
END_TEST

/* Each sector is listed as lost and gives EIO, or is what it was before or after. */
static uint64_t count_lost_or_older(struct farm *farm, const char *name, const uint8_t *older)
{
    g_autoptr(GArray) lost = lost_of(farm, name);
    g_autoptr(model_ptr) model = model_copy(farm_model(farm, name));
    const struct open_lun lun = farm_open(farm, name);
    uint8_t found[SECTOR_BYTES];
    if (older)
        model_allow(model, model_whole(model), older);
    for (uint64_t at = 0; at < model->size_bytes; at += SECTOR_BYTES) {
        const struct range sector = {at, at + SECTOR_BYTES};
        const int result = block_read(lun.device, found, sizeof found, at);
        ck_assert_int_eq(result, range_set_overlaps(lost, sector) ? -EIO : 0);
        if (result == 0)
            MUST_AGREE(model_check_survivor(model, sector, found));
    }
    luns_close(array_luns(farm->rig->array), &lun);
    return range_set_total(lost);
}

static struct pool *pool_of(struct farm *farm)
{
    LOCK_SCOPE(&farm->rig->array->env->mutex);
    g_autoptr(config_ptr) config = config_current(farm->rig->array->env->store);
    return pools_pool(farm->rig->array->pools, config_find_pool(config, POOL)->id);
}

START_TEST(a_pool_that_loses_nvram_is_offline_until_it_goes_back_to_its_checkpoint)
{
    struct farm *farm = farm_new(1);
    farm_create(farm, "a", TIERED(TIERING_LOWEST), 2 * MIB);
    farm_create(farm, "idle", THIN, MIB);
    farm_write(farm, "a", RANDOM, 0, MIB);
    farm_write(farm, "idle", RANDOM, 0, MIB);
    farm_snapshot(farm, "a", "old");
    rig_empty_cache(farm->rig);
    g_autofree uint8_t *older = g_memdup2(farm_model(farm, "a")->data, 2 * MIB);
    rig_wait_idle(farm->rig);
    pool_stop(pool_of(farm));
    farm_write(farm, "a", RANDOM, MIB - 4096, 8192);
    farm_snapshot(farm, "a", "new");
    /* The drives get the transactions, but not their data. */
    if (_i)
        ck_assert_int_eq(cache_client_evict(pool_client(pool_of(farm), 0), 0, 1), 0);
    rig_crash(farm->rig, KEEP_ALL);
    ck_assert_int_eq(farm->rig->host->engine->remove(farm->rig->host, "nvram"), 0);
    rig_restart(farm->rig);
    ck_assert_int_eq(farm_pool(farm).state, GROUP_FAULTED);
    ck_assert_ptr_nonnull(strstr(rig_lun(farm->rig, "idle").reason, "accept-loss"));
    ck_assert_int_eq(read_byte(farm, "idle", 0), -EIO);

    MUST(luns_accept_loss(array_luns(farm->rig->array), "idle", &error));
    for (int start = 0; start < 2; start++) {
        ck_assert_int_eq(farm_pool(farm).state, GROUP_OPTIMAL);
        farm_check_lun(farm, "idle");
        farm_check_lun(farm, "old");
        ck_assert_uint_eq(count_lost_or_older(farm, "a", older), _i ? 8192 : 0);
        ck_assert_uint_eq(count_lost_or_older(farm, "new", NULL), 2 * MIB);
        rig_restart(farm->rig);
    }
    farm_destroy(farm, "new");
    farm_write(farm, "a", RANDOM, MIB - 4096, 8192);
    farm_check(farm);
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

START_TEST(the_check_catches_each_planted_fault)
{
    struct farm *farm = farm_new(1);
    struct pool *pool = pool_of(farm);
    farm_create(farm, "a", THIN, MIB);
    farm_write(farm, "a", RANDOM, 0, MIB);
    const uint64_t addresses[] = {
        node_address(pool, 1) + NODE_COUNT * sizeof(uint64_t),
        node_address(pool, 1) + NODE_GRANULES * sizeof(uint64_t),
        node_address(pool, 1) + NODE_ENTRIES * sizeof(uint64_t),
        count_address(pool, 0),
        count_address(pool, 40 * CHUNK_GRANULES),
        slice_address(pool, 0, SLICE_UNITS),
        counter_address(COUNTER_NODES_MADE),
        record_address(0, RECORD_GRANULES),
    };
    for (size_t i = 0; i < 2 * G_N_ELEMENTS(addresses); i++) {
        struct change_set change;
        struct check_report report;
        change_begin(&change, pool);
        word_add(&change, addresses[i / 2], i % 2 ? -1 : 1);
        ck_assert_int_eq(change_end(&change), 0);
        if (i % 2)
            farm_check(farm);
        else
            MUST_REFUSE(EUCLEAN, pools_check(array_pools(farm->rig->array), POOL, &report, &error));
    }
    farm_free(farm);
}
END_TEST

START_TEST(a_migration_waits_for_its_target_and_fails_if_that_fills)
{
    struct farm *farm = farm_new(1);
    struct array *array = farm->rig->array;
    const uint32_t mirror[] = {FLASH_SLOT, FLASH_SLOT + 1};
    uint64_t job_id = 0;
    farm_create(farm, "a", IN_GROUP(GROUP), 8 * MIB);
    farm_write(farm, "a", RANDOM, 0, 8 * MIB);
    leave_free(farm, 6 * MIB);
    MUST_REFUSE(ENOSPC, luns_migrate(array_luns(array), "a", THICK, RATE_MAX, &job_id, &error));
    MUST_REFUSE(ENOSPC, luns_migrate(array_luns(array), "a", THIN, RATE_MAX, &job_id, &error));
    MUST(luns_migrate(array_luns(array), "a", COMPRESSED, RATE_MAX, &job_id, &error));
    MUST(hardware_pull_drives(array_hardware(array), (struct slot_list){mirror, 2}, &error));
    rig_wait_idle(farm->rig);
    farm_write(farm, "a", RANDOM, 1000, 5 * MIB);
    MUST(hardware_insert_drives(array_hardware(array), (struct slot_list){mirror, 2}, NO_SLOT, 0,
                                &error));
    rig_wait_idle(farm->rig);
    ASSERT_JOB(farm->rig, job_id, "failed");
    ASSERT_TEXT(rig_lun(farm->rig, "a").group, GROUP);
    ck_assert_uint_eq(farm_pool(farm).status.size_bytes - used(farm), 6 * MIB);
    farm_check(farm);
    farm_free(farm);
}
END_TEST

START_TEST(a_snapshot_does_not_let_a_thick_lun_take_what_another_has_reserved)
{
    struct farm *farm = farm_new(1);
    farm_create(farm, "a", THICK, 8 * MIB);
    farm_create(farm, "b", THICK, 8 * MIB);
    farm_write(farm, "a", RANDOM, 0, 8 * MIB);
    leave_free(farm, 0);
    const uint64_t ballast_bytes = rig_lun(farm->rig, "ballast").size_bytes;
    farm_snapshot(farm, "a", "then");
    ck_assert_int_eq(farm_try_write(farm, "a", DISCARD, 0, 8 * MIB), -ENOSPC);
    ck_assert_int_eq(farm_try_write(farm, "a", RANDOM, 0, CHUNK_BYTES), -ENOSPC);
    farm_check_lun(farm, "a");
    farm_write(farm, "b", RANDOM, 0, 8 * MIB);
    ck_assert_uint_eq(allocated(farm, "ballast"), ballast_bytes);
    farm_free(farm);
}
END_TEST

START_TEST(a_write_gets_the_last_slice_before_a_relocation_does)
{
    struct farm *farm = farm_new(1);
    const uint64_t slices = divide_up(farm_pool(farm).status.size_bytes, SLICE_MIN_BYTES);
    uint64_t job_id = 0;
    fill_slices(farm, "a", slices - 1);
    touch_slices(farm, "a", (struct range){slices - 20, slices - 1}, true);
    farm_create(farm, "b", THIN, MIB);
    MUST(pools_relocate(array_pools(farm->rig->array), POOL, &job_id, &error));
    for (int round = 0; round < 10; round++) {
        farm_write(farm, "b", RANDOM, 0, MIB);
        farm_write(farm, "b", DISCARD, 0, MIB);
        rig_empty_cache(farm->rig);
        MUST(pools_relocate(array_pools(farm->rig->array), POOL, &job_id, &error));
    }
    farm_free(farm);
}
END_TEST

START_TEST(a_map_of_shared_leaves_is_cleared_in_transactions_that_fit)
{
    static const uint64_t leaf_bytes = MAP_FAN_OUT * CHUNK_BYTES;
    static const uint64_t size_bytes = leaf_bytes * MAP_FAN_OUT * 280;
    struct farm *farm = farm_new(1);
    struct pool *pool = pool_of(farm);
    MUST(luns_create(array_luns(farm->rig->array), "a", THIN, size_bytes, &error));
    /* A lost chunk needs a leaf and no space. */
    for (uint64_t at = 0; at < size_bytes;) {
        struct change_set change;
        change_begin(&change, pool);
        for (uint32_t i = 0; i < MAP_FAN_OUT; i++, at += leaf_bytes)
            map_set(&change, 0, at / CHUNK_BYTES, (struct extent){.kind = EXTENT_LOST});
        ck_assert_int_eq(change_end(&change), 0);
    }
    MUST(luns_snapshot(array_luns(farm->rig->array), "a", "then", &error));
    const struct open_lun lun = farm_open(farm, "a");
    for (uint64_t at = 0; at < size_bytes; at += leaf_bytes * MAP_FAN_OUT)
        ck_assert_int_eq(block_zero(lun.device, at, leaf_bytes), 0);
    ck_assert_int_eq(block_zero(lun.device, 0, size_bytes), 0);
    luns_close(array_luns(farm->rig->array), &lun);
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

static gpointer create_late(gpointer array)
{
    GError *error = NULL;
    (void)luns_create(array_luns(array), "late", THIN, MIB, &error);
    return error;
}

/* The pause only makes it likely that the command has got as far as waiting. */
START_TEST(a_command_that_has_waited_for_its_pool_does_not_run_after_a_stop)
{
    struct farm *farm = farm_new(1);
    struct array *array = farm->rig->array;
    g_autoptr(GArray) scope =
        command_begin_on(array->env, (struct command_subject){.pool = POOL}, NULL);
    scope_mark_busy(array->env, scope);
    GThread *thread = g_thread_new("late", create_late, array);
    g_usleep(50000);
    MUST(array_begin_stop(array, true, &error));
    scope_clear_busy(array->env, scope);
    mutex_unlock(&array->env->command_lock);
    g_autoptr(GError) refusal = g_thread_join(thread);
    ck_assert_int_eq(refusal ? refusal->code : 0, ESHUTDOWN);
    farm_free(farm);
}
END_TEST

/* On every drive of a group that has it, and then found by a verify. */
static void ruin_in_group(struct farm *farm, const char *name, uint64_t offset)
{
    struct array *array = farm->rig->array;
    struct group_info info;
    uint64_t job_id = 0;
    ck_assert(array_find_group(array, name, &info));
    mutex_lock(&array->env->mutex);
    g_autoptr(config_ptr) config = config_current(array->env->store);
    struct group *group = groups_group(array->groups, config_find_group(config, name)->spec.id);
    const struct drive *drive = hardware_occupant(array->hardware, info.slots[0])->handle;
    mutex_unlock(&array->env->mutex);
    uint64_t place;
    ck_assert_int_eq(group_locate(group, offset, &place), 0);
    place += label_user_offset(drive_label(drive));
    for (uint32_t i = 0; i < info.members; i++)
        rig_flip(farm->rig, rig_place_in(info.slots[i], place));
    MUST(groups_verify(array_groups(array), name, &job_id, &error));
    while (rig_job(farm->rig, job_id).state < JOB_DONE)
        g_usleep(200);
}

START_TEST(lost_maps_take_the_pool_offline_until_it_is_recounted)
{
    static const uint64_t leaf_bytes = MAP_FAN_OUT * CHUNK_BYTES;
    static const uint64_t size_bytes = 96 * CHUNK_BYTES;
    struct farm *farm = farm_new(1);
    farm_create(farm, "a", THIN, size_bytes);
    farm_create(farm, "b", THIN, 16 * CHUNK_BYTES);
    farm_write(farm, "a", RANDOM, 0, size_bytes);
    farm_write(farm, "b", RANDOM, 0, 16 * CHUNK_BYTES);
    farm_snapshot(farm, "a", "then");
    rig_empty_cache(farm->rig);
    /* The first leaf, the root, some counts, and the node that is to be made next. */
    const struct pool *pool = pool_of(farm);
    const uint64_t addresses[] = {node_address(pool, 1), node_address(pool, 2),
                                  count_address(pool, 0), node_address(pool, 5)};
    const uint64_t lost_bytes[] = {leaf_bytes, size_bytes, 0, 0};
    farm_write(farm, "b", RANDOM, 0, 1000);
    ruin_in_group(farm, POOL ".0", addresses[_i]);
    rig_restart(farm->rig);
    ck_assert_ptr_nonnull(strstr(rig_lun(farm->rig, "b").reason, "accept-loss"));
    MUST(luns_accept_pool_loss(array_luns(farm->rig->array), POOL, &error));
    ck_assert_int_eq(farm_pool(farm).state, GROUP_OPTIMAL);
    ck_assert_uint_eq(count_lost_or_older(farm, "a", NULL), lost_bytes[_i]);
    ck_assert_uint_eq(count_lost_or_older(farm, "then", NULL), lost_bytes[_i]);
    farm_destroy(farm, "then");
    farm_write(farm, "a", RANDOM, 0, size_bytes);
    MUST(luns_expand(array_luns(farm->rig->array), "a", 2 * size_bytes, &error));
    farm_grow_model(farm, "a", 2 * size_bytes);
    farm_write(farm, "a", RANDOM, 2 * size_bytes - CHUNK_BYTES, 1);
    farm_check(farm);
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

#define RING_WRITES 5U

/*
 * One transaction for each of the first chunks of "a", all on the drives and in no checkpoint. The
 * last ends at positions[RING_WRITES].
 */
static struct farm *farm_with_transactions(uint64_t positions[RING_WRITES + 1])
{
    struct farm *farm = farm_new(1);
    farm_create(farm, "a", THIN, 16 * CHUNK_BYTES);
    farm_create(farm, "idle", THIN, MIB);
    farm_write(farm, "idle", RANDOM, 0, MIB);
    farm_write(farm, "a", RANDOM, 15 * CHUNK_BYTES, CHUNK_BYTES);
    rig_empty_cache(farm->rig);
    rig_wait_idle(farm->rig);
    struct pool *pool = pool_of(farm);
    pool_stop(pool);
    for (uint32_t i = 0; i < RING_WRITES; i++) {
        positions[i] = pool->ring_used;
        farm_write(farm, "a", RANDOM, i * CHUNK_BYTES, CHUNK_BYTES);
    }
    positions[RING_WRITES] = pool->ring_used;
    ck_assert_int_eq(stores_clean(pool), 0);
    return farm;
}

static void lose_in_ring(struct farm *farm, uint64_t start, uint64_t end)
{
    for (uint64_t at = start; at < end; at += SECTOR_BYTES)
        ruin_in_group(farm, POOL ".0", RING_OFFSET + at);
    rig_crash(farm->rig, KEEP_ALL);
    rig_restart(farm->rig);
}

START_TEST(a_transaction_that_its_group_has_lost_is_taken_from_the_next)
{
    uint64_t positions[RING_WRITES + 1];
    struct farm *farm = farm_with_transactions(positions);
    lose_in_ring(farm, positions[_i], positions[_i + 1]);
    for (int start = 0; start < 2; start++) {
        ck_assert_int_eq(farm_pool(farm).state, GROUP_OPTIMAL);
        farm_check(farm);
        rig_wait_idle(farm->rig);
        rig_restart(farm->rig);
    }
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

/* Of the transactions that are lost, only the last has a copy, and only if another follows. */
static const struct {
    uint32_t first;
    uint32_t end;
    uint64_t lost_chunks;
} ring_gaps[] = {{4, 5, 0}, {2, 4, 2}, {0, 2, 4}};

START_TEST(accepting_a_gap_in_the_ring_keeps_what_came_before_it)
{
    uint64_t positions[RING_WRITES + 1];
    struct farm *farm = farm_with_transactions(positions);
    lose_in_ring(farm, positions[ring_gaps[_i].first], positions[ring_gaps[_i].end]);
    ck_assert_ptr_nonnull(strstr(rig_lun(farm->rig, "a").reason, "accept-loss"));
    MUST(luns_accept_pool_loss(array_luns(farm->rig->array), POOL, &error));
    memset(farm_model(farm, "a")->data + ring_gaps[_i].first * CHUNK_BYTES, 0, CHUNK_BYTES);
    for (int start = 0; start < 2; start++) {
        ck_assert_int_eq(farm_pool(farm).state, GROUP_OPTIMAL);
        farm_check_lun(farm, "idle");
        ck_assert_uint_eq(count_lost_or_older(farm, "a", NULL),
                          ring_gaps[_i].lost_chunks * CHUNK_BYTES);
        rig_restart(farm->rig);
    }
    farm_write(farm, "a", RANDOM, 0, RING_WRITES * CHUNK_BYTES);
    farm_check(farm);
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

/* A host's request in the second half keeps the job from getting further. */
START_TEST(a_migration_copies_again_what_its_target_has_lost)
{
    struct farm *farm = farm_new(1);
    uint64_t job_id = 0;
    farm_create(farm, "a", THIN, 8 * MIB);
    farm_write(farm, "a", RANDOM, 0, 8 * MIB);
    const struct open_lun lun = farm_open(farm, "a");
    struct frontend_hold hold;
    frontend_hold(lun_frontend(lun.lun), (struct range){6 * MIB, 7 * MIB}, &hold);
    lock_order_released(RANK_LUN_RANGES); /* as if another thread had it */
    MUST(luns_migrate(array_luns(farm->rig->array), "a", IN_GROUP(OTHER_GROUP), RATE_MAX, &job_id,
                      &error));
    while (rig_job(farm->rig, job_id).progress < 50)
        g_usleep(200);
    rig_empty_cache(farm->rig);
    ruin_in_group(farm, OTHER_GROUP, 0);
    lock_order_taken(RANK_LUN_RANGES);
    frontend_release(lun_frontend(lun.lun), &hold);
    luns_close(array_luns(farm->rig->array), &lun);
    rig_wait_idle(farm->rig);
    ASSERT_JOB(farm->rig, job_id, "done");
    rig_empty_cache(farm->rig);
    farm_check(farm);
    farm_free(farm);
}
END_TEST

static gpointer destroy_when_free(gpointer array)
{
    while (!luns_destroy(array_luns(array), "a", NULL)) {
    }
    return NULL;
}

START_TEST(cancelling_ending_and_destroying_may_meet)
{
    struct farm *farm = farm_new(1);
    struct array *array = farm->rig->array;
    for (uint32_t round = 0; round < 60; round++) {
        uint64_t job_id = 0;
        MUST(luns_create(array_luns(array), "a", THIN, MIB, &error));
        MUST(luns_migrate(array_luns(array), "a", IN_GROUP(GROUP), RATE_MAX, &job_id, &error));
        GThread *thread = g_thread_new("destroyer", destroy_when_free, array);
        const bool cancelled = array_cancel_job(array, job_id, NULL);
        g_thread_join(thread);
        ASSERT_JOB(farm->rig, job_id, cancelled ? "cancelled" : "done");
    }
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

static _Thread_local bool starved;

/* In place of GLib's, for all of this program. */
gpointer g_try_malloc0_n(gsize count, gsize size)
{
    return starved ? NULL : g_try_malloc0(count * size);
}

START_TEST(a_check_that_runs_out_of_memory_is_refused)
{
    struct farm *farm = farm_new(1);
    struct check_report report;
    farm_create(farm, "thin", THIN, MIB);
    farm_write(farm, "thin", RANDOM, 0, MIB);
    starved = true;
    MUST_REFUSE(ENOMEM, pools_check(array_pools(farm->rig->array), POOL, &report, &error));
    starved = false;
    farm_check(farm);
    farm_free(farm);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_check_that_runs_out_of_memory_is_refused);
    tcase_add_test(tests, space_follows_writes_discards_and_compression);
    tcase_add_loop_test(tests, a_full_pool_refuses_the_write_and_goes_on_working, 0, FILLINGS);
    tcase_add_test(tests, a_lun_has_hundreds_of_snapshots_that_go_in_any_order);
    tcase_add_test(tests, the_largest_thin_lun_is_written_at_its_ends_and_migrates_at_once);
    tcase_add_test(tests, a_consistency_group_is_snapshotted_at_one_instant_even_across_pools);
    tcase_add_loop_test(tests, hot_slices_move_to_flash_in_the_window_and_hits_do_not_count, 0, 2);
    tcase_add_loop_test(tests, a_loss_that_a_write_finds_and_takes_along_is_listed_at_once, 0, 2);
    tcase_add_loop_test(tests, a_lost_sector_is_listed_by_all_that_share_it_and_healed_by_a_write,
                        0, 2);
    tcase_add_loop_test(
        tests, a_pool_that_loses_nvram_is_offline_until_it_goes_back_to_its_checkpoint, 0, 2);
    tcase_add_test(tests, the_check_catches_each_planted_fault);
    tcase_add_test(tests, a_migration_waits_for_its_target_and_fails_if_that_fills);
    tcase_add_test(tests, a_snapshot_does_not_let_a_thick_lun_take_what_another_has_reserved);
    tcase_add_test(tests, a_write_gets_the_last_slice_before_a_relocation_does);
    tcase_add_test(tests, a_map_of_shared_leaves_is_cleared_in_transactions_that_fit);
    tcase_add_test(tests, a_migration_copies_again_what_its_target_has_lost);
    tcase_add_test(tests, cancelling_ending_and_destroying_may_meet);
    tcase_add_test(tests, a_command_that_has_waited_for_its_pool_does_not_run_after_a_stop);
    tcase_add_loop_test(tests, lost_maps_take_the_pool_offline_until_it_is_recounted, 0, 4);
    tcase_add_loop_test(tests, a_transaction_that_its_group_has_lost_is_taken_from_the_next, 0,
                        RING_WRITES - 1);
    ADD_FOR_EACH(tests, accepting_a_gap_in_the_ring_keeps_what_came_before_it, ring_gaps);
}
