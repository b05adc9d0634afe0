/* Adding, replacing and formatting drives: everything that writes a new label. */
#include "array/hardware/drives.h"

#include "array/hardware/internal.h"
#include "base/checksum.h"

/* An image gets its label under this name, so that a crash leaves no half-made drive in a slot. */
#define DRAFT_IMAGE SLOT_DIRECTORY "/draft"

static bool make_label(const struct hardware *hardware, struct drive_order order, bool system,
                       struct drive_label *label, GError **error)
{
    if (order.size_bytes < DRIVE_MIN_BYTES || order.size_bytes > DRIVE_MAX_BYTES)
        return FAIL(error, ERANGE, "a drive is from %s to %s, not %s",
                    size_text(DRIVE_MIN_BYTES).text, size_text(DRIVE_MAX_BYTES).text,
                    size_text(order.size_bytes).text);
    if (system && order.size_bytes < SYSTEM_DRIVE_BYTES)
        return FAIL(error, ERANGE, "a system drive is at least %s",
                    size_text(SYSTEM_DRIVE_BYTES).text);
    *label = (struct drive_label){
        .array_id = hardware->inventory->array_id,
        .serial = serial_new(),
        .size_bytes = order.size_bytes,
        .system_bytes = system ? SYSTEM_DRIVE_BYTES / 2 : 0,
        .type = order.type == DRIVE_TYPE_COUNT ? DRIVE_SAS : order.type,
    };
    return true;
}

/* Makes the image that is now in `slot` known. Takes `handle`, which is NULL for a foreign one. */
static struct disk *enrol(struct hardware *hardware, uint32_t slot, const struct drive_label *label,
                          const char *link_target, struct drive *handle)
{
    mutex_lock(&hardware->env->mutex);
    struct disk *disk = inventory_add(hardware->inventory, label->serial, slot);
    disk->type = label->type;
    disk->size_bytes = label->size_bytes;
    disk->foreign = !handle;
    disk->link_target = g_strdup(link_target);
    inventory_place(hardware->inventory, disk, DISK_IN_SLOT, slot, slot_image_path(slot));
    hardware->inventory->by_slot[slot] = disk;
    mutex_unlock(&hardware->env->mutex);
    if (handle)
        disk_plug(hardware, disk, handle);
    return disk;
}

static bool move_draft_to(struct hardware *hardware, uint32_t slot, GError **error)
{
    g_autofree char *path = slot_image_path(slot);
    const int result = host_move(hardware->env->host, DRAFT_IMAGE, path);
    return result == 0 ||
           FAIL_HOST(error, result, "cannot make %s/%s", hardware->env->host->directory, path);
}

static struct disk *add_own_image(struct hardware *hardware, uint32_t slot,
                                  struct drive_order order, bool system, GError **error)
{
    struct host *host = hardware->env->host;
    struct drive_label label;
    (void)host->engine->remove(host, DRAFT_IMAGE);
    if (!make_label(hardware, order, system, &label, error) ||
        !image_create(host, DRAFT_IMAGE, &label, error))
        return NULL;
    g_autoptr(drive_handle) handle = drive_open(host, DRAFT_IMAGE, &label, true, error);
    if (handle && move_draft_to(hardware, slot, error))
        return enrol(hardware, slot, &label, NULL, g_steal_pointer(&handle));
    (void)host->engine->remove(host, DRAFT_IMAGE);
    image_remove_segments(host, &label);
    return NULL;
}

static void take_back(struct hardware *hardware, struct disk *disk)
{
    image_remove_segments(hardware->env->host, drive_label(disk->handle));
    disk_unplug(hardware, disk, NULL);
    (void)hardware->env->host->engine->remove(hardware->env->host, disk->path);
    LOCK_SCOPE(&hardware->env->mutex);
    inventory_remove(hardware->inventory, disk);
}

static bool link_into_slot(struct hardware *hardware, uint32_t slot, const char *image,
                           GError **error)
{
    struct host *host = hardware->env->host;
    (void)host->engine->remove(host, DRAFT_IMAGE);
    const int result = host->engine->make_link(host, image, DRAFT_IMAGE);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot make a link in %s/" SLOT_DIRECTORY,
                         host->directory);
    return move_draft_to(hardware, slot, error);
}

static bool add_foreign_image(struct hardware *hardware, uint32_t slot,
                              const struct drive_label *label, const char *image,
                              enum label_status status, GError **error)
{
    if (!link_into_slot(hardware, slot, image, error))
        return false;
    struct disk *disk = enrol(hardware, slot, label, image, NULL);
    g_autofree char *problem = g_strdup_printf(
        "%s %s", image, status == LABEL_VALID ? label_problem(status) : "holds other data");
    disk_unplug(hardware, disk, problem);
    disk_announce(hardware, disk, EVENT_ALERT, ALERT_DRIVE_FOREIGN, problem);
    return true;
}

static bool add_blank_image(struct hardware *hardware, uint32_t slot, struct drive_label *label,
                            struct borrowed_image image, GError **error)
{
    struct host *host = hardware->env->host;
    if (!(image.created ? image_create : image_format)(host, image.path, label, error))
        return false;
    g_autofree char *directory = g_path_get_dirname(image.path);
    const int result = image.created ? host_sync_directory(host, directory) : 0;
    g_autoptr(drive_handle) handle = NULL;
    if ((result == 0 || FAIL_HOST(error, result, "cannot sync %s", directory)) &&
        (handle = drive_open(host, image.path, label, true, error)) &&
        link_into_slot(hardware, slot, image.path, error)) {
        disk_event(hardware, enrol(hardware, slot, label, image.path, g_steal_pointer(&handle)),
                   EVENT_INFO, "added");
        image.path = g_strdup(image.path);
        g_array_append_val(hardware->borrowed_images, image);
        return true;
    }
    g_clear_pointer(&handle, drive_unref);
    image_remove_segments(host, label);
    borrowed_image_give_back(host, &image);
    return false;
}

void borrowed_image_give_back(struct host *host, const struct borrowed_image *image)
{
    if (image->created)
        (void)host->engine->remove(host, image->path);
    else
        image_unformat(host, image->path, image->former_bytes);
}

static bool add_image_elsewhere(struct hardware *hardware, uint32_t slot, struct drive_order order,
                                GError **error)
{
    struct image_survey survey;
    bool blank = true;
    int result = image_survey(hardware->env->host, order.image, &survey);
    const bool exists = result != -ENOENT;
    if (result == 0)
        result = image_is_blank(hardware->env->host, order.image, &blank);
    if (result == -ENOTBLK)
        return FAIL(error, ENOTBLK, "%s is neither a file nor a block device", order.image);
    if (result < 0 && exists)
        return FAIL_HOST(error, result, "cannot read %s", order.image);
    if (survey.status == LABEL_DAMAGED || survey.status == LABEL_NEWER)
        return FAIL(error, EMEDIUMTYPE, "%s %s, and is left untouched", order.image,
                    label_problem(survey.status));
    if (survey.status == LABEL_VALID && survey.label.array_id == hardware->inventory->array_id)
        return FAIL(error, EEXIST, "%s is drive %s of this array already", order.image,
                    serial_text(survey.label.serial).text);
    if (order.size_bytes == 0 && survey.file_bytes == 0)
        return FAIL(error, EINVAL, "%s is empty or does not exist, so give size=", order.image);

    if (order.size_bytes == 0)
        order.size_bytes = image_capacity(survey.file_bytes);
    struct drive_label label;
    if (!make_label(hardware, order, false, &label, error))
        return false;
    if (!blank)
        return add_foreign_image(hardware, slot, &label, order.image, survey.status, error);
    const struct borrowed_image image = {(char *)order.image, !exists, survey.file_bytes};
    return add_blank_image(hardware, slot, &label, image, error);
}

/*
 * Which of the system drives has to pass its duty to a new drive in this slot; or SYSTEM_DRIVES.
 * One that has left the slot passes it only to a drive that is large enough.
 */
static uint32_t system_duty_at(const struct hardware *hardware, uint32_t slot, uint64_t size_bytes)
{
    g_autoptr(config_ptr) config = config_current(hardware->env->store);
    uint32_t duty = SYSTEM_DRIVES;
    for (uint32_t i = 0; i < SYSTEM_DRIVES; i++) {
        const struct disk *disk = inventory_find(hardware->inventory, config->system_serials[i]);
        if (disk && disk->slot == slot && disk->place == DISK_IN_SLOT)
            return i;
        if (disk && disk->slot == slot && size_bytes >= SYSTEM_DRIVE_BYTES)
            duty = i;
    }
    return duty;
}

/* `heirs` has a serial for each duty that passes, and 0 for the others. */
static bool hand_over_system_duties(struct hardware *hardware, const uint64_t heirs[SYSTEM_DRIVES],
                                    GError **error)
{
    if (is_all_zero(heirs, SYSTEM_DRIVES * sizeof *heirs))
        return true;
    struct config *draft = config_begin(hardware->env->store);
    for (uint32_t i = 0; i < SYSTEM_DRIVES; i++) {
        if (heirs[i] != 0)
            draft->system_serials[i] = heirs[i];
    }
    return config_commit(hardware->env->store, draft, error);
}

/* For a `new_array`, the slots are those of its system drives, in order. */
static bool add_own_images(struct hardware *hardware, struct slot_list slots,
                           struct drive_order order, bool new_array, GError **error)
{
    uint64_t heirs[SYSTEM_DRIVES] = {0};
    uint32_t added = 0;
    for (; added < slots.count; added++) {
        const uint32_t slot = slots.slots[added];
        const uint32_t duty = new_array ? added : system_duty_at(hardware, slot, order.size_bytes);
        const struct disk *disk = add_own_image(hardware, slot, order, duty < SYSTEM_DRIVES, error);
        if (!disk)
            break;
        if (duty < SYSTEM_DRIVES)
            heirs[duty] = disk->serial;
    }
    if (added == slots.count && hand_over_system_duties(hardware, heirs, error))
        return true;
    while (added-- > 0)
        take_back(hardware, inventory_occupant(hardware->inventory, slots.slots[added]));
    return false;
}

static bool add(struct hardware *hardware, struct slot_list slots, struct drive_order order,
                bool new_array, GError **error)
{
    for (uint32_t i = 0; i < slots.count; i++) {
        if (!slot_is_vacant(hardware, slots.slots[i], error))
            return false;
    }
    if (order.image && slots.count > 1)
        return FAIL(error, EINVAL, "image= is one drive, so give one slot");
    if (order.image)
        return add_image_elsewhere(hardware, slots.slots[0], order, error);
    if (order.size_bytes == 0)
        return FAIL(error, EINVAL, "a new drive needs size=, from %s to %s",
                    size_text(DRIVE_MIN_BYTES).text, size_text(DRIVE_MAX_BYTES).text);

    if (!add_own_images(hardware, slots, order, new_array, error))
        return false;
    for (uint32_t i = 0; i < slots.count; i++)
        disk_event(hardware, inventory_occupant(hardware->inventory, slots.slots[i]), EVENT_INFO,
                   "added");
    return true;
}

bool hardware_add_drives(struct hardware *hardware, struct slot_list slots,
                         struct drive_order order, GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, add(hardware, slots, order, false, error));
}

bool hardware_add_system_drives(struct hardware *hardware, GError **error)
{
    static const uint32_t slots[SYSTEM_DRIVES] = {0, 1, 2, 3};
    const struct drive_order order = {DRIVE_SAS, SYSTEM_DRIVE_BYTES, NULL};
    return add(hardware, (struct slot_list){slots, SYSTEM_DRIVES}, order, true, error);
}

static struct drive_order like(const struct disk *disk, struct drive_order order)
{
    if (order.type == DRIVE_TYPE_COUNT)
        order.type = disk->type;
    if (order.size_bytes == 0)
        order.size_bytes = disk->size_bytes;
    return order;
}

/* Puts a new drive in the place of `old`, which goes to the shelf. `duty` may be SYSTEM_DRIVES. */
static struct disk *swap(struct hardware *hardware, struct disk *old, struct drive_order order,
                         uint32_t duty, GError **error)
{
    const uint32_t slot = old->slot;
    const bool occupied = old->place == DISK_IN_SLOT;
    if (occupied && !disk_shelve(hardware, old, error))
        return NULL;

    struct disk *fresh = add_own_image(hardware, slot, order, duty < SYSTEM_DRIVES, error);
    if (fresh && duty < SYSTEM_DRIVES) {
        uint64_t heirs[SYSTEM_DRIVES] = {0};
        heirs[duty] = fresh->serial;
        if (!hand_over_system_duties(hardware, heirs, error))
            take_back(hardware, g_steal_pointer(&fresh));
    }
    if (!fresh && occupied)
        (void)disk_unshelve(hardware, old, slot, NULL);
    return fresh;
}

/* Where a drive's system area lies is in its label, which is written only once. */
bool hardware_make_system_drive(struct hardware *hardware, uint32_t slot, uint32_t duty,
                                GError **error)
{
    struct disk *spare = inventory_occupant(hardware->inventory, slot);
    g_assert(spare->handle && !spare->link_target);
    if (!config_store_is_writable(hardware->env->store, error) ||
        !swap(hardware, spare, (struct drive_order){spare->type, spare->size_bytes, NULL}, duty,
              error))
        return false;
    /* With no handle, its image had been deleted, and the next reconcile forgets it. */
    if (spare->handle)
        take_back(hardware, spare);
    return true;
}

/* The old drive goes to the shelf with its data. A group takes the new one like any other spare. */
static bool replace(struct hardware *hardware, uint32_t slot, struct drive_order order,
                    GError **error)
{
    struct disk *old = hardware->inventory->by_slot[slot];
    if (!old)
        return FAIL(error, ENOENT, "slot %s has had no drive to replace; use 'drive add'",
                    slot_text(slot).text);
    const bool occupied = old->place == DISK_IN_SLOT;
    order = like(old, order);
    const struct disk *fresh =
        swap(hardware, old, order, system_duty_at(hardware, slot, order.size_bytes), error);
    if (!fresh)
        return false;
    if (occupied)
        disk_event(hardware, old, EVENT_INFO, "pulled");
    disk_unplug(hardware, old, NULL);
    disk_event(hardware, fresh, EVENT_INFO, "replaced by a new drive");
    return true;
}

bool hardware_replace_drive(struct hardware *hardware, uint32_t slot, struct drive_order order,
                            GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, replace(hardware, slot, order, error));
}

static bool format(struct hardware *hardware, uint32_t slot, struct drive_order order,
                   GError **error)
{
    struct disk *old = occupant_of(hardware, slot, error);
    if (!old)
        return false;
    if (!old->foreign)
        return FAIL(error, EBUSY, "drive %s is this array's own; only a foreign drive is formatted",
                    slot_text(slot).text);
    struct image_survey survey;
    const int result = image_survey(hardware->env->host, old->path, &survey);
    if (result < 0)
        return FAIL_HOST(error, result, "cannot read %s/%s", hardware->env->host->directory,
                         old->path);
    order = like(old, order);
    if (order.size_bytes == 0)
        order.size_bytes = image_capacity(survey.file_bytes);

    struct drive_label label;
    if (!make_label(hardware, order, false, &label, error) ||
        !image_format(hardware->env->host, old->path, &label, error))
        return false;
    struct drive *handle = drive_open(hardware->env->host, old->path, &label, true, error);
    if (!handle)
        return false;
    g_autofree char *link_target = g_strdup(old->link_target);
    mutex_lock(&hardware->env->mutex);
    inventory_remove(hardware->inventory, old);
    mutex_unlock(&hardware->env->mutex);
    disk_event(hardware, enrol(hardware, slot, &label, link_target, handle), EVENT_INFO,
               "formatted");
    return true;
}

bool hardware_format_drive(struct hardware *hardware, uint32_t slot, struct drive_order order,
                           GError **error)
{
    return command_begin(hardware->env, error) &&
           command_end(hardware->env, format(hardware, slot, order, error));
}
