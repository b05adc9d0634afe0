#include "array/luns/placement.h"
#include "mgmt/commands/fault.h"
#include "mgmt/commands/value.h"
#include "mgmt/common/outside_path.h"

#include <inttypes.h>

static const struct parameter one_slot = {.key = "slot", .type = VALUE_SLOT};
static const struct parameter many_slots = {.key = "slots", .type = VALUE_SLOTS};

static uint32_t subject_slot(const struct call *call)
{
    return (uint32_t)call->subject.number;
}

static bool read_order(const struct call *call, struct drive_order *order, GError **error)
{
    const struct value *type = argument(call, "type");
    const struct value *size = argument(call, "size");
    *order = (struct drive_order){
        .type = type->given ? (enum drive_type)type->number : DRIVE_TYPE_COUNT,
        .size_bytes = size->number,
    };
    return !size->given || size->number > 0 ||
           FAIL(error, ERANGE, "a drive is from %s to %s, not 0", size_text(DRIVE_MIN_BYTES).text,
                size_text(DRIVE_MAX_BYTES).text);
}

static bool run_add(struct call *call, GError **error)
{
    const struct value *given = argument(call, "image");
    const struct slot_list slots = value_slots(&call->subject);
    g_autofree char *image = NULL;
    struct drive_order order;
    if (!read_order(call, &order, error) ||
        (given->given && !(image = path_outside_mount(given->text, call->caller.process,
                                                      call->control->mount_point, error))))
        return false;
    order.image = image;
    if (!hardware_add_drives(array_hardware(call->control->array), slots, order, error))
        return false;

    struct drive_info info;
    if (array_find_drive(call->control->array, slots.slots[0], &info) &&
        info.state == DRIVE_FOREIGN)
        g_string_append_printf(call->reply, "foreign: %s; 'drive format %s' erases it for use\n",
                               info.reason, slot_text(info.slot).text);
    return true;
}

static bool run_replace(struct call *call, GError **error)
{
    struct drive_order order;
    return read_order(call, &order, error) &&
           hardware_replace_drive(array_hardware(call->control->array), subject_slot(call), order,
                                  error);
}

static bool run_format(struct call *call, GError **error)
{
    struct drive_order order;
    return read_order(call, &order, error) &&
           hardware_format_drive(array_hardware(call->control->array), subject_slot(call), order,
                                 error);
}

static bool run_pull(struct call *call, GError **error)
{
    return hardware_pull_drives(array_hardware(call->control->array), value_slots(&call->subject),
                                error);
}

static bool run_insert(struct call *call, GError **error)
{
    const struct value *from = argument(call, "from");
    const struct value *serial = argument(call, "serial");
    if (from->given && serial->given)
        return FAIL(error, EINVAL, "give from= or serial=, not both");
    return hardware_insert_drives(array_hardware(call->control->array), value_slots(&call->subject),
                                  from->given ? (uint32_t)from->number : NO_SLOT, serial->number,
                                  error);
}

static bool run_move(struct call *call, GError **error)
{
    return hardware_move_drive(array_hardware(call->control->array), subject_slot(call),
                               (uint32_t)argument(call, "to")->number, error);
}

static bool run_fail(struct call *call, GError **error)
{
    return hardware_fail_drives(array_hardware(call->control->array), value_slots(&call->subject),
                                error);
}

static bool run_heal(struct call *call, GError **error)
{
    return hardware_heal_drives(array_hardware(call->control->array), value_slots(&call->subject),
                                error);
}

static bool run_fault(struct call *call, GError **error)
{
    struct fault_spec spec = fault_argument(call);
    uint64_t flipped = 0;
    if (!hardware_fault_drive(array_hardware(call->control->array), subject_slot(call), &spec,
                              &flipped, error))
        return false;
    reply_fault(call, &spec, flipped);
    return true;
}

static bool run_copy(struct call *call, GError **error)
{
    const struct value *to = argument(call, "to");
    uint64_t job_id;
    if (!groups_copy_drive(array_groups(call->control->array), subject_slot(call),
                           to->given ? (uint32_t)to->number : NO_SLOT, &job_id, error))
        return false;
    reply_job(call, job_id);
    return true;
}

static bool run_erase(struct call *call, GError **error)
{
    struct erasure erasure;
    if (!hardware_erase_drive(array_hardware(call->control->array), subject_slot(call), &erasure,
                              error))
        return false;
    g_autoptr(GDateTime) now = g_date_time_new_now_utc();
    g_autofree char *date = g_date_time_format(now, "%Y-%m-%dT%H:%M:%SZ");
    g_string_append_printf(
        call->reply,
        "Certificate of erasure\n"
        "slot      %s\n"
        "serial    %s\n"
        "drive     %s, %s\n"
        "date      %s\n"
        "method    one pass of zeros over all that the image stored, but for its label\n"
        "verified  %" PRIu64 " bytes read back as zeros; the rest is holes\n"
        "limits    This erases a file as its filesystem shows it. Older data can remain in the\n"
        "          host's snapshots, backups, journal and freed blocks, and in spare cells of\n"
        "          its flash, and the reading may have been from the host's cache. nvram and\n"
        "          the other drives are not erased.\n",
        slot_text(subject_slot(call)).text, serial_text(erasure.label.serial).text,
        drive_type_names[erasure.label.type], size_text(erasure.label.size_bytes).text, date,
        erasure.bytes);
    return true;
}

static bool run_discard(struct call *call, GError **error)
{
    const struct value *slot = argument(call, "slot");
    return hardware_discard_drive(array_hardware(call->control->array),
                                  slot->given ? (uint32_t)slot->number : NO_SLOT,
                                  argument(call, "serial")->number, error);
}

static void add_objects(struct control *control, const GArray *drives, GArray *objects)
{
    for (guint i = 0; i < drives->len; i++) {
        struct object object = {control, .drive = g_array_index(drives, struct drive_info, i)};
        g_strlcpy(object.name, slot_text(object.drive.slot).text, sizeof object.name);
        g_array_append_val(objects, object);
    }
}

static bool run_list(struct call *call, GError **error)
{
    (void)error;
    g_autoptr(GArray) drives =
        (call->flagged ? array_list_shelf : array_list_drives)(call->control->array);
    g_autoptr(GArray) objects = g_array_new(FALSE, FALSE, sizeof(struct object));
    add_objects(call->control, drives, objects);
    reply_list(call, objects);
    return true;
}

#define TYPE_AND_SIZE                                                                              \
    {.key = "type", .type = VALUE_CHOICE, .choices = drive_type_names},                            \
    {                                                                                              \
        .key = "size", .type = VALUE_SIZE                                                          \
    }

static const struct verb verbs[] = {
    {"add",
     &many_slots,
     {TYPE_AND_SIZE, {.key = "image", .type = VALUE_PATH}},
     run_add,
     .help =
         "Add blank drives of 128M to 64T, sas unless given. With image=, the drive is a file or "
         "block device elsewhere, and size= defaults to what that holds; if it holds other data "
         "the drive is foreign."},
    {"pull", &many_slots, .run = run_pull, .help = "Take drives out and put them on the shelf."},
    {"insert",
     &many_slots,
     {{.key = "from", .type = VALUE_SLOT}, {.key = "serial", .type = VALUE_SERIAL}},
     run_insert,
     .help = "Put drives from the shelf into slots: by default, the one last pulled from each."},
    {"move",
     &one_slot,
     {{.key = "to", .type = VALUE_SLOT, .required = true}},
     run_move,
     .help = "Move a drive to an empty slot, in no time."},
    {"fail", &many_slots, .run = run_fail,
     .help = "Make drives stop working. They keep their data."},
    {"heal", &many_slots, .run = run_heal,
     .help = "Clear the faults of drives, and make those that are failed or offline work again. "
             "Their errors stay."},
    {"fault",
     &one_slot,
     {FAULT_PARAMETERS},
     run_fault,
     .help =
         "Inject a fault, for the array to mask. offset= and length= are bytes of the image, as "
         "'lun locate' prints them."},
    {"copy",
     &one_slot,
     {{.key = "to", .type = VALUE_SLOT}},
     run_copy,
     .help = "Start a job that copies a member to an unbound drive, by default its spare, which "
             "then takes its place."},
    {"replace",
     &one_slot,
     {TYPE_AND_SIZE},
     run_replace,
     .help = "Put the drive on the shelf and a blank one in its slot, by default of the same type "
             "and size."},
    {"format",
     &one_slot,
     {TYPE_AND_SIZE},
     run_format,
     .help = "Make a foreign drive a blank drive of this array. What it held is lost."},
    {"erase", &one_slot, .run = run_erase,
     .help = "Overwrite an unbound or not-ready drive, verify that, and print a certificate."},
    {"discard",
     NULL,
     {{.key = "slot", .type = VALUE_SLOT, .or_next = true, .positional = true},
      {.key = "serial", .type = VALUE_SERIAL}},
     run_discard,
     .help = "Forget a pulled drive that no group needs, and delete its image. An image elsewhere "
             "stays."},
    {"list", NULL, .run = run_list, .takes_json = true, .flag = "--shelf",
     .help = "Print them all, one a line. With --shelf, those that are in no slot, each with the "
             "slot that it has left."},
    {0},
};

static void get_image(const struct object *object, GString *out)
{
    g_autofree char *printable = text_printable(object->drive.image);
    g_string_append(out, printable);
}

static void get_faults(const struct object *object, GString *out)
{
    hardware_drive_faults(array_hardware(object->control->array), object->drive.serial, out);
}

static void get_luns(const struct object *object, GString *out)
{
    luns_on_drive(array_luns(object->control->array), object->drive.serial, out);
}

static void get_read_time(const struct object *object, GString *out)
{
    append_real(out, (double)object->drive.traffic[TRAFFIC_READ].time_ns / 1e9);
}

static void get_write_time(const struct object *object, GString *out)
{
    append_real(out, (double)object->drive.traffic[TRAFFIC_WRITE].time_ns / 1e9);
}

static void get_busy_time(const struct object *object, GString *out)
{
    append_real(out, (double)object->drive.busy_ns / 1e9);
}

static void get_latencies(const struct object *object, GString *out)
{
    for (size_t op = 0; op < G_N_ELEMENTS(object->drive.traffic); op++) {
        for (uint32_t i = 0; i < LATENCY_BUCKETS; i++) {
            const uint64_t requests = object->drive.traffic[op].buckets[i];
            if (requests == 0)
                continue;
            g_string_append_printf(out, "op=%s up-to=", traffic_op_names[op]);
            if (i < LATENCY_BUCKETS - 1)
                append_real(out, latency_bounds_us[i] / 1e6);
            else
                g_string_append_c(out, '-');
            g_string_append_printf(out, " requests=%" PRIu64 "\n", requests);
        }
    }
}

NUMBER_GETTER(get_reads, object->drive.traffic[TRAFFIC_READ].requests)
NUMBER_GETTER(get_writes, object->drive.traffic[TRAFFIC_WRITE].requests)
NUMBER_GETTER(get_read_bytes, object->drive.traffic[TRAFFIC_READ].bytes)
NUMBER_GETTER(get_written_bytes, object->drive.traffic[TRAFFIC_WRITE].bytes)
TEXT_GETTER(get_slow, on_off[object->drive.slow])
TEXT_GETTER(get_pool, object->drive.pool)
NUMBER_GETTER(get_errors, object->drive.errors)
TEXT_GETTER(get_state, drive_state_names[object->drive.state])
TEXT_GETTER(get_serial, serial_text(object->drive.serial).text)
TEXT_GETTER(get_type, drive_type_names[object->drive.type])
NUMBER_GETTER(get_size, object->drive.size_bytes)
TEXT_GETTER(get_group, object->drive.group)
NUMBER_GETTER(get_progress, object->drive.progress)
TEXT_GETTER(get_reason, object->drive.reason)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state, .help = "An empty slot shows the drive that last left it.",
     .listed = true, .choices = drive_state_names},
    {"type", VALUE_CHOICE, get_type, .help = "A group's members and spares are of one type.",
     .listed = true, .choices = drive_type_names},
    {"size", VALUE_SIZE, get_size, .help = "What the drive offers; its image is larger.",
     .listed = true},
    {"serial", VALUE_SERIAL, get_serial, .help = "What the drive is known by.", .listed = true},
    {"group", VALUE_TEXT, get_group, .help = "The group that it is a member of, even while away.",
     .listed = true},
    {"pool", VALUE_TEXT, get_pool, .help = "The pool to which that group is private, if any."},
    {"luns", VALUE_NAMES, get_luns,
     .help = "Those that depend on it, through a group, a pool or FAST Cache. In JSON, only 'drive "
             "show' has this.",
     .long_list = true},
    {"image", VALUE_TEXT, get_image, .help = "The path of its image."},
    {"progress", VALUE_PERCENT, get_progress,
     .help = "How much of its group's data it holds: 100 for a whole member in use. Both drives of "
             "a copy show that copy's."},
    {"errors", VALUE_NUMBER, get_errors,
     .help = "At 60 a spare takes its place. 18000 good I/Os forgive one."},
    {"faults", VALUE_LINES, get_faults,
     .help = "Those injected, with how often each has hit. In JSON, `fault-details` has each as an "
             "object, with its `kind`, its parameters and its `hits`.",
     .details = {"fault-details", "kind"}},
    {"reason", VALUE_TEXT, get_reason, .help = "Why it is offline, not ready or foreign."},
    {"reads", VALUE_NUMBER, get_reads,
     .help = "The array's reads from it since the daemon started, with those of tags and maps."},
    {"writes", VALUE_NUMBER, get_writes, .help = "Its writes, with those of the journal."},
    {"read-bytes", VALUE_SIZE, get_read_bytes, .help = "What has been read."},
    {"written-bytes", VALUE_SIZE, get_written_bytes, .help = "What has been written."},
    {"read-time", VALUE_TIME, get_read_time, .help = "The sum of the reads' latencies."},
    {"write-time", VALUE_TIME, get_write_time, .help = "The sum of the writes' latencies."},
    {"busy-time", VALUE_TIME, get_busy_time,
     .help = "For how long it has had a request under way."},
    {"latencies", VALUE_RECORDS, get_latencies,
     .help = "A histogram: the `requests` of an `op` that took `up-to` so many seconds, and more "
             "than the bound before. The last has no bound."},
    {"slow", VALUE_CHOICE, get_slow,
     .help = "On while it stays far slower than the others of its group.", .choices = on_off},
    {0},
};

static bool find(const char *name, struct object *object)
{
    uint32_t slot;
    if (!slot_parse(name, &slot) || !array_find_drive(object->control->array, slot, &object->drive))
        return false;
    g_strlcpy(object->name, slot_text(slot).text, sizeof object->name);
    return true;
}

static void list(struct control *control, GArray *objects)
{
    g_autoptr(GArray) drives = array_list_drives(control->array);
    add_objects(control, drives, objects);
}

const struct kind drive_kind = {
    "drive", "drives", "Drives, by the slot that they are in.", &one_slot, verbs, attributes,
    find,    list,
};
