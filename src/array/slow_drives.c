/* Giving the rule for slow drives each group's measurements. */
#include "array/internal.h"

static struct drive_activity *activity_of(const struct array *array, uint64_t serial)
{
    return health_activity(hardware_find(array->hardware, serial)->health);
}

/* A member that is being rebuilt or copied does other work than the rest, and is left as it is. */
static void judge_group(struct array *array, const struct group_config *group)
{
    struct period periods[MAX_MEMBERS];
    struct slowness members[MAX_MEMBERS];
    struct group_status status;
    group_status(groups_group(array->groups, group->spec.id), &status);
    for (uint32_t i = 0; i < group->spec.members; i++) {
        struct drive_activity *activity = activity_of(array, group->membership.serials[i]);
        periods[i] = activity_end_period(activity);
        members[i] = activity_slowness(activity);
        if (!has_bit(status.present & ~status.rebuilding & ~status.copying, i))
            periods[i] = (struct period){0};
    }
    slowness_judge(periods, members, group->spec.members);
    for (uint32_t i = 0; i < group->spec.members; i++)
        hardware_set_slowness(array->hardware, group->membership.serials[i], members[i]);
}

void review_slow_drives(struct array *array)
{
    g_autoptr(config_ptr) config = config_current(array->env->store);
    for (guint i = 0; i < config->groups->len; i++)
        judge_group(array, config_group(config, i));
}

bool disk_is_slow(const struct config *config, const struct disk *disk)
{
    return is_slow(activity_slowness(health_activity(disk->health))) &&
           drive_is_online(disk->handle) && config_group_of(config, disk->serial, NULL);
}
