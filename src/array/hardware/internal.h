/* The state of the hardware, shared by the files of this folder. */
#pragma once

#include "array/hardware/hardware.h"
#include "array/hardware/inventory.h"

/* An image elsewhere that this process has labelled. */
struct borrowed_image {
    char *path;
    bool created;
    uint64_t former_bytes;
};

struct hardware {
    struct array_env *env;
    struct group_finder groups;
    struct drive_owner drive_owner;

    /* With the command lock. */
    struct clock_timer *power_timer;
    struct clock_timer *stall_timer;
    GPtrArray *unplugged; /* handles that have yet to be detached */
    GArray *borrowed_images;
    bool abandoned;
    uint64_t drives_woken;
    int64_t next_restore_us;

    /* Changed with the mutex as well. */
    struct inventory *inventory;
    GPtrArray *warnings;
    struct power_info power;
    bool cache_running;
};

/* power.c */
void boot_every_controller(struct power_info *power);
void go_dark(struct hardware *hardware);

/* controllers.c */
void presume_owners_exist(struct hardware *hardware, const struct config *config);
void fail_unpowered_controllers(struct hardware *hardware);
bool boot_side(struct hardware *hardware, enum side side, GError **error);

/* plug.c */
char *disk_image_name(const struct hardware *hardware, const struct disk *disk); /* for messages */
struct drive *disk_open(struct hardware *hardware, struct disk *disk, bool salvages,
                        GError **error);
void disk_wake(struct hardware *hardware,
               struct disk *disk); /* opens and plugs it, if it should work */
void disk_plug(struct hardware *hardware, struct disk *disk, struct drive *handle);
void disk_unplug(struct hardware *hardware, struct disk *disk, const char *problem);
void disk_event(struct hardware *hardware, const struct disk *disk, enum severity severity,
                const char *what);
void disk_announce(struct hardware *hardware, const struct disk *disk, enum severity severity,
                   enum alert_type type, const char *what);
struct disk *occupant_of(struct hardware *hardware, uint32_t slot, GError **error);
bool slot_is_vacant(struct hardware *hardware, uint32_t slot, GError **error);

/*
 * Before an image is opened. One that is cut short is emptied and made whole, for a rebuild. If its
 * group needs what is left, it is untouched, and refused with ENODATA unless the caller `salvages`.
 */
bool disk_make_whole(struct hardware *hardware, struct disk *disk, const struct drive_label *label,
                     bool salvages, GError **error);

/* drives.c: moves the image, then the drive. */
bool disk_shelve(struct hardware *hardware, struct disk *disk, GError **error);
bool disk_unshelve(struct hardware *hardware, struct disk *disk, uint32_t slot, GError **error);

/* new_drives.c */
void borrowed_image_give_back(struct host *host, const struct borrowed_image *image);
