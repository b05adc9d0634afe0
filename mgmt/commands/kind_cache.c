#include "array/caches/cache_admin.h"
#include "mgmt/commands/table.h"
#include "mgmt/commands/value.h"

static bool run_set(struct call *call, GError **error)
{
    const struct value *size = argument(call, "size");
    const struct value *write = argument(call, "write");
    const struct value *max_age = argument(call, "max-age");
    const struct cache_settings settings = {size->number, max_age->number, write->number != 0};
    const uint32_t which = (size->given ? SET_SIZE : 0U) | (write->given ? SET_WRITE_BACK : 0U) |
                           (max_age->given ? SET_MAX_AGE : 0U);
    return caches_set(array_caches(call->control->array), settings, which, error);
}

static bool run_flush(struct call *call, GError **error)
{
    return caches_flush(array_caches(call->control->array), error);
}

static bool run_drop(struct call *call, GError **error)
{
    return caches_drop(array_caches(call->control->array), error);
}

static const struct verb verbs[] = {
    {"set",
     NULL,
     {{.key = "size", .type = VALUE_SIZE},
      {.key = "write", .type = VALUE_CHOICE, .choices = on_off},
      {.key = "max-age", .type = VALUE_TIME}},
     run_set,
     .help = "Change settings. size= and write=off clean every page first, and fail if they "
             "cannot; size= "
             "also forgets the clean ones."},
    {"flush", .run = run_flush,
     .help =
         "Return when every dirty page is on the drives, or name the LUNs that cannot be cleaned."},
    {"drop", .run = run_drop, .help = "Forget the clean pages."},
    {0},
};

static struct cache_info info_of(const struct object *object)
{
    struct cache_info info;
    caches_info(array_caches(object->control->array), &info);
    return info;
}

static void get_reason(const struct object *object, GString *out)
{
    const char *reason = info_of(object).reason;
    g_string_append(out, reason ? reason : "");
}

static void get_max_age(const struct object *object, GString *out)
{
    append_seconds(out, info_of(object).settings.max_age_ms);
}

TEXT_GETTER(get_state, cache_state_names[info_of(object).state])
NUMBER_GETTER(get_size, info_of(object).settings.size_bytes)
TEXT_GETTER(get_write, on_off[info_of(object).settings.write_back])
NUMBER_GETTER(get_dirty, info_of(object).status.dirty_bytes)
NUMBER_GETTER(get_hits, info_of(object).status.counters.read_hits)
NUMBER_GETTER(get_misses, info_of(object).status.counters.read_misses)
NUMBER_GETTER(get_write_hits, info_of(object).status.counters.write_hits)
NUMBER_GETTER(get_write_misses, info_of(object).status.counters.write_misses)
NUMBER_GETTER(get_read_hit_ratio, read_hit_percent(info_of(object).status.counters))
NUMBER_GETTER(get_write_hit_ratio, write_hit_percent(info_of(object).status.counters))
NUMBER_GETTER(get_transfers, info_of(object).status.crossed_bytes)
NUMBER_GETTER(get_relogged, info_of(object).status.relogged_bytes)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state,
     .help = "Disabled means write-through; reads are still cached.", .choices = cache_state_names},
    {"reason", VALUE_TEXT, get_reason, .help = "Why it is disabled."},
    {"size", VALUE_SIZE, get_size,
     .help = "All controllers' memory together: 16M to 64G, 256M at first."},
    {"write", VALUE_CHOICE, get_write, .help = "Off asks for write-through.", .choices = on_off},
    {"max-age", VALUE_TIME, get_max_age,
     .help = "The longest, in real time, that a page stays dirty; 5s at first. Under load it is "
             "less, and a group that has had no write for a fifth of it is cleaned."},
    {"dirty", VALUE_SIZE, get_dirty, .help = "Dirty pages, in units of 8K."},
    {"read-hits", VALUE_NUMBER, get_hits,
     .help = "Reads answered from memory since the daemon started."},
    {"read-misses", VALUE_NUMBER, get_misses, .help = "Reads that went to a group."},
    {"write-hits", VALUE_NUMBER, get_write_hits,
     .help = "Writes to pages that were dirty already, and so cost the drives nothing more."},
    {"write-misses", VALUE_NUMBER, get_write_misses, .help = "The other writes."},
    {"read-hit-ratio", VALUE_PERCENT, get_read_hit_ratio,
     .help = "The hits' share of those reads."},
    {"write-hit-ratio", VALUE_PERCENT, get_write_hit_ratio, .help = "The same of those writes."},
    {"transfers", VALUE_SIZE, get_transfers,
     .help = "Bytes that have crossed from one pair of controllers to another."},
    {"relogged", VALUE_SIZE, get_relogged,
     .help = "Old dirty data that was logged again to make room in nvram."},
    {0},
};

const struct kind cache_kind = {
    "cache", "cache", "The cache, for reads and writes of every LUN.", NULL, verbs, attributes,
    NULL,    NULL,
};
