#include "mgmt/image_path.h"
#include "mgmt/table.h"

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
        (given->given && !(image = image_path_resolve(given->text, call->caller,
                                                      call->control->mount_point, error))))
        return false;
    order.image = image;
    if (!array_add_drives(call->control->array, slots, order, error))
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
           array_replace_drive(call->control->array, subject_slot(call), order, error);
}

static bool run_format(struct call *call, GError **error)
{
    struct drive_order order;
    return read_order(call, &order, error) &&
           array_format_drive(call->control->array, subject_slot(call), order, error);
}

static bool run_pull(struct call *call, GError **error)
{
    return array_pull_drives(call->control->array, value_slots(&call->subject), error);
}

static bool run_insert(struct call *call, GError **error)
{
    const struct value *from = argument(call, "from");
    const struct value *serial = argument(call, "serial");
    if (from->given && serial->given)
        return FAIL(error, EINVAL, "give from= or serial=, not both");
    return array_insert_drives(call->control->array, value_slots(&call->subject),
                               from->given ? (uint32_t)from->number : NO_SLOT, serial->number,
                               error);
}

static bool run_move(struct call *call, GError **error)
{
    return array_move_drive(call->control->array, subject_slot(call),
                            (uint32_t)argument(call, "to")->number, error);
}

static bool run_fail(struct call *call, GError **error)
{
    return array_fail_drives(call->control->array, value_slots(&call->subject), error);
}

static bool run_heal(struct call *call, GError **error)
{
    return array_heal_drives(call->control->array, value_slots(&call->subject), error);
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
    {"heal", &many_slots, .run = run_heal, .help = "Make failed or offline drives work again."},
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
    {0},
};

static void get_image(const struct object *object, GString *out)
{
    g_autofree char *printable = text_printable(object->drive.image);
    g_string_append(out, printable);
}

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
    {"image", VALUE_TEXT, get_image, .help = "The path of its image."},
    {"progress", VALUE_PERCENT, get_progress,
     .help = "How much of its group's data it holds: 100 for a whole member in use."},
    {"reason", VALUE_TEXT, get_reason, .help = "Why it is offline or foreign."},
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
    for (guint i = 0; i < drives->len; i++) {
        struct object object = {control, .drive = g_array_index(drives, struct drive_info, i)};
        g_strlcpy(object.name, slot_text(object.drive.slot).text, sizeof object.name);
        g_array_append_val(objects, object);
    }
}

const struct kind drive_kind = {
    "drive", "drives", "Drives, by the slot that they are in.", &one_slot, verbs, attributes,
    find,    list,
};
