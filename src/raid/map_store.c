/*
 * Writing the pages of the stripe map, with the gate exclusive. The journal is retired on the word
 * of these writes, so each is read back.
 */
#include "raid/internal.h"

#include "base/buffers.h"
#include "base/checksum.h"
#include "base/codec.h"

#define PAGES_PER_BATCH 128U

/* Pages that a member has dropped, and that are tried again at the next checkpoint. */
#define MOST_RETRIED_PAGES 16U

struct page_writer {
    struct group *group;
    const struct member *receivers[MAX_MEMBERS]; /* by position */
    uint32_t positions;
    uint32_t newcomers;   /* those of them that may have pages from another history */
    struct buffer buffer; /* the blocks, and then room for each position to give them back */
    uint64_t numbers[PAGES_PER_BATCH];
    uint32_t count;

    uint32_t droppers; /* positions that have dropped some page */
    uint64_t dropped[MOST_RETRIED_PAGES];
    uint32_t dropped_count;
};

static int writer_start(struct page_writer *writer, struct group *group, uint32_t members)
{
    *writer = (struct page_writer){group, .positions = members, .buffer = buffer_take(BUFFER_4M)};
    FOR_EACH_BIT (i, members)
        writer->receivers[i] = &group->members[i];
    return writer->buffer.bytes ? 0 : -ENOMEM;
}

static uint32_t keepers_of(const struct page_writer *writer, uint64_t page)
{
    return writer->positions & layout_page_members(&writer->group->layout, page);
}

static void queue_pages(const struct page_writer *writer, struct drive_batch *io, uint32_t position,
                        enum host_op_kind kind, uint8_t *blocks)
{
    const struct member *member = writer->receivers[position];
    for (uint32_t i = 0; i < writer->count; i++) {
        if (has_bit(keepers_of(writer, writer->numbers[i]), position))
            batch_add(io, member->drive, kind,
                      map_page_offset(writer->group, member, writer->numbers[i]),
                      blocks + i * BLOCK_BYTES, BLOCK_BYTES);
    }
}

/*
 * Adds each position to the set of each page that it does not give back. The group's I/O waits
 * meanwhile, so all are asked at once.
 */
static int read_back(struct page_writer *writer, uint32_t droppers[])
{
    const uint8_t *blocks = writer->buffer.bytes;
    const uint64_t length = writer->count * BLOCK_BYTES;
    uint8_t *found = writer->buffer.bytes;
    struct drive_batch io;
    batch_start(&io);
    FOR_EACH_BIT (position, writer->positions)
        queue_pages(writer, &io, position, HOST_READ, found += length);
    const int result = batch_finish(&io);
    found = writer->buffer.bytes;
    FOR_EACH_BIT (position, result == 0 ? writer->positions : 0) {
        found += length;
        for (uint32_t i = 0; i < writer->count; i++) {
            if (has_bit(keepers_of(writer, writer->numbers[i]), position) &&
                memcmp(found + i * BLOCK_BYTES, blocks + i * BLOCK_BYTES, BLOCK_BYTES) != 0)
                droppers[i] |= bit(position);
        }
    }
    return result;
}

static int give_up(const struct page_writer *writer, uint32_t positions)
{
    FOR_EACH_BIT (i, positions)
        (void)member_give_up(writer->receivers[i]);
    return -ENODEV;
}

static int write_batch(struct page_writer *writer)
{
    uint32_t droppers[PAGES_PER_BATCH] = {0};
    struct drive_batch io;
    batch_start(&io);
    io.flushes = true;
    FOR_EACH_BIT (i, writer->positions)
        queue_pages(writer, &io, i, HOST_WRITE, writer->buffer.bytes);
    int result = batch_finish(&io);
    if (result == 0)
        result = read_back(writer, droppers);

    for (uint32_t i = 0; i < writer->count && result == 0; i++) {
        if (droppers[i] == 0)
            continue;
        FOR_EACH_BIT (position, droppers[i] & ~writer->droppers)
            drive_count_errors(writer->receivers[position]->drive, 1);
        writer->droppers |= droppers[i];
        map_pages_root(stripe_map_pages(writer->group->map))->has_stale_copies = true;
        if (writer->dropped_count < MOST_RETRIED_PAGES)
            writer->dropped[writer->dropped_count++] = writer->numbers[i];
        if (droppers[i] == keepers_of(writer, writer->numbers[i]))
            result = give_up(writer, droppers[i]);
    }
    writer->count = 0;
    return result;
}

static int writer_add(struct page_writer *writer, uint64_t page, uint32_t version)
{
    struct group *group = writer->group;
    uint8_t content[MAP_PAGE_BYTES];
    const int result =
        map_pages_read(stripe_map_pages(group->map), page, 0, content, sizeof content);
    if (result < 0)
        return result;
    map_page_encode((struct page_address){group->spec.id, page}, version, content,
                    writer->buffer.bytes + writer->count * BLOCK_BYTES);
    writer->numbers[writer->count++] = page;
    const uint64_t room =
        buffer_bytes(writer->buffer.size) / BLOCK_BYTES / (1 + count_bits(writer->positions));
    return writer->count == MIN(room, PAGES_PER_BATCH) ? write_batch(writer) : 0;
}

struct stored_page {
    uint64_t number;
    uint32_t version;
};

/* The versions of as many pages from `first` on as one directory has. */
static int read_versions(struct group *group, uint64_t first, uint8_t versions[MAP_PAGE_BYTES])
{
    struct map_pages *pages = stripe_map_pages(group->map);
    const uint64_t parent = layout_page_parent(&group->layout, first, &(uint64_t){0});
    if (parent != NO_PAGE)
        return map_pages_read(pages, parent, 0, versions, MAP_PAGE_BYTES);
    memset(versions, 0, MAP_PAGE_BYTES);
    for (uint32_t i = 0; i < MAP_ROOT_PAGES; i++)
        store32(versions + i * sizeof(uint32_t), map_pages_root(pages)->versions[i]);
    return 0;
}

typedef int (*page_visitor)(void *context, struct stored_page page);

static int visit_children(struct group *group, struct range numbers, page_visitor visit,
                          void *context)
{
    uint8_t versions[MAP_PAGE_BYTES];
    int result = read_versions(group, numbers.start, versions);
    if (result < 0 || is_all_zero(versions, sizeof versions))
        return result;
    for (uint64_t i = 0; i < range_length(numbers) && result == 0; i++) {
        const uint32_t version = load32(versions + i * sizeof version);
        if (version != NO_VERSION && version != FORGOTTEN_VERSION)
            result = visit(context, (struct stored_page){numbers.start + i, version});
    }
    return result;
}

static int visit_stored_pages(struct group *group, page_visitor visit, void *context)
{
    const uint64_t *starts = group->layout.level_starts;
    int result = 0;
    for (uint32_t level = 0; level < group->layout.map_levels; level++) {
        for (uint64_t first = starts[level]; first < starts[level + 1] && result == 0;
             first += MAP_PAGE_CHILDREN) {
            const struct range numbers = {first, MIN(first + MAP_PAGE_CHILDREN, starts[level + 1])};
            result = visit_children(group, numbers, visit, context);
        }
    }
    return result;
}

/* Holders are counted once, at the start, so no copy of theirs may differ even where it is valid.
 */
static bool lacks(const struct group *group, const struct member *member, uint32_t position,
                  struct stored_page page)
{
    return has_bit(layout_page_members(&group->layout, page.number), position) &&
           (page.number < group->layout.map_pages || page.version > member->map_version);
}

struct map_file_review {
    const struct group *group;
    uint32_t lacking; /* positions with no map file */
    uint32_t losers;  /* those of them that had been given a page there */
    bool lost_a_page; /* so that no source has it */
};

static int note_losers(void *context, struct stored_page page)
{
    struct map_file_review *review = context;
    const struct group *group = review->group;
    const uint32_t keepers = layout_page_members(&group->layout, page.number);
    uint32_t losers = 0;
    FOR_EACH_BIT (i, review->lacking & keepers)
        losers |= lacks(group, &group->members[i], i, page) ? 0 : bit(i);
    review->losers |= losers;
    review->lost_a_page |= losers != 0 && (keepers & group_map_sources(group) & ~losers) == 0;
    return 0;
}

int group_review_map_files(struct group *group, uint32_t members)
{
    struct map_file_review review = {.group = group};
    FOR_EACH_BIT (i, members) {
        if (group->members[i].lacks_map_file && group->members[i].map_version != NO_VERSION)
            review.lacking |= bit(i);
    }
    const int result = review.lacking != 0 ? visit_stored_pages(group, note_losers, &review) : 0;
    if (result < 0)
        return result;
    /* Nothing shows any more that the images are the latest. */
    if (review.lost_a_page && group->obstacle != -GROUP_OUTDATED)
        events_add(group->owner.events, EVENT_ALERT, "group", group->name,
                   "cannot tell the age of its images: their map files are missing or cut short");
    if (review.lost_a_page)
        return GROUP_OUTDATED;
    FOR_EACH_BIT (i, review.lacking & ~review.losers)
        group->members[i].lacks_map_file = false;
    FOR_EACH_BIT (i, review.losers) {
        group->members[i].map_version = NO_VERSION;
        events_add(group->owner.events, EVENT_ALERT, "group", group->name,
                   "copies its map to drive %s again: its map file is missing or was cut short",
                   serial_text(group->membership.serials[i]).text);
    }
    group->rewrite_map |= review.losers;
    return 0;
}

struct reservation {
    struct group *group;
    const struct member *member;
    uint32_t position;
    struct drive_batch io;
};

static int reserve_page(void *context, struct stored_page page)
{
    struct reservation *reservation = context;
    const struct member *member = reservation->member;
    if (lacks(reservation->group, member, reservation->position, page))
        batch_add(&reservation->io, member->drive, HOST_RESERVE,
                  map_page_offset(reservation->group, member, page.number), NULL, BLOCK_BYTES);
    return 0;
}

int member_reserve_map(struct group *group, const struct member *member, uint32_t position)
{
    struct reservation reservation = {group, member, .position = position};
    g_autoptr(GArray) changed = map_pages_changed(stripe_map_pages(group->map));
    batch_start(&reservation.io);
    for (guint i = 0; i < changed->len; i++)
        (void)reserve_page(&reservation,
                           (struct stored_page){g_array_index(changed, uint64_t, i), UINT32_MAX});
    const int result = visit_stored_pages(group, reserve_page, &reservation);
    const int reserved = batch_finish(&reservation.io);
    return result < 0 ? result : reserved;
}

static int renew_page(void *context, struct stored_page page)
{
    struct page_writer *writer = context;
    struct map_pages *pages = stripe_map_pages(writer->group->map);
    uint32_t lacking = 0;
    FOR_EACH_BIT (i, writer->positions)
        lacking |= lacks(writer->group, writer->receivers[i], i, page) ? bit(i) : 0;
    if (lacking == 0 || map_pages_has_changed(pages, page.number))
        return 0;
    /* Gaps that were stored under the page's version would pass for the page itself. */
    bool is_hidden = false;
    int result = map_pages_is_hidden(pages, page.number, &is_hidden);
    if (result == 0 && (!is_hidden || (lacking & writer->newcomers) != 0))
        result = writer_add(writer, page.number, page.version);
    return result == -EUCLEAN ? 0 : result;
}

/* What a newcomer has kept instead of a page may be from another history, and look valid. */
static int renew(struct page_writer *writer, uint32_t newcomers)
{
    writer->newcomers = newcomers;
    int result = visit_stored_pages(writer->group, renew_page, writer);
    if (result == 0 && (result = write_batch(writer)) == 0 && (writer->droppers & newcomers) != 0)
        result = give_up(writer, writer->droppers & newcomers);
    buffer_give_back(&writer->buffer);
    return result;
}

int group_renew_map(struct group *group, uint32_t members)
{
    struct page_writer writer;
    if (members == 0)
        return 0;
    const int result = writer_start(&writer, group, members);
    return result < 0 ? result : renew(&writer, members & ~group->map_sources);
}

int target_renew_map(struct group *group, uint32_t position)
{
    struct page_writer writer;
    int result = writer_start(&writer, group, bit(position));
    writer.receivers[position] = &group->copies[position].target;
    if (result == 0)
        result = renew(&writer, bit(position));
    return result < 0 ? result : group_sync_map(group, 0, bit(position));
}

static int store_range(struct page_writer *writer, const GArray *changed, struct range numbers,
                       bool must_sync)
{
    struct group *group = writer->group;
    struct map_pages *pages = stripe_map_pages(group->map);
    const uint32_t version = map_pages_root(pages)->last_version;
    const uint64_t *first = &g_array_index(changed, uint64_t, 0);
    guint start = 0;
    while (start < changed->len && first[start] < numbers.start)
        start++;
    guint end = start;
    int result = 0;
    for (; end < changed->len && first[end] < numbers.end && result == 0; end++)
        result = writer_add(writer, first[end], version);
    if (result == 0)
        result = write_batch(writer);
    if (result == 0 && (must_sync || end > start))
        result = group_sync_map(group, writer->positions, must_sync ? group->mirrored : 0);
    for (guint i = start; i < end && result == 0; i++)
        map_pages_mark_stored(pages, first[i], version);
    return result;
}

/*
 * A directory must not be durable before the pages that it names. Nor may a rebuild's holders be
 * before its write ids, since no journal has either.
 */
int group_store_map(struct group *group, uint32_t members)
{
    const struct layout *layout = &group->layout;
    struct map_pages *pages = stripe_map_pages(group->map);
    g_autoptr(GArray) changed = map_pages_changed(pages);
    const uint64_t deferred = group->state.rebuilding != 0 ? layout->map_pages : 0;
    struct page_writer writer;
    map_pages_root(pages)->last_version++;
    int result = writer_start(&writer, group, members);
    if (result == 0)
        result =
            store_range(&writer, changed, (struct range){deferred, layout->level_starts[1]}, true);
    if (result == 0)
        result = store_range(&writer, changed, (struct range){0, deferred}, false);
    for (uint32_t level = 1; level < layout->map_levels && result == 0; level++)
        result = store_range(
            &writer, changed,
            (struct range){layout->level_starts[level], layout->level_starts[level + 1]}, false);
    if (result == 0 && (writer.droppers & ~group->map_sources) != 0)
        result = give_up(&writer, writer.droppers & ~group->map_sources);
    for (uint32_t i = 0; i < writer.dropped_count && result == 0; i++)
        result = map_pages_prepare(pages, writer.dropped[i]);
    buffer_give_back(&writer.buffer);
    return result;
}

int group_store_map_if_due(struct group *group, uint32_t members)
{
    return map_pages_need_storing(stripe_map_pages(group->map)) ? group_store_map(group, members)
                                                                : 0;
}
