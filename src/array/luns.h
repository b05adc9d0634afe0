/* What can be done to an array's LUNs, and asked about them. */
#pragma once

#include "array/array.h"
#include "base/block.h"
#include "base/workers.h"
#include "cache/cache.h"

struct lun_info {
    uint64_t id; /* never used for another */
    char name[NAME_MAX_LENGTH + 1];
    char group[NAME_MAX_LENGTH + 1];
    char reason[256]; /* why it is offline; empty if it is not */
    uint64_t size_bytes;
    uint64_t allocated_bytes;
    uint32_t mode;
    enum side owner; /* or the other, while the owner alone is down */
    struct client_status cache;
};

bool array_find_lun(struct array *array, const char *name, struct lun_info *info);
GArray *array_list_luns(struct array *array);

/* A range set of the bytes that give EIO. Empty if there is no such LUN. */
GArray *array_lun_lost(struct array *array, const char *name);

bool array_create_lun(struct array *array, const char *name, const char *group, uint64_t size_bytes,
                      GError **error);
bool array_destroy_lun(struct array *array, const char *name, GError **error);
bool array_expand_lun(struct array *array, const char *name, uint64_t size_bytes, GError **error);
bool array_set_lun_mode(struct array *array, const char *name, uint32_t mode, GError **error);

bool array_trespass_lun(struct array *array, const char *name, GError **error);

/* Gives up dirty pages that are lost or stuck, and goes on with what the drives have. */
bool array_accept_loss(struct array *array, const char *name, GError **error);

/* Which drive holds a byte of a LUN, and where in its image. That place is cleaned out of the
 * cache. */
bool array_locate(struct array *array, const char *name, uint64_t offset, uint32_t *slot,
                  uint64_t *image_offset, GError **error);

/* An open LUN cannot be destroyed. */
struct open_lun {
    uint64_t id;
    struct block_device *device;
    /* Its group's own, so that a stalled group holds up no other. */
    struct workers *readers;
    struct workers *writers;
};

/* Through one controller, whose failure is -EHOSTDOWN; or with ANY_SIDE, through either. */
#define ANY_SIDE SIDE_COUNT
int array_open_lun(struct array *array, uint64_t id, enum side path, struct open_lun *lun);
void array_close_lun(struct array *array, const struct open_lun *lun);
