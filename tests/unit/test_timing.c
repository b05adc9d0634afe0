/* The model of a drive's service time, on a clock of the test's own. */
#include "drive/timing.h"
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

static int64_t service_us(enum drive_type type, struct timed_request request)
{
    struct timed_queue queue = {.type = type, .image_bytes = IMAGE_BYTES};
    timed_queue_add(&queue, &request, START_US);
    return finish(&queue, &request, START_US) - START_US;
}

START_TEST(time_grows_with_distance_and_length_and_flash_writes_slower)
{
    ck_assert_int_eq(service_us(DRIVE_SAS, (struct timed_request){.length = 15000000}), 100000);
    ck_assert_int_eq(service_us(DRIVE_SAS, (struct timed_request){.offset = IMAGE_BYTES / 4}),
                     4875);
    ck_assert_int_eq(service_us(DRIVE_SAS, (struct timed_request){.offset = IMAGE_BYTES}), 6750);
    ck_assert_int_gt(service_us(DRIVE_FLASH, (struct timed_request){.writes = true}),
                     service_us(DRIVE_FLASH, (struct timed_request){.offset = IMAGE_BYTES}));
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
    /* The first has been started by the time that the others come. */
    static const uint32_t order[] = {0, 2, 3, 4, 5, 1, 6, 7};
    for (size_t i = 1; i < G_N_ELEMENTS(order); i++)
        ck_assert_int_lt(finish(&queue, &requests[order[i - 1]], START_US + 8),
                         finish(&queue, &requests[order[i]], START_US + 8));
}
END_TEST

void add_tests(TCase *tests)
{
    ADD_FOR_EACH(tests, each_type_has_its_response_time_and_gains_from_a_queue, responses);
    tcase_add_test(tests, time_grows_with_distance_and_length_and_flash_writes_slower);
    tcase_add_test(tests, reads_of_hosts_go_first_but_starve_nothing);
}
