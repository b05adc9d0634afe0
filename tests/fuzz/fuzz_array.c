/*
 * Everything that an array stores. The input is a list of edits to an array that uses every
 * feature, which is then started and used. It may be refused or give errors, and nothing worse.
 *
 * The first byte chooses the array. An edit is a sort of block, two bytes for which of those, two
 * for a place in it, one for a length of 1 to 8, and then so many bytes. All copies of a block
 * change alike.
 */
#include "fuzz/fuzz.h"

#include "array/luns/test_state.h"
#include "base/checksum.h"
#include "mgmt/commands/command.h"
#include "mgmt/common/words.h"
#include "mgmt/tree/status.h"
#include "support/memory_host.h"

#include <fcntl.h>
#include <spawn.h>
#include <unistd.h>

#define EDIT_HEAD_BYTES 6U
#define MOST_EDITS 8U
#define PATIENCE_US 20000

enum sort {
    LABEL,
    CONFIG,
    SUPERBLOCK,
    JOURNAL,
    CACHE_LOG,
    POOL_RING,
    POOL_WORDS,
    PAIR_MAP,
    GROUP_MAP,
    RECORD,
    SMALL_FILE,
    SORT_COUNT
};

struct copy {
    const char *path;
    uint64_t offset;
};

struct distinct_block {
    uint32_t used_bytes;
    GArray *copies;
};

struct base {
    struct memory_host *host;
    GHashTable *by_content;
    GPtrArray *blocks[SORT_COUNT];
};

/* An edit could name any program for notify=. */
int posix_spawn(pid_t *pid, const char *path, const posix_spawn_file_actions_t *file_actions,
                const posix_spawnattr_t *attrp, char *const argv[], char *const envp[])
{
    (void)pid, (void)path, (void)file_actions, (void)attrp, (void)argv, (void)envp;
    return EPERM;
}

static enum sort sort_of(const char *path, const uint8_t *block)
{
    static const struct {
        const char *start;
        enum sort sort;
    } by_magic[] = {{"LUNBOXDR", LABEL},   {"LUNBOXCF", CONFIG},    {"LUNBOXSB", SUPERBLOCK},
                    {"LUNBOXJR", JOURNAL}, {"LUNBOXPT", POOL_RING}, {"LUNBOXPL", POOL_RING}},
      by_path[] = {{"nvram", CACHE_LOG},    {"scratch/", RECORD},   {"drives/1_", POOL_WORDS},
                   {"drives/2_", PAIR_MAP}, {"drives/", GROUP_MAP}, {"shelf/", GROUP_MAP}};
    for (size_t i = 0; i < G_N_ELEMENTS(by_magic); i++) {
        if (memcmp(block, by_magic[i].start, strlen(by_magic[i].start)) == 0)
            return by_magic[i].sort;
    }
    for (size_t i = 0; i < G_N_ELEMENTS(by_path); i++) {
        if (g_str_has_prefix(path, by_path[i].start))
            return by_path[i].sort;
    }
    return SMALL_FILE;
}

/* The LUNs' data is all one byte, and so is its parity. */
static void note_block(struct base *base, struct copy copy, const uint8_t *block, uint32_t length)
{
    if (memcmp(block, block + 1, length - 1) == 0)
        return;
    GBytes *content = g_bytes_new(block, length);
    struct distinct_block *stored = g_hash_table_lookup(base->by_content, content);
    if (!stored) {
        stored = g_new(struct distinct_block, 1);
        *stored = (struct distinct_block){length, g_array_new(FALSE, FALSE, sizeof copy)};
        while (stored->used_bytes > 64 && is_all_zero(block + stored->used_bytes - 64, 64))
            stored->used_bytes -= 32;
        g_ptr_array_add(base->blocks[sort_of(copy.path, block)], stored);
    }
    g_hash_table_insert(base->by_content, content, stored);
    g_array_append_val(stored->copies, copy);
}

static void load_file(struct base *base, const char *directory, const char *path)
{
    g_autofree char *whole = g_build_filename(directory, path, NULL);
    const int fd = open(whole, O_RDONLY | O_CLOEXEC);
    struct host *host = &base->host->host;
    g_autoptr(host_file) file = NULL;
    g_assert(fd >= 0);
    g_assert_cmpint(host->engine->open(host, path, HOST_CREATE, &file), ==, 0);
    g_assert_cmpint(host->engine->resize(file, (uint64_t)lseek(fd, 0, SEEK_END)), ==, 0);
    for (off_t at = 0; (at = lseek(fd, at, SEEK_DATA)) >= 0; at += BLOCK_BYTES) {
        uint8_t block[BLOCK_BYTES] = {0};
        const ssize_t length = pread(fd, block, sizeof block, at);
        if (length <= 0 || is_all_zero(block, (size_t)length))
            continue;
        g_assert_cmpint(host_do(file, HOST_WRITE_DURABLE, block, (uint64_t)length, (uint64_t)at),
                        ==, 0);
        note_block(base, (struct copy){g_intern_string(path), (uint64_t)at}, block,
                   (uint32_t)length);
    }
    (void)close(fd);
}

static char *output_of(const char *script, const char *argument)
{
    const char *words[] = {"sh", "-ec", script, argument, NULL};
    char *output = NULL;
    int status = -1;
    (void)g_spawn_sync(NULL, (char **)words, NULL, G_SPAWN_SEARCH_PATH, NULL, NULL, &output, NULL,
                       &status, NULL);
    g_assert_cmpint(status, ==, 0);
    return g_strchomp(output);
}

static void load(struct base *base, const char *archive)
{
    g_autofree char *listing =
        output_of("cd \"$(mktemp -d)\"; pwd; tar --strip-components=1 -xf \"$0\" array;"
                  "find . -type f -printf '%P\\n' | LC_ALL=C sort",
                  archive);
    g_auto(GStrv) lines = g_strsplit(listing, "\n", -1);
    base->host = memory_host_new();
    base->by_content =
        g_hash_table_new_full(g_bytes_hash, g_bytes_equal, (GDestroyNotify)g_bytes_unref, NULL);
    for (enum sort sort = 0; sort < SORT_COUNT; sort++)
        base->blocks[sort] = g_ptr_array_new();
    for (char **path = lines + 1; *path; path++)
        load_file(base, lines[0], *path);
    g_free(output_of("rm -r \"$0\"", lines[0]));
}

/* Returns how much of the input it took. */
static size_t edit(const struct base *base, struct host *host, const uint8_t *data, size_t size)
{
    const GPtrArray *blocks = base->blocks[data[0] % SORT_COUNT];
    const size_t length = MIN(1U + data[5] % 8, size - EDIT_HEAD_BYTES);
    const struct distinct_block *stored =
        blocks->len ? blocks->pdata[(data[1] | data[2] << 8) % blocks->len] : NULL;
    for (guint i = 0; stored && i < stored->copies->len; i++) {
        const struct copy *copy = &g_array_index(stored->copies, struct copy, i);
        const uint32_t place = (data[3] | data[4] << 8) % stored->used_bytes;
        g_autoptr(host_file) file = NULL;
        g_assert_cmpint(host->engine->open(host, copy->path, 0, &file), ==, 0);
        (void)host_do(file, HOST_WRITE_DURABLE, (void *)(data + EDIT_HEAD_BYTES), length,
                      copy->offset + place);
    }
    return EDIT_HEAD_BYTES + length;
}

static void use_device(struct block_device *device)
{
    static uint8_t bytes[192 * KIB];
    for (uint64_t at = 0; at + sizeof bytes <= MIN(device->size_bytes, 2 * MIB); at += 480 * KIB) {
        (void)block_read(device, bytes, at == 0 ? sizeof bytes : 64 * KIB, at);
        (void)block_extent(device, at, sizeof bytes, &(struct block_extent){0});
    }
}

static void use_lun(struct array *array, const struct lun_info *info)
{
    static const uint8_t written[5000] = {1};
    struct open_lun lun;
    if (luns_open_state(array_luns(array), info->id, "1.1", &lun) == 0) {
        use_device(lun.device);
        luns_close(array_luns(array), &lun);
    }
    if (luns_open(array_luns(array), info->id, ANY_CONTROLLER, &lun) < 0)
        return;
    use_device(lun.device);
    if (info->type != LUN_SNAPSHOT && lun.device->size_bytes >= MIB) {
        (void)block_write(lun.device, written, sizeof written, 63 * KIB);
        (void)block_write(lun.device, written, sizeof written, 800 * KIB);
        (void)block_zero(lun.device, 128 * KIB, 64 * KIB);
    }
    luns_close(array_luns(array), &lun);
}

static void use(struct array *array)
{
    static const char *const commands[] = {
        "lun trace r0",       "pool check pool",
        "pool slices pool",   "group release r6",
        "group release r3",   "drive insert 0_0_19",
        "lun destroy clone",  "lun snapshot thin as=after",
        "cache flush",        "pool accept-loss pool",
        "pool relocate pool", "fast-cache destroy",
    };
    struct control control = {array, "/nowhere", .mutex = MUTEX_INITIALIZER(RANK_NONE)};
    g_autoptr(GString) out = g_string_new(NULL);
    g_autoptr(GArray) luns = luns_list(array_luns(array));
    array_set_hurried(array, true);
    for (guint i = 0; i < luns->len; i++)
        use_lun(array, &g_array_index(luns, struct lun_info, i));
    g_autoptr(owned_spool) status = spool_new();
    status_json(&control, status);
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++) {
        g_autoptr(GError) error = NULL;
        g_autoptr(GPtrArray) words = words_split(commands[i], NULL);
        (void)command_run(&control, words, (struct caller){getpid(), geteuid()}, out, &error);
    }
    for (const int64_t end_us = g_get_monotonic_time() + PATIENCE_US;
         !array_is_at_rest(array) && g_get_monotonic_time() < end_us;)
        g_usleep(500);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const char *const archives[] = {FUZZ_BASES "/crash.tar.xz", FUZZ_BASES "/down.tar.xz"};
    static struct base bases[G_N_ELEMENTS(archives)];
    for (size_t i = 0; i < G_N_ELEMENTS(bases); i++) {
        if (!bases[i].host)
            load(&bases[i], archives[i]);
    }
    const struct base *base = &bases[size > 0 ? data[0] % G_N_ELEMENTS(bases) : 0];
    struct memory_host *host = memory_host_crash(base->host, KEEP_ALL, 0);
    size_t edits = 0;
    for (size_t at = 1; at + EDIT_HEAD_BYTES < size && edits < MOST_EDITS; edits++)
        at += edit(base, &host->host, data + at, size - at);
    g_autoptr(GError) error = NULL;
    struct array *array = array_open(&host->host, &error);
    g_assert(array || (edits > 0 && error->message[0] != '\0'));
    if (array) {
        use(array);
        array_close(array);
    }
    memory_host_free(host);
    return 0;
}
