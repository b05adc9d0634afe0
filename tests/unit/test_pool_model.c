/* Everything that can be done to pools and LUNs, in a seeded order, against a model. */
#include "pool/internal.h"
#include "support/farm.h"
#include "support/suite.h"

#define STEPS 500
#define MOST_LUNS 9

struct run {
    struct farm *farm;
    struct array *array;
    GRand *random;
    struct lun_info lun; /* the one that this step is about */
    char fresh[16];      /* a name that no LUN has had */
    bool crowded;
    bool promoted;   /* and then written */
    uint32_t pulled; /* a slot, or 0 */
    uint32_t expansions;
};

static uint32_t below(struct run *run, uint64_t limit)
{
    return (uint32_t)(g_rand_int(run->random) % limit);
}

/* What depends on a job that may or may not have ended can be refused. */
static bool accepted(bool done, GError **error)
{
    ck_assert_msg(done || (*error)->code == EBUSY, "%s", done ? "" : (*error)->message);
    return done;
}

static struct lun_place any_place(struct run *run)
{
    const struct lun_place places[] = {THICK,
                                       THIN,
                                       COMPRESSED,
                                       TIERED(below(run, TIERING_COUNT)),
                                       THIN,
                                       IN_GROUP(GROUP),
                                       IN_GROUP(OTHER_GROUP)};
    return places[below(run, G_N_ELEMENTS(places))];
}

static bool create(struct run *run)
{
    if (!run->crowded)
        farm_create(run->farm, run->fresh, any_place(run),
                    (2 + below(run, 4)) * MIB + below(run, 3) * SECTOR_BYTES);
    return !run->crowded;
}

static bool change(struct run *run)
{
    for (uint32_t i = 0; i < 6 && run->lun.type != LUN_SNAPSHOT; i++) {
        const struct range bytes =
            rig_random_range(run->farm->rig, run->random, (struct range){0, run->lun.size_bytes});
        const uint64_t length =
            below(run, 12) == 0 ? run->lun.size_bytes - bytes.start : range_length(bytes);
        farm_write(run->farm, run->lun.name, below(run, DISCARD + 1), bytes.start, length);
        farm_check_range(run->farm, run->lun.name,
                         (struct range){bytes.start - MIN(bytes.start, ELEMENT_BYTES),
                                        MIN(bytes.end + ELEMENT_BYTES, run->lun.size_bytes)});
    }
    if (run->lun.type == LUN_SNAPSHOT || below(run, 8) == 0)
        farm_check_lun(run->farm, run->lun.name);
    return true;
}

static bool copy(struct run *run, bool writable)
{
    g_autoptr(GError) error = NULL;
    if (run->crowded || !run->lun.pool[0] ||
        !accepted((writable ? luns_clone : luns_snapshot)(array_luns(run->array), run->lun.name,
                                                          run->fresh, &error),
                  &error))
        return false;
    farm_copy_model(run->farm, run->lun.name, run->fresh);
    return true;
}

static bool snapshot(struct run *run)
{
    return copy(run, false);
}

static bool clone_it(struct run *run)
{
    return copy(run, true);
}

static bool restore(struct run *run)
{
    if (run->lun.type != LUN_SNAPSHOT)
        return false;
    MUST(luns_restore(array_luns(run->array), run->lun.origin, run->lun.name, &error));
    farm_copy_model(run->farm, run->lun.name, run->lun.origin);
    return true;
}

static bool destroy(struct run *run)
{
    g_autoptr(GError) error = NULL;
    return g_hash_table_size(run->farm->models) > 3 &&
           accepted(luns_destroy(array_luns(run->array), run->lun.name, &error), &error) &&
           g_hash_table_remove(run->farm->models, run->lun.name);
}

static bool is_pool_lun(const struct run *run)
{
    return run->lun.type == LUN_THIN || run->lun.type == LUN_THICK;
}

static bool set(struct run *run)
{
    g_autoptr(GError) error = NULL;
    const struct lun_settings settings = {SET_COMPRESS | SET_TIERING, .compress = below(run, 2),
                                          .tiering = below(run, TIERING_COUNT)};
    return is_pool_lun(run) &&
           accepted(luns_set(array_luns(run->array), run->lun.name, settings, &error), &error);
}

static bool expand_lun(struct run *run)
{
    g_autoptr(GError) error = NULL;
    const uint64_t size_bytes = run->lun.size_bytes + below(run, 2048) * SECTOR_BYTES;
    if (run->lun.type == LUN_SNAPSHOT || run->lun.type == LUN_META || size_bytes > 8 * MIB ||
        !accepted(luns_expand(array_luns(run->array), run->lun.name, size_bytes, &error), &error))
        return false;
    farm_grow_model(run->farm, run->lun.name, size_bytes);
    return true;
}

static bool expand_pool(struct run *run)
{
    uint64_t job_id = 0;
    if (run->expansions == 2)
        return false;
    const struct pool_drives drives =
        farm_add_drives(run->farm, run->expansions++ ? DRIVE_FLASH : DRIVE_NL_SAS,
                        (struct raid_config){RAID_10, 2});
    MUST(pools_expand(array_pools(run->array), POOL, drives, &job_id, &error));
    return true;
}

static bool relocate(struct run *run)
{
    uint64_t job_id = 0;
    MUST(pools_relocate(array_pools(run->array), POOL, &job_id, &error));
    return rig_job(run->farm->rig, job_id).state == JOB_RUNNING ||
           farm_pool(run->farm).status.moved_bytes > 0;
}

static bool crash(struct run *run)
{
    const enum survival survival = below(run, 3);
    if (survival != KEEP_ALL)
        farm_flush(run->farm);
    rig_crash(run->farm->rig, survival);
    /* On a host that is nearly full, what is discarded or destroyed is erased first. */
    if (survival != KEEP_SOME)
        run->farm->rig->memory->free_bytes = MIB;
    rig_restart(run->farm->rig);
    run->array = run->farm->rig->array;
    farm_check(run->farm);
    return true;
}

/* While a job has the LUN. */
static void disturb(struct run *run)
{
    for (uint32_t i = 0; i < 8; i++) {
        const struct range bytes =
            rig_random_range(run->farm->rig, run->random, (struct range){0, run->lun.size_bytes});
        farm_write(run->farm, run->lun.name, below(run, DISCARD + 1), bytes.start,
                   range_length(bytes));
        if (below(run, 16) == 0) {
            rig_crash(run->farm->rig, KEEP_ALL);
            rig_restart(run->farm->rig);
            run->array = run->farm->rig->array;
        }
    }
}

static bool migrate(struct run *run)
{
    g_autoptr(GError) refusal = NULL;
    uint64_t job_id = 0;
    if (run->lun.type == LUN_SNAPSHOT ||
        !accepted(luns_migrate(array_luns(run->array), run->lun.name, any_place(run), RATE_MAX,
                               &job_id, &refusal),
                  &refusal))
        return false;
    disturb(run);
    if (below(run, 4) == 0)
        (void)array_cancel_job(run->array, job_id, NULL);
    rig_wait_idle(run->farm->rig);
    farm_check_lun(run->farm, run->lun.name);
    return rig_job(run->farm->rig, job_id).state == JOB_DONE;
}

static bool join(struct run *run)
{
    const char *const others[] = {run->fresh, NULL};
    const struct join_order order = {others, run->lun.size_bytes % MIB == 0, true};
    uint64_t job_id = 0;
    if (run->lun.type != LUN_CLASSIC || run->lun.size_bytes > 6 * MIB)
        return false;
    farm_create(run->farm, run->fresh, IN_GROUP(below(run, 2) ? GROUP : OTHER_GROUP),
                run->lun.size_bytes);
    farm_write(run->farm, run->fresh, RANDOM, 1000, MIB);
    MUST(luns_join(array_luns(run->array), run->lun.name, order, &job_id, &error));
    g_hash_table_remove(run->farm->models, run->fresh);
    disturb(run);
    rig_wait_idle(run->farm->rig);
    farm_grow_model(run->farm, run->lun.name, 2 * run->lun.size_bytes);
    farm_check_lun(run->farm, run->lun.name);
    return true;
}

static bool move_a_drive(struct run *run)
{
    const uint32_t slot =
        run->pulled ? run->pulled : FLASH_SLOT + below(run, MIRROR_SLOT + 2 - FLASH_SLOT);
    if (run->pulled)
        MUST(
            hardware_insert_drives(array_hardware(run->array), ONE_SLOT(slot), NO_SLOT, 0, &error));
    else
        MUST(hardware_pull_drives(array_hardware(run->array), ONE_SLOT(slot), &error));
    rig_wait_idle(run->farm->rig);
    run->pulled = run->pulled ? 0 : slot;
    return true;
}

static bool lose_power(struct run *run)
{
    const enum controller controller = below(run, FIRST_CONTROLLERS);
    MUST(hardware_set_controller(array_hardware(run->array), controller, false, &error));
    change(run);
    MUST(hardware_cut_power(array_hardware(run->array), &error));
    MUST(hardware_power_on(array_hardware(run->array), &error));
    return true;
}

/* Mostly through both caches, so that chunks earn their pages. */
static bool hammer(struct run *run)
{
    const uint64_t first = below(run, run->lun.size_bytes / ELEMENT_BYTES - 8) * ELEMENT_BYTES;
    for (uint32_t round = 0;
         round < 4 && run->lun.type != LUN_SNAPSHOT && run->farm->rig->pairs > 0; round++) {
        for (uint64_t chunk = 0; chunk < 8; chunk += 1 + below(run, 2))
            farm_write(run->farm, run->lun.name, RANDOM,
                       first + chunk * ELEMENT_BYTES + below(run, 50000), 3000);
        rig_empty_cache(run->farm->rig);
    }
    run->promoted |= rig_fast_cache(run->farm->rig).status.dirty_bytes > 0;
    return run->promoted || run->farm->rig->pairs == 0;
}

static bool clean(struct run *run)
{
    rig_empty_cache(run->farm->rig);
    return true;
}

/* Whatever thick LUNs have yet to write is there for them, once what is gone has been reclaimed. */
static void check_reservations(struct run *run)
{
    struct pool *pool = farm_live_pool(run->farm);
    ck_assert_int_eq(pool_load(pool), 0);
    reclaim_all(pool);
    LOCK_SCOPE(&pool->mutex);
    ck_assert_int_ge(space_free_units(pool), -(int64_t)SLACK_UNITS);
}

static const struct {
    bool (*take)(struct run *run);
    uint32_t weight;
} steps[] = {
    {change, 20}, {create, 4},       {snapshot, 5},    {clone_it, 3}, {restore, 6}, {destroy, 9},
    {set, 4},     {expand_lun, 2},   {expand_pool, 1}, {relocate, 3}, {migrate, 5}, {join, 10},
    {crash, 2},   {move_a_drive, 2}, {lose_power, 1},  {clean, 2},    {hammer, 5},
};

static size_t choose_step(struct run *run)
{
    size_t index;
    do
        index = below(run, G_N_ELEMENTS(steps));
    while (below(run, steps[0].weight) >= steps[index].weight);
    return index;
}

/* The second with a FAST Cache that evicts all the time. */
static const uint32_t seeds[] = {1, 2};

START_TEST(everything_at_random)
{
    const char *chosen = g_getenv("LUNBOX_SEED");
    struct farm *farm =
        farm_new(chosen ? (uint32_t)g_ascii_strtoull(chosen, NULL, 10) + _i : seeds[_i]);
    struct run run = {.farm = farm, .array = farm->rig->array, .random = farm->rig->random};
    uint32_t taken[G_N_ELEMENTS(steps)] = {0};
    rig_set_max_age(farm->rig, _i == 0 ? 0 : CLOCK_MAX_MS);
    if (_i > 0)
        rig_add_pair(farm->rig, 6);
    farm_create(farm, "first", THIN, 5 * MIB);
    for (uint32_t i = 0; i < STEPS; i++) {
        g_autoptr(GArray) luns = luns_list(array_luns(run.array));
        run.lun = g_array_index(luns, struct lun_info, 1 + below(&run, luns->len - 1));
        run.crowded = luns->len > MOST_LUNS;
        g_snprintf(run.fresh, sizeof run.fresh, "l%u", i);
        const size_t step = choose_step(&run);
        taken[step] += steps[step].take(&run);
        check_reservations(&run);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(steps) && !chosen; i++)
        ck_assert_msg(taken[i] > 0, "step %zu was never taken", i);
    rig_restart(farm->rig);
    farm_check(farm);
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

#define FULL_STEPS 400
#define FULL_LUN_CHUNKS 96U

/* Of each chunk: which write it holds, or 0. Two LUNs share a chunk if they hold the same write. */
struct holdings {
    uint32_t writes[FULL_LUN_CHUNKS];
};

struct full_run {
    struct run run;
    GHashTable *holdings; /* by name */
    uint32_t writes;
    uint32_t refused_discards;
    uint32_t refused_restores;
    uint32_t restores;
    uint32_t migrations;
};

static struct holdings *holdings_of(struct full_run *full, const char *name)
{
    if (!g_hash_table_contains(full->holdings, name))
        g_hash_table_insert(full->holdings, g_strdup(name), g_new0(struct holdings, 1));
    return g_hash_table_lookup(full->holdings, name);
}

static bool shares_chunk(struct full_run *full, const char *name, uint32_t chunk)
{
    const struct holdings *own = holdings_of(full, name);
    GHashTableIter iterator;
    gpointer other;
    g_hash_table_iter_init(&iterator, full->holdings);
    while (own->writes[chunk] != 0 && g_hash_table_iter_next(&iterator, NULL, &other)) {
        if (other != own && ((struct holdings *)other)->writes[chunk] == own->writes[chunk])
            return true;
    }
    return false;
}

/* A chunk at a time, so that a refusal has changed nothing. */
static void change_chunks(struct full_run *full, const struct lun_info *lun, enum content content,
                          struct range chunks)
{
    for (uint32_t chunk = (uint32_t)chunks.start; chunk < chunks.end; chunk++) {
        const bool is_entitled = lun->type == LUN_THICK && !shares_chunk(full, lun->name, chunk);
        const int result =
            farm_try_write(full->run.farm, lun->name, content, chunk * CHUNK_BYTES, CHUNK_BYTES);
        ck_assert_msg(result == 0 || (result == -ENOSPC && !is_entitled), "chunk %u of %s: %s",
                      chunk, lun->name, g_strerror(-result));
        if (result == 0)
            holdings_of(full, lun->name)->writes[chunk] = content == DISCARD ? 0 : ++full->writes;
        full->refused_discards += result < 0 && content == DISCARD;
    }
}

static bool fitted(bool done, GError **error)
{
    ck_assert_msg(done || (*error)->code == ENOSPC || (*error)->code == EBUSY, "%s",
                  done ? "" : (*error)->message);
    return done;
}

static void restore_if_it_fits(struct full_run *full)
{
    const struct lun_info *snapshot = &full->run.lun;
    g_autoptr(GError) error = NULL;
    if (!fitted(luns_restore(array_luns(full->run.array), snapshot->origin, snapshot->name, &error),
                &error)) {
        full->refused_restores++;
        return;
    }
    farm_copy_model(full->run.farm, snapshot->name, snapshot->origin);
    *holdings_of(full, snapshot->origin) = *holdings_of(full, snapshot->name);
    full->restores++;
}

static void create_if_it_fits(struct run *run)
{
    g_autoptr(GError) error = NULL;
    const uint64_t size_bytes = (1 + below(run, 32)) * CHUNK_BYTES;
    if (!run->crowded &&
        fitted(luns_create(array_luns(run->array), run->fresh, THICK, size_bytes, &error), &error))
        farm_grow_model(run->farm, run->fresh, size_bytes);
}

static void expand_if_it_fits(struct run *run)
{
    g_autoptr(GError) error = NULL;
    const uint64_t size_bytes =
        MIN(run->lun.size_bytes + 8 * CHUNK_BYTES, FULL_LUN_CHUNKS * CHUNK_BYTES);
    if (fitted(luns_expand(array_luns(run->array), run->lun.name, size_bytes, &error), &error))
        farm_grow_model(run->farm, run->lun.name, size_bytes);
}

/* Within the pool, to a new backend that shares nothing. */
static void migrate_if_it_fits(struct full_run *full)
{
    struct run *run = &full->run;
    g_autoptr(GError) error = NULL;
    const struct lun_place place = {
        .pool = POOL, .settings = {SET_THIN | SET_COMPRESS, .thin = below(run, 4) == 0}};
    uint64_t job_id = 0;
    if (!fitted(
            luns_migrate(array_luns(run->array), run->lun.name, place, RATE_MAX, &job_id, &error),
            &error))
        return;
    rig_wait_idle(run->farm->rig);
    const bool done = rig_job(run->farm->rig, job_id).state == JOB_DONE;
    ck_assert(done || place.settings.thin);
    uint32_t *writes = holdings_of(full, run->lun.name)->writes;
    for (uint32_t chunk = 0; chunk < FULL_LUN_CHUNKS && done; chunk++)
        writes[chunk] = writes[chunk] == 0 ? 0 : ++full->writes;
    full->migrations += done;
}

/* The LUNs that the run begins with are neither destroyed nor made thin. */
static void take_full_step(struct full_run *full)
{
    struct run *run = &full->run;
    const uint64_t chunks = run->lun.size_bytes / CHUNK_BYTES;
    const uint32_t first = below(run, chunks);
    const struct range some = {first, first + 1 + below(run, chunks - first)};
    const uint32_t choice = below(run, 20);
    const bool is_later = run->lun.name[0] == 'l';
    if (choice < 3 && copy(run, choice == 0))
        *holdings_of(full, run->fresh) = *holdings_of(full, run->lun.name);
    else if (choice < 6 && is_later && destroy(run))
        g_hash_table_remove(full->holdings, run->lun.name);
    else if (choice == 6 && below(run, 4) == 0)
        crash(run);
    else if (choice == 7)
        create_if_it_fits(run);
    else if (run->lun.type == LUN_SNAPSHOT)
        restore_if_it_fits(full);
    else if (choice == 8)
        expand_if_it_fits(run);
    else if (choice == 9 && is_later)
        set(run);
    else if (choice == 10 && is_later)
        migrate_if_it_fits(full);
    else
        change_chunks(full, &run->lun, choice < 14 ? DISCARD : choice < 16 ? TEXT : RANDOM, some);
}

/* Takes all that is free, and gives a little back. */
static void press(struct full_run *full, const struct open_lun *filler, uint64_t *filled)
{
    const uint8_t *bytes = rig_buffer(CHUNK_BYTES);
    while (block_write(filler->device, bytes, CHUNK_BYTES, *filled) == 0)
        *filled += CHUNK_BYTES;
    const uint64_t spared = below(&full->run, 4) == 0 ? below(&full->run, 32) * CHUNK_BYTES : 0;
    *filled -= MIN(*filled, spared);
    ck_assert_int_eq(block_zero(filler->device, *filled, spared), 0);
}

START_TEST(in_a_full_pool_thick_luns_write_what_they_do_not_share)
{
    const char *chosen = g_getenv("LUNBOX_SEED");
    struct farm *farm = farm_new(chosen ? (uint32_t)g_ascii_strtoull(chosen, NULL, 10) : 1);
    g_autoptr(GHashTable) holdings = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    struct full_run full = {{.farm = farm, .array = farm->rig->array, .random = farm->rig->random},
                            .holdings = holdings};
    struct run *run = &full.run;
    uint64_t filled = 0;
    MUST(luns_create(array_luns(run->array), "filler", THIN, GIB, &error));
    MUST(luns_create(array_luns(run->array), "ballast", THICK,
                     farm_pool(farm).status.size_bytes - 12 * MIB, &error));
    const guint others = 3;
    farm_create(farm, "a", THICK, 2 * MIB);
    farm_create(farm, "b", THICK, 2 * MIB);
    farm_create(farm, "c", THIN, MIB);
    for (uint32_t i = 0; i < FULL_STEPS; i++) {
        const struct open_lun filler = farm_open(farm, "filler");
        press(&full, &filler, &filled);
        luns_close(array_luns(run->array), &filler);
        g_autoptr(GArray) luns = luns_list(array_luns(run->array));
        run->lun = g_array_index(luns, struct lun_info, others + below(run, luns->len - others));
        run->crowded = luns->len > others + MOST_LUNS;
        g_snprintf(run->fresh, sizeof run->fresh, "l%u", i);
        take_full_step(&full);
        check_reservations(run);
    }
    for (const char *const *name = (const char *const[]){"a", "b", NULL}; *name; name++) {
        const struct lun_info lun = rig_lun(farm->rig, *name);
        change_chunks(&full, &lun, RANDOM, (struct range){0, lun.size_bytes / CHUNK_BYTES});
    }
    ck_assert_msg(chosen || (full.refused_discards > 0 && full.refused_restores > 0 &&
                             full.restores > 0 && full.migrations > 0),
                  "%u refused discards, %u refused restores, %u restores, %u migrations",
                  full.refused_discards, full.refused_restores, full.restores, full.migrations);
    farm_check(farm);
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

#define WRITERS 3
#define SHARE_BYTES (2 * MIB - 700)

struct writer {
    struct rig *rig;
    struct block_device *device;
    uint8_t *model;
    struct range own;
    atomic_bool *stop;
    atomic_uint operations;
    bool went_wrong;
};

static gpointer write_and_check(gpointer context)
{
    struct writer *writer = context;
    g_autoptr(GRand) random = g_rand_new_with_seed((uint32_t)writer->own.start);
    g_autofree uint8_t *found = g_malloc(SHARE_BYTES);
    for (; !*writer->stop; writer->operations++) {
        const struct range bytes = rig_random_range(writer->rig, random, writer->own);
        const uint64_t length = range_length(bytes);
        uint8_t *model = writer->model + bytes.start;
        const uint32_t choice = g_rand_int(random) % 4;
        if (choice < 3)
            memset(model, 0, length);
        if (choice < 2)
            fill_randomly(random, model, choice == 0 ? length : length / 3);
        if (choice < 3)
            writer->went_wrong |=
                (choice < 2 ? block_write(writer->device, model, length, bytes.start)
                            : block_zero(writer->device, bytes.start, length)) != 0;
        writer->went_wrong |= block_read(writer->device, found, length, bytes.start) != 0 ||
                              memcmp(found, model, length) != 0;
    }
    return NULL;
}

static void let_writers_work(struct writer *writers)
{
    for (uint32_t i = 0; i < WRITERS; i++) {
        for (const unsigned until = writers[i].operations + 5; writers[i].operations < until;)
            g_usleep(200);
    }
}

static void await_job(struct rig *rig, uint64_t id)
{
    while (rig_job(rig, id).state < JOB_DONE)
        g_usleep(500);
    ASSERT_JOB(rig, id, "done");
}

static void churn_in_pool(struct farm *farm, struct writer *writers)
{
    struct array *array = farm->rig->array;
    for (uint32_t round = 0; round < 4; round++) {
        uint64_t job_id = 0;
        const struct lun_settings settings = {
            SET_COMPRESS | SET_TIERING, .compress = round % 3 == 0,
            .tiering = round % 2 ? TIERING_HIGHEST : TIERING_LOWEST};
        MUST(luns_snapshot(array_luns(array), "busy", "then", &error));
        MUST(luns_set(array_luns(array), "busy", settings, &error));
        MUST(pools_relocate(array_pools(array), POOL, &job_id, &error));
        MUST(hardware_set_controller(array_hardware(array), round % 2, false, &error));
        let_writers_work(writers);
        MUST(hardware_set_controller(array_hardware(array), round % 2, true, &error));
        await_job(farm->rig, job_id);
        MUST(luns_destroy(array_luns(array), "then", &error));
        let_writers_work(writers);
    }
}

/* The writers' parts meet inside sectors and chunks. */
START_TEST(concurrent_io_is_undisturbed_by_snapshots_and_moves)
{
    struct farm *farm = farm_new(1);
    struct array *array = farm->rig->array;
    rig_add_pair(farm->rig, 6);
    rig_set_max_age(farm->rig, 0);
    farm_create(farm, "busy", IN_GROUP(GROUP), 6 * MIB);
    MUST(luns_create(array_luns(array), "more", IN_GROUP(OTHER_GROUP), 6 * MIB, &error));
    farm_grow_model(farm, "busy", 12 * MIB);
    const struct open_lun lun = farm_open(farm, "busy");
    atomic_bool stop = false;
    struct writer writers[WRITERS];
    GThread *threads[WRITERS];
    for (uint32_t i = 0; i < WRITERS; i++) {
        writers[i] = (struct writer){farm->rig,
                                     lun.device,
                                     farm_model(farm, "busy")->data,
                                     {i * SHARE_BYTES, (i + 1) * SHARE_BYTES},
                                     &stop,
                                     0,
                                     false};
        threads[i] = g_thread_new("writer", write_and_check, &writers[i]);
    }
    uint64_t job_id = 0;
    let_writers_work(writers);
    MUST(luns_join(array_luns(array), "busy",
                   (struct join_order){(const char *[]){"more", NULL}, true, false}, &job_id,
                   &error));
    await_job(farm->rig, job_id);
    MUST(luns_migrate(array_luns(array), "busy", THIN, RATE_MAX, &job_id, &error));
    await_job(farm->rig, job_id);
    churn_in_pool(farm, writers);
    MUST(luns_migrate(array_luns(array), "busy", IN_GROUP(GROUP), RATE_MAX, &job_id, &error));
    await_job(farm->rig, job_id);
    stop = true;
    for (uint32_t i = 0; i < WRITERS; i++) {
        g_thread_join(threads[i]);
        ck_assert(!writers[i].went_wrong);
    }
    luns_close(array_luns(array), &lun);
    farm_check(farm);
    farm_check_empty(farm);
    farm_free(farm);
}
END_TEST

void add_tests(TCase *tests)
{
    ADD_FOR_EACH(tests, everything_at_random, seeds);
    tcase_add_test(tests, in_a_full_pool_thick_luns_write_what_they_do_not_share);
    tcase_add_test(tests, concurrent_io_is_undisturbed_by_snapshots_and_moves);
}
