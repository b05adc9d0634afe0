/* A profile: the commands that furnish a new array. */
#pragma once

#include "mgmt/commands/table.h"

struct profile;

struct builtin_profile {
    const char *name;
    const char *text;
};

extern const struct builtin_profile builtin_profiles[]; /* ends with an unnamed one */

/*
 * A built-in name or a file. Every line is parsed now, before anything has been created, and the
 * error has a line for each mistake.
 */
struct profile *profile_load(const char *name, GError **error);
void profile_free(struct profile *profile);
bool profile_apply(const struct profile *profile, struct control *control, GError **error);

typedef struct profile profile_ptr;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(profile_ptr, profile_free)
