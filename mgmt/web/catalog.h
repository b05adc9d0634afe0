/* The table of commands and attributes as JSON, from which the page makes its forms. */
#pragma once

#include <json-glib/json-glib.h>

/* An array of kinds, whose type is in types.js. */
JsonNode *catalog_to_json(void);
