/*
 * How long a real drive would take. A model with no threads, no locks and no clock of its own: it
 * is told the time, and works out what the drive has done since.
 */
#pragma once

#include "drive/label.h"

struct timed_request {
    uint64_t offset;
    uint64_t length;
    uint64_t skipped_bytes; /* of tags among its data, which a real drive has inside the sectors */
    bool writes;
    bool urgent;     /* a host is waiting for it */
    int64_t done_us; /* 0 until the drive has started on it */
    uint32_t passes; /* times that the drive has looked at it */
    GList link;
};

struct timed_queue {
    enum drive_type type;
    uint64_t image_bytes;
    GQueue waiting;
    uint64_t head; /* where the last request ended */
    int64_t free_us;
    uint32_t urgent_in_a_row;
};

/* The request stays where it is until it has been started or withdrawn. */
void timed_queue_add(struct timed_queue *queue, struct timed_request *request, int64_t now_us);
void timed_queue_withdraw(struct timed_queue *queue, struct timed_request *request);

/* When the request is done, if that is known; otherwise when to ask again. */
int64_t timed_queue_next_us(struct timed_queue *queue, const struct timed_request *request,
                            int64_t now_us);
