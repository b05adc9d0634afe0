#include "config/luns.h"

static void part_config_clear(gpointer part)
{
    g_array_unref(((struct part_config *)part)->extents);
}

void backend_add_part(struct backend_config *backend, struct part_config part)
{
    if (!backend->parts) {
        backend->parts = g_array_new(FALSE, FALSE, sizeof part);
        g_array_set_clear_func(backend->parts, part_config_clear);
    }
    g_array_ref(part.extents);
    g_array_append_val(backend->parts, part);
}

struct backend_config backend_copy(const struct backend_config *backend)
{
    struct backend_config copy = *backend;
    copy.parts = NULL;
    for (uint32_t i = 0; i < part_count(backend); i++)
        backend_add_part(&copy, *backend_part(backend, i));
    return copy;
}

void backend_clear(struct backend_config *backend)
{
    g_clear_pointer(&backend->parts, g_array_unref);
    *backend = (struct backend_config){0};
}

bool backend_is_in(const struct backend_config *backend, uint64_t id)
{
    for (uint32_t i = 0; i < part_count(backend); i++) {
        if (backend_part(backend, i)->group_id == id)
            return true;
    }
    return backend->pool_id == id;
}

struct shape lun_shape(const struct lun_config *lun)
{
    struct shape shape = {.count = part_count(&lun->backend)};
    for (uint32_t i = 0; i < shape.count; i++) {
        shape.sizes[i] = backend_part(&lun->backend, i)->size_bytes;
        shape.striped |= backend_part(&lun->backend, i)->striped ? bit(i) : 0;
    }
    shape.former_count = lun->former_parts != 0 ? lun->former_parts : shape.count;
    shape.cursor = lun->former_parts != 0 ? lun->cursor : 0;
    return shape;
}
