/*
 * Locks are pthread's, and shared counts C11's, because ThreadSanitizer cannot see GLib's.
 * docs/design.md lists every lock and the order in which they are taken.
 */
#pragma once

#include <glib.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

static inline pthread_mutex_t *lock_scope_enter(pthread_mutex_t *mutex)
{
    pthread_mutex_lock(mutex);
    return mutex;
}

static inline void lock_scope_leave(pthread_mutex_t **mutex)
{
    pthread_mutex_unlock(*mutex);
}

/* Holds `mutex` until the enclosing block ends. */
#define LOCK_SCOPE(mutex)                                                                          \
    __attribute__((cleanup(lock_scope_leave), unused)) pthread_mutex_t *G_PASTE(held_, __LINE__) = \
        lock_scope_enter(mutex)

/* Waits until a deadline on the g_get_monotonic_time() scale. False once it has passed. */
bool condition_wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, int64_t deadline_us);

/* False if it was not free within that time. */
bool mutex_lock_within(pthread_mutex_t *mutex, int64_t patience_us);

/* A read-write lock whose writer is not starved by a stream of readers. Not recursive. */
void gate_init(pthread_rwlock_t *gate);
