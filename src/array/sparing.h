/* Which unbound drive takes a lost member's place, and how many there should be. Pure. */
#pragma once

#include "array/slot.h"
#include "drive/label.h"

/* A candidate; or the need, as the lost member's last slot and the group's member size. */
struct spare_profile {
    uint32_t slot;
    enum drive_type type;
    uint64_t bytes;
};

/*
 * The same type and enough space are required. Then the same bus is preferred, then the smallest,
 * then the same enclosure, then the lowest slot. NULL if no candidate will do.
 */
const struct spare_profile *spare_choose(const struct spare_profile *need,
                                         const struct spare_profile *candidates, size_t count);

/* How many of the candidates will do. */
uint32_t spare_count(const struct spare_profile *need, const struct spare_profile *candidates,
                     size_t count);

enum policy_kind {
    POLICY_RECOMMENDED, /* one in 30 */
    POLICY_NONE,
    POLICY_PER_HUNDRED, /* two in 100: at least eight disks, and one for the first 32 of flash */
    POLICY_RATIO,
    POLICY_KIND_COUNT,
};

struct spare_policy {
    enum policy_kind kind;
    uint32_t one_in; /* of a ratio */
};

bool spare_policy_is_valid(struct spare_policy policy);

/* Of that many drives of one type and size, how many the policy wants to be unbound. */
uint32_t spares_wanted(struct spare_policy policy, enum drive_type type, uint32_t drives);
