/* What is promoted, who keeps how many pages, and when the load is light. Pure. */
#pragma once

#include "base/bits.h"
#include "base/range.h"
#include "config/flash_marks.h"

#define PROMOTING_ACCESSES 3U
#define PROMOTING_PERIOD_SECONDS 600U

/* Recent accesses, in a table of fixed size where the newer of two chunks takes the place. */
#define TRACKED_CHUNKS (1U << 20)

struct tracked {
    uint32_t tag : 30;
    uint32_t accesses : 2;
    uint32_t first_second;
};

/* True from the access on that earns the chunk a page. */
bool tracker_count(struct tracked *table, uint64_t client_id, uint64_t chunk, uint32_t second);
void tracker_forget(struct tracked *table, uint64_t client_id, uint64_t chunk);

/* The pages that no other client can take from one. */
uint64_t minimal_pages(uint64_t all_pages, uint32_t clients, uint64_t client_bytes);

/*
 * The load is *light* up to this rate, which is half of what one SAS disk can serve. It is kept as
 * the time by which the requests so far would have been served at that rate.
 */
#define LIGHT_REQUESTS_A_SECOND 100
#define LIGHT_BURST_REQUESTS 16

int64_t load_add(int64_t served_us, int64_t now_us, uint64_t requests);
bool load_is_light(int64_t served_us, int64_t now_us);

/* A chunk that becomes dirty has so many around it marked, so that most need no mark of their own.
 */
#define MARKED_TOGETHER 16U
