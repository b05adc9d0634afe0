/*
 * A configuration, a witness and a superblock of format 2, spelt out. They hold in place the
 * fields that no attribute shows, and that only a rare failure would have an array act on. Like the
 * frozen arrays, they may not change.
 */
#include "base/codec.h"
#include "config/format.h"
#include "config/witness.h"
#include "host/small_file.h"
#include "raid/superblock.h"
#include "support/rig.h"
#include "support/suite.h"

#define POOL_ID 101
#define PRIVATE_ID 102
#define PAIR_ID 103
#define GROUP_ID 104
#define GENERATION UINT64_C(0x200000009)

struct field {
    uint32_t bits;
    uint64_t value;
};

#define PUT(out, ...)                                                                              \
    put_fields(out, (const struct field[]){__VA_ARGS__},                                           \
               G_N_ELEMENTS(((const struct field[]){__VA_ARGS__})))

static void put_fields(GByteArray *out, const struct field *fields, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        for (uint32_t shift = 0; shift < fields[i].bits; shift += 8)
            put8(out, (uint8_t)(fields[i].value >> shift));
    }
}

/* Named by one letter. Its first member is being copied, and its second is out. */
static void put_mirror(GByteArray *out, uint64_t id, uint64_t letter, uint64_t pool_id)
{
    PUT(out, {64, id}, {8, 1}, {8, letter}, {8, 1}, {8, 2}, {8, 0}, {8, 50}, {64, 134217728});
    PUT(out, {64, pool_id}, {8, 0}, {64, 0}, {64, 0}, {32, 2}, {8, 2});
    PUT(out, {64, id + 1000}, {32, 3}, {64, id + 2000}, {32, 17});
    PUT(out, {64, id + 3000}, {32, 4}, {64, 0}, {32, 18});
}

/* One that is migrating from a group to the pool. */
static void put_lun(GByteArray *out)
{
    PUT(out, {64, 105}, {8, 1}, {8, 'l'}, {64, 65536}, {32, 0600}, {8, 0}, {64, 0}, {64, 0});
    PUT(out, {8, 0}, {8, 0}, {64, 4096}, {8, 1});
    PUT(out, {64, 0}, {8, 1}, {64, 106}, {8, 1}, {64, 51}, {64, 52}, {64, GROUP_ID}, {64, 65536});
    PUT(out, {8, 2}, {64, 53}, {64, 54}, {64, 512}, {32, 1}, {64, 0}, {64, 65536});
    PUT(out, {64, POOL_ID}, {64, 107}, {64, 108}, {8, 0}, {8, 1}, {8, 0}, {8, 1});
}

static GBytes *configuration(void)
{
    GByteArray *out = g_byte_array_new();
    PUT(out, {64, 1}, {64, 2}, {64, 3}, {64, 4}, {64, 300000}, {8, 0}, {32, 0});
    PUT(out, {64, 1800000000000}, {64, 0x3cd203af9ee75616}, {8, 0}, {8, 1}, {64, 15000}, {8, 0});
    PUT(out, {32, 1000}, {32, 0}, {64, 16777216}, {64, 5000}, {8, 1});
    /* A pool, no consistency group, three groups, a pair of FAST Cache and a LUN. */
    PUT(out, {32, 1}, {64, POOL_ID}, {8, 1}, {8, 'p'}, {64, 4194304}, {8, 1}, {64, 0});
    PUT(out, {64, 3600000}, {8, 1}, {8, 70}, {8, 0}, {8, 1}, {64, 21}, {8, 2}, {32, 0}, {32, 3});
    put_mirror(out, PRIVATE_ID, 'a', POOL_ID);
    put_mirror(out, PAIR_ID, 'b', 0);
    put_mirror(out, GROUP_ID, 'c', 0);
    PUT(out, {64, 1000}, {32, 16}, {32, 1}, {64, PAIR_ID}, {8, 0}, {8, 1});
    PUT(out, {32, 1}, {64, 106}, {64, 16}, {64, 32}, {32, 1});
    put_lun(out);
    /* Sparing, relocation and the history. */
    PUT(out, {8, 0}, {8, 0}, {8, 1}, {32, 0});
    PUT(out, {8, 0}, {8, 127}, {8, 1}, {8, 2}, {64, 22}, {8, 1}, {64, 23}, {64, 24});
    PUT(out, {64, 30}, {64, 31}, {64, 32}, {64, 33}, {64, 34}, {64, 35}, {64, 36});
    PUT(out, {32, 1}, {64, 106}, {32, 2}, {8, 1}, {32, 1}, {64, 41}, {8, 0}, {32, 2}, {64, 42});
    return g_byte_array_free_to_bytes(out);
}

/* Expects each pair of numbers to be equal. */
#define ASSERT_PAIRS(...)                                                                          \
    assert_pairs((const uint64_t[][2]){__VA_ARGS__},                                               \
                 G_N_ELEMENTS(((const uint64_t[][2]){__VA_ARGS__})), __LINE__)

static void assert_pairs(const uint64_t (*pairs)[2], size_t count, int line)
{
    for (size_t i = 0; i < count; i++)
        ck_assert_msg(pairs[i][0] == pairs[i][1], "pair %zu at line %d differs", i, line);
}

START_TEST(the_fields_of_a_configuration)
{
    g_autoptr(GBytes) payload = configuration();
    g_autoptr(config_ptr) config = config_decode(payload, 7, GENERATION);
    ck_assert_ptr_nonnull(config);
    const struct pool_config *pool = config_pool(config, 0);
    ASSERT_PAIRS({pool->relocating, true}, {pool->stopped_until_ms, 21},
                 {pool->repair, REPAIR_ROLL_BACK}, {pool->terms.has_rate, true},
                 {pool->terms.rate, RATE_HIGH}, {pool->terms.until_ms, 22});
    const struct group_config *group = config_group(config, 2);
    ASSERT_PAIRS({group->membership.out, 2}, {group->membership.terms[0], 3},
                 {group->membership.targets[0], 2104}, {group->homes[1], 18},
                 {group->least_generation, 35}, {group->older_generation, 36});
    const struct pair_config *pair = config_pair(config, 0);
    const struct flash_mark mark = mark_at(pair->record.marks, 0);
    ASSERT_PAIRS({pair->leaving, false}, {pair->record.forsaken, true}, {mark.client_id, 106},
                 {mark.chunks.start, 16}, {mark.chunks.end, 32});
    const struct lun_config *lun = config_lun(config, 0);
    const struct part_config *part = backend_part(&lun->backend, 0);
    ASSERT_PAIRS({lun->cursor, 4096}, {lun->rate, RATE_MEDIUM}, {part->mark.store_id, 51},
                 {part->mark.position, 52}, {part->claims.made_generation, 53},
                 {part->claims.grown_generation, 54}, {part->claims.first_size_bytes, 512},
                 {lun->target.family, 108}, {lun->target.derived, true});
    const struct past_start *first = start_at(config->starts, 0);
    ASSERT_PAIRS({config->notify_user, 1000}, {config->write_back, true}, {config->revision, 30},
                 {g_array_index(config->outdated, uint64_t, 0), 106}, {first->witnessed, true},
                 {first->start.number, 1}, {first->start.id, 41},
                 {config_decode_author(payload, 2, GENERATION).id, 42});
}
END_TEST

START_TEST(the_fields_of_a_witness)
{
    static const char text[] = "[configuration]\nstart=1\nreserved=2\nfloor=3\neverywhere=4\n"
                               "refused-start=5\nrefused-end=6\n[starts]\n1=7\n";
    struct memory_host *host = memory_host_new();
    g_autoptr(GKeyFile) file = g_key_file_new();
    g_autoptr(GArray) starts = starts_new();
    struct witness got = {.starts = starts};
    MUST(g_key_file_load_from_data(file, text, strlen(text), G_KEY_FILE_NONE, &error));
    MUST(key_file_save(&host->host, "state/generation", file, &error));
    MUST(witness_load(&got, &host->host, &error));
    ck_assert_uint_eq(starts->len, 1);
    ASSERT_PAIRS({got.start, 1}, {got.reserved, 2}, {got.floor, 3}, {got.everywhere, 4},
                 {got.refused.start, 5}, {got.refused.end, 6}, {start_at(starts, 0)->start.id, 7});
    memory_host_free(host);
}
END_TEST

static GBytes *superblock(uint64_t map_flags)
{
    GByteArray *out = g_byte_array_new();
    PUT(out, {64, 1}, {64, 2}, {64, 3}, {8, 1}, {64, 4}, {64, 5});
    for (uint64_t member = 0; member < 16; member++)
        PUT(out, {32, 100 + member}, {64, 200 + member}, {64, 300 + member}, {64, 400 + member},
            {64, 500 + member});
    PUT(out, {32, 2}, {64, 6}, {64, 7}, {8, 0}, {8, 1}, {64, 8}, {64, 9}, {64, 10}, {64, 11});
    PUT(out, {64, 12}, {32, 1}, {64, 512}, {64, 1024}, {32, 1}, {8, 2}, {32, 13}, {64, 14});
    for (uint64_t member = 0; member < 16; member++)
        PUT(out, {32, 4096 * member});
    for (uint64_t member = 0; member < 16; member++)
        PUT(out, {64, 600 + member});
    PUT(out, {64, 15}, {64, 16}, {64, 17}, {32, 20}, {8, map_flags}, {32, 2}, {32, 18}, {32, 19});
    return g_byte_array_free_to_bytes(out);
}

START_TEST(the_fields_of_a_superblock)
{
    const struct layout layout = layout_of(RAID_5, 5, 134217728);
    g_autoptr(GBytes) payload = superblock(bit((uint32_t)_i));
    g_autoptr(GBytes) directory = NULL;
    g_autoptr(GArray) lost = range_set_new();
    struct superblock got;
    ck_assert(superblock_decode(&(struct slot_record){.payload = payload, .version = 2}, &layout,
                                &got, lost, &directory));
    ASSERT_PAIRS({got.epoch, 1}, {got.config_generation, 2}, {got.stamp_ceiling, 3},
                 {got.clean, true}, {got.undecided.start, 4}, {got.undecided.end, 5});
    ASSERT_PAIRS({got.terms[3], 103}, {got.seen[3], 203}, {got.rebuilt_stripes[3], 303},
                 {got.copy_cursors[3], 403}, {got.copied_stripes[3], 503},
                 {got.last_header_ends[3], 12288}, {got.rebuild_origins[3], 603});
    ASSERT_PAIRS({got.rebuilding, 2}, {got.rebuild_cursor, 6}, {got.rebuilt_bytes, 7},
                 {got.verifying, false}, {got.verify_is_unasked, true}, {got.verify_cursor, 8},
                 {got.verify_end, 9}, {got.verified_stripes, 10}, {got.repaired_sectors, 11},
                 {got.mismatched_sectors, 12}, {range_at(lost, 0).end, 1024});
    ASSERT_PAIRS({got.start.number, 13}, {got.start.id, 14}, {got.verify_report.passes, 15},
                 {got.verify_report.corrected_sectors, 16},
                 {got.verify_report.uncorrectable_sectors, 17});
    ASSERT_PAIRS({got.map.last_version, 20}, {got.map.versions[0], 18}, {got.map.versions[1], 19},
                 {got.map.has_moves, _i == 0}, {got.map.has_stale_copies, _i == 1},
                 {got.map.has_unnamed_writes, _i == 2});
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, the_fields_of_a_configuration);
    tcase_add_test(tests, the_fields_of_a_witness);
    tcase_add_loop_test(tests, the_fields_of_a_superblock, 0, 3);
}
