/* A thread that serves its owner for as long as that lasts. Passing work goes to base/workers.h. */
#pragma once

#include <glib.h>
#include <pthread.h>
#include <stdbool.h>

struct thread {
    pthread_t id;
    bool started;
};

bool thread_start(struct thread *thread, void *(*run)(void *), void *context, GError **error);

/* Does nothing if it has not been started. */
void thread_join(struct thread *thread);
