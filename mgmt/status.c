#include "mgmt/status.h"

#include "array/caching.h"
#include "array/fast_cache.h"
#include "mgmt/render.h"

static void add_table(const struct kind *kind, const GArray *objects, GString *out)
{
    if (objects->len == 0)
        return;
    g_string_append_c(out, '\n');
    render_table(kind, objects, out);
}

static void add_drive_counts(struct array *array, GString *out)
{
    g_autoptr(GArray) drives = array_list_drives(array);
    const char *separator = "";
    g_string_append(out, "drives  ");
    for (uint32_t state = 0; drive_state_names[state]; state++) {
        guint count = 0;
        for (guint i = 0; i < drives->len; i++)
            count += g_array_index(drives, struct drive_info, i).state == state;
        if (count == 0)
            continue;
        g_string_append_printf(out, "%s%u %s", separator, count, drive_state_names[state]);
        separator = ", ";
    }
    g_string_append_c(out, '\n');
}

void status_text(struct control *control, GString *out)
{
    g_autoptr(GPtrArray) alerts = g_ptr_array_new_with_free_func(g_free);
    const struct clock_state clock = array_clock(control->array);
    g_string_append_printf(
        out, "health  %s\nengine  %s\nclock   %s%s\n",
        array_health_names[array_health(control->array, alerts)], array_host(control->array)->name,
        duration_text(clock.now_ms - clock.now_ms % 1000).text, clock.paused ? " (paused)" : "");
    add_drive_counts(control->array, out);
    struct cache_info cache;
    array_cache_info(control->array, &cache);
    g_string_append_printf(out, "cache   %s, %s dirty of %s\n", cache_state_names[cache.state],
                           size_text(cache.status.dirty_bytes).text,
                           size_text(cache.settings.size_bytes).text);
    struct fast_cache_info fast;
    array_fast_cache_info(control->array, &fast);
    if (fast.state != FAST_CACHE_NONE)
        g_string_append_printf(out, "fast    %s, %s dirty and %s in use of %s\n",
                               fast_cache_state_names[fast.state],
                               size_text(fast.status.dirty_bytes).text,
                               size_text(fast.status.pages * FLASH_PAGE_BYTES).text,
                               size_text(fast.status.size_bytes).text);
    for (guint i = 0; i < alerts->len; i++)
        g_string_append_printf(out, "alert   %s\n", (const char *)alerts->pdata[i]);

    g_autoptr(GArray) groups = object_list(control, &group_kind);
    g_autoptr(GArray) pools = object_list(control, &pool_kind);
    g_autoptr(GArray) luns = object_list(control, &lun_kind);
    g_autoptr(GArray) jobs = object_list(control, &job_kind);
    for (guint i = jobs->len; i-- > 0;) {
        if (g_array_index(jobs, struct object, i).job.state >= JOB_DONE)
            g_array_remove_index(jobs, i);
    }
    add_table(&group_kind, groups, out);
    add_table(&pool_kind, pools, out);
    add_table(&lun_kind, luns, out);
    add_table(&job_kind, jobs, out);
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
