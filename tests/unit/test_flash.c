/* FAST Cache: what is promoted and evicted, pairs that fail, and the crash sweep over all of it. */
#include "array/internal.h"
#include "support/farm.h"
#include "support/suite.h"

#define PAGE FLASH_PAGE_BYTES
#define LUN_BYTES (4 * MIB)

static struct farm *farm_with_pair(uint32_t pages)
{
    struct farm *farm = farm_new(1);
    /* So that only the test's own LUNs have a minimal count. */
    MUST(luns_set(array_luns(farm->rig->array), LUN, (struct lun_settings){.which = SET_FLASH},
                  &error));
    MUST(pools_set(array_pools(farm->rig->array), POOL, (struct pool_settings){0}, SET_POOL_FLASH,
                   &error));
    rig_add_pair(farm->rig, pages);
    farm_create(farm, "a", IN_GROUP(GROUP), LUN_BYTES);
    farm_write(farm, "a", RANDOM, 0, LUN_BYTES / 2);
    rig_empty_cache(farm->rig);
    return farm;
}

static void let_the_pool_in(struct farm *farm)
{
    MUST(pools_set(array_pools(farm->rig->array), POOL, (struct pool_settings){.uses_flash = true},
                   SET_POOL_FLASH, &error));
}

static struct flash_status status_of(struct farm *farm)
{
    rig_wait_idle(farm->rig);
    return rig_fast_cache(farm->rig).status;
}

static int read_at(struct farm *farm, const char *name, uint64_t offset, uint64_t length)
{
    const struct open_lun lun = farm_open(farm, name);
    uint8_t *bytes = rig_buffer(length);
    const int result = block_read(lun.device, bytes, length, offset);
    luns_close(array_luns(farm->rig->array), &lun);
    ck_assert(result < 0 || memcmp(bytes, farm_model(farm, name)->data + offset, length) == 0);
    return result;
}

/* Past the cache. */
static void access_chunk(struct farm *farm, const char *name, uint64_t chunk, uint32_t times)
{
    for (; times > 0; times--) {
        MUST(caches_drop(array_caches(farm->rig->array), &error));
        ck_assert_int_eq(read_at(farm, name, chunk * PAGE + 4096, 512), 0);
    }
    rig_wait_idle(farm->rig);
}

static void promote(struct farm *farm, const char *name, struct range chunks)
{
    for (uint64_t chunk = chunks.start; chunk < chunks.end; chunk++)
        access_chunk(farm, name, chunk, PROMOTING_ACCESSES);
}

static void dirty(struct farm *farm, const char *name, uint64_t chunk)
{
    farm_write(farm, name, RANDOM, chunk * PAGE + 1000, 5000);
    rig_empty_cache(farm->rig);
}

static bool is_on_flash(struct farm *farm, const char *name, uint64_t chunk)
{
    const uint64_t before = status_of(farm).hits;
    access_chunk(farm, name, chunk, 1);
    return status_of(farm).hits > before;
}

static void clean_flash(struct farm *farm)
{
    MUST(caches_set_fast_cache_quiet(array_caches(farm->rig->array), 0, &error));
    while (status_of(farm).dirty_bytes > 0)
        g_usleep(200);
    MUST(caches_set_fast_cache_quiet(array_caches(farm->rig->array), CLOCK_MAX_MS, &error));
}

static void check_past_the_cache(struct farm *farm)
{
    rig_empty_cache(farm->rig);
    farm_check(farm);
}

START_TEST(the_third_access_within_the_period_promotes)
{
    struct farm *farm = farm_with_pair(8);
    access_chunk(farm, "a", 1, 2);
    for (int hit = 0; hit < 5; hit++)
        ck_assert_int_eq(read_at(farm, "a", PAGE + 4096, 512), 0);
    MUST(array_advance_clock(farm->rig->array, (PROMOTING_PERIOD_SECONDS + 1) * UINT64_C(1000),
                             &error));
    access_chunk(farm, "a", 1, 2);
    ck_assert_uint_eq(status_of(farm).promotions, 0);
    access_chunk(farm, "a", 1, 1);
    ck_assert_uint_eq(status_of(farm).promotions, 1);
    ck_assert(is_on_flash(farm, "a", 1));
    for (uint32_t round = 0; round < 2 * PROMOTING_ACCESSES; round++) {
        if (round == PROMOTING_ACCESSES)
            MUST(caches_set(array_caches(farm->rig->array), (struct cache_settings){0},
                            SET_WRITE_BACK, &error));
        dirty(farm, "a", 2 + round / PROMOTING_ACCESSES);
        ck_assert_uint_eq(status_of(farm).promotions, 1 + (round + 1) / PROMOTING_ACCESSES);
    }
    farm_free(farm);
}
END_TEST

START_TEST(streams_long_requests_zeros_flash_and_those_that_opt_out_are_never_promoted)
{
    struct farm *farm = farm_with_pair(8);
    let_the_pool_in(farm);
    farm_create(farm, "fast", TIERED(TIERING_HIGHEST), MIB);
    farm_create(farm, "shy", IN_GROUP(GROUP), MIB);
    MUST(luns_set(array_luns(farm->rig->array), "shy", (struct lun_settings){.which = SET_FLASH},
                  &error));
    for (uint32_t round = 0; round < 2 * PROMOTING_ACCESSES; round++) {
        for (uint64_t length = 4096; length <= PAGE; length *= 16) {
            for (uint64_t at = 0; at < 8 * PAGE; at += length)
                ck_assert_int_eq(read_at(farm, "a", at, length), 0);
            for (uint64_t at = 16 * PAGE; at < 20 * PAGE; at += length)
                farm_write(farm, "a", RANDOM, at, length);
            rig_empty_cache(farm->rig);
        }
        const uint64_t too_long = farm->rig->layout.stripe_bytes + SECTOR_BYTES;
        ck_assert_int_eq(read_at(farm, "a", 32 * PAGE, too_long), 0);
        farm_write(farm, "a", RANDOM, 40 * PAGE, too_long);
        farm_write(farm, "a", DISCARD, 50 * PAGE, 4096);
        dirty(farm, "fast", 0);
        dirty(farm, "shy", 0);
    }
    ck_assert_uint_eq(status_of(farm).promotions, 0);
    farm_free(farm);
}
END_TEST

/* FAST, 2.4.1: on RAID 5 8+1, only requests above 512K are too long. */
START_TEST(requests_up_to_the_size_of_a_stripe_promote)
{
    struct farm *farm = farm_with_pair(32);
    const uint64_t stripe = 8 * ELEMENT_BYTES;
    MUST(groups_create(array_groups(farm->rig->array), "wide", RAID_5,
                       farm_add_drives(farm, DRIVE_SAS, (struct raid_config){RAID_5, 9}).slots,
                       &error));
    farm_create(farm, "w", IN_GROUP("wide"), LUN_BYTES);
    for (uint32_t round = 0; round < PROMOTING_ACCESSES; round++) {
        ck_assert_int_eq(read_at(farm, "w", 0, stripe), 0);
        farm_write(farm, "w", RANDOM, 2 * stripe, stripe);
        ck_assert_int_eq(read_at(farm, "w", 4 * stripe, stripe + SECTOR_BYTES), 0);
        farm_write(farm, "w", RANDOM, 6 * stripe, stripe + SECTOR_BYTES);
        rig_empty_cache(farm->rig);
    }
    ck_assert_uint_eq(status_of(farm).promotions, 2 * stripe / PAGE);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

static const struct {
    int64_t gap_us;
    uint64_t requests;
    bool light;
} loads[] = {
    {600000, 1, true}, {10000, 1, true}, {600000, 16, true}, {9000, 1, false}, {600000, 17, false}};

/* MCx, Figure 23. */
START_TEST(the_proactive_cleaner_tells_a_light_load_from_a_heavy_one)
{
    int64_t served_us = 0;
    int64_t now_us = 0;
    bool light = true;
    for (int i = 0; i < 1000; i++) {
        now_us += loads[_i].gap_us;
        served_us = load_add(served_us, now_us, loads[_i].requests);
        light = light && load_is_light(served_us, now_us);
    }
    ck_assert(light == loads[_i].light);
    now_us += 100000;
    ck_assert(load_is_light(load_add(served_us, now_us, 1), now_us));
}
END_TEST

START_TEST(dirty_pages_are_warm_and_safe_after_any_stop_and_stay_when_cleaned)
{
    struct farm *farm = farm_with_pair(8);
    promote(farm, "a", (struct range){30, 34});
    dirty(farm, "a", 31);
    dirty(farm, "a", 33);
    for (enum survival survival = KEEP_ALL; survival <= KEEP_SOME + 1; survival++) {
        farm_write(farm, "a", RANDOM, 10 * PAGE, MIB);
        farm_flush(farm);
        if (survival <= KEEP_SOME)
            rig_crash(farm->rig, survival);
        rig_restart(farm->rig);
        ck_assert_uint_eq(status_of(farm).pages, 4);
        ck_assert_uint_eq(status_of(farm).dirty_bytes, 2 * PAGE);
        check_past_the_cache(farm);
    }
    const struct open_lun lun = farm_open(farm, "a");
    struct block_extent extent;
    ck_assert_int_eq(block_extent(lun.device, 32 * PAGE, 8 * PAGE, &extent), 0);
    ck_assert(!extent.written && extent.length == PAGE);
    luns_close(array_luns(farm->rig->array), &lun);
    clean_flash(farm);
    rig_restart(farm->rig);
    ck_assert_uint_eq(status_of(farm).pages, 4);
    ck_assert_uint_eq(status_of(farm).dirty_bytes, 0);
    MUST(luns_set(array_luns(farm->rig->array), "a", (struct lun_settings){.which = SET_FLASH},
                  &error));
    ck_assert_uint_eq(status_of(farm).pages, 0);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

START_TEST(a_promotion_takes_the_oldest_clean_page_and_else_cleans_one)
{
    struct farm *farm = farm_with_pair(3);
    promote(farm, "a", (struct range){0, 3});
    dirty(farm, "a", 0);
    access_chunk(farm, "a", 2, 1);
    access_chunk(farm, "a", 1, 1);
    promote(farm, "a", (struct range){3, 4});
    ck_assert(!is_on_flash(farm, "a", 2));
    ck_assert_uint_eq(status_of(farm).dirty_bytes, PAGE);
    dirty(farm, "a", 3);
    dirty(farm, "a", 1);
    promote(farm, "a", (struct range){4, 5});
    ck_assert(!is_on_flash(farm, "a", 0));
    ck_assert_uint_eq(status_of(farm).dirty_bytes, 2 * PAGE);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

static void assert_pages(struct farm *farm, uint64_t of_a, uint64_t of_b)
{
    ck_assert_uint_eq(rig_lun(farm->rig, "a").flash_pages, of_a);
    ck_assert_uint_eq(rig_lun(farm->rig, "b").flash_pages, of_b);
}

/* Figure 25 of the MCx paper. */
START_TEST(each_lun_keeps_its_minimal_count)
{
    struct farm *farm = farm_with_pair(8);
    farm_create(farm, "b", IN_GROUP(GROUP), LUN_BYTES);
    promote(farm, "a", (struct range){0, 6});
    promote(farm, "b", (struct range){0, 2});
    assert_pages(farm, 6, 2);
    promote(farm, "b", (struct range){2, 3});
    assert_pages(farm, 5, 3);
    promote(farm, "b", (struct range){3, 16});
    assert_pages(farm, 2, 6);
    farm_create(farm, "c", IN_GROUP(GROUP), LUN_BYTES);
    farm_create(farm, "d", IN_GROUP(GROUP), LUN_BYTES);
    promote(farm, "b", (struct range){16, 24});
    assert_pages(farm, 1, 7);
    ck_assert(is_on_flash(farm, "a", 5));
    ck_assert_uint_eq(minimal_pages(1000, 2, 10 * PAGE), 5);
    farm_free(farm);
}
END_TEST

START_TEST(marks_cover_what_they_were_given_however_many)
{
    g_autoptr(GArray) marks = marks_new();
    for (uint64_t i = 3 * MAX_FLASH_MARKS; i-- > 0;)
        g_array_append_vals(marks, &(struct flash_mark){1 + i % 2, {i * i, i * i + 1}}, 1);
    marks_tidy(marks);
    ck_assert_uint_le(marks->len, MAX_FLASH_MARKS);
    for (uint64_t i = 0; i < 3 * MAX_FLASH_MARKS; i++)
        ck_assert(marks_cover(marks, 1 + i % 2, (struct range){i * i, i * i + 1}));
    ck_assert(!marks_cover(marks, 3, (struct range){0, UINT64_MAX}));
    ck_assert(!marks_cover(marks, 2, (struct range){0, 1}));
}
END_TEST

static const uint32_t first_pair[] = {FIRST_PAIR_SLOT, FIRST_PAIR_SLOT + 1};
static const struct slot_list second_pair = {
    (const uint32_t[]){FIRST_PAIR_SLOT + 2, FIRST_PAIR_SLOT + 3}, 2};

static void pull_pair(struct farm *farm, uint32_t drives)
{
    MUST(hardware_pull_drives(array_hardware(farm->rig->array),
                              (struct slot_list){first_pair, drives}, &error));
}

static void insert_pair(struct farm *farm, uint32_t drives)
{
    MUST(hardware_insert_drives(array_hardware(farm->rig->array),
                                (struct slot_list){first_pair, drives}, NO_SLOT, 0, &error));
    rig_wait_idle(farm->rig);
    ck_assert_int_eq(rig_fast_cache(farm->rig).state, FAST_CACHE_ENABLED);
}

START_TEST(a_degraded_pair_is_emptied_and_serves_again_when_it_is_rebuilt)
{
    struct farm *farm = farm_with_pair(8);
    promote(farm, "a", (struct range){0, 4});
    dirty(farm, "a", 1);
    MUST(hardware_add_drives(array_hardware(farm->rig->array), ONE_SLOT(40),
                             (struct drive_order){DRIVE_FLASH2, DRIVE_MIN_BYTES, NULL}, &error));
    pull_pair(farm, 1);
    ck_assert_int_eq(rig_fast_cache(farm->rig).state, FAST_CACHE_DEGRADED);
    promote(farm, "a", (struct range){4, 6});
    ck_assert_uint_eq(status_of(farm).pages + status_of(farm).dirty_bytes, 0);
    rig_run_out_spare_delay(farm->rig);
    rig_wait_idle(farm->rig);
    promote(farm, "a", (struct range){1, 3});
    ck_assert_uint_eq(status_of(farm).pages, 2);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

enum absence {
    WHILE_UP,
    WHILE_DOWN,
    AFTER_A_CRASH,
    ABSENCES,
};

static void lose_pair(struct farm *farm, enum absence absence)
{
    if (absence == WHILE_UP) {
        pull_pair(farm, 2);
        return;
    }
    if (absence == AFTER_A_CRASH)
        rig_crash(farm->rig, KEEP_NONE);
    rig_stop(farm->rig);
    for (size_t i = 0; i < G_N_ELEMENTS(first_pair); i++) {
        g_autofree char *shelved = g_strdup_printf("shelf/lost-%zu.img", i);
        ck_assert_int_eq(host_move(farm->rig->host, rig_place_in(first_pair[i], 0).path, shelved),
                         0);
    }
    rig_restart(farm->rig);
}

/* LUN a is dirty there, and b is only clean. */
static struct farm *farm_without_its_pair(enum absence absence, struct lun_place place)
{
    struct farm *farm = farm_with_pair(8);
    let_the_pool_in(farm);
    farm_destroy(farm, "a");
    farm_create(farm, "a", place, LUN_BYTES);
    farm_create(farm, "b", IN_GROUP(GROUP), LUN_BYTES);
    farm_write(farm, "a", RANDOM, 0, LUN_BYTES);
    rig_empty_cache(farm->rig);
    promote(farm, "a", (struct range){17, 20});
    promote(farm, "b", (struct range){0, 3});
    dirty(farm, "a", 18);
    lose_pair(farm, absence);
    ck_assert_int_eq(rig_fast_cache(farm->rig).state, FAST_CACHE_FAULTED);
    ck_assert_ptr_nonnull(strstr(rig_lun(farm->rig, "a").reason, "FAST Cache"));
    ck_assert_int_eq(read_at(farm, "a", 0, 1), -EIO);
    ASSERT_TEXT(rig_lun(farm->rig, "b").reason, "");
    dirty(farm, "b", 1);
    farm_write(farm, "b", DISCARD, 2 * PAGE, PAGE);
    farm_check_lun(farm, "b");
    return farm;
}

START_TEST(a_pair_that_returns_has_the_dirty_pages_and_nothing_stale)
{
    struct farm *farm = farm_without_its_pair(_i % ABSENCES, IN_GROUP(GROUP));
    if (_i >= ABSENCES) {
        rig_crash(farm->rig, KEEP_ALL);
        rig_restart(farm->rig);
    }
    insert_pair(farm, 2);
    for (int start = 0; start < 2; start++) {
        ck_assert_uint_eq(status_of(farm).dirty_bytes, PAGE);
        check_past_the_cache(farm);
        rig_restart(farm->rig);
    }
    farm_free(farm);
}
END_TEST

START_TEST(an_accepted_loss_is_listed_and_never_served_stale)
{
    struct farm *farm = farm_without_its_pair(
        _i % ABSENCES, _i < ABSENCES ? IN_GROUP(GROUP) : TIERED(TIERING_LOWEST));
    MUST(luns_accept_loss(array_luns(farm->rig->array), "a", &error));
    for (int start = 0; start < 2; start++) {
        g_autoptr(GArray) lost = luns_lost(array_luns(farm->rig->array), "a");
        ck_assert_uint_eq(range_set_total(lost),
                          _i % ABSENCES == AFTER_A_CRASH ? MARKED_TOGETHER * PAGE : PAGE);
        for (uint64_t at = 0; at < LUN_BYTES; at += PAGE)
            ck_assert_int_eq(read_at(farm, "a", at, PAGE),
                             range_set_overlaps(lost, (struct range){at, at + 1}) ? -EIO : 0);
        rig_restart(farm->rig);
    }
    farm_write(farm, "a", RANDOM, 0, LUN_BYTES);
    rig_empty_cache(farm->rig);
    insert_pair(farm, 2);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

START_TEST(destroying_waits_for_the_loss_to_be_accepted_and_a_new_cache_is_empty)
{
    struct farm *farm = farm_without_its_pair(_i, IN_GROUP(GROUP));
    uint64_t job_id = 0;
    MUST(caches_destroy_fast_cache(array_caches(farm->rig->array), &job_id, &error));
    rig_wait_idle(farm->rig);
    ASSERT_JOB(farm->rig, job_id, "paused");
    MUST(luns_accept_loss(array_luns(farm->rig->array), "a", &error));
    rig_wait_idle(farm->rig);
    ASSERT_JOB(farm->rig, job_id, "done");
    farm_write(farm, "a", RANDOM, 0, LUN_BYTES);
    const struct slot_list slots = {first_pair, 2};
    MUST(hardware_insert_drives(array_hardware(farm->rig->array), slots, NO_SLOT, 0, &error));
    MUST(caches_create_fast_cache(array_caches(farm->rig->array), slots, UINT64_MAX, &error));
    rig_restart(farm->rig);
    ck_assert_uint_eq(status_of(farm).pages, 0);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

START_TEST(a_chunk_that_is_promoted_while_its_old_pair_is_away_has_one_page)
{
    struct farm *farm = farm_with_pair(8);
    promote(farm, "a", (struct range){3, 4});
    rig_add_pair(farm->rig, 8);
    lose_pair(farm, WHILE_DOWN);
    promote(farm, "a", (struct range){3, 4});
    MUST(hardware_pull_drives(array_hardware(farm->rig->array), second_pair, &error));
    rig_restart(farm->rig);
    MUST(hardware_insert_drives(array_hardware(farm->rig->array), (struct slot_list){first_pair, 2},
                                NO_SLOT, 0, &error));
    ck_assert_uint_eq(status_of(farm).pages, 0);
    dirty(farm, "a", 3);
    MUST(hardware_insert_drives(array_hardware(farm->rig->array), second_pair, NO_SLOT, 0, &error));
    rig_restart(farm->rig);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

START_TEST(a_lun_that_went_on_without_a_pair_is_not_stranded_by_a_crash)
{
    struct farm *farm = farm_with_pair(8);
    farm_create(farm, "b", IN_GROUP(GROUP), LUN_BYTES);
    promote(farm, "a", (struct range){0, 1});
    promote(farm, "b", (struct range){0, 1});
    dirty(farm, "a", 0);
    dirty(farm, "b", 0);
    MUST(luns_set(array_luns(farm->rig->array), "b", (struct lun_settings){.which = SET_FLASH},
                  &error));
    ck_assert_uint_eq(status_of(farm).pages, 1);
    lose_pair(farm, WHILE_UP);
    dirty(farm, "b", 0);
    rig_crash(farm->rig, KEEP_ALL);
    rig_restart(farm->rig);
    ASSERT_TEXT(rig_lun(farm->rig, "b").reason, "");
    farm_check_lun(farm, "b");
    insert_pair(farm, 2);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

START_TEST(marks_stay_few_on_a_pair_that_is_never_all_clean)
{
    struct farm *farm = farm_with_pair(2);
    const uint64_t regions = 12;
    farm_create(farm, "b", IN_GROUP(GROUP), regions * MARKED_TOGETHER * PAGE);
    for (uint64_t chunk = 0; chunk < regions * MARKED_TOGETHER; chunk += MARKED_TOGETHER) {
        promote(farm, "b", (struct range){chunk, chunk + 1});
        dirty(farm, "b", chunk);
    }
    lose_pair(farm, AFTER_A_CRASH);
    MUST(luns_accept_loss(array_luns(farm->rig->array), "b", &error));
    g_autoptr(GArray) lost = luns_lost(array_luns(farm->rig->array), "b");
    ck_assert_uint_ge(range_set_total(lost), 2 * MARKED_TOGETHER * PAGE);
    ck_assert_uint_le(range_set_total(lost), 5 * MARKED_TOGETHER * PAGE);
    farm_free(farm);
}
END_TEST

static bool any_member_is_stalled(struct rig *rig)
{
    LOCK_SCOPE(&rig->array->env->mutex);
    for (uint32_t i = 0; i < rig->layout.members; i++) {
        if (hardware_occupant(rig->array->hardware, FIRST_MEMBER_SLOT + i)->stall_due_ms !=
            CLOCK_NEVER)
            return true;
    }
    return false;
}

START_TEST(a_stalled_group_keeps_no_pair_from_returning)
{
    struct farm *farm = farm_with_pair(1);
    struct rig *rig = farm->rig;
    struct fault_spec stall = fault_of_kind(FAULT_STALL);
    stall.op = OP_WRITE;
    promote(farm, "a", (struct range){0, 1});
    dirty(farm, "a", 0);
    rig_add_pair(rig, 1);
    MUST(hardware_pull_drives(array_hardware(rig->array), second_pair, &error));
    rig_wait_idle(rig);
    for (uint32_t i = 0; i < rig->layout.members; i++)
        rig_fault(rig, FIRST_MEMBER_SLOT + i, stall);
    MUST(caches_set_fast_cache_quiet(array_caches(rig->array), 0, &error));
    while (!any_member_is_stalled(rig))
        g_usleep(200);
    MUST(hardware_insert_drives(array_hardware(rig->array), second_pair, NO_SLOT, 0, &error));
    while (rig_fast_cache(rig).status.pairs_away > 0)
        g_usleep(200);
    for (uint32_t i = 0; i < rig->layout.members; i++)
        MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(FIRST_MEMBER_SLOT + i),
                                  &error));
    clean_flash(farm);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

/* Marks can then be neither made nor taken away. */
START_TEST(with_no_system_drive_pages_are_still_cleaned_and_written)
{
    struct farm *farm = farm_with_pair(8);
    const struct slot_list system_drives = {(const uint32_t[]){0, 1, 2, 3}, 4};
    promote(farm, "a", (struct range){0, 1});
    promote(farm, "a", (struct range){20, 21});
    dirty(farm, "a", 0);
    MUST(hardware_pull_drives(array_hardware(farm->rig->array), system_drives, &error));
    dirty(farm, "a", 20);
    ck_assert_uint_eq(status_of(farm).pages, 1);
    MUST(hardware_pull_drives(array_hardware(farm->rig->array), ONE_SLOT(FIRST_PAIR_SLOT), &error));
    check_past_the_cache(farm);
    MUST(hardware_insert_drives(array_hardware(farm->rig->array), system_drives, NO_SLOT, 0,
                                &error));
    insert_pair(farm, 1);
    clean_flash(farm);
    rig_restart(farm->rig);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

START_TEST(a_pair_with_a_ruined_map_serves_again_once_what_was_dirty_is_destroyed)
{
    struct farm *farm = farm_with_pair(8);
    const struct layout layout = layout_of(RAID_1, 2, DRIVE_MIN_BYTES);
    farm_create(farm, "b", IN_GROUP(GROUP), LUN_BYTES);
    promote(farm, "a", (struct range){0, 1});
    dirty(farm, "a", 0);
    rig_stop(farm->rig);
    for (size_t i = 0; i < G_N_ELEMENTS(first_pair); i++)
        rig_flip(farm->rig,
                 rig_place_in(first_pair[i],
                              LABEL_AREA_BYTES + layout_cell_offset(&layout, 0) + BLOCK_BYTES));
    rig_restart(farm->rig);
    ck_assert_int_eq(read_at(farm, "a", 0, 1), -EIO);
    farm_destroy(farm, "a");
    while (rig_fast_cache(farm->rig).status.pairs_away > 0)
        g_usleep(200);
    promote(farm, "b", (struct range){0, 1});
    ck_assert(is_on_flash(farm, "b", 0));
    farm_free(farm);
}
END_TEST

/* The first page of a pair of 128M follows a map of 64K. */
START_TEST(a_sector_that_a_pair_loses_is_lost_only_if_it_was_dirty)
{
    struct farm *farm = farm_with_pair(8);
    const struct layout layout = layout_of(RAID_1, 2, DRIVE_MIN_BYTES);
    promote(farm, "a", (struct range){5, 6});
    if (_i)
        dirty(farm, "a", 5);
    for (size_t i = 0; i < G_N_ELEMENTS(first_pair); i++)
        rig_flip(farm->rig,
                 rig_place_in(first_pair[i], LABEL_AREA_BYTES + layout_cell_offset(&layout, 1) +
                                                 BLOCK_BYTES + 2048));
    rig_empty_cache(farm->rig);
    ck_assert_int_eq(read_at(farm, "a", 5 * PAGE, PAGE), _i ? -EIO : 0);
    g_autoptr(GArray) lost = luns_lost(array_luns(farm->rig->array), "a");
    ck_assert_uint_eq(range_set_total(lost), _i ? SECTOR_BYTES : 0);
    ck_assert_uint_eq(status_of(farm).pages, 0);
    farm_write(farm, "a", RANDOM, 5 * PAGE + 2048, SECTOR_BYTES);
    check_past_the_cache(farm);
    farm_free(farm);
}
END_TEST

START_TEST(discard_destruction_relocation_and_migration_leave_no_page)
{
    struct farm *farm = farm_with_pair(8);
    struct array *array = farm->rig->array;
    uint64_t job_id = 0;
    let_the_pool_in(farm);
    for (int way = 0; way < 4; way++) {
        promote(farm, "a", (struct range){2, 5});
        dirty(farm, "a", 3);
        dirty(farm, "a", 4);
        ck_assert_uint_eq(status_of(farm).pages, 3);
        if (way == 0)
            farm_write(farm, "a", DISCARD, 2 * PAGE + 700, 2 * PAGE);
        if (way == 1)
            MUST(luns_migrate(
                array_luns(array), "a",
                (struct lun_place){.pool = POOL,
                                   .settings = {SET_TIERING, .tiering = TIERING_LOWEST}},
                RATE_MAX, &job_id, &error));
        if (way == 2) {
            MUST(luns_set(array_luns(array), "a",
                          (struct lun_settings){SET_TIERING, .tiering = TIERING_HIGHEST}, &error));
            MUST(pools_relocate(array_pools(array), POOL, &job_id, &error));
        }
        if (way == 3)
            farm_destroy(farm, "a");
        rig_wait_idle(farm->rig);
        check_past_the_cache(farm);
        ck_assert_uint_eq(status_of(farm).pages + status_of(farm).dirty_bytes, 0);
        if (way == 0)
            farm_write(farm, "a", RANDOM, 0, MIB);
        if (way == 2)
            MUST(luns_migrate(array_luns(array), "a", IN_GROUP(GROUP), RATE_MAX, &job_id, &error));
        rig_wait_idle(farm->rig);
        rig_empty_cache(farm->rig);
    }
    farm_free(farm);
}
END_TEST

START_TEST(the_sweep_covers_promotion_dirtying_cleaning_and_eviction)
{
    struct farm *farm = farm_with_pair(2);
    /* With no log to repeat a write, only the order on the drives keeps it right. */
    MUST(caches_set(array_caches(farm->rig->array), (struct cache_settings){.write_back = _i},
                    SET_WRITE_BACK, &error));
    FARM_SWEEP(farm, true, promote(farm, "a", (struct range){0, 2}));
    FARM_SWEEP(farm, false, dirty(farm, "a", 0); dirty(farm, "a", 1));
    FARM_SWEEP(farm, true, promote(farm, "a", (struct range){2, 3}));
    FARM_SWEEP(farm, true, clean_flash(farm));
    dirty(farm, "a", 1);
    FARM_SWEEP(farm, false, farm_write(farm, "a", DISCARD, PAGE, PAGE + 700);
               rig_empty_cache(farm->rig));
    farm_free(farm);
}
END_TEST

START_TEST(the_sweep_covers_expanding_shrinking_destroying_and_making_it_again)
{
    struct farm *farm = farm_with_pair(3);
    struct array *array = farm->rig->array;
    uint64_t job_id = 0;
    FARM_SWEEP(farm, true, rig_add_pair(farm->rig, 3));
    promote(farm, "a", (struct range){0, 6});
    for (uint64_t chunk = 0; chunk < 4; chunk++)
        dirty(farm, "a", chunk);
    FARM_SWEEP(farm, true, MUST(caches_shrink_fast_cache(array_caches(array), 2, &job_id, &error)));
    ck_assert_uint_eq(status_of(farm).pages, 3);
    ck_assert_int_eq(rig_drive_state(farm->rig, FIRST_PAIR_SLOT + 2), DRIVE_UNBOUND);
    FARM_SWEEP(farm, true, MUST(caches_destroy_fast_cache(array_caches(array), &job_id, &error)));
    ck_assert_int_eq(rig_fast_cache(farm->rig).state, FAST_CACHE_NONE);
    farm_write(farm, "a", RANDOM, 0, MIB);
    FARM_SWEEP(farm, true,
               MUST(caches_create_fast_cache(array_caches(array), (struct slot_list){first_pair, 2},
                                             MIB, &error)));
    farm_free(farm);
}
END_TEST

/* The cache's own model, with drives and a controller coming and going. */
START_TEST(random_io_is_right_while_pages_are_evicted_all_the_time)
{
    struct rig *rig = rig_new_cached((struct geometry){RAID_6, 6}, 6, 1);
    uint64_t promotions = 0;
    rig_add_pair(rig, 2);
    rig_add_pair(rig, 2);
    rig_set_max_age(rig, 0);
    for (uint32_t round = 0; round < 40; round++) {
        MUST(caches_set_fast_cache_quiet(array_caches(rig->array),
                                         round % 3 == 0 ? 0 : CLOCK_MAX_MS, &error));
        MUST(hardware_set_controller(array_hardware(rig->array), CONTROLLER_A, round % 4 != 1,
                                     &error));
        (round % 2 ? rig_insert : rig_pull)(rig, bit(round / 2 % 6));
        for (uint32_t i = 0; i < 10; i++) {
            rig_random_io(rig, 8);
            rig_empty_cache(rig);
        }
        rig_wait_idle(rig);
        promotions += round % 5 == 4 ? rig_fast_cache(rig).status.promotions : 0;
        if (round % 5 == 4) {
            rig_random_io(rig, 8);
            rig_fsync(rig);
            rig_crash(rig, KEEP_SOME);
            rig_restart(rig);
        }
        rig_check(rig);
    }
    ck_assert_uint_gt(promotions, 100);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

/* The destroy may be accepted before the shrink has seen that it is done. */
START_TEST(a_destroy_may_follow_a_shrink_at_once)
{
    struct rig *rig = rig_new_cached((struct geometry){RAID_5, 3}, 4, 1);
    for (uint32_t round = 0; round < 12; round++) {
        uint64_t jobs[2];
        rig_add_pair(rig, 8);
        rig_add_pair(rig, 8);
        MUST(caches_shrink_fast_cache(array_caches(rig->array), 2, &jobs[0], &error));
        while (!caches_destroy_fast_cache(array_caches(rig->array), &jobs[1], NULL))
            g_thread_yield();
        while (rig_job(rig, jobs[0]).state < JOB_DONE || rig_job(rig, jobs[1]).state < JOB_DONE)
            g_usleep(500);
        ck_assert_int_eq(rig_fast_cache(rig).state, FAST_CACHE_NONE);
    }
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_destroy_may_follow_a_shrink_at_once);
    tcase_add_test(tests, the_third_access_within_the_period_promotes);
    tcase_add_test(tests,
                   streams_long_requests_zeros_flash_and_those_that_opt_out_are_never_promoted);
    tcase_add_test(tests, dirty_pages_are_warm_and_safe_after_any_stop_and_stay_when_cleaned);
    tcase_add_test(tests, a_promotion_takes_the_oldest_clean_page_and_else_cleans_one);
    tcase_add_test(tests, each_lun_keeps_its_minimal_count);
    tcase_add_test(tests, marks_cover_what_they_were_given_however_many);
    tcase_add_test(tests, a_degraded_pair_is_emptied_and_serves_again_when_it_is_rebuilt);
    tcase_add_loop_test(tests, a_pair_that_returns_has_the_dirty_pages_and_nothing_stale, 0,
                        2 * ABSENCES);
    tcase_add_loop_test(tests, an_accepted_loss_is_listed_and_never_served_stale, 0, 2 * ABSENCES);
    tcase_add_loop_test(
        tests, destroying_waits_for_the_loss_to_be_accepted_and_a_new_cache_is_empty, 0, ABSENCES);
    tcase_add_test(tests, a_chunk_that_is_promoted_while_its_old_pair_is_away_has_one_page);
    tcase_add_test(tests, a_lun_that_went_on_without_a_pair_is_not_stranded_by_a_crash);
    tcase_add_test(tests, marks_stay_few_on_a_pair_that_is_never_all_clean);
    tcase_add_test(tests, a_stalled_group_keeps_no_pair_from_returning);
    tcase_add_test(tests, with_no_system_drive_pages_are_still_cleaned_and_written);
    tcase_add_test(tests, a_pair_with_a_ruined_map_serves_again_once_what_was_dirty_is_destroyed);
    tcase_add_loop_test(tests, a_sector_that_a_pair_loses_is_lost_only_if_it_was_dirty, 0, 2);
    tcase_add_test(tests, requests_up_to_the_size_of_a_stripe_promote);
    ADD_FOR_EACH(tests, the_proactive_cleaner_tells_a_light_load_from_a_heavy_one, loads);
    tcase_add_test(tests, discard_destruction_relocation_and_migration_leave_no_page);
    tcase_add_loop_test(sweeps, the_sweep_covers_promotion_dirtying_cleaning_and_eviction, 0, 2);
    tcase_add_test(sweeps, the_sweep_covers_expanding_shrinking_destroying_and_making_it_again);
    tcase_add_test(tests, random_io_is_right_while_pages_are_evicted_all_the_time);
}
