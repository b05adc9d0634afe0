#include "raid/map_copies.h"

#include "base/buffers.h"
#include "raid/internal.h"

static void summarise(const struct page_merge *merge, struct page_reading *reading)
{
    reading->oldest_version = reading->newest_version = NO_VERSION;
    reading->gaps = 0;
    for (uint32_t i = 0; i < MAP_PAGE_SECTORS; i++) {
        const uint32_t version = merge->versions[i];
        if (version == NO_VERSION)
            reading->gaps |= bit(i);
        else if (reading->oldest_version == NO_VERSION || version < reading->oldest_version)
            reading->oldest_version = version;
        reading->newest_version = MAX(reading->newest_version, version);
    }
    reading->saw_stale = merge->saw_stale;
    reading->is_uneven = merge->uneven || (reading->expected != NO_VERSION &&
                                           reading->newest_version != reading->expected);
}

/*
 * A `media` fault on all of each member costs what is read or written under it. If it hid the map
 * too, one write would cost every stripe of the pages that happened not to be in memory.
 */
static int read_copy(const struct group *group, const struct member *member, uint64_t number,
                     uint8_t *block)
{
    struct drive_batch io;
    batch_start(&io);
    io.only_aimed_media = true;
    batch_add(&io, member->drive, HOST_READ, map_page_offset(group, member, number), block,
              BLOCK_BYTES);
    return batch_finish(&io);
}

static int merge_copies(struct group *group, struct page_reading *reading, uint32_t fewest)
{
    const uint64_t number = reading->number;
    struct page_merge merge = {
        {group->spec.id, number}, reading->expected, .content = reading->content};
    g_autofree uint8_t *block = aligned_new(BLOCK_BYTES);
    uint32_t copies = 0;
    int failure = 0;
    reading->bad_members = 0;
    FOR_EACH_BIT (i, group_map_sources(group) & layout_page_members(&group->layout, number)) {
        const int result = read_copy(group, &group->members[i], number, block);
        failure = result < 0 ? result : failure;
        if (result == 0 && !page_merge_add(&merge, block))
            reading->bad_members |= bit(i);
        if (result == 0 && ++copies >= fewest && page_merge_is_exact(&merge))
            break;
    }
    page_merge_give_up(&merge);
    summarise(&merge, reading);
    if (reading->gaps == 0)
        return 0;
    /* What drives that have just gone could have said is not lost. */
    if (failure < 0)
        return failure;
    return layout_survives(&group->layout, group_map_sources(group)) ? 0 : -EIO;
}

bool page_is_expected(const struct page_reading *reading)
{
    return reading->expected != NO_VERSION && reading->expected != FORGOTTEN_VERSION;
}

/* Like data, a page is read a second time before it counts as unreadable. */
int page_read_copies(struct group *group, struct page_reading *reading, uint32_t fewest)
{
    const int result = merge_copies(group, reading, fewest);
    if (result < 0 || reading->gaps == 0 || !page_is_expected(reading))
        return result;
    return merge_copies(group, reading, fewest);
}

static uint32_t members_without_map_file(const struct group *group)
{
    uint32_t members = 0;
    for (uint32_t i = 0; i < group->layout.members; i++)
        members |= group->members[i].lacks_map_file ? bit(i) : 0;
    return members;
}

void page_count_errors(const struct group *group, const struct page_reading *reading)
{
    if (!page_is_expected(reading))
        return;
    FOR_EACH_BIT (i, reading->bad_members & ~members_without_map_file(group))
        drive_count_errors(group->members[i].drive, 1);
}

bool page_may_return(const struct group *group, uint64_t number)
{
    const uint32_t hiding = ~group_map_sources(group) | members_without_map_file(group) |
                            group_members_with_faults(group);
    return (layout_page_members(&group->layout, number) & hiding) != 0;
}

/* Versions can differ only by a checkpoint that was cut short, whose journal is still there. */
int page_find_version(struct group *group, uint64_t number, uint32_t *version)
{
    uint8_t content[MAP_PAGE_BYTES];
    struct page_reading reading = {number, NO_VERSION, .content = content};
    const int result = page_read_copies(group, &reading, MAX_MEMBERS);
    *version =
        reading.gaps == 0 && reading.bad_members == 0 ? reading.oldest_version : FORGOTTEN_VERSION;
    return result;
}
