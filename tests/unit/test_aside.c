/* Full stripes that are written once, to places that hold nothing. */
#include "array/internal.h"
#include "cache/log.h"
#include "raid/journal.h"
#include "support/suite.h"
#include "support/sweep.h"

#define STRIPES 4U

static const struct geometry geometries[] = {{RAID_6, 5}, {RAID_5, 3}, {RAID_10, 4}, {RAID_0, 2}};
static const struct geometry *const raid5 = &geometries[1];

static struct rig *aside_rig(struct geometry geometry, uint32_t stripes, uint32_t seed)
{
    struct rig *rig = rig_new(geometry, stripes, seed);
    rig->writes_aside = true;
    return rig;
}

static bool is_member(const char *path)
{
    return g_pattern_match_simple("drives/0_0_?.img", path) && strcmp(path, "drives/0_0_4") > 0;
}

struct tally {
    _Atomic uint64_t member_bytes;
    _Atomic uint32_t log_syncs;
};

static int count_writes(const char *path, const struct host_op *op, void *context)
{
    struct tally *tally = context;
    if (is_member(path) && (op->kind == HOST_WRITE || op->kind == HOST_WRITE_DURABLE))
        tally->member_bytes += op->length;
    tally->log_syncs += op->kind == HOST_SYNC && g_str_equal(path, LOG_FILE);
    return 0;
}

static void tally_from_now(struct rig *rig, struct tally *tally)
{
    rig_wait_idle(rig);
    *tally = (struct tally){0};
    rig->memory->context = tally;
    rig->memory->interfere = count_writes;
}

static uint64_t used_bytes(struct rig *rig)
{
    return memory_host_used_bytes(rig->memory, rig_place_in(FIRST_MEMBER_SLOT, 0).path);
}

START_TEST(a_full_stripe_is_written_once_and_an_overwrite_moves_it)
{
    struct rig *rig = aside_rig(geometries[0], STRIPES, 1);
    struct tally tally;
    rig_write(rig, 0, 1);
    rig_zero(rig, 0, rig->size_bytes);
    for (uint32_t round = 0; round < 3; round++) {
        const uint64_t before = rig_locate(rig, 0).offset;
        tally_from_now(rig, &tally);
        rig_fill(rig);
        ck_assert_uint_eq(tally.member_bytes, 5 * (STRIPES * CELL_BYTES + BLOCK_BYTES));
        ck_assert((rig_locate(rig, 0).offset != before) == (round > 0));
        rig_check(rig);
    }
    rig_restart(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

/* Over nothing and over itself, into a place just left, beside journalled changes and discards. */
static void sweep_moves(struct sweep *sweep)
{
    struct rig *rig = sweep->rig;
    const uint64_t stripe = rig->layout.stripe_bytes;
    SWEEP(sweep, rig_write(rig, 0, 2 * stripe));
    SWEEP(sweep, rig_write(rig, 4096, 9000));
    SWEEP(sweep, rig_write(rig, 0, stripe));
    SWEEP(sweep, rig_write(rig, 512, 512));
    SWEEP(sweep, rig_write(rig, 0, stripe));
    SWEEP(sweep, rig_write(rig, stripe - 8192, 2 * stripe + 20000));
    SWEEP(sweep, ck_assert_int_eq(group_exclusively(rig_inner_group(rig), checkpoint), 0));
    SWEEP(sweep, rig_write(rig, stripe, stripe));
    SWEEP(sweep, rig_zero(rig, stripe, 2 * stripe));
    SWEEP(sweep, rig_write(rig, stripe + 512, stripe));
}

START_TEST(moves_survive_a_crash_and_the_loss_of_drives)
{
    struct sweep sweep;
    sweep_init(&sweep, aside_rig(geometries[_i], STRIPES, (uint32_t)_i));
    sweep_moves(&sweep);
    sweep_finish(&sweep, 60);
}
END_TEST

START_TEST(moves_survive_a_crash_of_a_degraded_group)
{
    struct rig *rig = aside_rig(geometries[_i], STRIPES, (uint32_t)_i);
    struct sweep sweep;
    rig_fill(rig);
    rig_pull(rig, bit(1));
    sweep_init(&sweep, rig);
    sweep.weak = bit(1);
    rig_write(rig, 0, 1);
    sweep_moves(&sweep);
    sweep_finish(&sweep, 60);
}
END_TEST

static int refuse_first_record(const char *path, const struct host_op *op, void *context)
{
    (void)context;
    return op->kind == HOST_WRITE_DURABLE && g_str_equal(path, "drives/0_0_4.img") ? -ENOSPC : 0;
}

static void write_after_a_refusal(struct rig *rig)
{
    const struct block_piece piece = {0, rig->layout.stripe_bytes, rig->model->data};
    fill_randomly(rig->random, piece.buffer, piece.length);
    rig->memory->interfere = refuse_first_record;
    ck_assert_int_eq(block_write_aside(rig->lun.device, &piece, 1), -ENOSPC);
    rig->memory->interfere = NULL;
    ck_assert_int_eq(block_write_aside(rig->lun.device, &piece, 1), 0);
}

/* The running array drops the transaction and punches again, but a start would apply it. */
START_TEST(replay_makes_no_hole_where_a_dropped_stripe_has_been_written)
{
    struct rig *rig = aside_rig(*raid5, STRIPES, 1);
    struct block_device *group = group_device(rig_inner_group(rig));
    const uint64_t freed = _i == 0 ? 0 : layout_donor(&rig->layout, 0) * rig->layout.stripe_bytes;
    struct sweep sweep;
    if (_i == 1)
        rig_fill(rig);
    ck_assert_int_eq(block_write(group, "x", 1, freed), 0);
    ck_assert_int_eq(block_zero(group, freed, rig->layout.stripe_bytes), 0);
    sweep_init(&sweep, rig);
    SWEEP(&sweep, write_after_a_refusal(rig));
    sweep_finish(&sweep, 10);
}
END_TEST

/* While an older transaction is under way, no record says that later ones have been committed. */
START_TEST(a_move_counts_as_committed_once_its_donor_has_been_used_again)
{
    struct rig *rig = aside_rig(geometries[3], STRIPES, 1);
    const uint64_t stripe = rig->layout.stripe_bytes;
    const uint64_t donor = layout_donor(&rig->layout, 0) * stripe;
    struct group *group = rig_inner_group(rig);
    struct transaction *slow = g_new0(struct transaction, 1);
    rig_fill(rig);
    rig_wait_idle(rig);
    g_queue_push_head(&group->committing, slow);
    struct place payload = rig_place_in(
        FIRST_MEMBER_SLOT, journal_offset(group, 0, group->members[0].journal_head + BLOCK_BYTES));
    rig_write(rig, 0, stripe + SECTOR_BYTES);
    ck_assert_int_eq(block_write(group_device(group), "x", 1, donor), 0);
    g_free(g_queue_pop_head(&group->committing));
    rig_crash(rig, KEEP_NONE);
    rig_flip(rig, payload);
    rig_restart(rig);
    char found = 0;
    rig_check_range(rig, 0, stripe);
    ck_assert_int_eq(block_read(group_device(rig_inner_group(rig)), &found, 1, donor), 0);
    ck_assert_int_eq(found, 'x');
    rig_free(rig);
}
END_TEST

START_TEST(a_stripe_stays_in_place_while_that_of_its_donor_is_unknown)
{
    struct rig *rig = aside_rig(*raid5, STRIPES, 1);
    const uint64_t page =
        rig->layout.place_pages_start + layout_donor(&rig->layout, 0) / MAP_PAGE_PLACES;
    const struct group *group = rig_inner_group(rig);
    const uint64_t offset = map_page_offset(group, &group->members[0], page);
    static const uint8_t zeros[BLOCK_BYTES];
    rig_fill(rig);
    rig_fill(rig);
    rig_stop(rig);
    for (uint32_t i = 0; i < raid5->members; i++)
        rig_poke(rig, rig_place_in(FIRST_MEMBER_SLOT + i, offset), zeros, sizeof zeros);
    rig_restart(rig);
    rig_pull(rig, bit(0));
    const struct block_piece piece = {0, rig->size_bytes, rig->model->data};
    ck_assert_int_eq(block_write_aside(rig->lun.device, &piece, 1), -EXDEV);
    rig_insert(rig, bit(0));
    rig_fill(rig);
    rig_check(rig);
    rig_free(rig);
}
END_TEST

static int drop_syncs_of_members(const char *path, const struct host_op *op, void *context)
{
    (void)context;
    return op->kind == HOST_SYNC && is_member(path);
}

START_TEST(the_sweep_catches_a_record_that_overtakes_its_data)
{
    struct sweep sweep;
    sweep_init(&sweep, aside_rig(*raid5, STRIPES, 1));
    rig_fill(sweep.rig);
    sweep.rig->memory->interfere = drop_syncs_of_members;
    SWEEP(&sweep, rig_fill(sweep.rig));
    ck_assert_ptr_nonnull(sweep.failure);
    rig_free(sweep.rig);
    sweep_clear(&sweep);
}
END_TEST

static void write_some_stripes(struct rig *rig, uint64_t stripes)
{
    const uint64_t first = g_rand_int(rig->random) % stripes;
    const uint64_t count = MIN(1 + g_rand_int(rig->random) % 12, stripes - first);
    rig_write(rig, first * rig->layout.stripe_bytes, count * rig->layout.stripe_bytes);
}

/* More stripes than there are donors, so that they take each other's places. */
START_TEST(stripes_that_have_moved_are_rebuilt_copied_repaired_and_recovered)
{
    const struct geometry geometry = _i == 0 ? (struct geometry){RAID_1, 2} : geometries[2];
    const uint32_t stripes = _i == 0 ? 300 : 540;
    struct rig *rig = aside_rig(geometry, stripes, (uint32_t)_i);
    uint64_t job;
    rig_fill(rig);
    rig_fill(rig);
    for (uint32_t round = 0; round < 8; round++) {
        for (uint32_t i = 0; i < 6; i++) {
            write_some_stripes(rig, stripes);
            rig_random_io(rig, 2);
        }
        if (round % 4 == 0)
            rig_pull(rig, bit(round / 4));
        else if (round % 4 == 1)
            rig_insert(rig, bit(round / 4));
        else
            rig_crash(rig, round % 2 ? KEEP_SOME : KEEP_ALL);
        if (round % 4 >= 2)
            rig_restart(rig);
        rig_wait_idle(rig);
    }
    rig_check_sound(rig);

    rig_add_spares(rig, 1);
    rig_hold(rig, 50);
    MUST(groups_copy_drive(array_groups(rig->array), FIRST_MEMBER_SLOT, NO_SLOT, &job, &error));
    rig_wait_idle(rig);
    rig_fill(rig);
    rig_hold(rig, NO_HOLD);
    rig_check_sound(rig);
    ck_assert_uint_eq(rig_group(rig).slots[0], FIRST_SPARE_SLOT);

    rig_flip(rig, rig_locate(rig, 5000));
    ck_assert_uint_eq(rig_verify(rig), 1);
    rig_free(rig);
}
END_TEST

START_TEST(a_bad_place_is_traced_to_the_stripe_that_has_moved_there)
{
    struct rig *rig = aside_rig(*raid5, STRIPES, 1);
    rig_fill(rig);
    rig_fill(rig);
    const uint64_t byte = rig->layout.stripe_bytes + 5000;
    const uint64_t offset = rig_locate(rig, byte).offset;
    const struct drive *drive = rig_inner_group(rig)->members[rig_member_at(rig, byte)].drive;
    bool mended = false;
    rig_flip(rig, rig_locate(rig, byte));
    ck_assert_int_eq(group_rewrite(rig_inner_group(rig), drive_label(drive),
                                   (struct range){offset, offset + 1}, &mended),
                     0);
    ck_assert(mended);
    ck_assert_uint_eq(rig_verify(rig), 0);
    rig_free(rig);
}
END_TEST

START_TEST(moves_leave_the_images_sparse)
{
    struct rig *rig = aside_rig(*raid5, 40, 1);
    rig_fill(rig);
    rig_restart(rig);
    const uint64_t full = used_bytes(rig);
    for (uint32_t round = 0; round < 3; round++)
        rig_fill(rig);
    ck_assert_uint_le(used_bytes(rig), full + 41 * CELL_BYTES);
    rig_restart(rig);
    ck_assert_uint_le(used_bytes(rig), full + CELL_BYTES);
    rig_fill(rig);
    rig_fill(rig);
    rig_zero(rig, 0, rig->size_bytes);
    ck_assert_uint_le(used_bytes(rig), full - 39 * CELL_BYTES);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

/* As a quota does, which the host's free space does not show. */
static int refuse_free_places(const char *path, const struct host_op *op, void *context)
{
    const uint64_t *start = context;
    return is_member(path) && op->kind == HOST_WRITE && op->offset - *start < STRIPES * CELL_BYTES
               ? -ENOSPC
               : 0;
}

START_TEST(an_overwrite_that_has_no_space_to_move_raises_no_alert)
{
    struct rig *rig = rig_new_cached(*raid5, 16, 1);
    uint64_t start = cell_offset(rig_inner_group(rig), 0, layout_donor(&rig->layout, 0));
    rig_fill(rig);
    rig_empty_cache(rig);
    const uint64_t before = rig_locate(rig, 0).offset;
    rig->memory->context = &start;
    rig->memory->interfere = refuse_free_places;
    rig_fill(rig);
    rig_let_clean(rig_client(rig));
    ck_assert_uint_eq(rig_locate(rig, 0).offset, before);
    ck_assert_uint_eq(rig_count_events(rig, "the host disk is full"), 0);
    rig_empty_cache(rig);
    rig_check(rig);
    rig_free(rig);
}
END_TEST

enum obstacle {
    NO_OBSTACLE,
    ONE_DONOR_WRITTEN,
    FULL_GROUP,
    FULL_HOST,
    FAULT_ON_A_DRIVE,
    OBSTACLES,
};

static void obstruct(struct rig *rig, enum obstacle obstacle)
{
    struct block_device *group = group_device(rig_inner_group(rig));
    const uint64_t first = layout_donors(&rig->layout).start;
    const uint64_t count = obstacle == FULL_GROUP ? rig->layout.stripes - first : 1;
    for (uint64_t i = 0; i < count && (obstacle == ONE_DONOR_WRITTEN || obstacle == FULL_GROUP);
         i++)
        ck_assert_int_eq(block_write(group, "x", 1, (first + i) * rig->layout.stripe_bytes), 0);
    if (obstacle == FULL_HOST)
        rig->memory->free_bytes = 100 * MIB;
    struct fault_spec fault = fault_of_kind(FAULT_MEDIA);
    fault.bytes = (struct range){100 * MIB, 101 * MIB};
    if (obstacle == FAULT_ON_A_DRIVE)
        rig_fault(rig, FIRST_MEMBER_SLOT, fault);
    rig_restart(rig);
}

/* The smallest cache takes all of it before it cleans any. */
START_TEST(a_stream_needs_no_sync_of_the_log_unless_it_has_to_stay_in_place)
{
    struct rig *rig = rig_new_cached(*raid5, 16, 1);
    const bool moves = _i <= ONE_DONOR_WRITTEN;
    struct tally tally;
    rig_fill(rig);
    rig_empty_cache(rig);
    obstruct(rig, (enum obstacle)_i);
    const uint64_t before = rig_locate(rig, rig->layout.stripe_bytes).offset;
    rig_write(rig, 0, 1);
    tally_from_now(rig, &tally);
    rig_fill(rig);
    rig_let_clean(rig_client(rig));
    ck_assert((tally.log_syncs == 0) == moves);
    ck_assert_uint_lt(tally.member_bytes, 3 * 20 * CELL_BYTES);
    rig->memory->interfere = NULL;
    ck_assert((rig_locate(rig, rig->layout.stripe_bytes).offset != before) == moves);
    rig_fsync(rig);
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    rig_check(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_stream_that_spares_the_log_survives_a_crash)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new_cached(geometries[_i], 16, 1));
    struct rig *rig = sweep.rig;
    for (uint32_t round = 0; round < 2; round++) {
        SWEEP(&sweep, (rig_fill(rig), rig_let_clean(rig_client(rig))));
        rig_fsync(rig);
    }
    ck_assert(stripe_map_root(rig_inner_group(rig)->map).has_moves);
    sweep_finish(&sweep, 20);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_full_stripe_is_written_once_and_an_overwrite_moves_it);
    ADD_FOR_EACH(sweeps, moves_survive_a_crash_and_the_loss_of_drives, geometries);
    tcase_add_loop_test(sweeps, moves_survive_a_crash_of_a_degraded_group, 0, 3);
    tcase_add_loop_test(sweeps, a_stream_that_spares_the_log_survives_a_crash, 1, 2);
    tcase_add_loop_test(sweeps, replay_makes_no_hole_where_a_dropped_stripe_has_been_written, 0, 2);
    tcase_add_test(tests, a_move_counts_as_committed_once_its_donor_has_been_used_again);
    tcase_add_test(tests, a_stripe_stays_in_place_while_that_of_its_donor_is_unknown);
    tcase_add_test(tests, the_sweep_catches_a_record_that_overtakes_its_data);
    tcase_add_loop_test(tests, stripes_that_have_moved_are_rebuilt_copied_repaired_and_recovered, 0,
                        2);
    tcase_add_test(tests, a_bad_place_is_traced_to_the_stripe_that_has_moved_there);
    tcase_add_test(tests, an_overwrite_that_has_no_space_to_move_raises_no_alert);
    tcase_add_test(tests, moves_leave_the_images_sparse);
    tcase_add_loop_test(tests, a_stream_needs_no_sync_of_the_log_unless_it_has_to_stay_in_place, 0,
                        OBSTACLES);
}
