#include "array/groups/spares.h"

#include "array/groups/internal.h"

struct spare_settings groups_spare_settings(struct group_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    return (struct spare_settings){
        config->spare_delay_ms, config->spare_policy, config->spare_rules,   config->sniffer,
        config->spare_fit,      config->spare_method, config->defers_service};
}

/* Under `nearest` a spare is where its member belongs. */
static void set_rules(struct config *draft, enum spare_rules rules)
{
    draft->spare_rules = rules;
    for (guint i = 0; i < draft->groups->len && rules == RULES_NEAREST; i++) {
        for (uint32_t member = 0; member < MAX_MEMBERS; member++)
            config_group(draft, i)->homes[member] = NO_SLOT;
    }
}

bool groups_set_spares(struct group_table *table, struct spare_settings settings, uint32_t which,
                       GError **error)
{
    if ((which & SET_SPARE_DELAY) && settings.delay_ms > CLOCK_MAX_MS)
        return FAIL(error, ERANGE, "the delay cannot be more than 1000 years");
    g_assert(!(which & SET_SPARE_POLICY) || spare_policy_is_valid(settings.policy));
    if (!command_begin(table->env, error))
        return false;
    struct config *draft = config_begin(table->env->store);
    if (which & SET_SPARE_DELAY)
        draft->spare_delay_ms = settings.delay_ms;
    if (which & SET_SPARE_POLICY) {
        draft->spare_policy = settings.policy;
        g_array_set_size(draft->model_policies, 0);
    }
    if (which & SET_SPARE_FIT)
        draft->spare_fit = settings.fit;
    if (which & SET_SPARE_METHOD)
        draft->spare_method = settings.method;
    if (which & SET_DEFERS_SERVICE)
        draft->defers_service = settings.defers_service;
    if (which & SET_SPARE_RULES)
        set_rules(draft, settings.rules);
    if (which & SET_SNIFFER)
        draft->sniffer = settings.sniffer;
    return command_end(table->env, config_commit(table->env->store, draft, error));
}

bool disk_is_unassigned(const struct config *config, const struct disk *disk)
{
    return disk->place == DISK_IN_SLOT && !disk->foreign && disk->size_bytes != 0 &&
           !disk_is_needed(config, disk);
}

bool disk_is_ready(const struct disk *disk)
{
    return drive_is_online(disk->handle) && !disk->failing;
}

struct spare_profile disk_profile(const struct disk *disk)
{
    const uint64_t bytes =
        disk->handle ? label_user_bytes(drive_label(disk->handle)) : disk->size_bytes;
    return (struct spare_profile){disk->slot, disk->type, bytes, disk->size_bytes};
}

static GArray *unassigned_drives(const struct group_table *table, const struct config *config,
                                 bool only_ready)
{
    GArray *drives = g_array_new(FALSE, FALSE, sizeof(struct spare_profile));
    for (guint i = 0; i < hardware_disk_count(table->hardware); i++) {
        const struct disk *disk = hardware_disk(table->hardware, i);
        if ((only_ready && !disk_is_ready(disk)) || !disk_is_unassigned(config, disk))
            continue;
        const struct spare_profile drive = disk_profile(disk);
        g_array_append_val(drives, drive);
    }
    return drives;
}

GArray *spare_candidates(const struct group_table *table, const struct config *config)
{
    return unassigned_drives(table, config, true);
}

/* A member that is being copied counts where it is going. */
static const struct disk *disk_of(const struct group_table *table, const struct group_config *group,
                                  uint32_t position)
{
    const uint64_t target = group->membership.targets[position];
    return hardware_find(table->hardware,
                         target != 0 ? target : group->membership.serials[position]);
}

struct spare_need spare_need_of(const struct group_table *table, const struct config *config,
                                const struct group_config *group, uint32_t position)
{
    const struct layout *layout = group_layout(live_group_of(table, group->spec.id)->group);
    const struct disk *member = hardware_find(table->hardware, group->membership.serials[position]);
    struct spare_need need = {
        .lost = {member->slot, group->type, group->spec.member_bytes, member->size_bytes},
        .fit = config->spare_fit,
        .method = config->spare_method,
        .rules = config->spare_rules,
        .tolerance = layout->parity_columns > 0 ? layout->parity_columns : MAX_MEMBERS,
    };
    FOR_EACH_BIT (i, layout_stripe_members(layout, position / layout->columns) & ~bit(position)) {
        if (disk_of(table, group, i)->place == DISK_IN_SLOT)
            need.peers[need.peer_count++] = disk_of(table, group, i)->slot;
    }
    return need;
}

uint32_t misplaced_members(const struct group_table *table, const struct config *config,
                           const struct group_config *group)
{
    uint32_t misplaced = 0;
    for (uint32_t i = 0; i < group->spec.members; i++) {
        if (group->homes[i] == NO_SLOT)
            continue;
        struct spare_need need = spare_need_of(table, config, group, i);
        const uint32_t slot = need.lost.slot;
        need.lost.slot = group->homes[i];
        if (slot != NO_SLOT && spare_category(&need, slot) == SPARE_NON_PREFERRED)
            misplaced |= bit(i);
    }
    return misplaced;
}

struct crowding group_crowding(const struct group_table *table, const struct config *config,
                               const struct group_config *group)
{
    struct crowding worst = {0};
    for (uint32_t i = 0; i < group->spec.members && config->spare_rules != RULES_NEAREST; i++) {
        const struct disk *disk = disk_of(table, group, i);
        struct spare_need need = spare_need_of(table, config, group, i);
        need.lost.slot = disk->slot;
        if (disk->place == DISK_IN_SLOT && spare_crowd(&need) > worst.members)
            worst = (struct crowding){spare_crowd(&need), need.tolerance, disk->slot};
    }
    return worst;
}

bool every_member_has_cover(const struct group_table *table, const struct config *config)
{
    g_autoptr(GArray) candidates = spare_candidates(table, config);
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_config *group = config_group(config, i);
        if (group->spec.level == RAID_0 && live_group_of(table, group->spec.id)->unspared == 0)
            continue;
        for (uint32_t member = 0; member < group->spec.members; member++) {
            const struct spare_need need = spare_need_of(table, config, group, member);
            if (!spare_exists(&need, (const void *)candidates->data, candidates->len))
                return false;
        }
    }
    return true;
}

static struct coverage coverage_of(const struct spare_need *need, const GArray *ready,
                                   const GArray *all)
{
    const struct spare_profile *best = spare_choose(need, (const void *)ready->data, ready->len);
    const struct spare_profile *first =
        all->len == ready->len ? best : spare_choose(need, (const void *)all->data, all->len);
    return (struct coverage){need->lost.slot, best ? best->slot : NO_SLOT,
                             best ? spare_category(need, best->slot) : SPARE_PREFERRED,
                             first ? first->slot : NO_SLOT,
                             spare_count(need, (const void *)ready->data, ready->len)};
}

/* So that a large array's spares are not searched again for each of its members. */
static bool have_same_coverage(const struct spare_need *a, const struct spare_need *b)
{
    return a->rules == RULES_NEAREST &&
           slot_enclosure(a->lost.slot) == slot_enclosure(b->lost.slot) &&
           a->lost.type == b->lost.type && a->lost.bytes == b->lost.bytes &&
           a->lost.size_bytes == b->lost.size_bytes;
}

GArray *groups_coverage(struct group_table *table)
{
    GArray *members = g_array_new(FALSE, FALSE, sizeof(struct coverage));
    LOCK_SCOPE(&table->env->mutex);
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GArray) ready = unassigned_drives(table, config, true);
    g_autoptr(GArray) all = unassigned_drives(table, config, false);
    struct spare_need searched = {0};
    struct coverage found = {0};
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_config *group = config_group(config, i);
        const bool takes_spares = group->spec.level != RAID_0;
        for (uint32_t member = 0; member < group->spec.members; member++) {
            const struct spare_need need = spare_need_of(table, config, group, member);
            if (takes_spares && !have_same_coverage(&need, &searched)) {
                found = coverage_of(&need, ready, all);
                searched = need;
            }
            struct coverage coverage =
                takes_spares ? found
                             : (struct coverage){.choice = NO_SLOT, .first_choice = NO_SLOT};
            coverage.slot = need.lost.slot;
            g_array_append_val(members, coverage);
        }
    }
    return members;
}
