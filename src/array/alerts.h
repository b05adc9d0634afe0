/* What is wrong with the array. Alerts are derived from its state, never stored. */
#pragma once

#include "array/array.h"
#include "base/alert.h"

/* Several may have the same type and name, and then say different things of one trouble. */
struct alert {
    enum alert_type type;
    enum array_health health; /* that it alone would give the array */
    char *name;               /* of its object, or ALERT_NO_NAME; one word */
    char *message;            /* a sentence that names the object; printable */
};

/* By an alert's `health`. */
extern const char *const alert_severity_names[];

/* Of struct alert, the worst first. */
GArray *array_alerts(struct array *array);
enum array_health alerts_health(const GArray *alerts);

static inline const struct alert *alert_at(const GArray *alerts, guint index)
{
    return &g_array_index(alerts, struct alert, index);
}
