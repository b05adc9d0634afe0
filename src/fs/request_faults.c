#include "fs/request_faults.h"

#include "fs/internal.h"

#include <fcntl.h>
#include <unistd.h>

/* None for the calls that the kernel mostly answers from its cache, or cannot report to anyone. */
static uint32_t ops_of(const struct fs_request *request)
{
    static const enum fault_op ops[FS_CALL_COUNT] = {
        [FS_CALL_LINK] = OP_LINK,         [FS_CALL_UNLINK] = OP_UNLINK,
        [FS_CALL_RMDIR] = OP_RMDIR,       [FS_CALL_RENAME] = OP_RENAME,
        [FS_CALL_OPEN] = OP_OPEN,         [FS_CALL_FSYNC] = OP_FSYNC,
        [FS_CALL_ALLOCATE] = OP_ALLOCATE, [FS_CALL_READDIR] = OP_READDIR,
        [FS_CALL_SETXATTR] = OP_SETATTR,  [FS_CALL_REMOVEXATTR] = OP_SETATTR,
    };
    const mode_t mode = request->status.st_mode;
    switch (request->call) {
    case FS_CALL_READ:
        return bit(OP_READ);
    case FS_CALL_WRITE:
        return bit(OP_WRITE) | (fs_request_syncs(request) ? bit(OP_FSYNC) : 0);
    case FS_CALL_CREATE:
        return bit(OP_CREATE) | bit(OP_OPEN);
    case FS_CALL_MAKE:
        return S_ISLNK(mode) ? bit(OP_SYMLINK) : bit(S_ISDIR(mode) ? OP_MKDIR : OP_CREATE);
    case FS_CALL_SETATTR:
        return bit(request->flags & CHANGE_SIZE ? OP_TRUNCATE : OP_SETATTR);
    default:
        return ops[request->call] != OP_READ ? bit(ops[request->call]) : 0;
    }
}

bool fs_request_may_meet_faults(const struct fs_request *request)
{
    return faults_can_hit(request->fs->faults) && ops_of(request) != 0;
}

static struct range bytes_of(const struct fs_request *request)
{
    const enum fs_call call = request->call;
    return call == FS_CALL_READ || call == FS_CALL_WRITE || call == FS_CALL_ALLOCATE
               ? (struct range){request->offset, request->offset + request->length}
               : (struct range){0};
}

/*
 * The kernel reads ahead, keeps an error in that to itself, and asks again for the one page that it
 * needs. So the first such retry is owed the same error, or a fault with count=1 would never show.
 */
static bool is_retry(const struct fs_request *request, const struct inode *file)
{
    return request->call == FS_CALL_READ && request->length <= (uint64_t)getpagesize() &&
           request->offset >= file->failed_read.start && request->offset < file->failed_read.end;
}

void faults_prepare(struct fs_request *request, struct inode *inode)
{
    struct tree *tree = &request->fs->tree;
    const struct inode *other = tree_find(tree, node_inode(request->other_node));
    const bool has_name =
        request->name && request->call != FS_CALL_SETXATTR && request->call != FS_CALL_REMOVEXATTR;
    if (is_retry(request, inode) && inode->owed_error != 0)
        return;
    request->paths[0] = tree_path_in(tree, inode, has_name ? request->name : "");
    if (other)
        request->paths[1] =
            tree_path_in(tree, other, request->call == FS_CALL_RENAME ? request->other_name : "");
    request->is_waiting = true;
}

/* During a truncation the kernel writes none of the file's dirty pages. */
static bool holds_pages(const struct fs_request *request)
{
    return (ops_of(request) & (bit(OP_READ) | bit(OP_WRITE) | bit(OP_TRUNCATE))) != 0;
}

static bool holds_pages_of(const struct waiter *waiter, uint64_t inode)
{
    const struct fs_request *request = (const struct fs_request *)waiter;
    return node_inode(request->node) == inode && holds_pages(request);
}

bool faults_hold_pages(struct filesystem *fs, const struct inode *file)
{
    return delay_queue_holds(fs->env->delay_queue, fs->faults, holds_pages_of, file->number);
}

static void meet(struct waiter *waiter, bool may_wait)
{
    struct fs_request *request = (struct fs_request *)waiter;
    const struct filesystem *fs = request->fs;
    struct fault_request met = {.ops = ops_of(request),
                                .bytes = bytes_of(request),
                                .paths = {request->paths[0], request->paths[1]}};
    if (!request->is_waiting || fs->condition != CONDITION_ONLINE)
        return;
    waiter_meet(waiter, met, may_wait && !(holds_pages(request) && fs->evictions > 0));
    if (waiter->error != 0)
        return;
    g_auto(fault_effect) effect = {0};
    faults_meet(
        waiter->faults,
        bit(FAULT_CRASH) | bit(FAULT_CORRUPT) |
            (request->call == FS_CALL_WRITE && !request->writes_back ? bit(FAULT_SHORT) : 0),
        met, &effect);
    request->fault_kinds = effect.kinds;
    request->cut = effect.cut;
    request->corruption = effect.flipped_bit;
}

static void spare(struct waiter *waiter)
{
    ((struct fs_request *)waiter)->fault_kinds = 0;
}

void faults_admit(struct fs_request *request)
{
    request->waiter.faults = request->fs->faults;
    request->waiter.meet = meet;
    request->waiter.spare = spare;
    delay_queue_admit(request->fs->env->delay_queue, &request->waiter);
}

void fs_request_interrupt(struct fs_request *request)
{
    delay_queue_interrupt(request->fs->env->delay_queue, &request->waiter);
}

void faults_corrupt(struct fs_request *request, uint64_t length)
{
    if (has_bit(request->fault_kinds, FAULT_CORRUPT) && length > 0)
        ((uint8_t *)request->buffer)[request->corruption / 8 % length] ^=
            (uint8_t)bit(request->corruption % 8);
}

static int fail_read(const struct fs_request *request, struct inode *file)
{
    const int error = request->waiter.error;
    if (is_retry(request, file)) {
        const int owed = file->owed_error;
        file->owed_error = 0;
        return error != 0 ? error : owed;
    }
    if (error != 0 && error != EINTR && !(request->flags & O_DIRECT)) {
        file->failed_read = bytes_of(request);
        file->owed_error = error;
    }
    return error;
}

int faults_strike(struct fs_request *request, struct inode *inode)
{
    const int error =
        request->call == FS_CALL_READ ? fail_read(request, inode) : request->waiter.error;
    if (request->call == FS_CALL_FSYNC && error != 0 && error != EINTR)
        live_note(request->fs,
                  (struct fs_step){.op = request->flags ? FS_FDATASYNC : FS_FSYNC, .failed = true},
                  inode, request->thread);
    if (error != 0)
        return -error;
    if (has_bit(request->fault_kinds, FAULT_CRASH)) {
        crash_begin(request->fs, request->cut);
        return -EIO;
    }
    if (has_bit(request->fault_kinds, FAULT_SHORT))
        request->length = divide_up(request->length, 2);
    if (request->call == FS_CALL_WRITE)
        faults_corrupt(request, request->length);
    return 0;
}

bool faults_let_pages_stay(struct filesystem *fs, struct inode *inode)
{
    if (!faults_can_hit_reads(fs->faults) || faults_hold_pages(fs, inode))
        return true;
    inode->failed_read = (struct range){0};
    inode->owed_error = 0;
    return false;
}
