/*
 * Controllers come in pairs, with one of each pair on either power side. They are numbered from 0,
 * and a set of them has a bit for each.
 */
#pragma once

#include "base/bits.h"

#define MAX_CONTROLLERS 12U
#define MAX_CONTROLLER_PAIRS (MAX_CONTROLLERS / 2)
#define FIRST_CONTROLLERS 2U

enum controller {
    CONTROLLER_A,
    CONTROLLER_B, /* and so on */
    CONTROLLER_NONE = MAX_CONTROLLERS,
};

enum side {
    SIDE_A,
    SIDE_B,
};

extern const char *const controller_names[];
extern const char *const side_names[];

/* Those that an array has. */
struct controllers {
    uint32_t count;
    uint32_t up;
};

static inline uint32_t all_controllers(struct controllers controllers)
{
    return bit(controllers.count) - 1;
}

static inline enum side controller_side(enum controller controller)
{
    return controller % 2 == 0 ? SIDE_A : SIDE_B;
}

static inline uint32_t controller_pair(enum controller controller)
{
    return controller / 2;
}

static inline uint32_t controllers_on_side(enum side side)
{
    return UINT32_C(0x555) << side;
}

static inline uint32_t controllers_opposite(enum controller controller)
{
    return controllers_on_side(controller_side(controller) == SIDE_A ? SIDE_B : SIDE_A);
}

static inline uint32_t controllers_in_pair(uint32_t pair)
{
    return UINT32_C(3) << 2 * pair;
}

/* CONTROLLER_NONE for the empty set. */
static inline enum controller first_controller(uint32_t set)
{
    return set == 0 ? CONTROLLER_NONE : (enum controller)lowest_bit(set);
}

/*
 * The order in which controllers stand in for an owner, counting from 0 and going round: itself,
 * the other of its pair, which is as near to its drives, and then the following pairs.
 */
static inline enum controller stand_in(enum controller owner, uint32_t turn)
{
    const uint32_t pair = (controller_pair(owner) + turn / 2) % MAX_CONTROLLER_PAIRS;
    return (enum controller)(2 * pair + (owner + turn) % 2);
}

/* The first of those that is up, or the owner if none is. */
enum controller acting_owner(enum controller owner, uint32_t up);

/* Enough for a controller to fail under a request after another has come back, several times. */
#define FAILOVER_TRIES (4 * MAX_CONTROLLERS)
