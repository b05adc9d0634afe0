/* The life of the hardware, from finding the drives at a start; and looking them up. */
#include "array/hardware/internal.h"

#include "base/checksum.h"

static void borrowed_image_clear(gpointer image)
{
    g_free(((struct borrowed_image *)image)->path);
}

struct hardware *hardware_new(struct array_env *env, struct group_finder groups)
{
    struct hardware *hardware = g_new0(struct hardware, 1);
    hardware->env = env;
    hardware->groups = groups;
    hardware->drive_owner.changed = monitor_ask_reconcile;
    hardware->drive_owner.context = env;
    hardware->drive_owner.timed_io_workers = workers_new(UINT16_MAX, FOR_REQUESTS);
    hardware->drive_owner.timeout_ms = DEFAULT_DRIVE_TIMEOUT_MS;
    hardware->unplugged = g_ptr_array_new_with_free_func((GDestroyNotify)drive_unref);
    hardware->borrowed_images = g_array_new(FALSE, FALSE, sizeof(struct borrowed_image));
    g_array_set_clear_func(hardware->borrowed_images, borrowed_image_clear);
    hardware->inventory = inventory_new();
    hardware->warnings = g_ptr_array_new_with_free_func(g_free);
    hardware->power =
        (struct power_info){POWER_ON, CLOCK_NEVER, 0, .controllers.count = FIRST_CONTROLLERS};
    boot_every_controller(&hardware->power);
    return hardware;
}

void hardware_abandon(struct hardware *hardware)
{
    hardware->abandoned = true;
}

void hardware_free(struct hardware *hardware)
{
    g_ptr_array_unref(hardware->unplugged);
    inventory_free(hardware->inventory);
    workers_free(hardware->drive_owner.timed_io_workers);
    for (guint i = 0; i < hardware->borrowed_images->len && hardware->abandoned; i++)
        borrowed_image_give_back(hardware->env->host, &g_array_index(hardware->borrowed_images,
                                                                     struct borrowed_image, i));
    g_array_unref(hardware->borrowed_images);
    g_ptr_array_unref(hardware->warnings);
    g_free(hardware);
}

uint64_t hardware_make_id(struct hardware *hardware)
{
    return hardware->inventory->array_id = random_id();
}

bool hardware_load(struct hardware *hardware, GError **error)
{
    if (!inventory_load(hardware->inventory, hardware->env->host, error))
        return false;
    hardware->power.faults = hardware->inventory->part_faults & (bit(PART_COUNT) - 1) & ~AC_PARTS;
    return true;
}

bool hardware_discover(struct hardware *hardware, GError **error)
{
    return inventory_discover(hardware->inventory, hardware->env->host, hardware->warnings, error);
}

void hardware_start(struct hardware *hardware)
{
    hardware->power_timer =
        clock_timer_new(hardware->env->clock, command_from_timer, hardware->env);
    hardware->stall_timer =
        clock_timer_new(hardware->env->clock, command_from_timer, hardware->env);
}

void hardware_save_changes(struct hardware *hardware)
{
    for (guint i = 0; i < hardware->inventory->disks->len; i++)
        hardware->inventory->unsaved |=
            health_take_unsaved(inventory_at(hardware->inventory, i)->health);
    if (hardware->inventory->unsaved)
        (void)inventory_save(hardware->inventory, hardware->env->host, NULL);
}

bool hardware_save_now(struct hardware *hardware, bool *saved, GError **error)
{
    const bool done = inventory_save_unless_full(hardware->inventory, hardware->env->host, error);
    *saved = !hardware->inventory->unsaved;
    return done;
}

bool hardware_is_hurried(const struct hardware *hardware)
{
    return hardware->drive_owner.hurried;
}

void hardware_set_timing(struct hardware *hardware, uint64_t timeout_ms, bool timed)
{
    hardware->drive_owner.timeout_ms = timeout_ms;
    hardware->drive_owner.timed = timed;
}

guint hardware_disk_count(const struct hardware *hardware)
{
    return hardware->inventory->disks->len;
}

const struct disk *hardware_disk(const struct hardware *hardware, guint index)
{
    return inventory_at(hardware->inventory, index);
}

const struct disk *hardware_find(const struct hardware *hardware, uint64_t serial)
{
    return inventory_find(hardware->inventory, serial);
}

const struct disk *hardware_occupant(const struct hardware *hardware, uint32_t slot)
{
    return inventory_occupant(hardware->inventory, slot);
}

const struct disk *hardware_last_of(const struct hardware *hardware, uint32_t slot)
{
    return hardware->inventory->by_slot[slot];
}

const GPtrArray *hardware_warnings(const struct hardware *hardware)
{
    return hardware->warnings;
}

void hardware_announce(void *context, uint64_t serial, enum severity severity, const char *what)
{
    struct hardware *hardware = context;
    LOCK_SCOPE(&hardware->env->mutex);
    const struct disk *disk = inventory_find(hardware->inventory, serial);
    if (disk)
        disk_event(hardware, disk, severity, what);
}

/* The configuration's drives are known even if their images and the hardware file are gone. */
static void remember_absentees(struct inventory *inventory, const struct config *config)
{
    for (uint32_t slot = 0; slot < SYSTEM_DRIVES; slot++) {
        if (!inventory_find(inventory, config->system_serials[slot]))
            inventory_add(inventory, config->system_serials[slot], slot)->size_bytes =
                SYSTEM_DRIVE_BYTES;
    }
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_config *group = config_group(config, i);
        for (uint32_t member = 0; member < group->spec.members; member++) {
            const uint64_t serials[] = {group->membership.serials[member],
                                        group->membership.targets[member]};
            for (size_t j = 0; j < G_N_ELEMENTS(serials); j++) {
                if (serials[j] != 0 && !inventory_find(inventory, serials[j]))
                    inventory_add(inventory, serials[j], NO_SLOT)->type = group->type;
            }
        }
    }
    inventory_index(inventory);
}

/* Failed and pulled system drives are read too: an array has to start for them to be put back. */
bool hardware_read_configuration(struct hardware *hardware, GError **error)
{
    g_autoptr(GString) unusable = g_string_new(NULL);
    g_autoptr(config_search) search = config_store_begin_search(hardware->env->store, error);
    if (!search)
        return false;
    for (guint i = 0; i < hardware->inventory->disks->len; i++) {
        const struct disk *disk = inventory_at(hardware->inventory, i);
        struct image_survey survey;
        if (disk->problem)
            g_string_append_printf(unusable, "; %s", disk->problem);
        if (!disk->path || disk->foreign || disk->problem ||
            image_survey(hardware->env->host, disk->path, &survey) < 0 ||
            survey.status != LABEL_VALID || survey.label.system_bytes == 0)
            continue;
        g_autoptr(drive_handle) drive =
            drive_open(hardware->env->host, disk->path, &survey.label, false, NULL);
        g_autofree char *image = host_describe(hardware->env->host, disk->path);
        if (drive && !config_search_consider(search, drive, image, error))
            return false;
    }
    g_autoptr(GError) failure = NULL;
    return config_store_choose(hardware->env->store, search, &failure) ||
           FAIL(error, failure->code, "%s%s", failure->message, unusable->str);
}

/* Done before anything is written, because a stale configuration must not be acted on. */
bool hardware_members_agree(struct hardware *hardware, const struct config *config, GError **error)
{
    for (guint i = 0; i < config->groups->len; i++) {
        const struct group_config *group = config_group(config, i);
        for (uint32_t member = 0; member < group->spec.members; member++) {
            const struct disk *disk =
                inventory_find(hardware->inventory, group->membership.serials[member]);
            struct array_start start;
            if (disk->handle &&
                group_member_config_generation(&group->spec, disk->handle, &start) >
                    config->revision &&
                !config_store_disowns(hardware->env->store, start))
                return FAIL(
                    error, ESTALE,
                    "the system drives in %s have a stale configuration: %s has seen a newer "
                    "one; put back the image of a system drive that has it",
                    hardware->env->host->directory, disk->path);
        }
    }
    return true;
}

/* Otherwise a drive that is added may be taken as a spare, or have no power. */
bool hardware_is_untroubled(const struct hardware *hardware)
{
    bool untroubled = !hardware_is_dark(hardware);
    for (uint32_t i = 0; i < ENCLOSURE_COUNT; i++)
        untroubled = untroubled && hardware->inventory->zones_off[i] == 0;
    for (guint i = 0; i < hardware->inventory->disks->len; i++) {
        const struct disk *disk = inventory_at(hardware->inventory, i);
        untroubled = untroubled && disk->handle && !disk->failing &&
                     !faults_can_hit(health_faults(disk->health));
    }
    return untroubled;
}

void hardware_plug_drives(struct hardware *hardware)
{
    struct inventory *inventory = hardware->inventory;
    g_autoptr(config_ptr) config = config_current(hardware->env->store);
    remember_absentees(inventory, config);
    presume_owners_exist(hardware, config);
    /* Nobody can heal a slow drive before the array has started. */
    hardware_set_hurried(hardware, true);
    for (guint i = inventory->disks->len; i-- > 0;) {
        struct disk *disk = inventory_at(inventory, i);
        disk_wake(hardware, disk);
        if (disk->place == DISK_MISSING)
            disk_unplug(hardware, disk, "its image is missing");
        if (disk->problem && disk->place != DISK_ON_SHELF)
            disk_announce(hardware, disk, EVENT_ALERT,
                          disk->foreign ? ALERT_DRIVE_FOREIGN : ALERT_DRIVE_OFFLINE, disk->problem);
    }
}
