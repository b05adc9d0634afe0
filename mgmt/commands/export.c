/*
 * Settings come from the table: each parameter of a kind's `set` is printed with the value of the
 * attribute of its name. Only the making of objects has code for each kind.
 */
#include "mgmt/commands/export.h"

#include "array/caches/fast_cache.h"
#include "array/pools/pool_table.h"
#include "mgmt/commands/export_slots.h"
#include "mgmt/commands/render.h"
#include "mgmt/common/words.h"

struct exporter {
    struct control *control;
    GArray *groups; /* of struct group_info */
    struct slot_plan *plan;
    GHashTable *group_names; /* what each is called in the new array */
    GString *out;
};

static char *value_of(const struct kind *kind, const struct object *object, const char *name)
{
    GString *text = g_string_new(NULL);
    const struct attribute *attribute = table_attribute(kind, name, NULL);
    if (attribute)
        attribute->get(object, text);
    return g_string_free(text, FALSE);
}

static void add_size(GString *out, const char *key, uint64_t bytes)
{
    static const char *const suffixes[] = {"", "K", "M", "G", "T", "P", "E"};
    size_t power = 0;
    for (; bytes != 0 && bytes % KIB == 0; bytes /= KIB)
        power++;
    g_string_append_printf(out, " %s=%" G_GUINT64_FORMAT "%s", key, bytes, suffixes[power]);
}

static void add_slots(GString *out, const GArray *slots)
{
    const uint32_t *all = (const uint32_t *)(const void *)slots->data;
    for (guint first = 0, last = 0; first < slots->len; first = ++last) {
        while (last + 1 < slots->len && all[last + 1] == all[last] + 1)
            last++;
        g_string_append_printf(out, "%s%s", first > 0 ? "," : "", slot_text(all[first]).text);
        if (last > first)
            g_string_append_printf(out, "..%s", slot_text(all[last]).text);
    }
}

/* Nothing for a value that is empty. */
static void add_attribute(GString *out, const struct kind *kind, const struct object *object,
                          const char *name)
{
    g_autofree char *value = value_of(kind, object, name);
    if (*value == '\0')
        return;
    const enum value_type type = table_attribute(kind, name, NULL)->type;
    if (type == VALUE_SIZE) {
        add_size(out, name, g_ascii_strtoull(value, NULL, 10));
        return;
    }
    if (type == VALUE_NAMES || type == VALUE_SLOTS)
        g_strdelimit(value, " ", ',');
    g_autofree char *word = word_quote_if_needed(value);
    g_string_append_printf(out, " %s=%s%s", name, word, type == VALUE_TIME ? "s" : "");
}

static bool is_one_of(const char *word, const char *first, const char *second)
{
    return g_str_equal(word, first) || g_str_equal(word, second);
}

/* Kinds that have many objects leave out what they have at first. */
static bool needs_setting(const struct kind *kind, const struct object *object, const char *key)
{
    g_autofree char *value = value_of(kind, object, key);
    g_autofree char *setting = g_strconcat(key, "=", value, NULL);
    if (kind == &group_kind)
        return !g_str_equal(setting, "rate=high");
    if (kind == &enclosure_kind)
        return !g_str_equal(setting, "pair=0");
    if (kind == &spare_pool_kind) {
        g_autofree char *usual = value_of(&spares_kind, object, key);
        return !g_str_equal(value, usual);
    }
    if (kind != &lun_kind)
        return true;
    if (is_one_of(key, "tiering", "compress") ||
        (object->lun.pool[0] && g_str_equal(key, "fast-cache")))
        return false;
    return !is_one_of(setting, "fast-cache=on", "volatile=off") &&
           !g_str_equal(setting, object->lun.type == LUN_SNAPSHOT ? "mode=400" : "mode=600");
}

static void add_settings(struct exporter *exporter, const struct kind *kind,
                         const struct object *object)
{
    g_autoptr(GString) settings = g_string_new(NULL);
    for (const struct attribute *attribute = kind->attributes; attribute->name; attribute++) {
        if (table_is_settable(kind, attribute) && needs_setting(kind, object, attribute->name))
            add_attribute(settings, kind, object, attribute->name);
    }
    const char *name = kind == &group_kind
                           ? g_hash_table_lookup(exporter->group_names, object->name)
                           : object->name;
    if (settings->len > 0 && name)
        g_string_append_printf(exporter->out, "%s set%s%s%s\n", kind->name, *name ? " " : "", name,
                               settings->str);
}

static void make_clock(struct exporter *exporter, const struct object *object)
{
    if (array_clock(object->control->array).paused)
        g_string_append(exporter->out, "clock pause\n");
}

static void make_fast_vp(struct exporter *exporter, const struct object *object)
{
    if (pools_are_paused(array_pools(object->control->array)))
        g_string_append(exporter->out, "fast-vp pause\n");
}

/* They come in pairs, and every array has the first. */
static void make_sp(struct exporter *exporter, const struct object *object)
{
    if (controller_pair(object->controller) > 0 && object->controller % 2 == 0)
        g_string_append(exporter->out, "sp add\n");
}

static void add_type_and_size(GString *out, const struct drive_info *drive)
{
    g_string_append_printf(out, " type=%s", drive_type_names[drive->type]);
    add_size(out, "size", drive->size_bytes);
    g_string_append_c(out, '\n');
}

/* A line for each run of drives that are alike. */
static void make_drives(struct exporter *exporter, const struct object *object)
{
    (void)object;
    g_autoptr(GArray) slots = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (uint32_t slot = 0; slot < SYSTEM_DRIVES; slot++) {
        const struct drive_info *drive = slot_plan_drive(exporter->plan, slot);
        if (!drive || (drive->type == DRIVE_SAS && drive->size_bytes == SYSTEM_DRIVE_BYTES))
            continue;
        g_string_append_printf(exporter->out, "drive replace %s", slot_text(slot).text);
        add_type_and_size(exporter->out, drive);
    }
    for (uint32_t slot = SYSTEM_DRIVES; slot < SLOT_COUNT; slot++) {
        const struct drive_info *drive = slot_plan_drive(exporter->plan, slot);
        const struct drive_info *next =
            slot + 1 < SLOT_COUNT ? slot_plan_drive(exporter->plan, slot + 1) : NULL;
        if (!drive)
            continue;
        g_array_append_val(slots, slot);
        if (next && next->type == drive->type && next->size_bytes == drive->size_bytes)
            continue;
        g_string_append(exporter->out, "drive add ");
        add_slots(exporter->out, slots);
        add_type_and_size(exporter->out, drive);
        g_array_set_size(slots, 0);
    }
}

static void add_members(struct exporter *exporter, const struct group_info *group)
{
    g_autoptr(GArray) slots = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    slot_plan_members(exporter->plan, group, slots);
    g_string_append(exporter->out, " drives=");
    add_slots(exporter->out, slots);
}

static void make_group(struct exporter *exporter, const struct object *object)
{
    const struct group_info *group = &object->group;
    if (group->is_pair || group->pool[0] != '\0')
        return;
    g_string_append_printf(exporter->out, "group create %s level=%s", group->name,
                           raid_level_names[group->level]);
    add_members(exporter, group);
    g_string_append_c(exporter->out, '\n');
    g_hash_table_insert(exporter->group_names, g_strdup(group->name), g_strdup(group->name));
}

static gboolean has_value(gpointer key, gpointer value, gpointer wanted)
{
    (void)key;
    return g_str_equal(value, wanted);
}

/* The array names such a group itself. */
static void foresee_name(struct exporter *exporter, const struct group_info *group,
                         const char *owner)
{
    char name[NAME_MAX_LENGTH + 1];
    uint32_t number = 0;
    do
        private_group_name(owner, number++, name);
    while (g_hash_table_find(exporter->group_names, has_value, name));
    g_hash_table_insert(exporter->group_names, g_strdup(group->name), g_strdup(name));
}

static void make_pool(struct exporter *exporter, const struct object *object)
{
    bool exists = false;
    for (guint i = 0; i < exporter->groups->len; i++) {
        const struct group_info *group = &g_array_index(exporter->groups, struct group_info, i);
        if (!g_str_equal(group->pool, object->name))
            continue;
        g_string_append_printf(exporter->out, "pool %s %s", exists ? "expand" : "create",
                               object->name);
        add_members(exporter, group);
        g_string_append_printf(
            exporter->out, " raid=%s",
            raid_config_name((struct raid_config){group->level, group->members}));
        if (!exists)
            add_attribute(exporter->out, &pool_kind, object, "slice");
        g_string_append_c(exporter->out, '\n');
        foresee_name(exporter, group, object->name);
        exists = true;
    }
}

static void make_fast_cache(struct exporter *exporter, const struct object *object)
{
    g_autoptr(GArray) slots = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (guint i = 0; i < exporter->groups->len; i++) {
        const struct group_info *group = &g_array_index(exporter->groups, struct group_info, i);
        if (group->is_pair) {
            slot_plan_members(exporter->plan, group, slots);
            foresee_name(exporter, group, FAST_CACHE_TARGET);
        }
    }
    if (slots->len == 0)
        return;
    g_string_append(exporter->out, "fast-cache create drives=");
    add_slots(exporter->out, slots);
    add_attribute(exporter->out, &fast_cache_kind, object, "pair-size");
    g_string_append_c(exporter->out, '\n');
}

static char *unused_name(struct control *control)
{
    for (uint32_t number = 0;; number++) {
        g_autofree char *name = g_strdup_printf("part%u", number);
        struct object other;
        if (!object_find(control, &lun_kind, name, &other))
            return g_steal_pointer(&name);
    }
}

/* Each part of a metaLUN after the first is made as a LUN, and joined to it. */
static void make_parts(struct exporter *exporter, const struct object *object)
{
    g_autofree char *parts = value_of(&lun_kind, object, "parts");
    g_auto(GStrv) lines = g_strsplit(g_strchomp(parts), "\n", -1);
    g_autofree char *passing = object->lun.type == LUN_META ? unused_name(exporter->control) : NULL;
    uint64_t last_segment = 0;
    for (char **line = lines; *line; line++) {
        g_auto(GStrv) words = g_strsplit(*line, " ", 3);
        const uint64_t segment = g_ascii_strtoull(words[0], NULL, 10);
        const bool is_first = line == lines || !passing;
        g_string_append_printf(exporter->out, "lun create %s", is_first ? object->name : passing);
        add_size(exporter->out, "size", g_ascii_strtoull(words[2], NULL, 10));
        g_string_append_printf(exporter->out, " group=%s\n", words[1]);
        if (!is_first)
            g_string_append_printf(exporter->out, "lun join %s with=%s layout=%s\n", object->name,
                                   passing, segment == last_segment ? "stripe" : "concat");
        last_segment = segment;
    }
}

static void make_lun(struct exporter *exporter, const struct object *object)
{
    const struct lun_info *lun = &object->lun;
    if (lun->type == LUN_SNAPSHOT) {
        g_string_append_printf(exporter->out, "lun snapshot %s as=%s\n", lun->origin, lun->name);
    } else if (lun->pool[0] == '\0') {
        make_parts(exporter, object);
    } else {
        g_string_append_printf(exporter->out, "lun create %s", lun->name);
        add_size(exporter->out, "size", lun->size_bytes);
        g_string_append_printf(exporter->out, " pool=%s thin=%s tiering=%s compress=%s\n",
                               lun->pool, on_off[lun->type == LUN_THIN],
                               tiering_names[lun->tiering], on_off[lun->compress]);
    }
}

/* A new LUN goes to the controller that has fewest, whatever has happened to the others. */
static void give_to_owner(struct exporter *exporter, const struct object *object)
{
    g_string_append_printf(exporter->out, "lun trespass %s to=%s\n", object->name,
                           controller_names[object->lun.usual_owner]);
}

static void make_consistency_group(struct exporter *exporter, const struct object *object)
{
    g_autoptr(GString) luns = g_string_new(NULL);
    add_attribute(luns, &consistency_group_kind, object, "luns");
    if (luns->len > 0)
        g_string_append_printf(exporter->out, "consistency-group create %s%s\n", object->name,
                               luns->str);
}

static void make_fs(struct exporter *exporter, const struct object *object)
{
    g_string_append_printf(exporter->out, "fs create %s\n", object->name);
}

/* In the order in which they need each other. The drives are made together, as part of the array.
 */
static const struct {
    const struct kind *kind;
    void (*make)(struct exporter *exporter, const struct object *object);
} makers[] = {
    {&clock_kind, make_clock},
    {&sp_kind, make_sp},
    {&array_kind, make_drives},
    {&group_kind, make_group},
    {&pool_kind, make_pool},
    {&fast_vp_kind, make_fast_vp},
    {&fast_cache_kind, make_fast_cache},
    {&lun_kind, make_lun},
    {&lun_kind, give_to_owner},
    {&consistency_group_kind, make_consistency_group},
    {&fs_kind, make_fs},
};

static void add_for_each(struct exporter *exporter, const struct kind *kind,
                         void (*make)(struct exporter *exporter, const struct object *object))
{
    g_autoptr(GArray) objects = object_list(exporter->control, kind);
    for (guint i = 0; i < objects->len; i++) {
        const struct object *object = &g_array_index(objects, struct object, i);
        if (make)
            make(exporter, object);
        else
            add_settings(exporter, kind, object);
    }
}

static int compare_lines(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

/* In order of name, since the new array may list its groups in another order. */
static void add_settings_of(struct exporter *exporter, const struct kind *kind)
{
    const gsize start = exporter->out->len;
    add_for_each(exporter, kind, NULL);
    g_auto(GStrv) lines = g_strsplit(g_strchomp(exporter->out->str + start), "\n", -1);
    qsort(lines, g_strv_length(lines), sizeof *lines, compare_lines);
    g_string_truncate(exporter->out, start);
    for (char **line = lines; *line; line++)
        g_string_append_printf(exporter->out, "%s\n", *line);
}

static void reply_as_json(struct call *call, char *profile)
{
    g_autoptr(JsonArray) commands = json_array_new();
    g_auto(GStrv) lines = g_strsplit(g_strchomp(profile), "\n", -1);
    for (char **line = lines; *line; line++)
        json_array_add_string_element(commands, *line);
    render_json(json_node_init_array(json_node_alloc(), commands), call->reply);
}

bool run_export(struct call *call, GError **error)
{
    (void)error;
    g_autoptr(GArray) groups = array_list_groups(call->control->array);
    g_autoptr(slot_plan) plan = slot_plan_new(call->control->array, groups);
    g_autoptr(GHashTable) names = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    g_autoptr(GString) out = g_string_new(NULL);
    struct exporter exporter = {call->control, groups, plan, names, out};
    for (size_t i = 0; i < G_N_ELEMENTS(makers); i++)
        add_for_each(&exporter, makers[i].kind, makers[i].make);
    for (const struct kind *const *kind = all_kinds; *kind; kind++)
        add_settings_of(&exporter, *kind);
    if (call->json)
        reply_as_json(call, out->str);
    else
        g_string_append(call->reply, out->str);
    return true;
}
