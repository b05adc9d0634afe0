#include "array/hardware/inventory.h"

#include "host/small_file.h"

#define HARDWARE_FILE "hardware"
#define ARRAY_GROUP "array"
#define ZONES_KEY "zones-off-"
#define PAIR_KEY "pair-"

static void disk_free(gpointer pointer)
{
    struct disk *disk = pointer;
    g_clear_pointer(&disk->handle, drive_unref);
    health_unref(disk->health);
    g_free(disk->path);
    g_free(disk->link_target);
    g_free(disk->problem);
    g_free(disk);
}

struct inventory *inventory_new(void)
{
    struct inventory *inventory = g_new0(struct inventory, 1);
    inventory->disks = g_ptr_array_new_with_free_func(disk_free);
    inventory->by_serial = g_hash_table_new(g_int64_hash, g_int64_equal);
    inventory->controller_count = FIRST_CONTROLLERS;
    return inventory;
}

void inventory_free(struct inventory *inventory)
{
    g_hash_table_unref(inventory->by_serial);
    g_ptr_array_unref(inventory->disks);
    g_free(inventory);
}

struct disk *inventory_add(struct inventory *inventory, uint64_t serial, uint32_t slot)
{
    struct disk *disk = g_new0(struct disk, 1);
    disk->serial = serial;
    disk->place = DISK_MISSING;
    disk->slot = slot;
    disk->away_since_ms = CLOCK_NEVER;
    disk->stall_due_ms = CLOCK_NEVER;
    disk->health = health_new();
    g_ptr_array_add(inventory->disks, disk);
    g_hash_table_insert(inventory->by_serial, &disk->serial, disk);
    inventory->unsaved = true;
    return disk;
}

void inventory_remove(struct inventory *inventory, struct disk *disk)
{
    g_hash_table_remove(inventory->by_serial, &disk->serial);
    g_ptr_array_remove(inventory->disks, disk);
    inventory->unsaved = true;
    inventory_index(inventory);
}

struct disk *inventory_find(const struct inventory *inventory, uint64_t serial)
{
    return g_hash_table_lookup(inventory->by_serial, &serial);
}

struct disk *inventory_occupant(const struct inventory *inventory, uint32_t slot)
{
    struct disk *disk = inventory->by_slot[slot];
    return disk && disk->place == DISK_IN_SLOT ? disk : NULL;
}

void inventory_place(struct inventory *inventory, struct disk *disk, enum disk_place place,
                     uint32_t slot, char *path)
{
    if (place == DISK_IN_SLOT)
        disk->pull_order = 0;
    else if (disk->pull_order == 0)
        disk->pull_order = ++inventory->last_pull_order;
    disk->place = place;
    disk->slot = slot;
    g_free(disk->path);
    disk->path = path;
    inventory->unsaved = true;
}

static uint64_t claim_to_slot(const struct disk *disk)
{
    return disk->place == DISK_IN_SLOT ? UINT64_MAX : disk->pull_order;
}

void inventory_index(struct inventory *inventory)
{
    memset(inventory->by_slot, 0, sizeof inventory->by_slot);
    for (guint i = 0; i < inventory->disks->len; i++) {
        struct disk *disk = inventory_at(inventory, i);
        if (disk->slot == NO_SLOT)
            continue;
        struct disk **shown = &inventory->by_slot[disk->slot];
        if (!*shown || claim_to_slot(disk) > claim_to_slot(*shown))
            *shown = disk;
    }
}

bool inventory_zone_is_off(const struct inventory *inventory, const struct disk *disk)
{
    return disk->place == DISK_IN_SLOT &&
           has_bit(inventory->zones_off[slot_enclosure(disk->slot)], slot_zone(disk->slot));
}

char *slot_image_path(uint32_t slot)
{
    return g_strdup_printf(SLOT_DIRECTORY "/%s.img", slot_text(slot).text);
}

char *shelf_image_path(uint64_t serial)
{
    return g_strdup_printf(SHELF_DIRECTORY "/%s.img", serial_text(serial).text);
}

static uint32_t get_at_most(GKeyFile *file, const char *name, const char *key, uint32_t most)
{
    const uint64_t value = g_key_file_get_uint64(file, name, key, NULL);
    return (uint32_t)MIN(value, most);
}

static bool load_health(struct disk *disk, GKeyFile *file, const char *name)
{
    g_autofree char *faults = g_key_file_get_string(file, name, "faults", NULL);
    disk->errors_announced = get_at_most(file, name, "errors", UINT32_MAX);
    disk->failing = g_key_file_get_boolean(file, name, "ailing", NULL);
    disk->spared_out = g_key_file_get_boolean(file, name, "spared-out", NULL);
    disk->service = get_at_most(file, name, "service", SERVICE_REQUESTED);
    health_set_record(disk->health,
                      (struct error_record){
                          disk->errors_announced,
                          get_at_most(file, name, "good-ios", GOOD_IOS_TO_FORGIVE), disk->failing});
    activity_set_slowness(
        health_activity(disk->health),
        (struct slowness){.slow = {g_key_file_get_boolean(file, name, "slow-reading", NULL),
                                   g_key_file_get_boolean(file, name, "slow-writing", NULL)}});
    return !faults || faults_load(health_faults(disk->health), faults);
}

static bool load_disk(struct inventory *inventory, GKeyFile *file, const char *name)
{
    g_autofree char *slot_name = g_key_file_get_string(file, name, "slot", NULL);
    g_autofree char *type = g_key_file_get_string(file, name, "type", NULL);
    uint64_t serial;
    uint32_t slot = NO_SLOT;
    if (!serial_parse(name, &serial) || inventory_find(inventory, serial) || !type ||
        (slot_name && !slot_parse(slot_name, &slot)))
        return false;

    struct disk *disk = inventory_add(inventory, serial, slot);
    while (disk->type < DRIVE_TYPE_COUNT && !g_str_equal(type, drive_type_names[disk->type]))
        disk->type++;
    disk->size_bytes = g_key_file_get_uint64(file, name, "size", NULL);
    disk->failed = g_key_file_get_boolean(file, name, "failed", NULL);
    disk->foreign = g_key_file_get_boolean(file, name, "foreign", NULL);
    disk->was_cut = g_key_file_get_boolean(file, name, "was-cut", NULL);
    disk->pull_order = g_key_file_get_uint64(file, name, "pull-order", NULL);
    if (g_key_file_has_key(file, name, "away-since", NULL))
        disk->away_since_ms =
            MIN(g_key_file_get_uint64(file, name, "away-since", NULL), CLOCK_MAX_MS);
    inventory->last_pull_order = MAX(inventory->last_pull_order, disk->pull_order);
    return disk->type < DRIVE_TYPE_COUNT && load_health(disk, file, name);
}

static char *enclosure_key(const char *prefix, uint32_t enclosure)
{
    return g_strconcat(prefix, enclosure_text(enclosure).text, NULL);
}

static void load_enclosures(struct inventory *inventory, GKeyFile *file)
{
    const uint32_t last_pair =
        get_at_most(file, ARRAY_GROUP, "added-pairs", MAX_CONTROLLER_PAIRS - 1);
    inventory->controller_count = FIRST_CONTROLLERS + 2 * last_pair;
    for (uint32_t i = 0; i < ENCLOSURE_COUNT; i++) {
        g_autofree char *zones = enclosure_key(ZONES_KEY, i);
        g_autofree char *pair = enclosure_key(PAIR_KEY, i);
        inventory->zones_off[i] = g_key_file_get_uint64(file, ARRAY_GROUP, zones, NULL) & ALL_ZONES;
        inventory->pairs[i] = (uint8_t)get_at_most(file, ARRAY_GROUP, pair, last_pair);
    }
}

static void save_of_enclosures(GKeyFile *file, const char *prefix, const uint8_t *values)
{
    for (uint32_t i = 0; i < ENCLOSURE_COUNT; i++) {
        g_autofree char *key = values[i] != 0 ? enclosure_key(prefix, i) : NULL;
        if (key)
            g_key_file_set_uint64(file, ARRAY_GROUP, key, values[i]);
    }
}

bool inventory_load(struct inventory *inventory, struct host *host, GError **error)
{
    g_autoptr(GKeyFile) file = key_file_load(host, HARDWARE_FILE, error);
    if (!file)
        return false;
    inventory->array_id = g_key_file_get_uint64(file, ARRAY_GROUP, "id", NULL);
    inventory->part_faults =
        (uint32_t)g_key_file_get_uint64(file, ARRAY_GROUP, "part-faults", NULL);
    load_enclosures(inventory, file);
    g_auto(GStrv) names = g_key_file_get_groups(file, NULL);
    for (char **name = names; *name; name++) {
        if (!g_str_equal(*name, ARRAY_GROUP) && !load_disk(inventory, file, *name))
            return key_file_damaged(host, HARDWARE_FILE, error);
    }
    return true;
}

static void save_health(GKeyFile *file, const char *name, const struct disk *disk)
{
    const struct error_record record = health_record(disk->health);
    g_autofree char *faults = faults_save(health_faults(disk->health));
    if (record.errors > 0) {
        g_key_file_set_uint64(file, name, "errors", record.errors);
        g_key_file_set_uint64(file, name, "good-ios", record.good_ios);
    }
    if (record.failing)
        g_key_file_set_boolean(file, name, "ailing", TRUE);
    const struct slowness slowness = activity_slowness(health_activity(disk->health));
    if (slowness.slow[READING])
        g_key_file_set_boolean(file, name, "slow-reading", TRUE);
    if (slowness.slow[WRITING])
        g_key_file_set_boolean(file, name, "slow-writing", TRUE);
    if (disk->spared_out)
        g_key_file_set_boolean(file, name, "spared-out", TRUE);
    if (disk->service != SERVICE_NONE)
        g_key_file_set_uint64(file, name, "service", disk->service);
    if (faults)
        g_key_file_set_string(file, name, "faults", faults);
}

static void save_disk(GKeyFile *file, const struct disk *disk)
{
    const struct short_text name = serial_text(disk->serial);
    if (disk->slot != NO_SLOT)
        g_key_file_set_string(file, name.text, "slot", slot_text(disk->slot).text);
    g_key_file_set_string(file, name.text, "type", drive_type_names[disk->type]);
    g_key_file_set_uint64(file, name.text, "size", disk->size_bytes);
    if (disk->failed)
        g_key_file_set_boolean(file, name.text, "failed", TRUE);
    if (disk->foreign)
        g_key_file_set_boolean(file, name.text, "foreign", TRUE);
    if (disk->was_cut)
        g_key_file_set_boolean(file, name.text, "was-cut", TRUE);
    if (disk->pull_order != 0)
        g_key_file_set_uint64(file, name.text, "pull-order", disk->pull_order);
    if (disk->away_since_ms != CLOCK_NEVER)
        g_key_file_set_uint64(file, name.text, "away-since", disk->away_since_ms);
    save_health(file, name.text, disk);
}

bool inventory_save(struct inventory *inventory, struct host *host, GError **error)
{
    g_autoptr(GKeyFile) file = g_key_file_new();
    g_key_file_set_uint64(file, ARRAY_GROUP, "id", inventory->array_id);
    g_key_file_set_uint64(file, ARRAY_GROUP, "part-faults", inventory->part_faults);
    g_key_file_set_uint64(file, ARRAY_GROUP, "added-pairs",
                          (inventory->controller_count - FIRST_CONTROLLERS) / 2);
    save_of_enclosures(file, ZONES_KEY, inventory->zones_off);
    save_of_enclosures(file, PAIR_KEY, inventory->pairs);
    for (guint i = 0; i < inventory->disks->len; i++)
        save_disk(file, inventory_at(inventory, i));
    inventory->unsaved = !key_file_save(host, HARDWARE_FILE, file, error);
    return !inventory->unsaved;
}

bool inventory_save_unless_full(struct inventory *inventory, struct host *host, GError **error)
{
    g_autoptr(GError) failure = NULL;
    if (inventory_save(inventory, host, &failure) || host_is_out_of_space(-failure->code))
        return true;
    g_propagate_error(error, g_steal_pointer(&failure));
    return false;
}
