/* Finding pages, and keeping them in the order of their use. */
#include "flash/internal.h"

#include "base/checksum.h"

#define FEWEST_BUCKETS 1024U

/* Pages that are passed over in a list, at most, for one that can make room. */
#define VICTIM_SEARCH 256U

static struct flash_page **bucket_of(const struct flash *flash, const struct flash_client *client,
                                     uint64_t chunk)
{
    return &flash->buckets[mix64(client->id + chunk) & (flash->bucket_count - 1)];
}

struct flash_page *page_look_up(const struct flash_client *client, uint64_t chunk)
{
    struct flash_page *page = client->pages > 0 ? *bucket_of(client->flash, client, chunk) : NULL;
    while (page && (page->client != client || page->chunk != chunk))
        page = page->next;
    return page;
}

static void hash_in(struct flash *flash, struct flash_page *page)
{
    struct flash_page **bucket = bucket_of(flash, page->client, page->chunk);
    page->next = *bucket;
    *bucket = page;
}

static void grow_buckets(struct flash *flash)
{
    g_autofree struct flash_page **former = flash->buckets;
    const uint64_t count = flash->bucket_count;
    flash->bucket_count = MAX(2 * count, FEWEST_BUCKETS);
    flash->buckets = g_new0(struct flash_page *, flash->bucket_count);
    for (uint64_t i = 0; i < count; i++) {
        for (struct flash_page *page = former[i], *next; page; page = next) {
            next = page->next;
            hash_in(flash, page);
        }
    }
}

struct flash_page *page_at(struct pair *pair, uint32_t index)
{
    for (; pair->touched <= index; pair->touched++) {
        struct flash_page **block = &pair->blocks[pair->touched / BLOCK_PAGES];
        if (!*block)
            *block = g_new(struct flash_page, BLOCK_PAGES);
        (*block)[pair->touched % BLOCK_PAGES] =
            (struct flash_page){.pair = pair->slot, .index = pair->touched};
    }
    return &pair->blocks[index / BLOCK_PAGES][index % BLOCK_PAGES];
}

struct flash_page *page_take(struct flash *flash)
{
    struct pair *best = NULL;
    FOR_EACH_PAIR(pair, flash)
    {
        if (pair_accepts(pair) && pair->used < pair->capacity && (!best || pair->used < best->used))
            best = pair;
    }
    if (!best)
        return NULL;
    struct flash_page *page = best->free ? best->free : page_at(best, best->touched);
    best->free = page->next;
    best->used++;
    return page;
}

void page_give_back(struct flash *flash, struct flash_page *page)
{
    struct pair *pair = pair_of(flash, page);
    *page = (struct flash_page){.next = pair->free, .pair = pair->slot, .index = page->index};
    pair->free = page;
    pair->used--;
}

static void enlist(struct flash_page *page, enum page_list list)
{
    page->list = list & 3;
    TAILQ_INSERT_TAIL(&page->client->lists[list], page, link);
    pair_of(page->client->flash, page)->dirty += list == LIST_DIRTY;
    page->client->dirty_pages += list == LIST_DIRTY;
}

static void delist(struct flash_page *page)
{
    TAILQ_REMOVE(&page->client->lists[page->list], page, link);
    pair_of(page->client->flash, page)->dirty -= page->list == LIST_DIRTY;
    page->client->dirty_pages -= page->list == LIST_DIRTY;
}

void page_insert(struct flash_client *client, struct flash_page *page, uint64_t chunk,
                 enum page_list list)
{
    struct flash *flash = client->flash;
    if (flash->pages++ == flash->bucket_count)
        grow_buckets(flash);
    if (client->pages++ == 0)
        g_queue_push_tail_link(&flash->holders, &client->holder_link);
    page->client = client;
    page->chunk = chunk & ((UINT64_C(1) << 48) - 1);
    page->used_at = ++flash->accesses;
    hash_in(flash, page);
    enlist(page, list);
}

void page_move(struct flash_page *page, enum page_list list)
{
    delist(page);
    enlist(page, list);
}

void page_use(struct flash_page *page)
{
    page->used_at = ++page->client->flash->accesses;
    page_move(page, page->list == LIST_DIRTY ? LIST_DIRTY : LIST_CLEAN);
}

void page_drop(struct flash_page *page)
{
    struct flash_client *client = page->client;
    struct flash *flash = client->flash;
    struct flash_page **link = bucket_of(flash, client, page->chunk);
    while (*link != page)
        link = &(*link)->next;
    *link = page->next;
    delist(page);
    flash->pages--;
    client->evicting -= page->evicting;
    if (--client->pages == 0)
        g_queue_unlink(&flash->holders, &client->holder_link);
    page_give_back(flash, page);
}

GPtrArray *pages_in(struct flash_client *client, struct range chunks)
{
    GPtrArray *pages = g_ptr_array_new();
    const bool few = range_length(chunks) < client->pages;
    struct flash_page *page;
    for (uint64_t chunk = chunks.start; few && chunk < chunks.end; chunk++) {
        if ((page = page_look_up(client, chunk)))
            g_ptr_array_add(pages, page);
    }
    for (enum page_list list = 0; !few && list < LIST_COUNT; list++) {
        TAILQ_FOREACH(page, &client->lists[list], link)
        {
            if (page->chunk >= chunks.start && page->chunk < chunks.end)
                g_ptr_array_add(pages, page);
        }
    }
    return pages;
}

static struct flash_page *oldest_in(const struct flash *flash, const struct page_queue *list)
{
    struct flash_page *page = TAILQ_FIRST(list);
    for (uint32_t i = 0; page && i < VICTIM_SEARCH; i++, page = TAILQ_NEXT(page, link)) {
        if (!page->evicting && pair_accepts(pair_of(flash, page)))
            return page;
    }
    return NULL;
}

static bool goes_before(const struct flash *flash, const struct flash_page *a,
                        const struct flash_page *b)
{
    if ((a->list == LIST_DIRTY) != (b->list == LIST_DIRTY))
        return b->list == LIST_DIRTY;
    return flash->accesses - a->used_at > flash->accesses - b->used_at;
}

/* A client that has only its minimal count gives a page to none but itself. */
struct flash_page *page_choose_victim(struct flash *flash, const struct flash_client *wanting)
{
    struct flash_page *best = NULL;
    uint64_t all_pages = 0;
    FOR_EACH_PAIR(pair, flash)
    all_pages += pair_accepts(pair) ? pair->capacity : 0;
    for (const GList *link = flash->holders.head; link; link = link->next) {
        const struct flash_client *client = link->data;
        const uint64_t kept = client->pages - (client == wanting ? 0 : client->evicting + 1);
        if (client->pages == client->evicting || client->stranded ||
            kept < minimal_pages(all_pages, flash->enabled_clients, client->device.size_bytes))
            continue;
        for (enum page_list list = 0; list < LIST_COUNT; list++) {
            struct flash_page *page = oldest_in(flash, &client->lists[list]);
            if (page && (!best || goes_before(flash, page, best)) &&
                (list != LIST_DIRTY || client_is_ready(client)))
                best = page;
        }
    }
    if (best) {
        best->evicting = true;
        best->client->evicting++;
    }
    return best;
}
