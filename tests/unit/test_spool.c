/* The content of a control file, packed and not. */
#include "mgmt/common/spool.h"
#include "support/suite.h"

static struct spool *spool_of_lines(uint32_t changed, GString *plain)
{
    struct spool *spool = spool_new();
    for (uint32_t i = 0; i < 50000; i++) {
        g_string_append_printf(spool->tail, "line %u %d\n", i, i == changed);
        g_string_append_printf(plain, "line %u %d\n", i, i == changed);
        spool_pack(spool);
    }
    return spool;
}

START_TEST(any_part_reads_as_it_was_appended_and_any_change_is_seen)
{
    g_autoptr(GString) plain = g_string_new(NULL);
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(owned_spool) spool = spool_of_lines(7, plain);
    ck_assert_uint_eq(spool_length(spool), plain->len);
    ck_assert_uint_lt(spool->tail->len, plain->len / 4);
    for (uint32_t i = 0; i < 100; i++) {
        const size_t offset = (size_t)g_rand_int_range(random, 0, (gint32)plain->len + 100000);
        const size_t length = (size_t)g_rand_int_range(random, 0, 300000);
        const size_t start = MIN(offset, plain->len);
        g_autoptr(GBytes) part = spool_read(spool, offset, length);
        g_autoptr(GBytes) expected =
            g_bytes_new(plain->str + start, MIN(length, plain->len - start));
        ck_assert(g_bytes_equal(part, expected));
    }
    g_autoptr(owned_spool) same = spool_of_lines(7, plain);
    g_autoptr(owned_spool) other = spool_of_lines(8, plain);
    ck_assert(spool_equal(spool, same) && !spool_equal(spool, other));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, any_part_reads_as_it_was_appended_and_any_change_is_seen);
}
