#include "geometry/raid_layout.h"

/* Pages of write ids move on to the next members after this many. */
#define PAGES_PER_ROTATION 64

/* Part of the format. It is more rows than the cache has on their way to a group at once. */
#define DONOR_ROWS UINT64_C(256)

const char *const raid_level_names[] = {"0", "1", "10", "3", "5", "6", NULL};

static const struct {
    uint32_t parity_columns;
    uint32_t fewest;
    uint32_t most;
    const char *counts;
} levels[RAID_LEVEL_COUNT] = {
    [RAID_0] = {0, 1, MAX_MEMBERS, "1 to 16 drives"},
    [RAID_1] = {1, 2, 2, "2 drives (for more, use level=10)"},
    [RAID_10] = {1, 2, MAX_MEMBERS, "an even number of drives from 2 to 16"},
    [RAID_3] = {1, 3, MAX_MEMBERS, "3 to 16 drives"},
    [RAID_5] = {1, 3, MAX_MEMBERS, "3 to 16 drives"},
    [RAID_6] = {2, 4, MAX_MEMBERS, "4 to 16 drives"},
};

const char *layout_check(enum raid_level level, uint32_t members)
{
    const bool fits = members >= levels[level].fewest && members <= levels[level].most &&
                      (level != RAID_10 || members % 2 == 0);
    return fits ? NULL : levels[level].counts;
}

/* Sets of members that are redundant among themselves: the pairs of RAID 1/0, else just one. */
static uint32_t set_count(const struct layout *layout)
{
    return layout->members / layout->columns;
}

static void number_pages(struct layout *layout)
{
    layout->id_page_stripes = (uint32_t)(MAP_PAGE_BYTES / layout_id_entry_bytes(layout));
    layout->place_pages_start =
        layout->map_pages + divide_up(layout->stripes, layout->id_page_stripes);
    uint64_t count = layout->place_pages_start + divide_up(layout->stripes, MAP_PAGE_PLACES);
    for (;; count = divide_up(count, MAP_PAGE_CHILDREN)) {
        layout->level_starts[layout->map_levels + 1] =
            layout->level_starts[layout->map_levels] + count;
        layout->map_levels++;
        if (count <= MAP_ROOT_PAGES)
            return;
    }
}

struct layout layout_of(enum raid_level level, uint32_t members, uint64_t member_bytes)
{
    struct layout layout = {
        .level = level,
        .members = members,
        .columns = level == RAID_10 ? 2 : members,
        .parity_columns = levels[level].parity_columns,
    };
    layout.data_columns = layout.columns - layout.parity_columns;
    layout.stripe_bytes = layout.data_columns * ELEMENT_BYTES;

    const uint64_t cells = member_bytes / ELEMENT_BYTES;
    layout.map_pages = divide_up(cells * set_count(&layout), MAP_PAGE_STRIPES);
    layout.superblock_bytes = BLOCK_BYTES + UINT64_C(2) * sizeof(uint64_t) * MAX_LOST_RANGES +
                              round_up(divide_up(layout.map_pages, 8), BLOCK_BYTES);
    layout.journal_offset = 2 * layout.superblock_bytes;
    layout.journal_bytes =
        member_bytes >= LARGE_MEMBER_BYTES ? LARGE_JOURNAL_BYTES : SMALL_JOURNAL_BYTES;
    layout.map_offset = layout.journal_offset + layout.journal_bytes;
    layout.data_offset = round_up(layout.map_offset + layout.map_pages * BLOCK_BYTES, CELL_BYTES);
    layout.stripes = (cells - layout.data_offset / CELL_BYTES) * set_count(&layout);
    number_pages(&layout);
    return layout;
}

uint32_t layout_member(const struct layout *layout, uint64_t stripe, uint32_t column)
{
    if (layout->level == RAID_10)
        return (uint32_t)(stripe % set_count(layout)) * 2 + column;
    if (layout->level != RAID_5 && layout->level != RAID_6)
        return column;
    /* Parity starts on the first members, and the data follows it round. */
    const uint64_t row_parity = stripe / STRIPES_PER_ROTATION * layout->parity_columns;
    return (uint32_t)((row_parity + layout->parity_columns + column) % layout->members);
}

uint32_t layout_stripe_members(const struct layout *layout, uint64_t stripe)
{
    return (bit(layout->columns) - 1) << (stripe % set_count(layout) * layout->columns);
}

uint64_t layout_cell_offset(const struct layout *layout, uint64_t place)
{
    return layout->data_offset + place / set_count(layout) * CELL_BYTES;
}

uint64_t layout_place(const struct layout *layout, uint64_t stripe, uint32_t displacement)
{
    const uint32_t sets = set_count(layout);
    return displacement == 0 ? stripe : (stripe / sets ^ displacement) * sets + stripe % sets;
}

uint32_t layout_displacement(const struct layout *layout, uint64_t stripe, uint64_t place)
{
    return (uint32_t)(stripe / set_count(layout) ^ place / set_count(layout));
}

struct range layout_donors(const struct layout *layout)
{
    return (struct range){layout->stripes - DONOR_ROWS * set_count(layout), layout->stripes};
}

uint64_t layout_donor(const struct layout *layout, uint64_t stripe)
{
    const struct range donors = layout_donors(layout);
    return donors.start + stripe % range_length(donors);
}

static uint32_t level_of(const struct layout *layout, uint64_t page)
{
    uint32_t level = 0;
    while (page >= layout->level_starts[level + 1])
        level++;
    return level;
}

struct range layout_page_children(const struct layout *layout, uint64_t page)
{
    const uint64_t *starts = layout->level_starts;
    const uint32_t level = level_of(layout, page);
    if (level == 0)
        return (struct range){0, 0};
    const uint64_t first = starts[level - 1] + (page - starts[level]) * MAP_PAGE_CHILDREN;
    return (struct range){first, MIN(first + MAP_PAGE_CHILDREN, starts[level])};
}

uint64_t layout_page_parent(const struct layout *layout, uint64_t page, uint64_t *index)
{
    const uint32_t level = level_of(layout, page);
    *index = page - layout->level_starts[level];
    if (level + 1 == layout->map_levels)
        return NO_PAGE;
    const uint64_t parent = layout->level_starts[level + 1] + *index / MAP_PAGE_CHILDREN;
    *index %= MAP_PAGE_CHILDREN;
    return parent;
}

/* Write ids change with every write. So they have only two copies more than the level can lose. */
uint32_t layout_page_members(const struct layout *layout, uint64_t page)
{
    const uint32_t all = layout_all_members(layout);
    const uint32_t step = layout->level == RAID_10 ? 2 : 1;
    const uint32_t copies = layout->level == RAID_10 ? 4 : layout->parity_columns + 2;
    if (page < layout->map_pages || page >= layout->place_pages_start || copies >= layout->members)
        return all;
    const uint32_t run = (bit(copies) - 1) << (page / PAGES_PER_ROTATION * step % layout->members);
    return (run | run >> layout->members) & all;
}

uint64_t layout_page_offset(const struct layout *layout, const struct drive_label *member,
                            uint64_t page)
{
    if (page < layout->map_pages)
        return label_user_offset(member) + layout->map_offset + page * BLOCK_BYTES;
    return label_map_offset(member) + (page - layout->map_pages) * BLOCK_BYTES;
}

bool layout_survives(const struct layout *layout, uint32_t members)
{
    for (uint32_t set = 0; set < set_count(layout); set++) {
        if (count_bits(members & layout_stripe_members(layout, set)) < layout->data_columns)
            return false;
    }
    return true;
}
