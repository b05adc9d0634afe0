/* The array at a glance. */
#pragma once

#include "mgmt/commands/table.h"
#include "mgmt/common/spool.h"

/* The first is fitted to a screen, as far as it can be while it names all that is wrong. */
void status_text(struct control *control, GString *out);
void status_whole_text(struct control *control, GString *out);
void status_json(struct control *control, struct spool *spool);
