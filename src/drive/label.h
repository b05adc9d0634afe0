/* What a drive says about itself in the first block of its image. Written once. */
#pragma once

#include "base/bits.h"
#include "base/text.h"

#define DRIVE_MIN_BYTES (128 * MIB)
#define DRIVE_MAX_BYTES (64 * TIB)

/*
 * After the label's area an image is a row of cells: a block of tags, then the element. A whole
 * block for each element's tags costs a sixteenth more space. But it keeps every transfer aligned
 * to 4 KiB, and lets a stripe be locked on its own.
 */
#define ELEMENT_BYTES (64 * KIB)
#define LABEL_AREA_BYTES (64 * KIB)
#define CELL_BYTES (BLOCK_BYTES + ELEMENT_BYTES)

/* After the cells comes the map area, where a group keeps its write ids. It has this much for each.
 */
#define MAP_BYTES_PER_CELL 128U

/* ext4 has no file of 16T. An image that the host refuses whole is cut into files of this size. */
#define SEGMENT_BYTES (15 * TIB)
#define MAX_SEGMENTS 5

enum drive_type {
    DRIVE_SAS,
    DRIVE_NL_SAS,
    DRIVE_FLASH,
    DRIVE_FLASH2,
    DRIVE_FLASH3,
    DRIVE_FLASH4,
    DRIVE_TYPE_COUNT,
};

extern const char *const drive_type_names[];

struct drive_label {
    uint64_t array_id;
    uint64_t serial;
    uint64_t size_bytes;
    uint64_t system_bytes; /* the first part of a system drive, which no group may use */
    enum drive_type type;
    bool segmented;
    bool holds_map; /* otherwise the map area is a file in the array's directory */
};

enum label_status {
    LABEL_VALID,
    LABEL_ABSENT,
    LABEL_DAMAGED,
    LABEL_NEWER,
};

void label_encode(const struct drive_label *label, uint8_t block[BLOCK_BYTES]);
enum label_status label_decode(const uint8_t block[BLOCK_BYTES], struct drive_label *label);

/* Completes "the image ...". */
const char *label_problem(enum label_status status);

uint64_t label_image_bytes(const struct drive_label *label);

/* What the drive offers to a group, and where in the image that starts. */
uint64_t label_user_bytes(const struct drive_label *label);
uint64_t label_user_offset(const struct drive_label *label);

/* The map area has these offsets even where it is not part of the image. */
uint64_t label_map_offset(const struct drive_label *label);
uint64_t label_map_bytes(const struct drive_label *label);

uint64_t serial_new(void);
struct short_text serial_text(uint64_t serial);
bool serial_parse(const char *text, uint64_t *serial);
