#include "mgmt/commands/rename.h"

#include "array/renames.h"
#include "mgmt/common/attachments.h"

static void follow_lun(void *context, const char *from, const char *to)
{
    const struct control *control = context;
    if (control->mount_point)
        attachments_note_rename(array_host(control->array)->directory, control->mount_point, from,
                                to);
}

bool run_rename(struct call *call, GError **error)
{
    struct array *array = call->control->array;
    const char *from = call->subject.text;
    const char *to = argument(call, "to")->text;
    if (call->kind == &lun_kind)
        return array_rename_lun(array, from, to,
                                (struct rename_listener){follow_lun, call->control}, error);
    if (call->kind == &fs_kind)
        return filesystems_rename(array_filesystems(array), from, to, error);
    return (call->kind == &pool_kind ? array_rename_pool : array_rename_group)(array, from, to,
                                                                               error);
}
