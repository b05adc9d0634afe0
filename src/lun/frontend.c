#include "lun/frontend.h"

#include "crashsim/history.h"

#include <errno.h>

struct frontend_port {
    struct relay relay;
    struct frontend *frontend;
    enum controller controller;
    enum write_mode write_mode;
};

struct frontend {
    struct frontend_port ports[WRITE_MODE_COUNT][MAX_CONTROLLERS];
    struct multipath multipaths[WRITE_MODE_COUNT];

    /*
     * Ranges of the LUN. Hosts share them, except for changes that are mirrored or recorded. It is
     * exclusive to copy a range or to exchange the backend.
     */
    struct range_lock lock;
    struct recorder *recorder;
    struct paths backend;
    _Atomic(struct mirror *) mirror;
    atomic_bool used;
};

/* What is below the recorder, for one call. */
struct passage {
    struct relay relay;
    struct block_device *backend;
    struct mirror *mirror;
};

void mirror_rewind(struct mirror *mirror, uint64_t offset)
{
    uint64_t cursor = mirror->cursor;
    while (offset < cursor && !atomic_compare_exchange_weak(&mirror->cursor, &cursor, offset)) {
    }
}

int mirror_cut_back(struct mirror *mirror, uint64_t offset)
{
    const int result = config_lower_cursor(mirror->config, mirror->lun_id, &offset);
    if (result == 0)
        mirror->saved = offset;
    return result;
}

static int change_both(struct block_device *backend, struct mirror *mirror, struct block_call call)
{
    const uint64_t start = call.pieces->offset - call.pieces->offset % ELEMENT_BYTES;
    if (call.verb == CALL_ATTEMPT_WRITE && start < MAX(mirror->cursor, mirror->saved))
        return -EAGAIN;
    int result = start < mirror->saved ? mirror_cut_back(mirror, start) : 0;
    if (result < 0)
        return result;
    int mirrored = result = block_call(backend, call);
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

/* A call with no range still has to keep the backend from going. */
static struct range range_of(struct block_call call)
{
    if (call.count == 0)
        return (struct range){UINT64_MAX - 1, UINT64_MAX};
    const struct block_piece *last = &call.pieces[call.count - 1];
    return (struct range){call.pieces->offset, last->offset + last->length};
}

static int pass_below(struct relay *relay, struct block_call call)
{
    const struct passage *passage = (struct passage *)relay;
    /* The target may have been given the sector while it could still be read. */
    if (passage->mirror && call.verb == CALL_CONFIRM_LOSS)
        return -EOPNOTSUPP;
    return passage->mirror && call.verb >= CALL_WRITE
               ? change_both(passage->backend, passage->mirror, call)
               : block_call(passage->backend, call);
}

/*
 * Every call on a LUN comes through here, and locks its range. Changes that are recorded, or
 * mirrored to a migration's target, exclude each other, so that all who see them see one order.
 */
static int take_call(struct relay *relay, struct block_call call)
{
    const struct frontend_port *port = (struct frontend_port *)relay;
    struct frontend *frontend = port->frontend;
    struct range bytes = range_of(call);
    const bool waits = call.verb != CALL_ATTEMPT_READ && call.verb != CALL_ATTEMPT_WRITE &&
                       call.verb != CALL_READY;
    struct range_hold hold = {.ranges = &bytes, .count = 1};
    struct passage passage;
    bool recorded;
    for (;; hold.exclusive = true) {
        if (waits)
            range_lock_acquire(&frontend->lock, &hold);
        else if (!range_lock_try(&frontend->lock, &hold))
            return call.verb == CALL_READY ? 0 : -EAGAIN;
        passage.mirror = frontend->mirror;
        recorded = recorder_is_armed(frontend->recorder);
        if (call.verb < CALL_WRITE || hold.exclusive || !(passage.mirror || recorded))
            break;
        range_lock_release(&frontend->lock, &hold);
        bytes = history_blocks(bytes);
    }
    if (!frontend->used)
        frontend->used = true;
    passage.backend = frontend->backend.controllers[port->controller];
    if (recorded)
        relay_init(&passage.relay, pass_below, relay->device.size_bytes);
    const int result =
        recorded ? recorder_call(frontend->recorder, port->write_mode, &passage.relay.device, call)
                 : pass_below(&passage.relay, call);
    range_lock_release(&frontend->lock, &hold);
    return result;
}

struct frontend *frontend_new(struct paths backend, uint64_t size_bytes, enum controller owner,
                              struct recorder *recorder)
{
    struct frontend *frontend = g_new0(struct frontend, 1);
    range_lock_init(&frontend->lock, RANK_LUN_RANGES);
    frontend->recorder = recorder;
    frontend->backend = backend;
    for (enum write_mode write_mode = 0; write_mode < WRITE_MODE_COUNT; write_mode++) {
        struct paths own;
        for (enum controller controller = CONTROLLER_A; controller < MAX_CONTROLLERS;
             controller++) {
            struct frontend_port *port = &frontend->ports[write_mode][controller];
            *port = (struct frontend_port){
                .frontend = frontend, .controller = controller, .write_mode = write_mode};
            relay_init(&port->relay, take_call, size_bytes);
            own.controllers[controller] = &port->relay.device;
        }
        multipath_init(&frontend->multipaths[write_mode], own, owner);
    }
    return frontend;
}

void frontend_free(struct frontend *frontend)
{
    range_lock_destroy(&frontend->lock);
    g_free(frontend);
}

struct block_device *frontend_device(struct frontend *frontend, enum controller path,
                                     enum write_mode write_mode)
{
    return path == ANY_CONTROLLER ? multipath_device(&frontend->multipaths[write_mode])
                                  : &frontend->ports[write_mode][path].relay.device;
}

enum controller frontend_owner(const struct frontend *frontend)
{
    return frontend->multipaths[WRITE_MODE_PLAIN].owner;
}

void frontend_set_owner(struct frontend *frontend, enum controller owner)
{
    for (enum write_mode write_mode = 0; write_mode < WRITE_MODE_COUNT; write_mode++)
        frontend->multipaths[write_mode].owner = owner;
}

/* Hosts go by the plain devices, and a multipath device may be asked for whatever it has. */
void frontend_grow(struct frontend *frontend, uint64_t size_bytes)
{
    recorder_grow(frontend->recorder, size_bytes);
    for (uint32_t write_mode = WRITE_MODE_COUNT; write_mode-- > 0;) {
        for (enum controller path = CONTROLLER_A; path <= ANY_CONTROLLER; path++)
            frontend_device(frontend, path, write_mode)->size_bytes = size_bytes;
    }
}

void frontend_drain(struct frontend *frontend)
{
    struct frontend_hold hold;
    frontend_hold(frontend, EVERYTHING, &hold);
    frontend_release(frontend, &hold);
}

bool frontend_was_used(struct frontend *frontend)
{
    return atomic_exchange(&frontend->used, false);
}

void frontend_hold(struct frontend *frontend, struct range bytes, struct frontend_hold *hold)
{
    hold->bytes = bytes;
    hold->hold = (struct range_hold){.ranges = &hold->bytes, .count = 1, .exclusive = true};
    range_lock_acquire(&frontend->lock, &hold->hold);
}

void frontend_release(struct frontend *frontend, struct frontend_hold *hold)
{
    range_lock_release(&frontend->lock, &hold->hold);
}

void frontend_set_backend(struct frontend *frontend, struct paths backend)
{
    frontend->backend = backend;
    frontend->mirror = NULL;
}

void frontend_start_mirror(struct frontend *frontend, struct mirror *mirror)
{
    frontend->mirror = mirror;
}
