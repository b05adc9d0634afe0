/*
 * Replaying the journal, after a crash or after a transaction has failed.
 *
 * A transaction is applied if every participant that is still here has its record: those that are
 * gone fall behind on its stripes. If one that is here has none, the transaction cannot have gone
 * in place, and is dropped. Unless a later record, or the stamps in place, show that it was
 * committed and its record has been damaged since: then that member's rows are made unreadable,
 * to be recovered like any others. A later replay without that member would apply what this one
 * drops, so those stripes are not read until the journal is retired on the drives.
 *
 * A bare entry makes older records of its stripe obsolete, and the stripe is mended in case it is
 * torn.
 */
#include "raid/journal.h"

#include "base/buffers.h"
#include "raid/pass.h"
#include "raid/redo.h"

struct found {
    struct journal_header header; /* any participant's */
    uint32_t intact;              /* members with a whole record */
    struct range records[MAX_MEMBERS];
    uint64_t torn; /* bare entries that are not known to have been completed */
};

_Static_assert(MAX_ENTRIES <= 64, "entries fit a set");

struct replay {
    struct group *group;
    uint32_t members;
    GTree *found; /* by sequence number */
    uint64_t used_bytes[MAX_MEMBERS];
    uint64_t committed_below; /* the highest that a record says */
    struct range to_verify;   /* spans stripes with bad tags, or writes not known to have ended */

    /* A part of one member's journal, large enough for any record. */
    uint8_t *window;
    uint32_t window_member;
    struct range in_window;
};

static gint compare_sequences(gconstpointer a, gconstpointer b, gpointer unused)
{
    (void)unused;
    const uint64_t left = *(const uint64_t *)a;
    const uint64_t right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

/* Has `wanted` in the window. If that takes a read, it goes on to `limit` as far as there is room.
 */
static int load(struct replay *replay, uint32_t member, struct range wanted, uint64_t limit)
{
    const struct group *group = replay->group;
    if (member == replay->window_member && wanted.start >= replay->in_window.start &&
        wanted.end <= replay->in_window.end)
        return 0;
    const struct range range = {wanted.start, MIN(limit, wanted.start + MAX_RECORD_BYTES)};
    const int result =
        drive_do(group->members[member].drive, HOST_READ,
                 group->members[member].base + group->layout.journal_offset + range.start,
                 replay->window, range_length(range));
    replay->window_member = member;
    replay->in_window = result == 0 ? range : (struct range){0, 0};
    return result;
}

static uint8_t *loaded(const struct replay *replay, uint64_t position)
{
    return replay->window + (position - replay->in_window.start);
}

static bool read_header(const struct replay *replay, uint32_t member, uint64_t position,
                        struct journal_header *header)
{
    const struct group *group = replay->group;
    const struct journal_place place = {group->spec.id, group->state.lap, member, position};
    return journal_header_decode(loaded(replay, position), &place, &group->layout, header);
}

static int note_record(struct replay *replay, uint32_t member, const struct journal_header *header,
                       struct range record)
{
    struct found *found = g_tree_lookup(replay->found, &header->sequence);
    if (!found) {
        found = g_new0(struct found, 1);
        found->header = *header;
        g_tree_insert(replay->found, &found->header.sequence, found);
    }
    found->records[member] = record;
    found->intact &= ~bit(member);
    if (record.end > replay->used_bytes[member])
        return 0;
    const int result = load(replay, member, record, replay->used_bytes[member]);
    if (result == 0 &&
        payload_is_intact(header, member, loaded(replay, record.start + BLOCK_BYTES)))
        found->intact |= bit(member);
    return result;
}

/* Records complete in any order, so a gap does not end the journal: every block is looked at. */
static int scan(struct replay *replay, uint32_t member)
{
    const uint64_t end = replay->used_bytes[member];
    int result = 0;
    for (struct range record = {0, 0}; result == 0 && record.end < end;) {
        struct journal_header header;
        record = (struct range){record.end, record.end + BLOCK_BYTES};
        if ((result = load(replay, member, record, end)) < 0 ||
            !read_header(replay, member, record.start, &header))
            continue;
        record.end += journal_payload_bytes(&header, member);
        if (header.sequence >= replay->group->replay_from)
            result = note_record(replay, member, &header, record);
    }
    return result;
}

static uint32_t lacking(const struct replay *replay, const struct found *found)
{
    return found->header.participants & replay->members & ~found->intact;
}

static int went_in_place(const struct replay *replay, const struct journal_header *header,
                         bool *did)
{
    int result = 0;
    for (uint32_t i = 0; i < header->entry_count && result == 0 && !*did; i++) {
        const struct journal_entry *entry = &header->entries[i];
        struct pass pass;
        if (entry->kind == ENTRY_CLEAR) {
            /* It has no payload, so the header that we have is all of it. */
            *did = true;
        } else if ((result = pass_survey(&pass, replay->group, entry->stripe, replay->members,
                                         replay->members)) == 0) {
            *did = stripe_newest_stamp(&pass.stripes[0]) >= header->stamp;
            pass_release(&pass);
        }
    }
    return result;
}

static bool touches(const GArray *stripes, const struct journal_header *header)
{
    for (uint32_t i = 0; i < header->entry_count; i++) {
        if (range_set_overlaps(stripes, entry_stripes(&header->entries[i])))
            return true;
    }
    return false;
}

static void note_to_verify(struct replay *replay, struct range stripes)
{
    const bool first = range_length(replay->to_verify) == 0;
    replay->to_verify.start = first ? stripes.start : MIN(replay->to_verify.start, stripes.start);
    replay->to_verify.end = MAX(replay->to_verify.end, stripes.end);
}

/* Newest first. A transaction starts only after those before it on its stripes were committed. */
static int drop_uncommitted(struct replay *replay)
{
    g_autoptr(GArray) later_stripes = range_set_new();
    g_autoptr(GPtrArray) dropped = g_ptr_array_new();
    for (GTreeNode *node = g_tree_node_last(replay->found); node;
         node = g_tree_node_previous(node)) {
        struct found *found = g_tree_node_value(node);
        const struct journal_header *header = &found->header;
        bool committed = lacking(replay, found) == 0 ||
                         header->sequence < replay->committed_below ||
                         touches(later_stripes, header);
        const int result = went_in_place(replay, header, &committed);
        if (result < 0)
            return result;
        if (!committed)
            g_ptr_array_add(dropped, &found->header.sequence);
        for (uint32_t i = 0; i < header->entry_count; i++) {
            const struct range stripes = entry_stripes(&header->entries[i]);
            if (header->entries[i].bare && header->sequence >= replay->committed_below &&
                !range_set_overlaps(later_stripes, stripes))
                found->torn |= UINT64_C(1) << i;
            if (header->entries[i].kind != ENTRY_CLEAR &&
                header->sequence >= replay->committed_below)
                note_to_verify(replay, stripes);
            if (!committed)
                group_leave_undecided(replay->group, stripes);
            range_set_add(later_stripes, stripes);
        }
        replay->committed_below = MAX(replay->committed_below, header->committed_below);
    }
    for (guint i = 0; i < dropped->len; i++)
        g_tree_remove(replay->found, dropped->pdata[i]);
    return 0;
}

/* 1 if the member's record is in the window, and is as intact as it was when it was found. */
static int load_again(struct replay *replay, uint32_t member, const struct found *found,
                      struct journal_header *header)
{
    const struct range record = found->records[member];
    if (!has_bit(found->intact, member))
        return 0;
    const int result = load(replay, member, record, record.end);
    if (result < 0)
        return result;
    return read_header(replay, member, record.start, header) &&
           BLOCK_BYTES + journal_payload_bytes(header, member) == range_length(record) &&
           payload_is_intact(header, member, loaded(replay, record.start + BLOCK_BYTES));
}

static int write_again(struct replay *replay, uint32_t position, const struct found *found)
{
    const struct member *member = &replay->group->members[position];
    const struct range record = found->records[position];
    struct journal_header header;
    const int result = load_again(replay, position, found, &header);
    /* Without this record the transaction may have to be dropped, so replay starts again. */
    if (result <= 0)
        return result < 0 ? result : -EAGAIN;
    return drive_do(member->drive, HOST_WRITE,
                    member->base + replay->group->layout.journal_offset + record.start,
                    loaded(replay, record.start), range_length(record));
}

/*
 * After kill -9 a record can be readable and yet not durable. So it can after its own write has
 * failed, and then the host takes its pages for clean: no sync would store them.
 */
static int make_records_durable(struct replay *replay)
{
    for (GTreeNode *node = g_tree_lower_bound(replay->found, &replay->committed_below); node;
         node = g_tree_node_next(node)) {
        const struct found *found = g_tree_node_value(node);
        FOR_EACH_BIT (member, found->intact) {
            const int result = write_again(replay, member, found);
            if (result < 0)
                return result;
        }
    }
    return group_sync_members(replay->group, replay->members);
}

static int apply_record(struct replay *replay, struct redo *redo, uint32_t member,
                        const struct found *found)
{
    struct journal_header header;
    const int intact = load_again(replay, member, found, &header);
    if (intact < 0)
        return intact;
    return redo_record(redo, intact ? &header : &found->header,
                       intact ? loaded(replay, found->records[member].start + BLOCK_BYTES) : NULL,
                       lacking(replay, found) == 0);
}

static int apply(struct replay *replay, uint32_t member, GArray *to_survey)
{
    int result = 0;
    struct redo *redo = redo_new(replay->group, member);
    for (GTreeNode *node = g_tree_node_last(replay->found); node && result == 0;
         node = g_tree_node_previous(node)) {
        const struct found *found = g_tree_node_value(node);
        if (has_bit(found->header.participants, member))
            result = apply_record(replay, redo, member, found);
    }
    const GArray *damaged = redo_damaged_stripes(redo);
    for (guint i = 0; i < damaged->len; i++) {
        range_set_add(to_survey, range_at(damaged, i));
        note_to_verify(replay, range_at(damaged, i));
    }
    redo_free(redo);
    return result;
}

/* Should the rest of replay fail, the stripes that no record names can be read meanwhile. */
static void narrow_doubt(struct replay *replay)
{
    LOCK_SCOPE(&replay->group->mutex);
    g_array_set_size(replay->group->doubtful, 0);
    for (GTreeNode *node = g_tree_node_first(replay->found); node; node = g_tree_node_next(node)) {
        const struct found *found = g_tree_node_value(node);
        for (uint32_t i = 0; i < found->header.entry_count; i++)
            range_set_add(replay->group->doubtful, entry_stripes(&found->header.entries[i]));
    }
}

/*
 * Nothing undoes this, so the records have to be durable. Also gathers the stripes in which what is
 * lost may have changed. True if a record was damaged.
 */
static bool update_map(struct replay *replay, GArray *to_survey)
{
    bool damaged = false;
    for (GTreeNode *node = g_tree_node_first(replay->found); node; node = g_tree_node_next(node)) {
        const struct found *found = g_tree_node_value(node);
        for (uint32_t i = 0; i < found->header.entry_count; i++) {
            const struct journal_entry *entry = &found->header.entries[i];
            const bool spoilt = !entry->bare && (lacking(replay, found) & entry->written) != 0;
            damaged |= spoilt;
            journal_update_map(replay->group, entry, replay->members);
            if (entry->affects_losses || spoilt)
                range_set_add(to_survey, one_stripe(entry->stripe));
        }
    }
    return damaged;
}

/* What an earlier record put in place may not have become durable, and has not been replayed. */
static int mend_torn_stripes(const struct replay *replay, GArray *to_survey)
{
    g_autoptr(GArray) earlier = range_set_new();
    int result = 0;
    for (GTreeNode *node = g_tree_node_first(replay->found); node; node = g_tree_node_next(node)) {
        const struct found *found = g_tree_node_value(node);
        for (uint32_t i = 0; i < found->header.entry_count && result == 0; i++) {
            const struct journal_entry *entry = &found->header.entries[i];
            if (found->torn >> i & 1) {
                range_set_remove(to_survey, entry_stripes(entry));
                result = mend_torn_stripe(
                    replay->group, replay->members, entry->stripe, found->header.stamp,
                    !entry->was_unwritten && !range_set_overlaps(earlier, entry_stripes(entry)));
            }
            range_set_add(earlier, entry_stripes(entry));
        }
    }
    return result;
}

static int survey_losses(const struct replay *replay, const GArray *stripes)
{
    for (guint i = 0; i < stripes->len; i++) {
        for (uint64_t index = range_at(stripes, i).start; index < range_at(stripes, i).end;
             index++) {
            const uint32_t holders = stripe_map_holders(replay->group->map, index);
            if (holders == 0)
                continue;
            struct pass pass;
            const int result = pass_survey(&pass, replay->group, index, replay->members, holders);
            if (result < 0)
                return result;
            stripe_note_losses(&pass.stripes[0]);
            pass_release(&pass);
        }
    }
    return 0;
}

static int recover(struct replay *replay)
{
    struct group *group = replay->group;
    g_autoptr(GArray) to_survey = range_set_new();
    int result = 0;
    FOR_EACH_BIT (member, replay->members) {
        if ((result = scan(replay, member)) < 0)
            return result;
    }
    if ((result = drop_uncommitted(replay)) < 0)
        return result;
    narrow_doubt(replay);
    if (g_tree_nnodes(replay->found) == 0)
        return 0;

    if ((result = make_records_durable(replay)) < 0)
        return result;
    const bool damaged = update_map(replay, to_survey);
    FOR_EACH_BIT (member, replay->members) {
        if ((result = apply(replay, member, to_survey)) < 0)
            return result;
    }
    if ((result = mend_torn_stripes(replay, to_survey)) < 0)
        return result;
    if ((result = survey_losses(replay, to_survey)) == 0 && damaged) {
        events_add(group->owner.events, EVENT_ALERT, "group", group->spec.name,
                   "has a damaged journal record; what it covered is recovered from redundancy");
        group_want_verify(group, all_stripes(group));
    }
    return result;
}

int journal_replay(struct group *group, uint32_t members)
{
    g_autoptr(GTree) found = g_tree_new_full(compare_sequences, NULL, NULL, g_free);
    struct replay replay = {.group = group, .members = members, .found = found};
    uint64_t most_bytes = BLOCK_BYTES;
    for (uint32_t i = 0; i < group->layout.members && group->replay_from == 0; i++) {
        if (group->members[i].drive)
            group->members[i].failed_syncs = drive_failed_syncs(group->members[i].drive);
        struct member *target = &group->copies[i].target;
        if (target->drive)
            target->failed_syncs = drive_failed_syncs(target->drive);
    }
    FOR_EACH_BIT (i, members) {
        const struct member *member = &group->members[i];
        replay.used_bytes[i] =
            drive_data_length(member->drive, member->base + group->layout.journal_offset,
                              group->layout.journal_bytes);
        most_bytes = MAX(most_bytes, replay.used_bytes[i]);
    }
    g_autofree uint8_t *window = aligned_new(MIN(most_bytes, MAX_RECORD_BYTES));
    replay.window = window;
    const int result = recover(&replay);
    if (result == 0 && range_length(replay.to_verify) > 0)
        group_want_verify(group, replay.to_verify);
    return result;
}
