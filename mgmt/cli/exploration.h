/* A record as `lunbox explore` sees it, and what it says about a state. */
#pragma once

#include "mgmt/cli/cli.h"

struct exploration {
    char *directory;
    const char *lun;
    uint64_t seed;

    char *states; /* their directory in the mount */
    int start_fd; /* state 0, which keeps the daemon's index and shows that the record is the same
                   */
    char *trace;
    struct timeline *timeline;
    GHashTable *labels; /* in the trace, by step */
};

bool exploration_begin(struct exploration *exploration, GError **error);
void exploration_clear(struct exploration *exploration);

/* Fails if the record has been lost or replaced since the beginning. */
bool exploration_is_true(const struct exploration *exploration, GError **error);

/* A path that no other exploration uses. */
char *exploration_path(const struct exploration *exploration, struct point point);
const char *exploration_mark(const struct exploration *exploration, struct point point); /* or "" */

/* What was in flight there, and its fate: `most` writes of each. */
void exploration_describe(const struct exploration *exploration, struct point point, uint32_t most,
                          GString *out);

typedef struct exploration owned_exploration;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(owned_exploration, exploration_clear)
