#include "mgmt/cli/chaos_plan.h"

#include "array/hardware/power_rules.h"
#include "base/checksum.h"
#include "config/config.h"
#include "config/slot.h"

/* So that a system drive is always left, wherever they are. */
#define MOST_HARMS (SYSTEM_DRIVES - 1)

/* Well short of those at which a drive is replaced for good. */
#define MOST_ERRORS 30

/* Well within the shortest time limit that a drive can have. */
#define LONGEST_DELAY_MS 20

#define SHORTEST_PAUSE_MS 20
#define LONGEST_PAUSE_MS 200
#define PATIENCE " timeout=24h"

enum harm_kind {
    HARM_PULL,
    HARM_FAIL,
    HARM_CORRUPT,
    HARM_SLOW,
    HARM_CONTROLLER,
    HARM_SIDE,
    HARM_KIND_COUNT,
};

struct harm {
    enum harm_kind kind;
    char victim[NAME_MAX_LENGTH + 1]; /* a slot, a controller or a side */
    char group[NAME_MAX_LENGTH + 1];  /* empty but for a slot */
};

struct chaos_plan {
    uint64_t state;
    GArray *harms; /* that have not been mended */
};

struct chaos_plan *chaos_plan_new(uint64_t seed)
{
    struct chaos_plan *chaos_plan = g_new(struct chaos_plan, 1);
    *chaos_plan = (struct chaos_plan){mix64(~seed), g_array_new(FALSE, FALSE, sizeof(struct harm))};
    return chaos_plan;
}

void chaos_plan_free(struct chaos_plan *chaos_plan)
{
    g_array_unref(chaos_plan->harms);
    g_free(chaos_plan);
}

static uint32_t draw(struct chaos_plan *chaos_plan, uint32_t choices)
{
    return (uint32_t)(mix64(++chaos_plan->state) % choices);
}

uint32_t chaos_plan_pause_ms(struct chaos_plan *chaos_plan)
{
    return SHORTEST_PAUSE_MS + draw(chaos_plan, LONGEST_PAUSE_MS - SHORTEST_PAUSE_MS + 1);
}

static void deed_clear(gpointer deed)
{
    g_free(((struct deed *)deed)->words);
}

static GArray *deeds_new(void)
{
    GArray *deeds = g_array_new(FALSE, FALSE, sizeof(struct deed));
    g_array_set_clear_func(deeds, deed_clear);
    return deeds;
}

G_GNUC_PRINTF(3, 4)
static void add(GArray *deeds, enum deed_kind kind, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const struct deed deed = {kind, g_strdup_vprintf(format, arguments)};
    va_end(arguments);
    g_array_append_val(deeds, deed);
}

static const struct harm *harm_at(const GArray *harms, guint index)
{
    return &g_array_index(harms, struct harm, index);
}

static const struct harm *harm_to(const struct chaos_plan *chaos_plan, const char *victim)
{
    for (guint i = 0; i < chaos_plan->harms->len; i++) {
        if (g_str_equal(harm_at(chaos_plan->harms, i)->victim, victim))
            return harm_at(chaos_plan->harms, i);
    }
    return NULL;
}

/* With every other harm to its group. */
static GArray *mend(struct chaos_plan *chaos_plan, guint index)
{
    static const char *const cures[] = {"drive insert", "drive heal", NULL,
                                        "drive heal",   "sp boot",    "power heal"};
    const struct harm chosen = *harm_at(chaos_plan->harms, index);
    GArray *deeds = deeds_new();
    bool corrupted = false;
    for (guint i = chaos_plan->harms->len; i-- > 0;) {
        const struct harm *harm = harm_at(chaos_plan->harms, i);
        if (!g_str_equal(harm->group, chosen.group))
            continue;
        if (cures[harm->kind])
            add(deeds, DEED_COMMAND, "%s %s", cures[harm->kind], harm->victim);
        corrupted |= harm->kind == HARM_CORRUPT;
        g_array_remove_index(chaos_plan->harms, i);
    }
    if (chosen.group[0])
        add(deeds, DEED_WAIT, "group %s state=optimal" PATIENCE, chosen.group);
    if (corrupted)
        add(deeds, DEED_JOB, "group verify %s", chosen.group);
    return deeds;
}

GArray *chaos_plan_mend_next(struct chaos_plan *chaos_plan)
{
    return chaos_plan->harms->len > 0 ? mend(chaos_plan, 0) : deeds_new();
}

static bool has(JsonObject *object, const char *key, const char *value)
{
    return g_str_equal(json_object_get_string_member(object, key), value);
}

static void offer(GArray *offers, enum harm_kind kind, const char *victim, const char *group)
{
    struct harm harm = {.kind = kind};
    g_strlcpy(harm.victim, victim, sizeof harm.victim);
    g_strlcpy(harm.group, group, sizeof harm.group);
    g_array_append_val(offers, harm);
}

static bool is_sound(JsonObject *drive)
{
    return drive && has(drive, "state", "member") &&
           json_array_get_length(json_object_get_array_member(drive, "faults")) == 0;
}

/* How many more it can lose, or -1 if somebody else is at work on it. */
static int64_t margin_of(const struct chaos_plan *chaos_plan, JsonObject *group, GHashTable *drives)
{
    JsonArray *slots = json_object_get_array_member(group, "drives");
    const int64_t level = json_object_get_int_member(group, "level");
    int64_t margin = (level != 0) + (level == 6);
    bool is_harmed = false;
    for (guint i = 0; i < json_array_get_length(slots); i++) {
        const char *slot = json_array_get_string_element(slots, i);
        if (!harm_to(chaos_plan, slot) && !is_sound(g_hash_table_lookup(drives, slot)))
            return -1;
    }
    for (guint i = 0; i < chaos_plan->harms->len; i++) {
        const struct harm *harm = harm_at(chaos_plan->harms, i);
        is_harmed |= has(group, "name", harm->group);
        margin -= has(group, "name", harm->group) && harm->kind != HARM_SLOW;
    }
    return json_object_get_null_member(group, "hold") &&
                   (is_harmed || has(group, "state", "optimal"))
               ? margin
               : -1;
}

static void offer_members(const struct chaos_plan *chaos_plan, JsonObject *group,
                          GHashTable *drives, GArray *const *offers)
{
    JsonArray *slots = json_object_get_array_member(group, "drives");
    const char *name = json_object_get_string_member(group, "name");
    const int64_t margin = margin_of(chaos_plan, group, drives);
    for (guint i = 0; margin >= 0 && i < json_array_get_length(slots); i++) {
        const char *slot = json_array_get_string_element(slots, i);
        uint32_t number;
        if (harm_to(chaos_plan, slot) || !slot_parse(slot, &number) || number < SYSTEM_DRIVES)
            continue;
        const int64_t errors =
            json_object_get_int_member(g_hash_table_lookup(drives, slot), "errors");
        for (enum harm_kind kind = margin > 0 ? HARM_PULL : HARM_SLOW; kind <= HARM_SLOW; kind++) {
            if (kind != HARM_CORRUPT || errors < MOST_ERRORS)
                offer(offers[kind], kind, slot, name);
        }
    }
}

/* One is always left up. A side is only worth offering if it has several. */
static void offer_controllers(const struct chaos_plan *chaos_plan, JsonArray *controllers,
                              GArray *const *offers)
{
    const guint count = MIN(json_array_get_length(controllers), MAX_CONTROLLERS);
    uint32_t up = 0;
    for (enum controller controller = CONTROLLER_A; controller < count; controller++) {
        if (harm_to(chaos_plan, controller_names[controller]) ||
            harm_to(chaos_plan, part_names[side_part(controller)]))
            continue;
        if (!has(json_array_get_object_element(controllers, controller), "state", "up"))
            return;
        up |= bit(controller);
    }
    FOR_EACH_BIT (controller, count_bits(up) > 1 ? up : 0)
        offer(offers[HARM_CONTROLLER], HARM_CONTROLLER, controller_names[controller], "");
    if (count == FIRST_CONTROLLERS || !(up & controllers_on_side(SIDE_A)) ||
        !(up & controllers_on_side(SIDE_B)))
        return;
    offer(offers[HARM_SIDE], HARM_SIDE, part_names[PART_SIDE_A], "");
    offer(offers[HARM_SIDE], HARM_SIDE, part_names[PART_SIDE_B], "");
}

static void offer_all(const struct chaos_plan *chaos_plan, JsonObject *status,
                      GArray *const *offers)
{
    JsonArray *drives = json_object_get_array_member(status, "drives");
    JsonArray *groups = json_object_get_array_member(status, "groups");
    g_autoptr(GHashTable) by_slot = g_hash_table_new(g_str_hash, g_str_equal);
    for (guint i = 0; i < json_array_get_length(drives); i++) {
        JsonObject *drive = json_array_get_object_element(drives, i);
        g_hash_table_insert(by_slot, (char *)json_object_get_string_member(drive, "slot"), drive);
    }
    for (guint i = 0; i < json_array_get_length(groups); i++)
        offer_members(chaos_plan, json_array_get_object_element(groups, i), by_slot, offers);
    offer_controllers(chaos_plan, json_object_get_array_member(status, "sps"), offers);
}

static GArray *inflict(struct chaos_plan *chaos_plan, const struct harm *harm)
{
    static const char *const commands[] = {"drive pull", "drive fail", NULL,
                                           NULL,         "sp fail",    "power fault"};
    GArray *deeds = deeds_new();
    if (harm->kind == HARM_CORRUPT)
        add(deeds, DEED_ATTEMPT, "drive fault %s corrupt seed=%u", harm->victim,
            draw(chaos_plan, UINT16_MAX));
    else if (harm->kind == HARM_SLOW)
        add(deeds, DEED_COMMAND, "drive fault %s slow delay=%ums", harm->victim,
            1 + draw(chaos_plan, LONGEST_DELAY_MS));
    else
        add(deeds, DEED_COMMAND, "%s %s", commands[harm->kind], harm->victim);
    g_array_append_vals(chaos_plan->harms, harm, 1);
    return deeds;
}

/* The kind is drawn first, or controllers would seldom come up among many drives. */
GArray *chaos_plan_step(struct chaos_plan *chaos_plan, JsonObject *status)
{
    const guint harms = chaos_plan->harms->len;
    if (draw(chaos_plan, MOST_HARMS) < harms)
        return mend(chaos_plan, draw(chaos_plan, harms));
    GArray *offers[HARM_KIND_COUNT];
    g_autoptr(GPtrArray) kinds = g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    for (enum harm_kind kind = 0; kind < HARM_KIND_COUNT; kind++)
        g_ptr_array_add(kinds, offers[kind] = g_array_new(FALSE, FALSE, sizeof(struct harm)));
    offer_all(chaos_plan, status, offers);
    for (guint kind = HARM_KIND_COUNT; kind-- > 0;) {
        if (offers[kind]->len == 0)
            g_ptr_array_remove_index(kinds, kind);
    }
    if (kinds->len == 0)
        return chaos_plan_mend_next(chaos_plan);
    const GArray *chosen = kinds->pdata[draw(chaos_plan, kinds->len)];
    return inflict(chaos_plan, harm_at(chosen, draw(chaos_plan, chosen->len)));
}
