/* Reading the values of parameters. */
#pragma once

#include "mgmt/commands/table.h"

/* `value` starts as zeros, and is to be cleared whether or not this succeeds. */
bool value_parse(const struct parameter *parameter, const char *text, struct value *value,
                 GError **error);
void value_clear(struct value *value);

const char *value_type_name(enum value_type type); /* SIZE, or CHOICE */
const char *value_type_help(enum value_type type); /* "a size such as..."; or NULL */
bool value_is_on_host(enum value_type type);       /* it names a file or a program there */

/* How a value of this parameter is written in help: SIZE, or low|medium|high. */
char *value_placeholder(const struct parameter *parameter);

/* A time as attributes show it: seconds, with decimals only where it needs them. */
void append_seconds(GString *out, uint64_t milliseconds);
void append_real(GString *out, double real);
void append_policy(GString *out, struct spare_policy policy);
void append_significant(GString *out, double real); /* six digits, with an exponent if need be */
void append_window(GString *out, struct window window);

extern const char *const day_names[];
void append_days(GString *out, uint32_t days);
