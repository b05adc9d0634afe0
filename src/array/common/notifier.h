/* Runs the user's program for each alert, one at a time and in order, on a thread of its own. */
#pragma once

#include "base/events.h"
#include "host/host.h"

struct notifier;

/* It listens to `events` from now on, and reports there. `host` outlives it. */
struct notifier *notifier_new(struct events *events, const struct host *host);

/* Gives the alerts that are waiting a moment, and ends the program if it is still running. */
void notifier_free(struct notifier *notifier);

/* For events from now on. An interned, absolute path, or NULL for none; and a bit for each
 * severity. */
void notifier_set_program(struct notifier *notifier, const char *program, uint32_t severities);
