/* Giving things another name for a while. A crash may leave them with it. */
#include "stress/stress.h"

#include "array/pools/pools.h"

#define AWAY "away."

static bool exists(struct run *run, const char *kind, const char *name)
{
    struct array *array = run->control.array;
    if (g_str_equal(kind, "lun"))
        return luns_find(array_luns(array), name, &(struct lun_info){0});
    if (g_str_equal(kind, "group"))
        return array_find_group(array, name, &(struct group_info){0});
    return pools_find(array_pools(array), name, &(struct pool_info){0});
}

static void rename_back(struct run *run, const char *kind, const char *name)
{
    g_autofree char *away = g_strconcat(AWAY, name, NULL);
    while (!has_crashed(run) && exists(run, kind, away) &&
           !attempt(run, "%s rename %s to=%s", kind, away, name))
        g_usleep(1000);
}

void rename_for_a_while(const struct actor *actor, const char *kind, const char *name)
{
    (void)attempt(actor->run, "%s rename %s to=" AWAY "%s", kind, name, name);
    rest(actor);
    rename_back(actor->run, kind, name);
}

void restore_names(struct run *run)
{
    rename_back(run, "pool", POOL);
    g_autoptr(GArray) groups = array_list_groups(run->control.array);
    for (guint i = 0; i < groups->len; i++) {
        const char *name = g_array_index(groups, struct group_info, i).name;
        if (g_str_has_prefix(name, AWAY))
            rename_back(run, "group", name + strlen(AWAY));
    }
    for (uint32_t i = 0; i < TRACKED_LUNS; i++)
        rename_back(run, "lun", run->tracker->luns[i].name);
}
