/*
 * The LUNs' faults, volatility and records, as files in the array's directory. The LUNs are spread
 * over the files by their ids, so that a change rewrites little however many there are.
 */
#include "array/luns/internal.h"

#include "crashsim/file.h"
#include "host/small_file.h"

#include <inttypes.h>

#define FILE_COUNT 256U

/* Format 1 has one file for all. It alone counts, until the others have been stored. */
#define FORMER_FILE STATE_DIRECTORY "/luns"

struct test_state_files {
    bool has_former;
    atomic_bool unsaved[FILE_COUNT];
    GPtrArray *luns[FILE_COUNT];
    char *stored[FILE_COUNT]; /* NULL if that is not known */
};

struct test_state_files *test_state_files_new(void)
{
    struct test_state_files *files = g_new0(struct test_state_files, 1);
    for (uint32_t i = 0; i < FILE_COUNT; i++) {
        files->luns[i] = g_ptr_array_new();
        files->stored[i] = g_strdup("");
    }
    return files;
}

void test_state_files_free(struct test_state_files *files)
{
    for (uint32_t i = 0; i < FILE_COUNT; i++) {
        g_ptr_array_unref(files->luns[i]);
        g_free(files->stored[i]);
    }
    g_free(files);
}

static uint32_t number_of(uint64_t id)
{
    return id % FILE_COUNT;
}

static struct short_text path_of(uint32_t number)
{
    struct short_text path;
    g_snprintf(path.text, sizeof path.text, STATE_DIRECTORY "/luns-%02x", number);
    return path;
}

void test_states_save_later(struct lun_table *table, uint64_t id)
{
    table->test_states->unsaved[number_of(id)] = true;
}

void test_states_add(struct lun_table *table, struct live_lun *live)
{
    g_ptr_array_add(table->test_states->luns[number_of(live->id)], live);
}

void test_states_remove(struct lun_table *table, struct live_lun *live)
{
    g_ptr_array_remove(table->test_states->luns[number_of(live->id)], live);
    test_states_save_later(table, live->id);
}

struct test_state test_state_of(const struct live_lun *live)
{
    const struct recorder_status recorder = recorder_status(lun_recorder(live->lun));
    g_autoptr(record_ptr) record = recorder_record(lun_recorder(live->lun));
    return (struct test_state){live->id, lun_faults(live->lun), recorder.is_volatile,
                               recorder.crashed,
                               record ? record_status(record) : (struct record_status){0}};
}

static char *group_of(uint64_t id)
{
    return g_strdup_printf("%016" PRIx64, id);
}

static void encode(GKeyFile *file, const struct test_state *test_state)
{
    g_autofree char *group = group_of(test_state->id);
    g_autofree char *faults = test_state->faults ? faults_save(test_state->faults) : NULL;
    if (faults)
        g_key_file_set_string(file, group, "faults", faults);
    if (test_state->is_volatile)
        g_key_file_set_boolean(file, group, "volatile", true);
    if (test_state->crashed)
        g_key_file_set_boolean(file, group, "crashed", true);
    if (test_state->record.id != 0)
        g_key_file_set_uint64(file, group, "record", test_state->record.id);
    if (test_state->record.running)
        g_key_file_set_boolean(file, group, "recording", true);
    if (test_state->record.failure)
        g_key_file_set_string(file, group, "failure", test_state->record.failure);
}

static bool save_file(struct lun_table *table, uint32_t number, const struct test_state *changed,
                      GError **error)
{
    struct test_state_files *files = table->test_states;
    g_autoptr(GKeyFile) file = g_key_file_new();
    files->unsaved[number] = false;
    for (guint i = 0; i < files->luns[number]->len; i++) {
        const struct test_state test_state = test_state_of(files->luns[number]->pdata[i]);
        encode(file, changed && changed->id == test_state.id ? changed : &test_state);
    }
    g_autofree char *text = g_key_file_to_data(file, NULL, NULL);
    if (g_strcmp0(text, files->stored[number]) == 0)
        return true;
    g_clear_pointer(&files->stored[number], g_free);
    if (!key_file_save(table->env->host, path_of(number).text, file, error))
        return false;
    files->stored[number] = g_steal_pointer(&text);
    return true;
}

static bool replace_former_file(struct lun_table *table, const struct test_state *changed,
                                GError **error)
{
    struct host *host = table->env->host;
    for (uint32_t i = 0; i < FILE_COUNT; i++) {
        if (!save_file(table, i, changed, error))
            return false;
    }
    int result = host->engine->remove(host, FORMER_FILE);
    if (result == 0 || result == -ENOENT)
        result = host_sync_directory(host, STATE_DIRECTORY);
    table->test_states->has_former = result < 0;
    return result == 0 ||
           FAIL_HOST(error, result, "cannot delete %s/" FORMER_FILE, host->directory);
}

static bool save(struct lun_table *table, uint32_t number, const struct test_state *changed,
                 GError **error)
{
    const bool saved = table->test_states->has_former ? replace_former_file(table, changed, error)
                                                      : save_file(table, number, changed, error);
    if (!saved)
        table->test_states->unsaved[number] = true;
    return saved;
}

bool test_states_save(struct lun_table *table, const struct test_state *changed, GError **error)
{
    g_autoptr(GError) failure = NULL;
    if (save(table, number_of(changed->id), changed, &failure) ||
        host_is_out_of_space(-failure->code))
        return true;
    g_propagate_error(error, g_steal_pointer(&failure));
    return false;
}

void luns_save_test_states(struct lun_table *table)
{
    for (uint32_t i = 0; i < FILE_COUNT; i++) {
        if (table->test_states->unsaved[i])
            (void)save(table, i, NULL, NULL);
    }
}

static bool decode(struct lun_table *table, GKeyFile *file, const struct lun_config *lun,
                   GHashTable *records)
{
    struct live_lun *live = live_lun_of(table, lun->id);
    g_autofree char *group = group_of(lun->id);
    if (!g_key_file_has_group(file, group))
        return true;
    g_autofree char *faults = g_key_file_get_string(file, group, "faults", NULL);
    g_autofree char *failure = g_key_file_get_string(file, group, "failure", NULL);
    const struct record_status record = {
        .id = g_key_file_get_uint64(file, group, "record", NULL),
        .running = g_key_file_get_boolean(file, group, "recording", NULL),
        .failure = failure,
    };
    recorder_set_volatile(lun_recorder(live->lun),
                          g_key_file_get_boolean(file, group, "volatile", NULL));
    recorder_set_crashed(lun_recorder(live->lun),
                         g_key_file_get_boolean(file, group, "crashed", NULL));
    if (record.id != 0 && g_hash_table_add(records, g_memdup2(&record.id, sizeof record.id)))
        recorder_set_record(
            lun_recorder(live->lun),
            record_load(table->env->host, record, lun->size_bytes, lun_record_listener(live->lun)));
    return !faults || faults_load(lun_faults(live->lun), faults);
}

/* Before any is loaded: that uses up its seal, and a refused start would not write it again. */
static bool check_records(struct lun_table *table, GKeyFile *file, GError **error)
{
    g_auto(GStrv) groups = g_key_file_get_groups(file, NULL);
    for (char **group = groups; *group; group++) {
        const uint64_t id = g_key_file_get_uint64(file, *group, "record", NULL);
        if (id != 0 && !record_check_format(table->env->host, id, error))
            return false;
    }
    return true;
}

static GKeyFile *load_file(struct lun_table *table, const char *path, GError **error)
{
    g_autoptr(GKeyFile) file = key_file_load(table->env->host, path, error);
    return file && check_records(table, file, error) ? g_steal_pointer(&file) : NULL;
}

bool luns_load_test_states(struct lun_table *table, GError **error)
{
    struct test_state_files *files = table->test_states;
    g_autoptr(config_ptr) config = config_current(table->env->store);
    g_autoptr(GHashTable) records =
        g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    g_autoptr(GPtrArray) loaded = g_ptr_array_new_with_free_func((GDestroyNotify)g_key_file_unref);
    g_autoptr(GKeyFile) former = load_file(table, FORMER_FILE, error);
    if (!former)
        return false;
    g_auto(GStrv) former_groups = g_key_file_get_groups(former, NULL);
    files->has_former = former_groups[0] != NULL;
    for (uint32_t i = 0; i < FILE_COUNT; i++) {
        GKeyFile *file = load_file(table, path_of(i).text, error);
        if (!file)
            return false;
        g_ptr_array_add(loaded, file);
        g_free(files->stored[i]);
        files->stored[i] = g_key_file_to_data(file, NULL, NULL);
    }
    for (guint i = 0; i < config->luns->len; i++) {
        const struct lun_config *lun = config_lun(config, i);
        const struct short_text path = path_of(number_of(lun->id));
        if (!decode(table, files->has_former ? former : loaded->pdata[number_of(lun->id)], lun,
                    records))
            return key_file_damaged(table->env->host, files->has_former ? FORMER_FILE : path.text,
                                    error);
    }
    scratch_sweep(table->env->host, records);
    return true;
}

void luns_close_test_states(struct lun_table *table)
{
    g_autoptr(config_ptr) config = config_current(table->env->store);
    for (guint i = 0; i < config->luns->len; i++) {
        g_autoptr(record_ptr) record =
            recorder_record(lun_recorder(live_lun_of(table, config_lun(config, i)->id)->lun));
        if (record)
            record_seal(record);
        test_states_save_later(table, config_lun(config, i)->id);
    }
}
