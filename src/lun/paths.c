#include "lun/paths.h"

#include <errno.h>

struct paths paths_of_client(struct cache_client *client)
{
    return (struct paths){{cache_client_port(client, SIDE_A), cache_client_port(client, SIDE_B)}};
}

static int fail_over(struct relay *relay, struct block_call call)
{
    const struct multipath *multipath = (struct multipath *)relay;
    enum side side = multipath->owner;
    for (int tries = 0; tries < FAILOVER_TRIES; tries++, side = other_side(side)) {
        const int result = block_call(multipath->paths.sides[side], call);
        if (result != -EHOSTDOWN)
            return result;
    }
    return -EIO;
}

void multipath_init(struct multipath *multipath, struct paths paths, enum side owner)
{
    relay_init(&multipath->relay, fail_over, paths.sides[SIDE_A]->size_bytes);
    multipath->paths = paths;
    multipath->owner = owner;
}
