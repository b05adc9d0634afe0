/* What a command or a first write costs, in bytes, among 400 LUNs and among ten times as many. */
#include "array/luns/test_state.h"
#include "host/small_file.h"
#include "support/farm.h"
#include "support/suite.h"

#define FEW_LUNS 400U
#define MANY_LUNS 4000U
#define REPEATS 8U

enum action {
    CREATE,
    FIRST_WRITE,
    SET,
    SNAPSHOT,
    DESTROY,
    ACTIONS,
};

static struct short_text name_of(const char *prefix, guint number)
{
    struct short_text name;
    g_snprintf(name.text, sizeof name.text, "%s%u", prefix, number);
    return name;
}

/* One in four is a classic LUN, which is as many as their group has room for. */
static void create(struct farm *farm, guint number)
{
    MUST(luns_create(array_luns(farm->rig->array), name_of("l", number).text,
                     number % 4 == 0 ? IN_GROUP(OTHER_GROUP) : THIN, BLOCK_BYTES, &error));
}

static void write_to(struct farm *farm, const char *name)
{
    struct open_lun lun = farm_open(farm, name);
    memset(rig_buffer(BLOCK_BYTES), 'x', BLOCK_BYTES);
    ck_assert_int_eq(block_write(lun.device, rig_buffer(BLOCK_BYTES), BLOCK_BYTES, 0), 0);
    luns_close(array_luns(farm->rig->array), &lun);
}

/* All but the first two are done to early LUNs, which thousands follow in the configuration. */
static void act(struct farm *farm, enum action action, guint number, guint early)
{
    struct lun_table *luns = array_luns(farm->rig->array);
    const struct lun_settings settings = {SET_MODE, .mode = 0644};
    if (action == CREATE)
        create(farm, number);
    else if (action == FIRST_WRITE)
        write_to(farm, name_of("l", number).text);
    else if (action == SET)
        MUST(luns_set(luns, name_of("l", early).text, settings, &error));
    else if (action == SNAPSHOT)
        MUST(luns_snapshot(luns, name_of("l", 4 * early + 101).text, name_of("s", early).text,
                           &error));
    else
        MUST(luns_destroy(luns, name_of("l", early).text, &error));
}

struct cost {
    _Atomic uint64_t read;
    _Atomic uint64_t written;
};

static int count(const char *path, const struct host_op *op, void *context)
{
    struct cost *cost = context;
    for (uint32_t slot = 0; slot < SYSTEM_DRIVES; slot++) {
        if (g_str_equal(path, rig_place_in(slot, 0).path))
            *(op->kind == HOST_READ ? &cost->read : &cost->written) += op->length;
    }
    return 0;
}

static void measure(struct farm *farm, guint from, guint to, struct cost costs[ACTIONS])
{
    array_begin_series(farm->rig->array);
    for (guint i = from; i < to; i++)
        create(farm, i);
    MUST(array_end_series(farm->rig->array, &error));
    farm->rig->memory->interfere = count;
    for (enum action action = CREATE; action < ACTIONS; action++) {
        farm->rig->memory->context = &costs[action];
        for (guint i = 0; i < REPEATS; i++)
            act(farm, action, to + i, (from == 0 ? 0 : REPEATS) + i);
    }
    farm->rig->memory->interfere = NULL;
}

START_TEST(the_system_drives_do_no_more_for_a_change_among_thousands_of_luns)
{
    struct farm *farm = farm_new(1);
    struct cost few[ACTIONS] = {0};
    struct cost many[ACTIONS] = {0};
    measure(farm, 0, FEW_LUNS, few);
    measure(farm, FEW_LUNS + REPEATS, MANY_LUNS, many);
    for (enum action action = CREATE; action < ACTIONS; action++) {
        ck_assert_uint_gt(few[action].written, 0);
        ck_assert_uint_le(many[action].written, 2 * few[action].written);
        ck_assert_uint_le(many[action].read, 2 * few[action].read);
    }
    farm_free(farm);
}
END_TEST

static void add_fault(struct farm *farm, const char *name)
{
    struct fault_spec spec = fault_of_kind(FAULT_ERROR);
    MUST(luns_fault(array_luns(farm->rig->array), name, &spec, &(uint64_t){0}, &error));
}

static struct short_text file_of(struct farm *farm, const char *name)
{
    struct short_text path;
    g_snprintf(path.text, sizeof path.text, "state/luns-%02x",
               (guint)(rig_lun(farm->rig, name).id % 256));
    return path;
}

static GBytes *content_of(struct farm *farm, const char *path)
{
    GBytes *bytes;
    ck_assert_int_eq(small_file_read(farm->rig->host, path, &bytes), 0);
    return bytes;
}

static void assert_faults(struct farm *farm, const char *name, const char *expected)
{
    g_autoptr(GString) faults = g_string_new(NULL);
    luns_list_faults(array_luns(farm->rig->array), rig_lun(farm->rig, name).id, faults);
    ck_assert_str_eq(faults->str, expected);
}

START_TEST(a_fault_rewrites_those_of_few_other_luns)
{
    struct farm *farm = farm_new(1);
    array_begin_series(farm->rig->array);
    for (guint i = 0; i < FEW_LUNS; i++) {
        create(farm, i);
        add_fault(farm, name_of("l", i).text);
    }
    MUST(array_end_series(farm->rig->array, &error));
    rig_crash(farm->rig, KEEP_NONE);
    rig_restart(farm->rig);
    for (guint i = 0; i < FEW_LUNS; i++) {
        g_autoptr(GBytes) stored = content_of(farm, file_of(farm, name_of("l", i).text).text);
        ck_assert_uint_le(g_bytes_get_size(stored), BLOCK_BYTES);
        assert_faults(farm, name_of("l", i).text, "error hits=0\n");
    }
    farm_free(farm);
}
END_TEST

START_TEST(the_one_file_of_format_1_counts_until_it_has_been_replaced)
{
    struct farm *farm = farm_new(1);
    create(farm, 1);
    create(farm, 2);
    add_fault(farm, "l1");
    g_autoptr(GBytes) former = content_of(farm, file_of(farm, "l1").text);
    add_fault(farm, "l1");
    add_fault(farm, "l2");
    rig_stop(farm->rig);
    ck_assert_int_eq(small_file_replace(farm->rig->host, "state/luns",
                                        g_bytes_get_data(former, NULL), g_bytes_get_size(former)),
                     0);
    rig_restart(farm->rig);
    assert_faults(farm, "l2", "");
    add_fault(farm, LUN);
    rig_crash(farm->rig, KEEP_NONE);
    ck_assert_ptr_null(content_of(farm, "state/luns"));
    rig_restart(farm->rig);
    assert_faults(farm, "l1", "error hits=0\n");
    assert_faults(farm, "l2", "");
    assert_faults(farm, LUN, "error hits=0\n");
    farm_free(farm);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, the_system_drives_do_no_more_for_a_change_among_thousands_of_luns);
    tcase_add_test(tests, a_fault_rewrites_those_of_few_other_luns);
    tcase_add_test(tests, the_one_file_of_format_1_counts_until_it_has_been_replaced);
}
