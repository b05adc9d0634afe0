/* The rates and latencies of each group and its drives. */
#include "mgmt/cli/cli.h"
#include "mgmt/cli/rates.h"
#include "mgmt/client/client.h"

#include <string.h>

#define INDENT "  "
#define UNBOUND "(no group)"
#define LONGEST_INTERVAL_MS (UINT64_C(24) * 3600 * 1000)

/* A group, or the drives that are in none. */
struct section {
    const char *name;
    struct rates sum; /* as busy as its busiest drive */
    GPtrArray *drives;
};

static void section_free(gpointer section)
{
    g_ptr_array_unref(((struct section *)section)->drives);
    g_free(section);
}

static void add_drive(struct section *section, struct rates *drive)
{
    g_ptr_array_add(section->drives, drive);
    section->sum.busy = MAX(section->sum.busy, drive->busy);
    for (size_t way = 0; way < G_N_ELEMENTS(drive->requests); way++) {
        section->sum.requests[way] += drive->requests[way];
        section->sum.bytes[way] += drive->bytes[way];
        section->sum.time[way] += drive->time[way];
    }
}

static GPtrArray *sections_of(JsonObject *status, GArray *drives)
{
    JsonArray *groups = json_object_get_array_member(status, "groups");
    const guint count = json_array_get_length(groups);
    GPtrArray *sections = g_ptr_array_new_with_free_func(section_free);
    g_autoptr(GHashTable) by_name = g_hash_table_new(g_str_hash, g_str_equal);
    for (guint i = 0; i <= count; i++) {
        struct section *section = g_new0(struct section, 1);
        section->name = i < count ? text_in(json_array_get_object_element(groups, i), "name") : "";
        section->drives = g_ptr_array_new();
        g_ptr_array_add(sections, section);
        g_hash_table_insert(by_name, (char *)section->name, section);
    }
    for (guint i = 0; i < drives->len; i++) {
        struct rates *drive = &g_array_index(drives, struct rates, i);
        struct section *section = g_hash_table_lookup(by_name, text_in(drive->object, "group"));
        add_drive(section ? section : sections->pdata[count], drive);
    }
    return sections;
}

/* Only what is out of the ordinary. */
static const char *remark_on(JsonObject *drive)
{
    static const char *const usual[] = {"member", "system", "unbound", NULL};
    if (g_str_equal(text_in(drive, "slow"), "on"))
        return "slow";
    return g_strv_contains(usual, text_in(drive, "state")) ? "" : text_in(drive, "state");
}

static void add_row(GString *out, int width, const char *name, const struct rates *rates)
{
    const char *indent = rates->object ? INDENT : "";
    const char *remark = rates->object ? remark_on(rates->object) : "";
    g_string_append_printf(out, "%s%-*s", indent, width - (int)strlen(indent), name);
    for (size_t way = 0; way < G_N_ELEMENTS(rates->requests); way++)
        g_string_append_printf(out, " %8.0f %8s %8s", rates->requests[way],
                               size_text((uint64_t)rates->bytes[way]).text,
                               latency_text(rates->time[way], rates->requests[way]).text);
    g_string_append_printf(out, " %4.0f%%%s%s\n", 100 * rates->busy, *remark ? " " : "", remark);
}

static void add_table(GString *out, const GPtrArray *sections)
{
    int width = (int)strlen(UNBOUND);
    for (guint i = 0; i < sections->len; i++)
        width = MAX(width, (int)strlen(((const struct section *)sections->pdata[i])->name));
    g_string_append_printf(out, "%-*s %8s %8s %8s %8s %8s %8s %5s\n", width, "GROUP", "READS/s",
                           "READ/s", "LATENCY", "WRITES/s", "WRITE/s", "LATENCY", "BUSY");
    for (guint i = 0; i < sections->len; i++) {
        const struct section *section = sections->pdata[i];
        if (section->drives->len > 0)
            add_row(out, width, *section->name ? section->name : UNBOUND, &section->sum);
        for (guint j = 0; j < section->drives->len; j++) {
            const struct rates *drive = section->drives->pdata[j];
            add_row(out, width, text_in(drive->object, "slot"), drive);
        }
    }
}

static JsonObject *rates_to_json(const char *key, const char *name, const struct rates *rates)
{
    static const char *const keys[][3] = {{"reads", "read-bytes", "read-latency"},
                                          {"writes", "written-bytes", "write-latency"}};
    JsonObject *object = json_object_new();
    json_object_set_string_member(object, key, name);
    for (size_t way = 0; way < G_N_ELEMENTS(keys); way++) {
        json_object_set_double_member(object, keys[way][0], rates->requests[way]);
        json_object_set_double_member(object, keys[way][1], rates->bytes[way]);
        if (rates->requests[way] > 0)
            json_object_set_double_member(object, keys[way][2],
                                          rates->time[way] / rates->requests[way]);
        else
            json_object_set_null_member(object, keys[way][2]);
    }
    json_object_set_double_member(object, "busy", rates->busy);
    return object;
}

static void add_json(GString *out, const GPtrArray *sections, double seconds)
{
    JsonArray *groups = json_array_new();
    for (guint i = 0; i < sections->len; i++) {
        const struct section *section = sections->pdata[i];
        JsonObject *group = rates_to_json("name", section->name, &section->sum);
        JsonArray *drives = json_array_new();
        for (guint j = 0; j < section->drives->len; j++) {
            const struct rates *rates = section->drives->pdata[j];
            JsonObject *drive = rates_to_json("slot", text_in(rates->object, "slot"), rates);
            json_object_set_string_member(drive, "state", text_in(rates->object, "state"));
            json_object_set_string_member(drive, "slow", text_in(rates->object, "slow"));
            json_array_add_object_element(drives, drive);
        }
        json_object_set_array_member(group, "drives", drives);
        json_array_add_object_element(groups, group);
    }
    g_autoptr(JsonObject) report = json_object_new();
    json_object_set_double_member(report, "seconds", seconds);
    json_object_set_array_member(report, "groups", groups);
    g_autoptr(JsonNode) node = json_node_init_object(json_node_alloc(), report);
    g_autofree char *text = json_to_string(node, FALSE);
    g_string_append_printf(out, "%s\n", text);
}

static double start_of(JsonObject *status)
{
    return json_object_get_double_member_with_default(status, "started", 0);
}

/* `before` is from so many seconds ago. After a restart, it counts from that instead. */
static int report(JsonObject *before, JsonObject *now, double seconds, bool json)
{
    g_autoptr(GString) out = g_string_new(before && !json ? "\n" : "");
    if (!before || start_of(before) != start_of(now)) {
        before = NULL;
        seconds = MAX((double)g_get_real_time() / G_USEC_PER_SEC - start_of(now), 0.001);
    }
    g_autoptr(GArray) drives = rates_between(before, now, seconds, "drives", "serial");
    g_autoptr(GPtrArray) sections = sections_of(now, drives);
    if (json)
        add_json(out, sections, seconds);
    else
        add_table(out, sections);
    return cli_print(out->str);
}

int cli_iostat(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    gboolean json = FALSE;
    const GOptionEntry options[] = {{.long_name = "json", .arg_data = &json}, {0}};
    if (!cli_options(invocation, options, 2, &error))
        return cli_fail(EXIT_USAGE, error);
    const char *interval = invocation->words[1];
    /* A bare number is seconds, as it is to the other programs of this name. */
    g_autofree char *time =
        interval ? g_strconcat(interval, g_ascii_isdigit(interval[strlen(interval) - 1]) ? "s" : "",
                               NULL)
                 : NULL;
    uint64_t interval_ms = 0;
    uint64_t count = interval ? UINT64_MAX : 1;
    if (!cli_number("INTERVAL", time, VALUE_TIME, EVERYTHING, &interval_ms, &error) ||
        !cli_number("COUNT", interval ? invocation->words[2] : NULL, VALUE_COUNT,
                    (struct range){1, UINT32_MAX}, &count, &error))
        return cli_fail(EXIT_USAGE, error);
    if (interval && (interval_ms == 0 || interval_ms > LONGEST_INTERVAL_MS)) {
        print_message("INTERVAL has to be from 1ms to 24h");
        return EXIT_USAGE;
    }

    g_autofree char *directory = cli_directory(invocation, NULL);
    g_autoptr(JsonObject) before = NULL;
    for (int64_t before_us = 0;; g_usleep(interval_ms * 1000)) {
        const int64_t now_us = g_get_monotonic_time();
        const double seconds = (double)(now_us - before_us) / G_USEC_PER_SEC;
        g_autoptr(JsonObject) now = client_status(directory, &error);
        const int status = now ? report(before, now, seconds, json) : cli_fail(EXIT_REFUSED, error);
        if (status != EXIT_DONE || --count == 0)
            return status;
        g_clear_pointer(&before, json_object_unref);
        before = g_steal_pointer(&now);
        before_us = now_us;
    }
}
