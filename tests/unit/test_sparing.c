/* The pure functions behind spare pools, VMAX's sparing and the choice of drives by their number.
 */
#include "array/groups/drive_choice.h"
#include "array/groups/spare_choice.h"
#include "support/suite.h"

#define SLOT(bus, enclosure, disk) (((bus)*10 + (enclosure)) * 60 + (disk))

static struct spare_profile sas(uint32_t slot, uint64_t bytes)
{
    return (struct spare_profile){slot, DRIVE_SAS, bytes, bytes};
}

/* A member of 2G in 1_0_0, of which its group uses 1G. The others are on buses 2 and 3. */
static struct spare_need member_need(void)
{
    return (struct spare_need){.lost = {SLOT(1, 0, 0), DRIVE_SAS, GIB, 2 * GIB},
                               .rules = RULES_BUS,
                               .tolerance = 1,
                               .peer_count = 2,
                               .peers = {SLOT(2, 0, 0), SLOT(3, 0, 0)}};
}

/* VMAX, "VMAX All Flash and VMAX3 spare drive requirements". */
START_TEST(a_spare_of_another_disk_group_can_be_ruled_out)
{
    struct spare_need need = member_need();
    const struct spare_profile spares[] = {sas(SLOT(1, 0, 1), GIB), sas(SLOT(1, 0, 2), 3 * GIB),
                                           sas(SLOT(4, 0, 0), 2 * GIB)};
    ck_assert_uint_eq(spare_count(&need, spares, 3), 3);
    need.fit = FIT_SAME;
    ck_assert(!spare_exists(&need, spares, 2));
    ck_assert_ptr_eq(spare_choose(&need, spares, 3), &spares[2]);
}
END_TEST

/* VMAX, "Permanent Sparing Process". */
START_TEST(permanent_sparing_needs_a_good_location)
{
    struct spare_need need = member_need();
    const struct spare_profile spares[] = {sas(SLOT(2, 0, 1), GIB), sas(SLOT(4, 0, 0), GIB)};
    ck_assert(spare_exists(&need, spares, 1));
    need.method = METHOD_PERMANENT;
    ck_assert(!spare_exists(&need, spares, 1));
    ck_assert(spare_exists(&need, spares, 2));
    need.tolerance = 2;
    ck_assert(spare_exists(&need, spares, 1));
}
END_TEST

/* VMAX, "Sparing of Vault Drives". */
START_TEST(only_one_vault_drive_may_leave_its_bus)
{
    struct spare_need need = {.lost = sas(0, GIB),
                              .rules = RULES_BUS,
                              .tolerance = 4,
                              .peer_count = 3,
                              .peers = {1, 2, 3},
                              .holds_vault = true};
    const struct spare_profile spares[] = {sas(SLOT(2, 0, 0), GIB), sas(SLOT(0, 5, 0), 2 * GIB)};
    ck_assert(spare_exists(&need, spares, 1));
    ck_assert_ptr_eq(spare_choose(&need, spares, 2), &spares[1]);
    need.peers[2] = SLOT(1, 0, 0);
    ck_assert(!spare_exists(&need, spares, 1));
    ck_assert_ptr_eq(spare_choose(&need, spares, 2), &spares[1]);
}
END_TEST

/* VMAX, "Permanent Sparing Process" for buses, and "Sparing in VMAX All Flash" for zones. */
START_TEST(members_beyond_the_limit_are_a_crowd)
{
    struct spare_need need = member_need();
    ck_assert_uint_eq(spare_crowd(&need), 0);
    need.peers[0] = SLOT(1, 0, 15);
    ck_assert_uint_eq(spare_crowd(&need), 2);
    need.tolerance = 2;
    ck_assert_uint_eq(spare_crowd(&need), 0);
    need.peers[1] = SLOT(1, 0, 14);
    ck_assert_uint_eq(spare_crowd(&need), 3);
    need.rules = RULES_ZONE;
    need.tolerance = 1;
    ck_assert_uint_eq(spare_crowd(&need), 2);
    need.rules = RULES_NEAREST;
    ck_assert_uint_eq(spare_crowd(&need), 0);
}
END_TEST

/* MCx, Figures 37 and 38: of 42 drives, 40 are unbound and 38 are on offer. */
START_TEST(the_smallest_drives_that_the_policy_can_give_are_chosen)
{
    struct spare_pool pools[] = {
        {.model = {DRIVE_SAS, 300 * GIB}, .members = 5, .unused = 5},
        {.model = {DRIVE_SAS, 600 * GIB}, .members = 2, .unused = 40},
    };
    pools[1].kept = spares_wanted(pools[1].policy, DRIVE_SAS, spare_pool_total(&pools[1]));
    ck_assert_uint_eq(spare_pool_available(&pools[1]), 38);
    ck_assert_ptr_eq(choose_spare_pool(pools, 2, (struct drive_request){5, {DRIVE_SAS, 0}}),
                     &pools[0]);
    ck_assert_ptr_eq(choose_spare_pool(pools, 2, (struct drive_request){6, {DRIVE_SAS, 0}}),
                     &pools[1]);
    ck_assert_ptr_eq(choose_spare_pool(pools, 2, (struct drive_request){39, {DRIVE_SAS, 0}}),
                     &pools[1]);
    ck_assert_ptr_eq(choose_spare_pool(pools, 2, (struct drive_request){5, {DRIVE_SAS, 600 * GIB}}),
                     &pools[1]);
    ck_assert_ptr_null(choose_spare_pool(pools, 2, (struct drive_request){1, {DRIVE_FLASH, 0}}));
}
END_TEST

/* Two mirrors can be parted by bus only if each takes a drive of bus 3. */
static const struct {
    enum spare_rules rules;
    uint32_t slots[4];
} spreads[] = {
    {RULES_NEAREST, {SLOT(1, 0, 0), SLOT(2, 0, 0), SLOT(3, 0, 0), SLOT(3, 0, 1)}},
    {RULES_BUS, {SLOT(3, 0, 0), SLOT(1, 0, 0), SLOT(2, 0, 0), SLOT(3, 0, 1)}},
    {RULES_ZONE, {SLOT(3, 0, 0), SLOT(1, 0, 0), SLOT(2, 0, 0), SLOT(3, 0, 1)}},
};

START_TEST(chosen_drives_are_spread_as_the_rules_want)
{
    uint32_t slots[] = {SLOT(3, 0, 1), SLOT(2, 0, 0), SLOT(3, 0, 0), SLOT(1, 0, 0)};
    choose_slots(slots, 4, 4, 2, spreads[_i].rules);
    ck_assert_mem_eq(slots, spreads[_i].slots, sizeof slots);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_spare_of_another_disk_group_can_be_ruled_out);
    tcase_add_test(tests, permanent_sparing_needs_a_good_location);
    tcase_add_test(tests, only_one_vault_drive_may_leave_its_bus);
    tcase_add_test(tests, members_beyond_the_limit_are_a_crowd);
    tcase_add_test(tests, the_smallest_drives_that_the_policy_can_give_are_chosen);
    ADD_FOR_EACH(tests, chosen_drives_are_spread_as_the_rules_want, spreads);
}
