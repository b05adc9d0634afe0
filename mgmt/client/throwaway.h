/* An array that lasts only as long as one command. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* Stops its daemon, which may have been stopped, killed or restarted since. */
bool throwaway_stop(const char *directory, GError **error);
bool throwaway_remove(const char *directory, GError **error); /* that, and deletes it */
