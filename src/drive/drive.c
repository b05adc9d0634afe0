#include "drive/drive.h"

#include "base/error.h"
#include "base/lock.h"
#include "drive/image.h"

/* Far more than all the writes that can be between their check and their end. */
#define TIGHT_SPACE_BYTES (512 * MIB)

#define FIRST_PROBE_BYTES (64 * KIB)

struct drive {
    struct drive_label label;
    struct drive_watcher watcher;
    struct host_file *segments[MAX_SEGMENTS];
    uint32_t segment_count;

    atomic_uint references;
    atomic_uint users; /* operations under way, and one until it is detached */
    atomic_bool online;
    atomic_bool detached;
    atomic_bool written;
    atomic_bool settled;
    atomic_int host_error;

    pthread_mutex_t sync_mutex;
    pthread_cond_t sync_ended;
    GQueue syncs; /* under way, oldest first */
    uint64_t syncs_begun;
    atomic_uint failed_syncs;
};

struct sync {
    GList link;
    uint64_t number;
};

static void close_image(struct drive *drive)
{
    bool durable = drive->host_error == 0 && drive->failed_syncs == 0;
    for (uint32_t i = 0; i < drive->segment_count; i++) {
        if (durable && drive->written)
            durable = host_do(drive->segments[i], HOST_SYNC, NULL, 0, 0) == 0;
        host_close(drive->segments[i]);
    }
    drive->settled = durable;
}

static void leave(struct drive *drive)
{
    if (atomic_fetch_sub(&drive->users, 1) == 1)
        close_image(drive);
}

static bool enter(struct drive *drive)
{
    unsigned users = drive->users;
    while (drive->online && users > 0) {
        if (atomic_compare_exchange_weak(&drive->users, &users, users + 1))
            return true;
    }
    return false;
}

struct drive *drive_open(struct host *host, const char *path, const struct drive_label *label,
                         const struct drive_watcher *watcher, GError **error)
{
    g_autoptr(drive_handle) drive = g_new0(struct drive, 1);
    drive->label = *label;
    drive->references = 1;
    drive->users = 1;
    drive->online = true;
    pthread_mutex_init(&drive->sync_mutex, NULL);
    pthread_cond_init(&drive->sync_ended, NULL);
    if (watcher)
        drive->watcher = *watcher;

    for (uint32_t i = 0; i < image_segment_count(label); i++) {
        g_autofree char *segment = i == 0 ? g_strdup(path) : image_segment_path(label->serial, i);
        const int result = host->engine->open(
            host, segment, HOST_IMAGE | (watcher ? 0 : HOST_READ_ONLY), &drive->segments[i]);
        if (result < 0) {
            g_autofree char *name = host_describe(host, segment);
            error_set_host(error, result, "cannot open %s", name);
            return NULL;
        }
        drive->segment_count++;
    }
    return g_steal_pointer(&drive);
}

struct drive *drive_ref(struct drive *drive)
{
    drive->references++;
    return drive;
}

void drive_unref(struct drive *drive)
{
    if (atomic_fetch_sub(&drive->references, 1) == 1) {
        drive_detach(drive);
        g_free(drive);
    }
}

void drive_cut_off(struct drive *drive)
{
    drive->online = false;
}

void drive_detach(struct drive *drive)
{
    drive_cut_off(drive);
    if (!atomic_exchange(&drive->detached, true))
        leave(drive);
}

const struct drive_label *drive_label(const struct drive *drive)
{
    return &drive->label;
}

bool drive_is_online(const struct drive *drive)
{
    return drive && drive->online;
}

int drive_host_error(const struct drive *drive)
{
    return drive->host_error;
}

bool drive_is_settled(const struct drive *drive)
{
    return drive->settled;
}

uint32_t drive_failed_syncs(const struct drive *drive)
{
    return drive->failed_syncs;
}

void drive_await_syncs(struct drive *drive)
{
    LOCK_SCOPE(&drive->sync_mutex);
    const uint64_t limit = drive->syncs_begun;
    while (drive->syncs.head && ((const struct sync *)drive->syncs.head->data)->number < limit)
        pthread_cond_wait(&drive->sync_ended, &drive->sync_mutex);
}

bool drive_space_is_tight(struct drive *drive)
{
    if (!enter(drive))
        return false;
    bool tight = false;
    for (uint32_t i = 0; i < drive->segment_count; i++) {
        struct host_file *file = drive->segments[i];
        tight = tight || file->host->engine->free_bytes(file) < TIGHT_SPACE_BYTES;
    }
    leave(drive);
    return tight;
}

uint64_t drive_data_length(struct drive *drive, uint64_t offset, uint64_t length)
{
    if (offset + length > SEGMENT_BYTES || !enter(drive))
        return length;
    struct host_file *file = drive->segments[0];
    uint64_t needed = MIN(FIRST_PROBE_BYTES, length);
    while (needed < length &&
           file->host->engine->next_data(file, offset + needed) < offset + length)
        needed = MIN(2 * needed, length);
    leave(drive);
    return needed;
}

/* Decides whose fault a failed operation was. */
static int judge(struct drive *drive, int result)
{
    if (host_is_out_of_space(result))
        return -ENOSPC;
    if (result == 0 || result == -ENOMEM)
        return result;
    int none = 0;
    atomic_compare_exchange_strong(&drive->host_error, &none, -result);
    drive_detach(drive);
    if (drive->watcher.went_offline)
        drive->watcher.went_offline(drive->watcher.context);
    return -ENODEV;
}

/* The host's own errors take precedence: they still have to be dealt with after a retry. */
static void record_result(struct drive_batch *batch, int result)
{
    if (result < 0 && (batch->result == 0 || batch->result == -ENODEV))
        batch->result = result;
}

static void begin_sync(struct drive *drive, struct sync *sync)
{
    LOCK_SCOPE(&drive->sync_mutex);
    *sync = (struct sync){.link.data = sync, .number = drive->syncs_begun++};
    g_queue_push_tail_link(&drive->syncs, &sync->link);
}

static void end_sync(struct drive *drive, struct sync *sync, int result)
{
    LOCK_SCOPE(&drive->sync_mutex);
    drive->failed_syncs += result < 0;
    g_queue_unlink(&drive->syncs, &sync->link);
    pthread_cond_broadcast(&drive->sync_ended);
}

static void run_batch(struct drive_batch *batch)
{
    struct sync syncs[BATCH_OPS];
    const uint32_t count = batch->op_count;
    for (uint32_t i = 0; i < count; i++) {
        syncs[i].link.data = NULL;
        if (batch->ops[i].kind == HOST_SYNC || batch->ops[i].kind == HOST_WRITE_DURABLE)
            begin_sync(batch->drives[i], &syncs[i]);
    }
    if (count > 0)
        host_submit(batch->ops[0].file->host, batch->ops, count);
    for (uint32_t i = 0; i < count; i++) {
        const int result = judge(batch->drives[i], batch->ops[i].result);
        record_result(batch, result);
        if (syncs[i].link.data)
            end_sync(batch->drives[i], &syncs[i], result);
        leave(batch->drives[i]);
    }
    batch->op_count = 0;
    batch->vector_count = 0;
}

void batch_start(struct drive_batch *batch)
{
    batch->op_count = 0;
    batch->vector_count = 0;
    batch->hints = 0;
    batch->result = 0;
}

static bool continues_last(const struct drive_batch *batch, const struct drive *drive,
                           uint32_t segment, enum host_op_kind kind, uint64_t offset)
{
    if (batch->op_count == 0 || batch->drives[batch->op_count - 1] != drive)
        return false;
    const struct host_op *last = &batch->ops[batch->op_count - 1];
    return last->file == drive->segments[segment] && last->kind == kind &&
           last->offset + last->length == offset;
}

static void add_to_segment(struct drive_batch *batch, struct drive *drive, uint32_t segment,
                           enum host_op_kind kind, uint64_t offset, void *buffer, uint64_t length)
{
    if (batch->op_count == BATCH_OPS || batch->vector_count == BATCH_VECTORS)
        run_batch(batch);
    if (!continues_last(batch, drive, segment, kind, offset)) {
        if (!enter(drive)) {
            record_result(batch, -ENODEV);
            return;
        }
        if (kind != HOST_READ && !drive->written)
            drive->written = true;
        batch->drives[batch->op_count] = drive;
        batch->ops[batch->op_count++] = (struct host_op){
            .file = drive->segments[segment],
            .kind = kind,
            .offset = offset,
            .hints = batch->hints,
            .vector = &batch->vectors[batch->vector_count],
        };
    }
    struct host_op *op = &batch->ops[batch->op_count - 1];
    op->length += length;
    if (buffer) {
        batch->vectors[batch->vector_count++] = (struct iovec){buffer, length};
        op->vector_count++;
    }
}

void batch_add(struct drive_batch *batch, struct drive *drive, enum host_op_kind kind,
               uint64_t offset, void *buffer, uint64_t length)
{
    g_assert((offset | length | (uintptr_t)buffer) % BLOCK_BYTES == 0);
    g_assert(offset >= LABEL_AREA_BYTES && offset + length <= label_image_bytes(&drive->label));
    const uint64_t segment_bytes = drive->label.segmented ? SEGMENT_BYTES : UINT64_MAX;
    while (length > 0) {
        const uint64_t within = offset % segment_bytes;
        const uint64_t part = MIN(length, segment_bytes - within);
        add_to_segment(batch, drive, (uint32_t)(offset / segment_bytes), kind, within, buffer,
                       part);
        offset += part;
        length -= part;
        buffer = buffer ? (uint8_t *)buffer + part : NULL;
    }
}

void batch_add_sync(struct drive_batch *batch, struct drive *drive)
{
    for (uint32_t segment = 0; segment < drive->segment_count; segment++)
        add_to_segment(batch, drive, segment, HOST_SYNC, 0, NULL, 0);
}

int batch_finish(struct drive_batch *batch)
{
    run_batch(batch);
    const int result = batch->result;
    batch->result = 0;
    return result;
}

int drive_do(struct drive *drive, enum host_op_kind kind, uint64_t offset, void *buffer,
             uint64_t length)
{
    struct drive_batch batch;
    batch_start(&batch);
    batch_add(&batch, drive, kind, offset, buffer, length);
    return batch_finish(&batch);
}
