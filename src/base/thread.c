#include "base/thread.h"

#include "base/error.h"

bool thread_start(struct thread *thread, void *(*run)(void *), void *context, GError **error)
{
    const int failure = pthread_create(&thread->id, NULL, run, context);
    thread->started = failure == 0;
    return thread->started || FAIL_HOST(error, -failure, "cannot start a thread");
}

void thread_join(struct thread *thread)
{
    if (thread->started)
        pthread_join(thread->id, NULL);
    thread->started = false;
}
