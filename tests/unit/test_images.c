/* Images that are cut short, deleted or replaced behind the array's back. */
#include "support/rig.h"
#include "support/suite.h"

#include "array/hardware/inventory.h"
#include "array/internal.h"

#define STRIPES 8U
#define AFRESH_EVENT "had an image that was cut short"

static const struct geometry raid0 = {RAID_0, 2};
static const struct geometry raid5 = {RAID_5, 3};

static void cut(struct rig *rig, const char *path, uint64_t bytes)
{
    g_autoptr(host_file) file = NULL;
    ck_assert_int_eq(rig->host->engine->open(rig->host, path, 0, &file), 0);
    ck_assert_int_eq(rig->host->engine->resize(file, bytes), 0);
    ck_assert_int_eq(host_do(file, HOST_SYNC, NULL, 0, 0), 0);
}

/* It keeps the first half of its stripes. */
static uint64_t half_way(const struct rig *rig)
{
    return LABEL_AREA_BYTES + layout_cell_offset(&rig->layout, STRIPES / 2);
}

static void cut_member(struct rig *rig, uint32_t member)
{
    cut(rig, rig_place_in(FIRST_MEMBER_SLOT + member, 0).path, half_way(rig));
}

static void cut_and_regrow_member(struct rig *rig, uint32_t member)
{
    const uint32_t slot = FIRST_MEMBER_SLOT + member;
    const struct drive *drive = hardware_occupant(rig->array->hardware, slot)->handle;
    const uint64_t whole_bytes = label_image_bytes(drive_label(drive));
    cut_member(rig, member);
    cut(rig, rig_place_in(slot, 0).path, whole_bytes);
}

static char *shelf_path_of(struct rig *rig, uint32_t slot)
{
    return shelf_image_path(hardware_occupant(rig->array->hardware, slot)->serial);
}

static void check_rebuilt_in_full(struct rig *rig)
{
    rig_wait_idle(rig);
    ck_assert_uint_eq(rig_count_events(rig, AFRESH_EVENT), 1);
    ck_assert_uint_eq(rig_group(rig).status.rebuilt_bytes, STRIPES * CELL_BYTES);
    rig_check_sound(rig);
    rig_pull(rig, bit(1));
    rig_check(rig);
}

enum occasion {
    WHILE_DOWN,
    AFTER_A_CRASH,
    ON_THE_SHELF,
    IN_USE,
    IN_USE_AND_REGROWN,
    OCCASIONS,
};

START_TEST(a_member_that_is_cut_short_is_rebuilt_in_full)
{
    struct rig *rig = rig_new(raid5, STRIPES, 1);
    g_autofree char *shelved = shelf_path_of(rig, FIRST_MEMBER_SLOT);
    rig_fill(rig);
    if (_i == ON_THE_SHELF) {
        rig_pull(rig, bit(0));
        cut(rig, shelved, half_way(rig));
        rig_insert(rig, bit(0));
    } else if (_i == IN_USE) {
        cut_member(rig, 0);
        array_watch_files(rig->array);
        rig_wait_idle(rig);
        ck_assert_uint_eq(rig_count_events(rig, "its image has been cut short"), 1);
        ASSERT_STATE(rig, "degraded");
        MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(FIRST_MEMBER_SLOT), &error));
    } else if (_i == IN_USE_AND_REGROWN) {
        cut_and_regrow_member(rig, 0);
        array_watch_files(rig->array);
        rig_wait_idle(rig);
        rig_crash(rig, KEEP_NONE);
        rig_restart(rig);
    } else {
        if (_i == AFTER_A_CRASH)
            rig_crash(rig, KEEP_ALL);
        rig_stop(rig);
        cut_member(rig, 0);
        rig_restart(rig);
    }
    check_rebuilt_in_full(rig);
    rig_free(rig);
}
END_TEST

static void keep_state(struct memory_host *host, void *states)
{
    for (enum survival survival = KEEP_ALL; survival <= KEEP_NONE; survival++) {
        if (((GPtrArray *)states)->len < 24)
            g_ptr_array_add(states, memory_host_crash(host, survival, 0));
    }
}

START_TEST(a_crash_while_an_image_is_made_whole_leaves_no_hollow_member)
{
    struct rig *rig = rig_new(raid5, STRIPES, 1);
    g_autoptr(GPtrArray) states = g_ptr_array_new();
    g_autofree char *shelved = shelf_path_of(rig, FIRST_MEMBER_SLOT);
    rig_fill(rig);
    rig_pull(rig, bit(0));
    cut(rig, shelved, half_way(rig));
    rig_hold(rig, 0);
    rig->memory->context = states;
    rig->memory->at_crash_point = keep_state;
    rig_insert(rig, bit(0));
    rig_wait_idle(rig);
    rig->memory->at_crash_point = NULL;
    ck_assert_uint_gt(states->len, 8);
    for (guint i = 0; i < states->len; i++) {
        struct rig *copy = rig_copy_on(rig, states->pdata[i]);
        rig_restart(copy);
        if (rig_drive_state(copy, FIRST_MEMBER_SLOT) == DRIVE_PULLED)
            rig_insert(copy, bit(0));
        rig_hold(copy, NO_HOLD);
        rig_wait_idle(copy);
        rig_pull(copy, bit(1));
        rig_check(copy);
        rig_free(copy);
    }
    rig_free(rig);
}
END_TEST

START_TEST(a_short_member_waits_untouched_until_its_group_can_do_without_it)
{
    struct rig *rig = rig_new(raid5, STRIPES, 1);
    rig_fill(rig);
    /* With nothing in its journal, the group does not leave the pulled member behind. */
    if (_i == 0)
        rig_restart(rig);
    rig_pull(rig, bit(2));
    rig_stop(rig);
    cut_member(rig, 0);
    rig_restart(rig);
    ASSERT_STATE(rig, "faulted");
    ck_assert_uint_eq(rig_count_events(rig, "0_0_4.img is cut short"), 1);
    if (_i == 1) {
        MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(FIRST_MEMBER_SLOT), &error));
        rig_check_range(rig, 0, STRIPES / 2 * rig->layout.stripe_bytes);
    }
    rig_insert(rig, bit(2));
    check_rebuilt_in_full(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_raid_0_gives_what_is_left_once_it_is_healed)
{
    struct rig *rig = rig_new(raid0, STRIPES, 1);
    const uint64_t stripe = rig->layout.stripe_bytes;
    rig_fill(rig);
    rig_stop(rig);
    cut_member(rig, 0);
    rig_restart(rig);
    ASSERT_STATE(rig, "faulted");
    MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(FIRST_MEMBER_SLOT), &error));
    ck_assert_int_eq(array_health(rig->array), HEALTH_DEGRADED);
    for (uint64_t at = 0; at < STRIPES * stripe; at += ELEMENT_BYTES) {
        if (at < STRIPES / 2 * stripe || rig_member_at(rig, at) != 0)
            rig_check_range(rig, at, ELEMENT_BYTES);
        else
            ck_assert_int_eq(block_read(rig->lun.device, rig_buffer(1), 1, at), -EIO);
    }
    rig_free(rig);
}
END_TEST

START_TEST(a_raid_0_takes_a_whole_copy_back_when_it_is_healed)
{
    struct rig *rig = rig_new(raid0, STRIPES, 1);
    rig_fill(rig);
    rig_restart(rig);
    struct memory_host *backup = memory_host_crash(rig->memory, KEEP_ALL, 0);
    cut_member(rig, 0);
    array_watch_files(rig->array);
    rig_wait_idle(rig);
    ASSERT_STATE(rig, "faulted");
    memory_host_copy_file(backup, rig->memory, rig_place_in(FIRST_MEMBER_SLOT, 0).path);
    MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(FIRST_MEMBER_SLOT), &error));
    rig_check_sound(rig);
    rig_restart(rig);
    rig_check_sound(rig);
    memory_host_free(backup);
    rig_free(rig);
}
END_TEST

START_TEST(a_copy_starts_again_if_its_target_is_cut_short)
{
    struct rig *rig = rig_new(raid5, STRIPES, 1);
    uint64_t job_id;
    rig_fill(rig);
    rig_add_spares(rig, 1);
    rig_hold(rig, 75);
    MUST(groups_copy_drive(array_groups(rig->array), FIRST_MEMBER_SLOT, FIRST_SPARE_SLOT, &job_id,
                           &error));
    rig_wait_idle(rig);
    rig_stop(rig);
    cut(rig, rig_place_in(FIRST_SPARE_SLOT, 0).path, half_way(rig));
    rig_restart(rig);
    rig_hold(rig, NO_HOLD);
    rig_wait_idle(rig);
    ck_assert_uint_eq(rig_count_events(rig, AFRESH_EVENT), 1);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_member_that_has_lost_its_journal_is_not_salvaged)
{
    struct rig *rig = rig_new(raid0, STRIPES, 1);
    rig_fill(rig);
    rig_stop(rig);
    cut(rig, rig_place_in(FIRST_MEMBER_SLOT, 0).path, MIB);
    rig_restart(rig);
    MUST_REFUSE(ENODATA, hardware_heal_drives(array_hardware(rig->array),
                                              ONE_SLOT(FIRST_MEMBER_SLOT), &error));
    rig_free(rig);
}
END_TEST

START_TEST(a_short_segment_or_system_drive_is_made_whole)
{
    struct rig *rig = rig_new(raid5, 1, 1);
    MUST(hardware_add_drives(array_hardware(rig->array), ONE_SLOT(40),
                             (struct drive_order){DRIVE_SAS, DRIVE_MAX_BYTES, NULL}, &error));
    const struct drive_label label =
        *drive_label(hardware_occupant(rig->array->hardware, 40)->handle);
    g_autofree char *segment = image_segment_path(label.serial, 2);
    rig_stop(rig);
    cut(rig, segment, GIB);
    for (uint32_t slot = 0; slot < SYSTEM_DRIVES; slot++)
        cut(rig, rig_place_in(slot, 0).path, slot * MIB + BLOCK_BYTES);
    rig_restart(rig);
    rig_restart(rig);
    ck_assert_uint_eq(rig_count_events(rig, AFRESH_EVENT), 1 + SYSTEM_DRIVES);
    ck_assert_int_eq(array_health(rig->array), HEALTH_OK);

    ck_assert_int_eq(rig->host->engine->remove(rig->host, segment), 0);
    array_watch_files(rig->array);
    rig_wait_idle(rig);
    ck_assert_int_eq(rig_drive_state(rig, 40), DRIVE_OFFLINE);
    rig_free(rig);
}
END_TEST

START_TEST(a_deleted_member_is_lost_at_the_first_write_and_can_be_replaced)
{
    struct rig *rig = rig_new(raid5, STRIPES, 1);
    rig_fill(rig);
    ck_assert_int_eq(rig->host->engine->remove(rig->host, rig_place_in(FIRST_MEMBER_SLOT, 0).path),
                     0);
    rig_fill(rig);
    ASSERT_STATE(rig, "degraded");
    rig_wait_idle(rig);
    ck_assert_uint_eq(rig_count_events(rig, "its image has been deleted or replaced"), 1);
    MUST(hardware_replace_drive(array_hardware(rig->array), FIRST_MEMBER_SLOT,
                                (struct drive_order){DRIVE_TYPE_COUNT, 0, NULL}, &error));
    rig_run_out_spare_delay(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

enum nvram_loss {
    DELETED,
    CUT_SHORT,
    MOVED_AWAY, /* which only the watch sees */
    NVRAM_LOSSES,
};

static void lose_nvram(struct rig *rig, enum nvram_loss loss)
{
    if (loss == CUT_SHORT)
        cut(rig, "nvram", BLOCK_BYTES);
    else if (loss == DELETED)
        ck_assert_int_eq(rig->host->engine->remove(rig->host, "nvram"), 0);
    else
        ck_assert_int_eq(host_move(rig->host, "nvram", "away"), 0);
}

START_TEST(a_flush_goes_to_the_drives_once_nvram_is_lost)
{
    struct rig *rig = rig_new_cached(raid5, STRIPES, 1);
    rig_write(rig, 0, 3 * BLOCK_BYTES);
    lose_nvram(rig, (enum nvram_loss)_i);
    rig_write(rig, ELEMENT_BYTES, BLOCK_BYTES);
    rig_fsync(rig);
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(an_idle_array_cleans_its_cache_once_nvram_is_lost)
{
    struct rig *rig = rig_new_cached(raid5, STRIPES, 1);
    rig_write(rig, 0, 3 * BLOCK_BYTES);
    rig_fsync(rig);
    lose_nvram(rig, (enum nvram_loss)_i);
    array_watch_files(rig->array);
    ck_assert_uint_eq(rig_count_events(rig, "cannot write nvram"), 1);
    ck_assert_int_eq(array_health(rig->array), HEALTH_DEGRADED);
    while (!array_is_idle(rig->array))
        g_thread_yield();
    array_watch_files(rig->array);
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_member_that_is_cut_short_is_rebuilt_in_full, 0, OCCASIONS);
    tcase_add_test(tests, a_crash_while_an_image_is_made_whole_leaves_no_hollow_member);
    tcase_add_loop_test(tests, a_short_member_waits_untouched_until_its_group_can_do_without_it, 0,
                        2);
    tcase_add_test(tests, a_raid_0_gives_what_is_left_once_it_is_healed);
    tcase_add_test(tests, a_raid_0_takes_a_whole_copy_back_when_it_is_healed);
    tcase_add_test(tests, a_copy_starts_again_if_its_target_is_cut_short);
    tcase_add_test(tests, a_member_that_has_lost_its_journal_is_not_salvaged);
    tcase_add_test(tests, a_short_segment_or_system_drive_is_made_whole);
    tcase_add_test(tests, a_deleted_member_is_lost_at_the_first_write_and_can_be_replaced);
    tcase_add_loop_test(tests, a_flush_goes_to_the_drives_once_nvram_is_lost, 0, MOVED_AWAY);
    tcase_add_loop_test(tests, an_idle_array_cleans_its_cache_once_nvram_is_lost, 0, NVRAM_LOSSES);
}
