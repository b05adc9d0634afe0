/* What a fault is, apart from any device that has it. */
#include "base/faults.h"

#include "base/bits.h"
#include "base/checksum.h"
#include "base/error.h"
#include "base/text.h"

#include <fnmatch.h>
#include <inttypes.h>
#include <string.h>

const char *const fault_kind_names[] = {"media",      "soft",      "error", "corrupt",
                                        "lost-write", "misdirect", "slow",  "stall",
                                        "short",      "crash",     NULL};
const char *const fault_op_names[] = {
    "read", "write",  "flush",  "any",   "fsync",    "open",      "create",  "mkdir",   "symlink",
    "link", "rename", "unlink", "rmdir", "truncate", "fallocate", "setattr", "readdir", NULL};
const char *const keeping_names[] = {"none", "all", "random", NULL};

struct fault_spec fault_of_kind(enum fault_kind kind)
{
    return (struct fault_spec){
        .kind = kind, .bytes = EVERYWHERE, .op = OP_ANY, .count = EVERY_TIME, .rate = 1};
}

bool fault_happens_at_once(const struct fault_spec *spec)
{
    return spec->kind == FAULT_CORRUPT && (spec->op == OP_ANY || !spec->of_files);
}

bool fault_can_hit_reads(const struct fault_spec *spec)
{
    return spec->op == OP_READ || (spec->op == OP_ANY && spec->kind != FAULT_SHORT);
}

bool fault_matches_path(const struct fault_spec *spec, const char *path)
{
    return !spec->path || (path && fnmatch(spec->path, path, 0) == 0);
}

static bool check_op(const struct fault_spec *spec, GError **error)
{
    const char *kind = fault_kind_names[spec->kind];
    if (spec->op == OP_ANY)
        return true;
    if (spec->kind == FAULT_MEDIA && spec->op != OP_READ)
        return FAIL(error, EINVAL, "a media fault fails reads only; use 'error op=%s'",
                    fault_op_names[spec->op]);
    if ((spec->kind == FAULT_LOST_WRITE || spec->kind == FAULT_MISDIRECT ||
         spec->kind == FAULT_SHORT) &&
        spec->op != OP_WRITE)
        return FAIL(error, EINVAL, "a %s fault hits writes only, so it takes no op=%s", kind,
                    fault_op_names[spec->op]);
    if (spec->kind == FAULT_CORRUPT && spec->op > OP_WRITE)
        return FAIL(error, EINVAL,
                    "only what is read or written can be corrupt, so it takes no op=%s",
                    fault_op_names[spec->op]);
    return spec->op <= OP_WRITE || spec->op == OP_ALLOCATE || spec->bytes.end == UINT64_MAX ||
           FAIL(error, EINVAL, "a %s has no place, so op=%s takes no offset= or length=",
                spec->op == OP_FLUSH ? "flush" : "call like that", fault_op_names[spec->op]);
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
    if (fault_happens_at_once(spec) && (spec->op != OP_ANY || spec->after || spec->delay_ms))
        return FAIL(error, EINVAL, "corrupt happens at once%s, so it takes no %safter= or delay=",
                    spec->of_files ? " unless it has an op=" : "", spec->of_files ? "" : "op=, ");
    if (spec->delay_ms != 0 && (spec->kind > FAULT_STALL || spec->kind == FAULT_CORRUPT))
        return FAIL(error, EINVAL, "a %s fault takes no delay=; add a slow one",
                    fault_kind_names[spec->kind]);
    if ((spec->keeping != KEEPS_NONE || spec->tears) && spec->kind != FAULT_CRASH)
        return FAIL(error, EINVAL, "only a crash takes keep= or tear=");
    if (spec->error != 0 && spec->kind != FAULT_ERROR && spec->kind != FAULT_MEDIA)
        return FAIL(error, EINVAL, "a %s fault fails no request, so it takes no errno=",
                    fault_kind_names[spec->kind]);
    if (spec->path && !spec->of_files && spec->kind != FAULT_ERROR && spec->kind != FAULT_SLOW &&
        spec->kind != FAULT_STALL)
        return FAIL(error, EINVAL,
                    "a %s fault is on every path; path= goes with error, slow or stall",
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
    if (spec->path) {
        g_autofree char *printable = text_printable(spec->path);
        g_string_append_printf(out, " path=%s", printable);
    }
    if (spec->keeping != KEEPS_NONE)
        g_string_append_printf(out, " keep=%s%s", keeping_names[spec->keeping],
                               spec->tears ? " tear=on" : "");
    if (spec->rate >= 1 && spec->of_files && spec->seed != 0)
        g_string_append_printf(out, " seed=%" PRIu64, spec->seed);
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
