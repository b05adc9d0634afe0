/* An open directory: a listing as of when it was last read from its start. */
#include "fuse/mount.h"

struct directory {
    struct handle handle;
    struct entry entry;
    GArray *listing;
};

static void take_listing(struct directory *directory)
{
    const struct listed_entry dots[] = {{".", directory->entry}, {"..", {.type = ENTRY_ROOT}}};
    g_clear_pointer(&directory->listing, g_array_unref);
    directory->listing = tree_list(directory->handle.mount->control, &directory->entry);
    g_array_prepend_vals(directory->listing, dots, G_N_ELEMENTS(dots));
}

static void directory_read(struct handle *handle, fuse_req_t request, size_t size, uint64_t index)
{
    struct directory *directory = (struct directory *)handle;
    if (index == 0 || !directory->listing)
        take_listing(directory);

    g_autofree char *buffer = g_malloc(size);
    size_t used = 0;
    for (; index < directory->listing->len; index++) {
        const struct listed_entry *listed =
            &g_array_index(directory->listing, struct listed_entry, index);
        const struct stat status = {
            .st_ino = entry_inode(&listed->entry),
            .st_mode = entry_is_directory(&listed->entry) ? S_IFDIR : S_IFREG,
        };
        const size_t needed = fuse_add_direntry(request, buffer + used, size - used, listed->name,
                                                &status, (off_t)index + 1);
        if (needed > size - used)
            break;
        used += needed;
    }
    fuse_reply_buf(request, buffer, used);
}

static void directory_free(struct handle *handle)
{
    struct directory *directory = (struct directory *)handle;
    g_clear_pointer(&directory->listing, g_array_unref);
    g_free(directory);
}

int directory_open(const struct entry *entry, struct handle **handle)
{
    static const struct handle_ops ops = {.read = directory_read, .free = directory_free};
    struct directory *directory = g_new0(struct directory, 1);
    directory->handle.ops = &ops;
    directory->entry = *entry;
    *handle = &directory->handle;
    return 0;
}
