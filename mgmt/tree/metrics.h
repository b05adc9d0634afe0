/* ctl/metrics, in Prometheus's text format. */
#pragma once

#include "mgmt/commands/table.h"
#include "mgmt/common/spool.h"

/* The histograms of thousands of LUNs are tens of megabytes, so it is packed as it is made. */
void metrics_render(struct control *control, struct spool *spool);

/* Each metric's name with its labels, and its help. */
void metrics_describe(GString *out, void (*add)(GString *out, const char *term, const char *help));
