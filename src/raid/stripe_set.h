/*
 * A set of stripes or of places, as a bitmap that takes memory only where it has been used. Unlike
 * a range set, it does not get slower as it gets more scattered.
 */
#pragma once

#include "raid/stripe_map.h"

struct stripe_set {
    uint64_t count; /* of its members */
    uint64_t page_count;
    uint8_t **pages;
};

struct stripe_set stripe_set_new(uint64_t stripes);
void stripe_set_clear(struct stripe_set *set);

bool stripe_set_has(const struct stripe_set *set, uint64_t stripe);
void stripe_set_add(struct stripe_set *set, uint64_t stripe);
bool stripe_set_take(struct stripe_set *set, uint64_t stripe); /* false if it was not there */

/* The first member from there on, or NO_STRIPE. */
uint64_t stripe_set_next(const struct stripe_set *set, uint64_t from);

/* In order. The set may lose members meanwhile. */
#define FOR_EACH_STRIPE(stripe, set)                                                               \
    for (uint64_t stripe = stripe_set_next(set, 0); (stripe) != NO_STRIPE;                         \
         (stripe) = stripe_set_next(set, (stripe) + 1))
