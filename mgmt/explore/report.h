/* Findings as text, and in the files that --json, --junit and --html name. */
#pragma once

#include <json-glib/json-glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

struct report_files {
    char *json_path; /* any may be NULL */
    char *junit_path;
    char *html_path;
    FILE *json;
    FILE *junit;
    FILE *html;
};

/* Before the search, so that a bad path is found at once and no earlier report is left standing. */
bool report_files_open(struct report_files *files, GError **error);

/* `report` has `findings`, or else `error`. */
bool report_files_write(struct report_files *files, const char *suite, JsonObject *report,
                        GError **error);
bool report_files_write_error(struct report_files *files, const char *suite, const GError *cause);

/* The page is its caller's to make, so those two leave it out. */
bool report_files_write_html(struct report_files *files, const char *page, GError **error);
void report_files_clear(struct report_files *files);

typedef struct report_files report_files;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(report_files, report_files_clear)

/* All but its summary, in lines that each begin with three spaces. */
void report_describe(JsonObject *finding, GString *out);

/* "1 state", "2 states". */
void append_count(GString *out, uint64_t count, const char *noun);
