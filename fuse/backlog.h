/*
 * The data of writes that wait for a worker. Hosts can have any number waiting on a slow group, so
 * beyond a budget of memory it is kept in a nameless file in the array's directory.
 */
#pragma once

#include "base/buffers.h"
#include "fuse/mount.h"

struct parked {
    uint8_t *bytes;       /* NULL if it is in the file */
    struct buffer buffer; /* where it is in memory, unless it is small */
    uint64_t length;
    uint32_t slot;
    uint32_t crc; /* in the file; a read does not report a failed writeback */
};

struct backlog *backlog_new(const char *directory);
void backlog_free(struct backlog *backlog);

/* False if there is room for it nowhere. At most MAX_REQUEST_BYTES. */
bool backlog_park(struct backlog *backlog, const void *bytes, uint64_t length,
                  struct parked *parked);

/* The data, or NULL if it cannot be read back. Release it either way. */
const uint8_t *backlog_fetch(struct backlog *backlog, struct parked *parked);
void backlog_release(struct backlog *backlog, struct parked *parked);
