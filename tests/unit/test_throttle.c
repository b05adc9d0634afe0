/*
 * The cache's policy against modelled drives, on a clock of the test's own. Writers keep a number
 * of writes under way, and drives clean batches in order.
 */
#include "cache/policy.h"
#include "support/suite.h"

#include <math.h>
#include <stdlib.h>

#define STEP_US 500
#define SECONDS 30
#define SETTLED_SECOND 20
#define CHANGE_US 10000000
#define MAX_AGE_US UINT64_C(3600000000)
#define MOST_WRITERS 64
#define SLOTS 8

/* A batch takes the latency, which overlaps, and then the transfer, which does not. */
struct drives {
    double rate;
    int64_t latency_us;
};

struct experiment {
    const char *name;
    uint64_t cache_bytes;
    uint64_t write_bytes;
    uint32_t depth;
    struct drives drives;
    struct drives later; /* from CHANGE_US on, if it has a rate */
    bool loses_its_room; /* then: another volume appears, and takes its share */
};

struct writer {
    int64_t arrived_us;
    uint64_t turn; /* 0 until it is in memory */
};

struct simulation {
    const struct experiment *experiment;
    int64_t now_us;
    uint64_t dirty_bytes;
    uint64_t pinned_bytes;
    uint64_t other_dirty_bytes;
    uint64_t room_bytes;
    struct rate cleaning;
    struct schedule schedule;
    int64_t silent_since_us;
    int64_t drives_free_us;
    struct {
        uint64_t bytes;
        int64_t done_us;
    } batches[SLOTS];
    uint32_t begun;
    uint32_t ended;
    struct writer writers[MOST_WRITERS];

    int64_t longest_us;
    uint64_t most_settled_bytes;
    double written[SECONDS];
};

static bool has_changed(const struct simulation *run)
{
    return run->now_us >= CHANGE_US;
}

static struct load load_of(struct simulation *run)
{
    const uint64_t limit = run->experiment->cache_bytes / 4;
    struct load load = {
        .dirty_bytes = run->dirty_bytes,
        .share_bytes = volume_share(limit, run->other_dirty_bytes),
        .cleaning_rate = rate_of(run->cleaning),
        .loan_bytes = volume_loan(limit, 1 + (run->experiment->loses_its_room && has_changed(run))),
        .silent_us = run->begun > run->ended ? (uint64_t)(run->now_us - run->silent_since_us) : 0,
    };
    g_assert(run->dirty_bytes + run->other_dirty_bytes <= limit);
    load.kept_bytes =
        volume_kept_bytes(load, run->room_bytes, limit - run->dirty_bytes - run->other_dirty_bytes);
    run->room_bytes = load_room(load);
    return load;
}

static void clean(struct simulation *run)
{
    const struct experiment *experiment = run->experiment;
    while (run->ended < run->begun && run->batches[run->ended % SLOTS].done_us <= run->now_us) {
        const uint64_t bytes = run->batches[run->ended++ % SLOTS].bytes;
        run->dirty_bytes -= bytes;
        run->pinned_bytes -= bytes;
        rate_add(&run->cleaning, bytes, (uint64_t)(run->now_us - run->silent_since_us));
        run->silent_since_us = run->now_us;
    }
    const struct drives drives =
        has_changed(run) && experiment->later.rate > 0 ? experiment->later : experiment->drives;
    const struct load load = load_of(run);
    /* A batch has room for 256 pages, and for 4M. */
    const uint64_t pages = MIN(batch_target_pages(load), 256);
    const uint64_t most = MIN(pages * MIN(experiment->write_bytes, PAGE_BYTES), 4 * MIB);
    while (!is_light(load) && run->begun - run->ended < most_batches(load) &&
           run->pinned_bytes < run->dirty_bytes) {
        const uint64_t bytes = MIN(most, run->dirty_bytes - run->pinned_bytes);
        if (run->begun == run->ended)
            run->silent_since_us = run->now_us;
        run->drives_free_us = MAX(run->drives_free_us, run->now_us + drives.latency_us) +
                              (int64_t)(1e6 * (double)bytes / drives.rate);
        run->batches[run->begun % SLOTS].bytes = bytes;
        run->batches[run->begun++ % SLOTS].done_us = run->drives_free_us;
        run->pinned_bytes += bytes;
    }
}

static void advance_writer(struct simulation *run, struct writer *writer)
{
    const uint64_t bytes = run->experiment->write_bytes;
    if (writer->turn == 0) {
        if (run->dirty_bytes + bytes > run->room_bytes)
            return;
        run->dirty_bytes += bytes;
        schedule_update(&run->schedule, allowed_rate(load_of(run)), run->now_us);
        writer->turn = schedule_take(&run->schedule, bytes);
    }
    const int64_t deadline_us = writer->arrived_us + LONGEST_THROTTLE_US;
    if (schedule_wait_us(&run->schedule, writer->turn, deadline_us) == 0) {
        run->written[run->now_us / G_USEC_PER_SEC] += (double)bytes;
        *writer = (struct writer){.arrived_us = run->now_us};
    }
}

static int compare_arrivals(const void *a, const void *b)
{
    const int64_t left = ((const struct writer *)a)->arrived_us;
    const int64_t right = ((const struct writer *)b)->arrived_us;
    return (left > right) - (left < right);
}

static void simulate(struct simulation *run)
{
    const struct experiment *experiment = run->experiment;
    for (; run->now_us < (int64_t)SECONDS * G_USEC_PER_SEC; run->now_us += STEP_US) {
        if (experiment->loses_its_room && run->now_us == CHANGE_US)
            run->other_dirty_bytes = volume_share(experiment->cache_bytes / 4, run->dirty_bytes);
        clean(run);
        schedule_update(&run->schedule, allowed_rate(load_of(run)), run->now_us);
        /* Room goes to the write that has waited longest. */
        qsort(run->writers, experiment->depth, sizeof *run->writers, compare_arrivals);
        for (uint32_t i = 0; i < experiment->depth; i++) {
            struct writer *writer = &run->writers[i];
            run->longest_us = MAX(run->longest_us, run->now_us - writer->arrived_us);
            advance_writer(run, writer);
        }
        if (run->now_us >= (int64_t)SETTLED_SECOND * G_USEC_PER_SEC)
            run->most_settled_bytes = MAX(run->most_settled_bytes, run->dirty_bytes);
    }
}

static const struct experiment experiments[] = {
    {"SAS", 256 * MIB, 8 * KIB, 16, .drives = {8e6, 0}},
    {"NL-SAS in RAID 6", 256 * MIB, 8 * KIB, 16, .drives = {2e6, 0}},
    {"a crawl", 256 * MIB, 8 * KIB, 16, .drives = {0.5e6, 0}},
    {"a deep queue", 256 * MIB, 8 * KIB, 64, .drives = {4e6, 0}},
    {"a small cache", 16 * MIB, 8 * KIB, 16, .drives = {4e6, 0}},
    {"a small cache and a slow fault", 16 * MIB, 8 * KIB, 16, .drives = {100e6, 600000}},
    {"a large cache", 2 * GIB, 8 * KIB, 16, .drives = {8e6, 0}},
    {"whole pages", 256 * MIB, PAGE_BYTES, 16, .drives = {20e6, 0}},
    {"sequential", 256 * MIB, MIB, 4, .drives = {400e6, 5000}},
    {"sequential with a slow fault", 256 * MIB, MIB, 4, .drives = {1e9, 600000}},
    {"sequential in a small cache", 16 * MIB, 128 * KIB, 2, .drives = {20e6, 20000}},
    {"large writes in a small cache", 16 * MIB, MIB, 4, .drives = {300e6, 300000}},
    {"slowed at once", 256 * MIB, 8 * KIB, 16, .drives = {200e6, 0}, .later = {200e6, 3000000}},
    {"slowed in a small cache", 16 * MIB, 8 * KIB, 16, .drives = {200e6, 0}, .later = {1e6, 0}},
    {"mended", 256 * MIB, 8 * KIB, 16, .drives = {1e6, 0}, .later = {100e6, 0}},
    {"crowded out", 256 * MIB, 8 * KIB, 16, .drives = {4e6, 0}, .loses_its_room = true},
};

START_TEST(no_write_waits_a_second_and_the_rate_settles_at_that_of_the_drives)
{
    const struct experiment *experiment = &experiments[_i];
    struct simulation run = {.experiment = experiment};
    simulate(&run);
    const struct load load = load_of(&run);
    ck_assert_msg(run.longest_us < G_USEC_PER_SEC, "%s: a write waited %d ms", experiment->name,
                  (int)(run.longest_us / 1000));
    ck_assert_msg(run.most_settled_bytes < load_ceiling(load) && is_behind(load),
                  "%s: dirty pages did not level off", experiment->name);

    double mean = 0;
    for (int second = SETTLED_SECOND; second < SECONDS; second++)
        mean += run.written[second] / (SECONDS - SETTLED_SECOND);
    const struct drives drives =
        experiment->later.rate > 0 ? experiment->later : experiment->drives;
    if (drives.latency_us == 0) {
        const double age_us = 1e6 * (double)load.share_bytes / 2 / drives.rate;
        ck_assert_double_eq_tol(mean / drives.rate, 1, 0.1);
        ck_assert_double_eq_tol((double)pre_cleaning_age_us(load, MAX_AGE_US) / age_us, 1, 0.1);
    }
    /* Drives that are silent for seconds at a time show in the rate. */
    for (int second = SETTLED_SECOND; second < SECONDS && drives.latency_us < 1000000; second++)
        ck_assert_msg(fabs(run.written[second] / mean - 1) < (drives.latency_us > 0 ? 0.6 : 0.2),
                      "%s: second %d has %.2f of the mean", experiment->name, second,
                      run.written[second] / mean);
}
END_TEST

/* The first second has the burst. */
START_TEST(the_rate_falls_to_that_of_the_drives_and_not_far_below_it)
{
    struct simulation run = {.experiment = &experiments[_i]};
    simulate(&run);
    for (int second = 1; second < SECONDS; second++)
        ck_assert_double_eq_tol(run.written[second] / experiments[_i].drives.rate, 1, 0.35);
}
END_TEST

START_TEST(a_stuck_volume_keeps_no_more_room_than_it_had_and_leaves_some_for_others)
{
    struct load load = {.dirty_bytes = 40 * MIB, .share_bytes = 30 * MIB};
    ck_assert_uint_eq(volume_kept_bytes(load, 41 * MIB, 20 * MIB), 11 * MIB);
    ck_assert_uint_eq(volume_kept_bytes(load, 60 * MIB, 2 * MIB), 11 * MIB);
    ck_assert_uint_eq(volume_kept_bytes(load, 30 * MIB, 20 * MIB), 0);
    load.cleaning_rate = 200e6;
    ck_assert_uint_eq(volume_kept_bytes(load, 60 * MIB, 20 * MIB), 0);
}
END_TEST

START_TEST(volumes_share_the_memory_for_batches_and_each_can_clean_a_stripe)
{
    struct load load = {.dirty_bytes = 48 * MIB, .share_bytes = 48 * MIB};
    ck_assert_uint_eq(most_batch_bytes(load), 8 * MIB);
    for (uint32_t volumes = 1; volumes <= 100; volumes++) {
        load.others_cleaning = volumes - 1;
        ck_assert_uint_le(volumes * most_cleaning_bytes(load), MAX(16, volumes) * MIB);
        ck_assert_uint_le((uint64_t)volumes * most_batches(load), MAX(8, volumes));
        ck_assert_uint_ge(most_batches(load), 1);
        ck_assert_uint_ge(most_batch_bytes(load), 16 * PAGE_BYTES);
        ck_assert_uint_le(most_batch_bytes(load), most_cleaning_bytes(load));
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, volumes_share_the_memory_for_batches_and_each_can_clean_a_stripe);
    ADD_FOR_EACH(tests, no_write_waits_a_second_and_the_rate_settles_at_that_of_the_drives,
                 experiments);
    tcase_add_loop_test(tests, the_rate_falls_to_that_of_the_drives_and_not_far_below_it, 0, 2);
    tcase_add_test(tests, a_stuck_volume_keeps_no_more_room_than_it_had_and_leaves_some_for_others);
}
