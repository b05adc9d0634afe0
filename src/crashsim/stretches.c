#include "crashsim/stretches.h"

struct stretch stretch_clip(struct stretch stretch, struct range bytes)
{
    const uint64_t start = MAX(stretch.bytes.start, bytes.start);
    return (struct stretch){
        {start, MAX(start, MIN(stretch.bytes.end, bytes.end))},
        stretch.place + (stretch_is_stored(stretch) ? start - stretch.bytes.start : 0),
    };
}

static gint compare_ends(gconstpointer a, gconstpointer b, gpointer unused)
{
    (void)unused;
    const uint64_t left = ((const struct stretch *)a)->bytes.end;
    const uint64_t right = ((const struct stretch *)b)->bytes.end;
    return (left > right) - (left < right);
}

stretch_map *stretch_map_new(void)
{
    return g_tree_new_full(compare_ends, NULL, g_free, NULL);
}

static struct stretch *first_in(stretch_map *map, struct range bytes)
{
    GTreeNode *node = g_tree_upper_bound(map, &(struct stretch){.bytes.end = bytes.start});
    struct stretch *found = node ? g_tree_node_key(node) : NULL;
    return found && found->bytes.start < bytes.end && bytes.start < bytes.end ? found : NULL;
}

static void insert(stretch_map *map, struct stretch stretch)
{
    if (range_length(stretch.bytes) > 0)
        g_tree_insert(map, g_memdup2(&stretch, sizeof stretch), NULL);
}

void stretch_map_remove(stretch_map *map, struct range bytes)
{
    for (const struct stretch *found; (found = first_in(map, bytes));) {
        const struct stretch old = *found;
        g_tree_remove(map, &old);
        insert(map, stretch_clip(old, (struct range){0, bytes.start}));
        insert(map, stretch_clip(old, (struct range){bytes.end, UINT64_MAX}));
    }
}

void stretch_map_put(stretch_map *map, struct stretch stretch)
{
    stretch_map_remove(map, stretch.bytes);
    insert(map, stretch);
}

void stretch_map_fill(stretch_map *map, struct stretch stretch)
{
    for (const struct stretch *found; (found = first_in(map, stretch.bytes));) {
        insert(map, stretch_clip(stretch, (struct range){0, found->bytes.start}));
        stretch = stretch_clip(stretch, (struct range){found->bytes.end, UINT64_MAX});
    }
    insert(map, stretch);
}

bool stretch_map_find(stretch_map *map, struct range bytes, struct stretch *stretch)
{
    const struct stretch *found = first_in(map, bytes);
    if (found)
        *stretch = stretch_clip(*found, bytes);
    return found != NULL;
}

uint64_t stretch_map_shed(stretch_map *map, uint32_t most)
{
    GTreeNode *node = g_tree_node_first(map);
    for (uint32_t i = 0; node && i < most; i++)
        node = g_tree_node_next(node);
    const uint64_t start =
        node ? ((const struct stretch *)g_tree_node_key(node))->bytes.start : UINT64_MAX;
    for (const struct stretch *found; (found = first_in(map, (struct range){start, UINT64_MAX}));) {
        const struct stretch gone = *found;
        g_tree_remove(map, &gone);
    }
    return start;
}
