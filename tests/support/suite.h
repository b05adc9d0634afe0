/* Each unit test program is one file that defines this. */
#pragma once

#include <check.h>

void add_tests(TCase *tests);

/* For crash sweeps, which open hundreds of arrays one at a time. ThreadSanitizer leaves them to
 * ASan. */
extern TCase *sweeps;

#define ADD_FOR_EACH(tests, test, table)                                                           \
    tcase_add_loop_test(tests, test, 0, (int)(sizeof(table) / sizeof((table)[0])))
