/*
 * An element in memory: 128 sectors and the block of tags that is stored in front of them.
 *
 * A sector's tag has two halves. The covered half belongs to the layer above, which computes parity
 * over it. The drive's own half holds the sector's CRC32C, and a seal that binds both halves to the
 * sector's address. It is also the zero map: a block of zeros is flagged in its tags and is never
 * written or trusted, which keeps images sparse and lets old bytes lie where they are.
 *
 * An old sector is sound in itself. So the own half also names the element's last write, by an id
 * that the layer above remembers elsewhere. A sector with any other id has missed a write.
 *
 * One write id covers the whole element, because one for each sector would make the stripe map 128
 * times larger. The price is that a write renews all the tags of its element, and that a dropped
 * write makes the whole element stale.
 *
 * The zero map also makes the first write to a stripe cheap: a member whose element is still zeros
 * stores a block of tags instead of 64 KiB.
 */
#pragma once

#include "drive/drive.h"

#define ELEMENT_SECTORS 128U
#define ELEMENT_BLOCKS 16U
#define BLOCK_SECTORS 8U
#define COVERED_TAG_BYTES UINT64_C(16)

/* A bit for each sector of an element. Sets of its blocks are plain uint32_t. */
__extension__ typedef unsigned __int128 sector_set;

#define ALL_SECTORS (~(sector_set)0)
#define ALL_BLOCKS 0xffffU

/* Write ids have 31 bits. Any sector passes for the first of these, and none for the second. */
#define ANY_WRITE 0U
#define FORGOTTEN_WRITE UINT32_MAX

struct sector_run {
    uint32_t first;
    uint32_t count;
};

sector_set sectors_between(uint32_t first, uint32_t end);
sector_set sectors_of_blocks(uint32_t blocks);
uint32_t blocks_touching(sector_set sectors);
uint32_t count_sectors(sector_set sectors);

/* Takes the lowest run of consecutive sectors out of the set. Its count is 0 if there is none. */
struct sector_run take_run(sector_set *sectors);

static inline sector_set sector_bit(uint32_t sector)
{
    return (sector_set)1 << sector;
}

/* Declares `run`; evaluates `set` once. */
#define FOR_EACH_RUN(run, set)                                                                     \
    for (sector_set run##_left = (set); run##_left != 0;)                                          \
        for (struct sector_run(run) = take_run(&run##_left); (run).count > 0; (run).count = 0)

/* Holds all the tags, but only a window of whole blocks of the data. */
struct element {
    uint8_t *tags;
    uint8_t *window;
    uint32_t first_sector;
    uint64_t address; /* any number that no other element has */
    uint32_t write_id;
    uint32_t flagged_blocks; /* those that element_seal() last left out as zeros */
};

static inline uint8_t *element_data(const struct element *element, uint32_t sector)
{
    return element->window + (sector - element->first_sector) * SECTOR_BYTES;
}

static inline uint8_t *element_covered(const struct element *element, uint32_t sector)
{
    return element->tags + sector * COVERED_TAG_BYTES;
}

/* Adds the transfer of `blocks`, and of the tags if asked, for the cell at `offset`. */
void element_queue(struct drive_batch *batch, struct drive *drive, enum host_op_kind kind,
                   uint64_t offset, const struct element *element, uint32_t blocks, bool with_tags);

/* After a read: which sectors of `blocks` are sound. Fills in those that are flagged as zeros. */
sector_set element_verify(struct element *element, uint32_t blocks);

/*
 * Those of `sectors` that are unsound by no fault of the drive: they were written so on purpose, or
 * their write id has been forgotten.
 */
sector_set element_voided(const struct element *element, sector_set sectors);

/* Whether any other tag is bad or stale, in the window or out of it. */
bool element_has_damaged_tags(const struct element *element);

/*
 * Gives the element's write id to every tag of `blocks` that has `former`. A tag that was bad stays
 * bad, and after FORGOTTEN_WRITE all are voided. False if some tag there has neither id.
 */
bool element_carry_tags(struct element *element, uint32_t blocks, uint32_t former);

/* The id in a sector's tag, which may not be sound; and whether any sound tag has that id. */
uint32_t element_write_id(const struct element *element, uint32_t sector);
bool element_has_write(const struct element *element, uint32_t write_id);

/* Those of `blocks` that a block of tags flags as zeros. */
uint32_t tags_zero_blocks(const uint8_t *tags, uint32_t blocks);

/* Whether the data of that block has the checksums in its tags. */
bool tags_match_block(const uint8_t *tags, uint32_t block, const uint8_t *data);

/* The tags of some blocks can be *packed*: end to end, each block's covered halves and then its
 * own.
 */
#define PACKED_TAG_BYTES (BLOCK_BYTES / ELEMENT_BLOCKS)
void tags_pack(const uint8_t *tags, uint32_t blocks, uint8_t *packed);
void tags_unpack(uint8_t *tags, uint32_t blocks, const uint8_t *packed);

/* Gives `blocks` the tags that they have in another block of tags. */
void tags_copy(uint8_t *tags, uint32_t blocks, const uint8_t *from);

/* After sectors have been changed in memory: computes the CRCs that element_crc() returns. */
void element_checksum(struct element *element, sector_set sectors);
uint32_t element_crc(const struct element *element, uint32_t sector);

/* Makes the sectors zeros, with covered tags of zeros, and checksums them. */
void element_clear(struct element *element, sector_set sectors);

/* Gives every sector the tag that element_clear() and element_seal() would. Touches no data. */
void element_blank_tags(struct element *element);

/*
 * Before a write: completes the tags of `blocks`. A sector that is not in `sound` gets a tag that
 * will not verify. Returns the blocks that have to be stored, which leaves out those of zeros.
 */
uint32_t element_seal(struct element *element, uint32_t blocks, sector_set sound);
