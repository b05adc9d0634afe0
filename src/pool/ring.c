/*
 * Transactions, the ring that they are appended to, and checkpoints.
 *
 * A pool has a ring of its own, rather than records of several ranges in the cache's log. The cache
 * cleans pages in any order. So maps that were changed in place would be torn without that log, and
 * could point into another LUN's data. With a ring, the drives alone always hold maps that are
 * whole, and true of the space that they name.
 */
#include "pool/internal.h"

#include "base/checksum.h"
#include "base/codec.h"
#include "cache/change.h"

#define HEADER_MAGIC "LUNBOXPL"
#define ENTRY_MAGIC "LUNBOXPT"

/* The pool's header, and the start of each entry of the ring. An address and a word follow in
 * pairs, and then a copy of the entry before, which mostly fits in what would be padding. */
enum {
    AT_CRC = 8,
    AT_VERSION = 12,
    AT_POOL = 16,
    AT_EPOCH = 24,
    AT_POSITION = 32, /* of an entry */
    AT_SEALED = 32,   /* of the header */
    AT_PAIRS = 36,
    AT_COPIED_PAIRS = 38, /* 0 if there is no copy */
    AT_NOTE_LUN = 40,
    AT_NOTE_START = 48,
    AT_NOTE_END = 56, /* with the top bit for zeros */
    HEAD_BYTES = 64,
    PAIR_BYTES = 16,
};

#define NOTE_ZEROS (UINT64_C(1) << 63)
#define MAX_ENTRY_BYTES (512 * KIB)
#define MOST_DIRTY_SECTORS 16384U

struct changed_sector {
    uint64_t address;
    uint64_t before[SECTOR_WORDS];
    uint64_t after[SECTOR_WORDS];
};

static int transfer(struct pool *pool, enum verb verb, uint64_t offset, uint8_t *bytes,
                    uint64_t length)
{
    return store_io(pool->stores[0], CONTROLLER_A, verb,
                    &(struct block_piece){offset, length, bytes}, 1);
}

static uint64_t entry_bytes(const uint8_t *entry)
{
    return HEAD_BYTES + (uint64_t)load16(entry + AT_PAIRS) * PAIR_BYTES;
}

static uint64_t copy_bytes(const uint8_t *entry)
{
    const uint64_t pairs = load16(entry + AT_COPIED_PAIRS);
    return pairs == 0 ? 0 : HEAD_BYTES + pairs * PAIR_BYTES;
}

static void keep_as_last(struct pool *pool, const uint8_t *entry)
{
    g_byte_array_set_size(pool->last_entry, 0);
    g_byte_array_append(pool->last_entry, entry, (guint)entry_bytes(entry));
}

static void stamp(const struct pool *pool, uint8_t *bytes, const char *magic, uint64_t epoch,
                  uint64_t length)
{
    memcpy(bytes, magic, AT_CRC);
    store32(bytes + AT_VERSION, FORMAT_VERSION);
    store64(bytes + AT_POOL, pool->id);
    store64(bytes + AT_EPOCH, epoch);
    store32(bytes + AT_CRC, crc32c(0, bytes + AT_VERSION, length - AT_VERSION));
}

static bool is_stamped(const struct pool *pool, const uint8_t *bytes, const char *magic,
                       uint64_t length)
{
    return memcmp(bytes, magic, AT_CRC) == 0 && load64(bytes + AT_POOL) == pool->id &&
           load32(bytes + AT_CRC) == crc32c(0, bytes + AT_VERSION, length - AT_VERSION);
}

void change_fail(struct change_set *change, int error)
{
    if (change->error == 0)
        change->error = error;
}

void change_open(struct change_set *change, struct pool *pool)
{
    *change = (struct change_set){
        .pool = pool,
        .by_address = g_hash_table_new(hash_address, g_int64_equal),
        .sectors = g_ptr_array_new_with_free_func(g_free),
    };
}

/* NULL once the change has failed. */
static uint64_t *word_in(struct change_set *change, uint64_t address)
{
    const uint64_t start = address - address % SECTOR_BYTES;
    if (change->error < 0)
        return NULL;
    struct changed_sector *sector = g_hash_table_lookup(change->by_address, &start);
    if (!sector) {
        sector = g_new(struct changed_sector, 1);
        sector->address = start;
        g_ptr_array_add(change->sectors, sector);
        if ((change->error = sector_fetch(change->pool, start, sector->before)) < 0)
            return NULL;
        memcpy(sector->after, sector->before, SECTOR_BYTES);
        g_hash_table_insert(change->by_address, &sector->address, sector);
    }
    return &sector->after[word_index(address)];
}

uint64_t word_get(struct change_set *change, uint64_t address)
{
    const uint64_t *word = word_in(change, address);
    return word ? *word : 0;
}

void word_set(struct change_set *change, uint64_t address, uint64_t value)
{
    uint64_t *word = word_in(change, address);
    if (word)
        *word = value;
}

void word_add(struct change_set *change, uint64_t address, int64_t amount)
{
    word_set(change, address, word_get(change, address) + (uint64_t)amount);
}

static void close_change(struct change_set *change)
{
    g_hash_table_unref(change->by_address);
    g_ptr_array_unref(change->sectors);
}

static void apply(struct change_set *change)
{
    struct pool *pool = change->pool;
    LOCK_SCOPE(&pool->mutex);
    for (guint i = 0; i < change->sectors->len; i++) {
        const struct changed_sector *sector = change->sectors->pdata[i];
        if (memcmp(sector->before, sector->after, SECTOR_BYTES) == 0)
            continue;
        sector_change(pool, sector->address, sector->before, sector->after);
        if (pool->loaded)
            copies_follow(pool, sector->address, sector->after);
    }
}

static uint64_t room_for_entry(const struct pool *pool)
{
    return MIN(MAX_ENTRY_BYTES, RING_BYTES - pool->ring_used);
}

static GByteArray *encode(const struct change_set *change)
{
    static const uint8_t zeros[SECTOR_BYTES];
    GByteArray *entry =
        g_byte_array_append(g_byte_array_sized_new(SECTOR_BYTES), zeros, HEAD_BYTES);
    for (guint i = 0; i < change->sectors->len; i++) {
        const struct changed_sector *sector = change->sectors->pdata[i];
        for (uint32_t word = 0; word < SECTOR_WORDS; word++) {
            if (sector->before[word] == sector->after[word])
                continue;
            put64(entry, sector->address + word * sizeof(uint64_t));
            put64(entry, sector->after[word]);
        }
    }
    const GByteArray *last = change->pool->last_entry;
    const bool copies = last->len > 0 && entry->len + last->len <= room_for_entry(change->pool);
    store32(entry->data + AT_POSITION, (uint32_t)change->pool->ring_used);
    store16(entry->data + AT_PAIRS,
            (uint16_t)MIN((entry->len - HEAD_BYTES) / PAIR_BYTES, UINT16_MAX));
    store16(entry->data + AT_COPIED_PAIRS, copies ? load16(last->data + AT_PAIRS) : 0);
    store64(entry->data + AT_NOTE_LUN, change->note.lun);
    store64(entry->data + AT_NOTE_START, change->note.bytes.start);
    store64(entry->data + AT_NOTE_END,
            change->note.bytes.end | (change->note.zeros ? NOTE_ZEROS : 0));
    stamp(change->pool, entry->data, ENTRY_MAGIC, change->pool->epoch, entry->len);
    if (copies)
        g_byte_array_append(entry, last->data, last->len);
    return g_byte_array_append(entry, zeros,
                               (guint)(round_up(entry->len, SECTOR_BYTES) - entry->len));
}

/* The cache's log has small writes of metadata twice, so the copy must not make one large. */
static int write_entry(struct pool *pool, const GByteArray *entry)
{
    const uint64_t offset = RING_OFFSET + pool->ring_used;
    const uint64_t first = entry->len <= NOTE_MAX_DATA_BYTES
                               ? entry->len
                               : round_up(entry_bytes(entry->data), SECTOR_BYTES);
    const int result = first == entry->len ? 0
                                           : transfer(pool, WRITE, offset + first,
                                                      entry->data + first, entry->len - first);
    return result < 0 ? result : transfer(pool, WRITE, offset, entry->data, first);
}

static int append(struct change_set *change)
{
    struct pool *pool = change->pool;
    g_autoptr(GByteArray) entry = encode(change);
    if (load16(entry->data + AT_PAIRS) == 0)
        return 0;
    if (entry->len > room_for_entry(pool))
        return -E2BIG;
    pool->doubt = write_entry(pool, entry);
    if (pool->doubt < 0)
        return pool->doubt;
    pool->ring_used += entry->len;
    keep_as_last(pool, entry->data);
    apply(change);
    LOCK_SCOPE(&pool->mutex);
    review_fullness(pool);
    maintenance_wake(pool);
    return 0;
}

int change_commit(struct change_set *change)
{
    const int result = change->error < 0 ? change->error : append(change);
    close_change(change);
    return result;
}

/* Zeroing, unlike writing, works on a full host disk. */
static int resolve_doubt(struct pool *pool)
{
    if (pool->doubt < 0)
        pool->doubt = transfer(pool, ZERO, RING_OFFSET + pool->ring_used, NULL, SECTOR_BYTES);
    return pool->doubt;
}

/* With the mutex. Beyond 1, the epoch has to end. */
static double epoch_used(const struct pool *pool)
{
    const uint32_t dirty_sectors = g_hash_table_size(pool->sectors) - pool->clean_sectors.length;
    return MAX((double)pool->ring_used / (RING_BYTES - 2 * MAX_ENTRY_BYTES),
               (double)dirty_sectors / MOST_DIRTY_SECTORS);
}

static bool needs_checkpoint(struct pool *pool)
{
    LOCK_SCOPE(&pool->mutex);
    return pool->sealed || epoch_used(pool) > 1;
}

void ring_pace(struct pool *pool)
{
    uint64_t cleaning_us = 0;
    for (uint32_t i = 0; i < pool->store_count; i++) {
        const uint64_t own_us = cache_client_cleaning_us(pool->stores[i]->client);
        cleaning_us = MAX(cleaning_us, own_us);
    }
    mutex_lock(&pool->mutex);
    const uint64_t most_deferred = MOST_DEFERRED_GRANULES;
    const double deferred = (double)pool->deferred_granules / (double)most_deferred;
    const int64_t wait_us = pace_wait_us(&pool->pace, MAX(epoch_used(pool), deferred), cleaning_us,
                                         g_get_monotonic_time());
    mutex_unlock(&pool->mutex);
    if (wait_us == 0)
        return;
    for (uint32_t i = 0; i < pool->store_count; i++)
        cache_client_hurry(pool->stores[i]->client);
    g_usleep((gulong)wait_us);
}

int ring_prepare(struct pool *pool)
{
    if (!pool->loaded || !pool->online)
        return -EIO;
    return needs_checkpoint(pool) ? ring_checkpoint(pool) : resolve_doubt(pool);
}

void change_begin(struct change_set *change, struct pool *pool)
{
    mutex_lock(&pool->change_mutex);
    const int result = ring_prepare(pool);
    change_open(change, pool);
    change->error = result;
}

int change_end(struct change_set *change)
{
    const int result = change_commit(change);
    mutex_unlock(&change->pool->change_mutex);
    return result;
}

static int store_header(struct pool *pool, uint64_t epoch, bool sealed)
{
    uint8_t header[SECTOR_BYTES] = {0};
    store32(header + AT_SEALED, sealed);
    stamp(pool, header, HEADER_MAGIC, epoch, sizeof header);
    const int result = transfer(pool, WRITE, HEADER_OFFSET, header, sizeof header);
    return result < 0 ? result : cache_clients_clean(&pool->stores[0]->client, 1);
}

static GArray *ring_losses(struct pool *pool)
{
    GArray *lost = pool_store_losses(pool, 0);
    range_set_remove(lost, (struct range){0, RING_OFFSET});
    range_set_remove(lost, (struct range){RING_OFFSET + RING_BYTES, UINT64_MAX});
    return lost;
}

/* Or a later start could not tell whether the epoch ends at one. The next epoch tries again. */
static void clear_lost_sectors(struct pool *pool)
{
    g_autoptr(GArray) lost = ring_losses(pool);
    for (guint i = 0; i < lost->len; i++)
        (void)transfer(pool, ZERO, range_at(lost, i).start, NULL, range_length(range_at(lost, i)));
}

static int start_epoch(struct pool *pool)
{
    const int result = store_header(pool, pool->epoch + 1, false);
    if (result < 0)
        return result;
    pool->epoch++;
    pool->ring_used = 0;
    pool->sealed = pool->replayed = false;
    g_byte_array_set_size(pool->last_entry, 0);
    clear_lost_sectors(pool);
    return 0;
}

/* One that fails after it has sealed the epoch is repeated before anything is appended. */
int ring_checkpoint(struct pool *pool)
{
    int result = resolve_doubt(pool);
    if (result == 0 && !pool->sealed)
        result = space_release_slices(pool);
    if (result < 0 || (pool->ring_used == 0 && !pool->sealed) || (result = stores_clean(pool)) < 0)
        return result;
    pool->sealed = true;
    if ((result = store_header(pool, pool->epoch, true)) < 0 ||
        (result = sectors_store(pool)) < 0 || (result = stores_clean(pool)) < 0 ||
        (result = start_epoch(pool)) < 0)
        return result;

    mutex_lock(&pool->mutex);
    sectors_mark_stored(pool);
    g_hash_table_remove_all(pool->unshared);
    mutex_unlock(&pool->mutex);
    space_give_back(pool);
    LOCK_SCOPE(&pool->mutex);
    pool->pace = (struct pace){0};
    return 0;
}

static int load_header(struct pool *pool)
{
    uint8_t header[SECTOR_BYTES];
    const int result = transfer(pool, READ, HEADER_OFFSET, header, sizeof header);
    if (result < 0)
        return result;
    if (!is_all_zero(header, sizeof header) &&
        !is_stamped(pool, header, HEADER_MAGIC, sizeof header))
        return -EUCLEAN;
    if (header[0] != 0 && !format_is_known(load32(header + AT_VERSION)))
        return -EPROTONOSUPPORT;
    pool->epoch = load64(header + AT_EPOCH);
    pool->sealed = load32(header + AT_SEALED) != 0;
    return 0;
}

static bool is_entry_at(const struct pool *pool, const uint8_t *entry, uint64_t position)
{
    return format_is_known(load32(entry + AT_VERSION)) && load64(entry + AT_EPOCH) == pool->epoch &&
           load32(entry + AT_POSITION) == position &&
           entry_bytes(entry) + copy_bytes(entry) <= MIN(MAX_ENTRY_BYTES, RING_BYTES - position);
}

/* Sets `*length` to the room that it takes, or to 0 if there is no entry of this epoch there. */
static int read_entry(struct pool *pool, uint64_t position, uint8_t *entry, uint64_t *length)
{
    *length = 0;
    int result = transfer(pool, READ, RING_OFFSET + position, entry, SECTOR_BYTES);
    if (result < 0 || !is_entry_at(pool, entry, position))
        return result;
    const uint64_t bytes = entry_bytes(entry);
    if (bytes > SECTOR_BYTES)
        result = transfer(pool, READ, RING_OFFSET + position, entry, round_up(bytes, SECTOR_BYTES));
    if (result == 0 && is_stamped(pool, entry, ENTRY_MAGIC, bytes))
        *length = round_up(bytes + copy_bytes(entry), SECTOR_BYTES);
    return result;
}

/* Replaces a sound entry by the copy that it has of the one before. */
static bool read_copy(struct pool *pool, uint64_t position, uint8_t *entry)
{
    const uint64_t offset = entry_bytes(entry);
    const uint64_t bytes = copy_bytes(entry);
    if (bytes == 0 || transfer(pool, READ, RING_OFFSET + position, entry,
                               round_up(offset + bytes, SECTOR_BYTES)) < 0)
        return false;
    memmove(entry, entry + offset, bytes);
    return entry_bytes(entry) == bytes && is_stamped(pool, entry, ENTRY_MAGIC, bytes);
}

/* As read_entry(), but one that its group has lost is taken from the entry after it. */
static int fetch_entry(struct pool *pool, uint64_t position, uint8_t *entry, uint64_t *length)
{
    const int result = read_entry(pool, position, entry, length);
    const uint64_t last = MIN(position + MAX_ENTRY_BYTES, RING_BYTES - SECTOR_BYTES);
    for (uint64_t next = position + SECTOR_BYTES; result == -EIO && next <= last && pool->online;
         next += SECTOR_BYTES) {
        uint64_t next_length;
        if (read_entry(pool, next, entry, &next_length) < 0 || next_length == 0)
            continue;
        if (!read_copy(pool, next, entry) || !is_entry_at(pool, entry, position))
            break;
        *length = next - position;
        return 0;
    }
    return result;
}

static bool is_metadata(const struct pool *pool, uint64_t address)
{
    const uint64_t offset = offset_in_store(address);
    if (address >> STORE_SHIFT >= pool->store_count || address % sizeof(uint64_t) != 0)
        return false;
    const struct store_layout *layout = &pool->stores[address >> STORE_SHIFT]->layout;
    if (offset < layout->slices_offset)
        return offset >= COUNTERS_OFFSET && offset < RING_OFFSET;
    if (offset >= layout->counts_offset && offset < layout->nodes_offset)
        return (offset - layout->counts_offset) / 2 < layout->slices * slice_granules(pool);
    return offset < layout->data_offset;
}

static int replay_entry(struct pool *pool, const uint8_t *entry)
{
    struct change_set change;
    change_open(&change, pool);
    for (uint32_t i = 0; i < load16(entry + AT_PAIRS); i++) {
        const uint8_t *pair = entry + HEAD_BYTES + (size_t)i * PAIR_BYTES;
        if (!is_metadata(pool, load64(pair)))
            change_fail(&change, -EUCLEAN);
        word_set(&change, load64(pair), load64(pair + sizeof(uint64_t)));
    }
    if (change.error == 0)
        apply(&change);
    close_change(&change);
    keep_as_last(pool, entry);
    return change.error;
}

static void add_note(GArray *notes, const uint8_t *entry)
{
    const uint64_t end = load64(entry + AT_NOTE_END);
    const struct note note = {load64(entry + AT_NOTE_LUN),
                              {load64(entry + AT_NOTE_START), end & ~NOTE_ZEROS},
                              (end & NOTE_ZEROS) != 0};
    if (note.lun != 0)
        g_array_append_val(notes, note);
}

/* The drives may have any of the epoch's entries, with or without their data. */
static void gather_notes(struct pool *pool, uint64_t from, uint8_t *entry, GArray *notes)
{
    uint64_t gap_start = from;
    for (uint64_t position = from, length; position < RING_BYTES;
         position += MAX(length, SECTOR_BYTES)) {
        if (read_entry(pool, position, entry, &length) < 0 || length == 0)
            continue;
        uint8_t head[HEAD_BYTES];
        memcpy(head, entry, sizeof head);
        if (position > gap_start && read_copy(pool, position, entry))
            add_note(notes, entry);
        add_note(notes, head);
        gap_start = position + length;
    }
}

int ring_load(struct pool *pool, GArray *notes)
{
    g_autofree uint8_t *entry = g_malloc0(MAX_ENTRY_BYTES);
    pool->doubt = 0;
    pool->ring_used = 0;
    g_byte_array_set_size(pool->last_entry, 0);
    int result = load_header(pool);
    if (result == 0 && notes && !pool->sealed) {
        gather_notes(pool, 0, entry, notes);
        return start_epoch(pool);
    }
    for (uint64_t length = 1; result == 0 && length > 0 && pool->ring_used < RING_BYTES;) {
        if ((result = fetch_entry(pool, pool->ring_used, entry, &length)) == 0 && length > 0)
            result = replay_entry(pool, entry);
        pool->ring_used += length;
    }
    pool->replayed = pool->ring_used > 0;
    return result;
}

/* The gap's first sector is zeroed last, so that no entry beyond it can ever join the epoch again.
 */
int ring_cut(struct pool *pool, GArray *notes)
{
    g_autofree uint8_t *entry = g_malloc0(MAX_ENTRY_BYTES);
    g_autoptr(GArray) lost = ring_losses(pool);
    LOCK_SCOPE(&pool->change_mutex);
    if (lost->len == 0 || load_header(pool) < 0 || pool->sealed)
        return -EIO;
    uint64_t gap = 0;
    uint64_t length = 0;
    int result = 0;
    while (gap < RING_BYTES && (result = fetch_entry(pool, gap, entry, &length)) == 0 && length > 0)
        gap += length;
    if (result != -EIO)
        return result < 0 ? result : -EIO;
    gather_notes(pool, gap, entry, notes);
    const uint64_t rest = gap + SECTOR_BYTES;
    result =
        rest == RING_BYTES ? 0 : transfer(pool, ZERO, RING_OFFSET + rest, NULL, RING_BYTES - rest);
    return result < 0 ? result : transfer(pool, ZERO, RING_OFFSET + gap, NULL, SECTOR_BYTES);
}
