#include "raid/request.h"

bool request_next(struct request *request, const struct layout *layout, uint64_t stripe,
                  struct fragment *fragment)
{
    const struct block_piece *piece = request->piece;
    if (piece == request->end || (piece->offset + request->done) / layout->stripe_bytes != stripe)
        return false;
    const uint64_t in_stripe = (piece->offset + request->done) % layout->stripe_bytes;
    fragment->column = (uint32_t)(in_stripe / ELEMENT_BYTES);
    fragment->offset = in_stripe % ELEMENT_BYTES;
    fragment->length = MIN(ELEMENT_BYTES - fragment->offset, piece->length - request->done);
    fragment->buffer = piece->buffer ? piece->buffer + request->done : NULL;
    request->done += fragment->length;
    if (request->done == piece->length)
        *request = (struct request){piece + 1, request->end, 0};
    return true;
}

static sector_set touched_by(const struct fragment *fragment)
{
    return sectors_between((uint32_t)(fragment->offset / SECTOR_BYTES),
                           (uint32_t)divide_up(fragment->offset + fragment->length, SECTOR_BYTES));
}

static sector_set covered_by(const struct fragment *fragment)
{
    return sectors_between((uint32_t)divide_up(fragment->offset, SECTOR_BYTES),
                           (uint32_t)((fragment->offset + fragment->length) / SECTOR_BYTES));
}

void request_plan(struct request request, struct pass *pass)
{
    const struct layout *layout = &pass->group->layout;
    while (request.piece != request.end) {
        const uint64_t index = (request.piece->offset + request.done) / layout->stripe_bytes;
        struct fragment fragment;
        sector_set rows = 0;
        for (struct request ahead = request; request_next(&ahead, layout, index, &fragment);)
            rows |= touched_by(&fragment);

        struct stripe *stripe = pass_add(pass, index, blocks_touching(rows));
        if (!stripe)
            break;
        while (request_next(&request, layout, index, &fragment)) {
            struct column *column = &stripe->columns[fragment.column];
            column->touched |= touched_by(&fragment);
            column->partly_touched |= touched_by(&fragment) & ~covered_by(&fragment);
        }
    }
    g_assert(pass->count > 0);
}
