/* Rebuilds of two members that are long enough for both threads to take several steps. */
#include "raid/stripe_batch.h"
#include "support/rig.h"
#include "support/suite.h"

#define STRIPES 1400U
#define BEHIND 0x6U
#define OTHERS 0x9U
#define TOUCHED_BYTES (2 * SECTOR_BYTES)

/* A sector of each data column, so that every member has something to miss. */
static uint64_t touched_in(const struct rig *rig, uint64_t stripe)
{
    return stripe * rig->layout.stripe_bytes + ELEMENT_BYTES - SECTOR_BYTES;
}

static void touch_every_stripe(struct rig *rig)
{
    for (uint64_t stripe = 0; stripe < STRIPES; stripe++)
        rig_write(rig, touched_in(rig, stripe), TOUCHED_BYTES);
}

/* The two come back with stale sectors that pass every check, and wait at 0%. */
static struct rig *rig_with_two_behind(void)
{
    struct rig *rig = rig_new((struct geometry){RAID_6, 4}, STRIPES, 1);
    touch_every_stripe(rig);
    rig_hold(rig, 0);
    rig_pull(rig, BEHIND);
    touch_every_stripe(rig);
    rig_insert(rig, BEHIND);
    rig_wait_idle(rig);
    ck_assert_uint_eq(rig_group(rig).status.rebuilding, BEHIND);
    return rig;
}

static uint64_t stripes_rebuilt(struct rig *rig)
{
    return STRIPES - stripe_map_behind(rig_inner_group(rig)->map, lowest_bit(BEHIND));
}

static void finish_and_read_from_those_two(struct rig *rig)
{
    rig_hold(rig, NO_HOLD);
    rig_wait_idle(rig);
    ASSERT_STATE(rig, "optimal");
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    rig_pull(rig, OTHERS);
    for (uint64_t stripe = 0; stripe < STRIPES; stripe++)
        rig_check_range(rig, touched_in(rig, stripe), TOUCHED_BYTES);
    rig_free(rig);
}

static bool is_rebuilding_write(const struct host_op *op)
{
    return op->kind == HOST_WRITE && (op->hints & HINT_NOT_READ_SOON);
}

struct meeting {
    atomic_int arrivals;
    pthread_barrier_t barrier;
};

/* With one thread, the first write would never end. */
static void meet_other_thread(const char *path, const struct host_op *op, void *context)
{
    struct meeting *meeting = context;
    (void)path;
    if (is_rebuilding_write(op) && ++meeting->arrivals <= 2)
        pthread_barrier_wait(&meeting->barrier);
}

static void count_as_idle(struct group *group)
{
    LOCK_SCOPE(&group->job_mutex);
    group->had_host_io = group->saw_host_io = false;
}

START_TEST(two_threads_stop_exactly_at_a_hold_and_resume_after_a_crash)
{
    struct rig *rig = rig_with_two_behind();
    struct meeting meeting = {0};
    pthread_barrier_init(&meeting.barrier, NULL, 2);
    memory_host_hook(rig->memory, meet_other_thread, &meeting);
    count_as_idle(rig_inner_group(rig));
    rig_hold(rig, 50);
    rig_wait_idle(rig);
    memory_host_hook(rig->memory, NULL, NULL);
    ck_assert_int_ge(meeting.arrivals, 2);
    ck_assert_uint_eq(stripes_rebuilt(rig), STRIPES / 2);
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    ck_assert_uint_eq(stripes_rebuilt(rig), STRIPES / 2);
    finish_and_read_from_those_two(rig);
}
END_TEST

struct upset {
    struct group *group;
    int result; /* or 0, for a host that turns up */
    bool has_come;
};

static int upset_first_write(const char *path, const struct host_op *op, void *context)
{
    struct upset *upset = context;
    (void)path;
    if (!is_rebuilding_write(op) || upset->has_come)
        return 0;
    upset->has_come = true;
    if (upset->result == 0)
        upset->group->saw_host_io = true;
    return upset->result;
}

/* So that the test can take the job's turns. */
static void pause_and_release(struct rig *rig)
{
    MUST(array_pause_job(rig->array, 1, true, &error));
    rig_hold(rig, NO_HOLD);
}

static void take_turn(struct rig *rig, struct upset *upset)
{
    uint64_t rest_us = 0;
    rig_wait_idle(rig);
    count_as_idle(rig_inner_group(rig));
    rig->memory->context = upset;
    rig->memory->interfere = upset ? upset_first_write : NULL;
    ck_assert_int_eq(group_rebuild_job.step(rig_inner_group(rig), &rest_us), 0);
    ck_assert(!upset || upset->has_come);
    rig_wait_idle(rig);
    rig->memory->interfere = NULL;
}

START_TEST(two_threads_give_way_to_a_host_and_skip_nothing_that_failed)
{
    struct rig *rig = rig_with_two_behind();
    struct group *group = rig_inner_group(rig);
    pause_and_release(rig);
    take_turn(rig, &(struct upset){.group = group});
    const uint64_t done = stripes_rebuilt(rig);
    ck_assert(done > 0 && done <= UINT64_C(2) * LONG_STEP_STRIPES);

    take_turn(rig, &(struct upset){.result = -ENOSPC});
    ck_assert_uint_eq(group->state.rebuild_cursor, done);
    MUST(array_pause_job(rig->array, 1, false, &error));
    finish_and_read_from_those_two(rig);
}
END_TEST

START_TEST(a_member_that_lacks_little_is_whole_after_one_step_of_the_other)
{
    struct rig *rig = rig_new((struct geometry){RAID_6, 4}, STRIPES, 1);
    rig_hold(rig, 0);
    rig_pull(rig, bit(1));
    touch_every_stripe(rig);
    rig_pull(rig, bit(2));
    rig_write(rig, 0, rig->layout.stripe_bytes);
    rig_insert(rig, BEHIND);
    rig_wait_idle(rig);
    pause_and_release(rig);
    take_turn(rig, NULL);
    take_turn(rig, NULL);
    ck_assert_uint_eq(rig_group(rig).status.rebuilding, bit(1));
    ck_assert_uint_le(stripes_rebuilt(rig), LONG_STEP_STRIPES);
    rig_free(rig);
}
END_TEST

/* As if another thread had the batch. */
static void begin_apart(int (*begin)(struct stripe_batch *, struct group *),
                        struct stripe_batch *batch, struct group *group)
{
    ck_assert_int_eq(begin(batch, group), 0);
    lock_order_released(RANK_GROUP_GATE);
}

static void end_apart(void (*end)(struct stripe_batch *), struct stripe_batch *batch)
{
    lock_order_taken(RANK_GROUP_GATE);
    end(batch);
}

START_TEST(only_two_background_batches_are_large_at_a_time)
{
    struct rig *rig = rig_new((struct geometry){RAID_6, 4}, 1, 1);
    struct stripe_batch batches[3];
    rig_write(rig, 0, 1);
    rig_wait_idle(rig);
    struct group *group = rig_inner_group(rig);
    count_as_idle(group);
    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < G_N_ELEMENTS(batches); i++) {
            begin_apart(background_batch_begin, &batches[i], group);
            ck_assert_int_eq(batches[i].memory.size, i < 2 ? LARGE_BATCH : SMALL_BATCH);
        }
        for (size_t i = 0; i < G_N_ELEMENTS(batches); i++)
            end_apart(background_batch_end, &batches[i]);
    }
    rig_free(rig);
}
END_TEST

static int begin_long_write(struct stripe_batch *batch, struct group *group)
{
    return writing_batch_begin(batch, group, MIB);
}

START_TEST(of_a_job_and_a_writer_only_the_first_has_a_large_batch)
{
    struct rig *rig = rig_new((struct geometry){RAID_6, 4}, 1, 1);
    struct group *group = rig_inner_group(rig);
    struct stripe_batch job;
    struct stripe_batch writer;
    rig_write(rig, 0, 1);
    rig_wait_idle(rig);
    count_as_idle(group);
    begin_apart(background_batch_begin, &job, group);
    begin_apart(begin_long_write, &writer, group);
    ck_assert(job.memory.size == LARGE_BATCH && writer.memory.size == SMALL_BATCH);
    end_apart(background_batch_end, &job);
    end_apart(writing_batch_end, &writer);

    begin_apart(begin_long_write, &writer, group);
    begin_apart(background_batch_begin, &job, group);
    ck_assert(job.memory.size == SMALL_BATCH && writer.memory.size == LARGE_BATCH);
    end_apart(background_batch_end, &job);
    end_apart(writing_batch_end, &writer);

    struct stripe_batch writers[3];
    for (size_t i = 0; i < G_N_ELEMENTS(writers); i++) {
        begin_apart(begin_long_write, &writers[i], group);
        ck_assert_int_eq(writers[i].memory.size, i < 2 ? LARGE_BATCH : MEDIUM_BATCH);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(writers); i++)
        end_apart(writing_batch_end, &writers[i]);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, two_threads_stop_exactly_at_a_hold_and_resume_after_a_crash);
    tcase_add_test(tests, two_threads_give_way_to_a_host_and_skip_nothing_that_failed);
    tcase_add_test(tests, a_member_that_lacks_little_is_whole_after_one_step_of_the_other);
    tcase_add_test(tests, only_two_background_batches_are_large_at_a_time);
    tcase_add_test(tests, of_a_job_and_a_writer_only_the_first_has_a_large_batch);
}
