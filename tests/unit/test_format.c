/*
 * Numbers that an array depends on but does not store. They are part of the format and may
 * not change: if a test here fails, existing arrays would be misread, so mend the code and not the
 * test. They are written out so that they cannot follow a constant.
 */
#include "array/internal.h"
#include "base/checksum.h"
#include "base/codec.h"
#include "cache/log.h"
#include "crashsim/step.h"
#include "drive/image.h"
#include "fsmodel/step.h"
#include "pool/internal.h"
#include "raid/journal_format.h"
#include "support/farm.h"
#include "support/suite.h"

static const struct {
    enum raid_level level;
    uint32_t members;
    uint64_t member_bytes;
    uint64_t stripe_bytes;
    uint64_t stripes;
    uint64_t map_pages;
    uint64_t superblock_bytes;
    uint64_t journal_offset;
    uint64_t journal_bytes;
    uint64_t map_offset;
    uint64_t data_offset;
} groups[] = {
    /* Members of 128M, of a byte less than 4G, and of 4G, 16G and 64T. */
    {RAID_0, 1, 134217728, 65536, 1925, 2, 73728, 147456, 8388608, 8536064, 8564736},
    {RAID_5, 5, 134217728, 262144, 1925, 2, 73728, 147456, 8388608, 8536064, 8564736},
    {RAID_1, 2, 4294967295, 65536, 65410, 33, 73728, 147456, 8388608, 8536064, 8704000},
    {RAID_1, 2, 4294967296, 65536, 64568, 33, 73728, 147456, 67108864, 67256320, 67403776},
    {RAID_3, 5, 17179869184, 262144, 261170, 131, 73728, 147456, 67108864, 67256320, 67821568},
    {RAID_6, 6, 17179869184, 262144, 261170, 131, 73728, 147456, 67108864, 67256320, 67821568},
    {RAID_6, 16, 70368744177664, 917504, 1073709526, 532611, 139264, 278528, 67108864, 67387392,
     2248974336},
    {RAID_10, 16, 17179869184, 65536, 2088928, 1041, 73728, 147456, 67108864, 67256320, 71581696},
    {RAID_10, 16, 70368744177664, 65536, 8587921616, 4260881, 606208, 1212416, 67108864, 68321280,
     17520943104},
};

START_TEST(the_layout_of_a_member)
{
    const struct layout layout =
        layout_of(groups[_i].level, groups[_i].members, groups[_i].member_bytes);
    ck_assert_uint_eq(layout.stripe_bytes, groups[_i].stripe_bytes);
    ck_assert_uint_eq(layout.stripes, groups[_i].stripes);
    ck_assert_uint_eq(layout.map_pages, groups[_i].map_pages);
    ck_assert_uint_eq(layout.superblock_bytes, groups[_i].superblock_bytes);
    ck_assert_uint_eq(layout.journal_offset, groups[_i].journal_offset);
    ck_assert_uint_eq(layout.journal_bytes, groups[_i].journal_bytes);
    ck_assert_uint_eq(layout.map_offset, groups[_i].map_offset);
    ck_assert_uint_eq(layout.data_offset, groups[_i].data_offset);
}
END_TEST

/* `keepers` are those of the last page of write ids. */
static const struct {
    enum raid_level level;
    uint32_t members;
    uint64_t member_bytes;
    uint32_t id_page_stripes;
    uint32_t keepers;
    uint64_t level_ends[MAX_MAP_LEVELS];
} maps[] = {
    {RAID_0, 1, 134217728, 1008, 0x1, {6}},
    {RAID_5, 5, 134217728, 201, 0x7, {14}},
    {RAID_6, 6, 17179869184, 168, 0x3c, {1946, 1948}},
    {RAID_10, 16, 17179869184, 504, 0x3c, {7259, 7267}},
    {RAID_6, 16, 70368744177664, 63, 0x7800, {18640809, 18659302, 18659321}},
};

START_TEST(the_pages_of_a_stripe_map)
{
    const struct layout layout = layout_of(maps[_i].level, maps[_i].members, maps[_i].member_bytes);
    ck_assert_uint_eq(layout.id_page_stripes, maps[_i].id_page_stripes);
    for (uint32_t level = 0; level < MAX_MAP_LEVELS; level++)
        ck_assert_uint_eq(level < layout.map_levels ? layout.level_starts[level + 1] : 0,
                          maps[_i].level_ends[level]);
    ck_assert_uint_eq(layout_page_members(&layout, layout.place_pages_start - 1), maps[_i].keepers);
    ck_assert_uint_eq(layout_page_members(&layout, layout.place_pages_start),
                      layout_all_members(&layout));
}
END_TEST

START_TEST(the_map_area_of_an_image)
{
    const struct drive_label label = {.size_bytes = 17179869184, .holds_map = true};
    ck_assert_uint_eq(label_map_offset(&label), 18253676544);
    ck_assert_uint_eq(label_map_bytes(&label), 33554432);
    ck_assert_uint_eq(label_image_bytes(&label), 18287230976);
}
END_TEST

/* The member that has the first element of each stripe. */
static const struct {
    enum raid_level level;
    const char *members;
} rotations[] = {
    {RAID_0, "00000000000000000000000000"}, {RAID_10, "02402402402402402402402402"},
    {RAID_3, "00000000000000000000000000"}, {RAID_5, "11111111222222223333333344"},
    {RAID_6, "22222222444444440000000022"},
};

START_TEST(the_order_of_stripes_on_six_members)
{
    const struct layout layout = layout_of(rotations[_i].level, 6, 134217728);
    for (uint64_t stripe = 0; rotations[_i].members[stripe]; stripe++)
        ck_assert_int_eq(layout_member(&layout, stripe, 0), rotations[_i].members[stripe] - '0');
}
END_TEST

static const struct {
    enum raid_level level;
    uint32_t members;
    uint64_t member_bytes;
    uint64_t slice_bytes;
    bool is_first;
    struct store_layout layout;
} stores[] = {
    {RAID_5, 5, 134217728, 4194304, true, {5242880, 5275648, 5767168, 37486592, 61600, 111}},
    {RAID_5, 5, 134217728, 4194304, false, {0, 32768, 524288, 32243712, 61600, 112}},
    {RAID_6,
     6,
     17179869184,
     268435456,
     true,
     {5242880, 5275648, 72122368, 4351328256, 8357440, 238}},
    {RAID_6,
     16,
     70368744177664,
     1073741824,
     false,
     {0, 29360128, 962072674304, 62532872306688, 120255466912, 859238}},
};

START_TEST(the_layout_of_a_private_group)
{
    const struct layout group =
        layout_of(stores[_i].level, stores[_i].members, stores[_i].member_bytes);
    const struct store_layout layout =
        store_layout_of(&group, stores[_i].slice_bytes, stores[_i].is_first);
    ck_assert_uint_eq(layout.slices_offset, stores[_i].layout.slices_offset);
    ck_assert_uint_eq(layout.counts_offset, stores[_i].layout.counts_offset);
    ck_assert_uint_eq(layout.nodes_offset, stores[_i].layout.nodes_offset);
    ck_assert_uint_eq(layout.data_offset, stores[_i].layout.data_offset);
    ck_assert_uint_eq(layout.nodes, stores[_i].layout.nodes);
    ck_assert_uint_eq(layout.slices, stores[_i].layout.slices);
}
END_TEST

START_TEST(the_segments_of_an_image)
{
    const struct drive_label label = {.size_bytes = 70368744177664, .segmented = true};
    g_autofree char *path = image_segment_path(0xabc123, 4);
    ck_assert_uint_eq(SEGMENT_BYTES, 16492674416640);
    ck_assert_uint_eq(label_image_bytes(&label), 74766790754304);
    ck_assert_uint_eq(image_segment_count(&label), 5);
    ck_assert_str_eq(path, "segments/LB000000ABC123.4");
}
END_TEST

static void assert_magic(struct rig *rig, struct place place, const char *magic)
{
    char found[9] = "";
    rig_peek(rig, place, found, 8);
    ck_assert_str_eq(found, magic);
}

START_TEST(the_areas_of_a_system_drive)
{
    struct rig *rig = rig_new_cached((struct geometry){RAID_1, 2}, 1, 1);
    const struct slot_list slots = {(const uint32_t[]){0, 1}, 2};
    MUST(groups_create(array_groups(rig->array), "system", RAID_1, slots, &error));
    rig_write(rig, 0, 512);
    MUST(hardware_power_off(array_hardware(rig->array), &error));
    MUST(array_advance_clock(rig->array, 20000, &error));
    assert_magic(rig, rig_place_in(0, 0), "LUNBOXDR");
    assert_magic(rig, rig_place_in(0, 65536), "LUNBOXCF");
    assert_magic(rig, rig_place_in(0, 4259840), "LUNBOXCF");
    assert_magic(rig, rig_place_in(0, 16777216), "LUNBOXCH");
    assert_magic(rig, rig_place_in(0, 36507287552), "LUNBOXSB");
    assert_magic(rig, rig_place_in(FIRST_MEMBER_SLOT, 65536), "LUNBOXSB");
    rig_free(rig);
}
END_TEST

/* A reader takes anything larger for damage, or for the end. */
START_TEST(the_largest_records)
{
    ck_assert_uint_eq(CHANGE_MAX_DATA_BYTES, 1048576);
    ck_assert_uint_eq(CHANGE_MAX_RANGES, 1024);
    ck_assert_uint_eq(MAX_ENTRIES, 64);
    ck_assert_uint_eq(MAX_LOST_RANGES, 4096);
    ck_assert_uint_eq(MAX_FAULTS, 1024);
}
END_TEST

static uint64_t client_id_of(struct rig *rig)
{
    g_autoptr(config_ptr) config = config_current(rig->array->env->store);
    return backend_part(&config_lun(config, 0)->backend, 0)->mark.client_id;
}

static void skip_change(void *context, const struct change *change, uint64_t position)
{
    (void)context;
    (void)change;
    (void)position;
}

/* Every other frame of 8K gets a sector, so that larger frames would count for more. */
static void log_dirty_frames(struct rig *rig, uint64_t client_id, uint64_t frames)
{
    g_autoptr(change_ptr) change = change_new();
    g_autoptr(log_ptr) log = NULL;
    ck_assert_int_eq(log_open(rig->host, &log), 0);
    struct log_findings findings;
    ck_assert_int_eq(log_replay(log, change, &(struct log_reader){.apply = skip_change}, &findings),
                     0);
    log_resume(log);
    change_start(change, CHANGE_DATA, client_id);
    for (uint64_t at = 0; at < frames * 16384; at += 16384) {
        fill_randomly(rig->random, rig->model->data + at, 512);
        memcpy(change_add(change, (struct range){at, at + 512}), rig->model->data + at, 512);
    }
    ck_assert_int_eq(log_append(log, change), 0);
    ck_assert_int_eq(log_sync(log), 0);
}

START_TEST(a_log_may_have_a_quarter_of_the_cache_dirty_in_frames_of_8k)
{
    const bool too_many = _i;
    struct rig *rig = rig_new_cached((struct geometry){RAID_1, 2}, 129, 1);
    ck_assert_uint_eq(rig_cache(rig).settings.size_bytes, 16777216);
    rig_write(rig, 0, 512);
    ck_assert_uint_eq(rig_cache(rig).status.dirty_bytes, 8192);
    const uint64_t client_id = client_id_of(rig);
    rig_crash(rig, KEEP_ALL);
    log_dirty_frames(rig, client_id, too_many ? 513 : 512);
    rig_restart(rig);
    struct client_status status;
    cache_client_status(rig_client(rig), &status);
    ck_assert_int_eq(status.condition, too_many ? CLIENT_LOG_LOST : CLIENT_READY);
    if (!too_many)
        rig_check(rig);
    rig_free(rig);
}
END_TEST

static const struct {
    uint32_t version;
    uint32_t pairs;
    uint64_t replayed_bytes;
} transactions[] = {
    {1, 1, 512}, {1, 32764, 524288}, {1, 32765, 0}, {2, 1, 512}, {3, 1, 0},
};

static struct pool *pool_of(struct farm *farm)
{
    LOCK_SCOPE(&farm->rig->array->env->mutex);
    g_autoptr(config_ptr) config = config_current(farm->rig->array->env->store);
    return pools_pool(farm->rig->array->pools, config_find_pool(config, POOL)->id);
}

START_TEST(a_transaction_of_a_pool_has_a_known_version_and_at_most_512k)
{
    struct farm *farm = farm_new(1);
    struct pool *pool = pool_of(farm);
    rig_wait_idle(farm->rig);
    pool_stop(pool);
    const uint64_t position = pool->ring_used;
    const uint64_t length = 64 + UINT64_C(16) * transactions[_i].pairs;
    g_autofree uint8_t *entry = g_malloc0(round_up(length, 512));
    g_strlcpy((char *)entry, "LUNBOXPT", 9);
    store32(entry + 12, transactions[_i].version);
    store64(entry + 16, pool->id);
    store64(entry + 24, pool->epoch);
    store32(entry + 32, (uint32_t)position);
    store32(entry + 36, transactions[_i].pairs);
    /* Each pair zeroes a word of the first record, which no LUN has. */
    for (uint64_t at = 64; at < length; at += 16)
        store64(entry + at, 131072);
    store32(entry + 8, crc32c(0, entry + 12, length - 12));
    const struct block_piece piece = {1048576 + position, round_up(length, 512), entry};
    ck_assert_int_eq(store_io(pool->stores[0], CONTROLLER_A, WRITE, &piece, 1), 0);

    pool_forget(pool);
    ck_assert_int_eq(pool_load(pool), 0);
    ck_assert_uint_eq(pool->ring_used - position, transactions[_i].replayed_bytes);
    farm_free(farm);
}
END_TEST

/* Each is stored as its place in the list, from 0. More may follow. */
static const struct {
    const char *const *names;
    const char *expected;
} numberings[] = {
    {part_names, "ac-a ac-b battery-a battery-b battery-link-a battery-link-b supply-a supply-b "
                 "fan-a fan-b heat-a heat-b enclosure-heat enclosure-supply side-a side-b"},
    {fault_kind_names, "media soft error corrupt lost-write misdirect slow stall short crash"},
    {fault_op_names,
     "read write flush any fsync open create mkdir symlink link rename unlink rmdir "
     "truncate fallocate setattr readdir"},
    {drive_type_names, "sas nl-sas flash flash2 flash3 flash4"},
    {raid_level_names, "0 1 10 3 5 6"},
};

START_TEST(the_numbers_of_names)
{
    g_auto(GStrv) expected = g_strsplit(numberings[_i].expected, " ", 0);
    for (size_t number = 0; expected[number]; number++)
        ck_assert_pstr_eq(numberings[_i].names[number], expected[number]);
}
END_TEST

#define ASSERT_FROM_ZERO(...)                                                                      \
    assert_from_zero((const int[]){__VA_ARGS__}, G_N_ELEMENTS(((const int[]){__VA_ARGS__})))

static void assert_from_zero(const int *values, size_t count)
{
    for (size_t i = 0; i < count; i++)
        ck_assert_int_eq(values[i], (int)i);
}

START_TEST(the_numbers_in_small_files)
{
    ASSERT_FROM_ZERO(PART_AC_A, PART_AC_B, PART_BATTERY_A, PART_BATTERY_B, PART_BATTERY_LINK_A,
                     PART_BATTERY_LINK_B, PART_SUPPLY_A, PART_SUPPLY_B, PART_FAN_A, PART_FAN_B,
                     PART_HEAT_A, PART_HEAT_B, PART_ENCLOSURE_HEAT, PART_ENCLOSURE_SUPPLY,
                     PART_SIDE_A, PART_SIDE_B);
    ASSERT_FROM_ZERO(FAULT_MEDIA, FAULT_SOFT, FAULT_ERROR, FAULT_CORRUPT, FAULT_LOST_WRITE,
                     FAULT_MISDIRECT, FAULT_SLOW, FAULT_STALL);
    ASSERT_FROM_ZERO(OP_READ, OP_WRITE, OP_FLUSH, OP_ANY);
    ASSERT_FROM_ZERO(SERVICE_NONE, SERVICE_DEFERRED, SERVICE_REQUESTED);
    ASSERT_FROM_ZERO(KEEPS_NONE, KEEPS_ALL, KEEPS_RANDOM);
}
END_TEST

START_TEST(the_numbers_in_the_configuration)
{
    ASSERT_FROM_ZERO(RATE_LOW, RATE_MEDIUM, RATE_HIGH, RATE_MAX);
    ASSERT_FROM_ZERO(RULES_NEAREST, RULES_BUS, RULES_ZONE);
    ASSERT_FROM_ZERO(POLICY_RECOMMENDED, POLICY_NONE, POLICY_PER_HUNDRED, POLICY_RATIO);
    ASSERT_FROM_ZERO(FIT_LARGER, FIT_SAME);
    ASSERT_FROM_ZERO(METHOD_DIRECT, METHOD_PERMANENT);
    ASSERT_FROM_ZERO(NOTIFY_ALERT, NOTIFY_BOTH, NOTIFY_CLEAR);
    ASSERT_FROM_ZERO(MARK_CLEAN, MARK_LOGGED, MARK_VAULTED);
    ASSERT_FROM_ZERO(TIERING_HIGHEST, TIERING_AUTO, TIERING_HIGH_THEN_AUTO, TIERING_LOWEST);
    ASSERT_FROM_ZERO(RUN_NONE, RUN_ACTIVE, RUN_COMPLETED, RUN_STOPPED, RUN_OUT_OF_TIME, RUN_FAILED);
    ASSERT_FROM_ZERO(REPAIR_NONE, REPAIR_RECOUNT, REPAIR_ROLL_BACK);
}
END_TEST

START_TEST(the_numbers_in_journals_logs_maps_and_records)
{
    ASSERT_FROM_ZERO(ENTRY_UPDATE, ENTRY_FRESH, ENTRY_CLEAR);
    ASSERT_FROM_ZERO(CHANGE_DATA, CHANGE_ZEROS, CHANGE_CLEANED, CHANGE_ZEROED, CHANGE_LOST,
                     CHANGE_NOTES, CHANGE_END);
    ASSERT_FROM_ZERO(EXTENT_NONE, EXTENT_PLAIN, EXTENT_COMPRESSED, EXTENT_PART_LOST, EXTENT_LOST);
    ASSERT_FROM_ZERO(STEP_WRITE, STEP_DISCARD, STEP_FLUSH, STEP_MARK, STEP_CRASH, STEP_EXPAND);
    ASSERT_FROM_ZERO(WRITE_MODE_PLAIN, WRITE_MODE_SYNC, WRITE_MODE_OWN);
    ASSERT_FROM_ZERO(FS_WRITE, FS_ZERO, FS_ALLOCATE, FS_TRUNCATE, FS_SETATTR, FS_SETXATTR,
                     FS_CREATE, FS_MKDIR, FS_SYMLINK, FS_LINK, FS_UNLINK, FS_RMDIR, FS_RENAME,
                     FS_EXCHANGE, FS_FSYNC, FS_FDATASYNC, FS_SYNC, FS_CRASH, FS_MARK);
}
END_TEST

void add_tests(TCase *tests)
{
    ADD_FOR_EACH(tests, the_layout_of_a_member, groups);
    ADD_FOR_EACH(tests, the_pages_of_a_stripe_map, maps);
    tcase_add_test(tests, the_map_area_of_an_image);
    ADD_FOR_EACH(tests, the_order_of_stripes_on_six_members, rotations);
    ADD_FOR_EACH(tests, the_layout_of_a_private_group, stores);
    tcase_add_test(tests, the_segments_of_an_image);
    tcase_add_test(tests, the_areas_of_a_system_drive);
    tcase_add_test(tests, the_largest_records);
    tcase_add_loop_test(tests, a_log_may_have_a_quarter_of_the_cache_dirty_in_frames_of_8k, 0, 2);
    ADD_FOR_EACH(tests, a_transaction_of_a_pool_has_a_known_version_and_at_most_512k, transactions);
    ADD_FOR_EACH(tests, the_numbers_of_names, numberings);
    tcase_add_test(tests, the_numbers_in_small_files);
    tcase_add_test(tests, the_numbers_in_the_configuration);
    tcase_add_test(tests, the_numbers_in_journals_logs_maps_and_records);
}
