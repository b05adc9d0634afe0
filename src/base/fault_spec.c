/* What a fault is, apart from any device that has it. */
#include "base/faults.h"

#include "base/bits.h"
#include "base/checksum.h"
#include "base/error.h"
#include "base/text.h"

#include <inttypes.h>
#include <string.h>

const char *const fault_kind_names[] = {"media",     "soft", "error", "corrupt", "lost-write",
                                        "misdirect", "slow", "stall", NULL};
const char *const fault_op_names[] = {"read", "write", "flush", NULL};

struct fault_spec fault_of_kind(enum fault_kind kind)
{
    return (struct fault_spec){
        .kind = kind, .bytes = EVERYWHERE, .op = OP_ANY, .count = EVERY_TIME, .rate = 1};
}

static bool check_op(const struct fault_spec *spec, GError **error)
{
    const char *kind = fault_kind_names[spec->kind];
    if (spec->op == OP_ANY)
        return true;
    if (spec->kind == FAULT_MEDIA && spec->op != OP_READ)
        return FAIL(error, EINVAL, "a media fault fails reads only; use 'error op=%s'",
                    fault_op_names[spec->op]);
    if ((spec->kind == FAULT_LOST_WRITE || spec->kind == FAULT_MISDIRECT) && spec->op != OP_WRITE)
        return FAIL(error, EINVAL, "a %s fault hits writes only, so it takes no op=%s", kind,
                    fault_op_names[spec->op]);
    return spec->op != OP_FLUSH || spec->bytes.end == UINT64_MAX ||
           FAIL(error, EINVAL, "a flush has no place, so op=flush takes no offset= or length=");
}

bool fault_check(const struct fault_spec *spec, uint64_t device_bytes, GError **error)
{
    if (spec->bytes.end <= spec->bytes.start)
        return FAIL(error, ERANGE, "length= has to be more than 0");
    if (spec->bytes.end != UINT64_MAX && spec->bytes.end > device_bytes)
        return FAIL(error, ERANGE,
                    "offset %" PRIu64 " and length %" PRIu64 " are outside its %" PRIu64 " bytes",
                    spec->bytes.start, range_length(spec->bytes), device_bytes);
    if (!(spec->rate > 0 && spec->rate <= 1))
        return FAIL(error, ERANGE, "rate= has to be more than 0 and at most 1");
    if (spec->count == 0)
        return FAIL(error, ERANGE, "count= has to be more than 0");
    if (spec->kind == FAULT_CORRUPT && (spec->op != OP_ANY || spec->after || spec->delay_ms))
        return FAIL(error, EINVAL, "corrupt happens at once, so it takes no op=, after= or delay=");
    if (spec->error != 0 && spec->kind != FAULT_ERROR && spec->kind != FAULT_MEDIA)
        return FAIL(error, EINVAL, "a %s fault fails no request, so it takes no errno=",
                    fault_kind_names[spec->kind]);
    return check_op(spec, error);
}

bool fault_draws(const struct fault_spec *spec, uint64_t number)
{
    return (double)(mix64(mix64(~spec->seed) + number) >> 11) * 0x1p-53 < spec->rate;
}

void fault_describe(const struct fault_spec *spec, GString *out)
{
    char rate[G_ASCII_DTOSTR_BUF_SIZE];
    g_string_append(out, fault_kind_names[spec->kind]);
    if (spec->bytes.end != UINT64_MAX)
        g_string_append_printf(out, " offset=%" PRIu64 " length=%" PRIu64, spec->bytes.start,
                               range_length(spec->bytes));
    if (spec->op != OP_ANY)
        g_string_append_printf(out, " op=%s", fault_op_names[spec->op]);
    if (spec->after != 0)
        g_string_append_printf(out, " after=%" PRIu64, spec->after);
    if (spec->count != EVERY_TIME)
        g_string_append_printf(out, " count=%" PRIu64, spec->count);
    if (spec->rate < 1)
        g_string_append_printf(out, " rate=%s seed=%" PRIu64,
                               g_ascii_formatd(rate, sizeof rate, "%g", spec->rate), spec->seed);
    if (spec->delay_ms != 0)
        g_string_append_printf(out, " delay=%" PRIu64 "ms", spec->delay_ms);
    if (spec->error != 0)
        g_string_append_printf(out, " errno=%s", strerrorname_np(spec->error));
}
