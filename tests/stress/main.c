/* stress [--seed N] [--time TIME] [--crashes N] [--no-syncs]; it speaks TAP. */
#include "stress/stress.h"

#include "base/checksum.h"
#include "cache/log.h"
#include "mgmt/commands/value.h"
#include "support/log_damage.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#define HOSTS 3U
#define LIFE_LIMIT_SECONDS 240
#define DAMAGED_WRITES 4U
#define STEPS_BEFORE_DAMAGE 40U
#define FOREIGN_SLOT "2_2_0"

static const char *const furniture[] = {
    "clock pause",
    "cache set size=16M",
    "drive add 0_0_4..0_0_35 size=128M",
    "drive add 0_0_36..0_0_38 size=128M type=flash3",
    "drive add 0_0_39..0_0_43 size=128M type=flash2",
    "group create r0 level=0 drives=0_0_4..0_0_6",
    "group create r1 level=1 drives=0_0_7,0_0_16",
    "group create r10 level=10 drives=0_0_8..0_0_11",
    "group create r5 level=5 drives=0_0_12..0_0_14",
    "group create r3 level=3 drives=0_0_15,0_0_17..0_0_20",
    "group create r6 level=6 drives=0_0_26..0_0_31",
    "pool create pool drives=0_0_21..0_0_25 raid=5:4+1 slice=4M",
    "pool expand pool drives=0_0_36,0_0_37 raid=10:1+1",
    "fast-cache create drives=0_0_39,0_0_40 pair-size=1M",
};

static volatile sig_atomic_t current_seed;
static enum sabotage sabotage;
static uint64_t survived[SILENT_FAULTS]; /* in the runs that have passed */

static void on_alarm(int signal)
{
    (void)signal;
    abort();
}

/* For a hang, an assertion or a sanitizer. */
static void on_abort(int signal)
{
    char line[] = "not ok - seed 0000000000 has aborted or hung\n";
    for (int place = 23, seed = current_seed; seed > 0; seed /= 10)
        line[place--] = (char)('0' + seed % 10);
    if (write(STDOUT_FILENO, line, sizeof line - 1) >= 0)
        (void)raise(signal);
}

static void at_crash_point(struct memory_host *host, void *context)
{
    struct run *run = context;
    LOCK_SCOPE(&run->tracker->mutex);
    if (run->fuse < 0 || run->fuse-- > 0)
        return;
    run->remains = memory_host_crash(host, run->survival, run->seed + run->tracker->versions);
    tracker_freeze(run->tracker, run->survival == KEEP_ALL);
    g_string_append_printf(run->diary, "--- crash, with survival %d\n", run->survival);
    run->over = true;
}

static void light_fuse(const struct actor *actor, uint32_t most_bits)
{
    LOCK_SCOPE(&actor->run->tracker->mutex);
    if (actor->run->fuse >= 0 || has_crashed(actor->run))
        return;
    actor->run->survival = below(actor, 2) ? KEEP_SOME : below(actor, KEEP_SOME);
    actor->run->fuse = below(actor, bit(most_bits - below(actor, 4)));
}

static void use_host(struct run *run, struct memory_host *host)
{
    run->host = host;
    host->at_crash_point = at_crash_point;
    host->context = run;
    host->sabotage = sabotage;
}

static uint32_t count_of(step_function *const *steps)
{
    return g_strv_length((char **)steps);
}

static gpointer be_host(gpointer context)
{
    const struct actor *actor = context;
    for (const bool hurries = below(actor, 8) == 0; !actor->run->over; host_step(actor))
        g_usleep(hurries ? 0 : below(actor, 1500));
    return NULL;
}

static gpointer manage_luns(gpointer context)
{
    const struct actor *actor = context;
    for (; !actor->run->over; rest(actor))
        lun_steps[below(actor, count_of(lun_steps))](actor);
    return NULL;
}

static void harm(const struct actor *actor, step_function *step)
{
    begin_harm(actor->run);
    step(actor);
    rest(actor);
    mend(actor->run);
}

static gpointer harm_hardware(gpointer context)
{
    const struct actor *actor = context;
    for (mend(actor->run); !actor->run->over;) {
        rest(actor);
        rest(actor);
        harm(actor, hardware_steps[below(actor, count_of(hardware_steps))]);
    }
    return NULL;
}

/* In the last life, so that no run misses a step. */
static gpointer take_every_step(gpointer context)
{
    const struct actor *actor = context;
    mend(actor->run);
    for (step_function *const *step = lun_steps; *step; step++)
        (*step)(actor);
    for (step_function *const *step = hardware_steps; *step; step++)
        harm(actor, *step);
    actor->run->over = true;
    return NULL;
}

static void work(const struct actor *director, bool is_last)
{
    struct run *run = director->run;
    struct actor actors[HOSTS + 2];
    GThread *threads[HOSTS + 2];
    const uint32_t count = HOSTS + 2 - is_last;
    for (uint32_t i = 0; i < count; i++) {
        const GThreadFunc manager = is_last      ? take_every_step
                                    : i == HOSTS ? manage_luns
                                                 : harm_hardware;
        actors[i] = (struct actor){run, g_rand_new_with_seed(g_rand_int(director->random))};
        threads[i] = g_thread_new("actor", i < HOSTS ? be_host : manager, &actors[i]);
    }
    for (const bool waits = below(director, 4) > 0; waits && !run->mended && !run->over;)
        g_usleep(1000);
    if (!is_last)
        light_fuse(director, 10);
    while (!run->over)
        g_usleep(1000);
    array_set_hurried(run->control.array, true);
    for (uint32_t i = 0; i < count; i++) {
        g_thread_join(threads[i]);
        g_rand_free(actors[i].random);
    }
}

static void start(const struct actor *director, bool may_crash)
{
    struct run *run = director->run;
    g_autoptr(GError) error = NULL;
    run->over = run->mended = false;
    run->upheavals = 0;
    if (may_crash && below(director, 6) == 0)
        light_fuse(director, 6);
    if (!(run->control.array = array_open(&run->host->host, &error))) {
        run->tracker->frozen = false;
        object(run, "the array does not start: %s", error->message);
    }
    must(run, "clock pause");
    bring_into_reach(run);
    restore_names(run);
}

static void take_remains(struct run *run)
{
    array_close(g_steal_pointer(&run->control.array));
    memory_host_free(run->host);
    use_host(run, g_steal_pointer(&run->remains));
    run->tracker->frozen = false;
}

static void crash_and_restart(const struct actor *director, bool may_crash)
{
    struct run *run = director->run;
    take_remains(run);
    if (run->groups && below(director, 2) == 0)
        harm_while_down(director);
    if (below(director, 2) == 0 && log_damage_harmlessly(&run->host->host, director->random))
        count_silent(run, LOG_BIT, 1);
    start(director, may_crash);
    settle_luns(run);
}

static void check_at_last(struct run *run)
{
    must(run, "cache flush");
    must(run, "cache drop");
    settle_luns(run);
    verify_groups(run, true);
}

/* After kill -9, a flipped bit in a logged write costs no more than that write's sectors. */
static void damage_logged_write(const struct actor *director)
{
    struct run *run = director->run;
    must(run, "cache set write=on max-age=1h");
    for (uint32_t i = 0; i < STEPS_BEFORE_DAMAGE; i++)
        host_step(director);
    run->remains = memory_host_crash(run->host, KEEP_ALL, run->seed);
    mutex_lock(&run->tracker->mutex);
    tracker_freeze(run->tracker, true);
    mutex_unlock(&run->tracker->mutex);
    take_remains(run);
    struct logged_write damaged = {0};
    if (log_damage_data(&run->host->host, director->random, &damaged))
        count_silent(run, LOG_BIT, 1);
    start(director, false);
    const uint64_t lost_bytes = write_over_losses(run);
    if (lost_bytes > range_length(damaged.bytes))
        object(run, "damage to a write of %" PRIu64 " bytes has cost %" PRIu64,
               range_length(damaged.bytes), lost_bytes);
    settle_luns(run);
}

static void plant_foreign_drive(struct run *run)
{
    struct host *host = &run->host->host;
    g_autoptr(host_file) file = NULL;
    if (host->engine->open(host, "drives/" FOREIGN_SLOT ".img", HOST_CREATE, &file) < 0 ||
        host->engine->resize(file, 256 * MIB) < 0)
        object(run, "cannot make a foreign drive");
}

/* Without `nvram`, a sector may go back as far as when the cache was last clean, and no further. */
static void lose_log(const struct actor *director)
{
    struct run *run = director->run;
    must(run, "cache set write=on max-age=1h");
    dirty_every_lun(director);
    run->remains = memory_host_crash(run->host, KEEP_SOME, run->seed);
    take_remains(run);
    if (run->host->host.engine->remove(&run->host->host, LOG_FILE) < 0)
        object(run, "there is no " LOG_FILE " to lose");
    plant_foreign_drive(run);
    start(director, false);
    must(run, "drive format " FOREIGN_SLOT);
    accept_losses(run);
    settle_luns(run);
}

static void make_run(uint32_t seed, uint32_t crashes)
{
    struct run run = {seed, tracker_new(),
                      .control = {.mount_point = "/nowhere", .mutex = MUTEX_INITIALIZER(RANK_NONE)},
                      .fuse = -1, .diary = g_string_new(NULL)};
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    const struct actor director = {&run, random};
    current_seed = (sig_atomic_t)seed;
    use_host(&run, memory_host_new());
    run.control.array = array_create(&run.host->host, NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(furniture); i++)
        must(&run, "%s", furniture[i]);
    for (uint32_t i = 0; i < TRACKED_LUNS / 2; i++)
        create_lun(&director);
    for (uint32_t life = 0; life <= crashes; life++) {
        (void)alarm(LIFE_LIMIT_SECONDS);
        work(&director, life == crashes);
        if (life < crashes)
            crash_and_restart(&director, life + 1 < crashes);
    }
    check_at_last(&run);
    for (uint32_t i = 0; i < DAMAGED_WRITES; i++) {
        damage_logged_write(&director);
        check_at_last(&run);
    }
    lose_log(&director);
    check_at_last(&run);
    array_close(run.control.array);
    memory_host_free(run.host);
    g_array_unref(run.groups);
    g_array_unref(run.drives);
    g_clear_pointer(&run.backup, backup_free);
    for (enum silent_fault kind = 0; kind < SILENT_FAULTS; kind++)
        survived[kind] += run.survived[kind];
    g_string_free(run.diary, TRUE);
    tracker_free(run.tracker);
}

int main(int argc, char **argv)
{
    gint seed = (gint)(random_id() % 1000000000);
    gint crashes = 100;
    g_autofree char *time_text = NULL;
    gboolean no_syncs = FALSE;
    const GOptionEntry entries[] = {
        {"seed", 0, 0, G_OPTION_ARG_INT, &seed, "Of the first run; the others count on", "N"},
        {"time", 0, 0, G_OPTION_ARG_STRING, &time_text, "Start runs for so long", "TIME"},
        {"crashes", 0, 0, G_OPTION_ARG_INT, &crashes, "In each run (100)", "N"},
        {"no-syncs", 0, 0, G_OPTION_ARG_NONE, &no_syncs,
         "Have the host ignore syncs, which has to fail", NULL},
        {0},
    };
    g_autoptr(GError) error = NULL;
    g_autoptr(GOptionContext) context = g_option_context_new(NULL);
    struct value duration = {0};
    g_option_context_add_main_entries(context, entries, NULL);
    if (!g_option_context_parse(context, &argc, &argv, &error) ||
        (time_text && !value_parse(&(struct parameter){.key = "--time", .type = VALUE_TIME},
                                   time_text, &duration, &error))) {
        (void)fprintf(stderr, "stress: %s\n", error->message);
        return 2;
    }
    sabotage = no_syncs ? SABOTAGE_SYNCS : SABOTAGE_NONE;
    (void)signal(SIGALRM, on_alarm);
    (void)sigaction(SIGABRT, &(struct sigaction){.sa_handler = on_abort, .sa_flags = SA_RESETHAND},
                    NULL);
    (void)setvbuf(stdout, NULL, _IOLBF, 0);
    const int64_t end_us = g_get_monotonic_time() + (int64_t)duration.number * 1000;
    uint32_t runs = 0;
    do {
        printf("# seed %d\n", seed);
        make_run((uint32_t)seed, (uint32_t)MAX(crashes, 0));
        printf("ok %u - seed %d, %d crashes\n", ++runs, seed++, crashes);
    } while (g_get_monotonic_time() < end_us);
    for (enum silent_fault kind = 0; kind < SILENT_FAULTS; kind++)
        printf("# %s survived: %" PRIu64 "\n", silent_fault_names[kind], survived[kind]);
    g_autofree char *missed = verbs_never_accepted();
    printf("# %u crashes in all; commands never accepted: %s\n1..%u\n", runs * crashes,
           *missed ? missed : "none", runs);
    value_clear(&duration);
    return 0;
}
