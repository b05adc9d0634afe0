/* Several controllers at once, and what happens to them. This is also run under ThreadSanitizer. */
#include "array/groups/internal.h"
#include "array/hardware/enclosures.h"
#include "array/internal.h"
#include "base/lock.h"
#include "support/rig.h"
#include "support/suite.h"

static const struct geometry raid5 = {RAID_5, 3};

#define HOSTS 4

/*
 * Hosts write overlapping ranges, each filled with its own number. The model is when each write
 * began and ended. A sector may show a write only if no other to it both began after that one had
 * ended, and ended before the read began; and a write that covers a whole read is seen whole or not
 * at all.
 */
struct write {
    struct range sectors;
    uint64_t began;
    uint64_t ended; /* UINT64_MAX until it is acknowledged */
};

struct history {
    struct mutex mutex;
    uint64_t now;
    GArray *writes;
    struct rig *rig;
    uint64_t sectors;
    atomic_bool stop;
    atomic_uint operations;
    _Atomic(const char *) violation;
};

struct host_thread {
    struct history *history;
    struct open_lun path;
    GRand *random;
    GThread *thread;
};

static const struct write *write_at(const struct history *history, uint64_t number)
{
    return &g_array_index(history->writes, struct write, number);
}

static bool covers(const struct write *write, uint64_t sector)
{
    return sector >= write->sectors.start && sector < write->sectors.end;
}

static const char *judge_sector(const struct history *history, uint64_t sector, uint64_t number,
                                uint64_t began)
{
    if (number >= history->writes->len || !covers(write_at(history, number), sector))
        return "a sector holds what was never written to it";
    for (uint64_t other = number + 1; other < history->writes->len; other++) {
        const struct write *later = write_at(history, other);
        if (covers(later, sector) && later->began > write_at(history, number)->ended &&
            later->ended < began)
            return "a read found data that had been overwritten";
    }
    return NULL;
}

static void judge(struct history *history, struct range sectors, const uint64_t *words,
                  uint64_t began)
{
    const size_t per_sector = SECTOR_BYTES / sizeof *words;
    LOCK_SCOPE(&history->mutex);
    for (uint64_t i = 0; i < range_length(sectors) && !history->violation; i++) {
        const uint64_t *sector = words + i * per_sector;
        const uint64_t before = i > 0 ? *(sector - 1) : *sector;
        const char *violation = judge_sector(history, sectors.start + i, *sector, began);
        if (memcmp(sector, sector + 1, SECTOR_BYTES - sizeof *words) != 0)
            violation = "a sector is torn";
        else if (!violation && before != *sector &&
                 covers(write_at(history, before), sectors.start + i) &&
                 covers(write_at(history, *sector), sectors.start + i - 1))
            violation = "a write is seen in part";
        if (violation)
            history->violation = violation;
    }
}

static uint64_t tick(struct history *history)
{
    LOCK_SCOPE(&history->mutex);
    return ++history->now;
}

static void write_numbered(struct host_thread *host, struct range sectors, uint64_t *words)
{
    struct history *history = host->history;
    mutex_lock(&history->mutex);
    const uint64_t number = history->writes->len;
    const struct write write = {sectors, ++history->now, UINT64_MAX};
    g_array_append_val(history->writes, write);
    mutex_unlock(&history->mutex);
    for (size_t i = 0; i < range_length(sectors) * SECTOR_BYTES / sizeof *words; i++)
        words[i] = number;

    /* A write that fails may or may not have happened, but not later than its failure. */
    const struct block_piece piece = {sectors.start * SECTOR_BYTES,
                                      range_length(sectors) * SECTOR_BYTES, (uint8_t *)words};
    int result = block_attempt(host->path.device, &piece, true);
    while (result != 0 && !history->stop) {
        if (result != -EAGAIN)
            g_usleep(500);
        result = block_writev(host->path.device, &piece, 1);
    }
    LOCK_SCOPE(&history->mutex);
    g_array_index(history->writes, struct write, number).ended =
        result == 0 ? ++history->now : UINT64_MAX;
}

#define MOST_SECTORS 300U

static gpointer use_lun(gpointer context)
{
    struct host_thread *host = context;
    struct history *history = host->history;
    g_autofree uint64_t *words = g_malloc(MOST_SECTORS * SECTOR_BYTES);
    while (!history->stop) {
        const uint64_t start = g_rand_int(host->random) % history->sectors;
        const uint64_t length =
            1 + g_rand_int(host->random) % (g_rand_boolean(host->random) ? 16 : MOST_SECTORS);
        const struct range sectors = {start, MIN(start + length, history->sectors)};
        const uint64_t began = tick(history);
        if (g_rand_boolean(host->random))
            write_numbered(host, sectors, words);
        else if (block_read(host->path.device, words, range_length(sectors) * SECTOR_BYTES,
                            start * SECTOR_BYTES) == 0)
            judge(history, sectors, words, began);
        else
            g_usleep(500);
        history->operations++;
    }
    return NULL;
}

static void let_hosts_work(struct history *history)
{
    for (const unsigned until = history->operations + 25; history->operations < until;)
        g_usleep(200);
}

static void set_cache(struct rig *rig, struct cache_settings settings, uint32_t which)
{
    MUST(caches_set(array_caches(rig->array), settings, which, &error));
}

static void disturb(struct history *history, uint32_t round)
{
    struct rig *rig = history->rig;
    const enum controller controller = round / 8 % 2 ? CONTROLLER_A : CONTROLLER_B;
    switch (round % 8) {
    case 0:
    case 1:
        MUST(hardware_set_controller(array_hardware(rig->array), controller, false, &error));
        let_hosts_work(history);
        MUST(hardware_set_controller(array_hardware(rig->array), controller, true, &error));
        break;
    case 2:
        MUST(hardware_cut_power(array_hardware(rig->array), &error));
        MUST(hardware_power_on(array_hardware(rig->array), &error));
        break;
    case 3:
        MUST(hardware_power_off(array_hardware(rig->array), &error));
        MUST(array_advance_clock(rig->array, 20000, &error));
        MUST(hardware_power_on(array_hardware(rig->array), &error));
        break;
    case 4:
        set_cache(
            rig,
            (struct cache_settings){.size_bytes = controller == CONTROLLER_A ? 16 * MIB : 24 * MIB},
            SET_SIZE);
        break;
    case 5:
        set_cache(rig, (struct cache_settings){0}, SET_WRITE_BACK);
        ck_assert_uint_eq(rig_cache(rig).status.dirty_bytes, 0);
        let_hosts_work(history);
        set_cache(rig,
                  (struct cache_settings){0, controller == CONTROLLER_A ? 0 : CLOCK_MAX_MS, true},
                  SET_WRITE_BACK | SET_MAX_AGE);
        break;
    case 6:
        rig_empty_cache(rig);
        break;
    default:
        rig_pull(rig, bit(round % 3));
        let_hosts_work(history);
        rig_insert(rig, bit(round % 3));
        rig_wait_idle(rig);
    }
    let_hosts_work(history);
}

/* The array grows to twelve, and loses whole sides. */
static void disturb_many(struct history *history, uint32_t round)
{
    struct hardware *hardware = array_hardware(history->rig->array);
    if (round < MAX_CONTROLLER_PAIRS - 1)
        MUST(hardware_add_controllers(hardware, &error));
    const uint32_t count = hardware_power(hardware).controllers.count;
    const enum controller owner = round * 5 % count;
    MUST(hardware_attach_enclosure(hardware, 0, round % (count / 2), &error));
    MUST(luns_trespass(array_luns(history->rig->array), LUN, owner, &error));
    let_hosts_work(history);
    MUST(hardware_set_part(hardware, side_part(owner), true, &error));
    let_hosts_work(history);
    MUST(hardware_set_controller(hardware, stand_in(owner, 1), false, &error));
    let_hosts_work(history);
    MUST(hardware_set_part(hardware, side_part(owner), false, &error));
    MUST(hardware_set_controller(hardware, stand_in(owner, 1), true, &error));
}

START_TEST(overlapping_io_through_both_paths_agrees_with_a_model)
{
    struct rig *rig = rig_new_cached(raid5, 4, 1);
    struct history history = {.mutex = MUTEX_INITIALIZER(RANK_NONE),
                              .rig = rig,
                              .sectors = rig->size_bytes / SECTOR_BYTES};
    const struct write blank = {{0, history.sectors}, 0, 0};
    history.writes = g_array_new(FALSE, FALSE, sizeof blank);
    g_array_append_val(history.writes, blank);

    struct host_thread hosts[HOSTS];
    for (uint32_t i = 0; i < HOSTS; i++) {
        hosts[i] = (struct host_thread){.history = &history,
                                        .random = g_rand_new_with_seed(i + 10 * (uint32_t)_i)};
        ck_assert_int_eq(luns_open(array_luns(rig->array), rig->lun.id,
                                   i < FIRST_CONTROLLERS ? i : ANY_CONTROLLER, &hosts[i].path),
                         0);
        hosts[i].thread = g_thread_new("host", use_lun, &hosts[i]);
    }
    for (uint32_t round = 0; round < 48; round++) {
        disturb(&history, round);
        if (_i == 1 && round % 4 == 0)
            disturb_many(&history, round / 4);
    }
    history.stop = true;
    for (uint32_t i = 0; i < HOSTS; i++) {
        g_thread_join(hosts[i].thread);
        luns_close(array_luns(rig->array), &hosts[i].path);
        g_rand_free(hosts[i].random);
    }

    rig_empty_cache(rig);
    ck_assert_int_eq(block_read(rig->lun.device, rig->model->data, rig->size_bytes, 0), 0);
    judge(&history, blank.sectors, (const void *)rig->model->data, tick(&history));
    ck_assert_msg(!history.violation, "%s", history.violation);
    g_array_unref(history.writes);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

struct gate {
    atomic_bool closed;
    atomic_bool holding;
};

static void hold_configuration_writes(const char *path, const struct host_op *op, void *context)
{
    struct gate *gate = context;
    if (op->kind != HOST_WRITE_DURABLE || !g_str_equal(path, "drives/0_0_0.img"))
        return;
    for (; gate->closed; gate->holding = true)
        g_usleep(200);
}

static gpointer write_late(gpointer device)
{
    return GINT_TO_POINTER(block_write(device, "late", 4, 0));
}

static gpointer fail_and_boot_a(gpointer array)
{
    return GINT_TO_POINTER(
        hardware_set_controller(array_hardware(array), CONTROLLER_A, false, NULL) &&
        hardware_set_controller(array_hardware(array), CONTROLLER_A, true, NULL));
}

/* The write is caught between its arrival and the log, while its LUN is being marked. */
START_TEST(no_late_write_of_a_dead_controller_lands)
{
    struct rig *rig = rig_new_cached(raid5, 4, 1);
    struct gate gate = {true, false};
    struct open_lun through_a;
    ck_assert_int_eq(luns_open(array_luns(rig->array), rig->lun.id, CONTROLLER_A, &through_a), 0);
    rig_wait_idle(rig);
    memory_host_hook(rig->memory, hold_configuration_writes, &gate);
    GThread *writer = g_thread_new("writer", write_late, through_a.device);
    while (!gate.holding)
        g_usleep(200);
    GThread *failer = g_thread_new("failer", fail_and_boot_a, rig->array);
    while (has_bit(hardware_power(array_hardware(rig->array)).controllers.up, CONTROLLER_A))
        g_usleep(200);
    gate.closed = false;
    ck_assert(g_thread_join(failer));
    ck_assert_int_eq(GPOINTER_TO_INT(g_thread_join(writer)), -EHOSTDOWN);
    luns_close(array_luns(rig->array), &through_a);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

static struct live_group *only_group(struct rig *rig)
{
    g_autoptr(config_ptr) config = config_current(rig->array->env->store);
    return live_group_of(rig->array->groups, config_group(config, 0)->spec.id);
}

static atomic_bool reconcile_has_begun;

/* Holds the group as the monitor's reconcile does on a host that is very busy. */
static gpointer reconcile_slowly(gpointer context)
{
    struct rig *rig = context;
    struct array_env *env = rig->array->env;
    LOCK_SCOPE(&env->command_lock);
    struct live_group *live = only_group(rig);
    await_not_busy(env, live->id);
    live->reconciling_async = true;
    begin_io(env, live->id);
    reconcile_has_begun = true;
    while (hardware_power(array_hardware(rig->array)).state != POWER_ON)
        g_usleep(200);
    g_usleep(BRIEFLY_US + BRIEFLY_US / 2);
    end_io(env, live->id);
    live->reconciling_async = false;
    return NULL;
}

START_TEST(power_on_waits_for_a_group_that_is_slow_to_be_reconciled)
{
    struct rig *rig = rig_new_cached(raid5, 4, 1);
    rig_fill(rig);
    MUST(hardware_cut_power(array_hardware(rig->array), &error));
    GThread *reconciler = g_thread_new("reconciler", reconcile_slowly, rig);
    while (!reconcile_has_begun)
        g_usleep(200);
    MUST(hardware_power_on(array_hardware(rig->array), &error));
    rig_check(rig);
    g_thread_join(reconciler);
    rig_free(rig);
}
END_TEST

#define A (1U << CONTROLLER_A)
#define B (1U << CONTROLLER_B)
#define PART(name) (1U << PART_##name)

static const struct {
    uint32_t faults;
    uint32_t down;
    uint32_t system_drives_lost;
    enum cache_state state; /* once the battery has run out */
} rules[] = {
    {PART(AC_A), 0, 0, CACHE_ENABLED},
    {PART(AC_A), B, 0, CACHE_DUMPING},
    {PART(AC_A), A, 0, CACHE_ENABLED},
    {PART(AC_A) | PART(AC_B), 0, 0, CACHE_DUMPING},
    {PART(HEAT_B), 0, 0, CACHE_ENABLED},
    {PART(HEAT_A) | PART(HEAT_B), 0, 0, CACHE_DUMPING},
    {PART(ENCLOSURE_HEAT), 0, 0, CACHE_DUMPING},
    {PART(ENCLOSURE_SUPPLY), 0, 0, CACHE_DUMPING},
    {PART(SUPPLY_A) | PART(SUPPLY_B) | PART(FAN_A) | PART(FAN_B), 0, 0, CACHE_ENABLED},
    {0, 0, 1, CACHE_ENABLED},
    {0, 0, 2, CACHE_DISABLED},
    {0, A, 0, CACHE_ENABLED},
    {PART(BATTERY_LINK_A), 0, 0, CACHE_ENABLED},
    {PART(BATTERY_LINK_A) | PART(BATTERY_LINK_B), 0, 0, CACHE_DISABLED},
    {PART(BATTERY_B), 0, 0, CACHE_ENABLED},
    {PART(BATTERY_A) | PART(BATTERY_B), 0, 0, CACHE_DISABLED},
    {PART(BATTERY_A) | PART(BATTERY_LINK_B), 0, 0, CACHE_DISABLED},
};

START_TEST(each_hardware_fault_gives_its_cache_state)
{
    struct rig *rig = rig_new_cached(raid5, 2, 1);
    rig_write(rig, 0, 5000);
    FOR_EACH_BIT (controller, rules[_i].down)
        MUST(hardware_set_controller(array_hardware(rig->array), controller, false, &error));
    for (uint32_t slot = 0; slot < rules[_i].system_drives_lost; slot++)
        MUST(hardware_fail_drives(array_hardware(rig->array), ONE_SLOT(slot), &error));
    FOR_EACH_BIT (part, rules[_i].faults)
        MUST(hardware_set_part(array_hardware(rig->array), part, true, &error));
    if (hardware_power(array_hardware(rig->array)).state == POWER_BATTERY)
        MUST(array_advance_clock(rig->array, 15000, &error));
    ck_assert_int_eq(rig_cache(rig).state, rules[_i].state);
    if (rules[_i].state != CACHE_DUMPING) {
        rig_write(rig, 9000, 5000);
        ck_assert((rig_cache(rig).status.dirty_bytes > 0) == (rules[_i].state == CACHE_ENABLED));
    }

    FOR_EACH_BIT (part, rules[_i].faults)
        MUST(hardware_set_part(array_hardware(rig->array), part, false, &error));
    MUST(hardware_power_on(array_hardware(rig->array), &error));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, overlapping_io_through_both_paths_agrees_with_a_model, 0, 2);
    tcase_add_test(tests, power_on_waits_for_a_group_that_is_slow_to_be_reconciled);
    tcase_add_test(tests, no_late_write_of_a_dead_controller_lands);
    ADD_FOR_EACH(tests, each_hardware_fault_gives_its_cache_state, rules);
}
