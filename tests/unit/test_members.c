/* Members that leave, return and are replaced. */
#include "array/internal.h"
#include "support/rig.h"
#include "support/suite.h"

static const struct geometry mirror = {RAID_1, 2};
static const struct geometry raid5 = {RAID_5, 4};
static const struct geometry raid6 = {RAID_6, 5};

static void assert_offline(struct rig *rig)
{
    uint8_t byte = 0;
    ASSERT_STATE(rig, "faulted");
    ck_assert_int_eq(block_read(rig->lun.device, &byte, 1, 0), -EIO);
    ck_assert_int_eq(block_write(rig->lun.device, &byte, 1, 0), -EIO);
    ck_assert_int_eq(block_zero(rig->lun.device, 0, rig->size_bytes), -EIO);
    ck_assert_int_eq(block_flush(rig->lun.device), -EIO);
}

enum interruption {
    NOTHING,
    RESTART,
    CRASH,
    INTERRUPTIONS
};

static void interrupt(struct rig *rig, enum interruption how)
{
    if (how == CRASH)
        rig_crash(rig, KEEP_SOME);
    if (how != NOTHING)
        rig_restart(rig);
}

START_TEST(the_older_half_of_a_mirror_is_never_served)
{
    struct rig *rig = rig_new(mirror, 8, 1);
    for (uint32_t older = 0; older < 2; older++) {
        rig_fill(rig);
        rig_pull(rig, bit(older));
        rig_random_io(rig, 20);
        rig_write(rig, 0, 100);
        rig_pull(rig, bit(!older));
        interrupt(rig, _i);
        rig_insert(rig, bit(older));
        assert_offline(rig);
        interrupt(rig, _i);
        assert_offline(rig);
        rig_insert(rig, bit(!older));
        rig_check(rig);
        rig_check_sound(rig);
        rig_pull(rig, bit(!older));
        rig_check(rig);
        rig_insert(rig, bit(!older));
    }
    rig_free(rig);
}
END_TEST

START_TEST(a_member_that_missed_no_write_is_as_good_as_any)
{
    struct rig *rig = rig_new(raid5, 8, 1);
    rig_fill(rig);
    rig_pull(rig, bit(0));
    rig_check(rig);
    rig_pull(rig, bit(1));
    assert_offline(rig);
    interrupt(rig, _i);
    rig_insert(rig, bit(0));
    ASSERT_STATE(rig, "degraded");
    rig_check(rig);
    rig_insert(rig, bit(1));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(taking_one_member_back_does_not_make_another_stale)
{
    struct rig *rig = rig_new(raid5, 8, 1);
    rig_fill(rig);
    rig_pull(rig, bit(0) | bit(1));
    rig_insert(rig, bit(0));
    rig_pull(rig, bit(0));
    rig_insert(rig, bit(1));
    ASSERT_STATE(rig, "degraded");
    rig_random_io(rig, 20);
    rig_insert(rig, bit(0));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_returning_drive_gets_only_what_changed)
{
    struct rig *rig = rig_new(raid5, 64, 1);
    const uint32_t member = rig_member_at(rig, 0);
    rig_fill(rig);
    rig_pull(rig, bit(member));
    rig_write(rig, 0, 100);
    rig_write(rig, ELEMENT_BYTES + rig->layout.stripe_bytes, 100); /* not on that drive */
    interrupt(rig, _i);
    MUST(hardware_insert_drives(array_hardware(rig->array), ONE_SLOT(100),
                                FIRST_MEMBER_SLOT + member, 0, &error));
    rig_check_sound(rig);
    ck_assert_uint_eq(rig_group(rig).status.rebuilt_bytes, CELL_BYTES);
    ck_assert_uint_eq(rig_group(rig).slots[member], 100);
    rig_free(rig);
}
END_TEST

START_TEST(a_spare_is_taken_after_the_delay_for_good_and_gets_written_space_only)
{
    struct rig *rig = rig_new(raid5, 64, 1);
    rig_write(rig, 8 * rig->layout.stripe_bytes, 5 * rig->layout.stripe_bytes);
    rig_add_spares(rig, 1);
    rig_pull(rig, bit(2));
    MUST(array_advance_clock(rig->array, SPARE_DELAY_MS - 1, &error));
    interrupt(rig, _i);
    ck_assert_int_eq(rig_drive_state(rig, FIRST_SPARE_SLOT), DRIVE_UNBOUND);
    MUST(array_advance_clock(rig->array, 1, &error));
    ck_assert_uint_eq(rig_group(rig).slots[2], FIRST_SPARE_SLOT);
    rig_check_sound(rig);
    ck_assert_uint_eq(rig_group(rig).status.rebuilt_bytes, 5 * CELL_BYTES);

    MUST(hardware_insert_drives(array_hardware(rig->array), ONE_SLOT(FIRST_MEMBER_SLOT + 2),
                                NO_SLOT, 0, &error));
    ck_assert_int_eq(rig_drive_state(rig, FIRST_MEMBER_SLOT + 2), DRIVE_UNBOUND);

    /* It is blank when it comes round again, whatever it remembers. */
    rig_fill(rig);
    rig_pull(rig, bit(2));
    rig_run_out_spare_delay(rig);
    rig_check_sound(rig);
    ck_assert_uint_eq(rig_group(rig).status.rebuilt_bytes, 64 * CELL_BYTES);
    rig_free(rig);
}
END_TEST

static struct rig *rebuilding_rig(struct geometry geometry, bool full, uint8_t held_at)
{
    struct rig *rig = rig_new(geometry, 20, 1);
    if (full)
        rig_fill(rig);
    rig_add_spares(rig, 1);
    rig_hold(rig, held_at);
    rig_pull(rig, bit(0));
    rig_run_out_spare_delay(rig);
    rig_wait_idle(rig);
    ASSERT_STATE(rig, "rebuilding");
    ck_assert_uint_eq(rig_group(rig).status.progress, held_at);
    ck_assert_uint_eq(rig_group(rig).status.rebuilt_bytes,
                      full ? 20U * held_at / 100 * CELL_BYTES : 0);
    return rig;
}

/* 99% is before the last stripe, and 100% after it. */
static const struct {
    bool full;
    uint8_t at;
} moments[] = {{true, 0},  {true, 50},  {true, 99},  {true, 100},
               {false, 0}, {false, 50}, {false, 100}};

START_TEST(the_spare_fails_in_mid_rebuild)
{
    struct rig *rig = rebuilding_rig(raid5, moments[_i].full, moments[_i].at);
    MUST(hardware_fail_drives(array_hardware(rig->array), ONE_SLOT(FIRST_SPARE_SLOT), &error));
    rig_hold(rig, NO_HOLD);
    rig_wait_idle(rig);
    ASSERT_STATE(rig, "degraded");
    rig_random_io(rig, 10);
    rig_add_spares(rig, 2);
    rig_run_out_spare_delay(rig);
    rig_check_sound(rig);
    ck_assert_uint_eq(rig_group(rig).slots[0], FIRST_SPARE_SLOT + 1);
    ck_assert_int_eq(rig_drive_state(rig, FIRST_SPARE_SLOT + 2), DRIVE_UNBOUND);
    rig_free(rig);
}
END_TEST

START_TEST(a_second_raid6_member_fails_in_mid_rebuild)
{
    struct rig *rig = rebuilding_rig(raid6, moments[_i].full, moments[_i].at);
    rig_pull(rig, bit(3));
    rig_check(rig);
    rig_add_spares(rig, 2);
    rig_run_out_spare_delay(rig);
    ck_assert_uint_eq(rig_group(rig).status.rebuilding, bit(0) | bit(3));
    rig_hold(rig, NO_HOLD);
    rig_check_sound(rig);
    ck_assert_int_eq(rig_drive_state(rig, FIRST_SPARE_SLOT + 2), DRIVE_UNBOUND);
    rig_pull(rig, bit(1) | bit(2));
    rig_check(rig);
    rig_free(rig);
}
END_TEST

START_TEST(too_many_fail_in_mid_rebuild_and_only_the_originals_help)
{
    for (enum interruption how = 0; how < INTERRUPTIONS; how++) {
        struct rig *rig = rebuilding_rig(raid5, moments[_i].full, moments[_i].at);
        const uint64_t rebuilt = rig_group(rig).status.rebuilt_bytes;
        rig_pull(rig, bit(2));
        rig_hold(rig, NO_HOLD);
        rig_add_spares(rig, 2);
        rig_run_out_spare_delay(rig);
        rig_wait_idle(rig);
        ck_assert_uint_eq(rig_group(rig).status.rebuilt_bytes, rebuilt);
        interrupt(rig, how);
        rig_run_out_spare_delay(rig);
        assert_offline(rig);
        ck_assert_int_eq(rig_drive_state(rig, FIRST_SPARE_SLOT + 1), DRIVE_UNBOUND);

        rig_insert(rig, bit(2));
        rig_check_sound(rig);
        ck_assert_int_eq(rig_drive_state(rig, FIRST_SPARE_SLOT + 1), DRIVE_UNBOUND);
        rig_free(rig);
    }
}
END_TEST

START_TEST(a_second_rebuild_joins_the_first_and_wraps_round)
{
    struct rig *rig = rebuilding_rig(raid6, true, 50);
    rig_pull(rig, bit(3));
    rig_add_spares(rig, 1);
    rig_run_out_spare_delay(rig);
    rig_hold(rig, 100);
    rig_wait_idle(rig);
    ck_assert_uint_eq(rig_group(rig).status.member_progress[0], 100);
    ck_assert_uint_eq(rig_group(rig).status.member_progress[3], 50);

    /* One more pass over half of the stripes finishes the second. */
    rig_count_cell_reads(rig);
    rig_hold(rig, NO_HOLD);
    rig_wait_idle(rig);
    ck_assert_uint_eq(rig->cell_bytes_read, 10 * rig->layout.data_columns * CELL_BYTES);
    g_autoptr(GArray) jobs = jobs_list(array_jobs(rig->array));
    ck_assert_uint_eq(jobs->len, 1);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_rebuild_resumes_where_it_was)
{
    struct rig *rig = rebuilding_rig(raid5, true, 50);
    MUST_REFUSE(ERANGE, groups_hold_at(array_groups(rig->array), GROUP, 25, &error));
    interrupt(rig, _i);
    struct job_info job;
    ck_assert(jobs_find(array_jobs(rig->array), 1, &job));
    ck_assert(job.state == JOB_HELD && job.progress == 50);
    rig_hold(rig, NO_HOLD);
    rig_check_sound(rig);
    ck_assert_uint_eq(rig_group(rig).status.rebuilt_bytes, 20 * CELL_BYTES);
    ck_assert(jobs_find(array_jobs(rig->array), 1, &job) && job.state == JOB_DONE);
    rig_free(rig);
}
END_TEST

static uint64_t rest_after_a_step(struct rig *rig, enum group_rate rate, bool host_is_busy)
{
    struct group *group = rig_inner_group(rig);
    uint64_t rest_us = 0;
    MUST(groups_set_rate(array_groups(rig->array), GROUP, rate, &error));
    if (host_is_busy)
        rig_check_range(rig, 0, 1);
    ck_assert_int_eq(group_rebuild_job.step(group, &rest_us), 0);
    return rest_us;
}

/* The job is paused, so that the test can take its steps. */
START_TEST(a_rebuild_goes_from_the_top_and_rests_only_for_hosts)
{
    struct rig *rig = rig_new(raid5, 80, 1);
    rig_fill(rig);
    rig_add_spares(rig, 1);
    rig_hold(rig, 0);
    rig_pull(rig, bit(0));
    rig_run_out_spare_delay(rig);
    MUST(array_pause_job(rig->array, 1, true, &error));
    rig_hold(rig, NO_HOLD);
    ck_assert_uint_eq(rest_after_a_step(rig, RATE_MAX, true), 0);
    ck_assert_uint_eq(rest_after_a_step(rig, RATE_LOW, false), 0);
    const uint64_t rest_us = rest_after_a_step(rig, RATE_LOW, true);
    ck_assert(rest_us > 0 && rest_us % 9 == 0);

    const uint64_t stripes_done = rig_group(rig).status.rebuilt_bytes / CELL_BYTES;
    for (uint64_t stripe = 0; stripe < 80; stripe++) {
        uint64_t word = 0;
        const uint64_t cell = LABEL_AREA_BYTES + layout_cell_offset(&rig->layout, stripe);
        rig_peek(rig, rig_place_in(FIRST_SPARE_SLOT, cell + BLOCK_BYTES), &word, sizeof word);
        ck_assert((word != 0) == (stripe < stripes_done));
    }
    MUST(array_pause_job(rig->array, 1, false, &error));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(an_old_copy_of_an_image_is_rebuilt_and_not_served)
{
    struct rig *rig = rig_new(mirror, 8, 1);
    const struct place image = rig_locate(rig, 0);
    rig_fill(rig);
    rig_stop(rig);
    struct memory_host *backup = memory_host_crash(rig->memory, KEEP_ALL, 0);
    rig_restart(rig);
    rig_fill(rig);
    if (_i == 1)
        rig_crash(rig, KEEP_ALL);
    rig_stop(rig);
    memory_host_copy_file(backup, rig->memory, image.path);
    memory_host_free(backup);
    rig_restart(rig);
    rig_check(rig);
    rig_check_sound(rig);
    ck_assert_uint_eq(rig_group(rig).status.rebuilt_bytes, 8 * CELL_BYTES);
    rig_free(rig);
}
END_TEST

START_TEST(a_faulted_group_can_be_destroyed)
{
    struct rig *rig = rig_new(raid5, 4, 1);
    rig_fill(rig);
    rig_pull(rig, bit(0) | bit(1));
    interrupt(rig, _i);
    MUST_REFUSE(EBUSY, groups_destroy(array_groups(rig->array), GROUP, &error));
    MUST_REFUSE(EIO, luns_create(array_luns(rig->array), "more", IN_GROUP(GROUP), MIB, &error));
    luns_close(array_luns(rig->array), &rig->lun);
    rig->lun.device = NULL;
    MUST(luns_destroy(array_luns(rig->array), LUN, &error));
    MUST(groups_destroy(array_groups(rig->array), GROUP, &error));
    ck_assert_int_eq(rig_drive_state(rig, FIRST_MEMBER_SLOT + 2), DRIVE_UNBOUND);
    ck_assert_int_eq(array_health(rig->array), HEALTH_OK);
    rig_free(rig);
}
END_TEST

static const uint32_t system_slots[] = {0, 1, 2, 3};

START_TEST(with_no_system_drive_nothing_is_written_without_a_member)
{
    const struct slot_list system_drives = {system_slots, 4};
    struct rig *rig = rig_new(mirror, 4, 1);
    MUST(hardware_pull_drives(array_hardware(rig->array), system_drives, &error));
    MUST_REFUSE(EROFS, luns_create(array_luns(rig->array), "more", IN_GROUP(GROUP), MIB, &error));
    rig_fill(rig);
    rig_restart(rig);
    rig_pull(rig, bit(0));
    rig_check(rig);
    ck_assert_int_eq(block_write(rig->lun.device, "x", 1, 0), -EROFS);
    MUST(hardware_insert_drives(array_hardware(rig->array), ONE_SLOT(3), NO_SLOT, 0, &error));
    rig_fill(rig);
    rig_insert(rig, bit(0));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

/* Either witness is enough: the file in the directory, or the members. */
START_TEST(a_stale_configuration_is_refused)
{
    struct rig *rig = rig_new(mirror, 4, 1);
    MUST(hardware_fail_drives(array_hardware(rig->array), ONE_SLOT(0), &error));
    MUST(luns_create(array_luns(rig->array), "more", IN_GROUP(GROUP), MIB, &error));
    if (_i == 1)
        rig_fill(rig);
    rig_stop(rig);
    for (uint32_t slot = 1; slot < 4; slot++)
        ck_assert_int_eq(rig->host->engine->remove(rig->host, rig_place_in(slot, 0).path), 0);
    if (_i == 1)
        ck_assert_int_eq(rig->host->engine->remove(rig->host, "state/generation"), 0);
    MUST_REFUSE(ESTALE, rig_try_start(rig, &error));
    rig_free(rig);
}
END_TEST

static void crash_at_first_config_write(struct memory_host *host, void *after)
{
    if (!*(struct memory_host **)after)
        *(struct memory_host **)after = memory_host_crash(host, KEEP_ALL, 0);
}

START_TEST(a_commit_that_was_cut_short_does_not_come_back_later)
{
    struct rig *rig = rig_new(mirror, 4, 1);
    struct memory_host *after = NULL;
    struct lun_info info;
    MUST(luns_create(array_luns(rig->array), "more", IN_GROUP(GROUP), MIB, &error));
    rig->memory->context = &after;
    rig->memory->at_crash_point = crash_at_first_config_write;
    MUST(luns_destroy(array_luns(rig->array), "more", &error));
    struct rig *copy = rig_copy_on(rig, after);
    rig_free(rig);

    ck_assert_int_eq(host_move(copy->host, "drives/0_0_0.img", "elsewhere"), 0);
    rig_restart(copy);
    ck_assert(luns_find(array_luns(copy->array), "more", &info));
    rig_stop(copy);
    ck_assert_int_eq(host_move(copy->host, "elsewhere", "drives/0_0_0.img"), 0);
    rig_restart(copy);
    ck_assert(luns_find(array_luns(copy->array), "more", &info));
    rig_free(copy);
}
END_TEST

START_TEST(any_one_system_drive_is_enough_in_turn)
{
    struct rig *rig = rig_new(mirror, 4, 1);
    for (uint32_t kept = 0; kept < 4; kept++) {
        rig_stop(rig);
        FOR_EACH_BIT (slot, 0xfU & ~bit(kept))
            ck_assert_int_eq(host_move(rig->host, rig_place_in(slot, 0).path, slot_text(slot).text),
                             0);
        rig_restart(rig);
        rig_check(rig);
        rig_fill(rig);
        rig_stop(rig);
        FOR_EACH_BIT (slot, 0xfU & ~bit(kept))
            ck_assert_int_eq(host_move(rig->host, slot_text(slot).text, rig_place_in(slot, 0).path),
                             0);
    }
    rig_free(rig);
}
END_TEST

START_TEST(the_largest_drives_work_to_their_ends)
{
    const struct slot_list slots = {(const uint32_t[]){40, 41, 42}, 3};
    struct rig *rig = rig_new(mirror, 1, 1);
    struct group_info group;
    struct lun_info info;
    struct open_lun lun;
    MUST(hardware_add_drives(array_hardware(rig->array), slots,
                             (struct drive_order){DRIVE_SAS, DRIVE_MAX_BYTES, NULL}, &error));
    MUST(groups_create(array_groups(rig->array), "huge", RAID_3, slots, &error));
    ck_assert(array_find_group(rig->array, "huge", &group));
    MUST(luns_create(array_luns(rig->array), "huge", IN_GROUP("huge"), group.size_bytes, &error));

    /* The middle one crosses from the first file of each image into the second. */
    const struct layout layout = layout_of(RAID_3, 3, DRIVE_MAX_BYTES);
    const uint64_t seam = (SEGMENT_BYTES - LABEL_AREA_BYTES - layout.data_offset) / CELL_BYTES;
    const uint64_t offsets[] = {0, (seam - 1) * layout.stripe_bytes, group.size_bytes - MIB};
    g_autofree uint8_t *written = g_malloc(MIB);
    g_autofree uint8_t *found = g_malloc(MIB);
    fill_randomly(rig->random, written, MIB);
    for (int round = 0; round < 2; round++) {
        ck_assert(luns_find(array_luns(rig->array), "huge", &info));
        ck_assert_int_eq(luns_open(array_luns(rig->array), info.id, ANY_CONTROLLER, &lun), 0);
        for (size_t i = 0; i < G_N_ELEMENTS(offsets); i++) {
            ck_assert(round == 1 || block_write(lun.device, written, MIB, offsets[i]) == 0);
            ck_assert_int_eq(block_read(lun.device, found, MIB, offsets[i]), 0);
            ck_assert(memcmp(found, written, MIB) == 0);
        }
        luns_close(array_luns(rig->array), &lun);
        rig_empty_cache(rig);
        interrupt(rig, CRASH);
        MUST(hardware_pull_drives(array_hardware(rig->array), ONE_SLOT(40 + round), &error));
    }
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, the_older_half_of_a_mirror_is_never_served, 0, INTERRUPTIONS);
    tcase_add_loop_test(tests, a_member_that_missed_no_write_is_as_good_as_any, 0, INTERRUPTIONS);
    tcase_add_loop_test(tests, a_returning_drive_gets_only_what_changed, 0, INTERRUPTIONS);
    tcase_add_loop_test(tests,
                        a_spare_is_taken_after_the_delay_for_good_and_gets_written_space_only, 0,
                        INTERRUPTIONS);
    ADD_FOR_EACH(tests, the_spare_fails_in_mid_rebuild, moments);
    ADD_FOR_EACH(tests, a_second_raid6_member_fails_in_mid_rebuild, moments);
    ADD_FOR_EACH(tests, too_many_fail_in_mid_rebuild_and_only_the_originals_help, moments);
    tcase_add_test(tests, a_second_rebuild_joins_the_first_and_wraps_round);
    tcase_add_loop_test(tests, a_rebuild_resumes_where_it_was, 0, INTERRUPTIONS);
    tcase_add_loop_test(tests, an_old_copy_of_an_image_is_rebuilt_and_not_served, 0, 2);
    tcase_add_loop_test(tests, a_faulted_group_can_be_destroyed, 0, INTERRUPTIONS);
    tcase_add_test(tests, with_no_system_drive_nothing_is_written_without_a_member);
    tcase_add_loop_test(tests, a_stale_configuration_is_refused, 0, 2);
    tcase_add_test(tests, taking_one_member_back_does_not_make_another_stale);
    tcase_add_test(tests, a_commit_that_was_cut_short_does_not_come_back_later);
    tcase_add_test(tests, any_one_system_drive_is_enough_in_turn);
    tcase_add_test(tests, a_rebuild_goes_from_the_top_and_rests_only_for_hosts);
    tcase_add_test(tests, the_largest_drives_work_to_their_ends);
}
