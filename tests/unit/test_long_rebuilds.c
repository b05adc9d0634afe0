/* Rebuilds of two members that are long enough for both lanes to take several steps. */
#include "array/internal.h"
#include "raid/internal.h"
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

static struct group *group_of(struct rig *rig)
{
    g_autoptr(config_ptr) config = config_current(rig->array->store);
    return live_group_of(rig->array, config_group(config, 0)->spec.id)->group;
}

static uint64_t stripes_rebuilt(struct rig *rig)
{
    return STRIPES - stripe_map_behind(group_of(rig)->map, lowest_bit(BEHIND));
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

START_TEST(two_lanes_stop_exactly_at_a_hold_and_resume_after_a_crash)
{
    struct rig *rig = rig_with_two_behind();
    rig_hold(rig, 95);
    rig_wait_idle(rig);
    ck_assert_uint_eq(stripes_rebuilt(rig), STRIPES / 100 * 95);
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    ck_assert_uint_eq(stripes_rebuilt(rig), STRIPES / 100 * 95);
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
    if (op->kind != HOST_WRITE || upset->has_come)
        return 0;
    upset->has_come = true;
    if (upset->result == 0)
        upset->group->saw_host_io = true;
    return upset->result;
}

static uint64_t stripes_in_a_turn(struct rig *rig, struct upset *upset)
{
    struct group *group = group_of(rig);
    const uint64_t before = stripes_rebuilt(rig);
    uint64_t rest_us = 0;
    group->had_host_io = group->saw_host_io = false;
    rig->memory->context = upset;
    rig->memory->interfere = upset ? upset_first_write : NULL;
    ck_assert_int_eq(group_rebuild_job.step(group, &rest_us), 0);
    rig->memory->interfere = NULL;
    return stripes_rebuilt(rig) - before;
}

/* The job is paused, so that the test can take its turns. */
START_TEST(two_lanes_give_way_to_a_host_and_skip_nothing_that_failed)
{
    struct rig *rig = rig_with_two_behind();
    MUST(array_pause_job(rig->array, 1, true, &error));
    rig_hold(rig, NO_HOLD);
    struct upset host = {group_of(rig), 0, false};
    ck_assert_uint_le(stripes_in_a_turn(rig, &host), 2 * LONG_STEP_STRIPES);

    struct upset full_disk = {group_of(rig), -ENOSPC, false};
    (void)stripes_in_a_turn(rig, &full_disk);
    rig_wait_idle(rig);
    ck_assert_uint_lt(stripes_rebuilt(rig), STRIPES);
    (void)stripes_in_a_turn(rig, NULL);
    ck_assert_uint_eq(stripes_rebuilt(rig), STRIPES);
    MUST(array_pause_job(rig->array, 1, false, &error));
    finish_and_read_from_those_two(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, two_lanes_stop_exactly_at_a_hold_and_resume_after_a_crash);
    tcase_add_test(tests, two_lanes_give_way_to_a_host_and_skip_nothing_that_failed);
}
