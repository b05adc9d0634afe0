#include "drive/label.h"

#include "base/checksum.h"
#include "base/codec.h"

#include <inttypes.h>

#define LABEL_MAGIC "LUNBOXDR"
#define SERIAL_PREFIX "LB"
#define SERIAL_DIGITS 12
#define SERIAL_MAX ((UINT64_C(1) << (4 * SERIAL_DIGITS)) - 1)

/* The magic, the checksum and the version keep their places in every format. */
enum {
    AT_CRC = 8,
    AT_VERSION = 12,
    AT_ARRAY = 16,
    AT_SERIAL = 24,
    AT_SIZE = 32,
    AT_SYSTEM = 40,
    AT_TYPE = 48,
    AT_SEGMENTED = 49,
    AT_HOLDS_MAP = 50,
};

const char *const drive_type_names[] = {"sas",    "nl-sas", "flash", "flash2",
                                        "flash3", "flash4", NULL};

static uint32_t label_crc(const uint8_t *block)
{
    return crc32c(0, block + AT_VERSION, SECTOR_BYTES - AT_VERSION);
}

void label_encode(const struct drive_label *label, uint8_t block[BLOCK_BYTES])
{
    memset(block, 0, BLOCK_BYTES);
    memcpy(block, LABEL_MAGIC, AT_CRC);
    store32(block + AT_VERSION, FORMAT_VERSION);
    store64(block + AT_ARRAY, label->array_id);
    store64(block + AT_SERIAL, label->serial);
    store64(block + AT_SIZE, label->size_bytes);
    store64(block + AT_SYSTEM, label->system_bytes);
    block[AT_TYPE] = (uint8_t)label->type;
    block[AT_SEGMENTED] = label->segmented;
    block[AT_HOLDS_MAP] = label->holds_map;
    store32(block + AT_CRC, label_crc(block));
}

enum label_status label_decode(const uint8_t block[BLOCK_BYTES], struct drive_label *label)
{
    const bool has_magic = memcmp(block, LABEL_MAGIC, AT_CRC) == 0;
    const bool has_crc = load32(block + AT_CRC) == label_crc(block);
    if (!has_magic || !has_crc)
        return has_magic || has_crc ? LABEL_DAMAGED : LABEL_ABSENT;
    if (!format_is_known(load32(block + AT_VERSION)))
        return LABEL_NEWER;

    const struct drive_label found = {
        .array_id = load64(block + AT_ARRAY),
        .serial = load64(block + AT_SERIAL),
        .size_bytes = load64(block + AT_SIZE),
        .system_bytes = load64(block + AT_SYSTEM),
        .type = block[AT_TYPE],
        .segmented = block[AT_SEGMENTED] != 0,
        .holds_map = block[AT_HOLDS_MAP] != 0,
    };
    if (found.serial == 0 || found.serial > SERIAL_MAX || found.type >= DRIVE_TYPE_COUNT ||
        found.size_bytes < DRIVE_MIN_BYTES || found.size_bytes > DRIVE_MAX_BYTES ||
        found.system_bytes > found.size_bytes || found.system_bytes % ELEMENT_BYTES != 0)
        return LABEL_DAMAGED;
    *label = found;
    return LABEL_VALID;
}

const char *label_problem(enum label_status status)
{
    switch (status) {
    case LABEL_ABSENT:
        return "has no lunbox label, or its label is damaged";
    case LABEL_DAMAGED:
        return "has a damaged label";
    case LABEL_NEWER:
        return "has a newer format than this lunbox knows";
    default:
        return "belongs to another array";
    }
}

uint64_t label_map_offset(const struct drive_label *label)
{
    return LABEL_AREA_BYTES + divide_up(label->size_bytes, ELEMENT_BYTES) * CELL_BYTES;
}

uint64_t label_map_bytes(const struct drive_label *label)
{
    return round_up(divide_up(label->size_bytes, ELEMENT_BYTES) * MAP_BYTES_PER_CELL, BLOCK_BYTES);
}

uint64_t label_image_bytes(const struct drive_label *label)
{
    return label_map_offset(label) + (label->holds_map ? label_map_bytes(label) : 0);
}

uint64_t label_user_bytes(const struct drive_label *label)
{
    return label->size_bytes - label->system_bytes;
}

uint64_t label_user_offset(const struct drive_label *label)
{
    return LABEL_AREA_BYTES + label->system_bytes / ELEMENT_BYTES * CELL_BYTES;
}

uint64_t serial_new(void)
{
    return random_id() % SERIAL_MAX + 1;
}

struct short_text serial_text(uint64_t serial)
{
    struct short_text out;
    g_snprintf(out.text, sizeof out.text, SERIAL_PREFIX "%0*" PRIX64, SERIAL_DIGITS, serial);
    return out;
}

bool serial_parse(const char *text, uint64_t *serial)
{
    const size_t prefix = strlen(SERIAL_PREFIX);
    guint64 value;
    if (strlen(text) != prefix + SERIAL_DIGITS ||
        g_ascii_strncasecmp(text, SERIAL_PREFIX, prefix) != 0 ||
        !g_ascii_string_to_unsigned(text + prefix, 16, 1, SERIAL_MAX, &value, NULL))
        return false;
    *serial = value;
    return true;
}
