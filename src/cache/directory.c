#include "cache/internal.h"

#include "base/checksum.h"

void directory_init(struct directory *directory)
{
    for (size_t i = 0; i < SHARDS; i++)
        mutex_init(&directory->shards[i].mutex, RANK_CACHE_SHARD);
    directory->clients = g_ptr_array_new();
    directory->free_numbers = g_array_new(FALSE, FALSE, sizeof(uint32_t));
}

void directory_destroy(struct directory *directory)
{
    g_ptr_array_unref(directory->clients);
    g_array_unref(directory->free_numbers);
}

static void lock_all(struct directory *directory)
{
    for (size_t i = 0; i < SHARDS; i++)
        mutex_lock(&directory->shards[i].mutex);
}

static void unlock_all(struct directory *directory)
{
    for (size_t i = 0; i < SHARDS; i++)
        mutex_unlock(&directory->shards[i].mutex);
}

static uint64_t hash_of(const struct cache_client *client, uint64_t index)
{
    return mix64((uintptr_t)client + index);
}

struct mutex *shard_of(struct directory *directory, const struct cache_client *client,
                       uint64_t index)
{
    return &directory->shards[hash_of(client, index) % SHARDS].mutex;
}

enum controller directory_owner(const struct directory *directory,
                                const struct cache_client *client)
{
    return shared_memory_owner(&directory->shared, client->number);
}

static struct page **bucket_of(const struct directory *directory, const struct cache_client *client,
                               uint64_t index)
{
    struct page **root = shared_memory_root(&directory->shared, directory_owner(directory, client));
    return &root[hash_of(client, index) & directory->bucket_mask];
}

struct page *directory_find_page(const struct directory *directory,
                                 const struct cache_client *client, uint64_t index)
{
    struct page *page = directory->shared.up != 0 ? *bucket_of(directory, client, index) : NULL;
    while (page && (page->client != client || page->index != index))
        page = page->next;
    return page;
}

void directory_add_page(struct directory *directory, struct page *page)
{
    struct page **bucket = bucket_of(directory, page->client, page->index);
    page->next = *bucket;
    *bucket = page;
}

void directory_remove_page(struct directory *directory, struct page *page)
{
    struct page **link = bucket_of(directory, page->client, page->index);
    while (*link != page)
        link = &(*link)->next;
    *link = page->next;
}

static enum controller rightful_owner(const struct directory *directory,
                                      const struct cache_client *client)
{
    return acting_owner(client->owner, directory->shared.up);
}

/* With all the locks. */
static void hand_over(struct directory *directory, const struct cache_client *client)
{
    if (directory->shared.up == 0)
        return;
    for (const GList *link = client->pages.head; link; link = link->next)
        directory_remove_page(directory, link->data);
    shared_memory_set_owner(&directory->shared, client->number, rightful_owner(directory, client));
    for (const GList *link = client->pages.head; link; link = link->next)
        directory_add_page(directory, link->data);
}

static bool is_misplaced(const struct directory *directory, const struct cache_client *client)
{
    return directory->shared.up != 0 &&
           directory_owner(directory, client) != rightful_owner(directory, client);
}

void directory_add_client(struct directory *directory, struct cache_client *client)
{
    GArray *free_numbers = directory->free_numbers;
    if (free_numbers->len == 0) {
        client->number = directory->clients->len;
        g_ptr_array_add(directory->clients, client);
    } else {
        client->number = g_array_index(free_numbers, uint32_t, free_numbers->len - 1);
        g_array_set_size(free_numbers, free_numbers->len - 1);
        directory->clients->pdata[client->number] = client;
    }
    lock_all(directory);
    hand_over(directory, client);
    unlock_all(directory);
}

void directory_remove_client(struct directory *directory, struct cache_client *client)
{
    directory->clients->pdata[client->number] = NULL;
    g_array_append_val(directory->free_numbers, client->number);
}

void directory_reset(struct directory *directory, struct page **tables, uint64_t table_buckets,
                     uint32_t up)
{
    lock_all(directory);
    /* A resize leaves the copies where they are. */
    shared_memory_follow(&directory->shared, up);
    directory->bucket_mask = table_buckets - 1;
    for (uint32_t controller = 0; controller < MAX_CONTROLLERS && up != 0; controller++)
        shared_memory_set_root(&directory->shared, controller, tables + controller * table_buckets);
    for (guint i = 0; i < directory->clients->len; i++) {
        if (directory->clients->pdata[i])
            hand_over(directory, directory->clients->pdata[i]);
    }
    unlock_all(directory);
}

void directory_follow_controllers(struct directory *directory, uint32_t up)
{
    lock_all(directory);
    shared_memory_follow(&directory->shared, up);
    for (guint i = 0; i < directory->clients->len; i++) {
        const struct cache_client *client = directory->clients->pdata[i];
        if (client && is_misplaced(directory, client))
            hand_over(directory, client);
    }
    unlock_all(directory);
}

void directory_follow_owner(struct directory *directory, struct cache_client *client)
{
    if (!is_misplaced(directory, client))
        return;
    lock_all(directory);
    hand_over(directory, client);
    unlock_all(directory);
}
