/* Configurations of many LUNs, whose copies share shelves and whose commits write what has changed.
 */
#include "array/internal.h"
#include "base/buffers.h"
#include "base/codec.h"
#include "config/encoder.h"
#include "support/suite.h"
#include "support/sweep.h"

#include <errno.h>

#define LUNS 300U
#define MORE_LUNS 1000U /* than one commit checks of each slot */
#define VERSIONS 8U
#define AT_LENGTH 32

/* A list, and what it has to hold: each LUN's id, and the group of its one part. */
struct version {
    struct lun_list *list;
    GArray *model;
};

struct entry {
    uint64_t id;
    uint64_t group_id;
};

static void add_entry(struct version *version, struct entry entry)
{
    g_autoptr(GArray) extents = range_set_new();
    struct lun_config lun = {.id = entry.id};
    g_snprintf(lun.name, sizeof lun.name, "lun%u", (guint)entry.id);
    backend_add_part(&lun.backend,
                     (struct part_config){.group_id = entry.group_id, .extents = extents});
    lun_list_add(version->list, &lun);
    backend_clear(&lun.backend);
    g_array_append_val(version->model, entry);
}

static void check_version(const struct version *version)
{
    guint in_first_group = 0;
    bool agrees = version->list->len == version->model->len;
    for (guint i = 0; i < version->model->len && agrees; i++) {
        const struct entry entry = g_array_index(version->model, struct entry, i);
        const struct lun_config *lun = lun_list_at(version->list, i);
        agrees = lun_list_find_id(version->list, entry.id) == i &&
                 lun_list_find_name(version->list, lun->name) == i &&
                 backend_part(&lun->backend, 0)->group_id == entry.group_id;
        in_first_group += entry.group_id == 1;
    }
    ck_assert(agrees);
    g_autoptr(GPtrArray) parts = lun_list_parts_in(version->list, 1);
    ck_assert_uint_eq(parts->len, in_first_group);
    ck_assert_uint_eq(lun_list_find_name(version->list, "none"), version->list->len);
}

static void clear_version(struct version *version)
{
    lun_list_free(version->list);
    g_array_unref(version->model);
}

START_TEST(changing_a_copy_of_a_list_changes_no_other)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    struct version versions[VERSIONS];
    for (guint i = 0; i < VERSIONS; i++)
        versions[i] = (struct version){g_new0(struct lun_list, 1),
                                       g_array_new(FALSE, FALSE, sizeof(struct entry))};
    uint64_t id = 0;
    for (guint round = 1; round < 300; round++) {
        const struct version *last = &versions[(round - 1) % VERSIONS];
        struct version *next = &versions[round % VERSIONS];
        clear_version(next);
        *next = (struct version){lun_list_copy(last->list), g_array_copy(last->model)};
        for (int change = 0; change < 3; change++) {
            const guint index = g_rand_int(random) % MAX(next->list->len, 1);
            const uint64_t group_id = 1 + g_rand_int(random) % 3;
            const guint choice = next->list->len == 0 ? 0 : g_rand_int(random) % 4;
            if (choice < 2) {
                add_entry(next, (struct entry){++id, group_id});
            } else if (choice == 2) {
                lun_list_remove(next->list, index);
                g_array_remove_index(next->model, index);
            } else {
                backend_part(&lun_list_edit(next->list, index)->backend, 0)->group_id = group_id;
                g_array_index(next->model, struct entry, index).group_id = group_id;
            }
        }
        if (round % 3 != 0)
            lun_list_summarise(next->list);
        for (guint i = 0; i < VERSIONS; i++)
            check_version(&versions[i]);
    }
    ck_assert_uint_gt(versions[0].list->len, 2 * SHELF_LUNS);
    while (versions[0].list->len > 0) {
        const guint index = g_rand_int(random) % versions[0].list->len;
        lun_list_remove(versions[0].list, index);
        g_array_remove_index(versions[0].model, index);
        check_version(&versions[0]);
        ck_assert_uint_le(versions[0].list->shelf_count,
                          2 * versions[0].list->len / SHELF_LUNS + 1);
    }
    for (guint i = 0; i < VERSIONS; i++)
        clear_version(&versions[i]);
}
END_TEST

static void create(struct rig *rig, const char *name)
{
    MUST(luns_create(array_luns(rig->array), name, IN_GROUP(GROUP), SECTOR_BYTES, &error));
}

static void destroy(struct rig *rig, const char *name)
{
    MUST(luns_destroy(array_luns(rig->array), name, &error));
}

static struct rig *rig_with(guint luns)
{
    struct rig *rig = rig_new((struct geometry){RAID_1, 2}, 2, 1);
    array_begin_series(rig->array);
    for (guint i = 0; i < luns; i++) {
        g_autofree char *name = g_strdup_printf("lun-%u", i);
        create(rig, name);
    }
    MUST(array_end_series(rig->array, &error));
    return rig;
}

static struct rig *large_rig(void)
{
    return rig_with(LUNS);
}

static void assert_survives_with_one_drive(struct rig *rig, const char *name)
{
    rig_crash(rig, KEEP_NONE);
    for (uint32_t slot = 1; slot < SYSTEM_DRIVES; slot++)
        ck_assert_int_eq(rig->host->engine->remove(rig->host, rig_place_in(slot, 0).path), 0);
    rig_restart(rig);
    ASSERT_TEXT(rig_lun(rig, name).name, name);
}

START_TEST(a_commit_writes_little_and_mends_what_is_damaged)
{
    struct rig *rig = large_rig();
    for (uint32_t slot = 0; slot < 2; slot++)
        rig_flip(rig,
                 rig_place_in(0, LABEL_AREA_BYTES + slot * CONFIG_SLOT_BYTES + 3 * BLOCK_BYTES));
    const uint64_t before = rig->memory->bytes_written;
    create(rig, "last");
    ck_assert_uint_le(rig->memory->bytes_written - before, BLOCK_BYTES * 4 * 2 * SYSTEM_DRIVES);
    assert_survives_with_one_drive(rig, "last");
    rig_free(rig);
}
END_TEST

static struct place in_slot(uint32_t slot, uint64_t offset)
{
    return rig_place_in(0, LABEL_AREA_BYTES + slot * CONFIG_SLOT_BYTES + offset);
}

static void assert_slots_are_current(struct rig *rig)
{
    g_autoptr(config_ptr) config = config_current(rig->array->env->store);
    const struct record_place place = config_place(config->array_id);
    g_auto(record_slots) found;
    ck_assert_int_eq(
        record_read_slots(hardware_occupant(rig->array->hardware, 0)->handle, &place, &found), 0);
    ck_assert_uint_eq(found.slots[0].generation, config->generation);
    ck_assert_uint_eq(found.slots[1].generation, config->generation);
}

START_TEST(damage_anywhere_is_mended_within_a_few_commits_and_on_the_last_drive_at_once)
{
    struct rig *rig = rig_with(MORE_LUNS);
    for (guint round = 0; round < 4; round++) {
        rig_flip(rig, in_slot(round % 2, (5 + 10 * round) * BLOCK_BYTES));
        for (guint i = 0; i < 3; i++) {
            g_autofree char *name = g_strdup_printf("more-%u-%u", round, i);
            create(rig, name);
        }
        assert_slots_are_current(rig);
    }
    for (uint32_t slot = 1; slot < SYSTEM_DRIVES; slot++)
        MUST(hardware_pull_drives(array_hardware(rig->array), ONE_SLOT(slot), &error));
    for (guint round = 0; round < 3; round++) {
        g_autofree char *name = g_strdup_printf("alone-%u", round);
        rig_flip(rig, in_slot(round % 2, 20 * BLOCK_BYTES));
        create(rig, name);
        assert_slots_are_current(rig);
    }
    rig_free(rig);
}
END_TEST

static int drop_writes_to_other_system_drives(const char *path, const struct host_op *op,
                                              void *context)
{
    (void)context;
    for (uint32_t slot = 1; slot < SYSTEM_DRIVES; slot++) {
        if (g_str_equal(path, rig_place_in(slot, 0).path))
            return op->kind == HOST_WRITE || op->kind == HOST_WRITE_DURABLE;
    }
    return 0;
}

/* The others were up to date until this commit, so the first drive was checked only in part. */
START_TEST(a_drive_that_alone_takes_a_commit_is_checked_in_full)
{
    struct rig *rig = rig_with(MORE_LUNS);
    create(rig, "first");
    for (uint32_t slot = 0; slot < 2; slot++)
        rig_flip(rig, in_slot(slot, (_i == 0 ? 5 : 25) * BLOCK_BYTES));
    rig->memory->interfere = drop_writes_to_other_system_drives;
    create(rig, "last");
    rig_crash(rig, KEEP_NONE);
    rig_restart(rig);
    ASSERT_TEXT(rig_lun(rig, "last").name, "last");
    rig_free(rig);
}
END_TEST

START_TEST(an_older_record_that_is_put_back_under_a_running_array_is_replaced)
{
    struct rig *rig = rig_with(MORE_LUNS);
    const size_t length = 256 * KIB;
    g_autofree uint8_t *older = aligned_new(length);
    for (guint round = 0; round < 3; round++) {
        g_autofree char *name = g_strdup_printf("lun-%u", 500 + round);
        g_autofree char *more = g_strdup_printf("more-%u", round);
        rig_peek(rig, in_slot(0, 0), older, length);
        destroy(rig, name);
        rig_poke(rig, in_slot(0, 0), older, length);
        create(rig, more);
        assert_slots_are_current(rig);
    }
    rig_free(rig);
}
END_TEST

static GBytes *canonical(const struct config *config)
{
    return g_byte_array_free_to_bytes(config_encode(config));
}

/* A slot gets only the blocks that the encoder names. Returns the bytes that are gaps. */
static uint64_t check_encoding(struct config_encoder *encoder, const struct config *config,
                               GByteArray *slot, uint64_t *edition)
{
    struct encoded_config encoded;
    ck_assert(config_encoder_run(encoder, config, &encoded));
    const guint durable_length = slot->len;
    g_byte_array_set_size(slot, (guint)encoded.length);
    for (uint64_t at = 0; at < encoded.length; at += BLOCK_BYTES) {
        if (at >= durable_length || encoded.editions[at / BLOCK_BYTES] > *edition)
            memcpy(slot->data + at, encoded.blocks + at, BLOCK_BYTES);
    }
    *edition = encoded.edition;
    ck_assert(memcmp(slot->data, encoded.blocks, encoded.length) == 0);
    g_autoptr(GBytes) payload =
        g_bytes_new(slot->data + RECORD_HEADER_BYTES, load64(slot->data + AT_LENGTH));
    g_autoptr(config_ptr) decoded = config_decode(payload, config->array_id, config->generation);
    ck_assert_ptr_nonnull(decoded);
    g_autoptr(GBytes) expected = canonical(config);
    g_autoptr(GBytes) found = canonical(decoded);
    ck_assert(g_bytes_equal(expected, found));
    return g_bytes_get_size(payload) - g_bytes_get_size(expected);
}

static void assert_too_large_is_refused(struct config_encoder *encoder, const struct config *config)
{
    g_autoptr(config_ptr) draft = config_copy(config);
    struct part_config *part = backend_part(&lun_list_edit(draft->luns, 70)->backend, 0);
    g_array_unref(part->extents);
    part->extents = g_array_set_size(g_array_new(FALSE, TRUE, sizeof(struct range)),
                                     CONFIG_SLOT_BYTES / sizeof(struct range));
    ck_assert(!config_encoder_run(encoder, draft, &(struct encoded_config){0}));
}

START_TEST(the_encoder_follows_any_changes_and_names_the_blocks_that_they_touch)
{
    struct rig *rig = large_rig();
    struct config_encoder *encoder = config_encoder_new();
    struct config *config = config_current(rig->array->env->store);
    g_autoptr(GByteArray) slot = g_byte_array_new();
    uint64_t edition = 0;
    uint64_t most_gap_bytes = 0;
    for (guint round = 0; config->luns->len > 10; round++) {
        struct config *draft = config_copy(config);
        /* Changes that keep to the front leave one gap, which grows until it is closed. */
        const guint reach = _i == 0 ? draft->luns->len - 2 : 4;
        for (guint i = 0; i < 2; i++)
            lun_list_remove(draft->luns, g_rand_int(rig->random) % reach);
        g_autofree char *name =
            g_strdup_printf("n%0*u", (int)(g_rand_int(rig->random) % 60), round);
        lun_list_rename(draft->luns, g_rand_int(rig->random) % reach, name);
        draft->notify = round % 7 < 3 ? "/a/path/that/moves/the/first/shelf" : NULL;
        if (round == 40)
            assert_too_large_is_refused(encoder, config);
        if (round % 5 == 0) {
            /* A commit that fails before it reaches this slot. */
            ck_assert(config_encoder_run(encoder, draft, &(struct encoded_config){0}));
            config_unref(draft);
        } else {
            config_unref(config);
            config = draft;
        }
        const uint64_t gap_bytes = check_encoding(encoder, config, slot, &edition);
        ck_assert_uint_le(gap_bytes, slot->len / 3);
        most_gap_bytes = MAX(most_gap_bytes, gap_bytes);
    }
    ck_assert_uint_gt(most_gap_bytes, _i == 0 ? KIB : 2 * BLOCK_BYTES);
    config_unref(config);
    config_encoder_free(encoder);
    rig_free(rig);
}
END_TEST

START_TEST(drives_whose_gaps_differ_hold_one_configuration)
{
    struct rig *rig = large_rig();
    destroy(rig, "lun-100");
    g_autoptr(config_ptr) config = config_current(rig->array->env->store);
    struct config_encoder *encoder = config_encoder_new();
    struct encoded_config encoded;
    ck_assert(config_encoder_run(encoder, config, &encoded));
    uint8_t header[RECORD_HEADER_BYTES];
    rig_peek(rig, in_slot(0, 0), header, sizeof header);
    ck_assert_uint_gt(load64(header + AT_LENGTH), load64(encoded.blocks + AT_LENGTH));
    for (uint32_t slot = 0; slot < 2; slot++)
        rig_poke(rig, in_slot(slot, 0), encoded.blocks, encoded.length);
    config_encoder_free(encoder);
    rig_crash(rig, KEEP_ALL);
    rig_restart(rig);
    ASSERT_TEXT(rig_lun(rig, "lun-101").name, "lun-101");
    rig_free(rig);
}
END_TEST

/* Lets so many writes to the slots through. The rest are readable, but never reach the disk. */
static int strand_later_writes(const char *path, const struct host_op *op, void *context)
{
    int *spared = context;
    const bool writes = op->kind == HOST_WRITE || op->kind == HOST_WRITE_DURABLE;
    for (uint32_t slot = 0; writes && slot < SYSTEM_DRIVES; slot++) {
        if (g_str_equal(path, rig_place_in(slot, 0).path) && --*spared < 0)
            return FAILS_IN_WRITEBACK;
    }
    return 0;
}

START_TEST(a_commit_that_is_stranded_at_any_point_stays_as_it_was_answered)
{
    struct rig *rig = large_rig();
    guint refusals = 0;
    for (int points = 0; points < 8; points++) {
        g_autofree char *name = g_strdup_printf("more-%d", points);
        int spared = points;
        rig->memory->context = &spared;
        rig->memory->interfere = strand_later_writes;
        const bool made =
            luns_create(array_luns(rig->array), name, IN_GROUP(GROUP), SECTOR_BYTES, NULL);
        refusals += !made;
        rig_crash(rig, _i == 0 ? KEEP_ALL : KEEP_NONE);
        rig_restart(rig);
        ck_assert(luns_find(array_luns(rig->array), name, &(struct lun_info){0}) == made);
    }
    ck_assert(refusals > 0 && refusals < 8);
    rig_free(rig);
}
END_TEST

/* Counts the whole writes to the first drive that follow its first sync, which fails. */
static int fail_first_sync(const char *path, const struct host_op *op, void *context)
{
    int *seen = context;
    if (!g_str_equal(path, rig_place_in(0, 0).path))
        return 0;
    *seen += *seen > 0 && op->kind == HOST_WRITE_DURABLE;
    return op->kind == HOST_SYNC && *seen == 0 ? (++*seen, -ENOSPC) : 0;
}

START_TEST(after_a_failed_sync_both_slots_are_written_whole)
{
    struct rig *rig = large_rig();
    int seen = 0;
    rig->memory->context = &seen;
    rig->memory->interfere = fail_first_sync;
    create(rig, "last");
    ck_assert_int_eq(seen, 1 + 2);
    rig->memory->interfere = NULL;
    assert_survives_with_one_drive(rig, "last");
    rig_free(rig);
}
END_TEST

START_TEST(a_drive_that_loses_writes_keeps_the_configuration)
{
    struct rig *rig = large_rig();
    rig_fault(rig, 0, fault_of_kind(_i == 0 ? FAULT_LOST_WRITE : FAULT_MISDIRECT));
    create(rig, "last");
    assert_survives_with_one_drive(rig, "last");
    rig_free(rig);
}
END_TEST

START_TEST(a_drive_that_stalls_flushes_holds_up_no_commit)
{
    struct rig *rig = large_rig();
    struct fault_spec spec = fault_of_kind(FAULT_STALL);
    spec.op = OP_FLUSH;
    rig_fault(rig, 1, spec);
    create(rig, "last");
    ck_assert_int_eq(rig_drive_state(rig, 1), DRIVE_OFFLINE);
    rig_free(rig);
}
END_TEST

/* What lies beyond the last record may be left from a write that never reached the disk. */
START_TEST(a_patch_writes_all_that_is_not_known_to_be_durable)
{
    struct rig *rig = large_rig();
    struct drive *drive = hardware_occupant(rig->array->hardware, 0)->handle;
    g_autofree uint8_t *blocks = aligned_new(3 * BLOCK_BYTES);
    rig_peek(rig, rig_place_in(0, LABEL_AREA_BYTES), blocks, 3 * BLOCK_BYTES);
    const uint64_t before = rig->memory->bytes_written;
    ck_assert_int_eq(record_patch(drive, LABEL_AREA_BYTES, blocks, 3 * BLOCK_BYTES, 2 * BLOCK_BYTES,
                                  &(bool){false}),
                     0);
    ck_assert_uint_eq(rig->memory->bytes_written - before, BLOCK_BYTES);
    rig_free(rig);
}
END_TEST

START_TEST(a_crash_leaves_a_large_configuration_old_or_new)
{
    struct rig *rig = large_rig();
    struct sweep sweep;
    sweep_init(&sweep, rig);
    sweep.loses_system_drives = true;
    SWEEP(&sweep, create(rig, "last"));
    SWEEP(&sweep, destroy(rig, "lun-100"));
    SWEEP(&sweep, MUST(luns_expand(array_luns(rig->array), "lun-101", MIB, &error)));
    sweep_finish(&sweep, 25);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, changing_a_copy_of_a_list_changes_no_other);
    tcase_add_test(tests, a_commit_writes_little_and_mends_what_is_damaged);
    tcase_add_test(tests,
                   damage_anywhere_is_mended_within_a_few_commits_and_on_the_last_drive_at_once);
    tcase_add_loop_test(tests, a_drive_that_alone_takes_a_commit_is_checked_in_full, 0, 2);
    tcase_add_test(tests, an_older_record_that_is_put_back_under_a_running_array_is_replaced);
    tcase_add_loop_test(tests, the_encoder_follows_any_changes_and_names_the_blocks_that_they_touch,
                        0, 2);
    tcase_add_test(tests, drives_whose_gaps_differ_hold_one_configuration);
    tcase_add_loop_test(tests, a_commit_that_is_stranded_at_any_point_stays_as_it_was_answered, 0,
                        2);
    tcase_add_test(tests, after_a_failed_sync_both_slots_are_written_whole);
    tcase_add_loop_test(tests, a_drive_that_loses_writes_keeps_the_configuration, 0, 2);
    tcase_add_test(tests, a_drive_that_stalls_flushes_holds_up_no_commit);
    tcase_add_test(tests, a_patch_writes_all_that_is_not_known_to_be_durable);
    tcase_add_test(sweeps, a_crash_leaves_a_large_configuration_old_or_new);
}
