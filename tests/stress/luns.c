/* Every command on LUNs and on the pool, under the hosts' I/O. */
#include "stress/stress.h"

#include "mgmt/tree/metrics.h"
#include "mgmt/tree/status.h"

#include <inttypes.h>

/* A LUN that the tracker does not follow. */
#define SCRAP "scrap"

struct choice {
    struct tracked_lun *tracked; /* NULL if there is none of that sort */
    struct lun_info info;
};

#define WRITABLE (bit(LUN_CLASSIC) | bit(LUN_META) | bit(LUN_THICK) | bit(LUN_THIN))
#define POOLED (bit(LUN_THICK) | bit(LUN_THIN))

static struct choice choose(const struct actor *actor, uint32_t types)
{
    struct choice choice;
    for (uint32_t i = 0, first = below(actor, TRACKED_LUNS); i < TRACKED_LUNS; i++) {
        choice.tracked = &actor->run->tracker->luns[(first + i) % TRACKED_LUNS];
        if (choice.tracked->in_service &&
            luns_find(array_luns(actor->run->control.array), choice.tracked->name, &choice.info) &&
            has_bit(types, choice.info.type))
            return choice;
    }
    return (struct choice){0};
}

static struct tracked_lun *tracked_by_name(struct run *run, const char *name)
{
    for (uint32_t i = 0; i < TRACKED_LUNS; i++) {
        struct tracked_lun *lun = &run->tracker->luns[i];
        if (lun->existence != ABSENT && g_str_equal(lun->name, name))
            return lun;
    }
    return NULL;
}

/* In the order of their zones, and one LUN at a time. */
static void withdraw(struct tracked_lun *lun)
{
    for (uint32_t zone = 0; zone < ZONES; zone++)
        mutex_lock(&lun->zones[zone]);
    lun->in_service = false;
    for (uint32_t zone = 0; zone < ZONES; zone++)
        mutex_unlock(&lun->zones[zone]);
}

static void destroy_one(const struct actor *actor, uint32_t types)
{
    struct run *run = actor->run;
    struct tracked_lun *lun = choose(actor, types).tracked;
    if (!lun)
        return;
    withdraw(lun);
    tracker_set_existence(run->tracker, lun, IN_DOUBT);
    const bool done = attempt(run, "lun destroy %s", lun->name);
    tracker_set_existence(run->tracker, lun, done ? ABSENT : PRESENT);
    lun->in_service = !done;
}

/* Makes room if it has to. */
static struct tracked_lun *vacancy(const struct actor *actor)
{
    for (uint32_t tries = 0; tries < 3; tries++) {
        for (uint32_t i = 0; i < TRACKED_LUNS; i++) {
            if (actor->run->tracker->luns[i].existence == ABSENT)
                return &actor->run->tracker->luns[i];
        }
        destroy_one(actor, UINT32_MAX);
    }
    return NULL;
}

static const char *any_group(const struct actor *actor)
{
    return ONE_OF(actor, "group=r0", "group=r1", "group=r10", "group=r3", "group=r5", "group=r6");
}

static const char *any_place(const struct actor *actor)
{
    return below(actor, 2)
               ? any_group(actor)
               : ONE_OF(actor, "pool=" POOL, "pool=" POOL " thin=on", "pool=" POOL " compress=on",
                        "pool=" POOL " thin=on tiering=lowest");
}

static void conclude(struct run *run, struct tracked_lun *lun, bool made)
{
    tracker_set_existence(run->tracker, lun, made ? PRESENT : ABSENT);
    if (made)
        (void)settle_lun(run, lun);
}

void create_lun(const struct actor *actor)
{
    struct run *run = actor->run;
    struct tracked_lun *lun = vacancy(actor);
    g_autofree char *name = g_strdup_printf("l%u", ++run->names);
    const uint64_t size_bytes = (1 + below(actor, 2)) * MIB + below(actor, 2) * 3 * SECTOR_BYTES;
    if (lun && tracker_begin_lun(run->tracker, lun, name, NULL))
        conclude(
            run, lun,
            attempt(run, "lun create %s size=%" PRIu64 " %s", name, size_bytes, any_place(actor)));
}

/* Leaves the consistency group `together` with just that LUN. */
static bool group_alone(struct run *run, const char *name)
{
    (void)attempt(run, "consistency-group destroy together");
    return attempt(run, "consistency-group create together luns=%s", name);
}

/* A snapshot is named as a consistency group would name it, so that either can restore it. */
static void copy_by(const struct actor *actor, const char *verb, bool as_group)
{
    struct run *run = actor->run;
    struct tracked_lun *lun = vacancy(actor);
    const bool clones = g_str_equal(verb, "clone");
    struct tracked_lun *source = choose(actor, POOLED | (clones ? bit(LUN_SNAPSHOT) : 0)).tracked;
    if (!lun || !source || (as_group && !group_alone(run, source->name)))
        return;
    const uint32_t number = ++run->names;
    g_autofree char *name =
        clones ? g_strdup_printf("l%u", number) : g_strdup_printf("s%u.%s", number, source->name);
    if (!tracker_begin_lun(run->tracker, lun, name, source))
        return;
    const bool made = as_group ? attempt(run, "consistency-group snapshot together as=s%u", number)
                               : attempt(run, "lun %s %s as=%s", verb, source->name, name);
    tracker_end_copy(run->tracker, source);
    conclude(run, lun, made);
    (void)(as_group && attempt(run, "consistency-group destroy together"));
}

static void snapshot(const struct actor *actor)
{
    copy_by(actor, "snapshot", false);
}

static void snapshot_together(const struct actor *actor)
{
    copy_by(actor, "snapshot", true);
}

static void clone_lun(const struct actor *actor)
{
    copy_by(actor, "clone", false);
}

static void restore(const struct actor *actor)
{
    struct run *run = actor->run;
    const struct choice from = choose(actor, bit(LUN_SNAPSHOT));
    struct tracked_lun *lun = from.tracked ? tracked_by_name(run, from.info.origin) : NULL;
    if (!lun)
        return;
    withdraw(lun);
    for (uint32_t as_group = 0; as_group < 2; as_group++) {
        tracker_begin_restore(run->tracker, lun, from.tracked);
        tracker_end_restore(
            run->tracker, lun,
            as_group ? group_alone(run, lun->name) &&
                           attempt(run, "consistency-group restore together from=%.*s",
                                   (int)strcspn(from.info.name, "."), from.info.name)
                     : attempt(run, "lun restore %s from=%s", lun->name, from.info.name));
    }
    (void)attempt(run, "consistency-group destroy together");
    lun->in_service = true;
}

static void destroy(const struct actor *actor)
{
    destroy_one(actor, UINT32_MAX);
    create_lun(actor);
}

/* Hosts know it by its name, so they stay away meanwhile. */
static void rename_lun(const struct actor *actor)
{
    struct tracked_lun *lun = choose(actor, UINT32_MAX).tracked;
    if (!lun)
        return;
    withdraw(lun);
    rename_for_a_while(actor, "lun", lun->name);
    lun->in_service = true;
}

static void expand(const struct actor *actor)
{
    const struct choice lun = choose(actor, WRITABLE & ~bit(LUN_META));
    const uint64_t size_bytes = lun.info.size_bytes + (1 + below(actor, 2000)) * SECTOR_BYTES;
    if (lun.tracked && size_bytes <= MOST_SECTORS * SECTOR_BYTES &&
        attempt(actor->run, "lun expand %s size=%" PRIu64, lun.info.name, size_bytes))
        tracker_set_size(actor->run->tracker, lun.tracked, size_bytes);
}

static void migrate(const struct actor *actor)
{
    const struct choice lun = choose(actor, WRITABLE);
    if (lun.tracked)
        (void)attempt(actor->run, "lun migrate %s %s rate=%s", lun.info.name, any_place(actor),
                      ONE_OF(actor, "low", "max"));
}

static void join(const struct actor *actor)
{
    struct run *run = actor->run;
    const struct choice lun = choose(actor, bit(LUN_CLASSIC));
    if (!lun.tracked || 2 * lun.info.size_bytes > MOST_SECTORS * SECTOR_BYTES)
        return;
    (void)attempt(run, "lun destroy " SCRAP);
    (void)(attempt(run, "lun create " SCRAP " size=%" PRIu64 " %s", lun.info.size_bytes,
                   any_group(actor)) &&
           attempt(run, "lun fault " SCRAP " corrupt offset=0 length=64k") &&
           attempt(run, "lun join %s with=" SCRAP " force=on layout=%s", lun.info.name,
                   lun.info.size_bytes % MIB == 0 ? "stripe" : "concat"));
}

static void adjust(const struct actor *actor)
{
    struct run *run = actor->run;
    const struct choice lun = choose(actor, WRITABLE);
    if (!lun.tracked)
        return;
    (void)attempt(run, "lun set %s %s", lun.info.name,
                  ONE_OF(actor, "compress=on", "compress=off", "tiering=highest", "tiering=lowest",
                         "tiering=auto", "fast-cache=on", "fast-cache=on", "fast-cache=off",
                         "mode=640"));
    (void)attempt(run, "lun trespass %s to=%s", lun.info.name,
                  controller_names[below(actor, controllers_of(run).count)]);
    (void)attempt(run, "lun locate %s offset=%u", lun.info.name, below(actor, MIB));
    (void)attempt(run, "lun fault %s soft", lun.info.name);
    (void)attempt(run, "lun heal %s", lun.info.name);
}

static void record(const struct actor *actor)
{
    struct run *run = actor->run;
    const struct choice lun = choose(actor, WRITABLE);
    if (!lun.tracked || !attempt(run, "lun record %s on", lun.info.name))
        return;
    rest(actor);
    (void)attempt(run, "lun mark %s here", lun.info.name);
    (void)attempt(run, "lun trace %s", lun.info.name);
    (void)attempt(run, "lun record %s %s", lun.info.name, ONE_OF(actor, "off", "drop", "drop"));
}

/* A write that a volatile LUN has not flushed is taken back. */
static void cut_its_power(const struct actor *actor)
{
    struct run *run = actor->run;
    struct tracked_lun *lun = choose(actor, WRITABLE).tracked;
    const struct range sectors = {below(actor, 1000), 1000 + below(actor, 1000)};
    if (!lun || !attempt(run, "lun set %s volatile=on", lun->name))
        return;
    rest(actor);
    withdraw(lun);
    uint32_t version = 1;
    const bool flushed = flush_lun(run, lun);
    const uint64_t ticket = tracker_begin_change(run->tracker, lun, sectors, &version);
    if (!flushed || !write_version(run, lun, sectors, version))
        return;
    while (!has_crashed(run) && !attempt(run, "lun crash %s", lun->name))
        rest(actor);
    tracker_undo_change(run->tracker, lun, ticket);
    while (!has_crashed(run) && !attempt(run, "lun online %s", lun->name))
        rest(actor);
    (void)attempt(run, "lun set %s volatile=off", lun->name);
    lun->in_service = read_and_check(run, lun, sectors);
}

static void relocate(const struct actor *actor)
{
    struct run *run = actor->run;
    (void)attempt(run, "pool set " POOL " %s",
                  ONE_OF(actor, "rate=low", "rate=high", "fast-cache=on", "fast-cache=off",
                         "days=mon..wed", "days=tue..mon"));
    (void)attempt(run, "fast-vp pause");
    (void)attempt(run, "pool relocate " POOL " %s", ONE_OF(actor, "", "rate=high", "for=1m"));
    (void)attempt(run, "fast-vp resume");
    (void)attempt(run, "pool pause " POOL);
    (void)attempt(run, "pool resume " POOL);
    rest(actor);
    (void)(below(actor, 2) && attempt(run, "pool stop " POOL));
    (void)attempt(run, "pool check " POOL);
}

static void disturb_jobs(const struct actor *actor)
{
    struct run *run = actor->run;
    g_autoptr(GArray) jobs = jobs_list(array_jobs(run->control.array));
    for (guint i = 0; i < jobs->len; i++) {
        const struct job_info *job = &g_array_index(jobs, struct job_info, i);
        if (job->state >= JOB_DONE || g_str_equal(job->kind, "verify") ||
            !attempt(run, "job pause %" PRIu64, job->id))
            continue;
        rest(actor);
        (void)attempt(run, "job resume %" PRIu64, job->id);
        (void)(below(actor, 3) == 0 && attempt(run, "job cancel %" PRIu64, job->id));
    }
}

static void look(const struct actor *actor)
{
    g_autoptr(owned_spool) out = spool_new();
    status_text(&actor->run->control, out->tail);
    status_json(&actor->run->control, out);
    metrics_render(&actor->run->control, out);
    (void)attempt(actor->run, "pool slices " POOL);
}

step_function *const lun_steps[] = {
    create_lun, snapshot,      snapshot_together, clone_lun,  restore, destroy,
    expand,     migrate,       disturb_jobs,      join,       adjust,  record,
    look,       cut_its_power, relocate,          rename_lun, NULL,
};

void settle_luns(struct run *run)
{
    g_autoptr(GArray) luns = luns_list(array_luns(run->control.array));
    for (guint i = 0; i < luns->len; i++) {
        const struct lun_info *info = &g_array_index(luns, struct lun_info, i);
        if (!tracked_by_name(run, info->name) && !g_str_equal(info->name, SCRAP))
            object(run, "LUN %s should not exist", info->name);
        if (info->recorder.crashed)
            must(run, "lun online %s", info->name);
    }
    for (uint32_t i = 0; i < TRACKED_LUNS; i++) {
        struct tracked_lun *lun = &run->tracker->luns[i];
        lun->in_service = false;
        if (lun->existence == IN_DOUBT &&
            !luns_find(array_luns(run->control.array), lun->name, &(struct lun_info){0}))
            tracker_set_existence(run->tracker, lun, ABSENT);
        else if (lun->existence != ABSENT)
            (void)settle_lun(run, lun);
    }
    must(run, "pool check " POOL);
}

static void write_unflushed(struct run *run, struct tracked_lun *lun, struct range sectors)
{
    uint32_t version = 1;
    (void)tracker_begin_change(run->tracker, lun, sectors, &version);
    (void)write_version(run, lun, sectors, version);
}

void dirty_every_lun(const struct actor *actor)
{
    struct run *run = actor->run;
    g_autoptr(GArray) luns = luns_list(array_luns(run->control.array));
    for (guint i = 0; i < luns->len; i++) {
        const struct lun_info *info = &g_array_index(luns, struct lun_info, i);
        struct tracked_lun *lun = tracked_by_name(run, info->name);
        if (lun && has_bit(WRITABLE, info->type))
            write_unflushed(run, lun,
                            (struct range){below(actor, 1000), 1000 + below(actor, 1000)});
    }
}

/* Only a pool lists any, and only where something has been written since the cache was clean. */
static void heal(struct run *run, const struct lun_info *info)
{
    struct tracked_lun *lun = tracked_by_name(run, info->name);
    g_autoptr(GArray) lost = luns_lost(array_luns(run->control.array), info->name);
    for (guint i = 0; i < lost->len && lun; i++) {
        const struct range bytes = range_at(lost, i);
        if (!has_bit(POOLED, info->type) || bytes.end > MIB)
            object(run, "%s has lost %" PRIu64 " bytes at %" PRIu64, info->name,
                   range_length(bytes), bytes.start);
        write_unflushed(run, lun,
                        (struct range){bytes.start / SECTOR_BYTES, bytes.end / SECTOR_BYTES});
    }
}

void accept_losses(struct run *run)
{
    (void)attempt(run, "pool accept-loss " POOL);
    g_autoptr(GArray) luns = luns_list(array_luns(run->control.array));
    for (guint i = 0; i < luns->len; i++)
        (void)attempt(run, "lun accept-loss %s", g_array_index(luns, struct lun_info, i).name);
    for (guint i = 0; i < luns->len; i++)
        heal(run, &g_array_index(luns, struct lun_info, i));
}

uint64_t write_over_losses(struct run *run)
{
    uint64_t lost_bytes = 0;
    g_autoptr(GArray) luns = luns_list(array_luns(run->control.array));
    for (guint i = 0; i < luns->len; i++) {
        const struct lun_info *info = &g_array_index(luns, struct lun_info, i);
        struct tracked_lun *lun = tracked_by_name(run, info->name);
        g_autoptr(GArray) lost = luns_lost(array_luns(run->control.array), info->name);
        /* A compressed chunk is lost whole, however little space it takes. */
        lost_bytes += info->compress ? lost->len * SECTOR_BYTES : range_set_total(lost);
        for (guint j = 0; j < lost->len && lun; j++) {
            const struct range sectors = {range_at(lost, j).start / SECTOR_BYTES,
                                          range_at(lost, j).end / SECTOR_BYTES};
            expect_lost(run, lun, sectors.start);
            uint32_t version = 1;
            const uint64_t ticket = tracker_begin_change(run->tracker, lun, sectors, &version);
            (void)write_version(run, lun, sectors, version);
            tracker_end_change(run->tracker, lun, ticket);
            (void)flush_lun(run, lun);
        }
    }
    return lost_bytes;
}
