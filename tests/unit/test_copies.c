/* Direct sparing: a member is copied while it stays in use. */
#include "support/suite.h"
#include "support/sweep.h"

#define SOURCE 1U
#define SOURCE_SLOT (FIRST_MEMBER_SLOT + SOURCE)
#define TARGET_SLOT FIRST_SPARE_SLOT

static const struct geometry all[] = {
    {RAID_0, 2}, {RAID_1, 2}, {RAID_10, 4}, {RAID_5, 4}, {RAID_6, 5}};
static const struct geometry raid5 = {RAID_5, 4};
static const struct geometry raid6 = {RAID_6, 5};
static const uint8_t moments[] = {0, 50, 100};

static uint64_t copy_until(struct rig *rig, uint8_t percent)
{
    uint64_t job = 0;
    rig_hold(rig, percent);
    MUST(groups_copy_drive(array_groups(rig->array), SOURCE_SLOT, NO_SLOT, &job, &error));
    rig_wait_idle(rig);
    return job;
}

static struct rig *filled_rig(struct geometry geometry, uint32_t stripes, uint32_t spares)
{
    struct rig *rig = rig_new(geometry, stripes, geometry.level);
    rig_fill(rig);
    rig_add_spares(rig, spares);
    return rig;
}

static void check_copied(struct rig *rig, uint32_t slot)
{
    rig_hold(rig, NO_HOLD);
    rig_check_sound(rig);
    ck_assert_uint_eq(rig_group(rig).slots[SOURCE], slot);
    ck_assert_uint_eq(rig_drive(rig, slot).errors, 0);
}

START_TEST(a_copy_under_writes_never_degrades_its_group)
{
    struct rig *rig = rig_new(all[_i], 20, (uint32_t)_i);
    rig_random_io(rig, 60);
    rig_add_spares(rig, 1);
    const uint64_t job = copy_until(rig, 50);
    ASSERT_JOB(rig, job, "held");
    ck_assert_uint_eq(rig_group(rig).status.progress, 50);
    ck_assert_uint_eq(rig_group(rig).slots[SOURCE], SOURCE_SLOT);
    ck_assert(rig_drive(rig, SOURCE_SLOT).state == DRIVE_COPYING &&
              rig_drive(rig, TARGET_SLOT).progress == 50);
    rig_random_io(rig, 60);
    rig_hold(rig, NO_HOLD);
    rig_random_io(rig, 60);
    check_copied(rig, TARGET_SLOT);
    ASSERT_JOB(rig, job, "done");
    ck_assert_int_eq(rig_drive_state(rig, SOURCE_SLOT), DRIVE_UNBOUND);
    ck_assert_uint_eq(rig_count_events(rig, "degraded") + rig_count_events(rig, "rebuil"), 0);
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
}
END_TEST

START_TEST(only_the_source_is_read_but_for_what_it_cannot_read)
{
    struct rig *rig = filled_rig(raid5, 40, 1);
    struct fault_spec media = fault_of_kind(FAULT_MEDIA);
    media.bytes.start = rig_locate(rig, 0).offset;
    media.bytes.end = media.bytes.start + 2 * SECTOR_BYTES;
    ck_assert_uint_eq(rig_member_at(rig, 0), SOURCE);
    rig_fault(rig, SOURCE_SLOT, media);
    rig_count_cell_reads(rig);
    copy_until(rig, NO_HOLD);
    ck_assert_uint_lt(rig->cell_bytes_read, 45 * CELL_BYTES);
    ck_assert_uint_eq(rig_group(rig).status.repaired_sectors, 2);
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
}
END_TEST

START_TEST(bad_tags_of_the_source_do_not_stay_on_the_target)
{
    struct rig *rig = filled_rig(raid5, 4, 1);
    copy_until(rig, 100);
    struct place tags = rig_locate(rig, 0);
    tags.offset -= 8;
    rig_flip(rig, tags);
    rig_write(rig, 0, BLOCK_BYTES);
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
}
END_TEST

START_TEST(a_copy_whose_source_dies_is_a_rebuild_of_the_rest)
{
    struct rig *rig = filled_rig(raid5, 40, 2);
    const uint64_t job = copy_until(rig, moments[_i]);
    rig_write(rig, 100, rig->size_bytes / 4);
    rig_pull(rig, bit(SOURCE));
    ASSERT_JOB(rig, job, "cancelled");
    ck_assert_uint_eq(rig_group(rig).status.progress, moments[_i]);
    rig_check(rig);
    check_copied(rig, TARGET_SLOT);
    ck_assert_uint_eq(rig_group(rig).status.rebuilt_bytes,
                      40 * CELL_BYTES * (100 - moments[_i]) / 100);
    rig_free(rig);
}
END_TEST

START_TEST(a_copy_whose_target_dies_leaves_the_group_as_it_was)
{
    struct rig *rig = filled_rig(raid5, 8, 1);
    const uint64_t job = copy_until(rig, moments[_i]);
    MUST(hardware_fail_drives(array_hardware(rig->array), ONE_SLOT(TARGET_SLOT), &error));
    ASSERT_JOB(rig, job, "failed");
    rig_fill(rig);
    check_copied(rig, SOURCE_SLOT);

    /* Nothing that it has from the first time counts. */
    MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(TARGET_SLOT), &error));
    copy_until(rig, NO_HOLD);
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
}
END_TEST

START_TEST(another_member_dies_during_a_copy_and_is_rebuilt_beside_it)
{
    struct rig *rig = filled_rig(raid5, 8, 2);
    copy_until(rig, moments[_i]);
    rig_pull(rig, bit(3));
    rig_random_io(rig, 30);
    rig_run_out_spare_delay(rig);
    rig_wait_idle(rig);
    ck_assert(rig_drive_state(rig, TARGET_SLOT) == DRIVE_COPYING &&
              rig_drive_state(rig, TARGET_SLOT + 1) == DRIVE_REBUILDING);
    rig_random_io(rig, 30);
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
}
END_TEST

START_TEST(a_member_can_be_copied_while_it_is_itself_rebuilt)
{
    struct rig *rig = filled_rig(raid5, 8, 1);
    rig_hold(rig, 50);
    rig_pull(rig, bit(SOURCE));
    rig_fill(rig);
    rig_insert(rig, bit(SOURCE));
    rig_wait_idle(rig);
    copy_until(rig, 50);
    rig_random_io(rig, 30);
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
}
END_TEST

static void interrupt(struct rig *rig, int how)
{
    if (how == 0) {
        rig_crash(rig, KEEP_SOME);
        rig_restart(rig);
    } else if (how == 1) {
        rig_restart(rig);
    } else {
        MUST(hardware_cut_power(array_hardware(rig->array), &error));
        MUST(hardware_power_on(array_hardware(rig->array), &error));
    }
    rig_wait_idle(rig);
}

START_TEST(a_copy_resumes_where_it_was)
{
    struct rig *rig = filled_rig(raid5, 40, 1);
    const uint64_t job = copy_until(rig, 75);
    rig_write(rig, 100, 5000);
    const struct memory_host *host = rig->memory;
    const uint64_t before = _i == 0 ? 0 : host->bytes_written;
    interrupt(rig, _i);
    rig_hold(rig, NO_HOLD);
    rig_wait_idle(rig);
    ck_assert_uint_lt(rig->memory->bytes_written - before, 20 * CELL_BYTES);
    ASSERT_JOB(rig, job, "done");
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
}
END_TEST

START_TEST(an_older_image_of_the_target_is_copied_to_afresh)
{
    struct rig *rig = filled_rig(raid5, 8, 1);
    copy_until(rig, 75);
    struct memory_host *earlier = memory_host_crash(rig->memory, KEEP_ALL, 0);
    rig_fill(rig);
    rig_stop(rig);
    memory_host_copy_file(earlier, rig->memory, rig_place_in(TARGET_SLOT, 0).path);
    memory_host_free(earlier);
    rig_restart(rig);
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
}
END_TEST

START_TEST(a_held_copy_stays_held_when_more_is_written)
{
    struct rig *rig = rig_new(raid5, 16, 1);
    rig_write(rig, 0, rig->size_bytes / 2);
    rig_add_spares(rig, 1);
    const uint64_t job = copy_until(rig, 50);
    rig_fill(rig);
    ASSERT_JOB(rig, job, "held");
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
}
END_TEST

static int fill_target(const char *path, const struct host_op *op, void *full)
{
    return *(atomic_bool *)full && op->kind != HOST_READ && op->kind != HOST_PUNCH &&
                   g_str_equal(path, rig_place_in(TARGET_SLOT, 0).path)
               ? -ENOSPC
               : 0;
}

START_TEST(a_target_with_no_space_holds_up_only_its_copy)
{
    struct rig *rig = filled_rig(raid5, 8, 1);
    atomic_bool full = false;
    rig->memory->free_bytes = _i == 0 ? 0 : TIB;
    rig->memory->context = &full;
    rig->memory->interfere = fill_target;
    copy_until(rig, 50);
    full = true;
    rig_random_io(rig, 20);
    MUST(hardware_cut_power(array_hardware(rig->array), &error));
    MUST(hardware_power_on(array_hardware(rig->array), &error));
    ASSERT_STATE(rig, "optimal");
    rig_random_io(rig, 20);
    full = false;
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
}
END_TEST

START_TEST(sixty_errors_start_a_copy_at_once_and_leave_the_drive_not_ready)
{
    struct rig *rig = filled_rig(raid6, 8, 1);
    struct fault_spec soft = fault_of_kind(FAULT_SOFT);
    soft.count = 59;
    rig_fault(rig, SOURCE_SLOT, soft);
    while (rig_drive(rig, SOURCE_SLOT).errors < 59)
        rig_fill(rig);
    rig_restart(rig);
    ck_assert_uint_eq(rig_drive(rig, SOURCE_SLOT).errors, 59);
    ck_assert_int_eq(rig_drive_state(rig, SOURCE_SLOT), DRIVE_MEMBER);

    soft.count = 1;
    rig_fault(rig, SOURCE_SLOT, soft);
    rig_fill(rig);
    check_copied(rig, TARGET_SLOT);
    MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(SOURCE_SLOT), &error));
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    ck_assert_int_eq(rig_drive_state(rig, SOURCE_SLOT), DRIVE_NOT_READY);
    rig_pull(rig, bit(0));
    rig_run_out_spare_delay(rig);
    ck_assert_uint_eq(rig_group(rig).unspared, bit(0));
    rig_free(rig);
}
END_TEST

START_TEST(every_crash_during_a_copy)
{
    static const struct geometry geometries[] = {{RAID_1, 2}, {RAID_5, 3}};
    struct sweep sweep;
    struct rig *rig = filled_rig(geometries[_i], 4, 1);
    const uint64_t stripe = rig->layout.stripe_bytes;
    uint64_t job;
    rig_hold(rig, 50);
    sweep_init(&sweep, rig);
    sweep.copied = bit(SOURCE);
    SWEEP(&sweep,
          MUST(groups_copy_drive(array_groups(rig->array), SOURCE_SLOT, NO_SLOT, &job, &error)));
    SWEEP(&sweep, rig_write(rig, 100, stripe));
    SWEEP(&sweep, rig_zero(rig, stripe, stripe + 5000));
    SWEEP(&sweep, rig_write(rig, stripe + 100, 2 * stripe));
    if (_i == 0) {
        sweep.weak = bit(SOURCE);
        SWEEP(&sweep, rig_pull(rig, bit(SOURCE)));
    }
    SWEEP(&sweep, rig_hold(rig, NO_HOLD));
    sweep_assert_passed(&sweep, 100);
    check_copied(rig, TARGET_SLOT);
    rig_free(rig);
    sweep_clear(&sweep);
}
END_TEST

START_TEST(every_crash_while_full_stripes_go_unjournaled_to_a_target)
{
    struct sweep sweep;
    struct rig *rig = rig_new_cached((struct geometry){RAID_5, 3}, 2, 1);
    rig_fill(rig);
    rig_empty_cache(rig);
    rig_add_spares(rig, 1);
    copy_until(rig, 100);
    rig_fill(rig);
    rig_fsync(rig);
    sweep_init(&sweep, rig);
    sweep.copied = bit(SOURCE);
    SWEEP(&sweep, rig_empty_cache(rig));
    sweep_finish(&sweep, 15);
}
END_TEST

struct onlooker {
    struct array *array;
    atomic_bool stopping;
};

static void *look_at_spares(void *context)
{
    struct onlooker *onlooker = context;
    while (!onlooker->stopping) {
        g_array_unref(array_list_drives(onlooker->array));
        g_array_unref(groups_coverage(array_groups(onlooker->array)));
        g_array_unref(groups_spare_pools(array_groups(onlooker->array)));
        g_array_unref(groups_service_requests(array_groups(onlooker->array)));
        sched_yield();
    }
    return NULL;
}

/* For ThreadSanitizer: attributes see which drives a command has reserved. */
START_TEST(spares_can_be_looked_at_while_groups_take_them)
{
    struct rig *rig = rig_new((struct geometry){RAID_1, 2}, 2, 1);
    struct onlooker onlooker = {rig->array, false};
    pthread_t thread;
    rig_add_spares(rig, 1);
    ck_assert_int_eq(pthread_create(&thread, NULL, look_at_spares, &onlooker), 0);
    for (int i = 0; i < 20; i++) {
        MUST(groups_create(array_groups(rig->array), "new", RAID_0, ONE_SLOT(FIRST_SPARE_SLOT),
                           &error));
        MUST(groups_destroy(array_groups(rig->array), "new", &error));
    }
    onlooker.stopping = true;
    pthread_join(thread, NULL);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, spares_can_be_looked_at_while_groups_take_them);
    ADD_FOR_EACH(tests, a_copy_under_writes_never_degrades_its_group, all);
    tcase_add_test(tests, only_the_source_is_read_but_for_what_it_cannot_read);
    tcase_add_test(tests, bad_tags_of_the_source_do_not_stay_on_the_target);
    ADD_FOR_EACH(tests, a_copy_whose_source_dies_is_a_rebuild_of_the_rest, moments);
    ADD_FOR_EACH(tests, a_copy_whose_target_dies_leaves_the_group_as_it_was, moments);
    ADD_FOR_EACH(tests, another_member_dies_during_a_copy_and_is_rebuilt_beside_it, moments);
    tcase_add_test(tests, a_member_can_be_copied_while_it_is_itself_rebuilt);
    tcase_add_loop_test(tests, a_copy_resumes_where_it_was, 0, 3);
    tcase_add_test(tests, an_older_image_of_the_target_is_copied_to_afresh);
    tcase_add_test(tests, a_held_copy_stays_held_when_more_is_written);
    tcase_add_loop_test(tests, a_target_with_no_space_holds_up_only_its_copy, 0, 2);
    tcase_add_test(tests, sixty_errors_start_a_copy_at_once_and_leave_the_drive_not_ready);
    tcase_add_loop_test(sweeps, every_crash_during_a_copy, 0, 2);
    tcase_add_test(sweeps, every_crash_while_full_stripes_go_unjournaled_to_a_target);
}
