#include "lun/path_faults.h"

static struct fault_effect meet_on(const struct lun_waiter *waiter, enum controller path,
                                   uint32_t kinds, struct fault_request request)
{
    struct fault_effect effect = {0};
    request.paths[0] = controller_names[path];
    request.only_of_path = true;
    faults_meet(waiter->io.faults, kinds, request, &effect);
    g_clear_pointer(&effect.bytes, g_array_unref);
    return effect;
}

static struct block_device *device_of(const struct lun_waiter *waiter, enum controller path)
{
    return frontend_device(waiter->frontend, path,
                           waiter->io.synchronous ? WRITE_MODE_SYNC : WRITE_MODE_PLAIN);
}

static void take(struct lun_waiter *waiter, enum controller path, struct fault_request request,
                 bool may_wait)
{
    waiter->waiter.delay_ms =
        meet_on(waiter, path, may_wait ? bit(FAULT_SLOW) : 0, request).delay_ms;
    if (waiter->path == ANY_CONTROLLER)
        waiter->io.any_path = waiter->io.device;
    waiter->io.device = device_of(waiter, path);
}

/*
 * A stalled path is passed over at once, as by a host whose checker has found it dead. It is waited
 * for only if nothing else is left. A slow path is not passed over: no host can tell that it is
 * ill.
 */
void meet_path_faults(struct lun_waiter *waiter, struct fault_request request, bool may_wait)
{
    const bool has_choice = waiter->path == ANY_CONTROLLER;
    const enum controller owner = frontend_owner(waiter->frontend);
    enum controller stalled = ANY_CONTROLLER;
    uint64_t stall = 0;
    int error = 0;
    for (uint32_t turn = 0; turn < (has_choice ? MAX_CONTROLLERS : 1); turn++) {
        const enum controller path = has_choice ? stand_in(owner, turn) : waiter->path;
        if (block_ready(device_of(waiter, path)) != 0)
            continue;
        struct fault_effect effect = meet_on(waiter, path, bit(FAULT_ERROR), request);
        if (effect.kinds == 0 && may_wait)
            effect = meet_on(waiter, path, bit(FAULT_STALL), request);
        if (effect.kinds == 0) {
            if (stall != 0)
                faults_let_go(waiter->io.faults, stall);
            waiter->has_failed_over = stall != 0 || error != 0;
            take(waiter, path, request, may_wait);
            return;
        }
        if (effect.stall == 0) {
            error = effect.error;
        } else if (stall == 0) {
            stall = effect.stall;
            stalled = path;
        } else {
            faults_let_go(waiter->io.faults, effect.stall);
        }
    }
    waiter->waiter.stall = stall;
    waiter->waiter.error = stall == 0 ? error : 0;
    if (stall != 0)
        take(waiter, stalled, request, may_wait);
}
