/*
 * Syncs of a group's members. The host reports a failure to write back only once, to whichever sync
 * of the file comes first, and may have thrown away anybody's data.
 */
#include "raid/internal.h"

void sync_begin(struct group *group, struct sync *sync)
{
    LOCK_SCOPE(&group->sync_mutex);
    *sync = (struct sync){.link.data = sync, .number = group->syncs_begun++};
    g_queue_push_tail_link(&group->syncs, &sync->link);
}

void sync_end(struct group *group, struct sync *sync, int result)
{
    /* Once the whole lap has to be replayed, replay finds out which stripes are in doubt. */
    if (result < 0 && result != -ENODEV && !group->lap_in_doubt)
        group_doubt_whole_lap(group);
    LOCK_SCOPE(&group->sync_mutex);
    g_queue_unlink(&group->syncs, &sync->link);
    pthread_cond_broadcast(&group->sync_ended);
}

int group_sync_members(struct group *group, uint32_t members)
{
    struct drive_batch batch;
    struct sync sync;
    sync_begin(group, &sync);
    batch_start(&batch);
    FOR_EACH_BIT (i, members)
        batch_add_sync(&batch, group->members[i].drive);
    const int result = batch_finish(&batch);
    sync_end(group, &sync, result);
    return result;
}

static void await_earlier_syncs(struct group *group)
{
    LOCK_SCOPE(&group->sync_mutex);
    const uint64_t limit = group->syncs_begun;
    while (group->syncs.head && ((const struct sync *)group->syncs.head->data)->number < limit)
        pthread_cond_wait(&group->sync_ended, &group->sync_mutex);
}

int group_secure_writes(struct group *group, uint32_t members)
{
    const int result = group_sync_members(group, members);
    if (result < 0)
        return result;
    await_earlier_syncs(group);
    if ((members & ~group_online_members(group)) != 0)
        return -ENODEV;
    return group->lap_in_doubt ? -EAGAIN : 0;
}
