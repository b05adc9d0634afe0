/*
 * The data of writes that wait for a worker. Hosts can have any number waiting on a slow group, so
 * beyond a budget of memory it is kept in a nameless file in the array's directory.
 */
#pragma once

#include "fuse/mount.h"

struct parked {
    uint8_t *bytes; /* NULL if it is in the file */
    uint64_t length;
    uint32_t slot;
};

struct backlog *backlog_new(const char *directory);
void backlog_free(struct backlog *backlog);

/* False if there is room for it nowhere. At most MAX_REQUEST_BYTES. */
bool backlog_park(struct backlog *backlog, const void *bytes, uint64_t length,
                  struct parked *parked);

/* The data, in `buffer` if it had to be read; NULL if it cannot be. Release it either way. */
const uint8_t *backlog_fetch(struct backlog *backlog, const struct parked *parked, uint8_t *buffer);
void backlog_release(struct backlog *backlog, struct parked *parked);
