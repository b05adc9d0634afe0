#include "base/workers.h"

#include "base/lock.h"

/* Enough to outlast the gaps in a stream of requests, so that rings and buffers are reused. */
#define IDLE_THREADS_KEPT 16

struct workers {
    GThreadPool *pool;
    atomic_uint_fast64_t finished;
};

/* ThreadSanitizer cannot see GLib's queue, so both hand-offs also pass through an atomic. */
static void run_work(gpointer item, gpointer context)
{
    struct work *work = item;
    struct workers *workers = context;
    const bool handed_over = atomic_load_explicit(&work->handed_over, memory_order_acquire);
    g_assert(handed_over);
    work->run(work);
    atomic_fetch_add_explicit(&workers->finished, 1, memory_order_release);
}

struct workers *workers_new(uint16_t max_threads)
{
    struct workers *workers = g_new0(struct workers, 1);
    g_thread_pool_set_max_unused_threads(IDLE_THREADS_KEPT);
    workers->pool = g_thread_pool_new(run_work, workers, max_threads, FALSE, NULL);
    return workers;
}

void workers_push(struct workers *workers, struct work *work)
{
    atomic_store_explicit(&work->handed_over, true, memory_order_release);
    /* If no thread can be started the work stays queued for the next one that is free. */
    g_autoptr(GError) error = NULL;
    if (!g_thread_pool_push(workers->pool, work, &error))
        g_warning("cannot start a worker thread: %s", error->message);
}

void workers_free(struct workers *workers)
{
    g_thread_pool_free(workers->pool, FALSE, TRUE);
    (void)atomic_load_explicit(&workers->finished, memory_order_acquire);
    g_free(workers);
}
