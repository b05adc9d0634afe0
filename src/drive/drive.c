/* A handle's life, and what it says about its image. */
#include "drive/internal.h"

#include "base/error.h"
#include "drive/image.h"

/* Far more than all the writes that can be between their check and their end. */
#define TIGHT_SPACE_BYTES (512 * MIB)

#define FIRST_PROBE_BYTES (64 * KIB)

bool close_segments(struct host_file *const *segments, uint32_t count, bool sync)
{
    bool synced = true;
    for (uint32_t i = 0; i < count; i++) {
        if (sync && synced)
            synced = host_do(segments[i], HOST_SYNC, NULL, 0, 0) == 0;
        host_close(segments[i]);
    }
    return synced;
}

uint32_t drive_files(const struct drive *drive, struct host_file *files[MAX_DRIVE_FILES])
{
    uint32_t count = 0;
    for (; count < drive->segment_count; count++)
        files[count] = drive->segments[count];
    files[count] = drive->map_file;
    return count + (files[count] != NULL);
}

struct file_place drive_locate(const struct drive *drive, uint64_t offset)
{
    const uint64_t image_bytes = label_image_bytes(&drive->label);
    const uint64_t segment_bytes = drive_segment_bytes(drive);
    if (offset >= image_bytes)
        return (struct file_place){drive->map_file, offset - image_bytes, UINT64_MAX};
    const uint64_t within = offset % segment_bytes;
    return (struct file_place){drive->segments[offset / segment_bytes], within,
                               MIN(segment_bytes - within, image_bytes - offset)};
}

static void close_image(struct drive *drive)
{
    const bool sound = !drive->host_failed && drive->failed_syncs == 0;
    const bool sync = sound && drive->written;
    struct host_file *files[MAX_DRIVE_FILES];
    const uint32_t count = drive_files(drive, files);
    const bool closed =
        drive->external ? timed_io_close(drive, sync) : close_segments(files, count, sync);
    drive->synced = sound && closed;
}

void drive_leave(struct drive *drive)
{
    if (atomic_fetch_sub(&drive->users, 1) == 1)
        close_image(drive);
}

bool drive_enter(struct drive *drive)
{
    unsigned users = drive->users;
    while (drive->online && users > 0) {
        if (atomic_compare_exchange_weak(&drive->users, &users, users + 1))
            return true;
    }
    return false;
}

struct drive *drive_open(struct host *host, const char *path, const struct drive_label *label,
                         bool writable, GError **error)
{
    g_autoptr(drive_handle) drive = g_new0(struct drive, 1);
    drive->label = *label;
    drive->references = 1;
    drive->users = 1;
    drive->online = true;
    mutex_init(&drive->sync_mutex, RANK_DRIVE);
    pthread_cond_init(&drive->sync_ended, NULL);
    mutex_init(&drive->timing_mutex, RANK_DRIVE);
    mutex_init(&drive->map_mutex, RANK_DRIVE_MAP);
    drive->timing =
        (struct timed_queue){.type = label->type, .image_bytes = label_image_bytes(label)};

    for (uint32_t i = 0; i < image_segment_count(label); i++) {
        g_autofree char *segment = i == 0 ? g_strdup(path) : image_segment_path(label->serial, i);
        const int result = host->engine->open(
            host, segment, HOST_IMAGE | (writable ? 0 : HOST_READ_ONLY), &drive->segments[i]);
        if (result < 0) {
            g_autofree char *name = host_describe(host, segment);
            error_set_host(error, result, "cannot open %s", name);
            return NULL;
        }
        drive->segment_count++;
    }
    const int result = writable && !label->holds_map ? map_file_open(drive) : 0;
    if (result < 0) {
        g_autofree char *map = image_map_path(label->serial);
        error_set_host(error, result, "cannot open %s/%s", host->directory, map);
        return NULL;
    }
    return g_steal_pointer(&drive);
}

void drive_plug(struct drive *drive, struct drive_owner *owner, struct drive_health *health,
                bool borrowed)
{
    drive->owner = owner;
    drive->health = health_ref(health);
    drive->external = borrowed && drive->segments[0]->elsewhere;
}

struct drive *drive_ref(struct drive *drive)
{
    drive->references++;
    return drive;
}

void drive_unref(struct drive *drive)
{
    if (atomic_fetch_sub(&drive->references, 1) == 1) {
        drive_detach(drive);
        g_clear_pointer(&drive->health, health_unref);
        g_free(drive);
    }
}

void drive_cut_off(struct drive *drive)
{
    drive->online = false;
    if (drive->health)
        faults_wake(health_faults(drive->health));
}

void drive_detach(struct drive *drive)
{
    drive_cut_off(drive);
    if (!atomic_exchange(&drive->detached, true))
        drive_leave(drive);
}

const struct drive_label *drive_label(const struct drive *drive)
{
    return &drive->label;
}

bool drive_is_online(const struct drive *drive)
{
    return drive && drive->online;
}

const char *drive_trouble(const struct drive *drive)
{
    return drive->trouble;
}

void drive_count_errors(struct drive *drive, uint32_t errors)
{
    if (errors > 0 && drive->health && health_add_errors(drive->health, errors))
        drive->owner->changed(drive->owner->context);
}

void drive_count_good_io(struct drive *drive)
{
    if (drive->health && health_add_good_io(drive->health))
        drive->owner->changed(drive->owner->context);
}

bool drive_is_synced(const struct drive *drive)
{
    return drive->synced;
}

uint32_t drive_failed_syncs(const struct drive *drive)
{
    return drive->failed_syncs;
}

bool drive_ask_if_tight(struct drive *drive)
{
    bool tight = false;
    for (uint32_t i = 0; i < drive->segment_count; i++) {
        struct host_file *file = drive->segments[i];
        tight = tight || file->host->engine->free_bytes(file) < TIGHT_SPACE_BYTES;
    }
    return tight;
}

bool drive_has_faults(const struct drive *drive)
{
    return drive->health && faults_can_hit(health_faults(drive->health));
}

bool drive_space_is_tight(struct drive *drive)
{
    if (!drive_enter(drive))
        return false;
    const bool tight = drive->external ? timed_io_ask_if_tight(drive) : drive_ask_if_tight(drive);
    drive_leave(drive);
    return tight;
}

uint64_t drive_data_length(struct drive *drive, uint64_t offset, uint64_t length)
{
    if (offset + length > SEGMENT_BYTES || drive->external || !drive_enter(drive))
        return length;
    struct host_file *file = drive->segments[0];
    uint64_t needed = MIN(FIRST_PROBE_BYTES, length);
    while (needed < length &&
           file->host->engine->next_data(file, offset + needed) < offset + length)
        needed = MIN(2 * needed, length);
    drive_leave(drive);
    return needed;
}

int drive_give_up(struct drive *drive, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    const char *none = NULL;
    atomic_compare_exchange_strong(&drive->trouble, &none, g_intern_string(text));
    drive_detach(drive);
    if (drive->owner)
        drive->owner->changed(drive->owner->context);
    return -ENODEV;
}

int drive_judge(struct drive *drive, int result)
{
    if (host_is_out_of_space(result))
        return -ENOSPC;
    if (result == 0 || result == -ENOMEM || (result == -ENODEV && !drive->online))
        return result;
    if (host_file_fate(result)) {
        drive_lose(drive, result);
        return -ENODEV;
    }
    drive->host_failed = true;
    return drive_give_up(drive, "the host failed its I/O: %s", g_strerror(-result));
}
