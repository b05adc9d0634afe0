/* A pool of threads for blocking work. Threads start on demand and end when idle. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* The first member of the caller's own struct, which `run` may free. */
struct work {
    void (*run)(struct work *work);
    atomic_bool handed_over;
};

struct workers;

struct workers *workers_new(uint16_t max_threads);
void workers_push(struct workers *workers, struct work *work);

/* Finishes what has been pushed first. Not to be called from one of its own threads. */
void workers_free(struct workers *workers);
