/* A host's request, cut along stripes and elements. */
#pragma once

#include "raid/stripe_batch.h"

/* What is left of a request. A piece with no buffer stands for zeros. */
struct group_request {
    const struct block_piece *piece;
    const struct block_piece *end;
    uint64_t done; /* of the current piece */
};

/* A part of a request that lies in one element. */
struct fragment {
    uint32_t column;
    uint64_t offset; /* in the element */
    uint64_t length;
    uint8_t *buffer;
};

/* Takes the next fragment off the request, if it lies in that stripe. */
bool request_next(struct group_request *request, const struct layout *layout, uint64_t stripe,
                  struct fragment *fragment);

/* Adds as many of the request's stripes as fit, with their touched sectors marked. */
void request_plan(struct group_request request, struct stripe_batch *batch, enum access access);

/* Takes the fragments that lie in the stripe off the request, and marks their sectors as touched.
 */
void request_touch(struct group_request *request, struct stripe *stripe);

static inline uint8_t *fragment_in(const struct stripe *stripe, const struct fragment *fragment)
{
    return element_data(&stripe->columns[fragment->column].element,
                        (uint32_t)(fragment->offset / SECTOR_BYTES)) +
           fragment->offset % SECTOR_BYTES;
}

/* Each does one batch, and moves the request on if that succeeds. */
int request_read(struct group *group, struct group_request *request);
int request_write(struct group *group, struct group_request *request);
int request_write_back(struct group *group, struct group_request *request);
int request_write_aside(struct group *group, struct group_request *request);
int request_lose(struct group *group, struct group_request *request);
