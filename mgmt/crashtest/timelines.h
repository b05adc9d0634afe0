/*
 * What the HTML report draws beside the findings: every operation of a run, and what each finding's
 * smallest state has made of them. html/run.js reads it, and gives its types.
 */
#pragma once

#include "mgmt/explore/exploration.h"

struct timelines *timelines_new(void);
void timelines_free(struct timelines *timelines);

/* The first is the workload's. It does nothing if this run was also the last to be added. */
void timelines_add_run(struct timelines *timelines, const struct exploration *exploration,
                       const GString *output);

/* One for each finding, in their order. It is a state of the last run that was added. */
void timelines_add_crash(struct timelines *timelines, const struct exploration *exploration,
                         const struct point *point);

/* As a JSON object. */
void timelines_render(const struct timelines *timelines, GString *out);

/* As text_printable(), but with line breaks left as they are. The bytes may include zeros. */
char *printable_lines(const char *bytes, size_t length);
