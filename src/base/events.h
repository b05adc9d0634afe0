/*
 * The event log: one line an event, bounded in size. Adding touches memory only and may be done
 * under any lock; the owner is told, and stores the text when it can.
 *
 * A line that raises or clears an alert ends in its identifier, in brackets. So the log also says
 * which alerts stand, and a restart neither repeats them nor forgets to clear them.
 */
#pragma once

#include "base/alert.h"
#include "base/bits.h"
#include "base/clock.h"

#include <glib.h>

#define EVENTS_FILE "events"

/* When the log grows past this, its older half is dropped. */
#define EVENTS_MAX_BYTES (1 * MIB)

enum severity {
    EVENT_INFO,
    EVENT_ALERT,
    EVENT_CLEAR,
};

extern const char *const severity_names[];

/* How much of the log a reader has seen. Start from all zeros. */
struct events_cursor {
    uint64_t dropped_bytes;
    uint64_t length_bytes;
};

struct events;

/* Whole lines of `stored` begin the log. `added` must take no lock but a leaf. */
struct events *events_new(struct clock *clock, GBytes *stored, void (*added)(void *),
                          void *context);

/* The file is not synced, so a power loss can leave holes and half a line in it. */
void events_append_whole_lines(GString *out, const char *stored, size_t length);

/* The array time of the last event in a stored log; 0 if there is none. */
uint64_t events_last_time_ms(GBytes *stored);
void events_free(struct events *events);

void events_add(struct events *events, enum severity severity, const char *kind, const char *name,
                const char *format, ...) G_GNUC_PRINTF(5, 6);

/* The same of an alert's object. EVENT_ALERT raises that alert, in these words. */
void events_announce(struct events *events, enum severity severity, enum alert_type type,
                     const char *name, const char *format, ...) G_GNUC_PRINTF(5, 6);

/*
 * An array that starts, or gets its power back, finds its old troubles again. While that is
 * expected, as it is at first, an alert that stands now is announced only as EVENT_INFO.
 */
void events_expect_repeats(struct events *events, bool expected);

/* Whether the alert stands. If so, a review that is under way does not clear it. */
bool events_keep(struct events *events, enum alert_type type, const char *name);

/*
 * One review at a time. Confirming an alert raises it, unless it stands. The end clears those of
 * the `examined` types that have been neither confirmed nor announced since the beginning.
 */
void events_begin_review(struct events *events);
void events_confirm(struct events *events, enum alert_type type, const char *name,
                    const char *message);
void events_end_review(struct events *events, uint64_t examined);

/* Takes the identifier off the end of a line or a message. ALERT_TYPE_COUNT if it has none. */
enum alert_type event_take_alert(char *text);

struct event {
    enum severity severity;
    const char *kind;
    const char *name;
    const char *message;
    const char *alert; /* the identifier of what it raises or clears, or NULL */
};

/* Told of all but EVENT_INFO, on the thread that adds it. To be changed only while none can be
 * added. */
typedef void alert_listener(void *context, const struct event *event);
void events_listen(struct events *events, alert_listener *listener, void *context);

uint64_t events_length(struct events *events);

/*
 * Appends to `out` what is new since `cursor`, and moves it. Returns where in the log that text
 * starts: 0 if older lines have been dropped in the meantime.
 */
uint64_t events_read(struct events *events, struct events_cursor *cursor, GString *out);
