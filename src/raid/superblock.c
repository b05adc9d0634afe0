#include "raid/superblock.h"

#include "base/codec.h"

enum map_flag {
    HAS_MOVES,
    HAS_STALE_COPIES,
    HAS_UNNAMED_WRITES,
};

struct record_place superblock_place(const struct layout *layout, uint64_t group_id,
                                     uint64_t member_base)
{
    return (struct record_place){"LUNBOXSB", group_id, member_base, layout->superblock_bytes};
}

/*
 * The list only tells users where to look; the sectors' own tags are what refuses a read. So when
 * it does not fit, ever wider gaps are closed until it does.
 */
static GArray *fit_lost_ranges(const GArray *lost)
{
    GArray *fitted = range_set_new();
    uint64_t gap_bytes = 0;
    do {
        g_array_set_size(fitted, 0);
        for (guint i = 0; i < lost->len; i++) {
            struct range range = range_at(lost, i);
            if (i > 0 && range.start - range_at(lost, i - 1).end <= gap_bytes)
                range.start = range_at(lost, i - 1).end;
            range_set_add(fitted, range);
        }
        gap_bytes = MAX(2 * gap_bytes, SECTOR_BYTES);
    } while (fitted->len > MAX_LOST_RANGES);
    return fitted;
}

static void put_history(GByteArray *out, const struct superblock *superblock)
{
    put32(out, superblock->start.number);
    put64(out, superblock->start.id);
    for (uint32_t member = 0; member < MAX_MEMBERS; member++)
        put32(out, superblock->last_header_ends[member]);
    for (uint32_t member = 0; member < MAX_MEMBERS; member++)
        put64(out, superblock->rebuild_origins[member]);
    put64(out, superblock->verify_report.passes);
    put64(out, superblock->verify_report.corrected_sectors);
    put64(out, superblock->verify_report.uncorrectable_sectors);
    put32(out, superblock->map.last_version);
    put8(out, (uint8_t)(superblock->map.has_moves << HAS_MOVES |
                        superblock->map.has_stale_copies << HAS_STALE_COPIES |
                        superblock->map.has_unnamed_writes << HAS_UNNAMED_WRITES));
    uint32_t count = MAP_ROOT_PAGES;
    while (count > 0 && superblock->map.versions[count - 1] == NO_VERSION)
        count--;
    put32(out, count);
    for (uint32_t i = 0; i < count; i++)
        put32(out, superblock->map.versions[i]);
}

static bool get_history(struct decoder *in, const struct layout *layout,
                        struct superblock *superblock)
{
    superblock->start.number = get32(in);
    superblock->start.id = get64(in);
    for (uint32_t member = 0; member < MAX_MEMBERS; member++) {
        const uint32_t end = superblock->last_header_ends[member] = get32(in);
        if (end % BLOCK_BYTES != 0 || end > layout->journal_bytes)
            return false;
    }
    for (uint32_t member = 0; member < MAX_MEMBERS; member++)
        superblock->rebuild_origins[member] = get64(in);
    superblock->verify_report.passes = get64(in);
    superblock->verify_report.corrected_sectors = get64(in);
    superblock->verify_report.uncorrectable_sectors = get64(in);
    superblock->map.last_version = get32(in);
    const uint8_t flags = get8(in);
    superblock->map.has_moves = has_bit(flags, HAS_MOVES);
    superblock->map.has_stale_copies = has_bit(flags, HAS_STALE_COPIES);
    superblock->map.has_unnamed_writes = has_bit(flags, HAS_UNNAMED_WRITES);
    const uint32_t count = get_count(in, sizeof(uint32_t));
    for (uint32_t i = 0; i < MIN(count, MAP_ROOT_PAGES); i++)
        superblock->map.versions[i] = get32(in);
    return !in->failed && count <= MAP_ROOT_PAGES && superblock->map.last_version != NO_VERSION;
}

GByteArray *superblock_encode(const struct superblock *superblock, const GArray *lost,
                              GBytes *directory)
{
    GByteArray *out = g_byte_array_new();
    put64(out, superblock->epoch);
    put64(out, superblock->config_generation);
    put64(out, superblock->stamp_ceiling);
    put8(out, superblock->clean);
    put64(out, superblock->undecided.start);
    put64(out, superblock->undecided.end);
    for (uint32_t member = 0; member < MAX_MEMBERS; member++) {
        put32(out, superblock->terms[member]);
        put64(out, superblock->seen[member]);
        put64(out, superblock->rebuilt_stripes[member]);
        put64(out, superblock->copy_cursors[member]);
        put64(out, superblock->copied_stripes[member]);
    }
    put32(out, superblock->rebuilding);
    put64(out, superblock->rebuild_cursor);
    put64(out, superblock->rebuilt_bytes);
    put8(out, superblock->verifying);
    put8(out, superblock->verify_is_unasked);
    put64(out, superblock->verify_cursor);
    put64(out, superblock->verify_end);
    put64(out, superblock->verified_stripes);
    put64(out, superblock->repaired_sectors);
    put64(out, superblock->mismatched_sectors);

    g_autoptr(GArray) fitted = fit_lost_ranges(lost);
    put32(out, fitted->len);
    for (guint i = 0; i < fitted->len; i++) {
        put64(out, range_at(fitted, i).start);
        put64(out, range_at(fitted, i).end);
    }
    size_t length;
    const uint8_t *bits = g_bytes_get_data(directory, &length);
    put32(out, (uint32_t)length);
    g_byte_array_append(out, bits, (guint)length);
    put_history(out, superblock);
    return out;
}

static bool directory_fits(const uint8_t *bits, size_t length, uint64_t pages)
{
    if (length != divide_up(pages, 8))
        return length < divide_up(pages, 8);
    return pages % 8 == 0 || bits[length - 1] >> (pages % 8) == 0;
}

bool superblock_decode(const struct slot_record *record, const struct layout *layout,
                       struct superblock *superblock, GArray *lost, GBytes **directory)
{
    struct decoder in = decoder_of(record->payload);
    *superblock = (struct superblock){0};
    superblock->epoch = get64(&in);
    superblock->config_generation = get64(&in);
    superblock->stamp_ceiling = get64(&in);
    superblock->clean = get8(&in) != 0;
    superblock->undecided.start = get64(&in);
    superblock->undecided.end = get64(&in);
    for (uint32_t member = 0; member < MAX_MEMBERS; member++) {
        superblock->terms[member] = get32(&in);
        superblock->seen[member] = get64(&in);
        superblock->rebuilt_stripes[member] = get64(&in);
        superblock->copy_cursors[member] = get64(&in);
        superblock->copied_stripes[member] = get64(&in);
        if (superblock->copy_cursors[member] > layout->stripes)
            return false;
    }
    superblock->rebuilding = get32(&in) & layout_all_members(layout);
    superblock->rebuild_cursor = get64(&in);
    superblock->rebuilt_bytes = get64(&in);
    superblock->verifying = get8(&in) != 0;
    superblock->verify_is_unasked = get8(&in) != 0;
    superblock->verify_cursor = get64(&in);
    superblock->verify_end = get64(&in);
    superblock->verified_stripes = get64(&in);
    superblock->repaired_sectors = get64(&in);
    superblock->mismatched_sectors = get64(&in);

    for (uint32_t count = get_count(&in, 2 * sizeof(uint64_t)); count > 0; count--) {
        struct range range;
        range.start = get64(&in);
        range.end = get64(&in);
        if (range.end > layout_size_bytes(layout))
            return false;
        range_set_add(lost, range);
    }
    const size_t length = get_count(&in, 1);
    const uint8_t *bits = get_bytes(&in, length);
    if (in.failed || !directory_fits(bits, length, layout->map_pages) ||
        (record->version > 1 && !get_history(&in, layout, superblock)))
        return false;
    *directory = g_bytes_new(bits, length);
    return true;
}
