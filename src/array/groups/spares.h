/* The settings of sparing, and how well the members are covered. */
#pragma once

#include "array/groups/spare_choice.h"
#include "base/jobs.h"

struct group_table;

struct spare_settings {
    uint64_t delay_ms;
    struct spare_policy policy;
    enum spare_rules rules;
    bool sniffer;
    enum spare_fit fit;
    enum spare_method method;
    bool defers_service;
};

enum {
    SET_SPARE_DELAY = 1 << 0,
    SET_SPARE_POLICY = 1 << 1,
    SET_SPARE_RULES = 1 << 2,
    SET_SNIFFER = 1 << 3,
    SET_SPARE_FIT = 1 << 4,
    SET_SPARE_METHOD = 1 << 5,
    SET_DEFERS_SERVICE = 1 << 6,
};

struct spare_settings groups_spare_settings(struct group_table *table);

/* A policy is for every spare pool, those that had their own included. */
bool groups_set_spares(struct group_table *table, struct spare_settings settings, uint32_t which,
                       GError **error);

/* What would replace a member if it alone were lost now. */
struct coverage {
    uint32_t slot;
    uint32_t choice;              /* NO_SLOT if there is none */
    enum spare_category category; /* of that */
    uint32_t first_choice;        /* what it would be if the spares that are not ready were */
    uint32_t spares;
};

/* Group by group, in member order. A group with no redundancy cannot use a spare. */
GArray *groups_coverage(struct group_table *table);

/* A drive that has to be replaced. */
struct service_request {
    uint32_t slot;
    bool deferred;
};

GArray *groups_service_requests(struct group_table *table);
