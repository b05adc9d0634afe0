#include "flash/policy.h"

#include "base/checksum.h"

static struct tracked *place_of(struct tracked *table, uint64_t client_id, uint64_t chunk,
                                uint32_t *tag)
{
    const uint64_t hash = mix64(client_id + chunk / TRACKED_CHUNKS);
    *tag = (uint32_t)(hash >> 34);
    /* Neighbours stay neighbours, so that they never collide and use little memory. */
    return &table[(hash + chunk) % TRACKED_CHUNKS];
}

bool tracker_count(struct tracked *table, uint64_t client_id, uint64_t chunk, uint32_t second)
{
    uint32_t tag;
    struct tracked *place = place_of(table, client_id, chunk, &tag);
    if (place->tag != tag || place->accesses == 0 ||
        second - place->first_second > PROMOTING_PERIOD_SECONDS)
        *place = (struct tracked){tag & 0x3fffffff, 0, second};
    if (place->accesses < PROMOTING_ACCESSES)
        place->accesses++;
    return place->accesses == PROMOTING_ACCESSES;
}

void tracker_forget(struct tracked *table, uint64_t client_id, uint64_t chunk)
{
    uint32_t tag;
    struct tracked *place = place_of(table, client_id, chunk, &tag);
    if (place->tag == tag)
        place->accesses = 0;
}

uint64_t minimal_pages(uint64_t all_pages, uint32_t clients, uint64_t client_bytes)
{
    return MIN(all_pages / 2 / MAX(clients, 1), client_bytes / FLASH_PAGE_BYTES / 2);
}

#define REQUEST_US ((int64_t)G_USEC_PER_SEC / LIGHT_REQUESTS_A_SECOND)

/* The backlog is capped, so that a heavy load is soon forgotten once it has ended. */
int64_t load_add(int64_t served_us, int64_t now_us, uint64_t requests)
{
    return MIN(MAX(served_us, now_us) + (int64_t)requests * REQUEST_US,
               now_us + (LIGHT_BURST_REQUESTS + 1) * REQUEST_US);
}

bool load_is_light(int64_t served_us, int64_t now_us)
{
    return served_us - now_us <= LIGHT_BURST_REQUESTS * REQUEST_US;
}
