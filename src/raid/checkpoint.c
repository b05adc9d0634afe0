/*
 * A checkpoint: what is in place is made durable, the stripe map is stored, and a superblock with a
 * new epoch makes every journal record obsolete.
 */
#include "raid/examine.h"
#include "raid/journal_scan.h"

#include "base/buffers.h"

/* More stamps than one epoch can use. */
#define STAMPS_PER_EPOCH (UINT64_C(1) << 32)

/* Members, and targets of members. */
struct receivers {
    struct member *all[2 * MAX_MEMBERS];
    uint32_t count;
};

static struct receivers receivers_of(struct group *group, uint32_t members, uint32_t targets)
{
    struct receivers receivers = {0};
    FOR_EACH_BIT (i, members)
        receivers.all[receivers.count++] = &group->members[i];
    FOR_EACH_BIT (i, targets & group->mirrored)
        receivers.all[receivers.count++] = &group->copies[i].target;
    return receivers;
}

/* What a checkpoint writes is reserved beforehand, so that a full host disk cannot prevent one. */
int member_reserve_metadata(struct group *group, const struct member *member, uint32_t position)
{
    const int result = drive_do(member->drive, HOST_RESERVE, member->base, NULL,
                                group->layout.journal_offset + JOURNAL_FIRST_RESERVE_BYTES);
    return result < 0 ? result : member_reserve_map(group, member, position);
}

static int sync_receivers(struct group *group, uint32_t members, uint32_t targets, bool with_map)
{
    const struct receivers receivers = receivers_of(group, members, targets);
    struct drive_batch io;
    batch_start(&io);
    for (uint32_t i = 0; i < receivers.count; i++) {
        batch_add_sync(&io, receivers.all[i]->drive);
        if (with_map)
            batch_add_map_sync(&io, receivers.all[i]->drive);
    }
    int result = batch_finish(&io);
    for (uint32_t i = 0; i < receivers.count && result == 0; i++) {
        const struct member *member = receivers.all[i];
        drive_await_syncs(member->drive);
        if (drive_failed_syncs(member->drive) != member->failed_syncs)
            result = drive_is_online(member->drive) ? -EAGAIN : -ENODEV;
    }
    /* A sync that fails may have thrown away what it could not write, unless that is known already.
     */
    if (result < 0 && result != -ENODEV && group->replay_from != 0)
        group_doubt_whole_epoch(group);
    return result;
}

int group_sync(struct group *group, uint32_t members, uint32_t targets)
{
    return sync_receivers(group, members, targets, false);
}

int group_sync_map(struct group *group, uint32_t members, uint32_t targets)
{
    return sync_receivers(group, members, targets, true);
}

int group_sync_members(struct group *group, uint32_t members)
{
    return group_sync(group, members, members);
}

int members_prove(struct group *group, uint32_t members)
{
    uint32_t unproven = 0;
    FOR_EACH_BIT (i, members)
        unproven |= group->members[i].unproven ? bit(i) : 0;
    g_auto(read_superblocks) superblocks = {0};
    int result = superblocks_read(group, unproven, &superblocks);
    if (result < 0)
        return result;
    g_autoptr(GPtrArray) held = g_ptr_array_new_with_free_func(g_free);
    struct drive_batch io;
    batch_start(&io);
    for (uint32_t i = 0; i < superblocks.count; i++)
        record_queue_again(&io, &superblocks.records[i], held);
    if ((result = batch_finish(&io)) < 0)
        return result;
    FOR_EACH_BIT (i, members)
        group->members[i].unproven = false;
    return 0;
}

static uint64_t next_slot_offset(const struct group *group, const struct member *member)
{
    const struct record_place place =
        superblock_place(&group->layout, group->spec.id, member->base);
    return record_slot_offset(&place, member->next_slot);
}

/*
 * Sets a bit in `*keepers` for each receiver, by its index, that gives the blocks back. The journal
 * is retired on the word of these writes, and they are few enough to be read back.
 */
static int write_and_read_back(struct group *group, const struct receivers *receivers,
                               uint8_t *blocks, uint64_t length, uint32_t *keepers)
{
    struct drive_batch io;
    batch_start(&io);
    for (uint32_t i = 0; i < receivers->count; i++)
        batch_add(&io, receivers->all[i]->drive, HOST_WRITE_DURABLE,
                  next_slot_offset(group, receivers->all[i]), blocks, length);
    int result = batch_finish(&io);
    if (result < 0)
        return result;
    g_autofree uint8_t *found = aligned_new(receivers->count * length);
    for (uint32_t i = 0; i < receivers->count; i++)
        batch_add(&io, receivers->all[i]->drive, HOST_READ,
                  next_slot_offset(group, receivers->all[i]), found + i * length, length);
    result = batch_finish(&io);
    for (uint32_t i = 0; i < receivers->count && result == 0; i++)
        *keepers |= memcmp(found + i * length, blocks, length) == 0 ? bit(i) : 0;
    return result;
}

/*
 * A member that drops it stays in use, since all else that it drops is caught too. But some member
 * has to have it, or the epoch's records could not be found. `*stored` becomes those that do.
 */
static int store_superblock(struct group *group, uint32_t members, const struct superblock *state,
                            uint32_t *stored)
{
    g_autoptr(GBytes) directory = stripe_map_directory(group->map);
    g_autoptr(GByteArray) payload = superblock_encode(state, group->lost, directory);
    const struct record_place place = superblock_place(&group->layout, group->spec.id, 0);
    uint64_t length;
    g_auto(padded_blocks) blocks = record_encode(&place, ++group->generation, payload, &length);

    const struct receivers receivers = receivers_of(group, members, group->mirrored);
    uint32_t keepers = 0;
    int result = write_and_read_back(group, &receivers, blocks.bytes, length, &keepers);
    if (result < 0)
        return result;
    for (uint32_t i = 0; i < receivers.count; i++) {
        struct member *member = receivers.all[i];
        if (has_bit(keepers, i)) {
            member->next_slot ^= 1;
            member->kept_generation = group->generation;
        } else {
            drive_count_errors(member->drive, 1);
        }
    }
    uint32_t index = 0;
    *stored = 0;
    FOR_EACH_BIT (i, members)
        *stored |= has_bit(keepers, index++) ? bit(i) : 0;
    /* A newcomer may have a superblock from another history, which must not outlast this one. */
    FOR_EACH_BIT (i, *stored == 0 ? members : members & ~*stored & ~group->map_sources)
        result = member_give_up(&group->members[i]);
    return result;
}

/* Generations of one start are above those of all earlier starts, even of abandoned ones. */
static void retire_journal(struct group *group, struct array_start start)
{
    group->generation = MAX(group->generation, (uint64_t)start.number << 32);
    group->writable = false;
    group->journal_full = false;
    group->checkpoint_prepared = false;
    group->next_sequence = 0;
    group->progress = (struct progress){.start = start, .epoch = group->generation + 1};
    for (uint32_t i = 0; i < group->layout.members; i++)
        group->members[i].journal_head = group->members[i].epoch_bytes = 0;

    LOCK_SCOPE(&group->mutex);
    group->state.epoch = group->progress.epoch;
    group->replay_from = NO_REPLAY;
    g_array_set_size(group->doubtful, 0);
}

static void describe_epoch(struct group *group, uint32_t members, struct superblock *next)
{
    next->epoch = group->progress.epoch;
    next->start = group->progress.start;
    next->map = stripe_map_root(group->map);
    next->undecided = range_set_span(group->undecided);
    next->stamp_ceiling = group->next_stamp + STAMPS_PER_EPOCH;
    next->config_generation = config_revision(group->owner.config);
    for (uint32_t i = 0; i < group->layout.members; i++)
        next->last_header_ends[i] = has_bit(members, i) ? 0 : member_last_header_end(group, i);
    FOR_EACH_BIT (i, members)
        next->terms[i] = group->membership.terms[i];
}

/* Once a superblock of the new epoch is durable. */
static void forget_epoch(struct group *group, uint32_t members, const struct superblock *next)
{
    group_forget_undecided(group);
    g_clear_pointer(&group->stuck_scan, journal_scan_free);
    group->accepts_older = false;
    group->map_sources = members;
    LOCK_SCOPE(&group->mutex);
    group->state.map = next->map;
    for (uint32_t i = 0; i < group->layout.members; i++) {
        struct member *member = &group->members[i];
        group->state.last_header_ends[i] = next->last_header_ends[i];
        group->copies[i].has_moved_on = false;
        member->last_header_end = 0;
        member->rebuilt_span = (struct range){0, 0};
        member->rebuilt_count = 0;
        member->lacks_map_file &= !has_bit(members, i);
        member->map_version = has_bit(members, i) ? next->map.last_version : member->map_version;
    }
}

int checkpoint_as(struct group *group, uint32_t members, struct superblock next)
{
    int result = members_check_unchanged(group, members);
    if (result == 0)
        result = group_renew_map(group, members & group->rewrite_map);
    if (result == 0)
        result = group_store_map(group, members);
    if (result == 0)
        result = members_prove(group, members);
    if (result < 0)
        return result;
    group->rewrite_map = 0;

    uint32_t stored;
    retire_journal(group, config_store_start(group->owner.config));
    describe_epoch(group, members, &next);
    if ((result = store_superblock(group, members, &next, &stored)) < 0)
        return result;
    forget_epoch(group, members, &next);
    next.undecided = (struct range){0, 0};

    /* The second copy can say who has the first, which exposes an image that is put back. */
    FOR_EACH_BIT (i, stored)
        next.seen[i] = group->generation;
    if ((result = store_superblock(group, members, &next, &stored)) < 0)
        return result;

    progress_create(&group->progress_file);
    progress_store(&group->progress_file, &group->progress);
    config_store_note_generation(group->owner.config, group->spec.id, next.epoch);
    /* Without the others, a member that has dropped it must not pass for the whole group. */
    if (stored != members &&
        (result = group_record_membership(group, &group->membership, NO_POSITION)) < 0)
        return result;
    group->writable = !next.clean;
    LOCK_SCOPE(&group->mutex);
    group->state = next;
    return 0;
}

int checkpoint(struct group *group, uint32_t members)
{
    struct superblock next = group->state;
    next.clean = false;
    return checkpoint_as(group, members, next);
}
