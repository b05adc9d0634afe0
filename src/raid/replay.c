/*
 * Replaying the journal, after a crash or after a transaction has failed.
 *
 * A transaction is applied if it was committed or is complete: participants that are gone fall
 * behind on its stripes. A member whose record has been damaged since has those rows made
 * unreadable, to be recovered like any others. One that is incomplete is dropped. A later replay
 * without the member that lacks it would apply it, so its stripes stay in doubt until the journal
 * is retired, and what it has written aside is kept until then.
 *
 * An unjournalled entry makes older records of its stripe obsolete, and the stripe is mended in
 * case it is torn.
 *
 * Records that are not known to have been committed are written again before they are applied,
 * because a host that has failed to store them still reads them back.
 */
#include "raid/journal_scan.h"

#include "raid/redo.h"
#include "raid/stripe_batch.h"

static bool is_applied(const struct found *found)
{
    return found->fate != FATE_INCOMPLETE;
}

static int write_again(struct journal_scan *scan, uint32_t member, const struct found *found)
{
    struct loaded_record record;
    const int result = scan_load(scan, member, found, &record);
    /* Without this record the transaction may have to be dropped, so replay starts again. */
    if (result < 0 || !record.payload)
        return result < 0 ? result : -EAGAIN;
    return drive_do(scan->group->members[member].drive, HOST_WRITE,
                    journal_offset(scan->group, member, found->records[member].start),
                    record.payload - BLOCK_BYTES, range_length(found->records[member]));
}

/*
 * After kill -9 a record can be readable and yet not durable. So it can after its own write has
 * failed, and then the host takes its pages for clean: no sync would store them.
 */
static int make_records_durable(struct journal_scan *scan)
{
    for (guint i = 0; i < scan->found->len; i++) {
        const struct found *found = scan_found(scan, i);
        FOR_EACH_BIT (member, is_applied(found) && !found->acknowledged ? found->intact : 0) {
            const int result = write_again(scan, member, found);
            if (result < 0)
                return result;
        }
    }
    const int result = group_sync_members(scan->group, scan->members);
    scan->durable = result == 0;
    return result;
}

/* They are free by the map, but have the only copy of what a later replay may apply. */
static GArray *places_of_dropped_stripes(const struct journal_scan *scan)
{
    GArray *places = range_set_new();
    for (guint index = 0; index < scan->found->len; index++) {
        const struct found *found = scan_found(scan, index);
        for (uint32_t i = 0; i < found->header.entry_count && !is_applied(found); i++) {
            const struct journal_entry *entry = &found->header.entries[i];
            if (entry->aside)
                range_set_add(places, one_stripe(entry_site(scan->group, entry).place));
        }
    }
    return places;
}

static int apply(struct journal_scan *scan, uint32_t member, GArray *to_survey)
{
    int result = 0;
    g_autoptr(GArray) kept_places = places_of_dropped_stripes(scan);
    struct redo *redo = redo_new(scan->group, member, kept_places);
    for (guint i = scan->found->len; i-- > 0 && result == 0;) {
        const struct found *found = scan_found(scan, i);
        struct loaded_record record;
        if (is_applied(found) && has_bit(found->header.participants, member) &&
            (result = scan_load(scan, member, found, &record)) == 0)
            result =
                redo_record(redo, &record.header, record.payload, scan_lacking(scan, found) == 0);
    }
    g_autoptr(GArray) damaged = range_set_new();
    if (result == 0)
        result = redo_finish(redo, damaged);
    for (guint i = 0; i < damaged->len; i++) {
        range_set_add(to_survey, range_at(damaged, i));
        scan_note_to_verify(scan, range_at(damaged, i));
    }
    redo_free(redo);
    return result;
}

/*
 * Nothing undoes this, so the records have to be durable. Also gathers the stripes in which what is
 * lost may have changed, and the members that have missed a write.
 */
static int update_map(const struct journal_scan *scan, GArray *to_survey, uint32_t *damaged)
{
    int result = 0;
    for (guint index = 0; index < scan->found->len; index++) {
        const struct found *found = scan_found(scan, index);
        const struct journal_header *header = &found->header;
        for (uint32_t i = 0; i < header->entry_count && is_applied(found) && result == 0; i++) {
            const struct journal_entry *entry = &header->entries[i];
            const uint32_t spoilt = scan_lacking(scan, found) & entry->written;
            *damaged |= spoilt;
            result = journal_update_map(scan->group, entry, header->write_id, scan->members);
            if (entry->affects_losses || spoilt != 0)
                range_set_add(to_survey, one_stripe(entry->stripe));
        }
    }
    return result;
}

static int mend_torn_stripes(const struct journal_scan *scan, GArray *to_survey)
{
    int result = 0;
    for (guint index = 0; index < scan->found->len; index++) {
        const struct found *found = scan_found(scan, index);
        for (uint32_t i = 0; i < found->header.entry_count && result == 0; i++) {
            const struct journal_entry *entry = &found->header.entries[i];
            if (is_applied(found) && (found->torn >> i & 1) != 0) {
                range_set_remove(to_survey, entry_stripes(entry));
                result = mend_torn_stripe(scan->group, scan->members, entry->stripe,
                                          found->header.stamp);
            }
        }
    }
    return result;
}

static int survey_losses(const struct journal_scan *scan, const GArray *stripes)
{
    for (guint i = 0; i < stripes->len; i++) {
        for (uint64_t index = range_at(stripes, i).start; index < range_at(stripes, i).end;
             index++) {
            struct stripe_state state;
            struct stripe_batch batch;
            int result = stripe_map_get(scan->group->map, index, &state);
            if (result == 0 && state.holders == 0)
                continue;
            if (result < 0 || (result = stripe_batch_survey(&batch, scan->group, index,
                                                            scan->members, &state)) < 0)
                return result;
            stripe_note_losses(&batch.stripes[0]);
            stripe_batch_release(&batch);
        }
    }
    return 0;
}

static void report_damage(struct group *group, uint32_t members)
{
    FOR_EACH_BIT (i, members) {
        drive_count_errors(group->members[i].drive, 1);
        events_add(group->owner.events, EVENT_ALERT, "group", group->name,
                   "has a damaged journal record on drive %s, or an older copy of its image; what "
                   "it covered is recovered from redundancy",
                   serial_text(group->membership.serials[i]).text);
    }
    if (members != 0)
        group_want_verify(group, all_stripes(group));
}

static int apply_records(struct journal_scan *scan)
{
    g_autoptr(GArray) to_survey = range_set_new();
    uint32_t damaged = 0;
    int result = make_records_durable(scan);
    if (result == 0)
        result = update_map(scan, to_survey, &damaged);
    FOR_EACH_BIT (member, scan->members)
        result = result < 0 ? result : apply(scan, member, to_survey);
    if (result == 0 && (result = mend_torn_stripes(scan, to_survey)) == 0 &&
        (result = survey_losses(scan, to_survey)) == 0)
        report_damage(scan->group, damaged);
    return result;
}

/* True if any is left to apply. */
static bool drop_incomplete(const struct journal_scan *scan)
{
    bool any_left = false;
    for (guint index = 0; index < scan->found->len; index++) {
        const struct found *found = scan_found(scan, index);
        any_left |= is_applied(found);
        for (uint32_t i = 0; i < found->header.entry_count && !is_applied(found); i++)
            group_leave_undecided(scan->group, entry_stripes(&found->header.entries[i]));
    }
    return any_left;
}

static void forgive_failed_syncs(struct group *group)
{
    for (uint32_t i = 0; i < group->layout.members; i++) {
        if (group->members[i].drive)
            group->members[i].failed_syncs = drive_failed_syncs(group->members[i].drive);
        struct member *target = &group->copies[i].target;
        if (target->drive)
            target->failed_syncs = drive_failed_syncs(target->drive);
    }
}

/* Should replay fail, the stripes that no record names can be read as they are. */
static void narrow_doubt(const struct journal_scan *scan)
{
    LOCK_SCOPE(&scan->group->mutex);
    g_array_set_size(scan->group->doubtful, 0);
    for (guint index = 0; index < scan->found->len; index++) {
        const struct journal_header *header = &scan_found(scan, index)->header;
        for (uint32_t i = 0; i < header->entry_count; i++)
            range_set_add(scan->group->doubtful, entry_stripes(&header->entries[i]));
    }
}

int journal_examine(struct group *group, uint32_t members, struct journal_scan **scan)
{
    if (group->replay_from == 0)
        forgive_failed_syncs(group);
    const int result = journal_scan_new(group, members, scan);
    if (result == 0)
        narrow_doubt(*scan);
    else if (result == GROUP_OUTDATED)
        group_doubt(group, all_stripes(group));
    return result;
}

static uint64_t first_unjournalled_stripe(const struct journal_scan *scan)
{
    uint64_t first = NO_STRIPE;
    for (guint index = 0; index < scan->found->len; index++) {
        const struct journal_header *header = &scan_found(scan, index)->header;
        for (uint32_t i = 0; i < header->entry_count; i++)
            first = header->entries[i].unjournalled ? MIN(first, header->entries[i].stripe) : first;
    }
    return first;
}

static void announce_replay(const struct journal_scan *scan)
{
    guint applied = 0;
    for (guint index = 0; index < scan->found->len; index++)
        applied += is_applied(scan_found(scan, index));
    events_add(scan->group->owner.events, EVENT_INFO, "group", scan->group->name,
               "has replayed its journal: %u of %u transactions were complete", applied,
               scan->found->len);
}

int journal_replay(struct journal_scan *scan)
{
    /* Of its own transactions, the process knows which were committed. */
    int result = scan->group->next_sequence == 0 ? journal_salvage(scan) : 0;
    if (result == 0 && drop_incomplete(scan))
        result = apply_records(scan);
    if (result == 0 && scan->group->next_sequence == 0 && scan->found->len > 0)
        announce_replay(scan);
    /* A target may be an older copy from this epoch, and replay brings it only what is journalled.
     */
    if (result == 0 && scan->group->next_sequence == 0)
        targets_rewind(scan->group, first_unjournalled_stripe(scan));
    if (result == 0 && range_length(scan->to_verify) > 0)
        group_want_verify(scan->group, scan->to_verify);
    return result;
}

/* What a scan has promised stands, and the records of a retired epoch are found by no later one. */
void journal_keep_scan(struct group *group, struct journal_scan *scan)
{
    const struct journal_scan *kept = group->stuck_scan;
    if (kept && (kept->epoch != scan->epoch ||
                 (kept->durable && !scan->durable && kept->from <= scan->from))) {
        journal_scan_free(scan);
        return;
    }
    g_clear_pointer(&group->stuck_scan, journal_scan_free);
    group->stuck_scan = scan;
}
