#include "raid/journal_scan.h"

#include "base/buffers.h"
#include "raid/stripe_batch.h"

_Static_assert(MAX_ENTRIES <= 64, "entries fit a set");

/* Has `wanted` in the window. If that takes a read, it goes on to `limit` as far as there is room.
 */
static int load(struct journal_scan *scan, uint32_t member, struct range wanted, uint64_t limit)
{
    const struct group *group = scan->group;
    if (member == scan->window_member && wanted.start >= scan->in_window.start &&
        wanted.end <= scan->in_window.end)
        return 0;
    const struct range range = {wanted.start, MIN(limit, wanted.start + MAX_RECORD_BYTES)};
    if (range_length(range) > scan->window_bytes) {
        g_free(scan->window);
        scan->window_bytes = range_length(range);
        scan->window = aligned_new(scan->window_bytes);
    }
    const int result =
        drive_do(group->members[member].drive, HOST_READ,
                 journal_offset(group, member, range.start), scan->window, range_length(range));
    scan->window_member = member;
    scan->in_window = result == 0 ? range : (struct range){0, 0};
    return result;
}

static uint8_t *loaded(const struct journal_scan *scan, uint64_t position)
{
    return scan->window + (position - scan->in_window.start);
}

static bool read_header(const struct journal_scan *scan, uint32_t member, uint64_t position,
                        struct journal_header *header)
{
    const struct group *group = scan->group;
    const struct journal_place place = {group->spec.id, scan->epoch, member, position};
    return journal_header_decode(loaded(scan, position), &place, &group->layout, header);
}

static size_t header_bytes(const struct journal_header *header)
{
    return offsetof(struct journal_header, entries) + header->entry_count * sizeof *header->entries;
}

static int read_record(struct journal_scan *scan, uint32_t member, const struct found *found,
                       uint64_t limit, struct loaded_record *out)
{
    const struct range record = found->records[member];
    struct journal_header *header = &out->header;
    out->payload = NULL;
    const int result = range_length(record) > 0 ? load(scan, member, record, limit) : 0;
    if (result == 0 && range_length(record) > 0 &&
        read_header(scan, member, record.start, header) &&
        BLOCK_BYTES + journal_payload_bytes(header, member) == range_length(record)) {
        uint8_t *payload = loaded(scan, record.start + BLOCK_BYTES);
        out->payload = payload_is_intact(header, member, payload) ? payload : NULL;
        if (header->sequence == found->header.sequence &&
            header->entry_count == found->header.entry_count)
            return 0;
    }
    out->payload = NULL;
    memcpy(header, &found->header, header_bytes(&found->header));
    for (uint32_t i = 0; i < header->entry_count; i++)
        header->entries[i].former_write_id = header->write_id;
    return result;
}

int scan_load(struct journal_scan *scan, uint32_t member, const struct found *found,
              struct loaded_record *record)
{
    return read_record(scan, member, found, found->records[member].end, record);
}

static int note_record(struct journal_scan *scan, uint32_t member, struct found *found,
                       struct range place)
{
    struct loaded_record record;
    if (has_bit(found->intact, member))
        return 0;
    found->records[member] = place;
    const int result =
        read_record(scan, member, found, MAX(scan->used_bytes[member], place.end), &record);
    found->intact |= record.payload ? bit(member) : 0;
    return result;
}

int scan_add_record(struct journal_scan *scan, uint32_t member, struct found *found,
                    struct range record)
{
    scan->in_window = (struct range){0, 0};
    return note_record(scan, member, found, record);
}

static struct found *found_for(struct journal_scan *scan, GHashTable *by_sequence,
                               const struct journal_header *header)
{
    struct found *found = g_hash_table_lookup(by_sequence, &header->sequence);
    if (!found) {
        found = g_malloc0(offsetof(struct found, header) + header_bytes(header));
        memcpy(&found->header, header, header_bytes(header));
        g_hash_table_insert(by_sequence, &found->header.sequence, found);
        g_ptr_array_add(scan->found, found);
    }
    return found;
}

/* Records complete in any order, so a gap does not end the journal: every block is looked at. */
static int scan_member(struct journal_scan *scan, GHashTable *by_sequence, uint32_t member)
{
    const struct group *group = scan->group;
    const uint64_t end = scan->used_bytes[member] =
        drive_data_length(group->members[member].drive, journal_offset(group, member, 0),
                          group->layout.journal_bytes);
    int result = 0;
    for (struct range record = {0, 0}; result == 0 && record.end < end;) {
        struct journal_header header;
        record = (struct range){record.end, record.end + BLOCK_BYTES};
        if ((result = load(scan, member, record, end)) < 0 ||
            !read_header(scan, member, record.start, &header))
            continue;
        record.end += journal_payload_bytes(&header, member);
        if (header.sequence >= scan->from)
            result = note_record(scan, member, found_for(scan, by_sequence, &header), record);
    }
    return result;
}

static bool shows_write(const struct stripe *stripe, const struct journal_header *header)
{
    if (header->write_id == ANY_WRITE)
        return stripe_newest_stamp(stripe) >= header->stamp;
    FOR_EACH_BIT (i, stripe->usable) {
        if (element_has_write(&stripe->columns[i].element, header->write_id))
            return true;
    }
    return false;
}

static int went_in_place(const struct journal_scan *scan, const struct journal_header *header,
                         bool *did)
{
    int result = 0;
    for (uint32_t i = 0; i < header->entry_count && result == 0 && !*did; i++) {
        const struct journal_entry *entry = &header->entries[i];
        const struct stripe_state any = {scan->members, .displacement = entry->displacement};
        struct stripe_batch batch;
        if (entry->kind != ENTRY_CLEAR && !entry->aside &&
            (result = stripe_batch_survey(&batch, scan->group, entry->stripe, scan->members,
                                          &any)) == 0) {
            *did = shows_write(&batch.stripes[0], header);
            stripe_batch_release(&batch);
        }
    }
    return result;
}

/* Empty unless the entry moves its stripe. */
static struct range entry_donor(const struct journal_scan *scan, const struct journal_entry *entry)
{
    return entry_moves(entry) ? one_stripe(layout_donor(&scan->group->layout, entry->stripe))
                              : (struct range){0, 0};
}

static bool touches(const struct journal_scan *scan, const GArray *stripes,
                    const struct journal_header *header)
{
    for (uint32_t i = 0; i < header->entry_count; i++) {
        if (range_set_overlaps(stripes, entry_stripes(&header->entries[i])) ||
            range_set_overlaps(stripes, entry_donor(scan, &header->entries[i])))
            return true;
    }
    return false;
}

void scan_note_to_verify(struct journal_scan *scan, struct range stripes)
{
    scan->to_verify = range_join(scan->to_verify, stripes);
}

/* A clearing has no payload, so any one header is all of it. */
static bool is_complete(const struct journal_scan *scan, const struct found *found)
{
    return scan_lacking(scan, found) == 0 || found->header.entries[0].kind == ENTRY_CLEAR;
}

/* Newest first. A transaction starts only after those before it on its stripes and their donors
 * were committed. */
static int decide_fates(struct journal_scan *scan, struct progress *progress)
{
    g_autoptr(GArray) later_stripes = range_set_new();
    uint64_t recorded_below = 0;
    for (guint index = scan->found->len; index-- > 0;) {
        struct found *found = scan_found(scan, index);
        const struct journal_header *header = &found->header;
        found->acknowledged = progress_has(progress, header->sequence);
        bool committed = found->acknowledged || touches(scan, later_stripes, header);
        const int result = went_in_place(scan, header, &committed);
        if (result < 0)
            return result;
        found->fate = committed                  ? FATE_COMMITTED
                      : is_complete(scan, found) ? FATE_COMPLETE
                                                 : FATE_INCOMPLETE;
        for (uint32_t i = 0; i < header->entry_count; i++) {
            const struct range stripes = entry_stripes(&header->entries[i]);
            if (entry_may_tear(&header->entries[i]) && !found->acknowledged &&
                !range_set_overlaps(later_stripes, stripes))
                found->torn |= UINT64_C(1) << i;
            if (header->entries[i].kind != ENTRY_CLEAR && header->sequence >= recorded_below)
                scan_note_to_verify(scan, stripes);
            range_set_add(later_stripes, stripes);
            range_set_add(later_stripes, entry_donor(scan, &header->entries[i]));
        }
        recorded_below = MAX(recorded_below, header->committed_below);
        progress_add_below(progress, header->committed_below);
    }
    return 0;
}

/* Format 1 could give a record only to members that the group can do without. */
static bool lacks_transactions(const struct journal_scan *scan, const struct progress *progress)
{
    uint64_t count = 0;
    for (guint i = 0; i < scan->found->len; i++)
        count += progress_has(progress, scan_found(scan, i)->header.sequence);
    return count < progress_count(progress, scan->from) && !scan->group->accepts_older &&
           scan->group->state.map.last_version != NO_VERSION;
}

static gint compare_sequences(gconstpointer a, gconstpointer b)
{
    const uint64_t left = (*(struct found *const *)a)->header.sequence;
    const uint64_t right = (*(struct found *const *)b)->header.sequence;
    return (left > right) - (left < right);
}

int journal_scan_new(struct group *group, uint32_t members, struct journal_scan **out)
{
    g_autoptr(GHashTable) by_sequence = g_hash_table_new(g_int64_hash, g_int64_equal);
    g_autoptr(journal_scan) scan = g_new(struct journal_scan, 1);
    *scan = (struct journal_scan){
        .group = group,
        .members = members,
        .epoch = group->state.epoch,
        .from = group->replay_from,
        .found = g_ptr_array_new_with_free_func(g_free),
        .mutex = MUTEX_INITIALIZER(RANK_JOURNAL_SCAN),
    };
    int result = 0;
    FOR_EACH_BIT (member, members)
        result = result < 0 ? result : scan_member(scan, by_sequence, member);
    g_ptr_array_sort(scan->found, compare_sequences);

    struct progress progress = group->progress;
    if (result < 0 || (result = decide_fates(scan, &progress)) < 0)
        return result;
    if (lacks_transactions(scan, &progress))
        return GROUP_OUTDATED;
    *out = g_steal_pointer(&scan);
    return 0;
}

void journal_scan_free(struct journal_scan *scan)
{
    g_ptr_array_unref(scan->found);
    g_free(scan->window);
    g_free(scan);
}
