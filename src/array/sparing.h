/* Which unbound drive takes a lost member's place. Pure. */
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
