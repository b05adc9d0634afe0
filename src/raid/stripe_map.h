/*
 * For each stripe, the set of members that hold its current content: its holders.
 *
 * This one table is both the map of written space and the rebuild log. A stripe with no holders has
 * never been written, or has been zeroed, and reads as zeros whatever the members contain. A member
 * of a written stripe that is not among its holders is behind there, and has to be rebuilt.
 *
 * Pages exist only where something was written, and all that exist are in memory. The journal
 * carries the changes; pages are stored at a checkpoint, on every member. Safe for any thread.
 */
#pragma once

#include "base/range.h"
#include "raid/layout.h"

#define NO_STRIPE UINT64_MAX

struct stripe_map;

/* `layout` outlives it. `salt` is the group's own, so that another group's pages are not valid. */
struct stripe_map *stripe_map_new(const struct layout *layout, uint64_t salt);
void stripe_map_free(struct stripe_map *map);

uint32_t stripe_map_holders(struct stripe_map *map, uint64_t stripe);
void stripe_map_set(struct stripe_map *map, uint64_t stripe, uint32_t holders);
void stripe_map_clear(struct stripe_map *map, struct range stripes);

/* The members stop holding the stripes. A stripe's last holders stay: it must not become zeros. */
void stripe_map_drop(struct stripe_map *map, struct range stripes, uint32_t members);

/* The first stripe in the range that is written; is not; has one of `members` behind. */
uint64_t stripe_map_next_written(struct stripe_map *map, struct range stripes);
uint64_t stripe_map_next_unwritten(struct stripe_map *map, struct range stripes);
uint64_t stripe_map_next_behind(struct stripe_map *map, struct range stripes, uint32_t members);

/* Counts of stripes, answered without a lock. */
uint64_t stripe_map_written(const struct stripe_map *map);
uint64_t stripe_map_behind(const struct stripe_map *map, uint32_t member);

/* Pages, for storing the map. The page of a stripe is `stripe / MAP_PAGE_STRIPES`. */
bool stripe_map_has_page(struct stripe_map *map, uint64_t page);
uint64_t stripe_map_next_page(struct stripe_map *map, uint64_t page); /* NO_STRIPE at the end */
bool stripe_map_page_is_dirty(struct stripe_map *map, uint64_t page);
void stripe_map_mark_stored(struct stripe_map *map);
void stripe_map_encode_page(struct stripe_map *map, uint64_t page, uint8_t block[BLOCK_BYTES]);

/* Start from zeros. */
struct page_loading {
    uint32_t found; /* sectors */
    uint32_t versions[MAP_PAGE_SECTORS];
};

/*
 * Takes the sectors that are valid in this copy of a page, and newer than in the copies before it.
 * The page is dirty if the copies differ or any sector of one is not valid.
 */
void stripe_map_load_page(struct stripe_map *map, uint64_t page, const uint8_t block[BLOCK_BYTES],
                          struct page_loading *loading);

/* A bit for each page that exists, without trailing zero bytes. */
GBytes *stripe_map_directory(struct stripe_map *map);
