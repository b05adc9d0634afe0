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

static guint shelf_count(const struct lun_list *list)
{
    return (guint)divide_up(list->len, SHELF_LUNS);
}

static struct lun_shelf *shelf_new(void)
{
    struct lun_shelf *shelf = g_new0(struct lun_shelf, 1);
    shelf->references = 1;
    return shelf;
}

static void shelf_put(struct lun_shelf *shelf, guint place, const struct lun_config *lun)
{
    shelf->name_hashes[place] = g_str_hash(lun->name);
    shelf->only_groups[place] = part_count(&lun->backend) == 1 && !backend_exists(&lun->target)
                                    ? backend_part(&lun->backend, 0)->group_id
                                    : 0;
    shelf->luns[place] = *lun;
    shelf->luns[place].backend = backend_copy(&lun->backend);
    shelf->luns[place].target = backend_copy(&lun->target);
}

static void shelf_unref(struct lun_shelf *shelf)
{
    if (atomic_fetch_sub(&shelf->references, 1) > 1)
        return;
    for (guint i = 0; i < SHELF_LUNS; i++) {
        backend_clear(&shelf->luns[i].backend);
        backend_clear(&shelf->luns[i].target);
    }
    g_free(shelf);
}

/* The shelf of that index, which no other list has afterwards. */
static struct lun_shelf *own_shelf(struct lun_list *list, guint index)
{
    struct lun_shelf *shared = list->shelves[index / SHELF_LUNS];
    if (shared && shared->references == 1)
        return shared;
    struct lun_shelf *own = list->shelves[index / SHELF_LUNS] = shelf_new();
    for (guint i = 0; shared && i < SHELF_LUNS; i++)
        shelf_put(own, i, &shared->luns[i]);
    g_clear_pointer(&shared, shelf_unref);
    return own;
}

struct lun_list *lun_list_copy(const struct lun_list *list)
{
    for (guint i = 0; i < shelf_count(list); i++)
        list->shelves[i]->references++;
    return g_memdup2(list, sizeof *list);
}

static void drop_shelves(struct lun_list *list, guint first)
{
    for (guint i = first; i < shelf_count(list); i++)
        g_clear_pointer(&list->shelves[i], shelf_unref);
    list->len = first * SHELF_LUNS;
}

void lun_list_free(struct lun_list *list)
{
    drop_shelves(list, 0);
    g_free(list);
}

guint lun_list_find_name(const struct lun_list *list, const char *name)
{
    const guint hash = g_str_hash(name);
    guint i = 0;
    while (i < list->len && (list->shelves[i / SHELF_LUNS]->name_hashes[i % SHELF_LUNS] != hash ||
                             !g_str_equal(lun_list_at(list, i)->name, name)))
        i++;
    return i;
}

guint lun_list_find_id(const struct lun_list *list, uint64_t id)
{
    guint i = 0;
    while (i < list->len && lun_list_at(list, i)->id != id)
        i++;
    return i;
}

static void add_parts(GPtrArray *parts, const struct backend_config *backend, uint64_t group_id)
{
    for (uint32_t i = 0; i < part_count(backend); i++) {
        if (group_id == 0 || backend_part(backend, i)->group_id == group_id)
            g_ptr_array_add(parts, backend_part(backend, i));
    }
}

GPtrArray *lun_list_parts_in(const struct lun_list *list, uint64_t group_id)
{
    GPtrArray *parts = g_ptr_array_new();
    for (guint i = 0; i < list->len; i++) {
        const uint64_t only = list->shelves[i / SHELF_LUNS]->only_groups[i % SHELF_LUNS];
        if (only == 0 || group_id == 0 || only == group_id) {
            add_parts(parts, &lun_list_at(list, i)->backend, group_id);
            add_parts(parts, &lun_list_at(list, i)->target, group_id);
        }
    }
    return parts;
}

void lun_list_add(struct lun_list *list, const struct lun_config *lun)
{
    g_assert(list->len < MAX_LUNS);
    shelf_put(own_shelf(list, list->len), list->len % SHELF_LUNS, lun);
    list->len++;
}

void lun_list_remove(struct lun_list *list, guint index)
{
    g_assert(index < list->len);
    struct lun_list *before = lun_list_copy(list);
    drop_shelves(list, index / SHELF_LUNS);
    for (guint i = list->len; i < before->len; i++) {
        if (i != index)
            lun_list_add(list, lun_list_at(before, i));
    }
    lun_list_free(before);
}

void lun_list_rename(struct lun_list *list, guint index, const char *name)
{
    struct lun_config *lun = lun_list_edit(list, index);
    g_strlcpy(lun->name, name, sizeof lun->name);
    list->shelves[index / SHELF_LUNS]->name_hashes[index % SHELF_LUNS] = g_str_hash(name);
}

struct lun_config *lun_list_edit(struct lun_list *list, guint index)
{
    g_assert(index < list->len);
    struct lun_shelf *shelf = own_shelf(list, index);
    shelf->only_groups[index % SHELF_LUNS] = 0;
    return &shelf->luns[index % SHELF_LUNS];
}
