/*
 * A *scan* is a run of long reads, as in a copy. A host keeps several of those under way, so they
 * arrive out of order and make no stream. Pure.
 */
#pragma once

#include "base/range.h"

/* Extends the scan by a read that has missed, or starts another. Short reads leave it alone. */
void scan_follow(struct range *scan, struct range request);

/* Whether the read is so far into the scan that its pages would be released before any other use.
 */
bool scan_passes_by(struct range scan, struct range request);
