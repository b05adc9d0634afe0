#include "drive/timing.h"

#include <math.h>

/* Hosts' reads go first, but not so many that the rest starves. */
#define MOST_URGENT_IN_A_ROW 4U

/* A disk chooses among this many requests, and passes over none more often than this. */
#define QUEUE_DEPTH 32U
#define MOST_PASSES (2 * QUEUE_DEPTH)

/* The shortest seek: the head has to settle, even on the next track. */
#define SETTLE_US 500.0

/* The mean of the root of the distance between two random places, on a disk of length 1. */
#define MEAN_ROOT_DISTANCE (8.0 / 15)

static const struct model {
    double rpm;         /* 0 for flash */
    double response_us; /* to a lone random read, without the transfer */
    double bytes_per_us;
    double read_us; /* for which flash is busy with a request; the rest of the response overlaps */
    double write_us;
} models[DRIVE_TYPE_COUNT] = {
    [DRIVE_SAS] = {10000, 5000, 150, 0, 0},  [DRIVE_NL_SAS] = {7200, 8500, 120, 0, 0},
    [DRIVE_FLASH] = {0, 200, 500, 20, 60},   [DRIVE_FLASH2] = {0, 200, 500, 20, 100},
    [DRIVE_FLASH3] = {0, 200, 500, 20, 200}, [DRIVE_FLASH4] = {0, 200, 500, 20, 300},
};

/*
 * The seek, and then the wait for the sector to come round. A track holds what one turn transfers,
 * and the platter turns with the clock. A place a little further on comes by without a seek.
 */
static double positioning_us(const struct timed_queue *queue, uint64_t offset)
{
    const struct model *model = &models[queue->type];
    if (model->rpm == 0)
        return 0;
    const double turn_us = 60e6 / model->rpm;
    const double ahead = (double)offset - (double)queue->head;
    if (ahead >= 0 && ahead / model->bytes_per_us < turn_us / 2)
        return ahead / model->bytes_per_us;
    const double stroke_us = (model->response_us - turn_us / 2 - SETTLE_US) / MEAN_ROOT_DISTANCE;
    const double seek_us = SETTLE_US + stroke_us * sqrt(fabs(ahead) / (double)queue->image_bytes);
    const double early_us = (double)offset / model->bytes_per_us - (double)queue->free_us - seek_us;
    return seek_us + early_us - turn_us * floor(early_us / turn_us);
}

/* Of the oldest requests of that sort, the one that the head can reach first. */
static struct timed_request *choose_next(struct timed_queue *queue, bool urgent)
{
    struct timed_request *next = NULL;
    double next_us = INFINITY;
    uint32_t seen = 0;
    for (const GList *link = queue->waiting.head; link && seen < QUEUE_DEPTH; link = link->next) {
        struct timed_request *request = link->data;
        if (request->urgent != urgent)
            continue;
        seen++;
        if (request->passes++ >= MOST_PASSES)
            return request;
        const double reached_us = positioning_us(queue, request->offset);
        if (reached_us < next_us) {
            next = request;
            next_us = reached_us;
        }
    }
    return next;
}

static void start_next(struct timed_queue *queue)
{
    const struct model *model = &models[queue->type];
    const bool urgent_turn = queue->urgent_in_a_row < MOST_URGENT_IN_A_ROW;
    struct timed_request *request = choose_next(queue, urgent_turn);
    if (!request)
        request = choose_next(queue, !urgent_turn);
    g_assert(request);
    g_queue_unlink(&queue->waiting, &request->link);
    queue->urgent_in_a_row = request->urgent ? queue->urgent_in_a_row + 1 : 0;

    double busy_us = (double)request->length / model->bytes_per_us;
    if (model->rpm > 0)
        busy_us += positioning_us(queue, request->offset);
    else
        busy_us += request->writes ? model->write_us : model->read_us;
    queue->head = request->offset + request->length + request->skipped_bytes;
    queue->free_us += (int64_t)ceil(busy_us);
    request->done_us =
        queue->free_us + (model->rpm > 0 ? 0 : (int64_t)(model->response_us - model->read_us));
}

static void catch_up(struct timed_queue *queue, int64_t now_us)
{
    while (queue->waiting.head && queue->free_us <= now_us)
        start_next(queue);
}

void timed_queue_add(struct timed_queue *queue, struct timed_request *request, int64_t now_us)
{
    catch_up(queue, now_us);
    queue->free_us = MAX(queue->free_us, now_us);
    request->done_us = 0;
    request->passes = 0;
    request->link = (GList){.data = request};
    g_queue_push_tail_link(&queue->waiting, &request->link);
}

void timed_queue_withdraw(struct timed_queue *queue, struct timed_request *request)
{
    if (request->done_us == 0)
        g_queue_unlink(&queue->waiting, &request->link);
}

int64_t timed_queue_next_us(struct timed_queue *queue, const struct timed_request *request,
                            int64_t now_us)
{
    catch_up(queue, now_us);
    return request->done_us != 0 ? request->done_us : queue->free_us;
}
