/*
 * The data of writes that wait for a worker. The kernel sends one for every thread that is blocked
 * in write(), and to stop reading requests would stop every group and the control tree with them.
 * So what exceeds a budget of memory waits in an unnamed file instead.
 */
#pragma once

#include "fuse/mount.h"

#define BACKLOG_IN_MEMORY UINT32_MAX

struct backlog *backlog_new(const char *directory);
void backlog_free(struct backlog *backlog);

/* Returns the slot in the file that has the bytes, or BACKLOG_IN_MEMORY if the caller is to keep
 * them. That is also the answer when the host will not take them. */
uint32_t backlog_add(struct backlog *backlog, const void *bytes, size_t length);

/* 0 or -errno. */
int backlog_read(const struct backlog *backlog, uint32_t slot, void *bytes, size_t length);
void backlog_remove(struct backlog *backlog, uint32_t slot, size_t length);
