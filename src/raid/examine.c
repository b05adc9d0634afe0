#include "raid/examine.h"

#include "base/buffers.h"
#include "config/starts.h"
#include "raid/journal.h"

void stored_group_clear(struct stored_group *stored)
{
    g_clear_pointer(&stored->lost, g_array_unref);
    g_clear_pointer(&stored->directory, g_bytes_unref);
}

int superblocks_read(const struct group *group, uint32_t members, struct superblocks *superblocks)
{
    superblocks->count = 0;
    FOR_EACH_BIT (i, members)
        superblocks->records[superblocks->count++] = (struct drive_record){
            group->members[i].drive,
            .place = superblock_place(&group->layout, group->spec.id, group->members[i].base)};
    return records_read(superblocks->records, superblocks->count);
}

void superblocks_clear(struct superblocks *superblocks)
{
    for (uint32_t i = 0; i < superblocks->count; i++)
        g_clear_pointer(&superblocks->records[i].found.payload, g_bytes_unref);
}

/* `record` is left without its payload. */
static void decode_stored(const struct layout *layout, struct slot_record *record,
                          struct stored_group *stored)
{
    stored->lost = range_set_new();
    const bool valid = record->payload && superblock_decode(record, layout, &stored->state,
                                                            stored->lost, &stored->directory);
    g_clear_pointer(&record->payload, g_bytes_unref);
    if (!valid)
        stored->state = (struct superblock){0};
    else if (stored->state.start.id == 0)
        stored->state.start.number = start_number_of(stored->state.config_generation);
    stored->generation = valid ? record->generation : 0;
}

static int read_stored(const struct layout *layout, uint64_t group_id, struct drive *drive,
                       struct slot_record *record, struct stored_group *stored)
{
    const struct record_place place =
        superblock_place(layout, group_id, label_user_offset(drive_label(drive)));
    const int result = record_read(drive, &place, record);
    decode_stored(layout, record, stored);
    return result == 0 && record->newer_format ? -EPROTONOSUPPORT : result;
}

uint64_t group_member_config_generation(const struct group_spec *spec, struct drive *drive,
                                        struct array_start *start)
{
    const struct layout layout = layout_of(spec->level, spec->members, spec->member_bytes);
    g_auto(stored_group) stored = {0};
    (void)read_stored(&layout, spec->id, drive, &(struct slot_record){0}, &stored);
    *start = stored.state.start;
    return stored.state.config_generation;
}

int member_read_superblock(struct group *group, struct member *member, uint32_t position,
                           struct stored_group *stored)
{
    const struct group_owner *owner = &group->owner;
    const struct superblock *state = &stored->state;
    struct slot_record record;
    const int result = read_stored(&group->layout, group->spec.id, member->drive, &record, stored);
    if (result < 0)
        return result;

    /* A checkpoint leaves consecutive generations, of which the second confirms the first. */
    stored->slots_agree = record.other_generation + 1 == stored->generation &&
                          state->seen[position] == record.other_generation;
    member->generation = stored->generation;
    member->confirmed_generation = state->seen[position];
    member->epoch = state->epoch;
    member->age = (struct image_age){stored->generation, state->start.number, state->clean};
    member->is_format_1 = state->start.id == 0;
    member->is_ours = config_store_knows_start(owner->config, state->start);
    member->map_version = state->map.last_version;
    member->lacks_map_file |= drive_lacks_map_file(member->drive);
    member->next_slot = record.worse_slot;
    member->unproven = stored->generation != 0;
    return member->is_ours && state->config_generation > config_revision(owner->config) ? -ESTALE
                                                                                        : 0;
}

enum flaw member_flaw(const struct group *group, const struct superblock *state,
                      uint64_t generation, uint32_t position)
{
    const struct member *member = &group->members[position];
    if (state->terms[position] != group->membership.terms[position])
        return FLAW_SPARE;
    if (member->generation == 0)
        return FLAW_DAMAGED;
    if (member->is_ours != config_store_knows_start(group->owner.config, state->start))
        return FLAW_FORKED;
    if (member->generation < state->seen[position])
        return FLAW_OLDER;
    return member->confirmed_generation > generation ? FLAW_FORKED : FLAW_NONE;
}

static struct image_age age_of(const struct group *group, uint32_t position)
{
    return group->map && !has_bit(group->unexamined, position)
               ? (struct image_age){group->generation, group->state.start.number,
                                    group->state.clean}
               : group->members[position].age;
}

/* That of the oldest member among the newest that are enough. */
struct image_age group_image_age(struct group *group)
{
    struct image_age newest = {0};
    rwlock_read(&group->gate);
    const uint32_t online = group_online_members(group);
    FOR_EACH_BIT (i, online) {
        const struct image_age age = age_of(group, i);
        uint32_t as_new = 0;
        FOR_EACH_BIT (j, online)
            as_new |= age_of(group, j).generation >= age.generation ? bit(j) : 0;
        if (age.generation > newest.generation && layout_survives(&group->layout, as_new))
            newest = age;
    }
    rwlock_unlock(&group->gate);
    return newest;
}

/* A write that is cut short, or a damaged slot, leaves a generation that is off by one at most. */
int members_check_unchanged(struct group *group, uint32_t members)
{
    uint32_t keepers = 0;
    FOR_EACH_BIT (i, members)
        keepers |= group->members[i].kept_generation != 0 ? bit(i) : 0;
    g_auto(read_superblocks) superblocks = {0};
    (void)superblocks_read(group, keepers, &superblocks);
    struct drive_record *next = superblocks.records;
    int result = 0;
    FOR_EACH_BIT (i, keepers) {
        const struct member *member = &group->members[i];
        struct slot_record *record = &next++->found;
        g_auto(stored_group) stored = {0};
        decode_stored(&group->layout, record, &stored);
        if (record->newer_format || stored.generation == 0)
            continue;
        if (stored.generation + 1 < member->kept_generation ||
            !config_store_knows_start(group->owner.config, stored.state.start))
            result = drive_give_up(member->drive, "its image has been overwritten with another");
    }
    return result;
}

/* If not, it has taken part in a checkpoint that was cut short. */
static bool has_confirmed_epoch(const struct group *group, uint32_t position)
{
    return group->members[position].generation - 1 <= group->state.seen[position];
}

/* A copy of its image that was made during its last epoch has the same superblock. */
static int check_last_record(const struct group *group, uint32_t position, bool *is_missing)
{
    const struct member *member = &group->members[position];
    const uint64_t end = member_last_header_end(group, position);
    if (end == 0 || !has_confirmed_epoch(group, position))
        return 0;
    const struct journal_place place = {group->spec.id, member->epoch, position, end - BLOCK_BYTES};
    g_autofree uint8_t *block = aligned_new(BLOCK_BYTES);
    struct journal_header header;
    const int result =
        drive_do(member->drive, HOST_READ, journal_offset(group, position, place.position), block,
                 BLOCK_BYTES);
    *is_missing = result == 0 && !journal_header_decode(block, &place, &group->layout, &header);
    return result;
}

static int examine(struct group *group, uint32_t position, enum flaw *flaw, bool *lacks_record)
{
    struct member *member = &group->members[position];
    g_auto(stored_group) stored = {0};
    const int result = member_read_superblock(group, member, position, &stored);
    if (result < 0)
        return result;
    *flaw = member_flaw(group, &group->state, group->generation, position);
    if (*flaw == FLAW_NONE && member->is_format_1 && has_bit(group->membership.out, position))
        *flaw = FLAW_FORMAT_1;
    if (*flaw != FLAW_NONE || !has_confirmed_epoch(group, position))
        member->map_version = NO_VERSION;
    return *flaw == FLAW_NONE ? check_last_record(group, position, lacks_record) : 0;
}

static bool can_do_with(const struct group *group, uint32_t members)
{
    return layout_survives(&group->layout,
                           members & ~group->membership.out & ~group->state.rebuilding);
}

/* Where the group cannot do without them, replay finds out what they lack. */
static void judge_laggards(struct group *group, struct roster *roster, uint32_t laggards)
{
    FOR_EACH_BIT (i, laggards) {
        if (has_bit(group->membership.out, i) ||
            can_do_with(group, roster->online & ~roster->blank & ~bit(i))) {
            roster->blank |= bit(i);
            roster->flaws[i] = FLAW_OLDER;
            group->members[i].map_version = NO_VERSION;
        } else if (can_do_with(group, roster->online & ~roster->blank)) {
            group_doubt_whole_epoch(group);
        }
    }
}

int examine_members(struct group *group, struct roster *roster)
{
    *roster = (struct roster){.online = group_online_members(group)};
    uint32_t laggards = 0;
    uint32_t outdated = 0;
    FOR_EACH_BIT (i, roster->online & group->unexamined) {
        bool lacks_record = false;
        const int result = examine(group, i, &roster->flaws[i], &lacks_record);
        if (result == -ESTALE || result == -EPROTONOSUPPORT) {
            roster->online &= ~bit(i);
            roster->refusal = result;
        } else if (result < 0) {
            return result;
        }
        roster->blank |= roster->flaws[i] != FLAW_NONE ? bit(i) : 0;
        outdated |= roster->flaws[i] >= FLAW_OLDER ? bit(i) : 0;
        laggards |= lacks_record ? bit(i) : 0;
    }
    judge_laggards(group, roster, laggards);
    roster->trusted = roster->online & ~group->membership.out & ~roster->blank;
    group->map_sources = roster->trusted;
    if ((roster->trusted & group->unexamined) != 0)
        map_pages_forget_clean(stripe_map_pages(group->map));
    if (can_do_with(group, roster->trusted))
        return 0;
    if (roster->refusal < 0)
        return roster->refusal;
    return can_do_with(group, roster->trusted | outdated) ? GROUP_OUTDATED : -EIO;
}

void roster_announce(const struct group *group, const struct roster *roster, uint32_t members)
{
    static const char *const reasons[] = {
        [FLAW_DAMAGED] = "it has no superblock that can be read",
        [FLAW_FORMAT_1] = "it left before the upgrade, so its image cannot show its age",
        [FLAW_OLDER] = "its image is an older copy, or has missed writes",
        [FLAW_FORKED] = "its image comes from another copy of this array",
    };
    FOR_EACH_BIT (i, members) {
        if (reasons[roster->flaws[i]])
            events_add(group->owner.events,
                       roster->flaws[i] == FLAW_FORMAT_1 ? EVENT_INFO : EVENT_ALERT, "group",
                       group->name, "rebuilds drive %s in full: %s",
                       serial_text(group->membership.serials[i]).text, reasons[roster->flaws[i]]);
    }
}
