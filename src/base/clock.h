/* The array clock, which drives every policy timer. It stands still while the process does. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

#define CLOCK_NEVER UINT64_MAX

/* A thousand years. The clock stops there, far from any overflow. */
#define CLOCK_MAX_MS (UINT64_C(1000) * 365 * 24 * 3600 * 1000)
#define CLOCK_MAX_SPEED 1000000.0

struct clock_state {
    uint64_t now_ms;
    double speed; /* array seconds to a real second */
    bool paused;
};

struct clock;
struct clock_timer;

/* No timer fires before clock_start() or after clock_stop(). */
struct clock *clock_new(struct clock_state state);
bool clock_start(struct clock *clock, GError **error);
void clock_stop(struct clock *clock);
void clock_free(struct clock *clock);

struct clock_state clock_read(struct clock *clock);
uint64_t clock_now_ms(struct clock *clock);
void clock_set_pace(struct clock *clock, double speed, bool paused);

/* Returns after every timer on the way has fired, each with the clock at its own time. */
void clock_advance(struct clock *clock, uint64_t delta_ms);

/* Timers fire one at a time and belong to the clock. `fire` may set any of them. */
struct clock_timer *clock_timer_new(struct clock *clock, void (*fire)(void *), void *context);
void clock_timer_set(struct clock_timer *timer, uint64_t due_ms);
