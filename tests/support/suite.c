#include "support/suite.h"

#include <stdlib.h>

/* Only there to end a hang. */
#define TIMEOUT_SECONDS 300

TCase *sweeps;

int main(int argc, char **argv)
{
    (void)argc;
    Suite *suite = suite_create(argv[0]);
    TCase *tests = tcase_create("all");
    tcase_set_timeout(tests, TIMEOUT_SECONDS);
    sweeps = tcase_create("sweeps");
    tcase_set_timeout(sweeps, TIMEOUT_SECONDS);
    tcase_set_tags(sweeps, "sweep");
    add_tests(tests);
    suite_add_tcase(suite, tests);
    suite_add_tcase(suite, sweeps);

    SRunner *runner = srunner_create(suite);
    srunner_set_tap(runner, "-");
    srunner_run_all(runner, CK_SILENT);
    const int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
