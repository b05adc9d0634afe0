#include "raid/map_format.h"

#include "base/checksum.h"
#include "base/codec.h"

#define AT_VERSION MAP_SECTOR_BYTES
#define AT_CHECK (AT_VERSION + sizeof(uint32_t))
#define CHECK_SEED 1

static uint32_t sector_check(struct page_address address, uint32_t index, const uint8_t *sector)
{
    const uint64_t place =
        (address.number * MAP_PAGE_SECTORS + index) * (MAP_PAGE_STRIPES / MAP_PAGE_SECTORS);
    return (uint32_t)mix64(mix64(address.group_id + place) ^ crc32c(CHECK_SEED, sector, AT_CHECK));
}

void map_page_encode(struct page_address address, uint32_t version,
                     const uint8_t content[MAP_PAGE_BYTES], uint8_t block[BLOCK_BYTES])
{
    for (uint32_t i = 0; i < MAP_PAGE_SECTORS; i++) {
        uint8_t *sector = block + i * SECTOR_BYTES;
        memcpy(sector, content + i * MAP_SECTOR_BYTES, MAP_SECTOR_BYTES);
        store32(sector + AT_VERSION, version);
        store32(sector + AT_CHECK, sector_check(address, i, sector));
    }
}

bool page_merge_add(struct page_merge *merge, const uint8_t block[BLOCK_BYTES])
{
    bool sound = true;
    for (uint32_t i = 0; i < MAP_PAGE_SECTORS; i++) {
        const uint8_t *sector = block + i * SECTOR_BYTES;
        const uint32_t version = load32(sector + AT_VERSION);
        const uint32_t held = merge->versions[i];
        const bool intact = version != NO_VERSION &&
                            load32(sector + AT_CHECK) == sector_check(merge->address, i, sector);
        if (!intact || version < merge->expected) {
            merge->saw_stale |= intact;
            sound = false;
            continue;
        }
        merge->uneven |= version != (held != NO_VERSION ? held : load32(block + AT_VERSION));
        if (held == NO_VERSION ||
            (held != merge->expected && (version == merge->expected || version > held))) {
            merge->versions[i] = version;
            memcpy(merge->content + i * MAP_SECTOR_BYTES, sector, MAP_SECTOR_BYTES);
        }
    }
    return sound;
}

bool page_merge_is_exact(const struct page_merge *merge)
{
    for (uint32_t i = 0; i < MAP_PAGE_SECTORS; i++) {
        if (merge->versions[i] != merge->expected)
            return false;
    }
    return merge->expected != NO_VERSION;
}

void page_merge_give_up(const struct page_merge *merge)
{
    for (uint32_t i = 0; i < MAP_PAGE_SECTORS; i++) {
        if (merge->versions[i] == NO_VERSION)
            memset(merge->content + i * MAP_SECTOR_BYTES, UINT8_MAX, MAP_SECTOR_BYTES);
    }
}
