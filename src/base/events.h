/*
 * The event log: one line an event, bounded in size. Adding touches memory only and may be done
 * under any lock; the owner is told, and stores the text when it can.
 */
#pragma once

#include "base/bits.h"
#include "base/clock.h"

#include <glib.h>

/* When the log grows past this, its older half is dropped. */
#define EVENTS_MAX_BYTES (1 * MIB)

enum severity {
    EVENT_INFO,
    EVENT_ALERT,
};

/* How much of the log a reader has seen. Start from all zeros. */
struct events_cursor {
    uint64_t dropped_bytes;
    uint64_t length_bytes;
};

struct events;

/* Whole lines of `stored` begin the log. `added` must take no lock but a leaf. */
struct events *events_new(struct clock *clock, GBytes *stored, void (*added)(void *),
                          void *context);

/* The array time of the last event in a stored log; 0 if there is none. */
uint64_t events_last_time_ms(GBytes *stored);
void events_free(struct events *events);

void events_add(struct events *events, enum severity severity, const char *kind, const char *name,
                const char *format, ...) G_GNUC_PRINTF(5, 6);

/* Told of each alert, on the thread that adds it. To be changed only while none can be added. */
typedef void alert_listener(void *context, const char *kind, const char *name, const char *message);
void events_listen(struct events *events, alert_listener *listener, void *context);

uint64_t events_length(struct events *events);

/*
 * Appends to `out` what is new since `cursor`, and moves it. Returns where in the log that text
 * starts: 0 if older lines have been dropped in the meantime.
 */
uint64_t events_read(struct events *events, struct events_cursor *cursor, GString *out);
