/* Rates and latencies, from two readings of ctl/status.json. */
#pragma once

#include "base/text.h"

#include <json-glib/json-glib.h>

/* Of a LUN or a drive, all by the second. Each pair is reads, then writes. */
struct rates {
    JsonObject *object;
    double requests[2];
    double bytes[2];
    double time[2]; /* the sum of their latencies */
    double busy;    /* of a drive: from 0 to 1 */
};

/*
 * Of struct rates, for each object in the list `kind`. One is found in `before` by its text `key`.
 * With no `before`, they are those of the counters as they stand.
 */
GArray *rates_between(JsonObject *before, JsonObject *now, double seconds, const char *kind,
                      const char *key);

struct short_text latency_text(double time, double requests);

static inline const char *text_in(JsonObject *object, const char *key)
{
    return json_object_get_string_member_with_default(object, key, "");
}
