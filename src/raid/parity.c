#include "raid/parity.h"

#include "raid/evenodd.h"

#include <isa-l/raid.h>
#include <string.h>

/* Temporaries are on the stack, so long runs are worked through this many units at a time. */
#define CHUNK_UNITS 16U
#define CHUNK_BYTES (CHUNK_UNITS * SECTOR_BYTES)
#define ISAL_ALIGNMENT 32

/* Sectors and tags are two planes under the same code, with units of different size. */
struct plane {
    const struct evenodd_coder *coder;
    uint32_t data_columns;
    uint32_t parity_columns;
    size_t units;
    size_t bytes;
    uint8_t *columns[MAX_MEMBERS];
};

struct chunk {
    _Alignas(64) uint8_t bytes[CHUNK_BYTES];
};

static struct plane plane_of(const struct parity_rows *rows, bool tags, uint32_t first,
                             uint32_t most)
{
    struct plane plane = {
        .coder = tags ? evenodd_for_tags() : evenodd_for_sectors(),
        .data_columns = rows->data_columns,
        .parity_columns = rows->parity_columns,
        .units = MIN(most, rows->count - first),
    };
    plane.bytes = plane.units * plane.coder->unit_bytes;
    for (uint32_t i = 0; i < rows->data_columns + rows->parity_columns; i++)
        plane.columns[i] = (tags ? rows->tags : rows->sectors)[i] + first * plane.coder->unit_bytes;
    return plane;
}

static void xor_into(uint8_t *restrict sum, const uint8_t *restrict term, size_t bytes)
{
    typedef uint64_t words __attribute__((vector_size(COVERED_TAG_BYTES), may_alias, aligned(1)));
    g_assert(sum && term);
    for (size_t at = 0; at < bytes; at += sizeof(words))
        *(words *)(sum + at) ^= *(const words *)(term + at);
}

/* Column `target` becomes the XOR of the other data columns and row parity. */
static void xor_others(const struct plane *plane, uint32_t target)
{
    void *vectors[MAX_MEMBERS];
    uint32_t count = 0;
    for (uint32_t i = 0; i <= plane->data_columns; i++) {
        if (i != target)
            vectors[count++] = plane->columns[i];
    }
    g_assert(count > 0);
    vectors[count] = plane->columns[target];
    if (count > 1 && plane->coder->unit_bytes % ISAL_ALIGNMENT == 0) {
        const int failed = xor_gen((int)count + 1, (int)plane->bytes, vectors);
        g_assert(!failed);
        return;
    }
    memcpy(vectors[count], vectors[0], plane->bytes);
    for (uint32_t i = 1; i < count; i++)
        xor_into(vectors[count], vectors[i], plane->bytes);
}

static void encode(const struct plane *plane)
{
    uint8_t *const *parity = plane->columns + plane->data_columns;
    if (plane->parity_columns == 2)
        plane->coder->encode(plane->data_columns, (const uint8_t *const *)plane->columns, parity[0],
                             parity[1], plane->units);
    else if (plane->parity_columns == 1)
        xor_others(plane, plane->data_columns);
}

/* Leaves in `differences` what the data's parities and the stored ones differ by. */
static void syndromes(const struct plane *plane, uint32_t left_out,
                      struct chunk differences[MAX_PARITY])
{
    static const struct chunk zeros;
    struct plane trial = *plane;
    FOR_EACH_BIT (column, left_out)
        trial.columns[column] = (uint8_t *)zeros.bytes;
    for (uint32_t i = 0; i < plane->parity_columns; i++)
        trial.columns[plane->data_columns + i] = differences[i].bytes;
    encode(&trial);
    for (uint32_t i = 0; i < plane->parity_columns; i++)
        xor_into(differences[i].bytes, plane->columns[plane->data_columns + i], plane->bytes);
}

void parity_encode(const struct parity_rows *rows)
{
    for (uint32_t tags = 0; tags < 2; tags++) {
        const struct plane plane = plane_of(rows, tags, 0, rows->count);
        encode(&plane);
    }
}

void parity_toggle(const struct parity_rows *rows, uint32_t column)
{
    for (uint32_t tags = 0; tags < 2 && rows->parity_columns > 0; tags++) {
        const struct plane plane = plane_of(rows, tags, 0, rows->count);
        uint8_t *const *parity = plane.columns + plane.data_columns;
        xor_into(parity[0], plane.columns[column], plane.bytes);
        if (plane.parity_columns == 2)
            plane.coder->add_diagonal(column, plane.columns[column], parity[1], plane.units);
    }
}

static void decode_with_diagonal(const struct parity_rows *rows, bool tags, uint32_t missing)
{
    const uint32_t first = lowest_bit(missing);
    const uint32_t second = count_bits(missing) == 2 ? lowest_bit(missing & ~bit(first)) : first;
    for (uint32_t done = 0; done < rows->count; done += CHUNK_UNITS) {
        const struct plane plane = plane_of(rows, tags, done, CHUNK_UNITS);
        struct chunk parts[MAX_PARITY];
        syndromes(&plane, missing, parts);
        plane.coder->solve(first, second, parts[0].bytes, parts[1].bytes, plane.columns[first],
                           plane.columns[second], plane.units);
    }
}

void parity_decode(const struct parity_rows *rows, uint32_t erased)
{
    g_assert(count_bits(erased) <= rows->parity_columns);
    const uint32_t missing = erased & (bit(rows->data_columns) - 1);
    for (uint32_t tags = 0; tags < 2 && missing != 0; tags++) {
        if (count_bits(missing) == 1 && !has_bit(erased, rows->data_columns)) {
            const struct plane plane = plane_of(rows, tags, 0, rows->count);
            xor_others(&plane, lowest_bit(missing));
        } else {
            decode_with_diagonal(rows, tags, missing);
        }
    }
}

static sector_set nonzero_units(const struct plane *plane, const struct chunk *chunk)
{
    static const struct chunk zeros;
    const size_t unit_bytes = plane->coder->unit_bytes;
    sector_set units = 0;
    if (memcmp(chunk->bytes, zeros.bytes, plane->bytes) == 0)
        return 0;
    for (uint32_t unit = 0; unit < plane->units; unit++) {
        if (memcmp(chunk->bytes + unit * unit_bytes, zeros.bytes, unit_bytes) != 0)
            units |= sector_bit(unit);
    }
    return units;
}

void parity_compare(const struct parity_rows *rows, sector_set wrong[MAX_PARITY])
{
    g_assert(rows->parity_columns <= MAX_PARITY);
    wrong[0] = wrong[1] = 0;
    for (uint32_t tags = 0; tags < 2; tags++) {
        for (uint32_t done = 0; done < rows->count; done += CHUNK_UNITS) {
            const struct plane plane = plane_of(rows, tags, done, CHUNK_UNITS);
            struct chunk differences[MAX_PARITY];
            syndromes(&plane, 0, differences);
            for (uint32_t i = 0; i < rows->parity_columns; i++)
                wrong[i] |= nonzero_units(&plane, &differences[i]) << done;
        }
    }
}
