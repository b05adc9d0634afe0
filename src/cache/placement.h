/* Which controllers are to hold a page: Tables 1 and 2 of Hitachi's article on the VSP. Pure. */
#pragma once

#include "config/controllers.h"

struct controller_use {
    int64_t free_frames; /* of its share; below zero if dirty pages have taken it beyond that */
    uint64_t idle;       /* the age of the page that it would give up next; 0 if it has none */
};

struct placement_case {
    uint32_t up; /* not empty */
    struct controller_use uses[MAX_CONTROLLERS];
    enum controller owner;
    uint32_t drive_pair;
    bool sequential;
    bool written;
};

enum controller place_primary(const struct placement_case *placement);

/* The controllers that may hold the mirror. They are on the other side, unless all of that is down.
 */
uint32_t mirror_candidates(uint32_t up, enum controller primary);

/* CONTROLLER_NONE if no other is up. */
enum controller place_mirror(const struct placement_case *placement, enum controller primary);
