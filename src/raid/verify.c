/* The verify job: reads every written stripe from every member, and repairs what is wrong. */
#include "raid/pass.h"

static int mend_stripes(struct pass *pass)
{
    int result = pass_lock(pass, FOR_WRITING);
    for (uint32_t i = 0; i < pass->count && result == 0; i++)
        stripe_want_all(&pass->stripes[i]);
    if (result == 0)
        result = pass_load(pass);
    for (uint32_t i = 0; i < pass->count && result == 0; i++) {
        if (!pass->stripes[i].unwritten)
            stripe_mend(&pass->stripes[i]);
    }
    return result < 0 ? result : pass_commit(pass, false);
}

int group_mend(struct group *group, uint64_t stripe)
{
    int result;
    do {
        struct pass pass;
        if ((result = pass_begin(&pass, group, FOR_WRITING, SMALL_PASS)) < 0)
            break;
        pass_add(&pass, stripe, ALL_BLOCKS);
        result = mend_stripes(&pass);
        pass_end(&pass);
    } while (must_retry(result));
    return result;
}

static int set_verifying(struct group *group, uint32_t members, bool verifying)
{
    struct superblock next = group->state;
    next.verifying = verifying;
    next.verify_cursor = 0;
    next.verified_stripes = 0;
    return checkpoint_as(group, members, next);
}

/* Only one copy of the map is read at a start, so a verify renews them all. */
static int begin_verify(struct group *group, uint32_t members)
{
    group->rewrite_map = members;
    return group->state.verifying ? 0 : set_verifying(group, members, true);
}

static int end_verify(struct group *group, uint32_t members)
{
    return set_verifying(group, members, false);
}

void group_want_verify(struct group *group)
{
    LOCK_SCOPE(&group->mutex);
    group->state.verifying = true;
    group->state.verify_cursor = 0;
    group->state.verified_stripes = 0;
    group->owner.changed(group->owner.context);
}

int group_start_verify(struct group *group)
{
    return group_exclusively(group, begin_verify);
}

static int verify_some(struct group *group)
{
    struct pass pass;
    int result = pass_begin(&pass, group, FOR_WRITING, SMALL_PASS);
    if (result < 0)
        return result;
    struct range rest = {group->state.verify_cursor, group->layout.stripes};
    while ((rest.start = stripe_map_next_written(group->map, rest)) != NO_STRIPE &&
           pass_add(&pass, rest.start, ALL_BLOCKS))
        rest.start++;

    const uint32_t count = pass.count;
    if (count > 0 && (result = mend_stripes(&pass)) == 0) {
        LOCK_SCOPE(&group->mutex);
        group->state.verify_cursor = pass.stripes[count - 1].index + 1;
        group->state.verified_stripes += count;
    }
    pass_end(&pass);
    return count > 0 ? result : group_exclusively(group, end_verify);
}

static struct job_outlook verify_outlook(void *subject)
{
    struct group *group = subject;
    LOCK_SCOPE(&group->mutex);
    if (!group->state.verifying)
        return (struct job_outlook){JOB_DONE, 100, NULL};
    const uint64_t written = MAX(stripe_map_written(group->map), 1);
    const uint8_t progress = (uint8_t)MIN(group->state.verified_stripes * 100 / written, 99);
    if (group_is_faulted(group))
        return (struct job_outlook){JOB_PAUSED, progress, waiting_for_drives};
    return (struct job_outlook){JOB_RUNNING, progress, NULL};
}

static int verify_step(void *subject, uint64_t *rest_us)
{
    return background_run(subject, verify_some, rest_us);
}

static int verify_cancel(void *subject)
{
    return group_exclusively(subject, end_verify);
}

const struct job_type group_verify_job = {"verify", verify_outlook, verify_step, verify_cancel};
