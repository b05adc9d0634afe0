/* Choosing the superblock that a group starts from, and loading its map. */
#include "raid/examine.h"
#include "raid/journal_scan.h"

/* What some members have stored. */
struct findings {
    uint32_t candidates;
    struct stored_group stored[MAX_MEMBERS];
    struct progress progress;
};

static void findings_free(struct findings *findings)
{
    for (uint32_t i = 0; i < MAX_MEMBERS; i++)
        stored_group_clear(&findings->stored[i]);
    g_free(findings);
}

typedef struct findings findings;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(findings, findings_free)

static int gather(struct group *group, uint32_t candidates, struct findings *found)
{
    found->candidates = candidates;
    if (!layout_survives(&group->layout, found->candidates))
        return -EIO;
    FOR_EACH_BIT (i, found->candidates) {
        const int result = member_read_superblock(group, &group->members[i], i, &found->stored[i]);
        if (result < 0)
            return result;
    }
    found->progress = progress_load(&group->progress_file);
    if (!config_store_knows_start(group->owner.config, found->progress.start))
        found->progress = (struct progress){0};
    return 0;
}

/* The candidates whose flaw, by the word of that superblock, is one of a set. */
static uint32_t with_flaw(const struct group *group, const struct findings *found,
                          const struct stored_group *judge, uint32_t flaws)
{
    uint32_t members = 0;
    FOR_EACH_BIT (i, found->candidates) {
        if (has_bit(flaws, member_flaw(group, &judge->state, judge->generation, i)))
            members |= bit(i);
    }
    return members;
}

static uint32_t outdated_members(const struct group *group, const struct findings *found,
                                 const struct stored_group *judge)
{
    return with_flaw(group, found, judge, bit(FLAW_OLDER) | bit(FLAW_FORKED));
}

static bool can_do_with(const struct group *group, const struct stored_group *stored,
                        uint32_t members)
{
    return layout_survives(&group->layout, members & ~stored->state.rebuilding);
}

/* Takes the map, and the list of lost ranges. */
static void install(struct group *group, struct stored_group *chosen, struct stripe_map *map)
{
    g_clear_pointer(&group->stuck_scan, journal_scan_free);
    group->next_stamp = MAX(group->next_stamp, chosen->state.stamp_ceiling);
    group->next_sequence = 0;
    group->writable = false;
    group->has_untrimmed_places = !chosen->state.clean && chosen->state.map.has_moves;

    LOCK_SCOPE(&group->mutex);
    g_clear_pointer(&group->map, stripe_map_free);
    group->map = map;
    group->state = chosen->state;
    group->generation = MAX(group->generation, chosen->generation);
    group->unexamined = layout_all_members(&group->layout) & ~group->map_sources;
    g_array_unref(group->lost);
    group->lost = g_steal_pointer(&chosen->lost);
    group->has_losses = group->lost->len > 0;
    FOR_EACH_BIT (i, group->map_sources) {
        if (stripe_map_behind(map, i) > 0)
            group->state.rebuilding |= bit(i);
    }
    g_array_set_size(group->undecided, 0);
    range_set_add(group->undecided, group->state.undecided);
    group->has_undecided = group->undecided->len > 0;
    group->replay_from = group->state.clean ? NO_REPLAY : 0;
    g_array_set_size(group->doubtful, 0);
    if (!group->state.clean)
        range_set_add(group->doubtful, all_stripes(group));
}

static int check_map_files(struct group *group, struct stripe_map *map, uint32_t last_version,
                           bool may_be_restored)
{
    uint32_t members = 0;
    FOR_EACH_BIT (i, group->map_sources)
        members |= drive_label(group->members[i].drive)->holds_map ? 0 : bit(i);
    uint32_t newest = NO_VERSION;
    bool has_gaps = false;
    const int result =
        members == 0 ? 0 : map_pages_survey_top(stripe_map_pages(map), &newest, &has_gaps);
    if (result < 0)
        return result;
    /* Files that were lost have been made again, and a crash has left them empty. */
    FOR_EACH_BIT (i, newest == NO_VERSION ? members : 0)
        group->members[i].lacks_map_file = true;
    /* Or it has left them half filled, and their loss has to be accepted again. */
    if (has_gaps && is_from_acceptance(newest, last_version))
        return GROUP_OUTDATED;
    /* The images have been restored from a backup without their map files. */
    return may_be_restored && newest > last_version ? GROUP_OUTDATED : 0;
}

static int start_from(struct group *group, struct stored_group *chosen, uint32_t trusted,
                      enum map_trust trust, bool untidy, bool may_be_restored)
{
    struct stripe_map *map = stripe_map_new(group);
    group->map_sources = trusted;
    struct map_findings found = {.is_untidy = untidy};
    int result = stripe_map_load(map, &chosen->state.map, chosen->directory, trust, &found);
    if (result == 0 && trust != MAP_UNVERSIONED)
        result = check_map_files(group, map, chosen->state.map.last_version, may_be_restored);
    if (result < 0) {
        stripe_map_free(map);
        return result;
    }
    group->map_has_gaps = found.has_gaps;
    if (found.is_untidy)
        group->rewrite_map = layout_all_members(&group->layout);
    install(group, chosen, map);
    return 0;
}

/* Of this array's own, if there is any. */
static struct stored_group *newest_of(const struct group *group, struct findings *found)
{
    uint32_t best = lowest_bit(found->candidates);
    FOR_EACH_BIT (i, found->candidates) {
        const struct member *member = &group->members[i];
        const struct member *rival = &group->members[best];
        const bool is_ours = member->is_ours && member->generation != 0;
        if (is_ours != (rival->is_ours && rival->generation != 0)
                ? is_ours
                : member->generation > rival->generation)
            best = i;
    }
    return &found->stored[best];
}

static bool has_gone_back(const struct group *group, const struct findings *found,
                          const struct stored_group *newest)
{
    return !config_store_knows_start(group->owner.config, newest->state.start) ||
           newest->generation < group->least_generation ||
           newest->state.epoch < found->progress.epoch;
}

/* A checkpoint that was cut short leaves the members' copies of the map different. */
static bool is_tidy(const struct findings *found, const struct stored_group *newest)
{
    FOR_EACH_BIT (i, found->candidates) {
        if (!found->stored[i].slots_agree || found->stored[i].generation != newest->generation)
            return false;
    }
    return newest->state.clean;
}

int group_assemble(struct group *group)
{
    g_autoptr(findings) found = g_new0(struct findings, 1);
    int result = gather(group, group_online_members(group) & ~group->membership.out, found);
    if (result < 0)
        return result;
    struct stored_group *newest = newest_of(group, found);
    const uint32_t trusted = with_flaw(group, found, newest, bit(FLAW_NONE));
    if (!can_do_with(group, newest, trusted | outdated_members(group, found, newest)))
        return trusted == found->candidates ? -EIO : -EUCLEAN;
    if (!can_do_with(group, newest, trusted) || has_gone_back(group, found, newest))
        return GROUP_OUTDATED;

    const bool tidy = is_tidy(found, newest);
    const enum map_trust trust = newest->state.map.last_version == NO_VERSION ? MAP_UNVERSIONED
                                 : tidy                                       ? MAP_TIDY
                                                                              : MAP_UNTIDY;
    /* Otherwise pages that are newer than the superblock are from a checkpoint that was cut short.
     */
    const bool may_be_restored = trust == MAP_TIDY && found->progress.epoch == 0;
    if ((result = start_from(group, newest, trusted, trust, !tidy, may_be_restored)) < 0)
        return result;
    if (found->progress.epoch == newest->state.epoch)
        group->progress = found->progress;
    FOR_EACH_BIT (i, trusted)
        config_store_note_generation(group->owner.config, group->spec.id, newest->state.seen[i]);
    return 0;
}

/* The one that most members agree with. */
static struct stored_group *best_supported(const struct group *group, struct findings *found)
{
    struct stored_group *best = newest_of(group, found);
    FOR_EACH_BIT (i, found->candidates) {
        struct stored_group *stored = &found->stored[i];
        if (stored->generation != 0 &&
            count_bits(with_flaw(group, found, stored, bit(FLAW_NONE))) >
                count_bits(with_flaw(group, found, best, bit(FLAW_NONE))))
            best = stored;
    }
    return best;
}

/* A member that is out counts again if the others have gone back to before it left. */
static void skip_stale_leavers(const struct group *group, struct findings *found)
{
    uint64_t newest = 0;
    FOR_EACH_BIT (i, found->candidates & ~group->membership.out)
        newest = MAX(newest, group->members[i].generation);
    FOR_EACH_BIT (i, found->candidates & group->membership.out) {
        if (group->members[i].generation < newest)
            found->candidates &= ~bit(i);
    }
}

/* Whatever else has been stored, on these images or on others, must never count again. */
static void abandon_the_rest(struct group *group, const struct findings *found)
{
    group->accepts_older = true;
    group->progress = (struct progress){0};
    group->generation =
        MAX(group->generation, MAX(group->least_generation, found->progress.epoch) + 1);
    LOCK_SCOPE(&group->mutex);
    group->mirrored = 0;
    for (uint32_t i = 0; i < group->layout.members; i++) {
        struct member *member = &group->members[i];
        group->next_stamp = MAX(group->next_stamp, found->stored[i].state.stamp_ceiling);
        group->state.copy_cursors[i] = group->state.copied_stripes[i] = 0;
        group->state.last_header_ends[i] = member->last_header_end = 0;
        member->map_version = NO_VERSION;
        member->rebuilt_span = (struct range){0, 0};
        if (!has_bit(group->map_sources, i))
            group->state.seen[i] = UINT64_MAX;
    }
}

/* The images may differ in age, so no write id is believed, and a verify makes parity agree. */
int group_assemble_older(struct group *group)
{
    g_autoptr(findings) found = g_new0(struct findings, 1);
    int result = gather(group, group_online_members(group), found);
    if (result < 0)
        return result;
    skip_stale_leavers(group, found);
    struct stored_group *chosen = best_supported(group, found);
    uint32_t trusted = with_flaw(group, found, chosen, bit(FLAW_NONE));
    if (!can_do_with(group, chosen, trusted))
        trusted |= outdated_members(group, found, chosen);
    if (!can_do_with(group, chosen, trusted))
        return -EIO;
    struct membership next = group->membership;
    next.out = layout_all_members(&group->layout) & ~trusted;
    chosen->state.start = config_store_start(group->owner.config);
    if ((result = group_record_membership(group, &next, NO_POSITION)) < 0 ||
        (result = start_from(group, chosen, trusted, MAP_UNVERSIONED, true, false)) < 0)
        return result;
    abandon_the_rest(group, found);
    group_want_verify(group, all_stripes(group));
    return 0;
}
