#include "mgmt/commands/profile.h"

#include "mgmt/commands/command.h"
#include "mgmt/common/lines.h"
#include "mgmt/common/words.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define PROFILE_MAX_BYTES (16 * MIB)

/* A file with more is probably no profile. */
#define MOST_MISTAKES 100U

#define JOIN_POLL_US 1000

const struct builtin_profile builtin_profiles[] = {
    {"empty", "# The four system drives, which every array has, and nothing else.\n"},
    {"default", "drive add 0_0_4..0_0_11 type=sas size=16G\n"
                "group create rg0 level=6 drives=0_0_4..0_0_9\n"
                "lun create lun0 size=8G group=rg0\n"},
    {"hybrid", "drive add 0_0_4..0_0_6 type=flash2 size=256M\n"
               "drive add 0_0_7..0_0_12 type=sas size=256M\n"
               "drive add 0_1_0..0_1_8 type=nl-sas size=2G\n"
               "pool create pool0 drives=0_0_4..0_0_5 raid=10:1+1 slice=16M\n"
               "pool expand pool0 drives=0_0_7..0_0_11 raid=5:4+1\n"
               "pool expand pool0 drives=0_1_0..0_1_7 raid=6:6+2\n"
               "drive add 0_0_13..0_0_15 type=flash size=128M\n"
               "fast-cache create drives=0_0_13..0_0_14\n"
               "lun create lun0 size=8G pool=pool0 thin=on\n"},
    {0},
};

struct profile {
    char *name;
    GByteArray *text;
};

static bool read_all(int fd, const char *path, GByteArray *text, GError **error)
{
    struct stat status;
    bool too_large = fstat(fd, &status) == 0 && (uint64_t)status.st_size > PROFILE_MAX_BYTES;
    uint8_t chunk[16 * KIB];
    while (!too_large) {
        const ssize_t length = TEMP_FAILURE_RETRY(read(fd, chunk, sizeof chunk));
        if (length <= 0)
            return length == 0 || FAIL_HOST(error, -errno, "cannot read profile %s", path);
        too_large = g_byte_array_append(text, chunk, (guint)length)->len > PROFILE_MAX_BYTES;
    }
    return FAIL(error, EFBIG, "profile %s is too large: the limit is 16 MiB", path);
}

static bool read_text(const char *name, GByteArray *text, GError **error)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    for (const struct builtin_profile *builtin = builtin_profiles; builtin->name; builtin++) {
        if (word_is(name, builtin->name)) {
            g_byte_array_append(text, (const uint8_t *)builtin->text, (guint)strlen(builtin->text));
            return true;
        }
        g_ptr_array_add(names, (gpointer)builtin->name);
    }
    const int fd = open(name, O_RDONLY | O_CLOEXEC);
    if (fd < 0 && errno == ENOENT && !strpbrk(name, "/."))
        return word_unknown("profile (and no such file)", name, names, error);
    if (fd < 0)
        return FAIL_HOST(error, -errno, "cannot read profile %s", name);
    const bool complete = read_all(fd, name, text, error);
    (void)close(fd);
    return complete;
}

static bool only_adds(const struct call *call)
{
    if (call->kind == &drive_kind)
        return g_str_equal(call->verb.name, "add");
    return (call->kind == &lun_kind || call->kind == &group_kind) &&
           g_str_equal(call->verb.name, "create");
}

static bool save_series(struct control *control, GError **error)
{
    if (array_end_series(control->array, error))
        return true;
    g_prefix_error(error, "what has been created so far: ");
    return false;
}

/* The next line may need the LUN. It is blank, so there is nothing to move. */
static void await_join(struct control *control, const char *reply)
{
    const uint64_t id = g_ascii_strtoull(reply + strlen("job="), NULL, 10);
    struct job_info job;
    while (jobs_find(array_jobs(control->array), id, &job) && job.state == JOB_RUNNING)
        g_usleep(JOIN_POLL_US);
}

/* With no array, the line is only parsed. */
static bool take_line(const char *line, struct control *control, GError **error)
{
    g_autoptr(GPtrArray) words = words_split(line, error);
    if (!words || words->len == 0)
        return words != NULL;
    g_auto(parsed_call) call = {0};
    const bool parsed = command_parse((const char *const *)words->pdata, words->len, &call, error);
    if (!parsed || !control)
        return parsed;
    if (only_adds(&call))
        array_begin_series(control->array);
    else if (!save_series(control, error))
        return false;
    g_autoptr(GString) reply = g_string_new(NULL);
    if (!command_run(control, words, (struct caller){getpid(), geteuid()}, reply, error))
        return false;
    if (g_str_equal(call.verb.name, "join") && g_str_has_prefix(reply->str, "job="))
        await_join(control, reply->str);
    return true;
}

bool profile_apply(const struct profile *profile, struct control *control, GError **error)
{
    struct lines lines;
    g_autoptr(GError) failure = NULL;
    lines_init(&lines);
    lines_feed(&lines, profile->text->data, profile->text->len);
    for (bool more = true; more;) {
        g_autofree char *line = lines_next(&lines, true, &failure);
        more = line && take_line(line, control, &failure);
    }
    lines_clear(&lines);
    if (!failure)
        (void)save_series(control, &failure);
    return !failure || FAIL(error, failure->code, "profile %s, line %" G_GUINT64_FORMAT ": %s",
                            profile->name, lines.number, failure->message);
}

static bool check_syntax(const struct profile *profile, GError **error)
{
    struct lines lines;
    g_autoptr(GString) mistakes = g_string_new(NULL);
    uint32_t count = 0;
    int code = 0;
    lines_init(&lines);
    lines_feed(&lines, profile->text->data, profile->text->len);
    for (bool more = true; more;) {
        g_autoptr(GError) mistake = NULL;
        g_autofree char *line = lines_next(&lines, true, &mistake);
        more = line != NULL;
        if (line ? take_line(line, NULL, &mistake) : !mistake)
            continue;
        more = ++count <= MOST_MISTAKES && more;
        code = code != 0 ? code : mistake->code;
        g_autofree char *name = text_printable(profile->name);
        g_string_append_printf(mistakes, "%sprofile %s, line %" G_GUINT64_FORMAT ": %s",
                               count > 1 ? "\n" : "", name, lines.number,
                               count <= MOST_MISTAKES ? mistake->message
                                                      : "too many mistakes; the rest is not read");
    }
    lines_clear(&lines);
    return count == 0 || FAIL(error, code, "%s", mistakes->str);
}

struct profile *profile_load(const char *name, GError **error)
{
    g_autoptr(profile_ptr) profile = g_new0(struct profile, 1);
    profile->name = g_strdup(name);
    profile->text = g_byte_array_new();
    if (!read_text(name, profile->text, error) || !check_syntax(profile, error))
        return NULL;
    return g_steal_pointer(&profile);
}

void profile_free(struct profile *profile)
{
    g_byte_array_unref(profile->text);
    g_free(profile->name);
    g_free(profile);
}
