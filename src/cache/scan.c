#include "cache/scan.h"

#include "cache/policy.h"

/* How far out of order a read may come, and how much of a scan's start is kept. */
#define SLACK_BYTES (8 * MIB)
#define KEPT_BYTES (4 * MIB)

#define OVERLAP_MEMORY_BYTES (32 * MIB)

static bool continues(struct range scan, struct range request)
{
    return range_length(scan) > 0 && request.start >= scan.start &&
           request.start + SLACK_BYTES >= scan.end && request.start <= scan.end + SLACK_BYTES;
}

void scan_follow(struct scan *scan, struct range request, bool overlaps)
{
    if (!is_sequential(NULL, request))
        return;
    if (continues(scan->bytes, request))
        scan->bytes = range_join(scan->bytes, request);
    else
        *scan = (struct scan){.bytes = request};
    if (overlaps)
        scan->overlapped_at = scan->bytes.end;
}

bool scan_passes_by(struct scan scan, struct range request)
{
    return is_sequential(NULL, request) && continues(scan.bytes, request) &&
           request.start >= scan.bytes.start + KEPT_BYTES;
}

/* With few cores even a deep queue often has only one read at the drives. */
bool scan_reads_ahead_itself(struct scan scan, struct range request)
{
    return scan_passes_by(scan, request) && scan.overlapped_at > 0 &&
           scan.bytes.end < scan.overlapped_at + OVERLAP_MEMORY_BYTES;
}
