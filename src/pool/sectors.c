/* The sectors of metadata that are in memory: all that have changed in this epoch, and some others.
 */
#include "pool/internal.h"

#include "base/codec.h"

/* Enough for 6G of LUNs that are being written, or 30G that are being read. */
#define SECTORS_KEPT 16384U
#define FEWEST_CLEAN_SECTORS 4096U /* however many have changed */

#define SECTORS_PER_WRITE 128U

static struct store *store_with(const struct pool *pool, uint64_t address)
{
    return pool->stores[address >> STORE_SHIFT];
}

struct sector *sector_peek(struct pool *pool, uint64_t address)
{
    address -= address % SECTOR_BYTES;
    struct sector *sector = g_hash_table_lookup(pool->sectors, &address);
    if (sector && !sector->dirty) {
        g_queue_unlink(&pool->clean_sectors, &sector->link);
        g_queue_push_tail_link(&pool->clean_sectors, &sector->link);
    }
    return sector;
}

/* The oldest is used again. Were it freed, each thread's arena of malloc would grow to hold all. */
static struct sector *unused_sector(struct pool *pool)
{
    if (g_hash_table_size(pool->sectors) < SECTORS_KEPT ||
        pool->clean_sectors.length < FEWEST_CLEAN_SECTORS)
        return g_new(struct sector, 1);
    struct sector *oldest = g_queue_pop_head_link(&pool->clean_sectors)->data;
    g_hash_table_steal(pool->sectors, &oldest->address);
    return oldest;
}

static struct sector *insert(struct pool *pool, uint64_t address, const uint64_t *words)
{
    struct sector *sector = unused_sector(pool);
    *sector = (struct sector){.address = address, .link.data = sector};
    memcpy(sector->words, words, SECTOR_BYTES);
    g_hash_table_insert(pool->sectors, &sector->address, sector);
    g_queue_push_tail_link(&pool->clean_sectors, &sector->link);
    return sector;
}

/* What was read is stale if the sector has been changed, stored and dropped meanwhile. */
int sector_fetch(struct pool *pool, uint64_t address, uint64_t words[SECTOR_WORDS])
{
    address -= address % SECTOR_BYTES;
    LOCK_SCOPE(&pool->mutex);
    const struct sector *sector;
    while (!(sector = sector_peek(pool, address))) {
        const uint64_t checkpoints = pool->checkpoints;
        const struct block_piece piece = {offset_in_store(address), SECTOR_BYTES, (uint8_t *)words};
        mutex_unlock(&pool->mutex);
        const int result = store_io(store_with(pool, address), CONTROLLER_A, READ, &piece, 1);
        mutex_lock(&pool->mutex);
        if (result < 0)
            return result;
        for (uint32_t i = 0; i < SECTOR_WORDS; i++)
            words[i] = le64toh(words[i]);
        if (checkpoints == pool->checkpoints && !sector_peek(pool, address))
            insert(pool, address, words);
    }
    memcpy(words, sector->words, SECTOR_BYTES);
    return 0;
}

void sector_change(struct pool *pool, uint64_t address, const uint64_t before[SECTOR_WORDS],
                   const uint64_t after[SECTOR_WORDS])
{
    struct sector *sector = sector_peek(pool, address);
    if (!sector)
        sector = insert(pool, address, after);
    if (!sector->dirty)
        g_queue_unlink(&pool->clean_sectors, &sector->link);
    sector->dirty = true;
    memcpy(sector->words, after, SECTOR_BYTES);
    for (uint32_t i = 0; i < SECTOR_WORDS; i++) {
        if (before[i] != after[i])
            copies_note_counts(pool, address + i * sizeof(uint64_t), before[i], after[i]);
    }
}

static gint compare_addresses(gconstpointer left, gconstpointer right)
{
    const uint64_t a = (*(struct sector *const *)left)->address;
    const uint64_t b = (*(struct sector *const *)right)->address;
    return (a > b) - (a < b);
}

static GPtrArray *dirty_sectors(struct pool *pool)
{
    GPtrArray *dirty = g_ptr_array_new();
    GHashTableIter iterator;
    gpointer sector;
    g_hash_table_iter_init(&iterator, pool->sectors);
    while (g_hash_table_iter_next(&iterator, NULL, &sector)) {
        if (((struct sector *)sector)->dirty)
            g_ptr_array_add(dirty, sector);
    }
    return dirty;
}

/* Dirty sectors change only under change_mutex, and are not dropped. */
int sectors_store(struct pool *pool)
{
    mutex_lock(&pool->mutex);
    g_autoptr(GPtrArray) dirty = dirty_sectors(pool);
    mutex_unlock(&pool->mutex);
    g_ptr_array_sort(dirty, compare_addresses);
    g_autofree uint8_t *bytes = g_malloc(SECTORS_PER_WRITE * SECTOR_BYTES);
    int result = 0;
    for (guint i = 0; i < dirty->len && result == 0;) {
        const uint64_t first = ((const struct sector *)dirty->pdata[i])->address;
        struct block_piece piece = {offset_in_store(first), 0, bytes};
        for (; i < dirty->len && piece.length < SECTORS_PER_WRITE * SECTOR_BYTES; i++) {
            const struct sector *sector = dirty->pdata[i];
            if (sector->address != first + piece.length)
                break;
            for (uint32_t word = 0; word < SECTOR_WORDS; word++, piece.length += sizeof(uint64_t))
                store64(bytes + piece.length, sector->words[word]);
        }
        result = store_io(store_with(pool, first), CONTROLLER_A, WRITE, &piece, 1);
    }
    return result;
}

void sectors_mark_stored(struct pool *pool)
{
    g_autoptr(GPtrArray) dirty = dirty_sectors(pool);
    for (guint i = 0; i < dirty->len; i++) {
        struct sector *sector = dirty->pdata[i];
        sector->dirty = false;
        g_queue_push_tail_link(&pool->clean_sectors, &sector->link);
    }
    pool->checkpoints++;
}

void sectors_forget(struct pool *pool)
{
    g_queue_init(&pool->clean_sectors);
    g_hash_table_remove_all(pool->sectors);
    pool->checkpoints++;
}
