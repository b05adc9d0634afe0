/*
 * A *scan* is a run of long reads, as in a copy. A host keeps several of those under way, so they
 * arrive out of order and make no stream. Pure.
 */
#pragma once

#include "base/range.h"

struct scan {
    struct range bytes;
    uint64_t overlapped_at; /* how far it had got when its reads last overlapped; 0 if never */
};

/*
 * Extends the scan by a read that has missed, or starts another. Short reads leave it alone.
 * `overlaps` says that another read is at the drives.
 */
void scan_follow(struct scan *scan, struct range request, bool overlaps);

/* Whether the read is so far into the scan that its pages would be released before any other use.
 */
bool scan_passes_by(struct scan scan, struct range request);

/* Whether its host keeps the drives busy, so that reading ahead would only add two copies. */
bool scan_reads_ahead_itself(struct scan scan, struct range request);
