#include "array/caches/fast_cache.h"
#include "mgmt/commands/table.h"
#include "mgmt/commands/value.h"

#include <inttypes.h>

static bool run_create(struct call *call, GError **error)
{
    const struct value *size = argument(call, "pair-size");
    return caches_create_fast_cache(array_caches(call->control->array),
                                    value_slots(argument(call, "drives")),
                                    size->given ? size->number : UINT64_MAX, error);
}

static bool run_expand(struct call *call, GError **error)
{
    uint64_t job_id;
    if (!caches_expand_fast_cache(array_caches(call->control->array),
                                  value_slots(argument(call, "drives")), &job_id, error))
        return false;
    reply_job(call, job_id);
    return true;
}

static bool run_shrink(struct call *call, GError **error)
{
    uint64_t job_id;
    if (!caches_shrink_fast_cache(array_caches(call->control->array),
                                  argument(call, "count")->number, &job_id, error))
        return false;
    reply_job(call, job_id);
    return true;
}

static bool run_destroy(struct call *call, GError **error)
{
    uint64_t job_id;
    if (!caches_destroy_fast_cache(array_caches(call->control->array), &job_id, error))
        return false;
    reply_job(call, job_id);
    return true;
}

static bool run_set(struct call *call, GError **error)
{
    return caches_set_fast_cache_quiet(array_caches(call->control->array),
                                       argument(call, "quiet")->number, error);
}

static const struct verb verbs[] = {
    {"create",
     NULL,
     {{.key = "drives", .type = VALUE_SLOTS, .required = true},
      {.key = "pair-size", .type = VALUE_SIZE}},
     run_create,
     .help = "Make it of equal flash or flash2 drives. Neighbours in the list are pairs. "
             "pair-size= uses only so much of each pair, for small experiments."},
    {"expand",
     NULL,
     {{.key = "drives", .type = VALUE_SLOTS, .required = true}},
     run_expand,
     .help = "Add pairs of the same sort."},
    {"shrink",
     NULL,
     {{.key = "count", .type = VALUE_COUNT, .required = true}},
     run_shrink,
     .help = "Start a job that empties and unbinds so many drives: the pairs in the worst state, "
             "and then the newest."},
    {"destroy", .run = run_destroy, .help = "Start a job that empties and unbinds them all."},
    {"set", NULL, {{.key = "quiet", .type = VALUE_TIME}}, run_set, .help = "Change a setting."},
    {0},
};

static struct fast_cache_info info_of(const struct object *object)
{
    struct fast_cache_info info;
    caches_fast_cache_info(array_caches(object->control->array), &info);
    return info;
}

static void get_drives(const struct object *object, GString *out)
{
    g_autoptr(GArray) groups = array_list_groups(object->control->array);
    const char *separator = "";
    for (guint i = 0; i < groups->len; i++) {
        const struct group_info *group = &g_array_index(groups, struct group_info, i);
        for (uint32_t member = 0; group->is_pair && member < group->members; member++) {
            g_string_append_printf(out, "%s%s", separator, slot_text(group->slots[member]).text);
            separator = " ";
        }
    }
}

static void get_pair_size(const struct object *object, GString *out)
{
    const uint64_t bytes = info_of(object).pair_bytes;
    if (bytes != 0)
        append_number(out, bytes);
}

static void get_quiet(const struct object *object, GString *out)
{
    append_seconds(out, info_of(object).quiet_ms);
}

static void get_hit_ratio(const struct object *object, GString *out)
{
    const struct flash_status status = info_of(object).status;
    if (status.hits + status.misses > 0)
        append_number(out, status.hits * 100 / (status.hits + status.misses));
}

static void get_controllers(const struct object *object, GString *out)
{
    const struct flash_status status = info_of(object).status;
    g_autoptr(GArray) controllers = object_list(object->control, &sp_kind);
    for (guint i = 0; i < controllers->len; i++) {
        const struct object *controller = &g_array_index(controllers, struct object, i);
        const struct flash_share *share = &status.shares[controller->controller];
        g_string_append_printf(
            out,
            "name=%s dirty=%" PRIu64 " flushed=%" PRIu64 " hits=%" PRIu64 " misses=%" PRIu64 "\n",
            controller->name, share->dirty_bytes, share->flushed_bytes, share->hits, share->misses);
    }
}

NUMBER_GETTER(get_flushed, info_of(object).status.flushed_bytes)
TEXT_GETTER(get_state, fast_cache_state_names[info_of(object).state])
NUMBER_GETTER(get_size, info_of(object).status.size_bytes)
NUMBER_GETTER(get_pages, info_of(object).status.pages)
NUMBER_GETTER(get_dirty, info_of(object).status.dirty_bytes)
NUMBER_GETTER(get_hits, info_of(object).status.hits)
NUMBER_GETTER(get_misses, info_of(object).status.misses)
NUMBER_GETTER(get_read_hits, info_of(object).status.read_hits)
NUMBER_GETTER(get_read_misses, info_of(object).status.read_misses)
NUMBER_GETTER(get_promotions, info_of(object).status.promotions)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state,
     .help = "That of its worst pair; disabling while it is being destroyed.",
     .choices = fast_cache_state_names},
    {"drives", VALUE_SLOTS, get_drives, .help = "Its pairs, oldest first."},
    {"size", VALUE_SIZE, get_size, .help = "What it can hold."},
    {"pair-size", VALUE_SIZE, get_pair_size,
     .help = "The most that each pair may hold; empty unless that was given."},
    {"pages", VALUE_NUMBER, get_pages, .help = "Pages of 64K in use."},
    {"dirty", VALUE_SIZE, get_dirty, .help = "What their groups do not have yet."},
    {"quiet", VALUE_TIME, get_quiet,
     .help = "How long, in real time, the load has to be light for it to be cleaned; 1s at first."},
    {"hits", VALUE_NUMBER, get_hits,
     .help = "Reads and writes that its pages have served since the daemon started."},
    {"misses", VALUE_NUMBER, get_misses, .help = "Those that went to a group that may use it."},
    {"hit-ratio", VALUE_PERCENT, get_hit_ratio,
     .help = "The share of hits; empty before any request."},
    {"read-hits", VALUE_NUMBER, get_read_hits, .help = "The reads among the hits."},
    {"read-misses", VALUE_NUMBER, get_read_misses, .help = "The reads among the misses."},
    {"flushed", VALUE_SIZE, get_flushed,
     .help = "Dirty pages that it has copied back to their groups."},
    {"controllers", VALUE_RECORDS, get_controllers,
     .help = "Its `dirty`, `flushed`, `hits` and `misses` by the `name` of the LUN's owner. A pool "
             "counts for the owner of its first LUN."},
    {"promotions", VALUE_NUMBER, get_promotions, .help = "Chunks that have been copied to it."},
    {0},
};

const struct kind fast_cache_kind = {
    "fast-cache", "fast-cache", "FAST Cache: flash between the cache and the disks.",
    NULL,         verbs,        attributes,
    NULL,         NULL,
};
