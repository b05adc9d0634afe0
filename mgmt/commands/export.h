/* A profile that builds the same array, with no data and no faults. */
#pragma once

#include "mgmt/commands/table.h"

bool run_export(struct call *call, GError **error);
