/* The pure functions that say when a pool relocates, and what became of that. */
#include "array/pools/schedule.h"
#include "support/suite.h"

#define MONDAY 0x01U
#define WEDNESDAY 0x04U
#define SUNDAY 0x40U

static struct pool_config pool_on(uint8_t days)
{
    return (struct pool_config){.settings = {.scheduled = true,
                                             .window = {17 * HOUR_MS, 8 * HOUR_MS},
                                             .rate = RATE_MEDIUM,
                                             .days = days},
                                .run = NO_RUN};
}

static bool advance(struct pool_config *pool, uint64_t from_hour, uint64_t to_hour, bool has_moves)
{
    return relocation_advance(
        pool, (struct relocation_facts){from_hour * HOUR_MS, to_hour * HOUR_MS, has_moves, false});
}

static void check_run(const struct pool_config *pool, enum run_state state, uint64_t start_hour,
                      uint64_t end_hour)
{
    ck_assert_int_eq(pool->run.state, state);
    ck_assert_uint_eq(pool->run.start_ms, start_hour * HOUR_MS);
    ck_assert_uint_eq(pool->run.end_ms, end_hour * HOUR_MS);
}

/* FAST, 1.6.2. */
START_TEST(a_window_opens_only_on_its_days_and_stays_open_past_midnight)
{
    const struct pool_settings wednesdays = pool_on(WEDNESDAY).settings;
    ck_assert_uint_eq(schedule_next_start(wednesdays, 0), 65 * HOUR_MS);
    ck_assert_uint_eq(schedule_next_start(wednesdays, 65 * HOUR_MS), (65 + 168) * HOUR_MS);
    for (uint64_t hour = 0; hour < 168; hour++)
        ck_assert_uint_eq(schedule_end(wednesdays, hour * HOUR_MS),
                          hour >= 65 && hour < 73 ? 73 * HOUR_MS : 0);
    ck_assert_uint_eq(schedule_end(pool_on(SUNDAY).settings, 0), HOUR_MS);
    ck_assert_uint_eq(schedule_end(pool_on(MONDAY).settings, 0), 0);
}
END_TEST

/* FAST, 1.6.2 and 1.6.3. */
START_TEST(a_scheduled_run_ends_with_its_window_and_a_missed_one_is_made_up_for)
{
    struct pool_config pool = pool_on(WEDNESDAY);
    ck_assert(!advance(&pool, 0, 64, true));
    ck_assert(advance(&pool, 64, 65, true) && pool.run.state == RUN_ACTIVE);
    ck_assert(!advance(&pool, 65, 72, true));
    ck_assert(advance(&pool, 72, 80, true));
    check_run(&pool, RUN_OUT_OF_TIME, 65, 73);
    ck_assert(advance(&pool, 80, 300, true) && pool.relocating);
    check_run(&pool, RUN_ACTIVE, 300, 73);
    ck_assert(advance(&pool, 300, 301, false) && !pool.relocating);
    check_run(&pool, RUN_COMPLETED, 300, 301);
}
END_TEST

/* FAST, 1.6.3 and Figure 6. */
START_TEST(an_ordered_run_has_its_own_rate_and_end)
{
    struct pool_config pool = pool_on(MONDAY);
    pool.relocating = true;
    pool.terms = (struct relocation_terms){true, RATE_HIGH, 5 * HOUR_MS};
    ck_assert(advance(&pool, 3, 3, true));
    const struct relocation_plan plan = relocation_plan(&pool, 4 * HOUR_MS);
    ck_assert(plan.wanted && plan.rate == RATE_HIGH && plan.ends_ms == 5 * HOUR_MS);
    ck_assert(!relocation_plan(&pool, 5 * HOUR_MS).wanted);
    ck_assert(advance(&pool, 3, 6, true));
    check_run(&pool, RUN_OUT_OF_TIME, 3, 5);
    ck_assert_int_eq(relocation_plan(&pool, 17 * HOUR_MS).rate, RATE_MEDIUM);
}
END_TEST

/* FAST, 1.6.3. */
START_TEST(a_run_is_stopped_with_its_schedule_and_fails_with_a_slice)
{
    struct pool_config pool = pool_on(MONDAY);
    ck_assert(advance(&pool, 16, 17, true));
    struct pool_config failing = pool;
    pool.settings.scheduled = false;
    ck_assert(advance(&pool, 17, 18, true));
    check_run(&pool, RUN_STOPPED, 17, 18);
    ck_assert(relocation_advance(
        &failing, (struct relocation_facts){17 * HOUR_MS, 19 * HOUR_MS, false, true}));
    check_run(&failing, RUN_FAILED, 17, 19);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_window_opens_only_on_its_days_and_stays_open_past_midnight);
    tcase_add_test(tests, a_scheduled_run_ends_with_its_window_and_a_missed_one_is_made_up_for);
    tcase_add_test(tests, an_ordered_run_has_its_own_rate_and_end);
    tcase_add_test(tests, a_run_is_stopped_with_its_schedule_and_fails_with_a_slice);
}
