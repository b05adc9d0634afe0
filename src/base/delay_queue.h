/*
 * Where requests meet the faults of their LUN or file system, and wait out a stall or a delay
 * without a thread. Stalls are timed on the array clock, and delays in real time. One queue serves
 * a whole array.
 */
#pragma once

#include "base/clock.h"
#include "base/faults.h"

struct waiter {
    struct faults *faults;

    /* These are called with the queue's lock held. The first starts with waiter_meet(). */
    void (*meet)(struct waiter *waiter, bool may_wait);
    void (*spare)(struct waiter *waiter);  /* whatever else that has decided is off */
    void (*resume)(struct waiter *waiter); /* once; it is only to hand the request on */

    int error; /* an errno */
    uint64_t delay_ms;
    uint64_t stall;

    GList link;
    bool waiting;
    bool interrupted;
    int64_t due_us;
};

/* Meets the faults that make a request wait or fail. */
void waiter_meet(struct waiter *waiter, struct fault_request request, bool may_wait);

struct delay_queue;

/* The clock has been stopped before it is freed. */
struct delay_queue *delay_queue_new(struct clock *clock);
void delay_queue_free(struct delay_queue *queue);

void delay_queue_admit(struct delay_queue *queue, struct waiter *waiter);

/* Ends a stall, or a long delay, with EINTR. It may come before the admission or after the end. */
void delay_queue_interrupt(struct delay_queue *queue, struct waiter *waiter);

/* A slow one with no delay is given the default. */
bool delay_queue_add_fault(struct delay_queue *queue, struct faults *faults,
                           struct fault_spec *spec, GError **error);

/* Clears the faults, which may then be freed. What waits goes on unharmed. */
bool delay_queue_heal(struct delay_queue *queue, struct faults *faults);

/* The same for those on one path of a LUN, except that a delay that has begun runs out. */
bool delay_queue_heal_path(struct delay_queue *queue, struct faults *faults, const char *path);

/* Fails what waits for those faults. */
void delay_queue_dismiss(struct delay_queue *queue, const struct faults *faults, int error);

/* Whether one that `matches` is held up for long by those faults: stalled, or much delayed. */
bool delay_queue_holds(struct delay_queue *queue, const struct faults *faults,
                       bool (*matches)(const struct waiter *waiter, uint64_t key), uint64_t key);

/* While hurried, nothing waits. */
void delay_queue_hurry(struct delay_queue *queue, bool hurried);

/* As faults_list(), but a stall that shows a hit is being timed already. */
void delay_queue_list(struct delay_queue *queue, struct faults *faults, GString *out);
