/* Nothing that the cache has acknowledged is lost, and what is lost with its log is never silent.
 */
#include "array/internal.h"
#include "cache/internal.h"
#include "cache/log_internal.h"
#include "support/suite.h"
#include "support/sweep.h"

static const struct geometry raid5 = {RAID_5, 4};
static const struct geometry raid6 = {RAID_6, 5};

#define RING_START BLOCK_BYTES

static void power_down(struct rig *rig)
{
    MUST(hardware_power_off(array_hardware(rig->array), &error));
    MUST(array_advance_clock(rig->array, 20000, &error));
    ck_assert_int_eq(hardware_power(array_hardware(rig->array)).state, POWER_OFF);
}

static void set_controller(struct rig *rig, enum controller controller, bool up)
{
    MUST(hardware_set_controller(array_hardware(rig->array), controller, up, &error));
}

static void remove_nvram(struct rig *rig)
{
    ck_assert_int_eq(rig->host->engine->remove(rig->host, LOG_FILE), 0);
}

enum mishap {
    KILL,
    ONE_CONTROLLER,
    BOTH_CONTROLLERS,
    POWER_OFF_AND_ON,
    POWER_CUT,
    DOWN,
    HOST_POWER,
    MISHAPS
};

static void suffer(struct rig *rig, enum mishap mishap)
{
    const enum controller controller = g_rand_boolean(rig->random) ? CONTROLLER_A : CONTROLLER_B;
    if (mishap == HOST_POWER)
        rig_fsync(rig);
    if (mishap == KILL || mishap == HOST_POWER) {
        rig_crash(rig, mishap == KILL ? KEEP_ALL : KEEP_SOME);
        rig_restart(rig);
    } else if (mishap == ONE_CONTROLLER || mishap == BOTH_CONTROLLERS) {
        set_controller(rig, controller, false);
        rig_random_io(rig, 3);
        ck_assert_int_eq(rig_cache(rig).state, CACHE_ENABLED);
        ck_assert_uint_eq(rig_cache(rig).status.controllers[controller].used_bytes, 0);
        set_controller(rig, stand_in(controller, 1), mishap == ONE_CONTROLLER);
        ck_assert_int_eq(block_ready(rig->lun.device), mishap == ONE_CONTROLLER ? 0 : -EIO);
        set_controller(rig, controller, true);
        set_controller(rig, stand_in(controller, 1), true);
    } else if (mishap == DOWN) {
        rig_stop(rig);
        remove_nvram(rig);
        rig_restart(rig);
    } else {
        if (mishap == POWER_CUT) {
            MUST(hardware_cut_power(array_hardware(rig->array), &error));
        } else {
            power_down(rig);
            remove_nvram(rig);
        }
        ck_assert_int_eq(block_ready(rig->lun.device), -EIO);
        MUST(hardware_power_on(array_hardware(rig->array), &error));
    }
}

START_TEST(acknowledged_writes_survive_every_mishap)
{
    const bool degraded = _i % 2 == 1;
    struct rig *rig = rig_new_cached(_i < 2 ? raid5 : raid6, 6, (uint32_t)_i);
    MUST(groups_set_spares(array_groups(rig->array),
                           (struct spare_settings){.delay_ms = CLOCK_MAX_MS}, SET_SPARE_DELAY,
                           &error));
    if (degraded)
        rig_pull(rig, bit(1));
    for (uint32_t point = 0; point < 15 * MISHAPS; point++) {
        if (point % 20 == 0)
            rig_set_max_age(rig, point % 40 == 0 ? CLOCK_MAX_MS : 0);
        rig_random_io(rig, 1 + g_rand_int(rig->random) % 12);
        suffer(rig, point % MISHAPS);
        rig_check(rig);
    }
    if (degraded)
        rig_insert(rig, bit(1));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

static void sweep_the_cache(struct sweep *sweep)
{
    struct rig *rig = sweep->rig;
    const uint64_t stripe = rig->layout.stripe_bytes;
    SWEEP(sweep, (rig_write(rig, 5000, 9000), rig_write(rig, stripe, stripe), rig_fsync(rig)));
    SWEEP(sweep, (rig_write(rig, 6000, 100), rig_fsync(rig)));
    SWEEP(sweep, rig_empty_cache(rig));
    SWEEP(sweep, (rig_write(rig, 4096, 4096), rig_fsync(rig)));
    SWEEP(sweep, (rig_write(rig, 6144, 4096), rig_let_clean(rig_client(rig)), rig_fsync(rig)));
    SWEEP(sweep, (rig_write(rig, stripe - 4096, 20000), rig_fsync(rig)));
    SWEEP(sweep, (rig_zero(rig, 7000, stripe + 3000), rig_fsync(rig)));
    SWEEP(sweep, (rig_write(rig, 8192, 4096), rig_fsync(rig)));
    SWEEP(sweep, power_down(rig));
    SWEEP(sweep, MUST(hardware_power_on(array_hardware(rig->array), &error)));
    SWEEP(sweep, (rig_write(rig, 10000, 4096), rig_fsync(rig)));
    SWEEP(sweep,
          MUST(caches_set(array_caches(rig->array), (struct cache_settings){.size_bytes = 20 * MIB},
                          SET_SIZE, &error)));
    SWEEP(sweep, (rig_write(rig, 12000, 4096), rig_fsync(rig)));
    SWEEP(sweep, MUST(caches_set(array_caches(rig->array), (struct cache_settings){0},
                                 SET_WRITE_BACK, &error)));
    SWEEP(sweep, rig_write(rig, 11000, 4096));
}

START_TEST(the_sweep_covers_the_log_cleaning_the_vault_and_recovery)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new_cached(_i == 0 ? raid5 : raid6, 2, (uint32_t)_i));
    if (_i == 1) {
        sweep.weak = bit(2);
        rig_pull(sweep.rig, sweep.weak);
    }
    sweep_the_cache(&sweep);
    sweep_finish(&sweep, 300);
}
END_TEST

static int drop_syncs_of_nvram(const char *path, const struct host_op *op, void *context)
{
    (void)context;
    return op->kind == HOST_SYNC && g_str_equal(path, LOG_FILE);
}

START_TEST(the_sweep_catches_a_log_that_is_not_synced)
{
    struct sweep sweep;
    sweep_init(&sweep, rig_new_cached(raid5, 2, 1));
    sweep.rig->memory->interfere = drop_syncs_of_nvram;
    sweep_the_cache(&sweep);
    ck_assert_ptr_nonnull(sweep.failure);
    rig_free(sweep.rig);
    sweep_clear(&sweep);
}
END_TEST

static struct place in_nvram(uint64_t offset)
{
    return (struct place){LOG_FILE, offset};
}

/* The record after the gap would fit exactly behind a new one of the same length. */
START_TEST(an_unsynced_tail_is_dropped_from_its_first_gap_for_good)
{
    struct rig *rig = rig_new_cached(raid5, 2, 1);
    rig_write(rig, 0, SECTOR_BYTES);
    rig_write(rig, PAGE_BYTES, SECTOR_BYTES);
    rig_crash(rig, KEEP_ALL);
    rig->host->boot_id++;
    rig_flip(rig, in_nvram(RING_START + 100));
    memset(rig->model->data, 0, rig->size_bytes);
    rig_restart(rig);
    rig_check(rig);
    rig_write(rig, 0, SECTOR_BYTES);
    rig_crash(rig, KEEP_ALL);
    rig_restart(rig);
    rig_check(rig);
    rig_free(rig);
}
END_TEST

static void count_change(void *count, const struct change *change, uint64_t position)
{
    (void)change, (void)position;
    ++*(int *)count;
}

static struct log *replayed_log(struct rig *rig, struct change *change, int expected)
{
    struct log *log = NULL;
    int count = 0;
    ck_assert_int_eq(log_open(rig->host, &log), 0);
    const struct log_reader reader = {.apply = count_change, .context = &count};
    struct log_findings findings;
    ck_assert_int_eq(log_replay(log, change, &reader, &findings), 0);
    log_resume(log);
    ck_assert_int_eq(count, expected);
    return log;
}

static void append_zeros(struct log *log, struct change *change)
{
    change_start(change, CHANGE_ZEROS, 1);
    (void)change_add(change, (struct range){0, SECTOR_BYTES});
    ck_assert_int_eq(log_append(log, change), 0);
}

START_TEST(a_dropped_record_stays_dropped_when_the_log_comes_to_start_at_it)
{
    struct rig *rig = rig_new_cached(raid5, 2, 1);
    struct change *change = change_new();
    struct log *log = NULL;
    rig_stop(rig);
    remove_nvram(rig);
    ck_assert_int_eq(log_create(rig->host, ring_bytes_for(CACHE_MIN_BYTES), &log), 0);
    append_zeros(log, change);
    append_zeros(log, change);
    log_unref(log);
    /* A power loss has taken the first record's header, and its note. */
    rig->host->boot_id++;
    rig_flip(rig, in_nvram(RING_START + 20));
    rig_flip(rig, in_nvram(RING_START + ring_bytes_for(CACHE_MIN_BYTES) + 20));

    log = replayed_log(rig, change, 0);
    append_zeros(log, change);
    ck_assert_int_eq(log_advance(log, log_head(log)), 0);
    log_unref(log);
    log_unref(replayed_log(rig, change, 0));
    change_free(change);
    rig_restart(rig);
    rig_free(rig);
}
END_TEST

struct log_watch {
    struct log *log;
    uint64_t written_bytes; /* of records */
    GThread *flusher;
    atomic_bool flushed;
    bool overlapped;
};

static int count_ring_writes(const char *path, const struct host_op *op, void *context)
{
    (void)path;
    const bool is_record = op->kind == HOST_WRITE &&
                           op->offset < RING_START + ring_bytes_for(CACHE_MIN_BYTES) &&
                           memcmp(op->vector[0].iov_base, CHANGE_MAGIC, strlen(CHANGE_MAGIC)) == 0;
    ((struct log_watch *)context)->written_bytes += is_record ? op->length : 0;
    return 0;
}

static gpointer flush_log(gpointer context)
{
    struct log_watch *watch = context;
    watch->flushed = log_sync(watch->log) == 0;
    return NULL;
}

/* The pause can only make a fault show; a sound log passes however long it is. */
static void flush_during_header_write(const char *path, const struct host_op *op, void *context)
{
    (void)path;
    struct log_watch *watch = context;
    if (op->kind != HOST_WRITE_DURABLE)
        return;
    struct change *change = change_new();
    append_zeros(watch->log, change);
    change_free(change);
    watch->flusher = g_thread_new("flusher", flush_log, watch);
    g_usleep(50000);
    watch->overlapped = watch->flushed;
}

/* The host reports a failed writeback once, to whoever asks first, and never retries it. */
START_TEST(no_sync_of_the_log_can_miss_a_failed_writeback)
{
    struct rig *rig = rig_new_cached(raid5, 2, 1);
    struct change *change = change_new();
    struct log_watch watch = {0};
    rig_stop(rig);
    remove_nvram(rig);
    ck_assert_int_eq(log_create(rig->host, ring_bytes_for(CACHE_MIN_BYTES), &watch.log), 0);
    append_zeros(watch.log, change);
    const uint64_t record_bytes = log_head(watch.log);
    ck_assert_int_eq(log_sync(watch.log), 0);
    append_zeros(watch.log, change);
    append_zeros(watch.log, change);
    log_unref(watch.log);

    rig->memory->context = &watch;
    rig->memory->interfere = count_ring_writes;
    watch.log = replayed_log(rig, change, 3);
    ck_assert_uint_eq(watch.written_bytes, 2 * record_bytes);
    rig->memory->interfere = NULL;

    memory_host_hook(rig->memory, flush_during_header_write, &watch);
    ck_assert_int_eq(log_advance(watch.log, log_head(watch.log)), 0);
    g_thread_join(watch.flusher);
    ck_assert(watch.flushed && !watch.overlapped);
    log_unref(watch.log);
    change_free(change);
    rig_free(rig);
}
END_TEST

/* Its mark would name a log that the dump has made needless. */
START_TEST(a_write_that_is_overtaken_by_a_dump_does_not_mark_its_lun)
{
    struct rig *rig = rig_new_cached(raid5, 2, 1);
    struct cache_client *client = rig_client(rig);
    rig_empty_cache(rig);
    MUST(hardware_power_off(array_hardware(rig->array), &error));
    MUST(array_advance_clock(rig->array, 15000, &error));
    ck_assert_int_eq(client_mark_dirty(client), -EIO);
    ck_assert_int_eq(client->mark.state, MARK_CLEAN);
    rig_free(rig);
}
END_TEST

static void assert_offline_until_accepted(struct rig *rig, const uint8_t *on_drives)
{
    uint8_t byte = 0;
    for (int start = 0; start < 2; start++) {
        rig_restart(rig);
        ck_assert_ptr_nonnull(strstr(rig_lun(rig, LUN).reason, "accept-loss"));
        ck_assert_int_eq(block_read(rig->lun.device, &byte, 1, 0), -EIO);
        ck_assert_int_eq(block_write(rig->lun.device, &byte, 1, 0), -EIO);
        ASSERT_TEXT(rig_lun(rig, "clean").reason, "");
    }
    MUST(luns_accept_loss(array_luns(rig->array), LUN, &error));
    memcpy(rig->model->data, on_drives, rig->size_bytes);
    rig_check(rig);
    rig_random_io(rig, 10);
    suffer(rig, KILL);
    rig_check_sound(rig);
}

static struct rig *dirty_rig(uint8_t **on_drives)
{
    struct rig *rig = rig_new_cached(raid5, 2, 1);
    MUST(luns_create(array_luns(rig->array), "clean", IN_GROUP(GROUP), MIB, &error));
    rig_fill(rig);
    rig_stop(rig);
    rig_restart(rig);
    *on_drives = g_memdup2(rig->model->data, rig->size_bytes);
    rig_write(rig, 0, SECTOR_BYTES);
    rig_write(rig, PAGE_BYTES, SECTOR_BYTES);
    rig_fsync(rig);
    return rig;
}

enum log_fate {
    DELETED,
    EVERY_HEADER,
    OLD_COPY,
    VAULT_WIPED,
    LOSSES
};

START_TEST(a_lost_store_takes_the_dirty_luns_offline_until_the_loss_is_accepted)
{
    g_autofree uint8_t *on_drives = NULL;
    struct rig *rig = dirty_rig(&on_drives);
    struct memory_host *earlier = memory_host_crash(rig->memory, KEEP_ALL, 0);
    if (_i == OLD_COPY) {
        rig_empty_cache(rig);
        memcpy(on_drives, rig->model->data, rig->size_bytes);
        rig_write(rig, 0, SECTOR_BYTES);
    }
    if (_i == VAULT_WIPED)
        power_down(rig);
    rig_crash(rig, KEEP_ALL);

    if (_i == DELETED)
        remove_nvram(rig);
    if (_i == OLD_COPY)
        memory_host_copy_file(earlier, rig->memory, LOG_FILE);
    const uint64_t headers[] = {0,
                                file_bytes_for(ring_bytes_for(CACHE_MIN_BYTES / 4)) - BLOCK_BYTES};
    for (uint64_t copy = 0; copy < 4 && _i == EVERY_HEADER; copy++)
        rig_flip(rig, in_nvram(headers[copy / 2] + copy % 2 * SECTOR_BYTES + 30));
    static const uint8_t zeros[2 * BLOCK_BYTES];
    for (uint32_t slot = 0; slot < 4 && _i == VAULT_WIPED; slot++)
        rig_poke(rig, rig_place_in(slot, 16 * MIB), zeros, sizeof zeros);
    memory_host_free(earlier);
    assert_offline_until_accepted(rig, on_drives);
    rig_free(rig);
}
END_TEST

START_TEST(the_vault_survives_the_loss_of_a_system_drive)
{
    g_autofree uint8_t *on_drives = NULL;
    struct rig *rig = dirty_rig(&on_drives);
    power_down(rig);
    rig_stop(rig);
    remove_nvram(rig);
    ck_assert_int_eq(rig->host->engine->remove(rig->host, rig_place_in((uint32_t)_i, 0).path), 0);
    rig_restart(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(the_vault_is_restored_though_a_sector_goes_bad_between_two_reads)
{
    g_autofree uint8_t *on_drives = NULL;
    struct rig *rig = dirty_rig(&on_drives);
    rig_write(rig, 0, 2 * BLOCK_BYTES);
    power_down(rig);
    remove_nvram(rig);
    struct fault_spec spec = fault_of_kind(FAULT_MEDIA);
    spec.bytes = (struct range){16 * MIB, 16 * MIB + 2 * BLOCK_BYTES};
    spec.after = 1;
    rig_fault(rig, 0, spec);
    MUST(hardware_power_on(array_hardware(rig->array), &error));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(dirty_pages_of_a_faulted_group_wait_for_it_or_are_given_up)
{
    g_autofree uint8_t *on_drives = NULL;
    struct rig *rig = dirty_rig(&on_drives);
    rig_pull(rig, bit(0) | bit(1));
    MUST_REFUSE(EIO, caches_flush(array_caches(rig->array), &error));
    MUST_REFUSE(EIO, caches_set(array_caches(rig->array),
                                (struct cache_settings){.size_bytes = 32 * MIB}, SET_SIZE, &error));
    MUST_REFUSE(EIO, caches_set(array_caches(rig->array), (struct cache_settings){0},
                                SET_WRITE_BACK, &error));
    ck_assert(rig_cache(rig).state == CACHE_ENABLED &&
              rig_cache(rig).settings.size_bytes == CACHE_MIN_BYTES);
    suffer(rig, DOWN);
    suffer(rig, KILL);
    ck_assert_int_eq(rig_lun(rig, LUN).cache.stuck, EIO);
    ck_assert_uint_eq(rig_lun(rig, LUN).cache.dirty_bytes, 2 * FRAME_BYTES);
    if (_i == 1) {
        MUST(luns_accept_loss(array_luns(rig->array), LUN, &error));
        memcpy(rig->model->data, on_drives, rig->size_bytes);
        suffer(rig, KILL);
    }
    rig_insert(rig, bit(0) | bit(1));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

struct late_batch {
    GThread *test_thread;
    atomic_bool held;
    atomic_bool accepted;
    atomic_bool overtaken;
};

/* A correct array passes however long or short the hold turns out to be. */
static void hold_batch(const char *path, const struct host_op *op, void *context)
{
    (void)path;
    struct late_batch *late = context;
    if (g_thread_self() == late->test_thread || op->kind != HOST_WRITE_DURABLE ||
        op->length < PAGE_BYTES || atomic_exchange(&late->held, true))
        return;
    for (int i = 0; i < 1000 && !late->accepted; i++)
        g_usleep(200);
    late->overtaken = late->accepted;
}

START_TEST(accepting_a_loss_waits_for_a_batch_that_is_on_its_way)
{
    g_autofree uint8_t *on_drives = NULL;
    struct rig *rig = dirty_rig(&on_drives);
    struct cache_client *client = rig_client(rig);
    struct late_batch late = {.test_thread = g_thread_self()};
    rig_write(rig, 0, PAGE_BYTES);
    rig_pull(rig, bit(0) | bit(1));
    MUST_REFUSE(EIO, caches_flush(array_caches(rig->array), &error));
    rig_wait_idle(rig);
    memory_host_hook(rig->memory, hold_batch, &late);
    rig_insert(rig, bit(0) | bit(1));
    while (!late.held)
        g_usleep(200);
    ck_assert_int_eq(cache_client_accept_loss(client), 0);
    late.accepted = true;
    rig_free(rig);
    ck_assert(!late.overtaken);
}
END_TEST

static void hold_before_the_drives(const char *path, const struct host_op *op, void *context)
{
    struct late_batch *late = context;
    if (op->kind != HOST_SYNC || !g_str_equal(path, LOG_FILE) || atomic_exchange(&late->held, true))
        return;
    for (int i = 0; i < 2000 && !late->accepted; i++)
        g_usleep(200);
}

static uint32_t batches_under_way(struct cache_client *client)
{
    LOCK_SCOPE(&client->cache->mutex);
    return client->batches;
}

START_TEST(a_batch_from_before_a_power_cut_does_not_land_on_newer_data)
{
    struct rig *rig = rig_new_cached(raid5, 2, 1);
    struct late_batch late = {0};
    rig_write(rig, 0, rig->layout.stripe_bytes); /* whose batch has to sync the log */
    rig_wait_idle(rig);
    memory_host_hook(rig->memory, hold_before_the_drives, &late);
    rig_set_max_age(rig, 0);
    while (!late.held)
        g_usleep(200);
    suffer(rig, POWER_CUT);
    rig_write(rig, 0, PAGE_BYTES);
    MUST(caches_flush(array_caches(rig->array), &error));
    late.accepted = true;
    while (batches_under_way(rig_client(rig)) > 0)
        g_usleep(200);
    rig_empty_cache(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

struct resizing {
    struct block_device *device;
    atomic_uint next_page;
    atomic_bool over;
};

static gpointer write_until_over(gpointer context)
{
    static const uint8_t sector[SECTOR_BYTES];
    struct resizing *resizing = context;
    const uint64_t offset = resizing->next_page++ * PAGE_BYTES;
    int result = 0;
    while (result == 0 && !resizing->over)
        result = block_write(resizing->device, sector, sizeof sector, offset);
    return GINT_TO_POINTER(result);
}

/* A writer that waits for the last dirty data to be cleaned may wake only when the memory is a new
 * one.
 */
START_TEST(a_resize_fails_no_write)
{
    struct rig *rig = rig_new_cached(raid5, 8, 1);
    struct resizing resizing = {.device = rig->lun.device};
    GThread *writers[16];
    for (size_t i = 0; i < G_N_ELEMENTS(writers); i++)
        writers[i] = g_thread_new("writer", write_until_over, &resizing);
    for (uint64_t i = 0; i < 500; i++)
        MUST(caches_set(array_caches(rig->array),
                        (struct cache_settings){.size_bytes = (17 + i % 2) * MIB}, SET_SIZE,
                        &error));
    resizing.over = true;
    for (size_t i = 0; i < G_N_ELEMENTS(writers); i++)
        ck_assert_int_eq(GPOINTER_TO_INT(g_thread_join(writers[i])), 0);
    rig_free(rig);
}
END_TEST

static void flip_in_memory(struct rig *rig, enum page_copy copy)
{
    struct cache_client *client = rig_client(rig);
    struct memory *memory = &client->cache->memory;
    LOCK_SCOPE(&client->cache->mutex);
    const struct page *page = page_find(memory, client, 0);
    ck_assert_ptr_nonnull(page);
    memory->frames[(page->frames[copy][0] - 1) * FRAME_BYTES + 9] ^= 1;
}

START_TEST(a_sector_that_changes_in_memory_never_reaches_the_drives)
{
    g_autofree uint8_t *on_drives = NULL;
    struct rig *rig = dirty_rig(&on_drives);
    flip_in_memory(rig, COPY_PRIMARY);
    if (_i == 1) {
        flip_in_memory(rig, COPY_MIRROR);
        MUST_REFUSE(EIO, caches_flush(array_caches(rig->array), &error));
        suffer(rig, POWER_CUT);
    }
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

static gpointer write_often(gpointer device)
{
    static atomic_uint next;
    const uint64_t offset = next++ % 2 * PAGE_BYTES;
    int result = 0;
    for (int i = 0; i < 300 && result == 0; i++)
        result = block_write(device, "again", 5, offset);
    return GINT_TO_POINTER(result);
}

START_TEST(writes_go_on_with_a_mark_that_cannot_be_cleared)
{
    struct rig *rig = rig_new_cached(raid5, 2, 1);
    rig_write(rig, 0, 100);
    MUST(hardware_pull_drives(array_hardware(rig->array),
                              (struct slot_list){(const uint32_t[]){0, 1, 2, 3}, 4}, &error));
    GThread *other = g_thread_new("writer", write_often, rig->lun.device);
    ck_assert_ptr_null(write_often(rig->lun.device));
    ck_assert_ptr_null(g_thread_join(other));
    ck_assert_uint_eq(rig_cache(rig).status.dirty_bytes, 0);
    memcpy(rig->model->data, "again", 5);
    memcpy(rig->model->data + PAGE_BYTES, "again", 5);
    suffer(rig, KILL);
    rig_check(rig);
    rig_free(rig);
}
END_TEST

static int refuse_room_for_nvram(const char *path, const struct host_op *op, void *full)
{
    return *(atomic_bool *)full && g_str_has_prefix(path, LOG_FILE) && op->kind == HOST_RESERVE
               ? -ENOSPC
               : 0;
}

START_TEST(a_dump_is_restored_once_there_is_room_for_a_log)
{
    g_autofree uint8_t *on_drives = NULL;
    struct rig *rig = dirty_rig(&on_drives);
    atomic_bool full = true;
    power_down(rig);
    remove_nvram(rig);
    rig->memory->context = &full;
    rig->memory->interfere = refuse_room_for_nvram;
    MUST(hardware_power_on(array_hardware(rig->array), &error));
    ck_assert_int_eq(rig_lun(rig, LUN).cache.condition, CLIENT_IN_VAULT);
    full = false;
    MUST(hardware_fail_drives(array_hardware(rig->array), ONE_SLOT(0), &error));
    MUST(hardware_heal_drives(array_hardware(rig->array), ONE_SLOT(0), &error));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

struct failing {
    atomic_int countdown;
    atomic_bool struck;
};

static int fail_nvram(const char *path, const struct host_op *op, void *context)
{
    struct failing *failing = context;
    if (!g_str_equal(path, LOG_FILE) || op->kind == HOST_READ || --failing->countdown >= 0)
        return 0;
    failing->struck = true;
    return -EIO;
}

START_TEST(a_log_that_fails_turns_the_cache_to_write_through)
{
    int points = 0;
    for (bool struck = true; struck; points++) {
        struct rig *rig = rig_new_cached(raid5, 2, 1);
        struct failing failing = {points, false};
        rig->memory->context = &failing;
        rig->memory->interfere = fail_nvram;
        for (int round = 0; round < 3; round++) {
            rig_write(rig, 1000, 20000);
            rig_fsync(rig);
            if (round == 1)
                MUST(caches_flush(array_caches(rig->array), &error));
        }
        struck = failing.struck;
        ck_assert_int_eq(rig_cache(rig).state, struck ? CACHE_DISABLED : CACHE_ENABLED);
        suffer(rig, HOST_POWER);
        rig_check_sound(rig);
        rig_free(rig);
    }
    ck_assert_int_gt(points, 6);
}
END_TEST

static int fill_the_disk(const char *path, const struct host_op *op, void *full)
{
    const bool is_member = g_str_has_prefix(path, "drives/") && strcmp(path, "drives/0_0_4") > 0;
    return *(atomic_bool *)full && is_member && op->kind == HOST_RESERVE ? -ENOSPC : 0;
}

START_TEST(dirty_pages_wait_out_a_full_disk_and_later_writers_are_refused)
{
    struct rig *rig = rig_new_cached(raid5, 4, 1);
    atomic_bool full = true;
    rig->memory->free_bytes = MIB;
    rig->memory->context = &full;
    rig->memory->interfere = fill_the_disk;
    rig_write(rig, 0, 100000);
    MUST_REFUSE(ENOSPC, caches_flush(array_caches(rig->array), &error));
    ck_assert_int_eq(block_write(rig->lun.device, "x", 1, 0), -ENOSPC);
    rig_fsync(rig);
    rig_check(rig);
    full = false;
    rig_write(rig, 0, 1);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

START_TEST(a_discard_that_the_drives_have_no_space_for_waits_in_the_log)
{
    struct rig *rig = rig_new_cached((struct geometry){RAID_5, 3}, 4, 1);
    atomic_bool full = true;
    rig_fill(rig);
    rig_empty_cache(rig);
    rig->memory->free_bytes = MIB;
    rig->memory->context = &full;
    rig->memory->interfere = fill_the_disk;
    const struct place member = rig_place_in(FIRST_MEMBER_SLOT, 0);
    const uint64_t used_bytes = memory_host_used_bytes(rig->memory, member.path);
    rig_zero(rig, SECTOR_BYTES, 3 * rig->layout.stripe_bytes);
    ck_assert_uint_lt(memory_host_used_bytes(rig->memory, member.path), used_bytes);
    rig_check(rig);
    rig_crash(rig, KEEP_ALL);
    rig_restart(rig);
    rig_check(rig);
    rig_empty_cache(rig);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_discard_that_the_drives_have_no_space_for_waits_in_the_log);
    tcase_add_test(tests, no_sync_of_the_log_can_miss_a_failed_writeback);
    tcase_add_loop_test(tests, acknowledged_writes_survive_every_mishap, 0, 4);
    tcase_add_loop_test(sweeps, the_sweep_covers_the_log_cleaning_the_vault_and_recovery, 0, 2);
    tcase_add_test(tests, the_sweep_catches_a_log_that_is_not_synced);
    tcase_add_test(tests, an_unsynced_tail_is_dropped_from_its_first_gap_for_good);
    tcase_add_test(tests, a_dropped_record_stays_dropped_when_the_log_comes_to_start_at_it);
    tcase_add_test(tests, a_write_that_is_overtaken_by_a_dump_does_not_mark_its_lun);
    tcase_add_loop_test(tests, a_lost_store_takes_the_dirty_luns_offline_until_the_loss_is_accepted,
                        0, LOSSES);
    tcase_add_loop_test(tests, the_vault_survives_the_loss_of_a_system_drive, 0, 4);
    tcase_add_test(tests, the_vault_is_restored_though_a_sector_goes_bad_between_two_reads);
    tcase_add_loop_test(tests, dirty_pages_of_a_faulted_group_wait_for_it_or_are_given_up, 0, 2);
    tcase_add_test(tests, accepting_a_loss_waits_for_a_batch_that_is_on_its_way);
    tcase_add_test(tests, a_batch_from_before_a_power_cut_does_not_land_on_newer_data);
    tcase_add_test(tests, a_resize_fails_no_write);
    tcase_add_loop_test(tests, a_sector_that_changes_in_memory_never_reaches_the_drives, 0, 2);
    tcase_add_test(tests, writes_go_on_with_a_mark_that_cannot_be_cleared);
    tcase_add_test(tests, a_dump_is_restored_once_there_is_room_for_a_log);
    tcase_add_test(tests, a_log_that_fails_turns_the_cache_to_write_through);
    tcase_add_test(tests, dirty_pages_wait_out_a_full_disk_and_later_writers_are_refused);
}
