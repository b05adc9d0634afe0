#include "support/rig.h"

#include "array/internal.h"
#include "array/luns/internal.h"
#include "base/buffers.h"
#include "cache/internal.h"

#include <ftw.h>
#include <stdio.h>

#define IDLE_POLL_US 200
#define LASTING_BUFFER_BYTES (40 * MIB)

static struct live_part *first_part(struct rig *rig)
{
    LOCK_SCOPE(&rig->array->env->mutex);
    g_autoptr(config_ptr) config = config_current(rig->array->env->store);
    return live_part_of(rig->array->luns, backend_part(&config_find_lun(config, LUN)->backend, 0));
}

struct cache_client *rig_client(struct rig *rig)
{
    return first_part(rig)->client;
}

void rig_let_clean(struct cache_client *client)
{
    ck_assert_int_eq(client_clean(client), 0);
    LOCK_SCOPE(&client->cache->mutex);
    while (client->batches > 0)
        condition_wait(&client->cache->progress, &client->cache->mutex);
}

static void open_lun(struct rig *rig)
{
    struct lun_info info;
    if (!luns_find(array_luns(rig->array), LUN, &info))
        return;
    ck_assert_int_eq(luns_open(array_luns(rig->array), info.id, ANY_CONTROLLER, &rig->lun), 0);
    if (!rig->cached)
        rig->lun.device = classic_lun_device(first_part(rig)->lun);
}

static struct rig *furnish(struct host *host, struct geometry geometry, uint64_t member_bytes,
                           uint32_t stripes, uint32_t seed)
{
    struct rig *rig = g_new0(struct rig, 1);
    rig->host = host;
    rig->member_bytes = member_bytes;
    rig->layout = layout_of(geometry.level, geometry.members, member_bytes);
    rig->size_bytes = stripes * rig->layout.stripe_bytes;
    rig->model = model_new(rig->size_bytes);
    rig->random = g_rand_new_with_seed(seed);

    uint32_t slots[MAX_MEMBERS];
    for (uint32_t i = 0; i < geometry.members; i++)
        slots[i] = FIRST_MEMBER_SLOT + i;
    const struct slot_list members = {slots, geometry.members};
    const struct drive_order order = {DRIVE_SAS, member_bytes, NULL};
    MUST((rig->array = array_create(host, &error)) != NULL);
    MUST(array_pause_clock(rig->array, true, &error));
    MUST(hardware_add_drives(array_hardware(rig->array), members, order, &error));
    MUST(groups_create(array_groups(rig->array), GROUP, geometry.level, members, &error));
    MUST(groups_set_rate(array_groups(rig->array), GROUP, RATE_MAX, &error));
    MUST(luns_create(array_luns(rig->array), LUN, IN_GROUP(GROUP), rig->size_bytes, &error));
    open_lun(rig);
    return rig;
}

struct rig *rig_new_sized(struct geometry geometry, uint64_t member_bytes, uint32_t stripes,
                          uint32_t seed)
{
    struct memory_host *memory = memory_host_new();
    struct rig *rig = furnish(&memory->host, geometry, member_bytes, stripes, seed);
    rig->memory = memory;
    return rig;
}

struct rig *rig_new(struct geometry geometry, uint32_t stripes, uint32_t seed)
{
    return rig_new_sized(geometry, DRIVE_MIN_BYTES, stripes, seed);
}

struct rig *rig_new_cached(struct geometry geometry, uint32_t stripes, uint32_t seed)
{
    struct rig *rig = rig_new(geometry, stripes, seed);
    const struct cache_settings settings = {CACHE_MIN_BYTES, CLOCK_MAX_MS, true};
    MUST(caches_set(array_caches(rig->array), settings, SET_SIZE | SET_MAX_AGE, &error));
    luns_close(array_luns(rig->array), &rig->lun);
    rig->cached = true;
    open_lun(rig);
    return rig;
}

struct fast_cache_info rig_fast_cache(struct rig *rig)
{
    struct fast_cache_info info;
    caches_fast_cache_info(array_caches(rig->array), &info);
    return info;
}

void rig_add_pair(struct rig *rig, uint32_t pages)
{
    const uint32_t first = FIRST_PAIR_SLOT + 2 * rig->pairs++;
    const struct slot_list slots = {(const uint32_t[]){first, first + 1}, 2};
    uint64_t job_id = 0;
    MUST(hardware_add_drives(array_hardware(rig->array), slots,
                             (struct drive_order){DRIVE_FLASH2, DRIVE_MIN_BYTES, NULL}, &error));
    MUST(caches_set_fast_cache_quiet(array_caches(rig->array), CLOCK_MAX_MS, &error));
    if (rig_fast_cache(rig).state == FAST_CACHE_NONE)
        MUST(caches_create_fast_cache(array_caches(rig->array), slots, pages * FLASH_PAGE_BYTES,
                                      &error));
    else
        MUST(caches_expand_fast_cache(array_caches(rig->array), slots, &job_id, &error));
}

void rig_set_max_age(struct rig *rig, uint64_t max_age_ms)
{
    MUST(caches_set(array_caches(rig->array), (struct cache_settings){.max_age_ms = max_age_ms},
                    SET_MAX_AGE, &error));
}

struct cache_info rig_cache(struct rig *rig)
{
    struct cache_info info;
    caches_info(array_caches(rig->array), &info);
    return info;
}

struct lun_info rig_lun(struct rig *rig, const char *name)
{
    struct lun_info info;
    ck_assert(luns_find(array_luns(rig->array), name, &info));
    return info;
}

void rig_fsync(struct rig *rig)
{
    ck_assert_int_eq(block_flush(rig->lun.device), 0);
}

void rig_empty_cache(struct rig *rig)
{
    MUST(caches_flush(array_caches(rig->array), &error));
    MUST(caches_drop(array_caches(rig->array), &error));
}

struct rig *rig_new_on_files(struct geometry geometry, uint32_t stripes, uint32_t seed,
                             enum host_choice engine)
{
    g_autofree char *directory = NULL;
    struct host *host = NULL;
    MUST((directory = g_dir_make_tmp("lunbox-test-XXXXXX", &error)) != NULL);
    MUST((host = host_new(directory, engine, &error)) != NULL);
    return furnish(host, geometry, DRIVE_MIN_BYTES, stripes, seed);
}

struct rig *rig_copy_on(const struct rig *original, struct memory_host *host)
{
    struct rig *rig = g_new0(struct rig, 1);
    rig->host = &host->host;
    rig->memory = host;
    rig->member_bytes = original->member_bytes;
    rig->layout = original->layout;
    rig->size_bytes = original->size_bytes;
    static struct model *lasting_model; /* as fresh memory for each copy would be slow */
    lasting_model = lasting_model ? lasting_model : model_new(0);
    model_assign(lasting_model, original->model);
    rig->model = lasting_model;
    rig->is_copy = true;
    rig->random = g_rand_copy(original->random);
    rig->spares = original->spares;
    rig->pairs = original->pairs;
    rig->cached = original->cached;
    return rig;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status, (void)type, (void)place;
    return remove(path);
}

void rig_free(struct rig *rig)
{
    rig_stop(rig);
    if (!rig->memory)
        ck_assert_int_eq(nftw(rig->host->directory, remove_entry, 8, FTW_DEPTH | FTW_PHYS), 0);
    rig->host->engine->free(rig->host);
    g_rand_free(rig->random);
    if (!rig->is_copy)
        g_clear_pointer(&rig->model, model_free);
    g_free(rig);
}

bool rig_try_start(struct rig *rig, GError **error)
{
    rig->array = array_open(rig->host, error);
    if (rig->array)
        open_lun(rig);
    return rig->array != NULL;
}

void rig_stop(struct rig *rig)
{
    if (rig->lun.device)
        luns_close(array_luns(rig->array), &rig->lun);
    rig->lun.device = NULL;
    g_clear_pointer(&rig->array, array_close);
}

void rig_restart(struct rig *rig)
{
    rig_stop(rig);
    MUST(rig_try_start(rig, &error));
}

void rig_crash(struct rig *rig, enum survival survival)
{
    struct memory_host *after = memory_host_crash(rig->memory, survival, g_rand_int(rig->random));
    rig_stop(rig);
    memory_host_free(rig->memory);
    rig->memory = after;
    rig->host = &after->host;
}

void fill_randomly(GRand *random, uint8_t *bytes, size_t length)
{
    uint64_t state = g_rand_int(random);
    for (size_t at = 0; at < length; at += sizeof state) {
        state = state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
        const uint64_t word = state ^ state >> 29;
        if (length - at >= sizeof word)
            memcpy(bytes + at, &word, sizeof word);
        else
            memcpy(bytes + at, &word, length - at);
    }
}

void rig_write(struct rig *rig, uint64_t offset, uint64_t length)
{
    fill_randomly(rig->random, rig->model->data + offset, length);
    const struct block_piece piece = {offset, length, rig->model->data + offset};
    ck_assert_int_eq(
        (rig->writes_aside ? block_write_aside : block_writev)(rig->lun.device, &piece, length > 0),
        0);
}

void rig_zero(struct rig *rig, uint64_t offset, uint64_t length)
{
    memset(rig->model->data + offset, 0, length);
    ck_assert_int_eq(block_zero(rig->lun.device, offset, length), 0);
}

uint8_t *rig_buffer(uint64_t length)
{
    /* Mapped, since the leak checker would read all of a static one after each test. */
    static uint8_t *buffer;
    if (!buffer)
        buffer = map_huge(LASTING_BUFFER_BYTES);
    ck_assert(buffer && length <= LASTING_BUFFER_BYTES);
    return buffer;
}

void rig_check_range(struct rig *rig, uint64_t offset, uint64_t length)
{
    uint8_t *bytes = rig_buffer(length);
    ck_assert_int_eq(block_read(rig->lun.device, bytes, length, offset), 0);
    MUST_AGREE(model_check(rig->model, (struct range){offset, offset + length}, bytes));
}

void rig_fill(struct rig *rig)
{
    rig_write(rig, 0, rig->size_bytes);
}

void rig_check(struct rig *rig)
{
    rig_check_range(rig, 0, rig->size_bytes);
}

static uint64_t below(GRand *random, uint64_t limit)
{
    return g_rand_int(random) % limit;
}

struct range rig_random_range(const struct rig *rig, GRand *random, struct range within)
{
    const uint64_t stripe_bytes = rig->layout.stripe_bytes;
    const uint64_t units[] = {1, SECTOR_BYTES, BLOCK_BYTES, ELEMENT_BYTES, stripe_bytes};
    const uint64_t spans[] = {700, 3 * BLOCK_BYTES, 2 * ELEMENT_BYTES, 5 * stripe_bytes / 2};
    const uint64_t unit = units[below(random, G_N_ELEMENTS(units))];
    const uint64_t length =
        round_up(1 + below(random, spans[below(random, G_N_ELEMENTS(spans))]), unit);
    const uint64_t start = within.start + below(random, range_length(within)) / unit * unit;
    return (struct range){start, MIN(start + length, within.end)};
}

/* Several pieces in one call, some of them sharing a sector. */
static void write_scattered(struct rig *rig)
{
    struct block_piece pieces[80];
    size_t count = 0;
    const uint64_t widest_gap = below(rig->random, 2) ? 600 : rig->size_bytes / 40;
    for (uint64_t offset = below(rig->random, rig->size_bytes / 2);
         count < G_N_ELEMENTS(pieces) && offset < rig->size_bytes; count++) {
        const uint64_t wanted = 1 + below(rig->random, 2 * BLOCK_BYTES);
        const uint64_t length = MIN(wanted, rig->size_bytes - offset);
        pieces[count] = (struct block_piece){offset, length, rig->model->data + offset};
        fill_randomly(rig->random, rig->model->data + offset, length);
        offset += length + below(rig->random, widest_gap);
    }
    ck_assert_int_eq(block_writev(rig->lun.device, pieces, count), 0);
}

static void check_extent(struct rig *rig, struct range range)
{
    struct block_extent extent;
    ck_assert_int_eq(block_extent(rig->lun.device, range.start, range_length(range), &extent), 0);
    const uint8_t *bytes = rig->model->data + range.start;
    ck_assert(extent.written || (*bytes == 0 && memcmp(bytes, bytes + 1, extent.length - 1) == 0));
}

void rig_random_io(struct rig *rig, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        const struct range range =
            rig_random_range(rig, rig->random, (struct range){0, rig->size_bytes});
        const uint64_t choice = below(rig->random, 12);
        if (choice < 5)
            rig_write(rig, range.start, range_length(range));
        else if (choice < 7)
            rig_zero(rig, range.start, range_length(range));
        else if (choice < 10)
            rig_check_range(rig, range.start, range_length(range));
        else if (choice < 11)
            write_scattered(rig);
        else
            check_extent(rig, range);
    }
}

struct group_info rig_group(struct rig *rig)
{
    struct group_info info;
    ck_assert(array_find_group(rig->array, GROUP, &info));
    return info;
}

struct drive_info rig_drive(struct rig *rig, uint32_t slot)
{
    struct drive_info info;
    ck_assert(array_find_drive(rig->array, slot, &info));
    return info;
}

enum drive_state rig_drive_state(struct rig *rig, uint32_t slot)
{
    return rig_drive(rig, slot).state;
}

void rig_fault(struct rig *rig, uint32_t slot, struct fault_spec spec)
{
    uint64_t flipped;
    MUST(hardware_fault_drive(array_hardware(rig->array), slot, &spec, &flipped, &error));
}

uint32_t rig_count_events(struct rig *rig, const char *text)
{
    g_autoptr(GString) log = g_string_new(NULL);
    events_read(array_events(rig->array), &(struct events_cursor){0}, log);
    return g_string_replace(log, text, "", 0);
}

struct job_info rig_job(struct rig *rig, uint64_t id)
{
    struct job_info job;
    ck_assert(jobs_find(array_jobs(rig->array), id, &job));
    return job;
}

static struct slot_list slots_of(struct rig *rig, uint32_t members, uint32_t slots[MAX_MEMBERS])
{
    const struct group_info group = rig_group(rig);
    uint32_t count = 0;
    FOR_EACH_BIT (i, members)
        slots[count++] = group.slots[i];
    return (struct slot_list){slots, count};
}

void rig_pull(struct rig *rig, uint32_t members)
{
    uint32_t slots[MAX_MEMBERS];
    MUST(hardware_pull_drives(array_hardware(rig->array), slots_of(rig, members, slots), &error));
}

void rig_insert(struct rig *rig, uint32_t members)
{
    uint32_t slots[MAX_MEMBERS];
    MUST(hardware_insert_drives(array_hardware(rig->array), slots_of(rig, members, slots), NO_SLOT,
                                0, &error));
}

void rig_add_spares(struct rig *rig, uint32_t count)
{
    const struct drive_order order = {DRIVE_SAS, rig->member_bytes, NULL};
    for (; count > 0; count--, rig->spares++)
        MUST(hardware_add_drives(array_hardware(rig->array),
                                 ONE_SLOT(FIRST_SPARE_SLOT + rig->spares), order, &error));
}

void rig_run_out_spare_delay(struct rig *rig)
{
    MUST(array_advance_clock(rig->array, SPARE_DELAY_MS, &error));
}

struct group *rig_inner_group(struct rig *rig)
{
    g_autoptr(config_ptr) config = config_current(rig->array->env->store);
    return groups_group(rig->array->groups, config_group(config, 0)->spec.id);
}

void rig_hold(struct rig *rig, uint8_t percent)
{
    MUST(groups_hold_at(array_groups(rig->array), GROUP, percent, &error));
}

void rig_wait_idle(struct rig *rig)
{
    while (!array_is_at_rest(rig->array))
        g_usleep(IDLE_POLL_US);
}

uint64_t rig_verify(struct rig *rig)
{
    const struct group_status before = rig_group(rig).status;
    uint64_t id = 0;
    MUST(groups_verify(array_groups(rig->array), GROUP, &id, &error));
    rig_wait_idle(rig);
    ASSERT_JOB(rig, id, "done");
    const struct group_status after = rig_group(rig).status;
    return after.repaired_sectors - before.repaired_sectors;
}

void rig_check_sound(struct rig *rig)
{
    if (rig->cached)
        rig_empty_cache(rig);
    rig_wait_idle(rig);
    ASSERT_STATE(rig, "optimal");
    ck_assert_uint_eq(rig_verify(rig), 0);
    ck_assert_uint_eq(rig_group(rig).status.lost_sectors, 0);
    rig_check(rig);
}

static int count_cell_read(const char *path, const struct host_op *op, void *context)
{
    struct rig *rig = context;
    const uint64_t start = LABEL_AREA_BYTES + rig->layout.data_offset;
    const uint64_t end = label_map_offset(&(struct drive_label){.size_bytes = DRIVE_MIN_BYTES});
    if (op->kind == HOST_READ && g_str_has_suffix(path, ".img") && op->offset >= start &&
        op->offset < end)
        rig->cell_bytes_read += op->length;
    return 0;
}

void rig_count_cell_reads(struct rig *rig)
{
    rig->cell_bytes_read = 0;
    rig->memory->context = rig;
    rig->memory->interfere = count_cell_read;
}

struct place rig_place_in(uint32_t slot, uint64_t offset)
{
    struct place place = {.offset = offset};
    g_snprintf(place.path, sizeof place.path, "drives/%s.img", slot_text(slot).text);
    return place;
}

struct place rig_locate(struct rig *rig, uint64_t lun_offset)
{
    uint32_t slot = 0;
    uint64_t offset = 0;
    MUST(luns_locate(array_luns(rig->array), LUN, lun_offset, &slot, &offset, &error));
    return rig_place_in(slot, offset);
}

uint32_t rig_member_at(const struct rig *rig, uint64_t lun_offset)
{
    return layout_member(&rig->layout, lun_offset / rig->layout.stripe_bytes,
                         (uint32_t)(lun_offset % rig->layout.stripe_bytes / ELEMENT_BYTES));
}

static void reach_into(struct rig *rig, struct place place, enum host_op_kind kind, void *bytes,
                       size_t length)
{
    g_autoptr(host_file) file = NULL;
    ck_assert_int_eq(rig->host->engine->open(rig->host, place.path, 0, &file), 0);
    ck_assert_int_eq(host_do(file, kind, bytes, length, place.offset), 0);
}

void rig_peek(struct rig *rig, struct place place, void *bytes, size_t length)
{
    reach_into(rig, place, HOST_READ, bytes, length);
}

void rig_poke(struct rig *rig, struct place place, const void *bytes, size_t length)
{
    reach_into(rig, place, HOST_WRITE_DURABLE, (void *)bytes, length);
}

void rig_flip(struct rig *rig, struct place place)
{
    uint8_t byte = 0;
    rig_peek(rig, place, &byte, 1);
    byte ^= (uint8_t)bit(place.offset % 8);
    rig_poke(rig, place, &byte, 1);
}
