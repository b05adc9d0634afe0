#pragma once

#include "cache/internal.h"

#define BATCH_PAGES 256U

/* Dirty pages that are cleaned together. They are pinned, so no two batches have the same one. */
struct batch {
    struct work work;
    struct cache_client *client;
    uint64_t life;
    int64_t started_us;
    bool is_retry;
    uint64_t most_bytes;

    struct page *pages[BATCH_PAGES];
    uint32_t page_count;
    uint64_t random_pages[BATCH_PAGES]; /* the indexes of those that were written at random */
    uint32_t random_count;
    uint64_t frames;
    uint64_t bytes;
    uint64_t buffer_bytes;
    bool has_full_stripe;
    bool has_streamed_stripe; /* a full one, written sequentially or all at once */
    uint64_t changed_before;  /* a position in the log */
};

/* With the mutex: takes the dirty pages of that page's stripe. False if the batch is full. */
bool batch_take_stripe(struct batch *batch, const struct page *due);

/* With no lock. Afterwards its pages are clean, or dirty as before. */
int batch_clean(struct batch *batch);

/* With the mutex, which it lets go for the I/O, and with no batch of the client under way. */
int client_clean_zeros(struct cache_client *client);
int client_clean_losses(struct cache_client *client);
