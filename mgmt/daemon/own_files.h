/*
 * Deleting an array and nothing else. A file is the array's own if it is a plain one in a place and
 * with a name that the array gives; an image also needs the array's label. No link is followed, and
 * no mount is entered.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* By what its files hold, since anybody's directory may have their names. */
bool own_files_exist(const char *directory);

/* Its daemon has ended. `kept` gets the paths, from the directory, of all that stays in it. */
bool own_files_delete(const char *directory, GPtrArray *kept, GError **error);
