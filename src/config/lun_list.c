#include "config/lun_list.h"

#include "base/checksum.h"

/* With two bits for each of a shelf's 250 keys or so, one search in 70 looks there in vain. */
#define FILTER_BITS 4096U

struct claim {
    uint64_t group_id;
    struct range bytes;
};

struct summary {
    uint64_t filter[FILTER_BITS / 64]; /* a Bloom filter of the keys */
    uint8_t owned[MAX_CONTROLLERS];
    GArray *claims; /* the extents, with those that touch joined */
};

struct lun_shelf {
    atomic_uint references;
    guint len;
    struct summary *summary; /* NULL since a change */
    struct lun_config luns[SHELF_LUNS];
};

static void add_key(struct summary *summary, uint64_t key)
{
    const uint64_t hash = mix64(key);
    summary->filter[hash % FILTER_BITS / 64] |= UINT64_C(1) << hash % 64;
    summary->filter[(hash >> 32) % FILTER_BITS / 64] |= UINT64_C(1) << (hash >> 32) % 64;
}

static bool may_have_key(const struct summary *summary, uint64_t key)
{
    const uint64_t hash = mix64(key);
    return !summary ||
           (summary->filter[hash % FILTER_BITS / 64] >> hash % 64 &
            summary->filter[(hash >> 32) % FILTER_BITS / 64] >> (hash >> 32) % 64 & 1) != 0;
}

static void add_claim(GArray *claims, struct claim claim)
{
    for (guint i = claims->len; i-- > 0 && claims->len - i <= SHELF_LUNS;) {
        struct claim *earlier = &g_array_index(claims, struct claim, i);
        if (earlier->group_id == claim.group_id && earlier->bytes.end == claim.bytes.start) {
            earlier->bytes.end = claim.bytes.end;
            return;
        }
    }
    g_array_append_val(claims, claim);
}

static void add_backend(struct summary *summary, const struct backend_config *backend)
{
    add_key(summary, backend->pool_id);
    add_key(summary, backend->id);
    add_key(summary, backend->family);
    for (uint32_t i = 0; i < part_count(backend); i++) {
        const struct part_config *part = backend_part(backend, i);
        add_key(summary, part->group_id);
        add_key(summary, part->mark.client_id);
        add_key(summary, KEY_MARK(part->mark.state));
        for (guint j = 0; j < part->extents->len; j++)
            add_claim(summary->claims, (struct claim){part->group_id, range_at(part->extents, j)});
    }
}

static struct summary *summary_of(const struct lun_shelf *shelf)
{
    struct summary *summary = g_new0(struct summary, 1);
    summary->claims = g_array_new(FALSE, FALSE, sizeof(struct claim));
    for (guint i = 0; i < shelf->len; i++) {
        const struct lun_config *lun = &shelf->luns[i];
        add_key(summary, g_str_hash(lun->name));
        add_key(summary, lun->id);
        add_key(summary, lun->origin_id);
        add_key(summary, lun->consistency_id);
        if (backend_exists(&lun->target) || lun->former_parts != 0)
            add_key(summary, KEY_MOVING);
        add_backend(summary, &lun->backend);
        add_backend(summary, &lun->target);
        summary->owned[lun->owner]++;
    }
    return summary;
}

static void summary_free(struct summary *summary)
{
    g_array_unref(summary->claims);
    g_free(summary);
}

typedef struct summary summary_ptr;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(summary_ptr, summary_free)

void lun_list_summarise(struct lun_list *list)
{
    for (guint i = 0; i < list->shelf_count; i++) {
        if (!list->shelves[i]->summary)
            list->shelves[i]->summary = summary_of(list->shelves[i]);
    }
}

static struct lun_shelf *shelf_new(void)
{
    struct lun_shelf *shelf = g_new0(struct lun_shelf, 1);
    shelf->references = 1;
    return shelf;
}

static void shelf_append(struct lun_shelf *shelf, const struct lun_config *luns, guint count)
{
    for (guint i = 0; i < count; i++) {
        struct lun_config *copy = &shelf->luns[shelf->len++];
        *copy = luns[i];
        copy->backend = backend_copy(&luns[i].backend);
        copy->target = backend_copy(&luns[i].target);
    }
}

static void lun_clear(struct lun_config *lun)
{
    backend_clear(&lun->backend);
    backend_clear(&lun->target);
}

static void shelf_unref(struct lun_shelf *shelf)
{
    if (atomic_fetch_sub(&shelf->references, 1) > 1)
        return;
    for (guint i = 0; i < shelf->len; i++)
        lun_clear(&shelf->luns[i]);
    g_clear_pointer(&shelf->summary, summary_free);
    g_free(shelf);
}

/* That shelf, to be changed. No other list has it afterwards. */
static struct lun_shelf *own_shelf(struct lun_list *list, guint number)
{
    struct lun_shelf *found = list->shelves[number];
    if (found->references == 1) {
        g_clear_pointer(&found->summary, summary_free);
        return found;
    }
    struct lun_shelf *own = list->shelves[number] = shelf_new();
    shelf_append(own, found->luns, found->len);
    shelf_unref(found);
    return own;
}

/* It is no earlier than if all were full, and no later than if all were half full. */
static guint shelf_of(const struct lun_list *list, guint index)
{
    g_assert(index < list->len);
    guint low = index / SHELF_LUNS;
    guint high = MIN(2 * low + 2, list->shelf_count - 1);
    while (list->firsts[low + 1] <= index) {
        const guint middle = low + (high - low + 1) / 2;
        if (list->firsts[middle] <= index)
            low = middle;
        else
            high = middle - 1;
    }
    return low;
}

static void renumber(struct lun_list *list, guint from)
{
    for (guint i = from; i < list->shelf_count; i++)
        list->firsts[i + 1] = list->firsts[i] + list->shelves[i]->len;
    list->len = list->firsts[list->shelf_count];
}

struct lun_list *lun_list_copy(const struct lun_list *list)
{
    for (guint i = 0; i < list->shelf_count; i++)
        list->shelves[i]->references++;
    return g_memdup2(list, sizeof *list);
}

void lun_list_free(struct lun_list *list)
{
    for (guint i = 0; i < list->shelf_count; i++)
        shelf_unref(list->shelves[i]);
    g_free(list);
}

const struct lun_config *lun_list_at(const struct lun_list *list, guint index)
{
    const guint number = shelf_of(list, index);
    return &list->shelves[number]->luns[index - list->firsts[number]];
}

struct lun_config *lun_list_edit(struct lun_list *list, guint index)
{
    const guint number = shelf_of(list, index);
    return &own_shelf(list, number)->luns[index - list->firsts[number]];
}

void lun_list_rename(struct lun_list *list, guint index, const char *name)
{
    struct lun_config *lun = lun_list_edit(list, index);
    g_strlcpy(lun->name, name, sizeof lun->name);
}

void lun_list_add(struct lun_list *list, const struct lun_config *lun)
{
    g_assert(list->len < MAX_LUNS);
    if (list->shelf_count == 0 || list->shelves[list->shelf_count - 1]->len == SHELF_LUNS)
        list->shelves[list->shelf_count++] = shelf_new();
    shelf_append(own_shelf(list, list->shelf_count - 1), lun, 1);
    renumber(list, list->shelf_count - 1);
}

static void join_with_next(struct lun_list *list, guint number)
{
    if (number + 1 >= list->shelf_count)
        return;
    struct lun_shelf *next = list->shelves[number + 1];
    if (list->shelves[number]->len + next->len > SHELF_LUNS)
        return;
    shelf_append(own_shelf(list, number), next->luns, next->len);
    shelf_unref(next);
    list->shelf_count--;
    for (guint i = number + 1; i < list->shelf_count; i++)
        list->shelves[i] = list->shelves[i + 1];
}

void lun_list_remove(struct lun_list *list, guint index)
{
    const guint number = shelf_of(list, index);
    const guint place = index - list->firsts[number];
    struct lun_shelf *shelf = own_shelf(list, number);
    lun_clear(&shelf->luns[place]);
    shelf->len--;
    memmove(shelf->luns + place, shelf->luns + place + 1,
            (shelf->len - place) * sizeof *shelf->luns);
    join_with_next(list, number);
    if (number > 0)
        join_with_next(list, number - 1);
    renumber(list, 0);
}

guint lun_list_seek(const struct lun_list *list, uint64_t key, guint from)
{
    if (from >= list->len)
        return list->len;
    guint number = shelf_of(list, from);
    while (number < list->shelf_count && !may_have_key(list->shelves[number]->summary, key))
        number++;
    return MAX(from, list->firsts[number]);
}

guint lun_list_find_name(const struct lun_list *list, const char *name)
{
    const uint64_t key = g_str_hash(name);
    FOR_EACH_CANDIDATE (i, list, key) {
        if (g_str_equal(lun_list_at(list, i)->name, name))
            return i;
    }
    return list->len;
}

guint lun_list_find_id(const struct lun_list *list, uint64_t id)
{
    FOR_EACH_CANDIDATE (i, list, id) {
        if (lun_list_at(list, i)->id == id)
            return i;
    }
    return list->len;
}

bool lun_list_shares_shelf(const struct lun_list *list, guint shelf, const struct lun_list *other,
                           guint *others)
{
    for (guint i = 0; i < other->shelf_count; i++) {
        *others = (shelf + i) % other->shelf_count;
        if (other->shelves[*others] == list->shelves[shelf])
            return true;
    }
    return false;
}

static void add_parts(GPtrArray *parts, const struct backend_config *backend, uint64_t group_id)
{
    for (uint32_t i = 0; i < part_count(backend); i++) {
        if (group_id == 0 || backend_part(backend, i)->group_id == group_id)
            g_ptr_array_add(parts, backend_part(backend, i));
    }
}

GPtrArray *lun_list_parts_in(const struct lun_list *list, uint64_t group_id)
{
    GPtrArray *parts = g_ptr_array_new();
    for (guint i = 0; i < list->shelf_count; i++) {
        const struct lun_shelf *shelf = list->shelves[i];
        if (group_id != 0 && !may_have_key(shelf->summary, group_id))
            continue;
        for (guint j = 0; j < shelf->len; j++) {
            add_parts(parts, &shelf->luns[j].backend, group_id);
            add_parts(parts, &shelf->luns[j].target, group_id);
        }
    }
    return parts;
}

void lun_list_subtract_extents(const struct lun_list *list, uint64_t group_id, GArray *space)
{
    for (guint i = 0; i < list->shelf_count; i++) {
        const struct lun_shelf *shelf = list->shelves[i];
        if (!may_have_key(shelf->summary, group_id))
            continue;
        g_autoptr(summary_ptr) made = shelf->summary ? NULL : summary_of(shelf);
        const GArray *claims = (made ? made : shelf->summary)->claims;
        for (guint j = 0; j < claims->len; j++) {
            const struct claim *claim = &g_array_index(claims, struct claim, j);
            if (claim->group_id == group_id)
                range_set_remove(space, claim->bytes);
        }
    }
}

void lun_list_count_owned(const struct lun_list *list, uint32_t owned[MAX_CONTROLLERS])
{
    for (guint i = 0; i < list->shelf_count; i++) {
        const struct lun_shelf *shelf = list->shelves[i];
        g_autoptr(summary_ptr) made = shelf->summary ? NULL : summary_of(shelf);
        for (enum controller owner = CONTROLLER_A; owner < MAX_CONTROLLERS; owner++)
            owned[owner] += (made ? made : shelf->summary)->owned[owner];
    }
}
