/* Histories, power cuts and the states of a record, against models that do it the slow way. */
#include "array/luns/test_state.h"
#include "base/checksum.h"
#include "crashsim/undo_log.h"
#include "host/small_file.h"
#include "support/farm.h"
#include "support/losses.h"
#include "support/suite.h"

#include <errno.h>

#define SMALL_BYTES (96 * KIB)
#define LUN_BYTES (2 * MIB + 3 * SECTOR_BYTES)
#define TRIED "tried"

static struct range any_range(GRand *random, uint64_t size_bytes)
{
    static const uint64_t units[] = {1, SECTOR_BYTES, BLOCK_BYTES, BLOCK_BYTES};
    const uint64_t unit = units[g_rand_int(random) % G_N_ELEMENTS(units)];
    const uint64_t start = g_rand_int(random) % size_bytes / unit * unit;
    const uint64_t longest = g_rand_int(random) % 16 == 0 ? size_bytes : 3 * BLOCK_BYTES;
    const uint64_t end = start + round_up(1 + g_rand_int(random) % longest, unit);
    return (struct range){start, MIN(end, size_bytes)};
}

static uint64_t place_of(struct stretch stretch, uint64_t offset)
{
    return stretch_clip(stretch, (struct range){offset, offset + 1}).place;
}

START_TEST(a_stretch_map_agrees_with_an_array)
{
    enum {
        SIZE = 300
    };
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(stretch_map) map = stretch_map_new();
    uint64_t model[SIZE] = {0};
    for (uint64_t round = 1; round < 2000; round++) {
        const uint64_t start = g_rand_int(random) % SIZE;
        const uint64_t end = start + g_rand_int(random) % 40;
        const struct stretch stretch = {{start, MIN(end, SIZE)},
                                        round % 7 ? round << 16 : PLACE_ZEROS};
        const bool fills = g_rand_boolean(random);
        (fills ? stretch_map_fill : stretch_map_put)(map, stretch);
        for (uint64_t i = start; i < stretch.bytes.end; i++)
            model[i] = fills && model[i] != 0 ? model[i] : place_of(stretch, i);
        for (uint64_t i = round % 50 ? SIZE : stretch_map_shed(map, 5); i < SIZE; i++)
            model[i] = 0;
        for (uint64_t i = 0; i < SIZE; i++) {
            struct stretch found = {0};
            (void)stretch_map_find(map, (struct range){i, i + 1}, &found);
            if (found.place != model[i])
                ck_abort_msg("round %d, byte %d", (int)round, (int)i);
        }
    }
}
END_TEST

static struct timeline *timeline_of(const char *letters)
{
    struct timeline *timeline = timeline_new();
    for (; *letters; letters++) {
        const enum step_kind kind = *letters == 'f' ? STEP_FLUSH : STEP_WRITE;
        timeline_add(timeline, &(struct step){.kind = *letters == 'm' ? STEP_MARK : kind,
                                              .write_mode = *letters == 's' ? WRITE_MODE_SYNC
                                                                            : WRITE_MODE_PLAIN});
    }
    return timeline;
}

static const struct {
    const char *steps;
    const char *points;
} timelines[] = {
    {"", ""},
    {"ff", " 1 2"},
    {"wfm", " 2 2.1 3"},
    {"wwmwf", " 3 3.0 5 5.1 5.2"},
    {"sws", " 1 3 3.1"},
    {"fww", " 1 3 3.1 3.2"},
    {"wwm", " 3 3.0 3.1 3.2"},
};

START_TEST(the_points_are_flushes_marks_synchronous_writes_and_the_end)
{
    struct timeline *timeline = timeline_of(timelines[_i].steps);
    g_autoptr(GString) points = g_string_new(NULL);
    for (struct point point = point_at(0, WHOLE); timeline_next(timeline, 2, &point);)
        g_string_append_printf(points, " %s", point_text(point).text);
    ck_assert_str_eq(points->str, timelines[_i].points);
    timeline_free(timeline);
}
END_TEST

START_TEST(enough_draws_give_every_subset_once)
{
    g_autofree char *writes = g_strnfill((gsize)_i, 'w');
    g_autofree char *letters = g_strconcat("wfs", writes, "f", NULL);
    struct timeline *timeline = timeline_of(letters);
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    struct point point = point_at(3, WHOLE);
    while (timeline_next(timeline, MAX_SUBSETS, &point)) {
        const struct cut cut = timeline_cut(timeline, point, (uint64_t)_i);
        uint32_t kept = 0;
        for (uint32_t number = 1; number < point.step; number++)
            kept |= cut_loss(&cut, number) == LOSS_NONE ? bit(number) : 0;
        ck_assert(has_bit(kept, 1) && has_bit(kept, 3));
        ck_assert(g_hash_table_add(seen, GUINT_TO_POINTER(kept)));
    }
    ck_assert_uint_eq(g_hash_table_size(seen), bit((uint32_t)_i));
    timeline_free(timeline);
}
END_TEST

/* A LUN, and everything that has been done to it. */
struct trial {
    struct farm *farm;
    struct array *array;
    GRand *random;
    struct open_lun lun;
    uint8_t *start;
    struct timeline *timeline;
    GPtrArray *data; /* by step, from 0 */
};

static uint8_t *content_of(struct block_device *device)
{
    uint8_t *bytes = g_malloc(device->size_bytes);
    ck_assert_int_eq(block_read(device, bytes, device->size_bytes, 0), 0);
    return bytes;
}

static void trial_restart(struct trial *trial)
{
    g_free(trial->start);
    g_clear_pointer(&trial->timeline, timeline_free);
    trial->start = content_of(trial->lun.device);
    trial->timeline = timeline_new();
    g_ptr_array_set_size(trial->data, 0);
}

static struct trial trial_new(uint32_t seed)
{
    const struct lun_place places[] = {IN_GROUP(GROUP), THIN, COMPRESSED};
    struct farm *farm = farm_new(seed);
    farm_create(farm, TRIED, places[seed % G_N_ELEMENTS(places)], LUN_BYTES);
    farm_write(farm, TRIED, RANDOM, 0, LUN_BYTES / 2);
    struct trial trial = {farm, farm->rig->array, farm->rig->random, farm_open(farm, TRIED),
                          .data = g_ptr_array_new_with_free_func(g_free)};
    trial_restart(&trial);
    return trial;
}

static void trial_free(struct trial *trial)
{
    luns_close(array_luns(trial->array), &trial->lun);
    g_ptr_array_unref(trial->data);
    timeline_free(trial->timeline);
    g_free(trial->start);
    farm_free(trial->farm);
}

static void take_step(struct trial *trial, uint64_t within_bytes, bool may_flush)
{
    const uint32_t choice = g_rand_int(trial->random) % 10;
    struct step step = {.stretch.bytes = any_range(trial->random, within_bytes)};
    const struct block_piece piece = {step.stretch.bytes.start, range_length(step.stretch.bytes),
                                      g_malloc0(range_length(step.stretch.bytes))};
    int result;
    if (choice == 0 && may_flush) {
        step = (struct step){.kind = STEP_FLUSH};
        result = block_flush(trial->lun.device);
    } else if (choice == 1) {
        step.kind = STEP_DISCARD;
        result = block_zero(trial->lun.device, piece.offset, piece.length);
    } else {
        fill_randomly(trial->random, piece.buffer, piece.length);
        step.write_mode = choice == 2 ? WRITE_MODE_SYNC : WRITE_MODE_PLAIN;
        struct block_device *device = choice == 2 ? trial->lun.sync_device : trial->lun.device;
        if (choice < 6 || (result = block_attempt(device, &piece, true)) == -EAGAIN)
            result = block_writev(device, &piece, 1);
        if (choice == 2)
            ck_assert_int_eq(block_flush(device), 0);
    }
    ck_assert_int_eq(result, 0);
    timeline_add(trial->timeline, &step);
    g_ptr_array_add(trial->data, piece.buffer);
}

static uint8_t *content_at(const struct trial *trial, struct point point, uint64_t seed)
{
    const struct cut cut = timeline_cut(trial->timeline, point, seed);
    uint8_t *bytes = g_memdup2(trial->start, LUN_BYTES);
    for (uint32_t number = 1; number <= point.step; number++) {
        const struct range range = timeline_step(trial->timeline, number)->stretch.bytes;
        const uint8_t *data = trial->data->pdata[number - 1];
        const enum loss_kind kind = cut_loss(&cut, number);
        const struct range lost =
            tear_pieces(kind, range_length(range_round_out(range, SECTOR_BYTES)) / SECTOR_BYTES);
        if (kind == LOSS_NONE && range_length(range) > 0)
            memcpy(bytes + range.start, data, range_length(range));
        for (uint64_t at = range.start; loss_tears(kind) && at < range.end; at++) {
            const uint64_t piece = at / SECTOR_BYTES - range.start / SECTOR_BYTES;
            bytes[at] =
                piece < lost.start || piece >= lost.end ? data[at - range.start] : bytes[at];
        }
    }
    return bytes;
}

static void check_state(const struct trial *trial, struct point point)
{
    g_autofree char *name = g_strdup_printf("%s-9", point_text(point).text);
    g_autofree uint8_t *expected = content_at(trial, point, 9);
    struct open_lun state;
    ck_assert_int_eq(luns_open_state(array_luns(trial->array), trial->lun.id, name, &state), 0);
    for (uint32_t i = 0; i < 6; i++) {
        const struct range own = any_range(trial->random, SMALL_BYTES);
        memset(expected + own.start, (int)(i % 3), range_length(own));
        ck_assert_int_eq(
            i % 3 ? block_write(state.device, expected + own.start, range_length(own), own.start)
                  : block_zero(state.device, own.start, range_length(own)),
            0);
    }
    g_autofree uint8_t *found = content_of(state.device);
    ck_assert_msg(memcmp(found, expected, LUN_BYTES) == 0, "state %s", name);
    struct block_extent extent;
    for (uint64_t at = 0; at < LUN_BYTES; at += extent.length) {
        ck_assert_int_eq(block_extent(state.device, at, LUN_BYTES - at, &extent), 0);
        ck_assert(extent.written || is_all_zero(expected + at, extent.length));
    }
    luns_close(array_luns(trial->array), &state);
}

struct writer {
    struct block_device *device;
    uint32_t seed;
    atomic_bool *stop;
    bool went_wrong;
};

static gpointer write_at_random(gpointer context)
{
    static const uint8_t ones[BLOCK_BYTES] = {1, 1, 1};
    struct writer *writer = context;
    g_autoptr(GRand) random = g_rand_new_with_seed(writer->seed);
    for (uint32_t i = 0; !*writer->stop; i++) {
        const uint64_t offset = g_rand_int(random) % (LUN_BYTES - sizeof ones);
        const int result = i % 16 ? block_write(writer->device, ones, sizeof ones, offset)
                                  : block_flush(writer->device);
        writer->went_wrong |= result != 0 && result != -EIO;
    }
    return NULL;
}

START_TEST(every_state_is_what_its_steps_make_while_the_lun_is_overwritten)
{
    struct trial trial = trial_new((uint32_t)_i);
    MUST(luns_record(array_luns(trial.array), TRIED, RECORDING_ON, &error));
    for (uint32_t i = 0; i < 120; i++)
        take_step(&trial, i % 8 ? SMALL_BYTES : LUN_BYTES, i < 60);
    MUST(luns_record(array_luns(trial.array), TRIED, RECORDING_OFF, &error));
    ck_assert_uint_eq(rig_lun(trial.farm->rig, TRIED).record.steps, 120);

    atomic_bool stop = false;
    struct writer writer = {trial.lun.device, 1, &stop, false};
    GThread *thread = g_thread_new("writer", write_at_random, &writer);
    struct point point = point_at(0, WHOLE);
    do
        check_state(&trial,
                    g_rand_boolean(trial.random) ? point : with_any_losses(point, trial.random));
    while (timeline_next(trial.timeline, 1, &point));
    stop = true;
    g_thread_join(thread);
    ck_assert(!writer.went_wrong);
    trial_free(&trial);
}
END_TEST

START_TEST(a_long_record_survives_a_restart)
{
    struct trial trial = trial_new(1);
    MUST(luns_record(array_luns(trial.array), TRIED, RECORDING_ON, &error));
    for (uint32_t i = 0; i < 2600; i++) {
        if (i == 1300) {
            luns_close(array_luns(trial.array), &trial.lun);
            rig_restart(trial.farm->rig);
            trial.array = trial.farm->rig->array;
            trial.lun = farm_open(trial.farm, TRIED);
        }
        take_step(&trial, i % 100 ? SMALL_BYTES : LUN_BYTES, true);
    }
    for (uint32_t step = 0; step <= 2600; step += 325)
        check_state(&trial, point_at(step, 1));
    trial_free(&trial);
}
END_TEST

static char *nth_seal(struct host *host, int number)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    ck_assert_int_eq(host->engine->list(host, SCRATCH_DIRECTORY, names), 0);
    for (guint i = 0; i < names->len; i++) {
        if (g_str_has_suffix(names->pdata[i], ".seal") && number-- == 0)
            return g_build_filename(SCRATCH_DIRECTORY, names->pdata[i], NULL);
    }
    ck_abort_msg("a record has no seal");
}

static GBytes *file_bytes(struct host *host, const char *path)
{
    GBytes *bytes;
    ck_assert_int_eq(small_file_read(host, path, &bytes), 0);
    ck_assert_msg(bytes, "%s is gone", path);
    return bytes;
}

START_TEST(a_newer_seal_is_refused_by_name_and_costs_no_record)
{
    static const char newer[] = "# lunbox format 3 crc32c 00000000\n";
    static const char *const names[] = {LUN, TRIED};
    struct rig *rig = rig_new((struct geometry){RAID_1, 2}, 1, 1);
    MUST(luns_create(array_luns(rig->array), TRIED, IN_GROUP(GROUP), MIB, &error));
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        MUST(luns_record(array_luns(rig->array), names[i], RECORDING_ON, &error));
        MUST(luns_mark(array_luns(rig->array), names[i], "before", &error));
    }
    rig_stop(rig);
    g_autofree char *path = nth_seal(rig->host, _i);
    g_autoptr(GBytes) seal = file_bytes(rig->host, path);
    ck_assert_int_eq(small_file_replace(rig->host, path, newer, strlen(newer)), 0);

    g_autoptr(GError) refusal = NULL;
    ck_assert(!rig_try_start(rig, &refusal));
    ck_assert_int_eq(refusal->code, EPROTONOSUPPORT);
    ck_assert_ptr_nonnull(strstr(refusal->message, path));
    g_autoptr(GBytes) left = file_bytes(rig->host, path);
    ck_assert_str_eq(g_bytes_get_data(left, NULL), newer);

    ck_assert_int_eq(
        small_file_replace(rig->host, path, g_bytes_get_data(seal, NULL), g_bytes_get_size(seal)),
        0);
    rig_restart(rig);
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
        MUST(luns_mark(array_luns(rig->array), names[i], "after", &error));
    rig_free(rig);
}
END_TEST

static void set_volatile(struct array *array, bool is_volatile)
{
    MUST(luns_set(array_luns(array), TRIED,
                  (struct lun_settings){SET_VOLATILE, .is_volatile = is_volatile}, &error));
}

static struct cut_result cut_power(struct array *array, struct power_cut cut)
{
    struct cut_result settled;
    MUST(luns_crash(array_luns(array), TRIED, cut, &settled, &error));
    MUST(luns_online(array_luns(array), TRIED, &error));
    return settled;
}

START_TEST(a_crash_leaves_none_or_all_of_what_was_unflushed_even_during_a_migration)
{
    struct trial trial = trial_new((uint32_t)_i);
    uint64_t job_id;
    set_volatile(trial.array, true);
    for (uint32_t round = 0; round < 12; round++) {
        if (round == 6)
            MUST(luns_migrate(array_luns(trial.array), TRIED, IN_GROUP(OTHER_GROUP), RATE_LOW,
                              &job_id, &error));
        for (uint32_t i = 0; i < 25; i++)
            take_step(&trial, i % 8 ? SMALL_BYTES : LUN_BYTES, i < 15);
        const bool keeps = round % 3 == 2;
        g_autofree uint8_t *expected = content_at(&trial, point_at(25, keeps ? WHOLE : 0), 0);
        const struct cut_result settled =
            cut_power(trial.array, (struct power_cut){.keeping = keeps ? KEEPS_ALL : KEEPS_NONE});
        ck_assert_uint_eq(keeps ? settled.kept : settled.lost,
                          timeline_cut(trial.timeline, point_at(25, 0), 0).in_flight);
        trial_restart(&trial);
        ck_assert(memcmp(trial.start, expected, LUN_BYTES) == 0);
    }
    trial_free(&trial);
}
END_TEST

START_TEST(a_request_that_has_queued_through_a_crash_fails)
{
    struct trial trial = trial_new(0);
    set_volatile(trial.array, true);
    const struct host_request early = host_request_begin(&trial.lun, TRAFFIC_FLUSH);
    ck_assert_int_eq(host_request_check(&early), 0);
    (void)cut_power(trial.array, (struct power_cut){.keeping = KEEPS_NONE});
    const struct host_request late = host_request_begin(&trial.lun, TRAFFIC_FLUSH);
    ck_assert_int_eq(host_request_check(&early), -EIO);
    ck_assert_int_eq(host_request_end(&early, 0, 0), -EIO);
    ck_assert_int_eq(host_request_end(&late, 0, 0), 0);
    trial_free(&trial);
}
END_TEST

/* Each sector says which write it is from. */
static void write_numbered(struct undo_log *log, struct block_device *device, struct step step,
                           uint8_t number)
{
    static uint8_t bytes[8 * SECTOR_BYTES];
    const struct alteration change = {device, step.stretch.bytes, .waits = true};
    int failure;
    memset(bytes, number, sizeof bytes);
    if (step_is_loose(&step))
        ck_assert_int_eq(undo_log_prepare(log, change, &failure), 0);
    ck_assert_int_eq(block_write(device, bytes, range_length(change.bytes), change.bytes.start), 0);
    ck_assert_int_eq(undo_log_add(log, step), 0);
}

enum {
    CUT_SECTORS = 256,
    CUT_WRITES = 200,
    SAFE_ONE_IN = 10,
};

static uint8_t *content_after_cut(struct trial *trial, const struct range *ranges,
                                  struct power_cut cut, uint32_t most_stretches)
{
    struct block_device *device = trial->lun.device;
    struct undo_log log;
    struct cut_result settled;
    ck_assert_int_eq(block_zero(device, 0, LUN_BYTES), 0);
    undo_log_init(&log, trial->farm->rig->host);
    for (uint32_t number = 1; number <= CUT_WRITES; number++) {
        const enum write_mode mode = number % SAFE_ONE_IN ? WRITE_MODE_PLAIN : WRITE_MODE_SYNC;
        write_numbered(&log, device, (struct step){{ranges[number], 0}, STEP_WRITE, mode},
                       (uint8_t)number);
    }
    ck_assert_int_eq(undo_log_apply_cut(&log, device, cut, most_stretches, &settled), 0);
    ck_assert_uint_eq(settled.kept + settled.lost + settled.torn,
                      CUT_WRITES - CUT_WRITES / SAFE_ONE_IN);
    ck_assert(settled.kept > 0 && settled.lost > 0 && (settled.torn > 0) == cut.tears);
    uint8_t *content = content_of(device);

    ck_assert_int_eq(undo_log_apply_cut(&log, device, cut, most_stretches, &settled), 0);
    g_autofree uint8_t *repeated = content_of(device);
    ck_assert(memcmp(content, repeated, LUN_BYTES) == 0);
    undo_log_close(&log);
    return content;
}

/* A write that shows anywhere has been kept, so nothing older may show within it. */
static void check_untorn(const uint8_t *content, const struct range *ranges)
{
    for (uint64_t sector = 0; sector < CUT_SECTORS; sector++) {
        const uint8_t number = content[sector * SECTOR_BYTES];
        for (uint64_t at = ranges[number].start; number > 0 && at < ranges[number].end;
             at += SECTOR_BYTES)
            ck_assert_uint_ge(content[at], number);
    }
}

START_TEST(a_random_cut_is_the_same_in_any_memory_and_spares_what_is_safe)
{
    struct trial trial = trial_new(0);
    const struct power_cut cut = {KEEPS_RANDOM, 5, _i == 1};
    uint8_t safe[CUT_SECTORS] = {0};
    struct range ranges[CUT_WRITES + 1] = {{0, UINT64_MAX}};
    for (uint32_t number = 1; number <= CUT_WRITES; number++) {
        const uint64_t first = g_rand_int(trial.random) % (CUT_SECTORS - 8);
        const uint64_t count = 1 + g_rand_int(trial.random) % 8;
        ranges[number] = (struct range){first * SECTOR_BYTES, (first + count) * SECTOR_BYTES};
        memset(safe + first, (int)number, number % SAFE_ONE_IN ? 0 : count);
    }
    g_autofree uint8_t *narrow = content_after_cut(&trial, ranges, cut, 4);
    for (uint64_t sector = 0; sector < CUT_SECTORS; sector++) {
        const uint8_t *bytes = narrow + sector * SECTOR_BYTES;
        ck_assert(*bytes >= safe[sector] && memcmp(bytes, bytes + 1, SECTOR_BYTES - 1) == 0);
        ck_assert(ranges[*bytes].start <= sector * SECTOR_BYTES &&
                  sector * SECTOR_BYTES < ranges[*bytes].end);
    }
    if (!cut.tears)
        check_untorn(narrow, ranges);
    g_autofree uint8_t *wide = content_after_cut(&trial, ranges, cut, UINT16_MAX);
    ck_assert(memcmp(narrow, wide, LUN_BYTES) == 0);
    trial_free(&trial);
}
END_TEST

enum {
    MIXED_CHANGES = 120,
    MIXED_AREA_BYTES = 6000,
    LONGEST_MIXED_BYTES = 1500,
    APART_BYTES = 2048,
};

struct mixed_change {
    struct step step;
    bool fails; /* after it has reached the device */
};

/* Where it goes if the changes are kept apart. It is torn in the same places there. */
static struct range apart(struct range bytes, uint32_t index)
{
    const uint64_t start = (uint64_t)index * APART_BYTES + bytes.start % SECTOR_BYTES;
    return (struct range){start, start + range_length(bytes)};
}

static uint8_t *content_after_mixed_cut(struct trial *trial, const struct mixed_change *changes,
                                        struct power_cut cut, bool are_apart)
{
    struct block_device *device = trial->lun.device;
    uint8_t bytes[LONGEST_MIXED_BYTES];
    struct undo_log log;
    ck_assert_int_eq(block_zero(device, 0, LUN_BYTES), 0);
    undo_log_init(&log, trial->farm->rig->host);
    for (uint32_t i = 0; i < MIXED_CHANGES; i++) {
        struct step step = changes[i].step;
        const struct range at = are_apart ? apart(step.stretch.bytes, i) : step.stretch.bytes;
        const struct alteration change = {device, at, .waits = true};
        step.stretch.bytes = at;
        memset(bytes, step.kind == STEP_DISCARD && !are_apart ? 0 : (int)i + 1, sizeof bytes);
        if (step_is_loose(&step))
            ck_assert_int_eq(undo_log_prepare(&log, change, &(int){0}), 0);
        ck_assert_int_eq(block_write(device, bytes, range_length(at), at.start), 0);
        if (!changes[i].fails)
            ck_assert_int_eq(undo_log_add(&log, step), 0);
    }
    ck_assert_int_eq(undo_log_apply_cut(&log, device, cut, 8, &(struct cut_result){0}), 0);
    undo_log_close(&log);
    return content_of(device);
}

/* The fate of each byte of each change shows when they do not overlap. */
START_TEST(a_cut_leaves_exactly_the_changes_that_it_keeps)
{
    struct trial trial = trial_new(0);
    struct mixed_change changes[MIXED_CHANGES];
    for (uint64_t seed = 0; seed < 12; seed++) {
        const struct power_cut cut = {seed < 2 ? KEEPS_NONE : KEEPS_RANDOM, seed, seed % 2 == 1};
        for (uint32_t i = 0; i < MIXED_CHANGES; i++) {
            const uint64_t start = g_rand_int(trial.random) % MIXED_AREA_BYTES;
            const uint64_t end = start + 1 + g_rand_int(trial.random) % LONGEST_MIXED_BYTES;
            const uint32_t choice = g_rand_int(trial.random) % 10;
            changes[i] = (struct mixed_change){{{{start, end}, 0},
                                                choice == 0 ? STEP_DISCARD : STEP_WRITE,
                                                choice == 1 ? WRITE_MODE_SYNC : WRITE_MODE_PLAIN},
                                               choice == 2};
        }
        g_autofree uint8_t *fates = content_after_mixed_cut(&trial, changes, cut, true);
        g_autofree uint8_t *found = content_after_mixed_cut(&trial, changes, cut, false);
        g_autofree uint8_t *expected = g_malloc0(LUN_BYTES);
        for (uint32_t i = 0; i < MIXED_CHANGES; i++) {
            const struct range bytes = changes[i].step.stretch.bytes;
            for (uint64_t at = 0; at < range_length(bytes); at++) {
                const uint8_t kept = fates[apart(bytes, i).start + at];
                if (kept != 0)
                    expected[bytes.start + at] = changes[i].step.kind == STEP_DISCARD ? 0 : kept;
            }
        }
        ck_assert(memcmp(found, expected, LUN_BYTES) == 0);
    }
    trial_free(&trial);
}
END_TEST

START_TEST(arming_and_crashing_under_writers_keeps_the_record_true)
{
    struct trial trial = trial_new(1);
    atomic_bool stop = false;
    struct writer writers[3];
    GThread *threads[G_N_ELEMENTS(writers)];
    for (uint32_t i = 0; i < G_N_ELEMENTS(writers); i++) {
        writers[i] = (struct writer){i ? trial.lun.device : trial.lun.sync_device, i, &stop, false};
        threads[i] = g_thread_new("writer", write_at_random, &writers[i]);
    }
    for (uint32_t round = 0; round < 10; round++) {
        if (round < 5)
            MUST(luns_record(array_luns(trial.array), TRIED,
                             round % 2 ? RECORDING_DROP : RECORDING_ON, &error));
        set_volatile(trial.array, true);
        for (uint32_t i = 0; i < 5; i++)
            g_free(content_of(trial.lun.device));
        (void)cut_power(trial.array, (struct power_cut){KEEPS_RANDOM, round, true});
        set_volatile(trial.array, round % 2);
    }
    stop = true;
    for (uint32_t i = 0; i < G_N_ELEMENTS(writers); i++) {
        g_thread_join(threads[i]);
        ck_assert(!writers[i].went_wrong);
    }
    struct open_lun state;
    const struct point end =
        point_at((uint32_t)rig_lun(trial.farm->rig, TRIED).record.steps, WHOLE);
    ck_assert_int_eq(
        luns_open_state(array_luns(trial.array), trial.lun.id, point_text(end).text, &state), 0);
    g_autofree uint8_t *recorded = content_of(state.device);
    g_autofree uint8_t *real = content_of(trial.lun.device);
    ck_assert(memcmp(recorded, real, LUN_BYTES) == 0);
    luns_close(array_luns(trial.array), &state);
    trial_free(&trial);
}
END_TEST

static const struct host_engine *sound_engine;
static atomic_bool disk_is_full;

static void submit_unless_full(struct host *host, struct host_op *ops, size_t count)
{
    if (disk_is_full && ops->kind == HOST_WRITE)
        ops->result = -ENOSPC;
    else
        sound_engine->submit(host, ops, count);
}

START_TEST(a_file_keeps_every_append_that_succeeded_through_a_full_disk)
{
    struct memory_host *memory = memory_host_new();
    struct host_engine engine = *(sound_engine = memory->host.engine);
    engine.submit = submit_unless_full;
    memory->host.engine = &engine;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(GByteArray) model = g_byte_array_new();
    g_autofree uint8_t *bytes = g_malloc(MIB);
    struct scratch_file file;
    scratch_init(&file, &memory->host, 1, "data");
    uint32_t refusals = 0;
    for (uint32_t i = 0; i < 1000; i++) {
        const guint length = i % 200 == 50 ? MIB / 2 : 1 + g_rand_int(random) % (32 * KIB);
        uint64_t place;
        disk_is_full = i / 100 % 3 == 1;
        fill_randomly(random, bytes, length);
        const int result = scratch_append(&file, bytes, length, &place);
        ck_assert(result == 0 ? place == model->len : result == -ENOSPC && disk_is_full);
        g_byte_array_append(model, bytes, result == 0 ? length : 0);
        refusals += result < 0;
        if (i % 7 == 0) {
            model->data[model->len - 1]++;
            if (scratch_write(&file, &model->data[model->len - 1], 1, model->len - 1) < 0)
                model->data[model->len - 1]--;
        }
        const guint recent = MIN(model->len, MIB / 2);
        ck_assert_int_eq(scratch_read(&file, bytes, recent, model->len - recent), 0);
        ck_assert(memcmp(bytes, model->data + model->len - recent, recent) == 0);
    }
    ck_assert_uint_ge(refusals, 3);
    g_autofree uint8_t *stored = g_malloc(model->len);
    ck_assert_int_eq(scratch_sync(&file), 0);
    ck_assert_int_eq(host_do(file.file, HOST_READ, stored, model->len, 0), 0);
    ck_assert(memcmp(stored, model->data, model->len) == 0);
    scratch_close(&file);
    memory->host.engine = sound_engine;
    memory_host_free(memory);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_file_keeps_every_append_that_succeeded_through_a_full_disk);
    tcase_add_test(tests, a_stretch_map_agrees_with_an_array);
    ADD_FOR_EACH(tests, the_points_are_flushes_marks_synchronous_writes_and_the_end, timelines);
    tcase_add_loop_test(tests, enough_draws_give_every_subset_once, 1, 9);
    tcase_add_loop_test(tests, every_state_is_what_its_steps_make_while_the_lun_is_overwritten, 0,
                        3);
    tcase_add_test(tests, a_request_that_has_queued_through_a_crash_fails);
    tcase_add_test(tests, a_long_record_survives_a_restart);
    tcase_add_loop_test(tests, a_newer_seal_is_refused_by_name_and_costs_no_record, 0, 2);
    tcase_add_loop_test(
        tests, a_crash_leaves_none_or_all_of_what_was_unflushed_even_during_a_migration, 0, 3);
    tcase_add_test(tests, a_cut_leaves_exactly_the_changes_that_it_keeps);
    tcase_add_loop_test(tests, a_random_cut_is_the_same_in_any_memory_and_spares_what_is_safe, 0,
                        2);
    tcase_add_test(tests, arming_and_crashing_under_writers_keeps_the_record_true);
}
