/* A record may have a million steps, so they are written as they come, with each text once. */
#include "mgmt/crashtest/timelines.h"

#include "base/text.h"
#include "mgmt/explore/finding.h"
#include "mgmt/explore/fs_record.h"

#include <inttypes.h>
#include <string.h>

#define MOST_PRINTED_BYTES 400U

struct timelines {
    JsonArray *texts;    /* the first is empty, and stands for none */
    GHashTable *indexes; /* of those */
    GString *runs;
    GString *crashes;
    uint32_t run_count;
    char *last_run; /* its name */
};

struct timelines *timelines_new(void)
{
    struct timelines *timelines = g_new(struct timelines, 1);
    *timelines = (struct timelines){
        .texts = json_array_new(),
        .indexes = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
        .runs = g_string_new(NULL),
        .crashes = g_string_new(NULL),
    };
    json_array_add_string_element(timelines->texts, "");
    return timelines;
}

void timelines_free(struct timelines *timelines)
{
    json_array_unref(timelines->texts);
    g_hash_table_unref(timelines->indexes);
    g_string_free(timelines->runs, TRUE);
    g_string_free(timelines->crashes, TRUE);
    g_free(timelines->last_run);
    g_free(timelines);
}

char *printable_lines(const char *bytes, size_t length)
{
    g_autoptr(GString) copy = g_string_new_len(bytes, (gssize)length);
    GString *out = g_string_new(NULL);
    for (size_t at = 0; at < length; at++) {
        g_autofree char *piece = g_strndup(copy->str + at, strcspn(copy->str + at, "\n"));
        g_autofree char *printable = text_printable(g_strdelimit(piece, "\t", ' '));
        g_string_append(out, printable);
        at += strlen(piece);
        if (at < length)
            g_string_append(out, bytes[at] == '\n' ? "\n" : "\\x00");
    }
    return g_string_free(out, FALSE);
}

static guint index_of(struct timelines *timelines, const char *text)
{
    guint index = text ? GPOINTER_TO_UINT(g_hash_table_lookup(timelines->indexes, text)) : 0;
    if (text && index == 0) {
        index = json_array_get_length(timelines->texts);
        json_array_add_string_element(timelines->texts, text);
        g_hash_table_insert(timelines->indexes, g_strdup(text), GUINT_TO_POINTER(index));
    }
    return index;
}

/* Before an element of a list. */
static GString *separate(GString *out)
{
    return out->len == 0 || out->str[out->len - 1] == '[' ? out : g_string_append_c(out, ',');
}

/* The step that ends the doubt about one: itself if there is none, or 0 if no step does. */
static uint32_t settled_at(const struct exploration *exploration, const struct operation *operation,
                           uint32_t number)
{
    if (!operation->is_change || operation->loss_kinds == 0)
        return number;
    const struct operation last = exploration_operation(exploration, operation->last_doubt);
    return operation->last_doubt == exploration->steps && (last.is_mark || last.is_change)
               ? 0
               : operation->last_doubt;
}

static void add_operation(struct timelines *timelines, const struct exploration *exploration,
                          uint32_t number)
{
    const struct operation operation = exploration_operation(exploration, number);
    if (operation.is_mark)
        return;
    const struct site *site = exploration_site(exploration, number);
    const struct fs_step step = exploration->kind == &explored_fs
                                    ? fs_record_steps(exploration)[number - 1]
                                    : (struct fs_step){0};
    const char *const texts[] = {operation.op, operation.path, operation.new_path,
                                 site ? site->text : operation.process,
                                 site ? site->callers : NULL};
    GString *out = separate(timelines->runs);
    g_string_append_printf(out, "[%u", number);
    for (size_t i = 0; i < G_N_ELEMENTS(texts); i++)
        g_string_append_printf(out, ",%u", index_of(timelines, texts[i]));
    g_string_append_printf(out, ",%" PRIu64 ",%" PRIu64 ",%u,%d]",
                           step.op == FS_TRUNCATE ? step.size_after : operation.bytes.start,
                           range_length(operation.bytes),
                           settled_at(exploration, &operation, number), step.failed);
}

static uint64_t printed_by(const struct exploration *exploration, uint32_t promise,
                           const GString *output)
{
    const uint64_t length = g_ascii_strtoull(exploration_label(exploration, promise), NULL, 10);
    return MIN(length, output->len);
}

/* Of a long text, the end is what acknowledges the most. */
static void add_print(struct timelines *timelines, const struct exploration *exploration,
                      uint32_t promise, const GString *output)
{
    const uint32_t from = g_array_index(exploration->promises, struct promise, promise).from_step;
    struct range bytes = {printed_by(exploration, promise - 1, output),
                          printed_by(exploration, promise, output)};
    if (from == 0 || bytes.end <= bytes.start)
        return;
    const bool is_cut = range_length(bytes) > MOST_PRINTED_BYTES;
    if (is_cut)
        bytes.start = bytes.end - MOST_PRINTED_BYTES;
    g_autofree char *lines = printable_lines(output->str + bytes.start, range_length(bytes));
    g_autofree char *text = g_strconcat(is_cut ? "..." : "", lines, NULL);
    g_string_append_printf(separate(timelines->runs), "[%u,%u]", from, index_of(timelines, text));
}

void timelines_add_run(struct timelines *timelines, const struct exploration *exploration,
                       const GString *output)
{
    if (g_strcmp0(timelines->last_run, exploration->name) == 0)
        return;
    g_free(timelines->last_run);
    timelines->last_run = g_strdup(exploration->name);
    timelines->run_count++;
    g_string_append(separate(timelines->runs), "{\"operations\":[");
    for (uint32_t number = 1; number <= exploration->steps; number++)
        add_operation(timelines, exploration, number);
    g_string_append(timelines->runs, "],\"prints\":[");
    for (uint32_t promise = 1; promise < exploration->promises->len; promise++)
        add_print(timelines, exploration, promise, output);
    g_string_append(timelines->runs, "]}");
}

void timelines_add_crash(struct timelines *timelines, const struct exploration *exploration,
                         const struct point *point)
{
    g_autoptr(GArray) losses = exploration_losses(exploration, point);
    GString *out = separate(timelines->crashes);
    g_string_append_printf(out, "{\"run\":%u,\"step\":%u,\"returned\":%s,\"losses\":[",
                           timelines->run_count - 1, point->step,
                           point_is_whole(point) ? "true" : "false");
    for (guint i = 0; i < losses->len; i++) {
        const struct loss loss = g_array_index(losses, struct loss, i);
        g_string_append_printf(separate(out), "[%u,%u]", loss.step,
                               index_of(timelines, finding_loss_name(loss.kind)));
    }
    g_string_append(out, "]}");
}

void timelines_render(const struct timelines *timelines, GString *out)
{
    g_autoptr(JsonNode) node = json_node_init_array(json_node_alloc(), timelines->texts);
    g_autofree char *texts = json_to_string(node, FALSE);
    g_string_append_printf(out, "{\"texts\":%s,\"runs\":[%s],\"crashes\":[%s]}", texts,
                           timelines->runs->str, timelines->crashes->str);
}
