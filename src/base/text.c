#include "base/text.h"

#include "base/bits.h"
#include "base/clock.h"

#include <inttypes.h>
#include <string.h>

struct short_text size_text(uint64_t bytes)
{
    static const char *const suffixes[] = {"", "K", "M", "G", "T", "P", "E"};
    size_t power = 0;
    uint64_t tenths = 0;
    for (; bytes >= 1024; power++) {
        tenths = bytes % 1024 * 10 / 1024;
        bytes /= 1024;
    }
    struct short_text out;
    if (tenths == 0)
        g_snprintf(out.text, sizeof out.text, "%" PRIu64 "%s", bytes, suffixes[power]);
    else
        g_snprintf(out.text, sizeof out.text, "%" PRIu64 ".%" PRIu64 "%s", bytes, tenths,
                   suffixes[power]);
    return out;
}

struct short_text duration_text(uint64_t duration_ms)
{
    static const struct {
        uint64_t ms;
        const char *suffix;
    } units[] = {{3600000, "h"}, {60000, "m"}, {1000, "s"}, {1, "ms"}};

    struct short_text out = {"0s"};
    size_t used = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(units); i++) {
        if (duration_ms < units[i].ms)
            continue;
        used += (size_t)g_snprintf(out.text + used, sizeof out.text - used, "%" PRIu64 "%s",
                                   duration_ms / units[i].ms, units[i].suffix);
        duration_ms %= units[i].ms;
    }
    return out;
}

struct short_text time_until(uint64_t due_ms, uint64_t now_ms)
{
    return duration_text(round_up(MIN(due_ms - MIN(now_ms, due_ms), CLOCK_MAX_MS), 1000));
}

bool name_is_valid(const char *name)
{
    if (!g_ascii_isalnum(name[0]) || strlen(name) > NAME_MAX_LENGTH)
        return false;
    for (const char *c = name; *c; c++) {
        if (!g_ascii_isalnum(*c) && !strchr("._-", *c))
            return false;
    }
    return true;
}

char *text_printable(const char *text)
{
    GString *out = g_string_new(NULL);
    while (*text) {
        const gunichar character = g_utf8_get_char_validated(text, -1);
        if (g_unichar_validate(character) && !g_unichar_iscntrl(character)) {
            g_string_append_unichar(out, character);
            text = g_utf8_next_char(text);
        } else {
            g_string_append_printf(out, "\\x%02x", (uint8_t)*text++);
        }
    }
    return g_string_free(out, FALSE);
}
