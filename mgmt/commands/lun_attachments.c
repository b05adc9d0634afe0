#include "mgmt/commands/lun_attachments.h"

#include "mgmt/common/attachments.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define MOST_NAMED 8U

static GPtrArray *attachments_of(const struct control *control, const struct lun_info *lun)
{
    return lun->is_open ? attachments_served(array_host(control->array)->directory,
                                             control->mount_point, lun->name)
                        : g_ptr_array_new();
}

void get_lun_device(const struct object *object, GString *out)
{
    g_autoptr(GPtrArray) all = attachments_of(object->control, &object->lun);
    for (guint i = 0; i < all->len; i++) {
        const char *device = ((const struct attachment *)all->pdata[i])->device;
        if (device)
            g_string_append_printf(out, "%s%s", i > 0 ? " " : "", device);
    }
}

void get_lun_mounted(const struct object *object, GString *out)
{
    g_autoptr(GPtrArray) all = attachments_of(object->control, &object->lun);
    const gsize start = out->len;
    for (guint i = 0; i < all->len; i++) {
        const GPtrArray *mounts = ((const struct attachment *)all->pdata[i])->mounts;
        for (guint j = 0; j < mounts->len; j++) {
            g_autofree char *path = text_printable(mounts->pdata[j]);
            g_string_append_printf(out, "%s%s", out->len > start ? " " : "", path);
        }
    }
}

static bool resize_device(const char *device)
{
    const int fd = open(device, O_RDWR | O_CLOEXEC);
    const bool resized = fd >= 0 && ioctl(fd, LOOP_SET_CAPACITY) == 0;
    if (fd >= 0)
        (void)close(fd);
    return resized;
}

void lun_has_grown(struct call *call)
{
    const struct control *control = call->control;
    struct lun_info lun;
    if (!luns_find(array_luns(control->array), call->subject.text, &lun) || !control->announce_size)
        return;
    control->announce_size(control->mount, &lun);
    g_autoptr(GPtrArray) all = attachments_of(control, &lun);
    g_autofree char *command =
        sudo_command(array_host(control->array)->directory, "attach", lun.name);
    for (guint i = 0; i < all->len; i++) {
        const char *device = ((const struct attachment *)all->pdata[i])->device;
        if (!device || resize_device(device))
            continue;
        g_string_append_printf(call->reply, "%s keeps its old size until you run: %s\n", device,
                               command);
        events_add(array_events(control->array), EVENT_INFO, "lun", lun.name,
                   "has grown, and %s follows once you run: %s", device, command);
    }
}

void name_holders(const struct control *control, GError *refusal)
{
    if (refusal->domain != LUN_IS_OPEN)
        return;
    g_auto(GStrv) words = g_strsplit_set(refusal->message, " ,;", -1);
    GString *message = g_string_new(refusal->message);
    uint32_t named = 0;
    for (char **word = words; *word && named < MOST_NAMED; word++) {
        g_autofree char *holders = NULL;
        struct lun_info lun;
        if (luns_find(array_luns(control->array), *word, &lun) && lun.is_open &&
            (holders = holders_describe(array_host(control->array)->directory, control->mount_point,
                                        lun.name)))
            g_string_append_printf(message, "%s%s is held by %s", named++ == 0 ? " (" : ". ",
                                   lun.name, holders);
    }
    g_free(refusal->message);
    refusal->message = g_string_free(g_string_append(message, named > 0 ? ")" : ""), FALSE);
}
