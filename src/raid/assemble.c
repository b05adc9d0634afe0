/* Reading a group's metadata from its members, and judging what each of them has missed. */
#include "raid/internal.h"

#include "base/buffers.h"

#define ALL_PAGE_SECTORS (bit(MAP_PAGE_SECTORS) - 1)

/* More than the drives that may have dropped a write of the page. */
#define COPIES_COMPARED (MAX_PARITY + 1)

struct stored_group {
    struct superblock state;
    uint64_t generation; /* 0: none */
    bool slots_agree;
    GArray *lost;
    GBytes *directory;
};

static void stored_group_clear(struct stored_group *stored)
{
    g_clear_pointer(&stored->lost, g_array_unref);
    g_clear_pointer(&stored->directory, g_bytes_unref);
}

typedef struct stored_group stored_group;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(stored_group, stored_group_clear)

static int read_superblock(struct group *group, uint32_t position, struct stored_group *stored)
{
    struct member *member = &group->members[position];
    const struct record_place place =
        superblock_place(&group->layout, group->spec.id, member->base);
    struct record record;
    const int result = record_read(member->drive, &place, &record);
    g_autoptr(GBytes) payload = record.payload;
    if (result < 0)
        return result;
    if (record.newer_format)
        return -EPROTONOSUPPORT;

    stored->lost = range_set_new();
    const bool valid = payload && superblock_decode(payload, &group->layout, &stored->state,
                                                    stored->lost, &stored->directory);
    if (!valid)
        stored->state = (struct superblock){0};
    stored->generation = valid ? record.generation : 0;
    /* A checkpoint leaves consecutive generations, of which the second confirms the first. */
    stored->slots_agree = valid && record.other_generation + 1 == record.generation &&
                          stored->state.seen[position] == record.other_generation;
    member->generation = stored->generation;
    member->confirmed_generation = stored->state.seen[position];
    member->next_slot = record.worse_slot;
    member->unproven = valid;
    if (stored->state.config_generation > group->owner.config_generation(group->owner.context))
        return -ESTALE;
    return 0;
}

uint64_t group_member_config_generation(const struct group_spec *spec, struct drive *drive)
{
    const struct layout layout = layout_of(spec->level, spec->members, spec->member_bytes);
    const struct record_place place =
        superblock_place(&layout, spec->id, label_user_offset(drive_label(drive)));
    struct record record;
    const int result = record_read(drive, &place, &record);
    g_autoptr(GBytes) payload = record.payload;
    g_auto(stored_group) stored = {.lost = range_set_new()};
    const bool valid =
        result == 0 && payload &&
        superblock_decode(payload, &layout, &stored.state, stored.lost, &stored.directory);
    return valid ? stored.state.config_generation : 0;
}

int member_examine(struct group *group, uint32_t position)
{
    g_auto(stored_group) stored = {0};
    return read_superblock(group, position, &stored);
}

static bool is_blank(const struct group *group, const struct superblock *state, uint64_t generation,
                     uint32_t position)
{
    const struct member *member = &group->members[position];
    return state->terms[position] != group->membership.terms[position] || /* a spare */
           member->generation == 0 ||                                     /* damaged */
           member->generation < state->seen[position] ||                  /* an old copy */
           member->confirmed_generation > generation; /* from a history that is not ours */
}

bool member_is_blank(const struct group *group, uint32_t position)
{
    return is_blank(group, &group->state, group->generation, position);
}

/* Members with the newest superblock are asked first. */
static int load_page(struct group *group, struct stripe_map *map, uint64_t page,
                     const uint32_t sources[2], uint8_t *block)
{
    struct page_loading loading = {0};
    uint32_t copies = 0;
    for (uint32_t round = 0; round < 2; round++) {
        FOR_EACH_BIT (i, sources[round]) {
            const uint64_t offset = map_page_offset(group, &group->members[i], page);
            const int result =
                drive_do(group->members[i].drive, HOST_READ, offset, block, BLOCK_BYTES);
            if (result < 0)
                return result;
            stripe_map_load_page(map, page, block, &loading);
            if (++copies >= COPIES_COMPARED && loading.found == ALL_PAGE_SECTORS)
                return 0;
        }
    }
    return loading.found == ALL_PAGE_SECTORS ? 0 : -EUCLEAN;
}

static int load_map(struct group *group, struct stripe_map *map, GBytes *directory,
                    const uint32_t sources[2], bool *damaged)
{
    g_autofree uint8_t *block = aligned_new(BLOCK_BYTES);
    size_t length;
    const uint8_t *bits = g_bytes_get_data(directory, &length);
    for (size_t byte = 0; byte < length; byte++) {
        FOR_EACH_BIT (i, bits[byte]) {
            const int result = load_page(group, map, byte * 8 + i, sources, block);
            if (result < 0)
                return result;
            *damaged |= stripe_map_page_is_dirty(map, byte * 8 + i);
        }
    }
    return 0;
}

static void install(struct group *group, struct stored_group *newest, struct stripe_map *map,
                    uint32_t trusted)
{
    LOCK_SCOPE(&group->mutex);
    group->map = map;
    group->state = newest->state;
    group->generation = newest->generation;
    group->next_stamp = newest->state.stamp_ceiling;
    group->unexamined &= ~trusted;
    g_array_unref(group->lost);
    group->lost = g_steal_pointer(&newest->lost);
    group->has_losses = group->lost->len > 0;
    FOR_EACH_BIT (i, trusted) {
        if (stripe_map_behind(map, i) > 0)
            group->state.rebuilding |= bit(i);
    }
    range_set_add(group->undecided, group->state.undecided);
    group->has_undecided = group->undecided->len > 0;
    if (!group->state.clean) {
        group->replay_from = 0;
        range_set_add(group->doubtful, all_stripes(group));
    }
}

int group_assemble(struct group *group)
{
    const uint32_t candidates = group_online_members(group) & ~group->membership.out;
    if (!layout_survives(&group->layout, candidates))
        return -EIO;

    g_auto(stored_group) newest = {0};
    bool untidy = false;
    FOR_EACH_BIT (i, candidates) {
        g_auto(stored_group) stored = {0};
        const int result = read_superblock(group, i, &stored);
        if (result < 0)
            return result;
        untidy |= !stored.slots_agree;
        if (stored.generation > newest.generation) {
            stored_group_clear(&newest);
            newest = stored;
            stored = (struct stored_group){0};
        }
    }

    uint32_t sources[2] = {0, 0};
    FOR_EACH_BIT (i, candidates) {
        if (!is_blank(group, &newest.state, newest.generation, i))
            sources[group->members[i].generation != newest.generation] |= bit(i);
    }
    const uint32_t trusted = sources[0] | sources[1];
    if (!layout_survives(&group->layout, trusted & ~newest.state.rebuilding))
        return trusted == candidates ? -EIO : -EUCLEAN;

    struct stripe_map *map = stripe_map_new(&group->layout, group->spec.id);
    const int result = load_map(group, map, newest.directory, sources, &untidy);
    if (result < 0) {
        stripe_map_free(map);
        return result;
    }
    /* A checkpoint that was cut short leaves the members' copies of the map different. */
    if (untidy || !newest.state.clean || sources[1] != 0)
        group->rewrite_map = layout_all_members(&group->layout);
    install(group, &newest, map, trusted);
    return 0;
}
