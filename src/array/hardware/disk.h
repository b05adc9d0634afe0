/*
 * What is known of a drive. Other folders only read it, with the command lock or the mutex held.
 */
#pragma once

#include "config/slot.h"
#include "drive/drive.h"

#define SLOT_DIRECTORY "drives"
#define SHELF_DIRECTORY "shelf"

enum disk_place {
    DISK_IN_SLOT,
    DISK_ON_SHELF,
    DISK_MISSING, /* its image is nowhere */
};

enum service {
    SERVICE_NONE,
    SERVICE_DEFERRED,
    SERVICE_REQUESTED,
};

/* A physical drive, whether or not it works. Its handle is the `struct drive`. */
struct disk {
    uint64_t serial; /* made up, for a foreign one */
    enum disk_place place;
    uint32_t slot;       /* where it is or last was */
    uint64_t pull_order; /* higher for a later one to leave its slot */
    enum drive_type type;
    uint64_t size_bytes; /* 0 if unknown */
    bool failed;
    bool foreign;
    bool reserved;
    bool cut_short;         /* its image is, and its group cannot do without what is left */
    bool was_cut;           /* while in use, so its image may be hollow whatever its length */
    bool asleep;            /* it works, but the array is dark or its zone is off */
    uint64_t away_since_ms; /* CLOCK_NEVER while it works */

    struct drive_health *health;
    bool failing; /* as of the last reconcile */
    uint32_t errors_announced;
    uint64_t stall_due_ms; /* when it goes offline; CLOCK_NEVER if it is not stalled */
    bool spared_out;       /* and has not worked since */
    enum service service;

    char *path;           /* of the image, or of the link to it; NULL if missing */
    char *link_target;    /* for an image elsewhere */
    char *problem;        /* why it is foreign or offline */
    struct drive *handle; /* NULL unless plugged in */
};
