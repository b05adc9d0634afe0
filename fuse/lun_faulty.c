/* A request to a LUN that has faults. It meets them once, on arrival, so that a seed repeats. */
#include "fuse/backlog.h"

#include "array/trials.h"

struct faulty_request {
    struct deferred deferred;
    const struct open_lun *lun; /* the kernel keeps its file open until the reply */
    struct visit visit;
    struct waiter waiter;
    bool has_data;
    struct parked data;
};

static int carry_out(struct faulty_request *faulty, struct buffer *buffer)
{
    struct order *order = &faulty->waiter.order;
    if (faulty->has_data) {
        order->piece.buffer =
            (uint8_t *)backlog_fetch(faulty->deferred.mount->backlog, &faulty->data);
        if (!order->piece.buffer)
            return -EIO;
    } else if (order->op == OP_READ) {
        *buffer = buffer_take(BUFFER_1M);
        if (!(order->piece.buffer = buffer->bytes) || order->piece.length > MAX_REQUEST_BYTES)
            return -ENOMEM;
    }
    const int result = visit_check(&faulty->visit);
    return result < 0 ? result : host_result(order_carry_out(order));
}

static void answer(struct deferred *deferred)
{
    struct faulty_request *faulty = (struct faulty_request *)deferred;
    const struct order *order = &faulty->waiter.order;
    const int injected = order->error;
    g_auto(io_buffer) buffer = {0};
    /* This also waits for a call that is under way. */
    fuse_req_interrupt_func(deferred->request, NULL, NULL);
    const int result = injected != 0 ? -injected : carry_out(faulty, &buffer);
    if (faulty->has_data)
        backlog_release(deferred->mount->backlog, &faulty->data);
    lun_finish(faulty->lun, &faulty->waiter);
    lun_reply(deferred->request, &faulty->visit, &order->piece, result);
}

/* An error does not queue behind the group's I/O. */
static void resume(struct waiter *waiter)
{
    struct faulty_request *faulty =
        (struct faulty_request *)((char *)waiter - offsetof(struct faulty_request, waiter));
    struct workers *workers =
        waiter->order.op == OP_READ ? lun_readers(faulty->lun) : lun_writers(faulty->lun);
    workers_push(waiter->order.error != 0 ? faulty->deferred.mount->command_workers : workers,
                 &faulty->deferred.work);
}

static void interrupt(fuse_req_t request, void *context)
{
    (void)request;
    struct faulty_request *faulty = context;
    lun_interrupt(faulty->lun, &faulty->waiter);
}

void lun_submit_to_faults(const struct open_lun *lun, fuse_req_t request, struct order order,
                          const char *written)
{
    const enum traffic_op change = written ? TRAFFIC_WRITE : TRAFFIC_DISCARD;
    const struct visit visit = visit_begin(lun, order.op == OP_WRITE  ? change
                                                : order.op == OP_READ ? TRAFFIC_READ
                                                                      : TRAFFIC_FLUSH);
    struct faulty_request *faulty = g_try_malloc(sizeof *faulty);
    if (faulty)
        *faulty = (struct faulty_request){.lun = lun,
                                          .visit = visit,
                                          .waiter = {.order = order, .resume = resume},
                                          .has_data = written != NULL};
    if (!faulty || (written && !backlog_park(mount_of(request)->backlog, written,
                                             order.piece.length, &faulty->data))) {
        g_free(faulty);
        lun_reply(request, &visit, &order.piece, -ENOMEM);
        return;
    }
    mount_expect(&faulty->deferred, request, answer);
    fuse_req_interrupt_func(request, interrupt, faulty);
    lun_admit(lun, &faulty->waiter);
}
