/*
 * The vault: the cache's dirt, as changes padded to whole blocks, on every system drive that is in
 * reach. Any one copy of each is enough.
 */
#include "cache/internal.h"

#include "base/checksum.h"

#include <string.h>

/* After the configuration's slots. */
#define VAULT_OFFSET (16 * MIB)
#define VAULT_BYTES (30 * GIB)

struct dump {
    const struct vault *vault;
    uint64_t id;
    uint64_t length;
    uint32_t failed_syncs[VAULT_DRIVES]; /* when it began */
};

static bool has_drive(const struct vault *vault)
{
    for (uint32_t i = 0; i < vault->count; i++) {
        if (drive_is_online(vault->drives[i]))
            return true;
    }
    return false;
}

/* A drive that goes offline is left behind; the host's own errors end the dump. */
static int on_every_drive(const struct vault *vault, enum host_op_kind kind, uint64_t position,
                          void *bytes, uint64_t length)
{
    struct drive_batch batch;
    batch_start(&batch);
    batch.impatient = true;
    for (uint32_t i = 0; i < vault->count; i++) {
        if (kind == HOST_SYNC)
            batch_add_sync(&batch, vault->drives[i]);
        else
            batch_add(&batch, vault->drives[i], kind, VAULT_OFFSET + position, bytes, length);
    }
    const int result = batch_finish(&batch);
    if (!has_drive(vault))
        return -EROFS;
    return result == -ENODEV ? 0 : result;
}

static int dump_change(void *context, struct change *change)
{
    struct dump *dump = context;
    const uint64_t length = round_up(change_length(change), BLOCK_BYTES);
    if (dump->length + length > VAULT_BYTES)
        return -EFBIG;
    change_encode(change, (struct change_place){.store_id = dump->id, .position = dump->length});
    memset(change->bytes + change_length(change), 0, length - change_length(change));
    const int result = on_every_drive(dump->vault, HOST_WRITE, dump->length, change->bytes, length);
    dump->length += length;
    return result;
}

/* The host reports a failed writeback only once, and another's write may be the one to hear. */
static int sync_dump(const struct dump *dump)
{
    int result = on_every_drive(dump->vault, HOST_SYNC, 0, NULL, 0);
    for (uint32_t i = 0; i < dump->vault->count && result == 0; i++) {
        struct drive *drive = dump->vault->drives[i];
        drive_await_syncs(drive);
        if (drive_failed_syncs(drive) != dump->failed_syncs[i] && drive_is_online(drive))
            result = -ENOSPC;
    }
    return result < 0 || has_drive(dump->vault) ? result : -EROFS;
}

/* With the mark mutex. All of the clients get the mark, or none does. */
static int remark(struct cache *cache, const GPtrArray *clients, struct cache_mark mark)
{
    g_autoptr(GArray) marks = g_array_new(FALSE, FALSE, sizeof mark);
    for (guint i = 0; i < clients->len; i++) {
        mark.client_id = ((struct cache_client *)clients->pdata[i])->mark.client_id;
        g_array_append_val(marks, mark);
    }
    const int result = marks->len == 0 ? 0
                                       : cache->owner.record(cache->owner.context,
                                                             (const void *)marks->data, marks->len);
    LOCK_SCOPE(&cache->mutex);
    for (guint i = 0; i < clients->len && result == 0; i++) {
        struct cache_client *client = clients->pdata[i];
        client->mark.state = mark.state;
        client->mark.store_id = mark.store_id;
        client->mark.position = mark.position;
        client->accepts_changes = mark.state == MARK_LOGGED;
        client->condition = client->accepts_changes ? CLIENT_READY : CLIENT_IN_VAULT;
    }
    return result;
}

static int dump_clients(struct cache *cache, const GPtrArray *clients, const struct vault *vault)
{
    g_autoptr(GPtrArray) dirty = g_ptr_array_new();
    struct dump dump = {.vault = vault, .id = random_id()};
    bool occupied = false;
    LOCK_SCOPE(&cache->mark_mutex);
    for (guint i = 0; i < clients->len; i++) {
        struct cache_client *client = clients->pdata[i];
        occupied = occupied || client->mark.state == MARK_VAULTED;
        if (client->accepts_changes)
            g_ptr_array_add(dirty, client);
    }
    if (dirty->len == 0 || occupied)
        return dirty->len == 0 ? 0 : -EBUSY;

    for (uint32_t i = 0; i < vault->count; i++)
        dump.failed_syncs[i] = drive_failed_syncs(vault->drives[i]);
    int result = 0;
    pthread_mutex_lock(&cache->log_mutex);
    for (guint i = 0; i < dirty->len && result == 0; i++)
        result = client_describe(dirty->pdata[i], NO_DIRT, cache->change, dump_change, &dump);
    pthread_mutex_unlock(&cache->log_mutex);
    if (result < 0 || (result = sync_dump(&dump)) < 0)
        return result;
    return remark(cache, dirty, (struct cache_mark){0, MARK_VAULTED, dump.id, dump.length});
}

int cache_dump(struct cache *cache, const struct vault *vault)
{
    g_assert(!cache->serving);
    GPtrArray *clients = clients_hold(cache);
    (void)clients_mark_clean(cache, (struct cache_client *const *)clients->pdata, clients->len);
    const int result = dump_clients(cache, clients, vault);
    clients_release(cache, clients);
    return result;
}

static bool read_change(struct drive *drive, struct change *change, uint64_t id, uint64_t position)
{
    struct change_place place;
    if (drive_do(drive, HOST_READ, VAULT_OFFSET + position, change->bytes, BLOCK_BYTES) < 0)
        return false;
    const uint64_t length = change_peek(change->bytes, &place);
    return length != 0 && place.store_id == id && place.position == position &&
           drive_do(drive, HOST_READ, VAULT_OFFSET + position + BLOCK_BYTES,
                    change->bytes + BLOCK_BYTES,
                    round_up(length, BLOCK_BYTES) - BLOCK_BYTES) == 0 &&
           change_decode(change);
}

static int restore_change(struct cache *cache, struct change *change, uint64_t id)
{
    pthread_mutex_lock(&cache->mutex);
    struct cache_client *client = g_hash_table_lookup(cache->clients, &change->client_id);
    const bool wanted = client && client->mark.state == MARK_VAULTED && client->mark.store_id == id;
    const uint64_t new_bytes = wanted ? change_new_dirty_bytes(client, change) : 0;
    const bool fits = cache->dirty_frames * FRAME_BYTES + new_bytes <= cache->limit_bytes;
    pthread_mutex_unlock(&cache->mutex);
    if (!wanted || !fits)
        return wanted ? -ENOBUFS : 0;

    uint64_t position;
    const int result = log_change(cache, change, new_bytes, &position);
    LOCK_SCOPE(&cache->mutex);
    return result < 0 || dirt_recover(client, change, position) ? result : -EUCLEAN;
}

static int restore_changes(struct cache *cache, const struct vault *vault, struct cache_mark dump)
{
    int result = dump.position <= VAULT_BYTES ? 0 : -EUCLEAN;
    for (uint64_t position = 0; position < dump.position && result == 0;) {
        uint32_t copy = 0;
        while (copy < vault->count &&
               !read_change(vault->drives[copy], cache->change, dump.store_id, position))
            copy++;
        if (copy == vault->count)
            return -EUCLEAN;
        position += round_up(change_length(cache->change), BLOCK_BYTES);
        result = restore_change(cache, cache->change, dump.store_id);
    }
    return result;
}

/*
 * The dump goes into the log and the memories as if it were being written. Until the marks say so
 * none of that counts, but it may be cleaned: it is what the drives are to have in any case.
 */
static void restore_clients(struct cache *cache, const GPtrArray *clients,
                            const struct vault *vault)
{
    g_autoptr(GPtrArray) vaulted = g_ptr_array_new();
    LOCK_SCOPE(&cache->mark_mutex);
    for (guint i = 0; i < clients->len; i++) {
        if (((struct cache_client *)clients->pdata[i])->mark.state == MARK_VAULTED)
            g_ptr_array_add(vaulted, clients->pdata[i]);
    }
    g_autoptr(log_ptr) log = current_log(cache);
    if (vaulted->len == 0 || !log || !cache->log_is_usable || vault->count == 0)
        return;

    const struct cache_mark dump = ((struct cache_client *)vaulted->pdata[0])->mark;
    pthread_mutex_lock(&cache->log_mutex);
    const struct cache_mark logged = {0, MARK_LOGGED, log_id(log), log_head(log)};
    int result = restore_changes(cache, vault, dump);
    pthread_mutex_unlock(&cache->log_mutex);
    if (result == 0 && log_sync(log) == 0 && remark(cache, vaulted, logged) == 0) {
        events_add(cache->owner.events, EVENT_INFO, "cache", NULL, "restored from the vault");
        (void)on_every_drive(vault, HOST_PUNCH, 0, NULL, dump.position);
        return;
    }
    LOCK_SCOPE(&cache->log_mutex);
    LOCK_SCOPE(&cache->mutex);
    for (guint i = 0; i < vaulted->len; i++)
        client_forget_all(vaulted->pdata[i]);
}

void cache_restore(struct cache *cache, const struct vault *vault)
{
    GPtrArray *clients = clients_hold(cache);
    restore_clients(cache, clients, vault);
    clients_release(cache, clients);
}
