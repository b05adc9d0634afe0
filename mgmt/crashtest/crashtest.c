#include "mgmt/crashtest/internal.h"

#include "base/text.h"
#include "mgmt/common/messages.h"
#include "mgmt/crashtest/advice.h"
#include "mgmt/crashtest/shell.h"
#include "mgmt/explore/plan.h"

#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static const struct budget default_budget = {400, 2000};

void crashtest_count(struct crashtest *test, const char *key, uint64_t more)
{
    json_object_set_int_member(test->report, key,
                               json_object_get_int_member_with_default(test->report, key, 0) +
                                   (gint64)more);
}

bool crashtest_add_finding(struct crashtest *test, struct trial *trial, const struct cause *cause,
                           const char *signature, JsonObject **added, GError **error)
{
    JsonObject *known = g_hash_table_lookup(test->findings, signature);
    *added = NULL;
    if (known) {
        json_object_set_int_member(
            known, "states", json_object_get_int_member(known, "states") + (gint64)cause->states);
        return true;
    }
    *added = finding_new(&trial->judge, cause);
    g_hash_table_insert(test->findings, g_strdup(signature), *added);
    json_array_add_object_element(json_object_get_array_member(test->report, "findings"), *added);
    if (test->options->timelines) {
        timelines_add_run(test->options->timelines, &trial->exploration, trial->run.output);
        timelines_add_crash(test->options->timelines, &trial->exploration, &cause->point);
    }
    const char *save = test->options->save;
    g_autofree char *destination =
        save ? g_strdup_printf("%s/%u", save, g_hash_table_size(test->findings)) : NULL;
    g_autofree char *look = text_printable(save ? destination : "lunbox crashtest ... --save DIR");
    json_object_set_string_member(*added, "look", look);
    return judge_is_well(&trial->judge, error) &&
           (!save || trial_save(test, trial, &cause->point, destination, error));
}

static bool find_commands(struct crashtest *test, GError **error)
{
    const struct crashtest_options *options = test->options;
    g_auto(GStrv) check = shell_command(options->check, options->origin);
    test->check = options->on ? kernel_command(test, check) : g_steal_pointer(&check);
    test->workload = shell_locate(options->workload, options->origin, error);
    return test->workload != NULL;
}

static bool set_up(struct crashtest *test, GError **error)
{
    const struct crashtest_options *options = test->options;
    struct trial *trial = &test->first;
    g_auto(GStrv) setup = options->setup ? shell_command(options->setup, options->origin) : NULL;
    return (options->on ? kernel_mount(test, trial, error)
                        : trial_make_directory(test, trial, options->from, error)) &&
           (!setup || testbed_run(&test->testbed, "the set-up", setup, trial->directory, error)) &&
           (options->on ? kernel_sync(trial, error)
                        : testbed_tell(&test->testbed, error, "fs", "sync", trial->name, NULL));
}

static void say_what_is_unseen(const struct traced *traced)
{
    if (traced->sight != SIGHT_PTRACE)
        print_message("this host forbids ptrace (%s), so no source lines are named",
                      g_strerror(traced->refusal));
    if (traced->sight == SIGHT_NONE)
        print_message(
            "it forbids seccomp's notifications too, so sync and syncfs are not seen, and "
            "LUNBOX_ACKED may lag behind what was printed");
}

static bool record(struct crashtest *test, GError **error)
{
    struct trial *trial = &test->first;
    const int watch = test->options->on ? kernel_watch(trial) : -1;
    const bool has_run = trial_run_workload(test, trial, 0, error);
    testbed_kill_leftovers(&test->testbed);
    const bool may_have_changed = kernel_end_watch(watch);
    if (!has_run)
        return false;
    const struct traced *traced = &trial->run.traced;
    g_autofree char *words = child_last_words(test->testbed.log);
    say_what_is_unseen(traced);
    return (traced->status == 0 ||
            testbed_complain("the workload has failed", traced->status, words, error)) &&
           (!test->options->on || kernel_unmount(test, error)) &&
           trial_explore(test, trial, error) &&
           ((may_have_changed && exploration_has_changes(&trial->exploration)) ||
            FAIL(error, ENODATA,
                 "nothing was recorded: the workload changed no file in its working directory, "
                 "which is also $LUNBOX_FS"));
}

static bool passes_at(struct trial *trial, uint32_t step, const char *which, GError **error)
{
    struct attempt attempt = {point_at(step, WHOLE),
                              .promise = exploration_promise_at(&trial->exploration, step)};
    g_autofree char *words = NULL;
    if (!check_and_listen(&trial->check, &trial->exploration, &attempt, &words, error))
        return false;
    judge_note(&trial->judge, &attempt);
    g_autofree char *title = g_strdup_printf("the check %s on the %s state, with no crash",
                                             attempt.timed_out ? "has timed out" : "fails", which);
    return !attempt_has_failed(&attempt) || testbed_complain(title, attempt.status, words, error);
}

static GArray *plan_shard(struct crashtest *test)
{
    static const char *const coverages[] = {"all", "likely", "sample"};
    const struct crashtest_options *options = test->options;
    const struct exploration *exploration = &test->first.exploration;
    const uint32_t operations = exploration_shown_number(exploration, exploration->steps);
    const struct budget budget =
        options->budget != 0 ? (struct budget){options->budget, options->budget} : default_budget;
    /* The kernel's file systems count on a disk that writes a page whole. */
    const struct plan plan = plan_within(&test->first.judge, budget, options->on ? BLOCK_BYTES : 0);
    GArray *points = g_array_new(FALSE, FALSE, sizeof(struct point));
    for (guint i = options->shard; i < plan.points->len; i += options->shard_count)
        g_array_append_val(points, g_array_index(plan.points, struct point, i));
    g_array_unref(plan.points);

    JsonObject *report = test->report;
    g_autofree char *shard = g_strdup_printf("%u/%u", options->shard + 1, options->shard_count);
    json_object_set_int_member(report, "operations", operations);
    json_object_set_int_member(report, "states", points->len);
    json_object_set_boolean_member(report, "exhaustive",
                                   plan.coverage == COVERS_ALL && options->shard_count == 1);
    json_object_set_string_member(report, "coverage", coverages[plan.coverage]);
    json_object_set_boolean_member(report, "tears", plan.has_tears);
    json_object_set_string_member(report, options->on ? "on" : "model",
                                  options->on ? options->on : fs_model_names[options->model]);
    json_object_set_int_member(report, "seed", (gint64)options->seed);
    if (options->shard_count > 1)
        json_object_set_string_member(report, "shard", shard);
    json_object_set_array_member(report, "findings", json_array_new());
    return points;
}

static bool search(struct crashtest *test, GError **error)
{
    struct trial *trial = &test->first;
    g_autoptr(GArray) points = plan_shard(test);
    struct progress_bar progress = {"checking", .total = points->len};
    progress_bar_show(&progress);
    if (test->options->timelines)
        timelines_add_run(test->options->timelines, &trial->exploration, trial->run.output);
    g_autoptr(GArray) failures = judge_all(&trial->judge, points, &progress);
    g_autoptr(GPtrArray) causes = causes_find(&trial->judge, failures);
    for (guint i = 0; i < causes->len; i++) {
        const struct cause *cause = causes->pdata[i];
        JsonObject *finding;
        if (!crashtest_add_finding(test, trial, cause, cause->signature, &finding, error))
            return false;
        if (finding && !test->options->on)
            advise(&trial->judge, test->options->model, cause, finding);
    }
    for (guint i = 0, failed = 0; i < points->len; i++) {
        const struct point *point = &g_array_index(points, struct point, i);
        if (failed < failures->len &&
            memcmp(point, &g_array_index(failures, struct point, failed), sizeof *point) == 0)
            failed++;
        else
            g_array_append_vals(test->sound, point, 1);
    }
    return judge_is_well(&trial->judge, error);
}

static bool run(struct crashtest *test, GError **error)
{
    const struct crashtest_options *options = test->options;
    struct trial *trial = &test->first;
    return find_commands(test, error) && set_up(test, error) && record(test, error) &&
           passes_at(trial, 0, "starting", error) &&
           passes_at(trial, trial->exploration.steps, "final", error) && search(test, error) &&
           (options->injections->len == 0 || inject_all(test, error)) &&
           (!options->recovery || recovery_search(test, error));
}

JsonObject *crashtest_run(const struct crashtest_options *options, const char *array,
                          struct signals *signals, GError **error)
{
    g_autoptr(JsonObject) report = json_object_new();
    g_autoptr(GHashTable) findings = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    g_autoptr(GArray) sound = g_array_new(FALSE, FALSE, sizeof(struct point));
    struct crashtest test = {
        .options = options,
        .testbed = {array, .signals = signals},
        .input_offset = isatty(STDIN_FILENO) ? -1 : lseek(STDIN_FILENO, 0, SEEK_CUR),
        .sound = sound,
        .report = report,
        .findings = findings,
    };
    bool done = testbed_begin(&test.testbed, options->origin, error);
    test.blamer = blamer_new();
    trial_init(&test, &test.first);
    done = done && run(&test, error);
    progress_bar_hide();
    testbed_kill_leftovers(&test.testbed);
    if (options->on)
        (void)kernel_unmount(&test, NULL);
    trial_clear(&test.first);
    testbed_end(&test.testbed);
    blamer_free(test.blamer);
    g_strfreev(test.workload);
    g_strfreev(test.check);
    return done ? g_steal_pointer(&report) : NULL;
}
