/* The parameters that give a new group or pool its drives, by their slots or by their number. */
#pragma once

#include "mgmt/commands/table.h"

#define DRIVES_OR_COUNT                                                                            \
    {.key = "drives", .type = VALUE_SLOTS, .or_next = true},                                       \
        {.key = "count", .type = VALUE_COUNT},                                                     \
        {.key = "type", .type = VALUE_CHOICE, .choices = drive_type_names},                        \
    {                                                                                              \
        .key = "size", .type = VALUE_SIZE                                                          \
    }

#define COUNT_HELP                                                                                 \
    "count= chooses unbound drives of one type and size, sas unless given, within the spare "      \
    "policy."

/* Its count is 0 if the call has drives=. */
bool drive_request_of(const struct call *call, struct drive_request *request, GError **error);
