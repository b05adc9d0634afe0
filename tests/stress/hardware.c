/* Harming the array within its redundancy, or for a while beyond it, and mending it. */
#include "stress/stress.h"

#include "array/caches/fast_cache.h"
#include "array/hardware/power.h"

#include <inttypes.h>

#define POLL_US 500
#define MOST_ROUNDS 20

/* Slots that have no drive unless a step has put one there. */
#define FREE_SLOT "2_0_0"
#define SCRAP_SLOTS "2_1_0,2_1_1"

void rest(const struct actor *actor)
{
    g_usleep(below(actor, 10000));
}

static void wait_for_rest(struct run *run)
{
    while (!has_crashed(run) && !array_is_at_rest(run->control.array))
        g_usleep(POLL_US);
}

static const struct group_info *group_at(const GArray *groups, guint index)
{
    return &g_array_index(groups, struct group_info, index);
}

static const struct drive_info *drive_at(const GArray *drives, guint index)
{
    return &g_array_index(drives, struct drive_info, index);
}

void begin_harm(struct run *run)
{
    LOCK_SCOPE(&run->tracker->mutex);
    if (!has_crashed(run))
        g_clear_pointer(&run->groups, g_array_unref);
}

static void begin_upheaval(struct run *run)
{
    run->upheavals |= 1;
}

struct controllers controllers_of(const struct run *run)
{
    return hardware_power(array_hardware(run->control.array)).controllers;
}

void bring_into_reach(struct run *run)
{
    FOR_EACH_BIT (part, hardware_power(array_hardware(run->control.array)).faults)
        must(run, "power heal %s", part_names[part]);
    const struct power_info power = hardware_power(array_hardware(run->control.array));
    if (power.state != POWER_ON)
        must(run, "power on");
    const struct controllers controllers = controllers_of(run);
    FOR_EACH_BIT (controller, all_controllers(controllers) & ~controllers.up)
        must(run, "sp boot %s", controller_names[controller]);
    must(run, "enclosure on 0_0");
}

static void mend_drive(struct run *run, const struct drive_info *drive)
{
    const struct short_text slot = slot_text(drive->slot);
    if (drive->state == DRIVE_PULLED)
        (void)attempt(run, "drive insert %s", slot.text);
    else if (drive->state == DRIVE_NOT_READY)
        must(run, "drive replace %s", slot.text);
    else if ((drive->state == DRIVE_FAILED || drive->state == DRIVE_OFFLINE) &&
             !attempt(run, "drive heal %s", slot.text))
        (void)attempt(run, "drive replace %s", slot.text);
}

/* A drive whose image is gone is forgotten once a spare has its place. */
static void fill_empty_slots(struct run *run)
{
    static const struct {
        struct range slots;
        const char *type;
    } shelves[] = {
        {{4, 36}, "sas"}, {{36, 39}, "flash3"}, {{39, 44}, "flash2"}, {{60, 63}, "flash3"}};
    for (size_t i = 0; i < G_N_ELEMENTS(shelves); i++) {
        for (uint32_t slot = (uint32_t)shelves[i].slots.start; slot < shelves[i].slots.end;
             slot++) {
            if (!array_find_drive(run->control.array, slot, &(struct drive_info){0}))
                (void)attempt(run, "drive add %s size=128M type=%s", slot_text(slot).text,
                              shelves[i].type);
        }
    }
}

static bool is_whole(struct run *run)
{
    g_autoptr(GArray) groups = array_list_groups(run->control.array);
    g_autoptr(GArray) drives = array_list_drives(run->control.array);
    bool whole = true;
    for (guint i = 0; i < groups->len; i++)
        whole &= group_at(groups, i)->status.state == GROUP_OPTIMAL;
    for (guint i = 0; i < drives->len; i++)
        whole &= drive_at(drives, i)->state <= DRIVE_MEMBER;
    return whole;
}

static void clear_the_way(struct run *run)
{
    g_autoptr(GArray) drives = array_list_drives(run->control.array);
    g_autoptr(GArray) groups = array_list_groups(run->control.array);
    g_autoptr(GArray) jobs = jobs_list(array_jobs(run->control.array));
    for (guint i = 0; i < drives->len; i++) {
        g_autoptr(GString) faults = g_string_new(NULL);
        hardware_drive_faults(array_hardware(run->control.array), drive_at(drives, i)->serial,
                              faults);
        if (faults->len > 0 &&
            attempt(run, "drive heal %s", slot_text(drive_at(drives, i)->slot).text))
            count_hits(run, faults->str);
    }
    for (guint i = 0; i < drives->len; i++)
        mend_drive(run, drive_at(drives, i));
    for (guint i = 0; i < groups->len; i++) {
        if (group_at(groups, i)->hold_percent != NO_HOLD)
            (void)attempt(run, "group release %s", group_at(groups, i)->name);
    }
    for (guint i = 0; i < jobs->len; i++) {
        if (g_array_index(jobs, struct job_info, i).state == JOB_PAUSED)
            (void)attempt(run, "job resume %" PRIu64, g_array_index(jobs, struct job_info, i).id);
    }
}

void verify_groups(struct run *run, bool expects_no_damage)
{
    g_autoptr(GArray) groups = array_list_groups(run->control.array);
    for (guint i = 0; i < groups->len; i++)
        must(run, "group verify %s", group_at(groups, i)->name);
    wait_for_rest(run);
    for (guint i = 0; i < groups->len; i++) {
        struct group_info after = {0};
        (void)array_find_group(run->control.array, group_at(groups, i)->name, &after);
        const uint64_t repaired =
            after.status.repaired_sectors - group_at(groups, i)->status.repaired_sectors;
        if (after.status.lost_sectors + after.status.mismatched_sectors +
                (expects_no_damage ? repaired : 0) >
            0)
            object(run,
                   "group %s has %" PRIu64 " sectors lost, %" PRIu64 " mismatched and %" PRIu64
                   " repaired",
                   after.name, after.status.lost_sectors, after.status.mismatched_sectors,
                   repaired);
    }
}

void mend(struct run *run)
{
    bring_into_reach(run);
    for (uint32_t round = 0; !has_crashed(run); round++) {
        clear_the_way(run);
        fill_empty_slots(run);
        wait_for_rest(run);
        if (is_whole(run))
            break;
        if (round == MOST_ROUNDS)
            object(run, "the array does not mend");
        must(run, "spares set rules=nearest delay=5m");
        must(run, "clock advance 5m");
        g_usleep(round * 10000);
    }
    run->upheavals += run->upheavals % 2;
    if (run->corrupted)
        verify_groups(run, false);
    g_autoptr(GArray) groups = array_list_groups(run->control.array);
    GArray *drives = array_list_drives(run->control.array);
    LOCK_SCOPE(&run->tracker->mutex);
    if (has_crashed(run)) {
        g_array_unref(drives);
        return;
    }
    g_clear_pointer(&run->drives, g_array_unref);
    run->drives = drives;
    run->corrupted = false;
    run->mended = true;
    if (!run->groups)
        run->groups = g_steal_pointer(&groups);
}

static void harm_drive(const struct actor *actor, uint32_t slot)
{
    struct run *run = actor->run;
    const struct short_text text = slot_text(slot);
    const char *fault = ONE_OF(actor, "media rate=0.2", "soft count=30", "soft count=70", "error",
                               "error op=write after=9", "error op=flush", "error count=2",
                               "slow delay=1ms", "corrupt", "stall op=read");
    const char *verb = ONE_OF(actor, "pull", "pull", "fail", "replace", "fault", "fault", "fault");
    const bool is_fault = g_str_equal(verb, "fault");
    run->corrupted |= is_fault && g_str_equal(fault, "corrupt");
    (void)attempt(run, "drive %s %s %s", verb, text.text, is_fault ? fault : "");
    if (is_fault && g_str_has_prefix(fault, "stall")) {
        rest(actor);
        must(run, "clock advance 16s");
        must(run, "drive heal %s", text.text);
    }
}

static void harm_groups(const struct actor *actor)
{
    struct run *run = actor->run;
    g_autoptr(GArray) groups = array_list_groups(run->control.array);
    must(run, "spares set %s",
         ONE_OF(actor, "rules=nearest", "rules=zone", "rules=bus", "delay=0", "sniffer=on",
                "defer-service=off", "defer-service=on"));
    must(run, "spares set %s %s", ONE_OF(actor, "method=direct", "method=permanent"),
         ONE_OF(actor, "fit=larger", "fit=same"));
    for (guint i = 0; i < groups->len; i++) {
        const struct group_info *group = group_at(groups, i);
        const uint32_t first = below(actor, group->members);
        const uint32_t harms =
            below(actor, 1 + (group->level != RAID_0) + (group->level == RAID_6));
        if (harms > 0 && below(actor, 3) == 0)
            (void)attempt(run, "group hold %s at=%u%%", group->name, below(actor, 100));
        for (uint32_t j = 0; j < harms; j++)
            harm_drive(actor, group->slots[(first + j) % group->members]);
    }
    rest(actor);
    if (below(actor, 2))
        must(run, "clock advance 5m");
}

static void harm_system_drives(const struct actor *actor)
{
    const uint32_t first = below(actor, SYSTEM_DRIVES);
    for (uint32_t count = 1 + below(actor, SYSTEM_DRIVES - 1); count-- > 0; rest(actor))
        (void)attempt(actor->run, "drive %s 0_0_%u", ONE_OF(actor, "pull", "fail"),
                      (first + count) % SYSTEM_DRIVES);
}

static void copy_and_move(const struct actor *actor)
{
    struct run *run = actor->run;
    g_autoptr(GArray) groups = array_list_groups(run->control.array);
    const struct group_info *group = group_at(groups, below(actor, groups->len));
    const struct short_text slot = slot_text(group->slots[below(actor, group->members)]);
    (void)attempt(run, "group set %s rate=%s", group->name, ONE_OF(actor, "high", "max"));
    (void)attempt(run, "drive copy %s", slot.text);
    if (attempt(run, "drive move %s to=" FREE_SLOT, slot.text)) {
        rest(actor);
        must(run, "drive move " FREE_SLOT " to=%s", slot.text);
    }
}

/* With a job under way, which has to follow. */
static void rename_group_and_pool(const struct actor *actor)
{
    const char *group = ONE_OF(actor, "r1", "r10", "r5", "r6");
    (void)attempt(actor->run, "group verify %s", group);
    rename_for_a_while(actor, "group", group);
    rename_for_a_while(actor, "pool", POOL);
}

static const char *any_controller(const struct actor *actor)
{
    return controller_names[below(actor, controllers_of(actor->run).count)];
}

static void add_controllers(const struct actor *actor)
{
    struct run *run = actor->run;
    for (uint32_t count = below(actor, 6); count-- > 0; rest(actor))
        (void)attempt(run, "sp add");
    (void)attempt(run, "enclosure set 0_%u pair=%u", below(actor, 2),
                  below(actor, controllers_of(run).count / 2));
}

/* Too few to be all of them. */
static void fail_controllers(const struct actor *actor)
{
    for (uint32_t count = 1 + below(actor, controllers_of(actor->run).count - 1); count-- > 0;
         rest(actor))
        must(actor->run, "sp fail %s", any_controller(actor));
}

static void lose_side(const struct actor *actor)
{
    must(actor->run, "power fault %s", ONE_OF(actor, "side-a", "side-b"));
}

static void lose_every_controller(const struct actor *actor)
{
    begin_upheaval(actor->run);
    fail_controllers(actor);
    if (below(actor, 2) == 0)
        lose_side(actor);
    FOR_EACH_BIT (controller, controllers_of(actor->run).up)
        (void)attempt(actor->run, "sp fail %s", controller_names[controller]);
}

static void cut_power(const struct actor *actor)
{
    begin_upheaval(actor->run);
    must(actor->run, "power cut");
}

static void lose_mains(const struct actor *actor)
{
    begin_upheaval(actor->run);
    must(actor->run, "power fault %s",
         part_names[below(actor, g_strv_length((char **)part_names))]);
    must(actor->run, "power off");
    for (uint32_t count = below(actor, 4); count-- > 0; rest(actor))
        must(actor->run, "clock advance 9s");
}

static void lose_zone(const struct actor *actor)
{
    begin_upheaval(actor->run);
    must(actor->run, "enclosure off 0_0 zone=%u", below(actor, 3));
}

static void change_cache(const struct actor *actor)
{
    (void)attempt(actor->run, "cache set %s",
                  ONE_OF(actor, "size=16M", "size=20M", "write=off", "write=on", "write=on",
                         "write=on", "max-age=0", "max-age=10ms", "max-age=1h"));
    rest(actor);
    must(actor->run, "cache flush");
    must(actor->run, "cache drop");
}

/* Drives that have been spared are no longer where they began. */
static bool give_flash(struct run *run, const char *command, const char *suffix)
{
    g_autoptr(GArray) drives = array_list_drives(run->control.array);
    uint32_t slots[2];
    uint32_t count = 0;
    for (guint i = 0; i < drives->len && count < 2; i++) {
        if (drive_at(drives, i)->state == DRIVE_UNBOUND &&
            drive_at(drives, i)->type == DRIVE_FLASH2)
            slots[count++] = drive_at(drives, i)->slot;
    }
    return count == 2 && attempt(run, "fast-cache %s drives=%s,%s%s", command,
                                 slot_text(slots[0]).text, slot_text(slots[1]).text, suffix);
}

static void change_fast_cache(const struct actor *actor)
{
    struct run *run = actor->run;
    (void)give_flash(run, "expand", "");
    must(run, "fast-cache set quiet=%s", ONE_OF(actor, "1ms", "1h"));
    rest(actor);
    (void)attempt(run, "fast-cache shrink count=2");
    wait_for_rest(run);
    (void)attempt(run, "fast-cache destroy");
    wait_for_rest(run);
    (void)give_flash(run, "create", " pair-size=1M");
}

static void make_and_unmake(const struct actor *actor)
{
    struct run *run = actor->run;
    (void)attempt(run, "drive add " SCRAP_SLOTS " type=nl-sas size=128M");
    (void)attempt(run, "group create scrap level=1 drives=" SCRAP_SLOTS);
    (void)attempt(run, "group destroy scrap");
    (void)attempt(run, "spare-pool set nl-sas-128M policy=none");
    (void)attempt(run, "group create scrap level=1 count=2 type=nl-sas");
    (void)attempt(run, "group destroy scrap");
    (void)attempt(run, "pool create spare drives=" SCRAP_SLOTS " raid=10:1+1 slice=4M");
    (void)attempt(run, "pool destroy spare");
    (void)attempt(run, "drive erase 2_1_0");
    (void)attempt(run, "drive format 2_1_0");
    (void)attempt(run, "drive pull 2_1_1");
    (void)attempt(run, "drive discard 2_1_1");
    (void)attempt(run, "drive add 2_1_1 type=nl-sas size=128M");
    (void)attempt(run, "pool expand " POOL " drives=0_1_0,0_1_1 raid=10:1+1");
}

static void let_a_day_pass(const struct actor *actor)
{
    struct run *run = actor->run;
    must(run, "array set drive-timeout=15s");
    must(run, "clock set speed=2");
    must(run, "clock resume");
    must(run, "clock pause");
    must(run, "clock advance %s", ONE_OF(actor, "1d", "1w"));
}

step_function *const hardware_steps[] = {
    harm_groups,
    harm_groups,
    harm_groups,
    harm_system_drives,
    copy_and_move,
    add_controllers,
    fail_controllers,
    lose_side,
    lose_every_controller,
    cut_power,
    lose_mains,
    lose_zone,
    change_cache,
    change_fast_cache,
    make_and_unmake,
    let_a_day_pass,
    drop_writes,
    drop_writes,
    exchange_images,
    rename_group_and_pool,
    NULL,
};
