#include "config/controllers.h"

#include <stddef.h>

const char *const controller_names[MAX_CONTROLLERS + 1] = {"a", "b", "c", "d", "e", "f", "g",
                                                           "h", "i", "j", "k", "l", NULL};
const char *const side_names[] = {"A", "B", NULL};

enum controller acting_owner(enum controller owner, uint32_t up)
{
    for (uint32_t turn = 0; turn < MAX_CONTROLLERS; turn++) {
        if (has_bit(up, stand_in(owner, turn)))
            return stand_in(owner, turn);
    }
    return owner;
}
