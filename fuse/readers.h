/*
 * The threads that take requests from the kernel.
 *
 * Waking a thread costs more than answering a small request. So only one reader at a time *watches*
 * the device, polling for a moment before it sleeps if requests have been coming fast. One other
 * looks in at each tick while the mount is in use, and stays for as long as it finds requests
 * waiting: that adds threads under load, and replaces one that has been held up.
 */
#pragma once

#include "fuse/mount.h"

/* Sets `mount->readers`, which have to be stopped even if this fails. */
bool readers_start(struct mount *mount, GError **error);
void readers_stop(struct readers *readers);

/*
 * Whether the calling reader may do something that waits, rather than wake a worker for it. One at
 * a time may, while no other requests have been coming in during such waits. The wait has to be
 * ended before the reply, which brings the host's next request.
 */
bool reader_begin_wait(struct readers *readers);
void reader_end_wait(struct readers *readers);
