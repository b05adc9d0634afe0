/* Objects as text and as JSON. */
#pragma once

#include "mgmt/commands/table.h"
#include "mgmt/common/spool.h"

#include <json-glib/json-glib.h>

/* What the attribute's file holds. */
void render_attribute(const struct attribute *attribute, const struct object *object, GString *out);
void render_object(const struct kind *kind, const struct object *object, GString *out);
void render_table(const struct kind *kind, const GArray *objects, GString *out);
void render_cells(const GPtrArray *cells, guint columns, GString *out); /* of text, row by row */

#define JSON_INDENT "  "

/*
 * For a value that is so deep in others, and with no line break after it. A list is made an object
 * at a time, since a tree of thousands would take many times the memory of its text.
 */
void render_object_json(const struct kind *kind, const struct object *object, int depth,
                        GString *out);
void render_list_json(const struct kind *kind, const GArray *objects, int depth, GString *out);
void render_list_packed(const struct kind *kind, const GArray *objects, int depth,
                        struct spool *spool);

/* Takes `node`. */
void render_json(JsonNode *node, GString *out);
