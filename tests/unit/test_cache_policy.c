/* Each of the cache's policies, shown by drive I/O or by attributes. */
#include "array/internal.h"
#include "cache/internal.h"
#include "cache/policy.h"
#include "support/rig.h"
#include "support/suite.h"

static const struct geometry raid5 = {RAID_5, 5};

#define OTHER "other"

/* A LUN of 48M, three times the cache, whose data the drives have. */
static struct rig *big_rig(void)
{
    struct rig *rig = rig_new_cached((struct geometry){RAID_0, 4}, 192, 1);
    rig_fill(rig);
    rig_empty_cache(rig);
    return rig;
}

static struct cache_counters counters(struct rig *rig)
{
    return rig_lun(rig, LUN).cache.counters;
}

static void read_in_turn(struct rig *rig, struct range range, uint64_t length)
{
    for (uint64_t at = range.start; at < range.end; at += length)
        rig_check_range(rig, at, length);
}

/* No two in a row are neighbours. Returns the hits. */
static uint64_t read_scattered(struct rig *rig, struct range range, uint64_t first, uint64_t count)
{
    const uint64_t before = counters(rig).read_hits;
    const uint64_t frames = range_length(range) / FRAME_BYTES;
    for (uint64_t i = first; i < first + count; i++)
        rig_check_range(rig, range.start + i * 101 % frames * FRAME_BYTES, FRAME_BYTES / 2);
    return counters(rig).read_hits - before;
}

START_TEST(cleaning_keeps_a_page_and_only_dirty_pages_are_mirrored)
{
    struct rig *rig = rig_new_cached(raid5, 8, 1);
    rig_write(rig, 0, 2 * PAGE_BYTES);
    struct cache_status status = rig_cache(rig).status;
    ck_assert_uint_eq(status.dirty_bytes, 2 * PAGE_BYTES);
    ck_assert_uint_eq(status.controllers[CONTROLLER_A].used_bytes, 2 * PAGE_BYTES);
    ck_assert_uint_eq(status.controllers[CONTROLLER_B].used_bytes, 2 * PAGE_BYTES);

    MUST(caches_flush(array_caches(rig->array), &error));
    status = rig_cache(rig).status;
    ck_assert_uint_eq(status.dirty_bytes, 0);
    ck_assert_uint_eq(status.controllers[CONTROLLER_A].used_bytes +
                          status.controllers[CONTROLLER_B].used_bytes,
                      2 * PAGE_BYTES);
    const uint64_t read_before = rig->memory->bytes_read;
    rig_check_range(rig, 100, PAGE_BYTES);
    ck_assert_uint_eq(rig->memory->bytes_read, read_before);

    MUST(caches_drop(array_caches(rig->array), &error));
    rig_check_range(rig, 100, PAGE_BYTES);
    ck_assert(counters(rig).read_hits == 1 && counters(rig).read_misses == 1);
    rig_free(rig);
}
END_TEST

START_TEST(a_page_is_cleaned_by_itself_at_the_greatest_age)
{
    struct rig *rig = rig_new_cached(raid5, 8, 1);
    rig_set_max_age(rig, 20);
    rig_write(rig, 0, 100);
    while (!array_is_idle(rig->array))
        g_usleep(1000);
    ck_assert_uint_eq(rig_group(rig).cache.cleaned_bytes, SECTOR_BYTES);
    rig_free(rig);
}
END_TEST

/* With the mutex: as if that much time had passed since the page was written. */
static void age_page(struct cache_client *client, uint64_t offset, int64_t seconds)
{
    page_find(&client->cache->memory, client, offset / PAGE_BYTES)->since.time_us -=
        seconds * G_USEC_PER_SEC;
}

static uint64_t await_cleaning(struct rig *rig)
{
    while (rig_group(rig).cache.cleaned_bytes == 0)
        g_usleep(1000);
    return rig_group(rig).cache.cleaned_bytes;
}

START_TEST(a_batch_takes_what_is_nearly_due_and_a_quiet_group_all)
{
    const bool quiet = _i == 1;
    struct rig *rig = rig_new_cached(raid5, 8, 1);
    struct cache_client *client = rig_client(rig);
    const uint64_t stripe = rig->layout.stripe_bytes;
    rig_set_max_age(rig, UINT64_C(10000) * 1000);
    for (uint64_t i = 0; i < 3; i++)
        rig_write(rig, i * stripe, SECTOR_BYTES);

    mutex_lock(&client->cache->mutex);
    if (quiet) {
        client->volume->last_write_us -= INT64_C(2000) * G_USEC_PER_SEC;
    } else {
        age_page(client, 0, 10000);
        age_page(client, stripe, 7500);
        age_page(client, 2 * stripe, 6500);
    }
    cleaner_wake(client->volume);
    mutex_unlock(&client->cache->mutex);
    ck_assert_uint_eq(await_cleaning(rig), (quiet ? 3 : 2) * SECTOR_BYTES);
    rig_free(rig);
}
END_TEST

static uint64_t drive_bytes_for_small_writes(struct rig *rig, bool write_back)
{
    MUST(caches_set(array_caches(rig->array), (struct cache_settings){.write_back = write_back},
                    SET_WRITE_BACK, &error));
    const uint64_t before = rig->memory->bytes_written + rig->memory->bytes_read;
    const uint64_t frames = 2 * rig->layout.stripe_bytes / FRAME_BYTES;
    for (uint64_t i = 0; i < frames; i++) {
        rig_write(rig, i * 37 % frames * FRAME_BYTES, FRAME_BYTES);
        ck_assert_uint_eq(rig_cache(rig).status.dirty_bytes,
                          write_back ? (i + 1) * FRAME_BYTES : 0);
    }
    MUST(caches_flush(array_caches(rig->array), &error));
    return rig->memory->bytes_written + rig->memory->bytes_read - before;
}

START_TEST(small_writes_are_gathered_into_full_stripes)
{
    struct rig *rig = rig_new_cached(raid5, 2, 1);
    rig_fill(rig);
    const uint64_t one_by_one = drive_bytes_for_small_writes(rig, false);
    const uint64_t read_before = rig->memory->bytes_read;
    const uint64_t gathered = drive_bytes_for_small_writes(rig, true);
    ck_assert_uint_eq(rig->memory->bytes_read, read_before);
    ck_assert_uint_lt(3 * gathered, one_by_one);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

static void count_trips(const char *path, const struct host_op *op, void *trips)
{
    (void)path;
    *(atomic_int *)trips += op->kind == HOST_READ;
}

START_TEST(scattered_misses_share_one_trip_and_are_counted_each)
{
    struct rig *rig = rig_new_cached(raid5, 8, 1);
    struct block_piece pieces[16];
    atomic_int trips = 0;
    rig_fill(rig);
    rig_empty_cache(rig);
    for (uint64_t i = 0; i < G_N_ELEMENTS(pieces); i++)
        pieces[i] = (struct block_piece){i * 15 * FRAME_BYTES, BLOCK_BYTES,
                                         rig_buffer(PAGE_BYTES) + i * BLOCK_BYTES};
    rig_write(rig, pieces[3].offset, BLOCK_BYTES);
    rig_write(rig, pieces[5].offset + SECTOR_BYTES, SECTOR_BYTES);
    memory_host_hook(rig->memory, count_trips, &trips);
    ck_assert_int_eq(block_readv(rig->lun.device, pieces, G_N_ELEMENTS(pieces)), 0);
    for (size_t i = 0; i < G_N_ELEMENTS(pieces); i++)
        ck_assert_mem_eq(pieces[i].buffer, rig->model->data + pieces[i].offset, BLOCK_BYTES);
    ck_assert_int_eq(trips, 1);
    ck_assert(counters(rig).read_hits == 1 && counters(rig).read_misses == 15);
    rig_free(rig);
}
END_TEST

static int count_ragged_appends(const char *path, const struct host_op *op, void *count)
{
    *(atomic_int *)count += g_str_equal(path, LOG_FILE) && op->kind == HOST_WRITE &&
                            (op->offset + op->length) % BLOCK_BYTES != 0;
    return 0;
}

/* The host would have to read the rest of the block, unless it happened to have it. */
START_TEST(an_append_to_the_log_never_ends_inside_a_block)
{
    struct rig *rig = rig_new_cached(raid5, 8, 1);
    atomic_int ragged = 0;
    rig_wait_idle(rig);
    rig->memory->context = &ragged;
    rig->memory->interfere = count_ragged_appends;
    rig_random_io(rig, 100);
    rig_check(rig);
    rig_free(rig);
    ck_assert_int_eq(ragged, 0);
}
END_TEST

START_TEST(prefetch_grows_with_the_run_and_turns_misses_into_hits)
{
    struct streams streams = {0};
    const struct prefetch_history good = {100, 90};
    enum prefetch reached[3] = {0};
    ck_assert_ptr_null(streams_follow(&streams, (struct range){0, FRAME_BYTES}));
    for (uint64_t at = FRAME_BYTES; at < MIB; at += FRAME_BYTES) {
        const struct stream *stream =
            streams_follow(&streams, (struct range){at, at + FRAME_BYTES});
        reached[(at > PAGE_BYTES) + (at > 4 * PAGE_BYTES)] = prefetch_strength(stream, good);
    }
    ck_assert(reached[0] == PREFETCH_FULL_PAGE && reached[1] == PREFETCH_MORE &&
              reached[2] == PREFETCH_AHEAD);

    struct rig *rig = big_rig();
    read_in_turn(rig, (struct range){0, PAGE_BYTES}, FRAME_BYTES);
    ck_assert(counters(rig).read_misses == 2 && counters(rig).read_hits == 6);
    read_in_turn(rig, (struct range){PAGE_BYTES, 8 * MIB}, FRAME_BYTES);
    /* At worst, reading ahead always loses the race and each miss brings three pages. */
    ck_assert_uint_le(counters(rig).read_misses, 8 * MIB / PAGE_BYTES / 3 + 3);
    ck_assert_uint_gt(counters(rig).prefetched_pages_used, 100);
    rig_free(rig);
}
END_TEST

START_TEST(a_long_request_is_not_lengthened_by_more_pages)
{
    const struct range window = prefetch_window(PREFETCH_AHEAD, (struct range){0, PAGE_BYTES});
    ck_assert_uint_eq(window.end, 3 * PAGE_BYTES);
    ck_assert_uint_eq(prefetch_window(PREFETCH_AHEAD, (struct range){0, MIB}).end, MIB);
    ck_assert_uint_eq(prefetch_window(PREFETCH_MORE, (struct range){0, MIB - 1}).end, MIB);
}
END_TEST

START_TEST(prefetch_backs_off_when_its_pages_go_unused)
{
    struct rig *rig = big_rig();
    uint64_t prefetched[2] = {0};
    for (uint64_t half = 0; half < 2; half++) {
        const uint64_t before = counters(rig).prefetched_pages;
        for (uint64_t run = 0; run < 48; run++) {
            const uint64_t start = (half * 48 + run) * 8 * PAGE_BYTES;
            read_in_turn(rig, (struct range){start, start + 2 * PAGE_BYTES}, PAGE_BYTES);
        }
        prefetched[half] = counters(rig).prefetched_pages - before;
    }
    ck_assert_uint_ge(prefetched[0], 64);
    ck_assert_uint_eq(prefetched[1], 0);
    rig_free(rig);
}
END_TEST

START_TEST(a_hot_set_survives_a_scan_and_a_copy)
{
    struct rig *rig = big_rig();
    const struct range hot = {0, 4 * MIB};
    const uint64_t frames = range_length(hot) / FRAME_BYTES;
    ck_assert_uint_eq(read_scattered(rig, hot, 0, frames), 0);
    read_in_turn(rig, (struct range){hot.end, rig->size_bytes}, 2 * PAGE_BYTES);
    for (uint64_t at = hot.end; at < rig->size_bytes; at += MIB)
        rig_write(rig, at, MIB);
    ck_assert_uint_eq(read_scattered(rig, hot, 0, frames), frames);
    rig_free(rig);
}
END_TEST

START_TEST(hits_keep_a_page_while_others_age_out)
{
    struct rig *rig = big_rig();
    const struct range loved = {0, MIB};
    const struct range forgotten = {MIB, 2 * MIB};
    read_scattered(rig, forgotten, 0, 128);
    for (uint64_t round = 0; round < 22; round++) {
        ck_assert_uint_eq(read_scattered(rig, loved, 0, 128), round == 0 ? 0 : 128);
        for (uint64_t i = 0; i < 16; i++)
            rig_check_range(rig, (2 + 2 * round) * MIB + (15 - i) * 2 * PAGE_BYTES, 2 * PAGE_BYTES);
    }
    ck_assert_uint_eq(read_scattered(rig, forgotten, 0, 128), 0);
    rig_free(rig);
}
END_TEST

START_TEST(cold_random_reads_bypass_the_cache_until_they_turn_hot)
{
    struct rig *rig = big_rig();
    const struct range cold = {4 * MIB, rig->size_bytes};
    const struct range hot = {0, 2 * MIB};
    read_scattered(rig, cold, 0, 1024);
    ck_assert(rig_lun(rig, LUN).cache.bypassing);
    const struct cache_status before = rig_cache(rig).status;
    read_scattered(rig, cold, 1024, 800);
    const struct cache_status after = rig_cache(rig).status;
    ck_assert_uint_gt(after.counters.bypassed_reads, 640);
    ck_assert_uint_lt(after.controllers[CONTROLLER_A].used_bytes -
                          before.controllers[CONTROLLER_A].used_bytes,
                      160 * FRAME_BYTES);

    read_scattered(rig, hot, 0, 2560);
    ck_assert(!rig_lun(rig, LUN).cache.bypassing);
    ck_assert_uint_eq(read_scattered(rig, hot, 0, 256), 256);
    rig_free(rig);
}
END_TEST

static const struct {
    uint32_t hit_percent;
    bool was_bypassing;
    bool bypasses;
} verdicts[] = {{15, false, true}, {18, false, false}, {45, true, true}, {55, true, false}};

START_TEST(the_verdict_changes_at_16_and_at_50_percent)
{
    struct sampler sampler = {.bypassing = verdicts[_i].was_bypassing};
    uint64_t offset = 0;
    while (!sampler_keeps(&sampler, offset))
        offset += FRAME_BYTES;
    uint32_t reads = 0;
    do {
        reads++;
        sampler_count(&sampler, offset,
                      reads * verdicts[_i].hit_percent % 100 < verdicts[_i].hit_percent);
    } while (sampler.reads != 0);
    ck_assert(sampler.bypassing == verdicts[_i].bypasses);
}
END_TEST

START_TEST(age_and_delay_follow_the_load_smoothly)
{
    const uint64_t hour_us = UINT64_C(3600000000);
    struct load load = {.dirty_bytes = MIB,
                        .share_bytes = 48 * MIB,
                        .incoming_rate = 1e9,
                        .cleaning_rate = 6 * MIB};
    ck_assert_uint_eq(pre_cleaning_age_us(load, hour_us), hour_us);
    load.dirty_bytes = 42 * MIB;
    load.incoming_rate = MIB;
    ck_assert_uint_eq(pre_cleaning_age_us(load, hour_us), 4000000);
    ck_assert_uint_eq(pre_cleaning_age_us(load, 1000), 1000);
    load.incoming_rate = 48 * MIB;
    ck_assert_uint_eq(pre_cleaning_age_us(load, hour_us), 500000);

    double previous_us = 0;
    for (load.dirty_bytes = 28 * MIB; load.dirty_bytes <= 45 * MIB; load.dirty_bytes += MIB / 2) {
        const double delay_us = 1e6 * 60000 / allowed_rate(load);
        ck_assert(delay_us >= previous_us && delay_us - previous_us < 1000);
        ck_assert((delay_us > 0) == (load.dirty_bytes > 36 * MIB));
        previous_us = delay_us;
    }
    load.dirty_bytes = 42 * MIB;
    ck_assert_double_eq_tol(allowed_rate(load), load.cleaning_rate, 1);
}
END_TEST

START_TEST(the_cleaning_rate_follows_recent_batches)
{
    struct rate rate = {0};
    ck_assert(rate_of(rate) == 0);
    for (int i = 0; i < 100; i++)
        rate_add(&rate, MIB, i < 50 ? 100000 : 10000);
    ck_assert_double_eq_tol(rate_of(rate), 100.0 * MIB, 2.0 * MIB);
}
END_TEST

static bool is_in_first_group(const char *path)
{
    return g_pattern_match_simple("drives/0_0_?.img", path) && strcmp(path, "drives/0_0_4") > 0;
}

static void slow_down_first_group(const char *path, const struct host_op *op, void *context)
{
    (void)context;
    if (op->kind == HOST_WRITE_DURABLE && is_in_first_group(path))
        g_usleep(40000);
}

static struct open_lun open_other_lun(struct rig *rig)
{
    const struct slot_list pair = {(const uint32_t[]){FIRST_SPARE_SLOT, FIRST_SPARE_SLOT + 1}, 2};
    struct open_lun lun;
    rig_add_spares(rig, 2);
    MUST(groups_create(array_groups(rig->array), OTHER, RAID_1, pair, &error));
    MUST(luns_create(array_luns(rig->array), OTHER, IN_GROUP(OTHER), 32 * MIB, &error));
    ck_assert_int_eq(
        luns_open(array_luns(rig->array), rig_lun(rig, OTHER).id, ANY_CONTROLLER, &lun), 0);
    return lun;
}

START_TEST(dirty_pages_level_off_under_overload_and_only_that_group_is_throttled)
{
    struct rig *rig = rig_new_cached(raid5, 96, 1);
    const struct open_lun other = open_other_lun(rig);
    memory_host_hook(rig->memory, slow_down_first_group, NULL);
    uint64_t most_dirty = 0;
    for (uint64_t at = 0; at < rig->size_bytes; at += PAGE_BYTES) {
        rig_write(rig, at, PAGE_BYTES);
        most_dirty = MAX(most_dirty, rig_group(rig).cache.dirty_bytes);
        ck_assert_int_eq(block_write(other.device, "quick", 5, 0), 0);
    }
    struct group_info bystander;
    ck_assert(array_find_group(rig->array, OTHER, &bystander));
    ck_assert_uint_gt(rig_group(rig).cache.throttled_writes, 0);
    ck_assert_uint_eq(bystander.cache.throttled_writes, 0);
    ck_assert(most_dirty > CACHE_MIN_BYTES / 16 && most_dirty <= CACHE_MIN_BYTES * 3 / 16);
    luns_close(array_luns(rig->array), &other);
    rig_free(rig);
}
END_TEST

/* The ring is far smaller than what goes through it while the faulted group's pages wait. */
START_TEST(a_faulted_group_does_not_pin_the_log)
{
    struct rig *rig = rig_new_cached(raid5, 8, (uint32_t)_i);
    const struct open_lun other = open_other_lun(rig);
    rig_fill(rig);
    rig_empty_cache(rig);
    rig_write(rig, 1000, 300000);
    rig_pull(rig, bit(0) | bit(1));
    const uint8_t *bytes = rig_buffer(MIB);
    for (uint64_t i = 0; i < 17 + 3 * (uint64_t)_i; i++)
        ck_assert_int_eq(block_write(other.device, bytes, MIB, i * MIB), 0);
    ck_assert_uint_gt(rig_cache(rig).status.relogged_bytes, 0);
    ck_assert_int_eq(rig_cache(rig).state, CACHE_ENABLED);
    ck_assert_int_eq(block_flush(other.device), 0);
    luns_close(array_luns(rig->array), &other);

    rig_crash(rig, KEEP_SOME);
    rig_restart(rig);
    rig_insert(rig, bit(0) | bit(1));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

struct gate {
    atomic_bool closed;
};

static void hold_first_group(const char *path, const struct host_op *op, void *gate)
{
    while (op->kind == HOST_WRITE_DURABLE && is_in_first_group(path) &&
           ((struct gate *)gate)->closed)
        g_usleep(200);
}

static gpointer zero_every_other_sector(gpointer device)
{
    int result = 0;
    for (uint64_t i = 0; i < MAX_ZERO_RANGES && result == 0; i++)
        result = block_zero(device, 2 * i * SECTOR_BYTES, SECTOR_BYTES);
    return GINT_TO_POINTER(result);
}

static uint32_t zero_ranges(struct rig *rig)
{
    struct cache *cache = rig->array->env->cache;
    LOCK_SCOPE(&cache->mutex);
    return cache->zero_ranges;
}

START_TEST(discards_that_wait_for_one_group_leave_room_for_another_groups)
{
    struct rig *rig = rig_new_cached(raid5, 40, 1);
    const struct open_lun other = open_other_lun(rig);
    const uint32_t share = (uint32_t)volume_share(MAX_ZERO_RANGES, 0);
    struct gate gate = {true};
    rig_fill(rig);
    rig_empty_cache(rig);
    /* A LUN that is marked clean would be zeroed on its drives. */
    rig_write(rig, rig->size_bytes - SECTOR_BYTES, SECTOR_BYTES);
    ck_assert_int_eq(block_write(other.device, "dirty", 5, PAGE_BYTES), 0);
    rig_wait_idle(rig);
    memory_host_hook(rig->memory, hold_first_group, &gate);
    GThread *flood = g_thread_new("flood", zero_every_other_sector, rig->lun.device);
    while (zero_ranges(rig) < share)
        g_usleep(200);

    ck_assert_int_eq(block_zero(other.device, 0, SECTOR_BYTES), 0);
    ck_assert_uint_le(zero_ranges(rig), share + 1);
    gate.closed = false;
    ck_assert_ptr_null(g_thread_join(flood));
    luns_close(array_luns(rig->array), &other);
    rig_crash(rig, KEEP_ALL);
    rig_free(rig);
}
END_TEST

static int attempt_write(struct rig *rig, uint64_t offset)
{
    const struct block_piece piece = {offset, PAGE_BYTES, rig->model->data + offset};
    return block_attempt(rig->lun.device, &piece, true);
}

static uint64_t load_ceiling_of(struct rig *rig)
{
    const struct cache_client *client = rig_client(rig);
    LOCK_SCOPE(&client->cache->mutex);
    return load_ceiling(volume_load(client->volume));
}

/* With its cleaner held back, the only group fills all but a sixteenth of the dirty limit. */
START_TEST(the_only_group_borrows_beyond_its_share_while_the_log_has_room)
{
    const uint64_t limit = CACHE_MIN_BYTES / 4;
    const uint64_t share = volume_share(limit, 0);
    const bool fills = _i == 0;
    struct rig *rig = rig_new_cached(raid5, 16, 1);
    struct gate gate = {true};
    rig_write(rig, 0, PAGE_BYTES);
    rig_wait_idle(rig);
    memory_host_hook(rig->memory, hold_first_group, &gate);
    for (uint64_t at = 0; at < (fills ? limit / 16 * 15 : share + PAGE_BYTES); at += PAGE_BYTES)
        rig_write(rig, at, PAGE_BYTES);
    ck_assert_uint_gt(rig_group(rig).cache.dirty_bytes, share);

    /* Writing one page over and over takes only the log's room. */
    uint32_t taken = 0;
    while (taken < 1000 && attempt_write(rig, fills ? limit - PAGE_BYTES : 0) == 0)
        taken++;
    ck_assert(fills ? taken == 0 : taken > 0 && taken < 1000);
    ck_assert_uint_eq(load_ceiling_of(rig), fills ? limit / 16 * 15 : share);
    gate.closed = false;
    rig_write(rig, 0, limit);
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

static gpointer write_last_mib(gpointer data)
{
    const struct rig *rig = data;
    const uint64_t offset = rig->size_bytes - MIB;
    return GINT_TO_POINTER(block_write(rig->lun.device, rig->model->data + offset, MIB, offset));
}

static bool has_write_waiting_for_room(struct rig *rig)
{
    const struct cache_client *client = rig_client(rig);
    LOCK_SCOPE(&client->cache->mutex);
    return client->volume->room_queue.length > 0;
}

START_TEST(a_small_write_does_not_take_the_room_that_a_large_one_waits_for)
{
    struct rig *rig = rig_new_cached(raid5, 24, 1);
    struct gate gate = {true};
    rig_write(rig, 0, PAGE_BYTES);
    rig_wait_idle(rig);
    memory_host_hook(rig->memory, hold_first_group, &gate);
    /* Just more than leaves room for the large one, and not enough to be throttled. */
    rig_write(rig, 0, 45 * PAGE_BYTES);
    ck_assert_int_eq(attempt_write(rig, 0), 0);
    GThread *large = g_thread_new("large", write_last_mib, rig);
    while (!has_write_waiting_for_room(rig))
        g_usleep(200);
    ck_assert_int_eq(attempt_write(rig, 0), -EAGAIN);
    gate.closed = false;
    ck_assert_ptr_null(g_thread_join(large));
    rig_check_sound(rig);
    rig_free(rig);
}
END_TEST

struct contention {
    atomic_bool read_is_at_drives;
    atomic_bool release_read;
    _Atomic int64_t first_write_us;
};

static void hold_first_read(const char *path, const struct host_op *op, void *context)
{
    struct contention *contention = context;
    int64_t never = 0;
    if (op->kind == HOST_WRITE_DURABLE && is_in_first_group(path))
        atomic_compare_exchange_strong(&contention->first_write_us, &never, g_get_monotonic_time());
    if (op->kind != HOST_READ || atomic_exchange(&contention->read_is_at_drives, true))
        return;
    while (!contention->release_read)
        g_usleep(200);
}

static gpointer read_first_byte(gpointer device)
{
    uint8_t byte = 0;
    return GINT_TO_POINTER(block_read(device, &byte, 1, 0));
}

/* Only a least delay is asserted, which no load on the machine can shorten. */
START_TEST(cleaning_gives_way_to_a_host_read_but_not_for_ever)
{
    struct rig *rig = rig_new_cached(raid5, 8, 1);
    struct contention contention = {0};
    rig_fill(rig);
    rig_empty_cache(rig);
    rig_write(rig, 4 * rig->layout.stripe_bytes, FRAME_BYTES);
    rig_wait_idle(rig);
    memory_host_hook(rig->memory, hold_first_read, &contention);
    GThread *reader = g_thread_new("reader", read_first_byte, rig->lun.device);
    while (!contention.read_is_at_drives)
        g_usleep(200);

    const int64_t asked_us = g_get_monotonic_time();
    MUST(caches_flush(array_caches(rig->array), &error));
    ck_assert_int_ge(contention.first_write_us - asked_us, 10000);
    contention.release_read = true;
    ck_assert_ptr_null(g_thread_join(reader));
    rig_free(rig);
}
END_TEST

struct interruption {
    int countdown; /* of writes that repeat old dirty data */
    struct memory_host *host;
    struct memory_host *after;
};

static void kill_while_relogging(const char *path, const struct host_op *op, void *context)
{
    struct interruption *interruption = context;
    const uint8_t *header = op->kind == HOST_WRITE ? op->vector[0].iov_base : NULL;
    if (g_str_equal(path, "nvram") && header && op->length > 64 &&
        memcmp(header, "LUNBOXCH", 8) == 0 && header[63] == 1 && --interruption->countdown == 0)
        interruption->after = memory_host_crash(interruption->host, KEEP_ALL, 0);
}

static void flood_other_lun(struct rig *rig)
{
    struct open_lun other;
    ck_assert_int_eq(
        luns_open(array_luns(rig->array), rig_lun(rig, OTHER).id, ANY_CONTROLLER, &other), 0);
    for (uint64_t at = 0; at < 16 * MIB; at += PAGE_BYTES)
        ck_assert_int_eq(block_write(other.device, rig_buffer(PAGE_BYTES), PAGE_BYTES, at), 0);
    luns_close(array_luns(rig->array), &other);
}

START_TEST(a_crash_while_logging_dirty_data_again_leaves_room_to_finish)
{
    struct rig *rig = rig_new_cached(raid5, 12, 1);
    const struct open_lun other = open_other_lun(rig);
    luns_close(array_luns(rig->array), &other);
    rig_pull(rig, bit(0));
    rig_fill(rig);
    rig_empty_cache(rig);
    /* The cleaner is held back, so that all of the group's share is dirty when it faults. */
    struct gate gate = {true};
    memory_host_hook(rig->memory, hold_first_group, &gate);
    for (uint64_t at = 0; at < rig->size_bytes; at += 8 * PAGE_BYTES)
        rig_write(rig, at, 8 * PAGE_BYTES);
    rig_pull(rig, bit(1));
    gate.closed = false;
    MUST_REFUSE(EIO, caches_flush(array_caches(rig->array), &error));

    struct interruption interruption = {_i, rig->memory, NULL};
    memory_host_hook(rig->memory, kill_while_relogging, &interruption);
    flood_other_lun(rig);
    ck_assert_ptr_nonnull(interruption.after);
    struct rig *copy = rig_copy_on(rig, interruption.after);
    rig_free(rig);

    rig_restart(copy);
    flood_other_lun(copy);
    ck_assert_int_eq(rig_cache(copy).state, CACHE_ENABLED);
    rig_crash(copy, KEEP_ALL);
    rig_restart(copy);
    rig_insert(copy, bit(0) | bit(1));
    rig_check_sound(copy);
    rig_free(copy);
}
END_TEST

START_TEST(a_large_cache_keeps_its_directory_within_its_size)
{
    struct mapping mapping;
    ck_assert_int_eq(mapping_new(16 * MIB, &mapping), 0);
    const uint64_t least_overhead = mapping.bytes - 16 * MIB;
    mapping_free(&mapping);
    for (uint64_t size_bytes = 16 * MIB; size_bytes <= GIB; size_bytes *= 2) {
        ck_assert_int_eq(mapping_new(size_bytes, &mapping), 0);
        ck_assert_uint_le(mapping.bytes, size_bytes + least_overhead + 14 * MIB);
        ck_assert_uint_ge(mapping.frames * FRAME_BYTES,
                          size_bytes <= 256 * MIB ? size_bytes : size_bytes / 100 * 95);
        mapping_free(&mapping);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_large_cache_keeps_its_directory_within_its_size);
    tcase_add_loop_test(tests, the_only_group_borrows_beyond_its_share_while_the_log_has_room, 0,
                        2);
    tcase_add_test(tests, cleaning_keeps_a_page_and_only_dirty_pages_are_mirrored);
    tcase_add_test(tests, a_page_is_cleaned_by_itself_at_the_greatest_age);
    tcase_add_loop_test(tests, a_batch_takes_what_is_nearly_due_and_a_quiet_group_all, 0, 2);
    tcase_add_test(tests, small_writes_are_gathered_into_full_stripes);
    tcase_add_test(tests, scattered_misses_share_one_trip_and_are_counted_each);
    tcase_add_test(tests, an_append_to_the_log_never_ends_inside_a_block);
    tcase_add_test(tests, prefetch_grows_with_the_run_and_turns_misses_into_hits);
    tcase_add_test(tests, a_long_request_is_not_lengthened_by_more_pages);
    tcase_add_test(tests, prefetch_backs_off_when_its_pages_go_unused);
    tcase_add_test(tests, a_hot_set_survives_a_scan_and_a_copy);
    tcase_add_test(tests, hits_keep_a_page_while_others_age_out);
    tcase_add_test(tests, cold_random_reads_bypass_the_cache_until_they_turn_hot);
    ADD_FOR_EACH(tests, the_verdict_changes_at_16_and_at_50_percent, verdicts);
    tcase_add_test(tests, the_cleaning_rate_follows_recent_batches);
    tcase_add_test(tests, age_and_delay_follow_the_load_smoothly);
    tcase_add_test(tests, dirty_pages_level_off_under_overload_and_only_that_group_is_throttled);
    tcase_add_test(tests, discards_that_wait_for_one_group_leave_room_for_another_groups);
    tcase_add_test(tests, a_small_write_does_not_take_the_room_that_a_large_one_waits_for);
    tcase_add_test(tests, cleaning_gives_way_to_a_host_read_but_not_for_ever);
    tcase_add_loop_test(tests, a_crash_while_logging_dirty_data_again_leaves_room_to_finish, 2, 6);
    tcase_add_loop_test(tests, a_faulted_group_does_not_pin_the_log, 0, 3);
}
