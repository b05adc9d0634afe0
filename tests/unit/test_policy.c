/* The pure functions: layouts, the choice of a spare, and a LUN's place in its group. */
#include "array/groups/spare_choice.h"
#include "drive/health.h"
#include "geometry/raid_layout.h"
#include "lun/space.h"
#include "raid/reliability.h"
#include "support/suite.h"

START_TEST(raid6_parity_moves_to_the_next_pair_every_eight_stripes)
{
    const struct layout layout = layout_of(RAID_6, 6, GIB);
    for (uint64_t stripe = 0; stripe < 48; stripe++) {
        ck_assert_uint_eq(layout_member(&layout, stripe, 4), stripe / 8 % 3 * 2);
        ck_assert_uint_eq(layout_member(&layout, stripe, 5), stripe / 8 % 3 * 2 + 1);
    }
}
END_TEST

static void check_layout(const struct layout *layout, uint64_t member_bytes)
{
    const uint64_t sets = layout->members / layout->columns;
    const uint64_t kept_bytes = member_bytes - layout->stripes / sets * ELEMENT_BYTES;
    ck_assert_uint_le(kept_bytes, 64 * MIB + member_bytes / 1000);

    const struct drive_label label = {.size_bytes = member_bytes};
    ck_assert_uint_le(label_user_offset(&label) + layout_cell_offset(layout, layout->stripes - 1) +
                          CELL_BYTES,
                      label_image_bytes(&label));
    ck_assert_uint_le(layout->stripes, layout->map_pages * MAP_PAGE_STRIPES);
    for (uint64_t stripe = 0; stripe < 150; stripe += 7) {
        uint32_t members = 0;
        for (uint32_t column = 0; column < layout->columns; column++)
            members |= bit(layout_member(layout, stripe, column));
        ck_assert_uint_eq(members, layout_stripe_members(layout, stripe));
    }
}

START_TEST(every_layout_fits_its_members_and_keeps_little)
{
    static const uint64_t sizes[] = {DRIVE_MIN_BYTES, GIB + 512, DRIVE_MAX_BYTES};
    for (uint32_t members = 1; members <= MAX_MEMBERS; members++) {
        for (size_t i = 0; i < G_N_ELEMENTS(sizes) && !layout_check(_i, members); i++) {
            const struct layout layout = layout_of(_i, members, sizes[i]);
            check_layout(&layout, sizes[i]);
        }
    }
    ck_assert_ptr_nonnull(layout_check(_i, 0));
    ck_assert_ptr_nonnull(layout_check(_i, MAX_MEMBERS + 2));
}
END_TEST

START_TEST(raid10_survives_one_loss_in_each_pair)
{
    const struct layout layout = layout_of(RAID_10, 6, GIB);
    ck_assert(layout_survives(&layout, 0x19));
    ck_assert(!layout_survives(&layout, 0x33));
}
END_TEST

#define SLOT(bus, enclosure, disk) (((bus)*10 + (enclosure)) * 60 + (disk))

/* The lost member was a 2G SAS drive in 1_1_5. */
static const struct {
    struct spare_profile loser;
    struct spare_profile winner;
} contests[] = {
    {{SLOT(1, 1, 6), DRIVE_NL_SAS, 2 * GIB, 0}, {SLOT(7, 9, 0), DRIVE_SAS, TIB, 0}},
    {{SLOT(1, 1, 6), DRIVE_SAS, GIB, 0}, {SLOT(7, 9, 0), DRIVE_SAS, TIB, 0}},
    {{SLOT(0, 1, 6), DRIVE_SAS, 2 * GIB, 0}, {SLOT(1, 9, 0), DRIVE_SAS, TIB, 0}},
    {{SLOT(1, 1, 6), DRIVE_SAS, 3 * GIB, 0}, {SLOT(1, 9, 0), DRIVE_SAS, 2 * GIB, 0}},
    {{SLOT(1, 0, 6), DRIVE_SAS, 2 * GIB, 0}, {SLOT(1, 1, 59), DRIVE_SAS, 2 * GIB, 0}},
    {{SLOT(1, 1, 7), DRIVE_SAS, 2 * GIB, 0}, {SLOT(1, 1, 0), DRIVE_SAS, 2 * GIB, 0}},
};

START_TEST(a_spare_is_chosen_by_type_then_bus_then_size_then_enclosure)
{
    const struct spare_need need = {.lost = {SLOT(1, 1, 5), DRIVE_SAS, 2 * GIB, 0}};
    const struct spare_profile both[] = {contests[_i].loser, contests[_i].winner,
                                         contests[_i].loser};
    ck_assert_ptr_eq(spare_choose(&need, both, 2), &both[1]);
    ck_assert_ptr_eq(spare_choose(&need, both + 1, 2), &both[1]);
    ck_assert((spare_choose(&need, both, 1) == NULL) == (_i < 2));
}
END_TEST

/* The lost member was in 1_0_5. Another is on bus 2, in 2_0_0; two are on bus 3, in zone 1 of 3_0.
 */
static const struct {
    enum spare_rules rules;
    uint32_t tolerance;
    uint32_t slot;
    enum spare_category category;
} placements[] = {
    {RULES_NEAREST, 1, SLOT(3, 0, 20), SPARE_PREFERRED},
    {RULES_BUS, 1, SLOT(1, 9, 0), SPARE_PREFERRED},
    {RULES_BUS, 1, SLOT(4, 0, 0), SPARE_REGULAR},
    {RULES_BUS, 1, SLOT(2, 9, 0), SPARE_NON_PREFERRED},
    {RULES_BUS, 2, SLOT(2, 9, 0), SPARE_REGULAR},
    {RULES_BUS, 2, SLOT(3, 9, 0), SPARE_NON_PREFERRED},
    {RULES_ZONE, 1, SLOT(1, 0, 14), SPARE_PREFERRED},
    {RULES_ZONE, 1, SLOT(2, 0, 15), SPARE_PREFERRED},
    {RULES_ZONE, 1, SLOT(2, 1, 0), SPARE_PREFERRED},
    {RULES_ZONE, 1, SLOT(2, 0, 14), SPARE_NON_PREFERRED},
    {RULES_ZONE, 2, SLOT(2, 0, 14), SPARE_REGULAR},
    {RULES_ZONE, 2, SLOT(3, 0, 29), SPARE_NON_PREFERRED},
};

static struct spare_need need_under(enum spare_rules rules, uint32_t tolerance)
{
    return (struct spare_need){.lost = {SLOT(1, 0, 5), DRIVE_SAS, GIB, 0},
                               .rules = rules,
                               .tolerance = tolerance,
                               .peer_count = 3,
                               .peers = {SLOT(2, 0, 0), SLOT(3, 0, 15), SLOT(3, 0, 16)}};
}

START_TEST(a_spare_has_its_category_from_its_bus_or_zone)
{
    const struct spare_need need = need_under(placements[_i].rules, placements[_i].tolerance);
    ck_assert_int_eq(spare_category(&need, placements[_i].slot), placements[_i].category);
}
END_TEST

/* Worst first. */
static const struct {
    enum spare_rules rules;
    uint32_t slots[4];
} rankings[] = {
    {RULES_BUS, {SLOT(3, 0, 0), SLOT(2, 0, 1), SLOT(1, 0, 0)}},
    {RULES_ZONE, {SLOT(3, 0, 17), SLOT(2, 0, 1), SLOT(0, 0, 20), SLOT(1, 0, 6)}},
};

START_TEST(the_category_counts_before_the_size)
{
    const struct spare_need need = need_under(rankings[_i].rules, 2);
    struct spare_profile candidates[4];
    for (uint32_t i = 0; i < (_i == 0 ? 3U : 4U); i++) {
        candidates[i] = (struct spare_profile){rankings[_i].slots[i], DRIVE_SAS, (i + 1) * GIB, 0};
        ck_assert_ptr_eq(spare_choose(&need, candidates, i + 1), &candidates[i]);
    }
}
END_TEST

START_TEST(sixty_errors_make_a_drive_ailing_for_good)
{
    struct error_record record = record_with_errors((struct error_record){0}, 59);
    record = record_with_errors(record_with_good_ios(record, 18000), 1);
    ck_assert(record.errors == 59 && !record.failing);
    record = record_with_good_ios(record_with_errors(record, 1), UINT32_MAX);
    ck_assert(record.errors == 0 && record.good_ios == 0 && record.failing);
}
END_TEST

static const struct {
    struct spare_policy policy;
    enum drive_type type;
    uint32_t drives;
    uint32_t wanted;
} policies[] = {
    {{POLICY_RECOMMENDED, 0}, DRIVE_SAS, 30, 1},    {{POLICY_RECOMMENDED, 0}, DRIVE_SAS, 42, 2},
    {{POLICY_RECOMMENDED, 0}, DRIVE_FLASH, 3, 1},   {{POLICY_RATIO, 10}, DRIVE_SAS, 31, 4},
    {{POLICY_NONE, 0}, DRIVE_SAS, 1000, 0},         {{POLICY_PER_HUNDRED, 0}, DRIVE_NL_SAS, 400, 8},
    {{POLICY_PER_HUNDRED, 0}, DRIVE_SAS, 10, 8},    {{POLICY_PER_HUNDRED, 0}, DRIVE_SAS, 401, 10},
    {{POLICY_PER_HUNDRED, 0}, DRIVE_FLASH, 32, 1},  {{POLICY_PER_HUNDRED, 0}, DRIVE_FLASH, 33, 2},
    {{POLICY_PER_HUNDRED, 0}, DRIVE_FLASH, 101, 4}, {{POLICY_PER_HUNDRED, 0}, DRIVE_SAS, 0, 0},
};

START_TEST(each_policy_wants_its_count_of_spares)
{
    ck_assert_uint_eq(spares_wanted(policies[_i].policy, policies[_i].type, policies[_i].drives),
                      policies[_i].wanted);
}
END_TEST

/* By the usual first-order formulas, for 1T drives that last 500,000 hours and rebuild in 10. */
static const struct {
    enum raid_level level;
    uint32_t members;
    double error_rate;
    double hours;
} lifetimes[] = {
    {RAID_0, 4, 1e-15, 5e5 / 4},
    {RAID_5, 5, 0, 5e5 * 5e5 / (5 * 4 * 10)},
    {RAID_10, 6, 0, 5e5 * 5e5 / (6 * 10)},
    {RAID_6, 6, 0, 5e5 * 5e5 * 5e5 / (6 * 5 * 4 * 10 * 10)},
    {RAID_5, 5, 1e-15, 5e5 / (5 * 4 * 8.8e-3)},
    {RAID_10, 6, 1e-15, 5e5 / (6 * 8.8e-3)},
    {RAID_6, 6, 1e-15, 5e5 * 5e5 / (6 * 5 * 10 * 4 * 8.8e-3)},
};

START_TEST(mttdl_counts_failed_drives_and_unreadable_bits)
{
    const struct layout layout = layout_of(lifetimes[_i].level, lifetimes[_i].members, TIB);
    const struct drive_reliability drives = {UINT64_C(500000) * 3600000, lifetimes[_i].error_rate};
    ck_assert_double_eq_tol(mttdl_hours(&layout, TIB, drives, 10) / lifetimes[_i].hours, 1, 0.02);
}
END_TEST

START_TEST(a_lun_grows_in_place_then_in_one_piece_then_in_several)
{
    g_autoptr(GArray) vacant = range_set_new();
    g_autoptr(GArray) extents = range_set_new();
    range_set_add(vacant, (struct range){0, 2});
    range_set_add(vacant, (struct range){10, 16});
    range_set_add(vacant, (struct range){20, 23});

    space_take(vacant, extents, 4);
    space_take(vacant, extents, 1);
    ck_assert_uint_eq(extents->len, 1);
    space_take(vacant, extents, 6);
    const struct range expected[] = {{10, 16}, {0, 2}, {20, 23}};
    ck_assert_uint_eq(extents->len, 3);
    ck_assert_mem_eq(extents->data, expected, sizeof expected);
    ck_assert_uint_eq(vacant->len, 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, raid6_parity_moves_to_the_next_pair_every_eight_stripes);
    tcase_add_loop_test(tests, every_layout_fits_its_members_and_keeps_little, 0, RAID_LEVEL_COUNT);
    tcase_add_test(tests, raid10_survives_one_loss_in_each_pair);
    ADD_FOR_EACH(tests, a_spare_is_chosen_by_type_then_bus_then_size_then_enclosure, contests);
    ADD_FOR_EACH(tests, a_spare_has_its_category_from_its_bus_or_zone, placements);
    ADD_FOR_EACH(tests, the_category_counts_before_the_size, rankings);
    tcase_add_test(tests, sixty_errors_make_a_drive_ailing_for_good);
    ADD_FOR_EACH(tests, each_policy_wants_its_count_of_spares, policies);
    ADD_FOR_EACH(tests, mttdl_counts_failed_drives_and_unreadable_bits, lifetimes);
    tcase_add_test(tests, a_lun_grows_in_place_then_in_one_piece_then_in_several);
}
