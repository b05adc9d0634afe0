/* Wakes those who poll a file of the control tree, when what it would read has changed. */
#pragma once

#include "fuse/mount.h"

struct poller {
    bool (*has_changed)(struct poller *poller);
    struct fuse_pollhandle *kernel; /* NULL unless it is waiting */
    GList link;
};

struct pollers *pollers_new(void);
bool pollers_start(struct pollers *pollers, GError **error);
void pollers_free(struct pollers *pollers);

/* Takes `kernel`, in place of any earlier one. */
void pollers_add(struct pollers *pollers, struct poller *poller, struct fuse_pollhandle *kernel);
void pollers_remove(struct pollers *pollers, struct poller *poller);

/* Takes only a leaf lock. */
void pollers_wake(void *context);
