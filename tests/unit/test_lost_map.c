/* Pages of the stripe map of which no member has a good copy. */
#include "raid/internal.h"
#include "support/rig.h"
#include "support/suite.h"

#define STRIPES 8U
#define DISCARDED 5U
#define LARGE_BYTES (4 * GIB) /* of a member, so that the map has a directory */

static const struct geometry geometries[] = {{RAID_5, 3}, {RAID_6, 5}, {RAID_10, 4}, {RAID_0, 2}};
static const struct geometry mirror = {RAID_1, 2};

/* The pages that the LUN's stripes are in. */
enum kind {
    HOLDERS,
    WRITE_IDS,
    PLACES,
    DONORS_PLACES,
    DIRECTORY,
};

static uint64_t page_of(const struct layout *layout, enum kind kind)
{
    const uint64_t pages[] = {
        [HOLDERS] = 0,
        [WRITE_IDS] = layout->map_pages,
        [PLACES] = layout->place_pages_start,
        [DONORS_PLACES] = layout->place_pages_start + layout_donor(layout, 0) / MAP_PAGE_PLACES,
        [DIRECTORY] = layout->level_starts[1],
    };
    ck_assert(kind != DIRECTORY || layout->map_levels > 1);
    return pages[kind];
}

static struct place copy_of(const struct rig *rig, enum kind kind, uint32_t member)
{
    const struct drive_label label = {.size_bytes = rig->member_bytes};
    return rig_place_in(FIRST_MEMBER_SLOT + member,
                        layout_page_offset(&rig->layout, &label, page_of(&rig->layout, kind)));
}

static void destroy_on(struct rig *rig, enum kind kind, uint32_t members)
{
    static const uint8_t zeros[BLOCK_BYTES];
    FOR_EACH_BIT (i, members)
        rig_poke(rig, copy_of(rig, kind, i), zeros, sizeof zeros);
}

static void destroy(struct rig *rig, enum kind kind)
{
    destroy_on(rig, kind, layout_all_members(&rig->layout));
}

/*
 * Half of the stripes are away from home, and one has been discarded. The host makes no holes, so
 * every place has a sound copy of some stripe.
 */
static struct rig *with_moves(struct rig *rig)
{
    const uint64_t stripe = rig->layout.stripe_bytes;
    rig->memory->cannot_punch = true;
    rig->writes_aside = true;
    rig_fill(rig);
    rig_fill(rig);
    rig_write(rig, 0, STRIPES / 2 * stripe);
    rig_write(rig, 6 * stripe + 1000, 9000);
    rig_zero(rig, DISCARDED * stripe, stripe);
    return rig;
}

static struct rig *moved_rig(struct geometry geometry)
{
    return with_moves(rig_new(geometry, STRIPES, 1));
}

static struct rig *large_rig(void)
{
    return rig_new_sized(geometries[0], LARGE_BYTES, STRIPES, 1);
}

static struct range bytes_of(const struct rig *rig, uint64_t stripe)
{
    return (struct range){stripe * rig->layout.stripe_bytes,
                          (stripe + 1) * rig->layout.stripe_bytes};
}

static uint64_t listed_bytes(struct rig *rig)
{
    g_autoptr(GArray) lost = luns_lost(array_luns(rig->array), LUN);
    return range_set_total(lost);
}

/* Each stripe either is right, or gives EIO and is listed. Returns the set of the latter. */
static uint32_t unreadable_stripes(struct rig *rig)
{
    uint32_t unreadable = 0;
    for (uint32_t i = 0; i < STRIPES; i++) {
        const struct range bytes = bytes_of(rig, i);
        uint8_t *found = rig_buffer(range_length(bytes));
        const int result = block_read(rig->lun.device, found, range_length(bytes), bytes.start);
        g_autoptr(GArray) lost = luns_lost(array_luns(rig->array), LUN);
        ck_assert_int_eq(result, range_set_overlaps(lost, bytes) ? -EIO : 0);
        if (result == 0)
            MUST_AGREE(model_check(rig->model, bytes, found));
        unreadable |= result < 0 ? bit(i) : 0;
    }
    return unreadable;
}

static void check_places_are_separate(struct rig *rig)
{
    struct group *group = rig_inner_group(rig);
    const uint64_t sets = rig->layout.members / rig->layout.columns;
    g_autoptr(GArray) taken = range_set_new();
    for (uint64_t stripe = 0; stripe < rig->layout.stripes; stripe++) {
        uint64_t offset;
        if (group_locate(group, stripe * rig->layout.stripe_bytes, &offset) == 0)
            range_set_add(taken, one_stripe(offset / CELL_BYTES * sets + stripe % sets));
    }
    ck_assert_uint_eq(range_set_total(taken), rig->layout.stripes);
}

/* A sector, a discard and full stripes each heal what they cover, and it stays so. */
static void check_writes_heal(struct rig *rig)
{
    rig_write(rig, BLOCK_BYTES, SECTOR_BYTES);
    rig_check_range(rig, BLOCK_BYTES, SECTOR_BYTES);
    rig_zero(rig, rig->layout.stripe_bytes, rig->layout.stripe_bytes);
    ck_assert(!has_bit(unreadable_stripes(rig), 1));
    rig_fill(rig);
    rig_fill(rig);
    ck_assert_uint_eq(listed_bytes(rig), 0);
    rig_crash(rig, KEEP_SOME);
    rig_restart(rig);
    rig_check_sound(rig);
    check_places_are_separate(rig);
}

START_TEST(stripes_are_found_by_their_tags_when_their_places_are_lost)
{
    struct rig *rig = moved_rig(geometries[_i / 3]);
    rig_stop(rig);
    if (_i % 3 != 0)
        destroy(rig, DONORS_PLACES);
    if (_i % 3 != 1)
        destroy(rig, PLACES);
    rig_restart(rig);
    ck_assert_uint_eq(unreadable_stripes(rig), 0);
    check_writes_heal(rig);
    rig_free(rig);
}
END_TEST

/* Its former place has a sound copy, which is stale. */
START_TEST(a_stripe_whose_place_and_tags_are_lost_is_listed)
{
    static const uint8_t zeros[BLOCK_BYTES];
    struct rig *rig = moved_rig(geometries[0]);
    const uint64_t tags = rig_locate(rig, bytes_of(rig, 4).start).offset - BLOCK_BYTES;
    rig_stop(rig);
    destroy(rig, PLACES);
    destroy(rig, DONORS_PLACES);
    for (uint32_t i = 0; i < rig->layout.members; i++)
        rig_poke(rig, rig_place_in(FIRST_MEMBER_SLOT + i, tags), zeros, sizeof zeros);
    rig_restart(rig);
    ck_assert_uint_eq(unreadable_stripes(rig), bit(4));
    check_writes_heal(rig);
    rig_free(rig);
}
END_TEST

/* One member has a sound copy of a stripe's tags next door too, which is searched sooner. */
START_TEST(a_misdirected_write_does_not_draw_a_stripe_to_another_place)
{
    uint8_t tags[BLOCK_BYTES];
    struct rig *rig = moved_rig(geometries[0]);
    const uint64_t own = rig_locate(rig, bytes_of(rig, 4).start).offset - BLOCK_BYTES;
    rig_stop(rig);
    destroy(rig, PLACES);
    destroy(rig, DONORS_PLACES);
    rig_peek(rig, rig_place_in(FIRST_MEMBER_SLOT, own), tags, sizeof tags);
    rig_poke(rig, rig_place_in(FIRST_MEMBER_SLOT, own - CELL_BYTES), tags, sizeof tags);
    rig_restart(rig);
    ck_assert_uint_eq(unreadable_stripes(rig), 0);
    rig_free(rig);
}
END_TEST

/* Nothing else tells a discarded stripe from a written one. */
START_TEST(stripes_whose_holders_or_write_ids_are_lost_are_listed_and_healed)
{
    const enum kind kind = _i % 2 ? WRITE_IDS : HOLDERS;
    struct rig *rig = moved_rig(geometries[_i / 2]);
    rig_stop(rig);
    destroy(rig, kind);
    rig_restart(rig);
    ASSERT_STATE(rig, "optimal");
    if (kind == HOLDERS)
        ck_assert_uint_eq(rig_group(rig).status.lost_sectors * SECTOR_BYTES, rig->size_bytes);
    ck_assert_uint_eq(unreadable_stripes(rig),
                      (bit(STRIPES) - 1) & ~(kind == HOLDERS ? 0 : bit(DISCARDED)));
    check_writes_heal(rig);
    for (uint32_t i = 0; i < rig->layout.members; i++)
        ck_assert_uint_le(rig_drive(rig, FIRST_MEMBER_SLOT + i).errors, 3);
    ck_assert_uint_eq(stripe_map_written(rig_inner_group(rig)->map), STRIPES);
    rig_free(rig);
}
END_TEST

#define SCATTERED_WRITES 440U
#define MOST_CHANGED_PAGES 800U

static void check_changed_pages(struct memory_host *host, void *group)
{
    (void)host;
    g_autoptr(GArray) changed = map_pages_changed(stripe_map_pages(((struct group *)group)->map));
    ck_assert_uint_le(changed->len, MOST_CHANGED_PAGES);
}

/* Each write has two pages of places, which go with their directory. */
START_TEST(a_repair_of_many_pages_does_not_keep_them_all_in_memory)
{
    static const uint8_t zeros[BLOCK_BYTES];
    struct rig *rig = with_moves(rig_new_sized(mirror, 64 * GIB, STRIPES, 1));
    const struct layout *layout = &rig->layout;
    const struct drive_label label = {.size_bytes = rig->member_bytes};
    const uint64_t distance = MAP_PAGE_STRIPES * layout->stripe_bytes;
    for (uint64_t i = 1; i <= SCATTERED_WRITES; i++)
        ck_assert_int_eq(block_write(group_device(rig_inner_group(rig)), "x", 1, i * distance), 0);
    rig_stop(rig);
    for (uint64_t page = layout_page_parent(layout, layout->place_pages_start, &(uint64_t){0});
         page < layout->level_starts[2]; page++) {
        const uint64_t offset = layout_page_offset(layout, &label, page);
        FOR_EACH_BIT (i, layout_all_members(layout))
            rig_poke(rig, rig_place_in(FIRST_MEMBER_SLOT + i, offset), zeros, sizeof zeros);
    }
    rig_restart(rig);
    rig->memory->context = rig_inner_group(rig);
    rig->memory->at_crash_point = check_changed_pages;
    for (uint64_t i = 1; i <= SCATTERED_WRITES; i++) {
        char found = 0;
        ck_assert_int_eq(block_read(group_device(rig_inner_group(rig)), &found, 1, i * distance),
                         0);
        ck_assert_int_eq(found, 'x');
    }
    rig->memory->at_crash_point = NULL;
    rig_check(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_lost_directory_is_made_again_from_its_pages)
{
    struct rig *rig = with_moves(large_rig());
    rig_stop(rig);
    destroy(rig, DIRECTORY);
    rig_restart(rig);
    ck_assert_uint_eq(unreadable_stripes(rig), 0);
    rig_pull(rig, bit(0));
    rig_restart(rig);
    ck_assert_uint_eq(unreadable_stripes(rig), 0);
    rig_insert(rig, bit(0));
    check_writes_heal(rig);
    rig_free(rig);
}
END_TEST

/* The older write ids and places agree with the stale copies of the stripes. */
START_TEST(pages_under_a_stale_directory_are_not_believed)
{
    static uint8_t older[MAX_MEMBERS][DIRECTORY + 1][BLOCK_BYTES];
    struct rig *rig = with_moves(large_rig());
    const uint32_t members = layout_all_members(&rig->layout);
    rig_restart(rig);
    FOR_EACH_BIT (i, members) {
        for (enum kind kind = HOLDERS; kind <= DIRECTORY; kind++)
            rig_peek(rig, copy_of(rig, kind, i), older[i][kind], BLOCK_BYTES);
    }
    /* Or else it is destroyed, and a member has been seen to drop a page. */
    struct fault_spec fault = fault_of_kind(FAULT_LOST_WRITE);
    fault.bytes.start = copy_of(rig, PLACES, 0).offset;
    fault.bytes.end = fault.bytes.start + BLOCK_BYTES;
    rig_fill(rig);
    if (_i == 1)
        rig_fault(rig, FIRST_MEMBER_SLOT, fault);
    rig_stop(rig);
    FOR_EACH_BIT (i, members) {
        for (enum kind kind = HOLDERS; kind <= DIRECTORY; kind++)
            rig_poke(rig, copy_of(rig, kind, i), older[i][kind], BLOCK_BYTES);
    }
    if (_i == 1)
        destroy(rig, DIRECTORY);
    rig_restart(rig);
    ck_assert_uint_eq(unreadable_stripes(rig), bit(STRIPES) - 1);
    MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(FIRST_MEMBER_SLOT), &error));
    rig->writes_aside = false;
    rig_fill(rig);
    rig_restart(rig);
    ck_assert_uint_eq(unreadable_stripes(rig), 0);
    check_places_are_separate(rig);
    rig_free(rig);
}
END_TEST

static void write_far_away(struct rig *rig)
{
    const uint64_t offset = (MAP_PAGE_STRIPES + 1) * rig->layout.stripe_bytes;
    ck_assert_int_eq(block_write(group_device(rig_inner_group(rig)), "x", 1, offset), 0);
}

static struct rig *rig_whose_good_copy_is_away(enum kind kind)
{
    struct rig *rig = with_moves(rig_new_sized(mirror, 2 * DRIVE_MIN_BYTES, STRIPES, 1));
    rig_restart(rig);
    rig_pull(rig, bit(1));
    rig_stop(rig);
    destroy_on(rig, kind, bit(0));
    rig_restart(rig);
    ck_assert_uint_ne(unreadable_stripes(rig), 0);
    return rig;
}

START_TEST(a_page_that_an_absent_member_may_have_is_not_given_up)
{
    const enum kind kind = _i % 3;
    const bool writes = _i / 3 == 1;
    struct rig *rig = rig_whose_good_copy_is_away(kind);
    if (writes) {
        write_far_away(rig);
        (void)rig_verify(rig);
        rig_restart(rig);
    } else if (_i / 3 == 2) {
        /* As the sniffer has it done when it finds a bad sector in the map. */
        const struct drive_label *label = drive_label(rig_inner_group(rig)->members[0].drive);
        const uint64_t offset = copy_of(rig, kind, 0).offset;
        ck_assert_int_eq(group_rewrite(rig_inner_group(rig), label,
                                       (struct range){offset, offset + 1}, &(bool){false}),
                         0);
    }
    rig_insert(rig, bit(1));
    rig_check_sound(rig);
    ck_assert_uint_eq(stripe_map_written(rig_inner_group(rig)->map), STRIPES - 1 + writes);
    rig_free(rig);
}
END_TEST

START_TEST(a_verify_leaves_a_directory_that_an_absent_member_may_have)
{
    struct rig *rig = with_moves(large_rig());
    rig_restart(rig);
    rig_pull(rig, bit(0));
    rig_stop(rig);
    destroy_on(rig, WRITE_IDS, bit(1) | bit(2));
    destroy_on(rig, DIRECTORY, bit(1) | bit(2));
    rig_restart(rig);
    (void)rig_verify(rig);
    rig_insert(rig, bit(0));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

/* All the members of half of the stripes are there. */
START_TEST(write_ids_that_another_pair_may_have_are_not_given_up)
{
    struct rig *rig = moved_rig(geometries[2]);
    rig_restart(rig);
    rig_pull(rig, bit(3));
    rig_stop(rig);
    destroy_on(rig, WRITE_IDS, bit(3) - 1);
    rig_restart(rig);
    ck_assert_uint_ne(unreadable_stripes(rig), 0);
    rig_insert(rig, bit(3));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_write_or_a_spare_does_not_wait_for_an_absent_member)
{
    const enum kind kind = _i % 2 ? PLACES : HOLDERS;
    struct rig *rig = rig_whose_good_copy_is_away(kind);
    if (_i < 2) {
        rig_write(rig, 0, rig->layout.stripe_bytes);
    } else {
        rig_add_spares(rig, 1);
        rig_run_out_spare_delay(rig);
    }
    rig_wait_idle(rig);
    ck_assert_uint_eq(unreadable_stripes(rig), kind == PLACES ? 0 : bit(STRIPES) - 1 - (_i < 2));
    if (_i < 2)
        rig_insert(rig, bit(1));
    check_writes_heal(rig);
    rig_free(rig);
}
END_TEST

static const struct slot_list mirror_slots = {
    (const uint32_t[]){FIRST_MEMBER_SLOT, FIRST_MEMBER_SLOT + 1}, 2};

static void fault_both_copies(struct rig *rig, struct fault_spec fault)
{
    rig_restart(rig);
    for (uint32_t i = 0; i < mirror_slots.count; i++)
        rig_fault(rig, mirror_slots.slots[i], fault);
    map_pages_forget_clean(stripe_map_pages(rig_inner_group(rig)->map));
}

/* Every drive fails to read it once; or they all go offline when they are asked for it. */
START_TEST(a_page_that_is_unreadable_for_now_is_not_given_up)
{
    const bool once = _i < 3;
    struct rig *rig = moved_rig(mirror);
    struct fault_spec fault = fault_of_kind(once ? FAULT_MEDIA : FAULT_ERROR);
    fault.bytes.start = copy_of(rig, _i % 3, 0).offset;
    fault.bytes.end = fault.bytes.start + BLOCK_BYTES;
    fault.count = once ? 1 : EVERY_TIME;
    fault_both_copies(rig, fault);
    ck_assert_int_eq(block_read(rig->lun.device, rig_buffer(1), 1, 0), once ? 0 : -EIO);
    MUST(hardware_heal_drives(array_hardware(rig->array), mirror_slots, &error));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

/* The fault's range is one page, or all that the drives have. */
START_TEST(reads_give_up_nothing_that_healing_the_drives_brings_back)
{
    struct rig *rig =
        with_moves(rig_new_sized(mirror, _i == 4 ? 2 * LARGE_BYTES : DRIVE_MIN_BYTES, STRIPES, 1));
    struct fault_spec fault = fault_of_kind(FAULT_MEDIA);
    const struct drive_label label = {.size_bytes = rig->member_bytes};
    fault.bytes.end = label_map_offset(&label) + label_map_bytes(&label);
    if (_i <= PLACES) {
        fault.bytes.start = copy_of(rig, _i, 0).offset;
        fault.bytes.end = fault.bytes.start + BLOCK_BYTES;
    }
    fault_both_copies(rig, fault);
    if (_i == PLACES)
        rig_check(rig);
    else
        ck_assert_uint_ne(unreadable_stripes(rig), 0);
    MUST(hardware_heal_drives(array_hardware(rig->array), mirror_slots, &error));
    rig_check_sound(rig);
    ck_assert_uint_eq(listed_bytes(rig), 0);
    rig_restart(rig);
    rig_check(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_write_to_drives_that_are_bad_all_over_costs_no_other_stripe)
{
    struct rig *rig =
        with_moves(rig_new_sized(mirror, _i ? 2 * LARGE_BYTES : DRIVE_MIN_BYTES, STRIPES, 1));
    fault_both_copies(rig, fault_of_kind(FAULT_MEDIA));
    rig->writes_aside = false;
    rig_write(rig, 0, rig->layout.stripe_bytes);
    MUST(hardware_heal_drives(array_hardware(rig->array), mirror_slots, &error));
    ck_assert_uint_eq(listed_bytes(rig), 0);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_write_heals_what_a_page_with_bad_sectors_has_lost)
{
    struct rig *rig = moved_rig(mirror);
    struct fault_spec fault = fault_of_kind(FAULT_MEDIA);
    fault.bytes.start = copy_of(rig, _i, 0).offset;
    fault.bytes.end = fault.bytes.start + BLOCK_BYTES;
    fault_both_copies(rig, fault);
    ck_assert_uint_ne(unreadable_stripes(rig), 0);
    rig->writes_aside = false;
    check_writes_heal(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_verify_finds_stripes_again_although_a_member_has_a_fault)
{
    struct rig *rig = moved_rig(mirror);
    struct fault_spec fault = fault_of_kind(FAULT_SOFT);
    fault.bytes = (struct range){0, SECTOR_BYTES};
    rig_stop(rig);
    destroy(rig, PLACES);
    rig_restart(rig);
    rig_fault(rig, FIRST_MEMBER_SLOT, fault);
    (void)rig_verify(rig);
    ck_assert_uint_eq(listed_bytes(rig), 0);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_verify_stores_again_what_only_the_memory_has)
{
    struct rig *rig = moved_rig(geometries[0]);
    rig_restart(rig);
    rig_check(rig);
    for (enum kind kind = HOLDERS; kind <= PLACES; kind++)
        destroy(rig, kind);
    rig_check_sound(rig);
    rig_restart(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

/* The stripes have moved on since the pages were stored, and some have been written in place. */
static void crash_and_destroy_places(struct rig *rig)
{
    const uint64_t stripe = rig->layout.stripe_bytes;
    rig_restart(rig);
    rig_write(rig, stripe + 512, 512);
    rig_write(rig, stripe, 2 * stripe);
    rig_write(rig, 2 * stripe, stripe + 512);
    rig_write(rig, DISCARDED * stripe, stripe);
    rig_zero(rig, 7 * stripe, stripe);
    rig_crash(rig, KEEP_SOME);
    destroy(rig, PLACES);
    destroy(rig, DONORS_PLACES);
}

static void note_crash_state(struct memory_host *host, void *states)
{
    static struct mutex mutex = MUTEX_INITIALIZER(RANK_NONE);
    LOCK_SCOPE(&mutex);
    g_ptr_array_add(states, memory_host_crash(host, KEEP_SOME, ((GPtrArray *)states)->len));
}

START_TEST(a_crash_during_the_repair_loses_no_more)
{
    struct rig *rig = moved_rig(geometries[_i % 2 * 2]);
    const bool loses_holders = _i >= 2;
    g_autoptr(GPtrArray) states = g_ptr_array_new();
    crash_and_destroy_places(rig);
    if (loses_holders)
        destroy(rig, HOLDERS);
    rig->memory->context = states;
    rig->memory->at_crash_point = note_crash_state;
    rig_restart(rig);
    rig_stop(rig);
    note_crash_state(rig->memory, states);
    ck_assert_uint_gt(states->len, 10);
    for (guint i = 0; i < states->len; i++) {
        struct rig *copy = rig_copy_on(rig, states->pdata[i]);
        rig_restart(copy);
        rig_wait_idle(copy);
        ck_assert_uint_eq(unreadable_stripes(copy), loses_holders ? bit(0) | bit(4) | bit(6) : 0);
        rig_fill(copy);
        rig_check_sound(copy);
        check_places_are_separate(copy);
        rig_free(copy);
    }
    rig_free(rig);
}
END_TEST

/* As if each member had since been copied to an image with a map file, and that been deleted. */
static void delete_map_files(struct rig *rig)
{
    for (uint32_t i = 0; i < rig->layout.members; i++) {
        uint8_t block[BLOCK_BYTES];
        struct drive_label label;
        rig_peek(rig, rig_place_in(FIRST_MEMBER_SLOT + i, 0), block, sizeof block);
        ck_assert_int_eq(label_decode(block, &label), LABEL_VALID);
        label.holds_map = false;
        label_encode(&label, block);
        rig_poke(rig, rig_place_in(FIRST_MEMBER_SLOT + i, 0), block, sizeof block);
    }
}

START_TEST(without_map_files_no_former_place_of_a_stripe_is_believed)
{
    const bool has_moves = _i >= 2;
    struct rig *rig = _i % 2 ? large_rig() : rig_new(geometries[0], STRIPES, 1);
    if (has_moves)
        with_moves(rig);
    else
        rig_fill(rig);
    rig_stop(rig);
    delete_map_files(rig);
    rig_restart(rig);
    ck_assert_int_eq(rig_group(rig).status.obstacle, -GROUP_OUTDATED);
    MUST(luns_accept_loss(array_luns(rig->array), LUN, &error));
    for (uint32_t round = 0; round < 2; round++) {
        rig_wait_idle(rig);
        ck_assert_uint_eq(unreadable_stripes(rig),
                          has_moves ? (bit(STRIPES) - 1) & ~bit(DISCARDED) : 0);
        rig_restart(rig);
    }
    rig->writes_aside = false;
    check_writes_heal(rig);
    rig_free(rig);
}
END_TEST

/* The write ids are gone afterwards, so they must not pass for a sign of unwritten stripes. */
START_TEST(a_crash_while_the_loss_of_map_files_is_accepted_loses_no_more)
{
    const bool has_moves = _i == 1;
    struct rig *rig = has_moves ? with_moves(large_rig()) : large_rig();
    g_autoptr(GPtrArray) states = g_ptr_array_new();
    if (!has_moves)
        rig_fill(rig);
    rig_stop(rig);
    delete_map_files(rig);
    rig_restart(rig);
    rig->memory->context = states;
    rig->memory->at_crash_point = note_crash_state;
    ck_assert(luns_accept_loss(array_luns(rig->array), LUN, NULL));
    rig_stop(rig);
    ck_assert_uint_gt(states->len, 10);
    for (guint i = 0; i < states->len; i++) {
        struct rig *copy = rig_copy_on(rig, states->pdata[i]);
        rig_restart(copy);
        (void)luns_accept_loss(array_luns(copy->array), LUN, NULL);
        rig_wait_idle(copy);
        ck_assert_uint_eq(unreadable_stripes(copy),
                          has_moves ? (bit(STRIPES) - 1) & ~bit(DISCARDED) : 0);
        rig_stop(copy);
        destroy(copy, HOLDERS);
        rig_restart(copy);
        ck_assert_uint_eq(unreadable_stripes(copy), bit(STRIPES) - 1);
        rig_free(copy);
    }
    rig_free(rig);
}
END_TEST

/* The first directory to be stored is torn, and the new files have no older one under it. */
START_TEST(an_acceptance_that_was_cut_short_has_to_be_repeated)
{
    static const uint8_t content[MAP_PAGE_BYTES];
    _Alignas(BLOCK_BYTES) uint8_t block[BLOCK_BYTES];
    struct rig *rig = large_rig();
    rig_fill(rig);
    rig_stop(rig);
    delete_map_files(rig);
    rig_restart(rig);
    struct group *group = rig_inner_group(rig);
    const uint64_t page = page_of(&rig->layout, DIRECTORY);
    map_page_encode((struct page_address){group->spec.id, page},
                    group->state.map.last_version + VERSIONS_SKIPPED_IF_UNKNOWN, content, block);
    memset(block, 0, SECTOR_BYTES);
    FOR_EACH_BIT (i, layout_all_members(&rig->layout)) {
        const struct member *member = &group->members[i];
        ck_assert_int_eq(drive_do(member->drive, HOST_WRITE, map_page_offset(group, member, page),
                                  block, sizeof block),
                         0);
    }
    rig_restart(rig);
    ck_assert_int_eq(rig_group(rig).status.obstacle, -GROUP_OUTDATED);
    MUST(luns_accept_loss(array_luns(rig->array), LUN, &error));
    rig_wait_idle(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    const int count = G_N_ELEMENTS(geometries);
    tcase_add_loop_test(tests, stripes_are_found_by_their_tags_when_their_places_are_lost, 0,
                        3 * count);
    tcase_add_test(tests, a_misdirected_write_does_not_draw_a_stripe_to_another_place);
    tcase_add_test(tests, a_stripe_whose_place_and_tags_are_lost_is_listed);
    tcase_add_loop_test(tests, stripes_whose_holders_or_write_ids_are_lost_are_listed_and_healed, 0,
                        2 * count);
    tcase_add_test(tests, a_repair_of_many_pages_does_not_keep_them_all_in_memory);
    tcase_add_test(tests, a_lost_directory_is_made_again_from_its_pages);
    tcase_add_loop_test(tests, pages_under_a_stale_directory_are_not_believed, 0, 2);
    tcase_add_loop_test(tests, a_page_that_an_absent_member_may_have_is_not_given_up, 0, 9);
    tcase_add_test(tests, a_verify_leaves_a_directory_that_an_absent_member_may_have);
    tcase_add_test(tests, write_ids_that_another_pair_may_have_are_not_given_up);
    tcase_add_loop_test(tests, a_write_or_a_spare_does_not_wait_for_an_absent_member, 0, 4);
    tcase_add_loop_test(tests, a_page_that_is_unreadable_for_now_is_not_given_up, 0, 6);
    tcase_add_loop_test(tests, a_write_to_drives_that_are_bad_all_over_costs_no_other_stripe, 0, 2);
    tcase_add_loop_test(tests, reads_give_up_nothing_that_healing_the_drives_brings_back, 0, 5);
    tcase_add_loop_test(tests, a_write_heals_what_a_page_with_bad_sectors_has_lost, 0, PLACES);
    tcase_add_test(tests, a_verify_finds_stripes_again_although_a_member_has_a_fault);
    tcase_add_test(tests, a_verify_stores_again_what_only_the_memory_has);
    tcase_add_loop_test(sweeps, a_crash_during_the_repair_loses_no_more, 0, 4);
    tcase_add_loop_test(tests, without_map_files_no_former_place_of_a_stripe_is_believed, 0, 4);
    tcase_add_test(tests, an_acceptance_that_was_cut_short_has_to_be_repeated);
    tcase_add_loop_test(sweeps, a_crash_while_the_loss_of_map_files_is_accepted_loses_no_more, 0,
                        2);
}
