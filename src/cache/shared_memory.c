#include "cache/shared_memory.h"

#include "cache/placement.h"

const char *const shared_role_names[] = {"none", "primary", "mirror", "reserved", NULL};

/* Empty if there is no original. */
static struct shared_area *area_new(enum controller holder, const struct shared_area *original)
{
    struct shared_area *area = g_new(struct shared_area, 1);
    *area = original ? *original : (struct shared_area){0};
    area->holder = holder;
    area->owners = g_byte_array_new();
    if (original)
        g_byte_array_append(area->owners, original->owners->data, original->owners->len);
    return area;
}

static void keep_if_among(struct shared_area **area, uint32_t holders)
{
    if (*area && !has_bit(holders, (*area)->holder)) {
        g_byte_array_unref((*area)->owners);
        g_clear_pointer(area, g_free);
    }
}

/* The first controller of each side that holds no copy. */
static uint32_t reserved(const struct shared_memory *shared)
{
    uint32_t vacant = shared->up;
    vacant &= shared->primary ? ~bit(shared->primary->holder) : UINT32_MAX;
    vacant &= shared->mirror ? ~bit(shared->mirror->holder) : UINT32_MAX;
    return vacant & (bit(first_controller(vacant & controllers_on_side(SIDE_A))) |
                     bit(first_controller(vacant & controllers_on_side(SIDE_B))));
}

void shared_memory_follow(struct shared_memory *shared, uint32_t up)
{
    shared->up = up;
    keep_if_among(&shared->primary, up);
    keep_if_among(&shared->mirror, up);
    if (!shared->primary)
        shared->primary = g_steal_pointer(&shared->mirror);
    if (up == 0)
        return;
    if (!shared->primary)
        shared->primary = area_new(first_controller(up), NULL);

    const uint32_t candidates = mirror_candidates(up, shared->primary->holder);
    keep_if_among(&shared->mirror, candidates);
    if (!shared->mirror && candidates != 0)
        shared->mirror = area_new(first_controller(reserved(shared) & candidates), shared->primary);
}

enum shared_role shared_memory_role(const struct shared_memory *shared, enum controller controller)
{
    if (shared->primary && shared->primary->holder == controller)
        return SHARED_PRIMARY;
    if (shared->mirror && shared->mirror->holder == controller)
        return SHARED_MIRROR;
    return has_bit(reserved(shared), controller) ? SHARED_RESERVED : SHARED_NONE;
}

void shared_memory_set_root(struct shared_memory *shared, enum controller controller,
                            struct page **root)
{
    shared->primary->roots[controller] = root;
    if (shared->mirror)
        shared->mirror->roots[controller] = root;
}

static void set_owner_in(struct shared_area *area, uint32_t client, enum controller owner)
{
    if (client >= area->owners->len)
        g_byte_array_set_size(area->owners, client + 1);
    area->owners->data[client] = (uint8_t)owner;
}

void shared_memory_set_owner(struct shared_memory *shared, uint32_t client, enum controller owner)
{
    set_owner_in(shared->primary, client, owner);
    if (shared->mirror)
        set_owner_in(shared->mirror, client, owner);
}
