#include "mgmt/common/words.h"

#include "base/error.h"
#include "base/text.h"

#include <string.h>

#define NO_BREAK_SPACE "\xc2\xa0"
#define LONGEST_SHOWN 80

static size_t blank_length(const char *text)
{
    if (strncmp(text, NO_BREAK_SPACE, strlen(NO_BREAK_SPACE)) == 0)
        return strlen(NO_BREAK_SPACE);
    return g_ascii_isspace(*text) ? 1 : 0;
}

/* `text` is at the opening quote. NULL if there is no closing one. */
static const char *read_quoted(const char *text, GString *word)
{
    const char quote = *text++;
    for (; *text != quote; text++) {
        if (*text == '\0')
            return NULL;
        char character = *text;
        if (quote == '"' && character == '\\' && text[1] != '\0' && strchr("\\\"nr", text[1])) {
            character = *++text;
            if (character == 'n' || character == 'r')
                character = character == 'n' ? '\n' : '\r';
        }
        g_string_append_c(word, character);
    }
    return text + 1;
}

GPtrArray *words_split(const char *line, GError **error)
{
    g_autoptr(GPtrArray) words = g_ptr_array_new_with_free_func(g_free);
    while (*line != '\0' && *line != '#') {
        if (blank_length(line) > 0) {
            line += blank_length(line);
            continue;
        }
        GString *word = g_string_new(NULL);
        while (line && *line != '\0' && blank_length(line) == 0) {
            if (*line == '"' || *line == '\'')
                line = read_quoted(line, word);
            else
                g_string_append_c(word, *line++);
        }
        g_ptr_array_add(words, g_string_free(word, FALSE));
        if (!line) {
            error_set(error, EINVAL, "a quote is not closed");
            return NULL;
        }
    }
    return g_steal_pointer(&words);
}

static void word_quote(GString *line, const char *word)
{
    g_string_append_c(line, '"');
    for (; *word; word++) {
        if (*word == '\n' || *word == '\r')
            g_string_append(line, *word == '\n' ? "\\n" : "\\r");
        else
            g_string_append_printf(line, "%s%c", *word == '"' || *word == '\\' ? "\\" : "", *word);
    }
    g_string_append_c(line, '"');
}

char *word_quote_if_needed(const char *word)
{
    if (word[strspn(word, G_CSET_A_2_Z G_CSET_a_2_z G_CSET_DIGITS "_-+.,:/%")] == '\0')
        return g_strdup(word);
    GString *quoted = g_string_new(NULL);
    word_quote(quoted, word);
    return g_string_free(quoted, FALSE);
}

char *words_join(const char *const *words, size_t count)
{
    GString *line = g_string_new(NULL);
    for (size_t i = 0; i < count; i++) {
        word_quote(line, words[i]);
        g_string_append_c(line, i + 1 < count ? ' ' : '\n');
    }
    return g_string_free(line, FALSE);
}

char *word_for_message(const char *word)
{
    g_autofree char *start = g_strndup(word, LONGEST_SHOWN);
    g_autofree char *printable = text_printable(start);
    return g_strconcat(printable, strlen(word) > LONGEST_SHOWN ? "..." : "", NULL);
}

/* Edits that turn one into the other, where swapping two neighbours is one edit. */
static size_t edit_distance(const char *typed, const char *keyword)
{
    const size_t rows = strnlen(typed, LONGEST_SHOWN);
    const size_t columns = strnlen(keyword, LONGEST_SHOWN);
    uint8_t cost[LONGEST_SHOWN + 1][LONGEST_SHOWN + 1] = {0};
    for (size_t i = 0; i <= rows; i++) {
        for (size_t j = 0; j <= columns; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = (uint8_t)(i + j);
                continue;
            }
            const char letter = g_ascii_tolower(typed[i - 1]);
            int best = MIN(cost[i - 1][j], cost[i][j - 1]) + 1;
            best = MIN(best, cost[i - 1][j - 1] + (letter != keyword[j - 1]));
            if (i > 1 && j > 1 && letter == keyword[j - 2] &&
                g_ascii_tolower(typed[i - 2]) == keyword[j - 1])
                best = MIN(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = (uint8_t)best;
        }
    }
    return cost[rows][columns];
}

/* What people type for a keyword, from other programs. The first that is known is meant. */
static const char *meant_by(const char *word, const GPtrArray *known)
{
    static const struct {
        const char *typed;
        const char *meant;
    } meanings[] = {
        {"remove eject unplug", "pull"},
        {"remove rm delete del", "destroy"},
        {"rm delete del destroy forget", "discard"},
        {"get info status describe inspect", "show"},
        {"ls", "list"},
        {"add new make", "create"},
        {"create new make", "add"},
        {"plug", "insert"},
        {"add grow extend resize", "expand"},
        {"mv", "rename"},
        {"mv", "move"},
        {"move", "migrate"},
        {"fix repair clear", "heal"},
        {"snap", "snapshot"},
        {"copy cp", "clone"},
        {"rollback revert", "restore"},
        {"scrub check", "verify"},
        {"scrub verify fsck", "check"},
        {"modify edit change", "set"},
        {"start create init", "up"},
        {"stop", "down"},
        {"umount", "unmount"},
        {"disk", "drive"},
        {"volume", "lun"},
        {"controller", "sp"},
    };
    g_autofree char *lower = g_ascii_strdown(word, (gssize)strnlen(word, LONGEST_SHOWN));
    for (size_t i = 0; i < G_N_ELEMENTS(meanings); i++) {
        g_auto(GStrv) typed = g_strsplit(meanings[i].typed, " ", -1);
        if (g_strv_contains((const char *const *)typed, lower) &&
            g_ptr_array_find_with_equal_func((GPtrArray *)known, meanings[i].meant, g_str_equal,
                                             NULL))
            return meanings[i].meant;
    }
    return NULL;
}

bool word_unknown(const char *what, const char *word, const GPtrArray *known, GError **error)
{
    g_autofree char *shown = word_for_message(word);
    g_autoptr(GString) all = g_string_new(NULL);
    const char *nearest = meant_by(word, known);
    size_t nearest_distance = nearest ? 0 : strlen(word) / 2 + 1;
    for (guint i = 0; i < known->len; i++) {
        const char *keyword = known->pdata[i];
        const size_t distance = edit_distance(word, keyword);
        if (distance < nearest_distance && distance < strlen(keyword)) {
            nearest = keyword;
            nearest_distance = distance;
        }
        g_string_append_printf(all, "%s%s", i > 0 ? ", " : "", keyword);
    }
    if (nearest)
        return FAIL(error, EINVAL, "unknown %s '%s'; did you mean '%s'?", what, shown, nearest);
    if (known->len == 0)
        return FAIL(error, EINVAL, "unknown %s '%s'; there are none", what, shown);
    return FAIL(error, EINVAL, "unknown %s '%s'; use one of %s", what, shown, all->str);
}
