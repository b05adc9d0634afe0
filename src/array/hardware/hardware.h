/*
 * The drives, their enclosures, the controllers and the power, as the rest of the array uses them.
 * Unless it says otherwise, a function needs the command lock. One that takes `const` may have the
 * mutex instead.
 */
#pragma once

#include "array/common/commands.h"
#include "array/common/monitor.h"
#include "array/hardware/disk.h"
#include "array/hardware/power.h"
#include "raid/group.h"

/* Damaging an image, or emptying a short one, depends on its group. NULL if that is not live yet.
 */
struct group_finder {
    struct group *(*find)(void *context, uint64_t id);
    void *context;
};

struct hardware *hardware_new(struct array_env *env, struct group_finder groups);
void hardware_free(struct hardware *hardware);

/* For an array that is to be deleted: freeing then restores the images elsewhere that it labelled.
 */
void hardware_abandon(struct hardware *hardware);

/* The steps of a start, in order. A new array takes only the first two. */
uint64_t hardware_make_id(struct hardware *hardware);
bool hardware_add_system_drives(struct hardware *hardware, GError **error);
bool hardware_load(struct hardware *hardware, GError **error);
bool hardware_discover(struct hardware *hardware, GError **error);
bool hardware_read_configuration(struct hardware *hardware, GError **error);
void hardware_plug_drives(struct hardware *hardware);
bool hardware_members_agree(struct hardware *hardware, const struct config *config, GError **error);
void hardware_start(struct hardware *hardware);

/* The hardware file. The second sets `*saved` to false if a full host disk has put that off. */
void hardware_save_changes(struct hardware *hardware);
bool hardware_save_now(struct hardware *hardware, bool *saved, GError **error);

/* These four with no lock. While it is hurried, no fault or model of timing makes a drive wait. */
void hardware_set_hurried(struct hardware *hardware, bool hurried);
bool hardware_is_hurried(const struct hardware *hardware);
bool hardware_host_is_tight(struct hardware *hardware);
void hardware_announce(void *context, uint64_t serial, enum severity severity, const char *what);
void hardware_set_timing(struct hardware *hardware, uint64_t timeout_ms, bool timed);

/* NULL if there is none. The last of a slot is its occupant, or else the last drive to leave it. */
guint hardware_disk_count(const struct hardware *hardware);
const struct disk *hardware_disk(const struct hardware *hardware, guint index);
const struct disk *hardware_find(const struct hardware *hardware, uint64_t serial);
const struct disk *hardware_occupant(const struct hardware *hardware, uint32_t slot);
const struct disk *hardware_last_of(const struct hardware *hardware, uint32_t slot);
const GPtrArray *
hardware_warnings(const struct hardware *hardware); /* about what a start has found */
bool hardware_has_faults(const struct hardware *hardware);
bool hardware_is_untroubled(const struct hardware *hardware);
bool disk_is_needed(const struct config *config, const struct disk *disk);

/* For a command. An unused drive works, and no group has it; a usable one is not failing either. */
const struct disk *need_occupant(struct hardware *hardware, uint32_t slot, GError **error);
const struct disk *unused_disk_at(struct hardware *hardware, const struct config *config,
                                  uint32_t slot, GError **error);
const struct disk *usable_disk_at(struct hardware *hardware, const struct config *config,
                                  uint32_t slot, GError **error);

/* command_begin(), once the drive's group is not busy. */
bool command_begin_on_drive(struct hardware *hardware, uint32_t slot, GError **error);

/* Keeps drives that are about to join a group, or have just left one, from any other use. */
void hardware_reserve_drives(struct hardware *hardware, const uint64_t *serials, uint32_t count,
                             bool reserved);

/* Formats an unbound drive that has no linked image, to be that one of the system drives. */
bool hardware_make_system_drive(struct hardware *hardware, uint32_t slot, uint32_t duty,
                                GError **error);

void hardware_take_out(struct hardware *hardware,
                       uint64_t serial); /* an ailing drive goes offline */
void hardware_set_slowness(struct hardware *hardware, uint64_t serial, struct slowness slowness);
void hardware_note_spared_out(struct hardware *hardware, uint64_t serial);
void hardware_set_service(struct hardware *hardware, uint64_t serial, enum service service);

/* It is *dark* with no power or no controller. A trouble is why LUNs are offline, or NULL. */
const struct power_info *hardware_power_now(const struct hardware *hardware);
bool hardware_is_dark(const struct hardware *hardware);
void hardware_vault(const struct hardware *hardware, struct vault *vault);
struct surroundings hardware_surroundings(const struct hardware *hardware);
char *power_trouble(const struct hardware *hardware);

/* The cache lives in the controllers' memories, so it starts and stops with them. */
bool hardware_start_cache(struct hardware *hardware, GError **error);
bool hardware_power_up_to_stop(struct hardware *hardware, GError **error);
bool hardware_cache_runs(const struct hardware *hardware);
bool hardware_cache_serves(struct hardware *hardware, GError **error); /* and is not being dumped */
void hardware_restore_vault(struct hardware *hardware);
void hardware_try_vault(struct hardware *hardware); /* unless that has just failed */

/* Steps of a reconcile. */
void hardware_review_power(struct hardware *hardware);
void hardware_review_faults(struct hardware *hardware, uint64_t now_ms);
void hardware_review_disks(struct hardware *hardware, uint64_t now_ms);
void hardware_detach_unplugged(struct hardware *hardware); /* lets the command lock go */
bool hardware_review_short_images(
    struct hardware *hardware); /* true if it has plugged a drive in */
uint64_t hardware_drives_woken(const struct hardware *hardware); /* so far, by power coming back */

/* Without the command lock, which it takes if an image is amiss. */
void hardware_watch_images(struct hardware *hardware);
