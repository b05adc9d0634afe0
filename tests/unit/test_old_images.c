/* A member's image is exchanged for an older copy, or for one from another copy of the array. */
#include "support/farm.h"
#include "support/suite.h"

#define STRIPES 8U
#define OTHER_LUN "other"
#define IS_OLDER "in full: its image is an older copy"
#define IS_FORKED "in full: its image comes from another copy"

static const struct geometry raid5 = {RAID_5, 4};
static const struct geometry mirror = {RAID_1, 2};
static const struct geometry redundant[] = {{RAID_1, 2}, {RAID_10, 4}, {RAID_5, 4}, {RAID_6, 5}};

static struct memory_host *back_up(struct rig *rig)
{
    return memory_host_crash(rig->memory, KEEP_ALL, 0);
}

static void put_back(struct rig *rig, struct memory_host *backup, uint32_t first_slot, uint32_t set)
{
    FOR_EACH_BIT (i, set)
        memory_host_copy_file(backup, rig->memory, rig_place_in(first_slot + i, 0).path);
}

/* When the images are exchanged. */
enum occasion {
    ON_THE_SHELF,
    WHILE_FAILED,
    WHILE_DOWN,
    AFTER_A_KILL,
    OCCASIONS
};

static void exchange_on_shelf(struct rig *rig, struct memory_host *backup, uint32_t members)
{
    uint64_t serials[MAX_MEMBERS];
    FOR_EACH_BIT (i, members)
        serials[i] = rig_drive(rig, FIRST_MEMBER_SLOT + i).serial;
    rig_pull(rig, members);
    put_back(rig, backup, FIRST_MEMBER_SLOT, members);
    FOR_EACH_BIT (i, members) {
        g_autofree char *shelved = g_strdup_printf("shelf/%s.img", serial_text(serials[i]).text);
        ck_assert_int_eq(rig->host->engine->rename(
                             rig->host, rig_place_in(FIRST_MEMBER_SLOT + i, 0).path, shelved, true),
                         0);
    }
    rig_insert(rig, members);
}

static void exchange(struct rig *rig, struct memory_host *backup, uint32_t members,
                     enum occasion occasion)
{
    uint32_t slots[MAX_MEMBERS];
    uint32_t count = 0;
    FOR_EACH_BIT (i, members)
        slots[count++] = FIRST_MEMBER_SLOT + i;
    if (occasion == ON_THE_SHELF) {
        exchange_on_shelf(rig, backup, members);
    } else if (occasion == WHILE_FAILED) {
        MUST(hardware_fail_drives(array_hardware(rig->array), (struct slot_list){slots, count},
                                  &error));
        put_back(rig, backup, FIRST_MEMBER_SLOT, members);
        MUST(hardware_heal_drives(array_hardware(rig->array), (struct slot_list){slots, count},
                                  &error));
    } else {
        if (occasion == AFTER_A_KILL)
            rig_crash(rig, KEEP_ALL);
        rig_stop(rig);
        put_back(rig, backup, FIRST_MEMBER_SLOT, members);
        rig_restart(rig);
    }
}

/* A copy from the same epoch has the same superblock as the image that it stands in for. */
static struct memory_host *fill_twice(struct rig *rig, bool in_one_epoch)
{
    rig_fill(rig);
    struct memory_host *backup = back_up(rig);
    if (!in_one_epoch)
        rig_restart(rig);
    rig_write(rig, BLOCK_BYTES, rig->size_bytes / 2);
    return backup;
}

static void check_rebuilt(struct rig *rig)
{
    rig_check(rig);
    rig_wait_idle(rig);
    rig_check_sound(rig);
    rig_pull(rig, bit(1));
    rig_check(rig);
}

START_TEST(an_older_image_is_rebuilt_in_full)
{
    const enum occasion occasion = _i % OCCASIONS;
    const bool in_one_epoch = _i / OCCASIONS % 2;
    struct rig *rig = rig_new(redundant[_i / OCCASIONS / 2], STRIPES, 1);
    struct memory_host *backup = fill_twice(rig, in_one_epoch);
    rig_hold(rig, 0);
    exchange(rig, backup, bit(0), occasion);
    /* After a crash it cannot be told from an image whose last records are damaged. */
    if (in_one_epoch && occasion == AFTER_A_KILL) {
        ck_assert_uint_eq(rig_count_events(rig, "or an older copy of its image"), 1);
    } else {
        ASSERT_STATE(rig, "rebuilding");
        ck_assert_uint_eq(rig_count_events(rig, IS_OLDER), 1);
    }
    rig_hold(rig, NO_HOLD);
    check_rebuilt(rig);
    memory_host_free(backup);
    rig_free(rig);
}
END_TEST

/* The group has gone on without it, so the stripes that it has missed since are not all that it
 * lacks. */
START_TEST(an_older_image_of_a_member_that_is_out_is_rebuilt_in_full)
{
    struct rig *rig = rig_new(raid5, STRIPES, 1);
    struct memory_host *backup = fill_twice(rig, true);
    MUST(hardware_fail_drives(array_hardware(rig->array), ONE_SLOT(FIRST_MEMBER_SLOT), &error));
    rig_write(rig, rig->size_bytes - 1, 1);
    if (_i == 1)
        rig_restart(rig);
    put_back(rig, backup, FIRST_MEMBER_SLOT, bit(0));
    MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(FIRST_MEMBER_SLOT), &error));
    ck_assert_uint_eq(rig_count_events(rig, IS_OLDER), 1);
    rig_check_sound(rig);
    memory_host_free(backup);
    rig_free(rig);
}
END_TEST

/* The copy has done less than the original, as much, or more. */
START_TEST(an_image_from_another_copy_of_the_array_is_rebuilt_in_full)
{
    struct rig *rig = rig_new(raid5, STRIPES, 1);
    rig_fill(rig);
    rig_stop(rig);
    struct rig *fork = rig_copy_on(rig, back_up(rig));
    (void)g_rand_int(fork->random);
    for (int i = 0; i < 1 + _i / OCCASIONS; i++) {
        rig_restart(fork);
        rig_fill(fork);
    }
    if (_i / OCCASIONS == 2)
        MUST(groups_set_rate(array_groups(fork->array), GROUP, RATE_LOW, &error));
    rig_fill(fork);
    rig_stop(fork);
    for (int i = 0; i < 2; i++) {
        rig_restart(rig);
        rig_fill(rig);
    }
    exchange(rig, fork->memory, bit(0), _i % OCCASIONS);
    ck_assert_uint_eq(rig_count_events(rig, IS_FORKED), 1);
    rig_free(fork);
    rig_check_sound(rig);
    rig_restart(rig);
    check_rebuilt(rig);
    rig_free(rig);
}
END_TEST

static void check_offline(struct rig *rig, const char *name)
{
    struct open_lun lun;
    rig_wait_idle(rig);
    ck_assert_ptr_nonnull(strstr(rig_lun(rig, name).reason, "older images"));
    ck_assert_int_eq(luns_open(array_luns(rig->array), rig_lun(rig, name).id, ANY_CONTROLLER, &lun),
                     0);
    ck_assert_int_eq(block_read(lun.device, rig_buffer(1), 1, 0), -EIO);
    ck_assert_int_eq(block_write(lun.device, rig_buffer(1), 1, 0), -EIO);
    luns_close(array_luns(rig->array), &lun);
    ck_assert_int_eq(array_health(rig->array), HEALTH_FAULTED);
}

START_TEST(with_only_older_images_a_lun_is_offline_until_the_right_ones_return)
{
    const enum occasion occasion = _i % OCCASIONS;
    struct rig *rig = rig_new(_i / OCCASIONS / 2 ? raid5 : mirror, STRIPES, 1);
    const uint32_t all = layout_all_members(&rig->layout);
    struct memory_host *backup = fill_twice(rig, _i / OCCASIONS % 2);
    if (occasion == WHILE_DOWN)
        rig_restart(rig);
    struct memory_host *right = back_up(rig);
    exchange(rig, backup, all, occasion);
    check_offline(rig, LUN);
    rig_restart(rig);
    check_offline(rig, LUN);
    exchange(rig, right, all, WHILE_FAILED);
    rig_check_sound(rig);
    memory_host_free(right);
    memory_host_free(backup);
    rig_free(rig);
}
END_TEST

START_TEST(each_lun_goes_on_with_older_images_only_when_its_own_loss_is_accepted)
{
    const enum occasion occasion = _i % OCCASIONS;
    struct rig *rig = rig_new_cached(raid5, STRIPES, 1);
    const uint32_t all = layout_all_members(&rig->layout);
    MUST(luns_create(array_luns(rig->array), OTHER_LUN, IN_GROUP(GROUP), MIB, &error));
    rig_fill(rig);
    rig_empty_cache(rig);
    struct memory_host *backup = back_up(rig);
    g_autofree uint8_t *older = g_memdup2(rig->model->data, rig->size_bytes);
    if (_i >= OCCASIONS)
        rig_restart(rig);
    rig_fill(rig);
    MUST(caches_flush(array_caches(rig->array), &error));
    struct memory_host *newer = back_up(rig);
    exchange(rig, backup, all, occasion);
    check_offline(rig, LUN);

    MUST(luns_accept_loss(array_luns(rig->array), LUN, &error));
    memcpy(rig->model->data, older, rig->size_bytes);
    for (uint32_t round = 0; round < 2; round++, rig_restart(rig)) {
        rig_check(rig);
        check_offline(rig, OTHER_LUN);
    }
    MUST(luns_accept_loss(array_luns(rig->array), OTHER_LUN, &error));
    ASSERT_TEXT(rig_lun(rig, OTHER_LUN).reason, "");
    MUST_REFUSE(EINVAL, luns_accept_loss(array_luns(rig->array), OTHER_LUN, &error));

    /* What has been given up is now the wrong history. */
    exchange(rig, newer, bit(0), occasion);
    ck_assert_uint_eq(rig_count_events(rig, IS_OLDER), 1);
    rig_check_sound(rig);
    memory_host_free(newer);
    memory_host_free(backup);
    rig_free(rig);
}
END_TEST

/* More than the level can rebuild, but not all. */
START_TEST(images_of_two_ages_give_each_sector_in_one_of_its_versions_or_not_at_all)
{
    struct rig *rig = rig_new(raid5, STRIPES, 1);
    rig_fill(rig);
    g_autofree uint8_t *older = g_memdup2(rig->model->data, rig->size_bytes);
    struct memory_host *backup = back_up(rig);
    rig_restart(rig);
    rig_write(rig, BLOCK_BYTES, rig->size_bytes / 2);
    exchange(rig, backup, bit(0) | bit(2), _i);
    check_offline(rig, LUN);
    MUST(luns_accept_loss(array_luns(rig->array), LUN, &error));
    rig_wait_idle(rig);
    for (uint64_t at = 0; at < rig->size_bytes / 2 + BLOCK_BYTES; at += BLOCK_BYTES) {
        uint8_t *bytes = rig_buffer(BLOCK_BYTES);
        if (block_read(rig->lun.device, bytes, BLOCK_BYTES, at) == -EIO)
            rig_write(rig, at, BLOCK_BYTES);
        else if (memcmp(bytes, older + at, BLOCK_BYTES) == 0)
            memcpy(rig->model->data + at, bytes, BLOCK_BYTES);
    }
    check_rebuilt(rig);
    memory_host_free(backup);
    rig_free(rig);
}
END_TEST

START_TEST(a_whole_directory_from_a_backup_just_starts)
{
    struct rig *rig = rig_new_cached(raid5, STRIPES, 1);
    rig_fill(rig);
    if (_i == 1)
        rig_stop(rig);
    struct rig *restored = rig_copy_on(rig, back_up(rig));
    rig_restart(rig);
    rig_fill(rig);
    rig_free(rig);
    rig_restart(restored);
    ck_assert_uint_eq(rig_count_events(restored, "in full"), 0);
    rig_check_sound(restored);
    rig_free(restored);
}
END_TEST

START_TEST(older_images_of_a_pair_of_fast_cache_are_never_used)
{
    const bool is_dirty = _i == 1;
    struct rig *rig = rig_new_cached(raid5, STRIPES, 1);
    rig_fill(rig);
    rig_add_pair(rig, 16);
    for (uint32_t i = 0; i < 4; i++) {
        rig_empty_cache(rig);
        rig_check_range(rig, 0, BLOCK_BYTES);
        rig_wait_idle(rig);
    }
    struct memory_host *backup = back_up(rig);
    rig_write(rig, 0, BLOCK_BYTES);
    rig_empty_cache(rig);
    ck_assert_uint_gt(rig_fast_cache(rig).status.dirty_bytes, 0);
    if (!is_dirty)
        (void)rig_locate(rig, 0);
    rig_stop(rig);
    put_back(rig, backup, FIRST_PAIR_SLOT, bit(0) | bit(1));
    rig_restart(rig);
    rig_wait_idle(rig);
    ck_assert_uint_eq(rig_count_events(rig, "its images are older copies"), 1);
    if (is_dirty) {
        ck_assert_int_eq(block_read(rig->lun.device, rig_buffer(1), 1, 0), -EIO);
        MUST(luns_accept_loss(array_luns(rig->array), LUN, &error));
        ck_assert_int_eq(block_read(rig->lun.device, rig_buffer(1), 1, 0), -EIO);
        rig_fill(rig);
    }
    rig_check(rig);
    memory_host_free(backup);
    rig_free(rig);
}
END_TEST

START_TEST(a_pool_goes_back_to_older_images_only_when_that_is_accepted)
{
    struct farm *farm = farm_new(1);
    struct rig *rig = farm->rig;
    farm_create(farm, "thin", THIN, 8 * MIB);
    farm_write(farm, "thin", RANDOM, 0, 2 * MIB);
    rig_empty_cache(rig);
    rig_restart(rig);
    struct memory_host *backup = back_up(rig);
    g_autofree uint8_t *older = g_memdup2(farm_model(farm, "thin")->data, 8 * MIB);
    farm_write(farm, "thin", RANDOM, MIB, 4 * MIB);
    rig_empty_cache(rig);
    rig_stop(rig);
    put_back(rig, backup, FLASH_SLOT, bit(MIRROR_SLOT - FLASH_SLOT) - 1);
    rig_restart(rig);
    check_offline(rig, "thin");
    MUST(luns_accept_pool_loss(array_luns(rig->array), POOL, &error));
    rig_wait_idle(rig);
    memcpy(farm_model(farm, "thin")->data, older, 8 * MIB);
    (void)farm_check(farm);
    memory_host_free(backup);
    farm_free(farm);
}
END_TEST

START_TEST(a_pool_does_not_go_back_with_only_some_of_its_groups)
{
    struct farm *farm = farm_new(1);
    struct rig *rig = farm->rig;
    farm_create(farm, "fast", TIERED(TIERING_HIGHEST), MIB);
    farm_create(farm, "slow", TIERED(TIERING_LOWEST), MIB);
    struct memory_host *backup = NULL;
    for (int round = 0; round < 2; round++, rig_restart(rig)) {
        farm_write(farm, "fast", RANDOM, 0, MIB);
        farm_write(farm, "slow", RANDOM, 0, MIB);
        rig_stop(rig);
        backup = backup ? backup : back_up(rig);
    }
    rig_stop(rig);
    struct memory_host *right = back_up(rig);
    const uint32_t first_slot = _i ? SAS_SLOT : FLASH_SLOT;
    const uint32_t members = bit(_i ? MIRROR_SLOT - SAS_SLOT : SAS_SLOT - FLASH_SLOT) - 1;
    put_back(rig, backup, first_slot, members);
    rig_restart(rig);
    MUST_REFUSE(ESTALE, luns_accept_pool_loss(array_luns(rig->array), POOL, &error));
    check_offline(rig, "fast");

    rig_stop(rig);
    put_back(rig, right, first_slot, members);
    rig_restart(rig);
    (void)farm_check(farm);
    memory_host_free(right);
    memory_host_free(backup);
    farm_free(farm);
}
END_TEST

START_TEST(a_lun_that_goes_back_shows_no_data_of_those_that_had_its_space)
{
    const bool grows = _i == 1;
    struct farm *farm = farm_new(1);
    struct rig *rig = farm->rig;
    if (grows) {
        farm_create(farm, "heir", IN_GROUP(OTHER_GROUP), MIB);
        farm_write(farm, "heir", RANDOM, 0, MIB);
    }
    farm_create(farm, "former", IN_GROUP(OTHER_GROUP), MIB);
    farm_write(farm, "former", RANDOM, 0, MIB);
    rig_empty_cache(rig);
    struct memory_host *backup = back_up(rig);
    farm_destroy(farm, "former");
    if (grows) {
        MUST(luns_expand(array_luns(rig->array), "heir", 2 * MIB, &error));
        farm_grow_model(farm, "heir", 2 * MIB);
    } else {
        farm_create(farm, "heir", IN_GROUP(OTHER_GROUP), MIB);
    }
    farm_write(farm, "heir", RANDOM, grows * MIB, MIB);
    rig_stop(rig);
    put_back(rig, backup, MIRROR_SLOT, bit(0) | bit(1));
    rig_restart(rig);
    MUST(luns_accept_loss(array_luns(rig->array), "heir", &error));
    memset(farm_model(farm, "heir")->data + grows * MIB, 0, MIB);
    farm_check_lun(farm, "heir");
    memory_host_free(backup);
    farm_free(farm);
}
END_TEST

/* Full stripes are not in the journal, so replay cannot bring them to the target. */
START_TEST(an_older_image_of_a_target_is_not_handed_over_after_a_crash)
{
    struct rig *rig = rig_new_cached((struct geometry){_i ? RAID_0 : RAID_5, 3}, STRIPES, 1);
    uint64_t job_id = 0;
    rig_add_spares(rig, 1);
    rig_fill(rig);
    rig_empty_cache(rig);
    rig_hold(rig, 50);
    MUST(groups_copy_drive(array_groups(rig->array), FIRST_MEMBER_SLOT, FIRST_SPARE_SLOT, &job_id,
                           &error));
    rig_wait_idle(rig);
    struct memory_host *backup = back_up(rig);
    rig_fill(rig);
    rig_empty_cache(rig);
    rig_crash(rig, KEEP_ALL);
    put_back(rig, backup, FIRST_SPARE_SLOT, bit(0));
    rig_restart(rig);
    rig_hold(rig, NO_HOLD);
    rig_wait_idle(rig);
    ck_assert_uint_eq(rig_group(rig).slots[0], FIRST_SPARE_SLOT);
    rig_empty_cache(rig);
    rig_check(rig);
    ck_assert_uint_eq(rig_group(rig).status.repaired_sectors, 0);
    memory_host_free(backup);
    rig_free(rig);
}
END_TEST

START_TEST(older_images_that_are_accepted_know_where_their_stripes_had_moved)
{
    struct rig *rig = rig_new(raid5, STRIPES, 1);
    rig->writes_aside = true;
    rig_fill(rig);
    rig_fill(rig);
    if (_i == 1)
        rig_restart(rig);
    rig_wait_idle(rig);
    g_autofree uint8_t *older = g_memdup2(rig->model->data, rig->size_bytes);
    struct memory_host *backup = back_up(rig);
    rig_fill(rig);
    rig_restart(rig);
    exchange(rig, backup, layout_all_members(&rig->layout), WHILE_DOWN);
    check_offline(rig, LUN);
    MUST(luns_accept_loss(array_luns(rig->array), LUN, &error));
    memcpy(rig->model->data, older, rig->size_bytes);
    rig_check_sound(rig);
    rig_fill(rig);
    rig_restart(rig);
    rig_check_sound(rig);
    memory_host_free(backup);
    rig_free(rig);
}
END_TEST

static void accept_older(struct rig *rig, struct memory_host *backup, uint32_t members)
{
    exchange(rig, backup, members, WHILE_DOWN);
    MUST(luns_accept_loss(array_luns(rig->array), LUN, &error));
    rig_wait_idle(rig);
    memory_host_free(backup);
}

/* The first stripe past the LUN that has the same donor as stripe 0. */
static struct block_piece rival_of_first_stripe(struct rig *rig, uint8_t *bytes)
{
    const uint64_t stripe = range_length(layout_donors(&rig->layout));
    return (struct block_piece){stripe * rig->layout.stripe_bytes, rig->layout.stripe_bytes, bytes};
}

/* The older journal gives the donor a place that the newer map has given to another stripe. */
START_TEST(images_of_two_ages_that_are_accepted_give_no_place_to_two_stripes)
{
    struct rig *rig = rig_new((struct geometry){_i == 0 ? RAID_5 : RAID_10, 6}, STRIPES, 1);
    g_autofree uint8_t *bytes = g_malloc(rig->layout.stripe_bytes);
    const struct block_piece rival = rival_of_first_stripe(rig, bytes);
    fill_randomly(rig->random, bytes, rival.length);
    rig->writes_aside = true;
    rig_fill(rig);
    rig_fill(rig);
    ck_assert_int_eq(block_writev(group_device(rig_inner_group(rig)), &rival, 1), 0);
    rig_restart(rig);
    rig_fill(rig);
    struct memory_host *backup = back_up(rig);
    rig_restart(rig);
    ck_assert_int_eq(block_write_aside(group_device(rig_inner_group(rig)), &rival, 1), 0);
    rig_restart(rig);
    accept_older(rig, backup, bit(4) - 1);

    ck_assert_int_eq(block_writev(group_device(rig_inner_group(rig)), &rival, 1), 0);
    rig_fill(rig);
    rig_restart(rig);
    uint8_t *found = rig_buffer(rival.length);
    ck_assert_int_eq(
        block_read(group_device(rig_inner_group(rig)), found, rival.length, rival.offset), 0);
    ck_assert(memcmp(found, bytes, rival.length) == 0);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

/* The newer image is rebuilt, but keeps a page of places that the others have never stored. */
START_TEST(moves_that_were_abandoned_do_not_return_when_older_images_are_accepted_again)
{
    struct rig *rig = rig_new(raid5, STRIPES, 1);
    const uint64_t stripe = rig->layout.stripe_bytes;
    rig_fill(rig);
    rig_restart(rig);
    struct memory_host *backup = back_up(rig);
    const struct block_piece first = {0, stripe, rig->model->data};
    ck_assert_int_eq(block_write_aside(rig->lun.device, &first, 1), 0);
    accept_older(rig, backup, bit(0) | bit(1) | bit(2));

    const struct block_piece far = {MAP_PAGE_PLACES * stripe, stripe, rig->model->data};
    for (uint32_t round = 0; round < 2; round++)
        ck_assert_int_eq(block_write_aside(group_device(rig_inner_group(rig)), &far, 1), 0);
    rig_restart(rig);
    backup = back_up(rig);
    ck_assert_int_eq(block_writev(rig->lun.device, &first, 1), 0);
    accept_older(rig, backup, layout_all_members(&rig->layout));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests,
                   moves_that_were_abandoned_do_not_return_when_older_images_are_accepted_again);
    tcase_add_loop_test(tests, images_of_two_ages_that_are_accepted_give_no_place_to_two_stripes, 0,
                        2);
    tcase_add_loop_test(tests, older_images_that_are_accepted_know_where_their_stripes_had_moved, 0,
                        2);
    tcase_add_loop_test(tests, an_older_image_is_rebuilt_in_full, 0,
                        (int)G_N_ELEMENTS(redundant) * 2 * OCCASIONS);
    tcase_add_loop_test(tests, an_older_image_of_a_member_that_is_out_is_rebuilt_in_full, 0, 2);
    tcase_add_loop_test(tests, an_image_from_another_copy_of_the_array_is_rebuilt_in_full, 0,
                        3 * OCCASIONS);
    tcase_add_loop_test(tests, with_only_older_images_a_lun_is_offline_until_the_right_ones_return,
                        0, 4 * OCCASIONS);
    tcase_add_loop_test(tests,
                        each_lun_goes_on_with_older_images_only_when_its_own_loss_is_accepted, 0,
                        2 * OCCASIONS);
    tcase_add_loop_test(tests,
                        images_of_two_ages_give_each_sector_in_one_of_its_versions_or_not_at_all, 0,
                        OCCASIONS);
    tcase_add_loop_test(tests, a_whole_directory_from_a_backup_just_starts, 0, 2);
    tcase_add_loop_test(tests, older_images_of_a_pair_of_fast_cache_are_never_used, 0, 2);
    tcase_add_loop_test(tests, a_pool_does_not_go_back_with_only_some_of_its_groups, 0, 2);
    tcase_add_loop_test(tests, a_lun_that_goes_back_shows_no_data_of_those_that_had_its_space, 0,
                        2);
    tcase_add_loop_test(tests, an_older_image_of_a_target_is_not_handed_over_after_a_crash, 0, 2);
    tcase_add_test(tests, a_pool_goes_back_to_older_images_only_when_that_is_accepted);
}
