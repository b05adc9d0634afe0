#include "cache/scan.h"

#include "cache/policy.h"

/* How far out of order a read may come, and how much of a scan's start is kept. */
#define SLACK_BYTES (8 * MIB)
#define KEPT_BYTES (4 * MIB)

static bool continues(struct range scan, struct range request)
{
    return range_length(scan) > 0 && request.start >= scan.start &&
           request.start + SLACK_BYTES >= scan.end && request.start <= scan.end + SLACK_BYTES;
}

void scan_follow(struct range *scan, struct range request)
{
    if (is_sequential(NULL, request))
        *scan = continues(*scan, request) ? range_join(*scan, request) : request;
}

bool scan_passes_by(struct range scan, struct range request)
{
    return is_sequential(NULL, request) && continues(scan, request) &&
           request.start >= scan.start + KEPT_BYTES;
}
