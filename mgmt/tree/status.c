#include "mgmt/tree/status.h"

#include "array/alerts.h"
#include "array/caches/cache_admin.h"
#include "array/caches/fast_cache.h"
#include "mgmt/commands/render.h"

#include <inttypes.h>
#include <string.h>

/* A row is left for the prompt. */
#define SCREEN_ROWS 23U
#define SCREEN_COLUMNS 80U
#define ALERT_ROWS 8U
#define JOB_ROWS 4U

/* As a terminal wraps them. */
static size_t rows_of(const char *text)
{
    size_t rows = 0;
    for (const char *end; (end = strchr(text, '\n')); text = end + 1)
        rows += MAX(divide_up((size_t)(end - text), SCREEN_COLUMNS), 1);
    return rows;
}

/* As many as fit in `room` rows, and at least the first. */
static void add_lines(GString *out, const char *label, const GPtrArray *lines, size_t room,
                      const char *way_out)
{
    g_autoptr(GString) shown = g_string_new(NULL);
    for (guint i = 0; i < lines->len; i++) {
        const size_t before = shown->len;
        g_string_append_printf(shown, "%-8s%s\n", label, (const char *)lines->pdata[i]);
        if (i > 0 && rows_of(shown->str) + (i + 1 < lines->len) > room) {
            g_string_truncate(shown, before);
            g_string_append_printf(shown, "%-8sand %u more; see '%s'\n", label, lines->len - i,
                                   way_out);
            break;
        }
    }
    g_string_append(out, shown->str);
}

static void add_jobs(struct control *control, GString *out)
{
    g_autoptr(GArray) jobs = jobs_list(array_jobs(control->array));
    g_autoptr(GPtrArray) lines = g_ptr_array_new_with_free_func(g_free);
    for (guint i = 0; i < jobs->len; i++) {
        const struct job_info *job = &g_array_index(jobs, struct job_info, i);
        if (job->state >= JOB_DONE)
            continue;
        g_autofree char *outlook =
            job->left_ms != 0 ? g_strconcat(duration_text(job->left_ms).text, " left", NULL)
                              : g_strjoin(": ", job_state_names[job->state], job->reason, NULL);
        g_ptr_array_add(lines, g_strdup_printf("%" PRIu64 " on %s: %s %u%%, %s", job->id,
                                               job->target, job->kind, job->progress, outlook));
    }
    add_lines(out, "job", lines, JOB_ROWS, "lunbox job list");
}

/* How many are in each state. */
static void add_counts(const struct kind *kind, const GArray *objects, GString *out)
{
    const struct attribute *state = table_attribute(kind, "state", NULL);
    g_autofree guint *counts = g_new0(guint, g_strv_length((char **)state->choices));
    g_autoptr(GString) value = g_string_new(NULL);
    for (guint i = 0; i < objects->len; i++) {
        state->get(&g_array_index(objects, struct object, i), g_string_truncate(value, 0));
        for (size_t j = 0; state->choices[j]; j++)
            counts[j] += g_str_equal(value->str, state->choices[j]);
    }
    const char *separator = "";
    g_string_append_printf(out, "%-8s", kind->directory);
    for (size_t j = 0; state->choices[j]; j++) {
        if (counts[j] == 0)
            continue;
        g_string_append_printf(out, "%s%u %s", separator, counts[j], state->choices[j]);
        separator = ", ";
    }
    g_string_append_c(out, '\n');
}

static void add_caches(struct array *array, GString *out)
{
    struct cache_info cache;
    caches_info(array_caches(array), &cache);
    g_string_append_printf(out, "cache   %s, %s dirty of %s\n", cache_state_names[cache.state],
                           size_text(cache.status.dirty_bytes).text,
                           size_text(cache.settings.size_bytes).text);
    struct fast_cache_info fast;
    caches_fast_cache_info(array_caches(array), &fast);
    if (fast.state != FAST_CACHE_NONE)
        g_string_append_printf(out, "fast    %s, %s dirty and %s in use of %s\n",
                               fast_cache_state_names[fast.state],
                               size_text(fast.status.dirty_bytes).text,
                               size_text(fast.status.pages * FLASH_PAGE_BYTES).text,
                               size_text(fast.status.size_bytes).text);
}

/* A kind whose table does not fit is only counted. Whatever is wrong with it is among the alerts.
 */
void status_text(struct control *control, GString *out)
{
    static const struct kind *const tabled[] = {&group_kind, &pool_kind, &lun_kind, &fs_kind};
    g_autoptr(GArray) alerts = array_alerts(control->array);
    g_autoptr(GPtrArray) messages = g_ptr_array_new();
    for (guint i = 0; i < alerts->len; i++)
        g_ptr_array_add(messages, alert_at(alerts, i)->message);
    g_autoptr(GArray) drives = object_list(control, &drive_kind);
    g_autoptr(GString) below = g_string_new(NULL);
    const struct clock_state clock = array_clock(control->array);
    g_string_append_printf(
        out, "health  %s\nengine  %s\nclock   %s%s\n", array_health_names[alerts_health(alerts)],
        array_host(control->array)->name, duration_text(clock.now_ms - clock.now_ms % 1000).text,
        clock.paused ? " (paused)" : "");
    add_caches(control->array, out);
    add_counts(&drive_kind, drives, out);
    add_lines(below, "alert", messages, ALERT_ROWS, "lunbox array show");
    add_jobs(control, below);
    for (size_t i = 0; i < G_N_ELEMENTS(tabled); i++) {
        g_autoptr(GArray) objects = object_list(control, tabled[i]);
        const size_t before = below->len;
        const size_t kept_rows = rows_of(out->str) + G_N_ELEMENTS(tabled) - 1 - i;
        if (objects->len > 0 && objects->len < SCREEN_ROWS)
            render_table(tabled[i], objects, g_string_append_c(below, '\n'));
        if (objects->len >= SCREEN_ROWS ||
            (objects->len > 0 && kept_rows + rows_of(below->str) > SCREEN_ROWS)) {
            g_string_truncate(below, before);
            add_counts(tabled[i], objects, out);
        }
    }
    g_string_append(out, below->str);
}

/* The array's own attributes, and every other kind under the name of its directory. */
void status_json(struct control *control, GString *out)
{
    const struct object single = {.control = control};
    JsonNode *root = object_to_json(&array_kind, &single);
    for (const struct kind *const *kind = all_kinds; *kind; kind++) {
        if (*kind == &array_kind)
            continue;
        g_autoptr(GArray) objects = (*kind)->subject ? object_list(control, *kind) : NULL;
        json_object_set_member(json_node_get_object(root), (*kind)->directory,
                               objects ? objects_to_json(*kind, objects)
                                       : object_to_json(*kind, &single));
    }
    render_json(root, out);
}
