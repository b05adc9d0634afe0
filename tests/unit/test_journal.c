/* A journal record has the tags of its rows alone, and replay patches them into the others. */
#include "raid/internal.h"
#include "support/suite.h"
#include "support/sweep.h"

static const struct geometry raid6 = {RAID_6, 6};

/* With nothing in the journal, and an epoch begun. */
static struct rig *filled_rig(struct geometry geometry, uint32_t stripes)
{
    struct rig *rig = rig_new(geometry, stripes, 1);
    rig_fill(rig);
    ck_assert_uint_eq(rig_verify(rig), 0);
    return rig;
}

/* The same rows of each stripe, in one call. */
static void write_in_each_stripe(struct rig *rig, uint64_t length)
{
    struct block_piece pieces[16];
    const uint64_t count = rig->size_bytes / rig->layout.stripe_bytes;
    ck_assert_uint_le(count, G_N_ELEMENTS(pieces));
    for (uint64_t i = 0; i < count; i++) {
        const uint64_t offset = i * rig->layout.stripe_bytes;
        pieces[i] = (struct block_piece){offset, length, rig->model->data + offset};
        fill_randomly(rig->random, pieces[i].buffer, length);
    }
    ck_assert_int_eq(block_writev(rig->lun.device, pieces, count), 0);
}

static int count_durable_bytes(const char *path, const struct host_op *op, void *bytes)
{
    (void)path;
    *(uint64_t *)bytes += op->kind == HOST_WRITE_DURABLE ? op->length : 0;
    return 0;
}

/* Parity stays on the same two members for eight stripes, and so does the first column. */
START_TEST(small_writes_share_a_block_of_tags_in_the_journal)
{
    struct rig *rig = filled_rig(raid6, STRIPES_PER_ROTATION);
    uint64_t bytes = 0;
    rig->memory->context = &bytes;
    rig->memory->interfere = count_durable_bytes;
    write_in_each_stripe(rig, 2 * BLOCK_BYTES);
    rig->memory->interfere = NULL;
    ck_assert_uint_eq(bytes, 3 * (1 + 1 + 2 * STRIPES_PER_ROTATION) * BLOCK_BYTES);
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

/* Rows apart, over and beside each other, and on different members; none has a full record. */
START_TEST(the_rows_of_many_records_are_put_together_after_a_crash)
{
    struct sweep sweep;
    sweep_init(&sweep, filled_rig((struct geometry){RAID_5, 3}, 1));
    struct rig *rig = sweep.rig;
    SWEEP(&sweep, rig_write(rig, 0, 2 * BLOCK_BYTES));
    SWEEP(&sweep, rig_write(rig, 9 * BLOCK_BYTES, SECTOR_BYTES));
    SWEEP(&sweep, rig_zero(rig, BLOCK_BYTES, 2 * BLOCK_BYTES));
    SWEEP(&sweep, rig_write(rig, ELEMENT_BYTES - BLOCK_BYTES, 3 * BLOCK_BYTES));
    SWEEP(&sweep, rig_write(rig, 2 * BLOCK_BYTES + SECTOR_BYTES, SECTOR_BYTES));
    sweep_finish(&sweep, 30);
}
END_TEST

/* The last byte of a block of tags is of the element's last sector, which no record has. */
START_TEST(bad_tags_that_replay_meets_are_repaired_or_listed)
{
    const bool redundant = _i == 0;
    struct rig *rig = filled_rig((struct geometry){redundant ? RAID_5 : RAID_0, 3}, 2);
    /* A later record says that the first has ended, so nothing else calls for a verify there. */
    struct place tags = rig_locate(rig, 0);
    tags.offset--;
    rig_write(rig, 0, BLOCK_BYTES);
    rig_write(rig, rig->layout.stripe_bytes, BLOCK_BYTES);
    rig_crash(rig, KEEP_ALL);
    rig_flip(rig, tags);
    rig_restart(rig);
    rig_wait_idle(rig);
    ck_assert_uint_eq(rig_group(rig).status.repaired_sectors, redundant);
    ck_assert_uint_eq(rig_group(rig).status.lost_sectors, !redundant);
    if (redundant)
        rig_pull(rig, bit(rig_member_at(rig, ELEMENT_BYTES)));
    rig_check_range(rig, 0, redundant ? rig->size_bytes : ELEMENT_BYTES - SECTOR_BYTES);
    rig_free(rig);
}
END_TEST

START_TEST(an_epoch_ends_by_what_has_gone_in_place)
{
    struct rig *rig = filled_rig((struct geometry){RAID_1, 2}, 16);
    const struct group *group = rig_inner_group(rig);
    const uint64_t epoch = group->state.epoch;
    /* The record that takes it to seven eighths is its last. */
    const uint64_t records =
        divide_up(rig->layout.journal_bytes / 8 * 7, (1 + 2 * 16) * BLOCK_BYTES);
    for (uint64_t i = 0; i < records; i++)
        write_in_each_stripe(rig, BLOCK_BYTES);
    ck_assert_uint_eq(group->state.epoch, epoch);
    write_in_each_stripe(rig, BLOCK_BYTES);
    ck_assert_uint_gt(group->state.epoch, epoch);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

static void count_trips(const char *path, const struct host_op *op, void *trips)
{
    (void)path, (void)op;
    ++*(atomic_int *)trips;
}

/* All of the group's I/O waits meanwhile, and each trip takes as long as its slowest drive. */
START_TEST(a_checkpoint_makes_eight_trips_to_the_drives_however_many_they_are)
{
    struct rig *rig = filled_rig((struct geometry){RAID_6, _i == 0 ? 4 : 16}, 8);
    atomic_int trips = 0;
    write_in_each_stripe(rig, BLOCK_BYTES);
    memory_host_hook(rig->memory, count_trips, &trips);
    ck_assert_int_eq(group_exclusively(rig_inner_group(rig), checkpoint), 0);
    ck_assert_int_eq(trips, 8);
    memory_host_hook(rig->memory, NULL, NULL);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, small_writes_share_a_block_of_tags_in_the_journal);
    tcase_add_test(sweeps, the_rows_of_many_records_are_put_together_after_a_crash);
    tcase_add_loop_test(tests, bad_tags_that_replay_meets_are_repaired_or_listed, 0, 2);
    tcase_add_test(tests, an_epoch_ends_by_what_has_gone_in_place);
    tcase_add_loop_test(tests, a_checkpoint_makes_eight_trips_to_the_drives_however_many_they_are,
                        0, 2);
}
