/* The verb that LUNs, groups, pools and file systems share. */
#pragma once

#include "mgmt/commands/table.h"

bool run_rename(struct call *call, GError **error);

#define RENAME_VERB(subject, text)                                                                 \
    {                                                                                              \
        "rename", (subject), {{.key = "to", .type = VALUE_NAME, .required = true}}, run_rename,    \
            .help = (text)                                                                         \
    }
