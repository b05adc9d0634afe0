/*
 * Putting one member's journal records in place again, for replay. They come newest first, and each
 * block gets only its last content and tags. So this needs no host space that a later discard has
 * given back, and can be interrupted anywhere.
 *
 * A record has the tags of its rows alone. The others in that block are kept as they are found:
 * whatever has changed them since they were last durable is in a record too. They get the element's
 * last write id, unless theirs shows that they were stale before the epoch.
 */
#pragma once

#include "raid/journal.h"

struct redo;

/* `kept_places` is a range set of places in which no hole is to be made, and outlasts the redo. */
struct redo *redo_new(struct group *group, uint32_t member, const GArray *kept_places);
void redo_free(struct redo *redo);

/*
 * With no `payload` the record is damaged, and its rows are made unreadable. Holes cannot be taken
 * back, so they are made only for a transaction that is `complete` on every member.
 */
int redo_record(struct redo *redo, const struct journal_header *header, uint8_t *payload,
                bool complete);

/* After the last record. Adds to the range set the stripes in which it has left bad tags. */
int redo_finish(struct redo *redo, GArray *damaged);
