/* The crash sweep over every way of writing, and proof that it notices when the array is broken. */
#include "support/suite.h"
#include "support/sweep.h"

#define STRIPES 4

static const struct geometry geometries[] = {
    {RAID_0, 2}, {RAID_1, 2}, {RAID_10, 4}, {RAID_3, 3}, {RAID_5, 4}, {RAID_6, 6},
};

static const struct geometry redundant[] = {{RAID_1, 2}, {RAID_10, 4}, {RAID_5, 4}, {RAID_6, 5}};

static void finish(struct sweep *sweep, uint32_t fewest_states)
{
    ck_assert_msg(!sweep->failure, "%s", sweep->failure);
    ck_assert_uint_ge(sweep->states_checked, fewest_states);
    rig_free(sweep->rig);
    sweep_clear(sweep);
}

static void sweep_every_way_of_writing(struct sweep *sweep)
{
    struct rig *rig = sweep->rig;
    const uint64_t stripe = rig->layout.stripe_bytes;
    SWEEP(sweep, rig_write(rig, 5000, 9000));                      /* to an unwritten stripe */
    SWEEP(sweep, rig_write(rig, stripe, 2 * stripe));              /* full stripes */
    SWEEP(sweep, rig_write(rig, stripe + 4096, 4096));             /* read-modify-write */
    SWEEP(sweep, rig_write(rig, 2 * stripe - 700, 100));           /* inside a sector */
    SWEEP(sweep, rig_write(rig, 2 * stripe + 512, stripe - 8192)); /* reconstruct */
    SWEEP(sweep, rig_write(rig, stripe / 2, 2 * stripe));          /* several at once */
    SWEEP(sweep, rig_zero(rig, stripe + 1000, 20000));             /* part of a stripe */
    SWEEP(sweep, rig_write(rig, stripe + 8192, 512));              /* inside that hole */
    SWEEP(sweep, rig_zero(rig, stripe - 300, stripe + 5000)); /* a whole stripe and its edges */
    SWEEP(sweep, rig_write(rig, stripe + 100, 3000));         /* over what that left behind */
    SWEEP(sweep, rig_verify(rig));                            /* checkpoints */
}

START_TEST(healthy_writes)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new(geometries[_i], STRIPES, (uint32_t)_i));
    sweep.rig->memory->cannot_punch = _i % 2 == 1;
    sweep_every_way_of_writing(&sweep);
    finish(&sweep, 100);
}
END_TEST

static const struct {
    struct geometry geometry;
    uint32_t missing;
} degradations[] = {
    {{RAID_1, 2}, 0x1}, {{RAID_10, 4}, 0x2}, {{RAID_5, 4}, 0x1},
    {{RAID_5, 4}, 0x2}, {{RAID_6, 5}, 0x4},  {{RAID_6, 5}, 0x6},
};

START_TEST(degraded_writes_and_catching_up)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new(degradations[_i].geometry, STRIPES, (uint32_t)_i));
    struct rig *rig = sweep.rig;
    rig_write(rig, 3 * rig->layout.stripe_bytes, 50000);
    sweep.weak = degradations[_i].missing;
    SWEEP(&sweep, rig_pull(rig, sweep.weak));
    sweep_every_way_of_writing(&sweep);
    SWEEP(&sweep, rig_insert(rig, sweep.weak));
    rig_check_sound(rig);
    finish(&sweep, 100);
}
END_TEST

START_TEST(rebuilding_with_writes_in_between)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new(redundant[_i], STRIPES, (uint32_t)_i));
    struct rig *rig = sweep.rig;
    const uint64_t stripe = rig->layout.stripe_bytes;
    rig_fill(rig);
    rig_add_spares(rig, 1);
    rig_hold(rig, 50);
    sweep.weak = bit(1);
    rig_pull(rig, sweep.weak);
    SWEEP(&sweep, rig_run_out_spare_delay(rig));
    ck_assert_uint_eq(rig_group(rig).status.progress, 50);
    SWEEP(&sweep, rig_write(rig, 100, stripe / 2));
    SWEEP(&sweep, rig_write(rig, 2 * stripe + 100, stripe - 200));
    SWEEP(&sweep, rig_write(rig, 3 * stripe, stripe));
    SWEEP(&sweep, rig_hold(rig, NO_HOLD));
    rig_check_sound(rig);
    finish(&sweep, 60);
}
END_TEST

/* More stripes than two long steps take, of which each writes only its tags and one block. */
START_TEST(rebuilding_two_members_at_once)
{
    struct rig *rig = rig_new((struct geometry){RAID_6, 4}, 600, 1);
    for (uint64_t at = 0; at < rig->size_bytes; at += rig->layout.stripe_bytes)
        rig_write(rig, at + at / rig->layout.stripe_bytes % 32 * BLOCK_BYTES, BLOCK_BYTES);
    rig_add_spares(rig, 2);
    rig_hold(rig, 0);
    rig_pull(rig, bit(1) | bit(2));
    rig_run_out_spare_delay(rig);
    rig_hold(rig, 90);
    rig_wait_idle(rig);
    ck_assert_uint_eq(rig_group(rig).status.progress, 90);
    rig_hold(rig, NO_HOLD);
    rig_wait_idle(rig);
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    rig_pull(rig, bit(0) | bit(3));
    for (uint64_t at = 0; at < rig->size_bytes; at += rig->layout.stripe_bytes)
        rig_check_range(rig, at, rig->layout.stripe_bytes);
    rig_free(rig);
}
END_TEST

static int fail_in_place_writes(const char *path, const struct host_op *op, void *victim)
{
    return op->kind == HOST_WRITE && g_str_equal(path, victim) ? -EIO : 0;
}

START_TEST(a_drive_that_dies_in_the_middle_of_a_write)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new(redundant[_i], STRIPES, (uint32_t)_i));
    struct rig *rig = sweep.rig;
    rig_fill(rig);
    struct place victim = rig_locate(rig, 0);
    sweep.weak = bit(rig_member_at(rig, 0));
    rig->memory->context = victim.path;
    rig->memory->interfere = fail_in_place_writes;
    SWEEP(&sweep, rig_write(rig, 100, 30000));
    ASSERT_STATE(rig, "degraded");
    finish(&sweep, 20);
}
END_TEST

START_TEST(repairing_a_sector)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new((struct geometry){RAID_6, 5}, STRIPES, 1));
    struct rig *rig = sweep.rig;
    rig_fill(rig);
    rig_verify(rig);
    rig_flip(rig, rig_locate(rig, 4096));
    sweep.weak = bit(rig_member_at(rig, 4096));
    sweep.bad_sectors = 1;
    SWEEP(&sweep, rig_check(rig));
    finish(&sweep, 6);
}
END_TEST

START_TEST(configuration_changes)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new((struct geometry){RAID_5, 3}, 1, (uint32_t)_i));
    struct rig *rig = sweep.rig;
    struct array *array = rig->array;
    const struct slot_list pair = {(const uint32_t[]){FIRST_SPARE_SLOT, FIRST_SPARE_SLOT + 1}, 2};
    const struct drive_order same = {DRIVE_TYPE_COUNT, 0, NULL};
    rig_fill(rig);
    sweep.loses_system_drives = _i == 1;
    SWEEP(&sweep, rig_add_spares(rig, 2));
    SWEEP(&sweep, MUST(array_create_group(array, "second", RAID_1, pair, &error)));
    SWEEP(&sweep, MUST(array_create_lun(array, "other", IN_GROUP(GROUP), MIB, &error)));
    SWEEP(&sweep, MUST(array_expand_lun(array, LUN, 2 * MIB, &error)));
    SWEEP(&sweep, MUST(array_destroy_lun(array, "other", &error)));
    SWEEP(&sweep, MUST(array_destroy_group(array, "second", &error)));
    SWEEP(&sweep, MUST(array_move_drive(array, FIRST_SPARE_SLOT, 50, &error)));
    if (!sweep.loses_system_drives)
        SWEEP(&sweep, MUST(array_replace_drive(array, 2, same, &error)));
    finish(&sweep, 150);
}
END_TEST

static const enum sabotage sabotages[] = {SABOTAGE_SYNCS, SABOTAGE_JOURNAL_SYNC, SABOTAGE_JOURNAL};

START_TEST(the_sweep_catches_a_removed_sync_and_a_disabled_journal)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new((struct geometry){RAID_5, 4}, STRIPES, 1));
    sweep.rig->memory->sabotage = sabotages[_i];
    sweep_every_way_of_writing(&sweep);
    ck_assert_ptr_nonnull(sweep.failure);
    rig_free(sweep.rig);
    sweep_clear(&sweep);
}
END_TEST

void add_tests(TCase *tests)
{
    ADD_FOR_EACH(tests, healthy_writes, geometries);
    ADD_FOR_EACH(tests, degraded_writes_and_catching_up, degradations);
    ADD_FOR_EACH(tests, rebuilding_with_writes_in_between, redundant);
    ADD_FOR_EACH(tests, a_drive_that_dies_in_the_middle_of_a_write, redundant);
    tcase_add_test(tests, rebuilding_two_members_at_once);
    tcase_add_test(tests, repairing_a_sector);
    tcase_add_loop_test(tests, configuration_changes, 0, 2);
    ADD_FOR_EACH(tests, the_sweep_catches_a_removed_sync_and_a_disabled_journal, sabotages);
}
