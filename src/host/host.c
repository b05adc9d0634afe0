#include "host/host.h"

/* Where syncs are skipped, a check after each would be a tenth of the work of a small write. */
#define SKIPPED_SYNC_CHECK_US 1000

int host_check(struct host_file *file, const char *path)
{
    const int result = file->watched ? file->host->engine->check(file, path) : 0;
    /* It may have been replaced on purpose meanwhile. */
    return file->watched ? result : 0;
}

const char *host_file_fate(int result)
{
    if (result == HOST_FILE_CUT_SHORT)
        return "cut short or overwritten";
    return result == HOST_FILE_GONE ? "deleted or replaced" : NULL;
}

static int check_after_sync(struct host_file *file)
{
    if (!file->host->skip_sync)
        return host_check(file, NULL);
    const int64_t now_us = g_get_monotonic_time();
    if (now_us < file->next_check_us)
        return 0;
    const int result = host_check(file, NULL);
    if (result == 0)
        file->next_check_us = now_us + SKIPPED_SYNC_CHECK_US;
    return result;
}

void host_submit(struct host *host, struct host_op *ops, size_t count)
{
    for (size_t i = 0; host->skip_sync && i < count; i++)
        ops[i].hints = 0;
    if (count > 0)
        host->engine->submit(host, ops, count);
    for (size_t i = 0; i < count; i++) {
        if (ops[i].result == 0 && (ops[i].kind == HOST_SYNC || ops[i].kind == HOST_WRITE_DURABLE))
            ops[i].result = check_after_sync(ops[i].file);
    }
}

int host_do(struct host_file *file, enum host_op_kind kind, void *buffer, uint64_t length,
            uint64_t offset)
{
    struct iovec vector = {buffer, length};
    struct host_op op = {file, kind, offset, length, &vector, buffer != NULL, 0, 0};
    host_submit(file->host, &op, 1);
    return op.result;
}

int host_sync_directory(struct host *host, const char *path)
{
    return host->skip_sync ? 0 : host->engine->sync_directory(host, path);
}

int host_move(struct host *host, const char *from, const char *to)
{
    int result = host->engine->rename(host, from, to, false);
    if (result < 0)
        return result;
    g_autofree char *from_directory = g_path_get_dirname(from);
    g_autofree char *to_directory = g_path_get_dirname(to);
    result = host_sync_directory(host, to_directory);
    if (result == 0 && !g_str_equal(from_directory, to_directory))
        result = host_sync_directory(host, from_directory);
    if (result < 0)
        (void)host->engine->rename(host, to, from, false);
    return result;
}

bool host_is_out_of_space(int result)
{
    return result == -ENOSPC || result == -EDQUOT;
}

const char *host_follow_move(struct host *host)
{
    const char *former = host->directory;
    g_autofree char *present = host->engine->locate ? host->engine->locate(host) : NULL;
    const bool has_moved = present && !g_str_equal(present, former);
    return has_moved && atomic_compare_exchange_strong(&host->directory, &former,
                                                       g_intern_string(present))
               ? former
               : NULL;
}

char *host_describe(const struct host *host, const char *path)
{
    return g_canonicalize_filename(path, host->directory);
}
