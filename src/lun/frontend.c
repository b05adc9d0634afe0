#include "lun/frontend.h"

#include "crashsim/history.h"

#include <errno.h>

#define PORT_COUNT ((size_t)MAX_CONTROLLERS * WRITE_MODE_COUNT)

struct frontend_port {
    struct relay relay;
    struct frontend *frontend;
    enum controller controller;
    enum write_mode write_mode;
};

struct frontend {
    struct frontend_port any[WRITE_MODE_COUNT];
    _Atomic enum controller owner; /* tried first */

    /* By controller and write mode. Few LUNs are used through one path, so they are made late. */
    _Atomic(struct frontend_port *) ports;
    struct mutex sizes_mutex; /* held to make those, and to change any device's size */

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
static int call_through(const struct frontend_port *port, enum controller controller,
                        struct block_call call)
{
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
    passage.backend = frontend->backend.controllers[controller];
    if (recorded)
        relay_init(&passage.relay, pass_below, port->relay.device.size_bytes);
    const int result =
        recorded ? recorder_call(frontend->recorder, port->write_mode, &passage.relay.device, call)
                 : pass_below(&passage.relay, call);
    range_lock_release(&frontend->lock, &hold);
    return result;
}

static int take_call(struct relay *relay, struct block_call call)
{
    const struct frontend_port *port = (struct frontend_port *)relay;
    if (port->controller != ANY_CONTROLLER)
        return call_through(port, port->controller, call);
    const enum controller owner = port->frontend->owner;
    for (uint32_t turn = 0; turn < FAILOVER_TRIES; turn++) {
        const int result = call_through(port, stand_in(owner, turn), call);
        if (result != -EHOSTDOWN)
            return result;
    }
    return -EIO;
}

static void port_init(struct frontend_port *port, struct frontend *frontend,
                      enum controller controller, enum write_mode write_mode, uint64_t size_bytes)
{
    *port = (struct frontend_port){
        .frontend = frontend, .controller = controller, .write_mode = write_mode};
    relay_init(&port->relay, take_call, size_bytes);
}

struct frontend *frontend_new(struct paths backend, uint64_t size_bytes, enum controller owner,
                              struct recorder *recorder)
{
    struct frontend *frontend = g_new0(struct frontend, 1);
    range_lock_init(&frontend->lock, RANK_LUN_RANGES);
    mutex_init(&frontend->sizes_mutex, RANK_LUN_PORTS);
    frontend->recorder = recorder;
    frontend->backend = backend;
    frontend->owner = owner;
    for (enum write_mode write_mode = 0; write_mode < WRITE_MODE_COUNT; write_mode++)
        port_init(&frontend->any[write_mode], frontend, ANY_CONTROLLER, write_mode, size_bytes);
    return frontend;
}

void frontend_free(struct frontend *frontend)
{
    range_lock_destroy(&frontend->lock);
    g_free(frontend->ports);
    g_free(frontend);
}

static void make_ports(struct frontend *frontend)
{
    LOCK_SCOPE(&frontend->sizes_mutex);
    if (!frontend->ports) {
        struct frontend_port *ports = g_new(struct frontend_port, PORT_COUNT);
        for (uint32_t i = 0; i < PORT_COUNT; i++)
            port_init(&ports[i], frontend, i / WRITE_MODE_COUNT, i % WRITE_MODE_COUNT,
                      frontend->any[WRITE_MODE_PLAIN].relay.device.size_bytes);
        frontend->ports = ports;
    }
}

struct block_device *frontend_device(struct frontend *frontend, enum controller path,
                                     enum write_mode write_mode)
{
    if (path == ANY_CONTROLLER)
        return &frontend->any[write_mode].relay.device;
    if (!frontend->ports)
        make_ports(frontend);
    return &frontend->ports[path * WRITE_MODE_COUNT + write_mode].relay.device;
}

enum controller frontend_owner(const struct frontend *frontend)
{
    return frontend->owner;
}

void frontend_set_owner(struct frontend *frontend, enum controller owner)
{
    frontend->owner = owner;
}

/* Hosts go by the plain devices, and a multipath device may be asked for whatever it has. */
void frontend_grow(struct frontend *frontend, uint64_t size_bytes)
{
    recorder_grow(frontend->recorder, size_bytes);
    LOCK_SCOPE(&frontend->sizes_mutex);
    for (uint32_t write_mode = WRITE_MODE_COUNT; write_mode-- > 0;) {
        for (enum controller path = frontend->ports ? CONTROLLER_A : ANY_CONTROLLER;
             path <= ANY_CONTROLLER; path++)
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
