/* Each byte of each stored structure is flipped in turn. */
#include "array/alerts.h"
#include "base/checksum.h"
#include "base/codec.h"
#include "drive/record.h"
#include "raid/journal_format.h"
#include "support/rig.h"
#include "support/suite.h"

#define MEMBER_BASE LABEL_AREA_BYTES
#define CONFIG_SLOT_BYTES (4 * MIB)
#define RECORD_AT_LENGTH 32

static const struct geometry mirror = {RAID_1, 2};

/* `alone` leaves the first member as the only one, so that no other copy can make up for it. */
static struct rig *stopped_rig(bool alone)
{
    struct rig *rig = rig_new(mirror, 2, 1);
    if (alone) {
        rig_pull(rig, bit(1));
        MUST(hardware_pull_drives(array_hardware(rig->array),
                                  (struct slot_list){(const uint32_t[]){1, 2, 3}, 3}, &error));
    }
    rig_write(rig, 0, 3 * BLOCK_BYTES);
    rig_stop(rig);
    if (alone) {
        g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
        ck_assert_int_eq(rig->host->engine->list(rig->host, "shelf", names), 0);
        for (guint i = 0; i < names->len; i++) {
            g_autofree char *path = g_build_filename("shelf", names->pdata[i], NULL);
            ck_assert_int_eq(rig->host->engine->remove(rig->host, path), 0);
        }
    }
    return rig;
}

static struct rig *damaged_copy(struct rig *rig, struct place place)
{
    struct rig *copy = rig_copy_on(rig, memory_host_crash(rig->memory, KEEP_ALL, 0));
    rig_flip(copy, place);
    return copy;
}

static bool any_alert_matches(struct rig *rig, const char *pattern)
{
    g_autoptr(GArray) alerts = array_alerts(rig->array);
    for (guint i = 0; i < alerts->len; i++) {
        if (g_pattern_match_simple(pattern, alert_at(alerts, i)->message))
            return true;
    }
    return false;
}

static int refuse_writes(const char *path, const struct host_op *op, void *guarded)
{
    ck_assert(op->kind == HOST_READ || !g_str_equal(path, guarded));
    return 0;
}

static void assert_named_and_untouched(struct rig *copy, struct place *image, const char *pattern)
{
    copy->memory->context = image->path;
    copy->memory->interfere = refuse_writes;
    rig_restart(copy);
    ck_assert(any_alert_matches(copy, pattern));
    rig_write(copy, 100, 100);
    rig_check(copy);
    rig_free(copy);
}

START_TEST(a_damaged_label_is_named_and_left_untouched)
{
    struct rig *rig = stopped_rig(false);
    for (uint64_t byte = 0; byte < SECTOR_BYTES; byte++) {
        struct place place = rig_place_in(FIRST_MEMBER_SLOT, byte);
        assert_named_and_untouched(damaged_copy(rig, place), &place,
                                   "*0_0_4.img has a damaged label");
    }
    rig_free(rig);
}
END_TEST

/* Labels and records keep their checksum at byte 8 and their version at byte 12. */
static void give_newer_format(struct rig *rig, struct place place, size_t length)
{
    g_autofree uint8_t *bytes = g_malloc(length);
    rig_peek(rig, place, bytes, length);
    store32(bytes + 12, FORMAT_VERSION + 1);
    store32(bytes + 8, crc32c(0, bytes + 12, length - 12));
    rig_poke(rig, place, bytes, length);
}

static uint64_t record_bytes(struct rig *rig, struct place place)
{
    uint8_t header[RECORD_HEADER_BYTES] = {0};
    rig_peek(rig, place, header, sizeof header);
    ck_assert_mem_eq(header, "LUNBOX", 6);
    return RECORD_HEADER_BYTES + load64(header + RECORD_AT_LENGTH);
}

START_TEST(a_newer_label_is_named_and_left_untouched)
{
    struct rig *rig = stopped_rig(false);
    struct place label = rig_place_in(FIRST_MEMBER_SLOT, 0);
    give_newer_format(rig, label, SECTOR_BYTES);
    assert_named_and_untouched(rig, &label, "*0_0_4.img has a newer format*");
}
END_TEST

START_TEST(a_newer_superblock_or_configuration_is_refused_by_name)
{
    struct rig *rig = stopped_rig(false);
    struct place superblock = rig_place_in(FIRST_MEMBER_SLOT, MEMBER_BASE);
    give_newer_format(rig, superblock, record_bytes(rig, superblock));
    rig->memory->context = superblock.path;
    rig->memory->interfere = refuse_writes;
    rig_restart(rig);
    ck_assert(any_alert_matches(rig, "group rg: *newer format*"));
    rig_stop(rig);

    const struct place config = rig_place_in(2, LABEL_AREA_BYTES);
    give_newer_format(rig, config, record_bytes(rig, config));
    g_autoptr(GError) error = NULL;
    ck_assert(!rig_try_start(rig, &error));
    ck_assert(g_pattern_match_simple("*0_0_2.img has a newer format*", error->message));
    rig_free(rig);
}
END_TEST

/* Repaired means that the other slot can then be lost as well. */
static void flip_each_byte_of_slot(struct rig *rig, struct place slot, struct place other)
{
    const uint64_t length = record_bytes(rig, slot);
    for (uint64_t byte = 0; byte < length; byte++) {
        struct place place = slot;
        place.offset += byte;
        struct rig *copy = damaged_copy(rig, place);
        rig_restart(copy);
        rig_check(copy);
        if (byte % 16 == 0) {
            rig_stop(copy);
            rig_flip(copy, other);
            rig_restart(copy);
            rig_check(copy);
        }
        rig_free(copy);
    }
    rig_free(rig);
}

START_TEST(a_damaged_superblock_slot_is_repaired)
{
    struct rig *rig = stopped_rig(true);
    const uint64_t slot_bytes = rig->layout.superblock_bytes;
    flip_each_byte_of_slot(rig, rig_place_in(FIRST_MEMBER_SLOT, MEMBER_BASE + _i * slot_bytes),
                           rig_place_in(FIRST_MEMBER_SLOT, MEMBER_BASE + !_i * slot_bytes));
}
END_TEST

START_TEST(a_damaged_configuration_slot_is_repaired)
{
    flip_each_byte_of_slot(stopped_rig(true),
                           rig_place_in(0, LABEL_AREA_BYTES + _i * CONFIG_SLOT_BYTES),
                           rig_place_in(0, LABEL_AREA_BYTES + !_i * CONFIG_SLOT_BYTES));
}
END_TEST

START_TEST(a_member_with_no_superblock_left_is_rebuilt)
{
    struct rig *rig = stopped_rig(false);
    for (uint64_t slot = 0; slot < 2; slot++)
        rig_flip(rig, rig_place_in(FIRST_MEMBER_SLOT,
                                   MEMBER_BASE + slot * rig->layout.superblock_bytes + 60));
    rig_restart(rig);
    rig_check_sound(rig);
    ck_assert_uint_gt(rig_group(rig).status.rebuilt_bytes, 0);
    rig_free(rig);
}
END_TEST

START_TEST(a_damaged_stripe_map_is_repaired_or_its_stripes_are_listed)
{
    const bool alone = _i == 1;
    struct rig *rig = stopped_rig(alone);
    for (uint64_t byte = 0; byte < BLOCK_BYTES; byte += byte < SECTOR_BYTES ? 1 : 199) {
        struct rig *copy = damaged_copy(
            rig, rig_place_in(FIRST_MEMBER_SLOT, MEMBER_BASE + rig->layout.map_offset + byte));
        rig_restart(copy);
        if (alone) {
            ck_assert_int_eq(block_read(copy->lun.device, rig_buffer(1), 1, 0), -EIO);
            ck_assert(any_alert_matches(copy, "group rg has * lost sectors*"));
            rig_fill(copy);
            rig_check(copy);
        } else {
            rig_pull(copy, bit(1));
            rig_restart(copy);
            rig_check(copy);
        }
        rig_free(copy);
    }
    rig_free(rig);
}
END_TEST

/*
 * Two overlapping writes are in the journal and in place, and then the second one's record is
 * damaged. Replaying only the first would bring old data back.
 */
START_TEST(a_damaged_journal_record_never_brings_old_data_back)
{
    const bool alone = _i == 1;
    struct rig *rig = stopped_rig(alone);
    rig_restart(rig);
    rig_write(rig, 0, BLOCK_BYTES);
    rig_write(rig, 0, BLOCK_BYTES);
    rig_crash(rig, KEEP_ALL);
    const uint64_t record = MEMBER_BASE + rig->layout.journal_offset + 3 * BLOCK_BYTES;
    for (uint64_t byte = 0; byte < 3 * BLOCK_BYTES; byte += byte < 96 ? 1 : 257) {
        struct rig *copy = damaged_copy(rig, rig_place_in(FIRST_MEMBER_SLOT, record + byte));
        rig_restart(copy);
        rig_wait_idle(copy);
        if (!alone) {
            rig_check_sound(copy);
        } else if (byte < BLOCK_BYTES) {
            rig_check(copy);
        } else {
            uint8_t found = 0;
            g_autoptr(GArray) lost = luns_lost(array_luns(copy->array), LUN);
            ck_assert(range_set_overlaps(lost, (struct range){0, 1}));
            ck_assert_int_eq(block_read(copy->lun.device, &found, 1, 0), -EIO);
        }
        rig_free(copy);
    }
    rig_free(rig);
}
END_TEST

/* Nothing is in place yet, so only the later record shows that the damaged one was acknowledged. */
START_TEST(a_damaged_journal_record_is_recovered_after_a_power_loss)
{
    struct rig *rig = rig_new(mirror, 2, 1);
    rig_write(rig, 0, BLOCK_BYTES);
    rig_write(rig, _i == 0 ? BLOCK_BYTES : ELEMENT_BYTES, BLOCK_BYTES);
    rig_crash(rig, KEEP_NONE);
    rig_flip(rig, rig_place_in(FIRST_MEMBER_SLOT,
                               MEMBER_BASE + rig->layout.journal_offset + 2 * BLOCK_BYTES));
    rig_restart(rig);
    rig_check(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_forged_twin_of_a_journal_record_is_only_damage)
{
    struct rig *rig = rig_new(mirror, 2, 1);
    const uint64_t journal = MEMBER_BASE + rig->layout.journal_offset;
    uint8_t block[BLOCK_BYTES];
    struct journal_header header;
    rig_write(rig, 0, BLOCK_BYTES);
    rig_crash(rig, KEEP_ALL);
    rig_peek(rig, rig_place_in(FIRST_MEMBER_SLOT, journal), block, sizeof block);
    struct journal_place place = {load64(block + 16), load64(block + 24), 0, 0};
    ck_assert(journal_header_decode(block, &place, &rig->layout, &header));

    place.position = BLOCK_BYTES + journal_payload_bytes(&header, 0);
    header.entries[0].rows = header.entries[0].blocks = UINT16_MAX;
    for (; header.entry_count < MAX_ENTRIES; header.entry_count++)
        header.entries[header.entry_count] = header.entries[0];
    journal_header_encode(&header, &place, block);
    rig_poke(rig, rig_place_in(FIRST_MEMBER_SLOT, journal + place.position), block, sizeof block);
    rig_restart(rig);
    rig_wait_idle(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

static const char *const small_files[] = {"hardware", "state/clock", "state/generation"};

START_TEST(a_damaged_small_file_is_refused_by_name_and_can_be_deleted)
{
    struct rig *rig = stopped_rig(false);
    rig_restart(rig);
    rig_stop(rig);
    struct place place = {0};
    g_strlcpy(place.path, small_files[_i], sizeof place.path);
    for (uint8_t byte = 0; rig_peek(rig, place, &byte, 1), byte != 0; place.offset++) {
        struct rig *copy = damaged_copy(rig, place);
        g_autoptr(GError) error = NULL;
        ck_assert(!rig_try_start(copy, &error));
        ck_assert_ptr_nonnull(strstr(error->message, place.path));
        rig_free(copy);
    }
    ck_assert_uint_gt(place.offset, 40);
    ck_assert_int_eq(rig->host->engine->remove(rig->host, place.path), 0);
    rig_restart(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_damaged_label_is_named_and_left_untouched);
    tcase_add_test(tests, a_newer_label_is_named_and_left_untouched);
    tcase_add_test(tests, a_newer_superblock_or_configuration_is_refused_by_name);
    tcase_add_loop_test(tests, a_damaged_superblock_slot_is_repaired, 0, 2);
    tcase_add_loop_test(tests, a_damaged_configuration_slot_is_repaired, 0, 2);
    tcase_add_test(tests, a_member_with_no_superblock_left_is_rebuilt);
    tcase_add_loop_test(tests, a_damaged_stripe_map_is_repaired_or_its_stripes_are_listed, 0, 2);
    tcase_add_loop_test(tests, a_damaged_journal_record_never_brings_old_data_back, 0, 2);
    tcase_add_loop_test(tests, a_damaged_journal_record_is_recovered_after_a_power_loss, 0, 2);
    tcase_add_test(tests, a_forged_twin_of_a_journal_record_is_only_damage);
    ADD_FOR_EACH(tests, a_damaged_small_file_is_refused_by_name_and_can_be_deleted, small_files);
}
