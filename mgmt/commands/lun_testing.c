#include "mgmt/commands/lun_testing.h"

#include "array/luns/test_state.h"
#include "mgmt/commands/fault.h"
#include "mgmt/commands/trace.h"

/* Leaves `*path` NULL if none is given. */
static bool find_path(const struct call *call, const char **path, GError **error)
{
    const struct value *given = argument(call, "path");
    struct object controller;
    *path = given->given ? g_intern_string(controller_names[given->number]) : NULL;
    return !*path || object_find(call->control, &sp_kind, *path, &controller) ||
           FAIL(error, ENOENT, "there is no controller %s; see 'sp list'", *path);
}

bool run_lun_fault(struct call *call, GError **error)
{
    struct fault_spec spec = fault_argument(call);
    uint64_t flipped = 0;
    if (!find_path(call, &spec.path, error) ||
        !luns_fault(array_luns(call->control->array), call->subject.text, &spec, &flipped, error))
        return false;
    reply_fault(call, &spec, flipped);
    return true;
}

bool run_lun_heal(struct call *call, GError **error)
{
    struct lun_table *luns = array_luns(call->control->array);
    const char *path;
    return find_path(call, &path, error) &&
           (path ? luns_heal_path(luns, call->subject.text, path, error)
                 : luns_heal(luns, call->subject.text, error));
}

bool run_lun_crash(struct call *call, GError **error)
{
    struct cut_result result;
    if (!luns_crash(array_luns(call->control->array), call->subject.text, cut_argument(call),
                    &result, error))
        return false;
    reply_cut(call, result);
    return true;
}

bool run_lun_online(struct call *call, GError **error)
{
    return luns_online(array_luns(call->control->array), call->subject.text, error);
}

bool run_lun_record(struct call *call, GError **error)
{
    return luns_record(array_luns(call->control->array), call->subject.text,
                       (enum recording)argument(call, "recording")->number, error);
}

bool run_lun_mark(struct call *call, GError **error)
{
    return luns_mark(array_luns(call->control->array), call->subject.text,
                     argument(call, "label")->text, error);
}

bool run_lun_trace(struct call *call, GError **error)
{
    return trace_render(call->control->array, call->subject.text, call->json, call->reply, error);
}
