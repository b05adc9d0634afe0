#include "crashsim/file.h"

#include "base/bits.h"
#include "base/checksum.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define ID_DIGITS 16

/* Writing over pages that the host has already is cheaper than making new ones. */
#define REUSED_BYTES (16 * MIB)

/* The host takes a page at a time at several times the cost. */
#define SPILL_BYTES (256 * KIB)
#define TAIL_BYTES MIB

char *scratch_path(uint64_t id, const char *suffix)
{
    return g_strdup_printf(SCRATCH_DIRECTORY "/%0*" PRIx64 ".%s", ID_DIGITS, id, suffix);
}

void scratch_init(struct scratch_file *file, struct host *host, uint64_t id, const char *suffix)
{
    g_autofree char *path = id != 0 ? scratch_path(id, suffix) : NULL;
    scratch_init_at(file, host, path);
}

void scratch_init_at(struct scratch_file *file, struct host *host, const char *path)
{
    *file = (struct scratch_file){.host = host, .path = g_strdup(path)};
    mutex_init(&file->mutex, RANK_SCRATCH_FILE);
    pthread_cond_init(&file->spilled, NULL);
    file->tail = g_byte_array_new();
}

void scratch_follow(struct scratch_file *file, const char *directory)
{
    LOCK_SCOPE(&file->mutex);
    g_autofree char *former = file->path;
    g_autofree char *name = g_path_get_basename(former);
    file->path = g_build_filename(directory, name, NULL);
}

void scratch_close(struct scratch_file *file)
{
    g_clear_pointer(&file->spiller, workers_free);
    if (file->file)
        host_close(file->file);
    g_byte_array_unref(file->tail);
    g_free(file->path);
}

static int create(struct scratch_file *file)
{
    if (file->file)
        return 0;
    struct host *host = file->host;
    struct host_file *made = NULL;
    g_autofree char *passing = file->path ? NULL : scratch_path(random_id(), "new");
    int result = host->engine->make_directory(host, SCRATCH_DIRECTORY);
    if (result == 0)
        result = host->engine->open(host, passing ? passing : file->path,
                                    HOST_CREATE | HOST_PRIVATE, &made);
    /* If it stays, the next start sweeps it away. */
    if (made && passing)
        (void)host->engine->remove(host, passing);
    file->file = made;
    return result;
}

int scratch_create(struct scratch_file *file)
{
    LOCK_SCOPE(&file->mutex);
    return create(file);
}

int scratch_reopen(struct scratch_file *file, uint64_t length)
{
    struct host_file *opened = NULL;
    uint64_t found = 0;
    int result = file->host->engine->open(file->host, file->path, HOST_PRIVATE, &opened);
    if (result == 0)
        result = file->host->engine->size(opened, &found);
    file->file = opened;
    file->length = length;
    return result == 0 && found != length ? -EUCLEAN : result;
}

static uint64_t tail_start(const struct scratch_file *file)
{
    return file->length - file->tail->len;
}

static int store(struct scratch_file *file, const void *bytes, uint64_t length, uint64_t place)
{
    const int result = length == 0 ? 0 : create(file);
    return result < 0 || length == 0
               ? result
               : host_do(file->file, HOST_WRITE, (void *)bytes, length, place);
}

static void spill_in_background(struct work *work)
{
    struct scratch_file *file = (struct scratch_file *)work;
    mutex_lock(&file->mutex);
    uint8_t *bytes = file->tail->data;
    const guint length = file->tail->len;
    const uint64_t place = tail_start(file);
    int result = create(file);
    mutex_unlock(&file->mutex);
    if (result == 0)
        result = host_do(file->file, HOST_WRITE, bytes, length, place);

    LOCK_SCOPE(&file->mutex);
    if (result == 0)
        g_byte_array_remove_range(file->tail, 0, length);
    file->spill_failed = result < 0;
    file->spilling = false;
    pthread_cond_broadcast(&file->spilled);
}

/* New pages cost the host more than all the rest of a small write. */
static void start_spill(struct scratch_file *file)
{
    if (!file->spiller) {
        /* All the room that the tail can need, so that it never moves under the spiller. */
        const guint length = file->tail->len;
        g_byte_array_set_size(g_byte_array_set_size(file->tail, TAIL_BYTES), length);
        file->spill.run = spill_in_background;
        file->spiller = workers_new(1, FOR_BACKGROUND);
    }
    /* Without a thread, the append that finds the tail full does it. */
    file->spilling = workers_try_push(file->spiller, &file->spill);
}

static void await_spill(struct scratch_file *file)
{
    while (file->spilling)
        condition_wait(&file->spilled, &file->mutex);
}

static int spill(struct scratch_file *file)
{
    await_spill(file);
    const int result = store(file, file->tail->data, file->tail->len, tail_start(file));
    file->spill_failed = result < 0;
    if (result == 0)
        g_byte_array_set_size(file->tail, 0);
    return result;
}

int scratch_append(struct scratch_file *file, const void *bytes, uint64_t length, uint64_t *place)
{
    LOCK_SCOPE(&file->mutex);
    const bool gathers = length <= SPILL_BYTES;
    int result =
        !gathers || file->spill_failed || file->tail->len + length > TAIL_BYTES ? spill(file) : 0;
    *place = file->length;
    if (result == 0 && !gathers)
        result = store(file, bytes, length, *place);
    else if (result == 0)
        g_byte_array_append(file->tail, bytes, (guint)length);
    if (result < 0)
        return result;
    file->length += length;
    if (file->tail->len >= SPILL_BYTES && !file->spilling)
        start_spill(file);
    return 0;
}

/* How much of a range lies before the tail. */
static uint64_t stored_part(const struct scratch_file *file, uint64_t length, uint64_t place)
{
    return MIN(length, tail_start(file) - MIN(place, tail_start(file)));
}

int scratch_write(struct scratch_file *file, const void *bytes, uint64_t length, uint64_t place)
{
    LOCK_SCOPE(&file->mutex);
    await_spill(file);
    g_assert(place + length <= file->length);
    const uint64_t stored = stored_part(file, length, place);
    if (stored < length)
        memcpy(file->tail->data + (place + stored - tail_start(file)),
               (const uint8_t *)bytes + stored, length - stored);
    return store(file, bytes, stored, place);
}

int scratch_read(struct scratch_file *file, void *bytes, uint64_t length, uint64_t place)
{
    mutex_lock(&file->mutex);
    /* The place may come from a damaged file. */
    const bool inside = place <= file->length && length <= file->length - place;
    const uint64_t stored = stored_part(file, length, place);
    if (inside && stored < length)
        memcpy((uint8_t *)bytes + stored, file->tail->data + (place + stored - tail_start(file)),
               length - stored);
    mutex_unlock(&file->mutex);
    if (!inside)
        return -EUCLEAN;
    return stored == 0 ? 0 : host_do(file->file, HOST_READ, bytes, stored, place);
}

int scratch_sync(struct scratch_file *file)
{
    LOCK_SCOPE(&file->mutex);
    const int result = spill(file);
    return result < 0 || !file->file ? result : host_do(file->file, HOST_SYNC, NULL, 0, 0);
}

void scratch_forget(struct scratch_file *file, struct range place)
{
    LOCK_SCOPE(&file->mutex);
    const uint64_t stored = stored_part(file, range_length(place), place.start);
    if (stored > 0)
        (void)host_do(file->file, HOST_PUNCH, NULL, stored, place.start);
}

void scratch_rewind(struct scratch_file *file)
{
    LOCK_SCOPE(&file->mutex);
    await_spill(file);
    file->spill_failed = false;
    g_byte_array_set_size(file->tail, 0);
    if (atomic_exchange(&file->length, 0) > REUSED_BYTES && file->file)
        (void)file->host->engine->resize(file->file, 0);
}

void scratch_delete(struct scratch_file *file)
{
    LOCK_SCOPE(&file->mutex);
    await_spill(file);
    if (file->path)
        (void)file->host->engine->remove(file->host, file->path);
    if (file->file)
        (void)file->host->engine->resize(file->file, 0);
}

void scratch_sweep(struct host *host, GHashTable *kept)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    (void)host->engine->list(host, SCRATCH_DIRECTORY, names);
    for (guint i = 0; i < names->len; i++) {
        const char *name = names->pdata[i];
        const uint64_t id = g_ascii_strtoull(name, NULL, 16);
        g_autofree char *ours = scratch_path(id, "");
        g_autofree char *path = g_build_filename(SCRATCH_DIRECTORY, name, NULL);
        if (g_str_has_prefix(path, ours) && !g_hash_table_contains(kept, &id))
            (void)host->engine->remove(host, path);
    }
}
