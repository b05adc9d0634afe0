/* How hot the places of a tier are, for people to look at. */
#include "pool/internal.h"

void pool_heat(struct pool *pool, enum tier tier, struct heat *heat)
{
    struct store_load loads[POOL_MAX_STORES];
    uint32_t firsts[POOL_MAX_STORES]; /* of each store, among the places of the tier */
    *heat = (struct heat){0};
    LOCK_SCOPE(&pool->mutex);
    const uint32_t count = store_loads(pool, loads);
    for (uint32_t i = 0; i < count; i++) {
        firsts[i] = heat->slices;
        heat->slices += loads[i].tier == tier ? loads[i].slices : 0;
    }
    heat->slices_a_cell = (uint32_t)MAX(divide_up(heat->slices, HEAT_CELLS), 1);
    heat->count = (uint32_t)divide_up(heat->slices, heat->slices_a_cell);
    for (uint32_t i = 0; i < heat->count; i++)
        heat->cells[i] = -1;
    for (uint32_t i = 0; pool->loaded && i < pool->counters[COUNTER_SLICES_MADE]; i++) {
        const struct slice *slice = slice_at(pool, i);
        const uint32_t place = slice->place;
        const struct store *store = place != 0 ? store_of(pool, place - 1) : NULL;
        if (!store || store->tier != tier)
            continue;
        const uint32_t within = place - 1 - store->first_slice;
        const float temperature = slice->temperature + (float)store->requests[within];
        float *cell =
            &heat->cells[(firsts[store_number(pool, place - 1)] + within) / heat->slices_a_cell];
        *cell = MAX(*cell, temperature);
    }
}
