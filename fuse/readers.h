/*
 * The threads that take requests from the kernel.
 *
 * Waking a thread costs more than answering a small request. So only one reader at a time *watches*
 * the device, polling for a moment before it sleeps if requests have been coming fast. The others
 * look in at each tick while the mount is in use, and stay for as long as they find requests
 * waiting: that adds threads under load, and replaces one that has been held up.
 */
#pragma once

#include "fuse/mount.h"

struct readers *readers_start(struct mount *mount, GError **error);
void readers_stop(struct readers *readers);
