#include "drive/element.h"

#include "base/checksum.h"
#include "base/codec.h"

/* The covered halves fill the first half of the block, and the drive's own the second. */
#define OWN_TAG_BYTES 16
enum {
    AT_CRC = 0,
    AT_FLAGS = 4,
    AT_SEAL = 8,
};

#define HALVES_BYTES (PACKED_TAG_BYTES / 2)
#define FLAG_ZEROS 1U
#define WRITE_ID_SHIFT 1
#define CRC_OF_ZERO_SECTOR 0x30fcedc0U

sector_set sectors_between(uint32_t first, uint32_t end)
{
    return first >= end ? 0 : ALL_SECTORS >> (ELEMENT_SECTORS - (end - first)) << first;
}

sector_set sectors_of_blocks(uint32_t blocks)
{
    sector_set sectors = 0;
    FOR_EACH_BIT (block, blocks)
        sectors |= (sector_set)0xff << (block * BLOCK_SECTORS);
    return sectors;
}

uint32_t blocks_touching(sector_set sectors)
{
    uint32_t blocks = 0;
    for (uint32_t block = 0; sectors != 0; block++, sectors >>= BLOCK_SECTORS) {
        if ((uint8_t)sectors != 0)
            blocks |= bit(block);
    }
    return blocks;
}

uint32_t count_sectors(sector_set sectors)
{
    return (uint32_t)(__builtin_popcountll((uint64_t)sectors) +
                      __builtin_popcountll((uint64_t)(sectors >> 64)));
}

static uint32_t lowest_sector(sector_set sectors)
{
    if ((uint64_t)sectors != 0)
        return (uint32_t)__builtin_ctzll((uint64_t)sectors);
    return sectors == 0 ? ELEMENT_SECTORS
                        : 64 + (uint32_t)__builtin_ctzll((uint64_t)(sectors >> 64));
}

struct sector_run take_run(sector_set *sectors)
{
    const uint32_t first = lowest_sector(*sectors);
    const uint32_t end = lowest_sector(~*sectors & sectors_between(first, ELEMENT_SECTORS));
    *sectors &= ~sectors_between(first, end);
    return (struct sector_run){first, end - first};
}

static uint8_t *own_tag(const struct element *element, uint32_t sector)
{
    return element->tags + BLOCK_BYTES / 2 + (size_t)sector * OWN_TAG_BYTES;
}

static uint64_t seal_of(const struct element *element, uint32_t sector)
{
    const uint8_t *covered = element_covered(element, sector);
    const uint64_t place = mix64(element->address + sector);
    return mix64(mix64(place ^ load64(covered)) ^ load64(covered + 8)) ^
           mix64(place + load64(own_tag(element, sector)));
}

uint32_t element_write_id(const struct element *element, uint32_t sector)
{
    return load32(own_tag(element, sector) + AT_FLAGS) >> WRITE_ID_SHIFT;
}

static bool is_current(const struct element *element, uint32_t sector)
{
    return element_write_id(element, sector) == element->write_id || element->write_id == ANY_WRITE;
}

static void seal_sector(struct element *element, uint32_t sector, uint32_t flags, bool sound)
{
    uint8_t *own = own_tag(element, sector);
    store32(own + AT_FLAGS, element->write_id << WRITE_ID_SHIFT | flags);
    store64(own + AT_SEAL, sound ? seal_of(element, sector) : ~seal_of(element, sector));
}

static struct range run_in_cell(uint64_t cell, struct sector_run run)
{
    const uint64_t start = cell + BLOCK_BYTES + run.first * SECTOR_BYTES;
    return (struct range){start, start + run.count * SECTOR_BYTES};
}

void element_queue(struct drive_batch *batch, struct drive *drive, enum host_op_kind kind,
                   uint64_t offset, const struct element *element, uint32_t blocks, bool with_tags)
{
    const bool transfers = kind != HOST_RESERVE && kind != HOST_PUNCH;
    const bool was_charged = batch->charged;
    batch->charged = false;
    if (with_tags)
        batch_add(batch, drive, kind, offset, transfers ? element->tags : NULL, BLOCK_BYTES);
    /* A real array would write the zeros that these tags stand for. */
    if (with_tags && kind != HOST_READ) {
        FOR_EACH_RUN (run, sectors_of_blocks(element->flagged_blocks))
            batch_charge(batch, drive, run_in_cell(offset, run));
    }
    batch->charged = true;
    FOR_EACH_RUN (run, sectors_of_blocks(blocks)) {
        batch_add(batch, drive, kind, run_in_cell(offset, run).start,
                  transfers ? element_data(element, run.first) : NULL, run.count * SECTOR_BYTES);
    }
    batch->charged = was_charged;
}

static bool verify_sector(struct element *element, uint32_t sector)
{
    const uint8_t *own = own_tag(element, sector);
    if (load64(own + AT_SEAL) != seal_of(element, sector) || !is_current(element, sector))
        return false;
    if (load32(own + AT_FLAGS) & FLAG_ZEROS) {
        memset(element_data(element, sector), 0, SECTOR_BYTES);
        return true;
    }
    return load32(own + AT_CRC) == crc32c(0, element_data(element, sector), SECTOR_BYTES);
}

sector_set element_verify(struct element *element, uint32_t blocks)
{
    sector_set sound = 0;
    FOR_EACH_BIT (block, blocks) {
        uint32_t in_block = 0;
        for (uint32_t i = 0; i < BLOCK_SECTORS; i++)
            in_block |= (uint32_t)verify_sector(element, block * BLOCK_SECTORS + i) << i;
        sound |= (sector_set)in_block << (block * BLOCK_SECTORS);
    }
    return sound;
}

sector_set element_voided(const struct element *element, sector_set sectors)
{
    if (element->write_id == FORGOTTEN_WRITE)
        return sectors;
    sector_set voided = 0;
    FOR_EACH_RUN (run, sectors) {
        for (uint32_t sector = run.first; sector < run.first + run.count; sector++) {
            if (load64(own_tag(element, sector) + AT_SEAL) == ~seal_of(element, sector))
                voided |= sector_bit(sector);
        }
    }
    return voided;
}

bool element_has_damaged_tags(const struct element *element)
{
    for (uint32_t sector = 0; sector < ELEMENT_SECTORS; sector++) {
        const uint64_t difference =
            load64(own_tag(element, sector) + AT_SEAL) ^ seal_of(element, sector);
        if ((difference != 0 && difference != UINT64_MAX) || !is_current(element, sector))
            return true;
    }
    return false;
}

/* The own half enters the seal as a term of its own, which is exchanged. */
bool element_carry_tags(struct element *element, uint32_t blocks, uint32_t former)
{
    bool all_current = true;
    for (uint32_t sector = 0; sector < ELEMENT_SECTORS; sector++) {
        const uint32_t found = element_write_id(element, sector);
        if (found == element->write_id || !has_bit(blocks, sector / BLOCK_SECTORS))
            continue;
        if (former == FORGOTTEN_WRITE) {
            seal_sector(element, sector, 0, false);
            continue;
        }
        if (found != former && former != ANY_WRITE) {
            all_current = false;
            continue;
        }
        uint8_t *own = own_tag(element, sector);
        const uint64_t place = mix64(element->address + sector);
        const uint64_t before = load64(own);
        const uint32_t flags =
            element->write_id << WRITE_ID_SHIFT | (load32(own + AT_FLAGS) & FLAG_ZEROS);
        const uint64_t after = (uint64_t)flags << 32 | (uint32_t)before;
        store64(own, after);
        store64(own + AT_SEAL,
                load64(own + AT_SEAL) ^ mix64(place + before) ^ mix64(place + after));
    }
    return all_current;
}

bool element_has_write(const struct element *element, uint32_t write_id)
{
    for (uint32_t sector = 0; sector < ELEMENT_SECTORS; sector++) {
        if (element_write_id(element, sector) == write_id &&
            load64(own_tag(element, sector) + AT_SEAL) == seal_of(element, sector))
            return true;
    }
    return false;
}

uint32_t tags_zero_blocks(const uint8_t *tags, uint32_t blocks)
{
    const struct element element = {.tags = (uint8_t *)tags};
    FOR_EACH_RUN (run, sectors_of_blocks(blocks)) {
        for (uint32_t sector = run.first; sector < run.first + run.count; sector++) {
            if ((load32(own_tag(&element, sector) + AT_FLAGS) & FLAG_ZEROS) == 0)
                blocks &= ~bit(sector / BLOCK_SECTORS);
        }
    }
    return blocks;
}

bool tags_match_block(const uint8_t *tags, uint32_t block, const uint8_t *data)
{
    const struct element element = {.tags = (uint8_t *)tags};
    for (uint32_t i = 0; i < BLOCK_SECTORS; i++, data += SECTOR_BYTES) {
        if (element_crc(&element, block * BLOCK_SECTORS + i) != crc32c(0, data, SECTOR_BYTES))
            return false;
    }
    return true;
}

/* Where one block's covered halves are among the tags, or its own. */
static size_t halves_at(uint32_t block, bool own)
{
    return (own ? BLOCK_BYTES / 2 : 0) + block * HALVES_BYTES;
}

void tags_pack(const uint8_t *tags, uint32_t blocks, uint8_t *packed)
{
    FOR_EACH_BIT (block, blocks) {
        packed = mempcpy(packed, tags + halves_at(block, false), HALVES_BYTES);
        packed = mempcpy(packed, tags + halves_at(block, true), HALVES_BYTES);
    }
}

void tags_unpack(uint8_t *tags, uint32_t blocks, const uint8_t *packed)
{
    FOR_EACH_BIT (block, blocks) {
        memcpy(tags + halves_at(block, false), packed, HALVES_BYTES);
        memcpy(tags + halves_at(block, true), packed + HALVES_BYTES, HALVES_BYTES);
        packed += PACKED_TAG_BYTES;
    }
}

void tags_copy(uint8_t *tags, uint32_t blocks, const uint8_t *from)
{
    FOR_EACH_BIT (block, blocks) {
        memcpy(tags + halves_at(block, false), from + halves_at(block, false), HALVES_BYTES);
        memcpy(tags + halves_at(block, true), from + halves_at(block, true), HALVES_BYTES);
    }
}

void element_checksum(struct element *element, sector_set sectors)
{
    FOR_EACH_RUN (run, sectors) {
        for (uint32_t sector = run.first; sector < run.first + run.count; sector++)
            store32(own_tag(element, sector) + AT_CRC,
                    crc32c(0, element_data(element, sector), SECTOR_BYTES));
    }
}

uint32_t element_crc(const struct element *element, uint32_t sector)
{
    return load32(own_tag(element, sector) + AT_CRC);
}

void element_clear(struct element *element, sector_set sectors)
{
    FOR_EACH_RUN (run, sectors) {
        memset(element_data(element, run.first), 0, run.count * SECTOR_BYTES);
        memset(element_covered(element, run.first), 0, run.count * COVERED_TAG_BYTES);
        for (uint32_t sector = run.first; sector < run.first + run.count; sector++)
            store32(own_tag(element, sector) + AT_CRC, CRC_OF_ZERO_SECTOR);
    }
}

void element_blank_tags(struct element *element)
{
    memset(element->tags, 0, BLOCK_BYTES / 2);
    for (uint32_t sector = 0; sector < ELEMENT_SECTORS; sector++) {
        store32(own_tag(element, sector) + AT_CRC, CRC_OF_ZERO_SECTOR);
        seal_sector(element, sector, FLAG_ZEROS, true);
    }
}

uint32_t element_seal(struct element *element, uint32_t blocks, sector_set sound)
{
    uint32_t stored = 0;
    FOR_EACH_BIT (block, blocks) {
        const uint32_t first = block * BLOCK_SECTORS;
        const uint32_t sound_here = (uint8_t)(sound >> first);
        for (uint32_t i = 0; i < BLOCK_SECTORS; i++) {
            if (!has_bit(sound_here, i))
                element_clear(element, sector_bit(first + i));
        }
        const bool zeros = element_crc(element, first) == CRC_OF_ZERO_SECTOR &&
                           is_all_zero(element_data(element, first), BLOCK_BYTES);
        for (uint32_t i = 0; i < BLOCK_SECTORS; i++)
            seal_sector(element, first + i, zeros ? FLAG_ZEROS : 0, has_bit(sound_here, i));
        if (!zeros)
            stored |= bit(block);
    }
    element->flagged_blocks = blocks & ~stored;
    return stored;
}
