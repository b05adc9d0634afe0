#include "pool/tiering.h"

#include <math.h>

#define HALF_LIFE_HOURS 6.0F
#define KEPT_FREE_PERCENT 10U

const char *const tiering_names[] = {"highest", "auto", "high-then-auto", "lowest", NULL};

static bool is_emptier(const struct store_load *a, const struct store_load *b)
{
    const uint64_t left = (uint64_t)a->used * b->slices;
    const uint64_t right = (uint64_t)b->used * a->slices;
    return left != right ? left < right : a->slices > b->slices;
}

/* TIER_COUNT means any. */
uint32_t emptiest_store(const struct store_load *stores, uint32_t count, enum tier tier)
{
    uint32_t best = NO_STORE;
    for (uint32_t i = 0; i < count; i++) {
        if ((tier == TIER_COUNT || stores[i].tier == tier) && stores[i].used < stores[i].slices &&
            (best == NO_STORE || is_emptier(&stores[i], &stores[best])))
            best = i;
    }
    return best;
}

uint32_t first_store(const struct store_load *stores, uint32_t count, enum tiering policy)
{
    if (policy == TIERING_AUTO)
        return emptiest_store(stores, count, TIER_COUNT);
    uint32_t store = NO_STORE;
    for (uint32_t i = 0; i < TIER_COUNT && store == NO_STORE; i++)
        store = emptiest_store(stores, count, policy == TIERING_LOWEST ? TIER_COUNT - 1 - i : i);
    return store;
}

float cool(float temperature, uint64_t hours)
{
    return temperature * exp2f(-(float)hours / HALF_LIFE_HOURS);
}

static int precedence(enum tiering policy)
{
    return policy == TIERING_HIGHEST ? 0 : 1 + (policy == TIERING_LOWEST);
}

/* Of equals, the one that is higher stays so, and nothing moves for nothing. */
static gint compare_ranks(gconstpointer left, gconstpointer right, gpointer context)
{
    const struct store_load *stores = context;
    const struct ranked_slice *a = left;
    const struct ranked_slice *b = right;
    if (precedence(a->policy) != precedence(b->policy))
        return precedence(a->policy) - precedence(b->policy);
    if (a->temperature != b->temperature)
        return a->temperature > b->temperature ? -1 : 1;
    return (int)stores[a->store].tier - (int)stores[b->store].tier;
}

/* A pool that is too full to keep a tenth of each tier free gives that up from the bottom. */
static void count_places(const struct store_load *stores, uint32_t count, uint32_t needed,
                         uint32_t places[TIER_COUNT])
{
    uint32_t slices[TIER_COUNT] = {0};
    for (uint32_t i = 0; i < count; i++)
        slices[stores[i].tier] += stores[i].slices;
    for (uint32_t tier = 0; tier < TIER_COUNT; tier++) {
        places[tier] = slices[tier] - (uint32_t)divide_up(slices[tier] * KEPT_FREE_PERCENT, 100);
        needed -= MIN(needed, places[tier]);
    }
    for (uint32_t tier = TIER_COUNT; tier-- > 0;) {
        const uint32_t more = MIN(needed, slices[tier] - places[tier]);
        places[tier] += more;
        needed -= more;
    }
}

static enum tier take_place(uint32_t places[TIER_COUNT], bool from_bottom)
{
    uint32_t tier = from_bottom ? TIER_COUNT - 1 : 0;
    for (uint32_t i = 1; i < TIER_COUNT && places[tier] == 0; i++)
        tier = from_bottom ? tier - 1 : tier + 1;
    places[tier]--;
    return tier;
}

/* Hottest first, so that the load is spread as well as the data. */
static void even_out(struct store_load *stores, uint32_t count, const GArray *slices,
                     const enum tier *wanted, GArray *moves)
{
    for (guint i = 0; i < slices->len; i++) {
        const struct ranked_slice *slice = &g_array_index(slices, struct ranked_slice, i);
        struct store_load *from = &stores[slice->store];
        const uint32_t to = emptiest_store(stores, count, from->tier);
        if (wanted[i] != from->tier || to == NO_STORE ||
            (uint64_t)(from->used - 1) * stores[to].slices <
                (uint64_t)(stores[to].used + 1) * from->slices)
            continue;
        from->used--;
        stores[to].used++;
        const struct move move = {slice->slice, from->tier, from->tier};
        g_array_append_val(moves, move);
    }
}

static void add_move(struct store_load *stores, uint32_t count, const struct ranked_slice *slice,
                     enum tier to, GArray *moves)
{
    const struct move move = {slice->slice, stores[slice->store].tier, to};
    const uint32_t store = emptiest_store(stores, count, to);
    if (store == NO_STORE)
        return;
    stores[slice->store].used--;
    stores[store].used++;
    g_array_append_val(moves, move);
}

/* Each slice that goes down may make the room for one that goes up, and the reverse. */
static void order_moves(struct store_load *stores, uint32_t count, const GArray *slices,
                        const enum tier *wanted, GArray *moves)
{
    g_autofree bool *planned = g_new0(bool, slices->len + 1);
    for (guint before = G_MAXUINT; before != moves->len;) {
        before = moves->len;
        for (guint step = 0; step < 2 * slices->len; step++) {
            const bool up = step < slices->len;
            const guint i = up ? step : 2 * slices->len - 1 - step;
            const struct ranked_slice *slice = &g_array_index(slices, struct ranked_slice, i);
            const enum tier now = stores[slice->store].tier;
            const guint length = moves->len;
            if (!planned[i] && (up ? wanted[i] < now : wanted[i] > now))
                add_move(stores, count, slice, wanted[i], moves);
            planned[i] |= moves->len > length;
        }
    }
}

GArray *plan_moves(const struct store_load *stores, uint32_t count, GArray *slices)
{
    GArray *moves = g_array_new(FALSE, FALSE, sizeof(struct move));
    g_autofree struct store_load *after = g_memdup2(stores, count * sizeof *stores);
    g_autofree enum tier *wanted = g_new0(enum tier, slices->len + 1);
    uint32_t places[TIER_COUNT];
    count_places(stores, count, slices->len, places);
    g_array_sort_with_data(slices, compare_ranks, after);

    guint end = slices->len;
    for (; end > 0 && g_array_index(slices, struct ranked_slice, end - 1).policy == TIERING_LOWEST;
         end--)
        wanted[end - 1] = take_place(places, true);
    for (guint i = 0; i < end; i++)
        wanted[i] = take_place(places, false);
    order_moves(after, count, slices, wanted, moves);
    even_out(after, count, slices, wanted, moves);
    return moves;
}

uint64_t window_next_start(struct window window, uint64_t now_ms)
{
    return now_ms + DAY_MS - (now_ms + DAY_MS - window.start_ms) % DAY_MS;
}

uint64_t window_end(struct window window, uint64_t now_ms)
{
    const uint64_t open_ms = (now_ms + DAY_MS - window.start_ms) % DAY_MS;
    return open_ms < window.length_ms ? now_ms + (window.length_ms - open_ms) : 0;
}
