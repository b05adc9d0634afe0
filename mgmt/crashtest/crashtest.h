/* `lunbox crashtest`: a workload is recorded once, and a check is run on what a crash could leave.
 */
#pragma once

#include "fsmodel/model.h"
#include "mgmt/crashtest/timelines.h"
#include "mgmt/explore/check.h"

#include <json-glib/json-glib.h>

/* A way for each call of one sort to fail. */
struct injection {
    char *text; /* as the user has it */
    char *op;
    char *error; /* the name of an errno, or NULL for a short write */
};

struct crashtest_options {
    const char *origin; /* where the user is */
    const char *from;   /* absolute. Any of these but the check may be NULL. */
    const char *setup;
    const char *check;
    char **workload;
    const char *save; /* absolute */
    const char *on;   /* a file system of the kernel's, in place of the model */
    enum fs_model model;
    uint64_t seed;
    uint32_t budget; /* 0 for one that suits the workload */
    uint32_t shard;  /* from 0 */
    uint32_t shard_count;
    uint32_t jobs;
    uint64_t timeout_ms;
    GArray *injections;
    bool recovery;
    struct timelines *timelines; /* for the test to fill, or NULL */
};

/* The report that --json writes. The array is an empty one that is running. */
JsonObject *crashtest_run(const struct crashtest_options *options, const char *array,
                          struct signals *signals, GError **error);

/* As its user reads it. */
void crashtest_describe(JsonObject *report, GString *out);

/* A page, which needs the options' timelines. With no report, `text` says why there is none. */
char *crashtest_html(const struct crashtest_options *options, JsonObject *report, const char *text);

/* Of a list such as fsync:EIO,write:short. */
GArray *injections_parse(const char *list, GError **error);

extern const char *const kernel_filesystems[];
