/* The cache of up to twelve controllers, by the sections of Hitachi's article on the VSP 5000. */
#include "array/hardware/enclosures.h"
#include "cache/internal.h"
#include "cache/placement.h"
#include "support/rig.h"
#include "support/suite.h"

#define A CONTROLLER_A
#define B CONTROLLER_B
#define C 2
#define D 3
#define E 4
#define F 5
#define NONE CONTROLLER_NONE
#define SIX 0x3FU
#define ROOM(pages)                                                                                \
    {                                                                                              \
        (int64_t)(pages) * PAGE_FRAMES, 0                                                          \
    }
#define FULL(idle)                                                                                 \
    {                                                                                              \
        0, idle                                                                                    \
    }
#define ALL_DIRTY                                                                                  \
    {                                                                                              \
        0, 0                                                                                       \
    }
#define ROOMY                                                                                      \
    {                                                                                              \
        ROOM(10), ROOM(20), ROOM(30), ROOM(40), ROOM(60), ROOM(50)                                 \
    }

static const struct {
    const char *name;
    struct placement_case given;
    enum controller primary;
    enum controller mirror;
} rows[] = {
    {"Table 1, back end straight", {SIX, ROOMY, A, 0, true, false}, A, NONE},
    {"Table 1, back end straight, the alternative",
     {SIX, {FULL(9), ROOM(1), ROOM(5)}, A, 0, true, false},
     C,
     NONE},
    {"Table 1, back end cross", {SIX, ROOMY, A, 1, true, false}, D, NONE},
    {"Table 1, back end cross with that pair down", {0x33, ROOMY, A, 1, true, false}, A, NONE},
    {"Table 1, random reads", {SIX, ROOMY, B, 2, false, false}, B, NONE},
    {"Table 1, random reads, the alternative",
     {SIX, {ROOM(1), FULL(9), ROOM(2), ROOM(3)}, B, 0, false, false},
     D,
     NONE},
    {"a full cache", {0xF, {FULL(50), FULL(60), FULL(100), FULL(70)}, A, 0, false, false}, A, NONE},
    {"a full cache with stale pages",
     {0xF, {FULL(49), FULL(60), FULL(100), FULL(70)}, A, 0, false, false},
     C,
     NONE},
    {"Table 2, sequential", {SIX, ROOMY, A, 1, true, true}, A, D},
    {"Table 2, sequential from side B", {SIX, ROOMY, F, 0, true, true}, F, A},
    {"Table 2, sequential with that controller down", {0x37, ROOMY, A, 1, true, true}, A, F},
    {"Table 2, sequential with that controller full",
     {SIX, {ROOM(1), FULL(1), ROOM(1), ALL_DIRTY}, A, 1, true, true},
     A,
     B},
    {"Table 2, random", {SIX, ROOMY, A, 1, false, true}, A, F},
    {"Table 2, random from side B", {SIX, ROOMY, B, 1, false, true}, B, E},
    {"Table 2 with the owner full",
     {SIX, {ALL_DIRTY, ROOM(9), ROOM(1), ROOM(2)}, A, 0, false, true},
     B,
     C},
    {"with the other side down", {0x15, ROOMY, A, 0, false, true}, A, E},
    {"with one controller", {0x4, ROOMY, A, 0, true, true}, C, NONE},
};

START_TEST(tables_1_and_2_decide_placement)
{
    const enum controller primary = place_primary(&rows[_i].given);
    ck_assert_msg(primary == rows[_i].primary, "%s: %u", rows[_i].name, primary);
    if (rows[_i].given.written) {
        const enum controller mirror = place_mirror(&rows[_i].given, primary);
        ck_assert_msg(mirror == rows[_i].mirror, "%s: %u", rows[_i].name, mirror);
    }
}
END_TEST

static struct rig *rig_with(uint32_t controllers, uint64_t lun_bytes, uint32_t seed)
{
    const struct geometry raid5 = {RAID_5, 3};
    struct rig *rig = rig_new_cached(raid5, (uint32_t)(lun_bytes / (2 * ELEMENT_BYTES)), seed);
    for (uint32_t count = FIRST_CONTROLLERS; count < controllers; count += 2)
        MUST(hardware_add_controllers(array_hardware(rig->array), &error));
    return rig;
}

static struct controllers controllers_of(struct rig *rig)
{
    return hardware_power(array_hardware(rig->array)).controllers;
}

static uint64_t cached_total(struct rig *rig, enum page_copy copy)
{
    const struct cached_bytes cached = luns_cached(array_luns(rig->array), LUN);
    uint64_t total = 0;
    for (uint32_t controller = 0; controller < MAX_CONTROLLERS; controller++)
        total += cached.on[controller][copy];
    return total;
}

static bool has_both_sides(uint32_t up)
{
    return (up & controllers_on_side(SIDE_A)) && (up & controllers_on_side(SIDE_B));
}

static void check_pages(struct rig *rig, uint32_t up)
{
    struct cache_client *client = rig_client(rig);
    struct memory *memory = &client->cache->memory;
    struct bank counted[MAX_CONTROLLERS] = {0};
    LOCK_SCOPE(&client->cache->mutex);
    ck_assert(has_bit(up, directory_owner(&memory->directory, client)));
    for (const GList *link = client->pages.head; link; link = link->next) {
        const struct page *page = link->data;
        const enum controller primary = page->holders[COPY_PRIMARY];
        const enum controller mirror = page->holders[COPY_MIRROR];
        const uint32_t unclean = count_bits(frames_touching(page_unclean(page)));
        ck_assert(page_find(memory, client, page->index) == page && has_bit(up, primary));
        counted[primary].used_frames += count_bits(frames_touching(page->valid));
        counted[primary].dirty_frames += unclean;
        if (unclean == 0 || count_bits(up) == 1) {
            ck_assert_int_eq(mirror, CONTROLLER_NONE);
            continue;
        }
        ck_assert(has_bit(up, mirror) && mirror != primary);
        ck_assert(!has_both_sides(up) || controller_side(mirror) != controller_side(primary));
        counted[mirror].used_frames += unclean;
        counted[mirror].dirty_frames += unclean;
    }
    for (uint32_t i = 0; i < MAX_CONTROLLERS; i++) {
        ck_assert_uint_eq(memory->banks[i].used_frames, counted[i].used_frames);
        ck_assert_uint_eq(memory->banks[i].dirty_frames, counted[i].dirty_frames);
    }
}

static void check_shared_memory(struct rig *rig, uint32_t up)
{
    const struct cache_status status = rig_cache(rig).status;
    uint32_t holders[SHARED_RESERVED + 1] = {0};
    for (uint32_t controller = 0; controller < MAX_CONTROLLERS; controller++)
        holders[status.controllers[controller].shared_role] |= bit(controller);
    const uint32_t copies = holders[SHARED_PRIMARY] | holders[SHARED_MIRROR];
    ck_assert_uint_eq(count_bits(holders[SHARED_PRIMARY] & up), 1);
    ck_assert_uint_eq(count_bits(holders[SHARED_MIRROR] & up), count_bits(up) > 1);
    ck_assert(has_both_sides(copies) == has_both_sides(up));
    for (enum side side = SIDE_A; side <= SIDE_B; side++)
        ck_assert_uint_eq(count_bits(holders[SHARED_RESERVED] & controllers_on_side(side)),
                          (up & ~copies & controllers_on_side(side)) != 0);
}

/* Failures prevail for a while, and then boots. */
static void change_controllers(struct rig *rig, bool fails)
{
    struct hardware *hardware = array_hardware(rig->array);
    const struct controllers now = controllers_of(rig);
    const uint32_t draw = g_rand_int(rig->random);
    const uint32_t powered = powered_controllers(hardware_power(hardware).faults);
    const uint32_t choices = fails ? now.up : all_controllers(now) & powered & ~now.up;
    enum controller controller = draw / 16 % now.count;
    if (draw % 16 == 0 && now.count < MAX_CONTROLLERS) {
        MUST(hardware_add_controllers(hardware, &error));
        MUST(hardware_attach_enclosure(hardware, 0, now.count / 2, &error));
    } else if (draw % 16 == 1 && has_bit(now.up, controller)) {
        MUST(luns_trespass(array_luns(rig->array), LUN, controller, &error));
    } else if (draw % 16 == 2 || choices == 0) {
        MUST(hardware_set_part(hardware, side_part(controller), fails, &error));
    } else {
        while (!has_bit(choices, controller))
            controller = (controller + 1) % now.count;
        MUST(hardware_set_controller(hardware, controller, !fails, &error));
    }
}

/* "Protect User Data and Maintain Availability", with Figures 1 to 3. */
START_TEST(no_order_of_failures_and_boots_loses_a_write_or_ends_write_back)
{
    struct rig *rig = rig_with(_i % 2 ? MAX_CONTROLLERS : 4, 6 * MIB, (uint32_t)_i + 1);
    const struct cache *cache = rig_client(rig)->cache;
    uint32_t darknesses = 0;
    rig_fill(rig);
    for (uint32_t step = 0; step < 96; step++) {
        const bool was_running = controllers_of(rig).up != 0;
        const uint64_t life = cache->life;
        change_controllers(rig, step / 16 % 2 == 0);
        const uint32_t up = controllers_of(rig).up;
        darknesses += was_running && up == 0;
        if (up == 0)
            continue;
        ck_assert_msg(!was_running || cache->life == life, "it had to go back to the log");
        ck_assert_int_eq(rig_cache(rig).state, CACHE_ENABLED);
        check_pages(rig, up);
        check_shared_memory(rig, up);
        if (step % 4 == 0)
            rig_check(rig);
        rig_random_io(rig, 4);
        rig_write(rig, step % 12 * 512 * KIB, 512 * KIB);
        check_pages(rig, up);
    }
    ck_assert_uint_gt(darknesses, 0);
    rig_restart(rig);
    MUST(hardware_set_part(array_hardware(rig->array), PART_SIDE_A, false, &error));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

/* Twice each, so that enough of the reads hit for them to be kept. Returns the first ones' hits. */
static uint64_t read_at_random(struct rig *rig, struct range range)
{
    const uint64_t pages = range_length(range) / PAGE_BYTES;
    const uint64_t before = rig_lun(rig, LUN).cache.counters.read_hits;
    for (uint64_t i = 0; i < 2 * pages; i++)
        rig_check_range(rig, range.start + i / 2 * 37 % pages * PAGE_BYTES, PAGE_BYTES);
    return rig_lun(rig, LUN).cache.counters.read_hits - before - pages;
}

/* "Manage Cache Efficiently": the cache is a global resource. */
START_TEST(one_lun_can_fill_the_cache_and_fill_it_again)
{
    struct rig *rig = rig_with(_i == 0 ? FIRST_CONTROLLERS : MAX_CONTROLLERS, 32 * MIB, 1);
    const struct range first = {0, 15 * MIB};
    const struct range second = {16 * MIB, 31 * MIB};
    const uint64_t pages = range_length(first) / PAGE_BYTES;
    ck_assert_uint_eq(read_at_random(rig, first), 0);
    ck_assert_uint_eq(cached_total(rig, COPY_PRIMARY), range_length(first));
    ck_assert_uint_eq(read_at_random(rig, first), pages);
    for (uint32_t round = 0; round < 6; round++)
        (void)read_at_random(rig, second);
    ck_assert_uint_ge(read_at_random(rig, second), pages * 9 / 10);
    check_pages(rig, controllers_of(rig).up);
    rig_free(rig);
}
END_TEST

/* Figure 2. */
START_TEST(a_failure_drops_only_the_entries_that_point_to_that_controller)
{
    struct rig *rig = rig_with(6, 12 * MIB, 1);
    const struct range all = {0, rig->size_bytes};
    (void)read_at_random(rig, all);
    const struct cached_bytes before = luns_cached(array_luns(rig->array), LUN);
    const uint64_t lost_bytes = before.on[A][COPY_PRIMARY];
    ck_assert(lost_bytes > 0 && lost_bytes < rig->size_bytes / 2);
    MUST(hardware_set_controller(array_hardware(rig->array), CONTROLLER_A, false, &error));
    ck_assert_int_eq(rig_lun(rig, LUN).owner, B);
    ck_assert_uint_eq(cached_total(rig, COPY_PRIMARY), rig->size_bytes - lost_bytes);
    ck_assert_uint_ge(read_at_random(rig, all),
                      (rig->size_bytes - lost_bytes) / PAGE_BYTES * 9 / 10);
    rig_free(rig);
}
END_TEST

/* "Manage Cache Efficiently". The smallest cache has room for all of this LUN. */
START_TEST(sequential_data_is_released_soon_after_use)
{
    struct rig *rig = rig_with(FIRST_CONTROLLERS, 14 * MIB, 1);
    for (uint64_t at = 0; at < rig->size_bytes; at += 128 * KIB)
        rig_write(rig, at, 128 * KIB);
    MUST(caches_flush(array_caches(rig->array), &error));
    ck_assert_uint_le(cached_total(rig, COPY_PRIMARY), 4 * MIB);
    rig_empty_cache(rig);
    /* Backwards, since reading ahead would go on in the background. */
    for (uint64_t at = rig->size_bytes; at > 0; at -= 256 * KIB)
        rig_check_range(rig, at - 256 * KIB, 256 * KIB);
    ck_assert_uint_le(cached_total(rig, COPY_PRIMARY), 4 * MIB);
    rig_free(rig);
}
END_TEST

/* In the order in which a host's four reads at a time may arrive. */
START_TEST(only_the_start_of_a_scan_is_kept)
{
    struct rig *rig = rig_with(FIRST_CONTROLLERS, 14 * MIB, 1);
    rig_check_range(rig, 0, MIB);
    for (uint64_t at = MIB; at + 2 * MIB <= rig->size_bytes; at += 2 * MIB) {
        rig_check_range(rig, at + MIB, MIB / 2);
        rig_check_range(rig, at + MIB / 4, MIB / 2);
    }
    struct cache_client *client = rig_client(rig);
    mutex_lock(&client->cache->mutex);
    for (const GList *link = client->pages.head; link; link = link->next)
        ck_assert_uint_lt(((const struct page *)link->data)->index * PAGE_BYTES, 4 * MIB);
    mutex_unlock(&client->cache->mutex);
    ck_assert_uint_gt(cached_total(rig, COPY_PRIMARY), 0);
    ck_assert_uint_eq(rig_lun(rig, LUN).cache.counters.bypassed_reads, 0);
    rig_free(rig);
}
END_TEST

START_TEST(a_scan_is_read_ahead_unless_its_reads_have_lately_overlapped)
{
    struct scan scan = {0};
    for (uint64_t mib = 0; mib < 100; mib++) {
        const struct range read = {mib * MIB, (mib + 1) * MIB};
        scan_follow(&scan, read, mib == 20 || mib == 90);
        ck_assert(scan_reads_ahead_itself(scan, read) == ((mib >= 20 && mib < 52) || mib >= 90));
    }
    for (uint64_t mib = 1000; mib < 1010; mib++) {
        const struct range elsewhere = {mib * MIB, (mib + 1) * MIB};
        scan_follow(&scan, elsewhere, false);
        ck_assert(!scan_reads_ahead_itself(scan, elsewhere));
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_scan_is_read_ahead_unless_its_reads_have_lately_overlapped);
    tcase_add_test(tests, only_the_start_of_a_scan_is_kept);
    ADD_FOR_EACH(tests, tables_1_and_2_decide_placement, rows);
    tcase_add_loop_test(tests, no_order_of_failures_and_boots_loses_a_write_or_ends_write_back, 0,
                        4);
    tcase_add_loop_test(tests, one_lun_can_fill_the_cache_and_fill_it_again, 0, 2);
    tcase_add_test(tests, a_failure_drops_only_the_entries_that_point_to_that_controller);
    tcase_add_test(tests, sequential_data_is_released_soon_after_use);
}
