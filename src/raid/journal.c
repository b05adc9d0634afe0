#include "raid/journal.h"

#define JOURNAL_RESERVE_STEP_BYTES (512 * KIB)

/* On a host that is nearly full, what is left is for data, and epochs are short instead. */
#define TIGHT_JOURNAL_BYTES (2 * MIB)

/* A stripe's last holders stay: it must not become zeros. */
uint32_t entry_holders(const struct journal_entry *entry, uint32_t former, uint32_t members)
{
    const uint32_t left = former & ~(uint32_t)entry->skipped & ~(entry->written & ~members);
    if (entry->kind != ENTRY_UPDATE)
        return entry->written & members;
    return left != 0 ? left : former;
}

static int exchange_places(struct group *group, const struct journal_entry *entry)
{
    const int result = stripe_map_move(group->map, entry->stripe, entry->displacement);
    group->has_untrimmed_places = true;
    return result < 0 ? result
                      : stripe_map_move(group->map, layout_donor(&group->layout, entry->stripe),
                                        entry->donor_displacement);
}

int journal_update_map(struct group *group, const struct journal_entry *entry, uint32_t write_id,
                       uint32_t members)
{
    if (entry->kind != ENTRY_UPDATE && group->has_losses)
        group_forget_losses(group, entry_stripes(entry));
    if (entry->kind == ENTRY_CLEAR)
        return stripe_map_clear(group->map, entry_stripes(entry));

    struct stripe_state state;
    int result = stripe_map_get(group->map, entry->stripe, &state);
    if (result == 0 && entry_moves(entry))
        result = exchange_places(group, entry);
    return result < 0 ? result
                      : stripe_map_set(group->map, entry->stripe,
                                       entry_holders(entry, state.holders, members), entry->written,
                                       write_id);
}

static void queue_hole(struct group *group, struct drive_batch *io, uint32_t member,
                       uint64_t stripe, struct range places)
{
    while (places.start < places.end &&
           !has_bit(layout_stripe_members(&group->layout, places.start), member))
        places.start++;
    while (places.start < places.end &&
           !has_bit(layout_stripe_members(&group->layout, places.end - 1), member))
        places.end--;
    if (places.start == places.end)
        return;
    const uint64_t length = layout_cell_offset(&group->layout, places.end - 1) + CELL_BYTES -
                            layout_cell_offset(&group->layout, places.start);
    struct cell cells[2];
    const uint32_t count =
        member_cells(group, member, (struct stripe_site){stripe, places.start}, cells);
    for (uint32_t i = 0; i < count; i++)
        batch_add(io, cells[i].drive, HOST_PUNCH, cells[i].offset, NULL, length);
}

void journal_queue_holes(struct group *group, struct drive_batch *io, uint32_t member,
                         uint64_t stripe, const GArray *places)
{
    for (guint i = 0; i < places->len; i++)
        queue_hole(group, io, member, stripe, range_at(places, i));
}

/* Member by member, so that neighbouring cells merge into one operation. */
static void queue_pieces(struct group *group, struct drive_batch *io, uint32_t member,
                         const struct transaction *transaction, enum host_op_kind kind, bool aside)
{
    for (uint32_t i = 0; i < transaction->header.entry_count; i++) {
        const struct journal_entry *entry = &transaction->header.entries[i];
        const struct journal_piece *piece = &transaction->pieces[i][member];
        if (entry->aside != aside)
            continue;
        if (has_bit(entry->written, member))
            member_queue(group, io, member, kind, entry_site(group, entry), piece->element,
                         kind == HOST_PUNCH ? piece->emptied : piece->stored);
        else if (entry->kind == ENTRY_CLEAR && kind == HOST_PUNCH)
            journal_queue_holes(group, io, member, entry->stripe, transaction->cleared_places);
    }
}

/*
 * Running out of space half-way would leave the stripes unreadable until there is space again, so
 * it is found out first. On a roomy host that is not worth a system call for every piece.
 */
static int reserve_places(struct group *group, const struct transaction *transaction,
                          bool *proves_space)
{
    struct drive_batch io;
    batch_start(&io);
    bool tight = false;
    FOR_EACH_BIT (member, transaction->header.participants) {
        if (drive_space_is_tight(group->members[member].drive) ||
            (has_bit(group->mirrored, member) &&
             drive_space_is_tight(group->copies[member].target.drive))) {
            tight = true;
            queue_pieces(group, &io, member, transaction, HOST_RESERVE, false);
        }
    }
    *proves_space = !tight;
    for (uint32_t i = 0; i < transaction->header.entry_count; i++)
        *proves_space |= transaction->header.entries[i].was_unwritten;
    return batch_finish(&io);
}

static int prepare_map(struct group *group, const struct journal_header *header)
{
    int result = 0;
    for (uint32_t i = 0; i < header->entry_count && result == 0; i++) {
        const struct journal_entry *entry = &header->entries[i];
        result = entry->kind == ENTRY_CLEAR
                     ? stripe_map_prepare_holders(group->map, entry_stripes(entry))
                     : stripe_map_prepare(group->map, entry->stripe,
                                          entry->kind == ENTRY_FRESH || entry->skipped != 0);
        if (result == 0 && entry_moves(entry) &&
            (result = stripe_map_prepare_move(group->map, entry->stripe)) == 0)
            result =
                stripe_map_prepare_move(group->map, layout_donor(&group->layout, entry->stripe));
    }
    return result;
}

static void select_member(struct transaction *transaction, uint32_t member)
{
    for (uint32_t i = 0; i < transaction->header.entry_count; i++) {
        struct journal_entry *entry = &transaction->header.entries[i];
        const struct journal_piece *piece = &transaction->pieces[i][member];
        const bool has_payload = entry_has_payload(entry, member);
        entry->blocks = has_payload ? piece->stored : 0;
        entry->former_write_id = has_payload ? piece->former_write_id : 0;
    }
}

/*
 * A record counts toward the epoch with its header and all that it puts in place, which is never
 * less than its length. So the size of the journal also bounds the work of a checkpoint and of
 * replay.
 */
static uint64_t epoch_bytes_of(const struct journal_header *header, uint32_t member)
{
    uint64_t blocks = 1;
    for (uint32_t i = 0; i < header->entry_count; i++) {
        if (entry_has_payload(&header->entries[i], member))
            blocks += 1 + count_bits(header->entries[i].blocks);
    }
    return blocks * BLOCK_BYTES;
}

/* The journal takes host space as it is first used. */
static int reserve_journal(const struct group *group, struct member *member, uint64_t end)
{
    member->journal_reserved = MAX(member->journal_reserved, JOURNAL_FIRST_RESERVE_BYTES);
    if (end <= member->journal_reserved)
        return 0;
    if (end > TIGHT_JOURNAL_BYTES && member->journal_head > 0 &&
        drive_space_is_tight(member->drive))
        return -ENOSPC;
    const uint64_t wanted = round_up(end, JOURNAL_RESERVE_STEP_BYTES);
    const int result =
        drive_do(member->drive, HOST_RESERVE,
                 member->base + group->layout.journal_offset + member->journal_reserved, NULL,
                 wanted - member->journal_reserved);
    if (result == 0)
        member->journal_reserved = wanted;
    return result;
}

/* At the end of the epoch, or of the host's space, it starts again from the top. */
static int make_journal_room(struct group *group, struct member *member, uint64_t bytes,
                             uint64_t epoch_bytes)
{
    const int result = member->epoch_bytes + epoch_bytes <= group->layout.journal_bytes
                           ? reserve_journal(group, member, member->journal_head + bytes)
                           : -ENOSPC;
    if (result == -ENOSPC && member->journal_head > 0) {
        group->journal_full = true;
        return -EAGAIN;
    }
    return result;
}

static int take_positions(struct group *group, struct transaction *transaction,
                          uint64_t positions[MAX_MEMBERS])
{
    const uint32_t participants = transaction->header.participants;
    uint64_t bytes[MAX_MEMBERS] = {0};
    uint64_t epoch_bytes[MAX_MEMBERS] = {0};
    LOCK_SCOPE(&group->journal_mutex);
    FOR_EACH_BIT (i, participants) {
        select_member(transaction, i);
        bytes[i] = BLOCK_BYTES + journal_payload_bytes(&transaction->header, i);
        epoch_bytes[i] = epoch_bytes_of(&transaction->header, i);
        const int result = make_journal_room(group, &group->members[i], bytes[i], epoch_bytes[i]);
        if (result < 0)
            return result;
    }
    bool nears_end = false;
    FOR_EACH_BIT (i, participants) {
        positions[i] = group->members[i].journal_head;
        group->members[i].journal_head += bytes[i];
        group->members[i].epoch_bytes += epoch_bytes[i];
        nears_end |= group->members[i].epoch_bytes >= group->layout.journal_bytes / 8 * 7;
    }
    transaction->prepares_checkpoint = nears_end && !group->checkpoint_prepared;
    group->checkpoint_prepared |= nears_end;
    transaction->header.sequence = group->next_sequence++;
    transaction->link = (GList){.data = transaction};
    g_queue_push_tail_link(&group->committing, &transaction->link);
    const struct transaction *oldest = group->committing.head->data;
    transaction->header.committed_below = MIN(oldest->header.sequence, group->replay_from);
    return 0;
}

/* Puts the member's header block and packed tags at `out`, and returns how long they are. */
static uint64_t encode_record_start(struct transaction *transaction,
                                    const struct journal_place *place, uint8_t *out)
{
    struct journal_header *header = &transaction->header;
    uint8_t *packed = out + BLOCK_BYTES;
    uint64_t used = 0;
    for (uint32_t i = 0; i < header->entry_count; i++) {
        const struct journal_entry *entry = &header->entries[i];
        if (!entry_has_payload(entry, place->member))
            continue;
        tags_pack(transaction->pieces[i][place->member].element->tags, entry->rows, packed + used);
        used += count_bits(entry->rows) * PACKED_TAG_BYTES;
    }
    return journal_seal_record(header, place, out);
}

static void queue_stored_blocks(const struct transaction *transaction, uint32_t member,
                                struct drive_batch *io, struct drive *drive, uint64_t offset)
{
    for (uint32_t i = 0; i < transaction->header.entry_count; i++) {
        FOR_EACH_RUN (run, sectors_of_blocks(transaction->header.entries[i].blocks)) {
            batch_add(io, drive, HOST_WRITE_DURABLE, offset,
                      element_data(transaction->pieces[i][member].element, run.first),
                      run.count * SECTOR_BYTES);
            offset += run.count * SECTOR_BYTES;
        }
    }
}

static int write_records(struct group *group, uint32_t present, struct transaction *transaction,
                         const uint64_t positions[MAX_MEMBERS])
{
    uint8_t *out = transaction->scratch;
    struct drive_batch io;
    batch_start(&io);
    /* The real array journals only while it is degraded. */
    io.charged = (present & ~group->state.rebuilding) != layout_all_members(&group->layout);
    FOR_EACH_BIT (i, transaction->header.participants) {
        const struct member *member = &group->members[i];
        const struct journal_place place = {group->spec.id, group->state.epoch, i, positions[i]};
        const uint64_t offset = journal_offset(group, i, positions[i]);
        select_member(transaction, i);
        const uint64_t length = encode_record_start(transaction, &place, out);
        batch_add(&io, member->drive, HOST_WRITE_DURABLE, offset, out, length);
        queue_stored_blocks(transaction, i, &io, member->drive, offset + length);
        out += length;
    }
    return batch_finish(&io);
}

/*
 * Nothing counts on those places yet, so a failure leaves no stripe in doubt. A host that has no
 * space for them may still take the stripes in place, so that gives -EXDEV.
 */
static int write_aside(struct group *group, const struct transaction *transaction)
{
    uint32_t members = 0;
    for (uint32_t i = 0; i < transaction->header.entry_count; i++)
        members |=
            transaction->header.entries[i].aside ? transaction->header.entries[i].written : 0;
    if (members == 0)
        return 0;
    struct drive_batch io;
    batch_start(&io);
    io.hints = HINT_SYNCED_SOON;
    FOR_EACH_BIT (member, members)
        queue_pieces(group, &io, member, transaction, HOST_WRITE, true);
    int result = batch_finish(&io);
    if (result == 0)
        result = group_sync_members(group, members);
    if (result < 0)
        group->has_untrimmed_places = true;
    return result == -ENOSPC ? -EXDEV : result;
}

/*
 * The writer may drop its copy of an unjournalled stripe once this returns, so that has to be
 * synced. And a checkpoint stops all I/O, so most of its syncing is done beforehand.
 */
static int write_in_place(struct group *group, uint32_t present,
                          const struct transaction *transaction)
{
    uint32_t unjournalled_members = 0;
    uint32_t unjournalled_count = 0;
    for (uint32_t i = 0; i < transaction->header.entry_count; i++) {
        const struct journal_entry *entry = &transaction->header.entries[i];
        unjournalled_members |= entry_may_tear(entry) ? entry->written : 0;
        unjournalled_count += entry_may_tear(entry);
    }
    struct drive_batch io;
    batch_start(&io);
    io.hints = unjournalled_count == transaction->header.entry_count ? HINT_SYNCED_SOON : 0;
    FOR_EACH_BIT (member, transaction->header.participants) {
        queue_pieces(group, &io, member, transaction, HOST_WRITE, false);
        queue_pieces(group, &io, member, transaction, HOST_PUNCH, false);
    }
    const int result = batch_finish(&io);
    if (result < 0)
        return result;
    return group_sync_members(group,
                              transaction->prepares_checkpoint ? present : unjournalled_members);
}

static void conclude(struct group *group, struct transaction *transaction,
                     const uint64_t positions[MAX_MEMBERS], bool committed)
{
    LOCK_SCOPE(&group->journal_mutex);
    g_queue_unlink(&group->committing, &transaction->link);
    if (!committed)
        return;
    FOR_EACH_BIT (i, transaction->header.participants)
        group->members[i].last_header_end =
            MAX(group->members[i].last_header_end, (uint32_t)(positions[i] + BLOCK_BYTES));
    progress_add_below(&group->progress, transaction->header.committed_below);
    progress_add(&group->progress, transaction->header.sequence);
    progress_store(&group->progress_file, &group->progress);
}

static bool may_tear(const struct journal_header *header)
{
    for (uint32_t i = 0; i < header->entry_count; i++) {
        if (entry_may_tear(&header->entries[i]))
            return true;
    }
    return false;
}

static int commit(struct group *group, uint32_t present, struct transaction *transaction)
{
    struct journal_header *header = &transaction->header;
    uint64_t positions[MAX_MEMBERS] = {0};
    bool proves_space;
    int result = reserve_places(group, transaction, &proves_space);
    if (result == 0)
        result = prepare_map(group, header);
    if (result == 0)
        result = write_aside(group, transaction);
    if (result == 0)
        result = take_positions(group, transaction, positions);
    if (result < 0)
        return result;

    /* A durable write is also a sync, and its error may stand for earlier writes that were lost. */
    result = write_records(group, present, transaction, positions);
    if (result < 0 && result != -ENODEV)
        group_doubt_whole_epoch(group);
    /* Replay can then finish it, and until that succeeds readers are served from the records. */
    const bool is_recorded_whole = result == 0 && !may_tear(header);
    if (result == 0)
        result = write_in_place(group, present, transaction);
    for (uint32_t i = 0; i < header->entry_count && result == 0; i++)
        result = journal_update_map(group, &header->entries[i], header->write_id, present);
    for (uint32_t i = 0; i < header->entry_count && result < 0; i++)
        group_doubt(group, entry_stripes(&header->entries[i]));
    if (result < 0)
        group_require_replay(group, header->sequence);
    else if (proves_space)
        group_note_space(group, false);
    /* The rest of the epoch would only give the checkpoint more to sync again. */
    if (transaction->prepares_checkpoint)
        group->journal_full = true;
    group_review_map(group);
    conclude(group, transaction, positions, result == 0 || is_recorded_whole);
    return result;
}

/*
 * Replay has to learn of each transaction, whichever members are lost, and though one of them drops
 * its record. So others may have to get a header too.
 */
static uint32_t with_extra_participants(const struct group *group, uint32_t present,
                                        uint32_t participants)
{
    const uint32_t whole = present & ~group->state.rebuilding;
    const uint32_t first = lowest_bit(participants) & ~1U; /* of its pair, in RAID 10 */
    for (uint32_t i = 0; i < group->layout.members; i++) {
        if (count_bits(participants) > 1 && !layout_survives(&group->layout, whole & ~participants))
            break;
        participants |= present & bit((first + i) % group->layout.members);
    }
    return participants;
}

int journal_commit(struct group *group, uint32_t present, struct transaction *transaction)
{
    struct journal_header *header = &transaction->header;
    header->participants = 0;
    for (uint32_t i = 0; i < header->entry_count; i++)
        header->participants |=
            header->entries[i].kind == ENTRY_CLEAR ? present : header->entries[i].written;
    g_assert(header->participants != 0 && (header->participants & ~present) == 0);
    header->participants = with_extra_participants(group, present, header->participants);

    g_autoptr(GArray) cleared =
        header->entries[0].kind == ENTRY_CLEAR
            ? stripe_map_places(group->map, entry_stripes(&header->entries[0]))
            : NULL;
    transaction->cleared_places = cleared;
    const int result = targets_take_blame(group, commit(group, present, transaction));
    if (result == -ENOSPC)
        group_note_space(group, true);
    return result;
}
