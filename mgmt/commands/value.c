#include "mgmt/commands/value.h"

#include "mgmt/common/words.h"

#include <errno.h>
#include <string.h>

#define DIGITS "0123456789"
#define MOST_DECIMALS 18

__extension__ typedef unsigned __int128 wide;

enum reading {
    READ_WELL,
    READ_BADLY,
    READ_TOO_LARGE,
};

/* digits / scale */
struct decimal {
    wide whole;
    uint64_t fraction;
    uint64_t scale;
};

/* Moves `*text` past the number. A huge one is capped just beyond what anything accepts. */
static bool read_decimal(const char **text, struct decimal *number)
{
    const char *next = *text;
    *number = (struct decimal){.scale = 1};
    for (; g_ascii_isdigit(*next); next++)
        number->whole = MIN(number->whole * 10 + (uint8_t)(*next - '0'), (wide)UINT64_MAX + 1);
    if (next == *text)
        return false;
    if (*next == '.') {
        const size_t decimals = strspn(++next, DIGITS);
        if (decimals == 0 || decimals > MOST_DECIMALS)
            return false;
        for (; g_ascii_isdigit(*next); next++, number->scale *= 10)
            number->fraction = number->fraction * 10 + (uint8_t)(*next - '0');
    }
    *text = next;
    return true;
}

/* Rounded up. */
static wide scaled(const struct decimal *number, uint64_t unit)
{
    return number->whole * unit +
           ((wide)number->fraction * unit + number->scale - 1) / number->scale;
}

static enum reading within(wide number, uint64_t most, uint64_t *out)
{
    *out = (uint64_t)number;
    return number > most ? READ_TOO_LARGE : READ_WELL;
}

static enum reading read_size(const char *text, uint64_t *bytes)
{
    static const char prefixes[] = "kmgtpe";
    struct decimal number;
    if (!read_decimal(&text, &number))
        return READ_BADLY;
    const char *prefix = *text ? strchr(prefixes, g_ascii_tolower(*text)) : NULL;
    const char *rest = prefix ? text + 1 : text;
    if ((*rest && !word_is(rest, "b") && !(prefix && word_is(rest, "ib"))) ||
        (!prefix && number.scale > 1))
        return READ_BADLY;
    wide total = scaled(&number, prefix ? UINT64_C(1) << (10 * (prefix - prefixes + 1)) : 1);
    /* 1.1G is no whole number of bytes, so it means the next whole sector. */
    if (number.fraction != 0)
        total = (total + SECTOR_BYTES - 1) / SECTOR_BYTES * SECTOR_BYTES;
    return within(total, INT64_MAX, bytes);
}

static enum reading read_time(const char *text, uint64_t *milliseconds)
{
    static const struct {
        const char *suffix;
        uint64_t ms;
    } units[] = {{"ms", 1},      {"s", 1000},     {"m", 60000},
                 {"h", 3600000}, {"d", 86400000}, {"w", 604800000}};
    wide total = 0;
    for (bool first = true; first || *text; first = false) {
        struct decimal number;
        if (!read_decimal(&text, &number))
            return READ_BADLY;
        uint64_t unit_ms = first && *text == '\0' ? 1000 : 0;
        for (size_t i = 0; i < G_N_ELEMENTS(units) && unit_ms == 0; i++) {
            if (g_ascii_strncasecmp(text, units[i].suffix, strlen(units[i].suffix)) == 0) {
                unit_ms = units[i].ms;
                text += strlen(units[i].suffix);
            }
        }
        if (unit_ms == 0)
            return READ_BADLY;
        total += scaled(&number, unit_ms);
    }
    return within(total, CLOCK_MAX_MS, milliseconds);
}

static enum reading read_whole(const char *text, const char *suffix, uint64_t most, uint64_t *out)
{
    struct decimal number;
    if (!read_decimal(&text, &number) || number.scale > 1 || (*text && !word_is(text, suffix)))
        return READ_BADLY;
    return within(number.whole, most, out);
}

static enum reading read_space(const char *text, struct value *value)
{
    value->is_percent = word_is(text, "max") || g_str_has_suffix(text, "%");
    return value->is_percent
               ? read_whole(word_is(text, "max") ? "100" : text, "%", 100, &value->number)
               : read_size(text, &value->number);
}

static enum reading read_speed(const char *text, double *speed)
{
    struct decimal number;
    if (!read_decimal(&text, &number) || (*text && !word_is(text, "x")))
        return READ_BADLY;
    *speed = (double)number.whole + (double)number.fraction / (double)number.scale;
    if (*speed > CLOCK_MAX_SPEED)
        return READ_TOO_LARGE;
    return *speed >= 1 / CLOCK_MAX_SPEED ? READ_WELL : READ_BADLY;
}

static enum reading read_real(const char *text, double *real)
{
    char *end;
    errno = 0;
    *real = g_ascii_strtod(text, &end);
    const bool is_decimal = g_ascii_isdigit(*text) && !strpbrk(text, "xX");
    return is_decimal && *end == '\0' && errno == 0 ? READ_WELL : READ_BADLY;
}

static enum reading read_errno(const char *text, uint64_t *number)
{
    const bool is_number = read_whole(text, "", EHWPOISON, number) == READ_WELL;
    for (int error = 1; error <= EHWPOISON; error++) {
        const char *name = strerrorname_np(error);
        if (name && (is_number ? *number == (uint64_t)error : word_is(text, name))) {
            *number = (uint64_t)error;
            return READ_WELL;
        }
    }
    return READ_BADLY;
}

static bool read_slots(const char *text, struct value *value, GError **error)
{
    bool seen[SLOT_COUNT] = {false};
    g_auto(GStrv) items = g_strsplit(*text ? text : ",", ",", -1);
    value->slots = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (char **item = items; *item; item++) {
        g_autofree char *shown = word_for_message(*item);
        g_auto(GStrv) ends = g_strsplit(*item, "..", 2);
        uint32_t first;
        uint32_t last;
        if (!ends[0] || !slot_parse(ends[0], &first) || !slot_parse(ends[ends[1] ? 1 : 0], &last))
            return FAIL(error, EINVAL,
                        "'%s' is not a slot or a range of slots: write BUS_ENCLOSURE_DISK (0-7, "
                        "0-9, 0-59), as in 0_0_4 or 0_0_4..0_0_9",
                        shown);
        if (last < first)
            return FAIL(error, EINVAL, "the range %s runs backwards", shown);
        for (uint32_t slot = first; slot <= last; slot++) {
            if (seen[slot])
                return FAIL(error, EINVAL, "slot %s is named twice", slot_text(slot).text);
            seen[slot] = true;
            g_array_append_val(value->slots, slot);
        }
    }
    return true;
}

static bool read_names(const char *text, struct value *value, GError **error)
{
    g_autoptr(GHashTable) seen = g_hash_table_new(g_str_hash, g_str_equal);
    value->names = g_strsplit(*text ? text : ",", ",", -1);
    for (char **name = value->names; *name; name++) {
        g_autofree char *shown = word_for_message(*name);
        if (!name_is_valid(*name))
            return FAIL(error, EINVAL, "'%s' is not a name: write a list such as lun0,lun1", shown);
        if (!g_hash_table_add(seen, *name))
            return FAIL(error, EINVAL, "%s is named twice", shown);
    }
    return true;
}

/* Moves `*text` past it. */
static bool read_time_of_day(const char **text, uint64_t *milliseconds)
{
    struct decimal hours;
    struct decimal minutes;
    if (!read_decimal(text, &hours) || *(*text)++ != ':' || strspn(*text, DIGITS) != 2 ||
        !read_decimal(text, &minutes) || hours.scale > 1 || minutes.scale > 1 ||
        minutes.whole > 59 || hours.whole * 60 + minutes.whole > (wide)24 * 60)
        return false;
    *milliseconds = (uint64_t)(hours.whole * 60 + minutes.whole) * (HOUR_MS / 60) % DAY_MS;
    return true;
}

static bool read_window(const char *text, struct window *window)
{
    uint64_t end_ms;
    if (!read_time_of_day(&text, &window->start_ms) || *text++ != '-' ||
        !read_time_of_day(&text, &end_ms))
        return false;
    window->length_ms = DAY_MS - (window->start_ms + DAY_MS - end_ms) % DAY_MS;
    return *text == '\0';
}

void append_window(GString *out, struct window window)
{
    const unsigned start = (unsigned)(window.start_ms / (HOUR_MS / 60));
    const unsigned end = (unsigned)((window.start_ms + window.length_ms) % DAY_MS / (HOUR_MS / 60));
    g_string_append_printf(out, "%02u:%02u-%02u:%02u", start / 60, start % 60, end / 60, end % 60);
}

const char *const day_names[] = {"mon", "tue", "wed", "thu", "fri", "sat", "sun", NULL};

/* WEEK_DAYS if it is none. */
static uint32_t day_of(const char *word)
{
    uint32_t day = 0;
    while (day < WEEK_DAYS && !word_is(word, day_names[day]))
        day++;
    return day;
}

/* A range may run over the end of the week. */
static bool read_days(const char *text, uint64_t *days)
{
    g_auto(GStrv) items = g_strsplit(text, ",", -1);
    for (char **item = items; *item; item++) {
        g_auto(GStrv) ends = g_strsplit(*item, "..", 2);
        const uint32_t first = ends[0] ? day_of(ends[0]) : WEEK_DAYS;
        const uint32_t last = ends[0] && ends[1] ? day_of(ends[1]) : first;
        if (first == WEEK_DAYS || last == WEEK_DAYS)
            return false;
        for (uint32_t i = 0; i <= (last + WEEK_DAYS - first) % WEEK_DAYS; i++)
            *days |= bit((first + i) % WEEK_DAYS);
    }
    return *days != 0;
}

void append_days(GString *out, uint32_t days)
{
    const char *separator = "";
    FOR_EACH_BIT (day, days) {
        g_string_append_printf(out, "%s%s", separator, day_names[day]);
        separator = ",";
    }
}

/* The choice that `text` is another way to write, or `text`. */
static const char *usual_spelling(const struct parameter *parameter, const char *text)
{
    if (word_is(text, "true") || word_is(text, "yes"))
        return "on";
    if (word_is(text, "false") || word_is(text, "no"))
        return "off";
    const bool is_level =
        g_str_equal(parameter->key, "level") || g_str_equal(parameter->key, "raid");
    if (!is_level || g_ascii_strncasecmp(text, "raid", strlen("raid")) != 0)
        return text;
    text += strlen("raid");
    return text + (*text == '-');
}

static bool read_choice(const struct parameter *parameter, const char *text, struct value *value,
                        GError **error)
{
    g_autoptr(GPtrArray) known = g_ptr_array_new();
    for (; parameter->choices[value->number]; value->number++) {
        if (word_is(text, parameter->choices[value->number]) ||
            word_is(usual_spelling(parameter, text), parameter->choices[value->number]))
            return true;
        g_ptr_array_add(known, (gpointer)parameter->choices[value->number]);
    }
    return word_unknown(parameter->key, text, known, error);
}

static const struct {
    const char *placeholder;
    const char *expected;
} descriptions[] = {
    [VALUE_NAME] = {"NAME", "a name: 1 to 63 of A-Za-z0-9._- starting with a letter or digit"},
    [VALUE_NAMES] = {"NAMES", "names with commas between them"},
    [VALUE_WINDOW] = {"HH:MM-HH:MM", "two times of day, such as 17:00-01:00"},
    [VALUE_DAYS] = {"DAYS", "days of the week, such as sat,sun or mon..fri"},
    [VALUE_SLOT] = {"SLOT", "a slot: write BUS_ENCLOSURE_DISK (0-7, 0-9, 0-59), as in 0_0_4"},
    [VALUE_SLOTS] = {"SLOTS", "slots, such as 0_0_4,0_0_6 or 0_1_0..0_1_7"},
    [VALUE_ENCLOSURE] = {"B_E", "an enclosure: write BUS_ENCLOSURE (0-7, 0-9), as in 0_1"},
    [VALUE_SERIAL] = {"SERIAL", "a serial: LB and 12 hexadecimal digits"},
    [VALUE_NUMBER] = {"ID", "a whole number"},
    [VALUE_SIZE] = {"SIZE", "a size such as 4096, 64k or 1.5G"},
    [VALUE_SPACE] = {"SIZE|PERCENT%|max",
                     "a size such as 4096, 64k or 1.5G, a share of up to 100%, or max"},
    [VALUE_TIME] = {"TIME", "a time such as 250ms, 30s, 5m or 1h, of at most 1000 years"},
    [VALUE_PERCENT] = {"PERCENT", "a whole percentage from 0% to 100%"},
    [VALUE_SPEED] = {"SPEED", "a speed from 0.000001 to 1000000 ('clock pause' stops the clock)"},
    [VALUE_REAL] = {"NUMBER", "a number such as 0.01 or 1e-15"},
    [VALUE_MODE] = {"MODE", "an octal file mode such as 660"},
    [VALUE_POLICY] = {"recommended|per-hundred|none|1:N",
                      "recommended, per-hundred, none, or a ratio from 1:2 to 1:4800"},
    [VALUE_PATH] = {"PATH", "a path"},
    [VALUE_DIRECTORY] = {"DIR", "the path of a directory"},
    [VALUE_PATTERN] = {"GLOB", "a pattern for paths, such as db/*.log"},
    [VALUE_COUNT] = {"N", "a whole number"},
    [VALUE_ERRNO] = {"ERRNO", "the name of an error, such as EIO or ENOSPC"},
    [VALUE_PROGRAM] = {"PROGRAM", NULL},
    [VALUE_LABEL] = {"LABEL", "a label: 1 to 255 bytes of UTF-8, with no control characters"},
    [VALUE_TEXT] = {"TEXT", NULL},
    [VALUE_LINES] = {"LINES", NULL},
    [VALUE_RANGES] = {"RANGES", NULL},
    [VALUE_RECORDS] = {"RECORDS", NULL},
    [VALUE_CHOICE] = {"CHOICE", NULL},
};

static const char *const policy_names[] = {[POLICY_RECOMMENDED] = "recommended",
                                           [POLICY_NONE] = "none",
                                           [POLICY_PER_HUNDRED] = "per-hundred"};

static bool read_policy(const char *text, struct spare_policy *policy)
{
    guint64 one_in = 0;
    *policy = (struct spare_policy){0};
    while (policy->kind < POLICY_RATIO && !word_is(text, policy_names[policy->kind]))
        policy->kind++;
    if (g_str_has_prefix(text, "1:") &&
        g_ascii_string_to_unsigned(text + 2, 10, 0, UINT32_MAX, &one_in, NULL))
        policy->one_in = (uint32_t)one_in;
    return spare_policy_is_valid(*policy);
}

void append_policy(GString *out, struct spare_policy policy)
{
    if (policy.kind == POLICY_RATIO)
        g_string_append_printf(out, "1:%u", policy.one_in);
    else
        g_string_append(out, policy_names[policy.kind]);
}

static bool is_label(const char *text)
{
    g_autofree char *printable = text_printable(text);
    return *text != '\0' && strlen(text) <= LABEL_MAX_LENGTH && g_str_equal(text, printable);
}

static enum reading well_if(bool valid)
{
    return valid ? READ_WELL : READ_BADLY;
}

static enum reading read_simple(enum value_type type, const char *text, struct value *value)
{
    uint32_t slot = NO_SLOT;
    switch (type) {
    case VALUE_NAME:
        return well_if(name_is_valid(text));
    case VALUE_SLOT:
        value->number = slot_parse(text, &slot) ? slot : NO_SLOT;
        return well_if(value->number != NO_SLOT);
    case VALUE_ENCLOSURE:
        value->number = enclosure_parse(text, &slot) ? slot : NO_SLOT;
        return well_if(value->number != NO_SLOT);
    case VALUE_WINDOW:
        return well_if(read_window(text, &value->window));
    case VALUE_DAYS:
        return well_if(read_days(text, &value->number));
    case VALUE_POLICY:
        return well_if(read_policy(text, &value->policy));
    case VALUE_SERIAL:
        return well_if(serial_parse(text, &value->number));
    case VALUE_ERRNO:
        return read_errno(text, &value->number);
    case VALUE_NUMBER:
    case VALUE_COUNT:
        return read_whole(text, "", INT64_MAX, &value->number);
    case VALUE_SIZE:
        return read_size(text, &value->number);
    case VALUE_SPACE:
        return read_space(text, value);
    case VALUE_TIME:
        return read_time(text, &value->number);
    case VALUE_PERCENT:
        return read_whole(text, "%", 100, &value->number);
    case VALUE_SPEED:
        return read_speed(text, &value->real);
    case VALUE_REAL:
        return read_real(text, &value->real);
    case VALUE_MODE:
        return well_if(g_ascii_string_to_unsigned(text, 8, 0, 0777, &value->number, NULL));
    case VALUE_LABEL:
        return well_if(is_label(text));
    case VALUE_PATH:
    case VALUE_DIRECTORY:
    case VALUE_PATTERN:
        return well_if(*text != '\0');
    default:
        return READ_WELL;
    }
}

bool value_parse(const struct parameter *parameter, const char *text, struct value *value,
                 GError **error)
{
    value->given = true;
    value->text = g_strdup(text);
    if (parameter->type == VALUE_SLOTS)
        return read_slots(text, value, error);
    if (parameter->type == VALUE_NAMES)
        return read_names(text, value, error);
    if (parameter->type == VALUE_CHOICE)
        return read_choice(parameter, text, value, error);

    const enum reading reading = read_simple(parameter->type, text, value);
    g_autofree char *shown = word_for_message(text);
    const char *expected = descriptions[parameter->type].expected;
    if (reading == READ_TOO_LARGE)
        return FAIL(error, ERANGE, "%s '%s' is too large: it has to be %s", parameter->key, shown,
                    expected);
    return reading == READ_WELL ||
           FAIL(error, EINVAL, "%s '%s' is not %s", parameter->key, shown, expected);
}

void value_clear(struct value *value)
{
    g_clear_pointer(&value->text, g_free);
    g_clear_pointer(&value->slots, g_array_unref);
    g_clear_pointer(&value->names, g_strfreev);
}

const char *value_type_name(enum value_type type)
{
    return descriptions[type].placeholder;
}

const char *value_type_help(enum value_type type)
{
    return descriptions[type].expected;
}

bool value_is_on_host(enum value_type type)
{
    return type == VALUE_PATH || type == VALUE_DIRECTORY || type == VALUE_PROGRAM;
}

char *value_placeholder(const struct parameter *parameter)
{
    return parameter->type == VALUE_CHOICE ? g_strjoinv("|", (char **)parameter->choices)
                                           : g_strdup(value_type_name(parameter->type));
}

static void drop_trailing_zeros(GString *out)
{
    while (out->str[out->len - 1] == '0')
        g_string_truncate(out, out->len - 1);
    if (out->str[out->len - 1] == '.')
        g_string_truncate(out, out->len - 1);
}

void append_seconds(GString *out, uint64_t milliseconds)
{
    append_number(out, milliseconds / 1000);
    g_string_append_printf(out, ".%03u", (unsigned)(milliseconds % 1000));
    drop_trailing_zeros(out);
}

void append_real(GString *out, double real)
{
    char text[G_ASCII_DTOSTR_BUF_SIZE];
    g_string_append(out, g_ascii_formatd(text, sizeof text, "%.6f", real));
    drop_trailing_zeros(out);
}

void append_significant(GString *out, double real)
{
    char text[G_ASCII_DTOSTR_BUF_SIZE];
    g_string_append(out, g_ascii_formatd(text, sizeof text, "%.6g", real));
}
