/* Which requests the page's server takes. Pure. */
#pragma once

#include <glib.h>
#include <stdint.h>

#define MOST_BODY_BYTES (64 * 1024)

struct gate {
    char token[33];
    uint16_t port;
};

/* Its headers are NULL if they are missing. */
struct knock {
    const char *path;
    const char *host;
    const char *origin;
    int64_t body_bytes; /* negative if they are not declared */
};

struct refusal {
    guint status; /* 0 if it may come in */
    const char *reason;
};

struct refusal gate_judge(const struct gate *gate, const struct knock *knock);

/* What follows the token, in a path that has come in. */
const char *gate_page(const struct gate *gate, const char *path);

/* The line to send for one command, unless that is wrong or names a host file or program. */
char *gate_command(const char *text, size_t length, GError **error);
