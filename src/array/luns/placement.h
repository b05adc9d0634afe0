/* Which LUNs depend on which drives. These answer from memory. */
#pragma once

#include <glib.h>
#include <stdint.h>

struct lun_table;

/* Appends their names, with spaces between them. */
void luns_on_drive(struct lun_table *table, uint64_t serial, GString *out);

/* How much of the LUN's space on members that are away or behind has been rebuilt, in percent. */
uint8_t luns_rebuild_progress(struct lun_table *table, const char *name);
