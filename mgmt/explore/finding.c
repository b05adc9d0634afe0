#include "mgmt/explore/finding.h"

#include "base/text.h"

#include <string.h>

#define MOST_LISTED 64U
#define MOST_ACKED_BYTES 200U

static const char *const harm_names[] = {"broken", "hang", "lost-update"};

const char *finding_loss_name(enum loss_kind kind)
{
    static const char *const names[LOSS_KIND_COUNT] = {
        [LOSS_DRAWN] = "some sectors",
        [LOSS_WHOLE] = "all",
        [LOSS_DATA] = "the data but not the size",
        [LOSS_GROWTH] = "the size",
        [LOSS_END] = "the end",
        [LOSS_BUT_TAIL] = "all but the zeros in its last page",
        [LOSS_FIRST_HALF] = "the first half",
        [LOSS_SECOND_HALF] = "the second half",
        [LOSS_FIRST_PIECE] = "the start",
        [LOSS_MIDDLE_PIECE] = "a piece in the middle",
        [LOSS_LAST_PIECE] = "the last piece",
    };
    return names[kind];
}

static void set_text(JsonObject *object, const char *key, const char *text)
{
    if (text)
        json_object_set_string_member(object, key, text);
    else
        json_object_set_null_member(object, key);
}

JsonObject *finding_step_new(const struct exploration *exploration, struct loss loss)
{
    const struct operation operation = exploration_operation(exploration, loss.step);
    const struct site *site = exploration_site(exploration, loss.step);
    JsonObject *object = json_object_new();
    json_object_set_int_member(object, "step", exploration_shown_number(exploration, loss.step));
    set_text(object, "op", operation.op);
    set_text(object, "path", operation.path);
    if (operation.new_path)
        set_text(object, "to", operation.new_path);
    if (range_length(operation.bytes) > 0) {
        json_object_set_int_member(object, "offset", (gint64)operation.bytes.start);
        json_object_set_int_member(object, "length", (gint64)range_length(operation.bytes));
    }
    if (loss.kind != LOSS_NONE)
        set_text(object, "part", finding_loss_name(loss.kind));
    set_text(object, "program", site ? site->program : operation.process);
    set_text(object, "site", site ? site->text : operation.process);
    if (site && site->callers)
        set_text(object, "callers", site->callers);
    return object;
}

/* "write to f", and the like. */
static char *name_operation(const struct operation *operation)
{
    static const char *const phrases[][2] = {
        {"write", "write to"},
        {"zero", "hole in"},
        {"truncate", "truncation of"},
        {"setattr", "change of attributes of"},
        {"create", "creation of"},
        {"setxattr", "change of attributes of"},
        {"mkdir", "creation of"},
        {"symlink", "creation of"},
        {"link", "link"},
        {"unlink", "removal of"},
        {"rmdir", "removal of"},
    };
    const char *path = g_str_equal(operation->op, "link") ? operation->new_path : operation->path;
    for (size_t i = 0; path && i < G_N_ELEMENTS(phrases); i++) {
        if (g_str_equal(operation->op, phrases[i][0]))
            return g_strjoin(" ", phrases[i][1], path, NULL);
    }
    return g_strjoin(" of ", operation->op, path, NULL);
}

static char *summarise_order(const struct operation *lost, const struct operation *kept)
{
    g_autofree char *earlier = name_operation(lost);
    g_autofree char *later = name_operation(kept);
    if (kept->new_path && kept->inode == lost->inode && range_length(lost->bytes) > 0)
        return g_strdup_printf("A %s can reach the disk before the file's data", kept->op);
    return g_strdup_printf("The %s can reach the disk before the earlier %s", later, earlier);
}

static char *summarise(const struct exploration *exploration, const struct cause *cause)
{
    const struct operation kept = cause->culprit != 0
                                      ? exploration_operation(exploration, cause->culprit)
                                      : (struct operation){.op = "start"};
    const bool is_promised_early = cause->harm == HARM_LOST_UPDATE && cause->culprit == 0;
    g_autofree char *later = name_operation(&kept);
    if (cause->losses->len == 0 && is_promised_early)
        return g_strdup("An update is acknowledged before it is written");
    if (cause->losses->len == 0 && !kept.path)
        return g_strdup("A crash between two writes to the disk does harm, with neither one lost");
    if (cause->losses->len == 0)
        return g_strdup_printf("A crash just after the %s does harm even if nothing is lost",
                               later);

    const struct loss loss = g_array_index(cause->losses, struct loss, 0);
    const struct operation lost = exploration_operation(exploration, loss.step);
    g_autofree char *earlier = name_operation(&lost);
    if (is_promised_early)
        return g_strdup_printf("An acknowledged update can be lost, as the %s is not safe yet",
                               earlier);
    if (cause->culprit != 0)
        return summarise_order(&lost, &kept);
    if (loss.kind == LOSS_DATA)
        return g_strdup_printf("The %s can make the file grow without its data", earlier);
    return g_strdup_printf("The %s can be %s", earlier, loss.kind == LOSS_WHOLE ? "lost" : "torn");
}

/* The last line that the workload had printed, or the last mark. */
static char *last_promise(const struct judge *judge, uint32_t promise)
{
    const char *label = exploration_label(judge->exploration, promise);
    const GString *output = judge->check->output;
    if (!output)
        return g_strdup(label);
    const uint64_t end = MIN(g_ascii_strtoull(label, NULL, 10), output->len);
    const uint64_t length = MIN(end, MOST_ACKED_BYTES);
    g_autofree char *tail = g_strchomp(g_strndup(output->str + end - length, length));
    const char *newline = strrchr(tail, '\n');
    return text_printable(newline ? newline + 1 : tail);
}

static void add_verdict(struct judge *judge, const struct cause *cause, JsonObject *finding)
{
    struct attempt attempt = {
        cause->point, .promise = exploration_promise_at(judge->exploration, cause->point.step)};
    g_autofree char *acked = last_promise(judge, attempt.promise);
    g_autofree char *words = NULL;
    set_text(finding, "acked", acked);
    if (cause->harm == HARM_HANG) {
        words =
            g_strdup_printf("did not end within %s", duration_text(judge->check->timeout_ms).text);
        attempt.status = EXIT_SIGNAL_BASE + SIGKILL;
    } else if (!judge->error) {
        (void)check_and_listen(judge->check, judge->exploration, &attempt, &words, &judge->error);
    }
    json_object_set_int_member(finding, "status", attempt.status);
    set_text(finding, "check",
             attempt_has_failed(&attempt) ? words : "failed on this state once, and then passed");
}

JsonObject *finding_new(struct judge *judge, const struct cause *cause)
{
    const struct exploration *exploration = judge->exploration;
    JsonObject *finding = json_object_new();
    JsonArray *lost = json_array_new();
    JsonArray *kept = json_array_new();
    g_autofree char *summary = summarise(exploration, cause);
    for (guint i = 0; i < MIN(cause->losses->len, MOST_LISTED); i++)
        json_array_add_object_element(
            lost, finding_step_new(exploration, g_array_index(cause->losses, struct loss, i)));
    if (cause->culprit != 0)
        json_array_add_object_element(
            kept, finding_step_new(exploration, (struct loss){cause->culprit, LOSS_NONE}));
    set_text(finding, "summary", summary);
    set_text(finding, "kind", harm_names[cause->harm]);
    json_object_set_int_member(finding, "states", (gint64)cause->states);
    set_text(finding, "point", point_text(cause->point).text);
    json_object_set_array_member(finding, "lost", lost);
    json_object_set_array_member(finding, "kept", kept);
    set_text(finding, "fix", NULL);
    add_verdict(judge, cause, finding);
    return finding;
}
