#include "lun/front.h"

#include <errno.h>

struct front_port {
    struct relay relay;
    struct front *front;
    enum side side;
};

struct front {
    struct front_port ports[SIDE_COUNT];
    struct multipath multipath;
    struct range_lock lock;
    struct paths body;
    _Atomic(struct mirror *) mirror;
    atomic_bool used;
};

void mirror_rewind(struct mirror *mirror, uint64_t offset)
{
    uint64_t cursor = mirror->cursor;
    while (offset < cursor && !atomic_compare_exchange_weak(&mirror->cursor, &cursor, offset)) {
    }
}

static int change_both(struct block_device *body, struct mirror *mirror, struct block_call call)
{
    const uint64_t start = call.pieces->offset - call.pieces->offset % ELEMENT_BYTES;
    if (call.verb == CALL_ATTEMPT_WRITE && start < MAX(mirror->cursor, mirror->saved))
        return -EAGAIN;
    int result = start < mirror->saved ? mirror->cut_back(mirror->context, start) : 0;
    if (result < 0)
        return result;
    int mirrored = result = block_call(body, call);
    const uint64_t cursor = mirror->cursor;
    for (size_t i = 0; i < call.count && mirrored == 0 && call.pieces[i].offset < cursor; i++) {
        struct block_piece piece = call.pieces[i];
        piece.length = MIN(piece.length, cursor - piece.offset);
        mirrored = block_call(multipath_device(&mirror->target),
                              (struct block_call){call.verb, &piece, 1, NULL});
    }
    if (mirrored < 0)
        mirror_rewind(mirror, start);
    return result;
}

/* A call with no range still has to keep the body from going. */
static struct range range_of(struct block_call call)
{
    if (call.count == 0)
        return (struct range){UINT64_MAX - 1, UINT64_MAX};
    const struct block_piece *last = &call.pieces[call.count - 1];
    return (struct range){call.pieces->offset, last->offset + last->length};
}

/* Mirrored writes exclude each other, so that they reach both in the same order. */
static int take_call(struct relay *relay, struct block_call call)
{
    const struct front_port *port = (struct front_port *)relay;
    struct front *front = port->front;
    const struct range bytes = range_of(call);
    const bool waits = call.verb != CALL_ATTEMPT_READ && call.verb != CALL_ATTEMPT_WRITE &&
                       call.verb != CALL_READY;
    struct range_hold hold = {.ranges = &bytes, .count = 1};
    struct mirror *mirror;
    for (;; hold.exclusive = true) {
        if (waits)
            range_lock_acquire(&front->lock, &hold);
        else if (!range_lock_try(&front->lock, &hold))
            return call.verb == CALL_READY ? 0 : -EAGAIN;
        mirror = call.verb >= CALL_WRITE ? front->mirror : NULL;
        if (!mirror || hold.exclusive)
            break;
        range_lock_release(&front->lock, &hold);
    }
    if (!front->used)
        front->used = true;
    struct block_device *body = front->body.sides[port->side];
    const int result = mirror ? change_both(body, mirror, call) : block_call(body, call);
    range_lock_release(&front->lock, &hold);
    return result;
}

struct front *front_new(struct paths body, uint64_t size_bytes, enum side owner)
{
    struct front *front = g_new0(struct front, 1);
    struct paths own;
    range_lock_init(&front->lock);
    front->body = body;
    for (enum side side = SIDE_A; side < SIDE_COUNT; side++) {
        relay_init(&front->ports[side].relay, take_call, size_bytes);
        front->ports[side].front = front;
        front->ports[side].side = side;
        own.sides[side] = &front->ports[side].relay.device;
    }
    multipath_init(&front->multipath, own, owner);
    return front;
}

void front_free(struct front *front)
{
    range_lock_destroy(&front->lock);
    g_free(front);
}

struct block_device *front_device(struct front *front, enum side path)
{
    return path == ANY_SIDE ? multipath_device(&front->multipath)
                            : &front->ports[path].relay.device;
}

void front_set_owner(struct front *front, enum side owner)
{
    front->multipath.owner = owner;
}

/* The multipath device comes last, as it may be asked for whatever it has. */
void front_grow(struct front *front, uint64_t size_bytes)
{
    for (enum side path = SIDE_A; path <= ANY_SIDE; path++)
        front_device(front, path)->size_bytes = size_bytes;
}

bool front_was_used(struct front *front)
{
    return atomic_exchange(&front->used, false);
}

void front_hold(struct front *front, struct range bytes, struct front_hold *hold)
{
    hold->bytes = bytes;
    hold->hold = (struct range_hold){.ranges = &hold->bytes, .count = 1, .exclusive = true};
    range_lock_acquire(&front->lock, &hold->hold);
}

void front_release(struct front *front, struct front_hold *hold)
{
    range_lock_release(&front->lock, &hold->hold);
}

void front_set_body(struct front *front, struct paths body)
{
    front->body = body;
    front->mirror = NULL;
}

void front_start_mirror(struct front *front, struct mirror *mirror)
{
    front->mirror = mirror;
}
