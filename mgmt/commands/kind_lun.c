#include "array/hardware/power.h"
#include "array/luns/placement.h"
#include "array/luns/snapshots.h"
#include "array/luns/test_state.h"
#include "mgmt/commands/fault.h"
#include "mgmt/commands/lun_attachments.h"
#include "mgmt/commands/lun_testing.h"
#include "mgmt/commands/rename.h"
#include "mgmt/commands/value.h"

#include <inttypes.h>

static const struct parameter lun_name = {.key = "name", .type = VALUE_NAME};
static const char *const lun_states[] = {"offline", "online", NULL};
static const char *const accesses[] = {"symmetric", "asymmetric", NULL};
static const char *const layouts[] = {"concat", "stripe", NULL};

static void take_setting(struct lun_settings *settings, const struct value *value,
                         enum lun_setting which)
{
    settings->which |= value->given ? which : 0;
}

static struct lun_settings pool_settings_of(const struct call *call)
{
    struct lun_settings settings = {.compress = argument(call, "compress")->number != 0,
                                    .tiering = (enum tiering)argument(call, "tiering")->number};
    take_setting(&settings, argument(call, "compress"), SET_COMPRESS);
    take_setting(&settings, argument(call, "tiering"), SET_TIERING);
    return settings;
}

static struct lun_place place_of(const struct call *call)
{
    struct lun_place place = {argument(call, "group")->text, argument(call, "pool")->text,
                              pool_settings_of(call)};
    place.settings.thin = argument(call, "thin")->number != 0;
    take_setting(&place.settings, argument(call, "thin"), SET_THIN);
    return place;
}

/* For the LUN of that name, or else a new one in that place. */
static bool size_of(const struct call *call, const char *name, struct lun_place place,
                    uint64_t *size_bytes, GError **error)
{
    const struct value *size = argument(call, "size");
    *size_bytes = size->number;
    return !size->is_percent || luns_share_of_room(array_luns(call->control->array), name, place,
                                                   (uint32_t)size->number, size_bytes, error);
}

static bool run_create(struct call *call, GError **error)
{
    uint64_t size_bytes;
    return size_of(call, NULL, place_of(call), &size_bytes, error) &&
           luns_create(array_luns(call->control->array), call->subject.text, place_of(call),
                       size_bytes, error);
}

static bool run_migrate(struct call *call, GError **error)
{
    const struct value *rate = argument(call, "rate");
    uint64_t job_id;
    if (!luns_migrate(array_luns(call->control->array), call->subject.text, place_of(call),
                      rate->given ? (enum group_rate)rate->number : RATE_HIGH, &job_id, error))
        return false;
    reply_job(call, job_id);
    return true;
}

static bool run_join(struct call *call, GError **error)
{
    const struct join_order order = {(const char *const *)argument(call, "with")->names,
                                     argument(call, "layout")->number != 0,
                                     argument(call, "force")->number != 0};
    uint64_t job_id;
    if (!luns_join(array_luns(call->control->array), call->subject.text, order, &job_id, error))
        return false;
    reply_job(call, job_id);
    if (job_id == 0)
        lun_has_grown(call);
    return true;
}

static bool run_snapshot(struct call *call, GError **error)
{
    return luns_snapshot(array_luns(call->control->array), call->subject.text,
                         argument(call, "as")->text, error);
}

static bool run_clone(struct call *call, GError **error)
{
    return luns_clone(array_luns(call->control->array), call->subject.text,
                      argument(call, "as")->text, error);
}

static bool run_restore(struct call *call, GError **error)
{
    return luns_restore(array_luns(call->control->array), call->subject.text,
                        argument(call, "from")->text, error);
}

static bool run_destroy(struct call *call, GError **error)
{
    return luns_destroy(array_luns(call->control->array), call->subject.text, error);
}

static bool run_expand(struct call *call, GError **error)
{
    uint64_t size_bytes;
    if (!size_of(call, call->subject.text, (struct lun_place){0}, &size_bytes, error) ||
        !luns_expand(array_luns(call->control->array), call->subject.text, size_bytes, error))
        return false;
    lun_has_grown(call);
    return true;
}

static bool run_locate(struct call *call, GError **error)
{
    uint32_t slot;
    uint64_t offset;
    if (!luns_locate(array_luns(call->control->array), call->subject.text,
                     argument(call, "offset")->number, &slot, &offset, error))
        return false;
    g_string_append_printf(call->reply, "drive=%s offset=%" G_GUINT64_FORMAT "\n",
                           slot_text(slot).text, offset);
    return true;
}

static bool run_trespass(struct call *call, GError **error)
{
    const struct value *to = argument(call, "to");
    return luns_trespass(array_luns(call->control->array), call->subject.text,
                         to->given ? (enum controller)to->number : ANY_CONTROLLER, error);
}

static bool run_accept_loss(struct call *call, GError **error)
{
    return luns_accept_loss(array_luns(call->control->array), call->subject.text, error);
}

static bool run_set(struct call *call, GError **error)
{
    struct lun_settings settings = pool_settings_of(call);
    settings.mode = (uint32_t)argument(call, "mode")->number;
    settings.uses_flash = argument(call, "fast-cache")->number != 0;
    settings.is_volatile = argument(call, "volatile")->number != 0;
    take_setting(&settings, argument(call, "volatile"), SET_VOLATILE);
    take_setting(&settings, argument(call, "mode"), SET_MODE);
    take_setting(&settings, argument(call, "fast-cache"), SET_FLASH);
    return luns_set(array_luns(call->control->array), call->subject.text, settings, error);
}

#define POOL_PARAMETERS                                                                            \
    {.key = "tiering", .type = VALUE_CHOICE, .choices = tiering_names},                            \
    {                                                                                              \
        .key = "compress", .type = VALUE_CHOICE, .choices = on_off                                 \
    }
#define PLACE_PARAMETERS                                                                           \
    {.key = "group", .type = VALUE_NAME, .or_next = true}, {.key = "pool", .type = VALUE_NAME},    \
        {.key = "thin", .type = VALUE_CHOICE, .choices = on_off}, POOL_PARAMETERS

#define PATH_PARAMETER                                                                             \
    {                                                                                              \
        .key = "path", .type = VALUE_CHOICE, .choices = controller_names                           \
    }

static const struct verb verbs[] = {
    {"create",
     &lun_name,
     {{.key = "size", .type = VALUE_SPACE, .required = true}, PLACE_PARAMETERS},
     run_create,
     .help = "Make a LUN that reads as zeros, in a group or a pool. Its size is a multiple of 512, "
             "or a share of the space that is free there. "
             "In a pool it is thick unless it is thin or compressed."},
    {"destroy", &lun_name, .run = run_destroy,
     .help = "Destroy a LUN that is not open and has no snapshots."},
    RENAME_VERB(&lun_name, "Rename a LUN. What has it open, attached or mounted goes on."),
    {"expand",
     &lun_name,
     {{.key = "size", .type = VALUE_SPACE, .required = true}},
     run_expand,
     .help = "Grow a LUN, open or not, to that size. max is all that it has and all that is free."},
    {"locate",
     &lun_name,
     {{.key = "offset", .type = VALUE_SIZE, .required = true}},
     run_locate,
     .help = "Clean that byte out of both caches, and print drive=SLOT offset=N: its place in a "
             "drive's image."},
    {"trespass",
     &lun_name,
     {{.key = "to", .type = VALUE_CHOICE, .choices = controller_names}},
     run_trespass,
     .help = "Give a LUN to that controller, or else to the other one of its owner's pair."},
    {"accept-loss", &lun_name, .run = run_accept_loss,
     .help = "Give up dirty pages that are lost or cannot be cleaned, or go on with older copies "
             "of the group's images. The LUN may then hold older data."},
    {"snapshot",
     &lun_name,
     {{.key = "as", .type = VALUE_NAME, .required = true}},
     run_snapshot,
     .help = "Make a read-only LUN of what a LUN in a pool holds now."},
    {"clone",
     &lun_name,
     {{.key = "as", .type = VALUE_NAME, .required = true}},
     run_clone,
     .help = "Make a thin LUN that starts with what a LUN in a pool, or a snapshot, holds now."},
    {"restore",
     &lun_name,
     {{.key = "from", .type = VALUE_NAME, .required = true}},
     run_restore,
     .help = "Roll a LUN that is not open back to one of its snapshots. It keeps them all."},
    {"migrate",
     &lun_name,
     {PLACE_PARAMETERS, {.key = "rate", .type = VALUE_CHOICE, .choices = group_rate_names}},
     run_migrate,
     .help = "Start a job that moves a LUN, open or not, to a group or a pool."},
    {"join",
     &lun_name,
     {{.key = "with", .type = VALUE_NAMES, .required = true},
      {.key = "layout", .type = VALUE_CHOICE, .required = true, .choices = layouts},
      {.key = "force", .type = VALUE_CHOICE, .choices = on_off}},
     run_join,
     .help =
         "Grow a classic LUN by others, which cease to exist: at once by concat, or as a job by "
         "stripe. Written ones need force=on."},
    {"fault",
     &lun_name,
     {FAULT_PARAMETERS, PATH_PARAMETER},
     run_lun_fault,
     .help = "Inject a fault that the LUN's users see. With path=, an error, slow or stall is only "
             "on that controller's path, and luns/ fails over from an error or a stall."},
    {"heal",
     &lun_name,
     {PATH_PARAMETER},
     run_lun_heal,
     .help = "Clear its faults, or those of one path, and let stalled requests go on."},
    {"crash",
     &lun_name,
     {CUT_PARAMETERS, {.key = "seed", .type = VALUE_COUNT}},
     run_lun_crash,
     .help =
         "Cut the power of a volatile LUN, which keeps none of its unflushed writes unless told, "
         "and goes offline. tear=on keeps or loses each sector by itself, at random unless told."},
    {"online", &lun_name, .run = run_lun_online, .help = "Bring it back after a crash."},
    {"record",
     &lun_name,
     {RECORDING_PARAMETER},
     run_lun_record,
     .help =
         "Start a new record of its writes, discards and flushes, for 'lunbox explore'; or stop; "
         "or drop the record, and free its space."},
    {"mark",
     &lun_name,
     {LABEL_PARAMETER},
     run_lun_mark,
     .help = "Note in its record how far the workload has come."},
    {"trace", &lun_name, .run = run_lun_trace, .help = "Print its record, a step a line.",
     .takes_json = true},
    {"set",
     &lun_name,
     {{.key = "mode", .type = VALUE_MODE},
      POOL_PARAMETERS,
      {.key = "fast-cache", .type = VALUE_CHOICE, .choices = on_off},
      {.key = "volatile", .type = VALUE_CHOICE, .choices = on_off}},
     run_set,
     .help = "Change a setting."},
    {0},
};

static void get_lost(const struct object *object, GString *out)
{
    g_autoptr(GArray) lost = luns_lost(array_luns(object->control->array), object->lun.name);
    for (guint i = 0; i < lost->len; i++)
        g_string_append_printf(out, "%" G_GUINT64_FORMAT " %" G_GUINT64_FORMAT "\n",
                               range_at(lost, i).start, range_length(range_at(lost, i)));
}

static void get_tiers(const struct object *object, GString *out)
{
    for (enum tier tier = 0; tier < TIER_COUNT; tier++)
        g_string_append_printf(out, "%s %" G_GUINT64_FORMAT "\n", tier_names[tier],
                               object->lun.tier_bytes[tier]);
}

static void get_parts(const struct object *object, GString *out)
{
    luns_describe_parts(array_luns(object->control->array), object->lun.name, out);
}

static void get_mode(const struct object *object, GString *out)
{
    g_string_append_printf(out, "%03o", object->lun.mode);
}

/* NAA type 3 is for names that no vendor has registered. */
static void get_wwn(const struct object *object, GString *out)
{
    g_string_append_printf(out, "3%015" PRIx64, object->lun.id >> 4);
}

static void get_created(const struct object *object, GString *out)
{
    g_autoptr(GDateTime) time =
        object->lun.created_s != 0 && object->lun.created_s <= UINT32_MAX * UINT64_C(16)
            ? g_date_time_new_from_unix_utc((int64_t)object->lun.created_s)
            : NULL;
    g_autofree char *text = time ? g_date_time_format_iso8601(time) : NULL;
    g_string_append(out, text ? text : "");
}

static void get_faults(const struct object *object, GString *out)
{
    luns_list_faults(array_luns(object->control->array), object->lun.id, out);
}

static struct traffic_total traffic_of(const struct object *object, enum traffic_op op)
{
    return luns_traffic(array_luns(object->control->array), object->lun.id, op);
}

static void append_time(GString *out, struct traffic_total total)
{
    append_real(out, (double)total.time_ns / 1e9);
}

static void get_read_time(const struct object *object, GString *out)
{
    append_time(out, traffic_of(object, TRAFFIC_READ));
}

static void get_write_time(const struct object *object, GString *out)
{
    append_time(out, traffic_of(object, TRAFFIC_WRITE));
}

static void get_failures(const struct object *object, GString *out)
{
    uint64_t failures = 0;
    for (enum traffic_op op = 0; op < TRAFFIC_OP_COUNT; op++)
        failures += traffic_of(object, op).failures;
    append_number(out, failures);
}

static void get_cached(const struct object *object, GString *out)
{
    struct array *array = object->control->array;
    const struct cached_bytes cached = luns_cached(array_luns(array), object->name);
    FOR_EACH_BIT (controller, all_controllers(hardware_power(array_hardware(array)).controllers))
        g_string_append_printf(out, "%s %" G_GUINT64_FORMAT " %" G_GUINT64_FORMAT "\n",
                               controller_names[controller], cached.on[controller][COPY_PRIMARY],
                               cached.on[controller][COPY_MIRROR]);
}

NUMBER_GETTER(get_rebuilt,
              luns_rebuild_progress(array_luns(object->control->array), object->lun.name))
NUMBER_GETTER(get_reads, traffic_of(object, TRAFFIC_READ).requests)
NUMBER_GETTER(get_writes, traffic_of(object, TRAFFIC_WRITE).requests)
NUMBER_GETTER(get_read_bytes, traffic_of(object, TRAFFIC_READ).bytes)
NUMBER_GETTER(get_written_bytes, traffic_of(object, TRAFFIC_WRITE).bytes)
TEXT_GETTER(get_volatile, on_off[object->lun.recorder.is_volatile])
NUMBER_GETTER(get_unflushed, object->lun.recorder.unflushed_bytes)
TEXT_GETTER(get_record, record_state_name(&object->lun.record))
NUMBER_GETTER(get_record_steps, object->lun.record.steps)
NUMBER_GETTER(get_record_size, object->lun.record.stored_bytes)
TEXT_GETTER(get_state, lun_states[object->lun.reason[0] == '\0'])
TEXT_GETTER(get_reason, object->lun.reason)
TEXT_GETTER(get_owner, controller_names[object->lun.owner])
NUMBER_GETTER(get_dirty, object->lun.cache.dirty_bytes)
NUMBER_GETTER(get_hits, object->lun.cache.counters.read_hits)
NUMBER_GETTER(get_misses, object->lun.cache.counters.read_misses)
NUMBER_GETTER(get_write_hits, object->lun.cache.counters.write_hits)
NUMBER_GETTER(get_write_misses, object->lun.cache.counters.write_misses)
NUMBER_GETTER(get_read_hit_ratio, read_hit_percent(object->lun.cache.counters))
NUMBER_GETTER(get_write_hit_ratio, write_hit_percent(object->lun.cache.counters))
NUMBER_GETTER(get_bypassed, object->lun.cache.counters.bypassed_reads)
NUMBER_GETTER(get_prefetched, object->lun.cache.counters.prefetched_pages)
NUMBER_GETTER(get_prefetch_hits, object->lun.cache.counters.prefetched_pages_used)
NUMBER_GETTER(get_size, object->lun.size_bytes)
NUMBER_GETTER(get_allocated, object->lun.allocated_bytes)
TEXT_GETTER(get_group, object->lun.group)
TEXT_GETTER(get_pool, object->lun.pool)
TEXT_GETTER(get_origin, object->lun.origin)
TEXT_GETTER(get_type, lun_type_names[object->lun.type])
TEXT_GETTER(get_access, accesses[object->lun.pool[0] != '\0'])
TEXT_GETTER(get_tiering, object->lun.pool[0] ? tiering_names[object->lun.tiering] : "")
TEXT_GETTER(get_compress, on_off[object->lun.compress])
TEXT_GETTER(get_fast_cache, on_off[object->lun.uses_flash])
NUMBER_GETTER(get_fast_pages, object->lun.flash_pages)
NUMBER_GETTER(get_failovers, object->lun.failovers)
NUMBER_GETTER(get_forwarded, object->lun.forwarded)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state, .help = "An offline LUN gives EIO.", .listed = true,
     .choices = lun_states},
    {"size", VALUE_SIZE, get_size, .help = "The size of its file.", .listed = true},
    {"type", VALUE_CHOICE, get_type, .help = "A clone is thin.", .listed = true,
     .choices = lun_type_names},
    {"group", VALUE_TEXT, get_group, .help = "The group that it is in; for a metaLUN, the first.",
     .listed = true},
    {"pool", VALUE_TEXT, get_pool, .help = "The pool that it is in.", .listed = true},
    {"owner", VALUE_CHOICE, get_owner, .help = "The controller that luns/ goes through.",
     .listed = true, .choices = controller_names},
    {"access", VALUE_CHOICE, get_access,
     .help = "In a pool only its owner serves it, and other controllers forward.",
     .choices = accesses},
    {"reason", VALUE_TEXT, get_reason, .help = "Why it is offline."},
    {"device", VALUE_TEXT, get_lun_device, .help = "Its loop device, if it has one."},
    {"mounted", VALUE_TEXT, get_lun_mounted, .help = "Where it, or a partition of it, is mounted."},
    {"allocated", VALUE_SIZE, get_allocated,
     .help = "What it takes of its groups or its pool, with what it reserves or shares."},
    {"tiers", VALUE_LINES, get_tiers,
     .help = "TIER BYTES: where it is, together with its snapshots and clones. "
             "In JSON, `tier-details` has each as an object, with `tier` and `bytes`.",
     .details = {"tier-details", "tier bytes"}},
    {"tiering", VALUE_CHOICE, get_tiering,
     .help = "In a pool: the policy that it shares with those.", .choices = tiering_names},
    {"compress", VALUE_CHOICE, get_compress,
     .help = "Whether what is written from now on is compressed.", .choices = on_off},
    {"origin", VALUE_TEXT, get_origin, .help = "The LUN of which it is a snapshot.",
     .listed = true},
    {"created", VALUE_TEXT, get_created,
     .help = "When it was made or taken, in UTC. Empty for one from an array of format 1."},
    {"wwn", VALUE_TEXT, get_wwn,
     .help = "Its world wide name, in 16 hexadecimal digits. Nothing changes it."},
    {"parts", VALUE_LINES, get_parts,
     .help = "SEGMENT GROUP BYTES, outside a pool. Parts of one segment are striped."},
    {"forwarded", VALUE_NUMBER, get_forwarded,
     .help = "Requests that came through a controller that is not its owner."},
    {"failovers", VALUE_NUMBER, get_failovers,
     .help = "Requests that luns/ has sent round a path's fault since the daemon started."},
    {"lost", VALUE_RANGES, get_lost, .help = "Ranges that give EIO until they are written."},
    {"rebuilt", VALUE_PERCENT, get_rebuilt,
     .help = "How much of its space on lost members has been rebuilt; 100 if none is lost."},
    {"faults", VALUE_LINES, get_faults,
     .help = "Those injected, with how often each has hit. In JSON, `fault-details` has each as an "
             "object, as for a drive.",
     .details = {"fault-details", "kind"}},
    {"volatile", VALUE_CHOICE, get_volatile,
     .help = "Whether 'lun crash' can take its unflushed writes.", .choices = on_off},
    {"unflushed", VALUE_SIZE, get_unflushed, .help = "The sum of those writes and discards."},
    {"record", VALUE_CHOICE, get_record, .help = "An alert says why one has failed.",
     .choices = record_states},
    {"record-steps", VALUE_NUMBER, get_record_steps, .help = "The lines of its trace."},
    {"record-size", VALUE_SIZE, get_record_size, .help = "What its record takes in scratch/."},
    {"mode", VALUE_MODE, get_mode,
     .help = "Permissions of its file, 600 at first; chmod sets it too."},
    {"reads", VALUE_NUMBER, get_reads, .help = "Hosts' reads since the daemon started."},
    {"writes", VALUE_NUMBER, get_writes, .help = "Their writes."},
    {"read-bytes", VALUE_SIZE, get_read_bytes, .help = "What they have read."},
    {"written-bytes", VALUE_SIZE, get_written_bytes, .help = "What they have written."},
    {"read-time", VALUE_TIME, get_read_time, .help = "The sum of the reads' latencies."},
    {"write-time", VALUE_TIME, get_write_time, .help = "The sum of the writes' latencies."},
    {"failures", VALUE_NUMBER, get_failures, .help = "Requests of any sort that have failed."},
    {"dirty", VALUE_SIZE, get_dirty,
     .help = "Its dirty pages. In a pool, this and the rest are the whole pool's."},
    {"cached", VALUE_LINES, get_cached,
     .help = "SP PRIMARY_BYTES MIRROR_BYTES: what each controller holds of it."},
    {"fast-cache", VALUE_CHOICE, get_fast_cache, .help = "Whether it may use FAST Cache.",
     .choices = on_off},
    {"fast-pages", VALUE_NUMBER, get_fast_pages, .help = "Its pages there."},
    {"read-hits", VALUE_NUMBER, get_hits,
     .help = "Reads answered from memory since the daemon started."},
    {"read-misses", VALUE_NUMBER, get_misses, .help = "Reads that went to its group."},
    {"write-hits", VALUE_NUMBER, get_write_hits,
     .help = "Writes to pages that were dirty already, and so cost the drives nothing more."},
    {"write-misses", VALUE_NUMBER, get_write_misses, .help = "The other writes."},
    {"read-hit-ratio", VALUE_PERCENT, get_read_hit_ratio,
     .help = "The hits' share of those reads."},
    {"write-hit-ratio", VALUE_PERCENT, get_write_hit_ratio, .help = "The same of those writes."},
    {"bypassed", VALUE_NUMBER, get_bypassed,
     .help = "Misses that were not kept, because few random reads hit."},
    {"prefetched", VALUE_NUMBER, get_prefetched,
     .help = "Pages of 64K read before they were asked for."},
    {"prefetch-hits", VALUE_NUMBER, get_prefetch_hits, .help = "Those of them that were used."},
    {0},
};

static bool find(const char *name, struct object *object)
{
    g_strlcpy(object->name, name, sizeof object->name);
    return luns_find(array_luns(object->control->array), name, &object->lun);
}

struct listing {
    struct control *control;
    GArray *objects;
};

static void add_object(const struct lun_info *lun, void *context)
{
    const struct listing *listing = context;
    struct object object = {listing->control, .lun = *lun};
    g_strlcpy(object.name, lun->name, sizeof object.name);
    g_array_append_val(listing->objects, object);
}

static void list(struct control *control, GArray *objects)
{
    luns_visit(array_luns(control->array), add_object, &(struct listing){control, objects});
}

const struct kind lun_kind = {
    "lun", "luns", "LUNs: the files in luns/.", &lun_name, verbs, attributes, find, list,
};
