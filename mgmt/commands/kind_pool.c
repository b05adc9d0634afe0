#include "mgmt/commands/drive_request.h"
#include "mgmt/commands/rename.h"
#include "mgmt/commands/render.h"
#include "mgmt/commands/value.h"

#include <inttypes.h>
#include <math.h>

static const struct parameter pool_name = {.key = "name", .type = VALUE_NAME};

/* The first three of a group's. */
static const char *const rates[] = {"low", "medium", "high", NULL};

static bool drives_of(const struct call *call, struct pool_drives *drives, GError **error)
{
    const struct value *slots = argument(call, "drives");
    const struct value *raid = argument(call, "raid");
    *drives = (struct pool_drives){0};
    if (slots->given)
        drives->slots = value_slots(slots);
    if (raid->given)
        drives->raid = raid_config_at((uint32_t)raid->number);
    return drive_request_of(call, &drives->request, error);
}

static bool run_create(struct call *call, GError **error)
{
    const struct value *slice = argument(call, "slice");
    struct pool_drives drives;
    return drives_of(call, &drives, error) &&
           pools_create(array_pools(call->control->array), call->subject.text, drives,
                        slice->given ? slice->number : SLICE_DEFAULT_BYTES, error);
}

static bool run_expand(struct call *call, GError **error)
{
    struct pool_drives drives;
    uint64_t job_id;
    if (!drives_of(call, &drives, error) ||
        !pools_expand(array_pools(call->control->array), call->subject.text, drives, &job_id,
                      error))
        return false;
    reply_job(call, job_id);
    return true;
}

static bool run_destroy(struct call *call, GError **error)
{
    return pools_destroy(array_pools(call->control->array), call->subject.text, error);
}

static bool run_relocate(struct call *call, GError **error)
{
    const struct value *rate = argument(call, "rate");
    const struct value *time = argument(call, "for");
    if (time->given && time->number == 0)
        return FAIL(error, ERANGE, "for= has to be more than 0; leave it out for no end");
    const struct relocation_terms terms = {
        rate->given, (enum group_rate)rate->number,
        time->given ? array_clock(call->control->array).now_ms + time->number : 0};
    uint64_t job_id;
    if (!pools_relocate_on_terms(array_pools(call->control->array), call->subject.text, terms,
                                 &job_id, error))
        return false;
    reply_job(call, job_id);
    return true;
}

static bool run_pause(struct call *call, GError **error)
{
    return pools_pause_relocation(array_pools(call->control->array), call->subject.text, true,
                                  error);
}

static bool run_resume(struct call *call, GError **error)
{
    return pools_pause_relocation(array_pools(call->control->array), call->subject.text, false,
                                  error);
}

static bool run_stop(struct call *call, GError **error)
{
    return pools_stop_relocation(array_pools(call->control->array), call->subject.text, error);
}

static bool run_check(struct call *call, GError **error)
{
    struct check_report report;
    if (!pools_check(array_pools(call->control->array), call->subject.text, &report, error))
        return false;
    g_string_append_printf(call->reply, "luns=%" PRIu64 " nodes=%" PRIu64 " stored=%" PRIu64 "\n",
                           report.luns, report.nodes, report.stored_bytes);
    return true;
}

static void add_heat_line(enum tier tier, const struct heat *heat, GString *out)
{
    g_string_append_printf(out, "%s per-cell=%u", tier_names[tier], heat->slices_a_cell);
    for (uint32_t i = 0; i < heat->count; i++) {
        if (heat->cells[i] < 0)
            g_string_append(out, " -");
        else
            g_string_append_printf(out, " %.0f", (double)heat->cells[i]);
    }
    g_string_append_c(out, '\n');
}

static JsonObject *heat_to_json(enum tier tier, const struct heat *heat)
{
    JsonObject *object = json_object_new();
    JsonArray *cells = json_array_new();
    for (uint32_t i = 0; i < heat->count; i++) {
        if (heat->cells[i] < 0)
            json_array_add_null_element(cells);
        else
            json_array_add_int_element(cells, llrintf(heat->cells[i]));
    }
    json_object_set_string_member(object, "tier", tier_names[tier]);
    json_object_set_int_member(object, "per-cell", heat->slices_a_cell);
    json_object_set_array_member(object, "temperatures", cells);
    return object;
}

static bool run_slices(struct call *call, GError **error)
{
    g_autoptr(JsonArray) tiers = json_array_new();
    struct heat heat;
    for (enum tier tier = 0; tier < TIER_COUNT; tier++) {
        if (!pools_heat(array_pools(call->control->array), call->subject.text, tier, &heat, error))
            return false;
        if (heat.count > 0 && call->json)
            json_array_add_object_element(tiers, heat_to_json(tier, &heat));
        else if (heat.count > 0)
            add_heat_line(tier, &heat, call->reply);
    }
    if (call->json)
        render_json(json_node_init_array(json_node_alloc(), tiers), call->reply);
    return true;
}

static bool run_accept_loss(struct call *call, GError **error)
{
    return luns_accept_pool_loss(array_luns(call->control->array), call->subject.text, error);
}

static bool run_set(struct call *call, GError **error)
{
    const struct value *schedule = argument(call, "schedule");
    const struct value *window = argument(call, "window");
    const struct value *rate = argument(call, "rate");
    const struct value *alert = argument(call, "alert");
    const struct value *flash = argument(call, "fast-cache");
    const struct value *days = argument(call, "days");
    const struct pool_settings settings = {
        schedule->number != 0,  window->window,     (enum group_rate)rate->number,
        (uint8_t)alert->number, flash->number != 0, (uint8_t)days->number};
    return pools_set(array_pools(call->control->array), call->subject.text, settings,
                     (schedule->given ? SET_SCHEDULED : 0) | (window->given ? SET_WINDOW : 0) |
                         (rate->given ? SET_RATE : 0) | (alert->given ? SET_ALERT : 0) |
                         (flash->given ? SET_POOL_FLASH : 0) | (days->given ? SET_DAYS : 0),
                     error);
}

static const struct verb verbs[] = {
    {"create",
     &pool_name,
     {DRIVES_OR_COUNT,
      {.key = "raid", .type = VALUE_CHOICE, .choices = raid_config_names},
      {.key = "slice", .type = VALUE_SIZE}},
     run_create,
     .help =
         "Make a pool of private groups, with a tier for each sort of drive. With no raid= they "
         "are 5:4+1, or 6:6+2 for NL-SAS drives that come in eights. A slice is 256M unless set, "
         "from 4M to 1G. " COUNT_HELP},
    {"expand",
     &pool_name,
     {DRIVES_OR_COUNT, {.key = "raid", .type = VALUE_CHOICE, .choices = raid_config_names}},
     run_expand,
     .help = "Add drives or a tier, and start a job if slices are to move there. A tier keeps its "
             "RAID level."},
    {"destroy", &pool_name, .run = run_destroy,
     .help = "Unbind the drives of a pool that has no LUNs."},
    RENAME_VERB(&pool_name, "Rename a pool, and its private groups with it."),
    {"relocate",
     &pool_name,
     {{.key = "rate", .type = VALUE_CHOICE, .choices = rates}, {.key = "for", .type = VALUE_TIME}},
     run_relocate,
     .help = "Rank the slices now, and start a job that moves them: at the pool's rate unless "
             "given, and for at most that much array time."},
    {"pause", &pool_name, .run = run_pause, .help = "Pause the relocation."},
    {"resume", &pool_name, .run = run_resume, .help = "Let a paused relocation go on."},
    {"stop", &pool_name, .run = run_stop, .help = "End the relocation, until the next window."},
    {"check", &pool_name, .run = run_check,
     .help =
         "Count everything again, and fail unless maps, reference counts and free space agree."},
    {"slices", &pool_name, .run = run_slices, .takes_json = true,
     .help = "Print a line for each tier: the temperature of each slice, or - if it is free. "
             "Beyond 1024, a cell is the hottest of several."},
    {"accept-loss", &pool_name, .run = run_accept_loss,
     .help =
         "Give up dirty pages or maps that are lost, and rebuild the pool from what is left. 'lun "
         "accept-loss' on any of its LUNs does the same."},
    {"set",
     &pool_name,
     {{.key = "schedule", .type = VALUE_CHOICE, .choices = on_off},
      {.key = "window", .type = VALUE_WINDOW},
      {.key = "days", .type = VALUE_DAYS, .choices = day_names},
      {.key = "rate", .type = VALUE_CHOICE, .choices = rates},
      {.key = "alert", .type = VALUE_PERCENT},
      {.key = "fast-cache", .type = VALUE_CHOICE, .choices = on_off}},
     run_set,
     .help = "Change a setting."},
    {0},
};

static void get_tiers(const struct object *object, GString *out)
{
    for (enum tier tier = 0; tier < TIER_COUNT; tier++) {
        const struct tier_status *one = &object->pool.status.tiers[tier];
        if (object->pool.raids[tier].members != 0)
            g_string_append_printf(out,
                                   "%s raid=%s size=%" PRIu64 " free=%" PRIu64 " up=%" PRIu64
                                   " down=%" PRIu64 " within=%" PRIu64 " used=%" PRIu64 "\n",
                                   tier_names[tier], raid_config_name(object->pool.raids[tier]),
                                   one->size_bytes, one->free_bytes, one->up_bytes, one->down_bytes,
                                   one->within_bytes, one->used_bytes);
    }
}

static void get_groups(const struct object *object, GString *out)
{
    g_autoptr(GArray) groups = array_list_groups(object->control->array);
    const char *separator = "";
    for (guint i = 0; i < groups->len; i++) {
        const struct group_info *group = &g_array_index(groups, struct group_info, i);
        if (!g_str_equal(group->pool, object->pool.name))
            continue;
        g_string_append_printf(out, "%s%s", separator, group->name);
        separator = " ";
    }
}

static void get_estimate(const struct object *object, GString *out)
{
    append_seconds(out, object->pool.estimate_ms);
}

static void get_window(const struct object *object, GString *out)
{
    append_window(out, object->pool.settings.window);
}

static void get_days(const struct object *object, GString *out)
{
    append_days(out, object->pool.settings.days);
}

static void append_time_if_any(GString *out, uint64_t time_ms)
{
    if (time_ms != CLOCK_NEVER)
        append_seconds(out, time_ms);
}

static void get_last_start(const struct object *object, GString *out)
{
    append_time_if_any(out, object->pool.run.start_ms);
}

static void get_last_end(const struct object *object, GString *out)
{
    append_time_if_any(out, object->pool.run.end_ms);
}

static void get_until(const struct object *object, GString *out)
{
    append_time_if_any(out, object->pool.ends_ms);
}

TEXT_GETTER(get_status, fast_vp_status_names[object->pool.fast_vp_status])
NUMBER_GETTER(get_planned, object->pool.planned_bytes)
TEXT_GETTER(get_state, group_state_names[object->pool.state])
TEXT_GETTER(get_reason, object->pool.reason)
NUMBER_GETTER(get_size, object->pool.status.size_bytes)
NUMBER_GETTER(get_used, object->pool.status.used_bytes)
NUMBER_GETTER(get_reserved, object->pool.status.reserved_bytes)
NUMBER_GETTER(get_free, object->pool.status.size_bytes - object->pool.status.used_bytes)
NUMBER_GETTER(get_slice, object->pool.slice_bytes)
TEXT_GETTER(get_relocation, relocation_state_names[object->pool.relocation])
NUMBER_GETTER(get_moved, object->pool.status.moved_bytes)
TEXT_GETTER(get_schedule, on_off[object->pool.settings.scheduled])
TEXT_GETTER(get_rate, rates[object->pool.settings.rate])
TEXT_GETTER(get_fast_cache, on_off[object->pool.settings.uses_flash])
NUMBER_GETTER(get_alert, object->pool.settings.alert_percent)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state,
     .help = "That of its worst group. Faulted, its LUNs give EIO.", .listed = true,
     .choices = group_state_names},
    {"size", VALUE_SIZE, get_size, .help = "Space for LUNs.", .listed = true},
    {"used", VALUE_SIZE, get_used, .help = "What they take, with what thick ones reserve.",
     .listed = true},
    {"free", VALUE_SIZE, get_free, .help = "The rest.", .listed = true},
    {"reserved", VALUE_SIZE, get_reserved,
     .help = "The part of `used` that thick LUNs have yet to write, and that is in no tier."},
    {"relocation", VALUE_CHOICE, get_relocation, .help = "Whether slices are being moved.",
     .listed = true, .choices = relocation_state_names},
    {"status", VALUE_CHOICE, get_status, .help = "What has become of its latest relocation.",
     .choices = fast_vp_status_names},
    {"last-start", VALUE_TIME, get_last_start,
     .help = "When that started, by the array clock; empty if none has."},
    {"last-end", VALUE_TIME, get_last_end, .help = "When one last ended; empty if none has."},
    {"until", VALUE_TIME, get_until,
     .help = "When the one under way runs out of time; empty if it has no limit."},
    {"reason", VALUE_TEXT, get_reason, .help = "Why it is faulted."},
    {"groups", VALUE_NAMES, get_groups, .help = "Its private groups."},
    {"slice", VALUE_SIZE, get_slice, .help = "The unit in which space is handed out and moved."},
    {"tiers", VALUE_LINES, get_tiers,
     .help = "For each: its raid, its size, its free slices, the bytes that are to move up, "
             "down and within it, and the bytes that LUNs have used there. "
             "In JSON, `tier-details` has each as an object, with `tier`, `raid`, `size`, `free`, "
             "`up`, `down`, `within` and `used`.",
     .details = {"tier-details", "tier"}},
    {"planned", VALUE_SIZE, get_planned, .help = "The bytes that are to move, in all."},
    {"estimate", VALUE_TIME, get_estimate,
     .help = "How long those moves would take, at the speed so far or else at 100 MB/s."},
    {"moved", VALUE_SIZE, get_moved, .help = "Slices relocated since the daemon started."},
    {"schedule", VALUE_CHOICE, get_schedule, .help = "Whether it relocates by itself.",
     .choices = on_off},
    {"window", VALUE_WINDOW, get_window, .help = "When, by the array clock: 17:00-01:00 at first."},
    {"days", VALUE_DAYS, get_days,
     .help = "On which days the window opens: all at first. The array clock starts on a Monday."},
    {"rate", VALUE_CHOICE, get_rate,
     .help =
         "While hosts use the pool, relocation works 10%, 25% (the default) or 50% of the time.",
     .choices = rates},
    {"fast-cache", VALUE_CHOICE, get_fast_cache, .help = "Whether it may use FAST Cache.",
     .choices = on_off},
    {"alert", VALUE_PERCENT, get_alert, .help = "How full it may be with no alert: 70% at first."},
    {0},
};

static bool find(const char *name, struct object *object)
{
    g_strlcpy(object->name, name, sizeof object->name);
    return pools_find(array_pools(object->control->array), name, &object->pool);
}

static void list(struct control *control, GArray *objects)
{
    g_autoptr(GArray) pools = pools_list(array_pools(control->array));
    for (guint i = 0; i < pools->len; i++) {
        struct object object = {control, .pool = g_array_index(pools, struct pool_info, i)};
        g_strlcpy(object.name, object.pool.name, sizeof object.name);
        g_array_append_val(objects, object);
    }
}

const struct kind pool_kind = {
    "pool", "pools", "Pools: tiers of private groups.", &pool_name, verbs, attributes, find, list,
};
