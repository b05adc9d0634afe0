#include "mgmt/cli/rates.h"

/* A counter that has fallen has started again. */
static double rise(JsonObject *before, JsonObject *now, const char *key)
{
    const double from = before ? json_object_get_double_member_with_default(before, key, 0) : 0;
    const double to = json_object_get_double_member_with_default(now, key, 0);
    return to >= from ? to - from : to;
}

GArray *rates_between(JsonObject *before, JsonObject *now, double seconds, const char *kind,
                      const char *key)
{
    JsonArray *former = before ? json_object_get_array_member(before, kind) : NULL;
    g_autoptr(GHashTable) by_key = g_hash_table_new(g_str_hash, g_str_equal);
    for (guint i = 0; former && i < json_array_get_length(former); i++) {
        JsonObject *object = json_array_get_object_element(former, i);
        g_hash_table_insert(by_key, (char *)text_in(object, key), object);
    }
    JsonArray *objects = json_object_get_array_member(now, kind);
    GArray *all = g_array_new(FALSE, FALSE, sizeof(struct rates));
    for (guint i = 0; i < json_array_get_length(objects); i++) {
        JsonObject *to = json_array_get_object_element(objects, i);
        JsonObject *from = g_hash_table_lookup(by_key, text_in(to, key));
        const struct rates rates = {
            to,
            {rise(from, to, "reads") / seconds, rise(from, to, "writes") / seconds},
            {rise(from, to, "read-bytes") / seconds, rise(from, to, "written-bytes") / seconds},
            {rise(from, to, "read-time") / seconds, rise(from, to, "write-time") / seconds},
            MIN(rise(from, to, "busy-time") / seconds, 1),
        };
        g_array_append_val(all, rates);
    }
    return all;
}

struct short_text latency_text(double time, double requests)
{
    struct short_text text = {"-"};
    const double micros = requests > 0 ? 1e6 * time / requests : 0;
    if (requests > 0)
        g_snprintf(text.text, sizeof text.text, micros < 1000 ? "%.0fus" : "%.1fms",
                   micros < 1000 ? micros : micros / 1000);
    return text;
}
