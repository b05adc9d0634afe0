/*
 * A LUN, as far as a host's request meets it: its queues, its faults, its counters and its
 * frontend. From here a request only goes down. Whoever owns the LUN decides where its data is.
 */
#pragma once

#include "base/delay_queue.h"
#include "base/events.h"
#include "base/traffic.h"
#include "lun/frontend.h"
#include "lun/injection.h"
#include "lun/io_queues.h"

#define NO_ROOM_TEXT "refuses writes: the host disk has no space left for its unflushed ones"

struct lun;

struct lun_spec {
    uint64_t id;
    const char *name;
    uint64_t size_bytes;
    enum controller owner;
    struct paths backend;
};

struct lun_owner {
    /* Its faults or its record have changed by themselves, and are to be saved. Must not block. */
    void (*test_state_changed)(void *context);
    void *context;
    struct host *host;
    struct events *events;
    struct delay_queue *delay_queue;
};

struct lun *lun_new(const struct lun_spec *spec, const struct lun_owner *owner);
void lun_free(struct lun *lun);
void lun_set_name(struct lun *lun, const char *name); /* for its events */

/* Before it is opened, and whenever its data moves. From one thread at a time. */
void lun_use_queues(struct lun *lun, struct io_queues *queues);

struct faults *lun_faults(const struct lun *lun);
struct recorder *lun_recorder(const struct lun *lun);
struct frontend *lun_frontend(const struct lun *lun);
struct record_listener lun_record_listener(struct lun *lun);
struct traffic_total lun_traffic(const struct lun *lun, enum traffic_op op);
uint64_t lun_failovers(const struct lun *lun); /* requests that went round a path's fault */

/* What a host holds. */
struct open_lun {
    uint64_t id;
    enum controller path;
    struct block_device *device;
    struct block_device *sync_device; /* for a write that is safe by itself, and then its flush */
    struct faults *faults;            /* NULL for a state */
    struct state *state;              /* or NULL */
    struct lun *lun;
};

struct open_lun lun_open(struct lun *lun, enum controller path);

/* Its group's or pool's own, so that one that is stalled holds up no other. */
struct workers *lun_readers(const struct open_lun *opened);
struct workers *lun_writers(const struct open_lun *opened);

/*
 * A host's request. It fails if its LUN has crashed or come back since it arrived, however long it
 * has queued: a flush from before a crash must not vouch for writes that the crash took.
 */
struct host_request {
    struct lun *lun; /* NULL for a state, which neither crashes nor is counted */
    enum traffic_op op;
    uint32_t era;
    uint64_t started_ns;
};

struct host_request host_request_begin(const struct open_lun *opened, enum traffic_op op);
int host_request_check(const struct host_request *request);

/* Counts it, and returns its answer. The LUN may be closed as soon as that has been given. */
int host_request_end(const struct host_request *request, uint64_t bytes, int result);

/* For a LUN that can be hit: admit the request, and after it has resumed, finish it. */
void lun_admit(const struct open_lun *opened, struct lun_waiter *waiter);
void lun_interrupt(const struct open_lun *opened, struct lun_waiter *waiter);
void lun_finish(const struct open_lun *opened, struct lun_waiter *waiter);
