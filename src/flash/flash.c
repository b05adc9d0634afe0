/* The lives of FAST Cache and its clients, and what they report. */
#include "flash/internal.h"

struct flash *flash_new(const struct flash_owner *owner)
{
    struct flash *flash = g_new0(struct flash, 1);
    flash->mover = (struct flash_worker){.work.run = mover_run, .flash = flash};
    flash->pair_watcher = (struct flash_worker){.work.run = pair_watcher_run, .flash = flash};
    flash->owner = *owner;
    flash->worker = workers_new(2, FOR_BACKGROUND);
    flash->last_heavy_us = g_get_monotonic_time();
    mutex_init(&flash->work_mutex, RANK_FLASH_WORK);
    mutex_init(&flash->pair_mutex, RANK_FLASH_PAIRS);
    mutex_init(&flash->record_mutex, RANK_FLASH_MARKS);
    rwlock_init(&flash->map_gate, RANK_FLASH_MAP);
    mutex_init(&flash->mutex, RANK_FLASH);
    pthread_cond_init(&flash->changed, NULL);
    pthread_cond_init(&flash->wanted, NULL);
    flash->clients = g_hash_table_new(g_int64_hash, g_int64_equal);
    flash->promotions = g_array_new(FALSE, FALSE, sizeof(struct promotion));
    return flash;
}

void flash_stop(struct flash *flash)
{
    mutex_lock(&flash->mutex);
    flash->stopping = true;
    pthread_cond_broadcast(&flash->wanted);
    struct workers *worker = g_steal_pointer(&flash->worker);
    mutex_unlock(&flash->mutex);
    if (worker)
        workers_free(worker);
}

void flash_free(struct flash *flash)
{
    flash_stop(flash);
    for (const struct pair *pair; (pair = next_pair(flash, NULL));)
        flash_remove_pair(flash, pair->id);
    rwlock_destroy(&flash->map_gate);
    g_hash_table_unref(flash->clients);
    g_array_unref(flash->promotions);
    g_free(flash->buckets);
    g_free(flash);
}

void flash_set_quiet(struct flash *flash, uint64_t quiet_ms)
{
    LOCK_SCOPE(&flash->mutex);
    flash->quiet_us = (int64_t)quiet_ms * 1000;
    flash_workers_wake(flash);
}

/* A pair is not said to be clean until it could be lost with no harm. */
static uint64_t dirty_pages(const struct pair *pair)
{
    uint64_t marked = 0;
    for (guint i = 0; !pair->loaded && i < pair->record.marks->len; i++)
        marked += range_length(mark_at(pair->record.marks, i).chunks);
    return MAX(marked + pair->dirty, pair->present && pair->record.marks->len > 0);
}

void flash_status(struct flash *flash, struct flash_status *status)
{
    LOCK_SCOPE(&flash->mutex);
    *status = flash->counts;
    status->pages = flash->pages;
    for (const GList *link = flash->holders.head; link; link = link->next) {
        const struct flash_client *client = link->data;
        status->shares[client->owner].dirty_bytes += client->dirty_pages * FLASH_PAGE_BYTES;
    }
    FOR_EACH_PAIR(pair, flash)
    {
        status->size_bytes += pair->capacity * FLASH_PAGE_BYTES;
        status->dirty_bytes += dirty_pages(pair) * FLASH_PAGE_BYTES;
        status->pairs_away += !pair->present;
    }
}

bool flash_has_pair_away(struct flash *flash)
{
    LOCK_SCOPE(&flash->mutex);
    FOR_EACH_PAIR(pair, flash)
    {
        if (!pair->present)
            return true;
    }
    return false;
}

struct flash_client *flash_client_new(struct flash *flash, uint64_t id,
                                      struct block_device *backing, uint64_t first_byte)
{
    struct flash_client *client = g_new0(struct flash_client, 1);
    client->device.ops = &flash_client_ops;
    client->flash = flash;
    client->id = id;
    client->backing = backing;
    client->first_chunk = divide_up(first_byte, FLASH_PAGE_BYTES);
    client->holder_link.data = client;
    range_lock_init(&client->lock, RANK_FLASH_CHUNKS);
    for (enum page_list list = 0; list < LIST_COUNT; list++)
        TAILQ_INIT(&client->lists[list]);
    flash_client_resized(client);
    LOCK_SCOPE(&flash->mutex);
    g_hash_table_insert(flash->clients, &client->id, client);
    return client;
}

void flash_client_free(struct flash_client *client)
{
    struct flash *flash = client->flash;
    flash_client_enable(client, false);
    LOCK_SCOPE(&flash->mutex);
    g_hash_table_remove(flash->clients, &client->id);
    client->leaving = true;
    client->stranded = true; /* so that it is given no more work */
    while (client->users > 0)
        condition_wait(&flash->changed, &flash->mutex);
    for (enum page_list list = 0; list < LIST_COUNT; list++) {
        while (!TAILQ_EMPTY(&client->lists[list]))
            page_drop(TAILQ_FIRST(&client->lists[list]));
    }
    flash_workers_wake(flash);
    flash->owner.changed(flash->owner.context);
    range_lock_destroy(&client->lock);
    g_free(client);
}

struct block_device *flash_client_device(struct flash_client *client)
{
    return &client->device;
}

void flash_client_resized(struct flash_client *client)
{
    client->device.size_bytes = client->backing->size_bytes;
}

void flash_client_set_owner(struct flash_client *client, enum controller owner)
{
    LOCK_SCOPE(&client->flash->mutex);
    client->owner = owner;
}

void flash_client_enable(struct flash_client *client, bool enabled)
{
    if (client->enabled == enabled)
        return;
    LOCK_SCOPE(&client->flash->mutex);
    client->enabled = enabled;
    client->flash->enabled_clients += enabled ? 1 : UINT32_MAX;
    flash_workers_wake(client->flash);
}

int flash_client_evict(struct flash_client *client, uint64_t offset)
{
    return chunks_expel(client, &(uint64_t){offset / FLASH_PAGE_BYTES}, 1);
}

int flash_client_evict_all(struct flash_client *client)
{
    g_autoptr(GArray) chunks = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    mutex_lock(&client->flash->mutex);
    for (enum page_list list = 0; list < LIST_COUNT; list++) {
        for (const struct flash_page *page = TAILQ_FIRST(&client->lists[list]); page;
             page = TAILQ_NEXT(page, link))
            g_array_append_vals(chunks, &(uint64_t){page->chunk}, 1);
    }
    mutex_unlock(&client->flash->mutex);
    int result = 0;
    for (guint i = 0; i < chunks->len && result == 0; i++)
        result = chunks_expel(client, &g_array_index(chunks, uint64_t, i), 1);
    return result;
}

bool flash_client_is_stranded(struct flash_client *client)
{
    return client->stranded;
}

uint64_t flash_client_pages(struct flash_client *client)
{
    LOCK_SCOPE(&client->flash->mutex);
    return client->pages;
}

/* Only a dirty page has what its backing is sure to get. */
void flash_client_remove_pages(struct flash_client *client, GArray *bytes)
{
    LOCK_SCOPE(&client->flash->mutex);
    for (const struct flash_page *page = TAILQ_FIRST(&client->lists[LIST_DIRTY]);
         page && bytes->len > 0; page = TAILQ_NEXT(page, link))
        range_set_remove(bytes, (struct range){page->chunk * FLASH_PAGE_BYTES,
                                               (page->chunk + UINT64_C(1)) * FLASH_PAGE_BYTES});
}
