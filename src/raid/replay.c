/*
 * Replaying the journal, after a crash or after a transaction has failed.
 *
 * A transaction is applied if every participant that is still here has its record: those that are
 * gone fall behind on its stripes. If one that is here has none, the transaction cannot have gone
 * in place, and is dropped. Unless it did, and the record has been damaged since: the stamps in
 * place tell, and then that member's elements are made unreadable, to be recovered like any others.
 */
#include "raid/journal.h"

#include "base/checksum.h"
#include "base/scratch.h"
#include "raid/pass.h"

struct found {
    struct journal_header header; /* any participant's */
    uint32_t intact;              /* members with a whole record */
    uint64_t positions[MAX_MEMBERS];
};

struct replay {
    struct group *group;
    uint32_t members;
    GTree *found;     /* by sequence number */
    uint8_t *journal; /* one member's */
};

static gint compare_sequences(gconstpointer a, gconstpointer b, gpointer unused)
{
    (void)unused;
    const uint64_t left = *(const uint64_t *)a;
    const uint64_t right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

static int read_journal(struct replay *replay, uint32_t member)
{
    const struct group *group = replay->group;
    return drive_do(group->members[member].drive, HOST_READ,
                    group->members[member].base + group->layout.journal_offset, replay->journal,
                    JOURNAL_BYTES);
}

static bool read_header(const struct replay *replay, uint32_t member, uint64_t position,
                        struct journal_header *header)
{
    const struct group *group = replay->group;
    const struct journal_place place = {group->spec.id, group->state.lap, member, position};
    return journal_header_decode(replay->journal + position, &place, &group->layout, header);
}

/* Records complete in any order, so a gap does not end the journal: every block is looked at. */
static int scan(struct replay *replay, uint32_t member)
{
    const int result = read_journal(replay, member);
    for (uint64_t position = 0; result == 0 && position < JOURNAL_BYTES; position += BLOCK_BYTES) {
        struct journal_header header;
        if (!read_header(replay, member, position, &header))
            continue;
        const uint64_t payload_bytes = journal_payload_bytes(&header, member);
        if (header.sequence >= replay->group->replay_from) {
            struct found *found = g_tree_lookup(replay->found, &header.sequence);
            if (!found) {
                found = g_new0(struct found, 1);
                found->header = header;
                g_tree_insert(replay->found, &found->header.sequence, found);
            }
            found->positions[member] = position;
            const uint8_t *payload = replay->journal + position + BLOCK_BYTES;
            if (crc32c(0, payload, payload_bytes) == header.payload_crc)
                found->intact |= bit(member);
        }
        position += payload_bytes;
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

static int drop_uncommitted(struct replay *replay)
{
    for (GTreeNode *node = g_tree_node_first(replay->found); node;) {
        const struct found *found = g_tree_node_value(node);
        const uint64_t sequence = found->header.sequence;
        bool committed = lacking(replay, found) == 0;
        const int result = went_in_place(replay, &found->header, &committed);
        if (result < 0)
            return result;
        if (!committed)
            g_tree_remove(replay->found, &sequence);
        node = g_tree_upper_bound(replay->found, &sequence);
    }
    return 0;
}

static void queue_record(struct replay *replay, struct drive_batch *batch, uint32_t member,
                         const struct found *found)
{
    static _Alignas(BLOCK_BYTES) uint8_t invalid_tags[BLOCK_BYTES];
    struct group *group = replay->group;
    struct drive *drive = group->members[member].drive;
    struct journal_header header = found->header;
    const bool intact = has_bit(found->intact, member) &&
                        read_header(replay, member, found->positions[member], &header);
    uint8_t *payload = replay->journal + found->positions[member] + BLOCK_BYTES;

    for (uint32_t i = 0; i < header.entry_count; i++) {
        const struct journal_entry *entry = &header.entries[i];
        /* Holes cannot be taken back, so not on the word of a record that may yet disappear. */
        if (entry->kind == ENTRY_CLEAR && lacking(replay, found) == 0)
            journal_queue_holes(group, batch, member, entry);
        if (!has_bit(entry->written, member))
            continue;
        const uint64_t cell = cell_offset(group, member, entry->stripe);
        batch_add(batch, drive, HOST_WRITE, cell, intact ? payload : invalid_tags, BLOCK_BYTES);
        if (!intact)
            continue;
        payload += BLOCK_BYTES;
        FOR_EACH_BIT (block, entry->blocks) {
            batch_add(batch, drive, HOST_WRITE, cell + (1 + block) * BLOCK_BYTES, payload,
                      BLOCK_BYTES);
            payload += BLOCK_BYTES;
        }
    }
}

static int apply(struct replay *replay, uint32_t member)
{
    int result = read_journal(replay, member);
    struct drive_batch batch;
    batch_start(&batch);
    for (GTreeNode *node = g_tree_node_first(replay->found); node && result == 0;
         node = g_tree_node_next(node)) {
        const struct found *found = g_tree_node_value(node);
        if (has_bit(found->header.participants, member)) {
            queue_record(replay, &batch, member, found);
            result = batch_finish(&batch);
        }
    }
    return result;
}

/* Also gathers the stripes in which what is lost may have changed. True if a record was damaged. */
static bool update_map(struct replay *replay, GArray *to_survey)
{
    bool damaged = false;
    for (GTreeNode *node = g_tree_node_first(replay->found); node; node = g_tree_node_next(node)) {
        const struct found *found = g_tree_node_value(node);
        for (uint32_t i = 0; i < found->header.entry_count; i++) {
            const struct journal_entry *entry = &found->header.entries[i];
            const bool spoilt = (lacking(replay, found) & entry->written) != 0;
            damaged |= spoilt;
            group_doubt(replay->group, entry_stripes(entry));
            journal_update_map(replay->group, entry, replay->members);
            if (entry->affects_losses || spoilt)
                range_set_add(to_survey, one_stripe(entry->stripe));
        }
    }
    return damaged;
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

static void ask_for_verify(struct group *group)
{
    events_add(group->owner.events, EVENT_ALERT, "group", group->spec.name,
               "has a damaged journal record; what it covered is recovered from redundancy");
    LOCK_SCOPE(&group->mutex);
    group->state.verifying = true;
    group->state.verify_cursor = 0;
    group->state.verified_stripes = 0;
    group->owner.changed(group->owner.context);
}

int journal_replay(struct group *group, uint32_t members)
{
    g_autoptr(GTree) found = g_tree_new_full(compare_sequences, NULL, NULL, g_free);
    g_autofree uint8_t *journal = aligned_new(JOURNAL_BYTES);
    g_autoptr(GArray) to_survey = range_set_new();
    struct replay replay = {group, members, found, journal};

    int result = 0;
    FOR_EACH_BIT (member, members) {
        if ((result = scan(&replay, member)) < 0)
            return result;
    }
    if ((result = drop_uncommitted(&replay)) < 0 || g_tree_nnodes(found) == 0)
        return result;

    if (update_map(&replay, to_survey))
        ask_for_verify(group);
    FOR_EACH_BIT (member, members) {
        if ((result = apply(&replay, member)) < 0)
            return result;
    }
    return survey_losses(&replay, to_survey);
}
