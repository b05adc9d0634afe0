/* The host fails each operation in turn: for lack of space, or with an I/O error. */
#include "support/rig.h"
#include "support/suite.h"
#include "support/sweep.h"

struct fault {
    atomic_int countdown; /* operations until it strikes */
    atomic_bool struck;
    int result;
    char victim[32]; /* of an I/O error */
};

/* Once full, the disk stays full, even for space that was reserved: some filesystems do that. */
static int strike(const char *path, const struct host_op *op, void *context)
{
    struct fault *fault = context;
    if (fault->result == -ENOSPC && (op->kind == HOST_READ || op->kind == HOST_PUNCH))
        return 0;
    if (fault->result == -EIO && !g_str_equal(path, fault->victim))
        return 0;
    if (--fault->countdown >= 0)
        return 0;
    fault->struck = true;
    return fault->result;
}

static struct rig *armed_rig(struct fault *fault)
{
    struct rig *rig = rig_new((struct geometry){RAID_5, 3}, 4, 1);
    rig_write(rig, 0, 2 * rig->layout.stripe_bytes);
    rig_restart(rig);
    rig->memory->context = fault;
    rig->memory->interfere = strike;
    return rig;
}

/* After a write that failed, each of its sectors may be either. */
static void accept_either(struct rig *rig, const uint8_t *attempted, struct range range)
{
    g_autofree uint8_t *found = g_malloc(range_length(range));
    ck_assert_int_eq(block_read(rig->lun.device, found, range_length(range), range.start), 0);
    model_allow(rig->model, range, attempted);
    MUST_AGREE(model_settle(rig->model, range, found));
}

enum aftermath {
    CARRY_ON,
    CRASH,
    LOSE_A_DRIVE,
    AFTERMATHS
};

START_TEST(a_full_disk_fails_no_drive_and_loses_nothing)
{
    int points = 0;
    for (bool struck = true; struck; points++) {
        struct fault fault = {.countdown = points, .result = -ENOSPC};
        struct rig *rig = armed_rig(&fault);
        rig->memory->free_bytes = points % 2 ? TIB : MIB;
        const uint64_t stripe = rig->layout.stripe_bytes;
        const struct range range = {stripe + BLOCK_BYTES, 3 * stripe};
        g_autofree uint8_t *bytes = g_malloc(range_length(range));
        fill_randomly(rig->random, bytes, range_length(range));

        const int result = block_write(rig->lun.device, bytes, range_length(range), range.start);
        struck = fault.struck || points % 2 == 1;
        ck_assert_int_eq(result, fault.struck ? -ENOSPC : 0);
        ck_assert(rig_group(rig).status.short_of_space == fault.struck);
        ASSERT_STATE(rig, "optimal");
        rig_check_range(rig, 0, stripe);

        if (_i == LOSE_A_DRIVE)
            rig_pull(rig, bit(points % 3));
        rig->memory->interfere = NULL;
        if (_i == CRASH) {
            rig_crash(rig, KEEP_SOME);
            rig_restart(rig);
        }
        accept_either(rig, bytes, range);
        rig_check(rig);
        if (_i == LOSE_A_DRIVE)
            rig_insert(rig, bit(points % 3));
        rig_write(rig, 3 * stripe, stripe);
        ck_assert(!rig_group(rig).status.short_of_space);
        rig_check_sound(rig);
        rig_free(rig);
    }
    ck_assert_int_gt(points, 15);
}
END_TEST

static int strike_once(const char *path, const struct host_op *op, void *context)
{
    const struct fault *fault = context;
    return fault->struck ? 0 : strike(path, op, context);
}

START_TEST(a_host_that_lacks_space_only_once_fails_no_write)
{
    int points = 0;
    for (bool struck = true; struck; points++) {
        struct fault fault = {.countdown = points, .result = -ENOSPC};
        struct rig *rig = armed_rig(&fault);
        rig->memory->interfere = strike_once;
        rig_write(rig, rig->layout.stripe_bytes + BLOCK_BYTES, 2 * rig->layout.stripe_bytes);
        struck = fault.struck;
        rig_wait_idle(rig);
        rig->memory->interfere = NULL;
        ck_assert(!rig_group(rig).status.short_of_space);
        rig_check_sound(rig);
        rig_free(rig);
    }
    ck_assert_int_gt(points, 5);
}
END_TEST

/* As a copy-on-write host does, that has just had room for the journal's records. */
static int refuse_all_but_records(const char *path, const struct host_op *op, void *context)
{
    (void)path, (void)context;
    return op->kind == HOST_WRITE || (op->kind == HOST_WRITE_DURABLE &&
                                      memcmp(op->vector[0].iov_base, "LUNBOXJR", 8) != 0)
               ? -ENOSPC
               : 0;
}

START_TEST(everything_can_be_read_while_the_host_has_no_room_for_a_replay)
{
    struct rig *rig = armed_rig(&(struct fault){.countdown = INT_MAX});
    rig->memory->interfere = NULL;
    rig_random_io(rig, 20);
    rig->memory->interfere = refuse_all_but_records;
    const struct range range = {BLOCK_BYTES, 3 * rig->layout.stripe_bytes};
    g_autofree uint8_t *bytes = g_malloc(range_length(range));
    fill_randomly(rig->random, bytes, range_length(range));
    ck_assert_int_eq(block_write(rig->lun.device, bytes, range_length(range), range.start),
                     -ENOSPC);
    if (_i == CRASH) {
        rig_crash(rig, KEEP_SOME);
        rig->memory->interfere = refuse_all_but_records;
        rig_restart(rig);
    } else if (_i == LOSE_A_DRIVE) {
        rig_pull(rig, bit(1));
    }
    /* After a crash nothing says that the failed write's own records are durable. */
    if (_i != CRASH)
        accept_either(rig, bytes, range);
    rig_check_range(rig, 0, range.start);
    rig_check_range(rig, range.end, rig->size_bytes - range.end);
    ck_assert(rig_group(rig).status.short_of_space);

    rig->memory->interfere = NULL;
    if (_i == CRASH)
        accept_either(rig, bytes, range);
    if (_i == LOSE_A_DRIVE)
        rig_insert(rig, bit(1));
    rig_write(rig, 0, 1);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

static int refuse_records_of_victim(const char *path, const struct host_op *op, void *context)
{
    const struct fault *fault = context;
    return op->kind == HOST_WRITE_DURABLE && g_str_equal(path, fault->victim) ? -ENOSPC : 0;
}

/*
 * The write is dropped for lack of one member's record, but would be replayed without that member.
 * The disk is full at each point of the checkpoint that is to rule that out.
 */
START_TEST(a_failed_write_that_has_read_as_old_stays_so)
{
    int points = 0;
    for (bool struck = true; struck; points++) {
        struct fault fault = {.countdown = INT_MAX, .result = -ENOSPC};
        struct rig *rig = armed_rig(&fault);
        rig_write(rig, rig->layout.stripe_bytes, BLOCK_BYTES);
        g_strlcpy(fault.victim, rig_locate(rig, 0).path, sizeof fault.victim);
        rig_wait_idle(rig);
        rig->memory->interfere = refuse_records_of_victim;
        uint8_t bytes[BLOCK_BYTES];
        fill_randomly(rig->random, bytes, sizeof bytes);
        ck_assert_int_eq(block_write(rig->lun.device, bytes, sizeof bytes, 0), -ENOSPC);

        fault.countdown = points;
        rig->memory->interfere = strike;
        uint8_t found[BLOCK_BYTES];
        const int result = block_read(rig->lun.device, found, sizeof found, 0);
        struck = fault.struck;
        ck_assert(result == 0 ? memcmp(found, rig->model->data, sizeof found) == 0
                              : result == -ENOSPC && struck);
        rig_check_range(rig, 2 * rig->layout.stripe_bytes, rig->layout.stripe_bytes);

        rig_pull(rig, bit(rig_member_at(rig, 0)));
        if (_i == CRASH) {
            rig_crash(rig, KEEP_ALL);
            rig_restart(rig);
        }
        rig->memory->interfere = NULL;
        if (result < 0)
            accept_either(rig, bytes, (struct range){0, sizeof bytes});
        rig_write(rig, 3 * rig->layout.stripe_bytes, BLOCK_BYTES);
        rig_check(rig);
        rig_free(rig);
    }
    ck_assert_int_gt(points, 6);
}
END_TEST

static bool starts_with(const struct host_op *op, const char *magic)
{
    return (op->kind == HOST_WRITE || op->kind == HOST_WRITE_DURABLE) &&
           memcmp(op->vector[0].iov_base, magic, strlen(magic)) == 0;
}

/* The victim gets no record of the write, and is the only one to get the next superblock. */
static int set_victim_apart(const char *path, const struct host_op *op, void *context)
{
    const struct fault *fault = context;
    return starts_with(op, g_str_equal(path, fault->victim) ? "LUNBOXJR" : "LUNBOXSB") ? -ENOSPC
                                                                                       : 0;
}

/* The victim gets no record, and every member a superblock that can be read but is not durable. */
static int strand_superblocks(const char *path, const struct host_op *op, void *context)
{
    return starts_with(op, "LUNBOXSB") ? FAILS_IN_WRITEBACK : set_victim_apart(path, op, context);
}

START_TEST(a_dropped_write_stays_unread_through_a_restart_until_all_have_retired_it)
{
    struct fault fault = {.countdown = INT_MAX, .result = -ENOSPC};
    struct rig *rig = armed_rig(&fault);
    const uint64_t stripe = rig->layout.stripe_bytes;
    uint8_t bytes[BLOCK_BYTES];
    uint8_t found[BLOCK_BYTES];
    fill_randomly(rig->random, bytes, sizeof bytes);
    rig_write(rig, stripe, BLOCK_BYTES);
    g_strlcpy(fault.victim, rig_locate(rig, 0).path, sizeof fault.victim);
    rig_wait_idle(rig);
    rig->memory->interfere = _i == 0 ? set_victim_apart : strand_superblocks;
    ck_assert_int_eq(block_write(rig->lun.device, bytes, sizeof bytes, 0), -ENOSPC);
    ck_assert_int_eq(block_read(rig->lun.device, found, sizeof found, 0), -ENOSPC);

    rig_crash(rig, KEEP_ALL);
    rig->memory->context = &fault;
    rig->memory->interfere = _i == 0 ? set_victim_apart : strand_superblocks;
    rig_restart(rig);
    ck_assert_int_eq(block_read(rig->lun.device, found, sizeof found, 0), -ENOSPC);
    rig_check_range(rig, stripe, stripe);

    rig_crash(rig, KEEP_NONE);
    ck_assert_int_eq(host_move(rig->host, fault.victim, "shelf/victim.img"), 0);
    rig_restart(rig);
    accept_either(rig, bytes, (struct range){0, sizeof bytes});
    rig_check(rig);
    rig_free(rig);
}
END_TEST

static int fail_records_in_writeback(const char *path, const struct host_op *op, void *context)
{
    (void)path, (void)context;
    return op->kind == HOST_WRITE_DURABLE && starts_with(op, "LUNBOXJR") ? FAILS_IN_WRITEBACK : 0;
}

/* The read replays the records, since they are all there to be read. */
static void fail_and_read_back(struct rig *rig, struct range range)
{
    uint8_t *bytes = rig->model->data + range.start;
    fill_randomly(rig->random, bytes, range_length(range));
    ck_assert_int_eq(block_write(rig->lun.device, bytes, range_length(range), range.start),
                     -ENOSPC);
    rig_check_range(rig, range.start, range_length(range));
}

START_TEST(a_record_whose_writeback_has_failed_is_written_again_before_it_is_replayed)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new((struct geometry){RAID_5, 3}, 2, 1));
    SWEEP(&sweep, rig_write(sweep.rig, 0, sweep.rig->layout.stripe_bytes));
    SWEEP(&sweep, rig_verify(sweep.rig));
    sweep.rig->memory->interfere = fail_records_in_writeback;
    SWEEP(&sweep, fail_and_read_back(sweep.rig, (struct range){0, 4 * BLOCK_BYTES}));
    ck_assert_msg(!sweep.failure, "%s", sweep.failure);
    rig_free(sweep.rig);
    sweep_clear(&sweep);
}
END_TEST

/* Nor can they be written again. */
static int strand_and_refuse_records(const char *path, const struct host_op *op, void *context)
{
    return op->kind == HOST_WRITE && starts_with(op, "LUNBOXJR")
               ? -ENOSPC
               : fail_records_in_writeback(path, op, context);
}

static void evict_in_replay(const char *path, const struct host_op *op, void *memory)
{
    (void)path;
    if (op->kind == HOST_WRITE && starts_with(op, "LUNBOXJR"))
        memory_host_evict(memory);
}

/* Between two replays, of a stripe's first write; or in the middle of one, of an overwrite. */
START_TEST(a_write_whose_records_the_host_forgets_is_dropped_whole)
{
    const bool between = _i == 0;
    struct rig *rig = rig_new((struct geometry){RAID_0, 2}, 2, 1);
    const uint64_t stripe = rig->layout.stripe_bytes;
    uint8_t bytes[2 * BLOCK_BYTES];
    fill_randomly(rig->random, bytes, sizeof bytes);
    rig_write(rig, between ? stripe : 0, stripe);
    rig_verify(rig);
    rig->memory->interfere = between ? strand_and_refuse_records : fail_records_in_writeback;
    memory_host_hook(rig->memory, between ? NULL : evict_in_replay, rig->memory);
    ck_assert_int_eq(block_write(rig->lun.device, bytes, sizeof bytes, ELEMENT_BYTES - BLOCK_BYTES),
                     -ENOSPC);
    if (between) {
        rig_check_range(rig, 0, 1);
        ck_assert_int_eq(block_read(rig->lun.device, bytes, 1, ELEMENT_BYTES - 1), -ENOSPC);
        rig_wait_idle(rig);
        memory_host_evict(rig->memory);
    }
    rig_check(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_command_that_finds_the_disk_full_changes_nothing)
{
    int points = 0;
    for (bool struck = true; struck; points++) {
        struct fault fault = {.countdown = points, .result = -ENOSPC};
        struct rig *rig = armed_rig(&fault);
        struct lun_info info;
        g_autoptr(GError) error = NULL;
        const bool created =
            luns_create(array_luns(rig->array), "more", IN_GROUP(GROUP), MIB, &error);
        struck = fault.struck;
        ck_assert(created || error->code == ENOSPC);
        ck_assert(luns_find(array_luns(rig->array), "more", &info) == created);
        rig_crash(rig, KEEP_SOME);
        rig_restart(rig);
        ck_assert(luns_find(array_luns(rig->array), "more", &info) == created);
        rig_free(rig);
    }
    ck_assert_int_gt(points, 8);
}
END_TEST

START_TEST(an_io_error_at_any_point_only_takes_its_drive_offline)
{
    const uint32_t slot = FIRST_MEMBER_SLOT + (uint32_t)_i;
    int points = 0;
    for (bool struck = true; struck; points++) {
        struct fault fault = {.countdown = points, .result = -EIO};
        g_strlcpy(fault.victim, rig_place_in(slot, 0).path, sizeof fault.victim);
        struct rig *rig = armed_rig(&fault);
        rig_random_io(rig, 12);
        ck_assert_uint_eq(rig_verify(rig), 0);
        rig_check(rig);
        struck = fault.struck;
        ck_assert_int_eq(rig_drive_state(rig, slot), struck ? DRIVE_OFFLINE : DRIVE_MEMBER);

        /* What the drive had not synced is gone when it comes back. */
        rig_wait_idle(rig);
        rig->memory->interfere = NULL;
        if (struck) {
            struct memory_host *after = memory_host_crash(rig->memory, KEEP_NONE, 0);
            memory_host_copy_file(after, rig->memory, fault.victim);
            memory_host_free(after);
        }
        MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(slot), &error));
        rig_check_sound(rig);
        rig_free(rig);
    }
    ck_assert_int_gt(points, 15);
}
END_TEST

static int refuse_new_space(const char *path, const struct host_op *op, void *context)
{
    const struct range *holes = context;
    const struct range blocks = {op->offset, op->offset + op->length};
    (void)path;
    return op->kind == HOST_WRITE && blocks.start < holes->end && blocks.end > holes->start
               ? -ENOSPC
               : 0;
}

START_TEST(replay_needs_no_space_that_a_discard_gave_back)
{
    struct rig *rig = rig_new((struct geometry){RAID_1, 2}, 4, 1);
    rig_fill(rig);
    rig_zero(rig, ELEMENT_BYTES - BLOCK_BYTES, ELEMENT_BYTES + BLOCK_BYTES);
    struct range holes = {rig_locate(rig, ELEMENT_BYTES - BLOCK_BYTES).offset,
                          rig_locate(rig, ELEMENT_BYTES).offset + ELEMENT_BYTES};
    rig_crash(rig, KEEP_ALL);
    rig->memory->context = &holes;
    rig->memory->interfere = refuse_new_space;
    rig_restart(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_replay_that_finds_no_space_holds_up_only_its_own_stripes)
{
    struct fault fault = {.countdown = INT_MAX, .result = -ENOSPC};
    struct rig *rig = armed_rig(&fault);
    uint8_t byte = 0;
    rig_write(rig, 0, BLOCK_BYTES);
    rig_crash(rig, KEEP_NONE);
    fault.countdown = 0;
    rig->memory->context = &fault;
    rig->memory->interfere = strike;
    rig_restart(rig);
    ck_assert_int_eq(block_read(rig->lun.device, &byte, 1, 0), -ENOSPC);
    rig_check_range(rig, rig->layout.stripe_bytes, rig->layout.stripe_bytes);
    rig_wait_idle(rig);
    rig->memory->interfere = NULL;
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, everything_can_be_read_while_the_host_has_no_room_for_a_replay, 0,
                        AFTERMATHS);
    tcase_add_test(tests, a_host_that_lacks_space_only_once_fails_no_write);
    tcase_add_loop_test(tests, a_full_disk_fails_no_drive_and_loses_nothing, 0, AFTERMATHS);
    tcase_add_loop_test(tests, a_failed_write_that_has_read_as_old_stays_so, CARRY_ON, CRASH + 1);
    tcase_add_loop_test(
        tests, a_dropped_write_stays_unread_through_a_restart_until_all_have_retired_it, 0, 2);
    tcase_add_test(sweeps,
                   a_record_whose_writeback_has_failed_is_written_again_before_it_is_replayed);
    tcase_add_loop_test(tests, a_write_whose_records_the_host_forgets_is_dropped_whole, 0, 2);
    tcase_add_test(tests, replay_needs_no_space_that_a_discard_gave_back);
    tcase_add_test(tests, a_replay_that_finds_no_space_holds_up_only_its_own_stripes);
    tcase_add_test(tests, a_command_that_finds_the_disk_full_changes_nothing);
    tcase_add_loop_test(tests, an_io_error_at_any_point_only_takes_its_drive_offline, 0, 3);
}
