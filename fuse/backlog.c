#include "fuse/backlog.h"

#include <fcntl.h>
#include <unistd.h>

#define BUDGET_BYTES (8 * MIB)

/* Thousands of these cost little, and they would gain least from the file. */
#define SMALL_WRITE_BYTES (8 * KIB)

struct backlog {
    int file; /* -1 where the host has no unnamed files */
    pthread_mutex_t mutex;
    uint64_t memory_bytes;
    uint32_t slots;
    GArray *free_slots;
};

struct backlog *backlog_new(const char *directory)
{
    struct backlog *backlog = g_new0(struct backlog, 1);
    backlog->file = open(directory, O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
    backlog->free_slots = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    pthread_mutex_init(&backlog->mutex, NULL);
    return backlog;
}

void backlog_free(struct backlog *backlog)
{
    if (backlog->file >= 0)
        close(backlog->file);
    g_array_unref(backlog->free_slots);
    g_free(backlog);
}

static off_t offset_of(uint32_t slot)
{
    return (off_t)((uint64_t)slot * MAX_REQUEST_BYTES);
}

static uint32_t reserve(struct backlog *backlog, size_t length)
{
    LOCK_SCOPE(&backlog->mutex);
    if (backlog->memory_bytes + length <= BUDGET_BYTES || length <= SMALL_WRITE_BYTES ||
        length > MAX_REQUEST_BYTES || backlog->file < 0) {
        backlog->memory_bytes += length;
        return BACKLOG_IN_MEMORY;
    }
    GArray *free_slots = backlog->free_slots;
    if (free_slots->len == 0)
        return backlog->slots++;
    const uint32_t slot = g_array_index(free_slots, uint32_t, free_slots->len - 1);
    g_array_set_size(free_slots, free_slots->len - 1);
    return slot;
}

uint32_t backlog_add(struct backlog *backlog, const void *bytes, size_t length)
{
    const uint32_t slot = reserve(backlog, length);
    if (slot == BACKLOG_IN_MEMORY ||
        pwrite(backlog->file, bytes, length, offset_of(slot)) == (ssize_t)length)
        return slot;
    backlog_remove(backlog, slot, length);
    LOCK_SCOPE(&backlog->mutex);
    backlog->memory_bytes += length;
    return BACKLOG_IN_MEMORY;
}

int backlog_read(const struct backlog *backlog, uint32_t slot, void *bytes, size_t length)
{
    return pread(backlog->file, bytes, length, offset_of(slot)) == (ssize_t)length ? 0 : -EIO;
}

void backlog_remove(struct backlog *backlog, uint32_t slot, size_t length)
{
    LOCK_SCOPE(&backlog->mutex);
    if (slot == BACKLOG_IN_MEMORY) {
        backlog->memory_bytes -= length;
        return;
    }
    g_array_append_val(backlog->free_slots, slot);
    /* The host gets its space back, and need never write the data out. */
    if (backlog->free_slots->len == backlog->slots && ftruncate(backlog->file, 0) == 0) {
        g_array_set_size(backlog->free_slots, 0);
        backlog->slots = 0;
    }
}
