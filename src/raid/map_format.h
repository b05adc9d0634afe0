/* A page of the stripe map as it is stored, and putting one together from its copies. Pure. */
#pragma once

#include "geometry/raid_layout.h"

/* As an expected version: the page has never been stored; its directory has been lost. */
#define NO_VERSION 0U
#define FORGOTTEN_VERSION UINT32_MAX

/* A page is valid only in the group, and under the number, for which it was made. */
struct page_address {
    uint64_t group_id;
    uint64_t number;
};

void map_page_encode(struct page_address address, uint32_t version,
                     const uint8_t content[MAP_PAGE_BYTES], uint8_t block[BLOCK_BYTES]);

/*
 * A sector that is older than expected has missed a write. One that is newer is from a checkpoint
 * that was cut short, and is as good, since the journal is still there to replay.
 */
struct page_merge {
    struct page_address address;
    uint32_t expected; /* with NO_VERSION, the newest is taken */
    uint8_t *content;

    uint32_t versions[MAP_PAGE_SECTORS]; /* of the sectors taken so far */
    bool uneven;                         /* not every sector seen had the same version */
    bool saw_stale;                      /* some sector was sound, but older than expected */
};

/* Takes what is better in that copy. False if any of its sectors is damaged or stale. */
bool page_merge_add(struct page_merge *merge, const uint8_t block[BLOCK_BYTES]);

/* Whether every sector has been found in the expected version. */
bool page_merge_is_exact(const struct page_merge *merge);

/* Fills the sectors that have not been found with ones, which stand for what is forgotten.
 */
void page_merge_give_up(const struct page_merge *merge);
