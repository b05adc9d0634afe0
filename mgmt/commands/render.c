#include "mgmt/commands/render.h"

#include <string.h>

#define COLUMN_GAP 2
#define KEY_WIDTH 15

static bool has_lines(const struct attribute *attribute)
{
    return attribute->type == VALUE_LINES || attribute->type == VALUE_RANGES ||
           attribute->type == VALUE_RECORDS;
}

static char *text_of(const struct attribute *attribute, const struct object *object)
{
    GString *text = g_string_new(NULL);
    attribute->get(object, text);
    return g_string_free(text, FALSE);
}

void render_attribute(const struct attribute *attribute, const struct object *object, GString *out)
{
    attribute->get(object, out);
    if (!has_lines(attribute))
        g_string_append_c(out, '\n');
}

void render_object(const struct kind *kind, const struct object *object, GString *out)
{
    if (kind->subject)
        g_string_append_printf(out, "%-*s %s\n", KEY_WIDTH, kind->subject->key, object->name);
    for (const struct attribute *attribute = kind->attributes; attribute->name; attribute++) {
        g_autofree char *text = text_of(attribute, object);
        g_auto(GStrv) lines = g_strsplit(g_strchomp(text), "\n", -1);
        if (!lines[0])
            g_string_append_printf(out, "%s\n", attribute->name);
        for (char **line = lines; *line; line++)
            g_string_append_printf(out, "%-*s %s\n", KEY_WIDTH, attribute->name, *line);
    }
}

static char *cell_of(const struct attribute *attribute, const struct object *object)
{
    g_autofree char *text = text_of(attribute, object);
    if (*text == '\0')
        return g_strdup("-");
    if (attribute->type == VALUE_SIZE)
        return g_strdup(size_text(g_ascii_strtoull(text, NULL, 10)).text);
    return g_strconcat(text, attribute->type == VALUE_PERCENT ? "%" : "", NULL);
}

/* The heading if there is no object. */
static void add_row(GPtrArray *cells, const struct kind *kind, const struct object *object)
{
    g_ptr_array_add(cells, object ? g_strdup(object->name) : g_ascii_strup(kind->name, -1));
    for (const struct attribute *attribute = kind->attributes; attribute->name; attribute++) {
        if (attribute->listed)
            g_ptr_array_add(cells, object ? cell_of(attribute, object)
                                          : g_ascii_strup(attribute->name, -1));
    }
}

void render_table(const struct kind *kind, const GArray *objects, GString *out)
{
    g_autoptr(GPtrArray) cells = g_ptr_array_new_with_free_func(g_free);
    add_row(cells, kind, NULL);
    const guint columns = cells->len;
    for (guint i = 0; i < objects->len; i++)
        add_row(cells, kind, &g_array_index(objects, struct object, i));
    render_cells(cells, columns, out);
}

void render_cells(const GPtrArray *cells, guint columns, GString *out)
{
    g_autofree size_t *widths = g_new0(size_t, columns);
    for (guint i = 0; i < cells->len; i++)
        widths[i % columns] = MAX(widths[i % columns], strlen(cells->pdata[i]));
    for (guint i = 0; i < cells->len; i++) {
        const char *cell = cells->pdata[i];
        if (i % columns == columns - 1)
            g_string_append_printf(out, "%s\n", cell);
        else
            g_string_append_printf(out, "%-*s", (int)widths[i % columns] + COLUMN_GAP, cell);
    }
}

static JsonNode *range_to_json(const char *line)
{
    char *rest;
    g_autoptr(JsonObject) range = json_object_new();
    json_object_set_int_member(range, "offset", g_ascii_strtoll(line, &rest, 10));
    json_object_set_int_member(range, "length", g_ascii_strtoll(rest, NULL, 10));
    return json_node_init_object(json_node_alloc(), range);
}

static JsonNode *list_to_json(const char *text, enum value_type type)
{
    g_autoptr(JsonArray) array = json_array_new();
    g_auto(GStrv) items =
        g_strsplit(text, type == VALUE_SLOTS || type == VALUE_NAMES ? " " : "\n", -1);
    for (char **item = items; *item && **item; item++) {
        if (type == VALUE_RANGES)
            json_array_add_element(array, range_to_json(*item));
        else
            json_array_add_string_element(array, *item);
    }
    return json_node_init_array(json_node_alloc(), array);
}

static JsonNode *value_to_json(const char *text, enum value_type type)
{
    switch (type) {
    case VALUE_NAMES:
    case VALUE_SLOTS:
    case VALUE_LINES:
    case VALUE_RANGES:
        return list_to_json(text, type);
    case VALUE_NUMBER:
    case VALUE_SIZE:
    case VALUE_TIME:
    case VALUE_PERCENT:
    case VALUE_SPEED:
        if (*text == '\0')
            return json_node_init_null(json_node_alloc());
        if (strchr(text, '.'))
            return json_node_init_double(json_node_alloc(), g_ascii_strtod(text, NULL));
        return json_node_init_int(json_node_alloc(), g_ascii_strtoll(text, NULL, 10));
    case VALUE_REAL:
        return json_node_init_double(json_node_alloc(), g_ascii_strtod(text, NULL));
    default:
        return json_node_init_string(json_node_alloc(), text);
    }
}

/* A name stays text even if it is all digits. */
static void add_detail(JsonObject *details, const char *key, const char *word)
{
    const bool is_number =
        word[strspn(word, G_CSET_DIGITS ".")] == '\0' && !g_str_equal(key, "name");
    if (g_str_equal(word, "-"))
        json_object_set_null_member(details, key);
    else
        json_object_set_member(details, key,
                               value_to_json(word, is_number ? VALUE_NUMBER : VALUE_TEXT));
}

static JsonNode *details_to_json(const char *text, const char *columns)
{
    g_autoptr(JsonArray) array = json_array_new();
    g_auto(GStrv) keys = g_strsplit(columns, " ", -1);
    g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
    for (char **line = lines; *line && **line; line++) {
        JsonObject *details = json_object_new();
        char *message = strstr(*line, MESSAGE_WORD);
        if (message)
            *message = '\0';
        g_auto(GStrv) words = g_strsplit(*line, " ", -1);
        char **key = keys;
        for (char **word = words; *word; word++) {
            g_auto(GStrv) pair = g_strsplit(*word, "=", 2);
            if (pair[0] && pair[1])
                add_detail(details, pair[0], pair[1]);
            else if (*key)
                add_detail(details, *key++, *word);
        }
        if (message)
            json_object_set_string_member(details, "message", message + strlen(MESSAGE_WORD));
        json_array_add_object_element(array, details);
    }
    return json_node_init_array(json_node_alloc(), array);
}

static JsonNode *object_to_json(const struct kind *kind, const struct object *object, bool alone)
{
    g_autoptr(JsonObject) members = json_object_new();
    if (kind->subject)
        json_object_set_member(members, kind->subject->key,
                               value_to_json(object->name, kind->subject->type));
    for (const struct attribute *attribute = kind->attributes; attribute->name; attribute++) {
        if (attribute->long_list && !alone)
            continue;
        g_autofree char *text = text_of(attribute, object);
        json_object_set_member(members, attribute->name,
                               attribute->type == VALUE_RECORDS
                                   ? details_to_json(text, "")
                                   : value_to_json(text, attribute->type));
        if (attribute->details.key)
            json_object_set_member(members, attribute->details.key,
                                   details_to_json(text, attribute->details.columns));
    }
    return json_node_init_object(json_node_alloc(), members);
}

/* JSON-GLib 1.6 writes 2e-14 as 2e-14.0, which is no JSON. A line of text ends with a quote. */
static void mend_exponent(GString *out)
{
    const gsize end = out->len - (out->len > 0 && out->str[out->len - 1] == ',');
    if (end < strlen("0e+0.0") || strncmp(out->str + end - 2, ".0", 2) != 0)
        return;
    gsize digits = end - 2;
    while (digits > 2 && g_ascii_isdigit(out->str[digits - 1]))
        digits--;
    if (out->str[digits - 2] == 'e' && strchr("+-", out->str[digits - 1]))
        g_string_erase(out, (gssize)end - 2, 2);
}

/* Takes `node`. A line break in JSON is never inside a string. */
static void append_indented(JsonNode *node, int depth, GString *out)
{
    g_autofree char *text = json_to_string(node, TRUE);
    json_node_unref(node);
    const char *line = text;
    for (const char *end; (end = strchr(line, '\n')); line = end + 1) {
        g_string_append_len(out, line, end - line);
        mend_exponent(out);
        g_string_append_c(out, '\n');
        for (int i = 0; i < depth; i++)
            g_string_append(out, JSON_INDENT);
    }
    g_string_append(out, line);
}

void render_object_json(const struct kind *kind, const struct object *object, int depth,
                        GString *out)
{
    append_indented(object_to_json(kind, object, true), depth, out);
}

static void append_list(const struct kind *kind, const GArray *objects, int depth, GString *out,
                        struct spool *spool)
{
    const int width = (int)strlen(JSON_INDENT);
    g_string_append_c(out, '[');
    for (guint i = 0; i < objects->len; i++) {
        g_string_append_printf(out, "%s\n%*s", i > 0 ? "," : "", (depth + 1) * width, "");
        append_indented(object_to_json(kind, &g_array_index(objects, struct object, i), false),
                        depth + 1, out);
        if (spool)
            spool_pack(spool);
    }
    if (objects->len > 0)
        g_string_append_printf(out, "\n%*s", depth * width, "");
    g_string_append_c(out, ']');
}

void render_list_json(const struct kind *kind, const GArray *objects, int depth, GString *out)
{
    append_list(kind, objects, depth, out, NULL);
}

void render_list_packed(const struct kind *kind, const GArray *objects, int depth,
                        struct spool *spool)
{
    append_list(kind, objects, depth, spool->tail, spool);
}

void render_json(JsonNode *node, GString *out)
{
    append_indented(node, 0, out);
    g_string_append_c(out, '\n');
}
