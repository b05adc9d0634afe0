/*
 * Shared memory: what all controllers have to agree on in order to find a page. That is which of
 * them has each client in its directory, and where the directories are. It is kept nowhere else.
 *
 * One controller holds the *primary*, and one on the other side the *mirror*. Each side has a
 * *reserved* area on a third, in which the mirror is made again as soon as a copy is lost.
 */
#pragma once

#include "config/controllers.h"

#include <glib.h>

enum shared_role {
    SHARED_NONE,
    SHARED_PRIMARY,
    SHARED_MIRROR,
    SHARED_RESERVED,
};

extern const char *const shared_role_names[];

struct page;

struct shared_area {
    enum controller holder;
    struct page **roots[MAX_CONTROLLERS];
    GByteArray *owners; /* by the client's number */
};

struct shared_memory {
    uint32_t up;
    struct shared_area *primary; /* NULL while no controller is up */
    struct shared_area *mirror;  /* NULL unless two are */
};

/* Loses the copies of those that are no longer up. It is empty again if that was both. */
void shared_memory_follow(struct shared_memory *shared, uint32_t up);
enum shared_role shared_memory_role(const struct shared_memory *shared, enum controller controller);

/* The rest need a controller that is up. */
void shared_memory_set_root(struct shared_memory *shared, enum controller controller,
                            struct page **root);
void shared_memory_set_owner(struct shared_memory *shared, uint32_t client, enum controller owner);

static inline enum controller shared_memory_owner(const struct shared_memory *shared,
                                                  uint32_t client)
{
    return shared->primary->owners->data[client];
}

static inline struct page **shared_memory_root(const struct shared_memory *shared,
                                               enum controller controller)
{
    return shared->primary->roots[controller];
}
