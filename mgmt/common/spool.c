#include "mgmt/common/spool.h"

#include "base/bits.h"

#include <zstd.h>

/* About what one read asks for. */
#define PIECE_BYTES (128 * KIB)
#define FASTEST_LEVEL 1

struct spool *spool_new(void)
{
    struct spool *spool = g_new(struct spool, 1);
    *spool = (struct spool){g_string_new(NULL),
                            g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref)};
    return spool;
}

void spool_free(struct spool *spool)
{
    g_string_free(spool->tail, TRUE);
    g_ptr_array_unref(spool->pieces);
    g_free(spool);
}

/* What cannot be compressed now stays in the tail. */
void spool_pack(struct spool *spool)
{
    while (spool->tail->len >= PIECE_BYTES) {
        const size_t room = ZSTD_compressBound(PIECE_BYTES);
        g_autofree void *packed = g_malloc(room);
        const size_t length =
            ZSTD_compress(packed, room, spool->tail->str, PIECE_BYTES, FASTEST_LEVEL);
        if (ZSTD_isError(length))
            return;
        g_ptr_array_add(spool->pieces, g_bytes_new(packed, length));
        g_string_erase(spool->tail, 0, PIECE_BYTES);
    }
}

uint64_t spool_length(const struct spool *spool)
{
    return spool->pieces->len * PIECE_BYTES + spool->tail->len;
}

GBytes *spool_read(const struct spool *spool, uint64_t offset, size_t length)
{
    const uint64_t tail_start = spool->pieces->len * PIECE_BYTES;
    const uint64_t end = MIN(offset + length, spool_length(spool));
    g_autoptr(GString) out = g_string_new(NULL);
    g_autofree char *piece = offset < tail_start ? g_malloc(PIECE_BYTES) : NULL;
    while (offset < MIN(end, tail_start)) {
        size_t packed_length;
        const void *packed =
            g_bytes_get_data(spool->pieces->pdata[offset / PIECE_BYTES], &packed_length);
        if (ZSTD_decompress(piece, PIECE_BYTES, packed, packed_length) != PIECE_BYTES)
            return NULL;
        const uint64_t part = MIN(end - offset, PIECE_BYTES - offset % PIECE_BYTES);
        g_string_append_len(out, piece + offset % PIECE_BYTES, (gssize)part);
        offset += part;
    }
    if (offset < end)
        g_string_append_len(out, spool->tail->str + (offset - tail_start), (gssize)(end - offset));
    return g_string_free_to_bytes(g_steal_pointer(&out));
}

bool spool_equal(const struct spool *a, const struct spool *b)
{
    bool equal = a->pieces->len == b->pieces->len && g_string_equal(a->tail, b->tail);
    for (guint i = 0; i < a->pieces->len && equal; i++)
        equal = g_bytes_equal(a->pieces->pdata[i], b->pieces->pdata[i]);
    return equal;
}
