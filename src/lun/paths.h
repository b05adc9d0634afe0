/* A LUN through whichever controller is up, as a multipath device is. */
#pragma once

#include "cache/cache.h"

struct multipath {
    struct block_device device;
    struct block_device *paths[SIDE_COUNT];
    _Atomic enum side owner; /* tried first */
};

void multipath_init(struct multipath *multipath, struct cache_client *client, enum side owner);
