/* The rule for slow drives, and a drive's busy time. */
#include "drive/activity.h"
#include "support/suite.h"

#define MEMBERS 5U
#define MS UINT64_C(1000000)
#define NONE 0U

/* Periods in which each member's reads take so many microseconds. Returns the set of the slow. */
static uint32_t pass(struct slowness *members, uint32_t count, const uint64_t mean_us[MEMBERS])
{
    struct period periods[MEMBERS] = {0};
    for (uint32_t i = 0; i < MEMBERS; i++) {
        periods[i].requests[READING] = mean_us[i] == NONE ? 0 : 3 + i;
        periods[i].time_ns[READING] = periods[i].requests[READING] * mean_us[i] * 1000;
    }
    while (count-- > 0)
        slowness_judge(periods, members, MEMBERS);
    uint32_t slow = 0;
    for (uint32_t i = 0; i < MEMBERS; i++)
        slow |= is_slow(members[i]) ? 1U << i : 0;
    return slow;
}

static const struct {
    uint64_t mean_us[MEMBERS];
    uint32_t slow;
} steady[] = {
    {{50, 300000, 50, 50, 50}, 2},
    {{300000, 50, 200000, 50, 50}, 5},             /* neither hides the other */
    {{300000, 50, NONE, NONE, NONE}, 1},           /* a mirror */
    {{300000, NONE, NONE, NONE, NONE}, 0},         /* nothing to compare it with */
    {{300000, 250000, 400000, 350000, 280000}, 0}, /* the host is slow */
    {{300000, 250000, 400000, 350000, 50}, 0},     /* and one is read from its memory */
    {{10, 19000, 10, 10, 10}, 0},                  /* too little to matter */
    {{9000, 80000, 9000, 9000, 9000}, 0},
    {{9000, 90000, 9000, 9000, 9000}, 2},
};

START_TEST(only_a_member_that_stays_far_behind_the_others_is_slow)
{
    struct slowness members[MEMBERS] = {0};
    ck_assert_uint_eq(pass(members, SLOWNESS_PERIODS - 1, steady[_i].mean_us), 0);
    ck_assert_uint_eq(pass(members, 1, steady[_i].mean_us), steady[_i].slow);
    ck_assert_uint_eq(pass(members, 100, steady[_i].mean_us), steady[_i].slow);
}
END_TEST

/* Each burst lasts up to four periods, and hits whichever members happen to be at work. */
START_TEST(a_host_that_stalls_in_bursts_blames_nobody)
{
    static const uint64_t calm[MEMBERS] = {50, 60, 40, 50, 70};
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    struct slowness members[MEMBERS] = {0};
    for (uint32_t burst = 0; burst < 1000; burst++) {
        uint64_t mean_us[MEMBERS];
        for (uint32_t i = 0; i < MEMBERS; i++)
            mean_us[i] = g_rand_int_range(random, 0, 3) == 0 ? 2000000 : calm[i];
        ck_assert_uint_eq(pass(members, (uint32_t)g_rand_int_range(random, 1, 5), mean_us), 0);
        ck_assert_uint_eq(pass(members, 1, calm), 0);
    }
    /* Or they never end, and go round. */
    for (uint32_t period = 0; period < 100; period++) {
        uint64_t mean_us[MEMBERS] = {50, 50, 50, 50, 50};
        mean_us[period / 3 % MEMBERS] = 2000000;
        ck_assert_uint_eq(pass(members, 1, mean_us), 0);
    }
}
END_TEST

START_TEST(a_slow_member_is_cleared_by_keeping_up_and_not_by_rest)
{
    static const uint64_t idle[MEMBERS] = {NONE};
    static const uint64_t even[MEMBERS] = {50, 50, 50, 50, 50};
    struct slowness members[MEMBERS] = {0};
    ck_assert_uint_eq(pass(members, SLOWNESS_PERIODS, steady[0].mean_us), 2);
    ck_assert_uint_eq(pass(members, 100, idle), 2);
    ck_assert_uint_eq(pass(members, SLOWNESS_PERIODS - 1, even), 2);
    ck_assert_uint_eq(pass(members, 1, even), 0);
}
END_TEST

START_TEST(a_member_that_writes_is_not_compared_with_those_that_read)
{
    const struct period periods[] = {{{0, 10}, {0, 900 * MS}}, {{1000, 0}, {MS, 0}}};
    struct slowness members[2] = {0};
    for (uint32_t i = 0; i < SLOWNESS_PERIODS; i++)
        slowness_judge(periods, members, 2);
    ck_assert(!is_slow(members[0]));
}
END_TEST

static void serve(struct drive_activity *activity, uint64_t busy_before_ms, uint64_t from_ms,
                  uint64_t to_ms)
{
    const struct served served = {.busy_before_ns = busy_before_ms * MS,
                                  .time_ns = (to_ms - from_ms) * MS};
    activity_count(activity, &served, to_ms * MS);
}

START_TEST(requests_that_overlap_keep_a_drive_busy_once)
{
    struct drive_activity activity = {0};
    activity_init(&activity);
    serve(&activity, 0, 100, 110);
    serve(&activity, 0, 105, 120);
    ck_assert_uint_eq(activity.busy_ns, 20 * MS);
    serve(&activity, 20, 210, 211);
    serve(&activity, 21, 280, 281);
    serve(&activity, 20, 200, 300);
    ck_assert_uint_eq(activity.busy_ns, 120 * MS);
    ck_assert_uint_eq(traffic_total(&activity.traffic[TRAFFIC_READ]).time_ns, 127 * MS);
}
END_TEST

void add_tests(TCase *tests)
{
    ADD_FOR_EACH(tests, only_a_member_that_stays_far_behind_the_others_is_slow, steady);
    tcase_add_test(tests, a_host_that_stalls_in_bursts_blames_nobody);
    tcase_add_test(tests, a_slow_member_is_cleared_by_keeping_up_and_not_by_rest);
    tcase_add_test(tests, a_member_that_writes_is_not_compared_with_those_that_read);
    tcase_add_test(tests, requests_that_overlap_keep_a_drive_busy_once);
}
