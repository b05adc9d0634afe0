/* The array at work, on a whole terminal. It shows what ctl/status.json says, and nothing else. */
#include "mgmt/cli/cli.h"
#include "mgmt/cli/rates.h"
#include "mgmt/client/client.h"

#include <inttypes.h>
#include <locale.h>
#include <string.h>
#include <unistd.h>

#define NCURSES_NOMACROS
#include <curses.h>

#define INTERVAL_MS 1000

/* It rests so many times as long as a look took, which keeps its cost low on any array. */
#define REST_FACTOR 40

/* However slow one look was, the screen must not seem stuck. */
#define LONGEST_INTERVAL_MS 8000

#define MOST_ALERTS 4
#define MOST_JOBS 4
#define MOST_BUSY_DRIVES 3U
#define BAR_WIDTH 20

enum tone {
    PLAIN,
    GOOD,
    POOR,
    BAD,
    BUSY,
    HEADING
};

struct sample {
    JsonObject *status; /* NULL while the array is away */
    int64_t at_us;
};

struct top {
    const char *directory;
    bool colours;
    struct sample now;
    struct sample before;
    char *trouble;
    int row;
};

static uint64_t number_in(JsonObject *object, const char *key)
{
    return (uint64_t)json_object_get_int_member_with_default(object, key, 0);
}

/* The objects of a list, which keeps them. */
static GPtrArray *objects_in(JsonObject *status, const char *key)
{
    JsonArray *list = json_object_get_array_member(status, key);
    GPtrArray *objects = g_ptr_array_new();
    for (guint i = 0; i < json_array_get_length(list); i++)
        g_ptr_array_add(objects, json_array_get_object_element(list, i));
    return objects;
}

/* How fast a counter has risen, a second. */
static double rate_of(const struct top *top, JsonObject *now, JsonObject *before, const char *key)
{
    const double rise = before ? json_object_get_double_member_with_default(now, key, 0) -
                                     json_object_get_double_member_with_default(before, key, 0)
                               : 0;
    return MAX(rise, 0) * G_USEC_PER_SEC / (double)(top->now.at_us - top->before.at_us);
}

static enum tone tone_of(const char *state)
{
    static const char *const good[] = {"ok", "up", "on", "online", "enabled", "member", NULL};
    static const char *const bad[] = {"faulted", "failed",    "offline", "down",
                                      "off",     "not-ready", NULL};
    static const char *const busy[] = {"rebuilding", "copying", "running", NULL};
    static const char *const plain[] = {"system", "unbound", NULL};
    if (g_strv_contains(good, state) || g_strv_contains(bad, state))
        return g_strv_contains(good, state) ? GOOD : BAD;
    if (g_strv_contains(busy, state) || g_strv_contains(plain, state))
        return g_strv_contains(busy, state) ? BUSY : PLAIN;
    return POOR;
}

/* Adds to the current row as much as fits. The last column stays empty, so that nothing wraps. */
G_GNUC_PRINTF(3, 4)
static void put(const struct top *top, enum tone tone, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    if (top->row >= LINES)
        return;
    const int colour = top->colours && tone != HEADING ? COLOR_PAIR((int)tone) : 0;
    (void)attrset(tone == HEADING ? (int)A_REVERSE : colour | (tone == BAD ? (int)A_BOLD : 0));
    for (const char *next = text; *next; next = g_utf8_next_char(next)) {
        if (getcurx(stdscr) + (g_unichar_iswide(g_utf8_get_char(next)) ? 2 : 1) >= COLS)
            break;
        (void)addnstr(next, (int)(g_utf8_next_char(next) - next));
    }
}

static void end_row(struct top *top)
{
    (void)move(++top->row, 0);
}

static void put_state(const struct top *top, const char *label, const char *state)
{
    put(top, PLAIN, "%s ", label);
    put(top, tone_of(state), "%s", state);
}

/* Of those since the last frame. `prefix` is that of the counters' names. */
static void put_hit_ratio(struct top *top, const char *key, const char *prefix, const char *label)
{
    JsonObject *now = json_object_get_object_member(top->now.status, key);
    JsonObject *before =
        top->before.status ? json_object_get_object_member(top->before.status, key) : NULL;
    g_autofree char *hits_key = g_strconcat(prefix, "hits", NULL);
    g_autofree char *misses_key = g_strconcat(prefix, "misses", NULL);
    const double hits = rate_of(top, now, before, hits_key);
    const double all = hits + rate_of(top, now, before, misses_key);
    if (all > 0)
        put(top, PLAIN, ", %.0f%% %s", 100 * hits / all, label);
}

/* False if there is none. */
static bool put_cache(struct top *top, const char *label, const char *key)
{
    JsonObject *cache = json_object_get_object_member(top->now.status, key);
    if (g_str_equal(text_in(cache, "state"), "none"))
        return false;
    put_state(top, label, text_in(cache, "state"));
    put(top, PLAIN, ", %s dirty of %s", size_text(number_in(cache, "dirty")).text,
        size_text(number_in(cache, "size")).text);
    if (number_in(cache, "flushed") > 0)
        put(top, PLAIN, ", %s flushed", size_text(number_in(cache, "flushed")).text);
    return true;
}

static void draw_caches(struct top *top)
{
    (void)put_cache(top, "cache ", "cache");
    put_hit_ratio(top, "cache", "read-", "read hits");
    put_hit_ratio(top, "cache", "write-", "write hits");
    end_row(top);
    if (put_cache(top, "fast  ", "fast-cache")) {
        put_hit_ratio(top, "fast-cache", "", "hits");
        end_row(top);
    }
}

/* A row for each pair. */
static void draw_controllers(struct top *top)
{
    g_autoptr(GPtrArray) controllers = objects_in(top->now.status, "sps");
    for (guint i = 0; i < controllers->len; i++) {
        JsonObject *controller = controllers->pdata[i];
        put(top, PLAIN, "%s", i % 2 == 0 ? "sp " : "   sp ");
        put_state(top, text_in(controller, "name"), text_in(controller, "state"));
        put(top, PLAIN, ", %s dirty of %s in use", size_text(number_in(controller, "dirty")).text,
            size_text(number_in(controller, "used")).text);
        if (i % 2 == 1)
            end_row(top);
    }
}

static void draw_summary(struct top *top)
{
    JsonObject *status = top->now.status;
    JsonObject *clock = json_object_get_object_member(status, "clock");
    put_state(top, "health", text_in(status, "health"));
    put_state(top, "   power", text_in(json_object_get_object_member(status, "power"), "state"));
    put(top, PLAIN, "   clock %s", duration_text(number_in(clock, "now") * 1000).text);
    end_row(top);
    draw_controllers(top);
    draw_caches(top);

    JsonArray *alerts = json_object_get_array_member(status, "alerts");
    const guint count = json_array_get_length(alerts);
    for (guint i = 0; i < MIN(count, MOST_ALERTS); i++) {
        put(top, POOR, "alert  ");
        if (i == MOST_ALERTS - 1 && count > MOST_ALERTS)
            put(top, PLAIN, "and %u more", count - i);
        else
            put(top, PLAIN, "%s", json_array_get_string_element(alerts, i));
        end_row(top);
    }
}

static void draw_jobs(struct top *top)
{
    static const char *const unfinished[] = {"running", "held", "paused", NULL};
    g_autoptr(GPtrArray) jobs = objects_in(top->now.status, "jobs");
    for (guint i = 0, shown = 0; i < jobs->len && shown < MOST_JOBS; i++) {
        JsonObject *job = jobs->pdata[i];
        if (!g_strv_contains(unfinished, text_in(job, "state")))
            continue;
        const uint64_t percent = MIN(number_in(job, "progress"), 100);
        g_autofree char *bar = g_strnfill(percent * BAR_WIDTH / 100, '#');
        put(top, PLAIN, "job    [%-*s] %s: %s %" PRIu64 "%%, ", BAR_WIDTH, bar,
            text_in(job, "target"), text_in(job, "kind"), percent);
        if (number_in(job, "left") > 0)
            put(top, BUSY, "%s left", duration_text(number_in(job, "left") * 1000).text);
        else
            put(top, tone_of(text_in(job, "state")), "%s", text_in(job, "state"));
        end_row(top);
        shown++;
    }
}

static const struct symbol {
    const char *state;
    char letter;
} symbols[] = {
    {"member", '#'}, {"system", 's'}, {"unbound", 'u'}, {"rebuilding", 'R'}, {"copying", 'C'},
    {"failed", 'X'}, {"pulled", '_'}, {"offline", 'O'}, {"not-ready", 'N'},  {"foreign", 'F'},
};

struct shelf {
    uint32_t enclosure;
    bool troubled;
    const struct symbol *slots[DISKS_PER_ENCLOSURE];
};

static gint troubled_first(gconstpointer a, gconstpointer b)
{
    return ((const struct shelf *)b)->troubled - ((const struct shelf *)a)->troubled;
}

static GArray *shelves_of(JsonObject *status, uint32_t *symbols_used)
{
    g_autoptr(GPtrArray) drives = objects_in(status, "drives");
    GArray *shelves = g_array_new(FALSE, TRUE, sizeof(struct shelf));
    struct shelf *shelf = NULL;
    for (guint i = 0; i < drives->len; i++) {
        const char *state = text_in(drives->pdata[i], "state");
        uint32_t slot;
        if (!slot_parse(text_in(drives->pdata[i], "slot"), &slot))
            continue;
        if (!shelf || shelf->enclosure != slot_enclosure(slot)) {
            g_array_set_size(shelves, shelves->len + 1);
            shelf = &g_array_index(shelves, struct shelf, shelves->len - 1);
            shelf->enclosure = slot_enclosure(slot);
        }
        shelf->troubled |= tone_of(state) > GOOD;
        for (uint32_t j = 0; j < G_N_ELEMENTS(symbols); j++) {
            if (g_str_equal(symbols[j].state, state)) {
                shelf->slots[slot % DISKS_PER_ENCLOSURE] = &symbols[j];
                *symbols_used |= bit(j);
            }
        }
    }
    return shelves;
}

static void draw_drives(struct top *top)
{
    uint32_t symbols_used = 0;
    g_autoptr(GArray) shelves = shelves_of(top->now.status, &symbols_used);
    const guint room = (guint)MAX((LINES - top->row) / 2 - 2, 1);
    if (shelves->len > room)
        g_array_sort(shelves, troubled_first);
    end_row(top);
    for (guint i = 0; i < MIN(shelves->len, room); i++) {
        const struct shelf *shelf = &g_array_index(shelves, struct shelf, i);
        put(top, PLAIN, "%-6s", enclosure_text(shelf->enclosure).text);
        for (uint32_t j = 0; j < DISKS_PER_ENCLOSURE; j++) {
            const struct symbol *symbol = shelf->slots[j];
            put(top, symbol ? tone_of(symbol->state) : PLAIN, "%s%c",
                j % DISKS_PER_ZONE == 0 ? " " : "", symbol ? symbol->letter : '.');
        }
        end_row(top);
    }
    put(top, PLAIN, "       ");
    if (shelves->len > room)
        put(top, PLAIN, "and %u more; ", shelves->len - room);
    FOR_EACH_BIT (i, symbols_used) {
        put(top, tone_of(symbols[i].state), "%c", symbols[i].letter);
        put(top, PLAIN, " %s  ", symbols[i].state);
    }
    end_row(top);
}

static gint busiest_first(gconstpointer a, gconstpointer b)
{
    const struct rates *left = a;
    const struct rates *right = b;
    const double more =
        right->requests[0] + right->requests[1] - left->requests[0] - left->requests[1];
    return (more > 0) - (more < 0);
}

/* The first look has nothing to compare with, and shows no traffic. */
static GArray *rates_of(const struct top *top, const char *kind, const char *key)
{
    return rates_between(top->before.status ? top->before.status : top->now.status, top->now.status,
                         (double)(top->now.at_us - top->before.at_us) / G_USEC_PER_SEC, kind, key);
}

static gint longest_busy_first(gconstpointer a, gconstpointer b)
{
    const double more = ((const struct rates *)b)->busy - ((const struct rates *)a)->busy;
    return (more > 0) - (more < 0);
}

static void draw_busiest_drives(struct top *top)
{
    g_autoptr(GArray) all = rates_of(top, "drives", "serial");
    g_array_sort(all, longest_busy_first);
    for (guint i = 0; i < MIN(all->len, MOST_BUSY_DRIVES); i++) {
        const struct rates *rates = &g_array_index(all, struct rates, i);
        const double requests = rates->requests[0] + rates->requests[1];
        if (requests == 0)
            break;
        put(top, PLAIN, i == 0 ? "busy   " : ",  ");
        put(top, g_str_equal(text_in(rates->object, "slow"), "on") ? BAD : PLAIN,
            "%s %.0f%% %.0f/s %s", text_in(rates->object, "slot"), 100 * rates->busy, requests,
            latency_text(rates->time[0] + rates->time[1], requests).text);
    }
}

static void draw_luns(struct top *top)
{
    g_autoptr(GArray) all = rates_of(top, "luns", "name");
    g_array_sort(all, busiest_first);
    const int name_width = CLAMP(COLS - 64, 8, 24);
    end_row(top);
    put(top, HEADING, "%-*s %-7s %8s %8s %8s %8s %8s %8s", name_width, "LUN", "STATE", "READS/s",
        "READ/s", "LATENCY", "WRITES/s", "WRITE/s", "LATENCY");
    end_row(top);
    for (guint i = 0; i < all->len && top->row < LINES; i++) {
        const struct rates *rates = &g_array_index(all, struct rates, i);
        const char *state = text_in(rates->object, "state");
        put(top, PLAIN, "%-*.*s ", name_width, name_width, text_in(rates->object, "name"));
        const uint64_t rebuilt = number_in(rates->object, "rebuilt");
        if (rebuilt > 0 && rebuilt < 100 && g_str_equal(state, "online"))
            put(top, BUSY, "rb %2" PRIu64 "%% ", rebuilt);
        else
            put(top, tone_of(state), "%-7s", state);
        for (size_t way = 0; way < G_N_ELEMENTS(rates->requests); way++)
            put(top, PLAIN, " %8.0f %8s %8s", rates->requests[way],
                size_text((uint64_t)rates->bytes[way]).text,
                latency_text(rates->time[way], rates->requests[way]).text);
        end_row(top);
    }
}

static void draw(struct top *top)
{
    g_autofree char *directory = text_printable(top->directory);
    (void)erase();
    top->row = 0;
    put(top, HEADING, "lunbox top, q quits: %s%*s", directory, COLS, "");
    end_row(top);
    if (top->now.status) {
        draw_summary(top);
        draw_jobs(top);
        draw_drives(top);
        draw_busiest_drives(top);
        draw_luns(top);
    } else {
        put(top, BAD, "The array is away; waiting for it.");
        end_row(top);
        put(top, PLAIN, "%s", top->trouble);
    }
    (void)refresh();
}

/* Returns when the next is due. */
static int64_t look(struct top *top)
{
    g_autoptr(GError) error = NULL;
    const int64_t started_us = g_get_monotonic_time();
    g_clear_pointer(&top->before.status, json_object_unref);
    top->before = top->now;
    top->now = (struct sample){client_status(top->directory, &error), started_us};
    g_free(top->trouble);
    top->trouble = text_printable(error ? error->message : "");
    const int64_t took_us = g_get_monotonic_time() - started_us;
    return started_us +
           CLAMP(REST_FACTOR * took_us, INTERVAL_MS * 1000, LONGEST_INTERVAL_MS * 1000);
}

static void prepare_terminal(struct top *top)
{
    static const short colours[] = {
        [GOOD] = COLOR_GREEN, [POOR] = COLOR_YELLOW, [BAD] = COLOR_RED, [BUSY] = COLOR_CYAN};
    top->colours = cli_uses_colour() && start_color() == OK && use_default_colors() == OK;
    for (enum tone tone = GOOD; top->colours && tone <= BUSY; tone++)
        top->colours = init_pair((short)tone, colours[tone], -1) == OK;
    /* A terminal that lacks one of these still shows the rest. */
    (void)cbreak();
    (void)noecho();
    (void)curs_set(0);
}

/* It also ends when its terminal has gone, which a reader sees as a key that never comes. */
static void run(struct top *top, int64_t due_us)
{
    for (int key = ERR; key != 'q' && key != 'Q' && isatty(STDIN_FILENO); key = getch()) {
        if (g_get_monotonic_time() >= due_us)
            due_us = look(top);
        draw(top);
        timeout((int)MAX((due_us - g_get_monotonic_time()) / 1000 + 1, 0));
    }
}

int cli_top(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    if (!cli_options(invocation, &(GOptionEntry){0}, 1, &error))
        return cli_fail(EXIT_USAGE, error);
    g_autofree char *directory = cli_directory(invocation, invocation->words[1]);
    struct top top = {.directory = directory};
    const int64_t due_us = look(&top);
    (void)setlocale(LC_CTYPE, "");
    SCREEN *screen = top.now.status && isatty(STDIN_FILENO) && isatty(STDOUT_FILENO)
                         ? newterm(NULL, stdout, stdin)
                         : NULL;
    if (screen) {
        prepare_terminal(&top);
        run(&top, due_us);
        (void)endwin();
        delscreen(screen);
    } else {
        print_message("%s", top.now.status
                                ? "top needs a terminal that TERM describes; use 'lunbox status'"
                                : top.trouble);
    }
    g_clear_pointer(&top.now.status, json_object_unref);
    g_clear_pointer(&top.before.status, json_object_unref);
    g_free(top.trouble);
    return screen ? EXIT_DONE : EXIT_REFUSED;
}
