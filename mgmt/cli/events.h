/* The event log, as a client reads it. */
#pragma once

#include <json-glib/json-glib.h>

/* An object for a line with no newline. A field that a damaged line lacks is empty. */
JsonNode *event_to_json(const char *line);
