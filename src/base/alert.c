#include "base/alert.h"

#include <string.h>

const struct alert_definition alert_types[ALERT_TYPE_COUNT] = {
    [ALERT_POWER_LOST] = {"power-lost", "power", "The array is dumping its cache, or is off."},
    [ALERT_PART_FAILED] = {"part-failed", "power", "A supply, a battery or a fan has failed."},
    [ALERT_SP_DOWN] = {"sp-down", "sp", "A controller is down."},
    [ALERT_ENCLOSURE_OFF] = {"enclosure-off", "enclosure",
                             "An enclosure, or a zone of it, is off."},
    [ALERT_DRIVE_FAILED] = {"drive-failed", "drive", "A drive has failed."},
    [ALERT_DRIVE_OFFLINE] =
        {"drive-offline", "drive",
         "The array has given a drive up, or its image is missing or cut short."},
    [ALERT_DRIVE_FOREIGN] = {"drive-foreign", "drive", "A drive holds other data."},
    [ALERT_DRIVE_STALLED] = {"drive-stalled", "drive", "A drive does not answer."},
    [ALERT_DRIVE_FAILING] = {"drive-failing", "drive", "A drive has had too many errors."},
    [ALERT_DRIVE_SLOW] = {"drive-slow", "drive",
                          "A member stays far slower than the others of its group."},
    [ALERT_SYSTEM_DRIVES] = {"system-drives-missing", "array",
                             "Some or all of the system drives are out of reach."},
    [ALERT_STRAY_IMAGE] = {"stray-image", "array",
                           "The start has found a file among the images that it cannot use."},
    [ALERT_SPARES_SHORT] =
        {"spares-short", "spares",
         "The spare policy wants more unbound drives. The name is their spare pool's."},
    [ALERT_SPARING_SUSPENDED] = {"sparing-suspended", "spares",
                                 "Several drives of a bus are down."},
    [ALERT_GROUP_FAULTED] = {"group-faulted", "group", "A group has too few drives to serve."},
    [ALERT_GROUP_DEGRADED] = {"group-degraded", "group",
                              "A group lacks a member. This lasts until the rebuild has ended."},
    [ALERT_GROUP_NO_SPARE] = {"group-no-spare", "group", "A spare is due, and there is none."},
    [ALERT_GROUP_MISPLACED] = {"group-misplaced", "group", "A group is on a non-preferred spare."},
    [ALERT_GROUP_CROWDED] =
        {"group-crowded", "group",
         "More of a group's members share a bus or zone than the rules of sparing allow."},
    [ALERT_GROUP_BLOCKED] = {"group-blocked", "group",
                             "A group cannot start, or cannot record a change of its members."},
    [ALERT_GROUP_HOST_FULL] = {"group-host-full", "group",
                               "Writes to a group fail because the host's disk is full."},
    [ALERT_GROUP_LOST_SECTORS] = {"group-lost-sectors", "group",
                                  "Some sectors of a group give EIO."},
    [ALERT_CACHE_DISABLED] = {"cache-disabled", "cache",
                              "Write caching is wanted, and is disabled."},
    [ALERT_POOL_OFFLINE] = {"pool-offline", "pool", "A pool's LUNs give EIO."},
    [ALERT_POOL_FULL] = {"pool-full", "pool",
                         "A pool has refused a write with ENOSPC, and has gained no space since."},
    [ALERT_POOL_FILLING] = {"pool-filling", "pool", "A pool is past its threshold."},
    [ALERT_POOL_DIRTY] = {"pool-dirty-pages", "pool",
                          "A pool has dirty pages that are lost or cannot be cleaned."},
    [ALERT_LUN_CRASHED] = {"lun-crashed", "lun", "A LUN is offline after 'lun crash'."},
    [ALERT_LUN_HOST_FULL] =
        {"lun-host-full", "lun",
         "The host has no room for what a volatile or recorded LUN has to save."},
    [ALERT_LUN_RECORD_LOST] = {"lun-record-lost", "lun", "A LUN's record has failed."},
    [ALERT_LUN_STRANDED] = {"lun-stranded", "lun",
                            "A LUN may have dirty pages on a pair of FAST Cache that is away."},
    [ALERT_LUN_OUTDATED] = {"lun-outdated", "lun", "A LUN's group has gone back to older images."},
    [ALERT_LUN_DIRTY] = {"lun-dirty-pages", "lun",
                         "A LUN has dirty pages that are lost or cannot be cleaned."},
    [ALERT_FS_OFFLINE] = {"fs-offline", "fs", "A file system has crashed or is damaged."},
    [ALERT_FS_FULL] = {"fs-full", "fs", "A file system refuses changes."},
    [ALERT_FS_RECORD_LOST] = {"fs-record-lost", "fs", "A file system's record has failed."},
};

enum alert_type alert_type_of(const char *id)
{
    enum alert_type type = 0;
    while (type < ALERT_TYPE_COUNT && strcmp(alert_types[type].id, id) != 0)
        type++;
    return type;
}
