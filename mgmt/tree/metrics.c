/* Label values are names, slots and keywords, none of which has a character to escape. */
#include "mgmt/tree/metrics.h"

#include "array/alerts.h"
#include "array/caches/fast_cache.h"

#include <inttypes.h>

#define PREFIX "lunbox_"

/* A choice has a series for each of its words, which is 1 while it holds. A percentage is a ratio.
 */
static const struct metric {
    const struct kind *kind;
    const char *attribute;
    const char *name;
    const char *help;
} metrics[] = {
    {&array_kind, "health", "array_health", "1 for the health that the array has."},
    {&power_kind, "state", "power_state", "1 for the state of the power."},
    {&clock_kind, "now", "clock_seconds", "The array clock."},
    {&sp_kind, "state", "sp_state", "1 for the state of a controller."},
    {&sp_kind, "requests", "sp_requests_total", "Requests that a controller has served."},
    {&sp_kind, "used", "sp_cache_used_bytes", "Its memory that holds pages, mirrors included."},
    {&sp_kind, "dirty", "sp_cache_dirty_bytes", "The dirty pages among those."},
    {&sp_kind, "shared-memory", "sp_shared_memory", "1 for its part in shared memory."},
    {&cache_kind, "state", "cache_state", "1 for the state of the cache."},
    {&cache_kind, "size", "cache_size_bytes", "The size of the cache."},
    {&cache_kind, "dirty", "cache_dirty_bytes", "Its dirty pages."},
    {&cache_kind, "read-hits", "cache_read_hits_total", "Reads answered from memory."},
    {&cache_kind, "read-misses", "cache_read_misses_total", "Reads that went to a group."},
    {&cache_kind, "write-hits", "cache_write_hits_total", "Writes to pages that were dirty."},
    {&cache_kind, "write-misses", "cache_write_misses_total", "The other writes."},
    {&cache_kind, "transfers", "cache_transferred_bytes_total", "Between pairs of controllers."},
    {&fast_cache_kind, "state", "fast_cache_state", "1 for the state of FAST Cache."},
    {&fast_cache_kind, "size", "fast_cache_size_bytes", "What FAST Cache can hold."},
    {&fast_cache_kind, "pages", "fast_cache_pages", "Its pages in use."},
    {&fast_cache_kind, "dirty", "fast_cache_dirty_bytes", "Its dirty pages."},
    {&fast_cache_kind, "hits", "fast_cache_hits_total", "Requests that its pages have served."},
    {&fast_cache_kind, "misses", "fast_cache_misses_total", "Requests that went past it."},
    {&fast_cache_kind, "promotions", "fast_cache_promotions_total", "Chunks copied to it."},
    {&fast_cache_kind, "flushed", "fast_cache_flushed_bytes_total", "Copied back from it."},
    {&drive_kind, "state", "drive_state", "1 for the state of a drive."},
    {&drive_kind, "errors", "drive_errors", "A drive's errors that have not been forgiven."},
    {&drive_kind, "read-bytes", "drive_read_bytes_total", "What the array has read from it."},
    {&drive_kind, "written-bytes", "drive_written_bytes_total", "What it has written."},
    {&drive_kind, "busy-time", "drive_busy_seconds_total", "With a request under way."},
    {&array_kind, "shelf", "shelf_drives", "Drives that are in no slot."},
    {&group_kind, "state", "group_state", "1 for the state of a group."},
    {&group_kind, "size", "group_size_bytes", "A group's space for LUNs."},
    {&group_kind, "free", "group_free_bytes", "What no LUN or pool has of that."},
    {&group_kind, "progress", "group_progress_ratio", "Of its rebuild or copy."},
    {&group_kind, "dirty", "group_dirty_bytes", "Its LUNs' dirty pages."},
    {&group_kind, "lost", "group_lost_sectors", "Its sectors that give EIO."},
    {&group_kind, "repaired", "group_repaired_sectors_total", "Rewritten from redundancy."},
    {&group_kind, "verifies", "group_verifies_total", "Verify jobs in its report."},
    {&group_kind, "corrected", "group_corrected_sectors_total", "Repaired by those."},
    {&group_kind, "uncorrectable", "group_uncorrectable_sectors_total", "Beyond their repair."},
    {&group_kind, "throttled", "group_throttled_writes_total", "Delayed because it was behind."},
    {&pool_kind, "state", "pool_state", "1 for the state of a pool."},
    {&pool_kind, "size", "pool_size_bytes", "A pool's space for LUNs."},
    {&pool_kind, "used", "pool_used_bytes", "What they take or reserve."},
    {&pool_kind, "moved", "pool_moved_bytes_total", "Slices that it has relocated."},
    {&pool_kind, "planned", "pool_planned_bytes", "Slices that it is to relocate."},
    {&pool_kind, "status", "pool_relocation_status",
     "1 for what has become of its latest relocation."},
    {&fast_vp_kind, "state", "fast_vp_state", "1 for whether pools may relocate."},
    {&spare_pool_kind, "members", "spare_pool_member_drives",
     "Drives of one type and size that are in groups."},
    {&spare_pool_kind, "uncovered", "spare_pool_uncovered_drives",
     "Those that would get no spare."},
    {&spare_pool_kind, "unused", "spare_pool_unused_drives", "Those that are ready to be spares."},
    {&spare_pool_kind, "kept", "spare_pool_kept_drives", "How many of those the policy wants."},
    {&spare_pool_kind, "not-ready", "spare_pool_not_ready_drives",
     "Those that are in no group and do not work."},
    {&job_kind, "progress", "job_progress_ratio", "Of each job that has not ended."},
    {&lun_kind, "state", "lun_state", "1 for the state of a LUN."},
    {&lun_kind, "size", "lun_size_bytes", "The size of a LUN."},
    {&lun_kind, "allocated", "lun_allocated_bytes", "What it takes of its groups or pool."},
    {&lun_kind, "rebuilt", "lun_rebuilt_ratio", "Of its space on lost members."},
    {&lun_kind, "read-bytes", "lun_read_bytes_total", "What hosts have read from it."},
    {&lun_kind, "written-bytes", "lun_written_bytes_total", "What they have written."},
    {&lun_kind, "failovers", "lun_failovers_total", "Requests that went round a path's fault."},
    {&lun_kind, "failures", "lun_failed_requests_total", "Their requests that have failed."},
    {&fs_kind, "state", "fs_state", "1 for the state of a file system."},
    {&fs_kind, "size", "fs_size_bytes", "The limit on its files, if it has one."},
    {&fs_kind, "used", "fs_used_bytes", "What they take."},
    {&fs_kind, "files", "fs_files", "How many there are."},
    {&fs_kind, "unflushed", "fs_unflushed_bytes", "What has been written to them and not synced."},
    {&fs_kind, "read-bytes", "fs_read_bytes_total", "What the kernel has read from it."},
    {&fs_kind, "written-bytes", "fs_written_bytes_total", "What has been written to it."},
    {&fs_kind, "syncs", "fs_syncs_total", "The syncs of its files and directories."},
    {&fs_kind, "failures", "fs_failed_requests_total", "Reads, writes and syncs that have failed."},
};

static void add_heading(GString *out, const char *name, const char *type, const char *help)
{
    g_string_append_printf(out, "# HELP " PREFIX "%s %s\n# TYPE " PREFIX "%s %s\n", name, help,
                           name, type);
}

/* A label can have no hyphen. */
static const char *label_for(const char *word)
{
    g_autofree char *label = g_strdelimit(g_strdup(word), "-", '_');
    return g_intern_string(label);
}

/* Prometheus keeps the label `job` for itself. */
static const char *label_of(const struct kind *kind)
{
    return kind == &job_kind ? "id" : label_for(kind->name);
}

/* `name` and `choice` may each be NULL. */
static void add_series(GString *out, const struct metric *metric, const char *name,
                       const char *choice)
{
    g_string_append(g_string_append(out, PREFIX), metric->name);
    if (name)
        g_string_append_printf(out, "{%s=\"%s\"", label_of(metric->kind), name);
    if (choice)
        g_string_append_printf(out, "%c%s=\"%s\"", name ? ',' : '{', label_for(metric->attribute),
                               choice);
    g_string_append(out, name || choice ? "} " : " ");
}

static void add_samples(GString *out, const struct metric *metric, const struct object *object)
{
    const struct attribute *attribute = table_attribute(metric->kind, metric->attribute, NULL);
    const char *name = metric->kind->subject ? object->name : NULL;
    g_autoptr(GString) value = g_string_new(NULL);
    attribute->get(object, value);
    if (value->len == 0 || (metric->kind == &job_kind && object->job.state >= JOB_DONE))
        return;
    for (const char *const *choice = attribute->choices; choice && *choice; choice++) {
        add_series(out, metric, name, *choice);
        g_string_append(out, g_str_equal(*choice, value->str) ? "1\n" : "0\n");
    }
    if (attribute->choices)
        return;
    add_series(out, metric, name, NULL);
    const uint64_t number = g_ascii_strtoull(value->str, NULL, 10);
    if (attribute->type == VALUE_PERCENT)
        g_string_append_printf(out, "%" PRIu64 ".%02" PRIu64 "\n", number / 100, number % 100);
    else
        g_string_append_printf(out, "%s\n", value->str);
}

/* Those that have seen nothing are left out, or thousands of idle LUNs would make megabytes. */
static void add_histogram(GString *out, const char *metric, const char *kind, const char *name,
                          enum traffic_op op, struct traffic_total total)
{
    if (total.requests == 0)
        return;
    g_autofree char *labels =
        g_strdup_printf("%s=\"%s\",op=\"%s\"", kind, name, traffic_op_names[op]);
    uint64_t below = 0;
    for (uint32_t i = 0; i < LATENCY_BUCKETS; i++) {
        char bound[G_ASCII_DTOSTR_BUF_SIZE] = "+Inf";
        if (i < LATENCY_BUCKETS - 1)
            g_ascii_formatd(bound, sizeof bound, "%g", latency_bounds_us[i] / 1e6);
        below += total.buckets[i];
        g_string_append_printf(out, PREFIX "%s_bucket{%s,le=\"%s\"} %" PRIu64 "\n", metric, labels,
                               bound, below);
    }
    g_string_append_printf(out, PREFIX "%s_sum{%s} %" PRIu64 ".%09" PRIu64 "\n", metric, labels,
                           total.time_ns / 1000000000, total.time_ns % 1000000000);
    g_string_append_printf(out, PREFIX "%s_count{%s} %" PRIu64 "\n", metric, labels, below);
}

static void add_lun_latencies(GString *out, const char *metric, const struct object *object)
{
    for (enum traffic_op op = 0; op < TRAFFIC_OP_COUNT; op++)
        add_histogram(out, metric, "lun", object->name, op,
                      luns_traffic(array_luns(object->control->array), object->lun.id, op));
}

static void add_drive_latencies(GString *out, const char *metric, const struct object *object)
{
    for (enum traffic_op op = 0; op < G_N_ELEMENTS(object->drive.traffic); op++)
        add_histogram(out, metric, "drive", object->name, op, object->drive.traffic[op]);
}

static void add_drive_info(GString *out, const char *metric, const struct object *object)
{
    const struct drive_info *drive = &object->drive;
    g_string_append_printf(
        out, PREFIX "%s{drive=\"%s\",serial=\"%s\",type=\"%s\",group=\"%s\",pool=\"%s\"} 1\n",
        metric, object->name, serial_text(drive->serial).text, drive_type_names[drive->type],
        drive->group, drive->pool);
}

static void add_group_info(GString *out, const char *metric, const struct object *object)
{
    g_string_append_printf(out, PREFIX "%s{group=\"%s\",level=\"%s\",pool=\"%s\"} 1\n", metric,
                           object->name, raid_level_names[object->group.level], object->group.pool);
}

static void add_lun_info(GString *out, const char *metric, const struct object *object)
{
    g_string_append_printf(out, PREFIX "%s{lun=\"%s\",type=\"%s\",group=\"%s\",pool=\"%s\"} 1\n",
                           metric, object->name, lun_type_names[object->lun.type],
                           object->lun.group, object->lun.pool);
}

static struct flash_share flash_share_of(const struct object *controller)
{
    struct fast_cache_info info;
    caches_fast_cache_info(array_caches(controller->control->array), &info);
    return info.status.shares[controller->controller];
}

#define FLASH_SHARE(function, field)                                                               \
    static void function(GString *out, const char *metric, const struct object *object)            \
    {                                                                                              \
        g_string_append_printf(out, PREFIX "%s{sp=\"%s\"} %" PRIu64 "\n", metric, object->name,    \
                               flash_share_of(object).field);                                      \
    }
FLASH_SHARE(add_flash_dirty, dirty_bytes)
FLASH_SHARE(add_flash_flushed, flushed_bytes)
FLASH_SHARE(add_flash_hits, hits)
FLASH_SHARE(add_flash_misses, misses)

/* Alerts of one type and name are one series, with the severity of the worst. */
static void add_alerts(GString *out, const char *metric, const struct object *object)
{
    g_autoptr(GArray) alerts = array_alerts(object->control->array);
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    for (guint i = 0; i < alerts->len; i++) {
        const struct alert *alert = alert_at(alerts, i);
        const struct alert_definition *type = &alert_types[alert->type];
        if (g_hash_table_add(seen, g_strconcat(type->id, " ", alert->name, NULL)))
            g_string_append_printf(
                out, PREFIX "%s{alert=\"%s\",severity=\"%s\",kind=\"%s\",name=\"%s\"} 1\n", metric,
                type->id, alert_severity_names[alert->health], type->kind, alert->name);
    }
}

/* Those that are no attribute's value. */
static const struct derived_metric {
    const struct kind *kind;
    const char *name;
    const char *labels;
    const char *type;
    void (*add)(GString *out, const char *metric, const struct object *object);
    const char *help;
} derived_metrics[] = {
    {&array_kind, "alert", "alert,severity,kind,name", "gauge", add_alerts,
     "1 for each alert, while it stands."},
    {&sp_kind, "sp_fast_cache_dirty_bytes", "sp", "gauge", add_flash_dirty,
     "FAST Cache's dirty pages of the LUNs that a controller owns."},
    {&sp_kind, "sp_fast_cache_flushed_bytes_total", "sp", "counter", add_flash_flushed,
     "What it has copied back of those LUNs."},
    {&sp_kind, "sp_fast_cache_hits_total", "sp", "counter", add_flash_hits,
     "Their requests that it has served."},
    {&sp_kind, "sp_fast_cache_misses_total", "sp", "counter", add_flash_misses,
     "Those that went past it."},
    {&drive_kind, "drive_info", "drive,serial,type,group,pool", "gauge", add_drive_info,
     "Always 1, to join a drive to its group and pool."},
    {&drive_kind, "drive_request_duration_seconds", "drive,op", "histogram", add_drive_latencies,
     "A histogram of the reads, writes and flushes that a drive has seen."},
    {&group_kind, "group_info", "group,level,pool", "gauge", add_group_info,
     "Always 1, to join a group to its pool."},
    {&lun_kind, "lun_info", "lun,type,group,pool", "gauge", add_lun_info,
     "Always 1, to join a LUN to its group or pool."},
    {&lun_kind, "lun_request_duration_seconds", "lun,op", "histogram", add_lun_latencies,
     "From the arrival of a request at the daemon to its answer. A histogram from 10 microseconds "
     "to 10 seconds, for each of read, write, flush and discard that the LUN has seen."},
};

static void add_derived(const struct kind *kind, const GArray *objects, struct spool *spool)
{
    GString *out = spool->tail;
    for (size_t i = 0; i < G_N_ELEMENTS(derived_metrics); i++) {
        const struct derived_metric *metric = &derived_metrics[i];
        if (metric->kind != kind)
            continue;
        add_heading(out, metric->name, metric->type, metric->help);
        for (guint j = 0; j < objects->len; j++) {
            metric->add(out, metric->name, &g_array_index(objects, struct object, j));
            spool_pack(spool);
        }
    }
}

static void add_attributes(const struct kind *kind, const GArray *objects, struct spool *spool)
{
    GString *out = spool->tail;
    for (size_t i = 0; i < G_N_ELEMENTS(metrics); i++) {
        const struct metric *metric = &metrics[i];
        if (metric->kind != kind)
            continue;
        add_heading(out, metric->name,
                    g_str_has_suffix(metric->name, "_total") ? "counter" : "gauge", metric->help);
        for (guint j = 0; j < objects->len; j++) {
            add_samples(out, metric, &g_array_index(objects, struct object, j));
            spool_pack(spool);
        }
    }
}

void metrics_render(struct control *control, struct spool *spool)
{
    for (const struct kind *const *kind = all_kinds; *kind; kind++) {
        g_autoptr(GArray) objects = object_list(control, *kind);
        add_attributes(*kind, objects, spool);
        add_derived(*kind, objects, spool);
    }
}

void metrics_describe(GString *out, void (*add)(GString *out, const char *term, const char *help))
{
    for (const struct metric *metric = metrics; metric < metrics + G_N_ELEMENTS(metrics);
         metric++) {
        const bool named = metric->kind->subject != NULL;
        const bool chosen = table_attribute(metric->kind, metric->attribute, NULL)->choices != NULL;
        g_autofree char *labels =
            g_strconcat(named ? label_of(metric->kind) : "", named && chosen ? "," : "",
                        chosen ? label_for(metric->attribute) : "", NULL);
        g_autofree char *term = *labels ? g_strdup_printf(PREFIX "%s{%s}", metric->name, labels)
                                        : g_strconcat(PREFIX, metric->name, NULL);
        add(out, term, metric->help);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(derived_metrics); i++) {
        const struct derived_metric *metric = &derived_metrics[i];
        g_autofree char *term = g_strdup_printf(PREFIX "%s{%s}", metric->name, metric->labels);
        add(out, term, metric->help);
    }
}
