/* A group so large that its map has every level of directories, and does not fit in memory. */
#include "raid/internal.h"
#include "support/rig.h"
#include "support/suite.h"

#include "array/internal.h"

#define WIDE "wide"
#define WIDE_SLOT 20U
#define MEMBER_BYTES (8 * TIB)

/* Each takes a page of holders and one of write ids, so together they overflow the cache. */
#define PLACES 1200U

static struct group *wide_group(struct rig *rig)
{
    LOCK_SCOPE(&rig->array->env->mutex);
    g_autoptr(config_ptr) config = config_current(rig->array->env->store);
    return groups_group(rig->array->groups, config_find_group(config, WIDE)->spec.id);
}

static struct rig *wide_rig(void)
{
    struct rig *rig = rig_new((struct geometry){RAID_0, 1}, 1, 1);
    const struct slot_list slots = {(const uint32_t[]){WIDE_SLOT, WIDE_SLOT + 1}, 2};
    MUST(hardware_add_drives(array_hardware(rig->array), slots,
                             (struct drive_order){DRIVE_SAS, MEMBER_BYTES, NULL}, &error));
    MUST(groups_create(array_groups(rig->array), WIDE, RAID_1, slots, &error));
    ck_assert_uint_eq(wide_group(rig)->layout.map_levels, MAX_MAP_LEVELS);
    return rig;
}

static uint64_t place_offset(const struct group *group, uint32_t place)
{
    return group->layout.stripes / PLACES * place * group->layout.stripe_bytes;
}

static void write_places(struct rig *rig, uint32_t count, uint32_t version)
{
    struct group *group = wide_group(rig);
    for (uint32_t place = 0; place < count; place++) {
        const uint32_t words[BLOCK_BYTES / sizeof(uint32_t)] = {place, version};
        ck_assert_int_eq(
            block_write(group_device(group), words, sizeof words, place_offset(group, place)), 0);
    }
}

static void check_places(struct rig *rig, uint32_t count, uint32_t version)
{
    struct group *group = wide_group(rig);
    for (uint32_t place = 0; place < count; place++) {
        uint32_t words[BLOCK_BYTES / sizeof(uint32_t)];
        ck_assert_int_eq(
            block_read(group_device(group), words, sizeof words, place_offset(group, place)), 0);
        ck_assert(words[0] == place && words[1] == version);
    }
    ck_assert_uint_eq(stripe_map_written(group->map), count);
}

START_TEST(pages_leave_memory_and_come_back)
{
    struct rig *rig = wide_rig();
    write_places(rig, PLACES, 1);
    g_autoptr(GArray) changed = map_pages_changed(stripe_map_pages(wide_group(rig)->map));
    ck_assert_uint_lt(changed->len, PLACES * 3 / 2);

    check_places(rig, PLACES, 1);
    const uint64_t before = rig->memory->bytes_read;
    check_places(rig, PLACES, 1);
    ck_assert_uint_gt(rig->memory->bytes_read - before, PLACES * 5 / 2 * BLOCK_BYTES);

    rig_crash(rig, KEEP_SOME);
    rig_restart(rig);
    check_places(rig, PLACES, 1);
    rig_free(rig);
}
END_TEST

/* The image's old data, its old write ids and its old directories all agree with each other. */
START_TEST(a_member_with_an_old_map_and_old_data_is_not_believed)
{
    const uint32_t count = 12;
    struct rig *rig = wide_rig();
    write_places(rig, count, 1);
    rig_restart(rig);
    const struct group *group = wide_group(rig);
    struct fault_spec spec = fault_of_kind(FAULT_LOST_WRITE);
    spec.bytes = (struct range){group->members[_i].base + group->layout.data_offset,
                                label_image_bytes(drive_label(group->members[_i].drive))};
    rig_fault(rig, WIDE_SLOT + _i, spec);
    write_places(rig, count, 2);
    rig_restart(rig);
    check_places(rig, count, 2);
    ck_assert_uint_gt(rig_drive(rig, WIDE_SLOT + _i).errors, 0);
    ck_assert_uint_eq(rig_drive(rig, WIDE_SLOT + 1 - _i).errors, 0);

    /* A verify gives it all that it has dropped. */
    uint64_t job_id = 0;
    MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(WIDE_SLOT + _i), &error));
    rig_wait_idle(rig);
    MUST(groups_verify(array_groups(rig->array), WIDE, &job_id, &error));
    rig_wait_idle(rig);
    MUST(hardware_pull_drives(array_hardware(rig->array), ONE_SLOT(WIDE_SLOT + 1 - _i), &error));
    rig_restart(rig);
    check_places(rig, count, 2);
    rig_free(rig);
}
END_TEST

START_TEST(lost_directories_of_any_level_lose_no_data)
{
    static const uint8_t zeros[BLOCK_BYTES];
    const uint32_t count = 12;
    struct rig *rig = wide_rig();
    write_places(rig, count, 1);
    const struct group *group = wide_group(rig);
    const uint64_t offset =
        map_page_offset(group, &group->members[0], group->layout.level_starts[_i]);
    rig_stop(rig);
    for (uint32_t i = 0; i < 2; i++)
        rig_poke(rig, rig_place_in(WIDE_SLOT + i, offset), zeros, sizeof zeros);
    for (uint32_t version = 1; version <= 2; version++) {
        rig_restart(rig);
        check_places(rig, count, version);
        write_places(rig, count, version + 1);
    }
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, pages_leave_memory_and_come_back);
    tcase_add_loop_test(tests, a_member_with_an_old_map_and_old_data_is_not_believed, 0, 2);
    tcase_add_loop_test(tests, lost_directories_of_any_level_lose_no_data, 1, MAX_MAP_LEVELS);
}
