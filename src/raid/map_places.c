/*
 * Finding the places of stripes again.
 *
 * Places are only ever permuted, among the stripes whose pages of holders exist. So those that the
 * map does not give to any stripe, the *vacant* ones, are exactly those of the stripes that have
 * none, the *homeless* ones. The tags there tell which is whose: a seal names its stripe, and a
 * move renews every write id, so a copy that a stripe has left behind does not match the map.
 */
#include "raid/map_repair.h"

#include "base/buffers.h"
#include "raid/stripe_set.h"

struct census {
    struct group *group;
    uint32_t members;
    struct stripe_set vacant;
    struct stripe_set written; /* of the homeless */
    struct stripe_set unwritten;
    uint64_t first_vacant[MAX_MEMBERS]; /* at the earliest, by the first member that it is on */
};

static void census_clear(struct census *census)
{
    stripe_set_clear(&census->vacant);
    stripe_set_clear(&census->written);
    stripe_set_clear(&census->unwritten);
}

typedef struct census place_census;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(place_census, census_clear)

static int move_to(struct group *group, uint64_t stripe, uint64_t place)
{
    return stripe_map_move(group->map, stripe, layout_displacement(&group->layout, stripe, place));
}

static int recall(struct group *group, uint64_t stripe, uint64_t place)
{
    uint32_t displacement;
    const int result = stripe_map_displacement(group->map, stripe, &displacement);
    return result == -EUCLEAN ? move_to(group, stripe, place) : result;
}

static int recall_entry(struct group *group, const struct journal_entry *entry)
{
    const uint64_t place = entry_site(group, entry).place;
    if (!entry_moves(entry))
        return entry->kind == ENTRY_CLEAR ? 0 : recall(group, entry->stripe, place);
    const uint64_t donor = layout_donor(&group->layout, entry->stripe);
    const int result = recall(group, donor, place);
    return result < 0 ? result
                      : recall(group, entry->stripe,
                               layout_place(&group->layout, donor, entry->donor_displacement));
}

/* The first entry to name a stripe counts, whether or not it will be applied. */
int places_recall(const struct journal_scan *scan)
{
    int result = 0;
    for (guint index = 0; index < scan->found->len; index++) {
        const struct journal_header *header = &scan_found(scan, index)->header;
        for (uint32_t i = 0; i < header->entry_count && result == 0; i++)
            result = recall_entry(scan->group, &header->entries[i]);
    }
    return result;
}

static int claim_places(struct census *census, bool written)
{
    struct stripe_map *map = census->group->map;
    struct stripe_set *homeless = written ? &census->written : &census->unwritten;
    g_autofree struct page_survey *survey = g_new(struct page_survey, 1);
    for (struct range rest = all_stripes(census->group), part;
         stripe_map_take_page(map, &rest, &part);) {
        const int result = stripe_map_survey(map, part, survey);
        if (result < 0)
            return result;
        for (uint64_t i = 0; i < range_length(part); i++) {
            if (survey->written[i] == written &&
                !stripe_set_take(&census->vacant, survey->places[i]))
                stripe_set_add(homeless, part.start + i);
        }
    }
    return 0;
}

/* If two stripes have one place, a written one keeps it. */
static int take_census(struct census *census, struct group *group, uint32_t members)
{
    const uint64_t stripes = group->layout.stripes;
    *census = (struct census){group, members, stripe_set_new(stripes), stripe_set_new(stripes),
                              .unwritten = stripe_set_new(stripes)};
    for (struct range rest = all_stripes(group), part;
         stripe_map_take_page(group->map, &rest, &part);) {
        while (part.start < part.end)
            stripe_set_add(&census->vacant, part.start++);
    }
    const int result = claim_places(census, true);
    return result < 0 ? result : claim_places(census, false);
}

struct search {
    struct census *census;
    GHashTable *by_write_id; /* range sets of the homeless stripes that have it */
    uint8_t *tags;           /* a block from each member, of one place */
};

static bool names_a_write(uint32_t write_id)
{
    return write_id != ANY_WRITE && write_id != FORGOTTEN_WRITE;
}

static int index_stripe(struct search *search, uint64_t stripe)
{
    struct group *group = search->census->group;
    uint32_t write_ids[MAX_MEMBERS];
    const int result = stripe_map_write_ids(group->map, stripe, write_ids);
    for (uint32_t i = 0; i < group->layout.columns && result == 0; i++) {
        if (!names_a_write(write_ids[i]))
            continue;
        GArray *stripes = g_hash_table_lookup(search->by_write_id, GUINT_TO_POINTER(write_ids[i]));
        if (!stripes) {
            stripes = range_set_new();
            g_hash_table_insert(search->by_write_id, GUINT_TO_POINTER(write_ids[i]), stripes);
        }
        range_set_add(stripes, one_stripe(stripe));
    }
    return result;
}

/* The stripes that the ids in the tags suggest. */
static GArray *candidates_among(const struct search *search, uint32_t members)
{
    GArray *candidates = range_set_new();
    uint32_t last_id = ANY_WRITE;
    FOR_EACH_BIT (member, members) {
        const struct element element = {.tags = search->tags + member * BLOCK_BYTES};
        for (uint32_t sector = 0; sector < ELEMENT_SECTORS; sector++) {
            const uint32_t write_id = element_write_id(&element, sector);
            const GArray *stripes =
                write_id == last_id
                    ? NULL
                    : g_hash_table_lookup(search->by_write_id, GUINT_TO_POINTER(write_id));
            for (guint i = 0; stripes && i < stripes->len; i++)
                range_set_add(candidates, range_at(stripes, i));
            last_id = write_id;
        }
    }
    return candidates;
}

/* Whether the tags are those of the stripe's last write: on all its holders, or on any. */
static int match_tags(const struct search *search, uint64_t stripe, bool on_all, bool *matches)
{
    struct group *group = search->census->group;
    uint32_t write_ids[MAX_MEMBERS];
    uint32_t holders;
    uint32_t agreeing = 0;
    int result = stripe_map_holders(group->map, stripe, &holders);
    if (result < 0 || (result = stripe_map_write_ids(group->map, stripe, write_ids)) < 0)
        return result;
    holders &= search->census->members;
    for (uint32_t i = 0; i < group->layout.columns; i++) {
        const uint32_t member = layout_member(&group->layout, stripe, i);
        const struct element element = {.tags = search->tags + member * BLOCK_BYTES,
                                        .address = element_address(group, member, stripe)};
        if (has_bit(holders, member) && names_a_write(write_ids[i]) &&
            element_has_write(&element, write_ids[i]))
            agreeing |= bit(member);
    }
    *matches = agreeing != 0 && (agreeing == holders || !on_all);
    return 0;
}

static int settle(struct census *census, uint64_t stripe, uint64_t place)
{
    (void)stripe_set_take(&census->written, stripe);
    (void)stripe_set_take(&census->vacant, place);
    const int result = move_to(census->group, stripe, place);
    return result < 0 ? result : group_store_map_if_due(census->group, census->members);
}

static int search_place(struct search *search, uint64_t place, bool on_all)
{
    struct group *group = search->census->group;
    const uint32_t members = layout_stripe_members(&group->layout, place);
    struct drive_batch io;
    batch_start(&io);
    FOR_EACH_BIT (i, members & search->census->members)
        batch_add(&io, group->members[i].drive, HOST_READ, cell_offset(group, i, place),
                  search->tags + i * BLOCK_BYTES, BLOCK_BYTES);
    int result = batch_finish(&io);
    if (result < 0)
        return result;

    g_autoptr(GArray) candidates = candidates_among(search, members & search->census->members);
    for (guint i = 0; i < candidates->len; i++) {
        for (struct range rest = range_at(candidates, i); rest.start < rest.end; rest.start++) {
            bool matches = false;
            if (layout_stripe_members(&group->layout, rest.start) == members &&
                stripe_set_has(&search->census->written, rest.start))
                result = match_tags(search, rest.start, on_all, &matches);
            if (result < 0 || matches)
                return result < 0 ? result : settle(search->census, rest.start, place);
        }
    }
    return 0;
}

static int search_vacant_places(struct search *search, bool on_all)
{
    FOR_EACH_STRIPE (place, &search->census->vacant) {
        const int result =
            search->census->written.count > 0 ? search_place(search, place, on_all) : 0;
        if (result < 0)
            return result;
    }
    return 0;
}

int places_find_stripes(struct group *group, uint32_t members, GArray *missing)
{
    g_autoptr(GHashTable) by_write_id =
        g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)g_array_unref);
    g_autofree uint8_t *tags = aligned_new(MAX_MEMBERS * BLOCK_BYTES);
    g_auto(place_census) census;
    struct search search = {&census, by_write_id, tags};
    int result = take_census(&census, group, members);
    FOR_EACH_STRIPE (stripe, &census.written)
        result = result < 0 ? result : index_stripe(&search, stripe);
    /* One member alone counts last, since a misdirected write leaves sound tags next door. */
    if (result == 0 && g_hash_table_size(by_write_id) > 0 &&
        (result = search_vacant_places(&search, true)) == 0)
        result = search_vacant_places(&search, false);
    FOR_EACH_STRIPE (stripe, &census.written)
        range_set_add(missing, one_stripe(stripe));
    return result;
}

/*
 * A missing stripe may be given a place that has a stale copy of it. Its forgotten write ids guard
 * against that, but only until older images are next accepted.
 */
static int erase_vacant_tags(const struct census *census)
{
    struct group *group = census->group;
    _Alignas(BLOCK_BYTES) uint8_t zeros[BLOCK_BYTES] = {0};
    struct drive_batch io;
    batch_start(&io);
    FOR_EACH_STRIPE (place, &census->vacant) {
        FOR_EACH_BIT (member, census->members & layout_stripe_members(&group->layout, place))
            batch_add(&io, group->members[member].drive, HOST_WRITE,
                      cell_offset(group, member, place), zeros, sizeof zeros);
    }
    const int result = batch_finish(&io);
    return result < 0 ? result : group_sync_members(group, census->members);
}

/* There are as many on the stripe's members as there are stripes that need one. */
static int settle_anywhere(struct census *census, uint64_t stripe)
{
    const struct layout *layout = &census->group->layout;
    const uint32_t members = layout_stripe_members(layout, stripe);
    if (stripe_set_has(&census->vacant, stripe))
        return settle(census, stripe, stripe);
    for (uint64_t *place = &census->first_vacant[lowest_bit(members)];
         (*place = stripe_set_next(&census->vacant, *place)) != NO_STRIPE; ++*place) {
        if (layout_stripe_members(layout, *place) == members)
            return settle(census, stripe, *place);
    }
    return -EUCLEAN;
}

static int settle_all(struct census *census, const struct stripe_set *stripes)
{
    FOR_EACH_STRIPE (stripe, stripes) {
        const int result = settle_anywhere(census, stripe);
        if (result < 0)
            return result;
    }
    return 0;
}

int places_share_out(struct group *group, uint32_t members, const GArray *missing)
{
    g_auto(place_census) census;
    int result = take_census(&census, group, members);
    /* Any other is in a gap that has opened since the search. */
    FOR_EACH_STRIPE (stripe, &census.written) {
        if (result == 0 && !range_set_overlaps(missing, one_stripe(stripe)))
            result = -EUCLEAN;
    }
    if (result == 0 && (result = settle_all(&census, &census.unwritten)) == 0 &&
        census.written.count > 0)
        result = erase_vacant_tags(&census);
    return result < 0 ? result : settle_all(&census, &census.written);
}
