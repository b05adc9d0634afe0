/*
 * Repairing a stripe map that has *gaps*: holders or places of which no member has a good copy.
 * Looking up a stripe in a gap gives -EUCLEAN.
 *
 * A gap may be only *hidden*: on a member that is away, or behind a fault that can be healed. It is
 * then left open, unless a write or a spare needs it closed. Recovery does the work, around its
 * replay of the journal. A stripe that has to be given up gets write ids that no sector has. It is
 * then lost like any other: it gives EIO, is listed, and is healed by a write. Those ids are stored
 * before the page that depends on them, so a crash only leads to the same repair again.
 */
#pragma once

#include "raid/journal_scan.h"
#include "raid/stripe_batch.h"

#define MAP_LEFT_OPEN (-ECANCELED)

/* Whether gaps may be only hidden, with those members present. Needs the gate. */
bool map_may_be_hidden(const struct group *group, uint32_t present);

/*
 * With the gate exclusive, before and after the journal is replayed. `scan` may be NULL. Unless the
 * map `is_needed`, they give MAP_LEFT_OPEN rather than give up what may be only hidden.
 */
int map_repair_begin(struct group *group, uint32_t members, bool is_needed,
                     const struct journal_scan *scan);
int map_repair_finish(struct group *group, uint32_t members, bool is_needed);

/* For a reader that has met a gap: while it is left open, its stripes count as lost. */
void stripe_batch_list_gaps(const struct stripe_batch *batch);

/* With the gate exclusive: takes off that list the stripes that turn out to be unwritten. */
void group_unlist_unwritten(struct group *group);

/* map_places.c. The first gives the stripes that the journal names the places that they had. */
int places_recall(const struct journal_scan *scan);

/*
 * Gives each stripe a place of its own, also in a map that has been put together from images of
 * several ages. The first adds to the range set the written stripes that it cannot find, and those
 * are left to the second.
 */
int places_find_stripes(struct group *group, uint32_t members, GArray *missing);
int places_share_out(struct group *group, uint32_t members, const GArray *missing);
