/* The model of a drive's service time, on a clock of the test's own, and what it is charged for. */
#include "array/settings.h"
#include "drive/internal.h"
#include "raid/internal.h"
#include "support/rig.h"
#include "support/suite.h"

#define IMAGE_BYTES (300 * GIB)
#define START_US 1000

static int64_t finish(struct timed_queue *queue, const struct timed_request *request,
                      int64_t now_us)
{
    while (request->done_us == 0)
        now_us = timed_queue_next_us(queue, request, now_us);
    return request->done_us;
}

static uint64_t anywhere(GRand *random)
{
    return (uint64_t)g_rand_double_range(random, 0, (double)IMAGE_BYTES);
}

/* Of 4k random reads, given `depth` at a time. */
static int64_t mean_us(enum drive_type type, uint32_t depth)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    struct timed_queue queue = {.type = type, .image_bytes = IMAGE_BYTES};
    struct timed_request requests[64];
    int64_t now_us = START_US;
    for (uint32_t done = 0; done < 6400; done += depth) {
        const int64_t asked_us = now_us;
        for (uint32_t i = 0; i < depth; i++) {
            requests[i] = (struct timed_request){.offset = anywhere(random), .length = 4 * KIB};
            timed_queue_add(&queue, &requests[i], asked_us);
        }
        for (uint32_t i = 0; i < depth; i++) {
            const int64_t done_us = finish(&queue, &requests[i], asked_us);
            now_us = MAX(now_us, done_us);
        }
    }
    return (now_us - START_US) / 6400;
}

static const struct {
    enum drive_type type;
    int64_t least_us;
    int64_t most_us;
} responses[] = {
    {DRIVE_SAS, 4900, 5150},   {DRIVE_NL_SAS, 7000, 10000}, {DRIVE_FLASH, 100, 1000},
    {DRIVE_FLASH2, 100, 1000}, {DRIVE_FLASH3, 100, 1000},
};

START_TEST(each_type_has_its_response_time_and_gains_from_a_queue)
{
    const int64_t alone_us = mean_us(responses[_i].type, 1);
    ck_assert_int_ge(alone_us, responses[_i].least_us);
    ck_assert_int_le(alone_us, responses[_i].most_us);
    ck_assert_int_lt(mean_us(responses[_i].type, 64), alone_us * 3 / 4);
}
END_TEST

/* Over one turn of a SAS disk, the least is the seek alone. */
static int64_t least_service_us(enum drive_type type, struct timed_request request)
{
    int64_t least_us = INT64_MAX;
    for (int64_t now_us = START_US; now_us < START_US + 6000; now_us++) {
        struct timed_queue queue = {.type = type, .image_bytes = IMAGE_BYTES};
        timed_queue_add(&queue, &request, now_us);
        const int64_t done_us = finish(&queue, &request, now_us);
        least_us = MIN(least_us, done_us - now_us);
    }
    return least_us;
}

START_TEST(time_grows_with_distance_and_length_and_flash_writes_slower)
{
    static const struct {
        struct timed_request request;
        int64_t us;
    } cases[] = {{{.length = 15000000}, 100000},
                 {{.length = 15000, .skipped_bytes = MIB}, 100},
                 {{.offset = MIB}, 506},
                 {{.offset = IMAGE_BYTES / 4}, 1907},
                 {{.offset = IMAGE_BYTES}, 3313}};
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        ck_assert_int_le(ABS(least_service_us(DRIVE_SAS, cases[i].request) - cases[i].us), 1);
    ck_assert_int_gt(least_service_us(DRIVE_FLASH, (struct timed_request){.writes = true}),
                     least_service_us(DRIVE_FLASH, (struct timed_request){.offset = IMAGE_BYTES}));
}
END_TEST

START_TEST(writing_what_has_just_been_read_takes_a_whole_turn)
{
    struct timed_queue queue = {.type = DRIVE_SAS, .image_bytes = IMAGE_BYTES};
    struct timed_request read = {.offset = GIB, .length = 8 * KIB};
    struct timed_request write = {.offset = GIB, .length = 8 * KIB, .writes = true};
    timed_queue_add(&queue, &read, START_US);
    const int64_t read_us = finish(&queue, &read, START_US);
    timed_queue_add(&queue, &write, read_us);
    ck_assert_int_le(ABS(finish(&queue, &write, read_us) - read_us - 6000), 1);
}
END_TEST

START_TEST(a_stream_does_not_starve_a_distant_request)
{
    struct timed_queue queue = {.type = DRIVE_SAS, .image_bytes = IMAGE_BYTES};
    struct timed_request distant = {.offset = 100 * GIB, .length = 8 * KIB};
    struct timed_request stream[200];
    queue.free_us = START_US + 1; /* so that it starts on none until it has them all */
    timed_queue_add(&queue, &distant, START_US);
    for (uint32_t i = 0; i < G_N_ELEMENTS(stream); i++) {
        stream[i] = (struct timed_request){.offset = i * MIB, .length = MIB};
        timed_queue_add(&queue, &stream[i], START_US);
    }
    ck_assert_int_gt(finish(&queue, &distant, START_US), finish(&queue, &stream[10], START_US));
    ck_assert_int_lt(distant.done_us, finish(&queue, &stream[100], START_US));
}
END_TEST

START_TEST(reads_of_hosts_go_first_but_starve_nothing)
{
    struct timed_queue queue = {.type = DRIVE_SAS, .image_bytes = IMAGE_BYTES};
    struct timed_request requests[8];
    for (uint32_t i = 0; i < G_N_ELEMENTS(requests); i++) {
        requests[i] = (struct timed_request){.offset = (i + 1) * GIB, .urgent = i >= 2};
        timed_queue_add(&queue, &requests[i], START_US + i);
    }
    /* The first has been started by the time that the others come. Four of the six follow it. */
    const int64_t done_us = finish(&queue, &requests[1], START_US + 8);
    uint32_t earlier = 0;
    for (size_t i = 2; i < G_N_ELEMENTS(requests); i++)
        earlier += finish(&queue, &requests[i], START_US + 8) < done_us;
    ck_assert_uint_eq(earlier, 4);
}
END_TEST

/* The members whose models have served anything since the last call. */
static uint32_t take_charged_members(struct rig *rig)
{
    const struct group *group = rig_inner_group(rig);
    uint32_t charged = 0;
    for (uint32_t i = 0; i < group->layout.members; i++) {
        struct drive *drive = group->members[i].drive;
        LOCK_SCOPE(&drive->timing_mutex);
        charged += drive->timing.free_us != 0;
        drive->timing.free_us = 0;
    }
    return charged;
}

/* Members with nothing but tags or a journal record to write show whether those are charged. */
START_TEST(only_data_and_parity_take_time_and_the_journal_while_degraded)
{
    struct rig *rig = rig_new((struct geometry){RAID_5, 5}, 4, 1);
    struct group *group = rig_inner_group(rig);
    static const uint8_t zeros[8 * KIB];
    MUST(array_set(rig->array, (struct array_settings){.timed = true}, SET_TIMING, &error));
    rig_write(rig, 0, sizeof zeros);
    ck_assert_uint_eq(take_charged_members(rig), 2);
    ck_assert_int_eq(block_write(rig->lun.device, zeros, sizeof zeros, rig->layout.stripe_bytes),
                     0);
    ck_assert_uint_eq(take_charged_members(rig), 2);
    ck_assert_int_eq(group_exclusively(group, checkpoint), 0);
    ck_assert_uint_eq(take_charged_members(rig), 0);

    rig_pull(rig, bit(layout_member(&rig->layout, 2, 1)));
    rig_write(rig, 2 * rig->layout.stripe_bytes, sizeof zeros);
    ck_assert_uint_eq(take_charged_members(rig), 4);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, only_data_and_parity_take_time_and_the_journal_while_degraded);
    ADD_FOR_EACH(tests, each_type_has_its_response_time_and_gains_from_a_queue, responses);
    tcase_add_test(tests, time_grows_with_distance_and_length_and_flash_writes_slower);
    tcase_add_test(tests, writing_what_has_just_been_read_takes_a_whole_turn);
    tcase_add_test(tests, a_stream_does_not_starve_a_distant_request);
    tcase_add_test(tests, reads_of_hosts_go_first_but_starve_nothing);
}
