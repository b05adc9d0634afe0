/* Which unbound drive takes a lost member's place, and how many there should be. Pure. */
#pragma once

#include "config/slot.h"
#include "config/values.h"
#include "geometry/raid_layout.h"

extern const char *const spare_rules_names[];
extern const char *const spare_fit_names[];
extern const char *const spare_method_names[];
extern const char *const spare_category_names[];

/* The slots that one failure would take together: a power zone under those rules, or else a bus. */
#define MAX_FAILURE_DOMAINS (SLOT_COUNT / DISKS_PER_ZONE)
uint32_t failure_domain(enum spare_rules rules, uint32_t slot);

struct spare_profile {
    uint32_t slot;
    enum drive_type type;
    uint64_t bytes;      /* that a group can use */
    uint64_t size_bytes; /* of the whole drive; 0 if unknown */
};

struct spare_need {
    struct spare_profile lost; /* the member's last slot, and the group's type and member size */
    enum spare_rules rules;
    uint32_t tolerance; /* how many members may share a bus or zone */
    uint32_t peer_count;
    uint32_t peers[MAX_MEMBERS]; /* the slots of those whose loss would count together with its */
    enum spare_fit fit;
    enum spare_method method;
    bool holds_vault; /* its peers are then the other system drives */
};

enum spare_category {
    SPARE_PREFERRED,     /* as good a place as the member's own; under `nearest`, any */
    SPARE_REGULAR,       /* within the tolerance */
    SPARE_NON_PREFERRED, /* beyond it */
};

enum spare_category spare_category(const struct spare_need *need, uint32_t slot);

/*
 * It needs the same type and enough space, and with FIT_SAME the same size. Permanent sparing takes
 * no non-preferred one. Only one system drive may be away from bus 0.
 */
bool spare_will_do(const struct spare_need *need, const struct spare_profile *candidate);

/* What a user has to add for there to be a spare, such as "a sas drive of at least 1G". */
char *spare_description(const struct spare_need *need);

/* How many members are in the member's bus or zone, if that is more than the rules allow; or 0. */
uint32_t spare_crowd(const struct spare_need *need);

/*
 * Of those that will do, the best is decided by the category, the same zone under those
 * rules, the same bus, the smallest, the same enclosure, the lowest slot. NULL if none will do.
 */
const struct spare_profile *spare_choose(const struct spare_need *need,
                                         const struct spare_profile *candidates, size_t count);

/* How many of the candidates will do. */
uint32_t spare_count(const struct spare_need *need, const struct spare_profile *candidates,
                     size_t count);
bool spare_exists(const struct spare_need *need, const struct spare_profile *candidates,
                  size_t count);

/* Of that many drives of one type and size, how many the policy wants to be unbound. */
uint32_t spares_wanted(struct spare_policy policy, enum drive_type type, uint32_t drives);
