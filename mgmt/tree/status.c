#include "mgmt/tree/status.h"

#include "array/alerts.h"
#include "array/caches/cache_admin.h"
#include "array/caches/fast_cache.h"
#include "array/hardware/power.h"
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

/* As many as fit in `room` rows, and at least the first. Returns how many that is. */
static guint add_lines(GString *out, const char *label, const GPtrArray *lines, size_t room)
{
    size_t rows = 0;
    for (guint i = 0; i < lines->len; i++) {
        g_autofree char *line = g_strdup_printf("%-8s%s\n", label, (const char *)lines->pdata[i]);
        rows += rows_of(line);
        if (i > 0 && rows + (i + 1 < lines->len) > room)
            return i;
        g_string_append(out, line);
    }
    return lines->len;
}

/* Those that do not fit are given by their identifiers and objects alone. */
static void add_alerts(const GArray *alerts, size_t room, GString *out)
{
    g_autoptr(GPtrArray) messages = g_ptr_array_new();
    for (guint i = 0; i < alerts->len; i++)
        g_ptr_array_add(messages, alert_at(alerts, i)->message);
    const guint shown = add_lines(out, "alert", messages, room);
    if (shown == alerts->len)
        return;
    g_string_append_printf(out, "alert   and %u more; see 'lunbox status --all'",
                           alerts->len - shown);
    for (enum alert_type type = 0; type < ALERT_TYPE_COUNT; type++) {
        const char *last = NULL;
        for (guint i = shown; i < alerts->len; i++) {
            const struct alert *alert = alert_at(alerts, i);
            if (alert->type != type || g_strcmp0(alert->name, last) == 0)
                continue;
            if (!last)
                g_string_append_printf(out, "; %s", alert_types[type].id);
            last = alert->name;
            if (!g_str_equal(last, ALERT_NO_NAME))
                g_string_append_printf(out, " %s", last);
        }
    }
    g_string_append_c(out, '\n');
}

static void add_jobs(struct control *control, size_t room, GString *out)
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
    const guint shown = add_lines(out, "job", lines, room);
    if (shown < lines->len)
        g_string_append_printf(out, "job     and %u more; see 'lunbox job list'\n",
                               lines->len - shown);
}

/* How many are in each state, and which if that is a bad one. */
static void add_counts(const struct kind *kind, const GArray *objects, GString *out)
{
    static const char *const good[] = {"optimal", "online", "system", "unbound", "member", NULL};
    const struct attribute *state = table_attribute(kind, "state", NULL);
    g_autoptr(GString) value = g_string_new(NULL);
    g_autoptr(GString) names = g_string_new(NULL);
    const char *separator = "";
    g_string_append_printf(out, "%-8s", kind->directory);
    for (const char *const *choice = state->choices; *choice; choice++) {
        guint count = 0;
        g_string_truncate(names, 0);
        for (guint i = 0; i < objects->len; i++) {
            const struct object *object = &g_array_index(objects, struct object, i);
            state->get(object, g_string_truncate(value, 0));
            if (g_str_equal(value->str, *choice))
                g_string_append_printf(names, "%s%s", count++ > 0 ? " " : "", object->name);
        }
        if (count == 0)
            continue;
        g_string_append_printf(out, "%s%u %s", separator, count, *choice);
        if (!g_strv_contains(good, *choice))
            g_string_append_printf(out, " (%s)", names->str);
        separator = ", ";
    }
    g_string_append_c(out, '\n');
}

/* The other states of the power have alerts. */
static void add_battery(struct array *array, GString *out)
{
    const struct power_info power = hardware_power(array_hardware(array));
    if (power.state == POWER_BATTERY)
        g_string_append_printf(out, "power   on battery for another %s\n",
                               time_until(power.due_ms, array_clock(array).now_ms).text);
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

/* The two ways to show the objects of a kind. Both are empty if there are none. */
struct section {
    GString *counts;
    GString *table; /* NULL if it is not to be shown */
};

static struct section section_of(struct control *control, const struct kind *kind, bool brief)
{
    g_autoptr(GArray) objects = object_list(control, kind);
    struct section section = {g_string_new(NULL), NULL};
    if (objects->len > 0)
        add_counts(kind, objects, section.counts);
    if (objects->len > 0 && (!brief || objects->len < SCREEN_ROWS))
        render_table(kind, objects, section.table = g_string_new("\n"));
    return section;
}

/* Hosts use the LUNs and the file systems, so their tables are the last to give way to counts. */
static void add_sections(struct control *control, bool brief, GString *out, GString *below)
{
    static const struct kind *const kinds[] = {&group_kind, &pool_kind, &lun_kind, &fs_kind};
    static const size_t by_precedence[] = {2, 3, 1, 0};
    struct section sections[G_N_ELEMENTS(kinds)];
    size_t rows = rows_of(out->str) + rows_of(below->str);
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++) {
        sections[i] = section_of(control, kinds[i], brief);
        rows += rows_of(sections[i].counts->str);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(kinds) && brief; i++) {
        struct section *section = &sections[by_precedence[i]];
        if (!section->table)
            continue;
        const size_t with_table =
            rows + rows_of(section->table->str) - rows_of(section->counts->str);
        if (with_table <= SCREEN_ROWS)
            rows = with_table;
        else
            g_string_free(g_steal_pointer(&section->table), TRUE);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++) {
        g_autoptr(GString) counts = sections[i].counts;
        g_autoptr(GString) table = sections[i].table;
        g_string_append(table ? below : out, table ? table->str : counts->str);
    }
}

static void add_status(struct control *control, bool brief, GString *out)
{
    g_autoptr(GArray) alerts = array_alerts(control->array);
    g_autoptr(GArray) drives = object_list(control, &drive_kind);
    g_autoptr(GString) below = g_string_new(NULL);
    const struct clock_state clock = array_clock(control->array);
    g_string_append_printf(
        out, "health  %s\nengine  %s\nclock   %s%s\n", array_health_names[alerts_health(alerts)],
        array_host(control->array)->name, duration_text(clock.now_ms - clock.now_ms % 1000).text,
        clock.paused ? " (paused)" : "");
    add_battery(control->array, out);
    add_caches(control->array, out);
    add_counts(&drive_kind, drives, out);
    add_alerts(alerts, brief ? ALERT_ROWS : SIZE_MAX, below);
    add_jobs(control, brief ? JOB_ROWS : SIZE_MAX, below);
    add_sections(control, brief, out, below);
    g_string_append(out, below->str);
}

void status_text(struct control *control, GString *out)
{
    add_status(control, true, out);
}

void status_whole_text(struct control *control, GString *out)
{
    add_status(control, false, out);
}

/* The array's own attributes, and every other kind under the name of its directory. */
void status_json(struct control *control, struct spool *spool)
{
    GString *out = spool->tail;
    static const char end[] = "\n}";
    const struct object single = {.control = control};
    render_object_json(&array_kind, &single, 0, out);
    g_string_truncate(out, out->len - strlen(end));
    for (const struct kind *const *kind = all_kinds; *kind; kind++) {
        if (*kind == &array_kind)
            continue;
        g_autoptr(GArray) objects = (*kind)->subject ? object_list(control, *kind) : NULL;
        g_string_append_printf(out, ",\n" JSON_INDENT "\"%s\" : ", (*kind)->directory);
        if (objects)
            render_list_packed(*kind, objects, 1, spool);
        else
            render_object_json(*kind, &single, 1, out);
    }
    g_string_append_printf(out, "%s\n", end);
}
