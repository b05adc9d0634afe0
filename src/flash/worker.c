/* The mover: promoting, making room, cleaning and emptying. */
#include "flash/internal.h"

/* Some chunks of one client, which is kept from going only while they are worked on. */
struct chunk_list {
    uint64_t client_id;
    uint64_t chunks[BATCH_CHUNKS];
    size_t count;
};

/* False if it is full, or is another client's. */
static bool chunk_list_add(struct chunk_list *chunk_list, const struct flash_client *client,
                           uint64_t chunk)
{
    if (chunk_list->count == BATCH_CHUNKS ||
        (chunk_list->count > 0 && chunk_list->client_id != client->id))
        return false;
    for (size_t i = 0; i < chunk_list->count; i++) {
        if (chunk_list->chunks[i] == chunk)
            return true;
    }
    chunk_list->client_id = client->id;
    chunk_list->chunks[chunk_list->count++] = chunk;
    return true;
}

/* Lets the mutex go meanwhile. */
static int chunk_list_run(struct flash *flash, struct chunk_list *chunk_list,
                          int (*act)(struct flash_client *, uint64_t *, size_t))
{
    struct flash_client *client = g_hash_table_lookup(flash->clients, &chunk_list->client_id);
    if (!client)
        return 0;
    client->users++;
    mutex_unlock(&flash->mutex);
    const int result = act(client, chunk_list->chunks, chunk_list->count);
    mutex_lock(&flash->mutex);
    client->users--;
    if (result < 0 && act != chunks_promote)
        client->retry_us = g_get_monotonic_time() + RETRY_US;
    pthread_cond_broadcast(&flash->changed);
    return result;
}

static bool can_go(const struct pair *pair, const struct flash_page *page)
{
    return page->client && !page->client->leaving &&
           ((page->list != LIST_DIRTY && pair->present) || client_is_ready(page->client));
}

/* The place of the next page that can go; `touched` if there is none. */
static uint32_t next_to_go(struct pair *pair)
{
    for (uint32_t i = 0; i < pair->touched && pair->used > 0; i++) {
        const uint32_t index = (pair->cursor + i) % pair->touched;
        if (can_go(pair, page_at(pair, index)))
            return index;
    }
    return pair->touched;
}

static int drain_some(struct flash *flash, struct pair *pair)
{
    struct chunk_list chunk_list = {0};
    pair->cursor = next_to_go(pair);
    for (uint32_t i = pair->cursor; i < MIN(pair->touched, pair->cursor + BLOCK_PAGES); i++) {
        const struct flash_page *page = page_at(pair, i);
        if (page->client && (chunk_list.count == 0 || page->client->id == chunk_list.client_id) &&
            can_go(pair, page) && !chunk_list_add(&chunk_list, page->client, page->chunk))
            break;
    }
    const int result = chunk_list_run(flash, &chunk_list, chunks_expel);
    /* So that the next try starts with another client, if there is one. */
    pair->cursor += result < 0;
    pair->drain_retry_us = result < 0 ? g_get_monotonic_time() + RETRY_US : 0;
    return result;
}

static bool is_stuck(const struct flash *flash, struct pair *pair)
{
    return pair->loaded ? pair->used > 0 && next_to_go(pair) == pair->touched
                        : pair_holds_dirty_data(flash, pair);
}

struct pair_status flash_pair_status(struct flash *flash, uint64_t id)
{
    LOCK_SCOPE(&flash->mutex);
    struct pair *pair = find_pair(flash, id);
    return pair ? (struct pair_status){pair->used, is_stuck(flash, pair)} : (struct pair_status){0};
}

static int drain_unless_stuck(struct flash *flash, uint64_t id)
{
    LOCK_SCOPE(&flash->mutex);
    struct pair *pair = find_pair(flash, id);
    return is_stuck(flash, pair) ? -EBUSY : drain_some(flash, pair);
}

int flash_drain(struct flash *flash, uint64_t id)
{
    LOCK_SCOPE(&flash->work_mutex);
    const int result = drain_unless_stuck(flash, id);
    LOCK_SCOPE(&flash->pair_mutex);
    LOCK_SCOPE(&flash->mutex);
    struct pair *pair = find_pair(flash, id);
    pair->drained = result == 0 && pair->used == 0;
    return result == 0 && !pair->drained ? -EAGAIN : result;
}

static uint64_t free_pages(const struct flash *flash)
{
    uint64_t count = 0;
    FOR_EACH_PAIR(pair, flash)
    count += pair_accepts(pair) ? pair->capacity - pair->used : 0;
    return count;
}

/* A victim that cannot go costs a promotion, and no more. */
static void make_room(struct flash *flash, const struct chunk_list *wanted)
{
    struct chunk_list victims[BATCH_CHUNKS] = {0};
    const struct flash_client *wanting = g_hash_table_lookup(flash->clients, &wanted->client_id);
    struct flash_page *page;
    for (uint64_t room = free_pages(flash);
         room < wanted->count && (page = page_choose_victim(flash, wanting)); room++) {
        for (size_t i = 0; !chunk_list_add(&victims[i], page->client, page->chunk); i++) {
        }
    }
    for (size_t i = 0; i < BATCH_CHUNKS; i++)
        (void)chunk_list_run(flash, &victims[i], chunks_expel);
}

/* One that fails is forgotten; its chunk can earn another. */
static void promote_some(struct flash *flash)
{
    struct chunk_list chunk_list = {0};
    struct promotion *all = (struct promotion *)(void *)flash->promotions->data;
    guint kept = 0;
    for (guint i = 0; i < flash->promotions->len; i++) {
        struct flash_client *client = g_hash_table_lookup(flash->clients, &all[i].client_id);
        if (client && client->enabled && !page_look_up(client, all[i].chunk) &&
            !chunk_list_add(&chunk_list, client, all[i].chunk))
            all[kept++] = all[i];
    }
    g_array_set_size(flash->promotions, kept);
    make_room(flash, &chunk_list);
    (void)chunk_list_run(flash, &chunk_list, chunks_promote);
}

enum task_kind {
    TASK_NONE,
    TASK_WAIT,
    TASK_CLEAN, /* what follows is not put off */
    TASK_DRAIN,
    TASK_OPT_OUT,
    TASK_PROMOTE,
};

struct task {
    enum task_kind kind;
    struct pair *pair;
    struct flash_client *client;
    int64_t look_again_us; /* after waiting */
};

static struct task next_task(struct flash *flash)
{
    const int64_t now_us = g_get_monotonic_time();
    struct task task = {.look_again_us = now_us + RETRY_US};
    if (flash->stopping)
        return task;
    FOR_EACH_PAIR(pair, flash)
    {
        if (!pair->present || pair->state == GROUP_OPTIMAL || pair->used == 0 ||
            is_stuck(flash, pair))
            continue;
        if (now_us >= pair->drain_retry_us)
            return (struct task){.kind = TASK_DRAIN, .pair = pair};
        task.kind = TASK_WAIT;
    }
    if (flash->promotions->len > 0)
        return (struct task){.kind = TASK_PROMOTE};
    for (const GList *link = flash->holders.head; link; link = link->next) {
        struct flash_client *client = link->data;
        if ((client->enabled && TAILQ_EMPTY(&client->lists[LIST_DIRTY])) ||
            !client_is_ready(client))
            continue;
        task.kind = MAX(task.kind, TASK_WAIT);
        if (now_us < client->retry_us)
            continue;
        if (!client->enabled)
            return (struct task){.kind = TASK_OPT_OUT, .client = client};
        const int64_t due_us = MAX(flash->last_heavy_us, client->dirtied_us) + flash->quiet_us;
        if (now_us >= due_us)
            task = (struct task){.kind = TASK_CLEAN, .client = client};
        else
            task.look_again_us = MIN(task.look_again_us, due_us);
    }
    return task;
}

static void tend_client(struct flash *flash, struct flash_client *client, enum page_list first_list,
                        int (*act)(struct flash_client *, uint64_t *, size_t))
{
    struct chunk_list chunk_list = {0};
    for (enum page_list list = first_list; list < LIST_COUNT; list++) {
        for (const struct flash_page *page = TAILQ_FIRST(&client->lists[list]);
             page && chunk_list_add(&chunk_list, client, page->chunk);)
            page = TAILQ_NEXT(page, link);
    }
    (void)chunk_list_run(flash, &chunk_list, act);
}

static void do_next_task(struct flash *flash)
{
    LOCK_SCOPE(&flash->work_mutex);
    LOCK_SCOPE(&flash->mutex);
    const struct task task = next_task(flash);
    flash->mover.busy = task.kind > TASK_CLEAN;
    if (task.kind == TASK_DRAIN)
        (void)drain_some(flash, task.pair);
    else if (task.kind == TASK_PROMOTE)
        promote_some(flash);
    else if (task.kind == TASK_OPT_OUT)
        tend_client(flash, task.client, 0, chunks_expel);
    else if (task.kind == TASK_CLEAN)
        tend_client(flash, task.client, LIST_DIRTY, chunks_clean);
    flash->mover.busy = false;
    flash_workers_wake(flash);
    flash->owner.noticed(flash->owner.context);
}

void mover_run(struct work *work)
{
    struct flash *flash = ((struct flash_worker *)work)->flash;
    LOCK_SCOPE(&flash->mutex);
    for (struct task next; (next = next_task(flash)).kind != TASK_NONE;) {
        if (next.kind == TASK_WAIT) {
            worker_rest_until(&flash->wanted, &flash->mutex, next.look_again_us);
            continue;
        }
        mutex_unlock(&flash->mutex);
        do_next_task(flash);
        mutex_lock(&flash->mutex);
    }
    flash->mover.running = false;
}

static void start(struct flash *flash, struct flash_worker *flash_worker)
{
    if (flash_worker->running || flash->stopping || flash->pair_count == 0)
        return;
    flash_worker->running = true;
    workers_push(flash->worker, &flash_worker->work);
}

void flash_workers_wake(struct flash *flash)
{
    pthread_cond_broadcast(&flash->wanted);
    start(flash, &flash->mover);
    if (warden_has_work(flash))
        start(flash, &flash->pair_watcher);
}

bool flash_is_at_rest(struct flash *flash)
{
    LOCK_SCOPE(&flash->mutex);
    const bool has_work = next_task(flash).kind > TASK_CLEAN || warden_has_work(flash);
    if (has_work)
        flash_workers_wake(flash);
    return !has_work && !flash->mover.busy && !flash->pair_watcher.busy;
}
