#include "scratch/file.h"

#include "base/bits.h"
#include "base/checksum.h"

#include <errno.h>
#include <inttypes.h>

#define ID_DIGITS 16

/* Writing over pages that the host has already is cheaper than making new ones. */
#define REUSED_BYTES (16 * MIB)

char *scratch_path(uint64_t id, const char *suffix)
{
    return g_strdup_printf(SCRATCH_DIRECTORY "/%0*" PRIx64 ".%s", ID_DIGITS, id, suffix);
}

void scratch_init(struct scratch_file *file, struct host *host, uint64_t id, const char *suffix)
{
    *file = (struct scratch_file){.host = host, .path = id != 0 ? scratch_path(id, suffix) : NULL};
    pthread_mutex_init(&file->opening, NULL);
}

void scratch_close(struct scratch_file *file)
{
    if (file->file)
        host_close(file->file);
    g_free(file->path);
}

int scratch_create(struct scratch_file *file)
{
    LOCK_SCOPE(&file->opening);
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

int scratch_write(struct scratch_file *file, const void *bytes, uint64_t length, uint64_t place)
{
    const int result = file->file ? 0 : scratch_create(file);
    return result < 0 ? result : host_do(file->file, HOST_WRITE, (void *)bytes, length, place);
}

int scratch_append(struct scratch_file *file, const void *bytes, uint64_t length, uint64_t *place)
{
    *place = atomic_fetch_add(&file->length, length);
    const int result = scratch_write(file, bytes, length, *place);
    uint64_t end = *place + length;
    if (result < 0)
        (void)atomic_compare_exchange_strong(&file->length, &end, *place);
    return result;
}

int scratch_read(struct scratch_file *file, void *bytes, uint64_t length, uint64_t place)
{
    return host_do(file->file, HOST_READ, bytes, length, place);
}

int scratch_sync(struct scratch_file *file)
{
    return host_do(file->file, HOST_SYNC, NULL, 0, 0);
}

void scratch_rewind(struct scratch_file *file)
{
    if (atomic_exchange(&file->length, 0) > REUSED_BYTES && file->file)
        (void)file->host->engine->resize(file->file, 0);
}

void scratch_delete(struct scratch_file *file)
{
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
