#include "mgmt/commands/table.h"
#include "mgmt/commands/value.h"

static const char *const states[] = {"active", "paused", NULL};

static bool run_pause(struct call *call, GError **error)
{
    return pools_pause_all(array_pools(call->control->array), true, error);
}

static bool run_resume(struct call *call, GError **error)
{
    return pools_pause_all(array_pools(call->control->array), false, error);
}

static const struct verb verbs[] = {
    {"pause", NULL, .run = run_pause,
     .help = "Pause every pool's relocations, those that start later included."},
    {"resume", NULL, .run = run_resume,
     .help = "Let them go on, unless 'pool pause' has paused them too."},
    {0},
};

/* Pools relocate at the same time, so the whole takes as long as the slowest. */
struct scheduled_work {
    uint64_t bytes;
    uint64_t estimate_ms;
};

static struct scheduled_work scheduled_work(const struct object *object)
{
    struct scheduled_work work = {0};
    g_autoptr(GArray) pools = pools_list(array_pools(object->control->array));
    for (guint i = 0; i < pools->len; i++) {
        const struct pool_info *pool = &g_array_index(pools, struct pool_info, i);
        if (!pool->settings.scheduled)
            continue;
        work.bytes += pool->planned_bytes;
        work.estimate_ms = MAX(work.estimate_ms, pool->estimate_ms);
    }
    return work;
}

static void get_estimate(const struct object *object, GString *out)
{
    append_seconds(out, scheduled_work(object).estimate_ms);
}

TEXT_GETTER(get_state, states[pools_are_paused(array_pools(object->control->array))])
NUMBER_GETTER(get_planned, scheduled_work(object).bytes)

static const struct attribute attributes[] = {
    {"state", VALUE_CHOICE, get_state, .help = "Whether pools may move slices.", .choices = states},
    {"planned", VALUE_SIZE, get_planned, .help = "What the pools with schedule=on are to move."},
    {"estimate", VALUE_TIME, get_estimate, .help = "How long that would take."},
    {0},
};

const struct kind fast_vp_kind = {
    "fast-vp", "fast-vp", "The relocation of slices, in all pools together.",
    NULL,      verbs,     attributes,
    NULL,      NULL,
};
