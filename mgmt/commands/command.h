/* One command of the language: KIND VERB [SUBJECT] [key=value...]. */
#pragma once

#include "mgmt/commands/table.h"

/* Needs no array, so the command line can tell bad usage from a refusal. Clear `call` afterwards.
 */
bool command_parse(const char *const *words, size_t count, struct call *call, GError **error);
bool command_find_verb(struct call *call, const char *word, GError **error); /* of its kind */
void call_clear(struct call *call);

typedef struct call parsed_call;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(parsed_call, call_clear)

/* Parses and runs it, and appends what it says to `reply`. */
bool command_run(struct control *control, const GPtrArray *words, struct caller caller,
                 GString *reply, GError **error);

/* "drive add SLOTS [type=sas|...] ..." */
char *command_synopsis(const struct kind *kind, const struct verb *verb);
