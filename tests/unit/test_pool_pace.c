/*
 * A pool's epoch against modelled drives, on a clock of the test's own. Sixteen writers each make a
 * transaction and a frame of dirty data whenever the cache has room, and the drives clean steadily.
 */
#include "pool/pace.h"
#include "support/suite.h"

#define STEP_US 100
#define WRITERS 16
#define EPOCH_WRITES 6000

struct epoch {
    double rate;        /* frames a second */
    double room_frames; /* in the cache */
};

struct outcome {
    int64_t longest_wait_us;
    int64_t checkpoint_wait_us; /* for what is dirty at the end */
    int64_t idle_us;            /* of the drives */
};

static struct outcome run_epoch(struct epoch epoch, bool paced)
{
    struct outcome outcome = {0};
    struct pace pace = {0};
    int64_t ready_us[WRITERS] = {0};
    double dirty = 0;
    uint32_t writes = 0;
    for (int64_t now_us = 0; writes < EPOCH_WRITES; now_us += STEP_US) {
        for (uint32_t i = 0; i < WRITERS && writes < EPOCH_WRITES; i++) {
            if (ready_us[i] > now_us || dirty + 1 > epoch.room_frames)
                continue;
            const double used = (double)++writes / EPOCH_WRITES;
            const uint64_t cleaning_us = (uint64_t)(1e6 * ++dirty / epoch.rate);
            const int64_t wait_us = paced ? pace_wait_us(&pace, used, cleaning_us, now_us) : 0;
            outcome.longest_wait_us = MAX(outcome.longest_wait_us, wait_us);
            ready_us[i] = now_us + wait_us;
        }
        dirty = MAX(dirty - epoch.rate * STEP_US / 1e6, 0);
        outcome.idle_us += dirty > 0 ? 0 : STEP_US;
    }
    outcome.checkpoint_wait_us = (int64_t)(1e6 * dirty / epoch.rate);
    return outcome;
}

static const struct epoch slow_epochs[] = {{250, 480}, {600, 7680}, {250, 7680}, {4000, 60000}};

START_TEST(slow_drives_have_caught_up_when_the_epoch_ends_and_were_never_idle)
{
    ck_assert_int_gt(run_epoch(slow_epochs[_i], false).checkpoint_wait_us, G_USEC_PER_SEC);
    const struct outcome outcome = run_epoch(slow_epochs[_i], true);
    ck_assert_int_lt(outcome.checkpoint_wait_us, 250000);
    ck_assert_int_lt(outcome.longest_wait_us, 250000);
    ck_assert_int_eq(outcome.idle_us, 0);
}
END_TEST

START_TEST(fast_drives_delay_no_write)
{
    ck_assert_int_eq(run_epoch((struct epoch){15000, 7680}, true).longest_wait_us, 0);
}
END_TEST

START_TEST(the_slowest_drives_delay_no_burst_and_no_write_for_long)
{
    struct pace pace = {0};
    for (uint32_t i = 1; i <= 20; i++)
        ck_assert_int_eq(pace_wait_us(&pace, i / 20.0, UINT64_C(3600000000), 0),
                         i <= 10 ? 0 : 400000);
}
END_TEST

void add_tests(TCase *tests)
{
    ADD_FOR_EACH(tests, slow_drives_have_caught_up_when_the_epoch_ends_and_were_never_idle,
                 slow_epochs);
    tcase_add_test(tests, fast_drives_delay_no_write);
    tcase_add_test(tests, the_slowest_drives_delay_no_burst_and_no_write_for_long);
}
