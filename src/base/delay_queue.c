#include "base/delay_queue.h"

#include "base/error.h"
#include "base/lock.h"
#include "base/thread.h"

#include <errno.h>

/* No disk gives EINTR, so a program with a timer should not get it from one that is merely slow. */
#define UNINTERRUPTED_MS 1000

struct delay_queue {
    struct clock *clock;
    struct clock_timer *timer;

    /* Guards the requests that are stalled or delayed. */
    struct mutex mutex;
    pthread_cond_t changed;
    GQueue waiters;
    GHashTable *stalling; /* the sets of faults that have stalls */
    uint64_t next_ms;     /* for which the timer is set */
    bool hurried;
    bool stopping;
    struct thread thread;
};

static void release(struct delay_queue *queue, struct waiter *waiter)
{
    if (waiter->stall != 0)
        faults_let_go(waiter->faults, waiter->stall);
    g_queue_unlink(&queue->waiters, &waiter->link);
    waiter->waiting = false;
    waiter->resume(waiter);
}

#define FOR_EACH_WAITER(waiter, queue)                                                             \
    for (struct waiter *next = waiter_at((queue)->waiters.head), *(waiter);                        \
         ((waiter) = next) && (next = waiter_at((waiter)->link.next), true);)

static struct waiter *waiter_at(const GList *link)
{
    return link ? link->data : NULL;
}

static void *time_delays(void *context)
{
    struct delay_queue *queue = context;
    LOCK_SCOPE(&queue->mutex);
    while (!queue->stopping) {
        const int64_t now_us = g_get_monotonic_time();
        int64_t next_us = INT64_MAX;
        FOR_EACH_WAITER (waiter, queue) {
            if (waiter->due_us <= now_us)
                release(queue, waiter);
            else
                next_us = MIN(next_us, waiter->due_us);
        }
        if (next_us == INT64_MAX)
            condition_wait(&queue->changed, &queue->mutex);
        else
            condition_wait_until(&queue->changed, &queue->mutex, next_us);
    }
    return NULL;
}

/* For one that is not stalled, or no longer. */
static void start_delay(struct delay_queue *queue, struct waiter *waiter)
{
    waiter->stall = 0;
    if (waiter->delay_ms == 0 || queue->hurried) {
        release(queue, waiter);
        return;
    }
    if (!queue->thread.started && !thread_start(&queue->thread, time_delays, queue, NULL)) {
        waiter->error = ENOMEM;
        release(queue, waiter);
        return;
    }
    waiter->due_us = g_get_monotonic_time() + (int64_t)waiter->delay_ms * 1000;
    pthread_cond_signal(&queue->changed);
}

static void review_stalls(struct delay_queue *queue)
{
    const uint64_t now_ms = clock_now_ms(queue->clock);
    uint64_t next_ms = CLOCK_NEVER;
    GHashTableIter iterator;
    gpointer faults;
    g_hash_table_iter_init(&iterator, queue->stalling);
    while (g_hash_table_iter_next(&iterator, &faults, NULL)) {
        const struct stall_times times = faults_review_stalls(faults, true, now_ms, CLOCK_MAX_MS);
        next_ms = MIN(next_ms, times.next_end_ms);
        if (!faults_can_stall(faults))
            g_hash_table_iter_remove(&iterator);
    }
    queue->next_ms = next_ms;
    clock_timer_set(queue->timer, next_ms);
    FOR_EACH_WAITER (waiter, queue) {
        if (waiter->stall != 0 && !faults_hold(waiter->faults, waiter->stall))
            start_delay(queue, waiter);
    }
}

static void timer_fired(void *context)
{
    struct delay_queue *queue = context;
    LOCK_SCOPE(&queue->mutex);
    review_stalls(queue);
}

struct delay_queue *delay_queue_new(struct clock *clock)
{
    struct delay_queue *queue = g_new0(struct delay_queue, 1);
    queue->clock = clock;
    queue->next_ms = CLOCK_NEVER;
    queue->timer = clock_timer_new(clock, timer_fired, queue);
    mutex_init(&queue->mutex, RANK_DELAY_QUEUE);
    pthread_cond_init(&queue->changed, NULL);
    queue->stalling = g_hash_table_new(NULL, NULL);
    return queue;
}

void delay_queue_free(struct delay_queue *queue)
{
    mutex_lock(&queue->mutex);
    g_assert(queue->waiters.length == 0);
    queue->stopping = true;
    pthread_cond_signal(&queue->changed);
    mutex_unlock(&queue->mutex);
    thread_join(&queue->thread);
    g_hash_table_unref(queue->stalling);
    g_free(queue);
}

static bool waits_long(const struct waiter *waiter)
{
    return waiter->stall != 0 || waiter->delay_ms > UNINTERRUPTED_MS;
}

static bool ends_by_signal(struct delay_queue *queue, struct waiter *waiter)
{
    if (!waiter->interrupted || !waits_long(waiter))
        return false;
    waiter->error = EINTR;
    release(queue, waiter);
    review_stalls(queue);
    return true;
}

static struct fault_effect meet(struct waiter *waiter, uint32_t kinds, struct fault_request request)
{
    struct fault_effect effect = {0};
    faults_meet(waiter->faults, kinds, request, &effect);
    waiter->delay_ms = MAX(waiter->delay_ms, effect.delay_ms);
    return effect;
}

void waiter_meet(struct waiter *waiter, struct fault_request request, bool may_wait)
{
    G_GNUC_UNUSED g_auto(fault_effect) waiting =
        meet(waiter, bit(FAULT_SOFT) | (may_wait ? bit(FAULT_SLOW) : 0), request);
    g_auto(fault_effect) stalling = meet(waiter, may_wait ? bit(FAULT_STALL) : 0, request);
    g_auto(fault_effect) failing = meet(waiter, bit(FAULT_ERROR) | bit(FAULT_MEDIA), request);
    waiter->stall = stalling.stall;
    waiter->error = failing.error;
}

void delay_queue_admit(struct delay_queue *queue, struct waiter *waiter)
{
    LOCK_SCOPE(&queue->mutex);
    waiter->meet(waiter, !queue->hurried);
    waiter->link = (GList){.data = waiter};
    waiter->waiting = true;
    waiter->due_us = INT64_MAX;
    g_queue_push_tail_link(&queue->waiters, &waiter->link);
    if (ends_by_signal(queue, waiter))
        return;
    if (waiter->stall == 0) {
        start_delay(queue, waiter);
        return;
    }
    g_hash_table_add(queue->stalling, waiter->faults);
    review_stalls(queue);
}

void delay_queue_interrupt(struct delay_queue *queue, struct waiter *waiter)
{
    LOCK_SCOPE(&queue->mutex);
    waiter->interrupted = true;
    if (waiter->waiting)
        (void)ends_by_signal(queue, waiter);
}

bool delay_queue_add_fault(struct delay_queue *queue, struct faults *faults,
                           struct fault_spec *spec, GError **error)
{
    if (spec->error == ENOSYS)
        return FAIL(error, EINVAL,
                    "after ENOSYS the kernel would stop sending such requests to any %s; use "
                    "another errno=",
                    spec->of_files ? "file" : "LUN");
    if (spec->kind == FAULT_SLOW && spec->delay_ms == 0)
        spec->delay_ms = DEFAULT_SLOW_MS;
    if (!faults_add(faults, spec))
        return FAIL(error, ENOSPC, "it has %u faults already; heal it first", MAX_FAULTS);
    if (spec->kind != FAULT_STALL)
        return true;
    LOCK_SCOPE(&queue->mutex);
    g_hash_table_add(queue->stalling, faults);
    const struct stall_times times =
        faults_review_stalls(faults, true, clock_now_ms(queue->clock), CLOCK_MAX_MS);
    /* A stall that this has ended was due, so the timer is about to let its requests go. */
    queue->next_ms = MIN(queue->next_ms, times.next_end_ms);
    clock_timer_set(queue->timer, queue->next_ms);
    return true;
}

static void dismiss(struct delay_queue *queue, const struct faults *faults, int error)
{
    FOR_EACH_WAITER (waiter, queue) {
        if (waiter->faults != faults)
            continue;
        waiter->spare(waiter);
        waiter->error = error;
        release(queue, waiter);
    }
    review_stalls(queue);
}

bool delay_queue_heal(struct delay_queue *queue, struct faults *faults)
{
    LOCK_SCOPE(&queue->mutex);
    const bool any = faults_clear(faults);
    dismiss(queue, faults, 0);
    return any;
}

bool delay_queue_heal_path(struct delay_queue *queue, struct faults *faults, const char *path)
{
    LOCK_SCOPE(&queue->mutex);
    const bool any = faults_clear_path(faults, path);
    review_stalls(queue);
    return any;
}

void delay_queue_dismiss(struct delay_queue *queue, const struct faults *faults, int error)
{
    LOCK_SCOPE(&queue->mutex);
    dismiss(queue, faults, error);
}

bool delay_queue_holds(struct delay_queue *queue, const struct faults *faults,
                       bool (*matches)(const struct waiter *waiter, uint64_t key), uint64_t key)
{
    LOCK_SCOPE(&queue->mutex);
    FOR_EACH_WAITER (waiter, queue) {
        if (waiter->faults == faults && waits_long(waiter) && matches(waiter, key))
            return true;
    }
    return false;
}

void delay_queue_hurry(struct delay_queue *queue, bool hurried)
{
    LOCK_SCOPE(&queue->mutex);
    queue->hurried = hurried;
    while (hurried && queue->waiters.head)
        release(queue, queue->waiters.head->data);
}

void delay_queue_list(struct delay_queue *queue, struct faults *faults, GString *out)
{
    LOCK_SCOPE(&queue->mutex);
    faults_list(faults, out);
}
