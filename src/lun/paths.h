/* A LUN through each controller, and through whichever is up, as a multipath device is. */
#pragma once

#include "cache/cache.h"
#include "lun/relay.h"

struct paths {
    struct block_device *controllers[MAX_CONTROLLERS];
};

struct paths paths_of_client(struct cache_client *client);

struct multipath {
    struct relay relay;
    struct paths paths;
    _Atomic enum controller owner; /* tried first */
};

void multipath_init(struct multipath *multipath, struct paths paths, enum controller owner);

static inline struct block_device *multipath_device(struct multipath *multipath)
{
    return &multipath->relay.device;
}
