#include "raid/map_pages.h"

#include "base/codec.h"
#include "raid/internal.h"
#include "raid/map_copies.h"

/* In the whole process. A group may always change a few, so that idle ones cannot starve it. */
#define CACHED_PAGES 1024U
#define CHANGED_PAGES 768U
#define CHANGED_PAGES_OF_ANY_GROUP 64U

struct map_page {
    uint64_t number;
    struct map_pages *owner;
    GList link; /* in the queue of clean pages */
    bool changed;
    bool is_new; /* it may never have been stored */
    bool has_gaps;
    uint8_t content[MAP_PAGE_BYTES];
};

struct map_pages {
    struct group *group;
    page_test is_in_use;
    void *context;
    GHashTable *by_number;
    atomic_uint changed;
    atomic_bool may_have_gaps;
    struct map_root root;
};

/* Its mutex guards every group's pages, and is never held across I/O. */
static struct {
    struct mutex mutex;
    GQueue clean; /* the least recently used first */
    GQueue spare;
    atomic_uint changed;
} cache = {.mutex = MUTEX_INITIALIZER(RANK_STRIPE_MAP)};

static struct map_page *page_new(struct map_pages *owner, uint64_t number)
{
    mutex_lock(&cache.mutex);
    const GList *spare = g_queue_pop_head_link(&cache.spare);
    mutex_unlock(&cache.mutex);
    struct map_page *page = spare ? spare->data : g_new(struct map_page, 1);
    *page = (struct map_page){.number = number, .owner = owner, .link.data = page};
    return page;
}

/* With the mutex. Were it freed, each thread's arena of malloc would grow to hold the cache. */
static void page_recycle(struct map_page *page)
{
    g_queue_push_head_link(&cache.spare, &page->link);
}

static void page_discard(struct map_page *page)
{
    LOCK_SCOPE(&cache.mutex);
    page_recycle(page);
}

static void page_free(gpointer pointer)
{
    struct map_page *page = pointer;
    if (page->changed) {
        page->owner->changed--;
        cache.changed--;
    } else {
        g_queue_unlink(&cache.clean, &page->link);
    }
    page_recycle(page);
}

struct map_pages *map_pages_new(struct group *group, page_test is_in_use, void *context)
{
    struct map_pages *pages = g_new0(struct map_pages, 1);
    pages->group = group;
    pages->is_in_use = is_in_use;
    pages->context = context;
    pages->by_number = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, page_free);
    return pages;
}

void map_pages_free(struct map_pages *pages)
{
    LOCK_SCOPE(&cache.mutex);
    g_hash_table_unref(pages->by_number);
    g_free(pages);
}

void map_pages_reset(struct map_pages *pages, const struct map_root *root)
{
    LOCK_SCOPE(&cache.mutex);
    g_hash_table_remove_all(pages->by_number);
    pages->root = *root;
}

static gboolean is_clean(gpointer number, gpointer page, gpointer unused)
{
    (void)number, (void)unused;
    return !((const struct map_page *)page)->changed;
}

void map_pages_forget_clean(struct map_pages *pages)
{
    LOCK_SCOPE(&cache.mutex);
    g_hash_table_foreach_remove(pages->by_number, is_clean, NULL);
}

static gboolean is_clean_with_gaps(gpointer number, gpointer page, gpointer unused)
{
    return is_clean(number, page, unused) && ((const struct map_page *)page)->has_gaps;
}

void map_pages_forget_gaps(struct map_pages *pages)
{
    if (!pages->may_have_gaps)
        return;
    LOCK_SCOPE(&cache.mutex);
    pages->may_have_gaps = false;
    g_hash_table_foreach_remove(pages->by_number, is_clean_with_gaps, NULL);
}

struct map_root *map_pages_root(struct map_pages *pages)
{
    return &pages->root;
}

bool map_pages_need_storing(const struct map_pages *pages)
{
    return pages->changed > CHANGED_PAGES_OF_ANY_GROUP && cache.changed > CHANGED_PAGES;
}

static struct map_page *find(const struct map_pages *pages, uint64_t number)
{
    return g_hash_table_lookup(pages->by_number, &number);
}

/* NULL also for one with gaps that has not changed, since the members have as good a one. */
static struct map_page *find_whole(const struct map_pages *pages, uint64_t number)
{
    struct map_page *page = find(pages, number);
    return page && (page->changed || !page->has_gaps) ? page : NULL;
}

static void set_changed(struct map_page *page)
{
    if (page->changed)
        return;
    g_queue_unlink(&cache.clean, &page->link);
    page->changed = true;
    page->owner->changed++;
    cache.changed++;
}

/* Takes `page`. If another thread has been quicker, returns that one's, unless it is worse. */
static struct map_page *insert(struct map_page *page)
{
    struct map_page *present = find_whole(page->owner, page->number);
    if (present) {
        page_recycle(page);
        return present;
    }
    g_hash_table_remove(page->owner->by_number, &page->number);
    if (page->has_gaps)
        page->owner->may_have_gaps = true;
    while (cache.clean.length > 0 && cache.clean.length + cache.changed >= CACHED_PAGES) {
        const struct map_page *oldest = cache.clean.head->data;
        g_hash_table_remove(oldest->owner->by_number, &oldest->number);
    }
    g_queue_push_tail_link(&cache.clean, &page->link);
    g_hash_table_insert(page->owner->by_number, &page->number, page);
    return page;
}

/* A page that has been read, and is not in the cache yet. */
struct reading {
    struct map_page *page;
    struct page_reading found;
    bool needs_repair;
};

static void notice_version(struct map_pages *pages, uint32_t version)
{
    struct map_root *root = &pages->root;
    LOCK_SCOPE(&cache.mutex);
    if (is_from_acceptance(version, root->last_version))
        root->has_unnamed_writes = root->has_stale_copies = true;
}

static int read_copies(struct map_pages *pages, uint64_t number, uint32_t expected, uint32_t fewest,
                       struct reading *reading)
{
    struct map_page *page = page_new(pages, number);
    struct page_reading *found = &reading->found;
    *reading = (struct reading){page, .found = {number, expected, .content = page->content}};
    const int result = page_read_copies(pages->group, found, fewest);
    if (result < 0) {
        page_discard(page);
        return result;
    }
    notice_version(pages, found->newest_version);
    page->is_new = page->has_gaps = found->gaps != 0;
    if (page->has_gaps)
        reading->needs_repair = page_is_expected(found) && !page_may_return(pages->group, number);
    else
        reading->needs_repair = found->bad_members != 0 || found->is_uneven;
    return 0;
}

/*
 * Pages are read back when they are stored. So unless one has been dropped, or the directory itself
 * shows that older ones have been put back, what all members have of a page is its latest version.
 */
static int remake_directory(struct map_pages *pages, struct reading *reading)
{
    const struct page_reading *found = &reading->found;
    const struct range children = layout_page_children(&pages->group->layout, found->number);
    mutex_lock(&cache.mutex);
    const bool believes_children =
        !pages->root.has_stale_copies && !found->saw_stale && found->expected != FORGOTTEN_VERSION;
    mutex_unlock(&cache.mutex);
    int result = 0;
    for (uint64_t i = 0; i < range_length(children) && result == 0; i++) {
        uint32_t version = FORGOTTEN_VERSION;
        if (!has_bit(found->gaps, (uint32_t)(i * sizeof version / MAP_SECTOR_BYTES)))
            continue;
        if (!pages->is_in_use(pages->context, children.start + i))
            version = NO_VERSION;
        else if (believes_children)
            result = page_find_version(pages->group, children.start + i, &version);
        store32(found->content + i * sizeof version, version);
    }
    reading->needs_repair = !page_may_return(pages->group, found->number);
    return result;
}

/* Discards the page if it fails. */
static int fill_gaps(struct map_pages *pages, struct reading *reading)
{
    const struct layout *layout = &pages->group->layout;
    struct map_page *page = reading->page;
    int result = 0;
    if (page->has_gaps && !pages->is_in_use(pages->context, page->number)) {
        memset(page->content, 0, MAP_PAGE_BYTES);
        page->has_gaps = false;
    }
    if (page->has_gaps && page->number < layout->map_pages)
        result = -EUCLEAN;
    else if (page->has_gaps && page->number >= layout->level_starts[1])
        result = remake_directory(pages, reading);
    /* Gaps that are left open are read again and again, and their errors must not add up. */
    if (result < 0)
        page_discard(page);
    else if (reading->found.gaps == 0 || reading->needs_repair)
        page_count_errors(pages->group, &reading->found);
    return result;
}

/* NOLINTBEGIN(misc-no-recursion): each call goes on to a page's parent, of which there are few */
int map_pages_stored_version(struct map_pages *pages, uint64_t page, uint32_t *version)
{
    uint64_t index;
    const uint64_t parent = layout_page_parent(&pages->group->layout, page, &index);
    if (parent == NO_PAGE) {
        *version = pages->root.versions[index];
        return 0;
    }
    uint8_t stored[sizeof *version] = {0};
    const int result = map_pages_read(pages, parent, index * sizeof stored, stored, sizeof stored);
    *version = load32(stored);
    return result;
}

static int hold_directories(struct map_pages *pages, uint64_t number, bool reserves);

/* Takes the page. Returns with the mutex held, unless it fails. */
static int admit(struct map_pages *pages, const struct reading *reading, struct map_page **out)
{
    const int result =
        reading->needs_repair ? hold_directories(pages, reading->page->number, false) : 0;
    if (result < 0) {
        page_discard(reading->page);
        return result;
    }
    mutex_lock(&cache.mutex);
    *out = insert(reading->page);
    if (reading->needs_repair)
        set_changed(*out);
    return 0;
}

/* Returns with the mutex held, unless it fails. */
static int fetch(struct map_pages *pages, uint64_t number, struct map_page **out)
{
    mutex_lock(&cache.mutex);
    struct map_page *page = *out = find(pages, number);
    if (page && !page->changed) {
        g_queue_unlink(&cache.clean, &page->link);
        g_queue_push_tail_link(&cache.clean, &page->link);
    }
    if (page)
        return 0;
    mutex_unlock(&cache.mutex);

    uint32_t expected;
    struct reading reading = {0};
    int result = map_pages_stored_version(pages, number, &expected);
    if (result == 0 && expected != NO_VERSION) {
        if ((result = read_copies(pages, number, expected, 1, &reading)) == 0)
            result = fill_gaps(pages, &reading);
    } else if (result == 0) {
        reading.page = page_new(pages, number);
        reading.page->is_new = true;
    }
    /* A reader brings no checkpoint nearer, so it must not fill the cache with repairs. */
    reading.needs_repair &= !map_pages_need_storing(pages);
    return result < 0 ? result : admit(pages, &reading, out);
}

int map_pages_read(struct map_pages *pages, uint64_t page, uint64_t offset, void *bytes,
                   size_t length)
{
    struct map_page *found;
    const int result = fetch(pages, page, &found);
    if (result < 0)
        return result;
    memcpy(bytes, found->content + offset, length);
    mutex_unlock(&cache.mutex);
    return 0;
}

static int reserve(struct group *group, uint64_t number)
{
    struct drive_batch io;
    batch_start(&io);
    FOR_EACH_BIT (i, group_map_sources(group) & layout_page_members(&group->layout, number))
        batch_add(&io, group->members[i].drive, HOST_RESERVE,
                  map_page_offset(group, &group->members[i], number), NULL, BLOCK_BYTES);
    return batch_finish(&io);
}

/* The same as fetch(), for a page that is to change. */
static int hold(struct map_pages *pages, uint64_t number, bool reserves, struct map_page **out)
{
    int result = fetch(pages, number, out);
    if (result < 0 || (*out)->changed)
        return result;
    const bool is_new = (*out)->is_new;
    mutex_unlock(&cache.mutex);
    if ((result = hold_directories(pages, number, reserves)) == 0 && is_new && reserves)
        result = reserve(pages->group, number);
    if (result == 0 && (result = fetch(pages, number, out)) == 0)
        set_changed(*out);
    return result;
}

static int hold_directories(struct map_pages *pages, uint64_t number, bool reserves)
{
    const uint64_t parent = layout_page_parent(&pages->group->layout, number, &(uint64_t){0});
    struct map_page *page;
    if (parent == NO_PAGE)
        return 0;
    const int result = hold(pages, parent, reserves, &page);
    if (result == 0)
        mutex_unlock(&cache.mutex);
    return result;
}
/* NOLINTEND(misc-no-recursion) */

int map_pages_write(struct map_pages *pages, uint64_t page, uint64_t offset, const void *bytes,
                    size_t length)
{
    struct map_page *found;
    const int result = hold(pages, page, true, &found);
    if (result < 0)
        return result;
    memcpy(found->content + offset, bytes, length);
    mutex_unlock(&cache.mutex);
    return 0;
}

int map_pages_prepare(struct map_pages *pages, uint64_t page)
{
    return map_pages_write(pages, page, 0, "", 0);
}

static int admit_if_due(struct map_pages *pages, const struct reading *reading, bool *is_due)
{
    struct map_page *page;
    const int result = admit(pages, reading, &page);
    if (result == 0)
        mutex_unlock(&cache.mutex);
    *is_due |= reading->needs_repair;
    return result;
}

static bool is_cached(const struct map_pages *pages, uint64_t number)
{
    LOCK_SCOPE(&cache.mutex);
    return find_whole(pages, number) != NULL;
}

int map_pages_salvage(struct map_pages *pages, uint64_t page, uint8_t content[MAP_PAGE_BYTES],
                      uint32_t *gaps)
{
    struct page_reading found = {.number = page};
    found.content = content;
    int result = map_pages_stored_version(pages, page, &found.expected);
    if (result == 0 && found.expected != NO_VERSION && !is_cached(pages, page))
        result = page_read_copies(pages->group, &found, 1);
    if (result == 0 && found.gaps != 0)
        page_count_errors(pages->group, &found);
    *gaps = found.gaps;
    return result;
}

int map_pages_replace(struct map_pages *pages, uint64_t page, const uint8_t content[MAP_PAGE_BYTES])
{
    struct reading reading = {page_new(pages, page), .needs_repair = true};
    memcpy(reading.page->content, content, MAP_PAGE_BYTES);
    return admit_if_due(pages, &reading, &(bool){false});
}

/* Has a page stored again that the members have lost, if the memory still has it. */
static int rescue(struct map_pages *pages, uint64_t number, bool *is_rescued)
{
    if (!is_cached(pages, number))
        return 0;
    const int result = hold_directories(pages, number, false);
    LOCK_SCOPE(&cache.mutex);
    struct map_page *page = find_whole(pages, number);
    *is_rescued = result == 0 && page;
    if (*is_rescued)
        set_changed(page);
    return result;
}

int map_pages_check(struct map_pages *pages, uint64_t page, uint32_t copies, bool *is_due)
{
    uint32_t expected;
    struct reading reading;
    int result = map_pages_stored_version(pages, page, &expected);
    if (result < 0 || expected == NO_VERSION ||
        (result = read_copies(pages, page, expected, copies, &reading)) < 0)
        return result;
    bool is_rescued = false;
    if (reading.page->has_gaps && ((result = rescue(pages, page, &is_rescued)) < 0 || is_rescued)) {
        *is_due |= is_rescued;
        page_count_errors(pages->group, &reading.found);
        page_discard(reading.page);
        return result;
    }
    return (result = fill_gaps(pages, &reading)) < 0 ? result
                                                     : admit_if_due(pages, &reading, is_due);
}

/* With the mutex held, and the page's directory in memory. */
static void set_version(struct map_pages *pages, uint64_t number, uint32_t version)
{
    uint64_t index;
    const uint64_t parent = layout_page_parent(&pages->group->layout, number, &index);
    if (parent == NO_PAGE)
        pages->root.versions[index] = version;
    else
        store32(find(pages, parent)->content + index * sizeof version, version);
}

int map_pages_adopt(struct map_pages *pages, uint64_t page, bool *is_due)
{
    struct reading reading;
    int result = hold_directories(pages, page, false);
    if (result < 0 || (result = read_copies(pages, page, NO_VERSION, MAX_MEMBERS, &reading)) < 0)
        return result;
    const uint32_t version = reading.found.newest_version;
    mutex_lock(&cache.mutex);
    set_version(pages, page, version == NO_VERSION ? FORGOTTEN_VERSION : version);
    pages->root.last_version = MAX(pages->root.last_version, version);
    mutex_unlock(&cache.mutex);
    return (result = fill_gaps(pages, &reading)) < 0 ? result
                                                     : admit_if_due(pages, &reading, is_due);
}

int map_pages_survey_top(struct map_pages *pages, uint32_t *newest, bool *has_gaps)
{
    const struct layout *layout = &pages->group->layout;
    const uint64_t first = layout->level_starts[layout->map_levels - 1];
    *newest = NO_VERSION;
    *has_gaps = false;
    for (uint64_t page = MAX(first, layout->map_pages);
         page < layout->level_starts[layout->map_levels]; page++) {
        struct reading reading;
        const int result = read_copies(pages, page, NO_VERSION, MAX_MEMBERS, &reading);
        if (result < 0)
            return result;
        *newest = MAX(*newest, reading.found.newest_version);
        *has_gaps |= reading.found.gaps != 0 && pages->root.versions[page - first] != NO_VERSION;
        page_discard(reading.page);
    }
    return 0;
}

static gint compare_numbers(gconstpointer a, gconstpointer b)
{
    const uint64_t left = *(const uint64_t *)a;
    const uint64_t right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

GArray *map_pages_changed(struct map_pages *pages)
{
    GArray *numbers = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    GHashTableIter iterator;
    gpointer page;
    mutex_lock(&cache.mutex);
    g_hash_table_iter_init(&iterator, pages->by_number);
    while (g_hash_table_iter_next(&iterator, NULL, &page)) {
        if (((struct map_page *)page)->changed)
            g_array_append_val(numbers, ((struct map_page *)page)->number);
    }
    mutex_unlock(&cache.mutex);
    g_array_sort(numbers, compare_numbers);
    return numbers;
}

int map_pages_is_hidden(struct map_pages *pages, uint64_t page, bool *is_hidden)
{
    struct map_page *found;
    const int result = fetch(pages, page, &found);
    if (result < 0)
        return result;
    const bool has_gaps = found->has_gaps;
    mutex_unlock(&cache.mutex);
    *is_hidden = has_gaps && page_may_return(pages->group, page);
    return 0;
}

bool map_pages_has_changed(struct map_pages *pages, uint64_t page)
{
    LOCK_SCOPE(&cache.mutex);
    const struct map_page *found = find(pages, page);
    return found && found->changed;
}

void map_pages_mark_stored(struct map_pages *pages, uint64_t page, uint32_t version)
{
    LOCK_SCOPE(&cache.mutex);
    struct map_page *stored = find(pages, page);
    set_version(pages, page, version);
    stored->changed = stored->is_new = stored->has_gaps = false;
    pages->changed--;
    cache.changed--;
    g_queue_push_tail_link(&cache.clean, &stored->link);
}
