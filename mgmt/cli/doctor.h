/* What an array needs of its host, and the cure for each thing that is missing. */
#pragma once

#include <stdbool.h>

struct host_needs {
    const char *directory;   /* it need not exist */
    const char *mount_point; /* NULL for the default */
    bool allow_other;
    bool uring;
    int failure; /* the errno with which a start has failed, or 0 */
};

/* Says, on standard error, how to cure whatever would keep such an array from starting. */
void doctor_advise(const struct host_needs *needs);
