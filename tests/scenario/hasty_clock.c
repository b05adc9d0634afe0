/* Preloaded, it has five hours pass between one look at the clock and the next. */
#include <glib.h>
#include <stdatomic.h>

gint64 g_get_monotonic_time(void)
{
    static _Atomic gint64 now_us;
    return atomic_fetch_add(&now_us, 5 * G_TIME_SPAN_HOUR);
}
