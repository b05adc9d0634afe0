/* The options of `lunbox crashtest`, and the throwaway array around it. */
#include "mgmt/crashtest/crashtest.h"

#include "mgmt/cli/cli.h"
#include "mgmt/client/throwaway.h"
#include "mgmt/common/mounts.h"
#include "mgmt/daemon/daemon.h"
#include "mgmt/explore/plan.h"
#include "mgmt/explore/report.h"

#include <unistd.h>

#define SUITE "lunbox crashtest"
#define DEFAULT_TIMEOUT_MS 60000U
#define MAX_SHARDS 1000U

/* So that no trouble of its own is taken for a finding. */
#define EXIT_FINDINGS 1
#define EXIT_NO_VERDICT 2

enum text {
    FROM,
    SETUP,
    CHECK,
    MODEL,
    ON,
    SEED,
    JOBS,
    BUDGET,
    SHARD,
    TIMEOUT,
    SAVE,
    INJECT,
    ORIGIN,
    TEXT_COUNT,
};

struct request {
    char *texts[TEXT_COUNT];
    struct crashtest_options options;
    struct report_files files;
};

static void request_clear(struct request *request)
{
    for (enum text text = 0; text < TEXT_COUNT; text++)
        g_free(request->texts[text]);
    g_clear_pointer(&request->options.injections, g_array_unref);
    g_clear_pointer(&request->options.timelines, timelines_free);
    report_files_clear(&request->files);
}

typedef struct request owned_request;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(owned_request, request_clear)

static bool parse_shard(const char *text, struct crashtest_options *options, GError **error)
{
    g_auto(GStrv) parts = g_strsplit(text ? text : "1/1", "/", -1);
    guint64 index;
    guint64 count;
    if (g_strv_length(parts) != 2 ||
        !g_ascii_string_to_unsigned(parts[1], 10, 1, MAX_SHARDS, &count, NULL) ||
        !g_ascii_string_to_unsigned(parts[0], 10, 1, count, &index, NULL))
        return FAIL(error, EINVAL, "--shard takes I/N, from 1/N to N/N, and N is at most %u",
                    MAX_SHARDS);
    options->shard = (uint32_t)index - 1;
    options->shard_count = (uint32_t)count;
    return true;
}

static bool parse_numbers(struct request *request, GError **error)
{
    struct crashtest_options *options = &request->options;
    char *const *texts = request->texts;
    struct check check = {.jobs = MIN(g_get_num_processors(), MAX_JOBS),
                          .timeout_ms = DEFAULT_TIMEOUT_MS};
    uint64_t model = MODEL_POSIX;
    uint64_t on = 0;
    uint64_t budget = 0;
    const bool is_valid =
        cli_choice("--model", texts[MODEL], fs_model_names, &model, error) &&
        cli_choice("--on", texts[ON], kernel_filesystems, &on, error) &&
        cli_number("--seed", texts[SEED], VALUE_COUNT, EVERYTHING, &options->seed, error) &&
        cli_number("--budget", texts[BUDGET], VALUE_COUNT, (struct range){1, MAX_BUDGET + 1},
                   &budget, error) &&
        cli_check_options(texts[JOBS], texts[TIMEOUT], &check, error) &&
        parse_shard(texts[SHARD], options, error);
    options->model = (enum fs_model)model;
    options->on = is_valid && texts[ON] ? kernel_filesystems[on] : NULL;
    options->budget = (uint32_t)budget;
    options->jobs = check.jobs;
    options->timeout_ms = check.timeout_ms;
    return is_valid;
}

static const char *resolve(struct request *request, enum text text)
{
    g_autofree char *given = request->texts[text];
    return request->texts[text] = given ? path_resolve(given) : NULL;
}

/* Nothing of the user's is ever written over. */
static bool prepare_to_save(const char *directory, GError **error)
{
    if (g_mkdir_with_parents(directory, 0777) < 0)
        return FAIL_HOST(error, -errno, "cannot make %s", directory);
    g_autoptr(GDir) listing = g_dir_open(directory, 0, error);
    return listing && (!g_dir_read_name(listing) ||
                       FAIL(error, ENOTEMPTY,
                            "--save needs a new or empty directory, and %s is not", directory));
}

static bool check_choices(const struct request *request, GError **error)
{
    const struct crashtest_options *options = &request->options;
    if (options->on && (request->texts[MODEL] || request->texts[INJECT] || options->recovery))
        return FAIL(error, EINVAL, "--on cannot be used with --model, --inject or --recovery");
    if (options->on && geteuid() != 0)
        return FAIL(error, EPERM, "--on needs root, to mount %s; --model %s needs none",
                    options->on, options->on);
    if (options->from && !g_file_test(options->from, G_FILE_TEST_IS_DIR))
        return FAIL(error, ENOTDIR, "--from needs a directory, and %s is none", options->from);
    return !options->save || prepare_to_save(options->save, error);
}

static bool parse(struct invocation *invocation, struct request *request, GError **error)
{
    struct crashtest_options *options = &request->options;
    char **texts = request->texts;
    gboolean recovery = FALSE;
    const GOptionEntry entries[] = {
        TEXT_OPTION("from", &texts[FROM]),
        TEXT_OPTION("setup", &texts[SETUP]),
        TEXT_OPTION("check", &texts[CHECK]),
        TEXT_OPTION("model", &texts[MODEL]),
        TEXT_OPTION("on", &texts[ON]),
        TEXT_OPTION("seed", &texts[SEED]),
        TEXT_OPTION("jobs", &texts[JOBS]),
        TEXT_OPTION("budget", &texts[BUDGET]),
        TEXT_OPTION("shard", &texts[SHARD]),
        TEXT_OPTION("timeout", &texts[TIMEOUT]),
        TEXT_OPTION("save", &texts[SAVE]),
        TEXT_OPTION("inject", &texts[INJECT]),
        TEXT_OPTION("json", &request->files.json_path),
        TEXT_OPTION("junit", &request->files.junit_path),
        TEXT_OPTION("html", &request->files.html_path),
        {.long_name = "recovery", .arg_data = &recovery},
        {0},
    };
    if (!cli_options(invocation, entries, 0, error))
        return false;
    if (!texts[CHECK] || !invocation->command || !invocation->command[0])
        return FAIL(error, EINVAL,
                    "crashtest needs a check, and a workload after --, as in: lunbox crashtest "
                    "--check ./verify -- ./app");
    options->origin = texts[ORIGIN] = g_get_current_dir();
    options->from = resolve(request, FROM);
    options->save = resolve(request, SAVE);
    options->setup = texts[SETUP];
    options->check = texts[CHECK];
    options->workload = invocation->command;
    options->recovery = recovery;
    options->timelines = request->files.html_path ? timelines_new() : NULL;
    return parse_numbers(request, error) &&
           (options->injections = injections_parse(texts[INJECT], error)) &&
           check_choices(request, error) && report_files_open(&request->files, error);
}

static bool write_html(struct request *request, JsonObject *report, const char *text,
                       GError **error)
{
    if (!request->files.html)
        return true;
    g_autofree char *page = crashtest_html(&request->options, report, text);
    return report_files_write_html(&request->files, page, error);
}

static int conclude(struct request *request, JsonObject *report, GError **error)
{
    g_autoptr(GString) out = g_string_new(NULL);
    crashtest_describe(report, out);
    if (!report_files_write(&request->files, SUITE, report, error) ||
        !write_html(request, report, out->str, error) || cli_print(out->str) != EXIT_DONE)
        return EXIT_NO_VERDICT;
    return json_array_get_length(json_object_get_array_member(report, "findings")) > 0
               ? EXIT_FINDINGS
               : EXIT_DONE;
}

static int run_in(struct request *request, const struct daemon_options *array, GError **error)
{
    struct signals signals = signals_block();
    bool is_child;
    const int status = daemon_spawn(array, &is_child);
    if (is_child)
        return status;
    g_autoptr(JsonObject) report = NULL;
    if (status == EXIT_DONE)
        report = crashtest_run(&request->options, array->directory, &signals, error);
    else
        error_set(error, ENOTCONN, "no array could be started for the test; see 'lunbox doctor'");
    g_autoptr(GError) litter = NULL;
    if (!throwaway_remove(array->directory, &litter))
        print_message("%s", litter->message);
    if (signals.ending != 0)
        return EXIT_SIGNAL_BASE + signals.ending;
    return report ? conclude(request, report, error) : EXIT_NO_VERDICT;
}

int cli_crashtest(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    g_auto(owned_request) request = {0};
    if (!parse(invocation, &request, &error))
        return cli_fail(EXIT_USAGE, error);
    g_autoptr(profile_ptr) profile = profile_load("empty", &error);
    g_autofree char *made = profile ? g_dir_make_tmp("lunbox-XXXXXX", &error) : NULL;
    g_autofree char *directory = made ? path_resolve(made) : NULL;
    const struct daemon_options array = {.directory = directory,
                                         .profile = profile,
                                         .mount_ops = invocation->mount_ops,
                                         .skip_sync = true,
                                         .throwaway = true};
    const int status = directory ? run_in(&request, &array, &error) : EXIT_NO_VERDICT;
    if (error) {
        g_auto(GStrv) lines = g_strsplit(error->message, "\n", -1);
        for (char **line = lines; *line; line++)
            print_message("%s", *line);
        (void)report_files_write_error(&request.files, SUITE, error);
        (void)write_html(&request, NULL, error->message, NULL);
    }
    return status;
}
