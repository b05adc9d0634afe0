#include "config/updates.h"

int config_update_membership(struct config_store *store, uint64_t group_id,
                             const struct membership *membership)
{
    struct config *draft = config_begin(store);
    struct group_config *group = config_group_by_id(draft, group_id);
    if (group) /* or it is still being formatted */
        group->membership = *membership;
    return config_commit_errno(store, draft);
}

static bool find_part(const struct backend_config *backend, uint64_t client_id, uint32_t *index)
{
    for (*index = 0; *index < part_count(backend); ++*index) {
        if (backend_part(backend, *index)->mark.client_id == client_id)
            return true;
    }
    return false;
}

/* It searches the configuration in force, since changes cost the draft its summaries. */
static void take_mark(struct config *draft, const struct config *current, struct cache_mark mark)
{
    struct group_config *group = config_group_by_id(draft, mark.client_id);
    if (group && group->pool_id != 0)
        group->mark = mark;
    FOR_EACH_CANDIDATE (i, current->luns, mark.client_id) {
        const struct lun_config *lun = config_lun(current, i);
        uint32_t part;
        if (find_part(&lun->backend, mark.client_id, &part))
            backend_part(&lun_list_edit(draft->luns, i)->backend, part)->mark = mark;
        if (find_part(&lun->target, mark.client_id, &part))
            backend_part(&lun_list_edit(draft->luns, i)->target, part)->mark = mark;
    }
}

int config_update_marks(struct config_store *store, const struct cache_mark *marks, size_t count)
{
    struct config *draft = config_begin(store);
    g_autoptr(config_ptr) current = config_current(store);
    for (size_t i = 0; i < count; i++)
        take_mark(draft, current, marks[i]);
    return config_commit_errno(store, draft);
}

/* A pair that has left the configuration needs no record. */
int config_update_pair(struct config_store *store, uint64_t id, struct pair_record record)
{
    struct config *draft = config_begin(store);
    struct pair_config *pair = config_pair_by_id(draft, id);
    if (pair) {
        g_array_unref(pair->record.marks);
        pair->record = (struct pair_record){record.forsaken, g_array_ref(record.marks)};
    }
    return config_commit_errno(store, draft);
}

int config_lower_cursor(struct config_store *store, uint64_t lun_id, uint64_t *cursor)
{
    struct config *draft = config_begin(store);
    struct lun_config *lun = config_edit_lun(draft, lun_id);
    *cursor = lun->cursor = MIN(lun->cursor, *cursor);
    return config_commit_errno(store, draft);
}
