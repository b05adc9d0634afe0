#include "lun/paths.h"

#include <errno.h>

struct paths paths_of_client(struct cache_client *client)
{
    struct paths paths;
    for (enum controller controller = CONTROLLER_A; controller < MAX_CONTROLLERS; controller++)
        paths.controllers[controller] = cache_client_port(client, controller);
    return paths;
}

static int fail_over(struct relay *relay, struct block_call call)
{
    const struct multipath *multipath = (struct multipath *)relay;
    const enum controller owner = multipath->owner;
    for (uint32_t turn = 0; turn < FAILOVER_TRIES; turn++) {
        const int result = block_call(multipath->paths.controllers[stand_in(owner, turn)], call);
        if (result != -EHOSTDOWN)
            return result;
    }
    return -EIO;
}

void multipath_init(struct multipath *multipath, struct paths paths, enum controller owner)
{
    relay_init(&multipath->relay, fail_over, paths.controllers[CONTROLLER_A]->size_bytes);
    multipath->paths = paths;
    multipath->owner = owner;
}
