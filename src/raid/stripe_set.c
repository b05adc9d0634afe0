#include "raid/stripe_set.h"

_Static_assert(MAP_PAGE_STRIPES % 8 == 0, "no byte is in two pages");

struct stripe_set stripe_set_new(uint64_t stripes)
{
    const uint64_t page_count = divide_up(stripes, MAP_PAGE_STRIPES);
    return (struct stripe_set){0, page_count, g_new0(uint8_t *, page_count)};
}

void stripe_set_clear(struct stripe_set *set)
{
    for (uint64_t i = 0; i < set->page_count; i++)
        g_free(set->pages[i]);
    g_free((void *)set->pages);
}

static uint8_t *byte_of(const struct stripe_set *set, uint64_t stripe)
{
    return set->pages[stripe / MAP_PAGE_STRIPES] + stripe % MAP_PAGE_STRIPES / 8;
}

bool stripe_set_has(const struct stripe_set *set, uint64_t stripe)
{
    const uint64_t page = stripe / MAP_PAGE_STRIPES;
    return page < set->page_count && set->pages[page] && has_bit(*byte_of(set, stripe), stripe % 8);
}

void stripe_set_add(struct stripe_set *set, uint64_t stripe)
{
    uint8_t **page = &set->pages[stripe / MAP_PAGE_STRIPES];
    if (!*page)
        *page = g_malloc0(MAP_PAGE_STRIPES / 8);
    set->count += !stripe_set_has(set, stripe);
    *byte_of(set, stripe) |= (uint8_t)bit(stripe % 8);
}

bool stripe_set_take(struct stripe_set *set, uint64_t stripe)
{
    if (!stripe_set_has(set, stripe))
        return false;
    *byte_of(set, stripe) &= (uint8_t)~bit(stripe % 8);
    set->count--;
    return true;
}

uint64_t stripe_set_next(const struct stripe_set *set, uint64_t from)
{
    while (set->count > 0 && from / MAP_PAGE_STRIPES < set->page_count) {
        if (stripe_set_has(set, from))
            return from;
        from =
            set->pages[from / MAP_PAGE_STRIPES] ? from + 1 : round_up(from + 1, MAP_PAGE_STRIPES);
    }
    return NO_STRIPE;
}
