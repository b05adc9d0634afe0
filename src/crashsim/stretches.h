/* Where the bytes of a device are to be found, for some of its ranges. Its owner locks a map. */
#pragma once

#include "base/range.h"

/* Any other place is an offset in a scratch file. */
#define PLACE_DEVICE (UINT64_MAX - 2)
#define PLACE_UNREADABLE (UINT64_MAX - 1)
#define PLACE_ZEROS UINT64_MAX

struct stretch {
    struct range bytes;
    uint64_t place;
};

static inline bool stretch_is_stored(struct stretch stretch)
{
    return stretch.place < PLACE_DEVICE;
}

/* What is inside `bytes`, which may be nothing. */
struct stretch stretch_clip(struct stretch stretch, struct range bytes);

typedef GTree stretch_map;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(stretch_map, g_tree_unref)

stretch_map *stretch_map_new(void);

/* The first replaces what is there; the second leaves it, and takes only the gaps. */
void stretch_map_put(stretch_map *map, struct stretch stretch);
void stretch_map_fill(stretch_map *map, struct stretch stretch);

void stretch_map_remove(stretch_map *map, struct range bytes);

/* The first stretch in `bytes`, clipped to them. */
bool stretch_map_find(stretch_map *map, struct range bytes, struct stretch *stretch);

/* Keeps the first `most` stretches. Returns where the rest began, or UINT64_MAX if there was none.
 */
uint64_t stretch_map_shed(stretch_map *map, uint32_t most);
