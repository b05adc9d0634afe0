#include "raid/stripe_map.h"

#include "base/checksum.h"
#include "base/codec.h"
#include "raid/internal.h"

/* More than the drives that may have damaged copies while the group is sound. */
#define COPIES_COMPARED (MAX_PARITY + 1)

#define PORTION_PAGES 256U

/* A run that a crash has ended may have used versions that no superblock knows of. */
#define MOST_VERSIONS_SKIPPED 1024U

struct stripe_map {
    const struct layout *layout;
    struct map_pages *pages;

    /* Guards the directory, which has a bit for each page of holders that exists. */
    struct mutex mutex;
    GByteArray *directory;

    atomic_bool has_moves;
    _Atomic uint64_t written;
    _Atomic uint64_t behind[MAX_MEMBERS];
};

/* The holders of some stripes of one page. */
struct run {
    struct range stripes;
    uint8_t holders[MAP_PAGE_BYTES];
};

struct counts {
    uint64_t written;
    uint64_t behind[MAX_MEMBERS];
};

static bool has_holders_page(struct stripe_map *map, uint64_t stripe)
{
    struct range rest = one_stripe(stripe);
    struct range taken;
    return stripe_map_take_page(map, &rest, &taken);
}

static bool is_page_in_use(void *context, uint64_t page)
{
    struct stripe_map *map = context;
    const struct layout *layout = map->layout;
    if (page < layout->map_pages)
        return has_holders_page(map, page * MAP_PAGE_STRIPES);
    if (page < layout->place_pages_start || page >= layout->level_starts[1])
        return true;
    return map->has_moves &&
           has_holders_page(map, (page - layout->place_pages_start) * MAP_PAGE_PLACES);
}

struct stripe_map *stripe_map_new(struct group *group)
{
    struct stripe_map *map = g_new0(struct stripe_map, 1);
    map->layout = &group->layout;
    map->pages = map_pages_new(group, is_page_in_use, map);
    mutex_init(&map->mutex, RANK_STRIPE_MAP);
    map->directory = g_byte_array_new();
    return map;
}

void stripe_map_free(struct stripe_map *map)
{
    map_pages_free(map->pages);
    g_byte_array_unref(map->directory);
    g_free(map);
}

struct map_pages *stripe_map_pages(const struct stripe_map *map)
{
    return map->pages;
}

struct map_root stripe_map_root(struct stripe_map *map)
{
    struct map_root root = *map_pages_root(map->pages);
    root.has_moves = map->has_moves;
    return root;
}

GBytes *stripe_map_directory(struct stripe_map *map)
{
    LOCK_SCOPE(&map->mutex);
    return g_bytes_new(map->directory->data, map->directory->len);
}

static void note_page(struct stripe_map *map, uint64_t page)
{
    LOCK_SCOPE(&map->mutex);
    while (map->directory->len <= page / 8)
        put8(map->directory, 0);
    map->directory->data[page / 8] |= (uint8_t)bit(page % 8);
}

bool stripe_map_take_page(struct stripe_map *map, struct range *rest, struct range *taken)
{
    LOCK_SCOPE(&map->mutex);
    for (uint64_t page = rest->start / MAP_PAGE_STRIPES;
         page / 8 < map->directory->len && MAX(rest->start, page * MAP_PAGE_STRIPES) < rest->end;
         page++) {
        if (has_bit(map->directory->data[page / 8], page % 8)) {
            taken->start = MAX(rest->start, page * MAP_PAGE_STRIPES);
            taken->end = rest->start = MIN(rest->end, (page + 1) * MAP_PAGE_STRIPES);
            return true;
        }
    }
    return false;
}

static uint64_t holders_offset(uint64_t stripe)
{
    return stripe % MAP_PAGE_STRIPES * sizeof(uint16_t);
}

static int read_run(struct stripe_map *map, struct run *run)
{
    return map_pages_read(map->pages, run->stripes.start / MAP_PAGE_STRIPES,
                          holders_offset(run->stripes.start), run->holders,
                          range_length(run->stripes) * sizeof(uint16_t));
}

static uint8_t *entry_in(struct run *run, uint64_t stripe)
{
    return run->holders + (stripe - run->stripes.start) * sizeof(uint16_t);
}

static uint32_t holders_in(const struct stripe_map *map, struct run *run, uint64_t stripe)
{
    const uint32_t stored = load16(entry_in(run, stripe));
    return stored == 0 ? 0 : stored & layout_stripe_members(map->layout, stripe);
}

static uint32_t members_behind(const struct stripe_map *map, uint64_t stripe, uint32_t holders)
{
    return holders == 0 ? 0 : layout_stripe_members(map->layout, stripe) & ~holders;
}

static void count_change(struct stripe_map *map, uint64_t stripe, uint32_t former, uint32_t holders)
{
    if (former == holders)
        return;
    const uint32_t was_behind = members_behind(map, stripe, former);
    const uint32_t is_behind = members_behind(map, stripe, holders);
    FOR_EACH_BIT (member, is_behind & ~was_behind)
        map->behind[member]++;
    FOR_EACH_BIT (member, was_behind & ~is_behind)
        map->behind[member]--;
    if (former == 0)
        map->written++;
    if (holders == 0)
        map->written--;
}

static int count_page(struct stripe_map *map, struct range stripes, struct counts *counts)
{
    struct run run;
    run.stripes = stripes;
    const int result = read_run(map, &run);
    for (uint64_t stripe = stripes.start; stripe < stripes.end && result == 0; stripe++) {
        const uint32_t holders = holders_in(map, &run, stripe);
        counts->written += holders != 0;
        FOR_EACH_BIT (member, members_behind(map, stripe, holders))
            counts->behind[member]++;
    }
    return result;
}

static void set_counts(struct stripe_map *map, const struct counts *counts)
{
    map->written = counts->written;
    for (uint32_t i = 0; i < MAX_MEMBERS; i++)
        map->behind[i] = counts->behind[i];
}

int stripe_map_count(struct stripe_map *map)
{
    struct counts counts = {0};
    for (struct range rest = {0, map->layout->stripes}, part;
         stripe_map_take_page(map, &rest, &part);) {
        const int result = count_page(map, part, &counts);
        if (result < 0)
            return result;
    }
    set_counts(map, &counts);
    return 0;
}

static void start_empty(struct stripe_map *map, struct map_root root, GBytes *directory,
                        enum map_trust trust)
{
    map->has_moves = root.has_moves;
    if (trust == MAP_UNVERSIONED) {
        root = (struct map_root){
            .last_version = root.last_version + VERSIONS_SKIPPED_IF_UNKNOWN,
            .has_stale_copies =
                root.last_version != NO_VERSION, /* of a history that is abandoned */
            .has_unnamed_writes = true,
        };
    }
    root.last_version += 1 + (uint32_t)(random_id() % MOST_VERSIONS_SKIPPED);
    map_pages_reset(map->pages, &root);
    LOCK_SCOPE(&map->mutex);
    g_byte_array_unref(map->directory);
    map->directory = g_bytes_unref_to_array(g_bytes_ref(directory));
}

static uint64_t place_page(const struct stripe_map *map, uint64_t stripe)
{
    return map->layout->place_pages_start + stripe / MAP_PAGE_PLACES;
}

static uint64_t place_offset(uint64_t stripe)
{
    return stripe % MAP_PAGE_PLACES * sizeof(uint32_t);
}

/* Any other page of places that a member has is from a history that has been abandoned. */
static int list_stored_places(struct stripe_map *map, GArray *pages)
{
    for (struct range rest = {0, map->layout->stripes}, part;
         stripe_map_take_page(map, &rest, &part);) {
        for (uint64_t page = place_page(map, part.start); page <= place_page(map, part.end - 1);
             page++) {
            uint32_t version;
            const int result = map_pages_stored_version(map->pages, page, &version);
            if (result < 0)
                return result;
            if (version != NO_VERSION)
                g_array_append_val(pages, page);
        }
    }
    return 0;
}

int stripe_map_load(struct stripe_map *map, const struct map_root *root, GBytes *directory,
                    enum map_trust trust, struct map_findings *findings)
{
    g_autoptr(GArray) place_pages = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    const uint32_t copies = trust == MAP_TIDY ? COPIES_COMPARED : MAX_MEMBERS;
    struct counts counts = {0};
    int result = 0;
    if (trust == MAP_UNVERSIONED && root->has_moves) {
        start_empty(map, *root, directory, MAP_UNTIDY);
        result = list_stored_places(map, place_pages);
    }
    start_empty(map, *root, directory, trust);
    for (struct range rest = {0, map->layout->stripes}, part;
         result == 0 && stripe_map_take_page(map, &rest, &part);) {
        const uint64_t page = part.start / MAP_PAGE_STRIPES;
        result = trust == MAP_UNVERSIONED
                     ? map_pages_adopt(map->pages, page, &findings->is_untidy)
                     : map_pages_check(map->pages, page, copies, &findings->is_untidy);
        if (result == 0)
            result = count_page(map, part, &counts);
        findings->has_gaps |= result == -EUCLEAN;
        result = result == -EUCLEAN ? 0 : result;
    }
    set_counts(map, &counts);
    for (guint i = 0; i < place_pages->len && result == 0; i++)
        result = map_pages_adopt(map->pages, g_array_index(place_pages, uint64_t, i),
                                 &findings->is_untidy);
    return result;
}

static uint64_t id_page(const struct stripe_map *map, uint64_t stripe)
{
    return map->layout->map_pages + stripe / map->layout->id_page_stripes;
}

static uint64_t id_offset(const struct stripe_map *map, uint64_t stripe)
{
    return stripe % map->layout->id_page_stripes * layout_id_entry_bytes(map->layout);
}

int stripe_map_holders(struct stripe_map *map, uint64_t stripe, uint32_t *holders)
{
    struct range rest = one_stripe(stripe);
    struct run run;
    *holders = 0;
    if (!stripe_map_take_page(map, &rest, &run.stripes))
        return 0;
    const int result = read_run(map, &run);
    if (result == 0)
        *holders = holders_in(map, &run, stripe);
    return result;
}

int stripe_map_displacement(struct stripe_map *map, uint64_t stripe, uint32_t *displacement)
{
    uint8_t entry[sizeof *displacement] = {0};
    const int result = map->has_moves ? map_pages_read(map->pages, place_page(map, stripe),
                                                       place_offset(stripe), entry, sizeof entry)
                                      : 0;
    *displacement = load32(entry);
    return layout_place(map->layout, stripe, *displacement) < map->layout->stripes ? result
                                                                                   : -EUCLEAN;
}

int stripe_map_write_ids(struct stripe_map *map, uint64_t stripe, uint32_t write_ids[MAX_MEMBERS])
{
    uint8_t ids[MAX_MEMBERS][sizeof(uint32_t)] = {0};
    const int result = map_pages_read(map->pages, id_page(map, stripe), id_offset(map, stripe), ids,
                                      layout_id_entry_bytes(map->layout));
    for (uint32_t i = 0; i < MAX_MEMBERS; i++)
        write_ids[i] = load32(ids[i]);
    return result;
}

int stripe_map_get(struct stripe_map *map, uint64_t stripe, struct stripe_state *state)
{
    *state = (struct stripe_state){0};
    int result = stripe_map_holders(map, stripe, &state->holders);
    if (result == 0)
        result = stripe_map_displacement(map, stripe, &state->displacement);
    return result < 0 || state->holders == 0 ? result
                                             : stripe_map_write_ids(map, stripe, state->write_ids);
}

int stripe_map_survey(struct stripe_map *map, struct range stripes, struct page_survey *survey)
{
    uint8_t entries[MAP_PAGE_BYTES] = {0};
    struct run run;
    run.stripes = stripes;
    int result = read_run(map, &run);
    for (uint64_t stripe = stripes.start; stripe < stripes.end && result == 0; stripe++) {
        if (map->has_moves && (stripe == stripes.start || place_offset(stripe) == 0))
            result =
                map_pages_read(map->pages, place_page(map, stripe), 0, entries, sizeof entries);
        const uint64_t place =
            layout_place(map->layout, stripe, load32(entries + place_offset(stripe)));
        survey->written[stripe - stripes.start] = holders_in(map, &run, stripe) != 0;
        survey->places[stripe - stripes.start] = place < map->layout->stripes ? place : NO_STRIPE;
    }
    return result;
}

int stripe_map_was_ever_written(struct stripe_map *map, uint64_t stripe, bool *written)
{
    uint32_t write_ids[MAX_MEMBERS];
    const int result = stripe_map_write_ids(map, stripe, write_ids);
    *written = map_pages_root(map->pages)->has_unnamed_writes;
    for (uint32_t i = 0; i < map->layout->columns; i++)
        *written |= write_ids[i] != ANY_WRITE;
    return result;
}

int stripe_map_forget_writes(struct stripe_map *map, uint64_t stripe)
{
    uint8_t ids[MAX_MEMBERS][sizeof(uint32_t)];
    for (uint32_t i = 0; i < MAX_MEMBERS; i++)
        store32(ids[i], FORGOTTEN_WRITE);
    return map_pages_write(map->pages, id_page(map, stripe), id_offset(map, stripe), ids,
                           layout_id_entry_bytes(map->layout));
}

static int prepare_page(struct stripe_map *map, uint64_t page)
{
    const int result = map_pages_prepare(map->pages, page);
    if (result == 0)
        note_page(map, page);
    return result;
}

int stripe_map_prepare(struct stripe_map *map, uint64_t stripe, bool holders_too)
{
    const int result = holders_too ? prepare_page(map, stripe / MAP_PAGE_STRIPES) : 0;
    return result < 0 ? result : map_pages_prepare(map->pages, id_page(map, stripe));
}

/* So a stripe whose page of holders does not exist is at home. */
int stripe_map_prepare_move(struct stripe_map *map, uint64_t stripe)
{
    const int result = prepare_page(map, stripe / MAP_PAGE_STRIPES);
    return result < 0 ? result : map_pages_prepare(map->pages, place_page(map, stripe));
}

int stripe_map_move(struct stripe_map *map, uint64_t stripe, uint32_t displacement)
{
    uint8_t entry[sizeof displacement];
    store32(entry, displacement);
    const int result = stripe_map_prepare_move(map, stripe);
    if (result < 0)
        return result;
    map->has_moves = true;
    return map_pages_write(map->pages, place_page(map, stripe), place_offset(stripe), entry,
                           sizeof entry);
}

/* Takes off the start of `stripes` as many as lie one after the other, and says where. */
static int take_neighbours(struct stripe_map *map, struct range *stripes, struct range *places)
{
    *places = (struct range){0, 0};
    for (; stripes->start < stripes->end; stripes->start++) {
        uint32_t displacement;
        const int result = stripe_map_displacement(map, stripes->start, &displacement);
        const uint64_t place = layout_place(map->layout, stripes->start, displacement);
        if (result < 0 || (range_length(*places) > 0 && place != places->end))
            return result;
        *places = range_join(*places, one_stripe(place));
    }
    return 0;
}

GArray *stripe_map_places(struct stripe_map *map, struct range stripes)
{
    GArray *places = range_set_new();
    if (!map->has_moves) {
        range_set_add(places, stripes);
        return places;
    }
    for (struct range part, found; stripe_map_take_page(map, &stripes, &part);) {
        while (part.start < part.end && take_neighbours(map, &part, &found) == 0)
            range_set_add(places, found);
    }
    return places;
}

int stripe_map_occupants(struct stripe_map *map, struct range places, GArray *stripes)
{
    if (!map->has_moves) {
        range_set_add(stripes, places);
        return 0;
    }
    for (struct range rest = {0, map->layout->stripes}, part;
         stripe_map_take_page(map, &rest, &part);) {
        while (part.start < part.end) {
            const uint64_t first = part.start;
            struct range found;
            const int result = take_neighbours(map, &part, &found);
            if (result < 0)
                return result;
            const uint64_t start = CLAMP(places.start, found.start, found.end) - found.start;
            const uint64_t end = CLAMP(places.end, found.start, found.end) - found.start;
            range_set_add(stripes, (struct range){first + start, first + end});
        }
    }
    return 0;
}

int stripe_map_prepare_holders(struct stripe_map *map, struct range stripes)
{
    int result = 0;
    for (struct range part; result == 0 && stripe_map_take_page(map, &stripes, &part);)
        result = map_pages_prepare(map->pages, part.start / MAP_PAGE_STRIPES);
    return result;
}

static int set_holders(struct stripe_map *map, uint64_t stripe, uint32_t holders)
{
    const uint64_t page = stripe / MAP_PAGE_STRIPES;
    uint8_t entry[sizeof(uint16_t)];
    uint32_t former;
    store16(entry, (uint16_t)holders);
    int result = stripe_map_holders(map, stripe, &former);
    if (result < 0 || former == holders || (result = prepare_page(map, page)) < 0)
        return result;
    count_change(map, stripe, former, holders);
    return map_pages_write(map->pages, page, holders_offset(stripe), entry, sizeof entry);
}

int stripe_map_set(struct stripe_map *map, uint64_t stripe, uint32_t holders, uint32_t written,
                   uint32_t write_id)
{
    const struct layout *layout = map->layout;
    const uint64_t page = id_page(map, stripe);
    uint8_t ids[MAX_MEMBERS][sizeof(uint32_t)];
    const size_t length = layout->columns * sizeof *ids;
    int result = map_pages_read(map->pages, page, id_offset(map, stripe), ids, length);
    for (uint32_t i = 0; i < layout->columns; i++) {
        if (has_bit(written, layout_member(layout, stripe, i)))
            store32(ids[i], write_id);
    }
    if (result == 0)
        result = map_pages_write(map->pages, page, id_offset(map, stripe), ids, length);
    return result < 0 ? result : set_holders(map, stripe, holders);
}

static int remove_from_run(struct stripe_map *map, struct run *run, uint32_t members,
                           bool keep_last)
{
    const uint64_t page = run->stripes.start / MAP_PAGE_STRIPES;
    bool changed = false;
    int result = read_run(map, run);
    for (uint64_t stripe = run->stripes.start; stripe < run->stripes.end && result == 0; stripe++) {
        const uint32_t former = holders_in(map, run, stripe);
        const uint32_t left = former & ~members;
        if (left == former || (left == 0 && keep_last))
            continue;
        if (!changed && (result = map_pages_prepare(map->pages, page)) < 0)
            break;
        changed = true;
        count_change(map, stripe, former, left);
        store16(entry_in(run, stripe), (uint16_t)left);
    }
    return changed ? map_pages_write(map->pages, page, holders_offset(run->stripes.start),
                                     run->holders, range_length(run->stripes) * sizeof(uint16_t))
                   : result;
}

static int remove_holders(struct stripe_map *map, struct range stripes, uint32_t members,
                          bool keep_last)
{
    int result = 0;
    for (struct run run; result == 0 && stripe_map_take_page(map, &stripes, &run.stripes);)
        result = remove_from_run(map, &run, members, keep_last);
    return result;
}

int stripe_map_clear(struct stripe_map *map, struct range stripes)
{
    return remove_holders(map, stripes, UINT32_MAX, false);
}

int stripe_map_drop(struct stripe_map *map, struct range stripes, uint32_t members)
{
    return remove_holders(map, stripes, members, true);
}

struct range stripe_map_portion(struct stripe_map *map, struct range stripes)
{
    struct range rest = stripes;
    struct range part;
    for (uint32_t pages = 0; stripe_map_take_page(map, &rest, &part); pages++) {
        if (pages == PORTION_PAGES)
            return (struct range){stripes.start, part.start};
    }
    return stripes;
}

/* With no members named, any written stripe matches. */
static uint64_t find_written(struct stripe_map *map, struct range stripes, uint32_t behind)
{
    for (struct run run; stripe_map_take_page(map, &stripes, &run.stripes);) {
        if (read_run(map, &run) < 0)
            return run.stripes.start;
        for (uint64_t stripe = run.stripes.start; stripe < run.stripes.end; stripe++) {
            const uint32_t holders = holders_in(map, &run, stripe);
            if (holders != 0 &&
                (behind == 0 || (members_behind(map, stripe, holders) & behind) != 0))
                return stripe;
        }
    }
    return NO_STRIPE;
}

uint64_t stripe_map_next_written(struct stripe_map *map, struct range stripes)
{
    return find_written(map, stripes, 0);
}

uint64_t stripe_map_next_behind(struct stripe_map *map, struct range stripes, uint32_t members)
{
    return members == 0 ? NO_STRIPE : find_written(map, stripes, members);
}

uint64_t stripe_map_next_unwritten(struct stripe_map *map, struct range stripes)
{
    for (struct run run; stripes.start < stripes.end;) {
        const uint64_t first = stripes.start;
        if (!stripe_map_take_page(map, &stripes, &run.stripes) || run.stripes.start > first)
            return first;
        if (read_run(map, &run) < 0)
            continue;
        for (uint64_t stripe = first; stripe < run.stripes.end; stripe++) {
            if (holders_in(map, &run, stripe) == 0)
                return stripe;
        }
    }
    return NO_STRIPE;
}

static int scrub_with_directories(struct stripe_map *map, uint64_t page, bool *damaged)
{
    int result = 0;
    for (uint64_t index; page != NO_PAGE && result == 0;
         page = layout_page_parent(map->layout, page, &index))
        result = map_pages_check(map->pages, page, MAX_MEMBERS, damaged);
    return result;
}

int stripe_map_scrub(struct stripe_map *map, uint64_t stripe, bool *damaged)
{
    int result = scrub_with_directories(map, id_page(map, stripe), damaged);
    if (result == 0 && map->has_moves)
        result = scrub_with_directories(map, place_page(map, stripe), damaged);
    return result < 0 ? result : scrub_with_directories(map, stripe / MAP_PAGE_STRIPES, damaged);
}

uint64_t stripe_map_written(const struct stripe_map *map)
{
    return map->written;
}

uint64_t stripe_map_behind(const struct stripe_map *map, uint32_t member)
{
    return map->behind[member];
}
