/*
 * What every part of an array works with: the services below them, and the two locks that they
 * share. The assembly fills it in; the parts only read it.
 */
#pragma once

#include "base/clock.h"
#include "base/error.h"
#include "base/jobs.h"
#include "base/lock.h"
#include "config/store.h"

#define STATE_DIRECTORY "state"

/* Longer than a healthy group takes, and short enough to count as an answer at once. */
#define BRIEFLY_US 500000

/* The kernel tells us of a close after close() has returned, and of a loop's detach later still. */
#define CLOSE_PATIENCE_US 1000000

struct array_env {
    struct host *host;
    struct clock *clock;
    struct events *events;
    struct jobs *jobs;
    struct config_store *store;
    struct cache *cache;
    struct flash *flash;
    struct delay_queue *delay_queue;
    struct commands *commands;
    struct monitor *monitor;

    /* Held by whoever changes drives, groups, pools or LUNs. See commands.h for when it is let go.
     */
    struct mutex command_lock;
    uint32_t advances; /* of the clock, under way */
    bool in_series;

    /* From a start, or the loss of power or of the last controller, until the groups have their
     * drives. */
    atomic_bool dark;

    /* For queries, and so never held across I/O. What it guards changes under both locks. */
    struct mutex mutex;
    bool draining; /* no LUN opens, but commands still run */
    bool stopping;
};
